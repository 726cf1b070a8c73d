"""Velocities from poses, and orientations from a gyroscope, using the past alone.

The turns between neighbouring samples, log(R_k R_{k-1}ᵀ), add up to a curve Θ in the world frame whose
derivative is the angular velocity. A parabola is fitted to the latest samples of Θ, or of the position, at their true
times, and its slope is taken at the newest one. That is exact for a steady turn of any speed, second-order accurate
otherwise, and averages out noise, which cancels from one turn to the next.
"""

import math

import numpy as np
import torch
from torch import Tensor

from liegrad.data.files.table import Floats, Indices, Mask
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


def integrated(t: Floats, rates: Floats, first: Mask) -> Tensor:
    """(N, 3, 3) from body rates (N, 3) by the trapezoidal rule, starting from the identity at each ``first``."""
    steps = (rates + np.roll(rates, 1, axis=0)) / 2 * (np.diff(t, prepend=0) * ~first)[:, None]
    side = math.isqrt(len(t)) + 1  # a running product along each row of a square, and then down it
    turns = SO3().exp(torch.from_numpy(np.pad(steps, ((0, side**2 - len(t)), (0, 0))))).view(side, side, 3, 3)
    for k in range(1, side):
        turns[:, k] = turns[:, k - 1] @ turns[:, k]
    for k in range(1, side):
        turns[k] = turns[k - 1, -1] @ turns[k]
    total = turns.view(-1, 3, 3)[: len(t)]
    return total[np.flatnonzero(first)[first.cumsum() - 1]].mT @ total


def to_frame(vectors: Tensor, rotation: Tensor, current: str, wanted: str) -> Tensor:
    """(N, 3) vectors, moved between the frames "body" and "world"."""
    if current == wanted:
        return vectors
    return torch.einsum("nij,nj->ni" if wanted == "world" else "nji,nj->ni", rotation, vectors)
