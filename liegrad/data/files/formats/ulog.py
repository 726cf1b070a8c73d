"""PX4's ULog, and the CSV files that ulog2csv makes of one.

Stamps are microseconds. A quaternion has the scalar first and takes the body's forward, right, down to north, east,
down. Position and velocity are in that world frame, and the angular velocity in the body's.
"""

import contextlib
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.bodies import choose
from liegrad.data.files.companions import as_stream
from liegrad.data.files.contents import library, read_bytes, unpacking
from liegrad.data.files.formats.text import text_table
from liegrad.data.files.options import Options
from liegrad.data.files.streams import Samples, Stream, StreamTable
from liegrad.data.files.table import Table
from liegrad.data.files.text.decoding import read_lines

_ATTITUDE = "vehicle_attitude"
_EXPORTED = f"_{_ATTITUDE}_0.csv"
_Q = [f"q[{k}]" for k in range(4)]


def tables(path: Path, options: Options) -> dict[str, Table]:
    """The estimator's attitude, local position and angular velocity, unless ``topic`` names another attitude."""
    pyulog, data = library("pyulog", path, "a PX4 ULog"), io.BytesIO(read_bytes(path))
    with unpacking(path, "ULog", "Download it again."), contextlib.redirect_stdout(io.StringIO()):
        log = pyulog.ULog(data)
    streams = {_name(topic.name, topic.multi_id): _stream(topic.data) for topic in log.data_list}
    found = _table(path, streams, options, "ULog", "message")
    if log.file_corruption:
        found.doubts.append("the log is damaged in places, and what could not be parsed there is left out.")
    return {"": found}


def exported_topics(path: Path) -> dict[str, Path]:
    """If this is the attitude's file of an export, the file of each of its topics. Otherwise nothing."""
    if not path.name.endswith(_EXPORTED):
        return {}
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
        if options.named_columns or options.where or options.topic or re.search("attitude|local_pos|angular_v", topic):
            with contextlib.suppress(NoPosesError):  # too few numbers to be a table
                table = text_table(file, *read_lines(file, options.encoding), replace(options, format="csv"))
                streams[topic] = as_stream(table, plain)
    return _table(path, streams, options, "ulog2csv files", "line")


def _name(topic: str, instance: int) -> str:
    return f"{topic}_{instance}" if instance else topic


def _stream(fields: dict[str, Any]) -> Stream:
    columns = list(fields.values())
    return Stream(
        list(fields), lambda *_: Samples(fields["timestamp"].astype(np.int64) * 1000, dict(enumerate(columns)))
    )


def _table(path: Path, streams: dict[str, Stream], options: Options, description: str, place: str) -> Table:
    found = StreamTable(path, streams, "ulog", description, place)
    posed = [name for name in streams if found.columns_of(name, *_Q)]
    if not posed:
        raise NoPosesError(f"{path}: the log has no topic with an attitude. Add {_ATTITUDE} to the logged topics.")
    topic, *more = choose(path, posed, options.topic or [_ATTITUDE], "topic")
    if more:
        raise DataError(f"{path}: a ULog is of one vehicle. Choose one of {topic}, {', '.join(more)} in topic.")
    local = topic.replace("attitude", "local_position")
    rates = "vehicle_angular_velocity" + "_groundtruth" * topic.endswith("_groundtruth")
    roles = {
        "quaternion": found.columns_of(topic, *_Q),
        "position": found.columns_of(local, *"xyz") or found.columns_of(topic, *(f"position[{k}]" for k in range(3))),
        "velocity": found.columns_of(local, "vx", "vy", "vz") if local != topic else [],
        "angular_velocity": found.columns_of(topic, "rollspeed", "pitchspeed", "yawspeed")
        or (found.columns_of(rates, "xyz[0]", "xyz[1]", "xyz[2]") if local != topic else []),
        "resets": found.columns_of(topic, "quat_reset_counter") or found.columns_of(topic, "reset_counter"),
    }
    if "position" not in options.columns:
        roles["resets"] += found.columns_of(local, "xy_reset_counter", "z_reset_counter")
        for flag, part in (("xy_valid", "horizontal position"), ("z_valid", "height")):
            if found.columns_of(local, flag) and flag not in " ".join(options.where):
                field = streams[local].fields.index(flag)
                if share := float(np.mean(streams[local].fetch([field], []).values[field] == 0)):
                    keep = f"where to '{local}.{flag} == 1', or " * (share < 1)
                    found.doubts.append(
                        f"PX4 marks the {part} as invalid in {share:.0%} of the samples. Set {keep}columns.position "
                        "to null."
                    )
    elif not options.columns["position"]:
        roles["velocity"] = []
    found.bodies = {"": {role: columns for role, columns in roles.items() if columns}}
    found.stated = {"quaternion_order": "wxyz", "up": "-z"}
    return found
