"""Several interacting bodies as one model of physical states."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from liegrad.data.windows import State
from liegrad.fields import ManyBodyField
from liegrad.models.field import FieldModel
from liegrad.solve import odeint


class ManyBodyModel(FieldModel):
    """Rolls a field out on SE(3)ⁿ × (R⁶)ⁿ. n is the last batch axis of the states, and may differ from call to call.

    Args:
        field: a `ManyBodyField`, or any field of the same states.
        solver: keyword arguments of `odeint`.
        up: the vertical of the states' world.
    """

    def __init__(self, field: nn.Module, solver: Mapping[str, Any] | None = None, up: str = "+z") -> None:
        if not isinstance(field, nn.Module):
            raise TypeError("ManyBodyModel takes a field that is already built: remove `_partial_` from model.field.")
        super().__init__(lambda _: field, positions=True, solver=solver, up=up)

    def forward(self, first: State, t: Tensor, inputs: Tensor | None = None) -> State:  # type: ignore[override]
        """The states (T, B, n) from ``first`` (B, n), at the times ``t`` and under ``inputs`` (T − 1, B, n * m)."""
        if first.rotation.ndim < 4:
            raise ValueError(
                f"A many-body model needs rotations (batch, bodies, 3, 3), got {tuple(first.rotation.shape)}. "
                "Read several bodies together with the option body, or use model=rigid_body for one."
            )
        group = ManyBodyField.group_for(first.rotation.shape[-3])
        pose, twist = odeint(self.field, self.to_group(first), t, group=group, controls=inputs, **self.solver)
        return self.from_group(pose, twist)
