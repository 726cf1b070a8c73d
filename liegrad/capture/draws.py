"""Random calls: the state of the generator that one of them found, and making that call again."""

import ctypes
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_turn = [threading.RLock()]  # a device's default generator is shared, and most calls take no other
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _turn.__setitem__(0, threading.RLock()))


class Draw(NamedTuple):
    """The state of a generator on `device` before a call, and a digest of its state after."""

    device: torch.device
    before: Tensor
    after: int


class _Default:
    """The default generator of an accelerator."""

    def __init__(self, device: torch.device) -> None:
        self.device, self._module = device, torch.get_device_module(device)

    def get_state(self) -> Tensor:
        return self._module.get_rng_state(self.device)

    def set_state(self, state: Tensor) -> None:
        self._module.set_rng_state(state, self.device)


def _default(device: torch.device) -> Any:
    return torch.default_generator if device.type in ("cpu", "meta") else _Default(device)


def _digest(generator: Any) -> int:
    return hash(_bytes(generator.get_state()))


def _bytes(state: Tensor) -> bytes:
    """A generator's state, which no transform may wrap on the way."""
    return ctypes.string_at(state.data_ptr(), state.numel())


def drawing(function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> tuple[Any, Draw | None]:
    """The result of a call, and what it takes to repeat its random numbers if it drew any."""
    first = next((x.device for x in args if isinstance(x, Tensor)), None)
    generator = kwargs.get("generator") or _default(
        torch.device(kwargs.get("device") or first or torch.empty(0).device)
    )
    with _turn[0]:
        before = generator.get_state()
        result = function(*args, **kwargs)
        after = _digest(generator)
    return result, None if after == hash(_bytes(before)) else Draw(generator.device, before, after)


def redrawn(draw: Draw, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """The call with the random numbers that it had. Generators are left as they are found."""
    if kwargs.get("generator") is not None:
        private = torch.Generator(draw.device)
        return function(*args, **kwargs | {"generator": private.set_state(draw.before)})
    generator = _default(draw.device)
    with _turn[0]:
        found = generator.get_state()
        try:
            generator.set_state(draw.before)
            result = function(*args, **kwargs)
            after = _digest(generator)
        finally:
            generator.set_state(found)
    if after != draw.after:
        raise RuntimeError(
            "The field's random numbers cannot be drawn again as the forward drew them: another thread uses the same "
            "generator, or the solve is mapped. Give each thread a torch.Generator, or use adjoint='autograd'."
        )
    return result
