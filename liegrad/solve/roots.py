"""Roots that each sample finds on its own, without a branch, and their derivatives under backprop."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_SECANTS = 12  # after so many, every other trial halves the bracket
_MOST_TRIALS = 250
_EXACT_ORDERS = 3


class Bracket(NamedTuple):
    """The Illinois method for the first point of (low, high] at which a function is not positive.

    Attributes:
        above, below: the function at the two ends, or a share of it. If `above` is not positive, trials halve.
        moved: which end the last trial replaced: 1 for low, and −1 for high.
    """

    low: Tensor
    high: Tensor
    above: Tensor
    below: Tensor
    moved: Tensor
    trials: Tensor

    @staticmethod
    def of(low: Tensor, high: Tensor, above: Tensor, below: Tensor) -> "Bracket":
        return Bracket(low, high, above, below, torch.zeros_like(low), torch.zeros_like(low))

    def trial(self) -> Tensor:
        low, high, above, below, _, trials = self
        margin, share = torch.finfo(low.dtype).eps * high, above / (above - below)
        secant = torch.minimum(torch.maximum(low + share * (high - low), low + margin), high - margin)
        trusted = (above > 0) & (share <= 1) & ((trials < _SECANTS) | (trials % 2 == 0))
        return torch.where(trusted, secant, (low + high) / 2)

    def with_point(self, point: Tensor, value: Tensor) -> "Bracket":
        low, high, above, below, moved, trials = self
        early = value > 0
        above = torch.where(early, value, torch.where(moved < 0, above / 2, above))
        below = torch.where(early, torch.where(moved > 0, below / 2, below), value)
        ends = torch.where(early, point, low), torch.where(early, high, point)
        return Bracket(*ends, above, below, 2 * early.to(low.dtype) - 1, trials + 1)


def closed(bracket: Tensor) -> Tensor:
    """Whether a stacked `Bracket` is down to rounding, or has met the root itself."""
    low, high, above, below, _, trials = bracket.unbind(-1)
    eps = torch.finfo(low.dtype).eps
    narrow = (high - low <= 4 * eps * high) | (high <= eps**1.5)
    return narrow | ((below == 0) & (above > 0)) | (trials >= _MOST_TRIALS)


def with_derivatives(root: Tensor, correction: Callable[[Tensor], Tensor]) -> Tensor:
    """The same numbers, with the derivatives of the root, up to the third.

    `correction(x)` is the residual at x, times the inverse of its exact Jacobian at the root. Each round of that
    iteration makes one more order of derivatives exact.
    """
    for _ in range(_EXACT_ORDERS):
        change = correction(root)
        root = root - (change - change.detach())
    return root
