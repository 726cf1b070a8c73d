"""First guesses that need no solve: the clocks' offset, how the IMU is mounted, its units, and where gravity points."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from liegrad.data import DataError
from liegrad.data.imu import ImuLog
from liegrad.groups import SO3
from liegrad.groups.base import matvec
from liegrad.models.imu import ImuModel

_SPAN = 0.05  # seconds over which rates are compared, so that the noise of the poses matters little
_MOST_PAIRS = 4000
_LEAST_AGREEMENT = 0.7  # the correlation between the gyroscope and the turning of the poses


def begin(model: ImuModel, logs: Sequence[ImuLog], largest_offset: float) -> None:
    """Start the model from the offset, the rotation and the one scale at which the gyroscope best matches the poses."""
    spans = [_turning(log, _MOST_PAIRS // len(logs)) for log in logs]
    turning = torch.cat([rates for _, _, rates in spans])
    if len(turning) < 10:
        raise DataError("There are too few poses to calibrate against. Record at least a few seconds of motion.")
    totals = [torch.cumulative_trapezoid(log.samples[:, :3], log.t, dim=0) for log in logs]
    turning = turning - turning.mean(0)

    def match(offset: float) -> tuple[float, Tensor, float]:
        """The correlation after the best orthogonal map, that map, and the size of the readings."""
        rates = [
            (_at(log.t[1:], total, stop + offset) - _at(log.t[1:], total, start + offset)) / (stop - start)[:, None]
            for log, total, (start, stop, _) in zip(logs, totals, spans, strict=True)
        ]
        read = torch.cat(rates) - torch.cat(rates).mean(0)
        left, sizes, right = torch.linalg.svd(turning.T @ read)
        sizes = sizes / (read.norm() * turning.norm() + 1e-300)
        if (left @ right).det() < 0 and 2 * sizes[2] < 1 - sizes.sum():  # a mirror fits little better than a rotation
            left[:, 2] *= -1
        return float(sizes.sum()), left @ right, float(read.norm())

    step = max(logs[0].step, 0.002)
    count = round(largest_offset / step)
    offset = max((k * step for k in range(-count, count + 1)), key=lambda offset: match(offset)[0])
    agreement, mounting, size = match(offset)
    if not agreement > _LEAST_AGREEMENT:
        raise DataError(
            f"The gyroscope does not match the turning of the poses: their correlation is {agreement:.2f} at best. "
            "Check that the body turns, that the gyroscope's columns come first, that "
            f"the poses are body to world, and that the clocks differ by under task.largest_offset={largest_offset} s."
        )
    if mounting.det() < 0:
        raise DataError(
            "The gyroscope matches the poses only in a mirror. Check the order and the signs of its columns: its axes "
            "must be right-handed. The read option scale changes a sign."
        )
    forces = torch.cat([_at(log.t, log.samples[:, 3:], log.pose_t + offset) for log in logs])
    up = matvec(torch.cat([log.rotation for log in logs]), forces @ mounting.T).mean(0)
    if not up.norm() > 0:
        raise DataError("The accelerometer's columns are all zero.")
    scales = size / float(turning.norm()), float(up.norm()) / model.gravity
    axis = torch.where(up.abs() == up.abs().max(), up, 0)  # a world is usually levelled, and `tilt` says how well
    up = axis if (up - axis).norm() < 0.2 * up.norm() else up
    upright = Rotation.align_vectors(up.numpy(), [0.0, 0.0, 1.0])[0]
    model.begin(mounting, scales, offset, torch.from_numpy(upright.as_matrix()))
    model.double()


def _turning(log: ImuLog, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """The starts and ends of short spans between poses, and the mean angular velocity over each."""
    first = torch.arange(len(log.pose_t))[:: len(log.pose_t) // max(most, 1) + 1]
    last = torch.searchsorted(log.pose_t, log.pose_t[first] + _SPAN)
    first, last = first[last < len(log.pose_t)], last[last < len(log.pose_t)]
    spans = log.pose_t[last] - log.pose_t[first]
    rates = SO3().log(log.rotation[first].mT @ log.rotation[last]) / spans[:, None]
    speeds = rates.norm(dim=1)
    sound = (spans < 2 * spans.median()) & (speeds <= 3 * speeds.quantile(0.9)) if len(spans) else spans > 0
    return log.pose_t[first][sound], log.pose_t[last][sound], rates[sound]


def _at(t: Tensor, values: Tensor, times: Tensor) -> Tensor:
    return torch.from_numpy(np.stack([np.interp(times.numpy(), t.numpy(), column) for column in values.T.numpy()], 1))


@torch.no_grad()
def uncalibrated(model: ImuModel) -> ImuModel:
    """The raw sensor, given what its user would know: its unit, its vertical, and any large turn of its mounting."""
    mounting = model.gyroscope.mounting()
    scales = [float(sensor.scale().mean()) for sensor in (model.gyroscope, model.accelerometer)]
    raw = ImuModel(model.solver, gravity=model.gravity)
    raw.begin(
        mounting if SO3().log(mounting).norm() > 0.1 else None,
        [1.0 if 0.5 < scale < 2 else scale for scale in scales],
        upright=model.upright,
    )
    return raw.double()
