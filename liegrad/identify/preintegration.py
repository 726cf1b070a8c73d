"""IMU preintegration: the motion between two times that the samples alone imply, and its covariance.

A sample (ω, a) that is held for the time h turns the body by φ = ω h. With K = hat(φ), the step is exactly

    R⁺ = R (I + c₁K + c₂K²),   v⁺ = v + R α,   p⁺ = p + h (v + R β),
    α = (I + c₂K + c₃K²) a h,   β = (I/2 + c₃K + c₄K²) a h,

where the cₖ are those of `rodrigues.coefficients`. Both recursions are given to `odeint` as Euler steps of length one,
so they run on the kernel and have its exact gradients.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross

from liegrad.capture.jit import jit
from liegrad.groups import SE23, SO3, Product, Rn
from liegrad.groups.base import matvec
from liegrad.groups.rodrigues import coefficients
from liegrad.groups.so3 import quadratic
from liegrad.solve import odeint

_ROTATIONS = SO3()
_MOTION, _TRIANGLE = Product(SO3(), Rn(3), Rn(3)), Rn(45)
# A covariance is kept as its lower triangle, row by row. These are the places of one layout in the other.
_LOWER = [9 * i + j for i in range(9) for j in range(i + 1)]
_FULL = [_LOWER.index(9 * max(i, j) + min(i, j)) for i in range(9) for j in range(9)]


class Preintegration(NamedTuple):
    """What `preintegrate` returns. With `every_step`, each tensor has a further first axis of length T + 1.

    Attributes:
        delta: `(*batch, 5, 5)` on `SE23`: the rotation, velocity and position that a body would reach from rest at the
            identity, without gravity.
        duration: `(*batch,)` the time that the samples span.
        covariance: `(*batch, 9, 9)` of the error η in `delta @ SE23().exp(η)`, to first order in the noise: rotation,
            velocity, position. None if no noise was given.
    """

    delta: Tensor
    duration: Tensor
    covariance: Tensor | None

    def predict(self, start: Tensor, gravity: Sequence[float] | Tensor = (0.0, 0.0, -9.81)) -> Tensor:
        """The state on `SE23` after the samples, from the state `(*batch, 5, 5)` before them.

        `gravity` is the acceleration of free fall in the world frame. For an exact `start`, `covariance` is that of the
        result too.
        """
        group, time = SE23(), self.duration.unsqueeze(-1)
        fall = torch.as_tensor(gravity, dtype=start.dtype, device=start.device) * time
        rotation, velocity, position = group.parts(start)
        return group.from_parts(rotation, velocity + fall, position + (velocity + fall / 2) * time) @ self.delta


def preintegrate(
    gyroscope: Tensor,
    accelerometer: Tensor,
    dt: float | Tensor,
    *,
    gyroscope_noise: float | Tensor | None = None,
    accelerometer_noise: float | Tensor | None = None,
    every_step: bool = False,
    backend: str = "auto",
) -> Preintegration:
    """Integrate a batch of IMU sequences, exactly for samples that are each held over their step.

    Every result is differentiable in every tensor. Subtract biases from the samples beforehand, and autograd gives the
    derivatives in them.

    Args:
        gyroscope: `(T, *batch, 3)` angular velocities in the body frame, in rad/s.
        accelerometer: `(T, *batch, 3)` specific forces in the body frame, in m/s². At rest they point up.
        dt: the length of each step in seconds: a number, `(T,)` or `(T, *batch)`. Pad short sequences with zeros.
        gyroscope_noise, accelerometer_noise: the densities of white noise, in rad/s/√Hz and m/s²/√Hz, as a data sheet
            gives them. Each broadcasts against the samples. Give both to get a covariance.
        every_step: return the results before the first step and after each, in place of those at the end.
        backend: as for `odeint`.

    Example:
        >>> from liegrad.identify import preintegrate
        >>> gyroscope, accelerometer = torch.randn(2, 200, 64, 3)
        >>> result = preintegrate(gyroscope, accelerometer, 0.005, gyroscope_noise=2e-4, accelerometer_noise=2e-3)
        >>> result.delta.shape, result.covariance.shape
        (torch.Size([64, 5, 5]), torch.Size([64, 9, 9]))
    """
    _check_samples(gyroscope, accelerometer)
    if (gyroscope_noise is None) != (accelerometer_noise is None):
        raise ValueError("A covariance needs both gyroscope_noise and accelerometer_noise. One of them may be 0.")
    steps, batch = len(gyroscope), gyroscope.shape[1:-1]
    h = torch.as_tensor(dt, dtype=gyroscope.dtype, device=gyroscope.device)
    if h.shape not in ((), (steps,), (steps, *batch)):
        raise ValueError(f"dt must be a number, {(steps,)} or {(steps, *batch)}, got shape {tuple(h.shape)}.")
    if (h < 0).any():
        raise ValueError("dt must not be negative. Sort the samples by their time stamps.")
    h = h.reshape(*h.shape, *[1] * (1 + len(batch) - h.dim())).expand(steps, *batch)
    controls = [gyroscope, accelerometer, h.unsqueeze(-1)]
    t = torch.arange(steps + 1, dtype=gyroscope.dtype, device=gyroscope.device)

    def solve(field: Any, group: Any, parts: Sequence[Tensor]) -> list[Tensor]:
        start = group.identity(*batch, dtype=t.dtype, device=t.device)
        states = odeint(field, start, t, group, controls=torch.cat(list(parts), -1), method="euler", backend=backend)
        return [x if every_step else x[-1] for x in group.split(states)]

    delta, covariance = SE23().from_parts(*solve(_motion, _MOTION, controls)), None
    if gyroscope_noise is not None and accelerometer_noise is not None:
        densities = {"gyroscope_noise": gyroscope_noise, "accelerometer_noise": accelerometer_noise}
        (lower,) = solve(_spread, _TRIANGLE, [*controls, *(_density(*x, gyroscope) for x in densities.items())])
        covariance = lower[..., _FULL].unflatten(-1, (9, 9))
    return Preintegration(
        delta, torch.cat([h.new_zeros(1, *batch), h.cumsum(0)]) if every_step else h.sum(0), covariance
    )


def _check_samples(gyroscope: Tensor, accelerometer: Tensor) -> None:
    for name, x in (("gyroscope", gyroscope), ("accelerometer", accelerometer)):
        if not isinstance(x, Tensor) or x.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"{name} must be a float32 or float64 tensor, got {getattr(x, 'dtype', type(x).__name__)}.")
        if x.dim() < 2 or x.shape[-1] != 3:
            raise ValueError(f"{name} must have shape (T, *batch, 3), with time first, got {tuple(x.shape)}.")
    if (gyroscope.shape, gyroscope.dtype) != (accelerometer.shape, accelerometer.dtype):
        raise ValueError(
            f"gyroscope and accelerometer must have one shape and dtype, got {tuple(gyroscope.shape)} in "
            f"{gyroscope.dtype} and {tuple(accelerometer.shape)} in {accelerometer.dtype}."
        )


def _density(name: str, value: float | Tensor, samples: Tensor) -> Tensor:
    density = torch.as_tensor(value, dtype=samples.dtype, device=samples.device)
    try:
        return density.expand_as(samples)
    except RuntimeError:
        raise ValueError(
            f"{name} must broadcast against the samples {tuple(samples.shape)}, got shape {tuple(density.shape)}."
        ) from None


def _increments(phi: Tensor, impulse: Tensor, c: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """α and β for the impulse a h, then K a h and K² a h. `c[k]` is cₖ₊₁."""
    once = cross(phi, impulse)
    twice, (c2, c3, c4) = cross(phi, once), (x.squeeze(-1) for x in c[1:4])
    return impulse + c2 * once + c3 * twice, impulse / 2 + c3 * once + c4 * twice, once, twice


@jit
def _motion(t: Tensor, state: Sequence[Tensor], u: Tensor) -> Tensor:
    (rotation, velocity, _), h = state, u[..., 6:]
    phi = u[..., :3] * h
    alpha, beta, _, _ = _increments(phi, u[..., 3:6] * h, coefficients(phi, 4))
    return torch.cat([phi, matvec(rotation, alpha), h * (velocity + matvec(rotation, beta))], -1)


@jit
def _spread(t: Tensor, lower: Tensor, u: Tensor) -> Tensor:
    """The change of the covariance Σ in one step: it becomes A Σ Aᵀ + B Q Bᵀ, for the exact derivatives A and B."""
    hat, h = _ROTATIONS.hat, u[..., 6:7]
    phi, impulse, time = u[..., :3] * h, u[..., 3:6] * h, h.unsqueeze(-1)
    k, c = hat(phi), coefficients(phi, 6)
    alpha, beta, once, twice = _increments(phi, impulse, c)

    def by_phi(n: int) -> Tensor:
        """The derivative of (cₙK + cₙ₊₁K²) a h in φ, using ∇cₙ = (n cₙ₊₂ − cₙ₊₁) φ."""
        radial = (n * c[n + 1] - c[n]) * once.unsqueeze(-1) + ((n + 1) * c[n + 2] - c[n + 1]) * twice.unsqueeze(-1)
        return radial * phi.unsqueeze(-2) - c[n - 1] * hat(impulse) - c[n] * (hat(once) + k @ hat(impulse))

    def carried(x: Tensor) -> Tensor:
        """A x, in the frame before the step."""
        angle, velocity, position = x.split(3, -2)
        return torch.cat([angle, velocity - hat(alpha) @ angle, position + time * (velocity - hat(beta) @ angle)], -2)

    def turned(x: Tensor) -> Tensor:
        return torch.cat([back @ rows for rows in x.split(3, -2)], -2)

    back, mean = quadratic(k, c[0], c[1]).mT, quadratic(k, c[1], c[2])
    by_gyroscope = torch.cat([mean, by_phi(2), time * by_phi(3)], -2)
    by_accelerometer = torch.cat([torch.zeros_like(k), mean, time * quadratic(k, 2 * c[2], 2 * c[3]) / 2], -2)
    noise = torch.cat([by_gyroscope, by_accelerometer], -1)
    variances = (u[..., 7:].square() * h).unsqueeze(-2)  # of φ and of a h
    before = carried(carried(lower[..., _FULL].unflatten(-1, (9, 9))).mT) + noise * variances @ noise.mT
    return turned(turned(before).mT).flatten(-2)[..., _LOWER] - lower
