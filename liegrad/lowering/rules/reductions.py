"""Sums, norms, extremes and their running forms."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

from liegrad.lowering.errors import MixesSamples, Unlowerable
from liegrad.lowering.rules.elementwise import equal, exp, is_nan, log, power, sqrt
from liegrad.lowering.values import Complex, Value, apply, concatenate, where


def axes(x: Any, dim: int | Sequence[int] | None) -> list[int]:
    """None and the empty list stand for all."""
    return [] if not x.ndim else [dim] if isinstance(dim, int) else list(dim or range(x.ndim))


def count(x: Any, dims: Sequence[int]) -> int:
    return math.prod(x.shape[dim] for dim in dims)


def mean(x: Any, dims: Sequence[int]) -> Any:
    return x.sum(dims) / count(x, dims)


def _reduction(keeping: Callable[[Any, list[int]], Any]) -> Callable[..., Any]:
    """A rule from a function that keeps the axes."""

    def rule(x: Any, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
        dims = axes(x, dim)
        result = keeping(x, dims)
        if isinstance(result, tuple):
            return [part if keepdim else part.squeeze(*dims) for part in result]
        return result if keepdim else result.squeeze(*dims)

    return rule


def _norm(x: Any, order: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Value:
    def keeping(x: Any, dims: list[int]) -> Value:
        if order and count(x, dims) == 1:
            return abs(x)
        if order == 2:
            parts = (x.re, x.im) if isinstance(x, Complex) else (x,)
            return sqrt(reduce(Value.__add__, [part.sum(dims, part) for part in parts]))
        if math.isinf(order):
            return abs(x).fold("max" if order > 0 else "min", dims)
        return power(power(abs(x), order).sum(dims), 1 / order) if order else (1 - equal(x, 0)).sum(dims)

    return _reduction(keeping)(x, dim, keepdim)


def _spread(root: bool, with_mean: bool) -> Callable[..., Any]:
    """PyTorch computes these in float64, and gives exactly zero for equal entries."""

    def rule(x: Value, dim: Any = None, correction: float | None = None, keepdim: bool = False) -> Any:
        def keeping(x: Value, dims: list[int]) -> Any:
            scale = x.like(1)
            if not x.graph.double:  # a power of two that keeps the squares within the range of float32
                size = abs(x).fold("max", dims)
                scale = where(size > 2.0**50, 2.0**-80, where(size < 2.0**-30, 2.0**80, 1))
            first = x = x * scale
            for axis in dims:
                first = first.take(0, axis)
            offset = mean(x - first, dims)
            centred, freedom = x - first - offset, count(x, dims) - (1 if correction is None else correction)
            variance = centred.sum(dims, centred) / max(freedom, 0)
            spread = sqrt(variance) / scale if root else variance / scale / scale
            return (spread, (first + offset) / scale) if with_mean else spread

        if any(x.factors[axis] > 1 for axis in axes(x, dim)):
            raise MixesSamples("it takes a variance over the batch")
        return _reduction(keeping)(x, dim, keepdim)

    return rule


def first_true(found: Value, dim: int) -> Value:
    """The place of the first entry that is true, or else of the last entry."""
    *earlier, last = found.entries(dim)
    place = last.filled(len(earlier))
    for i in reversed(range(len(earlier))):
        place = where(earlier[i], i, place)
    return place


def _extreme_and_index(name: str, x: Value, dims: list[int]) -> tuple[Value, Value]:
    """The first of equal entries counts, and NaN beats every number."""
    best = x.fold(name, dims)
    if not dims:
        return best, x.filled(0)
    if len(dims) > 1:  # all of them, flattened
        x, dims = Value(x.graph, x.nodes.reshape(*[1] * (x.ndim - 1), -1)), [-1]
    return best, first_true(equal(x, best) + is_nan(x), dims[0])


def _extreme(name: str) -> Callable[..., Any]:
    def rule(x: Value, dim: Any = None, keepdim: bool = False) -> Any:
        if dim is None:
            return _reduction(lambda x, dims: x.fold(name, dims))(x)
        return _reduction(lambda x, dims: _extreme_and_index(name, x, dims))(x, dim, keepdim)

    return rule


def logsumexp(x: Value, dims: list[int]) -> Value:
    top = x.fold("max", dims)
    top = where(equal(abs(top), math.inf), 0, top)
    return log(exp(x - top).sum(dims)) + top


def _running(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda x, dim, dtype=None: concatenate(list(accumulate(x.entries(dim), combine)), dim) if x.ndim else x


def _sort(x: Value, dim: int = -1, descending: bool = False, stable: bool | None = None) -> list[Value]:
    """By exchanges of neighbours, which keep equal entries in order. NaN is larger than every number."""
    if not x.ndim:
        return [x, x.filled(0)]
    entries = [(entry, entry.filled(i)) for i, entry in enumerate(x.entries(dim))]
    for sweep in range(len(entries)):
        for i in range(sweep % 2, len(entries) - 1, 2):
            a, b = entries[i : i + 2]
            low, high = (b[0], a[0]) if descending else (a[0], b[0])
            swap = (low <= high) < equal(high, high)
            entries[i : i + 2] = [(where(swap, q[0], p[0]), where(swap, q[1], p[1])) for p, q in ((a, b), (b, a))]
    return [concatenate(column, dim) for column in zip(*entries, strict=True)]


def _topk(x: Value, k: int, dim: int = -1, largest: bool = True, ordered: bool = True) -> list[Value]:
    """Which of equal entries PyTorch takes is up to its C++ library, so the program refuses ties among the first."""
    if not ordered:
        raise Unlowerable("calls topk with sorted=False, which leaves the order open. Leave that option out")
    if not x.ndim:
        return _sort(x)
    values, indices = _sort(x, dim, largest)
    rivals = min(k, x.shape[dim] - 1)
    a, b = values.take(slice(rivals), dim), values.take(slice(1, rivals + 1), dim)
    distinct = equal(equal(a, b) + is_nan(a) * is_nan(b), 0)
    distinct.require("takes topk of equal entries, whose order only PyTorch knows. Use sort(stable=True) and a slice")
    return [values.take(slice(k), dim), indices.take(slice(k), dim)]


def _median(x: Value, dim: int | None = None, keepdim: bool = False) -> list[Value]:
    """The lower of the two middle entries, or the first NaN."""
    if dim is None:
        raise Unlowerable("takes the median of a whole tensor. Name the axis")
    if not x.ndim:
        return _sort(x)
    middle = [y.take((x.shape[dim] - 1) // 2, dim) for y in _sort(x, dim)]
    spoilt = is_nan(x).fold("max", [dim])
    found = [where(spoilt, math.nan, middle[0]), where(spoilt, first_true(is_nan(x), dim), middle[1])]
    return found if keepdim else [y.squeeze(dim) for y in found]


RULES: dict[str, Callable[..., Any]] = {
    "sum": _reduction(lambda x, dims: x.sum(dims)),
    "mean": _reduction(mean),
    "prod": _reduction(lambda x, dims: x.fold("mul", dims, in_order=True)),
    "amax": _reduction(lambda x, dims: x.fold("max", dims)),
    "amin": _reduction(lambda x, dims: x.fold("min", dims)),
    "any": _reduction(lambda x, dims: apply("ne", x, 0).fold("max", dims)),
    "all": _reduction(lambda x, dims: apply("ne", x, 0).fold("min", dims)),
    "argmax": _reduction(lambda x, dims: _extreme_and_index("max", x, dims)[1]),
    "argmin": _reduction(lambda x, dims: _extreme_and_index("min", x, dims)[1]),
    "max": _extreme("max"),
    "min": _extreme("min"),
    "logsumexp": _reduction(logsumexp),
    "linalg_vector_norm": _norm,
    "norm": lambda x, order=2, *rest, **options: _norm(x, 2 if order is None else order, *rest, **options),
    "var": _spread(root=False, with_mean=False),
    "std": _spread(root=True, with_mean=False),
    "var_mean": _spread(root=False, with_mean=True),
    "std_mean": _spread(root=True, with_mean=True),
    "cumsum": _running(lambda a, b: a + b),
    "cumprod": _running(lambda a, b: a * b),
    "sort": _sort,
    "median": _median,
    "topk": _topk,
}

ON_COMPLEX = {"sum", "mean", "linalg_vector_norm", "norm", "cumsum", "cumprod"}
