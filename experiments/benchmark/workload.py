"""The problem that every solver is given, as NumPy arrays.

A body on SO(3)×R³ follows a network 12 → H → H → 6 with tanh, in float32, for two seconds. The loss is the mean squared
distance of every output from a target, and the gradient is taken in all weights and biases.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

STEPS = {"euler": 100, "rk4": 25}
SIZES = [(1, 64), (64, 64), (1024, 64), (256, 256)]


@dataclass(frozen=True)
class Case:
    method: str
    batch: int
    width: int
    steps: int


class Workload:
    def __init__(self, case):
        self.method, self.batch, self.width, self.steps = case.method, case.batch, case.width, case.steps
        random, single = np.random.default_rng(0), np.float32
        self.h = 2 / STEPS[case.method]
        self.t = (np.arange(case.steps + 1) * self.h).astype(single)
        start = Rotation.from_quat(random.normal(size=(case.batch, 4)))
        self.rotation, self.xyzw = start.as_matrix().astype(single), start.as_quat().astype(single)
        self.omega = random.normal(size=(case.batch, 3)).astype(single)
        self.target = random.standard_normal((case.steps + 1, case.batch, 12), dtype=single)
        self.parameters = [
            random.uniform(-1, 1, shape).astype(single) / single(before**0.5)  # as nn.Linear draws them
            for before, after in pairwise((12, case.width, case.width, 6))
            for shape in ((after, before), (after,))
        ]

    @property
    def entries(self):
        """The start as `(batch, 12)`, for the solvers that know no group."""
        return np.concatenate([self.rotation.reshape(-1, 9), self.omega], -1)

    @property
    def targets(self):
        """The targets of the rotations and of the R³ part."""
        return self.target[..., :9].reshape(-1, self.batch, 3, 3).copy(), self.target[..., 9:].copy()


def rkmk(method, h, field, move, cross, g):
    """One Runge–Kutta–Munthe-Kaas step in any array library.

    `field(c, g)` is a pair (a, b) at the fraction c of the step, and `move(g, a, b)` steps.
    """
    a, b = field(0.0, g)
    if method == "euler":
        return move(g, h * a, h * b)
    sum_a, sum_b = a, b
    for share, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
        u = share * h * a
        a, b = field(share, move(g, u, share * h * b))
        turn = cross(u, a)
        a = a + turn / 2 + cross(u, turn) / 12
        sum_a, sum_b = sum_a + weight * a, sum_b + weight * b
    return move(g, h / 6 * sum_a, h / 6 * sum_b)
