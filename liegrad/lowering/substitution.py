"""What is traced above autograd: functions that read a tensor as a number, or whose derivatives have no rules."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from liegrad.lowering.errors import Unlowerable
from liegrad.lowering.rules import SUBSTITUTES
from liegrad.lowering.shadows import Shadows

# By name, the places and keywords of the data, or of the number to fill with.
_FROM_LISTS = {"tensor": (0, "data"), "as_tensor": (0, "data"), "asarray": (0, "obj"), "new_tensor": (1, "data")}
_FILLED = {"full": 1, "full_like": 1, "new_full": 2}


class Substitution(TorchFunctionMode):
    """PyTorch reads the tensors in `torch.tensor([t, 0])` without an operation, so a tracer would see a constant."""

    def __init__(self, shadows: Shadows) -> None:
        super().__init__()
        self._shadows = shadows

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if substitute := SUBSTITUTES.get(func) or SUBSTITUTES.get(name):
            return substitute(*args, **kwargs)
        if name in _FROM_LISTS:
            return self._built(func, args, kwargs, *_FROM_LISTS[name], bare=False)
        if name in _FILLED:
            return self._built(func, args, kwargs, _FILLED[name], "fill_value", bare=True)
        if name in ("__getitem__", "__setitem__"):
            return self._indexed(func, *args)
        if (getattr(func, "__module__", None) or "").startswith("liegrad.groups"):
            raise Unlowerable(f"calls {name} on {args[0]}, which branches on values. Compute with the entries instead")
        return func(*args, **kwargs)

    def _varies(self, x: Any) -> bool:
        return (
            any(map(self._varies, x)) if isinstance(x, list | tuple) else isinstance(x, Tensor) and self._shadows.has(x)
        )

    def _built(self, func: Callable[..., Tensor], args: Any, kwargs: Any, place: int, key: str, bare: bool) -> Tensor:
        """A tensor made of the numbers in other tensors, which get no gradient from it."""
        data = args[place] if len(args) > place else kwargs.get(key)
        if not self._varies(data) or isinstance(data, Tensor) != bare:
            return func(*args, **kwargs)
        blank = _blanked(data)
        if len(args) > place:
            result = func(*args[:place], blank, *args[place + 1 :], **kwargs)
        else:
            result = func(*args, **kwargs | {key: blank})
        _fill(result.detach(), data)
        return result

    def _indexed(self, func: Callable[..., Any], x: Tensor, key: Any, *source: Any) -> Any:
        if not self._varies(key):
            return func(x, key, *source)
        if isinstance(key, list) and len(key) < 32:  # PyTorch takes a short list with tensors in it for a tuple
            key = tuple(key)
        key = [self._listed(entry) for entry in (key if isinstance(key, tuple) else [key])]
        lone = [
            i for i, entry in enumerate(key) if self._varies(entry) and not entry.dim() and entry.dtype != torch.bool
        ]
        if source or not lone:
            return func(x, tuple(key), *source)
        axis = sum(map(_axes, key[: lone[0]]))
        if any(entry is ... for entry in key[: lone[0]]):
            axis = x.dim() - sum(map(_axes, key[lone[0] :]))
        taken = x[*[slice(None)] * axis, key.pop(lone[0]).unsqueeze(0)].squeeze(axis)
        self._shadows.freeze(x, taken)  # PyTorch's result is a view, and this one a copy
        return self._indexed(func, taken, tuple(key))

    def _listed(self, entry: Any) -> Any:
        if isinstance(entry, list | tuple) and self._varies(entry):
            return self._built(torch.tensor, [entry], {}, 0, "data", bare=False)
        return entry


def _blanked(data: Any) -> Any:
    """The data with constants of the same shapes and dtypes for its tensors."""
    if isinstance(data, list | tuple):
        return [_blanked(x) for x in data]
    return torch.zeros_like(data) if isinstance(data, Tensor) else data


def _fill(target: Tensor, data: Any) -> None:
    if isinstance(data, Tensor):
        target.copy_(data.detach().reshape(()))
    elif isinstance(data, list | tuple):
        for i, entry in enumerate(data):
            _fill(target[i], entry)


def _axes(entry: Any) -> int:
    """How many axes an entry of an index stands for, apart from those of an ellipsis."""
    if entry is None or entry is ... or isinstance(entry, bool):
        return 0
    return 1 if isinstance(entry, int | slice) or (mask := torch.as_tensor(entry)).dtype != torch.bool else mask.dim()
