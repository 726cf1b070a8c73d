"""Whether a result belongs to the equations or to the solver's step: the same windows again, at half of it."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from liegrad.data.windows import Batch, Steps, Windows
from liegrad.solve.options import is_adaptive
from liegrad.training.tasks.dynamics.scores import Tally, rollouts_of

log = logging.getLogger(__name__)

_WINDOWS = 512
MOST_CHANGE = 0.1  # of the larger of the two errors
_NEGLIGIBLE = 1e-4  # of the error of holding the first state. Rounding alone moves a smaller error
_SLACK = 1.001  # so that rounding in the times adds no step


@contextmanager
def half_step(model: nn.Module, batch: Batch) -> Iterator[Callable[[Batch], Batch]]:
    """Within this, the model takes half its step on windows like ``batch`` that have passed through the result.

    A model that keeps the options of its solver in a dict `solver` has these changed. Any other is given a further
    time in the middle of each interval.
    """
    solver = getattr(model, "solver", None)
    if not isinstance(solver, dict):
        yield _subdivided
        return
    if is_adaptive(solver):  # the error of a step goes as its fifth power
        finer = {"rtol": solver.get("rtol", 1e-6) / 32, "atol": solver.get("atol", 1e-8) / 32}
    else:
        intervals = (batch.steps or batch).t.diff(dim=0)
        usual = float(intervals[intervals > 0].median())
        count = math.ceil(usual / (solver.get("step_size") or usual) / _SLACK)
        finer = {"step_size": _SLACK * usual / count / 2}
    before = dict(solver)
    solver.update(finer)
    try:
        yield lambda batch: batch
    finally:
        solver.clear()
        solver.update(before)


def _subdivided(batch: Batch) -> Batch:
    rows = torch.arange(len(batch.t)).unsqueeze(1).expand(-1, batch.size)
    t, inputs, rows = batch.steps or (batch.t, batch.inputs, rows)
    t = torch.stack([t, (t + torch.cat([t[1:], t[-1:]])) / 2], 1).flatten(0, 1)[:-1]
    return batch.stepped(Steps(t, None if inputs is None else inputs.repeat_interleave(2, 0), 2 * rows))


@torch.no_grad()
def check_step(model: nn.Module, windows: Windows) -> dict[str, Any]:
    """The mean errors over all steps of some windows, at the model's step and at half of it. Warns if they differ."""
    batch = windows.gather(windows.spread(_WINDOWS))

    def mean_errors(batch: Batch, who: str = "error") -> dict[str, float]:
        by_step = Tally.of(rollouts_of(model, batch), batch, None).means()[f"{who}_by_step"]
        return {name: sum(errors) / len(errors) for name, errors in by_step.items()}

    try:
        with half_step(model, batch) as prepared:
            finer = mean_errors(prepared(batch))
    except Exception as error:  # a model of the user's may take no other times, and the run's results stand
        log.warning("warning: The step was not checked, since the model fails at half of it. %s", error)
        return {"failed": str(error)}
    floors = {name: _NEGLIGIBLE * size for name, size in mean_errors(batch, "baseline").items()}
    return {"windows": batch.size, **compare_steps(mean_errors(batch), finer, floors)}


def compare_steps(own: dict[str, float], finer: dict[str, float], floors: dict[str, float]) -> dict[str, Any]:
    """The entry "step_check" of metrics.json, with a warning that names the errors which move by more than a floor."""
    moved = [
        name
        for name, error in own.items()
        if abs(error - finer[name]) > max(MOST_CHANGE * max(error, finer[name]), floors.get(name, 0))
    ]
    if moved:
        changes = ", ".join(f"{name.replace('_', ' ')} from {own[name]:.3g} to {finer[name]:.3g}" for name in moved)
        log.warning(
            "warning: The result depends on the solver's step. At half the step, the mean error goes in %s. The model "
            "holds at this step alone. For one of the continuous motion, train with a smaller solver.step_size or a "
            "method of higher order.",
            changes,
        )
    return {"error": own, "error_at_half_step": finer, "moved": moved}
