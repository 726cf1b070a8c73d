"""Standard errors that hold when the errors along a recording are correlated.

The error of an estimate is a weighted sum of the errors in the data. The recordings are cut into a few blocks that are
long beside the time over which residuals stay correlated, and the variance of that sum is estimated by the squares of
the blocks' own sums. That assumes nothing about the errors within a block. It comes out too small, though, because the
fit has removed part of each sum and neighbouring blocks are not quite independent, and it is itself uncertain. Both are
corrected by one factor, which is found by putting simulated errors through the same computation.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from liegrad.identify.linear import Linearization
from liegrad.identify.noise import Noise

_NORMAL_95 = 1.959964
_BLOCKS, _FEWEST_BLOCKS = 16, 3  # for each estimate, unless there are more recordings than this
_BLOCK_MEMORIES = 1.5  # the shortest block, in units of `Noise.memory`
_DRAWS, _DRAWN_NUMBERS = (24, 256), 2_000_000  # the fewest and most simulations, and the budget between them


class Uncertainty(NamedTuple):
    """For each of n estimates: its standard error, its correlations, and the independent samples that it rests on."""

    errors: Tensor
    correlations: Tensor
    samples: Tensor


def uncertainty(linear: Linearization, shapes: Sequence[torch.Size], weights: Tensor) -> Uncertainty:
    """Of the estimates whose errors are `weights.T @ errors of the data`, for weights `(M, n)` of unit columns.

    Args:
        shapes: of the residuals of each recording.
    """
    series = _series(linear.owners, shapes)
    residuals = linear.unexplained(linear.residuals.unsqueeze(1))
    models = _noise_models([residuals[rows, 0] for rows in series])
    parts = [weights[rows] for rows in series]
    modelled = torch.stack([noise.covariance(i, w) for (noise, i), w in zip(models, parts, strict=True)]).sum(0)
    # How much each step of each recording adds to the variance of each estimate, and for how long errors persist.
    masses, memories = [], []
    for (noise, i), w in zip(models, parts, strict=True):
        mass = (noise.levels[i] * noise.mixing.T @ w).square() + 1e-150
        masses.append(mass.sum(1))
        memories.append(noise.memory @ mass.sum(0) / mass.sum((0, 1)))
    blocks, samples = _blocks(masses, memories)

    def scores(errors: Tensor) -> Tensor:
        return torch.cat([w.mT @ errors[rows] for w, rows in zip(parts, series, strict=True)])

    def block_variances(errors: Tensor) -> Tensor:
        terms = scores(errors)
        sums = terms.new_zeros((int(blocks.max()) + 1) * terms.shape[1], terms.shape[2])
        places = blocks * terms.shape[1] + torch.arange(terms.shape[1])
        sums.index_add_(0, places.flatten(), terms.flatten(0, 1))
        return sums.view(-1, *terms.shape[1:]).square().sum(0)

    generator, simulated = torch.Generator().manual_seed(0), []
    at_once = min(max(_DRAWN_NUMBERS // len(residuals), 4), _DRAWS[1])
    for _ in range(-(-_DRAWS[0] // at_once)):
        drawn = residuals.new_empty(len(residuals), at_once)
        for (noise, i), rows in zip(models, series, strict=True):
            drawn[rows] = noise.sample(i, len(rows), at_once, generator)
        simulated.append(block_variances(linear.unexplained(drawn)))
    factors = _calibration(torch.cat(simulated, 1) / modelled.diag().clamp_min(1e-300).unsqueeze(1))
    errors = factors * block_variances(residuals).squeeze(1).sqrt()

    # Correlations need the same blocks for all estimates. The fewer there are, the more the working model counts.
    total = torch.cat(masses).sum(0)
    shared, _ = _blocks([(x / total).sum(1, True) for x in masses], [x.max().unsqueeze(0) for x in memories])
    terms = scores(residuals).squeeze(2)
    sums = terms.new_zeros(int(shared.max()) + 1, terms.shape[1]).index_add_(0, shared.squeeze(1), terms)
    trust = len(sums) / (len(sums) + 2 * _BLOCKS)
    return Uncertainty(errors, torch.lerp(_correlations(modelled), _correlations(sums.T @ sums), trust), samples)


def _series(owners: Tensor, shapes: Sequence[torch.Size]) -> list[Tensor]:
    """For each recording, the places `(T, C)` of its residuals.

    Where its columns come from different first states, they are windows that were solved as a batch, and these are put
    one after another in time.
    """
    series = []
    for rows, shape in zip(torch.arange(len(owners)).split([x.numel() for x in shapes]), shapes, strict=True):
        if not len(rows):
            continue
        rows = rows.view(shape[0], -1)
        windows = shape[1] if len(shape) > 1 else 1
        owner = owners[rows].view(len(rows), windows, -1).amax((0, 2))
        known = owner[owner >= 0]
        if len(known.unique()) == len(known) > 1:
            rows = rows.view(len(rows), windows, -1).transpose(0, 1).flatten(0, 1)
        series.append(rows)
    return series


def _noise_models(residuals: Sequence[Tensor]) -> list[tuple[Noise, int]]:
    """For each recording, the model of those with as many channels, and its number among them."""
    alike, numbers = defaultdict[int, list[Tensor]](list), []
    for x in residuals:
        numbers.append(len(alike[x.shape[1]]))
        alike[x.shape[1]].append(x)
    models = {channels: Noise(recordings) for channels, recordings in alike.items()}
    return [(models[x.shape[1]], i) for x, i in zip(residuals, numbers, strict=True)]


def _blocks(masses: Sequence[Tensor], memories: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """For each estimate, the block `(steps, n)` of each step, and the effective number `(n,)` of independent samples.

    No block spans two recordings, and the blocks of a recording add equally to the estimate's variance.
    """
    total = torch.cat(list(masses)).sum(0)
    blocks, first, concentration = [], torch.zeros(len(total), dtype=torch.long), torch.zeros_like(total)
    for mass, memory in zip(masses, memories, strict=True):
        share, fractions = mass.sum(0) / total, mass / mass.sum(0)
        samples = (1 / fractions.square().sum(0) / memory).clamp_min(1)
        count = torch.minimum((_BLOCKS * share).round(), (samples / _BLOCK_MEMORIES).floor())
        count = torch.maximum(count, (_FEWEST_BLOCKS * share).round()).clamp_min(1).long()
        blocks.append(first + ((fractions.cumsum(0) - fractions / 2) * count).long().minimum(count - 1))
        first, concentration = first + count, concentration + share.square() / samples
    return torch.cat(blocks), 1 / concentration


def _calibration(ratios: Tensor) -> Tensor:
    """The factors `(n,)` with which ±1.96 errors hold the truth in 95% of the simulations, by bisection.

    `ratios` `(n, draws)` are the estimated variances over the true one.
    """
    low, high = ratios.new_full((len(ratios), 1), -10.0), ratios.new_full((len(ratios), 1), 30.0)
    for _ in range(20):
        middle = (low + high) / 2
        enough = torch.erf(_NORMAL_95 * middle.exp() * (ratios / 2).sqrt()).mean(1, True) >= 0.95
        low, high = low.where(enough, middle), middle.where(enough, high)
    return high.exp().squeeze(1)


def _correlations(covariance: Tensor) -> Tensor:
    spread = covariance.diag().clamp_min(1e-300).sqrt()
    return (covariance / spread / spread.unsqueeze(1)).clamp(-1, 1).fill_diagonal_(1)
