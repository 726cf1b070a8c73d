"""One flow, and the `torch.autograd.Function` that runs it forward and its discrete adjoint backward."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from liegrad import internals
from liegrad.capture.modes import full_precision, own_graphs, tracked
from liegrad.hamiltonian.backward import Adjoint
from liegrad.hamiltonian.declarations import check_invariant, probe_invariant
from liegrad.hamiltonian.forward import Chunk, Rollout
from liegrad.hamiltonian.implicit import FixedPoint
from liegrad.hamiltonian.schedule import Inputs, Schedule
from liegrad.hamiltonian.step import HalfSteps, Needs, Stage
from liegrad.hamiltonian.system import Call, Evaluate

ONLY_FIRST_ORDER = (
    "hamiltonian_flow and solve_type2 give first derivatives by .backward() or torch.autograd.grad, and {} is not "
    "supported. For that, write the Lie–Poisson equations as a field on Product(group, Rn(group.dim)) and use odeint."
)

Sweep = Callable[[Sequence[Tensor], Sequence[Tensor | None]], tuple[Inputs, Sequence[Tensor | None]]]
"""From the outputs g and the gradients of all outputs, to those of the flow's inputs and of its system's tensors."""


def flatten(inputs: Inputs) -> tuple[Tensor | None, ...]:
    """The tensors of a flow, one after another."""
    return (*inputs[:-1], *inputs.g)


def unflatten(flat: Sequence[Any], factors: int) -> tuple[Inputs, Sequence[Any]]:
    """The inverse of `flatten`, and what follows."""
    return Inputs._make([*flat[:5], tuple(flat[5 : 5 + factors])]), flat[5 + factors :]


@dataclass(eq=False)
class Flow:
    """The settings of a flow. After a recorded forward it also holds what the backward needs: states, and no graph.

    Attributes:
        potential: whether there is a potential to kick with.
        declared: whether h is declared left-invariant, which is checked along the way.
    """

    steps: HalfSteps
    solver: FixedPoint
    schedule: Schedule
    potential: bool
    declared: bool
    tape: list[Chunk] = field(default_factory=list)

    @property
    def needs(self) -> Needs:
        """Which parts of a stage need gradients."""
        inputs = self.schedule.inputs
        return Needs(*(x is not None and x.requires_grad for x in (inputs.sizes, inputs.controls, inputs.mobility)))

    def first_stage(self) -> Stage:
        return self.schedule.slots(range(1))[0].stage

    def detached(self) -> "Flow":
        """This flow on copies of its inputs: a backward is of the flow that was run, whatever is changed meanwhile."""
        copies = [x if x is None else x.detach().clone() for x in flatten(self.schedule.inputs)]
        return replace(
            self, schedule=replace(self.schedule, inputs=unflatten(copies, len(self.steps.group.factors))[0])
        )

    def forward(self, evaluate: Evaluate, call: Call, record: bool) -> tuple[Tensor, ...]:
        """The factors of g, then μ, at the times t, without a graph. With `record`, a backward may follow."""
        group, inputs = self.steps.group, self.schedule.inputs
        check = partial(check_invariant, group, evaluate) if self.declared else None
        with torch.no_grad(), own_graphs():
            if self.declared and len(self.schedule.grid):
                probe_invariant(group, evaluate, self.first_stage(), inputs.g, inputs.mu)
            rollout = Rollout(self.steps, self.schedule, self.solver, evaluate, call, self.potential, check)
            g, mu, self.tape = rollout.run(record)
        return (*g, mu)

    def sweep(self, bind: Callable[..., Call], tensors: Sequence[Tensor], needs: Needs) -> Sweep:
        """The eager backward of a recorded forward.

        Args:
            tensors: private copies of those that h and the force compute with and that need a gradient.
            bind: gives the forward's evaluations on other tensors in their place.
        """
        values = [x.detach() for x in tensors]

        def backward(g: Sequence[Tensor], grads: Sequence[Tensor | None]) -> Any:
            leaves = [tracked(x) for x in values]
            adjoint = Adjoint(self.steps, self.schedule, bind(leaves), self.potential, leaves, needs)
            return adjoint.run(self.tape, g, grads[:-1], grads[-1])

        return backward


class LiePoissonAdjoint(torch.autograd.Function):
    """`apply(sweep, outputs, *inputs, *tensors)` gives the outputs of a flow that has been run their gradients.

    The inputs are the flow's, flattened. The tensors are those that h and the force compute with.
    """

    @staticmethod
    def forward(ctx: Any, sweep: Sweep, outputs: Sequence[Tensor], *flat: Tensor | None) -> tuple[Tensor, ...]:
        ctx.sweep = sweep
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*outputs[:-1])
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(ONLY_FIRST_ORDER.format("create_graph=True"))
        if any(
            x is not None and (internals.is_batch_of_gradients(x) or internals.unwrapped(x) is not x) for x in grads
        ):
            raise NotImplementedError(ONLY_FIRST_ORDER.format("a batch of gradients (vectorize=True)"))
        g = ctx.saved_tensors  # which refuses a graph that has been freed
        with full_precision(g[0].device):
            inputs, found = ctx.sweep(g, grads)
        if not internals.graph_is_kept():  # only now: autograd keeps the graph of a backward that was interrupted
            ctx.sweep = None
        return None, None, *flatten(inputs), *found
