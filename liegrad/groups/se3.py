"""Rigid motions of three-dimensional space, in closed form. K stands for hat(ω), and V for hat(v)."""

import torch
from torch import Tensor

from liegrad.groups.base import matvec
from liegrad.groups.matrix_functions import blocks, eye_like
from liegrad.groups.rigid import SE
from liegrad.groups.rodrigues import coefficients
from liegrad.groups.so3 import quadratic


def _lower(top: Tensor, corner: Tensor, bottom: Tensor) -> Tensor:
    return blocks(top, torch.zeros_like(top), corner, bottom)


class SE3(SE, size=3):
    """Poses in three-dimensional space, as matrices `(*batch, 4, 4)` of the form `[[R, p], [0, 1]]`.

    The coordinates `(*batch, 6)` are a twist (ω, v): the angular velocity and then the linear one, both in the body
    frame. The methods are those of `Group` and `SE`.

    Examples:
        >>> from liegrad import SE3
        >>> pose = SE3().exp(torch.tensor([0.0, 0.0, 1.0, 1.0, 0.0, 0.0]))  # drive along x while turning left
        >>> rotation, position = SE3().parts(pose)
        >>> position
        tensor([0.8415, 0.4597, 0.0000])
    """

    closed_form = True

    def __init__(self, n: int = 3) -> None:
        if n != 3:
            raise ValueError(f"SE3() takes no size. For poses in {n} dimensions use SE({n}).")
        super().__init__(3)

    def exp(self, xi: Tensor) -> Tensor:
        omega, v = self._twist(xi)
        k, (c1, c2, c3) = self._rotations.hat(omega), coefficients(omega, 3)
        return self.from_parts(quadratic(k, c1, c2), matvec(quadratic(k, c2, c3), v))

    def _mean_inverse(self, omega: Tensor) -> Tensor:
        return self._rotations.dexp_inverse(omega)

    def Ad(self, g: Tensor) -> Tensor:
        rotation, position = self.parts(g)
        return _lower(rotation, self._rotations.hat(position) @ rotation, rotation)

    def ad(self, xi: Tensor) -> Tensor:
        k, v = map(self._rotations.hat, self._twist(xi))
        return _lower(k, v, k)

    def bracket(self, a: Tensor, b: Tensor) -> Tensor:
        (omega, v), (alpha, w), cross = self._twist(a), self._twist(b), self._rotations.bracket
        return torch.cat([cross(omega, alpha), cross(omega, w) + cross(v, alpha)], -1)

    def coad(self, xi: Tensor, mu: Tensor) -> Tensor:
        (omega, v), (pi, p), cross = self._twist(xi), self._twist(mu), self._rotations.bracket
        return torch.cat([cross(pi, omega) + cross(p, v), cross(p, omega)], -1)

    def _dexp_blocks(self, xi: Tensor) -> tuple[Tensor, Tensor]:
        """The rotation's dexp(ω) = I + c₂K + c₃K², and its derivative along v."""
        omega, v = self._twist(xi)
        k, vh = self._rotations.hat(omega), self._rotations.hat(v)
        _, c2, c3, c4, c5 = coefficients(omega, 5)
        pitch = (omega * v).sum(-1)[..., None, None]
        along_v = c2 * vh + c3 * (k @ vh + vh @ k) + pitch * ((2 * c4 - c3) * k + (3 * c5 - c4) * (k @ k))
        return quadratic(k, c2, c3), along_v

    def dexp(self, xi: Tensor) -> Tensor:
        diagonal, corner = self._dexp_blocks(xi)
        return _lower(diagonal, corner, diagonal)

    def dexp_inverse(self, xi: Tensor) -> Tensor:
        inverse = self._mean_inverse(self._twist(xi)[0])
        return _lower(inverse, -inverse @ self._dexp_blocks(xi)[1] @ inverse, inverse)

    def dcayley(self, xi: Tensor) -> Tensor:
        omega, v = self._twist(xi)
        top, rotation = self._rotations.dcayley(omega), self._rotations.cayley(omega)
        return _lower(top, self._rotations.hat(v) @ top / 2, (rotation + eye_like(rotation)) / 2)

    def dcayley_inverse(self, xi: Tensor) -> Tensor:
        omega, v = self._twist(xi)
        k = self._rotations.hat(omega)
        bottom = eye_like(k) - k / 2
        return _lower(self._rotations.dcayley_inverse(omega), -bottom @ self._rotations.hat(v) / 2, bottom)
