"""The settings of a solve, checked once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from numbers import Integral
from operator import is_
from typing import Any

from liegrad import groups
from liegrad.groups import Group
from liegrad.solve.errors import warn
from liegrad.solve.tableau import Tableau, tableau_of

ADAPTIVE_DEFAULTS: dict[str, Any] = {"rtol": 1e-6, "atol": 1e-8, "max_steps": 10_000}


@dataclass
class SolverStats:
    """The work of a forward solve. Pass one as `odeint(..., stats=stats)` and read it afterwards.

    Attributes:
        backend: the back end that ran.
        reason: why that one, and what it costs if the solve keeps activations. Empty for the fused back end.
    """

    steps: int = 0
    rejected: int = 0
    evaluations: int = 0
    backend: str = ""
    reason: str = field(default="", compare=False)


@dataclass(frozen=True)
class Options:
    """The arguments of `odeint` that are no tensors, in their checked form."""

    group: Group
    tableau: Tableau
    retraction: str
    step_size: float | None
    rtol: float
    atol: float
    max_steps: int
    adjoint: str
    checkpoints: int | None
    backend: str
    invariant: tuple[bool, ...]
    unused: tuple[str, ...] = ()  # the options that were given, and that the method has no use for

    @cached_property
    def method(self) -> object:
        """Equal for options that take the same steps. It is quick to hash, as groups and tableaux are not."""
        return _token(self.group, self.tableau, self.retraction)

    @property
    def adaptive(self) -> bool:
        return self.tableau.embedded is not None


@lru_cache(maxsize=256)
def _token(*_: Any) -> object:
    return object()


def checked_options(
    group: Group,
    method: str | Tableau,
    retraction: str,
    step_size: float | None,
    rtol: float | None,
    atol: float | None,
    max_steps: int | None,
    adjoint: str,
    checkpoints: int | None,
    backend: str,
    left_invariant: bool | Sequence[bool],
) -> Options:
    """The options, or an error that names the bad one."""
    groups.retraction(group, retraction)
    check_choice("adjoint", adjoint, ("symplectic", "autograd"))
    check_choice("backend", backend, ("auto", "eager", "compiled", "fused"))
    if checkpoints is not None and adjoint == "autograd":
        raise ValueError("adjoint='autograd' keeps every activation, so checkpoints cannot apply. Drop one of the two.")
    count = len(group.factors)
    invariant = tuple(map(bool, left_invariant if isinstance(left_invariant, Sequence) else [left_invariant] * count))
    if len(invariant) != count:
        raise ValueError(f"left_invariant must be a bool, or {count} of them: one for each factor of {group}.")
    tableau, given = tableau_of(method), {"rtol": rtol, "atol": atol, "max_steps": max_steps}
    unused = () if tableau.embedded is not None else tuple(name for name, x in given.items() if x is not None)
    settled: list[Any] = [ADAPTIVE_DEFAULTS[name] if x is None else x for name, x in given.items()]
    rtol, atol, max_steps = settled
    assert rtol is not None and atol is not None
    if not (0 <= rtol < math.inf and 0 <= atol < math.inf and rtol + atol > 0):
        raise ValueError(f"rtol and atol must be finite, not negative and not both zero, got {rtol} and {atol}.")
    return Options(
        group,
        tableau,
        retraction,
        checked_step_size(step_size),
        float(rtol),
        max(float(atol), 1e-30),
        _count("max_steps", max_steps),
        adjoint,
        None if checkpoints is None else _count("checkpoints", checkpoints),
        backend,
        invariant if any(invariant) else (),
        unused,
    )


_IMMUTABLE = {str, float, int, bool, type(None), Tableau}
_latest: list[tuple[tuple[Any, ...], Options]] = []


def options_for(*arguments: Any) -> Options:
    """`checked_options`, skipped for the very objects of the last call. It is a twentieth of a small fused solve."""
    for known, options in _latest:
        if all(map(is_, arguments, known)):
            return options
    options = checked_options(*arguments)
    if options.unused:
        method = f"method={arguments[1]!r}" if isinstance(arguments[1], str) else "a Tableau without `embedded`"
        warn(
            f"The solve ignores {' and '.join(options.unused)}, since {method} takes fixed steps: one for each "
            "interval of t, unless step_size is smaller. For steps that meet a tolerance, pass method='dopri5'.",
            UserWarning,
        )
    elif _IMMUTABLE.issuperset(map(type, arguments[1:])):
        _latest[:] = [(arguments, options)]
    return options


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse a value that is not among the choices."""
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, choices))}.")


def checked_step_size(step_size: Any) -> float | None:
    """A positive, finite step size, or None."""
    if step_size is not None and not 0 < step_size < math.inf:
        raise ValueError(f"step_size must be positive and finite, also where t decreases, got {step_size}.")
    return None if step_size is None else float(step_size)


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number, at least 1, got {value!r}.")
    return int(value)
