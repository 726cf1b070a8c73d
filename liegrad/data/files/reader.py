"""`read` and `inspect`: recordings from a file or a folder."""

import hashlib
import os
import warnings
from pathlib import Path
from typing import Any

from liegrad.data.errors import DataError, DataWarning, MissingFileError, NoPosesError
from liegrad.data.files.folders import data_files
from liegrad.data.files.options import parse_options, suggestion
from liegrad.data.files.report import Event, FileReport, Report
from liegrad.data.trajectory import Trajectory


def read(path: str | os.PathLike[str], **options: Any) -> list[Trajectory]:
    """Read a TUM, EuRoC, TUM-VI, KITTI, NPZ or named-column CSV file, or every such file in a folder.

    A recording is cut where time repeats, jumps back or has a gap, and rows that lack a value are dropped. Each file
    where that happens gives one `DataWarning` with the lines. Velocities that were not recorded are estimated from
    earlier samples alone; see `Trajectory.warmup`. A fault in a file or an option raises `DataError`.

    Every option is a plain value, and None means the default.

    Keyword Args:
        columns: role -> column names, for what is not recognised by name. The roles are time, trajectory, position,
            velocity, angular_velocity, and one of quaternion, matrix, rotation_vector and euler. None for a role
            ignores its columns.
        inputs: names or globs of the input columns.
        where: a condition, or a list of them, that rows must meet, such as "z > 0.3 and mode == 'auto'".
        scale: role or column name -> factor. It takes the place of a unit in the header.
        names: a name for every column, in place of the header.
        quaternion_order: "xyzw" or "wxyz", where neither the names nor the format say.
        euler: the axes of Euler angles. Capitals turn about the body's axes, small letters about the world's.
        angle_unit: "rad" or "deg", for Euler angles and rotation vectors.
        invert: "rotation" if the file's rotations are world to body; "pose" if its whole poses are.
        velocity_frame: "world" (default) or "body": the frame in which the file has its velocity.
        angular_velocity_frame: "body" (default) or "world", likewise.
        velocity_window: the seconds of past from which velocities are estimated (default 0.08).
        time_unit: "s", "ms", "us", "ns", "min", "h" or "day".
        date_format: the `strptime` format of dates that are not ISO 8601.
        rate: samples a second, in place of time stamps.
        times: a file with one stamp a line, in place of time stamps.
        max_gap: the longest step in seconds that is not cut.
        format: "tum", "euroc", "kitti", "csv" or "npz".
        pattern: a glob for the files to read in a folder.
        encoding, delimiter, decimal: of a text file, where detection fails.
    """
    report = inspect(path, **options)
    messages = [file.warning() for file in report.files] + [f"Skipped {reason}" for reason in report.skipped.values()]
    for message in filter(None, messages):
        warnings.warn(message, DataWarning, stacklevel=2)
    return report.trajectories


def inspect(path: str | os.PathLike[str], **options: Any) -> Report:
    """As `read`, but return a report, with the trajectories in it, and give no warnings. Print it for a summary."""
    from liegrad.data.files.recording import read_file  # loads pandas

    parsed, root = parse_options(options), _existing(path)
    if not root.is_dir():
        return Report([read_file(root, root.stem, parsed)])
    report, files = Report(), data_files(root, parsed.pattern)
    names = [file.relative_to(root).with_suffix("").as_posix() for file in files]
    if len(set(names)) < len(names):
        names = [file.relative_to(root).as_posix() for file in files]
    for file, name in zip(files, names, strict=True):
        try:
            report.files.append(read_file(file, name, parsed))
        except NoPosesError as error:
            report.skipped[file] = str(error)
    if not report.files:
        raise DataError(f"{root}: no file in this folder holds poses. {next(iter(report.skipped.values()))}")
    if len(report.files) > 1:
        _join_copies(report.files)
    return report


def _existing(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise DataError(f"Expected the path of a data file or folder, not {path!r}.")
    root = Path(os.path.expanduser(path))
    if not os.path.exists(root):
        beside = os.listdir(root.parent) if os.path.isdir(root.parent) and os.access(root.parent, os.R_OK) else []
        raise MissingFileError(f"{root}: no such file or folder.{suggestion(root.name, beside)}")
    return root


def _join_copies(files: list[FileReport]) -> None:
    """Give copies of a recording the sources of the original, so that a split cannot part them."""
    originals: dict[bytes, FileReport] = {}
    for file in files:
        digest = hashlib.sha256()
        for piece in file.trajectories:
            for values in (piece.t, piece.rotation, piece.position, piece.inputs):
                digest.update(b"" if values is None else values.numpy().tobytes())
        original = originals.setdefault(digest.digest(), file)
        if original is not file:
            file.events.append(Event("doubt", f"the same data as {original.path}; both count as one source."))
            for piece, twin in zip(file.trajectories, original.trajectories, strict=True):
                piece.source = twin.source
