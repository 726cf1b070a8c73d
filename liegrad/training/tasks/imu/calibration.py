"""Each sensor's constants by least squares, and a learned residual that stays only if held-out poses gain by it."""

import dataclasses
import logging
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from liegrad.data import DataError
from liegrad.data.imu import ImuLog
from liegrad.identify import Estimate, least_squares
from liegrad.models.imu import ImuModel, Residual
from liegrad.training.tasks.imu.windows import PoseWindows

log = logging.getLogger(__name__)

_ROUGH_WINDOWS = 16  # of each recording, in the fit that only brings the constants close enough to tell outliers
_LEAST_GAIN = 0.1  # of the held-out error, for a residual to stay


def _windows(model: ImuModel, logs: Sequence[ImuLog], seconds: float, moving: bool, most: int = 0) -> list[PoseWindows]:
    offset, found = model.gyroscope.time_offset().item(), []
    for one in logs:
        every = math.ceil(float(one.t[-1]) / seconds / most) if most else 1
        if windows := PoseWindows.of(one, seconds, moving, offset, max(every, 1)):
            found.append(windows.settled(model))
    return found


def _free(model: nn.Module, *modules: nn.Module) -> None:
    model.requires_grad_(False)
    for module in modules:
        module.requires_grad_(True)


def calibrate(model: ImuModel, sensor: str, logs: Sequence[ImuLog], seconds: float) -> tuple[Estimate, float]:
    """Fit one sensor's constants on windows of so many seconds. Also returns the share of poses that were outliers."""
    moving = sensor == "accelerometer"
    _free(model, getattr(model, sensor), *([model.lever_arm, model.tilt] if moving else []))
    for length, most in ((min(seconds, 1.0), _ROUGH_WINDOWS), (seconds, 0)):
        if not (batches := _windows(model, logs, length, moving, most)):
            raise DataError(f"No window of {length} s holds four poses. Lengthen task.{sensor}_window.")
        with torch.no_grad():
            sizes = torch.cat([x.errors(model)[x.used] for x in batches]).square().mean((0, 2)).sqrt().clamp_min(1e-12)

        def residuals(batches: Sequence[PoseWindows] = batches, sizes: Tensor = sizes) -> list[Tensor]:
            return [x.errors(model) * (x.used[..., None] / sizes).unsqueeze(-1) for x in batches]

        estimate = least_squares(model, residuals, max_iterations=30)
    model.requires_grad_(True)
    return estimate, 1 - sum(int(x.used.sum()) for x in batches) / sum(int(x.inside.sum()) for x in batches)


def joined(estimates: Sequence[Estimate]) -> Estimate:
    """One table. Constants that were fitted apart have no known correlation."""
    blocks = torch.block_diag(*(torch.ones_like(x.correlations) for x in estimates))
    fields = {key: [getattr(x, key) for x in estimates] for key in vars(estimates[0])}
    return dataclasses.replace(
        estimates[0],
        **{key: {k: v for own in fields[key] for k, v in own.items()} for key in ("values", "errors", "units")},  # type: ignore[arg-type]
        **{key: [x for own in fields[key] for x in own] for key in ("undetermined", "rows", "residuals", "warnings")},  # type: ignore[arg-type]
        correlations=torch.block_diag(*fields["correlations"]).where(blocks > 0, torch.nan),
        iterations=sum(fields["iterations"]),
        converged=all(fields["converged"]),
    )


def try_residual(
    model: ImuModel, sensor: str, train: Sequence[ImuLog], val: Sequence[ImuLog], seconds: float, iterations: int
) -> dict[str, float | bool]:
    """Train a residual for the sensor with the constants held, and keep it if it pays on ``val``.

    It must lower the error there by a tenth, on windows of so many seconds and on ones four times as long.
    """
    moving, own = sensor == "accelerometer", getattr(model, sensor)
    fitted, *held_out = (_windows(model, *x, moving) for x in ((train, seconds), (val, seconds), (val, 4 * seconds)))
    if not (fitted and all(held_out)):
        return {"kept": False}

    def squared(batches: Sequence[PoseWindows]) -> Tensor:
        return torch.cat([x.unexplained(model)[x.used] for x in batches]).square().mean() + 1e-30

    with torch.no_grad():
        unit, *before = map(squared, (fitted, *held_out))
        readings, residual = torch.cat([one.samples for one in train]), Residual(model.hidden).double()
        residual.normalize(readings, own(readings))
    own.residual = residual
    _free(model, residual)
    optimizer = torch.optim.LBFGS(residual.parameters(), max_iter=iterations, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        (value := squared(fitted) / unit).backward()
        return value.detach()

    optimizer.step(loss)
    model.requires_grad_(True)
    with torch.no_grad():
        ratio = max(float((squared(batches) / old).sqrt()) for batches, old in zip(held_out, before, strict=True))
    kept = ratio < 1 - _LEAST_GAIN
    own.residual = residual if kept else None
    verdict = "kept" if kept else "left out"
    log.info(
        "A learned residual changes the %s's held-out error by %+.0f%%, and is %s.", sensor, 100 * ratio - 100, verdict
    )
    return {"kept": kept, "error_ratio": ratio}
