"""One step of a model, as a function of named tensors whose first axis is the batch."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.data.windows import History, State
from liegrad.fields import ManyBodyField
from liegrad.groups import Group
from liegrad.models.field import FieldModel
from liegrad.models.hamiltonian import HamiltonianModel
from liegrad.models.latent import LatentModel
from liegrad.models.many_body import ManyBodyModel
from liegrad.models.motion import HamiltonianMotion
from liegrad.solve import odeint


class Step(nn.Module):
    """(state, inputs, dt) ↦ the next state, for any model that needs nothing else. Outputs are named next_*.

    Attributes:
        memory: the width of what is carried from step to step besides the state. It is all zeros before the first.
        history: how many earlier samples the first step reads.
    """

    memory = history = 0

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model: Any = model

    def forward(
        self,
        *,
        rotation: Tensor,
        angular_velocity: Tensor,
        position: Tensor | None = None,
        velocity: Tensor | None = None,
        inputs: Tensor | None = None,
        dt: Tensor,
        memory: Tensor | None = None,
        past_rotation: Tensor | None = None,
        past_angular_velocity: Tensor | None = None,
        past_position: Tensor | None = None,
        past_velocity: Tensor | None = None,
        past_inputs: Tensor | None = None,
        past_t: Tensor | None = None,
    ) -> dict[str, Tensor]:
        first, history = State(rotation, angular_velocity, position, velocity), None
        if past_rotation is not None and past_angular_velocity is not None and past_t is not None:
            past = State(past_rotation, past_angular_velocity, past_position, past_velocity)
            history = History(past, past_t, past_inputs).map(lambda part: part.transpose(0, 1))
        t, held = torch.stack([torch.zeros_like(dt), dt]), None if inputs is None else inputs.unsqueeze(0)
        state, memory = self._advance(first, t, held, memory, history)
        parts = state.parts() | ({} if memory is None else {"memory": memory})
        return {f"next_{name}": part.contiguous() for name, part in parts.items()}

    def _advance(
        self, first: State, t: Tensor, inputs: Tensor | None, memory: Tensor | None, history: History | None
    ) -> tuple[State, Tensor | None]:
        return self.model(first, t, inputs).map(lambda part: part[1]), None


class FieldStep(Step):
    """The step of a `FieldModel`. Its memory is the time since the start, the hidden state and the last inputs.

    Args:
        solver: keyword arguments of `odeint` with a fixed step, in place of the model's.
    """

    def __init__(self, model: FieldModel, solver: Mapping[str, Any]) -> None:
        super().__init__(model)
        field: Any = model.field
        self._solver, self.history = dict(solver), getattr(model, "history", 0)
        self._autonomous = type(field).__module__.startswith("liegrad.")
        remembered = field.inputs * field.features.changes if isinstance(model, LatentModel) else 0
        self._widths = [1, model.hidden_size, remembered]
        self.memory = sum(self._widths) if sum(self._widths) > 1 or self.history or not self._autonomous else 0

    def _advance(
        self, first: State, t: Tensor, inputs: Tensor | None, memory: Tensor | None, history: History | None
    ) -> tuple[State, Tensor | None]:
        model, field = self.model, self.model.field
        start, controls = model.start(first, inputs, history)
        if memory is None:
            return model.from_group(*self._solve(field, start, t, controls)), None
        elapsed, hidden, before = memory.split(self._widths, -1)
        fresh = (elapsed == 0).reshape(-1, *[1] * (start[1].ndim - 1))
        carried = (model.to_group(first)[1], hidden)  # the encoders have their say in the first step alone
        start = (start[0], *(torch.where(fresh, new, old) for new, old in zip(start[1:], carried, strict=False)))
        if self._widths[2] and inputs is not None:
            before, controls = inputs[0], field.features(torch.cat([torch.where(fresh, inputs, before), inputs]))[1:]

        def later(t: Tensor, *arguments: Any) -> Tensor:
            return field(t + elapsed.reshape(fresh.shape[:-1]), *arguments)

        pose, velocity, *rest = self._solve(field if self._autonomous else later, start, t, controls)
        kept = [elapsed + t[1], *rest, *[before] * bool(self._widths[2])]
        return model.from_group(pose, velocity), torch.cat(kept, -1)

    def _solve(self, field: Callable[..., Tensor], start: Any, t: Tensor, controls: Tensor | None) -> list[Tensor]:
        group: Group = self.model.field.group if self.model.hidden_size else self.model.group
        if isinstance(self.model, ManyBodyModel):
            group = ManyBodyField.group_for(start[0].shape[-3])
        return [part[1] for part in odeint(field, tuple(start), t, group=group, controls=controls, **self._solver)]


class HamiltonianStep(FieldStep):
    """A `HamiltonianModel` by its equations of motion. Its own integrator iterates to a tolerance, as no graph can."""

    def __init__(self, model: HamiltonianModel, solver: Mapping[str, Any]) -> None:
        super().__init__(model, solver)
        self.motion = HamiltonianMotion(model.field)

    def _solve(self, field: Callable[..., Tensor], start: Any, t: Tensor, controls: Tensor | None) -> list[Tensor]:
        return super()._solve(self.motion, start, t, controls)
