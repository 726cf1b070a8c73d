"""The sphere of directions. It is no group, but rotations move it, so its flows are solved on SO(3)."""

import torch
from torch import Tensor
from torch.linalg import cross, vector_norm
from torch.nn.functional import normalize

from liegrad.groups.base import Device, Group
from liegrad.groups.exporting import atan2
from liegrad.groups.lattice import Lattice
from liegrad.groups.matrix import ADMITTED_DEFECT
from liegrad.groups.transforms import values


class Sphere:
    """Directions, as unit vectors `(*batch, 3)`. A velocity is a vector `(*batch, 3)` in the same axes.

    The sphere is a space for the densities of `Flow`. It is not a group, so `odeint` and `Product` do not take it.

    Examples:
        >>> from liegrad import Sphere
        >>> x, y = torch.eye(3)[:2]
        >>> Sphere().interpolate(x, y, 0.5)
        tensor([0.7071, 0.7071, 0.0000])
    """

    dim = 2
    shape = (3,)

    def __repr__(self) -> str:
        return "Sphere()"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sphere)

    def __hash__(self) -> int:
        return hash(Sphere)

    def batch_shape(self, x: Tensor) -> torch.Size:
        """The leading axes of `x`."""
        return x.shape[:-1]

    def random(
        self,
        *batch: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Uniformly distributed directions `(*batch, 3)`."""
        return self.project(torch.randn(*batch, 3, dtype=dtype, device=device, generator=generator))

    def project(self, x: Tensor) -> Tensor:
        """The unit vectors along `x` `(*batch, 3)`."""
        return x / vector_norm(x, dim=-1, keepdim=True)

    def defect(self, x: Tensor) -> Tensor:
        """How far `(*batch,)` the length is from one."""
        return (vector_norm(x, dim=-1) - 1).abs()

    def admit(self, x: Tensor, name: str = "x") -> Tensor:
        """A user's directions, checked and projected differentiably. One that is far from unit length is refused."""
        if not isinstance(x, Tensor) or x.dtype not in (torch.float32, torch.float64):
            got = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"{name} must be a float32 or float64 tensor for {self}, got {got}.")
        if x.shape[-1:] != self.shape:
            raise ValueError(f"{name} must be unit vectors of shape (*batch, 3) for {self}, got {tuple(x.shape)}.")
        if not (values(self.defect(x.detach())) <= ADMITTED_DEFECT).all():
            raise ValueError(
                f"{name} holds vectors that are not finite or not of length one. Check how they were built, or call "
                "Sphere().project() on them if their directions are what you want."
            )
        return self.project(x)

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        """The angle `(*batch,)` between two directions."""
        a, b = torch.broadcast_tensors(a, b)
        return atan2(vector_norm(cross(a, b), dim=-1), (a * b).sum(-1))

    def interpolate(self, a: Tensor, b: Tensor, s: float | Tensor) -> Tensor:
        """The great circle from a at s = 0 to b at s = 1. `s` broadcasts against the batch."""
        return self.arc(a, b, s)[0]

    def arc(self, a: Tensor, b: Tensor, s: float | Tensor) -> tuple[Tensor, Tensor]:
        """`interpolate`, and its derivative in s. Between opposite points it takes any half circle."""
        a, b = torch.broadcast_tensors(a, b)
        angle, axes = self.distance(a, b).unsqueeze(-1), self.lift(a)[..., :2]
        towards = (b.unsqueeze(-1) * axes).sum(-2)
        towards = normalize(torch.where((towards == 0).all(-1, keepdim=True), 1, towards), dim=-1, eps=1e-30)
        heading = (axes * towards.unsqueeze(-2)).sum(-1)
        turned = angle * (s.to(a).unsqueeze(-1) if isinstance(s, Tensor) else s)
        return a * turned.cos() + heading * turned.sin(), angle * (heading * turned.cos() - a * turned.sin())

    def lift(self, x: Tensor) -> Tensor:
        """Rotations `(*batch, 3, 3)` with R·e₃ = x: the shortest turn from the nearer pole."""
        a, b, c = x.unbind(-1)
        pole = torch.where(c < 0, -1, 1)
        first = torch.stack([1 - a * a / (1 + pole * c), -a * b / (1 + pole * c), -pole * a], -1)
        return torch.stack([first, cross(x, first), x], -1)


Space = Group | Sphere | Lattice
"""Where a density lives."""
