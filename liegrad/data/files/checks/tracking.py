"""Where a tracker lost the body: flips, jumps and held poses.

Each is judged by the size of a step against those of the steps around it, so no speed is too high in itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from liegrad.data.files.options import Options
from liegrad.data.files.report import Event
from liegrad.data.files.table import Floats, Indices, Mask

_NEIGHBOURS, _SURROUNDINGS = 5, 30
_TIMES = 6.0  # a jump is this many times the steps on both sides of it,
_LEAST_TURN, _LEAST_MOVE = 0.35, 0.05  # and at least this many radians or metres
_FLIP = 1.5  # radians
_SHORTEST_HOLD = 3


@dataclass
class Findings:
    """
    Attributes:
        cuts: (n,) true where a sample must not follow the one before it.
        dropped: (n,) true for samples that are not the body's.
    """

    cuts: Mask
    dropped: Mask
    events: list[Event] = field(default_factory=list)


def check_tracking(
    t: Floats, rotation: Floats, position: Floats | None, first: Mask, lines: Indices, options: Options
) -> Findings:
    """Look at n samples of pieces that are laid end to end. ``first`` marks where each starts."""
    found = Findings(np.zeros(len(t), dtype=bool), np.zeros(len(t), dtype=bool))
    if (~first).sum() < _NEIGHBOURS:
        return found
    chords = np.linalg.norm(np.diff(rotation.reshape(-1, 9), axis=0, prepend=0), axis=1)
    turns = _Steps(np.where(first, 0, 2 * np.arcsin(np.minimum(chords / 8**0.5, 1))), t, first)
    lengths = np.zeros(len(t)) if position is None else np.linalg.norm(np.diff(position, axis=0, prepend=0), axis=1)
    moves = _Steps(np.where(first, 0, lengths), t, first)
    if options.held != "keep":
        _find_holds(found, turns, moves, first, lines, options.held == "drop")
        _find_part_holds(found, "orientation", turns, _LEAST_TURN, first, lines)
        _find_part_holds(found, "position", moves, _LEAST_MOVE, first, lines)
    if options.jumps != "keep":
        # Where a tracker fails for several frames, the steps around a jump are jumps too.
        turned = turns.jumps(_LEAST_TURN) | (turns.size > max(_FLIP + 0.5, 5 * _TIMES * turns.usual))
        turned |= turns.erratic(_LEAST_TURN, _FLIP, lambda k: rotation[k - 1].mT @ rotation[k] - np.eye(3))
        moved = moves.jumps(max(_LEAST_MOVE, _TIMES * moves.usual))
        if position is not None:
            moved |= moves.erratic(_LEAST_MOVE, np.inf, lambda k: position[k] - position[k - 1])
        for k in _drop_flipped(found, np.flatnonzero((turned | moved) & ~found.cuts), turns, rotation, first, lines):
            sizes = [f"{np.degrees(turns.size[k]):.0f}°"] * bool(turned[k]) + [f"{moves.size[k]:.3g} m"] * bool(
                moved[k]
            )
            kind, verb = ("flip", "flips") if turns.size[k] > _FLIP else ("pose_jump", "jumps")
            message = f"the pose {verb} by {' and '.join(sizes)} in one step; cut here"
            found.events.append(Event(kind, message, int(lines[k]), int(lines[k])))
        found.cuts |= turned | moved
    return found


class _Steps:
    """How far one part of the pose goes in the step to each sample. A part that is updated seldom counts its updates.

    Attributes:
        before, after: (n,) at an update, the median size of the updates on that side.
        usual: the median of all.
    """

    def __init__(self, size: Floats, t: Floats, first: Mask) -> None:
        self.size = size
        self.before, self.after, self._late = np.zeros(len(t)), np.zeros(len(t)), np.ones(len(t))
        self._updates = updates = np.flatnonzero(size > 1e-12)
        self.usual = float(np.median(size[updates])) if len(updates) > _NEIGHBOURS else 0.0
        if len(updates) > _NEIGHBOURS:
            padded = np.pad(size[updates], _NEIGHBOURS, constant_values=self.usual)
            medians = np.median(sliding_window_view(padded, _NEIGHBOURS), axis=1)
            self.before[updates], self.after[updates] = medians[: len(updates)], medians[_NEIGHBOURS + 1 :]
            marks = np.flatnonzero((size > 1e-12) | first)
            waits = np.diff(t[marks], prepend=0)[~first[marks]]
            self._late[updates] = np.maximum(waits / np.median(waits), 1)
        self._step_late = np.maximum(np.diff(t, prepend=0) / np.median(np.diff(t)[~first[1:]]), 1)

    def catches_up(self, at: Indices, least: float) -> Mask:
        return self.size[at] > np.maximum(least, 3 * np.maximum(self.before[at], self.after[at]))

    def jumps(self, least: float) -> Mask:
        """(n,) Lost samples make a step longer in proportion."""
        return self.size > np.maximum(least, np.maximum(self.before, self.after) * self._times())

    def erratic(self, least: float, absurd: float, vectors: Callable[[Indices], Floats]) -> Mask:
        """(n,) Jumps among other jumps: far larger than the steps further away, and unlike the steps on both sides.

        A real burst of speed has steps that resemble their neighbours. Above ``absurd``, one of the two signs will do.
        ``vectors`` gives the steps to some samples, with their directions.
        """
        found, updates, times = np.zeros(len(self.size), dtype=bool), self._updates, self._times()
        large = np.flatnonzero((self.size > np.maximum(least, self.usual * times))[updates])
        if not len(large) or not self.usual:
            return found
        at, padded = updates[large], np.pad(self.size[updates], _SURROUNDINGS, constant_values=self.usual)
        windows = sliding_window_view(padded, _SURROUNDINGS)
        around = np.maximum(*(np.median(windows[large + shift], axis=1) for shift in (0, _SURROUNDINGS + 1)))
        own, *beside = (
            vectors(updates[np.clip(large + shift, 0, len(updates) - 1)]).reshape(len(at), -1) for shift in (0, -1, 1)
        )
        change = np.minimum(*(np.linalg.norm(own - other, axis=1) for other in beside))
        unlike, alone = change > 0.7 * np.linalg.norm(own, axis=1), self.size[at] > around * times[at]
        found[at] = np.where(self.size[at] > absurd, unlike | alone, unlike & alone)
        return found

    def _times(self) -> Floats:
        return _TIMES + 2 * (np.minimum(self._late, np.maximum(self._step_late, 2)) - 1)


def _stretches(mask: Mask) -> tuple[Indices, Indices]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _find_part_holds(found: Findings, name: str, steps: _Steps, least: float, first: Mask, lines: Indices) -> None:
    """One part of the pose stands still while the other goes on, and then makes up for it with a jump."""
    starts, stops = _stretches((steps.size <= 1e-12) & ~first)
    inside = (stops - starts >= _SHORTEST_HOLD) & ~np.append(first, True)[stops]
    for start, stop in zip(starts[inside].tolist(), stops[inside].tolist(), strict=True):
        if not found.cuts[stop] and steps.size[stop] > max(
            least, _TIMES * steps.before[stop], _TIMES * steps.after[stop]
        ):
            found.dropped[start:stop], found.cuts[stop] = True, True
            message = f"the {name} is held, and then catches up; dropped"
            found.events.append(Event("held", message, int(lines[start]), int(lines[stop - 1])))


def _find_holds(found: Findings, turns: _Steps, moves: _Steps, first: Mask, lines: Indices, every: bool) -> None:
    """A body at rest may repeat its pose too. A held one then catches up in a single step."""
    same = (turns.size <= 1e-12) & (moves.size <= 1e-12) & ~first
    starts, stops = _stretches(same)
    long = stops - starts >= _SHORTEST_HOLD
    after, last = np.minimum(stops, len(same) - 1), starts - 1
    ends = np.append(first, True)[stops]
    caught, stuck = np.zeros(len(starts), dtype=bool), np.zeros(len(starts), dtype=bool)
    rested = (long & ~ends).sum() > 2  # then this body's pose does repeat at rest
    for steps, least in ((turns, 0.02), (moves, 0.005)):
        caught |= long & ~ends & steps.catches_up(after, least)
        stuck |= (
            ends
            & ~rested
            & (stops - starts >= 20)
            & (steps.size[last] > np.maximum(least / 5, 0.9 * steps.before[last]))
        )
    for start, stop in zip(starts[caught].tolist(), stops[caught].tolist(), strict=True):
        found.dropped[start:stop], found.cuts[stop] = True, True
        message = "the pose is held, and then catches up; dropped"
        found.events.append(Event("held", message, int(lines[start]), int(lines[stop - 1])))
    if every:
        found.dropped |= same
        return
    for start, stop in zip(starts[stuck].tolist(), stops[stuck].tolist(), strict=True):
        message = "the pose stops dead and never changes again. If the body was lost, set held to drop."
        found.events.append(Event("doubt", message, int(lines[start]), int(lines[stop - 1])))
    brisk = (turns.size[after] > 0.003) | (moves.size[after] > 0.001)  # more than the last digit of a slow motion
    repeats = ~caught & ~ends & brisk & (stops - starts < 50)
    if repeats.sum() >= 5 and (share := (stops - starts)[repeats].sum() / len(same)) > 0.2:
        message = f"{share:.0%} of the rows repeat the pose before them, as if logged faster than it is measured. "
        span = int(lines[starts[repeats][0]]), int(lines[stops[repeats][-1] - 1])
        found.events.append(Event("doubt", message + "Set held to drop.", *span))


def _drop_flipped(
    found: Findings, jumps: Indices, turns: _Steps, rotation: Floats, first: Mask, lines: Indices
) -> list[int]:
    """Drop each stretch between a flip and its undoing that is shorter than one beside it. Returns the other jumps."""
    edges = np.unique(np.concatenate([jumps, np.flatnonzero(first), [len(first)]])).tolist()
    flips = {k for k in jumps.tolist() if turns.size[k] > _FLIP}
    others, lengths = set(jumps.tolist()), np.diff(edges)
    for index, (start, stop) in enumerate(pairwise(edges)):
        if start in flips and stop in flips and start in others:
            there_and_back = rotation[start - 1].T @ rotation[start] @ rotation[stop - 1].T @ rotation[stop]
            if np.trace(there_and_back) > 2 and lengths[index] < max(lengths[index - 1], lengths[index + 1]):
                found.dropped[start:stop] = True
                others -= {start, stop}
                message = f"the orientation is flipped by {np.degrees(turns.size[start]):.0f}°; dropped"
                found.events.append(Event("flip", message, int(lines[start]), int(lines[stop - 1])))
    return sorted(others)
