"""A recording's poses in windows that are solved as one batch, each from a first state of its own."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from liegrad.data.imu import ImuLog
from liegrad.groups import SO3
from liegrad.models.imu import ImuModel

_FEWEST_POSES = 4
_OUTLIER = 5  # times the median error, which for normal noise is over seven standard deviations


@dataclass(frozen=True)
class PoseWindows:
    """B windows of up to T poses.

    Attributes:
        rows: (T, B) the poses. A short window repeats its last.
        inside: (T, B) false at those repeats.
        used: (T, B) false there and at outliers.
        first: the attitudes to start from, and if the accelerometer counts, the positions and velocities.
    """

    log: ImuLog
    rows: Tensor
    inside: Tensor
    used: Tensor
    first: tuple[Tensor, ...]

    @classmethod
    def of(cls, log: ImuLog, seconds: float, moving: bool, offset: float, every: int = 1) -> "PoseWindows | None":
        """Windows in a row that span no gap of the IMU, or one in ``every`` of them. None if none fits."""
        t, gaps = log.pose_t + offset, log.gaps()
        ends = torch.cat([gaps, log.t[-1:]])
        begins = torch.cat([log.t[:1], log.t[torch.searchsorted(log.t, gaps) + 1]])
        spans = []
        for begin, end in zip(begins, ends, strict=True):
            start, stop = int(torch.searchsorted(t, begin)), int(torch.searchsorted(t, end))
            while start < stop:
                after = min(int(torch.searchsorted(t, t[start] + seconds, right=True)), stop)
                spans += [(start, after)] * (after - start >= _FEWEST_POSES)
                start = after
        if not spans:
            return None
        starts, stops = torch.tensor(spans[::every]).T
        wanted = starts + torch.arange(int((stops - starts).max())).unsqueeze(-1)
        first = [log.rotation[starts]]
        if moving and log.position is not None:
            first += [log.position[starts], torch.zeros_like(log.position[starts])]
        return cls(log, wanted.minimum(stops - 1), wanted < stops, wanted < stops, tuple(first))

    def errors(self, model: ImuModel) -> Tensor:
        """Prediction minus measurement (T, B, parts, 3) in the world frame: the attitude, and perhaps the position."""
        log = self.log
        rotation, position = model(log.t, log.samples, log.pose_t[self.rows], *self.first)
        parts = [SO3().log(rotation @ log.rotation[self.rows].mT)]
        parts += [] if log.position is None or position is None else [position - log.position[self.rows]]
        return torch.stack(parts, -2)

    def unexplained(self, model: ImuModel) -> Tensor:
        """(T, B, 3): the errors of the last part that no other first state would remove, and 0 at unused poses."""
        errors = self.errors(model)[..., -1, :]
        if len(self.first) > 1:
            return (errors - self._line(errors)[0]) * self.used.unsqueeze(-1)
        return (errors - self._mean(errors)) * self.used.unsqueeze(-1)

    @torch.no_grad()
    def settled(self, model: ImuModel) -> "PoseWindows":
        """The windows from first states that suit the model, and without the poses that are then far off."""

        def without_outliers(windows: PoseWindows, errors: Tensor) -> PoseWindows:
            sizes = errors.norm(dim=-1)
            return replace(windows, used=windows.used & (sizes <= _OUTLIER * sizes[self.inside].median() + 1e-9))

        turns = replace(self, first=self.first[:1]).errors(model)[..., 0, :]
        typical = turns.where(self.inside.unsqueeze(-1), torch.nan).nanmedian(0).values
        first = SO3().exp(-typical) @ self.first[0]
        turns = SO3().log(SO3().exp(-typical) @ SO3().exp(turns))
        found = without_outliers(replace(self, first=(first, *self.first[1:]), used=self.inside), turns)
        if len(self.first) == 1:
            return found
        errors = found.errors(model)[..., 1, :]
        found = without_outliers(found, errors - found._line(errors)[0])
        line, slope = found._line(errors)
        return replace(found, first=(first, self.first[1] - line[0], self.first[2] - slope))

    def _mean(self, x: Tensor) -> Tensor:
        return (x * self.used.unsqueeze(-1)).sum(0) / self.used.sum(0).clamp_min(1).unsqueeze(-1)

    def _line(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The straight line in time through each window's used x (T, B, 3), and its slope (B, 3)."""
        t = self.log.pose_t[self.rows].unsqueeze(-1)
        t = t - self._mean(t)
        slope = self._mean(t * x) / self._mean(t * t).clamp_min(1e-12)
        return self._mean(x) + slope * t, slope
