"""The torus: angles under addition, modulo a full turn."""

import math

import torch
from torch import Tensor

from liegrad.groups.base import Device, positive_size
from liegrad.groups.euclidean import Rn


class Torus(Rn):
    """Angles `(*batch, n)` in radians. Any real angle is an element, and the operations return angles in [−π, π].

    A solve does not wrap its states, so that they count whole turns. Its field must have the period 2π in each angle.

    Examples:
        >>> from liegrad import Torus
        >>> Torus(1).distance(torch.tensor([3.0]), torch.tensor([-3.0]))  # the short way round
        tensor(0.2832)
    """

    def __init__(self, n: int) -> None:
        super().__init__(positive_size(n, "Torus(n)"))

    def __repr__(self) -> str:
        return f"Torus({self.dim})"

    def random(
        self,
        *batch: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        return (2 * torch.rand(*batch, self.dim, dtype=dtype, device=device, generator=generator) - 1) * math.pi

    def _wrapped(self, x: Tensor, /) -> Tensor:
        self._check_coordinates(x)
        return x - math.tau * (x / math.tau).round()

    exp = log = cayley = project = _wrapped  # type: ignore[assignment]

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        return self._wrapped(a + b)

    def inverse(self, g: Tensor) -> Tensor:
        return self._wrapped(-g)
