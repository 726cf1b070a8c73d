"""The `torch.autograd.Function`: the Lie-group step forward, and the symplectic discrete adjoint backward."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from liegrad import internals
from liegrad.groups.transforms import transforming
from liegrad.solve.derivatives import AdjointSweep, Derivative, TangentSweep, lifted
from liegrad.solve.problem import Problem
from liegrad.solve.pushforward import AdjointPlaceholder, transposing


def _refuse_other_modes(message: str, cotangents: Sequence[Tensor | None]) -> None:
    if torch.is_grad_enabled():
        raise NotImplementedError(message.format("create_graph=True"))
    if any(
        x is not None and (internals.is_batch_of_gradients(x) or internals.unwrapped(x) is not x) for x in cotangents
    ):
        raise NotImplementedError(message.format("a batch of gradients (vectorize=True)"))


class SymplecticAdjoint(torch.autograd.Function):
    """`SymplecticAdjoint.apply(field, g0, t, group, **options)`: the Function behind `odeint`, with its arguments.

    The forward keeps states and stage velocities. The backward runs the discrete Lie–Poisson adjoint recursion with the
    graph of one field evaluation alive at a time, and forward mode runs the discrete variational equation.
    """

    front_end: ClassVar[Callable[..., Any]]
    """`odeint`, which sets this. It finds the field's tensors, and comes back with them and a `Problem`."""

    @classmethod
    def apply(cls, *args: Any, **options: Any) -> Any:
        """The states `(T, *batch, …)`, differentiable in g0, t and every tensor that the field computes with."""
        if args and isinstance(args[0], Problem):
            return super().apply(*args) if internals.transforms_active() else internals.apply_function(cls, args)
        return SymplecticAdjoint.front_end(*args, **options)

    @staticmethod
    def forward(problem: Problem, *flat: Tensor | None) -> tuple[Tensor, ...]:
        return problem.forward(problem.unflatten(flat))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.problem = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])  # read only where the gradient is itself differentiated or mapped
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        problem, needs = ctx.problem, ctx.needs_input_grad[1:]
        if problem is None:
            raise RuntimeError(
                "Trying to backward through the solve a second time, but its states have been freed. Pass "
                "retain_graph=True to the first backward."
            )
        if message := problem.options.method.scheme.only_first_order:
            _refuse_other_modes(message, cotangents)
        if any(x is not None and internals.is_batch_of_gradients(x) for x in cotangents):  # is_grads_batched=True
            return None, *AdjointSweep(needs).by_backprop(problem, problem.kept(ctx), cotangents)
        if transposing.get():
            return None, *AdjointPlaceholder.apply(problem, problem.kept(ctx), needs, *cotangents)
        if torch.is_grad_enabled() or transforming():
            return None, *Derivative.apply(AdjointSweep(needs), problem, len(needs), *problem.kept(ctx), *cotangents)
        grads = problem.adjoint(cotangents, problem.unflatten(needs)).flat()
        if not internals.graph_is_kept():  # only now: autograd keeps the graph of a backward that was interrupted
            ctx.problem = None
        return None, *grads

    @staticmethod
    def jvp(ctx: Any, _: None, *directions: Tensor | None) -> tuple[Tensor, ...]:
        return Derivative.apply(TangentSweep(), ctx.problem, len(directions), *ctx.saved_tensors, *directions)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], problem: Problem, *flat: Any) -> tuple[Any, tuple[int, ...]]:
        batched, inputs = lifted(problem, flat, in_dims[1:], info, copy_tensors=False)
        outputs = SymplecticAdjoint.apply(batched, *inputs)
        problem.stats = batched.stats
        return outputs, (1,) * len(outputs)
