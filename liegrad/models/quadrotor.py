"""A multirotor whose inputs act through its physics alone, so that a controller can rely on its response to them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from liegrad.data.windows import History, State, Windows
from liegrad.fields.network import perceptron
from liegrad.groups import SE3, Group, Product, Rn
from liegrad.identify import Constant
from liegrad.models.field import FieldModel
from liegrad.models.quadrotor_fit import GRAVITY, Flight, identify

_X_FORM = ((1, -1, -1), (-1, -1, 1), (-1, 1, -1), (1, 1, 1))
_SHORTEST_LAG, _LONGEST_STEP = 0.5, 1.2  # in intervals between samples. Their ratio keeps rk4 stable


class QuadrotorField(nn.Module):
    """The physics of a multirotor with z up, and a bounded residual that sees the body's velocity alone.

        ds/dt = (u / hover − s) / lag,    fᵢ = sᵢᵖ for each of n rotors
        dω/dt = torque ⊙ (Σ yᵢ fᵢ, −Σ xᵢ fᵢ, Σ spinᵢ fᵢ) / n + reaction Σ spinᵢ ṡᵢ e₃ / n
                − damping ⊙ ω + gyroscopic ⊙ (ω₂, ω₁) ω₃ + flapping ⊙ (v₂, v₁) + rest
        dv/dt = thrust Σ fᵢ e₃ / n − drag ⊙ v − ω × v − 9.81 Rᵀe₃ + rest
        rest  = offset + bounds ⊙ tanh(MLP(v)) + trim

    The state is (pose, (ω, v), (s, trim)), and the trim is constant. `QuadrotorModel` identifies the constants, which
    then stay fixed while the network is trained.

    Args:
        group: ``Product(SE3(), Rn(6))``.
        inputs: the number of rotors.
        rotors: for each input (x, y, spin): the rotor's place in the body in any unit, and ±1 for its direction. The
            default is an X, in the order front right, rear right, rear left and front left, with x forward.
        input_power: p. It is 2 for speeds, and 1 for thrusts.
        hidden: the widths of the residual's layers.
        bound: the residual's limit on each axis, in root mean squares of what the physics leaves unexplained.
    """

    symmetry = "gravity"
    hidden_meaning = "each rotor's speed as a share of the mean input, then the trim of each acceleration"
    mixer: Tensor
    hover: Tensor
    speed: Tensor
    bounds: Tensor

    def __init__(
        self,
        group: Group,
        inputs: int = 4,
        rotors: Sequence[Sequence[float]] = _X_FORM,
        input_power: float = 2,
        hidden: Sequence[int] = (32,),
        bound: float = 3.0,
    ) -> None:
        super().__init__()
        if group != Product(SE3(), Rn(6)):
            raise ValueError(f"A quadrotor lives on Product(SE3(), Rn(6)), got {group!r}. Its data needs positions.")
        if np.shape(rotors) != (inputs, 3):
            raise ValueError(
                f"rotors needs a row (x, y, spin) for each of the {inputs} inputs, got {rotors!r}. Read the motors' "
                "columns alone as inputs."
            )
        if not (input_power >= 1 and 0 <= bound < math.inf):
            raise ValueError(f"input_power must be 1 or more, and bound 0 or more. Got {input_power} and {bound}.")
        self.inputs, self.power, self.bound = inputs, input_power, bound
        self.group = Product(SE3(), Rn(6), Rn(inputs + 6))
        x, y, spin = torch.tensor(np.array(rotors, float), dtype=torch.get_default_dtype()).T
        self.register_buffer("mixer", torch.stack([y, -x, spin, torch.ones_like(x)]) / inputs)
        self.register_buffer("hover", torch.ones(()))
        self.register_buffer("speed", torch.ones(()))
        self.register_buffer("bounds", torch.full((6,), float(bound)))
        self.lag = Constant(0.05, "s")
        self.thrust = Constant(GRAVITY, "m/s²")
        self.torque = Constant([100.0, 100.0, 10.0], "rad/s²")
        self.reaction = Constant(0.0, "rad/s")
        self.damping = Constant([0.0] * 3, "1/s")
        self.gyroscopic = Constant([0.0] * 2)
        self.flapping = Constant([0.0] * 2, "rad/(m s)")
        self.drag = Constant([0.0] * 3, "1/s")
        self.offset = Constant([0.0] * 6, "rad/s², m/s²")
        self.requires_grad_(False)  # a fit to long rollouts would shrink the gains
        self.network = perceptron(3, hidden, 6, "tanh")
        with torch.no_grad():
            for parameter in self.network[-1].parameters():
                parameter.zero_()

    def forward(self, t: Tensor, g: tuple[Tensor, ...], u: Tensor) -> Tensor:
        """ξ `(*batch, group.dim)` under the inputs u `(*batch, n)`."""
        pose, velocity, hidden = g
        speeds, trim = hidden.split([self.inputs, 6], -1)
        rates = (u / self.hover - speeds) / self.lag()
        accelerations = self.accelerations(pose[..., 2, :3], velocity, speeds, rates) + trim
        return nn.functional.pad(torch.cat([velocity, accelerations, rates], -1), (0, 6))

    def accelerations(self, up: Tensor, velocity: Tensor, speeds: Tensor, rates: Tensor) -> Tensor:
        """Those of (ω, v) without the trim, from Rᵀe₃, (ω, v), s and ṡ."""
        (w, v), pad = velocity.split(3, -1), nn.functional.pad
        forces = speeds if self.power == 1 else speeds * speeds.abs() ** (self.power - 1)
        turning, lifting = (forces @ self.mixer.T).split([3, 1], -1)
        angular = self.torque() * turning + pad(self.reaction() * (rates @ self.mixer[2:3].T), (2, 0))
        tilting = self.gyroscopic() * w[..., :2].flip(-1) * w[..., 2:] + self.flapping() * v[..., :2].flip(-1)
        angular = angular - self.damping() * w + pad(tilting, (0, 1))
        linear = pad(self.thrust() * lifting, (2, 0)) - self.drag() * v - torch.linalg.cross(w, v) - GRAVITY * up
        return torch.cat([angular, linear], -1) + self.offset() + self.bounds * self.network(v / self.speed).tanh()

    def typical_inputs(self, noise: Tensor) -> Tensor:
        """Inputs near those of hovering, from standard normal noise."""
        return self.hover * (1 + noise / 20)

    @torch.no_grad()
    def identify(self, flights: Sequence[Flight], step: float) -> None:
        """Set the constants and the residual's units from flights that are sampled `step` apart."""
        found = identify(flights, self.mixer.double().numpy(force=True), self.power, step, _SHORTEST_LAG * step)
        for name, value in found.constants.items():
            getattr(self, name).load_state_dict(Constant(value).state_dict())
        self.hover.fill_(found.hover)
        self.speed.fill_(found.speed)
        self.bounds.copy_(self.bound * torch.from_numpy(found.unexplained))


class QuadrotorModel(FieldModel):
    """A `FieldModel` of a `QuadrotorField`. It identifies the physics, and starts the rotors' speeds s and the trim.

    With a history, s is the past inputs through the motors' lag, and the trim a learned share of the acceleration that
    the field left unexplained lately. Without one, s is the first input, and the trim cancels a learned share of the
    first acceleration, since a vehicle under control is seldom far from balance.

    Args:
        step: the interval between samples. The solver's steps are kept near it, as the motors' lag may be as short.
    """

    field: QuadrotorField

    def __init__(
        self,
        field: Callable[[Group], nn.Module],
        positions: bool,
        solver: Mapping[str, Any] | None = None,
        history: int = 0,
        up: str = "+z",
        step: float = 0.01,
        stochastic: bool = False,
    ) -> None:
        solver = dict(solver or {})
        solver["step_size"] = solver.get("step_size") or _LONGEST_STEP * step
        super().__init__(field, positions, solver, history, up, stochastic)
        self.trim_logit = nn.Parameter(torch.zeros(6))  # of the share
        self.trim_log_time = nn.Parameter(torch.full((6,), math.log(10 * step))) if history else None

    def _history_encoder(self) -> None:  # type: ignore[override]
        return None

    @property
    def hidden_size(self) -> int:
        return self.field.inputs + 6

    def start(
        self, first: State, inputs: Tensor | None = None, history: History | None = None
    ) -> tuple[tuple[Tensor, ...], Tensor | None]:
        """The element that `odeint` starts from, with the hidden state last, and its controls."""
        field, (pose, velocity) = self.field, self.to_group(first)
        if inputs is None or inputs.shape[1:] != (*velocity.shape[:-1], field.inputs):
            got = "none" if inputs is None else tuple(inputs.shape)
            raise ValueError(f"The model needs inputs of shape (steps, *batch, {field.inputs}), got {got}.")
        speeds = inputs[0] / field.hover if len(inputs) else velocity.new_ones(inputs.shape[1:])
        if self.trim_log_time is None:
            trim = -field.accelerations(pose[..., 2, :3], velocity, speeds, torch.zeros_like(speeds))
        elif history is None or not len(history.t):
            trim = torch.zeros_like(velocity)
        else:
            speeds, trim = self._observed(pose, velocity, history.map(lambda part: part[-self.history :]))
        return (pose, velocity, torch.cat([speeds, self.trim_logit.sigmoid() * trim], -1)), inputs

    def _observed(self, pose: Tensor, velocity: Tensor, history: History) -> tuple[Tensor, Tensor]:
        """The rotors' present speeds, and the mean of what the field left unexplained, in which old samples fade."""
        field, (poses, velocities) = self.field, self.to_group(history.states)
        if history.inputs is None or self.trim_log_time is None:
            raise ValueError(f"The history needs inputs of shape (samples, *batch, {field.inputs}).")
        t = history.t.reshape(*history.t.shape, *[1] * (velocities.ndim - history.t.ndim))
        steps, targets = torch.cat([t[1:], torch.zeros_like(t[:1])]) - t, history.inputs / field.hover
        speeds = [targets[0]]
        for target, kept in zip(targets, torch.exp(-steps / field.lag()), strict=True):
            speeds.append(target + kept * (speeds[-1] - target))
        rates = torch.stack(speeds).diff(dim=0) / steps
        ups, velocities = torch.cat([poses, pose[None]])[..., 2, :3], torch.cat([velocities, velocity[None]])
        up, mean = ((x[1:] + x[:-1]) / 2 for x in (ups, velocities))
        explained = field.accelerations(up, mean, targets - field.lag() * rates, rates)
        settled = torch.expm1((t[:1] - t - steps) / (2 * field.lag())) ** 4  # the first speeds are only a guess
        weights = steps * settled * torch.exp((t - t[-1:]) / self.trim_log_time.exp())
        return speeds[-1], (weights * (velocities.diff(dim=0) / steps - explained)).sum(0) / weights.sum(0)

    def undecayed(self) -> list[nn.Parameter]:
        """Weight decay spares the trim's share and time."""
        return [*self.parameters(recurse=False), *super().undecayed()]

    def normalize(self, windows: Windows) -> None:
        """Identify the physics from the training flights."""
        flights = []
        for one in windows.trajectories:
            t, u, *parts = (getattr(one, name)[one.warmup :].double() for name in ("t", "inputs", *State._fields))
            pose, velocity = self.to_group(State(*parts))
            flights.append(Flight(*(x.numpy(force=True) for x in (t, u, pose[:, 2, :3], velocity))))
        self.field.identify(flights, windows.step)
