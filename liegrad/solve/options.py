"""The settings of a solve, checked once."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from numbers import Integral
from operator import is_
from typing import Any

from torch import Tensor

from liegrad import groups
from liegrad.groups import Group
from liegrad.solve.engine import Inputs
from liegrad.solve.errors import warn
from liegrad.solve.method import Method, interned
from liegrad.solve.step import Parts
from liegrad.solve.steppers.base import Scheme
from liegrad.solve.steppers.derived import Derived, Stepper
from liegrad.solve.steppers.explicit import Explicit
from liegrad.solve.steppers.implicit import Implicit
from liegrad.solve.tableau import METHODS, Tableau, tableau_of

TERMS = {"hold": 0, "linear": 2, "cubic": 4}
"""The coefficients in a segment, for each interpolation of the controls. A held control is its own."""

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
    """The arguments of a solve that are no tensors, in their checked form.

    Attributes:
        unused: the options that were given, and that the method has no use for.
        atol_given: whether `atol` is the user's, and not the default.
        queries: how many of the times, which come last, are those of interpolated outputs. The others end segments.
        masks: whether a sample that fails leaves the others to be solved.
        planner: makes the `Plan` in place of that class, for a scheme that reads arrays or columns of its own.
    """

    method: Method
    step_size: float | None
    rtol: float
    atol: float
    max_steps: int
    adjoint: str
    checkpoints: int | None
    backend: str
    unused: tuple[str, ...] = ()
    atol_given: bool = True
    queries: int = 0
    masks: bool = False
    planner: Callable[..., Any] | None = None

    @property
    def group(self) -> Group:
        return self.method.group

    @cached_property
    def for_derivatives(self) -> "Options":
        """These options, for a solve that will be differentiated."""
        return replace(self, method=self.method.but(sensitive=True)) if self.method.estimates else self

    def split_times(self, t: Tensor) -> tuple[Tensor, Any]:
        """The ends of the segments, and the times of the interpolated outputs or None."""
        return (t[: -self.queries], t[-self.queries :]) if self.queries else (t, None)

    def first_arguments(self, inputs: Inputs) -> tuple[Tensor, Tensor | None, Parts]:
        """t, u and the state, as the first evaluation of the field gets them."""
        m, state, u = self.method, inputs.state, None if inputs.controls is None else inputs.controls[0]
        t = inputs.t[0].to(state[0].device, state[0].dtype.to_real())
        if m.per_sample:
            t = t.expand(m.group.batch_shape(m.group.join(state)))
        return t, u[..., 0, :] if u is not None and m.terms else u, state


def scheme_of(method: str | Tableau | Stepper) -> Scheme:
    """The stepper that `method` names."""
    if isinstance(method, Stepper):
        return Derived.of(method)
    if not isinstance(method, Tableau) and not (isinstance(method, str) and method in (*METHODS, "stiff")):
        raise ValueError(
            f"Unknown method {method!r}. Use one of {', '.join(METHODS)}, stiff, a liegrad.Tableau, or an instance of "
            "a liegrad.Stepper."
        )
    return Implicit() if method == "stiff" else _explicit(tableau_of(method))


def is_adaptive(settings: Mapping[str, Any]) -> bool:
    """Whether `odeint` chooses its steps under these keyword arguments."""
    return scheme_of(settings.get("method", "rk4")).error_order is not None


_explicit = lru_cache(maxsize=64)(Explicit)


def checked_options(
    group: Group,
    method: str | Tableau | Stepper,
    retraction: str,
    step_size: float | None,
    rtol: float | None,
    atol: float | None,
    max_steps: int | None,
    adjoint: str,
    checkpoints: int | None,
    backend: str,
    left_invariant: bool | Sequence[bool],
    control_interpolation: str = "hold",
    events: bool = False,
) -> Options:
    """The options, or an error that names the bad one."""
    groups.retraction(group, retraction)
    check_choice("adjoint", adjoint, ("symplectic", "autograd"))
    check_choice("backend", backend, ("auto", "eager", "compiled", "fused"))
    check_choice("control_interpolation", control_interpolation, tuple(TERMS))
    if checkpoints is not None and adjoint == "autograd":
        raise ValueError("adjoint='autograd' keeps every activation, so checkpoints cannot apply. Drop one of the two.")
    count = len(group.factors)
    invariant = tuple(map(bool, left_invariant if isinstance(left_invariant, Sequence) else [left_invariant] * count))
    if len(invariant) != count:
        raise ValueError(f"left_invariant must be a bool, or {count} of them: one for each factor of {group}.")
    scheme, given = scheme_of(method), {"rtol": rtol, "atol": atol, "max_steps": max_steps}
    if isinstance(scheme, Derived) and retraction != "exp":
        raise ValueError(
            f"A Stepper makes its own moves on the group, so retraction={retraction!r} cannot apply. Drop it."
        )
    adaptive, used = scheme.error_order is not None, ("max_steps",) if events else ()
    unused = () if adaptive else tuple(name for name, x in given.items() if x is not None and name not in used)
    settled: list[Any] = [ADAPTIVE_DEFAULTS[name] if x is None else x for name, x in given.items()]
    rtol, atol, max_steps = settled
    assert rtol is not None and atol is not None
    if not (0 <= rtol < math.inf and 0 <= atol < math.inf and rtol + atol > 0):
        raise ValueError(f"rtol and atol must be finite, not negative and not both zero, got {rtol} and {atol}.")
    control, terms = "shared" if adaptive else "scheduled", TERMS[control_interpolation]
    return Options(
        interned(Method(group, retraction, scheme, control, terms, invariant=invariant if any(invariant) else ())),
        checked_step_size(step_size),
        float(rtol),
        max(float(atol), 1e-30),
        _count("max_steps", max_steps),
        adjoint,
        None if checkpoints is None else _count("checkpoints", checkpoints),
        backend,
        unused,
        given["atol"] is not None,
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
        method = f"method={arguments[1]!r}" if isinstance(arguments[1], str) else "a method without an error estimate"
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
