"""SE₂(3): an attitude, a velocity and a position as one matrix, the state of inertial navigation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.base import Device
from liegrad.groups.constants import Constant
from liegrad.groups.family import Family
from liegrad.groups.se3 import SE3
from liegrad.groups.so3 import SO3
from liegrad.groups.unitary import rotation_basis

_LAST_ROWS = Constant(np.eye(5)[3:])


def _basis(n: int) -> np.ndarray:
    basis = np.zeros((9, 5, 5))
    basis[:3, :3, :3], basis[3:6, :3, 3], basis[6:, :3, 4] = rotation_basis(n), np.eye(3), np.eye(3)
    return basis


def _joined(rotation: Tensor, columns: Tensor) -> Tensor:
    top = torch.cat([rotation, columns], -1)
    return torch.cat([top, _LAST_ROWS.like(top).expand(*top.shape[:-2], -1, -1)], -2)


def _merged(pair: Tensor) -> Tensor:
    """The `(*batch, 9, 9)` matrix of a linear map, from its `(*batch, 2, 6, 6)` matrices on SE(3) for each column."""
    first, second = pair.unbind(-3)
    zeros = torch.zeros_like(first[..., :3])
    last = torch.cat([second[..., 3:, :3], zeros[..., 3:, :], second[..., 3:, 3:]], -1)
    return torch.cat([torch.cat([first, zeros], -1), last], -2)


class SE23(Family):
    """Extended poses `(*batch, 5, 5)`: `[[R, v, p], [0, 1, 0], [0, 0, 1]]`, with v and p in the world frame.

    The nine coordinates are in the body frame: a rotation vector, then the changes of v and of p. So a field that
    returns (ω, a, u) gives Ṙ = R hat(ω), v̇ = R a and ṗ = R u.

    Example:
        >>> from liegrad import SE23
        >>> state = SE23().from_parts(torch.eye(3), torch.tensor([1.0, 0, 0]), torch.zeros(3))
        >>> rotation, velocity, position = SE23().parts(state @ SE23().exp(torch.randn(9)))
    """

    closed_form = True

    def __init__(self) -> None:
        self._set_built_in("SE23()", 3, _basis)

    def _set_basis(self, basis: np.ndarray, name: str, has_cayley: bool) -> None:
        super()._set_basis(basis, name, has_cayley)
        self._rotations, self._poses = SO3(), SE3()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def from_parts(self, rotation: Tensor, velocity: Tensor, position: Tensor) -> Tensor:
        """Elements from rotations `(*batch, 3, 3)`, velocities `(*batch, 3)` and positions `(*batch, 3)`."""
        batch = torch.broadcast_shapes(rotation.shape[:-2], velocity.shape[:-1], position.shape[:-1])
        columns = torch.stack([velocity.expand(*batch, 3), position.expand(*batch, 3)], -1)
        return _joined(rotation.expand(*batch, 3, 3), columns)

    def parts(self, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rotations `(*batch, 3, 3)`, velocities `(*batch, 3)` and positions `(*batch, 3)` of elements."""
        self._check_element(g)
        return g[..., :3, :3], g[..., :3, 3], g[..., :3, 4]

    def _blocks(self, g: Tensor) -> tuple[Tensor, Tensor]:
        self._check_element(g)
        return g[..., :3, :3], g[..., :3, 3:]

    def _vectors(self, xi: Tensor) -> tuple[Tensor, Tensor]:
        """The rotation vector, and the two translations as columns `(*batch, 3, 2)`."""
        self._check_coordinates(xi)
        return xi[..., :3], torch.stack([xi[..., 3:6], xi[..., 6:]], -1)

    def _twists(self, xi: Tensor) -> Tensor:
        """The rotation with each translation in turn is a twist of SE(3): `(*batch, 2, 6)`."""
        self._check_coordinates(xi)
        return torch.stack([xi[..., :6], torch.cat([xi[..., :3], xi[..., 6:]], -1)], -2)

    def random(
        self,
        *batch: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        rotation = self._rotations.random(*batch, dtype=dtype, device=device, generator=generator)
        return _joined(rotation, torch.randn(*batch, 3, 2, dtype=dtype, device=device, generator=generator))

    def inverse(self, g: Tensor) -> Tensor:
        rotation, columns = self._blocks(g)
        return _joined(rotation.mT, -rotation.mT @ columns)

    def exp(self, xi: Tensor) -> Tensor:
        omega, columns = self._vectors(xi)
        return _joined(self._rotations.exp(omega), self._rotations.dexp(omega) @ columns)

    def log(self, g: Tensor) -> Tensor:
        rotation, columns = self._blocks(g)
        omega = self._rotations.log(rotation)
        return torch.cat([omega, *(self._rotations.dexp_inverse(omega) @ columns).unbind(-1)], -1)

    def cayley(self, xi: Tensor) -> Tensor:
        omega, columns = self._vectors(xi)
        rotation = self._rotations.cayley(omega)
        return _joined(rotation, (rotation @ columns + columns) / 2)

    def Ad(self, g: Tensor) -> Tensor:
        rotation, columns = self._blocks(g)
        return _merged(self._poses.Ad(self._poses.from_parts(rotation.unsqueeze(-3), columns.mT)))

    def ad(self, xi: Tensor) -> Tensor:
        return _merged(self._poses.ad(self._twists(xi)))

    def dexp(self, xi: Tensor) -> Tensor:
        return _merged(self._poses.dexp(self._twists(xi)))

    def dexp_inverse(self, xi: Tensor) -> Tensor:
        return _merged(self._poses.dexp_inverse(self._twists(xi)))

    def dcayley(self, xi: Tensor) -> Tensor:
        return _merged(self._poses.dcayley(self._twists(xi)))

    def dcayley_inverse(self, xi: Tensor) -> Tensor:
        return _merged(self._poses.dcayley_inverse(self._twists(xi)))

    def project(self, g: Tensor) -> Tensor:
        rotation, columns = self._blocks(g)
        return _joined(self._rotations.project(rotation), columns)

    def renormalize(self, g: Tensor) -> Tensor:
        rotation, columns = self._blocks(g)
        return _joined(self._rotations.renormalize(rotation), columns)

    def _settle(self, g: Tensor, defect: float) -> Tensor:
        rotation, columns = self._blocks(g)
        return _joined(self._rotations._settle(rotation, defect), columns)

    def defect(self, g: Tensor) -> Tensor:
        rotation = self._rotations.defect(self._blocks(g)[0])
        return torch.maximum(rotation, (g[..., 3:, :] - _LAST_ROWS.like(g)).abs().amax((-2, -1)))
