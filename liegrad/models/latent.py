"""A field with hidden state, as a model of physical states."""

from collections.abc import Callable, Mapping
from typing import Any, cast

from torch import Tensor, nn

from liegrad.data.windows import History, State, Windows
from liegrad.fields import LatentBodyField
from liegrad.fields.network import check_count
from liegrad.groups import Group
from liegrad.models.field import NORMALIZATION_WINDOWS, FieldModel
from liegrad.models.history import HistoryEncoder


class LatentModel(FieldModel):
    """A `FieldModel` of a `LatentBodyField`: it starts the hidden state, and leaves it out of the result.

    Args:
        smoothing: the steps over which the unit of the accelerations is measured. Over one, noise sets it.
    """

    def __init__(
        self,
        field: Callable[[Group], nn.Module],
        positions: bool,
        solver: Mapping[str, Any] | None = None,
        history: int = 0,
        up: str = "+z",
        smoothing: int = 1,
        stochastic: bool = False,
    ) -> None:
        super().__init__(field, positions, solver, history, up, stochastic)
        self.smoothing = max(check_count("smoothing", smoothing), 1)

    @property
    def hidden_size(self) -> int:
        return cast(LatentBodyField, self.field).latent

    def _history_encoder(self) -> HistoryEncoder:
        field = cast(LatentBodyField, self.field)
        return HistoryEncoder(
            self.history, self.positions, field.body, field.hidden_action, field.pushes, field.hidden[:1]
        )

    def start(
        self, first: State, inputs: Tensor | None = None, history: History | None = None
    ) -> tuple[tuple[Tensor, ...], Tensor | None]:
        """The element that `odeint` starts from, with the hidden state last, and its controls."""
        field, (pose, velocity) = cast(LatentBodyField, self.field), self.to_group(first)
        if self.encoder is None:
            start, controls = field.prepare((pose, velocity), inputs)
            return tuple(start), controls
        field.check_inputs((pose, velocity), inputs)
        faster, hidden = self.encoder(
            first, self._with_levels(history), None if inputs is None else self._levels(inputs[:1])
        )
        start, controls = field.prepare((pose, velocity + faster), inputs)
        return (*start[:2], *(own + hidden for own in start[2:])), controls

    def undecayed(self) -> list[nn.Parameter]:
        """Weight decay spares the linear term, so it draws the field towards a linear one, not towards none."""
        linear = cast(LatentBodyField, self.field).linear
        return ([] if linear is None else [linear]) + super().undecayed()

    def normalize(self, windows: Windows) -> None:
        """Give the field the first steps of the training windows, and the encoder their history."""
        batch = windows.gather(windows.spread(NORMALIZATION_WINDOWS), steps=max(2, self.smoothing), history=False)
        pose, velocity = self.to_group(batch.states)
        last = min(self.smoothing, len(batch.t) - 1)
        acceleration = (velocity[last] - velocity[0]) / batch.t[last].reshape(-1, *[1] * (velocity.ndim - 2))
        cast(LatentBodyField, self.field).fit_normalization((pose[0], velocity[0]), batch.inputs, acceleration)
        self._normalize_encoder(windows, self._with_levels)

    def _levels(self, inputs: Tensor) -> Tensor:
        """The inputs as the field sees them, on which the body's symmetries act."""
        field = cast(LatentBodyField, self.field)
        return field.features(inputs)[..., : field.inputs]

    def _with_levels(self, history: History | None) -> History | None:
        if history is None or history.inputs is None or history.inputs.shape[-1] != self.field.inputs:
            return history
        return history._replace(inputs=self._levels(history.inputs))
