"""Windows whose inputs come a little early or late, as when two logs were put on one clock by estimate."""

import torch
from torch import Tensor

from liegrad.data.windows import Windows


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
