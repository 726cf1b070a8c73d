"""Recorded velocities against the poses. Both are compared over strides of a tenth of a second or so."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from liegrad.data.files.report import Event
from liegrad.data.files.table import Floats, Indices, Mask

_NOISE = {
    "angular_velocity": (1.0, "rad/s"),
    "velocity": (0.5, "m/s"),
}  # what latency and vibration leave between the two
_SPAN = 5  # strides over which a contradiction must last


def strides(t: Floats, first: Mask) -> tuple[Indices, Indices]:
    """The first and the last sample of each stride, of pieces that are laid end to end and start at ``first``."""
    bounds = np.append(np.flatnonzero(first), len(t))
    lengths = np.diff(bounds)
    stride = int(np.clip(0.5 + 0.1 / np.median(np.diff(t)[~first[1:]]), 1, max(1, lengths.max() // 8)))
    age = np.arange(len(t)) - np.repeat(bounds[:-1], lengths)
    starts = np.flatnonzero((age % stride == 0) & (age + stride < np.repeat(lengths, lengths)))
    return starts, starts + stride


def check_rates(
    role: str, frame: str, t: Floats, rotation: Floats, curve: Floats, recorded: Floats, first: Mask, lines: Indices
) -> list[Event]:
    """What is wrong with the velocities ``recorded`` (n, 3) in ``frame``. ``curve`` is the position or Θ."""
    starts, stops = strides(t, first)
    seconds = (t[stops] - t[starts])[:, None]
    posed = (curve[stops] - curve[starts]) / seconds
    if len(posed) < 5:
        return []

    def means(world: Floats) -> Floats:
        total = np.cumsum((world + np.roll(world, 1, axis=0)) / 2 * (np.diff(t, prepend=0) * ~first)[:, None], axis=0)
        return (total[stops] - total[starts]) / seconds

    readings = {"world": means(recorded), "body": means(np.einsum("nij,nj->ni", rotation, recorded))}
    if advice := _one_mistake(role, frame, posed, readings):
        return [Event("doubt", advice)]
    if role == "angular_velocity" and frame == "body" and _error(readings[frame], posed) > 0.1:
        turned = [np.einsum("nji,nj->ni", rotation[rows], posed) for rows in (starts, stops)]
        inverted = means(np.einsum("nji,nj->ni", rotation, recorded))
        if _error(inverted, -(turned[0] + turned[1]) / 2) < _error(readings[frame], posed) / 3:
            return [Event("doubt", f"the recorded {role} fits only the inverse rotations. Set invert to rotation.")]

    def size(values: Floats) -> Floats:
        return np.sqrt(np.maximum(uniform_filter1d(np.square(values).sum(axis=1), _SPAN), 0))

    noise, unit = _NOISE[role]
    miss = readings[frame] - posed
    changes = np.cumsum(np.abs(np.diff(recorded, axis=0, prepend=0)).sum(axis=1) > 0)
    frozen = (changes[stops] == changes[starts]) & (np.linalg.norm(miss, axis=1) > noise / 3)
    wrong = (size(miss) > noise + 0.7 * size(posed)) | (frozen & (size(miss) > 0.9 * size(posed)))
    off = (np.linalg.norm(miss, axis=1) > noise) | frozen
    edges = np.flatnonzero(np.diff(wrong, prepend=False, append=False))
    events = []
    for start, stop in zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True):
        if len(own := start + np.flatnonzero(off[start:stop])) >= _SPAN:  # fewer is a knock, or noise in the poses
            most = (np.linalg.norm(values[own], axis=1).max() for values in (readings[frame], posed))
            message = "the recorded {} contradicts the poses: it reaches {:.3g} {unit}, and they give {:.3g}"
            span = int(lines[starts[own[0]]]), int(lines[stops[own[-1]]])
            events.append(Event("sensor", message.format(role, *most, unit=unit), *span))
    if not events and _error(readings[frame], posed) > 1.1 and np.median(size(miss)) > noise / 3:
        message = f"the recorded {role} does not follow the poses; its axes may be another sensor's"
        return [Event("sensor", message, int(lines[starts[0]]), int(lines[stops[-1]]))]
    return events


def _error(found: Floats, posed: Floats) -> float:
    return float(np.linalg.norm(found - posed)) / max(float(np.linalg.norm(posed)), 1e-300)


def _one_mistake(role: str, frame: str, posed: Floats, readings: dict[str, Floats]) -> str | None:
    """Advice if the recording would match far better in the other frame, or at another scale."""
    errors = {name: _error(reading, posed) for name, reading in readings.items()}
    if not (size := np.linalg.norm(posed)) > 1e-5 or errors[frame] <= 0.1:
        return None
    other = "body" if frame == "world" else "world"
    if errors[other] < errors[frame] / 3 and errors[other] < 0.5:
        return f"the recorded {role} fits the poses only in the {other} frame. Set {role}_frame to {other}."
    if not readings[frame].any():
        return f"the recorded {role} is zero throughout, though the body moves. Set columns.{role} to null."
    for reading in (readings[frame], readings[other]) if errors[frame] > 0.4 else ():
        ratio = np.vdot(reading, posed) / size**2
        if ratio > 0 and not 0.7 < ratio < 1.4 and np.linalg.norm(reading - ratio * posed) < 0.3 * ratio * size:
            return (
                f"the recorded {role} is {ratio:.3g} times what the poses imply. Check time_unit and rate, or set "
                f"scale.{role}."
            )
    return None
