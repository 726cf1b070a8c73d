"""What a network sees of recorded inputs: a power of them, and its last change, both whitened."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from liegrad.fields.body_symmetry import BodySymmetry, direct_sum
from liegrad.groups.constants import Constant


class ControlFeatures(nn.Module):
    """uₖ ↦ (W (wₖ − mean), W′ (wₖ − wₖ₋₁)) with w = sign(u) |u|ᵖ. It is causal: the first change is zero.

    Whitening matters where inputs move together. A drone's rotors mostly do, and it steers by their small differences.

    Args:
        body: its action on the inputs applies to w, and the features commute with it.
        power: p.
        changes: whether to give the second half.

    Attributes:
        action: how the body's symmetries act on the features, (order, width, width).
    """

    mean: Tensor
    whitening: Tensor

    def __init__(self, body: BodySymmetry, power: float, changes: bool) -> None:
        super().__init__()
        if not power > 0:
            raise ValueError(f"input_power must be above 0, got {power!r}.")
        self.power, self.changes, self.inputs = power, changes, body.inputs.shape[-1]
        self.action = direct_sum(*[body.inputs] * (1 + changes))
        self._moves = Constant(body.inputs)
        self.register_buffer("mean", torch.zeros(self.inputs))
        self.register_buffer("whitening", torch.eye(self.inputs).repeat(1 + changes, 1, 1))

    def forward(self, u: Tensor) -> Tensor:
        """(steps, *batch, inputs) → (steps, *batch, width)."""
        return self._features(u, lambda w: w.diff(dim=0, prepend=w[:1]))

    def of_step(self, u: Tensor, before: Tensor) -> Tensor:
        """(*batch, width) for one step under u (*batch, inputs), which follows a step under ``before``."""
        return self._features(u, lambda w: w - (self._raised(before) - self.mean))

    def _features(self, u: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        w = self._raised(u) - self.mean
        level = w @ self.whitening[0]
        return torch.cat([level, change(w) @ self.whitening[1]], -1) if self.changes else level

    @torch.no_grad()
    def fit(self, u: Tensor) -> None:
        """Take the mean and the whitening from sequences (steps, *batch, inputs) and their images under the group."""
        w = self._raised(u.cpu().double())
        moves = self._moves.like(w)
        mean = moves.mean(0) @ w.flatten(0, -2).mean(0)
        self.mean.copy_(mean)
        for whitening, samples in zip(self.whitening, (w - mean, w.diff(dim=0)), strict=False):
            if samples.numel():
                whitening.copy_(_whitening(samples.flatten(0, -2), moves, mean))

    def _raised(self, u: Tensor) -> Tensor:
        return u if self.power == 1 else u.sign() * u.abs() ** self.power

    def extra_repr(self) -> str:
        return f"power={self.power}, changes={self.changes}"


def _whitening(samples: Tensor, moves: Tensor, size: Tensor) -> Tensor:
    """W such that the rows of samples @ W have unit second moments. Directions that never vary are not stretched."""
    moments = (moves @ (samples.T @ samples / len(samples)) @ moves.mT).mean(0)
    # Inputs may differ in their units. Those that the group mixes must share a scale, or W would not commute with it.
    linked = torch.linalg.matrix_power((moves.abs().sum(0) > 1e-9).double(), len(size)).gt(0).double()
    variance = linked @ moments.diagonal() / linked.sum(-1)
    scale = torch.where(variance > 1e-12 * (linked @ size.square()) + 1e-24, variance, 1.0).rsqrt()
    values, vectors = torch.linalg.eigh(moments * torch.outer(scale, scale))
    return scale.unsqueeze(-1) * (vectors * torch.where(values > 1e-6, values, 1.0).rsqrt()) @ vectors.T
