"""Operations that move entries, and their transposes. Views need no rule."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.lowering.errors import MixesSamples
from liegrad.lowering.graph import ZERO
from liegrad.lowering.values import Complex, Value


def partwise(rule: Callable[..., Value]) -> Callable[..., Any]:
    """A rule that is linear in its complex arguments."""

    def either(*args: Any, **options: Any) -> Any:
        if not any(isinstance(x, Complex) for x in args):
            return rule(*args, **options)
        parts = ([getattr(x, part) if isinstance(x, Complex) else x for x in args] for part in ("re", "im"))
        return Complex(*(rule(*part, **options) for part in parts))

    return either


def _flip(x: Any, dims: Sequence[int]) -> Any:
    for dim in dims if x.ndim else ():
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
            if x.factors[dim] > 1:
                raise MixesSamples("it rolls the batch")
            x = x.holding(np.roll(x.nodes, shift, dim))
    return x


def _triangle(keep: Callable[..., np.ndarray]) -> Callable[..., Any]:
    def rule(x: Value, diagonal: int = 0) -> Value:
        mask = keep(np.ones((x.shape[x.axis(-2)], x.shape[x.axis(-1)]), bool), diagonal)
        return x.holding(np.where(mask, x.nodes, ZERO))

    return partwise(rule)


def _cross(a: Any, b: Any, dim: int = -1) -> Any:
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return a.take(ahead, dim) * b.take(behind, dim) - a.take(behind, dim) * b.take(ahead, dim)


RULES: dict[str, Callable[..., Any]] = {
    "flip": _flip,
    "roll": partwise(_roll),
    "tril": _triangle(np.tril),
    "triu": _triangle(np.triu),
    "linalg_cross": _cross,
}


def _placed(base: Tensor, source: Tensor, view: Callable[[Tensor], Tensor]) -> Tensor:
    view(base).copy_(source)
    return base


def _cat(tensors: Sequence[Tensor], dim: int = 0) -> Tensor:
    tensors = [x for x in tensors if x.numel()] or [max(tensors, key=Tensor.dim)]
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
            shapes = [(*x.shape[:-axis], max(n, 0), *x.shape[x.dim() - axis + 1 :]) for n in (before, after)]
            edges = [x.new_full(shape, value) if value else x.new_zeros(shape) for shape in shapes]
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
