"""The rows of a table that are left out, and why."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from liegrad.data.errors import DataError, FilteredOutError
from liegrad.data.files.report import Event
from liegrad.data.files.table import Floats, Indices, Mask, Table

FILTERED = "does not meet where"
TWICE = "the same sample again, with the same stamp"
_USUAL_FIX = "Fill it in, or choose others in columns, where null leaves a velocity or a position out."
_FIXES = {
    "two publishers": "Record each under a frame of its own, or set world to a frame below that link.",
    "between two cuts": "Check max_gap and columns.trajectory.",
    TWICE: "If the stamp repeats because it lost digits, export the file again or set rate.",
}


class Losses:
    """A row keeps the first reason that it was given."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._codes = np.zeros(len(table), dtype=np.int64)  # 0, or one more than the index of the row's reason
        self._reasons: dict[tuple[str | None, str], int] = {}

    @property
    def kept(self) -> Mask:
        """(rows,)"""
        return self._codes == 0

    def add(self, rows: Mask | Indices | list[int], reason: str, kind: str | None = "dropped") -> None:
        """Leave rows out. ``kind`` is that of their events; None if they are reported elsewhere."""
        code = self._reasons.setdefault((kind, reason), len(self._reasons) + 1)
        self._codes[rows] = np.where(self._codes[rows] == 0, code, self._codes[rows])

    def add_each(self, reasons: Mapping[int, str], kind: str = "dropped") -> None:
        """Leave out rows that each have a reason of their own."""
        rows: dict[str, list[int]] = {}
        for row, reason in reasons.items():
            rows.setdefault(reason, []).append(row)
        for reason, own in rows.items():
            self.add(own, reason, kind)

    def add_unreadable(self, passes: Mask, tested: set[int]) -> Mask:
        """Leave out the table's faults, and what fails `where`, which reads the columns ``tested``.

        Returns the rows that were sound and failed it.
        """
        table = self._table
        self.add_each(table.faults)
        for column in sorted(tested):
            self.add(~np.isfinite(table.numbers(column)) & ~passes, f"no finite value in column {table.names[column]}")
        self.add(filtered := ~passes & self.kept, FILTERED, "filtered")
        return filtered

    def add_incomplete(self, columns: list[int], values: Floats) -> None:
        """Leave out the rows in which one of these columns has no finite number. ``values`` is (rows, columns)."""
        for column, finite in zip(columns, np.isfinite(values).T, strict=True):
            self.add(~finite, f"no finite value in column {self._table.names[column]}")

    def counts(self) -> dict[str, int]:
        """How many rows were left out for each reason, the commonest first."""
        counts = np.bincount(self._codes, minlength=len(self._reasons) + 1)[1:].tolist()
        found = [(reason, count) for (_, reason), count in zip(self._reasons, counts, strict=True) if count]
        return dict(sorted(found, key=lambda item: -item[1]))

    def events(self) -> list[Event]:
        """One for each run of rows that were left out for one reason."""
        lines, reasons, events = self._table.lines, [(None, ""), *self._reasons], []
        edges = np.concatenate([[0], np.flatnonzero(np.diff(self._codes)) + 1, [len(lines)]])
        for start, stop in pairwise(edges.tolist()):
            kind, reason = reasons[self._codes[start]]
            if kind:
                events.append(Event(kind, reason, int(lines[start]), int(lines[stop - 1])))
        return events

    def nothing_left(self, where: tuple[str, ...], what: str = "trajectory") -> DataError:
        """The error that names the commonest reason."""
        table = self._table
        if len(table) < 2 and what == "trajectory":
            return DataError(f"{table.path}: the file has a single row; a trajectory needs two.")
        counts = np.bincount(self._codes, minlength=2)[1:]
        (_, reason), count = list(self._reasons)[counts.argmax()], counts.max()
        if reason == FILTERED:
            return FilteredOutError(
                f"{table.path}: where={' and '.join(where)!r} leaves out {count} of {len(table)} rows."
            )
        fix = next((fix for words, fix in _FIXES.items() if words in reason), _USUAL_FIX)
        return table.error(
            (self._codes == counts.argmax() + 1).argmax(),
            f"{reason}. That holds for {count} of {len(table)} rows, and no {what} is left. {fix}",
        )
