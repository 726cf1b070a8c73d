"""Modules as plain data: the ``_target_`` recipes that checkpoints hold, and the way there and back."""

import functools
import importlib
import inspect
import json
import sys
import sysconfig
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

from torch import nn

from liegrad.groups import Group
from liegrad.groups.sphere import Space


class Described(nn.Module):
    """A module that remembers the arguments that it was made with, so that a checkpoint can make it again."""

    _recipe: str | None = None  # JSON, which copies and pickles whatever the arguments were

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        module = super().__new__(cls)
        try:
            vars(module)["_recipe"] = json.dumps(_call(cls, args, kwargs))
        except TypeError:
            vars(module)["_recipe"] = None
        return module


def describe(module: nn.Module) -> dict[str, Any] | None:
    """The recipe of a module. None if its arguments are unknown, or are not plain values, classes and modules."""
    try:
        return _plain(module)
    except TypeError:
        return None


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Described) and value._recipe is not None:
        return json.loads(value._recipe)
    if isinstance(value, nn.Module) and len(inspect.signature(type(value).__init__).parameters) == 1:
        return _call(type(value), (), {})
    if isinstance(value, functools.partial):
        leading = {"_args_": _plain(value.args)} if value.args else {}
        return _call(value.func, (), value.keywords) | leading | {"_partial_": True}
    return _call(value, (), {}) | {"_partial_": True}


def _call(target: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    if not (isinstance(target, type) and issubclass(target, nn.Module | Group)) or "." in target.__qualname__:
        raise TypeError(f"{target!r} is not an nn.Module or Group class that can be imported.")
    parameters = list(inspect.signature(target.__init__).parameters.values())[1 : len(args) + 1]
    if len(parameters) == len(args) and all(one.kind is one.POSITIONAL_OR_KEYWORD for one in parameters):
        arguments = {one.name: value for one, value in zip(parameters, args, strict=True)}
    else:
        arguments = {"_args_": args}
    return {"_target_": f"{target.__module__}.{target.__name__}", **_plain({**arguments, **kwargs})}


def build(node: Any, trust: Collection[str] | None) -> Any:
    """What a recipe of ``_target_``, ``_partial_`` and ``_args_`` describes. ``trust=None`` trusts every module."""
    if isinstance(node, list):
        return [build(item, trust) for item in node]
    if not isinstance(node, Mapping):
        return node
    options = {key: build(value, trust) for key, value in node.items() if key not in ("_target_", "_convert_")}
    if "_target_" not in node:
        return options
    target, args = locate(str(node["_target_"]), trust), options.pop("_args_", ())
    if not isinstance(args, list | tuple):
        raise ValueError(f"The `_args_` of {node['_target_']} must be a list, got {args!r}.")
    if options.pop("_partial_", False):
        return functools.partial(target, *args, **options)
    try:
        return target(*args, **options)
    except TypeError as error:
        raise ValueError(f"{node['_target_']} cannot be built from its config: {error}") from error


def locate(target: str, trust: Collection[str] | None) -> type:
    """The `nn.Module` or `Group` class of this dotted name. A module that is not trusted is not even imported."""
    module, _, name = target.rpartition(".")
    if not module or not all(part.isidentifier() for part in target.split(".")):
        raise ValueError(f"A `_target_` must be the dotted name of an nn.Module or Group class, got {target!r}.")

    def refuse_unless_trusted(module: str) -> None:
        if trust is not None and not is_trusted(module, trust):
            raise ValueError(
                f"The checkpoint's model needs {target}, which is code from outside liegrad. If you trust it, pass "
                f"trust={module!r} to liegrad.load, or --trust {module} on the command line."
            )

    refuse_unless_trusted(module)
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"The model needs {target}, which cannot be imported: {error}") from error
    if not (isinstance(found, type) and issubclass(found, nn.Module | Space)):
        raise ValueError(f"A model's `_target_` must be an nn.Module or Group class, and {target} is neither.")
    refuse_unless_trusted(found.__module__)  # a trusted module may hold names that it imported from anywhere
    return found


def is_built_in(module: str) -> bool:
    """Whether ``module`` is one of liegrad's, or holds PyTorch's ordinary layers."""
    return module == "torch.nn" or _is_within(module, ("liegrad", "torch.nn.modules"))


def is_trusted(module: str, trust: Collection[str]) -> bool:
    """Whether a checkpoint may name the classes of ``module``, where the user trusts the modules in ``trust``."""
    return is_built_in(module) or _is_within(module, trust) or _is_own_code(module)


def _is_within(module: str, packages: Collection[str]) -> bool:
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def _is_own_code(module: str) -> bool:
    """Whether ``module`` is imported already, from a file outside Python and its installed packages."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None or {"site-packages", "dist-packages"} & set(Path(file).parts):
        return False
    return not Path(file).is_relative_to(sysconfig.get_path("stdlib"))
