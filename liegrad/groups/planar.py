"""Rotations and rigid motions of the plane, in closed form. J stands for the quarter turn hat(1)."""

import torch
from torch import Tensor

from liegrad.groups.base import matvec
from liegrad.groups.exporting import atan2
from liegrad.groups.matrix_functions import eye_like
from liegrad.groups.rigid import SE
from liegrad.groups.rodrigues import coefficients
from liegrad.groups.unitary import SO


def _similarity(a: Tensor, b: Tensor) -> Tensor:
    """a I + b J, from `(*batch, 1, 1)` each."""
    return torch.cat([torch.cat([a, -b], -1), torch.cat([b, a], -1)], -2)


class SO2(SO, size=2):
    """What `SO(2)` gives. The coordinate is the angle."""

    closed_form = True

    def exp(self, xi: Tensor) -> Tensor:
        self._check_coordinates(xi)
        angle = xi.unsqueeze(-1)
        return _similarity(angle.cos(), angle.sin())

    def log(self, g: Tensor) -> Tensor:
        self._check_element(g)
        return atan2(g[..., 1, :1] - g[..., 0, 1:], g[..., 0, :1] + g[..., 1, 1:])

    def cayley(self, xi: Tensor) -> Tensor:
        scale = self.dcayley(xi)
        return _similarity(2 * scale - 1, scale * xi.unsqueeze(-1))

    def Ad(self, g: Tensor) -> Tensor:
        self._check_element(g)
        return torch.ones_like(g[..., :1, :1])

    def dexp(self, xi: Tensor) -> Tensor:
        self._check_coordinates(xi)
        return torch.ones_like(xi).unsqueeze(-1)

    dexp_inverse = dexp

    def dcayley(self, xi: Tensor) -> Tensor:
        return 1 / self.dcayley_inverse(xi)

    def dcayley_inverse(self, xi: Tensor) -> Tensor:
        self._check_coordinates(xi)
        return (1 + xi * xi / 4).unsqueeze(-1)


class SE2(SE, size=2):
    """What `SE(2)` gives. The coordinates are (θ, v), and ad³ = −θ² ad as on SO(3)."""

    closed_form = True

    def exp(self, xi: Tensor) -> Tensor:
        angle, v = self._twist(xi)
        c1, c2 = coefficients(angle, 2)
        return self.from_parts(self._rotations.exp(angle), matvec(_similarity(c1, c2 * angle.unsqueeze(-1)), v))

    def _mean_inverse(self, omega: Tensor) -> Tensor:
        c1, c2 = coefficients(omega, 2)
        return _similarity(c1 / (2 * c2), omega.unsqueeze(-1) / -2)

    def Ad(self, g: Tensor) -> Tensor:
        rotation, position = self.parts(g)
        return _with_first_row(1, position, rotation)

    def ad(self, xi: Tensor) -> Tensor:
        angle, v = self._twist(xi)
        return _with_first_row(0, v, self._rotations.hat(angle))

    def dexp(self, xi: Tensor) -> Tensor:
        ad, (_, c2, c3, _) = self.ad(xi), coefficients(xi[..., :1], 4)  # asking for four gives c₃ without cancellation
        return eye_like(ad) + c2 * ad + c3 * (ad @ ad)

    def dexp_inverse(self, xi: Tensor) -> Tensor:
        ad, (_, c2, c3, c4) = self.ad(xi), coefficients(xi[..., :1], 4)
        return eye_like(ad) - ad / 2 + (c3 / 2 - c4) / c2 * (ad @ ad)


def _with_first_row(first: float, v: Tensor, block: Tensor) -> Tensor:
    """[[first, 0], [−J v, block]]."""
    below = torch.cat([torch.stack([v[..., 1:], -v[..., :1]], -2), block], -1)
    zero = torch.zeros_like(v).unsqueeze(-2)
    return torch.cat([torch.cat([zero[..., :1] + first, zero], -1), below], -2)
