"""The last stage of a run with `model.stochastic=true`: fit the noise with the drift held, and report the forecasts."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from liegrad.data.windows import Batch, Windows
from liegrad.models.checkpoint import plain_name, read_checkpoint
from liegrad.solve.backends.cache import lowering_at_once
from liegrad.training.run import Run, flatten, write_atomically
from liegrad.training.tasks.dynamics import forecasts
from liegrad.training.tasks.dynamics.forecasts import band, crps, forecast, in_order, mean_over_windows, parts_of
from liegrad.training.tasks.dynamics.scores import UNITS

log = logging.getLogger(__name__)

DEFAULTS = {"steps": 200, "batch_size": 64, "samples": 4, "lr": 0.02, "weight_decay": 5.0}
_COORDINATES = ("rotation", "position", "angular_velocity", "velocity")  # the order in the algebra
_COLOURS = ("#d55e00", "#009e73", "#0072b2")
_FIGURE_WINDOWS = 3


def noise_options(settings: Mapping[str, Any], model: nn.Module) -> dict[str, Any] | None:
    """The config's `noise`, checked before any training. None for a model without noise."""
    if not forecasts.is_stochastic(model):
        return None
    given = settings.get("noise") or {}
    if not isinstance(given, Mapping) or given.keys() - DEFAULTS.keys():
        raise ValueError(f"noise has the keys {', '.join(DEFAULTS)}. Got {given!r}.")
    options: dict[str, Any] = DEFAULTS | dict(given)
    for key, least in (("steps", 1), ("batch_size", 1), ("samples", 2)):
        if not isinstance(options[key], int) or options[key] < least:
            raise ValueError(f"noise.{key} must be a whole number, {least} or more, got {options[key]!r}.")
    if not isinstance(options["lr"], int | float) or not 0 < options["lr"] < math.inf:
        raise ValueError(f"noise.lr must be a number above 0, got {options['lr']!r}.")
    if not isinstance(decay := options["weight_decay"], int | float) or not 0 <= decay * options["lr"] <= 1:
        raise ValueError(f"noise.weight_decay must be a number from 0 to 1 / noise.lr, got {decay!r}.")
    return options


def fit_noise(model: Any, train: Windows, val: Windows, options: Mapping[str, Any]) -> list[float]:
    """Fit the network on the training windows, and then its scales on the validation ones. Returns the losses.

    The drift has learned the training windows, so its errors there are too small to set the scales by.
    """
    noise, free = model.noise, [x for x in model.parameters() if x.requires_grad]
    model.requires_grad_(False)
    try:
        with lowering_at_once():
            errors = _reset(model, train.gather(train.spread(forecasts.WINDOWS)))
            network = {"params": [*noise.network.parameters()], "weight_decay": options["weight_decay"]}
            powers = {"params": [*noise.powers.parameters()], "weight_decay": 0.0}
            losses = _descend(model, train, errors, [network, dict(powers)], options["steps"], options)
            noise.network.requires_grad_(False)
            losses += _descend(model, val, errors, [powers], -(-options["steps"] // 2), options)
            noise.unit *= _widening(model, val)
            return losses
    finally:
        noise.requires_grad_(False)
        for x in free:
            x.requires_grad_()


@torch.no_grad()
def _reset(model: Any, batch: Batch) -> Tensor:
    """Start from a noise that explains a share of the drift's errors. Returns those, `(T, parts, 1)`."""
    centre, truth, seen, *_ = forecast(model, batch, 0)
    errors, seconds = mean_over_windows(truth.abs(), seen).mean(-1, True), float((batch.t[-1] - batch.t[0]).mean())
    errors = errors.maximum(errors.amax(0) / 100).clamp_min(1e-12)
    last, grid = dict(zip(parts_of(centre), errors.amax(0), strict=True)), batch.steps or batch
    unit = torch.cat([last[name].expand(3) for name in _COORDINATES if name in last]) / (2 * seconds**0.5)
    start, controls = model.start(batch.first, grid.inputs, batch.history)
    model.noise.reset(start, controls, unit, seconds)
    return errors


@torch.no_grad()
def _widening(model: nn.Module, windows: Windows) -> float:
    """The factor on the bands with which they hold 90% of the truths. Errors with heavy tails need one above 1."""
    factors = []
    for batch in windows.batches(64, forecasts.WINDOWS // 4):
        _, truth, seen, samples, _ = forecast(model, batch, forecasts.SAMPLES)
        low, high = band(in_order(samples))
        factors.append(((2 * truth - low - high).abs() / (high - low))[(seen > 0) & (high > low)].cpu())
    return float(np.quantile(torch.cat(factors).numpy(), 0.9).clip(0.5, 2)) if any(map(len, factors)) else 1.0


def _descend(
    model: nn.Module, windows: Windows, errors: Tensor, groups: Sequence[Any], steps: int, options: Mapping[str, Any]
) -> list[float]:
    """Each part and step counts by its CRPS over the drift's mean error there."""
    optimizer, losses = torch.optim.AdamW(groups, options["lr"], (0.9, 0.99)), []
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = windows.gather(torch.randint(len(windows), (options["batch_size"],)))
        _, truth, seen, samples, _ = forecast(model, batch, options["samples"])
        loss = (mean_over_windows(crps(in_order(samples), truth), seen) / errors).mean()
        if not loss.requires_grad or not loss.isfinite():
            raise FloatingPointError("While the noise was fitted, a whole batch of samples diverged. Lower noise.lr.")
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_([x for group in groups for x in group["params"]], 1.0)
        optimizer.step()
        schedule.step()
        losses.append(loss.item())
    return losses


def add_noise(run: Run, model: Any, windows: Mapping[str, Windows], options: Mapping[str, Any]) -> None:
    """Fit the noise, and put it in the best checkpoint."""
    log.info("Fitting the noise by its CRPS, with the drift held.")
    for step, loss in enumerate(fit_noise(model, windows["train"], windows["val"], options)):
        run.writer.add_scalar("noise/loss", loss, step)
    if run.best.exists():
        checkpoint, fitted = read_checkpoint(run.best), model.noise.state_dict(prefix="model.noise.")
        checkpoint["state_dict"] = {key: fitted.get(plain_name(key), x) for key, x in checkpoint["state_dict"].items()}
        write_atomically(run.best, lambda file: torch.save(checkpoint, file))


def report_forecasts(run: Run, model: nn.Module, windows: Mapping[str, Windows], metrics: dict[str, Any]) -> None:
    """Add "forecast" to the metrics of each held-out set, and write its scalars and figures."""
    spread, step = forecasts.gaussian_spread(model, windows["val"]), metrics["steps"]
    for split in (split for split in windows if split != "train"):
        own, prefix = windows[split], f"with_best/{split}"
        with lowering_at_once():
            scores = metrics[split]["forecast"] = forecasts.score_forecasts(model, own, spread)
        for tag, value in flatten({f"{prefix}/forecast": scores}, "/"):
            if isinstance(value, float):
                run.writer.add_scalar(tag, value, step)
        run.log_figure(f"{prefix}/bands", band_figure(model, own.gather(own.spread(_FIGURE_WINDOWS))), step)
        run.log_figure(f"{prefix}/forecast_by_step", score_figure(scores, metrics[split]["seconds_by_step"]), step)


@torch.no_grad()
def band_figure(model: nn.Module, batch: Batch) -> Figure:
    """The 90% bands and the recorded states, both less the rollout without noise: a column for each window."""
    centre, truth, seen, samples, _ = forecast(model, batch, 199, torch.Generator().manual_seed(0))
    low, high = band(in_order(samples))
    names, recorded = parts_of(centre), truth.where(seen > 0, torch.nan)
    figure = Figure(figsize=(3.2 * batch.size + 0.6, 1.9 * len(names) + 0.7), layout="constrained")
    grid = figure.subplots(len(names), batch.size, sharex="col", sharey="row", squeeze=False)
    for i, name in enumerate(names):
        for k, axes in enumerate(grid[i]):
            t = batch.t[1:] if batch.t.ndim == 1 else batch.t[1:, k]
            for axis, colour in enumerate(_COLOURS):
                axes.fill_between(t, low[:, k, i, axis], high[:, k, i, axis], color=colour, alpha=0.15, linewidth=0)
                axes.plot(t, recorded[:, k, i, axis], color=colour, label="xyz"[axis])
            grid[-1, k].set_xlabel("time (s)")
        grid[i, 0].set_ylabel(f"{name.replace('_', ' ')} ({UNITS[name]})")
    grid[0, 0].legend(ncols=3, frameon=False)
    figure.suptitle("Recorded states (lines) and 90% bands, less the rollout without noise")
    return figure


def score_figure(scores: Mapping[str, Any], seconds: Sequence[float]) -> Figure:
    """Coverage and CRPS against the horizon, beside those of the fixed Gaussian."""
    figure = Figure(figsize=(3 * len(scores["crps"]) + 0.6, 4.6), layout="constrained")
    grid = figure.subplots(2, len(scores["crps"]), sharex=True, squeeze=False)
    for name, (above, below) in zip(scores["crps"], grid.T, strict=True):
        for axes, key in ((above, "coverage"), (below, "crps")):
            axes.plot(seconds, scores[f"{key}_by_step"][name], label="model")
            axes.plot(seconds, scores[f"gaussian_{key}_by_step"][name], "--", label="fixed Gaussian")
        above.axhline(0.9, color="0.6", linewidth=0.8)
        above.set(title=name.replace("_", " "), ylim=(0, 1), ylabel="share in the 90% band")
        below.set(xlabel="time ahead (s)", ylabel=f"CRPS ({UNITS[name]})")
    grid[0, 0].legend(frameon=False)
    return figure
