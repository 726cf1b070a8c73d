"""What code that looks at values must know of forward mode and the `torch.func` transforms."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from liegrad import internals
from liegrad.groups.exporting import exporting


def values(x: Tensor) -> Tensor:
    """The numbers in `x`, for checks. Under `vmap` they include the mapped axes, in no promised place."""
    return internals.unwrapped(x).detach()


def numbers(x: Tensor) -> np.ndarray:
    """`values` as an array."""
    plain = internals.unwrapped(x)
    if internals.transforms_active():  # which would wrap it again
        return internals.in_plain_mode(lambda: plain.numpy(force=True))
    return plain.numpy(force=True)


def transforming() -> bool:
    """Whether a `torch.func` transform or a forward-mode level is open."""
    return internals.transforms_active() or internals.forward_mode_active()


def transformed(x: Tensor) -> bool:
    """Whether `x` is an argument of a `torch.func` transform, or carries a forward-mode tangent."""
    return internals.unwrapped(x) is not x or (
        internals.forward_mode_active() and forward_ad.unpack_dual(x).tangent is not None
    )


def differentiated(x: Tensor) -> bool:
    """Whether a derivative may be taken of what is computed from `x`."""
    if x.requires_grad and torch.is_grad_enabled():
        return True
    return torch.compiler.is_dynamo_compiling() or exporting() or transforming()


class _Batchwise(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return function(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], function: Callable[[Tensor], Tensor], x: Tensor
    ) -> tuple[Tensor, int]:
        return _Batchwise.apply(function, x.movedim(in_dims[1], 0)), 0


def batchwise(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`function(x)` as a constant. It may branch on values even under `vmap`, which only adds a batch axis."""
    result: Tensor = _Batchwise.apply(function, x.detach())
    return result
