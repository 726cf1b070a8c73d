"""The code of a program as it is written, and where its numbers live: in rows, packed weights and totals."""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from liegrad.fused.build import Instruction, instruction
from liegrad.fused.machine import INSTRUCTIONS, Machine
from liegrad.lowering.routine import Lowering
from liegrad.lowering.totals import NOWHERE


class Layout:
    """A *place* counts among the numbers of the shared tensors, followed by `constants`.

    Attributes:
        packed: the place of each number that is laid out for the kernel, once a solve.
        totals: the place whose gradient each total is part of.
        cost: an estimate of the cycles that the code takes for one vector of samples, at one site.
        neighbours: the column of each offset in the table of neighbours. It is empty for a program without sites.
        bottom: the lowest offset of a site's rows.
        columns: how many of a schedule's columns the code reads.
    """

    def __init__(self, machine: Machine, lowering: Lowering) -> None:
        self.machine, self.lowering = machine, lowering
        self.code: list[int] = []
        self.packed: list[np.ndarray] = []
        self.totals: list[np.ndarray] = []
        self.constants: dict[float, int] = {}
        self.targets: list[int] = []  # where the code holds a place in itself
        self.subroutines: dict[Any, tuple[int, int]] = {}  # where each starts, and its cost
        self.temporary: list[int] = []
        self.inner_temporary: list[int] = []  # of subroutines, which call no others
        self.variables: dict[Any, range] = {}
        self.fills: dict[int, int] = {}  # by place, the row that holds it for every sample
        self.compiled: dict[tuple[Any, ...], Instruction] = {}
        self.chains: set[Any] = set()  # the formulas of several operations among those
        self.sums: dict[bytes, tuple[range, int]] = {}
        self.queues: dict[Any, tuple[Any, tuple[int, ...]]] = {}  # at width 1, how each product's is drained
        self.contexts: dict[int, range] = {}
        self.reasons: dict[str, int] = {}  # the number of each check's reason, from 1
        self.neighbours = {x: i for i, x in enumerate([(), *sorted(lowering.offsets)] if lowering.offsets else ())}
        self.top = self.bottom = self.cost = self.columns = 0
        self._scratch = range(0)
        self._offsets: dict[tuple[int, bytes], int] = {}

    def emit(self, name: str, *operands: int) -> None:
        self.code += [INSTRUCTIONS.index(name), *operands]
        self.cost += 10 + len(operands) // 2

    def emit_compiled(self, kind: tuple[Any, ...], *operands: int) -> None:
        """An instruction that the interpreter calls. `kind` is the function that writes it, then its details."""
        if kind not in self.compiled:
            self.compiled[kind] = instruction(self.machine, *kind)
        self.emit("compiled", *struct.unpack("2i", struct.pack("Q", self.compiled[kind].address)), *operands)

    def jump(self, name: str, *operands: int) -> None:
        """An instruction whose last operand is a place in the code."""
        self.emit(name, *operands)
        self.targets.append(len(self.code) - 1)

    @contextmanager
    def skipped(self, name: str, *operands: int) -> Iterator[None]:
        """Code that this instruction may jump over."""
        self.jump(name, *operands, 0)
        operand = self.targets[-1]
        yield
        self.code[operand] = len(self.code)

    @contextmanager
    def each_site(self) -> Iterator[None]:
        """Code that runs once for each site."""
        start = len(self.code)
        yield
        if self.neighbours and len(self.code) > start:
            self.emit("poll")
            self.jump("onward", start)

    def call(self, routine: Any, write: Callable[[], None]) -> None:
        """Call a subroutine. The first time, `write` gives its code."""
        if routine not in self.subroutines:
            with self.skipped("jump"):
                start, before = len(self.code), self.cost
                self.emit("poll")
                write()
                self.emit("return")
                self.subroutines[routine], self.cost = (start, self.cost - before), before
        start, cost = self.subroutines[routine]
        self.jump("call", start)
        self.cost += cost

    def pairs(self, name: str, pairs: Sequence[tuple[int, int]], *operands: int) -> None:
        """An instruction on a list of pairs, unless that is empty."""
        if pairs:
            self.emit(name, *operands, len(pairs), *(x for pair in pairs for x in pair))

    def copy(self, targets: Sequence[int], sources: Sequence[int]) -> None:
        self.pairs("copy", [*zip(targets, sources, strict=True)])

    def allocate(self, count: int, padded: bool = False) -> range:
        """New neighbouring rows. If `padded`, they have whole registers to themselves."""
        row, register = self.machine.row, self.machine.vector * self.machine.size if padded else 1
        first = self.top + -self.top % register
        self.top = first + count * row + -(count * row) % register
        return range(first, first + count * row, row)

    def lasting(self, count: int) -> range:
        """New neighbouring rows that keep their numbers while other sites have their turn."""
        if not self.neighbours:
            return self.allocate(count, padded=True)
        self.bottom -= count * self.machine.row
        return range(self.bottom, self.bottom + count * self.machine.row, self.machine.row)

    def scratch(self, count: int) -> range:
        """Neighbouring rows that any later instruction may overwrite."""
        if len(self._scratch) < count:
            self._scratch = self.allocate(count, padded=True)
        return self._scratch[:count]

    def variable(self, name: Any, count: int = 0) -> range:
        """The rows that keep a value between routines. They start as zero, or if `name` is a number as that context."""
        if name not in self.variables:
            count = self.lowering.counts[name] // self.lowering.samples if isinstance(name, int) else count
            self.variables[name] = self.lasting(count)
        return self.variables[name]

    def constant(self, value: float) -> int:
        return self.constants.setdefault(value, self.lowering.size + len(self.constants))

    def filled(self, places: Sequence[int]) -> list[int]:
        """The rows that hold these numbers for every sample."""
        new = [place for place in dict.fromkeys(places) if place not in self.fills]
        rows = self.allocate(len(new), padded=len(new) > 1)
        self.fills.update(zip(new, rows, strict=True))
        return [self.fills[place] for place in places]

    def _append(self, parts: list[np.ndarray], places: np.ndarray, filler: int) -> int:
        key = id(parts), places.tobytes()
        if key not in self._offsets:
            self._offsets[key] = sum(map(len, parts)) * self.machine.size
            if len(places):  # the kernel's loops run at least once, so a program with no totals must not spill any
                parts.append(np.append(places, np.full(-len(places) % self.machine.vector, filler)))
        return self._offsets[key]

    def pack(self, places: np.ndarray) -> int:
        """The offset at which the kernel finds these numbers."""
        return self._append(self.packed, places, self.constant(0))

    def total(self, places: np.ndarray) -> int:
        """The offset of the totals for these places."""
        return self._append(self.totals, places, NOWHERE)

    def shared_sums(self, places: np.ndarray) -> range:
        """Rows in which each sample gathers its share of these gradients."""
        if places.tobytes() not in self.sums:
            self.sums[places.tobytes()] = self.allocate(len(places), padded=True), self.total(places)
        return self.sums[places.tobytes()][0]

    def context_sums(self, tensor: int) -> range:
        """The same for its own part of a context tensor."""
        if tensor not in self.contexts:
            self.contexts[tensor] = self.lasting(self.lowering.counts[tensor] // self.lowering.samples)
        return self.contexts[tensor]
