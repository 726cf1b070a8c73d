"""`experiment=imu`: calibrate on the training recordings, and score open loop."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from liegrad.data import DataError
from liegrad.data.imu import ImuLog, read_imu
from liegrad.models.imu import SENSORS, ImuModel
from liegrad.training.constants import first_model, kept_warnings, report_constants, save_model
from liegrad.training.run import Run, flatten
from liegrad.training.tasks.dynamics.sources import select_paths
from liegrad.training.tasks.dynamics.step_check import compare_steps
from liegrad.training.tasks.imu import calibration, guess, scores

log = logging.getLogger(__name__)

_HELD_OUT = 0.25  # of each training recording, at its end, to judge a residual by if there is no validation set


def fit(
    run: Run, gyroscope_window: float, accelerometer_window: float, largest_offset: float, residual_iterations: int
) -> dict[str, Any]:
    """Fit the gyroscope against the attitudes, and then the accelerometer against the positions, if there are any."""
    windows = {"gyroscope": gyroscope_window, "accelerometer": accelerometer_window}
    for name, value in {**{f"{key}_window": x for key, x in windows.items()}, "largest_offset": largest_offset}.items():
        if not (isinstance(value, int | float) and 0 < value < math.inf):
            raise ValueError(f"task.{name} must be a positive number of seconds, got {value!r}.")
    if not isinstance(residual_iterations, int) or residual_iterations < 0:
        raise ValueError(f"task.residual_iterations must be a whole number, 0 or more, got {residual_iterations!r}.")
    config, sets, model = run.config, _sets(run.settings()["data"]), first_model(run)
    if not isinstance(model, ImuModel):
        raise ValueError("experiment=imu fits model=imu, and no other.")
    train = sets["train"]
    positions = all(one.position is not None for one in train)
    config.layout.update(positions=positions, step=train[0].step)
    log.info(
        "Calibrating on %s.", ", ".join(f"{one.name} ({len(one.t)} samples, {len(one.pose_t)} poses)" for one in train)
    )
    guess.begin(model, train, largest_offset)
    estimates, metrics = [], dict[str, Any](outliers={}, residuals={})
    for sensor in SENSORS[: 1 + positions]:
        with kept_warnings():
            estimate, metrics["outliers"][sensor] = calibration.calibrate(model, sensor, train, windows[sensor])
        estimates.append(estimate)
        if residual_iterations:
            parts = (train, sets["val"]) if "val" in sets else _parted(train)
            metrics["residuals"][sensor] = calibration.try_residual(
                model, sensor, *parts, windows[sensor], residual_iterations
            )
    config.model.residuals = [sensor for sensor in SENSORS if getattr(model, sensor).residual is not None]
    metrics |= save_model(run, model) | report_constants(run, calibration.joined(estimates))
    for name in (name for name in sets if name != "test" or config.test):
        metrics[name] = scores.score(model, sets[name], positions)
        print(scores.table({"train": "Training", "val": "Validation", "test": "Test"}[name], metrics[name]), end="\n\n")
        for tag, value in flatten({name: {who: metrics[name][who] for who in ("error", "raw")}}, "/"):
            run.writer.add_scalar(tag, value, 0)
        run.log_figure(f"{name}/attitude", scores.attitude_figure(model, sets[name]), 0)
    own = next(iter(metrics["train"]["recordings"].values()))["error"]
    model.solver["step_size"] = min(model.solver.get("step_size") or math.inf, train[0].step / 2) / 2
    print(f"Checkpoint: {run.best}")
    return metrics | {
        "step_check": compare_steps(own, scores.errors(model, train[0], positions), dict.fromkeys(own, 1e-4))
    }


def _sets(data: Mapping[str, Any]) -> dict[str, list[ImuLog]]:
    """Whole recordings, by the folders or patterns train, val and test. Without a train, all others are trained on."""
    root, sets = Path(data["path"]), {}
    for name in ("train", "val", "test"):
        if isinstance(data[name], int | float) and data[name]:
            raise ValueError(f"data.{name} takes patterns of whole recordings, such as '*room2*', and no fraction.")
        paths = [] if data[name] == 0 else select_paths(root, name, data[name])
        if paths := paths or [root] * (name == "train"):
            sets[name] = [one for path in paths for one in read_imu(path, data["read"])]
    held_out = [one for name in ("val", "test") for one in sets.get(name, ())]
    sets["train"] = [one for one in sets["train"] if not any(torch.equal(one.samples, x.samples) for x in held_out)]
    if not sets["train"]:
        raise DataError(f"Nothing in {root} is left to train on: it is all in the val or test set.")
    if any(torch.equal(one.samples, x.samples) for one in sets.get("val", ()) for x in sets.get("test", ())):
        raise DataError("The val and test sets hold the same recording, so the test scores would be too good.")
    return sets


def _parted(logs: Sequence[ImuLog]) -> tuple[list[ImuLog], list[ImuLog]]:
    cuts = [(one, round((1 - _HELD_OUT) * len(one.pose_t))) for one in logs]
    return [one.with_poses(slice(k)) for one, k in cuts], [one.with_poses(slice(k, None)) for one, k in cuts]
