"""Friction and contact from whole tosses of a cube, scored by cross-validation.

Whether a cube tips over is no smooth function of its constants, so a linearisation gives no honest errors, and least
squares stalls. Each fold descends the mean errors with the run's optimiser, and the errors come from the jackknife.
"""

import copy
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from scipy import stats
from torch import Tensor, nn

import liegrad.data
from liegrad.data import DataError, Trajectory
from liegrad.data.windows import Batch, Windows
from liegrad.identify import Estimate
from liegrad.identify.constants import holder_of_constants, named_constants
from liegrad.identify.estimate import rows_of
from liegrad.training.batches import check_counts
from liegrad.training.constants import first_model, report_constants, save_model, text_table
from liegrad.training.run import Run
from liegrad.training.tasks.dynamics import plots
from liegrad.training.tasks.dynamics.scores import coasting, errors, rollouts_of, with_failures
from liegrad.training.tasks.dynamics.step_check import compare_steps, half_step

log = logging.getLogger(__name__)

_MEASURES = ("position_percent", "rotation_degrees")


def cross_validate(
    run: Run, folds: int, impact_time: float, impact_weight: float, published: Mapping[str, Sequence[float]] | None
) -> dict[str, Any]:
    """Fit on all folds but one and score that one, for each. Toss k is in fold k mod ``folds``.

    The loss is the mean error of position in % of the width, plus ``impact_weight`` times that of rotation in degrees
    over the first ``impact_time`` seconds. Later, a toss that has tipped the wrong way has no useful gradient.
    """
    settings = run.settings()
    data, width = settings["data"], settings["model"]["width"]
    check_counts(epochs=settings["epochs"], batches_per_epoch=data["batches_per_epoch"], batch_size=data["batch_size"])
    tosses = _tosses(run, folds)
    batch = Windows(tosses, 1, torch.float64).tiles(max(map(len, tosses)))[0]
    fold_of, first = torch.arange(batch.size) % folds, first_model(run)
    models, found, finer = [], torch.empty(2, batch.size).double(), torch.empty(2, batch.size).double()
    for fold in range(folds):
        models.append(model := copy.deepcopy(first))
        _descend(run, fold, model, _some(batch, fold_of != fold), width, impact_time, impact_weight)
        with torch.no_grad():
            held_out = _some(batch, fold_of == fold)
            found[:, fold_of == fold] = own = _toss_errors(model, held_out, width)
            with half_step(model, held_out) as prepared:
                finer[:, fold_of == fold] = _toss_errors(model, prepared(held_out), width)
        log.info("Fold %d of %d: %.1f%% of the width and %.1f°.", fold + 1, folds, *own.mean(1))
    metrics = report_constants(run, _jackknife(first, models)) | save_model(run, first)

    def means(x: Tensor) -> dict[str, float]:
        return dict(zip(_MEASURES, x.mean(1).tolist(), strict=True))

    steady = _toss_errors(lambda first, t, _: coasting(first, t), batch, width)
    scores: dict[str, Any] = {"tosses": batch.size, **means(found), "constant_velocity": means(steady)}
    scores["standard_error"] = means(found.std(1, keepdim=True) / batch.size**0.5)
    scores["folds"] = [means(found[:, fold_of == fold]) for fold in range(folds)]
    for name in _MEASURES:
        run.writer.add_scalar(f"cross_validation/{name}", scores[name], 0)
    rows = {"this model": found.mean(1).tolist(), "constant velocity": steady.mean(1).tolist(), **(published or {})}
    cells = [[name, *(f"{x:.1f}" for x in row)] for name, row in rows.items()]
    print(f"{folds}-fold cross-validation: mean error over whole tosses, {batch.size} tosses")
    print(text_table([["", "position (% of the width)", "rotation (°)"], *cells]), end="\n\n")
    with torch.no_grad():
        shown = _some(batch, torch.arange(batch.size)[::folds][:3])
        run.log_figure("rollouts", plots.rollout_figure(rollouts_of(models[0], shown).states, shown), 0)
    run.log_figure("errors", _spread_figure(found), 0)
    return metrics | {"cross_validation": scores, "step_check": compare_steps(means(found), means(finer), {})}


def _tosses(run: Run, folds: int) -> list[Trajectory]:
    """Read the tosses, and note in the config what they hold."""
    config = run.config
    tosses = [x for x in liegrad.data.read(config.data.path, **run.settings()["data"]["read"]) if len(x) > x.warmup + 1]
    if any(toss.position is None or toss.input_names or toss.body_names for toss in tosses):
        raise DataError(f"{config.data.path}: a toss needs the orientation and position of one body, and no inputs.")
    if not isinstance(folds, int) or not 2 <= folds <= len(tosses):
        raise ValueError(
            f"task.folds must be from 2 to the number of tosses, which is {len(tosses)}, got {folds!r}. Tosses are "
            "told apart by their files, or by a column named trajectory."
        )
    step, config.model.up = float(tosses[0].t.diff().median()), tosses[0].up
    config.layout.update(positions=True, inputs=0, input_names=[], step=step, up=tosses[0].up)
    config.data.horizon = config.data.horizon or min(map(len, tosses)) - 1
    return tosses


def _some(batch: Batch, index: Tensor) -> Batch:
    return batch.map(lambda part: part[:, index])


def _step_errors(model: Any, batch: Batch, width: float) -> Tensor:
    """(2, T, B) in % of the width and in degrees, with zeros after the end of a toss."""
    found = errors(with_failures(rollouts_of(model, batch), batch), batch.states)
    return torch.stack([100 / width * found["position"], found["rotation"].rad2deg()])


def _toss_errors(model: Any, batch: Batch, width: float) -> Tensor:
    """(2, B): the means over each toss."""
    assert batch.observed is not None
    return _step_errors(model, batch, width).sum(1) / batch.observed.rotation.sum(0)


def _descend(
    run: Run, fold: int, model: nn.Module, tosses: Batch, width: float, impact_time: float, impact_weight: float
) -> None:
    config, parameters = run.config, [x for x in model.parameters() if x.requires_grad]
    steps, schedule = config.epochs * config.data.batches_per_epoch, run.instantiate("schedule") or (lambda _: 1.0)
    optimizer = run.instantiate("optimizer")(parameters)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: schedule(step / steps))
    for step in range(steps):
        batch = _some(tosses, torch.randperm(tosses.size)[: config.data.batch_size])
        position, rotation = _step_errors(model, batch, width)
        loss = position.mean() + impact_weight * rotation[batch.t <= impact_time].mean()
        if not (loss.requires_grad and loss.isfinite()):
            raise FloatingPointError(f"Every toss diverged in step {step}. Use a smaller solver.step_size.")
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(parameters, config.trainer.gradient_clip_val or torch.inf)
        optimizer.step()
        scheduler.step()
        run.writer.add_scalar(f"train/loss_of_fold_{fold + 1}", loss.item(), step)


@torch.no_grad()
def _jackknife(model: nn.Module, fits: Sequence[nn.Module]) -> Estimate:
    """Give ``model`` the mean of fits that each left one fold out, and take its errors from their scatter."""
    for parameter, *own in zip(model.parameters(), *(fit.parameters() for fit in fits), strict=True):
        parameter.copy_(torch.stack(own).mean(0))
    constants, count = named_constants(holder_of_constants(model)), len(fits)
    draws = torch.stack([torch.cat([x().flatten() for x in named_constants(fit).values()]) for fit in fits], 1)
    widening = stats.t.ppf(0.975, count - 1) / stats.norm.ppf(0.975)  # so that ± 1.96 errors is a 95% interval
    rows, spread = rows_of(constants, widening * (count - 1) / count**0.5 * draws.std(1))
    values, units = {name: x() for name, x in constants.items()}, {name: x.unit for name, x in constants.items()}
    unknown = draws.new_full((len(rows), len(rows)), torch.nan)  # so few fits say nothing of correlations
    return Estimate(values, spread, units, [], rows, unknown, [], 0, True, [])


def _spread_figure(found: Tensor) -> Figure:
    figure = Figure(figsize=(7.5, 3), layout="constrained")
    labels = "position error (% of the width)", "rotation error (°)"
    for axes, values, label in zip(figure.subplots(1, 2), found, labels, strict=True):
        axes.hist(values.numpy(), bins=40, color="#0072b2")
        axes.axvline(float(values.mean()), color="black", linestyle="--")
        axes.set(xlabel=label, ylabel="held-out tosses")
    return figure
