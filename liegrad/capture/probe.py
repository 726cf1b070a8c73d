"""A stand-in for a Python number, which shows whether a call does anything with that number but count."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

NUMBERS = frozenset({int, float, np.int32, np.int64, np.float32, np.float64})


class Probe:
    """It lets a plain number be added or subtracted. Any other use calls `notice`, and is answered as the number would.

    It is no `int`, since compiled code reads an `int` without calling any of its methods.

    Attributes:
        origin: the probe that this one was counted on from.
        addends: what has been added since, in order.
    """

    __slots__ = ("addends", "notice", "number", "origin")

    def __init__(self, number: Any, notice: Callable[[], None], origin: Any = None, addends: Any = ()) -> None:
        self.number, self.notice, self.addends = number, notice, addends
        self.origin = self if origin is None else origin

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        return type(self.number)  # for `isinstance`, whose answer does not depend on the value

    def read(self) -> Any:
        self.notice()
        return self.number

    def __add__(self, other: Any) -> Any:
        if type(other) not in NUMBERS:
            return self.read() + plain(other)
        return Probe(self.number + other, self.notice, self.origin, (*self.addends, other))

    def __radd__(self, other: Any) -> Any:
        return self + other if type(other) in NUMBERS else other + self.read()

    def __sub__(self, other: Any) -> Any:
        return self + -other if type(other) in NUMBERS else self.read() - plain(other)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.read(), name)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.read(), dtype)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*plain(args), **plain(kwargs or {}))


def plain(x: Any) -> Any:
    """x with the number in place of each probe, which counts as a use of it."""
    kind = type(x)
    if kind is Probe:
        return x.read()
    if kind is tuple or kind is list:
        return kind(map(plain, x))
    if kind is dict:
        return {key: plain(item) for key, item in x.items()}
    return slice(*plain((x.start, x.stop, x.step))) if kind is slice else x


def _answer(name: str, function: Callable[..., Any], reflected: bool = False) -> None:
    def method(*operands: Any) -> Any:
        return function(*plain(operands[::-1] if reflected else operands))

    setattr(Probe, f"__{name}__", method)


for _name in ("mul", "truediv", "floordiv", "mod", "pow", "lshift", "rshift", "and", "or", "xor"):
    _answer(_name, getattr(operator, f"__{_name}__"))
    _answer(f"r{_name}", getattr(operator, f"__{_name}__"), reflected=True)
for _name in ("eq", "ne", "lt", "le", "gt", "ge", "neg", "pos", "abs", "invert", "index"):
    _answer(_name, getattr(operator, _name))
for _function in (bool, int, float, complex, str, repr, format, hash, round, divmod, math.floor, math.ceil, math.trunc):
    _answer(_function.__name__, _function)  # type: ignore[attr-defined,arg-type]
_answer("rsub", operator.sub, reflected=True)
_answer("rdivmod", divmod, reflected=True)
_answer("reduce_ex", lambda number, protocol: (type(number), (number,)))  # so that a copy or a pickle is the number
