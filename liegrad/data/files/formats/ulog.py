"""PX4's ULog, and the CSV files that ulog2csv makes of one.

Stamps are microseconds: `timestamp` is when a message was published, and `timestamp_sample` when it was measured. A
quaternion has the scalar first and takes the body's forward, right, down to north, east, down. Position and velocity
are in that world frame, unless an odometry message states another, and the angular velocity is in the body's.
"""

import contextlib
import io
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.bodies import choose
from liegrad.data.files.companions import as_stream
from liegrad.data.files.contents import library, read_bytes, unpacking
from liegrad.data.files.formats.text import text_table
from liegrad.data.files.options import Options
from liegrad.data.files.report import listing
from liegrad.data.files.streams import Samples, Stream, StreamTable
from liegrad.data.files.table import Floats, Table
from liegrad.data.files.text.decoding import read_lines

_ATTITUDE = "vehicle_attitude"
_EXPORTED = f"_{_ATTITUDE}_0.csv"
_ODOMETRY = re.compile(r".*_(vehicle_\w*odometry)_0\.csv")
_Q = [f"q[{k}]" for k in range(4)]
_COMMAND = re.compile("actuator|setpoint")  # its timestamp_sample is that of the reading that it answers
_OTHER_CLOCK = 10**10  # nanoseconds between the two stamps
_BODY_FRD = 3
# The field that names the pose's frame: its values for the worlds that have z down. PX4 1.14 renumbered them.
_WORLDS = {"pose_frame": (1, 2), "local_frame": (0, 1)}
_FLAGS = {  # field: what it vouches for, its role, and the flag that implies it
    "xy_valid": ("horizontal position", "position", ""),
    "z_valid": ("height", "position", ""),
    "v_xy_valid": ("horizontal velocity", "velocity", "xy_valid"),
    "v_z_valid": ("vertical velocity", "velocity", "z_valid"),
}


def tables(path: Path, options: Options) -> dict[str, Table]:
    """The estimator's attitude, local position and angular velocity, unless ``topic`` names another attitude."""
    pyulog, data = library("pyulog", path, "a PX4 ULog"), io.BytesIO(read_bytes(path))
    with unpacking(path, "ULog", "Download it again."), contextlib.redirect_stdout(io.StringIO()):
        log = pyulog.ULog(data)
    streams = {_name(topic.name, topic.multi_id): _stream(topic.data) for topic in log.data_list}
    found = _table(path, streams, options, "ULog", "message")
    if log.file_corruption:
        found.doubts.append("the log is damaged in places, and what could not be parsed there is left out.")
    if log.dropouts:
        lost = sum(dropout.duration for dropout in log.dropouts)
        found.note("dropouts", f"{len(log.dropouts)} that the logger counted, of {lost} ms in all")
    return {"": found}


def exported_topics(path: Path) -> dict[str, Path]:
    """If this is the attitude's file of an export, the file of each of its topics. Odometry stands alone."""
    if not path.name.endswith(_EXPORTED):
        return {match[1]: path} if (match := _ODOMETRY.fullmatch(path.name)) else {}
    log = path.name.removesuffix(_EXPORTED)
    files = {
        file: re.fullmatch(rf"{re.escape(log)}_([a-z]\w*)_(\d+)\.csv", file.name) for file in path.parent.iterdir()
    }
    return {_name(match[1], int(match[2])): file for file, match in sorted(files.items()) if match}


def exported_table(path: Path, options: Options) -> Table:
    """The export that ``path`` is the attitude's file of."""
    plain = Options(format="csv", time_unit=options.time_unit or "us")
    streams = {}
    for topic, file in exported_topics(path).items():
        if (
            options.named_columns
            or options.where
            or options.topic
            or re.search("attitude|local_pos|angular_v|odom", topic)
        ):
            with contextlib.suppress(NoPosesError):  # too few numbers to be a table
                table = text_table(file, *read_lines(file, options.encoding), replace(options, format="csv"))
                streams[topic] = as_stream(table, plain)
    found = _table(path, streams, options, "ulog2csv files", "line")
    found.note("other topics", listing((topic for topic in exported_topics(path) if topic not in streams), 200))
    return found


def _name(topic: str, instance: int) -> str:
    return f"{topic}_{instance}" if instance else topic


def _stream(fields: dict[str, Any]) -> Stream:
    def fetch(numbers: list[int], texts: list[int]) -> Samples:
        damaged = fields["timestamp"] > 2**53
        faults = dict.fromkeys(np.flatnonzero(damaged).tolist(), "the stamp is damaged")
        stamps = np.where(damaged, 0, fields["timestamp"]).astype(np.int64) * 1000
        return Samples(stamps, dict(enumerate(fields.values())), clock="timestamp", faults=faults)

    return Stream(list(fields), fetch)


def _as_measured(name: str, stream: Stream, numbers: list[int], texts: list[int]) -> Samples:
    """A topic's samples at the times of their measurement, without those that it marks as failed."""
    extra = {field: stream.fields.index(field) for field in ("timestamp_sample", "quality") if field in stream.fields}
    samples = stream.fetch([*numbers, *extra.values()], texts)
    if "quality" in extra and _Q[0] in stream.fields:
        failed = np.flatnonzero(samples.values[extra["quality"]] == -1).tolist()
        samples.faults |= dict.fromkeys(failed, "its quality is -1, which says that the odometry failed")
    if "timestamp_sample" in extra and not _COMMAND.search(name):
        micros = samples.values[extra["timestamp_sample"]].astype(np.float64)
        measured = np.where((micros > 0) & (micros < 2**53), micros, 0).astype(np.int64) * 1000
        usable = (measured > 0) & (np.abs(measured - samples.stamps) < _OTHER_CLOCK)
        if usable.mean() > 0.5:
            samples.faults |= dict.fromkeys(np.flatnonzero(~usable).tolist(), "timestamp_sample is missing or damaged")
            return replace(samples, stamps=measured, clock="timestamp_sample")
        samples.clock = "timestamp, as timestamp_sample is zero or on another clock"
    return samples


def _table(path: Path, streams: dict[str, Stream], options: Options, description: str, place: str) -> Table:
    streams = {name: Stream(one.fields, partial(_as_measured, name, one)) for name, one in streams.items()}
    found = StreamTable(path, streams, "ulog", description, place)
    posed = [name for name in streams if found.columns_of(name, *_Q)]
    if not posed:
        raise NoPosesError(f"{path}: the log has no topic with an attitude. Add {_ATTITUDE} to the logged topics.")
    topic, *more = choose(path, posed, options.topic or ([_ATTITUDE] if _ATTITUDE in posed else posed), "topic")
    if more:
        raise DataError(f"{path}: a ULog is of one vehicle. Choose one of {topic}, {', '.join(more)} in topic.")

    def values(stream: str, field: str) -> Floats:
        k = streams[stream].fields.index(field)
        return np.asarray(streams[stream].fetch([k], []).values[k], dtype=np.float64)

    def vector(stream: str, stem: str, *older: str) -> list[int]:
        columns = found.columns_of(stream, *(f"{stem}[{k}]" for k in range(3))) or found.columns_of(stream, *older)
        if columns and not np.isfinite(values(stream, found.names[columns[0]].removeprefix(f"{stream}/"))).any():
            found.note("not used", f"{found.labels(columns)}, which are NaN (unknown) throughout")
            return []
        return columns

    local = topic.replace("attitude", "local_position")  # odometry has it all in one topic
    rates = "vehicle_angular_velocity" + "_groundtruth" * topic.endswith("_groundtruth")
    roles = {
        "quaternion": found.columns_of(topic, *_Q),
        "position": vector(local, "position", *"xyz"),
        "velocity": vector(local, "velocity", "vx", "vy", "vz") if options.columns.get("position", True) else [],
        "angular_velocity": vector(topic, "angular_velocity", "rollspeed", "pitchspeed", "yawspeed")
        or (vector(rates, "xyz") if local != topic else []),
    }
    found.stated = {"quaternion_order": "wxyz", "up": "-z"}
    _follow_frames(found, topic, roles, partial(values, topic), options)
    own = {role for role in ("position", "velocity") if roles[role] and role not in options.columns}
    counters = [(topic, field) for field in ("quat_reset_counter", "reset_counter", *_WORLDS)]
    counters += [(local, f"{part}_reset_counter") for part in ("xy", "z") if "position" in own]
    counters += [(local, f"{part}_reset_counter") for part in ("vxy", "vz") if "velocity" in own]
    roles["resets"] = [column for counter in counters for column in found.columns_of(*counter)]
    for flag, (part, role, implied) in _FLAGS.items():
        if role in own and found.columns_of(local, flag) and not re.search(rf"\b{flag}\b", " ".join(options.where)):
            invalid = values(local, flag) == 0
            if (
                invalid & (values(local, implied) != 0 if implied and found.columns_of(local, implied) else True)
            ).any():
                keep = f"where to '{local}.{flag} == 1', or " * (not invalid.all())
                found.doubts.append(
                    f"PX4 marks the {part} as invalid in {invalid.mean():.0%} of the samples. Set {keep}columns.{role} "
                    "to null."
                )
    found.bodies = {"": {role: columns for role, columns in roles.items() if columns}}
    return found


def _follow_frames(
    table: StreamTable, topic: str, roles: dict[str, list[int]], values: Callable[[str], Floats], options: Options
) -> None:
    """An odometry message states the frames of its pose and of its velocity."""
    field = next((field for field in _WORLDS if table.columns_of(topic, field)), None)
    worlds = set(values(field).tolist()) if field else set()
    if field and not worlds <= set(_WORLDS[field]) and not options.up:
        table.doubts.append(f"{topic}.{field} names no frame that has z down, though that is assumed. Set up.")
    if not (roles["velocity"] and table.columns_of(topic, "velocity_frame")) or options.columns.get("velocity"):
        return
    frames = values("velocity_frame")
    if (frames == _BODY_FRD).all():
        table.stated["velocity_frame"] = "body"
    elif (
        field and not (worlds <= set(_WORLDS[field]) and (frames == values(field)).all()) and not options.velocity_frame
    ):
        table.note("not used", f"{table.labels(roles['velocity'])}, whose frame is neither the pose's nor the body's")
        roles["velocity"] = []
