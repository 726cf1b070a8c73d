"""The sets of a density run: from one file, from a folder that is split already, or simulated."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from liegrad.data import DataError, DataWarning
from liegrad.data.files.points.reader import alike, read_samples
from liegrad.data.samples import Samples, split_samples

_NAMES = {"train": ("train", "training"), "val": ("val", "valid", "validation"), "test": ("test", "testing")}


def read_sets(
    path: Path, kind: str | None, read: Mapping[str, Any], fractions: Mapping[str, Any], seed: int
) -> dict[str, Samples]:
    """The sets "train", "val" and perhaps "test".

    A folder's files or subfolders of those names are taken as they are, and only a missing "val" is cut from "train".
    Anything else is split at random by ``fractions``, in which a test fraction of 0 or None stands for no test set.
    """
    places = _places(path)
    if not places:
        held = {name: fractions[name] for name in ("test", "val") if name == "val" or fractions[name]}
        sets = split_samples(read_samples(path, kind, read), held, seed)
        return {name: sets[name] for name in _NAMES if name in sets}
    train = read_samples(places.pop("train"), kind, read)
    own = {name: alike(read_samples(file, train.kind, read, train.unit), train, file) for name, file in places.items()}
    return ({"train": train} if "val" in own else split_samples(train, {"val": fractions["val"]}, seed)) | own


def _places(folder: Path) -> dict[str, Path]:
    places: dict[str, Path] = {}
    for entry in sorted(folder.iterdir()) if folder.is_dir() else ():
        for name in (name for name, spellings in _NAMES.items() if entry.stem.lower() in spellings):
            if places.setdefault(name, entry) != entry:
                raise DataError(f"{folder} has both {places[name].name} and {entry.name} for the {name} set. Keep one.")
    if places and "train" not in places:
        raise DataError(
            f"{folder} has {', '.join(entry.name for entry in places.values())}, but no file or folder named train. "
            "Name the training data so, or give one file to split at random."
        )
    return {name: places[name] for name in _NAMES if name in places}


def report_repeats(sets: Mapping[str, Samples]) -> dict[str, int]:
    """For each held-out set, how many of its rows an earlier set has too. They flatter a score, so it warns."""
    counts, names = {}, list(sets)
    for place, name in enumerate(names[1:], 1):
        repeated = [sets[name].among(sets[earlier]) for earlier in names[:place]]
        counts[name] = int((repeated[0] | repeated[-1]).sum())
        if counts[name]:
            warnings.warn(
                f"{counts[name]} of the {len(sets[name])} rows of the {name} set are repeated from the "
                f"{' or '.join(names[:place])} set. They are kept, and nll_unseen leaves out those trained on.",
                DataWarning,
                stacklevel=2,
            )
    return counts
