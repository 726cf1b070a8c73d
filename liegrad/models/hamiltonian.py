"""A learned Hamiltonian as a model of physical states."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from liegrad.data.windows import State
from liegrad.groups import Group
from liegrad.hamiltonian import hamiltonian_flow
from liegrad.models.field import FieldModel


class HamiltonianModel(FieldModel):
    """Rolls a `RigidBodyHamiltonian` out with `hamiltonian_flow`, on SO(3) or SE(3), from the momentum M·velocity.

    Args:
        field: called with the group, it returns the Hamiltonian.
        positions: whether the state has a position and a velocity.
        solver: keyword arguments of `hamiltonian_flow`.
        up: the vertical of the states' world.
    """

    field: Any

    def __init__(
        self,
        field: Callable[[Group], nn.Module],
        positions: bool,
        solver: Mapping[str, Any] | None = None,
        up: str = "+z",
    ) -> None:
        super().__init__(
            field if isinstance(field, nn.Module) else lambda both: field(both.factors[0]), positions, solver, up=up
        )

    def _check_solver(self) -> None:
        if unknown := self.solver.keys() - inspect.signature(hamiltonian_flow).parameters.keys():
            raise ValueError(
                f"A Hamiltonian is stepped by a variational integrator, which has no setting {min(unknown)!r}: use "
                "solver=variational, and check the keys under `solver`."
            )

    def to_phase_space(self, state: State) -> tuple[Tensor, Tensor]:
        """Physical states as (g, μ)."""
        pose, velocity = self.to_group(state)
        return pose, velocity @ self.field.inertia()

    def forward(self, first: State, t: Tensor, inputs: Tensor | None = None) -> State:  # type: ignore[override]
        """The states (T, *batch) at the times ``t``, (T,) or (T, *batch), under ``inputs`` (T − 1, *batch, m)."""
        h = self.field
        force = h.force if h.forced or inputs is not None else None
        pose, mu = hamiltonian_flow(
            h, *self.to_phase_space(first), t, h.group, force=force, controls=inputs, **self.solver
        )
        return self.from_group(pose, mu @ h.inverse_inertia())
