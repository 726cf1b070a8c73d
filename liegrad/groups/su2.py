"""SU(2) in closed form. Its algebra is that of SO(3), and g = w I + 2 hat(v) for a unit quaternion (v, w)."""

import math

import torch
from torch import Tensor

from liegrad.groups.constants import Constant
from liegrad.groups.matrix_functions import eye_like
from liegrad.groups.quaternions import rotation_vector
from liegrad.groups.rodrigues import coefficients
from liegrad.groups.so3 import SO3, quadratic
from liegrad.groups.unitary import SU

_ROTATIONS, _WHOLE_TURN = SO3(), Constant([0, 0, math.tau])


class SU2(SU, size=2):
    """What `SU(2)` gives."""

    closed_form = True

    def _from_quaternion(self, v: Tensor, w: Tensor) -> Tensor:
        x = self.hat(2 * v)
        return x + w.unsqueeze(-1) * eye_like(x)

    def _to_quaternion(self, g: Tensor) -> tuple[Tensor, Tensor]:
        return self.vee(g) / 2, (g[..., 0, :1] + g[..., 1, 1:]).real / 2

    def exp(self, xi: Tensor) -> Tensor:
        half = xi / 2
        c1, c2 = (c.squeeze(-1) for c in coefficients(half, 2))
        return self._from_quaternion(c1 * half, 1 - c2 * (half * half).sum(-1, keepdim=True))

    def log(self, g: Tensor) -> Tensor:
        v, w = self._to_quaternion(g)
        opposite = (w < 0) & (
            (v * v).sum(-1, keepdim=True) < torch.finfo(v.dtype).eps ** 2
        )  # −I, where any axis will do
        return torch.where(opposite, _WHOLE_TURN.like(v), rotation_vector(v, torch.where(opposite, 1, w)))

    def cayley(self, xi: Tensor) -> Tensor:
        scale = 16 / (16 + (xi * xi).sum(-1, keepdim=True))
        return self._from_quaternion(scale * xi / 2, 2 * scale - 1)

    def Ad(self, g: Tensor) -> Tensor:
        v, w = self._to_quaternion(g)
        return quadratic(_ROTATIONS.hat(v), 2 * w.unsqueeze(-1), 2 * torch.ones_like(w).unsqueeze(-1))

    def ad(self, xi: Tensor) -> Tensor:
        self._check_coordinates(xi)
        return _ROTATIONS.ad(xi)

    def bracket(self, a: Tensor, b: Tensor) -> Tensor:
        return _ROTATIONS.bracket(a, b)

    def coad(self, xi: Tensor, mu: Tensor) -> Tensor:
        return _ROTATIONS.coad(xi, mu)

    def dexp(self, xi: Tensor) -> Tensor:
        self._check_coordinates(xi)
        return _ROTATIONS.dexp(xi)

    def dexp_inverse(self, xi: Tensor) -> Tensor:
        self._check_coordinates(xi)
        return _ROTATIONS.dexp_inverse(xi)
