"""The linearised problem r + J δθ + S δη, with the first states η eliminated.

Each residual depends on one first state at most, its *owner*. So S is block diagonal and is kept as `(M, d)`, and the
cost of a step grows only linearly with the number of first states.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_TALLEST_TILE = 128
_LEAST_EIGENVALUE = 1e-13  # of a Gram matrix in float64 with a unit diagonal, below which it is rounding


class Step(NamedTuple):
    """A change of the raw parameters and of the shifts, and the fall in the sum of squares that it should bring."""

    raw: Tensor
    shifts: Tensor
    decrease: float
    limited: Tensor  # which raw parameters would have gone further than they may


class _BlockDiagonal:
    """S, from its `(M, d)` entries and their owners. Each owner's rows fill whole tiles, for batched products."""

    def __init__(self, entries: Tensor, owners: Tensor, count: int) -> None:
        self._count, self._total = count, len(owners)
        ordered, self._rows = (x[int((owners < 0).sum()) :] for x in owners.sort(stable=True))
        sizes = ordered.bincount(minlength=count)
        self._height = max(1, min(_TALLEST_TILE, len(ordered) // max(count, 1)))
        tiles = (sizes + self._height - 1) // self._height
        padding = tiles * self._height - sizes
        self._places = torch.arange(len(ordered)) + (padding.cumsum(0) - padding)[ordered]
        self._owners = torch.arange(count).repeat_interleave(tiles)
        self._tiles = self._tiled(entries)

    def _tiled(self, x: Tensor) -> Tensor:
        tiles = x.new_zeros(len(self._owners) * self._height, x.shape[1]).index_copy_(0, self._places, x[self._rows])
        return tiles.view(len(self._owners), self._height, x.shape[1])

    def multiply_blocks(self, factors: Tensor) -> None:
        """Multiply each owner's block on the right by its matrix of `(N, d, d)`."""
        self._tiles = self._tiles @ factors[self._owners]

    def transposed_times(self, x: Tensor) -> Tensor:
        """Sᵀx as `(N, d, n)`, for x `(M, n)`."""
        sums = self._tiles.mT @ self._tiled(x)
        return sums.new_zeros(self._count, *sums.shape[1:]).index_add_(0, self._owners, sums)

    def times(self, c: Tensor) -> Tensor:
        """S c as `(M, n)`, for c `(N, d, n)`."""
        products = (self._tiles @ c[self._owners]).flatten(0, 1)
        return c.new_zeros(self._total, c.shape[2]).index_copy_(0, self._rows, products[self._places])


class Linearization:
    """The problem at one point, for M residuals, P raw parameters and N first states of d coordinates.

    Attributes:
        norms: `(P,)` the lengths of the columns of J. The others are in units in which these are one.
        basis: `(M, k)` orthonormal columns that span what the constants can explain and the first states cannot.
        inverse: `(P, k)` from coefficients of that basis to the parameters.
        null: `(P, P − k)` orthonormal directions of the parameters that the data does not determine.
    """

    def __init__(
        self, residuals: Tensor, constants: Tensor, starts: Tensor, owners: Tensor, count: int, epsilon: float
    ) -> None:
        self.residuals, self.owners, self.tolerance = residuals, owners, epsilon**0.6
        norms = constants.norm(dim=0)
        self.norms = torch.where(norms > 0, norms, norms[norms > 0].median() if norms.any() else 1)
        self._scaled = constants / self.norms
        self._starts = _BlockDiagonal(starts, owners, count)
        self._orthonormalize(starts)
        self._coupling = self._starts.transposed_times(self._scaled)
        self._along = self._starts.transposed_times(residuals.unsqueeze(1))
        self._reduced = self._scaled - self._starts.times(self._coupling)
        singular, directions = _spectrum(self._reduced)
        kept = singular > self.tolerance
        self.inverse, self.null = directions[:, kept] / singular[kept], directions[:, ~kept]
        self.basis = self._reduced @ self.inverse
        self._normal, self._gradient = self._reduced.T @ self._reduced, self._reduced.T @ residuals

    def _orthonormalize(self, starts: Tensor) -> None:
        """Make each owner's columns orthonormal, leaving out the directions that its residuals do not depend on."""
        gram = self._starts.transposed_times(starts)
        self._start_norms = gram.diagonal(dim1=1, dim2=2).sqrt()
        scale = torch.where(self._start_norms > 0, 1 / self._start_norms, 0)
        self._strengths, axes = torch.linalg.eigh(gram * scale.unsqueeze(1) * scale.unsqueeze(2))
        kept = self._strengths > max(self.tolerance**2, _LEAST_EIGENVALUE)
        self._strengths = torch.where(kept, self._strengths, 0)
        self._to_shifts = scale.unsqueeze(2) * axes * torch.where(kept, self._strengths.rsqrt(), 0).unsqueeze(1)
        self._starts.multiply_blocks(self._to_shifts)
        self.start_rank = int(kept.sum())

    def unexplained(self, noise: Tensor) -> Tensor:
        """The residuals `(M, n)` that a fit would leave of this noise."""
        return noise - self._starts.times(self._starts.transposed_times(noise)) - self.basis @ (self.basis.T @ noise)

    def confounded(self) -> tuple[Tensor, list[int]]:
        """The directions `(P, n)` that only an error in the first states makes undetermined, and its coordinates."""
        singular, directions = _spectrum(self._scaled @ self.null)
        lost = self.null @ directions[:, singular > 10 * self.tolerance]
        moved = (self._start_norms.unsqueeze(2) * (self._to_shifts @ self._coupling @ lost)).square().sum((0, 2))
        return lost, (moved > 1e-4 * moved.sum()).nonzero().flatten().tolist()

    def step(self, damping: float, largest: Tensor) -> Step:
        """The Levenberg–Marquardt step in which no raw parameter moves further than `largest`."""
        taken = self._strengths / (self._strengths + damping)  # of the undamped step of each first state
        left = (self._coupling * (1 - taken).unsqueeze(2)).flatten(0, 1).T
        normal = self._normal + left @ self._coupling.flatten(0, 1) + self.null @ self.null.T
        normal = normal + damping * torch.eye(len(normal), dtype=normal.dtype)
        gradient = self._gradient + left @ self._along.flatten()
        change, limited = torch.zeros_like(gradient), torch.zeros_like(gradient, dtype=torch.bool)
        limit = largest * self.norms
        while not limited.all():  # fix the parameter that overshoots most at its limit, and solve for the others again
            free = ~limited
            pull = gradient[free] + normal[free][:, limited] @ change[limited]
            change[free] = -torch.linalg.solve(normal[free][:, free], pull)
            excess, worst = torch.where(free, change.abs() / limit, 0).max(0)
            if excess <= 1:
                break
            limited[worst], change[worst] = True, change[worst] / excess
        along = self._along.squeeze(2)
        reached = along + self._coupling @ change
        decrease = -change @ (2 * self._gradient + self._normal @ change)
        decrease += (along.square() - ((1 - taken) * reached).square()).sum()
        shifts = -(self._to_shifts @ (taken * reached).unsqueeze(2)).squeeze(2)
        return Step(change / self.norms, shifts, float(decrease), limited)


def _spectrum(x: Tensor) -> tuple[Tensor, Tensor]:
    """All n singular values of x `(M, n)`, and its right singular vectors as columns."""
    square = x.new_zeros(x.shape[1], x.shape[1])
    square[: len(x)] = torch.linalg.qr(x, mode="r").R
    _, singular, directions = torch.linalg.svd(square)
    return singular, directions.T
