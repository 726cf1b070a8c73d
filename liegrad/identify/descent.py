"""The Levenberg–Marquardt iteration."""

from typing import NamedTuple

from torch import Tensor
from torch.linalg import LinAlgError

from liegrad.identify.linear import Linearization, Step
from liegrad.identify.objective import Evaluation, Objective, Point
from liegrad.solve import SolverError

LEAST_DAMPING = 1e-14
_FIRST_DAMPING, _MOST_DAMPING = 1e-4, 1e8


class Minimum(NamedTuple):
    """Where an iteration ended. The constants are left there."""

    evaluation: Evaluation
    linear: Linearization
    iterations: int


def minimize(objective: Objective, start: Minimum, most: int, roughly: bool = False) -> Minimum:
    """Go on from `start` for at most so many iterations, until the next step would no longer matter."""
    (at, linear, before), damping = start, _FIRST_DAMPING
    for iteration in range(most):
        # The first term stops at a step of a few hundredths of the standard error that white noise would give.
        negligible = at.cost * (1e-3 if roughly else max(1e-3 / len(at.vector), 1e-8))
        whole = linear.step(LEAST_DAMPING, objective.largest_step)
        if 0 <= whole.decrease <= negligible and not _leaves_a_bound(whole, at.point.raw):
            return Minimum(at, linear, before + iteration)
        growth = 4.0
        while True:
            step = linear.step(damping, objective.largest_step)
            trial = _attempt(objective, at.point, step)
            if trial is not None and trial.cost < at.cost:
                break
            damping, growth = max(damping * growth, 1e-8), growth * 2
            if damping > _MOST_DAMPING or 0 <= step.decrease <= negligible:  # rounding or a kink allows no more
                objective.assign(at.point.raw)
                return Minimum(at, linear, before + iteration)
        gain = (at.cost - trial.cost) / max(step.decrease, 1e-300)
        damping = max(damping * max(0.1, 1 - (2 * min(gain, 1) - 1) ** 3), LEAST_DAMPING)
        at, linear = trial, objective.linearize(trial)
    return Minimum(at, linear, before + most)


def _leaves_a_bound(step: Step, raw: Tensor) -> bool:
    """Close to a bound the cost hardly responds to a step, although many steps away from it would pay."""
    return bool((step.limited & (step.raw * raw < 0)).any())


def _attempt(objective: Objective, point: Point, step: Step) -> Evaluation | None:
    try:
        shifts = None if point.shifts is None else point.shifts + step.shifts
        return objective.evaluate(Point(point.raw + step.raw, shifts))
    except (SolverError, LinAlgError):  # the step went where the equations cannot be solved
        return None
