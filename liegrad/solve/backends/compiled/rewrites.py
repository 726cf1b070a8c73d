"""Operations that are rewritten during a trace, into forms that Inductor makes faster code for.

A rewrite returns NotImplemented where it does not apply. None changes a result by more than rounding.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._inductor.decomposition import select_decomp_table
from torch._inductor.inductor_prims import force_stride_order

aten = torch.ops.aten

SHORT_SUM = 16
_FEW_PRODUCTS = 256


def _small_product(a: Tensor, b: Tensor) -> Any:
    """A product of small matrices as a sum, which fuses with its neighbours. A call to BLAS costs many times more."""
    rows, (inner, columns) = a.shape[-2] if a.dim() == 3 else 1, b.shape[-2:]
    known = all(isinstance(n, int) for n in (rows, inner, columns)) and a.dtype in (torch.float32, torch.float64)
    if known and inner <= SHORT_SUM and rows * inner * columns <= _FEW_PRODUCTS:
        return (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)
    return NotImplemented


def _layer(bias: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Any:
    """The bias is added in the loop of the activation, which saves a pass over the result."""
    return a @ b + bias if beta == alpha == 1 and a.dtype in (torch.float32, torch.float64) else NotImplemented


def _stored_sine(x: Tensor) -> Any:
    """Left to itself, Inductor computes the sines of a rotation again for each entry of its matrix."""
    if not (x.is_floating_point() and x.dim()):
        return NotImplemented
    return force_stride_order(torch.ops.prims.sin(x), [math.prod(x.shape[i + 1 :]) for i in range(x.dim())])


# The Padé approximant tanh x ≈ Σ odd cₖxᵏ / Σ even cₖxᵏ, from that of exp 2x. On [−9, 9] its error is below 2e-8.
_DEGREE, _SATURATED = 14, 9.0
_PADE = [2**k * math.comb(_DEGREE, k) / math.perm(2 * _DEGREE, k) for k in range(_DEGREE + 1)]


def _tanh(x: Tensor) -> Any:
    """In float32, a ratio of polynomials with positive terms. It errs by three roundings, and is much faster."""
    if x.dtype != torch.float32:
        return NotImplemented
    bounded = x.clamp(-_SATURATED, _SATURATED)
    square = bounded * bounded
    even, odd = (functools.reduce(lambda total, c: total * square + c, _PADE[first::2][::-1]) for first in (0, 1))  # type: ignore[arg-type,return-value]
    return torch.where(x.abs() >= _SATURATED, x.sign(), (bounded * odd / even).clamp(-1, 1))


def _first_that_applies(rules: list[Callable[..., Any]], *args: Any, **kwargs: Any) -> Any:
    results = (rule(*args, **kwargs) for rule in rules)
    return next((result for result in results if result is not NotImplemented), NotImplemented)


@functools.cache
def rewrites(device_type: str) -> dict[Any, Callable[..., Any]]:
    """Ours, and then Inductor's own, which leave only operations that it knows."""
    ours: dict[Any, list[Callable[..., Any]]] = {aten.mm.default: [_small_product], aten.bmm.default: [_small_product]}
    if device_type == "cpu":
        ours |= {aten.addmm.default: [_layer], aten.sin.default: [_stored_sine], aten.tanh.default: [_tanh]}
    table: dict[Any, Callable[..., Any]] = dict(select_decomp_table())
    for op, rules in ours.items():
        table[op] = functools.partial(_first_that_applies, [*rules, table[op]] if op in table else rules)
    return table
