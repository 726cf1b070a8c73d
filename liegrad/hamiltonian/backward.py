"""The backward sweep: the discrete adjoint of the half steps and kicks, from the tape of states."""

from collections.abc import Sequence

import torch
from torch import Tensor

from liegrad.hamiltonian import composition
from liegrad.hamiltonian.forward import Chunk, keyed
from liegrad.hamiltonian.schedule import Inputs, Schedule, Slot
from liegrad.hamiltonian.step import Frame, HalfSteps, Needs, Parts, Pulled
from liegrad.hamiltonian.system import Call, covector
from liegrad.solve.errors import ReplayError


class Adjoint:
    """Carries (ν, η) back over a schedule, and gathers the gradients of its inputs and of `leaves` on the way."""

    def __init__(
        self, steps: HalfSteps, schedule: Schedule, call: Call, potential: bool, leaves: Parts, needs: Needs
    ) -> None:
        self.steps, self.schedule, self.call, self.potential = steps, schedule, call, potential
        self.leaves, self.needs, inputs = leaves, needs, schedule.inputs

        def zeros(x: Tensor | None, needed: bool) -> Tensor | None:
            return torch.zeros_like(x) if needed and x is not None else None

        self._sizes, self._bounds = zeros(inputs.sizes, needs.t), zeros(inputs.bounds, needs.t)
        self._controls, self._mobility = zeros(inputs.controls, needs.control), zeros(inputs.mobility, needs.mobility)
        self._leaves = [torch.zeros_like(x) for x in leaves]
        self._kicks: list[tuple[Slot, Parts, Tensor]] = []

    def run(
        self, tape: Sequence[Chunk], g: Parts, g_grads: Sequence[Tensor | None], mu_grad: Tensor | None
    ) -> tuple[Inputs, Sequence[Tensor]]:
        """The gradients of the inputs and of the leaves, from those of the outputs `g` and μ."""
        group, inputs = self.steps.group, self.schedule.inputs
        losses = covector(group, g, g_grads)
        nu = eta = torch.zeros_like(inputs.mu)
        for chunk in reversed(tape):
            m, u, y, forces = chunk.solved
            frames = [Frame(*parts) for parts in zip(*(x.unbind() for x in self.steps.frames(u, y)), strict=True)]
            states = list(zip(*(x.unbind() for x in chunk.states), strict=True))
            slots, checks = self.schedule.slots(chunk.steps), []
            for i in reversed(range(len(slots))):
                slot, state = slots[i], states[chunk.where[i]]
                if (row := self.schedule.output_of(slot)) >= 0:
                    nu = nu if losses is None else nu + losses[row]
                    eta = eta if mu_grad is None else eta + mu_grad[row]
                if not slot.is_a:
                    nu = self._defer_kick(slot, state, nu, eta)
                nu = self._settle_kicks(nu)
                adjoint = self.steps.adjoint_a if slot.is_a else self.steps.adjoint_b
                nu, eta, pulled = adjoint(
                    keyed(self.call, slot), slot.stage, state, m[i], y[i], frames[i], nu, eta, self.leaves, self.needs
                )
                self._gather(slot, pulled.stage, pulled.leaves)
                checks.append(pulled._replace(stage=(), leaves=()))
                if slot.is_a:
                    nu = self._defer_kick(slot, state, nu, eta)
            _confirm(checks[::-1], forces)
        start = inputs.start_gradients(group, self._settle_kicks(nu), eta, [*g_grads, mu_grad])
        return Inputs(self._sizes, self._bounds, self._controls, self._mobility, *start), self._leaves  # type: ignore[arg-type]

    def _defer_kick(self, slot: Slot, g: Parts, nu: Tensor, eta: Tensor) -> Tensor:
        """A kick leaves η alone, so the two at one node can share one evaluation of the potential."""
        if self.potential:
            if self._kicks and self._kicks[0][0].node != slot.node:
                nu = self._settle_kicks(nu)
            self._kicks.append((slot, g, eta))
        return nu

    def _settle_kicks(self, nu: Tensor) -> Tensor:
        kicks, self._kicks = self._kicks, []
        if not kicks:
            return nu
        slot, g, eta = kicks[-1]
        weight = slot.stage.size * eta
        for other, _, other_eta in kicks[:-1]:
            weight = torch.addcmul(weight, other.stage.size, other_eta)
        nu, slope, control_bar, leaves = self.steps.adjoint_kick(
            lambda *inputs: self.call(slot.node, *inputs), slot.stage, g, nu, weight, self.leaves, self.needs
        )
        self._gather(slot, (None, None, control_bar, None), leaves)
        for other, _, other_eta in kicks if self.needs.t else ():
            self._gather(other, (-(other_eta * slope).sum(-1), None, None, None), ())
        return nu

    def _gather(self, slot: Slot, stage: Sequence[Tensor | None], leaves: Sequence[Tensor | None]) -> None:
        size, t, control, mobility = stage
        if size is not None and self._sizes is not None:
            self._sizes[slot.step] += self.schedule.shares[slot.place] * size.sum_to_size(self._sizes.shape[1:])
        if t is not None and self._bounds is not None:
            fraction = composition.nodes(self.schedule.order)[slot.place]
            self._bounds[slot.step] += torch.stack([(1 - fraction) * t, fraction * t])
        if control is not None and self._controls is not None:
            self._controls[self.schedule.grid.interval[slot.step]] += control
        if mobility is not None and self._mobility is not None:
            self._mobility += mobility.sum_to_size(self._mobility.shape)
        for total, grad in zip(self._leaves, leaves, strict=False):
            if grad is not None:
                total += grad


def _confirm(checks: Sequence[Pulled], forces: Tensor | None) -> None:
    """Refuse a gradient that rests on something that turned out to be untrue."""
    residual, size = torch.stack([check.mismatch for check in checks]).unbind(-1)
    tolerance, floor = torch.finfo(size.dtype).eps ** 0.4, torch.finfo(size.dtype).tiny ** 0.4
    if (residual > tolerance * size.max() + floor).any():
        raise RuntimeError(
            "The adjoint of an implicit step misses its own equation, so the gradient would be wrong. Either h "
            "or the force mixes the samples of a batch, as batch normalisation does in training mode, or the step is "
            "close to singular. Make the samples independent (for bodies that interact, use Power), or lower step_size."
        )
    if forces is not None and forces.numel():
        replayed = torch.stack([check.force for check in checks if check.force is not None])
        if (replayed - forces).abs().max() > tolerance * forces.abs().max():
            raise ReplayError
