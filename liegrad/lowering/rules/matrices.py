"""Products, inverses, factorisations and the exponential of small matrices."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.quaternions import from_quaternion, rotation_of
from liegrad.lowering.rules.elementwise import clamp, equal, exp, log, sign, sqrt
from liegrad.lowering.rules.reductions import first_true
from liegrad.lowering.values import EMPTY, Complex, Value, aligned, concatenate, matmul, where

_MOST_FOR_MINORS = 4
_RESULTS: Any = torch.return_types


def _affine(bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Any:
    if beta == alpha == 1 and all(isinstance(x, Value) for x in (bias, a, b)):
        return matmul(a, b, bias)
    return _scaled_sum(bias, a @ b, beta, alpha)


def _scaled_sum(bias: Any, product: Any, beta: float, alpha: float) -> Any:
    """As in BLAS, a term whose factor is zero is left out, even where it is NaN."""
    return (product * alpha if alpha else product.filled(0)) + (bias * beta if beta else 0)


def _eye(x: Any) -> Value:
    return x.like(np.eye(x.shape[-1]))


def _matrix_vector(a: Any, x: Any) -> Any:
    return (a @ x.unsqueeze(-1)).squeeze(-1)


class _Triangle(NamedTuple):
    """What Gaussian elimination leaves. Row i holds the entries after `pivots[i]`, and `parity` is ±1."""

    pivots: list[Any]
    rows: list[Any]
    parity: Any


def _size(x: Any) -> Value:
    return abs(x.re) + abs(x.im) if isinstance(x, Complex) else abs(x)


def _eliminated(a: Any, regular: bool = False) -> _Triangle:
    """For a matrix with any right-hand sides beside it. Each sample takes its own pivots, as LAPACK would.

    If it is taken to be `regular`, nothing is meaningful after a pivot that is zero.
    """
    rows, pivots, parity, rest = a.entries(-2), [], a.like(1), slice(1, None)
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            swap = _size(rows[i].take(0, -1)) < _size(rows[j].take(0, -1))
            rows[i], rows[j] = where(swap, rows[j], rows[i]), where(swap, rows[i], rows[j])
            parity = where(swap, -parity, parity)
        pivots.append(rows[i].take(0, -1))
        divisor = pivots[i] if regular else where(equal(pivots[i], 0), 1, pivots[i])  # below a zero, all are zero
        rows[i] = rows[i].take(rest, -1)
        for j in range(i + 1, len(rows)):
            rows[j] = rows[j].take(rest, -1) - rows[j].take(0, -1) / divisor * rows[i]
    return _Triangle(pivots, rows, parity)


def _info(failures: list[Value]) -> Value:
    """LAPACK's `info`: 0, or the number of the first step that failed, counted from 1."""
    flags = concatenate(failures, -1)
    return where(flags.fold("max", [-1]), first_true(flags, -1) + 1, 0).squeeze(-2, -1)


def _inverse(a: Any, check_errors: bool = False) -> list[Any]:
    unit, n = _eye(a), a.shape[-1]
    while unit.ndim < a.ndim:
        unit = unit.unsqueeze(0)
    pivots, rows, _ = _eliminated(concatenate([a, unit], -1), regular=True)
    for i in reversed(range(n)):
        solved = rows[i].take(slice(-n, None), -1)
        for j in range(i + 1, n):
            solved = solved - rows[i].take(j - i - 1, -1) * rows[j]
        rows[i] = solved * (1 / pivots[i])
    return _checked(concatenate(rows, -2), _info([equal(pivot, 0) for pivot in pivots]), check_errors)


def _checked(result: Any, info: Value, check_errors: bool) -> list[Any]:
    if check_errors:
        _check_info(info)
    return [result, info]


def _check_info(info: Value, name: str = "", is_matrix: bool = True) -> None:
    equal(info, 0).require(
        "inverts a singular matrix, or takes the Cholesky factor of one that is not positive definite"
    )


def _determinant(a: Any) -> list[Any]:
    pivots, _, parity = _eliminated(a)
    determinant = reduce(operator.mul, pivots) * parity
    if len(pivots) > _MOST_FOR_MINORS:  # its gradient needs the inverse, and only the forward pass can be refused
        regular = equal(_info([equal(pivot, 0) for pivot in pivots]), 0)
        regular.require(f"takes the determinant of a singular matrix of more than {_MOST_FOR_MINORS} rows")
    return [determinant.squeeze(-2, -1), None, None]


def _log_determinant(a: Any) -> list[Any]:
    """Pivot by pivot, so that it is finite where the determinant itself is out of range."""
    pivots, _, parity = _eliminated(a)
    signs, logarithm = reduce(operator.mul, map(sign, pivots)) * parity, sum(log(abs(pivot)) for pivot in pivots)
    return [signs.squeeze(-2, -1), logarithm.squeeze(-2, -1), None, None]  # type: ignore[union-attr]


def _solve_triangular(a: Any, b: Any, upper: bool, left: bool = True, unitriangular: bool = False) -> Any:
    if not left:
        return _solve_triangular(a.mT, b.mT, not upper, True, unitriangular).mT
    rows, order = b.entries(-2), list(range(a.shape[-1]))[:: -1 if upper else 1]
    for done, i in enumerate(order):
        line = a.take(i, -2)
        for j in order[:done]:
            rows[i] = rows[i] - line.take(j, -1) * rows[j]
        rows[i] = rows[i] * line.take(i, -1).filled(1) if unitriangular else rows[i] / line.take(i, -1)
    return concatenate(rows, -2)


def _cholesky(a: Value, upper: bool = False, check_errors: bool = False) -> list[Value]:
    """After a failure LAPACK leaves a half-done factor, which the program refuses to use."""
    a, n, columns, failures = a.mT if upper else a, a.shape[-1], list[Value](), list[Value]()
    for j in range(n):
        column = a.take(j, -1)
        for earlier in columns:
            column = column - earlier * earlier.take(j, -2)
        pivot, rows = column.take(j, -2), np.arange(n)[:, None]
        failures.append(equal(pivot > 0, 0))
        columns.append(where(a.like(rows > j), column / sqrt(pivot), where(a.like(rows == j), sqrt(pivot), EMPTY)))
    # The copy has nodes of its own, so that the use of `info` alone does not count as a use of the factor.
    factor, info = concatenate(columns, -1), _info(failures)
    factor = where(a.like(np.tri(n)), factor.apply("copy"), EMPTY)
    equal(info, 0).require("uses the Cholesky factor of a matrix that is not positive definite", factor)
    return _checked(factor.mT if upper else factor, info, check_errors)


def _exponential(x: Any) -> Any:
    """Taylor's series of x / 2ˢ in blocks of three or four terms, squared s times. Each sample has its own s."""
    parts = (x.re, x.im) if isinstance(x, Complex) else (x,)
    block, degree, radius = (4, 16, 0.78) if parts[0].graph.double else (3, 9, 0.8)
    size = sum(abs(part) for part in parts).sum([-2]).fold("max", [-1])  # type: ignore[union-attr]
    halvings = clamp(
        -(log(size * (1 / radius)) * (-1 / math.log(2))).apply("floor"), 0, math.frexp(size.graph.largest)[1] - 1
    )
    powers = [_eye(x), x * (1 / exp(halvings * math.log(2)).apply("round"))]
    while len(powers) <= block:
        powers.append(powers[-1] @ powers[1])

    def terms(first: int) -> Any:
        return reduce(operator.add, (power * (1 / math.factorial(first + i)) for i, power in enumerate(powers[:block])))

    series = powers[block] * (1 / math.factorial(degree)) + terms(degree - block)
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
    "mv": _matrix_vector,
    "addmv": lambda bias, a, x, beta=1, alpha=1: _scaled_sum(bias, _matrix_vector(a, x), beta, alpha),
    "dot": lambda a, b: (a * b).sum([0]).squeeze(0),
    "vdot": lambda a, b: (a.conj() * b).sum([0]).squeeze(0),
    "linalg_inv_ex": _inverse,
    "_linalg_det": _determinant,
    "_linalg_slogdet": _log_determinant,
    "_linalg_check_errors": _check_info,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
    "linalg_matrix_exp": _exponential,
}

ON_COMPLEX = RULES.keys() - {"linalg_cholesky_ex"}


def _cholesky_solve(b: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mH if upper else factor
    return torch.linalg.solve_triangular(lower.mH, torch.linalg.solve_triangular(lower, b, upper=False), upper=True)


COMPOSITES: dict[str, Callable[..., Any]] = {
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda x, upper=False: _cholesky_solve(torch.eye(x.shape[-1], dtype=x.dtype), x, upper),
}


def _solve_ex(A: Tensor, B: Tensor, *, left: bool = True, check_errors: bool = False) -> tuple[Tensor, Tensor]:
    inverse, info = torch.linalg.inv_ex(A, check_errors=check_errors)
    if B.dim() == 1 or B.shape == A.shape[:-1]:
        return (inverse @ B.unsqueeze(-1)).squeeze(-1), info
    return inverse @ B if left else B @ inverse, info


def _solve_with_factors(*args: Any, **options: Any) -> tuple[Tensor, None, None, Tensor]:
    """The operator as `torch.func` leaves it in a recording. Its derivatives there do not use the factors."""
    result, info = _solve_ex(*args, **options)
    return result, None, None, info


def _cofactors(a: Tensor) -> Tensor:
    """The derivative of the determinant. Up to 4 × 4 it is made of minors, and so holds at a singular matrix too."""
    n = a.shape[-1]
    if n > _MOST_FOR_MINORS:
        return _Determinant.apply(a)[..., None, None] * torch.linalg.inv_ex(a).inverse.mT
    if n == 1:
        return torch.ones_like(a)
    others = torch.tensor([[j for j in range(n) if j != i] for i in range(n)])
    minors = a[..., others[:, None, :, None], others[None, :, None, :]]
    signs = torch.tensor([[(-1) ** (i + j) for j in range(n)] for i in range(n)], dtype=a.dtype.to_real())
    return (minors[..., 0, :] * _cofactors(minors)[..., 0, :]).sum(-1) * signs


class _Determinant(torch.autograd.Function):
    """PyTorch's own derivative needs the LU factors, and branches on whether the matrix is singular."""

    @staticmethod
    def forward(ctx: Any, a: Tensor) -> Tensor:
        ctx.save_for_backward(a)
        return torch.linalg.det(a)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad[..., None, None] * _cofactors(*ctx.saved_tensors).conj()


class _LogDeterminant(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor) -> tuple[Tensor, Tensor]:
        signs, logarithm = torch.linalg.slogdet(a)
        ctx.save_for_backward(a, signs)
        if not a.is_complex():
            ctx.mark_non_differentiable(signs)
        return signs, logarithm

    @staticmethod
    def backward(ctx: Any, for_signs: Tensor, grad: Tensor) -> Tensor:
        a, signs = ctx.saved_tensors
        grad = torch.complex(grad, (for_signs * signs.conj()).imag) if a.is_complex() else grad
        return grad[..., None, None] * torch.linalg.inv_ex(a).inverse.mH


def _logdet(input: Tensor) -> Tensor:
    signs, logarithm = _LogDeterminant.apply(input)
    return signs.log() + logarithm if input.is_complex() else torch.where(signs == -1, torch.nan, logarithm)


def _of_matrix(function: Callable[[Tensor], Any]) -> Callable[..., Any]:
    """PyTorch calls the argument `A` in some of these functions and `input` in others."""
    return lambda *args, **keywords: function(*args, *keywords.values())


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
    torch.linalg.solve: lambda A, B, left=True: _solve_ex(A, B, left=left, check_errors=True)[0],
    torch.linalg.solve_ex: lambda *args, **options: _RESULTS.linalg_solve_ex(_solve_ex(*args, **options)),
    "_linalg_solve_ex.default": _solve_with_factors,
    **dict.fromkeys((torch.linalg.det, torch.det, Tensor.det), _of_matrix(_Determinant.apply)),
    **dict.fromkeys((torch.logdet, Tensor.logdet), _logdet),
    **dict.fromkeys(
        (torch.linalg.slogdet, torch.slogdet, Tensor.slogdet),
        _of_matrix(lambda a: _RESULTS.linalg_slogdet(_LogDeterminant.apply(a))),
    ),
}
