"""Puts routines, and the loops and transfers around them, together into a program for one tile of samples.

    code = Assembler(machine, lowering)
    code.load("x", 3, "start")
    with code.each_line():
        code.call(routine)              # reads and writes variables by name
        with code.when(ROW):
            code.store("x", "outputs", ROW)
    program = code.finish()

A run has a *schedule*: a table of whole numbers whose lines are taken in turn. Its columns index the arrays, and its
first column is zero.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeAlias

import numpy as np

from liegrad.fused.gate import Access
from liegrad.fused.layout import Layout
from liegrad.fused.machine import Machine
from liegrad.fused.passes import write_passes
from liegrad.fused.program import Program
from liegrad.fused.rows import write_call
from liegrad.lowering.routine import Lowering, Routine

Index: TypeAlias = int | str
"""A column of the schedule, or a variable in which each sample has an index of its own."""

_ZERO = "the index zero"  # a variable that nothing sets
_BY_SAMPLE = {"load": "pick", "store": "place"}


class Assembler:
    """With `takes_order`, a run may take any of the samples in any order. No column may then index an array."""

    def __init__(self, machine: Machine, lowering: Lowering, takes_order: bool = False) -> None:
        self.layout, self._takes_order = Layout(machine, lowering), takes_order
        if takes_order:
            self.layout.variable(_ZERO, 1)
        self._accesses: dict[Any, Access] = {}
        self._rejoins: dict[int, int] = {}  # by column, the operand of the jump that `rejoin` wrote
        self._conditions: frozenset[int] = frozenset()  # the columns of the open `when` blocks

    def call(self, routine: Routine) -> None:
        if self.layout.neighbours:
            write_passes(self.layout, routine)
        else:
            write_call(self.layout, routine, self.layout.temporary)

    def _transfer(self, name: str, rows: range, array: Any, index: Index, first: int, *flags: int) -> None:
        if self._takes_order and name in _BY_SAMPLE and not isinstance(index, str):
            if index or self.layout.neighbours:
                raise ValueError("A program that takes an order has no sites, and indexes no array by a column.")
            index = _ZERO
        if rows:
            own = isinstance(index, str)  # the kernel checks such an index against the array's length
            slot = self._note(name, array, 0 if isinstance(index, str) else index, first + len(rows))
            where = self.layout.variable(index, 1)[0] if isinstance(index, str) else index
            with self.layout.each_site():
                self.layout.emit(_BY_SAMPLE[name] if own else name, slot, where, first, rows[0], len(rows), *flags)
            self.layout.cost += len(rows) * (self.layout.machine.vector if flags else 1)

    def _note(self, name: str, array: Any, column: int, entries: int) -> int:
        """Record for the gate what an instruction does with an array, and give the array's number."""
        taped, use = name in ("save", "restore"), {(column, self._conditions)}
        access = self._accesses.setdefault(array, Access(array, entries, taped, frozenset(), frozenset()))
        if access.taped != taped or (access.entries != entries and not taped):
            raise ValueError(f"The code takes the array {array!r} in two shapes.")
        kind = "reads" if name in ("load", "restore") else "writes"
        uses = {kind: getattr(access, kind) | use}
        self._accesses[array] = access._replace(entries=max(entries, access.entries), **uses)
        self.layout.columns = max(self.layout.columns, column + 1)
        return list(self._accesses).index(array)

    def clear(self, name: str, count: int) -> None:
        """Set a variable to zero."""
        (zero,) = self.layout.filled([self.layout.constant(0)])
        with self.layout.each_site():
            self.layout.pairs("put", [(zero, row) for row in self.layout.variable(name, count)])

    def load(self, name: str, count: int, array: str, index: Index = 0, blank: bool = False) -> None:
        """Read a variable from an array. With `blank`, as a cotangent needs, lanes beyond the batch get zero."""
        self._transfer("load", self.layout.variable(name, count), array, index, 0, blank)

    def store(self, name: str, array: str, index: Index = 0, add: bool = False) -> None:
        self._transfer("store", self.layout.variable(name), array, index, 0, add)

    def save(self, sizes: dict[str, int], tape: str, column: int, restore: bool = False, first: int = 0) -> None:
        """Write variables of these sizes to a tape, one after another from row `first`, or `restore` them from it."""
        for name, count in sizes.items():
            self._transfer("restore" if restore else "save", self.layout.variable(name, count), tape, column, first)
            first += count

    def alarm(self, flag: str) -> None:
        """Have the run return True if the variable is not zero for some sample."""
        layout, row = self.layout, self.layout.variable(flag)[0]
        with layout.each_site():
            if layout.neighbours:
                layout.pairs("fetch", [(layout.scratch(1)[0], row)], layout.neighbours[()])
            layout.emit("alarm", layout.scratch(1)[0] if layout.neighbours else row)

    @contextmanager
    def each_line(self) -> Iterator[None]:
        """Once for each line of the schedule. Before it the first line holds, and after it the last."""
        start = len(self.layout.code)
        yield
        if self.layout.totals:
            with nullcontext() if self.layout.neighbours else self.layout.skipped("seldom"):
                self._hand_in()
        self.layout.emit("poll")
        self.layout.jump("next", start)

    def _hand_in(self) -> None:
        size, sums = self.layout.machine.size, self.layout.sums.values()
        self.layout.pairs("flush", [(row, at + i * size) for rows, at in sums for i, row in enumerate(rows)])
        for kind, operands in self.layout.queues.values():
            self.layout.emit_compiled(kind, *operands, 1)
        self.layout.emit("spill")

    @contextmanager
    def when(self, column: int) -> Iterator[None]:
        """Only where the column is not negative."""
        outside, self._conditions = self._conditions, self._conditions | {column}
        self.layout.columns = max(self.layout.columns, column + 1)
        with self.layout.skipped("unless", column):
            yield
        self._conditions = outside

    def if_any(self, flag: str) -> AbstractContextManager[None]:
        """Only if the variable is not zero for some sample. Of a grid, the first site decides."""
        return self.layout.skipped("nowhere", self.layout.variable(flag)[0])

    def rejoin(self, column: int) -> None:
        """Where the column is not negative, go on from the place at which an earlier run did `leave`."""
        with self.when(column):
            self.layout.jump("jump", 0)
            self._rejoins[column] = self.layout.targets[-1]

    def leave(self, sizes: dict[str, int], tape: str, column: int) -> None:
        """End the run with the alarm raised, and keep these variables on a tape for the run that will `rejoin` it.

        The program must gather no gradients.
        """
        self.save(sizes, tape, 0)
        self.layout.emit("alarm", *self.layout.filled([self.layout.constant(1)]))
        self.layout.emit("end")
        self.layout.code[self._rejoins[column]] = len(self.layout.code)
        self.save(sizes, tape, 0, restore=True)

    @contextmanager
    def repeat(self, flag: str) -> Iterator[None]:
        """Once, and again while the variable is not zero for some sample. Of a grid, the first site decides."""
        start = len(self.layout.code)
        yield
        self.layout.emit("poll")
        self.layout.jump("while", self.layout.variable(flag)[0], start)

    def finish(self) -> Program:
        """Add what a tile does last, which is to hand in its sums, and what it does first."""
        layout, size = self.layout, self.layout.machine.size
        cost = layout.cost
        if layout.totals:
            self._hand_in()
        for tensor, rows in layout.contexts.items():
            self._transfer("store", rows, ("gradient", tensor), 0, 0, True)
        layout.emit("poll")
        layout.emit("end")
        body, targets = np.array(layout.code, np.int32), layout.targets
        layout.code, layout.targets = [], []

        (zero,) = layout.filled([layout.constant(0)])
        at = layout.pack(np.array([*layout.fills]))
        layout.pairs("fill", [(row, at + i * size) for i, row in enumerate(layout.fills.values())])
        cleared = [row for rows in (*layout.variables.values(), *layout.contexts.values()) for row in rows]
        with layout.each_site():
            layout.pairs("put", [(zero, row) for row in cleared])
        for name, rows in layout.variables.items():
            if isinstance(name, int):
                self._transfer("load", rows, ("context", name), 0, 0, False)
        body[targets] += len(layout.code)
        code = np.concatenate([np.array(layout.code, np.int32), body])
        return Program(layout, code, list(self._accesses.values()), cost, self._takes_order)
