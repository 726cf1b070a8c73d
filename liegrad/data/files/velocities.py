"""Velocities from poses, using the past alone.

The turns between neighbouring samples, log(R_k R_{k-1}ᵀ), add up to a curve Θ in the world frame whose
derivative is the angular velocity. A parabola is fitted to the latest samples of Θ, or of the position, at their true
times, and its slope is taken at the newest one. That is exact for a steady turn of any speed, second-order accurate
otherwise, and averages out noise, which cancels from one turn to the next.
"""

import numpy as np
import torch
from torch import Tensor

from liegrad.data.files.table import Floats, Indices
from liegrad.groups import SO3

WINDOW = 0.08  # seconds
_MOST_POINTS = 25  # a longer window is thinned out
_CHUNK = 8192


def turning(rotation: Tensor) -> Floats:
    """(N, 3) the curve Θ of (N, 3, 3) rotations."""
    pairs = zip(rotation[:-1].split(_CHUNK), rotation[1:].split(_CHUNK), strict=True)
    turns = [SO3().log(after @ before.mT).numpy() for before, after in pairs]
    return np.concatenate([np.zeros((1, 3)), *turns]).cumsum(axis=0)


def look_back(step: Floats, window: float | None) -> Indices:
    """How many earlier samples an estimate uses, at these typical steps. A parabola needs two."""
    return np.clip(np.floor((window or WINDOW) / step + 0.45), 2, 1e9).astype(np.int64)


def trailing_slopes(t: Floats, curve: Floats, rows: Indices, reach: int) -> Floats:
    """(len(rows), d) the slope of an (N, d) curve at each of `rows`, from that sample and the `reach` before it."""
    lags = np.unique(np.linspace(0, reach, min(reach + 1, _MOST_POINTS)).round().astype(np.int64))
    slopes = np.empty((len(rows), curve.shape[1]))
    for start in range(0, len(rows), _CHUNK):
        now = rows[start : start + _CHUNK, None]
        # In the basis 1, linear, square, which is orthogonal over each window's times, the fit needs no solve.
        ago = t[now - lags] - t[now]
        linear = ago - ago.mean(axis=1, keepdims=True)
        spread = np.einsum("nk,nk->n", linear, linear)[:, None]
        square = linear**2
        skew = np.einsum("nk,nk->n", square, linear)[:, None] / spread
        square -= spread / len(lags) + skew * linear
        bend = (2 * linear[:, :1] - skew) / np.einsum("nk,nk->n", square, square)[:, None]
        weights = linear / spread + bend * square
        change = curve.take(now - lags, axis=0) - curve[now]
        slopes[start : start + _CHUNK] = (weights[:, None] @ change)[:, 0]
    return slopes


def disagreement(role: str, t: Floats, rotation: Floats, curve: Floats, recorded: Floats, frame: str) -> str | None:
    """Advice if recorded velocities (N, 3) would match the poses far better in the other frame, or at another scale.

    `curve` is the position or Θ. Both sides are compared over stretches of a tenth of a second or so.
    """
    stride = int(np.clip(0.1 / np.median(np.diff(t)), 1, max(1, len(t) // 8)))
    moved = np.diff(curve[::stride], axis=0)
    if len(moved) < 5 or not (size := np.linalg.norm(moved)) > 1e-6:
        return None
    integrals = {}
    for name, world in {"world": recorded, "body": np.einsum("nij,nj->ni", rotation, recorded)}.items():
        steps = (world[1:] + world[:-1]) / 2 * np.diff(t)[:, None]
        integrals[name] = np.diff(np.concatenate([np.zeros((1, 3)), steps.cumsum(axis=0)])[::stride], axis=0)
    errors = {name: np.linalg.norm(integral - moved) / size for name, integral in integrals.items()}
    other = "body" if frame == "world" else "world"
    if errors[frame] > 0.1 and errors[other] < errors[frame] / 3:
        return f"the recorded {role} fits the poses only in the {other} frame. Set {role}_frame to {other}."
    if not recorded.any():
        return f"the recorded {role} is zero throughout, though the body moves. Set columns.{role} to null."
    for integral in integrals.values():
        ratio = np.vdot(integral, moved) / size**2
        if not 0.5 < ratio < 2 and np.linalg.norm(integral - ratio * moved) < 0.3 * abs(ratio) * size:
            return (
                f"the recorded {role} is {ratio:.3g} times what the poses imply. Check time_unit, or set scale.{role}."
            )
    return None


def to_frame(vectors: Tensor, rotation: Tensor, current: str, wanted: str) -> Tensor:
    """(N, 3) vectors, moved between the frames "body" and "world"."""
    if current == wanted:
        return vectors
    return torch.einsum("nij,nj->ni" if wanted == "world" else "nji,nj->ni", rotation, vectors)
