"""Which files of a folder hold recordings."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from liegrad.data.errors import DataError

_PLAIN = (".csv", ".tsv", ".txt", ".npz", ".tum", ".kitti", ".dat")
SUFFIXES = (*_PLAIN, ".bag", ".mcap", ".db3", ".ulg", ".mat", ".h5", ".hdf5", ".nc", ".parquet", ".xlsx")
# Notes, and what the TUM, KITTI and EuRoC downloads keep beside their poses.
_COMPANIONS = re.compile(
    r"((readme|licen[cs]e|copying|notice|changelog|citation|requirements).*|calib(_.*)?|(.*_)?times|timestamps"
    r"|rgb|depth|accelerometer|associations?)\.txt",
    re.IGNORECASE,
)
_HIDDEN = (".", "__", "~$")
EUROC_TRUTH = ("state_groundtruth_estimate0", "mocap0", "vicon0")  # in order of preference


def data_files(folder: Path, pattern: str | None) -> list[Path]:
    """The files to read, at any depth, with run2 before run10."""
    try:
        files = (
            [path for path in folder.rglob(pattern) if path.is_file() or is_bag(path)]
            if pattern
            else list(_walk(folder, set()))
        )
    except OSError as error:
        raise DataError(f"{error.filename}: cannot be opened ({error.strerror}).") from None
    except (NotImplementedError, ValueError):
        raise DataError(f"pattern={pattern!r} must be a glob within the folder, such as 'run*.csv'.") from None
    if not files:
        wanted = f"match pattern={pattern!r}" if pattern else f"end in {', '.join(SUFFIXES)}. Set pattern for others"
        raise DataError(f"{folder}: no data files in this folder {wanted}.")
    return sorted(files, key=lambda path: (re.sub(r"\d+", lambda match: match[0].zfill(20), str(path)), path))


def passed_over(folder: Path, opened: Collection[Path]) -> list[str]:
    """The other files in a folder, at any depth, relative to it. Many with one suffix in one folder are counted."""
    found, known = [], set(opened)
    for place, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith(_HIDDEN) and Path(place, name) not in known)
        by_suffix: dict[str, list[str]] = {}
        for name in sorted(names):
            if not name.startswith(_HIDDEN) and Path(place, name) not in known:
                by_suffix.setdefault(os.path.splitext(name)[1], []).append(name)
        for suffix, own in by_suffix.items():
            shown = own if len(own) <= 3 else [f"*{suffix} ({len(own)})"]
            found += [Path(place, name).relative_to(folder).as_posix() for name in shown]
    return found


def is_bag(path: Path) -> bool:
    """Whether this is the folder of a ROS 2 bag, which is one recording."""
    description = path / "metadata.yaml"
    try:
        return description.is_file() and b"rosbag2_bagfile_information" in description.read_bytes()[:4096]
    except OSError:
        return False


def beside(poses: Sequence[Path], others: Sequence[Path]) -> dict[Path, dict[str, Path]]:
    """For each file of poses, the others of its folder whose names start more like its own than like any other's.

    They are named without what they share with it: run1_motors.csv is "motors" to run1_pose.csv.
    """
    found: dict[Path, dict[str, Path]] = {path: {} for path in poses}
    folders: dict[Path, list[Path]] = {}
    for path in poses:
        folders.setdefault(path.parent, []).append(path)
    for other in others:
        near = poses if len(poses) == 1 else folders.get(other.parent, [])
        shared = {path: os.path.commonprefix([f"{path.stem}_", other.stem]) for path in near}  # noqa: RUF071
        most = max(map(len, shared.values()), default=0)
        longest = [path for path in near if len(shared[path]) == most]
        if len(longest) == 1:
            found[longest[0]][other.stem.removeprefix(re.sub(r"[^\W_]*$", "", shared[longest[0]]))] = other
    return found


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    if folder.resolve() in seen:  # a link back to a folder above
        return
    seen.add(folder.resolve())
    entries = {path.name: path for path in sorted(folder.iterdir()) if not path.name.startswith(_HIDDEN)}
    # The sensors of one EuRoC or TUM-VI sequence all saw the same motion, so only its best ground truth is read.
    best = next((entries[name] for name in ("mav0", *EUROC_TRUTH) if name in entries and entries[name].is_dir()), None)
    # A bag or a workbook that has its export beside it would be the same recording twice.
    exported = {path.stem for path in entries.values() if path.suffix.lower() in _PLAIN}
    for path in [best] if best else entries.values():
        if path.suffix.lower() not in _PLAIN and path.stem in exported and (path.is_file() or is_bag(path)):
            continue
        if is_bag(path):
            yield path
        elif path.is_dir():
            yield from _walk(path, seen)
        elif path.suffix.lower() in SUFFIXES and not _COMPANIONS.fullmatch(path.name):
            yield path
