"""The gradient of a flow's mean log-likelihood on SO(3), with the exact divergence, in float32.

The field is a network 10 → 64 → 64 → 3 with tanh, of the rotation's entries and t. There are 20 steps of rk4.
"""

from contextlib import ExitStack
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from experiments.benchmark.report import LABELS, number, table
from experiments.benchmark.studies import TURN, relative_error, timings
from experiments.benchmark.worker import IN_JAX, Worker

_AGREEMENT = 1e-3


class Likelihood:
    """`mode` is how JAX takes the divergence: by three tangents "forward", or three cotangents in "reverse"."""

    method, steps, h = "rk4", 20, 1 / 20

    def __init__(self, batch, mode):
        self.batch, self.mode, random = batch, mode, np.random.default_rng(0)
        points = Rotation.from_quat(random.normal(size=(batch, 4)))
        self.rotation, self.xyzw = points.as_matrix().astype(np.float32), points.as_quat().astype(np.float32)
        self.t = np.linspace(0, 1, self.steps + 1, dtype=np.float32)
        self.parameters = [
            (random.uniform(-1, 1, shape) / before**0.5).astype(np.float32)
            for before, after in pairwise((10, 64, 64, 3))
            for shape in ((after, before), (after,))
        ]


def likelihood(options):
    """liegrad with its default options beside each JAX solver in each mode. They take turns."""
    from experiments.benchmark.likelihood.in_torch import reference

    cases = [("liegrad", "reverse")]
    cases += [(name, mode) for name in IN_JAX if name in options.solvers for mode in ("forward", "reverse")]
    exact, workers, first = reference(Likelihood(256, None))()[0], {}, {}
    with ExitStack() as stack:
        for name, mode in cases:
            workers[name, mode] = stack.enter_context(Worker(name, options.threads, package=__package__))
            first[name, mode] = workers[name, mode]("first", Likelihood(256, mode))[0]
        turns = [{case: worker("times", TURN, 5) for case, worker in workers.items()} for _ in range(options.rounds)]
        for (name, mode), worker in workers.items():
            if not (error := relative_error(worker("latest")[0], exact)) < _AGREEMENT:
                raise RuntimeError(f"{name} computes another gradient in {mode} mode: it is off by {error}.")
            row = {"problem": mode, "batch": 256, "solver": name} | timings(
                [x for turn in turns for x in turn[name, mode]]
            )
            yield row | {"first_call_s": first[name, mode], "gradient_error": error}


def tables(results):
    """The table, if the results have the study."""
    if rows := results.get("likelihood"):
        ours = next(row["best_ms"] for row in rows if row["solver"] == "liegrad")
        lines = [
            [
                f"{LABELS[row['solver']]}, {row['problem']} mode",
                *map(number, (row["best_ms"], row["median_ms"], row["best_ms"] / ours)),
                f"{row['gradient_error']:.0e}",
            ]
            for row in rows
        ]
        columns = ["", "best ms", "median ms", "times liegrad's", "gradient error"]
        yield table("The gradient of a likelihood on SO(3), at batch 256", columns, lines)


STUDIES = {"likelihood": likelihood}
