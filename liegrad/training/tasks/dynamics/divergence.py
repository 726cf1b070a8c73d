"""Rollouts of a batch in which some windows may diverge, without the loss of the others."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from liegrad.data.windows import Batch, State
from liegrad.solve import SolverError

_RUNAWAY = 1e6  # times the size of the recorded states. Far beyond that, squares and gradients overflow.
_PIECES = 8


class Rollouts(NamedTuple):
    """Attributes:
    states: the predictions (T, B). Those of a window that diverged are NaN, and have no gradient.
    diverged: (B,), which windows did. None if none did.
    cause: what went wrong with the first of them.
    """

    states: State
    diverged: Tensor | None = None
    cause: str = ""

    @property
    def failures(self) -> int:
        """How many windows diverged."""
        return 0 if self.diverged is None else int(self.diverged.sum())

    def filled(self, other: State) -> State:
        """The predictions, with ``other`` (T, B) in the windows that diverged."""
        if self.diverged is None:
            return self.states
        parts = {}
        for name, part in other.parts().items():
            where = self.diverged.view(-1, *[1] * (part.ndim - 2))
            parts[name] = torch.where(where, part, getattr(self.states, name))
        return State(**parts)


def surviving_rollouts(roll_out: Callable[[Batch], State], batch: Batch) -> Rollouts:
    """``roll_out(batch)``, for the windows in which it does not diverge.

    A window diverges if its solve fails, or if its prediction is not finite or has run away. A solver refuses a whole
    batch for one such window, so the batch is then solved in ever smaller pieces until that window stands alone.
    """
    rows = torch.arange(batch.size, device=batch.t.device)
    pieces, causes = _solve_in_pieces(roll_out, batch, rows)
    if len(pieces) == 1 and not causes:
        return Rollouts(pieces[0][1])
    diverged, states = torch.ones_like(rows, dtype=torch.bool), batch.states.map(lambda part: part * torch.nan)
    if pieces:
        kept = torch.cat([rows for rows, _ in pieces])
        diverged[kept] = False
        parts = {}
        for name, part in states.parts().items():
            found = torch.cat([getattr(piece, name) for _, piece in pieces], 1)
            parts[name] = part.to(found.dtype).index_copy(1, kept, found)
        states = State(**parts)
    return Rollouts(states, diverged, causes[0]) if causes else Rollouts(states)


def _solve_in_pieces(
    roll_out: Callable[[Batch], State], batch: Batch, rows: Tensor
) -> tuple[list[tuple[Tensor, State]], list[str]]:
    """The sound predictions, each with its ``rows`` of the whole batch, and the causes of the failures."""
    places = torch.arange(batch.size, device=rows.device)
    try:
        predicted = roll_out(batch)
    except SolverError as error:
        groups, causes = (places.chunk(_PIECES), []) if batch.size > 1 else ((), [str(error)])
    else:
        if (unsound := _unsound(predicted, batch.states)) is None:
            return [(rows, predicted)], []
        sound, causes = places[~unsound[0]], [unsound[1]]
        if not any(part.requires_grad for part in predicted.parts().values()):
            return [(rows[sound], predicted.map(lambda part: part[:, sound]))], causes
        groups = (sound,) if len(sound) else ()  # anew, since 0 · NaN would reach the shared gradients
    pieces: list[tuple[Tensor, State]] = []
    for group in groups:
        found, failed = _solve_in_pieces(roll_out, _windows(batch, group), rows[group])
        pieces, causes = pieces + found, causes + failed
    return pieces, causes


@torch.no_grad()
def _unsound(predicted: State, truth: State) -> tuple[Tensor, str] | None:
    """Which windows (B,) are not finite or have run away, and how the first part did. None if all are sound."""
    parts = {name: getattr(predicted, name) for name in truth.parts()}
    if torch.stack([part.abs().amax() for part in parts.values()]).amax() <= _RUNAWAY:
        return None
    unsound, cause = None, ""
    for name, part in parts.items():
        limit = _RUNAWAY * (1 + getattr(truth, name).abs().transpose(0, 1).flatten(1).amax(1))
        if (beyond := ~(part.abs().flatten(2).amax(2) <= limit)).any():
            unsound = beyond.any(0) if unsound is None else unsound | beyond.any(0)
            how = "has run away" if part.isfinite().all() else "is not finite"
            cause = cause or f"The predicted {name} {how} from step {int(beyond.any(1).int().argmax())} of a window."
    return None if unsound is None else (unsound, cause)


def _windows(batch: Batch, index: Tensor) -> Batch:
    return batch.map(lambda part: part if part.ndim == 1 else part[:, index])  # all share times that have one axis
