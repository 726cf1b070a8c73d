"""The places that hold Python state. Each is read into a dict that later changes leave as it is."""

import random
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from operator import is_
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

VALUES = frozenset({type(None), bool, int, float, complex, str, bytes})
UNBOUND = object()


class Place(NamedTuple):
    """Some entries of `owner`. `write(key, value)` sets one of them, and is None where that is not possible."""

    read: Callable[[], dict[Any, Any]]
    write: Callable[[Any, Any], None] | None = None
    owner: Any = None


class Change(NamedTuple):
    """An entry that a call has changed. A value is `UNBOUND` where there is no such entry."""

    place: Place
    key: Any
    before: Any
    after: Any

    @property
    def name(self) -> str:
        return self.key if isinstance(self.key, str) else "an item of a list or a dict"

    @property
    def may_set_up(self) -> bool:
        """Whether it looks like work for the first call alone: a flag is set, or a tensor fills an empty place."""
        filled = (self.before is None or self.before is UNBOUND) and issubclass(type(self.after), Tensor)
        return type(self.place.owner) is not list and (filled or type(self.after) is bool)


def entries(mapping: dict[Any, Any]) -> Place:
    """The values of a dict, without any of the methods that a subclass overrides."""
    return Place(lambda: dict(dict.items(mapping)), lambda key, value: dict.__setitem__(mapping, key, value), mapping)


def names(scope: dict[str, Any], wanted: Iterable[str]) -> Place:
    """Some of a module's globals."""
    return Place(lambda: {name: scope.get(name, UNBOUND) for name in wanted}, scope.__setitem__, scope)


def class_attributes(cls: type) -> Place:
    return Place(vars(cls).copy, lambda name, value: type.__setattr__(cls, name, value), cls)


def cell(name: str, held: Any) -> Place:
    """A variable of a closure."""
    return Place(
        lambda: {name: _or_unbound(getattr, held, "cell_contents")},
        lambda _, value: setattr(held, "cell_contents", value),
        held,
    )


def slots(x: Any, members: dict[str, Any]) -> Place:
    return Place(
        lambda: {name: _or_unbound(slot.__get__, x) for name, slot in members.items()},
        lambda name, value: members[name].__set__(x, value),
        x,
    )


def _or_unbound(read: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return read(*arguments)
    except (AttributeError, ValueError):
        return UNBOUND


def items(x: Any) -> Place:
    """The items of a collection by position. Those of a list can be written."""
    return Place(lambda: dict(enumerate(list(x))), x.__setitem__ if type(x) is list else None, x)


def key_order(mapping: dict[Any, Any]) -> Place:
    """The order of the keys that a dict has now. New keys after them show among its `entries`."""
    count = len(mapping)
    return Place(lambda: dict(zip(range(count), list(mapping), strict=False)))


def contents(x: Any) -> Place:
    """A generator's state or an array's contents, as one value."""
    return Place(lambda: _contents(x))


def _contents(x: Any) -> dict[str, Any]:
    if isinstance(x, random.Random):
        return {"the state of a random generator": hash(x.getstate())}
    if isinstance(x, np.random.BitGenerator | np.random.RandomState):  # the second also holds a normal draw in reserve
        state = dict(x.state if isinstance(x, np.random.BitGenerator) else x.get_state(legacy=False))
        numbers = [v.tobytes() if isinstance(v, np.ndarray) else v for v in state.pop("state").values()]
        return {"the state of a random generator": hash((*numbers, repr(state)))}
    return {"an array": hash(x.tobytes() if isinstance(x, np.ndarray) else bytes(x))}


def changes_of(place: Place, before: dict[Any, Any]) -> Iterator[Change]:
    """The entries that differ from what the place held `before`."""
    after = place.read()
    if len(before) != len(after) or not all(map(is_, before.values(), after.values())):
        for key in dict.fromkeys(chain(after, before)):
            a, b = before.get(key, UNBOUND), after.get(key, UNBOUND)
            if a is not b and not (type(a) is type(b) and type(a) in VALUES and a == b):
                yield Change(place, key, a, b)
