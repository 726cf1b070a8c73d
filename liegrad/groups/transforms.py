"""What code that looks at values must know of forward mode and the `torch.func` transforms."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad


def values(x: Tensor) -> Tensor:
    """The numbers in `x`, for checks. Under `vmap` they include the mapped axes, in no promised place."""
    while _functorch.is_functorch_wrapped_tensor(x):
        x = _functorch.get_unwrapped(x)
    return x.detach()


def transforming() -> bool:
    """Whether a `torch.func` transform or a forward-mode level is open."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def transformed(x: Tensor) -> bool:
    """Whether `x` is an argument of a `torch.func` transform, or carries a forward-mode tangent."""
    return _functorch.is_functorch_wrapped_tensor(x) or (
        forward_ad._current_level >= 0 and forward_ad.unpack_dual(x).tangent is not None
    )


def differentiated(x: Tensor) -> bool:
    """Whether a derivative may be taken of what is computed from `x`."""
    return (x.requires_grad and torch.is_grad_enabled()) or transforming()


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
