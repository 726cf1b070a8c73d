"""Whether a shortcut that a field declares, such as its fused form or its divergence, still describes the field.

A class declares a shortcut for the `forward` that it has at that point. Anything that changes what a call of the field
computes, without declaring the shortcut again, cancels it: a subclass, a patched instance or class, or a hook.
"""

import functools
from types import FunctionType
from typing import Any

from torch import nn

from liegrad import internals

_HARMLESS_OVERRIDES = frozenset({"__init__", "__repr__", "extra_repr", "reset_parameters", "__reduce_ex__"})


def declares(field: Any, name: str) -> bool:
    """Whether the method `name` of `field` was written for what a call of `field` runs now."""
    return why_undeclared(field, name) is None


def why_undeclared(field: Any, name: str) -> str | None:
    """The reason why `declares` is false, if it is."""
    kind: Any = type(field)
    attributes = getattr(field, "__dict__", ())
    if name not in attributes and name not in vars(kind):
        owner = next((cls for cls in kind.__mro__ if name in vars(cls)), None)
        if owner is None:
            return f"the field ({kind.__name__}) has no {name} method"
        if overridden := _override(kind, owner):
            return f"{overridden} but not its {name}"
    for method in _methods(kind).intersection(attributes) - {name}:
        return f"the {method} method of the field has been replaced"
    if isinstance(field, nn.Module):
        return _change_to_modules(field)
    if isinstance(field, FunctionType) or _is_original(kind, kind.__call__):
        return None
    return f"the __call__ method of {kind.__name__} has been replaced"


def _override(kind: type, owner: Any) -> str | None:
    """The first method of `owner` that a class between it and `kind` overrides."""
    for cls in kind.__mro__[: kind.__mro__.index(owner)]:
        for method in vars(cls).keys() - _HARMLESS_OVERRIDES:
            inherited = getattr(owner, method, None)
            if callable(inherited) or isinstance(inherited, property):
                return f"{cls.__name__} overrides {method} of {owner.__name__}"
    return None


@functools.lru_cache(maxsize=256)
def _methods(kind: type) -> frozenset[str]:
    own = (cls for cls in kind.__mro__ if cls not in nn.Module.__mro__)
    return frozenset(name for cls in own for name, x in vars(cls).items() if isinstance(x, FunctionType))


def _change_to_modules(field: nn.Module) -> str | None:
    if internals.global_forward_hooks() or internals.has_global_backward_hooks():
        return "global module hooks are registered, and the shortcut would not call them"
    modules: list[Any] = [field]
    hooks, tables = internals.direct(internals.hook_tables), internals.direct(internals.module_tables)
    for module in modules:
        if module is not None:
            kind: Any = type(module)
            if any(hooks(module)):
                return f"{kind.__name__} in the field has hooks, and the shortcut would not call them"
            if "forward" in vars(module) or not _is_original(kind, kind.forward):
                return f"the forward method of {kind.__name__} in the field has been replaced"
            modules += tables(module)[2].values()
    return None


@functools.lru_cache(maxsize=1024)
def _is_original(kind: type, method: Any) -> bool:
    """Whether the method was written in the body of one of the class's bases, and not assigned to it later."""
    while isinstance(method, FunctionType) and method.__globals__.get("__name__", "").startswith("torch."):
        if not hasattr(method, "__wrapped__"):
            break
        method = method.__wrapped__  # one of PyTorch's decorators
    if not isinstance(method, FunctionType):
        return False
    place = method.__globals__.get("__name__"), method.__code__.co_qualname.rpartition(".")[0]
    return method is nn.Module.forward or any(place == (cls.__module__, cls.__qualname__) for cls in kind.__mro__)
