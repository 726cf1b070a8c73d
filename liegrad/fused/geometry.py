"""The geometry of SO(3) and SE(3), on a register of samples at a time.

``rigid`` chooses SE(3) over SO(3), and ``cayley`` the Cayley map over exp. An element is its matrix, row by row. A
vector of the algebra, or a covector, is a pair (angular part, linear part), where the second is None on SO(3).
"""

from typing import Any

import numpy as np

from liegrad.fused.elementary import stumpff
from liegrad.fused.lanes import Lanes, Rows, rowwise

Vector = Any  # an object array of three Lanes
Pair = tuple[Vector, Vector]


def _cross(a: Vector, b: Vector) -> Vector:
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def _pair(rigid: bool, rows: Rows) -> Pair:
    return rows[:3], rows[3:6] if rigid else None


def _add(rows: Rows, pair: Pair, factor: float = 1.0) -> None:
    rows[:3] += factor * pair[0]
    if pair[1] is not None:
        rows[3:6] += factor * pair[1]


def _matrix(rigid: bool, rows: Rows) -> Any:
    return rows[:16].reshape(4, 4) if rigid else rows[:9].reshape(3, 3)


def _bracket(x: Pair, y: Pair) -> Pair:
    return _cross(x[0], y[0]), None if x[1] is None else _cross(x[0], y[1]) + _cross(x[1], y[0])


def _coad(x: Pair, covector: Pair) -> Pair:
    """ad(x)ᵀ covector."""
    p, q = covector
    return (_cross(p, x[0]), None) if q is None else (_cross(p, x[0]) + _cross(q, x[1]), _cross(q, x[0]))


class _Retraction:
    """τ(w, v) = (I + a ŵ + b ŵ², (I + α ŵ + β ŵ²) v), whose coefficients depend on z = |w|² alone."""

    def __init__(self, cayley: bool, w: Vector) -> None:
        self.cayley, self.w = cayley, w
        self.z = w @ w
        if cayley:
            s = 1 / (1 + 0.25 * self.z)
            self.a, self.b, self.alpha, self.beta = s, 0.5 * s, 0.5 * s, 0.25 * s
            self.alpha_slope, self.beta_slope = -0.125 * s * s, -0.0625 * s * s
        else:
            c1, c2, c3, c4, c5 = stumpff(self.z)
            self.a, self.b, self.alpha, self.beta = c1, c2, c2, c3
            self.alpha_slope, self.beta_slope = c4 - 0.5 * c3, 1.5 * c5 - 0.5 * c4

    def _quadratic(self, first: Lanes, second: Lanes, x: Vector) -> Vector:
        once = _cross(self.w, x)
        return x + (first * once + second * _cross(self.w, once))

    def rotate(self, x: Vector, inverse: bool = False) -> Vector:
        return self._quadratic(-self.a if inverse else self.a, self.b, x)

    def translation(self, v: Vector, transpose: bool = False) -> Vector:
        return self._quadratic(-self.alpha if transpose else self.alpha, self.beta, v)

    def pull_rotation(self, covector: Vector) -> Vector:
        """(dτ at −w)ᵀ covector, on SO(3)."""
        if self.cayley:
            return self.a * covector + self.b * _cross(self.w, covector)
        return self.translation(covector)

    def pull_translation(self, v: Vector, covector: Vector) -> Vector:
        """The gradient in w of ⟨covector, translation(v)⟩."""
        w, once = self.w, _cross(self.w, v)
        radial = self.alpha_slope * (covector @ once) + self.beta_slope * (covector @ _cross(w, once))
        return (
            self.alpha * _cross(v, covector)
            + self.beta * (covector * (w @ v) + v * (w @ covector))
            + 2 * (radial - self.beta * (covector @ v)) * w
        )


@rowwise
def retract(rigid: bool, cayley: bool, target: Rows, g: Rows, u: Rows) -> None:
    """target = g τ(u). The target may be g."""
    w, v = _pair(rigid, u)
    tau, matrix = _Retraction(cayley, w), _matrix(rigid, g)
    if rigid:
        matrix[:3, 3] += matrix[:3, :3] @ tau.translation(v)
    for row in matrix[:3, :3]:
        row[:] = tau.rotate(row, inverse=True)
    target[: matrix.size] = matrix.ravel()


@rowwise
def pull_retraction(rigid: bool, cayley: bool, mu: Rows, u_bar: Rows, u: Rows, nu: Rows) -> None:
    """Pull the covector ν at g τ(u) back: add Ad*(τ(u)⁻¹) ν to μ, and (dτ at −u)* ν to ū."""
    (w, v), (p, q) = _pair(rigid, u), _pair(rigid, nu)
    tau = _Retraction(cayley, w)
    if rigid:
        q = tau.rotate(q)
        _add(mu, (tau.rotate(p) + _cross(tau.translation(v), q), q))
        _add(u_bar, (tau.pull_rotation(p) + tau.pull_translation(v, q), tau.translation(q, transpose=True)))
    else:
        _add(mu, (tau.rotate(p), None))
        _add(u_bar, (tau.pull_rotation(p), None))


@rowwise
def add_covector(rigid: bool, nu: Rows, g: Rows, gradient: Rows) -> None:
    """Add the covector νᵢ = ⟨gradient, g Eᵢ⟩ of an ambient gradient."""
    rotation, ambient = _matrix(rigid, g)[:3, :3], _matrix(rigid, gradient)
    first, second, third = (_cross(ambient[i, :3], rotation[i]) for i in range(3))
    _add(nu, (first + second + third, ambient[:3, 3] @ rotation if rigid else None))


@rowwise
def renormalize(rigid: bool, g: Rows) -> None:
    """R ← R (3I − RᵀR) / 2."""
    matrix = _matrix(rigid, g)
    rotation = matrix[:3, :3]
    rotation += rotation @ (0.5 * (np.eye(3) - rotation.T @ rotation))
    g[: matrix.size] = matrix.ravel()


@rowwise
def add_defect(rigid: bool, total: Rows, g: Rows) -> None:
    """Add the squares of the residuals of RᵀR = I, det R = 1 and the last row, in units of the dtype's precision."""
    matrix = _matrix(rigid, g)
    rotation = matrix[:3, :3]
    residuals = [*(rotation.T @ rotation - np.eye(3))[np.triu_indices(3)]]
    residuals.append(rotation[0] @ _cross(rotation[1], rotation[2]) - 1)
    if rigid:
        residuals += [*(matrix[3] - np.eye(4)[3])]
    scaled = np.array(residuals) * 2.0 ** (52 if total[0].double else 23)
    total[0] += scaled @ scaled


@rowwise
def add_bracket(rigid: bool, target: Rows, u: Rows, y: Rows) -> None:
    """target += [u, y]."""
    _add(target, _bracket(_pair(rigid, u), _pair(rigid, y)))


@rowwise
def pull_bracket(rigid: bool, u_bar: Rows, y_bar: Rows, u: Rows, y: Rows, covector: Rows) -> None:
    """Add the gradients of ⟨covector, [u, y]⟩."""
    weight = _pair(rigid, covector)
    _add(y_bar, _coad(_pair(rigid, u), weight))
    _add(u_bar, _coad(_pair(rigid, y), weight), -1.0)


@rowwise
def add_cayley_terms(rigid: bool, target: Rows, u: Rows, xi: Rows) -> None:
    """target += (I + u/2) ξ (I − u/2) − ξ, which is [u, ξ]/2 − u ξ u/4."""
    (w, v), (a, b) = _pair(rigid, u), _pair(rigid, xi)
    _add(target, _bracket((w, v), (a, b)), 0.5)
    _add(target, ((w @ a) * w, _cross(_cross(a, v), w) if rigid else None), 0.25)


@rowwise
def pull_cayley_terms(rigid: bool, u_bar: Rows, xi_bar: Rows, u: Rows, xi: Rows, covector: Rows) -> None:
    """Add the gradients of ⟨covector, [u, ξ]/2 − u ξ u/4⟩."""
    (w, v), (a, b), (p, q) = _pair(rigid, u), _pair(rigid, xi), _pair(rigid, covector)
    _add(xi_bar, _coad((w, v), (p, q)), 0.5)
    _add(u_bar, _coad((a, b), (p, q)), -0.5)
    a_bar, w_bar, v_bar = (p @ w) * w, (p @ w) * a + (w @ a) * p, None
    if rigid:
        turned = _cross(w, q)
        a_bar, w_bar, v_bar = a_bar + _cross(v, turned), w_bar + _cross(q, _cross(a, v)), _cross(turned, a)
    _add(xi_bar, (a_bar, None), 0.25)
    _add(u_bar, (w_bar, v_bar), 0.25)
