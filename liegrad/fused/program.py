"""Running a program: its tensors are packed, and threads take the tiles of the batch through its code."""

import math
from array import array
from collections.abc import Mapping, Sequence
from ctypes import memmove, memset
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from liegrad.fused.build import kernel
from liegrad.fused.layout import Layout
from liegrad.fused.machine import Job, Machine
from liegrad.fused.memory import LARGE, prefer_huge_pages, threads_with_room
from liegrad.fused.threads import run_together
from liegrad.lowering.graph import Offset
from liegrad.lowering.routine import Lowering

_SHARES = 16  # of the tiles, each with totals of its own; up to so many threads give the same bits
_WORTH_A_THREAD = 40_000  # cycles
_MOST_KEPT = 2**22  # numbers in the workspace of a grid, which grows with its sites


Array = tuple[int, int, int, int, Any]
"""Numbers that the kernel reads or writes: address, bytes to the next index, sample and entry, and owner."""


def array_of(x: Tensor, samples: int, indices: int = 1) -> Array:
    """A tensor `(indices, samples, …)` in any shape. With one sample, all samples of the batch read that one."""
    if x.is_complex():
        x = torch.view_as_real(x.resolve_conj())
    size = x.itemsize
    if x.is_contiguous() and not x.is_neg():
        line = x.nbytes // indices
        return x.data_ptr(), line, line // samples if samples > 1 else 0, size, x
    x = x.resolve_neg().reshape(indices, samples, -1)
    line, sample, entry = x.stride()
    return x.data_ptr(), line * size, sample * size if samples > 1 else 0, entry * size, x


def new_tape(machine: Machine, like: Tensor, samples: int, indices: int, rows: int, sites: int = 1) -> Array:
    """Memory for so many rows at each index, site after site and tile after tile."""
    count = (samples + -samples % (machine.width * sites)) * indices * rows
    x, row = like.new_empty(count), machine.row
    if count >= LARGE:
        prefer_huge_pages(x)
    return x.data_ptr(), rows * row, indices * rows * machine.size, row, x


_ZERO = np.zeros(1)
ZEROS: Array = _ZERO.ctypes.data, 0, 0, 0, _ZERO


class Schedule(NamedTuple):
    """The lines of a run: the address of the first, the bytes to the next, and how many there are."""

    first: int
    stride: int
    length: int
    owner: np.ndarray

    @staticmethod
    def of(*columns: Any) -> "Schedule":
        """From its columns after the first, which are arrays of one length or numbers."""
        table = np.zeros((max(np.size(column) for column in columns), 1 + len(columns)), np.int64)
        for i, column in enumerate(columns, 1):
            table[:, i] = column
        return Schedule(table.ctypes.data, table.strides[0], len(table), table)

    def reversed(self) -> "Schedule":
        return Schedule(self.first + (self.length - 1) * self.stride, -self.stride, self.length, self.owner)


def at_precision(x: Tensor, dtype: torch.dtype) -> Tensor:
    """x as the kernel reads it: in this real dtype, or in its complex twin."""
    return x if x.dtype is dtype else x.to(dtype.to_complex() if x.is_complex() else dtype)


def zeros(like: Tensor, shape: Sequence[int]) -> Tensor:
    """A solve of one sample notices each kind of operation that it asks PyTorch for, and this needs no new one."""
    x = like.new_empty(shape)
    memset(x.data_ptr(), 0, x.nbytes)
    return x


def _numbers(x: Tensor, dtype: torch.dtype) -> Tensor:
    """x as real numbers that lie in order in its memory."""
    if x.dtype is dtype and x.is_contiguous() and not x.is_neg():
        return x
    x = at_precision(x.detach(), dtype).resolve_conj().resolve_neg().contiguous()
    return torch.view_as_real(x) if x.is_complex() else x


def _shaped(x: Tensor, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """The inverse of `_numbers`."""
    x = torch.complex(*x.reshape(*shape, 2).unbind(-1)) if dtype.is_complex else x.reshape(shape)
    return x if x.dtype is dtype else x.to(dtype)


class Memory:
    """A solve's own copy of the tensors that its programs compute with, and the gradients that they gather.

    The `numbers` stand for the last of the lowering's tensors, which have one entry each. A context tensor may hold
    another number of samples than it was lowered with. If the samples are sites, `grid` is the shape that so many of
    them in a row make up.
    """

    def __init__(
        self,
        lowering: Lowering,
        tensors: Sequence[Tensor],
        samples: int,
        numbers: Sequence[float] = (),
        grid: tuple[int, ...] = (),
    ) -> None:
        self.grid, self.sites = grid, math.prod(grid)
        self.lowering, self.samples, self.count, dtype = lowering, samples, len(tensors), lowering.dtype
        self.shared = torch.empty(lowering.size + 1, dtype=dtype, device="cpu")
        first, size = self.shared.data_ptr(), dtype.itemsize
        self.contexts: dict[Any, Array] = {}
        self._context_shapes = {i: tensors[i].shape for i in lowering.contexts}
        for i, x in enumerate(tensors):
            x = _numbers(x, dtype)
            if x.numel() != self._count(i):
                raise RuntimeError(
                    f"The program takes {self._count(i)} numbers from tensor {i}, which has {x.numel()}."
                )
            if i in lowering.starts:
                memmove(first + lowering.starts[i] * size, x.data_ptr(), lowering.counts[i] * size)
            else:
                by_sample = x.detach().view(-1, samples, lowering.contexts[i]).transpose(0, 1)
                self.contexts["context", i] = array_of(by_sample.clone(memory_format=torch.contiguous_format), samples)
        if numbers:
            self.shared.numpy()[-1 - len(numbers) : -1] = numbers
        self.packed: dict[Program, Tensor] = {}
        self.totals: dict[Program, Tensor] = {}  # room for float64

    def _count(self, i: int) -> int:
        """How many real numbers a tensor has for this batch."""
        count = self.lowering.counts[i]
        return count // self.lowering.samples * self.samples if i in self.lowering.contexts else count

    def context(self, name: tuple[str, int]) -> Array:
        if name not in self.contexts:  # a gradient, which starts as zero
            self.contexts[name] = array_of(self.shared.new_zeros(self._count(name[1])), self.samples)
        return self.contexts[name]

    def _tensor(self, i: int, shared: Tensor, kind: str) -> Tensor:
        lowering = self.lowering
        shape, dtype, strides = lowering.forms[i]
        if i in lowering.contexts:
            by_sample = self.context((kind, i))[-1].view(self.samples, -1, lowering.contexts[i])
            return _shaped(by_sample.transpose(0, 1), self._context_shapes[i], dtype)
        if dtype is lowering.dtype:
            return shared.as_strided(shape, strides, lowering.starts[i])
        return _shaped(shared.narrow(0, lowering.starts[i], lowering.counts[i]), shape, dtype)

    def tensors(self) -> list[Tensor]:
        """The tensors, as they were when this was made."""
        return [self._tensor(i, self.shared, "context") for i in range(self.count)]

    def gradients(self) -> list[Tensor | None]:
        """For each tensor, what the runs since the last call have gathered. None is zero."""
        sums, totals, self.totals = zeros(self.shared, self.shared.shape), self.totals, {}
        for program, shares in totals.items():
            program.kernel.collect(sums.data_ptr(), *program.totals.buffer_info(), shares.data_ptr(), shares.shape[0])
        found = [self._tensor(i, sums, "gradient") if i in self.lowering.reached else None for i in range(self.count)]
        for i in self.lowering.contexts:
            self.contexts.pop(("gradient", i), None)
        return found


def _words(parts: Sequence[np.ndarray]) -> array:
    return array("i", b"".join(part.astype(np.int32).tobytes() for part in parts))


@lru_cache(maxsize=16)
def _neighbours(grid: tuple[int, ...], offsets: tuple[Offset, ...]) -> array:
    """For each site, the site at each of the offsets."""
    sites = np.arange(math.prod(grid)).reshape(grid)
    moved = [np.roll(sites, [-step for step in x], tuple(range(-len(x), 0))) if x else sites for x in offsets]
    return _words([np.stack(moved, -1)] if moved else [])


class Program:
    """Code for one machine. It serves any tensors of the shapes that it was lowered with."""

    def __init__(self, layout: Layout, code: np.ndarray, arrays: Sequence[Any], cost: int) -> None:
        machine, lowering = layout.machine, layout.lowering
        self.machine, self.kernel, self.arrays = machine, kernel(machine), arrays
        self.cost = cost * max(1, machine.width // machine.vector)
        self.code, self.packed = _words([code]), _words(layout.packed)
        self.totals = _words([np.where(places < 0, lowering.size, places) for places in layout.totals])
        self.constants = array("d" if machine.size == 8 else "f", layout.constants)
        self.offsets, self.site_bytes = tuple(layout.neighbours), -layout.bottom
        self._spare: dict[int, Tensor] = {}  # by its size, a workspace that no run is using
        # At width 1 instructions read whole registers, so there is room after the last row.
        self.workspace = layout.allocate(8 * machine.vector, padded=True).stop // machine.size + len(self.totals)

    @property
    def nbytes(self) -> int:
        """The memory that it holds: its code and tables, and the workspace that it keeps for the next run."""
        tables = self.code, self.packed, self.totals, self.constants
        return sum(len(x) * x.itemsize for x in tables) + sum(x.nbytes for x in [*self._spare.values()])

    def run(self, memory: Memory, lines: Schedule, arrays: Mapping[str, Array]) -> bool:
        """Take every sample through the code, and say whether one raised the alarm.

        The kernel checks no bounds: the arrays must have what `lines` index.
        """
        machine, sites, shared, count = self.machine, memory.sites, memory.shared, len(self.totals)
        samples, neighbours = memory.samples // sites, _neighbours(memory.grid, self.offsets)
        tiles, available = -(-samples // machine.width), torch.get_num_threads()
        shares, totals, packed = min(tiles, max(_SHARES, available)), 0, memory.packed.get(self)
        if count:
            if self not in memory.totals:
                memory.totals[self] = zeros(shared, (shares, count * 8 // machine.size))
            shares, totals = memory.totals[self].shape[0], memory.totals[self].data_ptr()
        if packed is None:
            packed = shared.new_empty(len(self.packed))
            sources = shared.data_ptr(), memory.lowering.size, self.constants.buffer_info()[0]
            self.kernel.pack(packed.data_ptr(), *self.packed.buffer_info(), *sources)
            memory.packed[self] = packed
        threads = min(shares, available, 1 + self.cost * lines.length * tiles * sites // _WORTH_A_THREAD)
        if self.offsets:
            threads = threads_with_room(threads, sites * self.site_bytes, sites)
        size = threads * (self.workspace + sites * self.site_bytes // machine.size)
        workspace = self._spare.pop(size, None)
        if workspace is None:
            prefer_huge_pages(workspace := shared.new_empty(size))
        job = [0, 0, threads, shares, samples, self.code.buffer_info()[0], packed.data_ptr(), workspace.data_ptr()]
        job += (
            self.workspace * machine.size,
            totals,
            count,
            lines.first,
            lines.first + lines.length * lines.stride,
            lines.stride,
        )
        job += 0, sites, self.site_bytes, neighbours.buffer_info()[0], 4 * len(self.offsets)
        for name in self.arrays:
            job += (arrays[name] if type(name) is str else memory.context(name))[:4]
        words = array("q", job)
        run_together(self.kernel, words.buffer_info()[0], threads)
        self._spare = {size: workspace} if not self.offsets or size <= _MOST_KEPT else {}
        return words[Job.ALARM] > 0
