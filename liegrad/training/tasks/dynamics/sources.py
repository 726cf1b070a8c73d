"""The training, validation and test trajectories that a data config describes."""

import dataclasses
import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import liegrad.data
from liegrad.data import DataError, DataWarning, Trajectory
from liegrad.data.files.checks.rest import check_rest
from liegrad.data.files.folders import SUFFIXES, data_files
from liegrad.data.files.report import listing
from liegrad.data.splits import DEFAULT_FRACTION, split, without

log = logging.getLogger(__name__)

Selection = str | Sequence[str] | float | None


def load_sets(
    path: str | Path | None = None,
    read: Mapping[str, Any] | None = None,
    simulate: Callable[[str], Sequence[Trajectory]] | None = None,
    train: Selection = None,
    val: Selection = None,
    test: Selection = None,
    with_test: bool = True,
) -> dict[str, list[Trajectory]]:
    """The sets "train", "val" and perhaps "test". No motion is in two of them.

    Args:
        path: a file or a folder.
        read: options of `liegrad.data.read`.
        simulate: instead of ``path``, makes the set that it is given the name of.
        train, val, test: glob patterns under ``path``, or beside it if it is a file; or, for the last two, a fraction
            of the training data, where ``test=0`` means no test set. None takes the folder or data file of that name
            under ``path``. Failing that, "train" is everything else, and the others are 0.15 each.
        with_test: whether to return the test set. It is kept out of the others either way.
    """
    if (path is None) == (simulate is None):
        raise ValueError(
            "Give data.path or data.simulate, not both: this experiment simulates its data. For a file, use "
            "experiment=recording."
            if simulate
            else "There is no data. Give data.path=FILE_OR_FOLDER."
        )
    if simulate is not None:
        return {name: list(simulate(name)) for name in ("train", "val", "test")[: 3 if with_test else 2]}
    root = Path(str(path)).expanduser()
    if not root.exists():
        raise FileNotFoundError(f"data.path is {root}, which does not exist.")
    if isinstance(train, int | float) or val == 0:
        raise ValueError("data.train takes glob patterns, not a fraction, and data.val cannot be empty.")
    training = select_paths(root, "train", train) or [root]
    fractions, held_out, chosen = {}, {}, list(training)
    for name, selection in (("val", val), ("test", test)):
        if isinstance(selection, int | float):
            fractions[name] = float(selection)
        elif not (paths := select_paths(root, name, selection)):
            fractions[name] = DEFAULT_FRACTION
        else:
            chosen += paths
            if name == "val" or with_test or any(_overlap(one, other) for one in paths for other in training):
                held_out[name] = _read(paths, read)
    if len(held_out) == 2 and len(without(held_out["val"], held_out["test"])) < len(held_out["val"]):
        raise DataError("The val and test sets hold the same motion, so the test scores would be too good.")
    pool = _read(training, read)
    if train is None and training != [root]:
        _warn_of_unread(root, chosen, (read or {}).get("pattern"))
    rest = without(pool, [one for trajectories in held_out.values() for one in trajectories])
    if not rest:
        raise DataError(f"Nothing in {root} is left to train on: it is all in the val or test set.")
    if len(rest) < len(pool):
        log.info("%d of %d trajectories are held out, so not trained on.", len(pool) - len(rest), len(pool))
    sets = split(rest, {name: share for name, share in fractions.items() if share}) | held_out
    sets = {name: sets[name] for name in ("train", "val", "test")[: 3 if with_test else 2] if name in sets}
    for advice in check_rest(sets):
        warnings.warn(advice[0].upper() + advice[1:], DataWarning, stacklevel=2)
    return sets


def select_paths(root: Path, name: str, patterns: str | Sequence[str] | None) -> list[Path]:
    """What the patterns of the set ``name`` match. Without any, the folder or the data files of that name."""
    if patterns is None:
        files = (path for path in root.glob(f"{name}.*") if path.suffix.lower() in SUFFIXES)
        return [root / name] if (root / name).is_dir() else sorted(files)
    root = root if root.is_dir() else root.parent
    found: set[Path] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        literal = root / Path(pattern).expanduser()
        matches = [literal] if literal.exists() or Path(pattern).is_absolute() else list(root.glob(pattern))
        if not matches:
            raise FileNotFoundError(f"data.{name} is {pattern!r}, which matches nothing in {root}.")
        found.update(matches)
    return sorted(found)


def _warn_of_unread(root: Path, chosen: Sequence[Path], pattern: str | None) -> None:
    """Beside train/, a folder called validation/ or Test/ was surely meant to be used."""
    try:
        files = data_files(root, pattern)
    except DataError:
        return
    if unread := [str(file.relative_to(root)) for file in files if not any(map(file.is_relative_to, chosen))]:
        message = f"In no set, so not read: {listing(unread)}. Name them in data.train, data.val or data.test."
        warnings.warn(message, DataWarning, stacklevel=3)


def _overlap(one: Path, other: Path) -> bool:
    return one.is_relative_to(other) or other.is_relative_to(one)


def _read(paths: Sequence[Path], options: Mapping[str, Any] | None) -> list[Trajectory]:
    return [
        dataclasses.replace(one, source=f"{path}:{one.source}")  # files in two folders may share a name
        for path in paths
        for one in liegrad.data.read(path, **(options or {}))
    ]
