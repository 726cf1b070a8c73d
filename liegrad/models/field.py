"""A field on a rigid body's state space, as a model of physical states.

A model is any `nn.Module` with ``forward(first: State, t, inputs) -> State``. It may also have a method
``normalize(windows)``, called once with the training data, and an attribute ``symmetry``. One that has an
attribute ``history``, a number of samples, is also given ``history=``: the samples before ``first``.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from liegrad.data.windows import History, State, Windows
from liegrad.fields.body_symmetry import BodySymmetry
from liegrad.fields.network import check_count
from liegrad.groups import SE3, SO3, Group, Product, Rn
from liegrad.groups.constants import Constant
from liegrad.models.decay import undecayed_parameters
from liegrad.models.history import HistoryEncoder
from liegrad.models.noise import BodyNoise
from liegrad.recipes import Described
from liegrad.solve import LieODE, odeint, sdeint
from liegrad.solve.sde import METHODS

NORMALIZATION_WINDOWS = 100_000
_ENCODER_WINDOWS = 8192
# For each vertical, a turn of the world that takes it to +z: the other two axes follow in cyclic order.
UPRIGHT = {
    sign + name: Constant(np.roll(np.eye(3), axis + 1, axis=1) * [[1], [factor], [factor]])
    for axis, name in enumerate("xyz")
    for sign, factor in (("+", 1), ("-", -1))
}


class FieldModel(Described):
    """Rolls a field out with `odeint`, on SO(3)×R³ as (R, ω), or on SE(3)×R⁶ as (pose, (ω, body velocity)).

    Args:
        field: called with the group, it returns the field: ``field(t, g)``, or ``field(t, g, u)`` with inputs.
        positions: whether the state has a position and a velocity.
        solver: keyword arguments of `odeint`.
        history: how many samples before the first state an encoder turns into a better start.
        up: the vertical of the states' world, such as "-y". The field sees a world that is turned to have z up.
        stochastic: whether it also has a `BodyNoise`, for rollouts with ``noisy=True``. The field is the drift.
    """

    def __init__(
        self,
        field: Callable[[Group], nn.Module],
        positions: bool,
        solver: Mapping[str, Any] | None = None,
        history: int = 0,
        up: str = "+z",
        stochastic: bool = False,
    ) -> None:
        super().__init__()
        if up not in UPRIGHT:
            raise ValueError(f"up must be one of {', '.join(UPRIGHT)}, got {up!r}.")
        self.history, self.up = check_count("history", history), up
        if isinstance(field, nn.Module):
            raise TypeError("FieldModel builds its field from the group: add `_partial_: true` to model.field.")
        self.positions = positions
        self.group = Product(SE3(), Rn(6)) if positions else Product(SO3(), Rn(3))
        self.field = field(self.group)
        self.solver = dict(solver or {})
        self._check_solver()
        self.encoder = self._history_encoder() if history else None
        if not isinstance(stochastic, bool):
            raise ValueError(f"stochastic must be true or false, got {stochastic!r}.")
        self.stochastic = stochastic
        if stochastic:
            if (method := self.solver.get("method", "rk4")) not in METHODS:
                raise ValueError(f"A stochastic model needs a solver among {', '.join(METHODS)}, not {method!r}.")
            inputs, upright = getattr(self.field, "inputs", 0), self.symmetry != "full"
            self.noise = BodyNoise(self.group.dim // 2, inputs, upright, self.hidden_size)

    def _history_encoder(self) -> HistoryEncoder:
        return HistoryEncoder(self.history, self.positions, BodySymmetry((), getattr(self.field, "inputs", 0)))

    def _check_solver(self) -> None:
        try:
            LieODE(self.field, self.group, **self.solver)
        except TypeError as error:
            raise ValueError(
                f"The solver settings do not suit odeint ({error}). Check the keys under `solver`; "
                "solver=variational goes with model=hamiltonian."
            ) from None

    @property
    def symmetry(self) -> str:
        """The field's symmetry: "full", "gravity" or "none"."""
        return getattr(self.field, "symmetry", "none")

    @property
    def hidden_size(self) -> int:
        """The width of the hidden state that `start` adds. If there is one, the field is solved on its own `group`."""
        return 0

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """`forward` in the dtype of the weights, from and to that of the first state, such as `read`'s float64."""
        first = args[0] if args else kwargs.get("first")
        weight = next(self.parameters(), None)
        if weight is None or not isinstance(first, State):
            return super().__call__(*args, **kwargs)
        # Far from the origin, float32 would round the motion away. A symmetric model may start at the origin instead.
        narrows = first.rotation.dtype.itemsize > weight.dtype.itemsize
        origin = first.position if narrows and self.symmetry != "none" else None
        given = partial(_converted, dtype=weight.dtype, origin=origin)
        result = super().__call__(*map(given, args), **{name: given(value) for name, value in kwargs.items()})
        result = _converted(result, first.rotation.dtype, None)
        return result if origin is None or result.position is None else _moved(result, origin)

    def forward(
        self,
        first: State,
        t: Tensor,
        inputs: Tensor | None = None,
        history: History | None = None,
        *,
        noisy: bool = False,
        generator: torch.Generator | None = None,
    ) -> State:
        """The states (T, *batch) at the times ``t``, (T,) or (T, *batch), under ``inputs`` (T − 1, *batch, m).

        With ``noisy``, each member of the batch is one sample of a stochastic model's forecast.
        """
        start, controls = self.start(first, inputs, history)
        group: Any = self.field.group if self.hidden_size else self.group
        solve: Any = partial(self._with_noise, generator=generator) if noisy else odeint
        pose, velocity, *_ = solve(self.field, start, t, group=group, controls=controls, **self.solver)
        return self.from_group(pose, velocity)

    def _with_noise(self, field: nn.Module, start: tuple[Tensor, ...], t: Tensor, **options: Any) -> Any:
        if not (self.stochastic and self.noise.ready):
            raise ValueError(
                "The model has no fitted noise. Train it with model.stochastic=true, and open the best checkpoint of "
                "the finished run."
            )
        began, noise = torch.as_tensor(t)[0].to(start[0]), self.noise
        options = {key: x for key, x in options.items() if key not in ("rtol", "atol", "max_steps", "left_invariant")}
        options = {"method": "rk4", "calculus": "ito", **options}
        if (controls := options["controls"]) is None:
            return sdeint(field, lambda t, g: noise(t - began, g), start, t, **options)
        options["controls"] = noise.controls(controls)
        return sdeint(
            lambda t, g, u: field(t, g, u[..., :-1]), lambda t, g, u: noise(t - began, g, u), start, t, **options
        )

    def start(
        self, first: State, inputs: Tensor | None = None, history: History | None = None
    ) -> tuple[tuple[Tensor, ...], Tensor | None]:
        """The element that `odeint` starts from, and its controls."""
        pose, velocity = self.to_group(first)
        return (pose, velocity if self.encoder is None else velocity + self.encoder(first, history, inputs)[0]), inputs

    def to_group(self, state: State) -> tuple[Tensor, Tensor]:
        """Physical states as elements of the group."""
        if self.up != "+z":
            state = state.turned(UPRIGHT[self.up].like(state.rotation))
        if not self.positions:
            return state.rotation, state.angular_velocity
        if state.position is None or state.velocity is None:
            raise ValueError("This model was trained with positions, so its state needs a position and a velocity.")
        pose = SE3().from_parts(state.rotation, state.position)
        body_velocity = (state.rotation * state.velocity.unsqueeze(-1)).sum(-2)
        return pose, torch.cat([state.angular_velocity, body_velocity], -1)

    def from_group(self, pose: Tensor, velocity: Tensor) -> State:
        """Elements of the group as physical states."""
        state = self._physical(pose, velocity)
        return state if self.up == "+z" else state.turned(UPRIGHT[self.up].like(pose).T)

    def _physical(self, pose: Tensor, velocity: Tensor) -> State:
        if not self.positions:
            return State(pose, velocity)
        # With the entries first in memory, this and the loss run along the batch, and not along rows of three.
        batch = velocity.shape[:-1]
        rotation, position = pose.reshape(-1, 16)[:, :12].T.contiguous().view(3, 4, -1).split([3, 1], 1)
        angular, linear = velocity.reshape(-1, 6).T.contiguous().split(3)
        vectors = angular, position.squeeze(1), (rotation * linear).sum(1)
        return State(rotation.permute(2, 0, 1).view(*batch, 3, 3), *(vector.T.view(*batch, 3) for vector in vectors))

    def undecayed(self) -> list[nn.Parameter]:
        """The parameters that weight decay spares: the encoder's isotropic map, and those that the field names."""
        return ([] if self.encoder is None else [self.encoder.isotropic]) + undecayed_parameters(self.field)

    def normalize(self, windows: Windows) -> None:
        """Give a field that has ``fit_normalization(g, u, acceleration)`` the first step of the training windows."""
        fit = getattr(self.field, "fit_normalization", None)
        if fit is not None:
            batch = windows.gather(windows.spread(NORMALIZATION_WINDOWS), steps=1, history=False)
            pose, velocity = self.to_group(batch.states)
            interval = batch.t[1].reshape(-1, *[1] * (velocity.ndim - 2))
            inputs = None if batch.inputs is None else batch.inputs[0]
            fit((pose[0], velocity[0]), inputs, (velocity[1] - velocity[0]) / interval)
        self._normalize_encoder(windows, lambda history: history)

    def _normalize_encoder(self, windows: Windows, prepared: Callable[[History | None], History | None]) -> None:
        if self.encoder is not None:
            batch = windows.gather(windows.spread(_ENCODER_WINDOWS), steps=1)
            if (history := prepared(batch.history)) is None:
                raise ValueError(
                    f"The model takes a history, and the windows have none. Give them history={self.history}."
                )
            self.encoder.fit_normalization(batch.first, history)


def _converted(value: Any, dtype: torch.dtype, origin: Tensor | None) -> Any:
    """An argument or result of a model in ``dtype``, with positions measured from ``origin``."""
    if isinstance(value, History):
        return History(*(_converted(part, dtype, origin) for part in value))
    if isinstance(value, State):
        return (value if origin is None else _moved(value, -origin)).map(lambda part: part.to(dtype))
    return value.to(dtype) if isinstance(value, Tensor) else value


def _moved(state: State, shift: Tensor) -> State:
    return state if state.position is None else state._replace(position=state.position + shift)
