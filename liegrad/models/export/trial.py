"""Made-up rollouts of a model, on which an exported step is checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.data.windows import History, State
from liegrad.fields import LatentBodyField, RigidBodyField, RigidBodyHamiltonian
from liegrad.groups import SO3
from liegrad.models.export.step import Step
from liegrad.solve import SolverError

Stepper = Callable[[dict[str, Tensor]], Mapping[str, Tensor]]

_SHORTER = (20, 5, 2)  # rollouts, for a model that does not survive a longer one


@dataclass
class Trial:
    """A start, inputs (steps, B, m) and a step size, and the model's own rollout (steps + 1, B) from them."""

    first: State
    inputs: Tensor | None
    history: History | None
    dt: Tensor
    rollout: State

    @classmethod
    @torch.no_grad()
    def of(
        cls, model: nn.Module, layout: Mapping[str, Any], batch: tuple[int, ...], dt: float, most: int = 20
    ) -> "Trial":
        """Random motion of the batch shape (B,) or (B, bodies), with inputs like those of the training data."""
        dtype, past = next(model.parameters(), torch.empty(0)).dtype, getattr(model, "history", 0)
        random = torch.Generator().manual_seed(batch[0])

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, dtype=dtype, generator=random)

        t = torch.arange(-past, most + 1, dtype=dtype) * dt
        elapsed = t[: past + 1].reshape(-1, *[1] * len(batch), 1)
        spin, velocity = normal(2, 1, *batch, 3) / 2 + normal(2, past + 1, *batch, 3) / 20
        rotation = SO3().random(*batch, dtype=dtype, generator=random) @ SO3().exp(elapsed * spin[0])
        place = getattr(model, "typical_positions", lambda noise: 2 * noise)
        moving = (place(normal(*batch, 3)) + elapsed * velocity[0], velocity) if layout["positions"] else ()
        states = State(rotation, spin, *moving)
        first, inputs, history = states.map(lambda part: part[-1]), None, None
        if layout["inputs"]:
            inputs = _typical(getattr(model, "field", None), normal(len(t), batch[0], layout["inputs"]) / 3)
        if past:
            history = History(states.map(lambda part: part[:-1]), t[:past], None if inputs is None else inputs[:past])
        for steps in (most, *(x for x in _SHORTER if x < most)):
            held = None if inputs is None else inputs[past : past + steps]
            try:
                rollout = model(first, t[past : past + steps + 1], held, **({"history": history} if past else {}))
            except SolverError:
                continue
            if all(part.abs().max() < 1e4 for part in rollout.parts().values()):
                return cls(first, held, history, t[past + 1], rollout)
        raise ValueError(f"The model blows up within two steps of {dt:g} s, so no file can be checked. Lower --dt.")

    @property
    def steps(self) -> int:
        return len(self.rollout.rotation) - 1

    def arguments(self, step: Step) -> dict[str, Tensor]:
        """What the first step is given."""
        given = self.first.parts() | ({} if self.inputs is None else {"inputs": self.inputs[0]}) | {"dt": self.dt}
        size = len(self.first.rotation)
        if step.memory:
            given["memory"] = self.dt.new_zeros(size, step.memory)
        if step.history and self.history is not None:
            states, t, inputs = self.history
            past = states.parts() | ({} if inputs is None else {"inputs": inputs}) | {"t": t[:, None].expand(-1, size)}
            given |= {f"past_{name}": part.transpose(0, 1) for name, part in past.items()}
        return {name: part.clone(memory_format=torch.contiguous_format) for name, part in given.items()}

    @torch.no_grad()
    def difference(self, step: Step, stepper: Stepper) -> float:
        """The `distance` of the states that ``stepper`` goes through when it is fed its own results."""
        given, states = self.arguments(step), []
        for k in range(self.steps):
            if self.inputs is not None:
                given["inputs"] = self.inputs[k]
            given |= {name.removeprefix("next_"): part for name, part in stepper(given).items()}
            states.append(State(**{name: given[name] for name in self.first.parts()}))
        return self.distance(states)

    def distance(self, states: Sequence[State]) -> float:
        """The most by which the states after each step leave the rollout: relative for parts larger than 1."""
        found = [
            (state.parts()[name] - part[k]).abs().max() / part.abs().max().clamp_min(1)
            for k, state in enumerate(states, 1)
            for name, part in self.rollout.parts().items()
        ]
        return float(torch.stack(found).nan_to_num(torch.inf).max())


def _typical(field: nn.Module | None, noise: Tensor) -> Tensor:
    """Inputs that a built-in field's normalisation turns into ``noise``, or those of a field's `typical_inputs`."""
    if typical := getattr(field, "typical_inputs", None):
        return typical(noise)
    if isinstance(field, LatentBodyField):
        raised = field.features.mean + noise @ torch.linalg.pinv(field.features.whitening[0])
        return raised.sign() * raised.abs() ** (1 / field.features.power)
    if isinstance(field, RigidBodyField):
        return field.input_mean[-field.inputs :] + noise * field.input_scale[-field.inputs :]
    return noise * field.input_scale if isinstance(field, RigidBodyHamiltonian) else noise
