"""Training windows as they might have been: with inputs a little early or late, or with a larger or smaller motion."""

import torch
from torch import Tensor

from liegrad.data.windows import Batch, State, Windows


def shifted_inputs(windows: Windows, index: Tensor, shifts: Tensor, steps: int) -> Tensor | None:
    """The inputs (steps, B, m) of the windows ``index`` (B,), each read ``shifts`` (B,) samples later.

    A window that this would move past an end of its trajectory is not shifted.
    """
    if windows.inputs is None:
        return None
    moved = (index + shifts).clamp(0, len(windows) - 1)
    own, other = windows.starts[index], windows.starts[moved]
    inside = (moved - index == shifts) & (other - own == shifts)  # the starts jump from one trajectory to the next
    rows = torch.where(inside, other, own) + torch.arange(steps).unsqueeze(-1)
    return windows.inputs.index_select(0, rows.flatten()).unflatten(0, rows.shape)


def resized(batch: Batch, factors: Tensor) -> Batch:
    """The windows with each one's path, and its history's, scaled about its start by ``factors`` (B,)."""
    origin = batch.first.position
    if origin is None:
        return batch
    scale = factors.to(origin).view(-1, *[1] * (origin.ndim - 1))

    def scaled(states: State) -> State:
        if states.position is None or states.velocity is None:
            return states
        return states._replace(position=origin + scale * (states.position - origin), velocity=scale * states.velocity)

    past = batch.history and batch.history._replace(states=scaled(batch.history.states))
    return batch._replace(states=scaled(batch.states)).after(past)
