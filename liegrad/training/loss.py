"""The geodesic loss on rollouts."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from liegrad.data.windows import State, Windows

_SCALE_WINDOWS = 2048


class GeodesicLoss(nn.Module):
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
            names = list(states.parts())
            held = self._mean_errors(states.map(lambda part: part[:1]), states, names).tolist()
            self.scales |= {name: size for name, size in zip(names, held, strict=True) if size > 1e-9**self.power}

    def forward(self, predicted: State, truth: State) -> Tensor:
        """The mean loss of rollouts with batch shape (T, B), which both start from the same state."""
        names = [name for name in truth.parts() if self.weights[name]]
        if not names:
            raise ValueError("Every part of the state has the loss weight 0. Raise one of loss.weights.")
        means = self._mean_errors(predicted, truth, names)
        return means.dot(means.new_tensor([self.weights[name] / self.scales[name] for name in names]))

    def _mean_errors(self, predicted: State, truth: State, names: Sequence[str]) -> Tensor:
        errors = []
        for name in names:
            error = _Distance.apply(getattr(predicted, name), getattr(truth, name), 2 if name == "rotation" else 1)
            if name == "rotation":
                # ‖R − S‖ = √8 sin(θ/2) costs a fraction of a logarithm. The clamp keeps the slope finite at θ = π.
                error = 2 * torch.asin((error / math.sqrt(8)).clamp(max=1 - torch.finfo(error.dtype).eps))
            errors.append(error)
        stacked = torch.stack(errors)[:, 1:].flatten(1)
        return (stacked if self.power == 1 else stacked**self.power).mean(1)


class _Distance(torch.autograd.Function):
    """‖a − b‖ over the last ``dims`` axes, with the gradient 0 at a = b. `vector_norm` takes five passes to go back."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, dims: int) -> Tensor:
        difference = a - b
        distance = (difference * difference).sum(tuple(range(-dims, 0)), keepdim=True).sqrt_()
        ctx.save_for_backward(difference, distance)
        return distance.view(difference.shape[:-dims])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None]:
        difference, distance = ctx.saved_tensors
        slope = difference * (
            gradient.reshape(distance.shape) / distance.clamp_min(torch.finfo(distance.dtype).tiny ** 0.5)
        )
        return slope, -slope if ctx.needs_input_grad[1] else None, None
