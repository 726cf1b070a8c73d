"""Everything that a callable can reach from Python: attributes, closures, globals and containers, as of one moment."""

import functools
import random
import sys
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from liegrad.groups import Group

_MOST_OBJECTS, _LONGEST_CONTAINER = 50_000, 10_000
_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, set, np.ndarray, torch.dtype, torch.device})
_LIBRARIES = sys.stdlib_module_names | {
    *("liegrad", "torch", "numpy", "scipy", "pandas", "matplotlib", "numba", "jax", "tqdm", "rich", "IPython"),
    *("lightning", "pytorch_lightning", "lightning_fabric", "omegaconf", "hydra", "tensorboard", "pytest", "_pytest"),
}
_OPEN_LIBRARIES = (
    "torch.nn.",
    "torch.distributions.",
    "liegrad.hamiltonian.",
    "liegrad.fields.",
    "types.",
    "argparse.",
)
GENERATORS = (torch.Generator, random.Random, np.random.Generator, np.random.RandomState)

UNTRACKED: Any = object()
"""Stands in a holder's contents for a slot that is left as it is found."""


class Holder:
    """A mutable place whose slots can be read and put back. This one is a dict, or the attributes of an object."""

    def __init__(self, place: Any, owner: Any = None) -> None:
        self.place, self.owner = place, owner
        self.contents = self.read()

    def read(self) -> dict[Any, Any]:
        return dict(self.place)

    def _set(self, key: Any, value: Any) -> None:
        self.place[key] = value

    def _delete(self, key: Any) -> None:
        del self.place[key]

    def differs(self, contents: Mapping[Any, Any]) -> bool:
        if not contents and type(self) is Holder:  # most are a module's empty tables of hooks
            return bool(self.place)
        now = self.read()
        if now.keys() != contents.keys():
            return True
        return not all(map(is_, now.values(), contents.values())) and any(
            value is not UNTRACKED and now[key] is not value for key, value in contents.items()
        )

    def write(self, contents: Mapping[Any, Any]) -> None:
        now = self.read()
        for key in now.keys() - contents.keys():
            self._delete(key)
        for key, value in contents.items():
            if value is not UNTRACKED and now.get(key, UNTRACKED) is not value:
                self._set(key, value)


class ListHolder(Holder):
    """The items that a list had at first. Appending to it, as a log does, is no change."""

    def __init__(self, place: list[Any]) -> None:
        self.length = len(place)
        super().__init__(place)

    def read(self) -> dict[Any, Any]:
        return dict(enumerate(self.place[: self.length]))

    def write(self, contents: Mapping[Any, Any]) -> None:
        now = self.read()
        self.place[: self.length] = [now.get(i) if value is UNTRACKED else value for i, value in contents.items()]


class _NamedHolder(Holder):
    """Some attributes of a cell, function, class, Python module or object with slots."""

    def __init__(self, place: Any, names: Iterable[str]) -> None:
        self.names = tuple(names)
        super().__init__(place, place)

    def read(self) -> dict[Any, Any]:
        if isinstance(self.place, type | types.ModuleType):
            return {name: vars(self.place)[name] for name in self.names if name in vars(self.place)}
        try:
            return {name: getattr(self.place, name) for name in self.names if hasattr(self.place, name)}
        except ValueError:  # a cell whose variable is not bound
            return {}

    def _set(self, key: Any, value: Any) -> None:
        (type if isinstance(self.place, type) else object).__setattr__(self.place, key, value)

    def _delete(self, key: Any) -> None:
        (type if isinstance(self.place, type) else object).__delattr__(self.place, key)


class _GlobalsHolder(Holder):
    def __init__(self, function: types.FunctionType) -> None:
        self.names = _names(function.__code__)
        super().__init__(function.__globals__, function)

    def read(self) -> dict[Any, Any]:
        return {name: self.place[name] for name in self.names if name in self.place}


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant))
    return tuple(dict.fromkeys([*code.co_names, *inner]))


def _is_library(module: Any) -> bool:
    return isinstance(module, str) and module != "__main__" and module.partition(".")[0] in _LIBRARIES


class Reach:
    """A breadth-first walk from `root`. It stays out of libraries' internals, where a model keeps no tensors.

    Attributes:
        holders: the mutable places met, each with its contents at this moment.
        tensors: the tensors met, by id.
        generators: the random number generators met.
        code: the code objects and classes met.
    """

    def __init__(self, root: Any) -> None:
        self.holders: list[Holder] = []
        self.tensors: dict[int, Tensor] = {}
        self.generators: list[Any] = []
        self.code: list[types.CodeType | type] = []
        seen: dict[int, Any] = {}
        pending = deque([root])
        while pending and len(seen) < _MOST_OBJECTS:
            x = pending.popleft()
            if id(x) in seen:
                continue
            seen[id(x)] = x
            for found in self._inside(x):
                if isinstance(found, Holder):
                    self.holders.append(found)
                    pending.extend(value for value in found.contents.values() if type(value) not in _ATOMS)
                elif type(found) not in _ATOMS:
                    pending.append(found)

    def _inside(self, x: Any) -> Iterator[Any]:
        kind = type(x)  # not isinstance(x, …), which lazy proxies answer by running code
        if issubclass(kind, Tensor):
            self.tensors[id(x)] = x
        elif issubclass(kind, dict | list | tuple):
            if len(x) <= _LONGEST_CONTAINER:
                yield from x if isinstance(x, tuple) else [Holder(x) if isinstance(x, dict) else ListHolder(x)]
        elif kind is types.FunctionType:
            yield from self._inside_function(x)
        elif kind is types.MethodType:
            yield from (x.__self__, x.__func__)
        elif issubclass(kind, functools.partial):
            yield from (x.func, x.args, x.keywords)
        elif kind is property:
            yield x.fget
        elif kind in (staticmethod, classmethod):
            yield x.__func__
        elif kind is types.CellType:
            yield _NamedHolder(x, ["cell_contents"])
        elif issubclass(kind, GENERATORS):
            self.generators.append(x)
        elif issubclass(kind, type):
            self.code.append(x)
            if not _is_library(x.__module__):
                yield _NamedHolder(x, (name for name in vars(x) if name == "__call__" or not name.startswith("__")))
                yield x.__bases__
        elif not issubclass(kind, Group | types.ModuleType):
            yield from self._inside_object(x, kind)

    def _inside_function(self, function: types.FunctionType) -> Iterator[Any]:
        self.code.append(function.__code__)
        yield from function.__closure__ or ()
        if _is_library(function.__globals__.get("__name__")):
            return
        yield function.__dict__
        if function.__defaults__ or function.__kwdefaults__:
            yield _NamedHolder(function, ["__defaults__", "__kwdefaults__"])
        names = _GlobalsHolder(function)
        yield names
        for value in names.contents.values():
            if type(value) is types.ModuleType and not _is_library(value.__name__):
                yield _NamedHolder(value, names.names)

    def _inside_object(self, x: Any, kind: type) -> Iterator[Any]:
        module = f"{kind.__module__}."
        if _is_library(kind.__module__) and not issubclass(kind, nn.Module) and not module.startswith(_OPEN_LIBRARIES):
            return
        yield kind
        if kind.__dictoffset__:
            yield Holder(object.__getattribute__(x, "__dict__"), x)
        slots = [
            name
            for cls in kind.__mro__
            if "__slots__" in vars(cls)
            for name, member in vars(cls).items()
            if isinstance(member, types.MemberDescriptorType)
        ]
        if slots:
            yield _NamedHolder(x, slots)


def mapped(value: Any, replace: Callable[[Any], Any]) -> Any:
    """`replace` applied to a slot's value, or inside it where it is immutable. The rest keeps its identity."""
    kind = type(value)
    if kind in _ATOMS:
        return value
    if issubclass(kind, tuple) and len(value) <= _LONGEST_CONTAINER:
        items = [mapped(item, replace) for item in value]
        if all(map(is_, items, value)):
            return value
        return kind(*items) if hasattr(kind, "_fields") else kind(items)
    if kind is functools.partial:
        args = mapped(value.args, replace)
        return value if args is value.args else functools.partial(value.func, *args, **value.keywords)
    return replace(value)
