"""Grad mode, inference mode and autocast around a call of the user's code."""

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from liegrad import internals
from liegrad.capture.calls import KINDS, kind_of, targets_of


def detached(result: Any) -> Any:
    """A tensor or a tuple of tensors without their graph."""
    if isinstance(result, Tensor):
        return result.detach() if result.requires_grad else result
    return tuple(map(detached, result))


def tracked(x: Any) -> Any:
    """x, made a leaf that requires a gradient if it can be one and has no graph yet."""
    if isinstance(x, Tensor) and not x.requires_grad and (x.is_floating_point() or x.is_complex()):
        return x.detach().requires_grad_()
    return x


def varying(x: Any) -> Any:
    """x as a tensor of its own that a gradient can be taken in, with any history or tangent that it has."""
    if x is None or x.requires_grad:
        return x if x is None else x.view_as(x)
    return x + tracked(x.new_zeros(())) if internals.forward_mode_active() else tracked(x)


def recording_graphs() -> bool:
    """Whether operations build a graph. In inference mode they do not, even under `enable_grad`."""
    return torch.is_grad_enabled() and not torch.is_inference_mode_enabled()


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The dtype of autocast on this device, if it is on."""
    name = _autocast_name(device)
    return torch.get_autocast_dtype(name) if name and torch.is_autocast_enabled(name) else None


@functools.cache
def _autocast_name(device: torch.device) -> str | None:
    return device.type if torch.amp.is_autocast_available(device.type) else None


def autocast_as(device: torch.device, dtype: torch.dtype | None) -> AbstractContextManager[Any]:
    """Autocast to `dtype`, or off. Its cache would hand one evaluation the cast weights, and graph, of another."""
    if dtype is None:
        return nullcontext() if autocast_dtype(device) is None else torch.autocast(device.type, enabled=False)
    return torch.autocast(device.type, dtype, cache_enabled=False)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Autocast off: states keep their own precision."""
    return autocast_as(device, None)


def own_graphs() -> AbstractContextManager[Any]:
    """Graphs that keep copies of their tensors. Under activation checkpointing, each use would run the whole block."""
    if internals.saved_tensors_are_hooked():
        return torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().clone(), lambda x: x)
    return nullcontext()


def ordinary(x: Any) -> Any:
    """x, or a copy of it if it is an inference tensor, which autograd refuses."""
    return x.clone() if isinstance(x, Tensor) and x.is_inference() else x


class OrdinaryArguments(TorchFunctionMode):
    """Outside inference mode, hands each call copies of the inference tensors that it is given."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kind, kwargs = KINDS.get(func) or kind_of(func), kwargs or {}
        if kind.silent:
            return func(*args, **kwargs)
        if any(x.is_inference() for x in targets_of(kind, args, kwargs)):
            with torch.inference_mode():
                return func(*args, **kwargs)
        if not torch.is_grad_enabled() or kind.name in ("data_ptr", "untyped_storage", "numpy", "__array__"):
            return func(*args, **kwargs)
        return func(*_ordinary_items(args), **dict(zip(kwargs, _ordinary_items(kwargs.values()), strict=True)))


def _ordinary_items(items: Any) -> list[Any]:
    return [type(x)(_ordinary_items(x)) if type(x) in (list, tuple) else ordinary(x) for x in items]


@contextmanager
def outside_inference_mode(copying: bool = True) -> Iterator[None]:
    """Inference mode, if it is on, becomes `no_grad`. With `copying`, gradients can be taken past inference tensors."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad(), OrdinaryArguments() if copying else nullcontext():
        yield
