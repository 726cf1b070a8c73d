"""Rotation matrices to and from unit quaternions (Hamilton's convention). The order is always named."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.constants import Constant
from liegrad.groups.exporting import atan2, exporting
from liegrad.groups.precision import at_own_precision
from liegrad.groups.transforms import as_one_call, values
from liegrad.groups.unitary import rotation_basis

Order = Literal["xyzw", "wxyz"]


def _quadratic_form() -> np.ndarray:
    """T with Rᵢⱼ = Σ T[a, b, i, j] q_a q_b for a unit q in the order xyzw: R = (w² − v·v) I + 2 v vᵀ + 2 w hat(v)."""
    eye, form = np.eye(3), np.zeros((4, 4, 3, 3))
    form[:3, :3] = sum(np.einsum(f"{p}->abij", eye, eye) for p in ("ai,bj", "aj,bi")) - np.multiply.outer(eye, eye)
    form[3, :3] = form[:3, 3] = rotation_basis(3)
    form[3, 3] = eye
    return form.reshape(16, 9)


_TO_MATRIX, _TO_OUTER, _EYE = Constant(_quadratic_form()), Constant(_quadratic_form().T), Constant(np.eye(4))


def _shift(order: str) -> int:
    if order not in ("xyzw", "wxyz"):
        raise ValueError(f"order must be 'xyzw' (SciPy, ROS, TUM) or 'wxyz' (EuRoC, MuJoCo), got {order!r}.")
    return int(order == "wxyz")


@as_one_call
@at_own_precision
def from_quaternion(q: Tensor, *, order: Order) -> Tensor:
    """Convert quaternions `(*batch, 4)`, in Hamilton's convention, to rotation matrices `(*batch, 3, 3)`.

    Args:
        q: the quaternions. They may have either sign, and any length but zero.
        order: "xyzw" if the scalar comes last, as in SciPy and ROS, or "wxyz" if it comes first, as in MuJoCo.

    Examples:
        >>> from liegrad import SO3, from_quaternion
        >>> R = from_quaternion(torch.tensor([0.0, 0.0, 1.0, 1.0]), order="xyzw")
        >>> SO3().log(R)  # a quarter turn about z
        tensor([0.0000, 0.0000, 1.5708])
    """
    if q.shape[-1:] != (4,):
        raise ValueError(f"Quaternions must have shape (*batch, 4), got {tuple(q.shape)}.")
    if not (torch.compiler.is_compiling() or exporting()) and (values((q * q).sum(-1)) == 0).any():
        raise ValueError("A quaternion of length zero is no rotation. Remove or replace those samples.")
    return rotation_of(q, order=order)


def rotation_of(q: Tensor, *, order: Order) -> Tensor:
    """`from_quaternion` without its checks."""
    q = q.roll(-_shift(order), -1)
    square = (q * q).sum(-1, keepdim=True)
    outer = (q.unsqueeze(-1) * q.unsqueeze(-2)).flatten(-2) / square
    return (outer @ _TO_MATRIX.like(outer)).unflatten(-1, (3, 3))


@at_own_precision
def to_quaternion(rotation: Tensor, *, order: Order) -> Tensor:
    """Convert rotation matrices `(*batch, 3, 3)` to unit quaternions `(*batch, 4)` with w ≥ 0.

    Args:
        rotation: the matrices.
        order: "xyzw" to put the scalar last, or "wxyz" to put it first.

    Examples:
        >>> from liegrad import to_quaternion
        >>> to_quaternion(torch.eye(3), order="wxyz")
        tensor([1., 0., 0., 0.])
    """
    if rotation.shape[-2:] != (3, 3):
        raise ValueError(f"Rotations must have shape (*batch, 3, 3), got {tuple(rotation.shape)}.")
    outer = (rotation.flatten(-2) @ _TO_OUTER.like(rotation)).unflatten(-1, (4, 4)) + _EYE.like(rotation)  # 4 q qᵀ
    best = outer.diagonal(dim1=-2, dim2=-1).argmax(-1)[..., None, None]
    q = outer.gather(-2, best.expand(*best.shape[:-1], 4)).squeeze(-2)
    q = q / torch.linalg.vector_norm(q, dim=-1, keepdim=True)
    return torch.where(q[..., 3:] < 0, -q, q).roll(_shift(order), -1)


def rotation_vector(v: Tensor, w: Tensor) -> Tensor:
    """The axis times the angle, from the parts `(*batch, 3)` and `(*batch, 1)` of a unit quaternion other than −1."""
    square = (v * v).sum(-1, keepdim=True)  # sin²(θ/2)
    small = (square < 1e-3) & (w > 0)
    sine = torch.where(small, 1, square).sqrt()
    series = 1 + square * (1 / 6 + square * (3 / 40 + square * (5 / 112 + square * (35 / 1152 + square * 63 / 2816))))
    return 2 * v * torch.where(small, series, atan2(sine, w) / sine)
