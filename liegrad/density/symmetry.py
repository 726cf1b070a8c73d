"""Fields that commute with a finite group of rotations, so that their flow's density is invariant for any weights."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from liegrad.density.context import Context, map_tensors
from liegrad.density.settings import SavesSettings
from liegrad.groups import SE3, SO3, Sphere
from liegrad.groups.constants import Constant
from liegrad.groups.point_groups import point_group
from liegrad.groups.sphere import Space
from liegrad.solve.options import check_choice


class Average:
    """The mean of a field over the images of a point, each velocity turned back. See `SymmetricField`."""

    def __init__(self, group: Space, symmetry: Any, frame: str) -> None:
        if not isinstance(group, SO3 | SE3 | Sphere):
            raise ValueError(f"A symmetry of rotations acts on SO3(), SE3() or Sphere(), not on {group!r}.")
        check_choice("frame", frame, ("body", "world"))
        turns = point_group(symmetry)
        if isinstance(group, SE3):
            turns = group.from_parts(turns, turns.new_zeros(3))
        self._axes, self._count, self._on_the_right = len(group.shape), len(turns), frame == "body"
        if isinstance(group, Sphere):
            back = turns
        else:
            back = group.Ad(turns if self._on_the_right else group.identity(len(turns)).to(turns)).mT
        self._turns, self._back = Constant(turns.numpy()), Constant(back.flatten(0, 1).numpy() / len(turns))

    @property
    def summary(self) -> Tensor:
        """Numbers that tell one symmetry and frame from another, in whatever order the rotations were given."""
        turns = self._turns.like(torch.zeros((), dtype=torch.float64, device="cpu"))[:, :3, :3]
        lengths = (turns * turns.new_tensor([[1.0, 2, -3], [5, -1, 4], [-2, 3, 1]])).sum((1, 2)).sort().values
        return torch.cat([lengths + 20, lengths.new_tensor([self._on_the_right and self._axes > 1])]).float()

    def images(self, x: Tensor) -> Tensor:
        """`(*batch, k, …)`"""
        turns = self._turns.like(x)
        if self._axes == 1:
            return (turns * x[..., None, None, :]).sum(-1)
        return x.unsqueeze(-3) @ turns if self._on_the_right else turns @ x.unsqueeze(-3)

    def __call__(self, field: Callable[..., Tensor], t: Tensor | float, x: Tensor, *context: Context) -> Tensor:
        batch = (*x.shape[: -self._axes], self._count)
        if isinstance(t, Tensor) and t.dim():
            t = t.unsqueeze(-1).expand(batch)

        def for_each_image(part: Tensor) -> Tensor:
            return part.unsqueeze(len(batch) - 1).expand(*batch, *part.shape[len(batch) - 1 :])

        # A vector may be shared by the points. Every other context has their batch axes, as a flow passes it.
        own = (c.expand(*batch[:-1], -1) if isinstance(c, Tensor) and c.dim() < len(batch) else c for c in context)
        velocities = field(t, self.images(x), *(map_tensors(for_each_image, one) for one in own))
        return velocities.flatten(-2) @ self._back.like(velocities)


class SymmetricField(SavesSettings):
    """Any field, made equivariant under k rotations S at k times its cost. The context is left as it is.

    Args:
        field: as for `Flow`. It is called with one more batch axis.
        group: `SO3()`, `SE3()` or `Sphere()`.
        symmetry: "Cn", "Dn", "T", "O", "I", or all the rotations `(k, 3, 3)`.
        frame: "body" gives p(g·S) = p(g), the symmetry of an object or a crystal. "world" gives p(S·g) = p(g), that of
            its surroundings. On the sphere both give p(S·x) = p(x).
    """

    def __init__(self, field: Callable[..., Tensor], group: Space, symmetry: Any, frame: str = "body") -> None:
        super().__init__()
        self.field, self._average = field, Average(group, symmetry, frame)
        self.closing = getattr(field, "closing", 0.0)

    def forward(self, t: Tensor | float, x: Tensor, *context: Context) -> Tensor:
        return self._average(self.field, t, x, *context)

    def _settings(self) -> dict[str, Tensor]:
        return {"symmetry": self._average.summary}
