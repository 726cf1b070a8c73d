"""Rows in which two sources take turns: the pose leaps from one track to the other, and back, again and again."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from liegrad.data.files.report import Event
from liegrad.data.files.table import Floats, Indices, Mask

_TIMES = 4.0  # a leap is this many times the step along a track,
_LEAST_MOVE, _LEAST_CHORD = 0.02, 0.12  # and at least this many metres, or 5°
_FLIP_CHORD = 2.4  # 116°. That is a tracker that mistakes its markers, which has a check of its own
_WINDOW, _SHARE, _FEWEST = 40, 0.18, 6  # rows; the share of them that leap back; and their least number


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
