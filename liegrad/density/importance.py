"""A flow's samples, weighted so that they stand for the density exp(−energy) / Z."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from liegrad.density.chain import Chain, metropolis
from liegrad.density.context import Context
from liegrad.density.flow import Flow
from liegrad.density.losses import energy_of
from liegrad.density.points import each
from liegrad.groups import Element


@dataclass(frozen=True)
class WeightedSamples:
    """Samples along the first axis. Each summary has the context's batch shape, and errors are standard errors.

    Attributes:
        points: `(n, *batch, …)`.
        log_weights: `(n, *batch)`, −energy − log q.
    """

    points: Element
    log_weights: Tensor

    @property
    def weights(self) -> Tensor:
        """`(n, *batch)`, adding up to one."""
        return self.log_weights.softmax(0)

    @property
    def ess(self) -> Tensor:
        """The effective sample size as a fraction of n. It is 1 for a perfect flow."""
        return 1 / (len(self.log_weights) * self.weights.square().sum(0))

    @property
    def ess_error(self) -> Tensor:
        """By the delta method."""
        weights = self.weights
        return self.ess * torch.linalg.vector_norm(
            2 * weights - weights.square() / weights.square().sum(0) - 1 / len(weights), dim=0
        )

    @property
    def log_z(self) -> Tensor:
        """The log of the integral of exp(−energy)."""
        return self.log_weights.logsumexp(0) - math.log(len(self.log_weights))

    @property
    def log_z_error(self) -> Tensor:
        """It cannot tell of a mode that the flow never visits."""
        return ((1 / self.ess - 1).clamp_min(0) / (len(self.log_weights) - 1)).sqrt()

    def mean(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of an observable's ``values`` `(n, *batch, …)` under exp(−energy) / Z, and its error."""
        if values.shape[: self.log_weights.dim()] != self.log_weights.shape:
            raise ValueError(f"values must start with the axes {tuple(self.weights.shape)}, got {tuple(values.shape)}.")
        weights = self.weights.reshape(self.weights.shape + (1,) * (values.dim() - self.weights.dim()))
        mean = (weights * values).sum(0)
        return mean, torch.linalg.vector_norm(weights * (values - mean), dim=0)

    def chain(self, discard: int = 0, generator: torch.Generator | None = None) -> Chain:
        """The Metropolis chain from the first sample that proposes the others, less its ``discard`` first steps."""
        return metropolis(self.log_weights, discard, generator)


@torch.no_grad()
def importance_sample(
    flow: Flow,
    energy: Callable[..., Tensor],
    n: int,
    context: Context | None = None,
    *,
    batch_size: int = 1024,
    **options: Any,
) -> WeightedSamples:
    """``n`` weighted samples, drawn ``batch_size`` at a time with the ``options`` of `Flow.sample`.

    The divergence is always exact, since noise in a log-weight would bias the weight.
    """
    if not (isinstance(n, int) and isinstance(batch_size, int) and n >= 2 and batch_size >= 1):
        raise ValueError(f"n must be 2 or more and batch_size 1 or more, both whole, got {n!r} and {batch_size!r}.")
    batches = list(batches_of(flow, energy, n, context, batch_size, options))
    points = each(lambda *parts: torch.cat(parts), *(x for x, _, _ in batches))
    return WeightedSamples(points, torch.cat([-energies - log_q for _, energies, log_q in batches]))


@torch.no_grad()
def batches_of(
    flow: Flow, energy: Callable[..., Tensor], n: int, context: Context | None, size: int, options: Mapping[str, Any]
) -> Iterator[tuple[Element, Tensor, Tensor]]:
    """Those samples, ``size`` at a time, with their energies and log-densities."""
    for start in range(0, n, size):
        x, log_q = flow.sample(min(size, n - start), context, **{**options, "divergence": "exact"})
        yield x, energy_of(energy, x, context, log_q.shape, flow.context_dims), log_q
