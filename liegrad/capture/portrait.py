"""All that a plain callable's next call depends on, apart from the values in its tensors.

Two callables with equal portraits make the same PyTorch calls on their respective tensors. Only what is wholly
understood has one: functions, modules and simple objects made of numbers, strings, tensors and containers, whose code
names nothing outside PyTorch, NumPy, `math` and the user's own. Anything else has none, and is called to find out.
"""

import argparse
import builtins
import functools
import types
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from liegrad import internals
from liegrad.capture.calls import words
from liegrad.capture.mentions import is_standard, is_stateless, mentions_of
from liegrad.capture.places import UNBOUND, VALUES, read_cells
from liegrad.groups import Group

_MOST_OBJECTS = 400  # beyond these, calling it is quicker
_ATOMS = VALUES | {torch.dtype, torch.device, torch.Size, range, type(...), np.float32, np.float64}
_BUILT_INS = words(
    """abs all any bool dict divmod enumerate float getattr hasattr int isinstance len list map max min pow range
    reversed round slice sorted str sum super tuple type zip NotImplemented"""
) | {name for name, x in vars(builtins).items() if isinstance(x, type) and issubclass(x, Exception)}
# Names through which code learns about the process, or about a tensor beyond its outline.
_PRYING = words(
    "backends compiler cuda default_generator distributed from_file initial_seed jit onnx random seed _version"
)
_PRYING_PREFIXES = ("is_", "get_", "are_", "has_", "current_")
_IN_THE_KEY = words("is_complex is_floating_point is_tensor is_grad_enabled get_default_dtype")
_MAKERS = ("__new__", "__init__", "__post_init__")
_NOT_RUN = words("__repr__ __hash__ __getstate__ __setstate__ __reduce__ __deepcopy__ __del__").union(_MAKERS)
# Where PyTorch keeps the Python functions and classes that only compute, and those of NumPy's compiled ones that do.
_COMPUTING = (
    *("torch.nn.functional", "torch.nn.modules", "torch.functional", "torch.autograd", "torch._tensor"),
    *("torch._functorch", "torch._jit_internal", "torch.utils._contextlib", "liegrad.groups"),
)
_ARRAY_MAKERS = words("array asarray arange zeros")
_FUNCTIONS = (types.FunctionType, types.MethodType)
_MODULE_OWN = frozenset(vars(nn.Module()))
_PLAIN_BASES = (object, nn.Module, types.SimpleNamespace, argparse.Namespace, *argparse.Namespace.__bases__)


class Portrait(NamedTuple):
    key: Hashable
    tensors: list[Tensor]


class _Unclear(Exception):
    pass


@functools.lru_cache(maxsize=256)
def _known_names(kind: Any) -> set[str]:
    """The attributes that callables of this kind have had names for."""
    return {"forward", "training"}


def portrait_of(function: Any, *others: Any) -> Portrait | None:
    """Of a callable, with the further arguments that it will get."""
    if internals.global_forward_hooks():
        return None
    kind: Any = getattr(function, "__code__", None) if type(function) in _FUNCTIONS else type(function)
    known = _known_names(kind)
    try:
        while True:  # until the walk has followed every name that it has met
            painter = _Painter(frozenset(known))
            painter.each((function, *others))
            if painter.met <= painter.names:
                return Portrait(tuple(painter.key), painter.tensors)
            known |= painter.met
    except (_Unclear, RecursionError):
        return None


@functools.lru_cache(maxsize=1024)
def _is_trusted(module: str | None) -> bool:
    """Whether it is a library that a plain field may use parts of."""
    return module is not None and (
        module.partition(".")[0] in ("torch", "numpy", "math") or module.startswith("liegrad.groups")
    )


@functools.lru_cache(maxsize=1024)
def _only_computes(module: str | None) -> bool:
    return module is not None and (module == "torch" or module.startswith(_COMPUTING))


@functools.lru_cache(maxsize=1024)
def _is_read(module: str | None) -> bool:
    """Whether its code is looked into."""
    return module is not None and not is_stateless(module) and not is_standard(module)


@functools.lru_cache(maxsize=4096)
def _plain_mentions(code: types.CodeType) -> Any:
    names = mentions_of(code)
    prying = [x for x in (*names.attributes, *names.globals) if x in _PRYING or x.startswith(_PRYING_PREFIXES)]
    return None if names.any_name or names.imports or not _IN_THE_KEY.issuperset(prying) else names


@functools.lru_cache(maxsize=1024)
def _wanted(keys: tuple[str, ...], names: frozenset[str] | None, of_class: bool) -> tuple[str, ...]:
    """Those of an object's attributes that code may use: the named ones, or with None all, and special methods."""
    special = [key for key in keys if of_class and key[:2] == "__" and key not in _NOT_RUN]
    usual = [key for key in keys if key[:2] != "__" and key not in _MODULE_OWN and (names is None or key in names)]
    return (*usual, *special)


class _Painter:
    def __init__(self, names: frozenset[str]) -> None:
        self.names, self.met = names, set[str]()
        self.key: list[Any] = []
        self.tensors: list[Tensor] = []
        self._seen: dict[int, int] = {}
        self._alive: list[Any] = []
        self._hooks, self._tables = internals.direct(internals.hook_tables), internals.direct(internals.module_tables)

    def each(self, items: Iterable[Any]) -> None:
        key, seen = self.key, self._seen
        for x in items:
            kind = type(x)
            if kind in _ATOMS:
                key += kind, x if x or kind is not float else repr(x)
            elif id(x) in seen:
                key.append(seen[id(x)])
            elif len(seen) == _MOST_OBJECTS:
                raise _Unclear
            else:
                seen[id(x)] = len(seen)
                self._alive.append(x)
                key.append(kind)
                if kind is nn.Parameter or kind is Tensor:
                    if x.__dict__ or x.layout is not torch.strided or not x.is_cpu:
                        raise _Unclear
                    key += x.shape, x.dtype, x.requires_grad
                    self.tensors.append(x)
                elif issubclass(kind, nn.Module):
                    self._layer(x, kind)
                else:
                    self._other(x, kind)

    def _mapping(self, items: Mapping[Any, Any]) -> None:
        self.key.append(tuple(items))
        self.each(items.values())

    def _attributes(self, attributes: Mapping[str, Any], every: bool, of_class: bool = False) -> None:
        keys = tuple(attributes)
        wanted = _wanted(keys, None if every else self.names, of_class)
        self.key += keys, wanted
        values = map(attributes.__getitem__, wanted)
        self.each(
            [x for x, key in zip(values, wanted, strict=True) if key[:2] != "__" or callable(x)] if of_class else values
        )

    def _layer(self, layer: nn.Module, kind: type) -> None:
        if any(self._hooks(layer)):
            raise _Unclear
        self.key.append(layer.training)
        self._attributes(layer.__dict__, self._class(kind))
        for table in self._tables(layer):
            if table:
                self._mapping(table)

    def _class(self, kind: type) -> bool:
        """Paint what an instance gets from its classes. Return whether code that goes unread may use any attribute."""
        if kind.__module__.startswith("torch.nn.modules."):
            self.key.append(forward := kind.forward)  # type: ignore[attr-defined]
            if forward.__module__[:6] != "torch.":
                raise _Unclear
            return True
        every = any(cls.__module__.startswith("torch.nn.modules.") and cls is not nn.Module for cls in kind.__mro__)
        for cls in kind.__mro__:
            if _is_read(cls.__module__):
                if "__slots__" in vars(cls) or "__getattr__" in vars(cls) or "__getattribute__" in vars(cls):
                    raise _Unclear
                self._attributes(vars(cls), every, of_class=True)
            elif cls not in _PLAIN_BASES and not cls.__module__.startswith("torch.nn.modules."):
                raise _Unclear
        return every

    def _other(self, x: Any, kind: type) -> None:
        if kind is types.FunctionType:
            self._function(x)
        elif kind is types.ModuleType:
            self._module(x)
        elif kind is types.BuiltinFunctionType or kind is np.ufunc:
            owner = getattr(x, "__self__", None)
            if kind is not np.ufunc and not (
                _is_trusted(x.__module__) and type(owner) in (type(None), types.ModuleType)
            ):
                raise _Unclear
            if x.__name__ in _PRYING or (
                kind is not np.ufunc and x.__module__[:5] == "numpy" and x.__name__ not in _ARRAY_MAKERS
            ):
                raise _Unclear
            self.key.append(x)
        elif kind is tuple or kind is list:
            self.key.append(len(x))
            self.each(x)
        elif kind in (dict, OrderedDict) and _ATOMS.issuperset(map(type, x)):
            self.each(x)
            self._mapping(x)
        elif kind is types.MethodType:
            self.each((x.__func__, x.__self__))
        elif kind in (property, staticmethod, classmethod):
            self.each((x.fget if kind is property else x.__func__,))
        elif kind is functools.partial:
            self.each((x.func, x.args, x.keywords))
        elif kind is np.ndarray and not x.dtype.hasobject and x.nbytes <= 4096:
            self.key += x.dtype, x.shape, x.tobytes()
        elif issubclass(kind, Group):
            factors = [getattr(factor, "group", factor) for factor in x.factors]
            if not all(_is_trusted(type(y).__module__) for y in (x, *factors)):
                raise _Unclear
            self.key.append(x)
        elif kind is type or issubclass(kind, type):
            self.key.append(x)
            if _is_read(x.__module__):  # it may be called
                self._class(x)
                self.each([vars(cls).get(name) for cls in x.__mro__ if _is_read(cls.__module__) for name in _MAKERS])
            elif not (_only_computes(x.__module__) or x.__module__ == "builtins" or issubclass(x, np.number)):
                raise _Unclear
        elif kind.__dictoffset__ and kind is not object:
            self._class(kind)
            self._attributes(object.__getattribute__(x, "__dict__"), every=True)  # as `==` compares them all
        else:
            raise _Unclear

    def _function(self, function: types.FunctionType) -> None:
        code, scope = function.__code__, function.__globals__
        self.key.append(code)
        if _only_computes(scope.get("__name__")):
            if function.__closure__:  # a wrapper, which may have the user's function inside
                self.each(x for x in read_cells(code.co_freevars, function.__closure__).values() if callable(x))
            return
        names = _plain_mentions(code) if _is_read(scope.get("__name__")) else None
        if names is None or function.__dict__:
            raise _Unclear
        self.met |= names.attributes
        found = [scope.get(name, UNBOUND) for name in names.globals]
        if any(x is UNBOUND and name not in _BUILT_INS for name, x in zip(names.globals, found, strict=True)):
            raise _Unclear
        self.each([None if x is UNBOUND else x for x in found])
        self.each((function.__defaults__, function.__kwdefaults__))
        if function.__closure__:
            self._mapping(read_cells(code.co_freevars, function.__closure__))

    def _module(self, module: types.ModuleType) -> None:
        if not (_is_trusted(module.__name__) or _is_read(module.__name__)):
            raise _Unclear
        attributes = vars(module)
        found = {name: attributes[name] for name in self.names if name in attributes}
        quick = module.__name__[:5] != "numpy"  # PyTorch's many compiled functions need no look of their own
        compiled = [
            item
            for item in found.items()
            if quick and type(item[1]) is types.BuiltinFunctionType and _is_trusted(item[1].__module__)
        ]
        self.key += module, *compiled
        self._mapping({name: found[name] for name in found.keys() - dict(compiled).keys()})
