"""What changes while a graph is exported: no value can be read, and ONNX has no exponential or inverse of a matrix."""

import math

import torch
from torch import Tensor

from liegrad import internals

_SQUARINGS = 10


def exporting() -> bool:
    """Whether `torch.export`, `torch.onnx.export` or `torch.jit.trace` is recording."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def required(condition: Tensor, x: Tensor, message: str) -> Tensor:
    """x, where the condition holds when the graph runs. Elsewhere an error, or NaN in a format that has no errors."""
    if torch.compiler.is_exporting():
        internals.assert_in_graph(condition.all(), message)
    return torch.where(condition, x, torch.nan)


def atan2(y: Tensor, x: Tensor) -> Tensor:
    """`torch.atan2`. ONNX makes it from atan(y / x), which is on the wrong side where y or x is zero, and hides NaN."""
    angle = torch.atan2(y, x)
    if not exporting():
        return angle
    half_turns = 2 * ((y == 0) & (x < 0) & (angle < 0)).to(y.dtype) + ((x == 0) & (angle * y < 0)) * y.detach().sign()
    return torch.where((x + y).isnan(), torch.nan, angle + half_turns * y.new_tensor([math.pi])[0])


def expm_by_products(x: Tensor) -> Tensor:
    """The exponential, to rounding for norms up to 50. It squares exp − I, so a small x loses nothing by that."""
    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    x = x / 2**_SQUARINGS
    degree = 8 if x.dtype in (torch.float64, torch.complex128) else 4
    excess = x / degree
    for k in range(degree - 1, 0, -1):
        excess = (x + x @ excess) / k
    for _ in range(_SQUARINGS):
        excess = excess + excess + excess @ excess
    return eye + excess


def inverse_by_products(x: Tensor) -> Tensor:
    """The inverse, by Gram–Schmidt on the columns, which needs no pivots: x T = Q gives x⁻¹ = T Qᴴ."""
    n = int(x.shape[-1])
    rest, done = torch.cat([x, torch.eye(n, dtype=x.dtype, device=x.device).expand_as(x)], -2), []
    for _ in range(n):
        column, rest = rest[..., :1], rest[..., 1:]
        done.append(column / (column[..., :n, :].mH @ column[..., :n, :]).sqrt())
        if len(done) < n:
            rest = rest - done[-1] * (done[-1][..., :n, :].mH @ rest[..., :n, :])
    both = torch.cat(done, -1)
    found = both[..., n:, :] @ both[..., :n, :].mH
    return found + found - found @ x @ found  # Newton's step makes up for what Q lacks in orthogonality
