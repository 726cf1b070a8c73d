"""Where the steps lie: as fractions of the intervals of t, so that their times are differentiable in t."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.transforms import numbers, transformed, values

MOST_STEPS = 100_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """N steps over the T − 1 intervals of t. A sample that needs fewer than the others ends on steps of size zero.

    Attributes:
        interval: `(N,)` the interval that each step lies in, which is also the index of its control.
        output: `(N,)` the index in t that each step ends on, or −1.
        counts: `(T − 1, *t.shape[1:])` equal steps in each interval. None is one.
        bounds: `(N, 2)` the fractions at which each step starts and ends, in place of `counts`.
    """

    interval: np.ndarray
    output: np.ndarray
    counts: np.ndarray | None = None
    bounds: np.ndarray | None = None

    @staticmethod
    def fixed(t: Tensor, step_size: float | None) -> "Grid":
        """The fewest equal steps in each interval that are no longer than `step_size`."""
        if step_size is None or t[1:].numel() == 0:
            return _one_step_each(int(t.shape[0]) - 1)  # under torch.jit.trace a size is a tensor
        if transformed(t) and values(t).shape != t.shape:
            raise ValueError(
                "With step_size, second derivatives cannot be mapped over t. Give t the shape (T, *batch)."
            )
        times = numbers(t).astype(np.float64)
        # Rounding in t must not add a step, also where t was made in float32 and has since been widened.
        narrow = np.abs(times).max() < 1e38 and np.array_equal(times, times.astype(np.float32))
        rounding = (
            2
            * np.finfo(np.float32 if narrow else np.float64).eps
            * np.maximum(np.abs(times[1:]), np.abs(times[:-1]))
            / step_size
        )
        counts = np.ceil(np.abs(np.diff(times, axis=0)) / step_size - rounding.clip(1e-7, 0.01)).clip(1)
        most = counts.reshape(len(counts), -1).max(1)
        if most.sum() > MOST_STEPS:
            raise ValueError(f"step_size={step_size} makes {most.sum():.3g} steps. Check the units of t and step_size.")
        interval = np.repeat(np.arange(len(most)), most.astype(int))
        return Grid(interval, _outputs(interval), counts) if len(interval) > len(most) else _one_step_each(len(most))

    @staticmethod
    def accepted(steps: Sequence[tuple[int, float, float]]) -> "Grid":
        """The grid of steps given as (interval, fraction at the start, fraction at the end)."""
        table = np.array(steps, dtype=np.float64).reshape(-1, 3)
        interval = table[:, 0].astype(int)
        return Grid(interval, _outputs(interval), bounds=table[:, 1:])

    @property
    def plain(self) -> bool:
        """Whether each interval is one step."""
        return self.counts is None and self.bounds is None

    def __len__(self) -> int:
        return len(self.interval)

    def sizes(self, t: Tensor, start: int, stop: int) -> Tensor:
        """The signed sizes `(stop − start, *t.shape[1:])` of those steps, in the precision of t."""
        if self.plain:
            return (t if stop - start == len(self) else t[start : stop + 1]).diff(1, 0)
        left, right = self._ends(t, start, stop)
        low, high = self._fractions(t, start, stop)
        return (right - left) * _like(high - low, t)

    def times(self, t: Tensor, start: int, stop: int, stages: Sequence[float]) -> Tensor:
        """The times `(stop − start, len(stages), *t.shape[1:])` at these fractions of those steps. None leaves t."""
        left, right = self._ends(t, start, stop)
        return torch.lerp(left.unsqueeze(1), right.unsqueeze(1), _like(self.fractions(t, start, stop, stages), t))

    def fractions(self, t: Tensor, start: int, stop: int, stages: Sequence[float]) -> np.ndarray:
        """Those times as fractions of their intervals. An axis of the batch may have the length one."""
        return np.stack(_within(*self._fractions(t, start, stop), stages), 1)

    def _ends(self, t: Tensor, start: int, stop: int) -> tuple[Tensor, Tensor]:
        first, last = int(self.interval[start]), int(self.interval[stop - 1])
        if last - first == stop - 1 - start:
            return t[first : last + 1], t[first + 1 : last + 2]
        index = torch.from_numpy(self.interval[start:stop]).to(t.device)
        return t[index], t[index + 1]

    def _fractions(self, t: Tensor, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        column = (stop - start, *[1] * (t.dim() - 1))
        if self.bounds is not None:
            return self.bounds[start:stop, 0].reshape(column), self.bounds[start:stop, 1].reshape(column)
        if self.counts is None:
            return np.zeros(column), np.ones(column)
        interval = self.interval[start:stop]
        done = (np.arange(start, stop) - np.searchsorted(self.interval, interval)).reshape(column)
        return np.minimum(done / self.counts[interval], 1), np.minimum((done + 1) / self.counts[interval], 1)


def located(ends: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """For times `(n, …)`, the first segment between the monotonic `ends` that holds each, and its fraction of that.

    Both are on the CPU, and the fraction is in float64.
    """
    ends, times = ends.cpu().double(), times.cpu().double()
    ends = ends.reshape(len(ends), *[1] * (times.dim() - ends.dim()), *ends.shape[1:]).expand(-1, *times.shape[1:])
    segment = count_below(ends[1:-1], times, torch.where(ends[-1] < ends[0], -1, 1))
    start, span = ends.gather(0, segment), ends.diff(dim=0).gather(0, segment)
    return segment, torch.where(span == 0, 1, (times - start) / torch.where(span == 0, 1, span))


def count_below(rising: Tensor, x: Tensor, sign: Tensor | int = 1, or_equal: bool = False) -> Tensor:
    """Along the first axis, how many entries of `sign · rising` are below each entry of `sign · x`."""
    known, wanted = ((sign * y.detach()).movedim(0, -1).contiguous() for y in (rising, x))
    return torch.searchsorted(known, wanted, right=or_equal).movedim(-1, 0)


def _within(low: Any, high: Any, stages: Sequence[float]) -> list[Any]:
    return [high if c == 1 else low + c * (high - low) for c in stages]


@lru_cache(maxsize=16)
def _one_step_each(intervals: int) -> Grid:
    return Grid(np.arange(intervals), np.arange(1, intervals + 1))


def _outputs(interval: np.ndarray) -> np.ndarray:
    return np.where(np.diff(interval, append=-1) != 0, interval + 1, -1)


def _like(array: np.ndarray, t: Tensor) -> Tensor:
    return torch.from_numpy(array.astype(np.float64 if t.dtype == torch.float64 else np.float32)).to(t.device)
