"""The geodesic loss on rollouts."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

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
            for name, part in windows.gather(windows.spread(_SCALE_WINDOWS)).states.parts().items():
                held = float(self._mean_error(name, part[:1], part))
                self.scales[name] = held if held > 1e-9**self.power else 1.0

    def forward(self, predicted: State, truth: State) -> Tensor:
        """The mean loss of rollouts with batch shape (T, B), which both start from the same state."""
        terms = [
            self._mean_error(name, getattr(predicted, name), part) * (self.weights[name] / self.scales[name])
            for name, part in truth.parts().items()
            if self.weights[name]
        ]
        if not terms:
            raise ValueError("Every part of the state has the loss weight 0. Raise one of loss.weights.")
        return torch.stack(terms).sum()

    def _mean_error(self, name: str, predicted: Tensor, truth: Tensor) -> Tensor:
        error = torch.linalg.vector_norm(predicted - truth, dim=(-2, -1) if name == "rotation" else -1)[1:]
        if name == "rotation":
            # ‖R − S‖ = √8 sin(θ/2) costs a fraction of a logarithm. The clamp keeps the slope finite at θ = π.
            error = 2 * torch.asin((error / math.sqrt(8)).clamp(max=1 - torch.finfo(error.dtype).eps))
        return (error if self.power == 1 else error**self.power).mean()
