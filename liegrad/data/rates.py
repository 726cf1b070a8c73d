"""Inputs and poses at their own rates: recordings carried across gaps in the poses, and the steps of both clocks."""

import dataclasses
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from liegrad.data.trajectory import Trajectory

PARTS = ("rotation", "angular_velocity", "position", "velocity")
_SAME_TIME = 1e-7  # seconds. An input this close to a pose changes at that pose


def bridged(pieces: Sequence[Trajectory]) -> list[Trajectory]:
    """The trajectories, with those that only a gap in the poses parts joined by rows of NaN at the poses' rate."""
    chains = [[piece] for piece in pieces[:1]]
    for before, piece in pairwise(pieces):
        if piece.follows_gap and piece.all_inputs is before.all_inputs and piece.start_ns > before.start_ns:
            chains[-1].append(piece)
        else:
            chains.append([piece])
    return [chain[0] if len(chain) == 1 else _joined(chain) for chain in chains]


def _joined(chain: Sequence[Trajectory]) -> Trajectory:
    first, step = chain[0], float(torch.cat([piece.t.diff() for piece in chain]).median())
    clocks = [piece.t + (piece.start_ns - first.start_ns) * 1e-9 for piece in chain]
    times = [clocks[0]]
    for before, after in pairwise(clocks):
        steps = max(round(float(after[0] - before[-1]) / step), 1)
        times += [torch.linspace(before[-1], after[0], steps + 1, dtype=torch.float64)[1:-1], after]
    t, recorded = torch.cat(times), torch.cat([torch.full((len(x),), k % 2 == 0) for k, x in enumerate(times)])
    parts: dict[str, Any] = {}
    for name in (name for name in PARTS if getattr(first, name) is not None):
        known = torch.cat([getattr(piece, name) for piece in chain])
        parts[name] = known.new_full((len(t), *known.shape[1:]), torch.nan).index_put((recorded,), known)
    return dataclasses.replace(first, t=t, inputs=held_inputs(first, t), lines=None, **parts)


def _input_times(trajectory: Trajectory) -> Tensor:
    assert trajectory.all_inputs is not None
    return (trajectory.all_inputs.stamps_ns - trajectory.start_ns).double() * 1e-9


def held_inputs(trajectory: Trajectory, t: Tensor) -> Tensor:
    """The latest of `all_inputs` at each of the times ``t``, on the trajectory's clock."""
    assert trajectory.all_inputs is not None
    latest = torch.searchsorted(_input_times(trajectory), t + _SAME_TIME, right=True) - 1
    return trajectory.all_inputs.values[latest.clamp_min(0)]


def steps_between(trajectory: Trajectory, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The times ``t`` (N,) and those of the inputs between them, in order; the input from each; and where t's are."""
    if trajectory.all_inputs is None:
        assert trajectory.inputs is not None
        latest = torch.searchsorted(trajectory.t, t + _SAME_TIME, right=True) - 1
        return t, trajectory.inputs[latest], torch.arange(len(t))
    own = _input_times(trajectory)
    own = own[(t[0] < own) & (own < t[-1])]
    later = torch.searchsorted(t, own)
    own = own[torch.minimum(t[later] - own, own - t[later - 1]) > _SAME_TIME]
    merged = torch.cat([t, own]).sort().values
    return merged, held_inputs(trajectory, merged), torch.searchsorted(merged, t)


def filled(part: Tensor) -> tuple[Tensor, Tensor]:
    """``part`` (N, ...) with each row that is not finite replaced by the last one that is, and (N,) which were."""
    known = part.flatten(1).isfinite().all(1)
    return part[torch.where(known, torch.arange(len(part)), 0).cummax(0).values], known
