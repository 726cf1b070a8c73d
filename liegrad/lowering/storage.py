"""Symbolic storage: the nodes behind real tensors. They are kept by storage, so views and writes need no rules.

A storage with the batch in it is laid out as (outer, batch, inner), and its nodes are that without the middle axis.
A tensor whose storage has no nodes is a constant.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from liegrad.lowering.errors import AcrossBatch, Unlowerable
from liegrad.lowering.graph import ZERO, Graph, Nodes
from liegrad.lowering.values import Complex, Value, aligned, imag, real

_Handle = Callable[[], Any]
"""Gives a storage, or None once that is freed and its address may be used again."""


class _Contents(NamedTuple):
    handle: _Handle
    nodes: Nodes | None  # None for a result that has no rule
    inner: int | None


@cache
def _storages_outlive_their_handles() -> bool:
    x = torch.empty(1, device="cpu")
    handle = weakref.ref(x.untyped_storage())
    return handle() is not None


def _handle(x: Tensor) -> _Handle:
    """Weak if that is sound, so that a trace holds no more memory than the function itself does."""
    return weakref.ref(x.untyped_storage()) if _storages_outlive_their_handles() else lambda: x


def _address(x: Tensor) -> int:
    try:
        return x.untyped_storage().data_ptr()
    except RuntimeError:  # autograd's own zeros have no storage
        return 0


def _parts(x: Tensor) -> int:
    return 2 if x.is_complex() else 1


def _length(x: Tensor) -> int:
    """The real numbers in the storage."""
    return x.untyped_storage().nbytes() // x.element_size() * _parts(x)


class SymbolicStorage:
    """The nodes of every storage in one trace, for a batch of so many samples."""

    def __init__(self, graph: Graph, batch: int) -> None:
        self.graph, self.batch = graph, batch
        self._contents: dict[int, _Contents] = {}
        self._structural: dict[int, _Handle] = {}
        self._frozen: dict[int, Tensor] = {}

    def has(self, x: Tensor) -> bool:
        """Whether x is traced, and not a constant."""
        return self._find(x) is not None

    def _find(self, x: Tensor) -> _Contents | None:
        found = self._contents.get(_address(x))
        return None if found is None or found.handle() is None or not x.numel() else found

    def declare(self, x: Tensor, nodes: Nodes | None, inner: int | None = None) -> None:
        """Give nodes to a tensor that fills a storage of its own."""
        self._contents[_address(x)] = _Contents(_handle(x), nodes, inner)

    def is_structural(self, x: Tensor) -> bool:
        """Whether x is a constant whose zeros are structure: a group's table, say, and not the user's numbers."""
        handle = self._structural.get(address := _address(x))
        return not address or hasattr(x, "_liegrad_constant") or (handle is not None and handle() is not None)

    def set_structural(self, x: Tensor, structural: bool) -> None:
        if not structural:
            self._structural.pop(_address(x), None)
        elif address := _address(x):
            self._structural[address] = _handle(x)

    def freeze(self, *tensors: Tensor) -> None:
        """Refuse later writes to tensors that PyTorch would have let share their memory."""
        self._frozen |= {_address(x): x for x in tensors}

    def read(self, x: Tensor) -> Any:
        """The `Value` or `Complex` that x holds now."""
        if contents := self._find(x):
            parts = self._signed(x, [self._window(contents, x, part) for part in range(_parts(x))])
        else:
            plain = x if _address(x) else torch.zeros(x.shape, dtype=x.dtype)
            if x.dtype.itemsize < 4 * _parts(x) and (x.is_floating_point() or x.is_complex()):  # NumPy lacks some
                plain = plain.to(torch.complex64 if x.is_complex() else torch.float32)
            numbers, structural = plain.numpy(force=True), self.is_structural(x)
            halves = (numbers.real, numbers.imag) if x.is_complex() else (numbers,)
            parts = [Value(self.graph, self.graph.constants(half, structural)) for half in halves]
        parts[0].dtype = x.dtype
        return Complex(*parts) if x.is_complex() else parts[0]

    @staticmethod
    def _signed(x: Tensor, parts: list[Value]) -> list[Value]:
        """Apply the signs that PyTorch keeps as flags."""
        return [-part if x.is_neg() != (i == 1 and x.is_conj()) else part for i, part in enumerate(parts)]

    def write(self, x: Tensor, value: Any, fresh: bool) -> None:
        """Put a value into x. Unless x is `fresh`, the rest of its storage keeps what it has."""
        if not x.numel():
            return
        if not fresh and _address(x) in self._frozen:
            raise Unlowerable("writes in place to a tensor that it has indexed with a computed number. Clone it first")
        parts = self._signed(x, aligned([real(value), imag(value)] if x.is_complex() else [real(value)]))
        model, before = parts[0], None if fresh else self._find(x)
        if before is not None and before.nodes is not None and (before.inner is not None or not model.batched):
            nodes, inner = before.nodes.copy(), before.inner  # values that were read from it stay as they are
        else:
            inner = self._inner(x, model)
            nodes = np.full(_length(x) // (self.batch if inner else 1), ZERO) if fresh else self._nodes_of(x, inner)
        self.declare(x, nodes, inner)
        for i, part in enumerate(parts):
            window = self._window(self._contents[_address(x)], x, i)
            window.nodes[...] = (part.spread(window.factors, window.skew) if window.batched else part).nodes

    def _inner(self, x: Tensor, value: Value) -> int | None:
        """How many numbers follow the batch in the storage of x, once it holds the value."""
        if not value.batched:
            return None
        axis = max(i for i, factor in enumerate(value.factors) if factor > 1) - value.ndim
        inner = x.stride(axis) * value.skew * _parts(x)
        if not inner or _length(x) % (inner * self.batch):
            raise AcrossBatch("it joins batches, or writes one to part of a longer axis")
        return inner

    def _nodes_of(self, x: Tensor, inner: int | None) -> Nodes:
        """The nodes of a storage without the batch, as those of one that has it."""
        whole = torch.empty(0, dtype=x.dtype).set_(x.untyped_storage())
        whole = torch.view_as_real(whole).flatten() if whole.is_complex() else whole
        if inner is None:
            return self.read(whole).nodes.copy()
        return self.read(whole.view(-1, self.batch, inner)).spread((1, self.batch, 1), 1).nodes.flatten()

    def _window(self, contents: _Contents, x: Tensor, part: int) -> Value:
        """The nodes of x, as a view of those of its storage."""
        if contents.nodes is None:
            raise Unlowerable("uses a by-product of an operation, such as the factors behind a determinant")
        parts, size = _parts(x), contents.nodes.itemsize
        strides, offset = tuple([stride * parts for stride in x.stride()]), int(x.storage_offset()) * parts + part
        shape, strides, offset, factors, skew = _per_sample(x.shape, strides, offset, contents.inner, self.batch)
        nodes = np.ndarray(shape, np.int64, contents.nodes, offset * size, [stride * size for stride in strides])
        return Value(self.graph, nodes, factors, skew)


@lru_cache(maxsize=1024)
def _per_sample(
    shape: Sequence[int], steps: tuple[int, ...], offset: int, inner: int | None, batch: int
) -> tuple[tuple[int, ...], tuple[int, ...], int, tuple[int, ...], int]:
    """A view's shape, strides and offset without the batch, and the `factors` and `skew` that say where that was."""
    sizes, strides, factors, skew = list(shape), list(steps), [1] * len(shape), 1
    if inner is not None:
        span = inner * batch
        reach, covered, offset = offset % span, inner, offset // span * inner + offset % span
        for axis in reversed(range(len(shape))):
            size, stride = sizes[axis], strides[axis]
            if size == 1 or stride % span == 0:
                strides[axis] //= batch
                continue
            if stride * (size - 1) < inner:
                reach += stride * (size - 1)
                continue
            upto = min(stride * size, span)
            fits = (inner % stride == 0 if covered == inner else stride == covered) and upto % covered == 0
            if not fits or max(span, stride * size) % upto:
                raise AcrossBatch("it slices or reshapes the batch")
            if covered == inner:
                skew, reach = inner // stride, reach + inner - stride
            else:
                strides[axis] = inner
            factors[axis], covered = upto // covered, upto
            sizes[axis] //= factors[axis]
        if math.prod(factors) != batch or reach >= inner:
            raise AcrossBatch("it takes some samples out of the batch")
    return tuple(sizes), tuple(strides), offset, tuple(factors), skew
