"""Running a program: its tensors are packed, and threads take the tiles of the batch through its code."""

import math
from array import array
from collections import ChainMap
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from liegrad.fused.build import CLOCK, kernel
from liegrad.fused.errors import StorageError
from liegrad.fused.gate import Access, Array, Buffer, Gate, array_of, checked_order
from liegrad.fused.layout import Layout
from liegrad.fused.machine import Job, Slot
from liegrad.fused.memory import Memory
from liegrad.fused.schedule import Schedule
from liegrad.fused.threads import available, run_together, threads_with_room
from liegrad.lowering.errors import RefusedValue
from liegrad.lowering.graph import Offset

__all__ = ["Memory", "Program", "Schedule", "array_of"]  # all that a run takes

_SHARES = 16  # of the tiles, each with totals of its own; up to so many threads give the same bits
_WORTH_A_THREAD = 40_000  # cycles
_MOST_KEPT = 2**24  # bytes in the workspace of a grid, which grows with its sites
_PAUSE_AFTER = 100_000_000  # nanoseconds in the kernel, after which Python gets to handle its signals
_BETWEEN_LOOKS = 2**20  # estimated cycles between two looks at the clock

_IDLE_SLOT = [0] * len(Slot)


def _words(parts: Sequence[np.ndarray]) -> array:
    return array("i", b"".join(part.astype(np.int32).tobytes() for part in parts))


@lru_cache(maxsize=16)
def _neighbours(grid: tuple[int, ...], offsets: tuple[Offset, ...]) -> array:
    """For each site, the site at each of the offsets."""
    sites = np.arange(math.prod(grid)).reshape(grid)
    moved = [np.roll(sites, [-step for step in x], tuple(range(-len(x), 0))) if x else sites for x in offsets]
    return _words([np.stack(moved, -1)] if moved else [])


class Program:
    """Code for one machine. It serves any tensors of the shapes that it was lowered with, at any size of batch."""

    def __init__(
        self, layout: Layout, code: np.ndarray, accesses: Sequence[Access], cost: int, takes_order: bool = False
    ) -> None:
        machine, lowering = layout.machine, layout.lowering
        self.machine, self.kernel, self.lowering = machine, kernel(machine), lowering
        if machine.size != lowering.dtype.itemsize:
            raise StorageError(f"A kernel for numbers of {machine.size} bytes cannot compute in {lowering.dtype}.")
        self.gate = Gate(machine, lowering.dtype, accesses, layout.columns)
        self._instructions = [*layout.compiled.values()]  # the code holds their addresses
        self.takes_order = takes_order
        self.arrays = [x.name for x in accesses]
        self._contexts = [name for name in self.arrays if not isinstance(name, str)]
        self.cost = max(1, cost) * max(1, machine.width // machine.vector)
        self.code, self.packed = _words([code]), _words(layout.packed)
        self.totals = _words([np.where(places < 0, lowering.size, places) for places in layout.totals])
        self.constants = array("d" if machine.size == 8 else "f", layout.constants)
        self.reasons = list(layout.reasons)
        self.offsets, self.site_bytes = tuple(layout.neighbours), -layout.bottom
        self._spare: dict[int, Buffer] = {}  # by its size, a workspace that no run is using
        # At width 1 instructions read whole registers, so there is room after the last row.
        self.workspace = layout.allocate(8 * machine.vector, padded=True).stop + len(self.totals) * machine.size

    @property
    def nbytes(self) -> int:
        """The memory that it holds: its code and tables, and the workspace that it keeps for the next run."""
        tables = self.code, self.packed, self.totals, self.constants
        return sum(len(x) * x.itemsize for x in tables) + sum([*self._spare])

    def _pack(self, memory: Memory) -> Buffer:
        if memory.lowering is not self.lowering:
            raise StorageError("The program takes the tensors of its own lowering, and got those of another.")
        packed = Buffer(len(self.packed) * self.machine.size)
        sources = memory.shared.address, self.lowering.size, self.constants.buffer_info()[0]
        self.kernel.pack(packed.address, *self.packed.buffer_info(), *sources)
        memory.packed[self] = packed
        return packed

    def run(self, memory: Memory, lines: Schedule, arrays: Mapping[str, Array], order: Any = None) -> bool:
        """Take every sample through the code, and say whether one raised the alarm.

        The kernel pauses ten times a second, and goes on where it was. If a signal handler raises in a pause, as that
        of Ctrl-C does, the arrays and the gradients in `memory` are left half written.

        Args:
            order: the samples to take, in the order of their lanes, for a program that was assembled to allow it.

        Raises:
            StorageError: if an array does not hold what the code and the lines would reach.
            RefusedValue: if a check of a routine fails for some sample.
        """
        sites, count, packed = memory.sites, len(self.totals), memory.packed.get(self) or self._pack(memory)
        if sites > 1 and not self.offsets:
            raise StorageError("The program reads no neighbours, and got samples that are the sites of grids.")
        samples, neighbours = memory.samples // sites, _neighbours(memory.grid, self.offsets)
        if self._contexts:
            arrays = ChainMap({name: memory.context(*name) for name in self._contexts}, arrays)  # type: ignore[arg-type]
        owners: list[Any] = [self, memory, lines, neighbours]
        addresses = self.gate.admit(lines, arrays, memory.samples, sites, owners)

        tiles = -(-samples // self.machine.width)
        threads = available() if tiles > 1 else 1
        shares, totals = min(tiles, max(_SHARES, threads)), 0
        if count:
            if self not in memory.totals:
                memory.totals[self] = shares, Buffer(shares * count * 8, zero=True)
            shares, totals = memory.totals[self][0], memory.totals[self][1].address
        if order is not None:
            owners.append(order := checked_order(order, memory.samples, self.takes_order))
            samples, tiles = len(order), -(-len(order) // self.machine.width)
            shares = min(shares, tiles)
        threads = min(shares, threads, 1 + self.cost * lines.length * tiles * sites // _WORTH_A_THREAD)
        if self.offsets:
            threads = threads_with_room(threads, sites * self.site_bytes, sites)
        size = threads * (self.workspace + sites * self.site_bytes)
        workspace = self._spare.pop(size, None) or Buffer(size)
        # fmt: off
        job = array("q", [
            0, 0, 0, 0, threads, shares, samples,
            self.code.buffer_info()[0], packed.address, workspace.address, self.workspace, totals, count,
            lines.first, lines.first + lines.length * lines.stride, lines.stride,
            sites, self.site_bytes, neighbours.buffer_info()[0], 4 * len(self.offsets),
            CLOCK, _PAUSE_AFTER, _BETWEEN_LOOKS // self.cost, len(addresses), 0,
            0 if order is None else order.ctypes.data,
            *addresses, *_IDLE_SLOT * threads,
        ])
        # fmt: on
        owners += job, workspace
        while True:
            run_together(self.kernel, job.buffer_info()[0], owners, threads)
            if not job[Job.PAUSED] or job[Job.REFUSAL]:
                break
            job[Job.PAUSED] = job[Job.SLOTS_STARTED] = 0
        self._spare = {size: workspace} if not self.offsets or size <= _MOST_KEPT else {}
        if job[Job.REFUSAL]:
            raise RefusedValue(self.reasons[job[Job.REFUSAL] - 1])
        return job[Job.ALARM] > 0
