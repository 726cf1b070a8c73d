"""`DiscreteModel`: a trained model as a controller needs it, with a start, a smooth step and its Jacobians."""

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.control.discrete import CHECKED_STEPS, DiscreteSystem
from liegrad.control.export.contents import flattened
from liegrad.control.export.files import Compiled, difference, name_of, write_files
from liegrad.data.windows import History, State
from liegrad.fields import ManyBodyField, RigidBodyHamiltonian
from liegrad.groups import Element, Group, Product, Rn
from liegrad.models.export import c_functions
from liegrad.models.export.trial import Trial
from liegrad.models.field import FieldModel
from liegrad.models.hamiltonian import HamiltonianModel
from liegrad.models.latent import LatentModel
from liegrad.models.many_body import ManyBodyModel
from liegrad.models.motion import HamiltonianMotion, LatentMotion
from liegrad.solve.options import is_adaptive

_CLOSE_ENOUGH = 3e-5  # for rk4 in the place of a model's own solver, which leaves room for rounding in float
_METHOD_KEYS = ("method", "retraction", "step_size")


class DiscreteModel(DiscreteSystem):
    """A trained model as a `DiscreteSystem`, whose state holds all that the model carries from step to step.

    The state is a tuple: the pose, the body velocity (ω, v), then any hidden state, and then the previous inputs if the
    model sees their changes. `start` makes it, and is the only place where the model's encoders run.

    Args:
        model: a `FieldModel` of any kind, such as `liegrad.load` gives. Its weights are copied.
        dt: the length of a step. A model is accurate near the step that it was trained at.
        inputs: their width, if the model's field has no attribute `inputs`.
        bodies: how many, for a model of many bodies.
        dtype: by default that of the weights.
        step_size: replaces that of the model's solver. An adaptive or Hamiltonian model takes rk4 steps, by default as
            short as it needs to follow its own solver.

    Examples:
        >>> from liegrad import SO3, RigidBodyField
        >>> from liegrad.data.windows import State
        >>> from liegrad.models import DiscreteModel, FieldModel
        >>> model = FieldModel(lambda group: RigidBodyField(group, (8,), inputs=2), positions=False)
        >>> system, u = DiscreteModel(model, dt=0.01), torch.ones(2)
        >>> g = system.start(State(SO3().identity(), torch.zeros(3)), u)
        >>> g, A, B = system.linearize(g, u)
        >>> system.state(g).rotation.shape, B.shape
        (torch.Size([3, 3]), torch.Size([6, 2]))
    """

    def __init__(
        self,
        model: nn.Module,
        dt: float,
        *,
        inputs: int | None = None,
        bodies: int | None = None,
        dtype: torch.dtype | None = None,
        step_size: float | None = None,
    ) -> None:
        if not isinstance(model, FieldModel):
            raise TypeError(f"Only a FieldModel has equations to step, and this is a {type(model).__name__}.")
        if isinstance(model, ManyBodyModel) != (bodies is not None):
            raise ValueError("Give `bodies` for a model of many bodies, and for no other.")
        if model.solver.get("control_interpolation", "hold") != "hold":
            raise ValueError(
                "A step holds its inputs, and this model's solver interpolates them. Train it with 'hold'."
            )
        if not dt > 0:
            raise ValueError(f"dt must be above 0, got {dt}.")
        frozen = copy.deepcopy(model).eval().requires_grad_(False)
        self._original, self.bodies = copy.deepcopy(frozen).cpu(), bodies  # on which the trials are made
        self.model = frozen if dtype is None else frozen.to(dtype)
        field, group = self._equations()
        inputs = getattr(model.field, "inputs", 0) * (bodies or 1) if inputs is None else inputs
        self._replaced = isinstance(model, HamiltonianModel) or is_adaptive(model.solver)
        options = {} if self._replaced else {key: x for key, x in model.solver.items() if key in _METHOD_KEYS}
        super().__init__(field, group, dt, inputs, dtype=dtype, **options)
        if step_size is not None:
            self._set_step_size(step_size)
        elif self._replaced:
            self._choose_steps()

    def _equations(self) -> tuple[nn.Module, Group]:
        model: Any = self.model
        if isinstance(model, HamiltonianModel):
            if not isinstance(model.field, RigidBodyHamiltonian):
                raise ValueError(
                    "Of Hamiltonians, only a RigidBodyHamiltonian has its equations of motion written out."
                )
            return HamiltonianMotion(model.field), model.group
        if self.bodies is not None:
            return model.field, ManyBodyField.group_for(self.bodies)
        group = model.field.group if model.hidden_size else model.group
        if not isinstance(model, LatentModel):
            return model.field, group
        field = LatentMotion(model.field)
        self._remembers = field.remembers
        return field, Product(*group.factors, Rn(field.field.inputs)) if field.remembers else group

    def start(self, first: State, u: Tensor | None = None, history: History | None = None) -> Element:
        """The state to step from, given a measured one with any batch shape.

        Args:
            u: the inputs `(*batch, m)` that act at that moment. A hidden state starts from them.
            history: the samples before `first`, for a model that was trained with them.
        """
        if (0 if u is None else u.shape[-1]) != self.inputs:
            got = "none" if u is None else tuple(u.shape)
            raise ValueError(f"The model takes {self.inputs} inputs, as u of shape (*batch, m). Got {got}.")
        own = partial(Tensor.to, device=self._device, dtype=self.dtype)
        first, u, history = first.map(own), u if u is None else own(u), history and history.map(own)
        start = self.model.start(first, u if u is None else u[None], history)[0]
        return (*start, u.clone()) if self._remembers and u is not None else tuple(start)

    def state(self, g: Element) -> State:
        """The physical state, in the frames of the data."""
        return self.model.from_group(*g[:2])

    def _trial(self, size: int, dt: float) -> Trial:
        layout = {"positions": self.model.positions, "inputs": self.inputs}
        return Trial.of(self._original, layout, (size, self.bodies) if self.bodies else (size,), dt, CHECKED_STEPS)

    def _choose_steps(self) -> None:
        trial, found = self._trial(5, self.dt), {}
        held = [None] * trial.steps if trial.inputs is None else [*trial.inputs.to(self._device)]
        for count in (1, 2, 4, 8, 16):
            self._set_step_size(self.dt / count)
            g, states = self.start(trial.first, held[0], trial.history), []
            for k, u in enumerate(held):
                states.append(self.state(g := self.step(g, u, k * self.dt)).map(Tensor.cpu))
            found[count] = trial.distance(states)
            if found[count] < _CLOSE_ENOUGH:
                return
        count = next(count for count, gap in found.items() if gap <= 1.2 * min(found.values()))
        self._set_step_size(self.dt / count)
        if found[count] > 1e-4:
            message = f"rk4 leaves the model's own solver by {found[count]:.1e} in {trial.steps} steps, however short."
            warnings.warn(f"{message} That is the error of the model's solver at its step.", stacklevel=3)

    def export(  # type: ignore[override]
        self, path: str | os.PathLike[str], *, input_names: Sequence[str] = (), tolerance: float = 1e-4
    ) -> str:
        """Write the start, the step and its Jacobians as a C99 file, with its header beside it. Returns a report.

        If there is a C compiler, the file is first compiled, and compared with the model's own rollouts of 50 steps.
        The arguments are those of `DiscreteSystem.export`.
        """
        name_of(path := Path(path))
        sizes: Any = {"inputs": self.inputs, "bodies": self.bodies, "step_size": self._options["step_size"]}
        wide = DiscreteModel(self._original, self.dt, dtype=torch.float64, **sizes)  # so that double is exact
        trials = [wide._trial(2, self.dt), *([wide._trial(1, self.dt / 2)] if wide._steps == 1 else [])]
        given = [c_functions.start_arguments(trial, i) for trial in trials for i in range(len(trial.first.rotation))]
        contents = wide._contents(input_names)
        contents = replace(
            contents,
            double=self.dtype is torch.float64,
            extras=[*contents.extras, *c_functions.extras(wide, given[0])],
            **c_functions.description(wide),
        )
        g = wide.start(*c_functions.start_from(given[0]))
        x, u = flattened(wide.group, g), given[0].get("u")
        jacobians = wide._exact_jacobians(g, u)

        def check(compiled: Compiled) -> float:
            gaps = [trial.distance(c_functions.rollout(compiled, trial, x.numel())) for trial in trials]
            return max(*gaps, difference(compiled.jacobians(x, u, 0.0, self.dt), jacobians))

        report = write_files(path, contents, check, (x, u), tolerance)
        how = f"C cannot hold this model's solver, so the file takes rk4 steps of {self.dt / self._steps:.3g} s."
        made = f"It is made for steps of {self.dt:.3g} s. The check is over {min(x.steps for x in trials)} of them."
        return "\n".join([*report[:-1], *[how] * self._replaced, made, report[-1], f"Done: {path}"])
