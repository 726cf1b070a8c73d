"""One flow, and the `torch.autograd.Function` that runs it forward and its discrete adjoint backward."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch._C import _functorch

from liegrad.hamiltonian.backward import Adjoint
from liegrad.hamiltonian.declarations import check_invariant, check_twice_differentiable, probe_invariant
from liegrad.hamiltonian.forward import Chunk, Rollout
from liegrad.hamiltonian.implicit import FixedPoint
from liegrad.hamiltonian.schedule import Inputs, Schedule
from liegrad.hamiltonian.step import HalfSteps, Needs, Stage
from liegrad.hamiltonian.system import Evaluate, System
from liegrad.solve.replay.caller import full_precision
from liegrad.solve.replay.capture import Call, Captured

ONLY_FIRST_ORDER = (
    "hamiltonian_flow and solve_type2 give first derivatives by .backward() or torch.autograd.grad, and {} is not "
    "supported. For that, write the Lie–Poisson equations as a field on Product(group, Rn(group.dim)) and use odeint."
)


def flatten(inputs: Inputs) -> tuple[Tensor | None, ...]:
    """The tensors of a flow, one after another."""
    return (*inputs[:-1], *inputs.g)


def unflatten(flat: Sequence[Any], factors: int) -> tuple[Inputs, Sequence[Any]]:
    """The inverse of `flatten`, and what follows."""
    return Inputs._make([*flat[:5], tuple(flat[5 : 5 + factors])]), flat[5 + factors :]


@dataclass(eq=False)
class Flow:
    """The settings of a flow. After a recorded forward it also holds what the backward needs: states, and no graph."""

    system: System
    steps: HalfSteps
    solver: FixedPoint
    schedule: Schedule
    compiled: bool
    tape: list[Chunk] = field(default_factory=list)

    @property
    def potential(self) -> bool:
        return self.system.mechanical and self.system.energy is not None

    def given(self, flat: Sequence[Tensor | None]) -> "Flow":
        """This flow with other tensors for its inputs."""
        inputs, _ = unflatten(flat, len(self.steps.group.factors))
        return replace(self, schedule=replace(self.schedule, inputs=inputs))

    def forward(
        self, evaluate: Evaluate, call: Call, captured: Captured | None = None, needs: Needs | None = None
    ) -> tuple[Tensor, ...]:
        """The factors of g, then μ, at the times t. With `needs`, a backward may follow."""
        inputs, declared = self.schedule.inputs, self.steps.invariant and not self.system.mechanical
        check = partial(check_invariant, self.steps.group, evaluate) if declared else None
        self.compiled = self.compiled and bool(len(self.schedule.grid) and inputs.mu.numel())
        if len(self.schedule.grid):
            stage = self._first_stage()
            call("first", "values", stage.t, stage.control, inputs.mu, *inputs.g)  # shows every tensor that is in use
            if check is not None:
                probe_invariant(self.steps.group, evaluate, stage, inputs.g, inputs.mu)
            if self.compiled and captured is not None:
                self._compile(captured, needs)
        rollout = Rollout(self.steps, self.schedule, self.solver, evaluate, call, self.potential, check)
        g, mu, self.tape = rollout.run(needs is not None)
        return (*g, mu)

    def _first_stage(self) -> Stage:
        return self.schedule.slots(range(1))[0].stage

    def _check_curvature(self, evaluate: Evaluate) -> None:
        if len(self.schedule.grid) and self.system.energy is not None:
            check_twice_differentiable(evaluate, self._first_stage(), self.schedule.inputs.g, self.schedule.inputs.mu)

    def _compile(self, captured: Captured, needs: Needs | None) -> None:
        from liegrad.hamiltonian.compiled import CompiledSteps

        inputs = self.schedule.inputs
        steps = CompiledSteps(self.steps, captured, self._first_stage(), inputs.g, inputs.mu)
        if needs is not None:
            self._check_curvature(captured.caller)
            steps.prepare_adjoint(self.schedule.order, self.potential, needs)
        self.steps = cast(HalfSteps, steps)

    def backward(
        self, captured: Captured, needs: Needs, g: Sequence[Tensor], grads: Sequence[Tensor | None]
    ) -> tuple[Inputs, Sequence[Tensor]]:
        """The gradients of the inputs and of the captured tensors, from the outputs g and all outputs' gradients."""
        replay: Any = nullcontext((captured.caller, captured.tensors)) if self.compiled else captured.replay()
        with replay as (call, leaves):
            if not self.compiled:
                self._check_curvature(partial(call, "first"))
            adjoint = Adjoint(self.steps, self.schedule, call, self.potential, leaves, needs)
            return adjoint.run(self.tape, g, grads[:-1], grads[-1])


class LiePoissonAdjoint(torch.autograd.Function):
    """Called with the flow, its captured system, its flattened inputs, and the tensors that the system uses."""

    @staticmethod
    def forward(ctx: Any, flow: Flow, captured: Captured, *flat: Tensor | None) -> tuple[Tensor, ...]:
        factors = len(flow.steps.group.factors)
        wanted, _ = unflatten(ctx.needs_input_grad[2:], factors)
        needs = Needs(bool(wanted.sizes), bool(wanted.controls), bool(wanted.mobility))
        # Copies: the backward differentiates the flow that was run, whatever is changed meanwhile.
        flow = flow.given([x if x is None else x.detach().clone() for x in flat[: 5 + factors]])
        with captured.record(unflatten(flat, factors)[1], any(ctx.needs_input_grad)) as call:
            outputs = flow.forward(captured.caller, call, captured, needs if any(ctx.needs_input_grad) else None)
        ctx.flow, ctx.captured, ctx.needs = flow, captured, needs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*outputs[:-1])
        return outputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(ONLY_FIRST_ORDER.format("create_graph=True"))
        if any(
            x is not None and (_functorch.is_legacy_batchedtensor(x) or _functorch.is_batchedtensor(x)) for x in grads
        ):
            raise NotImplementedError(ONLY_FIRST_ORDER.format("a batch of gradients (vectorize=True)"))
        g, flow, captured = ctx.saved_tensors, ctx.flow, ctx.captured  # the first refuses a graph that has been freed
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            ctx.flow = ctx.captured = None
        with full_precision(g[0].device):
            inputs, tensors = flow.backward(captured, ctx.needs, g, grads)
        return None, None, *flatten(inputs), *tensors
