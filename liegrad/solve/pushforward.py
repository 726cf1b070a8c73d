"""Jacobian–vector products of any computation that contains solves, from the graph of one ordinary forward pass.

A backward pass is linear in its cotangent, so the backward of that backward is the Jacobian–vector product. For a solve
it is the discrete variational equation, which the back end of the forward pass runs without keeping activations. Unlike
PyTorch's forward mode, this calls the user's code once for any number of directions, and leaves it on the kernel.
"""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from liegrad.solve.problem import Problem
from liegrad.solve.variation import gradients

transposing = ContextVar("the backward pass is run only to be transposed", default=False)


class Pushforward:
    """`Pushforward(outputs, inputs)(directions)`: the derivative of the outputs along directions of the inputs.

    A direction of None is zero. The graph of the outputs is kept for as long as this object is.
    """

    def __init__(self, outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> None:
        self._probes = [torch.ones_like(y, requires_grad=True) for y in outputs]
        token = transposing.set(True)
        try:
            with torch.enable_grad():
                self._pulled = gradients(outputs, inputs, self._probes, create_graph=True)
        finally:
            transposing.reset(token)

    def __call__(self, directions: Sequence[Tensor | None]) -> list[Tensor]:
        pairs = zip(self._pulled, directions, strict=True)
        moving = [(x, dx) for x, dx in pairs if x is not None and dx is not None and x.requires_grad]
        if not moving:
            return [torch.zeros_like(probe) for probe in self._probes]
        pulled, along = zip(*moving, strict=True)
        return list(torch.autograd.grad(pulled, self._probes, along, retain_graph=True, materialize_grads=True))


class AdjointPlaceholder(torch.autograd.Function):
    """`apply(problem, inputs, needs, *cotangents)`: a solve's backward within `Pushforward`.

    The derivative of a linear map does not depend on where it is taken, so the values of that backward pass are never
    used, and this runs no adjoint sweep. It returns ones, since the check for custom Functions that cannot be
    differentiated twice overlooks zeros. Its own backward is the sweep of the variational equation.
    """

    @staticmethod
    def forward(ctx: Any, problem: Problem, inputs: Sequence[Any], needs: Sequence[bool], *cotangents: Any) -> Any:
        ctx.problem = problem
        ctx.set_materialize_grads(False)
        return tuple(torch.ones_like(x) if needed else None for x, needed in zip(inputs, needs, strict=True))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *directions: Tensor | None) -> tuple[Tensor | None, ...]:
        found = zip(ctx.problem.tangent(ctx.problem.unflatten(directions)), ctx.needs_input_grad[3:], strict=True)
        return None, None, None, *(x if needed else None for x, needed in found)
