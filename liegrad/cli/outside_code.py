"""The code from outside liegrad that a run would call: vetted for `init_from`, and listed for `resume`."""

import ast
import importlib
import importlib.util
import logging
import re
import sys
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from liegrad.cli.downloads import Download, is_installed, lies_in, locations, module_specs
from liegrad.recipes import is_built_in, is_trusted, locate

log = logging.getLogger(__name__)

_PLAIN_WORD = re.compile(r"[\w+-]*")
_MOST_REEXPORTS = 4


def trusted_modules(config: DictConfig) -> list[str]:
    """The modules under the config's key `trust`, which may be one name or a list."""
    trust = config.get("trust") or []
    return [trust] if isinstance(trust, str) else [str(name) for name in trust]


def named_targets(config: DictConfig) -> set[str]:
    """Every `_target_` in the config, as it is written."""
    return {str(call["_target_"]) for call in _calls(OmegaConf.to_container(config))}


def vet(recipes: Any, download: Download, trust: Collection[str], named: Collection[str]) -> None:
    """Raise ValueError unless each `_target_` in a checkpoint's ``recipes`` may be built, and print the outside ones.

    Each must be an `nn.Module` or `Group` class. Beyond what `liegrad.load` accepts, it may be defined in the user's
    files under the working directory, or in an installed package. Nothing is constructed here.

    Args:
        recipes: the parts of the checkpoint's config that a new run takes.
        download: where the checkpoint lies.
        trust, named: the modules that the user trusts, and the targets that the user's own config names.
    """
    calls = list(_calls(recipes))
    targets = dict.fromkeys(call["_target_"] for call in calls)
    unknown = [one for one in targets if not (one in named or is_trusted(one.rpartition(".")[0], trust))]
    for target in unknown:  # all of them before the first import
        _check_importable(target, download)
    for target in targets:
        found = locate(target, trust if is_built_in(target.rpartition(".")[0]) and target not in named else None)
        if is_built_in(found.__module__):
            continue
        file = Path(getattr(sys.modules.get(found.__module__), "__file__", None) or sys.prefix)
        is_own = lies_in(file, [Path.cwd()]) and not is_installed(file)
        if not (is_own or target in named or is_trusted(found.__module__, trust)):
            for call in (call for call in calls if call["_target_"] == target):
                _check_arguments(call, found.__module__)
        log.info("The model of init_from is built with %s, from %s.", target, file)


def list_outside_code(config: DictConfig) -> None:
    """Print what the config of a resumed run names outside liegrad, before any of it is imported."""
    resolved = OmegaConf.to_container(config, resolve=True)
    names = {str(call["_target_"]) for call in _calls(resolved) if not _is_liegrad(str(call["_target_"]))}
    names |= {text for text in _texts(resolved) if "${" in text}  # Hydra resolves these once more, perhaps to a call
    if names:
        log.info("The run's config is a script. Outside liegrad, it names: %s.", ", ".join(sorted(names)))


def _check_importable(target: str, download: Download) -> None:
    module, _, name = target.rpartition(".")
    if not module or not all(part.isidentifier() for part in target.split(".")):
        raise ValueError(f"A `_target_` must be the dotted name of an nn.Module or Group class, got {target!r}.")
    if download.holds_module(module):
        raise _refusal(target, module, "lies in one folder with the checkpoint, so it may have come with it")
    if len(module_specs(module)) <= module.count("."):
        raise ValueError(f"The model of init_from needs {target}, but there is no module {module} here.")
    if not _may_define(module, name, _MOST_REEXPORTS):
        raise _refusal(target, module, "does not look like an nn.Module class, so its file is not imported")


def _may_define(module: str, name: str, reexports: int) -> bool:
    """Whether ``name`` may be a model's class in the module, judged without running it, for it may be a script."""
    specs, parts = module_specs(module), module.split(".")
    if len(specs) < len(parts) or parts[0] in sys.stdlib_module_names or "__main__" in parts:
        return False
    if module in sys.modules:
        return True
    files, is_package = locations(specs[-1]), specs[-1].submodule_search_locations is not None
    if is_package and all(map(is_installed, files)):  # a library may export its names in any way
        return True
    try:
        tree = ast.parse(files[0].read_bytes())
    except (OSError, SyntaxError, ValueError, IndexError):
        return False
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef) and node.name == name and node.bases:
            return True
        if isinstance(node, ast.ImportFrom) and reexports and node.level <= len(parts) + is_package - 1:
            package = module if is_package else module.rpartition(".")[0]
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in (alias for alias in node.names if (alias.asname or alias.name) in (name, "*")):
                if _may_define(source, name if alias.name == "*" else alias.name, reexports - 1):
                    return source not in sys.modules or _is_class(source, name if alias.name == "*" else alias.name)
    return False


def _is_class(module: str, name: str) -> bool:
    return isinstance(vars(sys.modules[module]).get(name), type)


def _check_arguments(call: Mapping[str, Any], module: str) -> None:
    """An installed class may open, fetch or evaluate what it is given, so a stranger gives it only plain words."""
    for text in _texts(call):
        if not _PLAIN_WORD.fullmatch(text):
            reason = f"would be given {text!r}, which may be a path, an address or code"
            raise _refusal(call["_target_"], module, reason)


def _refusal(target: str, module: str, reason: str) -> ValueError:
    return ValueError(f"The model of init_from needs {target}, which {reason}. If you trust it, add trust={module}.")


def _is_liegrad(target: str) -> bool:
    """Hydra follows attributes, so a name that starts with liegrad can still lead to what a module has imported."""
    module, _, name = target.rpartition(".")
    if module.split(".")[0] != "liegrad":
        return False
    try:
        return getattr(importlib.import_module(module), name).__module__.split(".")[0] == "liegrad"
    except (ImportError, AttributeError):
        return False


def _calls(node: Any) -> Iterator[Mapping[str, Any]]:
    if isinstance(node, Mapping) and "_target_" in node:
        yield node
    for item in node.values() if isinstance(node, Mapping) else node if isinstance(node, list | tuple) else ():
        yield from _calls(item)


def _texts(node: Any) -> Iterator[str]:
    """The strings among the keys and values, apart from the names of targets."""
    if isinstance(node, str):
        yield node
    elif isinstance(node, Mapping):
        yield from _texts([item for item in node.items() if item[0] != "_target_"])
    elif isinstance(node, list | tuple):
        for item in node:
            yield from _texts(item)
