"""Samples of a stochastic model for windows, and their scores: CRPS, and how often the 90% band holds the truth."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from liegrad.data.windows import Batch, State, Windows
from liegrad.groups import SO3
from liegrad.training.tasks.dynamics.scores import UNITS, history_of, rollouts_of, with_failures

SAMPLES, WINDOWS = 59, 2048
_AT_ONCE = 64
_GAUSSIAN_BAND = 1.6448536


def is_stochastic(model: nn.Module) -> bool:
    """Whether the model has a learned noise."""
    return getattr(model, "stochastic", False) is True


class Noisy(nn.Module):
    """A stochastic model as a model whose every rollout is a new sample."""

    def __init__(self, model: nn.Module, generator: torch.Generator | None = None) -> None:
        super().__init__()
        self.model, self.generator, self.history = model, generator, history_of(model)

    def forward(self, *args: Any, **kwargs: Any) -> State:
        return self.model(*args, **kwargs, noisy=True, generator=self.generator)


def parts_of(states: State) -> list[str]:
    """The names of the parts, in the order of the scores."""
    return [name for name in UNITS if name in states.parts()]


def offsets(states: State, centre: State) -> Tensor:
    """`(*batch, parts, 3)`: the differences, and for the rotation the turn from the centre's, in its body frame."""
    pairs = ((name, getattr(states, name), getattr(centre, name)) for name in parts_of(centre))
    return torch.stack([SO3().log(c.mT @ x) if name == "rotation" else x - c for name, x, c in pairs], -2)


class Forecast(NamedTuple):
    """For the steps after the first, as `offsets` from the rollout without noise.

    Attributes:
        truth: `(T, B, parts, 3)`.
        seen: `(T, B, parts, 1)`, 1 where the truth was recorded.
        samples: `(T, B, parts, 3, samples)`. One that diverged is a failure, as in the other scores.
    """

    centre: State
    truth: Tensor
    seen: Tensor
    samples: Tensor
    diverged: int


def forecast(model: nn.Module, batch: Batch, samples: int, generator: torch.Generator | None = None) -> Forecast:
    """Draw so many samples for each window. It may be none."""
    with torch.no_grad():
        centre = with_failures(rollouts_of(model, batch), batch).map(lambda part: part[1:])
        truth = offsets(batch.states.map(lambda part: part[1:]), centre)
    seen = torch.ones_like(truth[..., :1])
    if batch.observed is not None:
        seen = seen * torch.stack([getattr(batch.observed, name)[1:] for name in parts_of(centre)], -1).unsqueeze(-1)
    if not samples:
        return Forecast(centre, truth, seen, truth.new_zeros(*truth.shape, 0), 0)
    many = batch.map(lambda part: part if part.ndim == 1 else part.repeat_interleave(samples, 1))
    rollouts = rollouts_of(Noisy(model, generator), many)
    drawn = with_failures(rollouts, many).map(lambda part: part[1:].unflatten(1, (batch.size, samples)))
    around = offsets(drawn, centre.map(lambda part: part.unsqueeze(2)))
    return Forecast(centre, truth, seen, around.movedim(2, -1), rollouts.failures)


def in_order(samples: Tensor) -> Tensor:
    """Sorted along the last axis. Without a gradient NumPy does it, ten times as fast."""
    if samples.requires_grad or not samples.is_cpu:
        return samples.sort().values
    copy = samples.clone(memory_format=torch.contiguous_format)
    copy.numpy().sort()
    return copy


def crps(ordered: Tensor, truth: Tensor) -> Tensor:
    """E|X − y| − E|X − X′| / 2 from sorted samples. It has no bias for any number of them, so it stays proper."""
    count = ordered.shape[-1]
    weights = torch.arange(1 - count, count, 2).to(ordered) / (count * (count - 1))
    return (ordered - truth.unsqueeze(-1)).abs().mean(-1) - ordered @ weights


def band(ordered: Tensor) -> tuple[Tensor, Tensor]:
    """From 20k − 1 sorted samples, the k-th from each end. A new sample lies between them with probability 0.9."""
    k = (ordered.shape[-1] + 1) // 20
    return ordered[..., k - 1], ordered[..., -k]


def gaussian_crps(spread: Tensor, truth: Tensor) -> Tensor:
    """Of a normal law about zero."""
    z = truth / spread
    return truth * torch.erf(z / 2**0.5) + spread * (2**0.5 * torch.exp(-z * z / 2) - 1) / math.pi**0.5


def mean_over_windows(x: Tensor, seen: Tensor) -> Tensor:
    """`(T, parts, ·)`, of those with a recorded truth."""
    return (x * seen).sum(1) / seen.sum(1).clamp_min(1)


@torch.no_grad()
def gaussian_spread(model: nn.Module, windows: Windows) -> Tensor:
    """`(T, 1, parts, 3)`: for each step and component, the normal law about the plain rollout with the least CRPS."""
    _, truth, seen, *_ = forecast(model, windows.gather(windows.spread(WINDOWS)), 0)
    high = 2 * truth.abs().amax(1, True).clamp_min(1e-12)
    low = 1e-6 * high
    for _ in range(16):  # the derivative of the CRPS in the spread rises through zero once
        middle = (low * high).sqrt()
        wide = mean_over_windows(torch.exp(-((truth / middle) ** 2) / 2), seen).unsqueeze(1) > 0.5**0.5
        low, high = low.where(wide, middle), middle.where(wide, high)
    return high


@torch.no_grad()
def score_forecasts(model: nn.Module, windows: Windows, spread: Tensor | None = None) -> dict[str, Any]:
    """Scores on evenly spaced windows, by part, at the last step and "…_by_step". They are the same in every call.

    "coverage" and "crps" are means over a part's components. "mean_error" is that of the samples' mean, and
    "drift_error" that of the rollout without noise. With a `gaussian_spread`, "gaussian_…" are its scores.
    """
    sums: dict[str, Any] = {}
    generator, diverged = torch.Generator().manual_seed(0), 0
    for batch in windows.batches(_AT_ONCE, WINDOWS):
        centre, truth, seen, samples, failures = forecast(model, batch, SAMPLES, generator)
        low, high = band(samples := in_order(samples))
        found = {
            "coverage": (low <= truth) & (truth <= high),
            "crps": crps(samples, truth),
            "mean_error": (samples.mean(-1) - truth).norm(dim=-1, keepdim=True),
            "drift_error": truth.norm(dim=-1, keepdim=True),
            "seen": seen,
        }
        if spread is not None:
            found["gaussian_coverage"] = truth.abs() <= _GAUSSIAN_BAND * spread
            found["gaussian_crps"] = gaussian_crps(spread, truth)
        sums = {key: sums.get(key, 0) + (x * seen).mean(-1).sum(1).double() for key, x in found.items()}
        diverged += failures
    counts = sums.pop("seen").clamp_min(1)
    scores: dict[str, Any] = {"windows": min(len(windows), WINDOWS), "samples": SAMPLES, "diverged": diverged}
    for key, total in sums.items():
        by_step = scores[f"{key}_by_step"] = dict(zip(parts_of(centre), (total / counts).T.tolist(), strict=True))
        scores[key] = {name: curve[-1] for name, curve in by_step.items()}
    return scores


def forecast_table(scores: Mapping[str, Any]) -> str:
    """`score_forecasts` at the last step, as text."""
    rows = {
        "coverage": "in the 90% band",
        "gaussian_coverage": "  a fixed Gaussian's",
        "crps": "CRPS",
        "gaussian_crps": "  a fixed Gaussian's",
        "mean_error": "error of the mean",
        "drift_error": "  without noise",
    }
    lines = [
        f"Forecasts at the last step: {scores['samples']} samples for each of {scores['windows']} windows",
        " " * 20 + "".join(f"{name.replace('_', ' '):>19}" for name in scores["crps"]),
    ]
    for key in filter(scores.__contains__, rows):
        cells = (format(x, ">19.1%" if key.endswith("coverage") else ">19.4g") for x in scores[key].values())
        lines.append(f"{rows[key]:20}{''.join(cells)}")
    if scores["diverged"]:
        lines.append(f"{scores['diverged']} samples DIVERGED, and are in the scores as failures.")
    return "\n".join(lines)
