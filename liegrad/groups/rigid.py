"""SE(n): rigid motions as homogeneous matrices [[R, p], [0, 1]]."""

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.base import Device, matvec, positive_size
from liegrad.groups.constants import Constant
from liegrad.groups.family import Family
from liegrad.groups.matrix_functions import expm_and_mean, invert
from liegrad.groups.unitary import SO, rotation_basis


def _twist_basis(n: int) -> np.ndarray:
    basis = np.zeros((n * (n + 1) // 2, n + 1, n + 1))
    basis[:-n, :n, :n], basis[-n:, :n, n] = rotation_basis(n), np.eye(n)
    return basis


class SE(Family):
    """Poses in n dimensions, as matrices `(*batch, n + 1, n + 1)` of the form `[[R, p], [0, 1]]`. `SE(3)` is `SE3()`.

    The coordinates `(*batch, n (n + 1) / 2)` are those of `SO(n)`, followed by n for the translation.

    Examples:
        >>> from liegrad import SE, SO
        >>> pose = SE(2).from_parts(SO(2).exp(torch.tensor([0.3])), torch.tensor([1.0, 2.0]))
        >>> pose.shape, SE(2).dim
        (torch.Size([3, 3]), 3)
    """

    def __init__(self, n: int) -> None:
        n = positive_size(n, "SE(n)", least=2)
        self._set_built_in("SE3()" if n == 3 else f"SE({n})", n, _twist_basis)

    def _set_basis(self, basis: np.ndarray, name: str, has_cayley: bool) -> None:
        super()._set_basis(basis, name, has_cayley)
        n = self.shape[0] - 1
        self._rotations, self._last_row = SO(n), Constant(np.eye(n + 1)[n:])

    def from_parts(self, rotation: Tensor, position: Tensor) -> Tensor:
        """Poses from rotations `(*batch, n, n)` and positions `(*batch, n)`."""
        if rotation.shape[:-2] != position.shape[:-1]:
            batch = torch.broadcast_shapes(rotation.shape[:-2], position.shape[:-1])
            rotation, position = rotation.expand(*batch, -1, -1), position.expand(*batch, -1)
        top = torch.cat([rotation, position.unsqueeze(-1)], -1)
        return torch.cat([top, self._last_row.like(top).expand(*top.shape[:-2], -1, -1)], -2)

    def parts(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """The rotations `(*batch, n, n)` and positions `(*batch, n)` of poses."""
        self._check_element(g)
        return g[..., :-1, :-1], g[..., :-1, -1]

    def _twist(self, xi: Tensor) -> tuple[Tensor, Tensor]:
        self._check_coordinates(xi)
        return xi[..., : self._rotations.dim], xi[..., self._rotations.dim :]

    def random(
        self,
        *batch: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        rotation = self._rotations.random(*batch, dtype=dtype, device=device, generator=generator)
        return self.from_parts(
            rotation, torch.randn(rotation.shape[:-1], dtype=dtype, device=device, generator=generator)
        )

    def inverse(self, g: Tensor) -> Tensor:
        rotation, position = self.parts(g)
        return self.from_parts(rotation.mT, -matvec(rotation.mT, position))

    def exp(self, xi: Tensor) -> Tensor:
        omega, v = self._twist(xi)
        rotation, mean = expm_and_mean(self._rotations.hat(omega))
        return self.from_parts(rotation, matvec(mean, v))

    def _mean_inverse(self, omega: Tensor) -> Tensor:
        return invert(expm_and_mean(self._rotations.hat(omega))[1])

    def log(self, g: Tensor) -> Tensor:
        rotation, position = self.parts(g)
        omega = self._rotations.log(rotation)
        return torch.cat([omega, matvec(self._mean_inverse(omega), position)], -1)

    def cayley(self, xi: Tensor) -> Tensor:
        omega, v = self._twist(xi)
        rotation = self._rotations.cayley(omega)
        return self.from_parts(rotation, (matvec(rotation, v) + v) / 2)

    def project(self, g: Tensor) -> Tensor:
        rotation, position = self.parts(g)
        return self.from_parts(self._rotations.project(rotation), position)

    def renormalize(self, g: Tensor) -> Tensor:
        rotation, position = self.parts(g)
        return self.from_parts(self._rotations.renormalize(rotation), position)

    def _settle(self, g: Tensor, defect: float) -> Tensor:
        rotation, position = self.parts(g)
        return self.from_parts(self._rotations._settle(rotation, defect), position)

    def defect(self, g: Tensor) -> Tensor:
        rotation = self._rotations.defect(self.parts(g)[0])
        return torch.maximum(rotation, (g[..., -1, :] - self._last_row.like(g)[0]).abs().amax(-1))
