"""What the programs of one solve share: a copy of the field's tensors, and the gradients that are gathered for them."""

import math
from collections.abc import Sequence
from ctypes import memmove, memset
from typing import Any

import torch
from torch import Tensor

from liegrad.fused import gate
from liegrad.fused.errors import StorageError
from liegrad.fused.gate import Array, Buffer, array_of
from liegrad.lowering.routine import Lowering


def _shaped(x: Tensor, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """Real numbers that lie in order, as the tensor that they came from."""
    x = torch.complex(*x.reshape(*shape, 2).unbind(-1)) if dtype.is_complex else x.reshape(shape)
    return x if x.dtype is dtype else x.to(dtype)


def zeros(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """A solve of one sample notices each kind of operation that it asks PyTorch for, and this needs no new one."""
    x, address = gate.empty(shape, dtype)
    memset(address, 0, x.nbytes)
    return x


class Memory:
    """A solve's own copy of the tensors that its programs compute with, and the gradients that they gather.

    The `numbers` stand for the last of the lowering's tensors, which have one entry each. A context tensor may hold
    another number of samples than it was lowered with. If the samples are sites, `grid` is the shape that so many of
    them in a row make up.

    Attributes:
        shared: the numbers of the tensors that all samples share.
        packed: those numbers as each program lays them out.
        totals: for each program, how many shares its batch has, and their float64 sums.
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
        if len(tensors) + len(numbers) != len(lowering.counts):
            raise StorageError(f"The program takes {len(lowering.counts)} tensors and numbers, and got other counts.")
        if samples < 1 or samples % self.sites:
            raise StorageError(f"The program cannot take {samples} samples as whole grids of shape {grid}.")
        size, starts, counts = dtype.itemsize, lowering.starts, lowering.counts
        self.shared = Buffer(lowering.size * size)
        self._contexts: dict[int, tuple[Tensor, torch.Size]] = {}
        for i, x in enumerate(tensors):
            if i in starts:
                nbytes = counts[i] * size
                if not (address := gate.plain_address(x, dtype, nbytes)):
                    x = gate.in_order(x, dtype, counts[i], f"tensor {i} of the field")
                    address = x.data_ptr()
                memmove(self.shared.address + starts[i] * size, address, nbytes)
            else:
                self._contexts[i] = self._by_sample(i, x), x.shape
        if numbers:
            self.shared.numbers(size)[-len(numbers) :] = numbers
        self.packed: dict[Any, Buffer] = {}
        self.totals: dict[Any, tuple[int, Buffer]] = {}
        self._context_gradients: dict[int, Tensor] = {}

    def _by_sample(self, i: int, x: Tensor) -> Tensor:
        """A copy of a context tensor, in which the numbers of each sample lie together."""
        lowering, samples = self.lowering, self.samples
        each, inner, dtype = lowering.counts[i] // lowering.samples, lowering.contexts[i], lowering.dtype
        if each == inner and (address := gate.plain_address(x, dtype, samples * each * dtype.itemsize)):
            copy, target = gate.empty(x.shape, dtype)
            memmove(target, address, copy.nbytes)
            return copy
        x = gate.in_order(x, dtype, samples * each, f"tensor {i} of the field")
        return x.view(-1, samples, inner).transpose(0, 1).clone(memory_format=torch.contiguous_format)

    def fork(self) -> "Memory":
        """The same tensors, with gradients that start at zero.

        Each backward pass takes its own, so that nothing is left in it by one that was interrupted or runs beside it.
        """
        other = object.__new__(Memory)
        other.__dict__ = self.__dict__ | {"totals": {}, "_context_gradients": {}}
        return other

    def context(self, kind: str, i: int) -> Array:
        """A context tensor, or if `kind` is "gradient" the gradient that is gathered for it."""
        x = self._contexts[i][0]
        if kind == "gradient":
            if i not in self._context_gradients:
                self._context_gradients[i] = zeros(x.shape, x.dtype)
            x = self._context_gradients[i]
        return array_of(x, self.samples)

    def _tensor(self, i: int, shared: Tensor, kind: str) -> Tensor:
        lowering = self.lowering
        shape, dtype, strides = lowering.forms[i]
        if i in lowering.contexts:
            (x, _, _), shape, inner = self.context(kind, i), self._contexts[i][1], lowering.contexts[i]  # type: ignore[misc]
            if x.shape == shape and x.dtype is dtype and x.numel() == self.samples * inner:
                return x
            return _shaped(x.view(self.samples, -1, inner).transpose(0, 1), shape, dtype)
        if dtype is lowering.dtype:
            return shared.as_strided(shape, strides, lowering.starts[i])
        return _shaped(shared.narrow(0, lowering.starts[i], lowering.counts[i]), shape, dtype)

    def tensors(self) -> list[Tensor]:
        """The tensors, as they were when this was made."""
        shared, address = gate.empty((self.lowering.size,), self.lowering.dtype)
        memmove(address, self.shared.address, self.shared.nbytes)
        return [self._tensor(i, shared, "context") for i in range(self.count)]

    def gradients(self) -> list[Tensor | None]:
        """For each tensor, what the runs since the last call have gathered. None is zero."""
        lowering, totals, self.totals = self.lowering, self.totals, {}
        sums, address = gate.empty((lowering.size + 1,), lowering.dtype)  # the last takes the totals that only pad
        memset(address, 0, sums.nbytes)
        for program, (shares, buffer) in totals.items():
            program.kernel.collect(address, *program.totals.buffer_info(), buffer.address, shares)
        found = [self._tensor(i, sums, "gradient") if i in lowering.reached else None for i in range(self.count)]
        self._context_gradients = {}
        return found
