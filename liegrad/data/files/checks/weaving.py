"""Rows in which two sources take turns: the pose leaps from one track to the other, and back, again and again."""

from collections.abc import Collection

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from liegrad.data.files.report import Event
from liegrad.data.files.table import Floats, Indices, Mask, Table

_TIMES = 4.0  # a leap is this many times the step along a track,
_LEAST_MOVE, _LEAST_CHORD = 0.02, 0.12  # and at least this many metres, or 5°
_FLIP_CHORD = 2.4  # 116°. That is a tracker that mistakes its markers, which has a check of its own
_WINDOW, _SHARE, _FEWEST = 40, 0.18, 6  # rows; the share of them that leap back; and their least number
_STRETCH, _STRETCHES, _ROUGHER = 120, 5, 8.0  # rows that are tried together; how often; see `parting_column`


def check_weaving(rotation: Floats, position: Floats | None, ids: Indices, lines: Indices) -> tuple[Mask, list[Event]]:
    """Which of n samples lie in such a stretch, and an event for each stretch. ``ids`` are their recordings."""
    if len(ids) < 2 * _FEWEST:
        return np.zeros(len(ids), dtype=bool), []
    turned, chords = _leaps_back(rotation.reshape(-1, 9), ids, _LEAST_CHORD)
    moved, lengths = (turned & False, chords) if position is None else _leaps_back(position, ids, _LEAST_MOVE)
    back = moved | (turned & (chords < _FLIP_CHORD))
    woven = maximum_filter1d(back, 11)
    edges, events = np.flatnonzero(np.diff(woven, prepend=False, append=False)).tolist(), []
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        own = start + np.flatnonzero(back[start:stop])
        angle = np.degrees(2 * np.arcsin(min(np.median(chords[own]) / 8**0.5, 1)))
        apart = f"{np.median(lengths[own]):.3g} m" if moved[own].any() else f"{angle:.0f}°"
        message = f"the pose leaps to and fro between two tracks that are {apart} apart, as if two sources took turns"
        events.append(Event("woven", message, int(lines[start]), int(lines[stop - 1])))
    return woven, events


def parting_column(
    table: Table, rows: Indices, stamps: Indices, tracks: list[Floats], ids: Indices, measured: Collection[int]
) -> tuple[int, int] | None:
    """A column whose values take turns, each with a track that is far smoother than that of all rows together.

    Also returns the sample from which that was seen. A counter or a blinking flag parts one track into rougher ones.

    Args:
        rows, stamps, ids: (n,) each sample's row of the table, its time and its recording.
        tracks: each (n, d), the parts of the poses.
        measured: the columns that the samples are made of.
    """
    for start in np.unique(np.linspace(0, max(0, len(rows) - _STRETCH), _STRETCHES).astype(int)).tolist():
        own = start + np.flatnonzero(ids[start : start + _STRETCH] == ids[start])
        t = (stamps[own] - stamps[start]) / 1e9
        if len(own) < 3 * _FEWEST or (np.diff(t) <= 0).any():
            continue
        # A pose that is logged faster than it is measured is rough too, because it repeats.
        moving = [x[own] for x in tracks if np.diff(x[own], axis=0).any(axis=1).mean() > 0.9]
        for column, cells in enumerate(table.sample(rows[own].tolist())):
            if (
                column in measured
                or _FEWEST * len(set(cells)) > len(cells)
                or 4 * sum(map(str.__ne__, cells, cells[1:])) < len(cells)
            ):
                continue
            parts = [part for label in set(cells) if (part := np.array(cells) == label).sum() > 2]
            # Each source has a rate. A tracker's state that flickers, and shifts the pose as it does, has none.
            waits = [np.diff(np.flatnonzero(part)) for part in parts]
            for x in moving if all(wait.max() <= 2 * np.median(wait) + 1 for wait in waits) else ():
                apart = np.median(np.concatenate([_bends(t[part], x[part]) for part in parts]))
                # Stamps that come in bursts make a smooth track look rough in time, but not from row to row.
                together = min(np.median(_bends(clock, x)) for clock in (t, np.arange(len(t), dtype=float)))
                if together > _ROUGHER * apart + 1e-3:
                    return column, start
    return None


def _bends(t: Floats, x: Floats) -> Floats:
    """How far each inner point lies from the line between its neighbours."""
    share = ((t[1:-1] - t[:-2]) / (t[2:] - t[:-2]))[:, None]
    return np.linalg.norm(x[1:-1] - x[:-2] - share * (x[2:] - x[:-2]), axis=1)


def _leaps_back(x: Floats, ids: Indices, least: float) -> tuple[Mask, Floats]:
    """Where the points x (n, d) return to a track that they left one or two samples before, and each step's size."""
    steps = np.linalg.norm(np.diff(x, axis=0, prepend=x[:1]), axis=1)
    rows = np.flatnonzero(steps[3:] > least) + 3
    rows = rows[ids[rows] == ids[rows - 3]]
    two, three = (np.linalg.norm(x[rows] - x[rows - lag], axis=1) for lag in (2, 3))
    rows = rows[_TIMES * np.minimum(two, np.maximum(three, steps[rows - 1])) < steps[rows]]
    # Noise also comes back now and then, but by another distance each time.
    back = np.zeros(len(x), dtype=bool)
    alike = np.abs(np.diff(steps[rows])) < 0.2 * steps[rows[1:]]
    back[rows[1:-1][alike[1:] & alike[:-1]]] = True
    if not back.any():
        return back, steps
    # Between two tracks, such leaps are frequent, and about half of all the steps of that size.
    window = min(_WINDOW, len(x))
    large = steps > maximum_filter1d(steps * back, window) / 2
    backs, leaps = (uniform_filter1d(rows.astype(float), window, mode="constant") * window for rows in (back, large))
    often = backs + 0.5 > np.maximum(max(_FEWEST, _SHARE * window), 0.4 * leaps)
    return back & maximum_filter1d(often, window), steps
