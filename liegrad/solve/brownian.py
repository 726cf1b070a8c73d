"""A Brownian path that is a function of its seed, so that any stretch of it can be drawn again."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.transforms import numbers, transformed, values

LEVELS, MOST_LEVELS = 20, 48
_NO_DERIVATIVE = (
    "A Brownian path has no derivative in time, so its times, t and control_times can get no gradient. Detach them. To "
    "learn a duration T, solve over [0, 1] with the drift times T and the diffusion times √T."
)


class _Fixed(torch.autograd.Function):
    """The identity, without a derivative. Inside a transform, only this can tell whether one is asked for."""

    generate_vmap_rule = True

    @staticmethod
    def forward(t: Tensor) -> Tensor:
        return t.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *bars: Any) -> None:
        raise ValueError(_NO_DERIVATIVE)

    jvp = backward


def fixed_times(t: Tensor) -> Tensor:
    """Times at which a path can be drawn: no derivative may be taken in them, and they may not be mapped."""
    if t.requires_grad and torch.is_grad_enabled():
        raise ValueError(_NO_DERIVATIVE)
    if values(t).shape != t.shape:
        raise ValueError("A Brownian path cannot be mapped over its times. Give sdeint a t of shape (T, *batch).")
    return _Fixed.apply(t) if transformed(t) else t


@dataclass(frozen=True)
class BrownianPath:
    """Independent standard Brownian motions from t0 to t1. `path(a, b)` is W(b) − W(a).

    It stores nothing: W depends only on the arguments here, the place of the entry in `shape`, and the time. So every
    solve and every query meets the same path, in any order and with any steps.

    Args:
        shape: `(*batch, m)` for `sdeint`, with m sources of noise. An axis of the batch may be 1, for common noise.
        seed: a whole number.
        levels: how often the span is halved. The law is exact at any times that are at least `resolution` apart.

    Examples:
        >>> from liegrad import BrownianPath
        >>> path = BrownianPath(0.0, 1.0, (8, 3), seed=0)
        >>> torch.allclose(path(0.0, 0.3) + path(0.3, 1.0), path(0.0, 1.0), atol=1e-6)
        True
    """

    t0: float
    t1: float
    shape: Sequence[int]
    seed: int
    _: KW_ONLY
    levels: int = LEVELS

    def __post_init__(self) -> None:
        t0, t1 = float(self.t0), float(self.t1)
        shape: Any = (self.shape,) if isinstance(self.shape, Integral) else self.shape
        if not -math.inf < t0 < t1 < math.inf:
            raise ValueError(f"A BrownianPath needs finite times t0 < t1, also where t decreases. Got {t0} and {t1}.")
        if not isinstance(shape, Sequence) or not all(isinstance(n, Integral) and int(n) >= 0 for n in shape):
            raise ValueError(f"The shape of a BrownianPath must be whole numbers, such as (64, 3). Got {shape!r}.")
        if not isinstance(self.seed, Integral):
            raise TypeError(f"The seed of a BrownianPath must be a whole number, got {type(self.seed).__name__}.")
        if not isinstance(self.levels, Integral) or not 1 <= self.levels <= MOST_LEVELS:
            raise ValueError(f"levels must be a whole number from 1 to {MOST_LEVELS}, got {self.levels!r}.")
        vars(self).update(t0=t0, t1=t1, shape=tuple(map(int, shape)), seed=int(self.seed), levels=int(self.levels))

    @property
    def resolution(self) -> float:
        """(t1 − t0) / 2^levels. Over a shorter time the path is too smooth."""
        return (self.t1 - self.t0) / 2**self.levels

    def __call__(self, a: float | Tensor, b: float | Tensor, *, dtype: torch.dtype | None = None) -> Tensor:
        """W(b) − W(a), of shape `(*times, *shape)` for times of the shape that a and b broadcast to.

        Args:
            dtype: by default that of the times if they are tensors, and else PyTorch's default.
        """
        tensors = [fixed_times(x) for x in (a, b) if isinstance(x, Tensor)]
        times = np.stack(np.broadcast_arrays(*(numbers(x) if isinstance(x, Tensor) else x for x in (a, b))))
        self.check_covers(times := times.astype(np.float64))
        start, end = self.at(times.reshape(-1, *[1] * len(self.shape))).reshape(*times.shape, *self.shape)
        dtype = dtype or next((x.dtype for x in tensors if x.is_floating_point()), torch.get_default_dtype())
        return torch.as_tensor(end - start).to(dtype).to(tensors[0].device if tensors else torch.get_default_device())

    def check_covers(self, times: np.ndarray) -> None:
        """Refuse times that lie outside the path by more than rounding to float32 explains."""
        slack = min(2**-22 * max(abs(self.t0), abs(self.t1)), (self.t1 - self.t0) / 1000)
        if times.size and not (self.t0 - slack <= times.min() and times.max() <= self.t1 + slack):
            raise ValueError(
                f"The BrownianPath goes from {self.t0:.9g} to {self.t1:.9g}, but the times go from {times.min():.9g} "
                f"to {times.max():.9g}. Make a path that covers them."
            )

    def at(self, times: np.ndarray) -> np.ndarray:
        """W − W(t0) in float64, for rows of times that each broadcast with `shape`."""
        from liegrad.fused.wiener import motion  # it loads LLVM

        span, rows, shape = self.t1 - self.t0, len(times), np.broadcast_shapes(times.shape[1:], tuple(self.shape))
        x = ((times - self.t0) / span).clip(0, 1)
        x = x.reshape(rows, 1) if x.size == rows else np.broadcast_to(x, (rows, *shape)).reshape(rows, math.prod(shape))
        found = motion(np.broadcast_to(self._keys(), shape).ravel(), x, self.levels)
        found *= math.sqrt(span)
        return found.reshape(rows, *shape)

    def _keys(self) -> np.ndarray:
        """One for each entry, from a stream that NumPy promises never to change."""
        return np.random.PCG64(self.seed % 2**64).random_raw(math.prod(self.shape)).reshape(self.shape)
