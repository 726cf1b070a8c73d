"""A field with hidden state, as a model of physical states."""

from typing import cast

from torch import Tensor, nn

from liegrad.data.windows import State, Windows
from liegrad.fields import LatentBodyField
from liegrad.models.field import NORMALIZATION_WINDOWS, FieldModel
from liegrad.solve import odeint


class LatentModel(FieldModel):
    """A `FieldModel` of a `LatentBodyField`: it starts the hidden state, and leaves it out of the result."""

    def forward(self, first: State, t: Tensor, inputs: Tensor | None = None) -> State:
        """The states (T, *batch) at the times ``t``. State k depends on ``first`` and ``inputs[:k]`` alone."""
        field = cast(LatentBodyField, self.field)
        start, controls = field.prepare(self.to_group(first), inputs)
        pose, velocity, *_ = odeint(field, start, t, group=field.group, controls=controls, **self.solver)
        return self.from_group(pose, velocity)

    def undecayed(self) -> list[nn.Parameter]:
        """Weight decay spares the linear term, so it draws the field towards a linear one, not towards none."""
        linear = cast(LatentBodyField, self.field).linear
        return [] if linear is None else [linear]

    def normalize(self, windows: Windows) -> None:
        """Give the field the first two steps of the training windows."""
        batch = windows.gather(windows.spread(NORMALIZATION_WINDOWS), steps=2)
        pose, velocity = self.to_group(batch.states)
        acceleration = (velocity[1] - velocity[0]) / batch.t[1].reshape(-1, *[1] * (velocity.ndim - 2))
        cast(LatentBodyField, self.field).fit_normalization((pose[0], velocity[0]), batch.inputs, acceleration)
