"""Batched solution of x = φ(x): plain iteration while it contracts quickly, then Newton's method."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]

_SLOW = 0.35
"""Once the error shrinks by less than this factor, Newton's method is cheaper than iterating on."""
_FLOOR = 1e-3
"""Each component is held to its own size, down to this share of the largest one."""
_NOISE = 1024
"""In units of rounding, the largest residual that is put down to the rounding inside φ."""
_HALVINGS = 10


class Unsolved(Exception):
    """The relative `residual` `(*batch,)` that was left, and which samples `failed`."""

    def __init__(self, residual: Tensor, failed: Tensor) -> None:
        super().__init__()
        self.residual, self.failed = residual, failed


def _largest(x: Tensor) -> Tensor:
    return x.abs().amax(-1, keepdim=True)


def scale_of(start: Tensor, image: Tensor) -> Tensor:
    """What the error of each component is measured against, `(*batch, n)`."""
    size = torch.maximum(start.abs(), image.abs())
    return torch.add(size, size.amax(-1, keepdim=True), alpha=_FLOOR).clamp_min(torch.finfo(size.dtype).tiny)


@dataclass(frozen=True)
class FixedPoint:
    """A solver. `tolerance` bounds the relative change of x in its last iteration."""

    tolerance: float
    max_iterations: int

    def __call__(self, phi: Map, start: Tensor, motion: Map) -> Tensor:
        """x `(*batch, n)` with x = φ(x), or `Unsolved`. `motion(x)` is the displacement on the group that x causes."""
        first = x = phi(start)
        if not x.numel():
            return x
        scale, previous = scale_of(start, first), math.inf
        for used in range(1, self.max_iterations):
            image = phi(x)
            change = image - x
            error = float(torch.linalg.vector_norm(change / scale, math.inf))
            if error <= self.tolerance:
                return image
            if not error < _SLOW * previous:
                if (_largest(change) <= self.tolerance * _largest(scale)).all():  # small components are down to noise
                    return image
                closer = _largest(change) < _largest(first - start)
                return self._newton(phi, torch.where(closer, x, start), motion, self.max_iterations - used)
            x, previous = image, error
        return self._newton(phi, x, motion, 0)

    def judge(self, x: Tensor, image: Tensor, scale: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        """For plain iteration without a branch: each sample's error `(*batch, 1)`, and whether it is solved."""
        change = image - x
        error, coarse = _largest(change / scale), _largest(change) / _largest(scale)
        stalled = (error >= previous) & (coarse <= _NOISE * torch.finfo(x.dtype).eps)
        slow = (error >= _SLOW * previous) & (coarse <= self.tolerance)
        return error, (error <= self.tolerance) | slow | stalled

    def _newton(self, phi: Map, x: Tensor, motion: Map, iterations: int) -> Tensor:
        """Each sample has its own line search, and stops on its own."""
        eps = torch.finfo(x.dtype).eps
        image = phi(x)
        active = torch.ones_like(x[..., :1], dtype=torch.bool)
        for _ in range(iterations):
            scale = scale_of(x, image)
            active = active & ((image - x).abs() > self.tolerance * scale).any(-1, keepdim=True)
            if not active.any():
                break
            step = _newton_step(phi, x, image, scale)
            bound = torch.linalg.vector_norm(image - x, dim=-1, keepdim=True)
            # Within rounding of the solution, a shorter step cannot help.
            far, pending = _largest(step) > _NOISE * eps * _largest(x), active
            active = torch.zeros_like(active)
            for halving in range(_HALVINGS):
                length = 0.5**halving
                trial = torch.where(pending, torch.add(x, step, alpha=length), x)
                trial_image = phi(trial)
                reached = torch.linalg.vector_norm(trial_image - trial, dim=-1, keepdim=True)
                better = pending & (reached < (1 - length / 4) * bound)
                x, image = torch.where(better, trial, x), torch.where(better, trial_image, image)
                active, pending = active | better, pending & ~better & far
                if not pending.any():
                    break
            # A stiff φ magnifies the rounding of x, so its residual stays large at the best x that there is.
            image = torch.where(far | active | ~step.isfinite().all(-1, keepdim=True), image, x)

        residual = _largest(image - x)
        relative = residual / _largest(scale_of(x, image))
        solved = relative <= max(self.tolerance, _NOISE * eps)
        if not solved.all():  # at rest, x is itself no more than rounding, and nothing moves
            solved = solved | ((residual <= _NOISE * eps) & (relative * _largest(motion(x)) <= 64 * eps))
        if not solved.all():
            raise Unsolved(relative.squeeze(-1), ~solved.squeeze(-1))
        return x


def _newton_step(phi: Map, x: Tensor, image: Tensor, scale: Tensor) -> Tensor:
    """(I − φ′)⁻¹ (φ(x) − x). Differences are enough for φ′: it steers the iteration, and enters no result."""
    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    size = torch.where(x.any(-1, keepdim=True), x.abs() + 0.03 * _largest(x), scale)
    nudge = size * torch.finfo(x.dtype).eps ** 0.5
    columns = torch.stack([phi(torch.addcmul(x, nudge, unit)) - image for unit in eye], -1)
    return torch.linalg.solve_ex(eye - columns / nudge.unsqueeze(-2), (image - x).unsqueeze(-1)).result.squeeze(-1)
