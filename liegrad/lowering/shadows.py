"""The nodes behind real tensors. They are kept by storage, so views and writes in place need no rules of their own.

A storage with the batch in it is laid out as (outer, batch, inner), and its shadow is that without the middle axis.
A tensor whose storage has no shadow is a constant.
"""

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor

from liegrad.lowering.errors import MixesSamples, Unlowerable
from liegrad.lowering.graph import ZERO, Graph, Nodes
from liegrad.lowering.values import Complex, Value, aligned, imag, real


@dataclass
class _Shadow:
    storage: Callable[[], Any]  # None once it is freed, when its address may be used again
    nodes: Nodes | None  # None for a result that has no rule
    inner: int | None


@cache
def _storages_outlive_their_handles() -> bool:
    x = torch.empty(1, device="cpu")
    handle = weakref.ref(x.untyped_storage())
    return handle() is not None


def _watched(x: Tensor) -> Callable[[], Any]:
    """Weakly if that is sound, so that a trace holds no more memory than the function itself does."""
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


class Shadows:
    def __init__(self, graph: Graph, batch: int) -> None:
        self.graph, self.batch = graph, batch
        self._shadows: dict[int, _Shadow] = {}
        self._frozen: dict[int, Tensor] = {}

    def has(self, x: Tensor) -> bool:
        return bool(x.numel()) and self._shadow(x) is not None

    def _shadow(self, x: Tensor) -> _Shadow | None:
        found = self._shadows.get(_address(x))
        return None if found is None or found.storage() is None else found

    def declare(self, x: Tensor, nodes: Nodes | None, inner: int | None = None) -> None:
        """Give nodes to a tensor that fills a storage of its own."""
        self._shadows[_address(x)] = _Shadow(_watched(x), nodes, inner)

    def freeze(self, *tensors: Tensor) -> None:
        """Refuse later writes to tensors that PyTorch would have let share their memory."""
        self._frozen |= {_address(x): x for x in tensors}

    def read(self, x: Tensor) -> Any:
        """The `Value` or `Complex` that x holds now."""
        if not self.has(x):
            numbers = (
                (x if _address(x) else torch.zeros(x.shape, dtype=x.dtype))
                .detach()
                .resolve_conj()
                .resolve_neg()
                .numpy()
            )
            parts = [
                Value(self.graph, self.graph.constants(part)) for part in (numbers.real, numbers.imag)[: _parts(x)]
            ]
        else:
            windows = [self._window(self._shadows[_address(x)], x, part) for part in range(_parts(x))]
            parts = [window.holding(window.nodes.copy()) for window in windows]
            parts = self._signed(x, parts)
        parts[0].truth = x.dtype == torch.bool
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
        parts = self._signed(x, aligned([real(value), imag(value)][: _parts(x)]))
        model = parts[0]
        factors = (1,) * (x.dim() - model.ndim) + model.factors
        shadow = None if fresh else self._shadow(x)
        if shadow is None or (model.batched and shadow.inner is None):
            inner = None
            if model.batched:
                inner = x.stride(max(i for i, factor in enumerate(factors) if factor > 1)) * model.skew * _parts(x)
                if not inner or _length(x) % (inner * self.batch):
                    raise MixesSamples("it writes samples to parts of a tensor")
            nodes = np.full(_length(x) // (self.batch if inner else 1), ZERO) if fresh else self._contents(x, inner)
            self.declare(x, nodes, inner)
        for i, part in enumerate(parts):
            window = self._window(self._shadows[_address(x)], x, i)
            window.nodes[...] = (part.spread(window.factors, window.skew) if window.batched else part).nodes

    def _contents(self, x: Tensor, inner: int | None) -> Nodes:
        """The nodes of a storage without the batch, as those of one that has it."""
        whole = torch.empty(0, dtype=x.dtype).set_(x.untyped_storage())
        whole = torch.view_as_real(whole).flatten() if whole.is_complex() else whole
        if inner is None:
            return self.read(whole).nodes.copy()
        return self.read(whole.view(-1, self.batch, inner)).spread((1, self.batch, 1), 1).nodes.flatten()

    def _window(self, shadow: _Shadow, x: Tensor, part: int) -> Value:
        """The nodes of x, as a view of those of its storage."""
        if shadow.nodes is None:
            raise Unlowerable(
                "uses a by-product of a matrix factorisation, as the gradient of a large determinant does"
            )
        sizes, strides = list(x.shape), [stride * _parts(x) for stride in x.stride()]
        offset, factors, skew = int(x.storage_offset()) * _parts(x) + part, [1] * x.dim(), 1
        if shadow.inner is not None:
            inner, span = shadow.inner, shadow.inner * self.batch
            reach, covered, offset = offset % span, inner, offset // span * inner + offset % span
            for axis in reversed(range(x.dim())):
                size, stride = sizes[axis], strides[axis]
                if size == 1 or stride % span == 0:
                    strides[axis] //= self.batch
                    continue
                if stride * (size - 1) < inner:
                    reach += stride * (size - 1)
                    continue
                upto = min(stride * size, span)
                fits = (inner % stride == 0 if covered == inner else stride == covered) and upto % covered == 0
                if not fits or max(span, stride * size) % upto:
                    raise MixesSamples("it indexes or reorders the batch")
                if covered == inner:
                    skew, reach = inner // stride, reach + inner - stride
                else:
                    strides[axis] = inner
                factors[axis], covered = upto // covered, upto
                sizes[axis] //= factors[axis]
            if math.prod(factors) != self.batch or reach >= inner:
                raise MixesSamples("it indexes the batch")
        nodes = as_strided(shadow.nodes[offset:], sizes, [stride * shadow.nodes.itemsize for stride in strides])
        return Value(self.graph, nodes, factors, skew)
