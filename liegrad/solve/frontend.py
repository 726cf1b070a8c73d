"""`odeint`, and the checks of the arguments that every solve has."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from liegrad import internals
from liegrad.groups import Element, Group
from liegrad.groups.exporting import exporting
from liegrad.solve.arguments import checked_args, checked_field, checked_times
from liegrad.solve.backends import admission
from liegrad.solve.backends.eager_arrays import taken
from liegrad.solve.controls import segments
from liegrad.solve.dispatch import UserFunction, solved
from liegrad.solve.engine import Inputs, coordinates_like
from liegrad.solve.export.steps import exported_solve
from liegrad.solve.function import SymplecticAdjoint
from liegrad.solve.options import Options, SolverStats, options_for
from liegrad.solve.starts import start_of
from liegrad.solve.step import Parts
from liegrad.solve.steppers.derived import Stepper
from liegrad.solve.tableau import Tableau

_P = ParamSpec("_P")
_R = TypeVar("_R")


def odeint(
    field: Callable[..., Tensor],
    g0: Element,
    t: Tensor | Sequence[float],
    group: Group,
    *,
    method: str | Tableau | Stepper = "rk4",
    retraction: str = "exp",
    step_size: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    controls: Tensor | None = None,
    control_times: Tensor | Sequence[float] | None = None,
    control_interpolation: str = "hold",
    args: Sequence[Any] = (),
    adjoint: str = "symplectic",
    checkpoints: int | None = None,
    backend: str = "auto",
    left_invariant: bool | Sequence[bool] = False,
    stats: SolverStats | None = None,
) -> Element:
    """Solve ġ = g·hat(field(t, g)) on a Lie group, with exact gradients.

    Args:
        field: `field(t, g, *args)`, or `field(t, g, u, *args)` with controls, returning `(*batch, group.dim)`.
            For a product it may return a tuple or dict like the state, and for `Rn` a tensor of the state's shape.
            Every tensor that it computes with gets its gradient: parameters, attributes, closures and `args` alike.
        g0: the start, `(*batch, …)` or a tuple for a product. It is projected onto the group, and refused if far off.
        t: the output times, `(T,)` or `(T, *batch)`; the field gets one row. They may decrease or repeat.
        group: the group of the state.
        method: "euler", "midpoint", "heun", "rk4", the adaptive "dopri5" and "stiff", a `Tableau` or a `Stepper`.
        retraction: "exp" or "cayley".
        step_size: the largest step. With None, a fixed-step method takes one step for each interval of t.
        rtol, atol: an adaptive method's tolerances for the error of one step, in the algebra. By default they are
            1e-6 and 1e-8. A fixed-step method warns that it has no use for them, or for `max_steps`.
        max_steps: the most steps that an adaptive method may try in one interval of t. By default 10,000.
        controls: `(T − 1, *batch, m)`, each row held over its interval. If they are interpolated, a row for each time.
        control_times: the times of the controls, `(K,)` or `(K, *batch)`, in place of t. Steps end on them too.
        control_interpolation: "hold", "linear", or "cubic" for a local spline.
        args: further arguments of the field.
        adjoint: "symplectic" stores states; "autograd" backpropagates through the same steps and stores activations.
        checkpoints: keep at most this many states besides the output, and compute the others again in the backward.
        backend: "eager", "compiled", "fused", or "auto": fused where it can be, once the field has had some use.
        left_invariant: declares that the field does not depend on the state, or with one bool for each factor, on those
            factors. Their Df term is skipped, and a false declaration is an error.
        stats: filled with the counts of steps, rejected steps and field evaluations, the back end and the reason.

    Returns:
        The states `(T, *batch, …)`, starting with g0; a tuple of them for a product.

    Raises:
        SolverError: if the state blows up or an adaptive step fails.
    """
    limits = step_size, rtol, atol, max_steps, adjoint, checkpoints, backend, left_invariant, control_interpolation
    if exporting():
        return exported_solve(
            field, g0, t, controls, control_times, args, options_for(group, method, retraction, *limits)
        )
    return _solve(field, g0, t, (controls, control_times), args, stats, (group, method, retraction, *limits))


def opaque(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Under torch.compile, one call between two graphs: traced, its loops would be unrolled."""

    @wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:  # torch.compiler.disable itself would import the compiler
        return (torch.compiler.disable(function) if torch.compiler.is_dynamo_compiling() else function)(*args, **kwargs)

    return call


@opaque
def _solve(
    field: Any, g0: Element, t: Any, controls: Any, args: Any, stats: SolverStats | None, settings: Any
) -> Element:
    options, function, state, t, batch, like = checked_start(field, g0, t, args, options_for(*settings))
    found = segments(t, t, controls[0], controls[1], settings[-1], batch, like)
    problem, outputs = solved([function], Inputs(found.ends, found.controls, state), options)
    if stats is not None:
        vars(stats).update(vars(problem.stats))
    return options.group.join(at_rows(outputs, found.rows))


def checked_start(
    field: Any, g0: Element, t: Any, args: Any, options: Options
) -> tuple[Options, UserFunction, Parts, Tensor, torch.Size, Tensor]:
    """The options that can be served, the field, the state, t, the batch shape, and a tensor like the coordinates."""
    if internals.unsound():
        options = replace(options, adjoint="autograd", backend="eager", checkpoints=None)
    group, args = options.group, checked_args(args)
    g0 = start_of(group, g0 if admission.needless(group, g0) else group.admit(g0, "g0"))
    state, batch = group.split(g0), group.batch_shape(g0)
    like = coordinates_like(state)
    t = checked_times(t, batch, like)
    return (
        options,
        UserFunction(checked_field(field, args, group, batch, like.dtype), field, args),
        state,
        t,
        batch,
        like,
    )


def at_rows(outputs: Sequence[Tensor], rows: Tensor | None) -> Sequence[Tensor]:
    """Of the states at the ends of all segments, those at the times of t."""
    return outputs if rows is None else [taken(x, rows) for x in outputs]


SymplecticAdjoint.front_end = odeint
