"""Running a program: its tensors are packed, and threads take the tiles of the batch through its code."""

import math
from array import array
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from liegrad.fused.build import kernel
from liegrad.fused.layout import Layout
from liegrad.fused.machine import Machine
from liegrad.fused.memory import LARGE, prefer_huge_pages
from liegrad.fused.threads import run_together
from liegrad.program.lowering import Lowering

_SHARES = 16  # of the tiles, each with totals of its own; up to so many threads give the same bits
_WORTH_A_THREAD = 40_000  # cycles


class Array(NamedTuple):
    """Numbers that the kernel reads or writes, with the bytes from one index, sample and entry to the next."""

    address: int
    line: int
    sample: int
    entry: int
    owner: Any

    @staticmethod
    def of(x: Tensor, samples: int, indices: int = 1) -> "Array":
        """A tensor `(indices, samples, …)` in any shape. With one sample, all samples of the batch read that one."""
        if x.is_complex():
            x = torch.view_as_real(x.resolve_conj())
        size, entries = x.element_size(), x.numel() // (samples * indices)
        if x.is_neg() or not x.is_contiguous():
            x = x.resolve_neg().reshape(indices, samples, entries)
            index, sample, entry = x.stride()
        else:
            index, sample, entry = samples * entries, entries, 1
        return Array(x.data_ptr(), index * size, sample * size if samples > 1 else 0, entry * size, x)

    @staticmethod
    def tape(machine: Machine, dtype: torch.dtype, samples: int, indices: int, rows: int) -> "Array":
        """New memory for so many rows at each index, tile after tile."""
        x = torch.empty((samples + -samples % machine.width) * indices * rows, dtype=dtype, device="cpu")
        if x.numel() >= LARGE:
            prefer_huge_pages(x)
        return Array(x.data_ptr(), rows * machine.row, indices * rows * machine.size, machine.row, x)


_ZERO = np.zeros(1)
ZEROS = Array(_ZERO.ctypes.data, 0, 0, 0, _ZERO)


def schedule(*columns: Any) -> np.ndarray:
    """A schedule from its columns after the first, which are arrays of one length or numbers."""
    table = np.zeros((max(np.size(column) for column in columns), 1 + len(columns)), np.int64)
    for i, column in enumerate(columns, 1):
        table[:, i] = column
    return table


def at_precision(x: Tensor, dtype: torch.dtype) -> Tensor:
    """x as the kernel reads it: in this real dtype, or in its complex twin."""
    return x if x.dtype is dtype else x.to(dtype.to_complex() if x.is_complex() else dtype)


def _numbers(x: Tensor, dtype: torch.dtype) -> np.ndarray:
    values = at_precision(x, dtype).numpy(force=True).reshape(-1)
    return np.ascontiguousarray(values).view(values.real.dtype) if x.is_complex() else values


def _aligned(count: int, dtype: Any) -> tuple[np.ndarray, int]:
    """Zeros that start on a cache line, and their address."""
    room = np.zeros(count + 16, dtype)
    address = room.__array_interface__["data"][0]
    skipped = -address % 64
    return room[skipped // room.itemsize :][:count], address + skipped


class Memory:
    """A solve's own copy of the tensors that its programs compute with, and the gradients that they gather.

    The `numbers` stand for the last of the lowering's tensors, which have one entry each.
    """

    def __init__(
        self, lowering: Lowering, tensors: Sequence[Tensor], samples: int, numbers: Sequence[float] = ()
    ) -> None:
        self.lowering, self.samples, dtype = lowering, samples, lowering.dtype
        self._forms = [(x.shape, x.dtype) for x in tensors]
        shared = [_numbers(tensors[i], dtype) for i in lowering.starts if i < len(tensors)]
        self.shared = np.concatenate([*shared, numbers], dtype=np.float64 if dtype is torch.float64 else np.float32)
        self.contexts: dict[Any, Array] = {}
        for i, inner in lowering.contexts.items():
            by_sample = _numbers(tensors[i], dtype).reshape(-1, samples, inner).swapaxes(0, 1)
            self.contexts["context", i] = Array.of(torch.from_numpy(by_sample.copy()), samples)
        self.packed: dict[Program, tuple[np.ndarray, int]] = {}
        self.totals: dict[Program, tuple[np.ndarray, int]] = {}

    def context(self, name: tuple[str, int]) -> Array:
        if name not in self.contexts:  # a gradient, which starts as zero
            zeros = np.zeros(self.lowering.counts[name[1]], self.shared.dtype)
            self.contexts[name] = Array.of(torch.from_numpy(zeros), self.samples)
        return self.contexts[name]

    def gradients(self) -> list[Tensor | None]:
        """For each tensor, what the runs since the last call have gathered. None is zero."""
        lowering, totals, self.totals = self.lowering, self.totals, {}
        sums = np.zeros(lowering.size + 1, self.shared.dtype)
        for program, (shares, _) in totals.items():
            sums += np.bincount(program.totals, shares.reshape(-1, len(program.totals)).sum(0), len(sums))
        found = {i: sums[start : start + lowering.counts[i]] for i, start in lowering.starts.items()}
        for i, inner in lowering.contexts.items():
            by_sample = self.context(("gradient", i)).owner.numpy().reshape(self.samples, -1, inner)
            found[i] = by_sample.swapaxes(0, 1).flatten()
            del self.contexts["gradient", i]
        return [_shaped(found[i], *form) if i in lowering.reached else None for i, form in enumerate(self._forms)]


def _shaped(x: np.ndarray, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    x = x.copy().view(np.result_type(x, np.complex64)) if dtype.is_complex else x
    tensor = torch.from_numpy(x.reshape(shape))
    return tensor if tensor.dtype is dtype else tensor.to(dtype)


class Program:
    """Code for one machine. It serves any tensors of the shapes that it was lowered with."""

    def __init__(self, layout: Layout, code: np.ndarray, arrays: Sequence[Any], cost: int) -> None:
        self.machine, self.code, self.arrays, self.cost = layout.machine, code, arrays, cost
        self._address = code.ctypes.data
        self.constants, self.packed = np.array(list(layout.constants)), np.concatenate(layout.packed)
        places = np.concatenate([np.zeros(0, np.int64), *layout.totals])
        self.totals = np.where(places < 0, layout.lowering.size, places)
        # At width 1 instructions read whole registers, so there is room after the last row.
        self.workspace = layout.allocate(8 * self.machine.vector, padded=True).stop // self.machine.size + len(places)

    def run(self, memory: Memory, lines: np.ndarray, arrays: Mapping[str, Array]) -> None:
        """Take every sample through the code. The kernel checks no bounds: the arrays must have what `lines` index."""
        machine, samples, dtype, count = self.machine, memory.samples, memory.shared.dtype, len(self.totals)
        tiles, available = math.ceil(samples / machine.width), torch.get_num_threads()
        shares, totals = min(tiles, max(_SHARES, available)), 0
        if count:
            if self not in memory.totals:
                memory.totals[self] = _aligned(shares * count, np.float64)
            shares, totals = len(memory.totals[self][0]) // count, memory.totals[self][1]
        if self not in memory.packed:
            packed, _ = memory.packed[self] = _aligned(len(self.packed), dtype)
            np.concatenate([memory.shared, self.constants], dtype=dtype).take(self.packed, out=packed, mode="wrap")
        work = self.cost * len(lines) * tiles * max(1, machine.width // machine.vector)
        threads = min(shares, available, 1 + work // _WORTH_A_THREAD)
        workspace, first = _aligned(threads * self.workspace, dtype), lines.__array_interface__["data"][0]
        job = array("q", (0, 0, threads, shares, samples, self._address, memory.packed[self][1], workspace[1]))
        job.extend((self.workspace * machine.size, totals, count))
        job.extend((first, first + len(lines) * lines.strides[0], lines.strides[0]))
        for name in self.arrays:
            job.extend((arrays[name] if isinstance(name, str) else memory.context(name))[:4])
        run_together(kernel(machine), job.buffer_info()[0], threads)
