"""What is traced above autograd, where PyTorch's Python functions are called.

Some functions are replaced here, because they read a tensor as a number or because their derivatives have no rules.
Every other call is watched: if the tracer cannot account for what it did with a traced tensor, it is refused.
"""

import sys
from collections.abc import Callable
from types import FrameType, FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, redispatch_function

from liegrad.lowering.errors import Unlowerable
from liegrad.lowering.rules import SUBSTITUTES
from liegrad.lowering.tracer import ZERO_FACTORIES, Tracer, tensors_in

# By name, the places and keywords of the data, or of the number to fill with.
_FROM_LISTS = {
    **dict.fromkeys(("tensor", "as_tensor"), (0, "data")),
    **dict.fromkeys(("new_tensor", "new"), (1, "data")),
    "asarray": (0, "obj"),
}
_FILLED = {"full": 1, "full_like": 1, "new_full": 2}

# The calls that are known to read no values: attributes, questions about the layout, and autograd's bookkeeping.
_READ_NO_VALUES = frozenset(
    """__get__ __set__ __len__ size dim ndimension numel nelement stride storage_offset element_size get_device
    is_complex is_floating_point is_signed is_conj is_neg is_contiguous is_inference is_same_size result_type has_names
    requires_grad_ grad""".split()  # noqa: SIM905
)
# By name, the place of an argument that gives only its shape or dtype.
_MODELS = {
    **dict.fromkeys(("to", "type_as", "view_as", "reshape_as", "expand_as"), 1),
    **dict.fromkeys(("new", "new_tensor"), 0),
}


def _called_by_liegrad() -> bool:
    """Whether the call that is being handled comes from this library's own formulas, and not from the user's code."""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("torch.", __name__)):
        frame = frame.f_back
    module = "" if frame is None else frame.f_globals.get("__name__", "")
    return module.startswith("liegrad.") and not module.startswith("liegrad.capture")  # which replays the user's


class Substitution(TorchFunctionMode):
    """PyTorch reads the tensors in `torch.tensor([t, 0])` without an operation, so a tracer would see a constant."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer, self._storage = tracer, tracer.storage
        self._entered: Any = None  # the Python function whose own calls are being watched

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _READ_NO_VALUES:
            return func(*args, **kwargs)
        own = _called_by_liegrad()
        with self._storage.graph.relaxed(own):
            result = self._handled(func, name, types, args, kwargs)
        if not own and name.partition(".")[0] in ZERO_FACTORIES:
            self._storage.set_structural(result, False)
        return result

    def _handled(self, func: Any, name: str, types: Any, args: Any, kwargs: Any) -> Any:
        substitute = SUBSTITUTES.get(func) or SUBSTITUTES.get(name)
        if substitute and "out" not in kwargs and self._varies([*args, *kwargs.values()]):
            return substitute(*args, **kwargs)
        if name in _FROM_LISTS:
            return self._built(func, args, kwargs, *_FROM_LISTS[name], bare=False)
        if name in _FILLED:
            return self._built(func, args, kwargs, _FILLED[name], "fill_value", bare=True)
        if name in ("__getitem__", "__setitem__"):
            return self._indexed(func, *args)
        if (getattr(func, "__module__", None) or "").startswith("liegrad.groups"):
            raise Unlowerable(f"calls {name} on {args[0]}, which branches on values. Compute with the entries instead")
        if isinstance(func, FunctionType) and func is not self._entered:
            return self._through(func, types, args, kwargs)
        return self._watched(func, args, kwargs)

    def _through(self, func: Callable[..., Any], types: Any, args: Any, kwargs: Any) -> Any:
        """A function that is written in Python, with each call that it makes handled here in turn."""
        outer, self._entered = self._entered, func
        try:
            with self:
                return redispatch_function(func, types, args, kwargs)
        finally:
            self._entered = outer

    def _watched(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """Make a call, and refuse it unless all that it did with traced tensors went through the tracer.

        Each of them must have been given to an operation, or be the result itself. The result must be tensors. And
        where any stood in a list, no tensor may have been made from raw numbers, which could have been theirs.
        """
        tracer, name = self._tracer, getattr(func, "__name__", "")
        given = [x for place, x in enumerate([*args, *kwargs.values()]) if place != _MODELS.get(name)]
        traced = [x for x in tensors_in(given) if self._storage.has(x)]
        tracer.seen, tracer.from_data = set(), False
        result = func(*args, **kwargs)
        if traced:
            results = result if isinstance(result, tuple | list) else [result]
            accounted = tracer.seen.union(map(id, results)).issuperset(map(id, traced))
            numbers = not all(x is None or isinstance(x, Tensor) for x in results)
            listed = name[:2] != "__" and tracer.from_data and any(isinstance(x, list | tuple) for x in given)
            if not accounted or numbers or (listed and self._varies([x for x in given if not isinstance(x, Tensor)])):
                raise Unlowerable(
                    f"calls {name}, which reads the value of a tensor in Python or outside PyTorch's operations. Build "
                    "tensors with torch.stack, and write a branch with torch.where"
                )
        return result

    def _varies(self, x: Any) -> bool:
        return any(map(self._storage.has, tensors_in([x])))

    def _built(self, func: Callable[..., Tensor], args: Any, kwargs: Any, place: int, key: str, bare: bool) -> Tensor:
        """A tensor made of the numbers in other tensors, which get no gradient from it."""
        data = args[place] if len(args) > place else kwargs.get(key)
        if not self._varies(data) or isinstance(data, Tensor) != bare:
            return self._watched(func, args, kwargs)
        blank = _blanked(data)
        if len(args) > place:
            result = func(*args[:place], blank, *args[place + 1 :], **kwargs)
        else:
            result = func(*args, **kwargs | {key: blank})
        _fill(result.detach(), data)
        return result

    def _indexed(self, func: Callable[..., Any], x: Tensor, key: Any, *source: Any) -> Any:
        if not self._varies(key):
            return self._watched(func, (x, key, *source), {})
        if isinstance(key, list) and len(key) < 32:  # PyTorch takes a short list with tensors in it for a tuple
            key = tuple(key)
        key = [self._listed(entry) for entry in (key if isinstance(key, tuple) else [key])]
        lone = [
            i
            for i, entry in enumerate(key)
            if isinstance(entry, Tensor) and self._varies(entry) and not entry.dim() and entry.dtype != torch.bool
        ]
        if source or not lone:
            return self._watched(func, (x, tuple(key), *source), {})
        axis = sum(map(_axes, key[: lone[0]]))
        if any(entry is ... for entry in key[: lone[0]]):
            axis = x.dim() - sum(map(_axes, key[lone[0] :]))
        taken = x[*[slice(None)] * axis, key.pop(lone[0]).unsqueeze(0)].squeeze(axis)
        self._storage.freeze(x, taken)  # PyTorch's result is a view, and this one a copy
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
