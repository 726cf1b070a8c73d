"""Products, inverses, factorisations and the exponential of small matrices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.matrix_functions import unpivoted_determinant
from liegrad.groups.quaternions import from_quaternion, rotation_of
from liegrad.lowering.rules.elementwise import clamp, exp, log, sqrt
from liegrad.lowering.values import Complex, Value, aligned, concatenate, matmul, where

_MOST_SQUARINGS = 60
_RESULTS: Any = torch.return_types


def _affine(bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Any:
    if beta == alpha == 1 and all(isinstance(x, Value) for x in (bias, a, b)):
        return matmul(a, b, bias)
    return (a @ b) * alpha + bias * beta


def _eye(x: Any) -> Value:
    return x.like(np.eye(x.shape[-1]))


def _eliminated(a: Any, b: Any = None) -> tuple[Any, Any]:
    """det a and a⁻¹ b, by Gauss–Jordan elimination. Each sample takes its own pivots."""
    rows = (a if b is None else concatenate([a, b], -1)).entries(-2)
    determinant: Any = 1
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            swap = abs(rows[i].take(0, -1)) < abs(rows[j].take(0, -1))
            rows[i], rows[j] = where(swap, rows[j], rows[i]), where(swap, rows[i], rows[j])
            determinant = where(swap, -determinant, determinant)
        pivot, rest = rows[i].take(0, -1), slice(1, None)
        determinant = determinant * pivot
        unit = rows[i].take(rest, -1) * (1 / pivot if b is not None else where(abs(pivot) > 0, 1 / pivot, 0))
        rows = [unit if j == i else row.take(rest, -1) - row.take(0, -1) * unit for j, row in enumerate(rows)]
    return determinant, None if b is None else concatenate(rows, -2)


def _inverse(a: Any, check_errors: bool = False) -> list[Any]:
    unit = _eye(a)
    while unit.ndim < a.ndim:
        unit = unit.unsqueeze(0)
    return [_eliminated(a, unit)[1], unit.like(0)]


def _solve_triangular(a: Any, b: Any, upper: bool, left: bool = True, unitriangular: bool = False) -> Any:
    if not left:
        return _solve_triangular(a.mT, b.mT, not upper, True, unitriangular).mT
    rows, order = b.entries(-2), list(range(a.shape[-1]))[:: -1 if upper else 1]
    for done, i in enumerate(order):
        line = a.take(i, -2)
        for j in order[:done]:
            rows[i] = rows[i] - line.take(j, -1) * rows[j]
        rows[i] = rows[i] * (line.take(i, -1) * 0 + 1) if unitriangular else rows[i] / line.take(i, -1)
    return concatenate(rows, -2)


def _cholesky(a: Value, upper: bool = False, check_errors: bool = False) -> list[Value]:
    a, n, columns = a.mT if upper else a, a.shape[-1], list[Value]()
    for j in range(n):
        column = a.take(j, -1)
        for earlier in columns:
            column = column - earlier * earlier.take(j, -2)
        columns.append(column / sqrt(column.take(j, -2)) * a.like((np.arange(n) >= j)[:, None]))
    factor = concatenate(columns, -1)
    return [factor.mT if upper else factor, a.like(0)]


def _exponential(x: Any) -> Any:
    """Taylor's series of x / 2ˢ in blocks of three or four terms, squared s times. Each sample has its own s."""
    parts = (x.re, x.im) if isinstance(x, Complex) else (x,)
    block, degree, radius = (4, 16, 0.78) if parts[0].graph.double else (3, 9, 0.8)
    size = sum(abs(part) for part in parts).sum([-2]).fold("max", [-1])  # type: ignore[union-attr]
    halvings = clamp(-(log(size / radius) / -math.log(2)).apply("floor"), 0, _MOST_SQUARINGS)
    powers = [_eye(x), x / exp(halvings * math.log(2)).apply("round")]
    while len(powers) <= block:
        powers.append(powers[-1] @ powers[1])

    def terms(first: int) -> Any:
        return sum(power / math.factorial(first + i) for i, power in enumerate(powers[:block]))

    series = powers[block] / math.factorial(degree) + terms(degree - block)
    for first in range(degree - 2 * block, -1, -block):
        series = powers[block] @ series + terms(first)
    if isinstance(series, Value):
        return _squared(series, halvings)
    rows = [concatenate([series.re, -series.im], -1), concatenate([series.im, series.re], -1)]
    n = x.shape[-1]
    left = _squared(concatenate(rows, -2), halvings).take(slice(n), -1)
    return Complex(left.take(slice(n), -2), left.take(slice(n, None), -2))


def _squared(x: Value, times: Value) -> Value:
    x, times = aligned([x, times], broadcast=True)
    results = [x.graph.squared(x.nodes[i], times.nodes[i][0, 0]) for i in np.ndindex(x.nodes.shape[:-2])]
    return x.holding(np.array(results).reshape(x.nodes.shape))


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm"), lambda a, b: a @ b),
    **dict.fromkeys(("addmm", "baddbmm"), _affine),
    "mv": lambda a, x: (a @ x.unsqueeze(-1)).squeeze(-1),
    "addmv": lambda bias, a, x, beta=1, alpha=1: (a @ x.unsqueeze(-1)).squeeze(-1) * alpha + bias * beta,
    "dot": lambda a, b: (a * b).sum([0]).squeeze(0),
    "vdot": lambda a, b: (a.conj() * b).sum([0]).squeeze(0),
    "linalg_inv_ex": _inverse,
    "_linalg_det": lambda a: [_eliminated(a)[0].squeeze(-2, -1), None, None],
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
    "linalg_matrix_exp": _exponential,
}


def _cholesky_solve(b: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mH if upper else factor
    return torch.linalg.solve_triangular(lower.mH, torch.linalg.solve_triangular(lower, b, upper=False), upper=True)


COMPOSITES: dict[str, Callable[..., Any]] = {
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda x, upper=False: _cholesky_solve(torch.eye(x.shape[-1], dtype=x.dtype), x, upper),
}


def _solve(A: Tensor, B: Tensor, *, left: bool = True, check_errors: bool = False) -> Tensor:
    inverse = torch.linalg.inv_ex(A).inverse
    if B.dim() == 1 or B.shape == A.shape[:-1]:
        return (inverse @ B.unsqueeze(-1)).squeeze(-1)
    return inverse @ B if left else B @ inverse


def _determinant(a: Tensor) -> Tensor:
    """By minors where it is small and to be differentiated, since that also holds for singular matrices."""
    n = a.shape[-1]
    if not (a.requires_grad and torch.is_grad_enabled()):
        return torch.linalg.det(a)
    if n > 4:  # det a = det a₀ · det(a₀⁻¹ a), and near the identity elimination needs no pivots
        return torch.linalg.det(a.detach()) * unpivoted_determinant(torch.linalg.inv_ex(a.detach()).inverse @ a)
    if n == 3:
        return (torch.linalg.cross(a[..., 0, :], a[..., 1, :]) * a[..., 2, :]).sum(-1)
    minors = (a[..., 1:, [j for j in range(n) if j != i]] for i in range(n))
    return a[..., 0, 0] if n == 1 else sum((-1) ** i * a[..., 0, i] * _determinant(x) for i, x in enumerate(minors))  # type: ignore[return-value]


def _signed_log_determinant(a: Tensor) -> Any:
    determinant = _determinant(a)
    return _RESULTS.linalg_slogdet((determinant.sgn(), determinant.abs().log()))


def _bilinear(input1: Tensor, input2: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return torch.nn.functional.linear(
        (input1.unsqueeze(-1) * input2.unsqueeze(-2)).flatten(-2), weight.flatten(1), bias
    )


def _distances(x1: Tensor, x2: Tensor, p: float = 2, compute_mode: Any = None) -> Tensor:
    return torch.linalg.vector_norm(x1.unsqueeze(-2) - x2.unsqueeze(-3), p, -1)


SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    torch.bilinear: _bilinear,
    torch.cdist: _distances,
    from_quaternion: rotation_of,  # one of length zero gives NaN
    torch.linalg.solve: _solve,
    # As torch.func leaves it in a recording. Whatever used its factors would fail, and run eager.
    "_linalg_solve_ex.default": lambda *args, **options: (
        _solve(*args, **options),
        None,
        None,
        torch.zeros((), dtype=torch.int32),
    ),
    torch.linalg.solve_ex: lambda *args, **options: _RESULTS.linalg_solve_ex(
        (_solve(*args, **options), torch.zeros((), dtype=torch.int32))
    ),
    **dict.fromkeys((torch.linalg.det, torch.det, Tensor.det), _determinant),
    **dict.fromkeys((torch.logdet, Tensor.logdet), lambda a: _determinant(a).log()),
    **dict.fromkeys((torch.linalg.slogdet, torch.slogdet, Tensor.slogdet), _signed_log_determinant),
}
