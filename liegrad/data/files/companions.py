"""A table of poses, and the files or sheets beside it that hold its inputs or the rest of its state."""

import re
from collections.abc import Mapping
from functools import partial

import numpy as np

from liegrad.data.errors import DataError
from liegrad.data.files.clock import read_clock
from liegrad.data.files.names import matches
from liegrad.data.files.options import VECTORS, Options
from liegrad.data.files.report import listing
from liegrad.data.files.roles import Roles, find_clock
from liegrad.data.files.sources import body_column, world_column
from liegrad.data.files.streams import Samples, Stream, StreamTable
from liegrad.data.files.table import Table

_WISHES = re.compile("target|setpoint|goal|cmd|command|ref|desired|bias")


def as_stream(table: Table, options: Options) -> Stream:
    """A table with a clock among its columns."""

    def fetch(numbers: list[int], texts: list[int]) -> Samples:
        own = options.completed(table.stated)
        roles = Roles(table.format or "csv")
        for role, names in own.columns.items():
            if role == "time" and names:
                roles.columns[role] = [column for name in names for column in table.require(name, "columns.time")]
        find_clock(table, own, roles)
        roles.columns |= {k: v for body in table.bodies.values() for k, v in body.items() if k == "frame" and own.rate}
        table.load([*numbers, *roles.columns.get("frame", [])], [*texts, *roles.columns.get("time", [])])
        clock = read_clock(table, roles, np.zeros(len(table), dtype=np.int64), own)
        values = {column: table.numbers(column) for column in numbers}
        values |= {column: np.array(table.texts(column), dtype=object) for column in texts if column not in values}
        stamps = np.zeros(len(table), dtype=np.int64)
        stamps[clock.known] = clock.nanoseconds(clock.known)
        faults = dict.fromkeys(np.flatnonzero(~clock.known).tolist(), "no time stamp") | table.faults
        doubts = [f"{table.path.name}: {clock.doubt}"] if clock.doubt else []
        if (body := body_column(table)) is not None and body not in (*numbers, *texts):
            table.load((), [body])
            if (
                len(labels := dict.fromkeys(filter(None, table.texts(body)))) > 1
                and "trajectory" not in options.columns
            ):
                raise DataError(
                    f"{table.path}: its rows are of {listing(labels)}, and cannot be joined to poses that do not say "
                    f"which they are of. Give the poses a column {table.names[body]} too, or split this file."
                )
        return Samples(stamps, values, table.lines, clock.description, faults, doubts=doubts)

    return Stream(table.names, fetch)


def with_companions(poses: Table, others: Mapping[str, Table], options: Options) -> Table:
    """One table. The columns of ``poses`` keep their names, and the others are named "companion/column"."""
    if isinstance(poses, StreamTable):
        raise DataError(f"{poses.path}: a bag or a ULog cannot be joined with other files. Leave join out.")
    timed = partial(as_stream, options=Options(time_unit=options.time_unit, date_format=options.date_format))
    streams = {"": as_stream(poses, options)} | {name: timed(table) for name, table in others.items()}
    table = StreamTable(poses.path, streams, poses.format or "csv", poses.description, poses.place)
    table.arrays, table.doubts, table.notes = dict(poses.arrays), list(poses.doubts), dict(poses.notes)
    table.stated = {key: value for key, value in poses.stated.items() if key != "rate"}
    table.bodies = {name: {k: v for k, v in own.items() if k != "frame"} for name, own in poses.bodies.items()}
    for name, other in others.items():
        for heading, text in other.notes.items():
            table.note(heading, f"{name}: {text}")
        for key, columns in other.arrays.items():
            table.arrays[f"{name}/{key}"] = table.columns_of(name, *(other.names[column] for column in columns))
    for role, column in (("body", body_column(poses, options.inputs)), ("world", world_column(poses))):
        table.offered |= {} if column is None else {role: [column]}
    for role in VECTORS:  # a bare x, y, z in another file may be anything, so its name has to say what it holds
        found = {tuple(match.found) for match in matches(role, table.names) if match.stem and not match.absent}
        found = {one for one in found if table.stream_of(one[0]) and not _WISHES.search(table.names[one[0]].lower())}
        if len(found) == 1:
            table.offered[role] = list(found.pop())
    return table
