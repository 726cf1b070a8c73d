"""Columns that were sampled at different times, brought onto one clock from the past alone.

The rows kept are the orientation's, or the position's if that is the slower. The other half of the pose goes on at the
rate of its last two samples. Everything else is held at its last value.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from liegrad.data.errors import DataError
from liegrad.data.files.options import VECTORS
from liegrad.data.files.pieces import longest_step
from liegrad.data.files.roles import Roles
from liegrad.data.files.table import Clock, Floats, Indices, Mask, Table
from liegrad.groups import SO3

_SLOWER = 0.8
_LATE = 10**9  # nanoseconds by which a sample may come out of order


@dataclass
class Taken:
    """Columns that were brought from their own rows to the poses'.

    Attributes:
        own: the rows of the original table in which they have values.
        latest: for each joined row, the one of those that it took, or -1.
        rate: their samples a second.
        series: for each recording, its own of those rows in the order of time, and which of them each pose took.
    """

    columns: list[int]
    own: Indices
    latest: Indices
    rate: float
    series: list[tuple[Indices, Indices]]


class JoinedTable(Table):
    """Some rows of a table, with the latest value of each column.

    Attributes:
        early: (rows,) true where some column has had no value yet.
        stale: (rows,) true where the latest value of a part of the state is from before a gap.
        stamps: the clock of these rows.
        rows: which of the original's they are.
        taken: what came from other rows.
    """

    def __init__(self, table: Table, clock: Clock, rows: Indices) -> None:
        super().__init__(table.path, table.names, table.lines[rows], table.named, table.description)
        self.arrays, self.place, self.rows = table.arrays, table.place, rows
        self.format, self.taken = table.format, list[Taken]()
        self.faults, self.omitted = (
            {k: reasons[int(rows[k])] for k in np.flatnonzero(np.isin(rows, list(reasons))).tolist()}
            for reasons in (table.faults, table.omitted)
        )
        self.stamps = replace(clock, ticks=clock.ticks[rows], known=clock.known[rows])
        self.early = np.zeros(len(rows), dtype=bool)
        self.stale = np.zeros(len(rows), dtype=bool)
        self._table = table
        self._latest: dict[int, Indices] = {}  # column: the original row of each value, or -1
        self._before: dict[str, tuple[Indices, Floats]] = {}  # role: the rows before those, and how far to go on

    def load(self, numbers: Collection[int], texts: Collection[int]) -> None:
        """The original is loaded."""

    def numbers(self, column: int) -> Floats:
        rows = self._latest.get(column, self.rows)
        return np.where(rows < 0, np.nan, self._table.numbers(column)[rows])

    def texts(self, column: int) -> list[str]:
        cells = [*self._table.texts(column), ""]
        return [cells[row] for row in self._latest.get(column, self.rows).tolist()]

    def earlier(self, role: str, columns: list[int]) -> tuple[Floats, Floats] | None:
        """For a part of the pose on another clock: the values before the latest, and the share of that step since."""
        if role not in self._before:
            return None
        rows, share = self._before[role]
        return np.stack([self._table.numbers(column)[rows] for column in columns], axis=1), share

    def take(self, role: str, columns: list[int], own: Indices, clock: Clock, ids: Indices, resets: list[int]) -> None:
        """Give these columns their latest values among the rows ``own``. The columns ``resets`` count jumps."""
        stamps = np.zeros(len(clock.known), dtype=np.int64)
        stamps[clock.known] = clock.nanoseconds(clock.known)
        latest, before = np.full(len(self), -1), np.full(len(self), -1)
        sources, targets = _by_id(ids[own]), _by_id(ids[self.rows])
        if sources.keys() == {-1}:  # a source that names no recording is for them all
            sources = dict.fromkeys(targets, sources[-1])
        series = []
        for key in sources.keys() & targets.keys():
            rows, wanted = own[sources[key]], targets[key]
            if (back := np.diff(stamps[rows]) < -_LATE).any():
                raise self._table.error(
                    rows[back.argmax() + 1],
                    f"the time of {self.labels(columns)} jumps back, so it cannot be joined to the poses. "
                    "Split the recording here.",
                )
            rows = rows[np.argsort(stamps[rows], kind="stable")]
            rows = rows[np.append(np.diff(stamps[rows]) > 0, True)]  # of equal stamps, the last
            place = np.searchsorted(stamps[rows], stamps[self.rows[wanted]], side="right") - 1
            latest[wanted], before[wanted] = np.where(place < 0, -1, rows[place]), rows[np.maximum(place - 1, 0)]
            series.append((rows, place[place >= 0]))
        now = stamps[self.rows]
        if (latest < 0).all() or (role != "held" and stamps[own].max() < now[self.stamps.known].min()):
            raise DataError(
                f"{self.path}: {self.labels(columns)} and the poses do not overlap in time. Check that both are "
                "stamped by one clock, in one unit."
            )
        self.early |= (latest < 0) & self.stamps.known
        age, step = (now - stamps[latest]) / 1e9, (stamps[latest] - stamps[before]) / 1e9
        steps = np.abs(np.diff(stamps[own]))
        usual = float(np.median(steps[steps > 0])) / 1e9 if steps.any() else 0.0
        self.taken.append(Taken(columns, own, latest, usual and 1 / usual, series))
        if role != "held":  # a measurement gets old, where a command stands until the next
            limit = longest_step(usual)
            self.stale |= (latest >= 0) & (age > limit)
            if role in ("orientation", "position"):
                steady = (step > 0) & (step <= limit)
                for counts in map(self._table.numbers, resets):  # a jump is no rate to go on at
                    steady &= ~(np.abs(counts[latest] - counts[before]) > 0)
                self.early |= (before == latest) & (age > 0)
                share = np.where(steady, age / np.where(steady, step, 1), 0)
                self._before[role] = np.where(steady, before, latest), np.where(share <= 4.5, share, 0)
        self._latest |= dict.fromkeys(columns, latest)


def join(
    table: Table, roles: Roles, clock: Clock, ids: Indices, others: Mapping[int, bool], only: Mask
) -> JoinedTable | None:
    """The table on one clock. None if all its columns have one already.

    Args:
        others: further columns to hold, and whether each is text.
        only: (rows,) those that may give poses.
    """
    groups = [("orientation", roles.columns[roles.orientation])]
    groups += [(role, roles.columns[role]) for role in VECTORS if role in roles.columns]
    taken = {column for _, columns in groups for column in columns}
    held = dict.fromkeys((*roles.columns.get("inputs", []), *roles.columns.get("resets", []), *others))
    groups += [("held", [column]) for column in held if column not in taken]
    filled = [_filled(table, columns, others.get(columns[0], False)) for _, columns in groups]
    turning = filled[0]
    streams = [table.rows_of(columns[0]) for _, columns in groups]
    if streams[0] is not None:
        apart = [own is not None and not own[streams[0]].any() for own in streams]
        turning = streams[0]
    elif table.bodies or not turning.any():
        return None
    else:
        apart = [bool(own.any() and own[turning].mean() < 0.5) for own in filled]
    if not any(apart) and not _takes_turns(table, groups[0][1][0]):
        return None
    lead = turning
    if "position" in roles.columns and apart[1] and _rate(clock, filled[1]) < _SLOWER * _rate(clock, turning):
        lead = filled[1] if streams[1] is None else streams[1]
        apart = [not (own if rows is None else rows)[lead].all() for own, rows in zip(filled, streams, strict=True)]
    unreadable = np.isin(np.arange(len(table)), list(table.faults))  # without streams, these may be the poses'
    joined = JoinedTable(table, clock, np.flatnonzero(only & (lead | (unreadable & (streams[0] is None)))))
    for (role, columns), own, separate in zip(groups, filled, apart, strict=True):
        if separate and len(rows := np.flatnonzero(own & clock.known & ~unreadable)):
            joined.take(role, columns, rows, clock, ids, roles.columns.get("resets", []))
    return joined


def turned_on(latest: Tensor, before: Tensor, share: Floats) -> Tensor:
    """(n, 3, 3) rotations that have gone on turning for ``share`` (n,) of the step from ``before`` to ``latest``."""
    return latest @ SO3().exp(torch.from_numpy(share)[:, None] * SO3().log(before.mT @ latest))


def _takes_turns(table: Table, column: int) -> bool:
    """Whether rows without this column are another topic's, as in PlotJuggler's export, and so no loss."""
    blanks = table.blanks(2000)
    own = ~blanks[:, column]
    return bool(own.any() and ((blanks[own].mean(axis=0) > 0.5) & ~blanks[~own].all(axis=0)).any())


def _filled(table: Table, columns: list[int], text: bool) -> Mask:
    if text:
        return np.array(list(map(bool, table.texts(columns[0]))), dtype=bool)
    return np.logical_and.reduce([np.isfinite(table.numbers(column)) for column in columns])


def _rate(clock: Clock, rows: Mask) -> float:
    steps = np.diff(clock.ticks[rows & clock.known])
    return 1 / float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _by_id(ids: Indices) -> dict[int, Indices]:
    order = np.argsort(ids, kind="stable")
    keys, starts = np.unique(ids[order], return_index=True)
    return dict(zip(keys.tolist(), np.split(order, starts[1:]), strict=True))
