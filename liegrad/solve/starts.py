"""Lets a caller replace the first state of each solve inside code that it does not own, in order to estimate it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

from liegrad.groups import Element, Group

Replacement: TypeAlias = Callable[[Group, Element], Element]

_replacement: ContextVar[Replacement | None] = ContextVar("the replacement of first states", default=None)


@contextmanager
def replacing_starts(replacement: Replacement) -> Iterator[None]:
    """Within this, a solve from g0 starts from `replacement(group, g0)`, which must be on the group."""
    token = _replacement.set(replacement)
    try:
        yield
    finally:
        _replacement.reset(token)


def start_of(group: Group, g0: Element) -> Element:
    """The state that a solve from g0 starts from."""
    replacement = _replacement.get()
    return g0 if replacement is None else replacement(group, g0)
