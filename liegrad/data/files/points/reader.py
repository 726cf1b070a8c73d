"""From a table, in any format that has one, to `Samples`."""

import logging
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.data.errors import DataError, DataWarning, MissingFileError, NoPointsError
from liegrad.data.files import account
from liegrad.data.files.folders import data_files
from liegrad.data.files.formats.choice import name_columns, open_tables
from liegrad.data.files.losses import FILTERED, Losses
from liegrad.data.files.names import parse_name
from liegrad.data.files.options import ORIENTATIONS, Options, parse_options
from liegrad.data.files.orientation import Orientation
from liegrad.data.files.points import angles, places
from liegrad.data.files.points.columns import KIND_OF, point_columns
from liegrad.data.files.report import Event, FileReport, listing
from liegrad.data.files.row_filter import RowFilter
from liegrad.data.files.summaries import sums_up
from liegrad.data.files.table import Floats, Indices, Table
from liegrad.data.files.units import FACTORS
from liegrad.data.samples import KINDS, Samples

log = logging.getLogger(__name__)

_OPTIONS = (
    *("format", "pattern", "encoding", "delimiter", "decimal", "names", "columns", "inputs", "where"),
    *("quaternion_order", "euler", "angle_unit", "invert"),
)
NOT_UNIT = "the vectors are not of length one. Only their directions are used."
_WITHOUT_UNIT = ("quaternion", "matrix", "direction")


class _PointOptions(Options):
    fewest = 1


def read_samples(path: Path, kind: str | None, given: Mapping[str, Any], unit: str | None = None) -> Samples:
    """The complete rows of a file, or of all files in a folder.

    Args:
        path: the file or folder.
        kind: one of `KINDS`. None: whichever the columns' names show.
        given: options of `liegrad.data.read`. `inputs` are the context, and `columns` takes the keys of `KIND_OF`.
        unit: that of angles which neither state one nor exceed a turn in radians. None: radians.
    """
    parts: list[Samples] = []
    for report in sample_reports(path, kind, given, unit):
        if message := _warning(report):
            warnings.warn(message, DataWarning, stacklevel=2)
        others = f" Not used: {listing(report.unused)}." if report.unused else ""
        log.info("%s: %d rows of %s.%s", report.path, report.kept, report.recognised["points"], others)
        if (part := report.samples) is not None:
            parts.append(alike(part, parts[0], report.path) if parts else part)
    points, context = (torch.cat([getattr(part, name) for part in parts]) for name in ("points", "context"))
    return replace(parts[0], points=points, context=context)


def _warning(report: FileReport) -> str:
    """The report's warning, headed by how many rows were lost."""
    lost = [event for event in report.events if event.kind == "dropped" and event.line and event.last_line]
    if not (count := sum(n for reason, n in report.left_out.items() if reason != FILTERED)):
        return report.warning()
    lines = (str(e.line) if e.line == e.last_line else f"{e.line}-{e.last_line}" for e in lost)
    where = f" ({report.place} {listing(lines, 5)})" * bool(lost)
    head = f"{report.path}: {count} of {count + report.kept} rows are incomplete or no points, and are left out{where}."
    return head + report.warning().removeprefix(f"{report.path}:")


def sample_reports(path: Path, kind: str | None, given: Mapping[str, Any], unit: str | None = None) -> list[FileReport]:
    """A report for each file that `read_samples` reads, with its samples in it. The first file sets kind and unit."""
    if kind not in (None, *KINDS):
        raise DataError(f"Unknown kind {kind!r}. Choose one of {', '.join(KINDS)}.")
    options, named = _options(given)
    if not path.exists():
        raise MissingFileError(f"{path}: no such file or folder.")
    reports: list[FileReport] = []
    for file in data_files(path, options.pattern) if path.is_dir() else [path]:
        with torch.device("cpu"):
            reports.append(_read_table(_table(file, options, kind), kind, options, named, unit))
        if (first := reports[0].samples) is not None:
            kind, unit = first.kind, first.unit
    return reports


def header_of(path: Path, given: Mapping[str, Any]) -> tuple[str, ...]:
    """The names of the columns in a file, or in a folder's first. There are none if these options cannot open it."""
    try:
        options = _options(given)[0]
        return tuple(_table(data_files(path, options.pattern)[0] if path.is_dir() else path, options, None).names)
    except (DataError, OSError):
        return ()


def alike(samples: Samples, model: Samples, path: Path) -> Samples:
    """``samples`` with their angles and context in the order of ``model``'s, or an error if they are other ones."""
    points = samples.points
    if model.kind == "angles":
        points = points[:, _order(samples.names, model.names, path, "angles")]
    context = samples.context[:, _order(samples.context_names, model.context_names, path, "inputs")]
    return replace(model, points=points, context=context)


def _order(found: tuple[str, ...], wanted: tuple[str, ...], path: Path, what: str) -> list[int]:
    ours, theirs = ([parse_name(name).key for name in names] for names in (found, wanted))
    if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
        return [ours.index(key) for key in theirs]
    if len(ours) == len(theirs) and all(
        a == b or a.isdecimal() or b.isdecimal() for a, b in zip(ours, theirs, strict=True)
    ):
        return list(range(len(ours)))
    raise DataError(
        f"{path}: its {what} are [{listing(found)}], but [{listing(wanted)}] are wanted. Choose the columns, or "
        "rename them with names=[...]."
    )


def _options(given: Mapping[str, Any]) -> tuple[Options, dict[str, tuple[str, ...]]]:
    columns = given.get("columns") or {}
    if not isinstance(columns, Mapping) or len(columns) > 1 or columns.keys() - KIND_OF.keys():
        raise NoPointsError(f"columns must have one of the keys {', '.join(KIND_OF)}, got {columns!r}.")
    options = parse_options({**given, "columns": {role: columns[role] for role in columns if role in ORIENTATIONS}})
    if idle := [key for key, value in given.items() if value is not None and key not in _OPTIONS]:
        raise NoPointsError(f"{idle[0]} has no meaning for a table of samples. Its options: {', '.join(_OPTIONS)}.")
    return _PointOptions(**vars(options)), {
        role: own for role, names in columns.items() if (own := parse_options({"names": names}).names)
    }


def _table(path: Path, options: Options, kind: str | None) -> Table:
    tables = open_tables(path, options)
    if len(tables) != 1:
        raise DataError(f"{path}: it holds the tables {listing(tables)}. Save the one with the samples on its own.")
    (table,) = tables.values()
    name_columns(table, options, by_place=bool(options.format or kind == "rotations"))
    return table


def _read_table(
    table: Table, kind: str | None, options: Options, named: Mapping[str, tuple[str, ...]], unit: str | None
) -> FileReport:
    options, wanted = options.completed(table.stated), RowFilter(options.where, table)
    inputs = list(dict.fromkeys(column for name in options.inputs for column in table.require(name, "inputs")))
    table.load((), range(len(table.names)))
    role, columns, doubts = point_columns(table, kind, named, inputs, options)
    rotations = Orientation(table, role, columns, options) if role in ORIENTATIONS else None
    values, helpers = places.coordinates(table, columns) if role == "lat_lon" else (_numbers(table, columns), [])
    context, losses = _numbers(table, inputs), Losses(table)
    losses.add_unreadable(wanted.passes(), wanted.numbers)
    losses.add_incomplete(columns + inputs, np.concatenate([values, context], axis=1))
    if role not in _WITHOUT_UNIT:
        losses.add(angles.is_code(values), "a code such as 999, which stands for no value")
        losses.add(angles.without_phase(table, values), "the point was not indexed: it has no phase, or no confidence")
    if rotations is not None:
        losses.add(rotations.is_blank(values), "the orientation is all zeros")
    if losses.kept[-1:].all() and (summary := sums_up(values[losses.kept])):
        losses.add([len(table) - 1], f"the {summary} of the rows above, and no sample")
    if not len(rows := np.flatnonzero(losses.kept)):
        raise losses.nothing_left(options.where, "point")
    values, units = values[rows], ["rad"] * len(columns)
    doubts += angles.pile_up(table, columns, values) if role != "direction" else []
    if role not in _WITHOUT_UNIT:
        units = angles.units_of(table, role, columns, values, options.angle_unit, unit)
        doubts += angles.doubts(table, role, columns, values, options.angle_unit, units)
    values = values * np.array([FACTORS["euler"][own] for own in units])
    if rotations is not None:
        points, form = rotations.rotations(values, rows), rotations.description
        points = points.mT.contiguous() if options.invert else points
        doubts += rotations.doubts
    else:
        points, form = (
            _points(table, role, values, rows, doubts),
            role if role == "direction" else f"{role} in {units[0]}",
        )
    names, context_names = (tuple(table.names[i] for i in own) for own in (columns, inputs))
    report = FileReport(table.path, table.format or "csv", len(table), place=table.place)
    report.samples = Samples(KIND_OF[role], points, torch.from_numpy(context[rows]), names, units[0], context_names)
    report.sample_lines = table.lines[rows].tolist()
    report.recognised = {"layout": table.description, "points": f"{table.labels(columns)} ({form})"}
    report.recognised |= {key: table.labels(own) for key, own in (("completed by", helpers), ("inputs", inputs)) if own}
    used, tested = {*columns, *helpers, *inputs}, wanted.numbers | wanted.texts
    report.events = [Event("doubt", doubt) for doubt in (*table.doubts, *doubts)]
    report.events += account.ignored_flags(table, rows, used, tested)
    account.settle(report, table, losses, used, tested)
    return report


def _numbers(table: Table, columns: list[int]) -> Floats:
    return np.array([table.numbers(column) for column in columns]).reshape(len(columns), len(table)).T


def _points(table: Table, role: str, values: Floats, rows: Indices, doubts: list[str]) -> Tensor:
    x = torch.from_numpy(values)
    if role == "angles":
        return torch.remainder(x + math.pi, math.tau) - math.pi
    if role == "direction":
        if (zero := ~values.any(1)).any():
            raise table.error(rows[zero.argmax()], "a vector of length zero has no direction. Remove the row.")
        if ((x.norm(dim=1) - 1).abs() > 0.05).any():
            doubts.append(NOT_UNIT)
        return x / x.norm(dim=1, keepdim=True)
    if (beyond := np.abs(values[:, 0]) > math.pi / 2 + 1e-4).any():
        raise table.error(
            rows[beyond.argmax()],
            "a latitude beyond the pole. Check angle_unit, and the order of columns.lat_lon. If it stands for no "
            "value, leave such rows out with where.",
        )
    latitude, longitude = x.unbind(1)
    return torch.stack([latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()], 1)
