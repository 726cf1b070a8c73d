"""The files that may have come with a checkpoint, which Python must not import while a command uses it."""

import importlib.util
import os
import site
import sys
import sysconfig
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import machinery
from importlib.machinery import FileFinder, ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

from liegrad.portable import same_file

_PACKAGE = Path(__file__).resolve().parents[1]


class Download:
    """The folder around a checkpoint, since nothing else tells which files came in one archive with it.

    That is the checkpoint's run folder, or else the folder that it lies in. Where this is below the working directory,
    it is the whole branch: for downloads/paper/run/checkpoints/best.ckpt, everything in downloads/.

    Args:
        checkpoint: a .ckpt file or a run folder. It need not exist.
    """

    def __init__(self, checkpoint: str | os.PathLike[str]) -> None:
        given = Path(os.path.abspath(Path(checkpoint).expanduser()))
        self._folders = [_branch(_folder_of(path)) for path in (given, Path(os.path.realpath(given)))]

    def holds(self, spec: ModuleSpec) -> bool:
        """Whether the module's files lie in the download. Python's own and its installed packages never do."""
        return any(lies_in(path, self._folders) and not is_installed(path) for path in locations(spec))

    def holds_module(self, name: str) -> bool:
        """Whether importing the module would run a file of the download, were that in reach. Nothing is imported."""
        specs = module_specs(name) or module_specs(name, _finder_of_working_directory().find_spec(name.split(".")[0]))
        return any(map(self.holds, specs))

    @contextmanager
    def out_of_reach(self, trusted: Collection[str] = ()) -> Iterator[None]:
        """Keep the download's modules from being found through the working directory.

        Libraries try optional imports, so a file named tensorflow.py would run although no config names it. If a
        ``trusted`` module lies in the download, nothing is hidden, since that module may import its neighbours.
        """
        if any(map(self.holds_module, trusted)):
            yield
            return
        here, cache = os.getcwd(), sys.path_importer_cache
        entries = {here, *(entry for entry in sys.path if entry and same_file(Path(entry), Path(here)))}
        before = {entry: cache[entry] for entry in entries if entry in cache}
        cache.update(dict.fromkeys(entries, _finder_of_working_directory(hidden=self)))
        try:
            yield
        finally:
            for entry in entries:
                cache.pop(entry, None)
            cache.update(before)


def module_specs(name: str, top: ModuleSpec | None = None) -> list[ModuleSpec]:
    """The specs of a dotted name's packages and of the module itself, as far as they exist. Nothing is imported."""
    first, *rest = name.split(".")
    with suppress(ImportError, ValueError):
        top = top or importlib.util.find_spec(first)
    specs = [top] if top else []
    for part in rest if top else ():
        if not (spec := PathFinder.find_spec(part, list(specs[-1].submodule_search_locations or ()))):
            break
        specs.append(spec)
    return specs


def locations(spec: ModuleSpec) -> list[Path]:
    """The module's file, or the folders of a package that has none."""
    if spec.has_location and spec.origin:
        return [Path(spec.origin)]
    return [Path(folder) for folder in spec.submodule_search_locations or ()]


def is_installed(path: Path) -> bool:
    """Whether the file belongs to this Python, to one of its site-packages folders, or to liegrad."""
    own = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    return lies_in(path, [_PACKAGE, *map(Path, [*own, *site.getsitepackages(), site.getusersitepackages()])])


def lies_in(path: Path, folders: Iterable[Path]) -> bool:
    """Whether ``path`` is one of the folders or lies below one, whatever links and letter case either is named with."""
    above = {place for one in (path.absolute(), path.resolve()) for place in (one, *one.parents)}
    return any(same_file(folder, place) for folder in folders for place in above)


def _folder_of(checkpoint: Path) -> Path:
    if checkpoint.is_dir():
        return checkpoint
    in_run = (checkpoint.parent.parent / "run.json").is_file() and checkpoint.parent.name.lower() == "checkpoints"
    return checkpoint.parent.parent if in_run else checkpoint.parent


def _branch(folder: Path) -> Path:
    """The folder in the working directory that holds ``folder``, or ``folder`` if there is none."""
    return next((place for place in (folder, *folder.parents) if same_file(place.parent, Path.cwd())), folder)


class _FinderWithout(FileFinder):
    hidden: Download | None = None

    def find_spec(self, fullname: str, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = super().find_spec(fullname, target)
        return None if spec and self.hidden and self.hidden.holds(spec) else spec


def _finder_of_working_directory(hidden: Download | None = None) -> FileFinder:
    finder = _FinderWithout(
        os.getcwd(),
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (machinery.SourceFileLoader, machinery.SOURCE_SUFFIXES),
        (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
    )
    finder.hidden = hidden
    return finder
