"""What code that looks at values must know of forward mode and the `torch.func` transforms."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from liegrad import internals
from liegrad.groups.exporting import exporting

Function = TypeVar("Function", bound=Callable[..., Any])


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


def refuse_learned(x: Any, what: str, instead: str) -> None:
    """Refuse a tensor that asks for a derivative, alone or in lists, where only its numbers would be kept."""
    if isinstance(x, list | tuple):
        for entry in x:
            refuse_learned(entry, what, instead)
    elif isinstance(x, Tensor) and (x.requires_grad or transformed(x)):
        raise ValueError(f"{what} is a constant, so it would get no gradient. Pass it with .detach(), or {instead}.")


@contextmanager
def nested_forward_mode(saved: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """For the `jvp` of a Function: the saved tensors, in a context whose operations an outer `jvp` differentiates.

    PyTorch turns forward mode off in there, for all levels at once, so that an outer level would take the result for a
    constant. Leaving inference mode turns it on again.
    """
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        yield [forward_ad.unpack_dual(x).primal for x in saved]


def as_one_call(function: Function) -> Function:
    """`function` as a recording sees PyTorch's own: one call, so that it may look at values. It must be pure."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        tensors = [x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)]
        if torch.overrides.has_torch_function(tensors) and not exporting():
            return torch.overrides.handle_torch_function(call, tensors, *args, **kwargs)
        return function(*args, **kwargs)

    return cast(Function, call)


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
