"""Outputs that are no solution: where the state stopped being finite, or left the group."""

import torch

from liegrad.groups import SE, SO, SU
from liegrad.groups.matrix import ADMITTED_DEFECT
from liegrad.groups.transforms import values
from liegrad.solve.arguments import all_finite
from liegrad.solve.engine import Engine, Plan
from liegrad.solve.errors import SolverError
from liegrad.solve.step import Parts


def check_on_group(plan: Plan, outputs: Parts) -> None:
    """Refuse an end state that is far from its group, for the groups that can tell cheaply."""
    for chart, x in zip(plan.atlas.charts, outputs, strict=True):
        if isinstance(chart.group, SO | SE | SU):
            with torch.no_grad():
                defect = values(chart.group.defect(x[-1]))
            if (defect > ADMITTED_DEFECT).any():
                raise SolverError(
                    f"By t = {values(plan.t[-1]).max():.9g} the state is {defect.max():.3g} away from {chart.group}. "
                    "Either a step turns so far that the matrix exponential has no digits left, so lower step_size or "
                    "use float64, or the field changes g in place, which it must not."
                )


def blow_up(plan: Plan, outputs: Parts, engine: Engine | None) -> Exception:
    """The error for outputs that are not finite, with the time of the first step to fail where that can be found."""
    row = next(i for i in range(len(plan.t)) if not all_finite([x[i] for x in outputs]))
    if row == 0:
        return ValueError("g0 has entries that are not finite. Remove or replace those samples.")
    steps = [k for k, interval in enumerate(plan.grid.interval.tolist()) if interval == row - 1]
    first, last, state = steps[0], steps[-1], [x[row - 1] for x in outputs]
    for k in steps if engine is not None and len(steps) > 1 else ():
        state = engine.advance(state, k, k + 1, None, False)[0]  # type: ignore[union-attr,assignment]
        if not all_finite(state):
            first = last = k
            break
    before, after = (
        values(plan.grid.times(plan.t, first, first + 1, [0])),
        values(plan.grid.times(plan.t, last, last + 1, [1])),
    )
    return SolverError(
        f"The state stopped being finite between t = {before.min():.9g} and t = {after.max():.9g}. The field returned "
        "NaN or infinity there, or the steps are too long for it. Check the field and its inputs, or lower step_size."
    )
