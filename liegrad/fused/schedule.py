"""A schedule: the table of whole numbers whose lines a run takes in turn, and whose columns index its arrays."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

Use: TypeAlias = tuple[int, frozenset[int]]
"""The column that indexes an array, and the columns that are not negative on the lines where it does."""

_MOST_REMEMBERED = 16


class Schedule:
    """Its first column is zero. It never changes, so what the gate finds out about it holds for every run.

    Attributes:
        first, stride, length: the address of the first line, the bytes to the next, and how many there are.
        demands: what each gate that has seen it needs of the arrays.
    """

    def __init__(self, table: np.ndarray) -> None:
        table.flags.writeable = False
        self._table, (self.length, self.columns) = table, table.shape
        self.first, self.stride = table.ctypes.data, table.strides[0]
        self.demands: dict[Any, Any] = {}
        self._reaches: dict[Use, int] = {}
        self._reversed: Schedule | None = None

    @staticmethod
    def of(*columns: Any) -> "Schedule":
        """From its columns after the first, which are arrays of one length or numbers."""
        table = np.zeros((max(np.size(column) for column in columns), 1 + len(columns)), np.int64)
        for i, column in enumerate(columns, 1):
            table[:, i] = column  # which also refuses an empty column beside a number
        if not len(table):
            raise ValueError("A schedule needs at least one line.")
        return Schedule(table)

    def reversed(self) -> "Schedule":
        """The same lines, with the last one first."""
        if self._reversed is None:
            self._reversed = Schedule(self._table[::-1])
        return self._reversed

    def reach(self, uses: Iterable[Use]) -> int:
        """How many indices an array needs for these uses. It is 0 if no line makes any of them."""
        if len(self.demands) > _MOST_REMEMBERED:
            self.demands = {}
        for column, conditions in (x for x in uses if x not in self._reaches):
            indices = self._table[:, column]
            if conditions:
                indices = indices[(self._table[:, [*conditions]] >= 0).all(1)]
            if indices.size and indices.min() < 0:
                raise IndexError(f"Column {column} of the schedule is negative on a line where it indexes an array.")
            self._reaches[column, conditions] = int(indices.max()) + 1 if indices.size else 0
        return max((self._reaches[use] for use in uses), default=0)
