"""Group operations under autocast. In half precision a product of rotations is no rotation, so they opt out."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])


def _widened(x: Any) -> Any:
    return x.float() if isinstance(x, Tensor) and x.dtype in (torch.float16, torch.bfloat16) else x


def at_own_precision(method: Function) -> Function:
    """`method` with autocast off. Half-precision arguments, as an autocast layer returns them, become float32."""

    @functools.wraps(method)
    def exempt(*args: Any, **kwargs: Any) -> Any:
        if torch._C._is_any_autocast_enabled():
            device = next((x.device.type for x in args if isinstance(x, Tensor)), None)
            if device is not None and torch.amp.is_autocast_available(device):
                with torch.autocast(device, enabled=False):
                    return method(*map(_widened, args), **kwargs)
        return method(*args, **kwargs)

    return cast(Function, exempt)
