"""The one warning that a field gets when it has done enough eager work to matter."""

import functools
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

from liegrad.solve.errors import PerformanceWarning, warn

_WORTH_A_WARNING = 1000  # evaluations of a small batch, which take about a second with their backward
_MOST_FIELDS = 1024
_WARNED = -1

_work: OrderedDict[Hashable, int] = OrderedDict()


def _identity(field: Any) -> Any:
    """Equal for closures that are made anew from one definition, and for instances of one class."""
    while isinstance(field, functools.partial):
        field = field.func
    field = vars(field).get("__wrapped__", field) if hasattr(field, "__dict__") else field
    return getattr(field, "__code__", None) or type(field)


def note_eager_work(field: Any, work: int, reason: str) -> None:
    """Count the work of a solve that ran eager for this reason, and warn when the total first matters."""
    key = _identity(field)
    total = _work.get(key, 0)
    if total == _WARNED:
        return
    _work[key] = _WARNED if total + work >= _WORTH_A_WARNING else total + work
    if len(_work) > _MOST_FIELDS:
        _work.popitem(last=False)
    if total + work >= _WORTH_A_WARNING:
        warn(
            f"{reason} The eager back end runs it, and is often ten times slower. To accept that and silence "
            "this warning, pass backend='eager'.",
            PerformanceWarning,
        )


def note_fused(field: Any) -> None:
    """A field that reaches the kernel has not been kept from it, whatever it did eagerly on the way there."""
    if _work and _work.get(key := _identity(field)) != _WARNED:
        _work.pop(key, None)
