"""Where a recording is cut, so that time increases steadily within each piece."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from liegrad.data.files.report import Event
from liegrad.data.files.table import Clock, Floats, Indices, Mask, Table

_LATEST_COPY = 16  # rows by which the second copy of a sample may follow the first


@dataclass
class Pieces:
    """
    Attributes:
        rows: (n,) the table's rows, piece after piece.
        bounds: (pieces + 1,) piece k is rows[bounds[k]:bounds[k + 1]].
        t: (n,) seconds from the start of each row's piece.
        step: (n,) the median step of each row's recording.
        lone: rows that were left with no neighbour.
        events: the cuts.
    """

    rows: Indices
    bounds: Indices
    t: Floats
    step: Floats
    lone: Indices
    events: list[Event]

    @property
    def first(self) -> Mask:
        """(n,) true at the first row of each piece."""
        return self.age == 0

    @property
    def age(self) -> Indices:
        """(n,) each row's index within its piece."""
        return np.arange(len(self.rows)) - np.repeat(self.bounds[:-1], np.diff(self.bounds))


def longest_step(usual: Any) -> Any:
    """The longest step in seconds that is no gap, among steps of this median."""
    return np.clip(0.055, 4.5 * usual, 20.5 * usual)


class StalledClockError(Exception):
    """Most stamps repeat the one before. Its arguments are the first such row, and their share in words."""


def repeated_samples(clock: Clock, usable: Mask, ids: Indices, values: list[Floats]) -> Indices:
    """The rows that have the stamp and all the values of an earlier one, as when a message was recorded twice."""
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(ids[rows], kind="stable")]
    ticks, again = clock.ticks[rows], np.zeros(len(rows), dtype=bool)
    # A clock that starts from zero may do so again, in a new episode with the same first state.
    for lag in range(1, _LATEST_COPY + 1 if ticks.dtype.kind == "i" else 2):
        same = np.flatnonzero(ticks[lag:] == ticks[:-lag])
        for part in (ids[:, None], *values):
            same = same[(part[rows[same + lag]] == part[rows[same]]).all(axis=1)]
        again[same + lag] = True
    return rows[again]


def cut(table: Table, clock: Clock, usable: Mask, breaks: Mask, ids: Indices, max_gap: float | None) -> Pieces:
    """Group the usable rows by id, and cut where time stalls, jumps back or has a gap, and before rows in `breaks`."""
    order = np.argsort(ids, kind="stable")
    skipped = np.cumsum(breaks[order])[usable[order]]
    rows = order[usable[order]]
    steps = np.diff(clock.ticks[rows]) / clock.per_second
    joined = (np.diff(ids[rows]) == 0) & (np.diff(skipped) == 0)
    _check_progress(table, rows, steps, joined)
    forward = pd.Series(np.where(joined & (steps > 0), steps, np.nan)).groupby(ids[rows[1:]])
    usual = forward.quantile(0.5, interpolation="lower")
    limits = longest_step(usual)
    # A logger that stamps samples in bursts has a tiny median step, and the pauses between bursts are no gaps.
    limits = np.maximum(limits, (2 * forward.quantile(0.9, interpolation="lower")).where(forward.count() >= 100, 0))
    limit = limits.reindex(ids[rows[1:]]).to_numpy() if max_gap is None else max_gap * (1 + 1e-9)
    broken = joined & ((steps <= 0) | (steps > limit))
    events = list(map(_event, steps[broken].tolist(), table.lines[rows[1:][broken]].tolist()))
    first = np.concatenate([[True], broken | ~joined])
    alone = first & np.append(first[1:], True)
    lone, rows, first = rows[alone], rows[~alone], first[~alone]
    bounds = np.append(np.flatnonzero(first), len(rows))
    ticks = clock.ticks[rows]
    t = (ticks - np.repeat(ticks[bounds[:-1]], np.diff(bounds))) / clock.per_second
    return Pieces(rows, bounds, t, usual.reindex(ids[rows]).to_numpy(), lone, events)


def _event(step: float, line: int) -> Event:
    if step > 0:
        return Event("gap", f"gap of {step:.6g} s; cut here", line, line, step)
    if step < 0:
        return Event("jump", f"time jumps back by {-step:.6g} s; cut here", line, line, step)
    return Event("repeat", "the time stamp repeats; cut here", line, line, step)


def _check_progress(table: Table, rows: Indices, steps: Floats, joined: Mask) -> None:
    """Refuse a clock that mostly stands still or runs backwards: cutting would leave only scraps."""
    repeats, jumps = joined & (steps == 0), joined & (steps < 0)
    if (stalled := int(repeats.sum() + jumps.sum())) <= joined.sum() / 2:
        return
    share = f"time fails to increase in {stalled} of {joined.sum()} steps."
    if jumps.sum() > repeats.sum():
        raise table.error(rows[jumps.argmax() + 1], f"time runs backwards here; {share} Sort the rows, oldest first.")
    raise StalledClockError(int(rows[repeats.argmax() + 1]), share)
