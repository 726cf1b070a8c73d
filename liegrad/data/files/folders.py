"""Which files of a folder hold recordings."""

import re
from collections.abc import Iterator
from pathlib import Path

from liegrad.data.errors import DataError

SUFFIXES = (".csv", ".tsv", ".txt", ".npz", ".tum", ".kitti", ".dat")
# Notes, and what the TUM, KITTI and EuRoC downloads keep beside their poses.
_COMPANIONS = re.compile(
    r"((readme|licen[cs]e|copying|notice|changelog|citation|requirements).*|calib(_.*)?|(.*_)?times|timestamps"
    r"|rgb|depth|accelerometer|associations?)\.txt",
    re.IGNORECASE,
)
_EUROC_TRUTH = ("state_groundtruth_estimate0", "mocap0", "vicon0")  # in order of preference


def data_files(folder: Path, pattern: str | None) -> list[Path]:
    """The files to read, at any depth, with run2 before run10."""
    try:
        files = [path for path in folder.rglob(pattern) if path.is_file()] if pattern else list(_walk(folder, set()))
    except OSError as error:
        raise DataError(f"{error.filename}: cannot be opened ({error.strerror}).") from None
    except (NotImplementedError, ValueError):
        raise DataError(f"pattern={pattern!r} must be a glob within the folder, such as 'run*.csv'.") from None
    if not files:
        wanted = f"match pattern={pattern!r}" if pattern else f"end in {', '.join(SUFFIXES)}. Set pattern for others"
        raise DataError(f"{folder}: no data files in this folder {wanted}.")
    return sorted(files, key=lambda path: (re.sub(r"\d+", lambda match: match[0].zfill(20), str(path)), path))


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    if folder.resolve() in seen:  # a link back to a folder above
        return
    seen.add(folder.resolve())
    entries = {path.name: path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "__", "~$"))}
    # The sensors of one EuRoC or TUM-VI sequence all saw the same motion, so only its best ground truth is read.
    best = next((entries[name] for name in ("mav0", *_EUROC_TRUTH) if name in entries and entries[name].is_dir()), None)
    for path in [best] if best else entries.values():
        if path.is_dir():
            yield from _walk(path, seen)
        elif path.suffix.lower() in SUFFIXES and not _COMPANIONS.fullmatch(path.name):
            yield path
