"""The problem that every solver is given for a user's own field, as NumPy arrays.

A body on SO(3)×Rⁿ follows the field in float32 for two seconds. The loss is the mean squared distance of every output
from a target, and the gradient is taken in all parameters.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from experiments.benchmark.workload import STEPS

FIELDS = ("residual", "physics", "potential", "recurrent", "attention", "context")
BATCHES = (1, 64, 1024)


class OwnWorkload:
    def __init__(self, field, method, batch, steps=None):
        import torch  # not in the processes of JAX, which are sent the arrays

        from experiments.benchmark.own.fields import MODELS

        self.field, self.method, self.batch, self.steps = field, method, batch, steps or STEPS[method]
        torch.manual_seed(0)
        self.parameters = {name: x.detach().numpy() for name, x in MODELS[field]().named_parameters()}
        random, self.size, self.h = np.random.default_rng(0), 35 if field == "recurrent" else 3, 2 / STEPS[method]

        def normal(*shape):
            return random.standard_normal(shape, dtype=np.float32)

        self.t = (np.arange(self.steps + 1) * self.h).astype(np.float32)
        start = Rotation.from_quat(random.normal(size=(batch, 4)))
        self.rotation, self.xyzw = start.as_matrix().astype(np.float32), start.as_quat().astype(np.float32)
        self.vector, self.code = normal(batch, self.size), normal(batch, 4)
        self.controls = normal(self.steps, batch, 2) if field == "context" else None
        self.targets = normal(self.steps + 1, batch, 3, 3), normal(self.steps + 1, batch, self.size)

    @property
    def entries(self):
        """The start as `(batch, 9 + size)`, for the solvers that know no group."""
        return np.concatenate([self.rotation.reshape(-1, 9), self.vector], -1)

    @property
    def entry_targets(self):
        """The targets of the entries, and the weights with which their squared errors sum to the same loss."""
        weights = np.repeat([1 / 9, 1 / self.size], [9, self.size]) / (self.batch * (self.steps + 1))
        return np.concatenate([self.targets[0].reshape(-1, self.batch, 9), self.targets[1]], -1), weights
