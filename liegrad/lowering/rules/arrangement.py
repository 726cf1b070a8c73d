"""Operations that move entries, and their transposes. Views need no rule."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.lowering.errors import MixesSamples, Unlowerable
from liegrad.lowering.graph import ZERO
from liegrad.lowering.rules.elementwise import equal
from liegrad.lowering.rules.lookups import Lookup, searchsorted
from liegrad.lowering.values import Complex, Value, where


def _partwise(rule: Callable[..., Value]) -> Callable[..., Any]:
    """A rule that is linear in its complex arguments."""

    def either(*args: Any, **options: Any) -> Any:
        if not any(isinstance(x, Complex) for x in args):
            return rule(*args, **options)
        parts = ([getattr(x, part) if isinstance(x, Complex) else x for x in args] for part in ("re", "im"))
        return Complex(*(rule(*part, **options) for part in parts))

    return either


def _known(indices: Sequence[Value | None]) -> bool:
    return all(index is None or index.graph.values(index.nodes) is not None for index in indices)


def _whole_numbers(index: Value) -> np.ndarray:
    return np.asarray(index.graph.values(index.nodes)).astype(np.int64)


def _numbered(indices: Sequence[Value | None]) -> list[Value | None]:
    """With each mask replaced by the places where it holds."""
    found: list[Value | None] = []
    for index in indices:
        found += map(index.like, _whole_numbers(index).nonzero()) if index is not None and index.truth else [index]
    return found


def _selection(x: Value, indices: Sequence[Value | None]) -> Value:
    """For each entry of x[indices], its place in `x.nodes`."""
    given = [x.axis(axis) for axis, index in enumerate(indices) if index is not None]
    key = tuple(slice(None) if index is None else _whole_numbers(index) for index in indices)
    places = np.arange(x.nodes.size).reshape(x.nodes.shape)[key]
    kept = [factor for axis, factor in enumerate(x.factors) if axis not in given]
    at = given[0] if given[-1] - given[0] == len(given) - 1 else 0
    return Value(x.graph, places, [*kept[:at], *[1] * (places.ndim - len(kept)), *kept[at:]], x.skew)


def _index(x: Value, indices: Sequence[Value | None]) -> Value:
    if not _known(indices):
        return Lookup(x, indices).read()
    places = _selection(x, _numbered(indices))
    return places.holding(x.nodes.ravel()[places.nodes])


def _index_put(x: Value, indices: Any, source: Value, accumulate: bool = False, unsafe: bool = False) -> Value:
    while indices[-1] is None:
        indices = indices[:-1]
    *skipped, mask = indices
    if mask.truth and all(index is None for index in skipped) and not source.ndim:  # x[..., mask] = number
        while mask.ndim < x.ndim - len(skipped):
            mask = mask.unsqueeze(-1)
        return where(mask, x + source if accumulate else source, x)
    if not _known(indices):
        return Lookup(x, indices).written(source, accumulate)
    indices = _numbered(indices)
    if source.batched and not x.batched:  # the batch lies on axes that are not indexed, before or after those that are
        given, rank = [i for i, index in enumerate(indices) if index is not None], _selection(x, indices).ndim
        factors = [1] * (rank - source.ndim) + list(source.factors)
        at, new = given[0] if given[-1] - given[0] == len(given) - 1 else 0, rank - x.ndim + len(given)
        if max(factors[at : at + new], default=1) > 1:
            raise MixesSamples("it indexes the batch")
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


def _along(x: Value, dim: int, index: Value) -> list[Value | None]:
    return [*[None] * (dim % x.ndim), index if index.ndim else index.unsqueeze(0)]


def _cut_to(x: Value, shape: Sequence[int], dim: int) -> Value:
    for axis, (own, n) in enumerate(zip(x.shape, shape, strict=True)):
        x = x if own == n or axis == dim % x.ndim else x.take(slice(n), axis)
    return x


def _gather(x: Value, dim: int, index: Value, sparse_grad: bool = False) -> Value:
    first, *rest = _cut_to(x, index.shape, dim).entries(dim)
    result = where(equal(index, 0), first, math.nan)  # out of range, where PyTorch raises an error
    for i, entry in enumerate(rest, 1):
        result = where(equal(index, i), entry, result)
    return result


def _scatter(x: Value, dim: int, index: Value, source: Any, reduce: str | None = None) -> Value:
    if reduce not in (None, "add") or _cut_to(x, index.shape, dim).shape != x.shape:
        raise Unlowerable("uses a form of scatter that the kernel does not have")
    shape = [n if axis == dim % x.ndim else 1 for axis, n in enumerate(x.shape)]
    places = x.like(np.arange(x.shape[x.axis(dim)]).reshape(shape))
    for i, entry in enumerate(index.entries(dim)):
        value = _cut_to(source, index.shape, dim).take(i, dim) if isinstance(source, Value) and source.ndim else source
        x = x + where(equal(entry, places), value, 0) if reduce else where(equal(entry, places), value, x)
    return x


def _flip(x: Any, dims: Sequence[int]) -> Any:
    for dim in dims:
        x = x.take(slice(None, None, -1), dim)
    return x


def _roll(x: Value, shifts: Sequence[int], dims: Sequence[int] = ()) -> Value:
    """Along a whole axis of the batch, each sample reads a neighbour."""
    if not dims:
        if x.batched:
            raise MixesSamples("it rolls a tensor without naming an axis")
        return x.holding(np.roll(x.nodes, shifts[0]))
    grid = x.graph.grid
    axes = {(size, math.prod(grid[i + 1 :])): len(grid) - 1 - i for i, size in enumerate(grid) if size > 1}
    for shift, dim in zip(shifts, dims, strict=True):
        later = axes.get((x.factors[dim], math.prod(x.factors[dim:][1:])))
        if later is not None and x.nodes.shape[dim] == 1:
            x = x.holding(x.graph.shifted(x.nodes, (-shift, *[0] * later)))
        else:
            x = x.holding(np.roll(x.nodes, shift, x.axis(dim)))
    return x


def _triangle(keep: Callable[..., np.ndarray]) -> Callable[..., Any]:
    def rule(x: Value, diagonal: int = 0) -> Value:
        mask = keep(np.ones((x.shape[x.axis(-2)], x.shape[x.axis(-1)]), bool), diagonal)
        return x.holding(np.where(mask, x.nodes, ZERO))

    return _partwise(rule)


def _cross(a: Any, b: Any, dim: int = -1) -> Any:
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return a.take(ahead, dim) * b.take(behind, dim) - a.take(behind, dim) * b.take(ahead, dim)


RULES: dict[str, Callable[..., Any]] = {
    "gather": _partwise(_gather),
    "scatter": _partwise(_scatter),
    "scatter_add": _partwise(lambda x, dim, index, source: _scatter(x, dim, index, source, "add")),
    "index_select": _partwise(lambda x, dim, index: _index(x, _along(x, dim, index))),
    "index_add": _partwise(lambda x, dim, index, y, alpha=1: _index_put(x, _along(x, dim, index), y * alpha, True)),
    "index_copy": _partwise(lambda x, dim, index, y: _index_put(x, _along(x, dim, index), y)),
    "index": _partwise(_index),
    **dict.fromkeys(("index_put", "_index_put_impl", "_unsafe_index_put"), _partwise(_index_put)),
    "searchsorted": searchsorted,
    "bucketize": lambda x, edges, **options: searchsorted(edges, x, **options),
    "flip": _flip,
    "roll": _partwise(_roll),
    "tril": _triangle(np.tril),
    "triu": _triangle(np.triu),
    "linalg_cross": _cross,
}


def _placed(base: Tensor, source: Tensor, view: Callable[[Tensor], Tensor]) -> Tensor:
    view(base).copy_(source)
    return base


def _cat(tensors: Sequence[Tensor], dim: int = 0) -> Tensor:
    tensors = [x for x in tensors if x.numel()]
    shape, sizes = list(tensors[0].shape), [x.shape[dim] for x in tensors]
    shape[dim], dtype = sum(sizes), tensors[0].dtype
    for x in tensors:
        dtype = torch.promote_types(dtype, x.dtype)
    result = torch.zeros(shape, dtype=dtype)
    for part, x in zip(result.split_with_sizes(sizes, dim), tensors, strict=True):
        part.copy_(x)
    return result


def _pad(x: Tensor, pads: Sequence[int], value: float = 0) -> Tensor:
    for axis, (before, after) in enumerate(zip(pads[::2], pads[1::2], strict=True), 1):
        if before or after:
            kept = x.narrow(-axis, max(-before, 0), x.shape[-axis] + min(before, 0) + min(after, 0))
            edges = [
                x.new_full((*x.shape[:-axis], max(n, 0), *x.shape[x.dim() - axis + 1 :]), value)
                for n in (before, after)
            ]
            x = _cat([edges[0], kept, edges[1]], -axis)
    return x


def _repeat(x: Tensor, repeats: Sequence[int]) -> Tensor:
    shape = [*[1] * (len(repeats) - x.dim()), *x.shape]
    spaced = x.reshape([n for size in shape for n in (1, size)])
    tiled = spaced.expand([n for pair in zip(repeats, shape, strict=True) for n in pair])
    return tiled.reshape([a * b for a, b in zip(repeats, shape, strict=True)])


def _diag_embed(x: Tensor, offset: int = 0, first: int = -2, second: int = -1) -> Tensor:
    shape = torch.diag_embed(x.new_zeros(x.shape), offset, first, second).shape
    return _placed(x.new_zeros(shape), x, lambda y: y.diagonal(offset, first, second))


def _transposed(view: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda grad, shape, *where: _placed(grad.new_zeros(shape), grad, lambda x: view(x, *where))


def _scattered(view: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda x, source, *where: _placed(x.clone(), source, lambda y: view(y, *where))


_VIEWS = {name: getattr(torch.ops.aten, name) for name in ("slice", "select", "diagonal")}

COMPOSITES: dict[str, Callable[..., Any]] = {
    **{f"{name}_backward": _transposed(view) for name, view in _VIEWS.items()},
    **{f"{name}_scatter": _scattered(view) for name, view in _VIEWS.items()},
    "cat": _cat,
    "stack": lambda tensors, dim=0: _cat([x.unsqueeze(dim) for x in tensors], dim),
    "constant_pad_nd": _pad,
    "repeat": _repeat,
    "diag_embed": _diag_embed,
    "trace": lambda x: x.diagonal().sum(),
}
