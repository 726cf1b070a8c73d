"""A working model of the errors along recordings: an autoregression for each principal component of the residuals."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_MOST_LAGS = 24
_MOST_MIXED_CHANNELS = 64  # more channels than these are taken as independent of each other


def _padded(length: int) -> int:
    """A length of FFT at which the end of a recording does not wrap round to its start."""
    return 1 << (2 * length - 1).bit_length()


class Noise:
    """Fitted to residuals `(T, C)` of recordings that have the same channels.

    Attributes:
        mixing: `(C, C)` from independent components of unit variance to the channels.
        memory: `(C,)` for each component, the number of steps that are worth one independent sample.
    """

    def __init__(self, recordings: Sequence[Tensor]) -> None:
        joined = torch.cat(list(recordings))
        sizes = joined.square().mean(0).sqrt()
        unmixing, self.mixing = torch.where(sizes > 0, 1 / sizes, 0).diag(), sizes.diag()
        if len(sizes) <= min(_MOST_MIXED_CHANNELS, len(joined) // 10):
            standard = joined @ unmixing
            variances, axes = torch.linalg.eigh(standard.T @ standard / len(joined))
            spread = variances.clamp_min(1e-12).sqrt()
            unmixing, self.mixing = unmixing @ axes / spread, self.mixing @ axes * spread
        components = [x @ unmixing for x in recordings]
        # A recording with larger errors than the others counts for more of the uncertainty.
        levels = torch.stack([x.square().mean() for x in components])
        self.levels = ((levels / levels.mean().clamp_min(1e-300) + 0.25) / 1.25).sqrt()
        longest = max(map(len, recordings))
        covariances = joined.new_zeros(min(_MOST_LAGS, longest // 4) + 1, len(sizes))
        for x in components:
            n = _padded(len(x))
            lags = torch.fft.irfft(torch.fft.rfft(x, n, 0).abs().square(), n, 0)[: min(len(x), len(covariances))]
            covariances[: len(lags)] += lags / len(joined)
        self._filters, self._innovations = _autoregression(covariances, len(joined))
        self._amplitudes: dict[int, Tensor] = {}
        correlations = torch.fft.irfft(self._amplitude(_padded(longest)).square(), dim=0)[:longest]
        self.memory = 2 * (correlations / correlations[0].clamp_min(1e-300)).abs().sum(0).clamp_min(1) - 1

    def _amplitude(self, n: int) -> Tensor:
        """The square root `(n / 2 + 1, C)` of the spectrum."""
        if n not in self._amplitudes:
            longer = max(n, _padded(len(self._filters)))
            response = torch.fft.rfft(self._filters, longer, 0)[:: longer // n]
            self._amplitudes[n] = self._innovations.sqrt() / response.abs()
        return self._amplitudes[n]

    def _filtered(self, x: Tensor, length: int) -> Tensor:
        n = _padded(length)
        return torch.fft.irfft(torch.fft.rfft(x, n) * self._amplitude(n).T, n)

    def sample(self, recording: int, length: int, count: int, generator: torch.Generator) -> Tensor:
        """So many draws of a recording's errors, as `(T, C, count)`."""
        white = torch.randn(count, len(self.mixing), _padded(length), generator=generator, dtype=torch.float32)
        coloured = self._filtered(white.double(), length)[..., :length]
        return self.levels[recording] * self.mixing @ coloured.permute(2, 1, 0)

    def covariance(self, recording: int, weights: Tensor) -> Tensor:
        """The covariance `(n, n)` of n weighted sums of a recording's errors, for weights `(T, C, n)`."""
        root = self._filtered((self.mixing.T @ weights).permute(2, 1, 0), len(weights)).flatten(1)
        return self.levels[recording] ** 2 * root @ root.T


def _autoregression(covariances: Tensor, samples: int) -> tuple[Tensor, Tensor]:
    """The whitening filters `(lags, C)` and innovation variances `(C,)`, by Levinson's recursion.

    Each channel gets the order with the least Bayesian information criterion.
    """
    filters = torch.zeros_like(covariances)
    filters[0] = 1
    variance = covariances[0].clamp_min(1e-300)
    best = filters, variance, samples * variance.log()
    for order in range(1, len(covariances)):
        reflection = (-(filters[:order] * covariances[1 : order + 1].flip(0)).sum(0) / variance).clamp(-0.9999, 0.9999)
        filters = torch.cat([filters[: order + 1] + reflection * filters[: order + 1].flip(0), filters[order + 1 :]])
        variance = variance * (1 - reflection.square())
        score = samples * variance.log() + order * math.log(samples)
        better = score < best[2]
        best = filters.where(better, best[0]), variance.where(better, best[1]), score.where(better, best[2])
    return best[:2]
