"""`solve_ivp`: checks the arguments that `odeint` does not have, and describes the problem."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from liegrad.groups import Element, Group
from liegrad.groups.exporting import exporting
from liegrad.solve.arguments import checked_condition, checked_reset
from liegrad.solve.controls import check_monotonic, segments
from liegrad.solve.dispatch import UserFunction, solved
from liegrad.solve.engine import Inputs
from liegrad.solve.events import Event
from liegrad.solve.frontend import at_rows, checked_start, opaque
from liegrad.solve.method import EventKind
from liegrad.solve.options import SolverStats, check_choice, options_for
from liegrad.solve.solution import Solution
from liegrad.solve.steppers.derived import Stepper
from liegrad.solve.tableau import Tableau


@opaque
def solve_ivp(
    field: Callable[..., Tensor],
    g0: Element,
    t: Tensor | Sequence[float],
    group: Group,
    *,
    method: str | Tableau | Stepper = "dopri5",
    per_sample: bool = False,
    dense: bool = False,
    events: Event | Sequence[Event] = (),
    on_failure: str = "raise",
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
) -> Solution:
    """Solve ġ = g·hat(field(t, g)) with interpolated outputs, and on request with events and steps for each sample.

    The outputs do not limit the steps. The gradients are exact, for the times too. The arguments that are not listed
    here are those of `odeint`.

    Args:
        t: the output times, `(T,)` or `(T, *batch)`. Those of a sample must all rise or all fall, and may repeat.
        method: as for `odeint`. A fixed-step method takes steps of `step_size`, or without it one for each interval.
        per_sample: each sample takes its own steps, so that its result does not depend on the others. The field then
            gets a time for each sample, `(*batch,)`.
        dense: keep the interpolant of every step, so that the solution can be called with any times.
        events: each stops or resets a sample when its condition crosses zero. They imply `per_sample`.
        on_failure: "raise", or "mask" to report a failed sample in `success` and solve the others. That implies
            `per_sample`.
        max_steps: the most attempts of a sample in the whole solve, or between two knots of the controls.

    Raises:
        SolverError: if the state blows up, an adaptive step fails, or events accumulate.

    Examples:
        >>> from liegrad import SO3, solve_ivp
        >>> def spin(t, R):
        ...     return R[..., 2, :] * torch.cos(t).unsqueeze(-1)
        >>> solution = solve_ivp(spin, SO3().random(8), torch.linspace(0, 2, 200), SO3(), per_sample=True)
        >>> solution.states.shape, solution.steps.shape
        (torch.Size([200, 8, 3, 3]), torch.Size([8]))
    """
    if exporting():
        raise ValueError("solve_ivp cannot be exported or traced. Use odeint with a fixed-step method.")
    check_choice("on_failure", on_failure, ("raise", "mask"))
    events = [events] if isinstance(events, Event) else events
    if not isinstance(events, Sequence) or not all(isinstance(event, Event) for event in events):
        raise TypeError("events must be a list of liegrad.Event. Wrap a function as Event(condition, reset=None).")
    limits = (step_size, rtol, atol, max_steps, adjoint, checkpoints, backend, left_invariant, control_interpolation)
    options = options_for(group, method, retraction, *limits, bool(events))
    options, function, state, t, batch, like = checked_start(field, g0, t, args, options)
    check_monotonic(t, "In solve_ivp", ", or use odeint, which ends a step at each time")
    functions, kinds, m = [function], list[EventKind](), options.method
    for k, event in enumerate(events):
        kinds.append(EventKind(len(functions), event.reset and len(functions) + 1, int(event.direction)))  # type: ignore[arg-type]
        for name, given, check in (
            ("condition", event.condition, checked_condition),
            ("reset", event.reset, checked_reset),
        ):
            if given is not None:
                role = f"the {name} of events[{k}]"
                functions.append(UserFunction(check(given, role, group, like.dtype), given, (), role, False))

    per_sample = per_sample or bool(events) or on_failure == "mask"
    each_interval = m.scheduled and step_size is None
    found = segments(
        t,
        t if each_interval or len(t) == 1 else t[[0, -1]],
        controls,
        control_times,
        control_interpolation,
        batch,
        like,
    )
    if each_interval and not per_sample and not dense:  # every output ends a step
        problem, results = solved(functions, Inputs(found.ends, found.controls, state), options)
        results = at_rows(results, found.rows)
    else:
        control = "per sample" if per_sample else m.control
        m = m.but(
            scheme=m.scheme.interpolating(), control=control, interpolates=True, dense=bool(dense), events=tuple(kinds)
        )
        wanted = t[1:] if t.dim() == found.ends.dim() else t[1:].reshape(-1, *[1] * len(batch)).expand(-1, *batch)
        options = replace(options, method=m, queries=len(wanted), masks=on_failure == "mask")
        problem, results = solved(functions, Inputs(torch.cat([found.ends, wanted]), found.controls, state), options)
    if stats is not None:
        vars(stats).update(vars(problem.stats))
    return Solution(m, found.ends, results, problem.stats)
