"""Results that are no solution: where a sample stopped, where the state stopped being finite, or left the group."""

import numpy as np
import torch

from liegrad.groups import SE, SO, SU
from liegrad.groups.matrix import ADMITTED_DEFECT
from liegrad.groups.transforms import numbers, values
from liegrad.solve.arguments import all_finite
from liegrad.solve.controllers.position import Status
from liegrad.solve.errors import SolverError
from liegrad.solve.plan import Plan
from liegrad.solve.step import Parts
from liegrad.solve.summary import Summary
from liegrad.solve.sweeps import Sweeps

_BAD_START = "g0 has entries that are not finite. Remove or replace those samples."
_NOT_FINITE = (
    "The field returned NaN or infinity there, or the steps are too long for it. Check the field and its inputs, or "
    "lower step_size."
)


def check_on_group(plan: Plan, last: Parts) -> None:
    """Refuse an end state that is far from its group, for the groups that can tell cheaply."""
    for chart, x in zip(plan.method.atlas.charts, last, strict=True):
        if isinstance(chart.group, SO | SE | SU):
            with torch.no_grad():
                defect = values(chart.group.defect(x))
            if (defect > ADMITTED_DEFECT).any():
                raise SolverError(
                    f"By t = {values(plan.t[-1]).max():.9g} the state is {defect.max():.3g} away from {chart.group}. "
                    "Either a step turns so far that the matrix exponential has no digits left, so lower step_size or "
                    "use float64, or the field changes g in place, which it must not."
                )


def blow_up(plan: Plan, outputs: Parts, sweeps: Sweeps | None) -> Exception:
    """The error for scheduled steps that end on a state that is not finite. `sweeps` can take single steps again."""
    if not all_finite(plan.inputs.state):
        return ValueError(_BAD_START)
    steps, carry = np.arange(len(plan.grid)), {"g": plan.inputs.state}
    if not plan.method.interpolates:
        row = next(i for i in range(len(plan.t)) if not all_finite([x[i] for x in outputs]))
        steps, carry = steps[plan.grid.interval == row - 1], {"g": [x[row - 1] for x in outputs]}
    first, last = int(steps[0]), int(steps[-1])
    if sweeps is not None and first < last:
        for k in range(first, last + 1):
            carry = sweeps.advance(carry, k, k + 1, False)[0]
            if not all_finite(carry["g"]):
                first = last = k
                break
    before, after = (values(plan.grid.times(plan.t, k, k + 1, [c])) for k, c in ((first, 0), (last, 1)))
    return SolverError(
        f"The state stopped being finite between t = {before.min():.9g} and t = {after.max():.9g}. {_NOT_FINITE}"
    )


def check_status(plan: Plan, summary: Summary, last: Parts) -> None:
    """Raise for the first sample that has failed, unless failures are to be masked."""
    if not summary.failed or plan.options.masks:
        return
    if not all_finite(plan.inputs.state):
        raise ValueError(_BAD_START)
    failed = np.flatnonzero(summary.numbers["status"] > 0)
    own = {name: float(x[failed[0]]) for name, x in summary.numbers.items()}
    ends = [numbers(plan.t[int(own["segment"]) + i]).ravel().astype(float) for i in (0, 1)]
    start, end = (x[failed[0] % len(x)] for x in ends)
    message = _explained(
        plan, Status(int(own["status"])), f"t = {start + (own['s'] + own['s low']) * (end - start):.9g}", own
    )
    if plan.method.per_sample and plan.batch:
        sample = [int(i) for i in np.unravel_index(failed[0] % plan.batch.numel(), plan.batch)]
        others = f" and {len(failed) - 1} more" if len(failed) > 1 else ""
        message += f" This is sample {sample}{others}. With on_failure='mask', the other samples are solved."
    raise SolverError(message)


def _explained(plan: Plan, status: Status, when: str, own: dict[str, float]) -> str:
    m, most, events = plan.method, plan.options.max_steps, int(own["occurrences"])
    crowded = 4 * events > own["steps"]
    rest = (
        "end the solve earlier, add an event without a reset that stops the sample when it is slow, or let the reset "
        "put it into a mode in which it rests."
    )
    if status is Status.ACCUMULATED or (status is Status.SHRANK and crowded):
        return (
            f"Events accumulate at {when}: after {events} of them, the sample no longer gets away from the "
            f"condition's zero, as when a bouncing ball comes to rest. To avoid that, {rest}"
        )
    if status is Status.EXHAUSTED and crowded:
        return (
            f"By {when}, {events} events have used up max_steps={most}. If so many are meant, raise max_steps. If "
            f"they accumulate, as when a bouncing ball comes to rest, {rest}"
        )
    if status is Status.OFF_GROUP:
        return (
            f"At {when} an event's reset returned a state that is not finite or not on {m.group}. Check the reset, or "
            "pass its result through group.project()."
        )
    if status is Status.NOT_FINITE:
        return f"The state stopped being finite after {when}. {_NOT_FINITE}"
    if status is Status.SHRANK:
        return (
            f"The adaptive step shrank to nothing at {when}: the state blows up there, or the field is not finite. "
            "Check the field near that time, end the solve earlier, or loosen rtol and atol."
        )
    where = "between two knots of the controls, or in the whole solve" if m.interpolates else "in one interval of t"
    cause = "The tolerances may be below the rounding of the state, or the field random or not smooth"
    if not m.scheme.iterates:
        cause = "If the field is stiff, use method='stiff'. It may also be random or not smooth"
    return (
        f"The adaptive solve used up max_steps={most} {where}, at {when} with steps of {own['size']:.3g}. {cause}. "
        "Loosen rtol and atol, raise max_steps, or use a fixed-step method."
    )
