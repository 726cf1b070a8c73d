"""Calling a user's function at the precision, and with the grad mode, that it needs."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from liegrad.groups.transforms import transformed
from liegrad.solve.replay.reach import Reach, mapped


def outputs_of(result: Any) -> tuple[Tensor, ...]:
    """A result that is a tensor or a tuple of tensors, as a tuple."""
    return (result,) if isinstance(result, Tensor) else tuple(result)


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


class Caller:
    """`function`, under the autocast that is on when this is built, whatever is on when it is called.

    A function that takes `autograd.grad` of something fails where its inputs have no graph. After one such failure
    it is always given inputs that require gradients, in grad mode. The first `spared` inputs are left as they are
    unless it fails again, since they are often read as plain numbers.
    """

    def __init__(self, function: Callable[..., Any], device: torch.device, spared: int = 0) -> None:
        self.function, self.device, self.spared = function, device, spared
        self.autocast = torch.get_autocast_dtype(device.type) if _autocasting(device) else None
        self.differentiates = False

    def __call__(self, *inputs: Any) -> Any:
        if self.autocast is None:
            return self._call(inputs)
        # The cache would hand one evaluation the weights that another cast, along with that one's graph.
        with torch.autocast(self.device.type, self.autocast, cache_enabled=False):
            return self._call(inputs)

    def _call(self, inputs: tuple[Any, ...]) -> Any:
        while True:
            try:
                if not self.differentiates:
                    return self.function(*inputs)
                with torch.enable_grad():
                    result = self.function(*inputs[: self.spared], *map(tracked, inputs[self.spared :]))
                return result if torch.is_grad_enabled() else detached(result)
            except RuntimeError as error:
                hopeless = self.differentiates and not self.spared
                if (
                    hopeless
                    or "grad" not in str(error)
                    or any(isinstance(x, Tensor) and transformed(x) for x in inputs)
                ):
                    raise
                self.differentiates, self.spared = True, 0 if self.differentiates else self.spared


def _autocasting(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Autocast off: states keep their own precision."""
    if _autocasting(device):
        with torch.autocast(device.type, enabled=False):
            yield
    else:
        yield


@contextmanager
def one_code_path() -> Iterator[None]:
    """Attention layers compute as they do for a gradient. Their inference kernels give other values under a mask."""
    before = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(before)


def recording_graphs() -> bool:
    """Whether operations build a graph. In inference mode they do not, even under `enable_grad`."""
    return torch.is_grad_enabled() and not torch.is_inference_mode_enabled()


def ordinary(x: Any) -> Any:
    """x, or a copy of it if it is an inference tensor, which autograd refuses."""
    return x.clone() if isinstance(x, Tensor) and x.is_inference() else x


@contextmanager
def outside_inference_mode(function: Any) -> Iterator[None]:
    """Inference mode, if it is on, becomes `no_grad`, in which `function` can still take gradients of its own."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as undo:
        reach = Reach(function)
        copies = {key: x.clone() for key, x in reach.tensors.items() if x.is_inference()}
        for holder in reach.holders if copies else ():
            swapped = {key: mapped(value, lambda x: copies.get(id(x), x)) for key, value in holder.contents.items()}
            if holder.differs(swapped):
                undo.callback(_put_back, holder, {id(copy): reach.tensors[key] for key, copy in copies.items()})
                holder.write(swapped)
        yield


def _put_back(holder: Any, originals: dict[int, Tensor]) -> None:
    holder.write({key: mapped(value, lambda x: originals.get(id(x), x)) for key, value in holder.read().items()})
