"""Fields that commute with a finite group of rotations, so that their flow's density is invariant for any weights."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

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

    def images(self, x: Tensor) -> Tensor:
        """`(*batch, k, …)`"""
        turns = self._turns.like(x)
        if self._axes == 1:
            return (turns * x[..., None, None, :]).sum(-1)
        return x.unsqueeze(-3) @ turns if self._on_the_right else turns @ x.unsqueeze(-3)

    def __call__(self, field: Callable[..., Tensor], t: Tensor | float, x: Tensor, *context: Tensor) -> Tensor:
        batch = (*x.shape[: -self._axes], self._count)
        if isinstance(t, Tensor) and t.dim():
            t = t.unsqueeze(-1).expand(batch)
        velocities = field(t, self.images(x), *(one.unsqueeze(-2).expand(*batch, -1) for one in context))
        return velocities.flatten(-2) @ self._back.like(velocities)


class SymmetricField(nn.Module):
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

    def forward(self, t: Tensor | float, x: Tensor, *context: Tensor) -> Tensor:
        return self._average(self.field, t, x, *context)
