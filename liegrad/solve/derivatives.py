"""The first derivatives of a solve as operations of their own, so that they can be mapped and differentiated in turn.

Their values come from the sweeps, which store states. Their own derivatives come from backprop through the steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.modes import tracked
from liegrad.solve.engine import Functions, Inputs
from liegrad.solve.problem import Problem
from liegrad.solve.variation import gradients, jvp_by_vjp

Tensors = Sequence[Tensor | None]


def _stand_ins(tensors: Tensors) -> list[Any]:
    """A node of its own for each tensor, so that a gradient in it counts the paths through this use alone."""
    with torch.enable_grad():
        return [x if x is None else x.view_as(x) if x.requires_grad else tracked(x) for x in tensors]


def _steps(problem: Problem, flat: Tensors) -> tuple[Tensor, ...]:
    inputs = problem.unflatten(flat)
    assert problem.functions is not None
    with torch.enable_grad():
        return problem.backprop(inputs, partial(problem.functions, inputs.tensors))


def _spread(found: Tensors, wanted: Sequence[bool]) -> list[Tensor | None]:
    rest = iter(found)
    return [next(rest) if flag else None for flag in wanted]


def _filled(found: Tensors, like: Tensors) -> list[Tensor | None]:
    return [torch.zeros_like(y) if x is None and y is not None else x for x, y in zip(found, like, strict=True)]


@dataclass(frozen=True)
class AdjointSweep:
    """Cotangents of the outputs ↦ gradients of the inputs that need one."""

    needs: tuple[bool, ...]

    def by_recursion(self, problem: Problem, flat: Tensors, cotangents: Tensors) -> Tensors:
        found = problem.adjoint(cotangents, problem.unflatten(self.needs)).flat()
        return _spread([x for x, needed in zip(_filled(found, flat), self.needs, strict=True) if needed], self.needs)

    def by_backprop(self, problem: Problem, flat: Tensors, cotangents: Tensors) -> Tensors:
        flat = _stand_ins(flat)
        wanted = [x for x, needed in zip(flat, self.needs, strict=True) if needed]
        found = gradients(_steps(problem, flat), wanted, cotangents, torch.is_grad_enabled())  # type: ignore[arg-type]
        grads = problem.unflatten(_spread(found, self.needs))
        # Across the group a gradient is arbitrary, but the projection's curvature sees it: take the recursion's.
        state = []
        for factor, g, grad, w in zip(problem.options.group.factors, flat[2:], grads.state, cotangents, strict=False):
            direct = 0 if w is None else w[0]
            state.append(None if grad is None else factor.ambient(g, factor.covector(g, grad - direct)) + direct)
        return grads._replace(state=state).flat()

    def lift(self, problem: Problem, cotangents: Tensors, dims: Sequence[int | None], size: int) -> Tensors:
        return [_with_axis(x, dim, 1, size) for x, dim in zip(cotangents, dims, strict=True)]

    def lower(self, problem: Problem, results: Tensors, shared_t: bool) -> tuple[Tensors, Sequence[int]]:
        t, *rest = results
        if t is not None and shared_t:
            t = t.reshape(*t.shape[:2], t.shape[2:].numel()).sum(-1)
        return [t, *rest], [1, 1, *[0] * (len(results) - 2)]


@dataclass(frozen=True)
class TangentSweep:
    """Directions of the inputs ↦ variations of the outputs."""

    def by_recursion(self, problem: Problem, flat: Tensors, directions: Tensors) -> Tensors:
        return problem.tangent(problem.unflatten(directions))

    def by_backprop(self, problem: Problem, flat: Tensors, directions: Tensors) -> Tensors:
        flat = _stand_ins(flat)
        moving = [(x, dx) for x, dx in zip(flat, directions, strict=True) if x is not None and dx is not None]
        return jvp_by_vjp(_steps(problem, flat), [x for x, _ in moving], [dx for _, dx in moving], create_graph=True)

    def lift(self, problem: Problem, directions: Tensors, dims: Sequence[int | None], size: int) -> Tensors:
        return _lifted_inputs(problem, directions, dims, size, copy_tensors=True)

    def lower(self, problem: Problem, results: Tensors, shared_t: bool) -> tuple[Tensors, Sequence[int]]:
        return results, [1] * len(results)


Sweep = AdjointSweep | TangentSweep


class Derivative(torch.autograd.Function):
    """`apply(sweep, problem, count, *inputs, *vectors)`, where `count` is the number of the solve's inputs."""

    @staticmethod
    def forward(sweep: Sweep, problem: Problem, count: int, *tensors: Tensor | None) -> tuple[Tensor | None, ...]:
        problem.ensure_solved(problem.unflatten(tensors[:count]))
        return tuple(sweep.by_recursion(problem, tensors[:count], tensors[count:]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.sweep, ctx.problem, ctx.count = inputs[:3]
        ctx.layouts = [y if y is None else (y.shape, y.dtype, y.device) for y in output]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[3:])
        ctx.save_for_forward(*inputs[3:])

    @staticmethod
    def _again(ctx: Any) -> tuple[list[Any], Tensors]:
        tensors = _stand_ins(ctx.saved_tensors)
        with torch.enable_grad():
            return tensors, ctx.sweep.by_backprop(ctx.problem, tensors[: ctx.count], tensors[ctx.count :])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        (tensors, results), needs = Derivative._again(ctx), ctx.needs_input_grad[3:]
        wanted = [x for x, needed in zip(tensors, needs, strict=True) if needed]
        return None, None, None, *_spread(gradients(results, wanted, cotangents, torch.is_grad_enabled()), needs)

    @staticmethod
    def jvp(ctx: Any, *directions: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, results = Derivative._again(ctx)
        moving = [(x, dx) for x, dx in zip(tensors, directions[3:], strict=True) if dx is not None]
        found = jvp_by_vjp(results, [x for x, _ in moving], [dx for _, dx in moving], torch.is_grad_enabled())
        return tuple(
            torch.zeros(layout[0], dtype=layout[1], device=layout[2]) if y is None and layout else y
            for y, layout in zip(found, ctx.layouts, strict=True)
        )

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], sweep: Sweep, problem: Problem, count: int, *tensors: Any) -> Any:
        dims = in_dims[3:]
        batched, inputs = lifted(problem, tensors[:count], dims[:count], info, copy_tensors=True)
        vectors = list(sweep.lift(problem, tensors[count:], dims[count:], info.batch_size))
        if isinstance(sweep, TangentSweep) and vectors[0] is not None:
            vectors[0] = _per_sample(vectors[0], inputs[0].shape)
        results = Derivative.apply(sweep, batched, count, *inputs, *vectors)
        results, axes = sweep.lower(problem, results, _shares_t(tensors[0], dims[0]))
        return tuple(results), tuple(None if y is None else axis for y, axis in zip(results, axes, strict=True))


def _with_axis(x: Tensor | None, dim: int | None, axis: int, size: int) -> Any:
    """x with the mapped axis at `axis`, repeated along it if it had none."""
    if x is None or dim is not None:
        return x if x is None or dim is None else x.movedim(dim, axis)
    return x.unsqueeze(axis).expand(*x.shape[:axis], size, *x.shape[axis:])


def _shares_t(t: Tensor, dim: int | None) -> bool:
    return t.dim() - (dim is not None) == 1


def _per_sample(t: Tensor, shape: Sequence[int]) -> Tensor:
    return t.reshape(*t.shape, *[1] * (len(shape) - t.dim())).expand(*shape)


def _lifted_inputs(
    problem: Problem, flat: Tensors, in_dims: Sequence[int | None], size: int, copy_tensors: bool
) -> Any:
    inputs, dims = problem.unflatten(flat), problem.unflatten(in_dims)
    return Inputs(
        _with_axis(inputs.t, dims.t, 1, size),
        _with_axis(inputs.controls, dims.controls, 1, size),
        [_with_axis(x, dim, 0, size) for x, dim in zip(inputs.state, dims.state, strict=True)],
        [
            x if dim is None and not copy_tensors else _with_axis(x, dim, 0, size)
            for x, dim in zip(inputs.tensors, dims.tensors, strict=True)
        ],
    ).flat()


def _mapped_over(field: Functions, dims: Sequence[int | None], shared_t: bool, randomness: str) -> Functions:
    """`field` under `vmap`: the mapped axis is the first batch axis, and `dims` say which tensors have it in front."""

    def mapped(tensors: Sequence[Tensor], which: int, key: Any, t: Tensor, u: Tensor | None, *state: Tensor) -> Any:
        if shared_t:  # the solve has a grid per sample, but the field expects one time
            t = t.reshape(len(t), t.shape[1:].numel())[:, :1].sum(1)
        in_dims = (tuple(dims), 0, None if u is None else 0, *[0] * len(state))
        each = torch.vmap(lambda own, *inputs: field(own, which, key, *inputs), in_dims, randomness=randomness)
        return each(tuple(tensors), t, u, *state)

    return mapped


def lifted(
    problem: Problem, flat: Sequence[Any], in_dims: Sequence[int | None], info: Any, copy_tensors: bool
) -> tuple[Problem, Sequence[Any]]:
    """A mapped solve as one solve with a further batch axis in front.

    With `copy_tensors` each mapped sample has its own view of the field's tensors, and so its own gradient for them.
    """
    options, group = problem.options, problem.options.group
    inputs = problem.unflatten(_lifted_inputs(problem, flat, in_dims, info.batch_size, copy_tensors))
    t = _per_sample(inputs.t, (len(inputs.t), *group.batch_shape(group.join(inputs.state))))
    dims = [None if dim is None and not copy_tensors else 0 for dim in problem.unflatten(in_dims).tensors]
    # If only the vectors are mapped there was one solve, and every copy of it must see that solve's random numbers.
    randomness = "same" if all(dim is None for dim in in_dims) else info.randomness
    assert problem.functions is not None
    field = _mapped_over(
        problem.functions, dims, _shares_t(flat[0], in_dims[0]) and not options.method.per_sample, randomness
    )
    return Problem(options, field, grid=None if options.method.scheduled else problem.grid), inputs._replace(t=t).flat()
