"""The baseline: a kernel on each training point, as a mixture of several widths."""

import math

import torch
from torch import Tensor
from torch.special import i0e, i1e

from liegrad.data.samples import Samples
from liegrad.density.points import entries
from liegrad.training.tasks.density.neighbours import spacing

_WIDTHS = [2 ** (-k / 2) for k in range(-2, 19)]  # radians
_MULTIPLES = [2 ** (-k / 2) for k in range(-4, 7)]  # of the distance to a neighbour
_MOST_CENTRES = 50_000
_MOST_PAIRS = 2**17
_ROUNDS = 200


class KernelDensity:
    """Von Mises kernels on angles, Fisher's on directions and the matrix Fisher on rotations. It ignores the context.

    Args:
        train: the centres. Of more than 50,000, images included, evenly spaced rows are taken.
        val: the points whose likelihood chooses the share of each width.
        symmetry: rotations `(k, 3, 3)` of the body to make the density invariant under, or None.
        adaptive: whether widths are multiples of each centre's distance to its fifth neighbour, but for a broad one.
    """

    def __init__(self, train: Samples, val: Samples, symmetry: Tensor | None = None, adaptive: bool = False) -> None:
        centres = train.points[:: math.ceil(len(train) * (1 if symmetry is None else len(symmetry)) / _MOST_CENTRES)]
        centres = centres if symmetry is None else (centres[:, None] @ symmetry).flatten(0, 1)
        self._space, self._kind = train.space, train.kind
        widths = centres.new_tensor(_WIDTHS)[:, None]
        if adaptive:
            local = centres.new_tensor(_MULTIPLES)[:, None] * spacing(self._space, centres)
            widths = torch.cat([local, torch.ones_like(local[:1])])
        kappa = widths**-2 / (2 if self._kind == "rotations" else 1)
        self._centres, self._kappa, self._log_mass = entries(self._space, centres), kappa, self._mass(kappa)
        self._log_shares = centres.new_zeros(len(widths))
        by_width = self._by_width(val.points)
        for _ in range(_ROUNDS):  # expectation maximisation
            self._log_shares = (by_width + self._log_shares).softmax(1).mean(0).log()

    def log_prob(self, points: Tensor) -> Tensor:
        """`(n,)`, relative to the same volume as a flow's."""
        return (self._by_width(points) + self._log_shares).logsumexp(1)

    def _by_width(self, points: Tensor) -> Tensor:
        """`(n, widths)`. Each kernel is exp(−κ d² / 2) in the distance d between the points' entries."""
        rows, kernels = [], list(zip(self._kappa.float(), -self._log_mass.float(), strict=True))
        for chunk in entries(self._space, points).split(max(1, _MOST_PAIRS // len(self._centres))):
            halves = (torch.cdist(chunk, self._centres).square() / 2).float()
            rows.append(torch.stack([_log_sum(peak.addcmul(halves, kappa, value=-1)) for kappa, peak in kernels], 1))
        return torch.cat(rows).double() - math.log(len(self._centres))

    def _mass(self, kappa: Tensor) -> Tensor:
        """The log of a kernel's integral."""
        if self._kind == "angles":
            return self._space.dim * (math.tau * i0e(kappa)).log()
        if self._kind == "directions":
            return (-math.tau * torch.expm1(-2 * kappa) / kappa).log()
        return (8 * math.pi**2 * (i0e(2 * kappa) - i1e(2 * kappa))).log()


def _log_sum(logs: Tensor) -> Tensor:
    """`logsumexp` of each row, without the exponentials that underflow, which are slow."""
    largest = logs.amax(1)
    return logs.sub_(largest[:, None]).clamp_min_(-60).exp_().sum(1).log() + largest
