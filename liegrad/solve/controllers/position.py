"""Where a sample is in time: a segment of t, and the fraction s of it that is done.

A fraction is the sum of two numbers, so that a state in float32 can take steps that are far shorter than its rounding.
"""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from liegrad.solve.engine import Scope
from liegrad.solve.step import Parts


class Status(IntEnum):
    """Why a sample has stopped before the end of t. Those above zero are failures."""

    STOPPED = -1
    NONE = 0
    EXHAUSTED = 1
    SHRANK = 2
    NOT_FINITE = 3
    ACCUMULATED = 4
    OFF_GROUP = 5


class Position(NamedTuple):
    """The entries of the variable "position". The step takes the fraction `ds` from `s + low`."""

    segment: Tensor
    s: Tensor
    low: Tensor
    ds: Tensor
    closes: Tensor

    @staticmethod
    def of(x: Scope) -> "Position":
        return Position(*x["position"].unbind(-1))

    def fraction(self, theta: Tensor | float) -> Tensor:
        """Of the segment, at the fraction θ of the step."""
        return self.s + (self.low + theta * self.ds)


def moved(s: Tensor, low: Tensor, ds: Tensor) -> tuple[Tensor, Tensor]:
    """s + low + ds in two parts, by Knuth's sum without error."""
    total = s + ds
    taken = total - s
    low = low + ((s - (total - taken)) + (ds - taken))
    high = total + low
    return high, low - (high - total)


def time_at(x: Scope, fraction: Tensor) -> Tensor:
    """The time at a fraction of the segment, whose start, end and span the variable "bounds" holds."""
    start, end, _ = x["bounds"].unbind(-1)
    return torch.lerp(start, end, fraction)


def time_pulled(x: Scope, fraction: Tensor, t_bar: Tensor) -> tuple[Tensor, Tensor]:
    """From the cotangent of `time_at`, those of the bounds and of the fraction."""
    bounds_bar = torch.stack([(1 - fraction) * t_bar, fraction * t_bar, torch.zeros_like(t_bar)], -1)
    return bounds_bar, t_bar * x["bounds"][..., 2]


def largest(x: Scope, g: Parts) -> Tensor:
    """The largest entry of each sample's state."""
    each = [
        part.abs().flatten(-len(factor.shape)).amax(-1) for factor, part in zip(x.method.group.factors, g, strict=True)
    ]
    return each[0] if len(each) == 1 else torch.stack(each, -1).amax(-1)


def finite(x: Scope, g: Parts) -> Tensor:
    """Whether each sample's state is finite."""
    return largest(x, g) < torch.inf


def error_scale(x: Scope, end: Parts) -> list[Tensor | float]:
    """For each chart, the size that `rtol` multiplies. A curved factor has the size 1/2, a rotation's typical entry."""
    each = zip(x.method.atlas.charts, x["g"], end, strict=True)
    return [torch.maximum(a.abs(), b.abs()) if chart.flat else 0.5 for chart, a, b in each]
