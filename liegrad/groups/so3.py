"""Rotations of three-dimensional space, in closed form. K stands for hat(ω)."""

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.constants import Constant
from liegrad.groups.exporting import atan2
from liegrad.groups.matrix_functions import trace
from liegrad.groups.quaternions import rotation_vector, to_quaternion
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


class SO3(SO, size=3):
    """Rotations of three-dimensional space, as matrices `(*batch, 3, 3)` that take body coordinates to the world's.

    The coordinates `(*batch, 3)` are a rotation vector, the axis times the angle in radians: hat(ω) x = ω × x.
    The methods are those of `Group`.

    Examples:
        >>> from liegrad import SO3
        >>> R = SO3().exp(torch.tensor([0.0, 0.0, 0.5]))  # half a radian about z
        >>> R[:, 0]  # where the body's x axis points
        tensor([0.8776, 0.4794, 0.0000])
        >>> SO3().distance(R, SO3().identity())
        tensor(0.5000)
    """

    closed_form = True

    def __init__(self, n: int = 3) -> None:
        if n != 3:
            raise ValueError(f"SO3() takes no size. For rotations in {n} dimensions use SO({n}).")
        self._set_built_in("SO3()", 3, rotation_basis)

    def exp(self, xi: Tensor) -> Tensor:
        return quadratic(self.hat(xi), *coefficients(xi, 2))

    def log(self, g: Tensor) -> Tensor:
        return rotation_vector(*to_quaternion(g, order="xyzw").split([3, 1], -1))

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        relative = a.mT @ b
        sine = torch.linalg.vector_norm(self.vee(relative), dim=-1)
        return atan2(sine, (trace(relative) - 1) / 2)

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
