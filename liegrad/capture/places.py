"""The places that hold Python state, each read into a dict that later changes leave as it is."""

import random
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np

VALUES = frozenset({type(None), bool, int, float, complex, str, bytes})
UNBOUND = object()


def read_cells(names: Iterable[str], cells: Iterable[Any]) -> dict[str, Any]:
    found = {}
    for name, cell in zip(names, cells, strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:
            found[name] = UNBOUND
    return found


def read_names(place: Any, names: Iterable[str]) -> dict[str, Any]:
    return {name: place.get(name, UNBOUND) for name in names}


def read_slots(x: Any, slots: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for name, slot in slots.items():
        try:
            found[name] = slot.__get__(x)
        except AttributeError:
            found[name] = UNBOUND
    return found


def read_items(x: Any) -> dict[Any, Any]:
    return dict(enumerate(list(x)))


def read_contents(x: Any) -> dict[str, Any]:
    """A generator's state or an array's contents, as one value."""
    if isinstance(x, random.Random):
        return {"the state of a random generator": hash(x.getstate())}
    if isinstance(x, np.random.BitGenerator | np.random.RandomState):  # the second also holds a normal draw in reserve
        state = dict(x.state if isinstance(x, np.random.BitGenerator) else x.get_state(legacy=False))
        numbers = [v.tobytes() if isinstance(v, np.ndarray) else v for v in state.pop("state").values()]
        return {"the state of a random generator": hash((*numbers, repr(state)))}
    return {"an array": hash(x.tobytes() if isinstance(x, np.ndarray) else bytes(x))}


def changed_key(before: dict[Any, Any], after: dict[Any, Any]) -> Any:
    """The key of a slot that differs, or `UNBOUND`."""
    for key in chain(after, before):
        a, b = before.get(key, UNBOUND), after.get(key, UNBOUND)
        if a is not b and not (type(a) is type(b) and type(a) in VALUES and a == b):
            return key
    return UNBOUND
