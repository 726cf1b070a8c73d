"""From one file to its report: which of its tables and bodies are read, and how they are put together."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import torch

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.bodies import choose, prefixed_bodies, together, undecided
from liegrad.data.files.companions import with_companions
from liegrad.data.files.formats import ulog
from liegrad.data.files.formats.choice import name_columns, open_tables
from liegrad.data.files.names import has_orientation
from liegrad.data.files.options import ORIENTATIONS, Options
from liegrad.data.files.recording import Recording
from liegrad.data.files.report import FileReport, listing
from liegrad.data.files.sources import body_column
from liegrad.data.files.streams import StreamTable
from liegrad.data.files.table import Table


def read_file(
    path: Path, name: str, options: Options, companions: Mapping[str, Path], gyroscope: bool = True
) -> FileReport:
    """Read one file, and those of its ``companions`` that are needed. Its trajectories' names start with ``name``."""
    with torch.device("cpu"):
        tables = _tables(path, options, companions)
        if len(tables) > 1 or "" not in tables:  # a bag's bodies, or sheets or groups that each hold poses
            first = next(iter(tables.values()))
            bag = first.format == "ros"
            chosen = list(tables) if bag or not options.body else choose(path, tables, options.body)
            as_one, own = first.together or bool(options.body), replace(options, body=())
            parts = {key: next(iter(_recordings(tables[key], own, gyroscope).values())) for key in chosen}
        else:
            parts, as_one = _recordings(tables[""], options, gyroscope), True
        reports = {key: part.read(name if as_one else f"{name}#{key}") for key, part in parts.items()}
        report = _merged(reports, as_one) if len(reports) > 1 else next(iter(reports.values()))
        if any(reports):
            report.recognised = {"body" if len(reports) == 1 else "bodies": listing(reports), **report.recognised}
        if "" not in tables and (others := [key for key in tables if key not in reports]):
            report.recognised["other bodies"] = listing(others, 40)
        if not as_one:
            for key, one in reports.items():
                for piece in one.trajectories:
                    piece.source += f"#{key}"
        elif len(reports) > 1:
            same_rows = "" in tables and all(part.label is None for part in parts.values())
            report.trajectories = together(path, name, {k: one.trajectories for k, one in reports.items()}, same_rows)
            if unseen := report.rows - report.kept - sum(report.left_out.values()):
                report.left_out["another of the bodies was not seen"] = unseen
    if isinstance(table := tables.get(""), StreamTable):
        report.joined = [file for key, file in companions.items() if key in table.loaded]
    return report


def _tables(path: Path, options: Options, companions: Mapping[str, Path]) -> dict[str, Table]:
    """The tables that hold poses. If that is just one, any others are joined to it."""
    if options.format in (None, "ulog") and not options.names and ulog.exported_topics(path):
        return {"": ulog.exported_table(path, options)}
    tables = open_tables(path, options)
    for table in tables.values():
        name_columns(table, options)
    posed = {key: table for key, table in tables.items() if _holds_poses(table, options)}
    if len(posed) > 1 or (posed and next(iter(posed.values())).format == "ros" and not companions):
        if companions:
            raise DataError(f"{path}: it holds several recordings, so other files cannot be joined to it.")
        for table in posed.values():
            table.note("other tables", listing(key for key in tables if key not in posed))
        return posed
    main = tables.pop(next(iter(posed or tables)))
    for key, file in companions.items():
        try:
            own = Options(encoding=options.encoding, delimiter=options.delimiter, decimal=options.decimal)
            tables |= {f"{key}/{part}".rstrip("/"): table for part, table in open_tables(file, own).items()}
        except NoPosesError:
            if options.join:
                raise
    return {"": with_companions(main, tables, options) if tables else main}


def _holds_poses(table: Table, options: Options) -> bool:
    wanted = [name for role in ORIENTATIONS for name in options.columns.get(role, ())]
    return bool(table.bodies) or (any(map(table.find, wanted)) if wanted else has_orientation(table.names))


def _recordings(table: Table, options: Options, gyroscope: bool) -> dict[str, Recording]:
    """One for each chosen body."""
    if options.body and not table.bodies and (column := body_column(table, options.inputs)) is not None:
        table.load((), [column])
        labels = choose(table.path, [label for label in dict.fromkeys(table.texts(column)) if label], options.body)
        return {label: Recording(table, options, {}, label, gyroscope) for label in labels}
    bodies = table.bodies or (prefixed_bodies(table.names) if options.body else {}) or {"": {}}
    wanted = [column for role in ORIENTATIONS for name in options.columns.get(role, ()) for column in table.find(name)]
    if options.body:
        chosen = choose(table.path, bodies, options.body)
    elif wanted and len(bodies) > 1:  # the body that these columns belong to, or stand among
        firsts = {min(min(own) for own in columns.values()): name for name, columns in bodies.items()}
        chosen = [firsts[max((first for first in firsts if first <= wanted[0]), default=min(firsts))]]
    elif len(chosen := list(bodies)) > 1:
        raise undecided(table.path, bodies)
    return {name: Recording(table, options, bodies[name], None, gyroscope) for name in chosen}


def _merged(reports: dict[str, FileReport], as_one: bool) -> FileReport:
    """One report, in which each event names its body unless they all have it.

    Bodies that are read ``as_one`` have the rows of the first. Otherwise the rows add up.
    """
    first = next(iter(reports.values()))
    shared = set.intersection(*(set(report.events) for report in reports.values()))
    events = [event for event in first.events if event in shared]
    for name, report in reports.items():
        events += [replace(event, message=f"{name}: {event.message}") for event in report.events if event not in shared]
    pieces = [piece for report in reports.values() for piece in report.trajectories]
    events.sort(key=lambda event: -1 if event.line is None else event.line)
    counted = [first] if as_one else list(reports.values())
    unused = Counter(name for report in reports.values() for name in dict.fromkeys(report.unused))
    side_by_side = as_one and all(
        report.recognised["layout"] == first.recognised["layout"] for report in reports.values()
    )
    return replace(
        first,
        events=events,
        trajectories=pieces,
        rows=sum(report.rows for report in counted),
        left_out=dict(sum((Counter(report.left_out) for report in counted), Counter[str]())),
        unused=[name for name, count in unused.items() if count == len(reports) or not side_by_side],
    )
