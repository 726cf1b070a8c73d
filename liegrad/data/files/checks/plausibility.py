"""Motion that no vehicle, hand or thrown thing has: a sign of a wrong unit, or of a vertical that is not +z."""

import numpy as np

from liegrad.data.files.checks.rates import strides
from liegrad.data.files.table import Floats, Mask

_GRAVITY = 9.81
_FASTEST, _HARDEST = 350.0, 50.0  # m/s and m/s², kept up for half of a recording
_NARROWEST = 0.25  # metres of spread across a floor; a limb swings in less
_FASTEST_TURN, _FASTEST_GYROSCOPE = 200.0, 40.0  # rad/s. Common gyroscopes end at 35


def check_units(t: Floats, turning: Floats, position: Floats | None, first: Mask) -> list[str]:
    """Advice on the units of time and length. Pass no position if its unit is known."""
    starts, stops = strides(t, first)
    if len(starts) < 5:
        return []
    rate = np.median(np.linalg.norm(turning[stops] - turning[starts], axis=1) / (t[stops] - t[starts]))
    if rate > _FASTEST_TURN:
        return [f"the body mostly turns at {rate:.3g} rad/s. Check time_unit and rate."]
    if position is None:
        return []
    velocity, acceleration = _motion(t, position, first)
    speed, push = (np.median(np.linalg.norm(part, axis=1)) if len(part) else 0 for part in (velocity, acceleration))
    if speed > _FASTEST or push > _HARDEST:
        what = f"moves at {speed:.3g} m/s" if speed > _FASTEST else f"accelerates at {push:.3g} m/s²"
        return [
            f"the body mostly {what}. If positions are not in metres, set scale.position: 0.001 for millimetres, "
            "or 1 if they are. Check time_unit too."
        ]
    return []


def check_gyroscope(rates: Floats) -> list[str]:
    """Advice on a gyroscope that has neither a unit nor poses to be compared with."""
    if (rate := np.percentile(np.linalg.norm(rates, axis=1), 99)) > _FASTEST_GYROSCOPE:
        return [f"the gyroscope reaches {rate:.3g} rad/s. If that is deg/s, set scale.angular_velocity to 0.0174533."]
    return []


def check_vertical(t: Floats, rotation: Floats, position: Floats | None, first: Mask) -> list[str]:
    """Advice if the body falls along an axis other than −z, or travels and turns in a plane across x or y."""
    if position is None or len(acceleration := _motion(t, position, first)[1]) < 5:
        return []
    for axis, name in enumerate("xyz"):
        for sign, up in ((1, f"-{name}"), (-1, f"+{name}")):
            falling = np.linalg.norm(acceleration - sign * _GRAVITY * np.eye(3)[axis], axis=1) < 0.15 * _GRAVITY
            if falling.mean() > 0.5:
                return [] if up == "+z" else [f"the body falls at 1 g, with {up} up and not +z. Set up to {up}."]
    rows = slice(None, None, len(t) // 5000 + 1)
    rotation, position = rotation[rows], position[rows] - position[rows].mean(axis=0)
    axes, steadiness, _ = np.linalg.svd(rotation.mean(axis=0))
    axis = int(np.abs(axes[:, 0]).argmax())
    if axis == 2 or abs(axes[axis, 0]) < 0.95 or steadiness[0] < 0.9 or steadiness[1] > 0.85:
        return []
    # A pendulum or a crank turns in a plane too, but its position follows from its angle.
    entries = np.column_stack([rotation.reshape(-1, 9), np.ones(len(rotation))])
    free = position - entries @ np.linalg.lstsq(entries, position, rcond=1e-3)[0]
    across = np.linalg.svd(np.delete(position, axis, axis=1), compute_uv=False)[-1]
    flat = across > max(2 * float(np.linalg.norm(position[:, axis])), _NARROWEST * len(position) ** 0.5)
    if flat and np.linalg.norm(free) > 0.1 * np.linalg.norm(position):
        name = "xyz"[axis]
        return [
            f"the body turns about {name} and travels across it, so {name} seems to be vertical. Set up to +{name} or "
            f"-{name}, or to +z if that is right."
        ]
    return []


def _motion(t: Floats, position: Floats, first: Mask) -> tuple[Floats, Floats]:
    """The mean velocity over each stride, and the acceleration between neighbouring ones."""
    starts, stops = strides(t, first)
    velocity = (position[stops] - position[starts]) / (t[stops] - t[starts])[:, None]
    follows = np.flatnonzero(starts[1:] == stops[:-1])
    seconds = (t[stops[follows + 1]] - t[starts[follows]]) / 2
    return velocity, (velocity[follows + 1] - velocity[follows]) / seconds[:, None]
