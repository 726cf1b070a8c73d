"""Indexing. A constant index moves nodes, and a computed one is compared with every place that it may name.

No index ever becomes an address. One that is out of range, for which PyTorch raises an error, makes the program refuse.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.lowering.errors import AcrossBatch, Unlowerable
from liegrad.lowering.rules.arrangement import partwise
from liegrad.lowering.rules.elementwise import equal
from liegrad.lowering.values import EMPTY, Complex, Value, imag, real, where

Indices = Sequence[Value | None]


def _require_within(index: Value, low: int, stop: int) -> None:
    ((index >= low) * (index < stop)).require("uses an index that is out of range")


def _is_mask(index: Value | None) -> bool:
    return index is not None and index.dtype in (torch.bool, torch.uint8)


def _whole_numbers(index: Value) -> np.ndarray:
    return np.asarray(index.constant()).astype(np.int64)


def _counts_rows(x: Value, indices: Indices) -> bool:
    """Whether these are as in `x[torch.arange(len(x)), i]`, where each row of the result comes from that row of x."""
    first, others = indices[0], [index for index in indices[1:] if index is not None]
    if first is None or not others or _is_mask(first) or any(index.ndim > first.ndim for index in others):
        return False
    counting, known = np.arange(x.shape[0]).reshape(-1, *[1] * (first.ndim - 1)), first.constant()
    same = known is not None and np.array_equal(known, counting)
    return same and np.broadcast_shapes(*(index.shape for index in (first, *others)))[0] == x.shape[0]


def _are_plain(x: Value, indices: Indices) -> bool:
    """Whether the indices are constants that NumPy can apply to the nodes of one sample."""
    known = all(index is None or index.constant() is not None for index in indices)
    return known and not (x.factors[0] > 1 and _counts_rows(x, indices))


class _Lookup:
    """x[indices]. Its entries are laid out as those of the result, with the places of x on one more axis."""

    def __init__(self, x: Value, indices: Indices) -> None:
        given = {axis: index for axis, index in enumerate(indices) if index is not None}
        if any(map(_is_mask, given.values())):
            raise Unlowerable("indexes with a mask that is computed or changes. Use torch.where")
        axes, shape = list(given), np.broadcast_shapes(*(index.shape for index in given.values()))
        at = axes[0] if axes[-1] - axes[0] == len(axes) - 1 else 0
        later = x.ndim - len(axes) - at
        if _counts_rows(x, indices):  # each sample looks at its own entries alone
            del given[0]
            shape, at = shape[1:], 1
        self._x, self._axes, self._spanned = x, [*map(x.axis, given)], range(at, at + len(shape))
        self._kept = [axis for axis in range(x.ndim) if axis not in given]
        place = x.like(EMPTY)
        for axis, index in given.items():
            n = x.shape[axis]
            _require_within(index, -n, n)
            place = place * n + index + (index < 0) * n
        for _ in range(later):
            place = place.unsqueeze(-1)
        count = math.prod(x.shape[axis] for axis in given)
        self._chosen = equal(place.unsqueeze(-1), x.like(np.arange(count)))
        nodes = x.nodes.transpose(*self._kept, *self._axes)
        factors = [*(x.factors[axis] for axis in self._kept), 1]
        self._table = Value(x.graph, nodes.reshape(*nodes.shape[: len(self._kept)], count), factors, x.skew)
        for _ in shape:
            self._table = self._table.unsqueeze(at)

    def read(self) -> Value:
        return where(self._chosen, self._table, EMPTY).sum([-1]).squeeze(-1)

    def written(self, source: Value, accumulate: bool) -> Value:
        """x with the source put there, or added."""
        table, chosen = self._table, self._chosen
        source = where(chosen, source.unsqueeze(-1), table.filled(EMPTY))
        if accumulate:
            table = table + (source.sum(self._spanned) if self._spanned else source)
        else:
            pairs = [(source.filled(EMPTY) + chosen, source)]
            for axis in self._spanned:  # the last to write to a place wins
                pairs = [pair for a, b in pairs for pair in zip(a.entries(axis), b.entries(axis), strict=True)]
            for here, value in pairs:
                table = where(here, value, table)
        table = table.squeeze(*self._spanned)
        order = np.argsort([*self._kept, *self._axes])
        nodes = table.nodes.reshape(*table.nodes.shape[:-1], *(self._x.shape[axis] for axis in self._axes))
        factors = np.array([*table.factors[:-1], *[1] * len(self._axes)])
        return Value(table.graph, nodes.transpose(order), factors[order].tolist(), table.skew)


def _numbered(indices: Indices) -> list[Value | None]:
    """With each mask replaced by the places where it holds."""
    found: list[Value | None] = []
    for index in indices:
        found += map(index.like, _whole_numbers(index).nonzero()) if index and _is_mask(index) else [index]
    return found


def _selection(x: Value, indices: Indices) -> Value:
    """For each entry of x[indices], its place in `x.nodes`."""
    given = [x.axis(axis) for axis, index in enumerate(indices) if index is not None]
    key = tuple(slice(None) if index is None else _whole_numbers(index) for index in indices)
    places = np.asarray(np.arange(x.nodes.size).reshape(x.nodes.shape)[key])
    kept = [factor for axis, factor in enumerate(x.factors) if axis not in given]
    at = given[0] if given[-1] - given[0] == len(given) - 1 else 0
    return Value(x.graph, places, [*kept[:at], *[1] * (places.ndim - len(kept)), *kept[at:]], x.skew)


def _own_rows(x: Value, indices: Indices, samples: int) -> Value | None:
    """For a constant index into rows that lie sample after sample, the index of one sample, if all have the same.

    That is how graphs are batched as one disjoint union. The samples' rows are then `x.shape[0] // samples` each.
    """
    index = indices[0]
    if samples == 1 or len(indices) > 1 or index is None or index.ndim != 1 or _is_mask(index):
        return None
    if index.constant() is None or index.shape[0] % samples or x.shape[0] % samples or not index.shape[0]:
        return None
    rows = x.shape[0] // samples
    own = _whole_numbers(index).reshape(samples, -1) % x.shape[0] - rows * np.arange(samples)[:, None]
    return x.like(own[0]) if (own == own[0]).all() and own.min() >= 0 and own.max() < rows else None


def _one_sample(x: Value, samples: int, rows: int) -> Value:
    """One sample's `rows` of a value whose first axis holds the whole batch."""
    return Value(x.graph, x.spread((samples, *[1] * (x.ndim - 1)), rows).nodes)


def _all_samples(x: Value, samples: int) -> Value:
    return Value(x.graph, x.nodes, (samples, *[1] * (x.ndim - 1)), len(x.nodes))


def _index(x: Value, indices: Indices) -> Value:
    if own := _own_rows(x, indices, samples := x.factors[0]):
        return _all_samples(_index(_one_sample(x, samples, len(x.nodes)), [own]), samples)
    if not _are_plain(x, indices):
        return _Lookup(x, indices).read()
    places = _selection(x, _numbered(indices))
    return places.holding(np.asarray(x.nodes.ravel()[places.nodes]))


def _index_put(x: Value, indices: Any, source: Value, accumulate: bool = False, unsafe: bool = False) -> Value:
    while indices[-1] is None:
        indices = indices[:-1]
    *skipped, mask = indices
    if _is_mask(mask) and all(index is None for index in skipped) and not source.ndim:  # x[..., mask] = number
        while mask.ndim < x.ndim - len(skipped):
            mask = mask.unsqueeze(-1)
        return where(mask, x + source if accumulate else source, x)
    samples = max(x.factors[0], source.factors[0]) if source.ndim == x.ndim else 1
    if own := _own_rows(x, indices, samples):
        x, source = _one_sample(x, samples, x.shape[0] // samples), _one_sample(source, samples, own.shape[0])
        return _all_samples(_index_put(x, [own], source, accumulate), samples)
    if not _are_plain(x, indices) or (max(source.factors[:1], default=1) > 1 and _counts_rows(x, indices)):
        return _Lookup(x, indices).written(source, accumulate)
    indices = _numbered(indices)
    if source.batched and not x.batched:  # the batch lies on axes that are not indexed, before or after those that are
        given, rank = [i for i, index in enumerate(indices) if index is not None], _selection(x, indices).ndim
        factors = [1] * (rank - source.ndim) + list(source.factors)
        at, new = given[0] if given[-1] - given[0] == len(given) - 1 else 0, rank - x.ndim + len(given)
        if max(factors[at : at + new], default=1) > 1:
            raise AcrossBatch("it indexes the batch")
        kept = iter(factors[:at] + factors[at + new :])
        x = x.spread([1 if axis in given else next(kept) for axis in range(x.ndim)], source.skew)
    places = _selection(x, indices)
    source = source.spread(places.factors, places.skew) if places.batched else source
    where_to, what = places.nodes.ravel(), np.broadcast_to(source.nodes, places.nodes.shape).ravel()
    nodes = x.nodes.flatten()
    while accumulate and len(what):  # each round takes every place once
        first = np.unique(where_to, return_index=True)[1]
        nodes[where_to[first]] = x.graph.apply("add", nodes[where_to[first]], what[first])
        where_to, what = np.delete(where_to, first), np.delete(what, first)
    nodes[where_to] = what
    return x.holding(nodes.reshape(x.nodes.shape))


def _along(rule: Callable[..., Value], **fixed: Any) -> Callable[..., Value]:
    """`index_select` and its kin, which take no negative index, and treat a scalar as a vector of one entry."""

    def along(x: Value, dim: int, index: Value, *source: Value) -> Value:
        if not x.ndim:
            return along(x.unsqueeze(0), 0, index, *source).squeeze(0)
        _require_within(index, 0, x.shape[dim])
        index, *sources = (y if y.ndim else y.unsqueeze(0) for y in (index, *source))
        return rule(x, [*[None] * (dim % x.ndim), index], *sources, **fixed)

    return partwise(along)


def _cut_to(x: Value, shape: Sequence[int], dim: int) -> Value:
    for axis, (own, n) in enumerate(zip(x.shape, shape, strict=True)):
        x = x if own == n or axis == dim % x.ndim else x.take(slice(n), axis)
    return x


def _gather(x: Value, dim: int, index: Value, sparse_grad: bool = False) -> Value:
    if not index.nodes.size:
        return index
    if not (x.ndim and index.ndim):
        found = _gather(x if x.ndim else x.unsqueeze(0), 0, index if index.ndim else index.unsqueeze(0))
        return found if index.ndim else found.squeeze(0)
    _require_within(index, 0, x.shape[dim])
    result, *rest = _cut_to(x, index.shape, dim).entries(dim)
    result = where(index, result, result)
    for i, entry in enumerate(rest, 1):
        result = where(equal(index, i), entry, result)
    return result


def _scatter(x: Value, dim: int, index: Value, source: Any, reduce: str | None = None) -> Value:
    if not index.nodes.size:
        return x
    if reduce not in (None, "add") or not (x.ndim and index.ndim) or _cut_to(x, index.shape, dim).shape != x.shape:
        raise Unlowerable("uses a form of scatter that the kernel does not have")
    _require_within(index, 0, x.shape[dim])
    shape = [n if axis == dim % x.ndim else 1 for axis, n in enumerate(x.shape)]
    places = x.like(np.arange(x.shape[x.axis(dim)]).reshape(shape))
    for i, entry in enumerate(index.entries(dim)):
        value = _cut_to(source, index.shape, dim).take(i, dim) if isinstance(source, Value) and source.ndim else source
        x = x + where(equal(entry, places), value, EMPTY) if reduce else where(equal(entry, places), value, x)
    return x


def _searchsorted(
    edges: Value, x: Value, out_int32: bool = False, right: bool = False, side: str | None = None, sorter: None = None
) -> Value:
    """How many of the edges lie before each entry of x. NaN lies after all of them."""
    if sorter is not None:
        raise Unlowerable("passes a sorter to searchsorted. Sort the edges before the solve")
    rising = edges.take(slice(-1), -1) <= edges.take(slice(1, None), -1)
    rising.require("searches in edges that are not sorted")
    x, edges = edges.like(x).unsqueeze(-1), edges.unsqueeze(-2) if edges.ndim > 1 else edges
    return edges.shape[-1] - (x < edges if right or side == "right" else x <= edges).sum([-1]).squeeze(-1)


def _scalar(x: Any, number: Any) -> Any:
    return Complex(x.like(real(number)), x.like(imag(number))) if isinstance(x, Complex) else x.like(number)


_index_add = _along(_index_put, accumulate=True)

LINEAR: dict[str, Callable[..., Any]] = {
    "gather": partwise(_gather),
    "scatter": lambda x, dim, index, source, reduce=None: partwise(_scatter)(
        x, dim, index, source if isinstance(source, Value | Complex) else _scalar(x, source), reduce
    ),
    "scatter_add": partwise(lambda x, dim, index, source: _scatter(x, dim, index, source, "add")),
    "index_select": _along(_index),
    "index_add": lambda x, dim, index, source, alpha=1: _index_add(x, dim, index, source * alpha),
    "index_copy": _along(_index_put),
    "index": partwise(_index),
    **dict.fromkeys(("index_put", "_index_put_impl", "_unsafe_index_put"), partwise(_index_put)),
}
RULES: dict[str, Callable[..., Any]] = LINEAR | {
    "searchsorted": _searchsorted,
    "bucketize": lambda x, edges, out_int32=False, right=False: _searchsorted(edges, x, right=right),
}


def _one_hot(tensor: Tensor, num_classes: int = -1) -> Tensor:
    """Under a tracer PyTorch leaves out the check of the range, which `scatter` has."""
    if num_classes < 0:
        raise Unlowerable("calls one_hot without num_classes, so that a shape depends on values. Give it")
    return tensor.new_zeros(*tensor.shape, num_classes).scatter(-1, tensor.unsqueeze(-1), 1)


SUBSTITUTES: dict[Any, Callable[..., Any]] = {torch.nn.functional.one_hot: _one_hot}
