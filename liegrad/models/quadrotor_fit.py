"""The constants of a multirotor, by linear regression on flights under feedback.

A controller cancels any slow disturbance, so over a long span the inputs seem to do little, and a fit to long rollouts
shrinks their gains. The gains are therefore fitted to the *changes* of the acceleration between two short spans, in
which a slow disturbance drops out. The slow terms are then fitted to what those gains leave.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

GRAVITY = 9.81

_FAST, _SLOW = 0.05, 0.25  # seconds over which accelerations are averaged, for the gains and for the slow terms
_LONGEST_LAG = 0.3  # seconds
_SETTLING = 0.2  # seconds at the start of a flight, in which the rotors' speeds are not yet known
_LEAST_ROWS = 100
_LEAST_EXPLAINED = 0.05  # the share of an axis's quick changes that the inputs must account for
_AXES = {0: "roll", 1: "pitch", 5: "thrust"}  # those on which any multirotor responds strongly


class Flight(NamedTuple):
    """Samples of the time, the inputs, Rᵀe₃ and the body velocity (ω, v)."""

    t: np.ndarray
    inputs: np.ndarray
    up: np.ndarray
    velocity: np.ndarray


class Identified(NamedTuple):
    """The constants of a `QuadrotorField` by name, the mean input, the usual speed, and what is left on each axis."""

    constants: dict[str, np.ndarray]
    hover: float
    speed: float
    unexplained: np.ndarray


def _terms(flight: Flight, mixer: np.ndarray, power: float, lag: float, step: float) -> np.ndarray:
    """`(intervals, 6, 6)`: for each axis the acceleration to explain, four fast terms, and the slow one."""
    from scipy.signal import lfilter

    kept, u = math.exp(-step / lag), flight.inputs[:-1]
    ends = lfilter([1 - kept], [1, -kept], u - u[0], axis=0) + u[0]
    rates = np.diff(ends, axis=0, prepend=u[:1]) / step
    speeds = u - lag * rates  # their means over each interval
    mixed = (speeds * np.abs(speeds) ** (power - 1)) @ mixer.T
    up, w, v = ((x[1:] + x[:-1]) / 2 for x in (flight.up, flight.velocity[:, :3], flight.velocity[:, 3:]))
    terms = np.zeros((len(u), 6, 6))
    terms[..., 0] = np.diff(flight.velocity, axis=0) / np.diff(flight.t)[:, None]
    terms[:, 3:, 0] += np.cross(w, v) + GRAVITY * up
    terms[:, [0, 1, 2, 5], 1] = mixed
    terms[:, 2, 2] = rates @ mixer[2]
    terms[:, :3, 3] = -w
    terms[:, :2, 4] = w[:, [1, 0]] * w[:, 2:]  # with x and y alike, the term about z vanishes
    terms[:, :2, 5], terms[:, 3:, 5] = v[:, [1, 0]], -v
    return terms


def _averaged(
    terms: Sequence[np.ndarray], flights: Sequence[Flight], span: float, step: float, changes: bool
) -> np.ndarray:
    """Means over each span without a gap, or their changes from one such span to the next."""
    k, rows = max(1, round(span / step)), [np.zeros((0, 6, 6))]
    reach = k * (1 + changes)
    for x, flight in zip(terms, flights, strict=True):
        if len(x) >= reach:
            sums = np.cumsum(np.concatenate([0 * x[:1], x]), 0)
            means = (sums[k:] - sums[:-k]) / k
            even = np.abs(flight.t[reach:] - flight.t[:-reach] - reach * step) < step / 2
            even &= flight.t[:-reach] - flight.t[0] >= _SETTLING
            rows.append((means[k:] - means[:-k] if changes else means)[even])
    if sum(map(len, rows)) < _LEAST_ROWS:
        raise ValueError(f"A quadrotor cannot be identified from under {_LEAST_ROWS} evenly sampled spans of {span} s.")
    return np.concatenate(rows)


def _regression(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each axis, the coefficients of x `(rows, 6, terms)` in y `(rows, 6)`, and the mean square that is left."""
    gram, moments = np.einsum("rai,raj->aij", x, x, optimize=True), np.einsum("rai,ra->ai", x, y)
    scale = np.sqrt(np.einsum("aii->ai", gram))
    scale = np.where(scale > 0, scale, np.inf)  # a term that an axis lacks gets the coefficient zero
    found = (
        np.einsum("aij,aj->ai", np.linalg.pinv(gram / scale[..., None] / scale[:, None], 1e-10), moments / scale)
        / scale
    )
    return found, np.square(y - np.einsum("rai,ai->ra", x, found)).mean(0) + 1e-24


def identify(
    flights: Sequence[Flight], mixer: np.ndarray, power: float, step: float, shortest_lag: float
) -> Identified:
    """The lag is the one under which the regression for the gains fits best."""
    from scipy.optimize import minimize_scalar

    hover = float(np.concatenate([flight.inputs for flight in flights]).mean())
    if not hover > 0:
        raise ValueError(f"The inputs of a quadrotor are its rotors' speeds or commands, but their mean is {hover:g}.")
    flights = [flight._replace(inputs=flight.inputs / hover) for flight in flights]

    def rows(lag: float, span: float, changes: bool) -> np.ndarray:
        return _averaged([_terms(x, mixer, power, lag, step) for x in flights], flights, span, step, changes)

    def misfit(log_lag: float) -> float:
        fast = rows(math.exp(log_lag), _FAST, True)
        return float(np.log(_regression(fast[..., 1:], fast[..., 0])[1]).sum())

    limits = math.log(shortest_lag), math.log(max(_LONGEST_LAG, 2 * shortest_lag))
    lag = math.exp(minimize_scalar(misfit, bounds=limits, options={"xatol": 0.01}).x)
    fast, slow = rows(lag, _FAST, True), rows(lag, _SLOW, False)
    gains, left = _regression(fast[..., 1:], fast[..., 0])
    without = _regression(fast[..., 3:], fast[..., 0])[1]
    if wrong := [
        name for i, name in _AXES.items() if gains[i, 0] <= 0 or left[i] > (1 - _LEAST_EXPLAINED) * without[i]
    ]:
        raise ValueError(
            f"In these flights the {' and the '.join(wrong)} do not follow the inputs as a multirotor's would. Check "
            "that model.field.rotors lists the rotors in the order of the inputs, that the body's z axis points along "
            "the thrust, and that the flights excite each axis."
        )
    rest = slow[..., 0] - np.einsum("rai,ai->ra", slow[..., 1:5], gains[:, :4])
    terms, left = _regression(np.stack([slow[..., 5], np.ones_like(rest)], -1), rest)
    constants = {
        "lag": np.array(lag),
        "thrust": np.array(gains[5, 0]),
        "torque": gains[:3, 0],
        "reaction": np.array(gains[2, 1]),
        "damping": gains[:3, 2],
        "gyroscopic": gains[:2, 3],
        "flapping": terms[:2, 0],
        "drag": terms[3:, 0],
        "offset": terms[:, 1],
    }
    return Identified(constants, hover, float(np.sqrt(np.square(slow[:, 3:, 5]).mean())) or 1.0, np.sqrt(left))
