"""Group operations under autocast. In half precision a product of rotations is no rotation, so they opt out."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])


def autocasting(x: Tensor) -> bool:
    """Whether autocast is on for the device of x."""
    if x.is_cpu:
        return torch.is_autocast_enabled("cpu")
    return torch.amp.is_autocast_available(x.device.type) and torch.is_autocast_enabled(x.device.type)


def _widened(x: Any) -> Any:
    return x.float() if isinstance(x, Tensor) and x.dtype in (torch.float16, torch.bfloat16) else x


def at_own_precision(method: Function) -> Function:
    """`method` with autocast off. Half-precision arguments, as an autocast layer returns them, become float32."""

    @functools.wraps(method)
    def exempt(*args: Any, **kwargs: Any) -> Any:
        for x in args:
            if isinstance(x, Tensor):
                if autocasting(x):
                    with torch.autocast(x.device.type, enabled=False):
                        return method(*map(_widened, args), **kwargs)
                break
        return method(*args, **kwargs)

    return cast(Function, exempt)
