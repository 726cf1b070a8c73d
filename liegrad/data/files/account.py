"""What became of the rows and columns that are in no sample. Recordings and tables of points are accounted alike."""

from collections.abc import Collection, Iterator

import numpy as np

from liegrad.data.files.joining import JoinedTable, Taken
from liegrad.data.files.losses import Losses
from liegrad.data.files.names import parse_name
from liegrad.data.files.report import Event, FileReport, listing
from liegrad.data.files.streams import StreamTable
from liegrad.data.files.table import Indices, Table
from liegrad.data.files.text.cells import to_float

# The last word of a flag's name: whether a sound row has the flag set.
_FLAGS = dict.fromkeys(("valid", "validity", "tracked", "visible", "indexed"), True)
_FLAGS |= dict.fromkeys(("invalid", "occluded", "lost", "outlier"), False)
_ABOUT_THE_ROW = {"is", "data", "sample", "row", "pose", "tracking", "position", "orientation"}
_MOST_SKIPPED = 0.1  # of the changes of an input


def settle(report: FileReport, table: Table, losses: Losses, used: Collection[int], tested: Collection[int]) -> None:
    """Complete a report with the table's notes, its unused columns and its lost rows.

    Args:
        used: the columns that the samples were made of.
        tested: those that `where` reads.
    """
    report.recognised |= ({"tested by where": table.labels(sorted(tested))} if tested else {}) | table.notes
    report.unused = [name for i, name in enumerate(table.names) if i not in used and i not in tested]
    report.left_out = losses.counts()
    events = report.events + losses.events()
    report.events = sorted(dict.fromkeys(events), key=lambda event: -1 if event.line is None else event.line)


def ignored_flags(table: Table, rows: Indices, used: Collection[int], heeded: Collection[int]) -> Iterator[Event]:
    """A doubt for each column such as "valid" that speaks against some of the ``rows`` that were kept."""
    if isinstance(table, StreamTable):  # their formats know their own flags
        return
    own_words = _ABOUT_THE_ROW.union(*(parse_name(table.names[column]).words for column in used))
    for column, name in enumerate(table.names):
        *about, last = parse_name(name).words or ("",)
        if last in _FLAGS and own_words.issuperset(about) and column not in used and column not in heeded:
            table.load((), [column])
            cells = np.array(table.texts(column), dtype=object)[rows].tolist()
            values = {cell: {"yes": 1, "no": 0}.get(cell.lower(), to_float(cell, table.decimal)) for cell in set(cells)}
            bad = [cell for cell, value in values.items() if value == (not _FLAGS[last])]
            if bad and all(value in (0, 1) or not cell for cell, value in values.items()):
                test = f"!= {bad[0]!r}" if to_float(bad[0], table.decimal) is None else f"== {int(_FLAGS[last])}"
                yield Event(
                    "doubt",
                    f"column {name} is {bad[0]} in {sum(map(cells.count, bad))} of the rows that were read. To leave "
                    f'them out, set where to "`{name}` {test}".',
                )


def joined_rows(table: Table, joined: JoinedTable, kept: Indices, inputs: Collection[int]) -> Iterator[Event]:
    """Note on ``table`` what became of its rows that are not the poses', and give the events that need a warning.

    Args:
        kept: the rows of ``joined`` that became samples.
    """
    sources: dict[str, list[Taken]] = {}
    for taken in joined.taken:
        stream = table.stream_of(taken.columns[0]) if isinstance(table, StreamTable) else table.labels(taken.columns)
        sources.setdefault(stream or table.path.name, []).append(taken)
    others = np.ones(len(table), dtype=bool)
    others[joined.rows] = False
    for name, parts in sources.items():
        own = np.unique(np.concatenate([taken.own for taken in parts]))
        rows = own if (stream_rows := table.rows_of(parts[0].columns[0])) is None else np.flatnonzero(stream_rows)
        others[rows] = False
        used = np.unique(np.concatenate([taken.latest[kept] for taken in parts]))
        text = f"{name} has {len(rows)} rows at {parts[0].rate:.4g} Hz, of which {len(used)} are the latest at a pose"
        table.note("joined", text + f" and {len(rows) - len(own)} have no value" * (len(own) < len(rows)))
        yield from _unreadable(table, name, rows, parts)
        for taken in parts:
            if taken.columns[0] in inputs and (share := _skipped_changes(table, taken)) > _MOST_SKIPPED:
                yield Event(
                    "doubt",
                    f"{name} is sampled at {taken.rate:.4g} Hz, faster than the poses, so {share:.0%} of its values "
                    "fall between two poses and are not used. If they matter, set own_rates to true.",
                )
                break
    if others.any():
        table.note("other rows", f"{others.sum()} are of other bodies or topics")


def _unreadable(table: Table, name: str, rows: Indices, parts: list[Taken]) -> Iterator[Event]:
    """A source's damaged rows. A column that is empty in most of them is just logged less often."""
    lost = set(table.faults).intersection(rows.tolist())
    for taken in parts:
        if len(rows) < 2 * len(taken.own):
            lost.update(np.setdiff1d(rows, taken.own).tolist())
    if lost:
        reason, lines = table.faults.get(min(lost), "no finite value"), table.lines[sorted(lost)].tolist()
        place = f"{table.place} {listing(map(str, lines), 5)}"
        yield Event("dropped", f"{name}, {place}: {reason}; the value before it is held")


def _skipped_changes(table: Table, taken: Taken) -> float:
    """The share of a column's new values, while there were poses, that were replaced before a pose took them."""
    values = table.numbers(taken.columns[0])
    stretches = (np.cumsum(np.diff(values[rows], prepend=0) != 0)[seen] for rows, seen in taken.series)  # of equals
    steps = np.concatenate([np.diff(own) for own in stretches])
    steps = steps[steps > 0]
    if len(steps) < 10:
        return 0.0
    steps = np.minimum(steps, 2 * np.percentile(steps, 90))  # a gap in the poses is reported as such
    return float(1 - len(steps) / steps.sum())
