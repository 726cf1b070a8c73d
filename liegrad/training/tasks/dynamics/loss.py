"""The geodesic loss on rollouts."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from liegrad.data.windows import State, Windows
from liegrad.recipes import Described

_SCALE_WINDOWS = 2048


class GeodesicLoss(Described):
    """Σ over the parts of the state of weight · mean(errorᵖ) / scale, over every step after the first.

    The error is the geodesic angle for rotations and the Euclidean norm for the rest.

    Args:
        weights: by the name of a part of `State`; 1 for a part that is not named.
        power: p.
        relative: whether a part's scale is its mean(errorᵖ) when the first state of the training windows is held.
            The loss then has no unit, and holding the first state scores the sum of the weights.
    """

    def __init__(self, weights: Mapping[str, float] | None = None, power: float = 1, relative: bool = True) -> None:
        super().__init__()
        self.weights = dict.fromkeys(State._fields, 1.0) | dict(weights or {})
        if unknown := set(self.weights) - set(State._fields):
            raise ValueError(f"Unknown loss weights {sorted(unknown)}. Choose among {', '.join(State._fields)}.")
        if power < 1 or min(self.weights.values()) < 0:
            raise ValueError(f"The loss needs power >= 1 and weights >= 0, got {power} and {self.weights}.")
        self.power, self.relative = power, relative
        self.scales = dict.fromkeys(State._fields, 1.0)

    def normalize(self, windows: Windows) -> None:
        """Take the scales from the training windows. A part that never changes there keeps the scale 1."""
        if self.relative:
            states = windows.gather(windows.spread(_SCALE_WINDOWS)).states
            held = self._mean_errors(states.map(lambda part: part[:1]), states).tolist()
            self.scales |= {
                name: size for name, size in zip(states.parts(), held, strict=True) if size > 1e-9**self.power
            }

    def forward(self, predicted: State, truth: State) -> Tensor:
        """The mean loss of rollouts with batch shape (T, B), which both start from the same state."""
        factors = [self.weights[name] / self.scales[name] for name in truth.parts()]
        if not any(factors):
            raise ValueError("Every part of the state has the loss weight 0. Raise one of loss.weights.")
        means = self._mean_errors(predicted, truth)
        return means.dot(means.new_tensor(factors))

    def _mean_errors(self, predicted: State, truth: State) -> Tensor:
        parts = truth.parts()
        errors = _Errors.apply(*(getattr(predicted, name) for name in parts), *parts.values())[:, 1:].flatten(1)
        return (errors if self.power == 1 else errors**self.power).mean(1)


class _Errors(torch.autograd.Function):
    """The errors (P, *batch) between two states, given as P tensors each with the rotation first.

    Left to autograd these cost as much as a fused solve, so they are written out, with the entries first in memory.
    The angle comes from the chord, ‖R − S‖ = √8 sin(θ/2). The gradient is 0 where two parts are equal.
    """

    @staticmethod
    def forward(ctx: Any, *parts: Tensor) -> Tensor:
        count, like = len(parts) // 2, parts[-1]
        difference = like.new_empty(count + 2, 3, *like.shape[:-1])  # three rows of the rotation, then the vectors
        for one, other, out in zip(parts[:count], parts[count:], _as_parts(difference), strict=True):
            torch.sub(one, other, out=out)
        squares = difference.square().sum(1)
        squares[2] += squares[0] + squares[1]
        errors, limits = squares[2:].sqrt(), torch.finfo(like.dtype)
        slopes = errors.clamp_min(limits.tiny**0.5).reciprocal_()
        half_angle = errors[0].div_(math.sqrt(8)).clamp_(max=1 - limits.eps).asin_()  # the slope stays finite at π
        slopes[0] /= math.sqrt(2) * half_angle.cos()
        half_angle *= 2
        ctx.save_for_backward(difference, slopes)
        return errors

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        difference, slopes = ctx.saved_tensors
        scales = gradient * slopes
        first = _as_parts(difference * torch.cat([scales[:1], scales[:1], scales]).unsqueeze(1))
        wanted = ctx.needs_input_grad[len(first) :]
        return *first, *(-part if needed else None for part, needed in zip(first, wanted, strict=True))


def _as_parts(rows: Tensor) -> tuple[Tensor, ...]:
    """Views of (P + 2, 3, *batch) as a rotation (*batch, 3, 3) and vectors (*batch, 3)."""
    rows = rows.movedim((0, 1), (-2, -1))
    return rows[..., :3, :], *rows.unbind(-2)[3:]
