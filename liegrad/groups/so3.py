"""Rotations of three-dimensional space, in closed form. K stands for hat(ω)."""

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.constants import Constant
from liegrad.groups.quaternions import to_quaternion
from liegrad.groups.rodrigues import coefficients
from liegrad.groups.unitary import SO, rotation_basis

_EYE = Constant(np.eye(3))


def quadratic(k: Tensor, linear: Tensor | float, square: Tensor) -> Tensor:
    """I + linear·K + square·K²."""
    return torch.addcmul(_EYE.like(k) + linear * k, square, k @ k)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.cross(*((a, b) if a.dim() == b.dim() else torch.broadcast_tensors(a, b)))


def _cayley_scale(omega: Tensor) -> Tensor:
    return (4 / (4 + (omega * omega).sum(-1)))[..., None, None]


class SO3(SO):
    """Rotation matrices `(*batch, 3, 3)`. The coordinates are a rotation vector: hat(ω) x = ω × x."""

    closed_form = True

    def __init__(self, n: int = 3) -> None:
        if n != 3:
            raise ValueError(f"SO3() takes no size. For rotations in {n} dimensions use SO({n}).")
        self._set_built_in("SO3()", lambda: rotation_basis(3))

    def exp(self, xi: Tensor) -> Tensor:
        return quadratic(self.hat(xi), *coefficients(xi, 2))

    def log(self, g: Tensor) -> Tensor:
        v, w = to_quaternion(g, order="xyzw").split([3, 1], -1)
        square = (v * v).sum(-1, keepdim=True)  # sin²(θ/2)
        small = square < 1e-3
        sine = torch.where(small, 1, square).sqrt()
        series = 1 + square * (
            1 / 6 + square * (3 / 40 + square * (5 / 112 + square * (35 / 1152 + square * 63 / 2816)))
        )
        return 2 * v * torch.where(small, series, torch.atan2(sine, w) / sine)

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        relative = a.mT @ b
        sine = torch.linalg.vector_norm(self.vee(relative), dim=-1)
        return torch.atan2(sine, (relative.diagonal(dim1=-2, dim2=-1).sum(-1) - 1) / 2)

    def cayley(self, xi: Tensor) -> Tensor:
        scale = _cayley_scale(xi)
        return quadratic(self.hat(xi), scale, scale / 2)

    def Ad(self, g: Tensor) -> Tensor:
        return g

    def ad(self, xi: Tensor) -> Tensor:
        return self.hat(xi)

    def bracket(self, a: Tensor, b: Tensor) -> Tensor:
        return _cross(a, b)

    def coad(self, xi: Tensor, mu: Tensor) -> Tensor:
        return _cross(mu, xi)

    def covector(self, g: Tensor, grad: Tensor) -> Tensor:
        return _cross(grad, g).sum(-2)

    def dexp(self, xi: Tensor) -> Tensor:
        return quadratic(self.hat(xi), *coefficients(xi, 3)[1:])

    def dexp_inverse(self, xi: Tensor) -> Tensor:
        _, c2, c3, c4 = coefficients(xi, 4)
        return quadratic(self.hat(xi), -0.5, (c3 / 2 - c4) / c2)

    def dcayley(self, xi: Tensor) -> Tensor:
        return _cayley_scale(xi) * (_EYE.like(xi) + self.hat(xi) / 2)

    def dcayley_inverse(self, xi: Tensor) -> Tensor:
        return _EYE.like(xi) - self.hat(xi) / 2 + xi.unsqueeze(-1) * xi.unsqueeze(-2) / 4

    def _determinant(self, g: Tensor) -> Tensor:
        x, y, z = g.unbind(-2)
        return (torch.linalg.cross(x, y) * z).sum(-1)
