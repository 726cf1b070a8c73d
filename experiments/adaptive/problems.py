"""The three problems, for PyTorch and JAX alike. `xp` is `torch` or `jax.numpy`, and `p` holds the parameters."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

SAMPLES = 256
INERTIA = np.array([1.0, 2.0, 3.0])


class Problem(NamedTuple):
    """`start` has the entries of each state. The loss is the mean square of the outputs' last three entries."""

    start: np.ndarray
    parameters: dict[str, np.ndarray]
    t: np.ndarray
    dtype: str
    accuracy: float  # the root mean square error of the outputs that each library has to reach


def _network(random: np.random.Generator, *sizes: int) -> dict[str, np.ndarray]:
    shapes = [*zip(sizes, sizes[1:], strict=False)]  # noqa: RUF007
    weights = {f"w{i}": random.normal(size=shape) / shape[0] ** 0.5 for i, shape in enumerate(shapes)}
    return weights | {f"b{i}": random.normal(size=shape[1]) / 10 for i, shape in enumerate(shapes)}


def problem(name: str) -> Problem:
    random = np.random.default_rng(0)
    attitudes = Rotation.random(SAMPLES, random_state=0).as_matrix().reshape(-1, 9)
    if name == "outputs":  # bodies that tumble at speeds from 0.3 to 6 rad/s, under a learned torque
        rates = random.normal(size=(SAMPLES, 3))
        rates *= (np.geomspace(0.3, 6, SAMPLES)[random.permutation(SAMPLES)] / np.linalg.norm(rates, axis=1))[:, None]
        return Problem(
            np.c_[attitudes, rates], _network(random, 12, 64, 64, 3), np.linspace(0, 2, 200), "float32", 1e-4
        )
    if name == "events":  # balls in a learned wind, which bounce one to three times
        start = np.c_[random.normal(size=(SAMPLES, 2)), random.uniform(1, 4, SAMPLES), random.normal(size=(SAMPLES, 3))]
        parameters = _network(random, 6, 32, 3) | {"restitution": np.array(0.8)}
        return Problem(start, parameters, np.array([0, 1.7]), "float64", 1e-6)
    parameters = {"gain": np.array([2.0, 3.0, 4.0]), "lag": np.array([1e-5, 1e-4, 1e-3])}
    return Problem(np.c_[attitudes, np.zeros((SAMPLES, 3))], parameters, np.linspace(0, 2, 11), "float64", 1e-5)


def network(xp: Any, p: Any, x: Any) -> Any:
    layers = sum(name.startswith("w") for name in p)
    for i in range(layers):
        x = x @ p[f"w{i}"] + p[f"b{i}"]
        x = xp.tanh(x) if i < layers - 1 else x
    return x


def tumbling(xp: Any, p: Any, entries: Any, omega: Any) -> Any:
    """The angular acceleration."""
    inertia = xp.asarray(INERTIA, dtype=omega.dtype)
    torque = network(xp, p, xp.concatenate([entries, omega], -1))
    return (xp.linalg.cross(inertia * omega, omega) + torque) / inertia


def servo(xp: Any, p: Any, entries: Any, omega: Any) -> Any:
    """The rate follows its command, which turns the body to the identity, with a short lag on each axis."""
    error = xp.stack([entries[..., i] - entries[..., j] for i, j in ((7, 5), (2, 6), (3, 1))], -1) / 2
    return (-p["gain"] * error - omega) / p["lag"]


ACCELERATIONS = {"outputs": tumbling, "stiff": servo}


def in_entries(xp: Any, p: Any, name: str, y: Any) -> Any:
    """The derivative of the entries of the state, for libraries that know no groups."""
    if name == "events":
        gravity = xp.asarray([0, 0, -9.81], dtype=y.dtype)
        return xp.concatenate([y[..., 3:], gravity + network(xp, p, y)], -1)
    rows, omega = [y[..., i : i + 3] for i in (0, 3, 6)], y[..., 9:]
    turning = [xp.linalg.cross(row, omega) for row in rows]
    return xp.concatenate([*turning, ACCELERATIONS[name](xp, p, y[..., :9], omega)], -1)


def bounced(xp: Any, p: Any, y: Any) -> Any:
    return xp.concatenate([y[..., :5], -p["restitution"] * y[..., 5:]], -1)
