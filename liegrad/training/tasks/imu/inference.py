"""A calibrated IMU on other recordings: `liegrad evaluate` and `liegrad predict`."""

import logging
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, cast

import torch
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation
from torch import Tensor

import liegrad.data
from liegrad.data import DataError, Trajectory
from liegrad.data.imu import ImuLog, read_imu
from liegrad.groups import SO3
from liegrad.models.checkpoint import restore
from liegrad.models.imu import ImuModel
from liegrad.training.run import FORMAT, write_json
from liegrad.training.tasks.imu import scores

log = logging.getLogger(__name__)

_LEVELLING = 0.5  # seconds of the accelerometer that give the vertical where there is no pose


def holds_imu(checkpoint: Mapping[str, Any]) -> bool:
    """Whether these are the contents of a checkpoint of `experiment=imu`."""
    return (checkpoint["liegrad"]["config"].get("model") or {}).get("_target_") == "liegrad.models.imu.ImuModel"


def _opened(
    checkpoint: Mapping[str, Any], options: Mapping[str, Any], trust: Collection[str]
) -> tuple[ImuModel, dict[str, Any], bool]:
    """The model, the options to read with, and whether the accelerometer was calibrated."""
    config = checkpoint["liegrad"]["config"]
    saved = {key: value for key, value in config["data"]["read"].items() if key not in ("times", "pattern")}
    return cast(ImuModel, restore(checkpoint, trust)), {**saved, **options}, config["layout"]["positions"]


def evaluate(
    checkpoint: Mapping[str, Any],
    path: Path,
    options: Mapping[str, Any],
    trust: Collection[str],
    horizon: int | None,
    output: Path | None,
) -> None:
    """Print the open-loop errors on each recording, and write them to ``output`` as JSON."""
    if horizon is not None:
        raise ValueError("An IMU is scored over whole recordings. Drop --horizon.")
    model, options, positions = _opened(checkpoint, options, trust)
    found = scores.score(model, read_imu(path, options), positions)
    print(scores.table("Evaluation", found))
    if output is not None:
        write_json(output, {"format": FORMAT, **found})
        print(f"Scores: {output}")


@torch.no_grad()
def predict(
    checkpoint: Mapping[str, Any],
    path: Path,
    options: Mapping[str, Any],
    trust: Collection[str],
    horizon: int | None,
    start: str | None,
    output: Path,
) -> None:
    """Write the pose at each of the IMU's stamps, open loop from one recorded pose, and its plot beside it.

    That pose is the first, or the first from ``start`` seconds on. ``horizon`` limits the number of samples.
    """
    model, options, positions = _opened(checkpoint, options, trust)
    one, *others = read_imu(path, options, poses_needed=False)
    if others:
        raise DataError(f"{path} holds {len(others) + 1} recordings. Give one, such as {one.name}.")
    begin, rotation, position, velocity = _first_state(model, one, start)
    times = torch.cat([begin, one.t[one.t > begin + 1e-9][:horizon]])
    if len(times) < 2:
        raise DataError(f"{one.name}: the IMU has no sample after that pose, so there is nothing to integrate.")
    moves = (position, velocity) if positions else ()
    rotations, path_found = model(one.t, one.samples, times.unsqueeze(1), rotation, *moves)
    stamp = one.origin_ns + round(float(begin) * 1e9)
    found = Trajectory(times - begin, rotations[:, 0], path_found[:, 0] if positions else None, start_ns=stamp)
    liegrad.data.write(output, found, overwrite=True)
    _figure(one, times, found).savefig(plot := output.with_suffix(".png"), dpi=110)
    print(f"Integrated {len(times) - 1} samples ({float(found.t[-1]):.4g} s) open loop: {output}\nPlot: {plot}")


def _first_state(model: ImuModel, one: ImuLog, start: str | None) -> tuple[Tensor, ...]:
    """The time, attitude, position and velocity, each with a batch of one. An unknown velocity is zero."""
    zeros = one.t.new_zeros(1, 3)
    if not len(one.pose_t) and start is None:
        log.warning("warning: There is no pose. The body starts at rest at the origin, level by its accelerometer.")
        force = model.accelerometer(one.samples[one.t <= _LEVELLING]).mean(0)
        level = Rotation.align_vectors(-model.free_fall().numpy(), force.numpy())[0]
        return one.t[:1], torch.from_numpy(level.as_matrix()).unsqueeze(0), zeros, zeros
    row = len(one.pose_t) if start == "end" else int((one.pose_t < float(start or "-inf")).sum())
    if row == len(one.pose_t):
        raise DataError(f"{one.name} has no pose from --start {start} on, or no sample after it. Start earlier.")
    own = one.with_poses(slice(row, row + 1))
    if own.velocity is None or not own.velocity.isfinite().all():
        log.info("The body starts at rest, since its first pose has no recorded velocity and too few poses before it.")
    velocity = zeros if own.velocity is None else own.velocity.nan_to_num()
    return own.pose_t, own.rotation, zeros if own.position is None else own.position, velocity


def _figure(one: ImuLog, times: Tensor, found: Trajectory) -> Figure:
    """The turn and the position against time. Recorded poses, if any, are drawn thick."""
    figure = Figure(figsize=(10, 5), layout="constrained")
    shown = one.with_poses((one.pose_t >= times[0]) & (one.pose_t <= times[-1]))
    turn, place = figure.subplots(2, 1, sharex=True)
    for t, poses, style in ((shown.pose_t, shown, {"linewidth": 3, "alpha": 0.35}), (times, found, {"linewidth": 1})):
        for axes, curves in ((turn, SO3().log(found.rotation[0].mT @ poses.rotation)), (place, poses.position)):
            axes.set_prop_cycle(color=["#d55e00", "#009e73", "#0072b2"])
            axes.plot(t, t.new_full((len(t), 3), torch.nan) if curves is None else curves, **style)
    turn.set(ylabel="turn since start (rad)", title="x, y and z: integrated (thin) and recorded (thick)")
    place.set(ylabel="position (m)", xlabel="time (s)", yscale="symlog")
    return figure
