"""A held-out set in which nothing moves, so that its scores say nothing."""

from collections.abc import Mapping, Sequence

import torch

from liegrad.data.files.report import listing
from liegrad.data.trajectory import Trajectory

_SPAN = 0.5  # seconds: long enough for motion to stand out from noise
_STILL = 0.05  # of the motion in the training set


def check_rest(sets: Mapping[str, Sequence[Trajectory]]) -> list[str]:
    """Advice on each set but "train" that is at rest beside it."""
    moving = _motion(sets["train"])
    advice = []
    for name, held_out in sets.items():
        own = _motion(held_out)
        if (
            name != "train"
            and own is not None
            and moving is not None
            and (own <= _STILL * moving).all()
            and moving.any()
        ):
            places = listing(map(_place, held_out), 4)
            advice.append(
                f"the {name} set is at rest ({places}), so its scores say little. Leave the rest out with where, or "
                f"choose another set with data.{name}."
            )
    return advice


def _place(piece: Trajectory) -> str:
    return piece.name if piece.lines is None else f"{piece.name}, lines {piece.lines[0]}-{piece.lines[-1]}"


def _motion(trajectories: Sequence[Trajectory]) -> torch.Tensor | None:
    """How fast the orientation and the position change in the liveliest twentieth of the time."""
    rates = []
    for one in (one for one in trajectories if len(one) > 1):
        stride = min(max(round(_SPAN / float(one.t.diff().median())), 1), len(one) - 1)
        rows = torch.arange(0, len(one) - stride, max(stride // 4, 1))
        parts = (one.rotation, torch.zeros(len(one), 1) if one.position is None else one.position)
        changes = [(part[rows + stride] - part[rows]).flatten(1).norm(dim=1).double() for part in parts]
        rates.append(torch.stack(changes, 1) / (one.t[rows + stride] - one.t[rows])[:, None])
    if not rates:
        return None
    ordered = torch.cat(rates).sort(dim=0).values
    return ordered[int(0.95 * (len(ordered) - 1))]
