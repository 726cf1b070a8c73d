"""The rows of a table that are left out, and why."""

from itertools import pairwise

import numpy as np

from liegrad.data.errors import DataError, FilteredOutError
from liegrad.data.files.report import Event
from liegrad.data.files.table import Indices, Mask, Table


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

    def events(self) -> list[Event]:
        """One for each run of rows that were left out for one reason."""
        lines, reasons, events = self._table.lines, [(None, ""), *self._reasons], []
        edges = np.concatenate([[0], np.flatnonzero(np.diff(self._codes)) + 1, [len(lines)]])
        for start, stop in pairwise(edges.tolist()):
            kind, reason = reasons[self._codes[start]]
            if kind:
                events.append(Event(kind, reason, int(lines[start]), int(lines[stop - 1])))
        return events

    def nothing_left(self, where: tuple[str, ...]) -> DataError:
        """The error that names the commonest reason."""
        table = self._table
        if len(table) < 2:
            return DataError(f"{table.path}: the file has a single row; a trajectory needs two.")
        counts = np.bincount(self._codes, minlength=2)[1:]
        (kind, reason), count = list(self._reasons)[counts.argmax()], counts.max()
        if kind == "filtered" and "where" in reason:
            return FilteredOutError(
                f"{table.path}: where={' and '.join(where)!r} leaves out {count} of {len(table)} rows."
            )
        fix = "Check max_gap and columns.trajectory." if "cuts" in reason else "Fill it in, or choose other columns."
        return table.error(
            (self._codes == counts.argmax() + 1).argmax(),
            f"{reason}. That holds for {count} of {len(table)} rows, and no trajectory is left. {fix}",
        )
