"""`read` and `inspect`: recordings from a file or a folder."""

import contextlib
import glob
import hashlib
import os
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from liegrad.data.errors import (
    DataError,
    DataWarning,
    MissingColumnError,
    MissingFileError,
    NoClockError,
    NoPointsError,
    NoPosesError,
)
from liegrad.data.files.checks.rest import check_rest
from liegrad.data.files.folders import beside, data_files, is_bag, passed_over
from liegrad.data.files.options import parse_options, suggestion
from liegrad.data.files.report import Event, FileReport, Report
from liegrad.data.splits import DEFAULT_FRACTION, split
from liegrad.data.trajectory import Trajectory


def read(path: str | os.PathLike[str], **options: Any) -> list[Trajectory]:
    """Read a table of poses, a motion-capture or IMU export, a ROS bag or a ULog, or every such file in a folder.

    A recording is cut where time repeats, jumps back or has a gap, and where the pose flips or jumps. Rows that lack a
    value are dropped. Each file where that happens, or that fails a check, gives one `DataWarning` with the lines.
    Velocities that were not recorded are estimated from earlier samples alone; see `Trajectory.warmup`. A fault in a
    file or an option raises `DataError`.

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
        body: the name of a rigid body or tf frame. Several names, or a glob, are read together.
        topic: the topic of a bag or a ULog that holds the poses.
        world: the tf frame in which ``body`` is wanted.
        join: files beside this one, or globs, whose columns are joined to it by time.
        own_rates: True keeps every sample of the inputs, also those between poses, in `Trajectory.all_inputs`.
        up: the world's vertical, such as "+y" or "-z". The axes stay the file's.
        jumps: "keep" reads flips and jumps of the pose as they are.
        held: "keep" reads held poses as they are, and "drop" drops every pose that repeats the one before.
        format: its name, where detection fails.
        pattern: a glob for the files to read in a folder.
        encoding, delimiter, decimal: of a text file, where detection fails.
    """
    report = _report(path, options)
    messages = [file.warning() for file in report.files] + [f"Skipped {reason}" for reason in report.skipped.values()]
    for message in filter(None, messages):
        warnings.warn(message, DataWarning, stacklevel=2)
    return report.trajectories


def inspect(path: str | os.PathLike[str], *, kind: str | None = None, **options: Any) -> Report:
    """As `read`, but return a report, with the trajectories in it, and give no warnings. Print it for a summary.

    The report accounts for every row and column. A table of angles, directions or rotations that is no recording is
    reported as ``experiment=density`` reads it, with its points in `FileReport.samples`.

    Args:
        kind: "angles", "directions" or "rotations", to read the table as such points in any case.
    """
    columns = options.get("columns")
    if kind or (isinstance(columns, Mapping) and columns.keys() & {"angles", "lat_lon", "direction"}):
        return _points(_existing(path), kind, options)
    try:
        report = _report(path, options)
    except (NoPosesError, NoClockError) as error:
        report = _points_instead(_existing(path), options, error)
    else:
        report.held_out = check_rest(_default_sets(report.trajectories))
    if (root := _existing(path)).is_dir() and not is_bag(root):
        report.passed_over = passed_over(root, _opened(report))
    return report


def _points(root: Path, kind: str | None, options: dict[str, Any]) -> Report:
    from liegrad.data.files.points.reader import sample_reports  # loads pandas

    return Report(sample_reports(root, kind, options))


def _points_instead(root: Path, options: dict[str, Any], error: DataError) -> Report:
    """The report of a table that is no recording, for the reason ``error``. That is raised if it has no points."""
    from liegrad.data.files.points.reader import NOT_UNIT

    try:
        report = _points(root, None, options)
    except (NoPointsError, NoPosesError):
        raise error from None
    except DataError as other:
        raise type(error)(f"{error}\nAs a table of points for experiment=density, it fails too: {other}") from None
    if any(event.message == NOT_UNIT for file in report.files for event in file.events):  # positions alone
        raise error
    cause = "times (set rate or columns.time)" if isinstance(error, NoClockError) else "orientation (set columns)"
    for file in report.files:
        file.recognised = {"read as": f"points for experiment=density. It is no recording, as it has no {cause}"} | (
            file.recognised
        )
    return report


def _opened(report: Report) -> list[Path]:
    from liegrad.data.files.formats.ulog import exported_topics

    files = [path for file in report.files for path in (file.path, *file.joined, *exported_topics(file.path).values())]
    return [
        *files,
        *report.skipped,
        *(Path(file.recognised.get("time", "").rpartition(" (")[0]) for file in report.files),
    ]


def _default_sets(trajectories: list[Trajectory]) -> dict[str, list[Trajectory]]:
    """What training holds out unless told otherwise: val and test by their names, or else by their share."""
    sets: dict[str, list[Trajectory]] = {}
    for one in trajectories:
        sets.setdefault(top if (top := re.split("[/#:]", one.name)[0]) in ("val", "test") else "train", []).append(one)
    rest = sets.pop("train", None)
    if rest is None:
        return {"train": trajectories}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return split(rest, {name: DEFAULT_FRACTION for name in ("val", "test") if name not in sets}) | sets


def _report(path: str | os.PathLike[str], given: dict[str, Any]) -> Report:
    from liegrad.data.files.file import read_file  # loads pandas
    from liegrad.data.files.formats.ulog import exported_topics

    options, root = parse_options(given), _existing(path)
    if not root.is_dir() or is_bag(root):
        joined = beside([root], _to_join(root.parent, options.join, root))[root]
        return Report([read_file(root, root.stem, options, joined)])
    files = data_files(root, options.pattern)
    topics = {topic for file in files for topic in exported_topics(file).values() if topic != file}
    others = [other for folder in {file.parent for file in files} for other in _to_join(folder, options.join, None)]
    files = [file for file in files if file not in topics and file not in others]
    names = {file: file.relative_to(root).with_suffix("").as_posix() for file in files}
    if len(set(names.values())) < len(names):
        names = {file: file.relative_to(root).as_posix() for file in files}
    joined_to = beside(files, sorted(others))
    for gyroscope in (False, True):  # a gyroscope is a recording only in a folder that has nothing better
        report = _folder(names, partial(read_file, options=options, gyroscope=gyroscope), joined_to)
        if report.files:
            if len(report.files) > 1:
                _join_copies(report.files)
            return report
    raise NoPosesError(f"{root}: no file in this folder holds poses. {next(iter(report.skipped.values()), '')}".strip())


def _folder(
    names: dict[Path, str], read_file: Callable[..., FileReport], joined: dict[Path, dict[str, Path]]
) -> Report:
    """A file that lacks its position, or a column that was asked for, looks for it in those that have no poses."""
    report, poseless = Report(), []
    results: dict[Path, FileReport | MissingColumnError] = {}
    for file, name in names.items():
        try:
            results[file] = read_file(file, name, companions=joined[file])
        except MissingColumnError as error:
            results[file] = error
        except NoPosesError as error:
            report.skipped[file] = str(error)
            poseless += [file] * (type(error) is NoPosesError)
    for file, companions in beside(list(results), poseless).items():
        result = results[file]
        if companions and not isinstance(result, FileReport):
            result = read_file(file, names[file], companions=companions | joined[file])
        elif not isinstance(result, FileReport):
            raise result
        elif companions and result.trajectories[0].position is None:
            with contextlib.suppress(DataError):
                again = read_file(file, names[file], companions=companions | joined[file])
                result = again if again.joined else result
        report.files.append(result)
        for used in result.joined:
            report.skipped.pop(used, None)
    return report


def _to_join(folder: Path, patterns: tuple[str, ...], file: Path | None) -> list[Path]:
    found = []
    for pattern in patterns:
        place = os.path.join(glob.escape(str(folder)), os.path.expanduser(pattern))
        matches = sorted(glob.glob(place)) or ([pattern] if file and os.path.isfile(pattern) else [])
        if file and not matches:
            raise MissingFileError(f"{file}: join={pattern!r} matches no file beside it.")
        found += [path for path in map(Path, matches) if not (file and path.samefile(file))]
    return found


def _existing(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise DataError(f"Expected the path of a data file or folder, not {path!r}.")
    root = Path(os.path.expanduser(path))
    if not os.path.exists(root):
        near = os.listdir(root.parent) if os.path.isdir(root.parent) and os.access(root.parent, os.R_OK) else []
        raise MissingFileError(f"{root}: no such file or folder.{suggestion(root.name, near)}")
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
