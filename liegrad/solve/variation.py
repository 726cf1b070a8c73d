"""Forward mode: the discrete variational equation, carried along the steps. Nothing is stored but its outputs."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from liegrad.capture.modes import tracked
from liegrad.groups.transforms import values
from liegrad.solve.backends.eager import Stepper
from liegrad.solve.engine import Evaluate, Inputs, Plan
from liegrad.solve.step import Parts, linearize, tangent_step

_NOT_DIFFERENTIABLE = (
    "This derivative needs second derivatives of the model, which uses a custom Function whose backward is not "
    "differentiable. Write that backward with PyTorch operations, without once_differentiable."
)


def jvp_by_vjp(
    outputs: Sequence[Tensor | None], inputs: Sequence[Tensor], directions: Sequence[Tensor], create_graph: bool = False
) -> list[Tensor | None]:
    """The derivative of `outputs` along `directions`, by transposing their backward. None is zero.

    It serves wherever a second backward does, also inside an open forward-mode level, which cannot be nested.
    """
    with torch.enable_grad():
        probes = {
            i: torch.ones_like(y, requires_grad=True)
            for i, y in enumerate(outputs)
            if y is not None and y.requires_grad
        }
        pulled = gradients([outputs[i] for i in probes], inputs, list(probes.values()), create_graph=True)
        pushed = dict(zip(probes, gradients(pulled, list(probes.values()), directions, create_graph), strict=True))
    return [pushed.get(i) for i in range(len(outputs))]


def gradients(
    outputs: Sequence[Tensor | None], inputs: Sequence[Tensor], cotangents: Sequence[Tensor | None], create_graph: bool
) -> Sequence[Tensor | None]:
    """`torch.autograd.grad`, where None is zero and any output may be constant. A graph it builds is complete."""
    pairs = [
        (y, w) for y, w in zip(outputs, cotangents, strict=True) if y is not None and w is not None and y.requires_grad
    ]
    if not pairs or not inputs:
        return [None] * len(inputs)
    ys, ws = zip(*pairs, strict=True)
    with ExitStack() as hooks:
        for node in _custom_nodes(ys, inputs) if create_graph else ():
            hooks.enter_context(node.register_hook(_require_graph))
        return torch.autograd.grad(ys, inputs, ws, create_graph=create_graph, allow_unused=True)


def _custom_nodes(outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> Iterator[Any]:
    """The nodes of custom Functions between `inputs` and `outputs`."""
    nodes, seen = [y.grad_fn for y in outputs], {None, *(x.grad_fn for x in inputs)}
    for node in nodes:  # grows as it is walked
        if node is not None and node not in seen:
            seen.add(node)
            nodes.extend(following for following, _ in node.next_functions)
            if isinstance(node, BackwardCFunction):
                yield node


def _cut(results: Sequence[Tensor | None], cotangents: Sequence[Tensor | None]) -> list[bool]:
    """Which results of a backward have no graph, so that autograd would take their derivative for zero."""
    expected = any(w is not None and w.requires_grad for w in cotangents)
    return [
        expected
        and x is not None
        and (not x.requires_grad or "Error" in type(x.grad_fn).__name__)
        and bool(values(x).any())
        for x in results
    ]


def _require_graph(results: Sequence[Tensor | None], cotangents: Sequence[Tensor | None]) -> None:
    if any(_cut(results, cotangents)):
        raise RuntimeError(_NOT_DIFFERENTIABLE)


class _Undifferentiable(torch.autograd.Function):
    """`apply(x, *sources)`: x, whose derivative in the sources is unknown."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, *sources: Tensor | None) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> Any:
        raise RuntimeError(_NOT_DIFFERENTIABLE)

    @staticmethod
    def jvp(ctx: Any, *directions: Any) -> Any:
        raise RuntimeError(_NOT_DIFFERENTIABLE)


def _mark_cut(results: Sequence[Any], cotangents: Sequence[Tensor | None]) -> Any:
    if not torch.is_grad_enabled():
        return None
    cut = zip(results, _cut(results, cotangents), strict=True)
    return tuple(_Undifferentiable.apply(x.detach(), *cotangents) if is_cut else x for x, is_cut in cut)


def guard_second_derivatives(nodes: Iterable[Any]) -> None:
    """Make it an error to take a second derivative that a custom Function among these would count as zero."""
    for node in nodes:
        if isinstance(node, BackwardCFunction):
            node.register_hook(_mark_cut)


def variations(plan: Plan, evaluate: Evaluate, inputs: Inputs, directions: Inputs) -> tuple[Tensor, ...]:
    """The ambient variation of each factor's outputs."""
    atlas, stepper, g = plan.atlas, Stepper(plan, evaluate, inputs.controls), inputs.state
    dt = torch.zeros_like(plan.t) if directions.t is None else directions.t
    varied = Stepper(replace(plan, t=dt), evaluate, directions.controls)  # times and sizes are linear in t
    fixed = [(x, dx) for x, dx in zip(inputs.tensors, directions.tensors, strict=True) if dx is not None]
    reached: list[Parts] = [
        [torch.zeros_like(x) if dx is None else dx for x, dx in zip(g, directions.state, strict=True)]
    ]
    eta: Parts = [c.group.trivialize(x, dx) for c, x, dx in zip(atlas.charts, g, reached[0], strict=True)]
    for index, end, velocities in stepper.run(g, 0, len(plan.grid)):
        ((_, times, h, u),), ((_, d_times, dh, du),) = (
            stepper.schedule(index, index + 1),
            varied.schedule(index, index + 1),
        )

        def push_field(i: int, state: Parts, d_state: Parts) -> Tensor:
            t, held = times[i] if directions.t is None else tracked(times[i]), u if du is None else tracked(u)  # noqa: B023
            state = [tracked(x) for x in state]
            moving = [(t, None if directions.t is None else d_times[i]), (held, du), *zip(state, d_state, strict=True)]  # noqa: B023
            xs, dxs = zip(*fixed, *((x, dx) for x, dx in moving if dx is not None), strict=True)
            with torch.enable_grad():
                xi = evaluate((index, i), t, held, *state)  # noqa: B023
            (d_xi,) = jvp_by_vjp([xi], xs, dxs)
            return dh * xi if d_xi is None else dh * xi + h * d_xi  # noqa: B023

        eta = tangent_step(atlas, plan.tableau, push_field, *linearize(atlas, plan.tableau, h, g, velocities), eta)
        g = end
        if plan.grid.output[index] >= 0:
            reached.append([c.group.tangent(x, v) for c, x, v in zip(atlas.charts, g, eta, strict=True)])
    return tuple(torch.stack(part) for part in zip(*reached, strict=True))
