"""The scalar coefficients of the closed forms on SO(3) and SE(3), smooth through the angle zero."""

import math

import torch
from torch import Tensor

from liegrad.groups.constants import Constant
from liegrad.groups.transforms import differentiated

_SERIES = Constant([[(-1) ** j / math.factorial(2 * j + k) for k in range(1, 7)] for j in range(10)])


def coefficients(omega: Tensor, count: int) -> tuple[Tensor, ...]:
    """c₁ … c_count, each `(*batch, 1, 1)`, where c_k = Σⱼ (−θ²)ʲ / (2j + k)! and θ = ‖ω‖.

    So c₁ = sin θ / θ, c₂ = (1 − cos θ) / θ², and c_{k+2} = (1/k! − c_k) / θ².
    """
    if count <= 3 and not differentiated(omega):  # c₃ cancels here, but it only ever multiplies θ²
        angle = torch.linalg.vector_norm(omega, dim=-1, keepdim=True).clamp_min(1e-15).unsqueeze(-1)
        return tuple(_closed_forms(angle, count))
    square = (omega * omega).sum(-1)[..., None, None]
    small = square < 1
    # Coefficients lie along a leading axis, so that each operation runs over one contiguous batch.
    table = _SERIES.like(omega)[: 10 if omega.dtype == torch.float64 else 6, :count]
    rows = table.reshape(*table.shape, *[1] * square.dim()).unbind()
    bounded, series = torch.where(small, square, 0), rows[-1]
    for row in reversed(rows[:-1]):
        series = torch.addcmul(row, series, bounded)
    closed = torch.stack(_closed_forms(torch.where(small, 1, square).sqrt(), count))
    return torch.where(small, series, closed).unbind()


def _closed_forms(angle: Tensor, count: int) -> list[Tensor]:
    ratio = angle.mul(0.5).sin() / angle
    found = [angle.sin() / angle, (ratio + ratio) * ratio]
    for k in range(1, count - 1):
        found.append((1 / math.factorial(k) - found[k - 1]) / (angle * angle))
    return found
