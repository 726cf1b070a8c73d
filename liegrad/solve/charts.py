"""The geometry that a step needs on one factor of the group, in the chart u ↦ g·τ(u).

The one primitive: for G = g·τ(u), a covector ν at G pulls back to Ad*_{τ(u)⁻¹} ν at g and to (dτ_{−u})* ν for u.
A *frame* holds what that needs. It depends on stored values alone, so many steps' frames are made in one call.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.linalg import cross

from liegrad.groups import SO3, Group, MatrixGroup, Power, Rn, retraction
from liegrad.groups.base import matvec
from liegrad.groups.lattice import Links
from liegrad.groups.matrix_functions import expm_derivative, eye_like
from liegrad.groups.rodrigues import coefficients

Frame = tuple[Tensor, ...]


class Chart:
    """The chart of Rⁿ, where every map is the identity. Curved factors override them."""

    flat = True

    def __init__(self, group: Group) -> None:
        self.group = group

    def move(self, g: Tensor, u: Tensor) -> Tensor:
        """g·τ(u)."""
        return g + u

    def linearize(self, g: Tensor, u: Tensor) -> tuple[Tensor, Frame]:
        """g·τ(u), and its frame."""
        return g + u, ()

    def frame(self, u: Tensor) -> Frame:
        """The frame alone."""
        return ()

    def pull(self, frame: Frame, nu: Tensor) -> tuple[Tensor, Tensor]:
        """The primitive: the covectors at g and for u."""
        return nu, nu

    def push(self, frame: Frame, eta: Tensor, du: Tensor) -> Tensor:
        """Its transpose: Ad_{τ(u)⁻¹} η + dτ_{−u} δu."""
        return eta + du

    def rate(self, u: Tensor, xi: Tensor) -> Tensor:
        """D(u) ξ = dτ⁻¹_{−u} ξ: the velocity of u that gives G the body velocity ξ."""
        return xi

    def rate_frame(self, u: Tensor, xi: Tensor) -> Frame:
        """What the derivatives of `rate` need."""
        return ()

    def rate_pull(self, frame: Frame, grad: Tensor) -> tuple[Tensor | None, Tensor]:
        """The covectors for u (None is zero) and for ξ."""
        return None, grad

    def rate_push(self, frame: Frame, du: Tensor, dxi: Tensor) -> Tensor:
        """The variation of `rate`."""
        return dxi


class _Curved(Chart):
    flat = False

    def __init__(self, group: Group, name: str) -> None:
        super().__init__(group)
        self.tau = retraction(group, name)
        # Small groups form their dim × dim matrices. For SO(n) those cost n⁶, and their action only n³.
        self.matrices: Any = group if isinstance(group, MatrixGroup) and not group.closed_form else None

    def move(self, g: Tensor, u: Tensor) -> Tensor:
        return self.group.compose(g, self.tau(u))

    def linearize(self, g: Tensor, u: Tensor) -> tuple[Tensor, Frame]:
        step = self.tau(u)
        return self.group.compose(g, step), self._frame(u, step)

    def frame(self, u: Tensor) -> Frame:
        return self._frame(u, self.tau(u))

    def _frame(self, u: Tensor, step: Tensor) -> Frame:
        if self.matrices is None:
            return (torch.cat([self.group.Ad(self.group.inverse(step)), self.tau.tangent(-u)], -1),)
        return self.group.hat(u), step, self.group.inverse(step)

    def _derivative(self, x: Tensor, step: Tensor, direction: Tensor) -> Tensor:
        """The derivative of τ at the matrix x, where τ(x) = step."""
        raise NotImplementedError

    def pull(self, frame: Frame, nu: Tensor) -> tuple[Tensor, Tensor]:
        if self.matrices is None:
            at_g, for_u = (nu.unsqueeze(-2) @ frame[0]).squeeze(-2).chunk(2, -1)
            return at_g, for_u
        x, step, inverse = frame
        grad = inverse.mH @ self.matrices.vee_adjoint(nu)
        return self.matrices.hat_adjoint(grad @ step.mH), self.matrices.hat_adjoint(
            self._derivative(x.mH, step.mH, grad)
        )

    def push(self, frame: Frame, eta: Tensor, du: Tensor) -> Tensor:
        if self.matrices is None:
            return matvec(frame[0], torch.cat([eta, du], -1))
        x, step, inverse = frame
        return self.group.vee(inverse @ (self.group.hat(eta) @ step + self._derivative(x, step, self.group.hat(du))))


class _Exponential(_Curved):
    """D(u) = Σ cⱼ ad_uʲ, cut where the method's order allows."""

    def __init__(self, group: Group, order: int) -> None:
        super().__init__(group, "exp")
        series = [Fraction(1)]
        for n in range(1, order - 1):
            series.append(-sum((c * self._reciprocal(n - j) for j, c in enumerate(series)), Fraction()))
        self.series = [float(c) for c in (series if series[-1] else series[:-1])]

    @staticmethod
    def _reciprocal(k: int) -> Fraction:
        """The term in xᵏ of one over the series, which is (1 − e⁻ˣ) / x."""
        return Fraction((-1) ** k, math.factorial(k + 1))

    def _derivative(self, x: Tensor, step: Tensor, direction: Tensor) -> Tensor:
        return expm_derivative(x, direction)

    def rate(self, u: Tensor, xi: Tensor) -> Tensor:
        total = xi
        for c in self.series[1:]:
            xi = self.group.bracket(u, xi)
            total = torch.add(total, xi, alpha=c)
        return total

    def rate_frame(self, u: Tensor, xi: Tensor) -> Frame:
        powers = [xi]
        for _ in self.series[2:]:
            powers.append(self.group.bracket(u, powers[-1]))
        return (u, *powers) if len(self.series) > 1 else ()

    def rate_pull(self, frame: Frame, grad: Tensor) -> tuple[Tensor | None, Tensor]:
        if not frame:
            return None, grad
        (u, *powers), for_u, carried = frame, None, grad * self.series[-1]
        for c, power in zip(self.series[-2::-1], powers[::-1], strict=True):
            term = self.group.coad(power, carried)
            for_u = -term if for_u is None else for_u - term
            carried = torch.add(self.group.coad(u, carried), grad, alpha=c)
        return for_u, carried

    def rate_push(self, frame: Frame, du: Tensor, dxi: Tensor) -> Tensor:
        total = dxi
        for c, power in zip(self.series[1:], frame[1:], strict=True):
            dxi = self.group.bracket(du, power) + self.group.bracket(frame[0], dxi)
            total = torch.add(total, dxi, alpha=c)
        return total


class _TwoSided(_Exponential):
    """D(u) = (x / sinh x)(1 + Ad exp u) / 2 with x = ad_u, where only the first factor is cut.

    That factor is even, so D(u) = D(−u) Ad exp u holds exactly, and the step of g⁻¹ is the inverse of the step of g.
    With the plain series the two differ by the method's error.
    """

    group: MatrixGroup

    @staticmethod
    def _reciprocal(k: int) -> Fraction:
        return Fraction(1 - k % 2, math.factorial(k + 1))

    def _mean(self, step: Tensor, xi: Tensor, turned: Tensor) -> Tensor:
        return (xi + self.group.vee(step @ self.group.hat(turned) @ self.group.inverse(step))) / 2

    def rate(self, u: Tensor, xi: Tensor) -> Tensor:
        return super().rate(u, self._mean(self.tau(u), xi, xi))

    def rate_frame(self, u: Tensor, xi: Tensor) -> Frame:
        step = self.tau(u)
        return xi, step, *self._frame(u, step), *super().rate_frame(u, self._mean(step, xi, xi))

    def _parts(self, frame: Frame) -> tuple[Tensor, Tensor, Frame, Frame]:
        """ξ, exp u, the frame of that, and the frame of the series."""
        end = 3 if self.matrices is None else 5
        return frame[0], frame[1], frame[2:end], frame[end:]

    def rate_pull(self, frame: Frame, grad: Tensor) -> tuple[Tensor | None, Tensor]:
        group, (xi, step, move, series) = self.group, self._parts(frame)
        for_u, for_mean = super().rate_pull(series, grad / 2)
        turned = group.hat_adjoint(step.mH @ group.vee_adjoint(for_mean) @ group.inverse(step).mH)
        through_step = self.pull(move, -group.coad(xi, turned))[1]
        return through_step if for_u is None else torch.add(through_step, for_u, alpha=2), for_mean + turned

    def rate_push(self, frame: Frame, du: Tensor, dxi: Tensor) -> Tensor:
        xi, step, move, series = self._parts(frame)
        turned = dxi + self.group.bracket(self.push(move, torch.zeros_like(du), du), xi)
        return super().rate_push(series, du, self._mean(step, dxi, turned))


class _Rotations(_Exponential):
    """SO(3), where exp and dexp act on a vector by two cross products. Forming their matrices takes twice as long."""

    def move(self, g: Tensor, u: Tensor) -> Tensor:
        return _turned(g, u, *coefficients(u, 2))

    def linearize(self, g: Tensor, u: Tensor) -> tuple[Tensor, Frame]:
        c = coefficients(u, 3)
        return _turned(g, u, *c[:2]), (u, *(x.squeeze(-1) for x in c))

    def frame(self, u: Tensor) -> Frame:
        return u, *(x.squeeze(-1) for x in coefficients(u, 3))

    def pull(self, frame: Frame, nu: Tensor) -> tuple[Tensor, Tensor]:
        u, c1, c2, c3 = frame
        once = cross(u, nu)
        twice = cross(u, once)
        return nu.addcmul(c1, once).addcmul(c2, twice), nu.addcmul(c2, once).addcmul(c3, twice)

    def push(self, frame: Frame, eta: Tensor, du: Tensor) -> Tensor:
        u, c1, c2, c3 = frame
        return eta + du + cross(u, cross(u, c2 * eta + c3 * du) - c1 * eta - c2 * du)


def _turned(g: Tensor, u: Tensor, c1: Tensor, c2: Tensor) -> Tensor:
    """g (I + c₁ hat(u) + c₂ hat(u)²). A row times hat(u) is that row crossed with u."""
    u = u.unsqueeze(-2)
    once = cross(g, u)
    return g.addcmul(c1, once).addcmul(c2, cross(once, u))


class _Cayley(_Curved):
    """D(u) ξ = (I + u/2) ξ (I − u/2)."""

    group: MatrixGroup

    def _derivative(self, x: Tensor, step: Tensor, direction: Tensor) -> Tensor:
        mean = (step + eye_like(step)) / 2
        return mean @ direction @ mean

    def rate(self, u: Tensor, xi: Tensor) -> Tensor:
        left, x, right = self.rate_frame(u, xi)
        return self.group.vee(left @ x @ right)

    def rate_frame(self, u: Tensor, xi: Tensor) -> Frame:
        half = self.group.hat(u / 2)
        eye = eye_like(half)
        return eye + half, self.group.hat(xi), eye - half

    def rate_pull(self, frame: Frame, grad: Tensor) -> tuple[Tensor | None, Tensor]:
        left, x, right = (matrix.mH for matrix in frame)
        m = self.group.vee_adjoint(grad)
        return self.group.hat_adjoint(m @ right @ x - x @ left @ m) / 2, self.group.hat_adjoint(left @ m @ right)

    def rate_push(self, frame: Frame, du: Tensor, dxi: Tensor) -> Tensor:
        (left, x, right), half = frame, self.group.hat(du / 2)
        return self.group.vee(left @ self.group.hat(dxi) @ right + half @ x @ right - left @ x @ half)


class Atlas:
    """A chart for each factor. The copies in a `Power` are one more batch axis of its chart."""

    def __init__(self, group: Group, name: str, order: int) -> None:
        self.charts: list[Chart] = []
        for factor in group.factors:
            base = factor.group if isinstance(factor, Power) else factor
            if isinstance(base, Rn):
                self.charts.append(Chart(base))
            elif name == "exp" and isinstance(factor, Links):
                self.charts.append(_TwoSided(base, order))
            elif name == "exp":
                self.charts.append((_Rotations if type(base) is SO3 else _Exponential)(base, order))
            else:
                self.charts.append(_Cayley(base, name))
        self._dims = [factor.dim for factor in group.factors]
        self._copies = {i: factor.n for i, factor in enumerate(group.factors) if isinstance(factor, Power)}

    def split(self, xi: Tensor) -> Sequence[Tensor]:
        """Coordinates `(*batch, dim)`, as one tensor for each chart."""
        parts = xi.split_with_sizes(self._dims, -1) if len(self._dims) > 1 else (xi,)
        if not self._copies:
            return parts
        sizes = {i: (n, self._dims[i] // n) for i, n in self._copies.items()}
        return [x.unflatten(-1, sizes[i]) if i in sizes else x for i, x in enumerate(parts)]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """The inverse of `split`."""
        if self._copies:
            parts = [x.flatten(-2) if i in self._copies else x for i, x in enumerate(parts)]
        return torch.cat(list(parts), -1) if len(parts) > 1 else parts[0]


@cache
def atlas_of(group: Group, name: str, order: int) -> Atlas:
    """The atlas for a retraction and a method's order, built once."""
    return Atlas(group, name, order)
