"""Whether a call leaves alone all the Python state that it can reach, so that the next call will do as it did.

The walk starts at the callable. It follows only the attributes and globals that the code it meets has names for, which
keeps it out of whatever else a large object holds. It reads, and never writes. What it cannot look into, and does not
know to be harmless, counts against the callable.
"""

import array
import enum
import functools
import random
import sys
import threading
import types
import weakref
from collections import deque
from collections.abc import Iterable
from itertools import chain
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from liegrad import internals
from liegrad.capture import places
from liegrad.capture.calls import words
from liegrad.capture.places import UNBOUND, VALUES, Change, Place, changes_of
from liegrad.capture.referenced_names import is_standard, is_stateless, references_of
from liegrad.groups import Group
from liegrad.groups.constants import Constant

_MOST_OBJECTS = 20_000
_ATOMS = VALUES | {torch.dtype, torch.device, torch.Size, torch.Generator, range, type(...), np.float32, np.float64}
_GRADIENTS = words("grad enable_grad set_grad_enabled backward jacobian hessian vjp jvp vhp hvp jacrev")
_FRESH_STATE = words("default_rng RandomState SystemRandom Random manual_seed set_rng_state")
_OUTER_WORLD = words("open input eval exec globals __import__")
_FRAMES = words("currentframe f_back f_locals f_globals")
_MAKERS = ("__new__", "__init__", "__post_init__", "__call__", "forward")
_NOT_RUN = words("__init__ __new__ __post_init__ __repr__ __getstate__ __setstate__ __reduce__ __deepcopy__ __del__")
_GENERATORS_AND_BYTES = np.random.BitGenerator, np.random.RandomState, bytearray, array.array
_MODULE_OWN = frozenset(vars(nn.Module()))


class Watch:
    """The state that `root` can reach, as it is now.

    Attributes:
        differentiates: whether the code that was met may take gradients of its own.
        compiled: whether some of it is under `torch.compile`.
        opaque: something that it reaches, which cannot be looked into and may give other values each time.
    """

    def __init__(self, root: Any) -> None:
        self._names: set[str] = set()
        self._dicts: list[dict[Any, Any]] = []
        self._places: list[tuple[Place, dict[Any, Any]]] = []
        self._scopes: list[tuple[Any, set[str], Any]] = []  # attributes, those not yet followed, and their instance
        self._pending: list[Any] = [root, *internals.global_forward_hooks()]
        self._seen: dict[int, Any] = {}
        self._whole: set[int] = set()
        self.opaque: str | None = None
        self.compiled = self._numpy = self._any_name = self.differentiates = False
        self._walk()
        self._copies = list(map(dict.copy, self._dicts))
        self.differentiates |= not _GRADIENTS.isdisjoint(self._names)

    def restart(self) -> None:
        """Count changes from the state as it is now."""
        self._places = [(place, place.read()) for place, _ in self._places]
        self._copies = list(map(dict.copy, self._dicts))

    def changes(self) -> list[Change]:
        """The entries that have changed since this was made or restarted."""
        dicts, copies, pairs = self._dicts, self._copies, self._places
        now, then = (chain.from_iterable(map(dict.values, x)) for x in (dicts, copies))
        if [*map(len, dicts)] != [*map(len, copies)] or not all(map(is_, list(now), then)):
            differing = {id(x): (x, copy) for x, copy in zip(dicts, copies, strict=True) if not _is_copy(copy, x)}
            pairs = [*pairs, *((places.entries(x), copy) for x, copy in differing.values())]
        found: dict[Any, Change] = {}
        for place, before in pairs:
            for change in changes_of(place, before):  # several functions may name one global
                found.setdefault((id(place.owner), change.key) if place.write else id(change), change)
        return [*found.values()]

    def name_of(self, x: Tensor) -> str | None:
        """The name under which some object that was reached holds x."""
        held = chain.from_iterable(map(dict.items, [*self._copies, *(before for _, before in self._places)]))
        return next((name for name, value in held if value is x and isinstance(name, str)), None)

    def modules(self) -> list[nn.Module]:
        """The modules that were reached."""
        return [x for x in self._seen.values() if issubclass(type(x), nn.Module)]

    def _walk(self) -> None:
        pending, names = self._pending, self._names
        while pending:
            while pending and len(self._seen) < _MOST_OBJECTS:
                self._visit(pending.pop(), True)
            if pending:
                self.opaque = "more objects than can be watched"
                return
            for attributes, waiting, instance in self._scopes:  # grows as it is walked
                for name in [x for x in waiting if x[:2] != "__" or x in names] if self._any_name else waiting & names:
                    waiting.discard(name)
                    self._attribute(attributes.get(name), instance)
            if not pending and any(not names.isdisjoint(waiting) for _, waiting, _ in self._scopes):
                pending.append(None)
        if not _FRESH_STATE.isdisjoint(names):
            self.opaque = "a random generator that it makes or seeds"
        if not _FRAMES.isdisjoint(names):
            self.opaque = "the frames of its callers"
        if self._numpy and not names.isdisjoint(("random", "rvs")):
            self._watch(places.contents(np.random.rand.__self__))  # type: ignore[attr-defined]

    def _watch(self, place: Place) -> dict[Any, Any]:
        contents = place.read()
        self._places.append((place, contents))
        return contents

    def _follow(self, values: Iterable[Any]) -> None:
        self._pending += [x for x in values if type(x) not in _ATOMS]

    def _attribute(self, x: Any, instance: Any) -> None:
        if type(x) is types.FunctionType and instance is not None:
            self._method(x, instance)
        elif type(x) is property and instance is not None and type(x.fget) is types.FunctionType:
            self._method(x.fget, instance)
        elif type(x) not in _ATOMS:
            self._pending.append(x)

    def _method(self, function: Any, instance: Any) -> None:
        self._visit(function, True)
        code = getattr(function, "__code__", None)
        plain = code is not None and code.co_argcount and not is_stateless(function.__globals__.get("__name__"))
        self._visit(instance, not plain or code.co_varnames[0] in references_of(code).whole)  # type: ignore[union-attr]

    def _visit(self, x: Any, whole: bool) -> None:
        """Look into x. Unless it is used `whole`, it is not called, indexed or iterated over."""
        kind, key = type(x), id(x)  # not isinstance(x, …), which a lazy proxy answers by running code
        if kind in _ATOMS or key in self._whole:
            return
        if key not in self._seen:
            self._seen[key] = x
            if issubclass(kind, nn.Module):
                self._inside_layer(x, kind)
            elif self._inside_builtin(x, kind):
                self._whole.add(key)
            else:
                self._inside_object(x, kind)
        if whole and key not in self._whole:
            self._whole.add(key)
            self._inside_protocols(x, kind)

    def _inside_builtin(self, x: Any, kind: type) -> bool:
        if kind is types.FunctionType:
            self._inside_function(x)
        elif kind is Tensor or kind is nn.Parameter:
            if vars(x):
                self._scope(vars(x))
        elif kind is types.ModuleType:
            self._inside_module(x)
        elif kind is types.MethodType:
            self._method(x.__func__, x.__self__)
        elif kind in (tuple, frozenset):
            self._follow(x)
        elif kind in (types.BuiltinFunctionType, types.MethodWrapperType):
            self._inside_compiled(x, kind)
        elif kind in (staticmethod, classmethod):
            self._pending.append(x.__func__)
        elif kind is property:
            self._pending.append(x.fget)
        elif issubclass(kind, type):
            if is_stateless(x.__module__):
                return True
            self._inside_class(x, None)
            self._follow(vars(c).get(name) for c in x.__mro__ if not is_stateless(c.__module__) for name in _MAKERS)
        elif kind is np.random.Generator:
            self._watch(places.contents(x.bit_generator))
        elif issubclass(kind, _GENERATORS_AND_BYTES) or kind is random.Random:
            self._watch(places.contents(x))
        elif issubclass(kind, np.ndarray) and x.dtype.hasobject:
            self._follow(self._watch(places.items(x.ravel())).values())
        elif issubclass(kind, np.ndarray):
            self._watch(places.contents(x))
        elif kind is weakref.ref:
            self._pending.append(x())
        else:
            return issubclass(kind, Group | Constant | enum.Enum | np.generic | np.dtype | np.ufunc)
        return True

    def _inside_function(self, function: types.FunctionType) -> None:
        code, module = function.__code__, function.__globals__.get("__name__")
        if is_stateless(module):
            self.differentiates |= module.startswith(("torch.autograd", "torch._functorch"))  # type: ignore[union-attr]
            if module.startswith("torch._dynamo"):  # type: ignore[union-attr]
                self.compiled = True
                self._pending.append(vars(function).get("__wrapped__"))
            elif function.__closure__:  # a wrapper, which may have the user's function inside
                self._follow(places.cell("", x).read()[""] for x in function.__closure__)
            return
        if is_standard(module):
            self.opaque = f"{module}.{function.__name__}"
            return
        names = references_of(code)
        self._names |= names.attributes
        self._any_name |= names.any_name
        found = self._watch(places.names(function.__globals__, names.globals)) if names.globals else {}
        for place in map(places.cell, code.co_freevars, function.__closure__ or ()):
            found = found | self._watch(place)
        for name, x in found.items():
            if x is UNBOUND:
                self.opaque = f"the built-in {name}" if name in _OUTER_WORLD else self.opaque
            elif name not in names.whole and callable(x):
                self._visit(x, False)
            elif type(x) not in _ATOMS:
                self._pending.append(x)
        self._scope(vars(function))
        if function.__defaults__ or function.__kwdefaults__ or names.imports:
            defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
            self._follow([*defaults, *map(sys.modules.get, names.imports)])

    def _inside_module(self, module: types.ModuleType) -> None:
        name = module.__name__
        self._numpy |= name.startswith(("numpy", "scipy"))
        if name.startswith("numpy.random"):
            self._names.add("random")
        elif name == "random":
            self._pending.append(module.random.__self__)
        elif is_standard(name) and not is_stateless(name):
            self.opaque = f"the module {name}"
        elif not is_stateless(name):
            self._scope(vars(module))

    def _inside_compiled(self, function: Any, kind: type) -> None:
        owner, module = function.__self__, getattr(function, "__module__", None)
        if owner is not None and not isinstance(owner, types.ModuleType):
            self._pending.append(owner)
        if module is not None and not is_stateless(module):
            self.opaque = f"{module}.{function.__name__}"

    def _scope(self, attributes: dict[str, Any]) -> None:
        self._dicts.append(attributes)
        if attributes:
            self._scopes.append((attributes, set(attributes), None))

    def _inside_class(self, kind: type, instance: Any) -> None:
        for cls in kind.__mro__:
            if not is_stateless(cls.__module__):
                if is_standard(cls.__module__):
                    self.opaque = f"a {cls.__module__}.{cls.__name__}"
                    return
                attributes = self._watch(places.class_attributes(cls))
                self._scopes.append((attributes, set(attributes), instance))

    def _inside_object(self, x: Any, kind: type) -> None:
        module = kind.__module__
        if module.startswith(("torch.jit", "torch._C")) and "Script" in kind.__name__:
            self.opaque = "TorchScript"
            return
        self._inside_class(kind, x)
        if hasattr(kind, "__next__") or kind in weakref.ProxyTypes:
            self.opaque = f"an iterator or a proxy ({kind.__name__})"
        if issubclass(kind, dict):
            self._dicts.append(x)
            self._watch(places.key_order(x))
            self._follow(list(dict.values(x)))
        elif issubclass(kind, list | set | deque):
            self._follow(self._watch(places.items(x)).values())
        elif issubclass(kind, tuple):
            self._follow(x)
        elif issubclass(kind, functools.partial):
            self._follow([x.func, x.args, x.keywords])
        self._numpy |= module.startswith(("numpy", "scipy"))
        if module.startswith("numpy.random") or issubclass(kind, threading.local):
            self.opaque = f"a {kind.__name__}"
        slots = {
            name: member
            for cls in kind.__mro__
            if "__slots__" in vars(cls)
            for name, member in vars(cls).items()
            if isinstance(member, types.MemberDescriptorType)
        }
        if slots:
            self._follow(self._watch(places.slots(x, slots)).values())
        if kind.__dictoffset__:
            attributes = object.__getattribute__(x, "__dict__")
            self._scope(attributes)
            if is_stateless(module):  # its code goes unread, so what that may use or call is followed
                inner = module.startswith(("torch.nn", "torch.distributions", "scipy.stats", "omegaconf"))
                self._follow(v for v in list(attributes.values()) if inner or (callable(x) and callable(v)))
                self._follow([attributes.get("func")] if kind is functools.cached_property else ())
        elif not slots and not is_stateless(module) and not issubclass(kind, tuple) and "__slots__" not in vars(kind):
            self.opaque = f"a {module}.{kind.__name__}"

    def _inside_layer(self, layer: nn.Module, kind: type) -> None:
        attributes, module = layer.__dict__, kind.__module__
        if module.startswith("torch.jit"):
            self.opaque = "TorchScript"
            return
        parameters, buffers, children = internals.module_tables(layer)
        self._dicts += attributes, parameters, buffers, children
        if module.startswith("torch.nn.modules."):  # the usual case, kept short
            self._pending += children.values()
            self._pending += [
                x for name in attributes.keys() - _MODULE_OWN if type(x := attributes[name]) not in _ATOMS
            ]
            if not any(internals.hook_tables(layer)[:2]):
                self._whole.add(id(layer))
            return
        self._inside_class(kind, layer)
        own = {name: attributes[name] for name in attributes.keys() - _MODULE_OWN} | parameters | buffers | children
        self._scopes.append((own, set(own), None))
        if module.startswith("torch."):  # its code goes unread
            self._follow(children.values() if module.startswith("torch._dynamo") else own.values())

    def _inside_protocols(self, x: Any, kind: type) -> None:
        """What calling x, indexing it and the like may run."""
        if issubclass(kind, nn.Module) and not kind.__module__.startswith("torch.jit"):
            attributes = x.__dict__
            hooks = internals.hook_tables(x)[:2]
            self._dicts += hooks
            self._follow([attributes.get("forward"), *(hook for table in hooks for hook in table.values())])
            if hasattr(kind, "__getitem__"):
                self._pending += internals.module_tables(x)[2].values()
        for cls in kind.__mro__:
            if not is_stateless(cls.__module__):
                for name, member in list(vars(cls).items()):
                    if name == "forward" or (name[:2] == "__" and callable(member) and name not in _NOT_RUN):
                        self._attribute(member, x)


def _is_copy(copy: dict[Any, Any], x: dict[Any, Any]) -> bool:
    return len(copy) == len(x) and all(map(is_, copy.values(), list(dict.values(x))))
