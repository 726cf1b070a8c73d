"""Sums, norms, extremes and their running forms."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

from liegrad.lowering.errors import Unlowerable
from liegrad.lowering.rules.elementwise import equal, exp, log, power, sqrt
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
        if order == 2:
            parts = (x.re, x.im) if isinstance(x, Complex) else (x,)
            return sqrt(reduce(Value.__add__, [part.sum(dims, part) for part in parts]))
        if math.isinf(order):
            return abs(x).fold("max" if order > 0 else "min", dims)
        return power(power(abs(x), order).sum(dims), 1 / order) if order else (1 - equal(x, 0)).sum(dims)

    return _reduction(keeping)(x, dim, keepdim)


def _spread(root: bool, with_mean: bool) -> Callable[..., Any]:
    def rule(x: Value, dim: Any = None, correction: float | None = None, keepdim: bool = False) -> Any:
        def keeping(x: Value, dims: list[int]) -> Any:
            centre = mean(x, dims)
            variance = (x - centre).sum(dims, x - centre) / (count(x, dims) - (1 if correction is None else correction))
            spread = sqrt(variance) if root else variance
            return (spread, centre) if with_mean else spread

        return _reduction(keeping)(x, dim, keepdim)

    return rule


def _extreme_and_index(name: str, x: Value, dims: list[int]) -> tuple[Value, Value]:
    """The first of equal entries counts."""
    if len(dims) > 1:  # all of them, flattened
        flat = Value(x.graph, x.nodes.reshape(*[1] * (len([*map(x.axis, dims)]) - 1), -1))
        return _extreme_and_index(name, flat, [-1])
    best, index = x.fold(name, dims), x.like(0)
    for i, entry in reversed(list(enumerate(x.entries(dims[0]) if dims else [x]))):
        index = where(equal(entry, best), i, index)
    return best, index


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
    """By exchanges of neighbours, which keep equal entries in order."""
    entries = [(entry, entry * 0 + i) for i, entry in enumerate(x.entries(dim))]
    for sweep in range(len(entries)):
        for i in range(sweep % 2, len(entries) - 1, 2):
            a, b = entries[i : i + 2]
            swap = a[0] < b[0] if descending else b[0] < a[0]
            entries[i : i + 2] = [(where(swap, q[0], p[0]), where(swap, q[1], p[1])) for p, q in ((a, b), (b, a))]
    return [concatenate(column, dim) for column in zip(*entries, strict=True)]


def _median(x: Value, dim: int | None = None, keepdim: bool = False) -> list[Value]:
    """The lower of the two middle entries."""
    if dim is None:
        raise Unlowerable("takes the median of a whole tensor. Name the axis")
    found = [y.take((x.shape[dim] - 1) // 2, dim) for y in _sort(x, dim)]
    return found if keepdim else [y.squeeze(dim) for y in found]


RULES: dict[str, Callable[..., Any]] = {
    "sum": _reduction(lambda x, dims: x.sum(dims)),
    "mean": _reduction(mean),
    "prod": _reduction(lambda x, dims: x.fold("mul", dims)),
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
    "topk": lambda x, k, dim=-1, largest=True, ordered=True: [y.take(slice(k), dim) for y in _sort(x, dim, largest)],
}
