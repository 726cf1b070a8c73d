"""Derivatives from autograd that are complete or an error: gradients, and their transposes for forward mode."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from liegrad.groups.transforms import values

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
