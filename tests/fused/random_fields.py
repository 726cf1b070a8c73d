"""Seeded random solves, on the fused back end and by backprop through the same steps.

python -m tests.fused.random_fields 0 500            # these seeds
python -m tests.fused.random_fields 0 2 --each       # every operation alone, with these seeds
python -m tests.fused.random_fields 7 8 --only cross solve
"""

import argparse
import math
import random
import sys

import torch
from torch import nn

from liegrad import SE, SE3, SO, SO3, SU, Power, Product, Rn, SolverStats, odeint
from tests.fused.operations import KINDS, OPERATIONS, real
from tests.groups.zoo import SL2

TOLERANCE = 1e-10
F64 = torch.float64
BATCHES = [(), (1,), (2,), (3,), (4,), (9,), (12,), (17,), (37,), (2, 3), (3, 3), (1, 4), (2, 1, 2)]
GROUPS = [
    *(SO3(), SE3(), Rn(3), Rn(4), Product(SO3(), Rn(3)), Product(SE3(), Rn(6)), Power(SO3(), 3)),
    *(SO(2), SE(2), SO(4), SU(2), SU(3), SL2, Product(Power(SE(2), 2), SU(2), Rn(1))),
]


def entries(group, g):
    batch = group.batch_shape(g)
    return [real(x).reshape(*batch, -1) for x in group.split(g)]


def field_of(group, chain, head, reads_time):
    """The closure that a user would pass. It holds its tensors and modules, and nothing that drew them."""

    def field(t, g, *given):
        features = entries(group, g)
        batch = features[0].shape[:-1]
        if reads_time:
            features.append(torch.sin(2 * t).expand(batch).unsqueeze(-1))
        features += [x.expand(*batch, -1) for x in given if isinstance(x, torch.Tensor)]
        values = [torch.cat(features, -1)]
        for function, source, operands in chain:
            values.append(function(values[source], *operands).reshape(*batch, -1))
        numbers = math.prod(x for x in given if isinstance(x, float))
        return numbers * head(torch.cat(values, -1)).tanh()

    return field


class RandomSolve:
    """Everything that a seed decides. `names` chooses the operations instead."""

    def __init__(self, seed, names=None):
        self._draw = draw = random.Random(seed)
        torch.manual_seed(seed)
        self.leaves = []
        self.group, self.batch = draw.choice(GROUPS), draw.choice(BATCHES)
        self.names = names or [draw.choice(list(draw.choice(KINDS))) for _ in range(draw.randint(1, 5))]
        self.g0 = self.group.exp(self._maybe_learned(torch.randn(*self.batch, self.group.dim, dtype=F64) / 2))
        method = draw.choice(["euler", "euler", "midpoint", "heun", "rk4", "dopri5"])
        intervals = draw.randint(1, 3)
        steps = 0.05 + 0.1 * torch.rand(intervals + 1, *draw.choice([(), (), self.batch]), dtype=F64)
        self.t = self._maybe_learned(draw.choice([1, 1, -1]) * steps.cumsum(0), 0.2)
        self.options = {"method": method} | ({"rtol": 1e-3, "atol": 1e-4} if method == "dopri5" else {})
        if self.group.has_cayley and draw.random() < 0.25:
            self.options["retraction"] = "cayley"
        if method != "dopri5" and draw.random() < 0.25:
            self.options["step_size"] = draw.choice([0.06, 0.02])
        self.checkpoints = draw.choice([None, None, None, 1, 2])
        self.controls = self._tensor(intervals, *self.batch, draw.randint(1, 3)) if draw.random() < 0.4 else None
        kinds = [lambda: self._tensor(*self.batch, 2), lambda: self._tensor(self._width()), lambda: 0.75]
        self.args = tuple(draw.choice(kinds)() for _ in range(draw.choice([0, 0, 1, 2])))
        reads_time = draw.random() < 0.5
        given = [x for x in (self.controls, *self.args) if isinstance(x, torch.Tensor)]
        width = sum(x.shape[-1] for x in (*entries(self.group, self.g0), *given)) + reads_time
        self.field = field_of(self.group, *self._chain(width), reads_time)

    def __str__(self):
        options = {key: x for key, x in self.options.items() if "tol" not in key} | {"checkpoints": self.checkpoints}
        return f"{self.names} on {self.group}, batch {self.batch}, t {tuple(self.t.shape)}, {options}"

    def _maybe_learned(self, x, chance=0.75):
        if self._draw.random() < chance:
            self.leaves.append(x.requires_grad_())
        return x

    def _tensor(self, *shape):
        """A constant, a leaf, or something computed from one."""
        x = self._maybe_learned(0.7 * torch.randn(shape, dtype=F64))
        return x.sin() if self._draw.random() < 0.25 else x

    def _width(self, least=2):
        like_the_batch = [n for n in (*self.batch, math.prod(self.batch)) if n >= least]
        if like_the_batch and self._draw.random() < 0.5:
            return self._draw.choice(like_the_batch)
        return self._draw.randint(least, least + 7)

    def _module(self, module):
        module.double()
        with torch.no_grad():
            for parameter in module.parameters():  # no ones and zeros, which would hide a missing term
                parameter += 0.1 * torch.randn_like(parameter)
        self.leaves += module.parameters()
        return module

    def _operand(self, spec, w, n):
        if callable(spec):
            return self._module(spec(w, n))
        sizes = {"w": (w,), "n": (n,), "B": self.batch}
        return self._tensor(
            *(size for letter in spec for size in (sizes[letter] if letter in sizes else [int(letter)]))
        )

    def _chain(self, width):
        """Links (function, the index of the value that it takes, operands), and a layer that reads all values."""
        chain, widths = [], [width]

        def add(function, source, operands):
            example = function(torch.randn(*self.batch, widths[source], dtype=F64), *operands)
            chain.append((function, source, operands))
            widths.append(example.numel() // math.prod(self.batch))
            return len(widths) - 1

        for name in self.names:
            function, specs, least = OPERATIONS[name]
            source = self._draw.choice([len(widths) - 1, self._draw.randrange(len(widths))])
            # Some entries of a group element are constant, and there kinks and ties have no one derivative.
            if source == 0 or not least <= widths[source] <= 40 or self._draw.random() < 0.5:
                layer = self._module(nn.Linear(widths[source], self._width(least)))
                source = add(lambda x, layer: layer(x), source, [layer])
            n = self._width()
            add(function, source, [self._operand(spec, widths[source], n) for spec in specs])
        return chain, self._module(nn.Linear(sum(widths), self.group.dim))

    def results(self, **options):
        """The path, then the gradient of a loss in each leaf."""
        given = {"controls": self.controls, "args": self.args} | self.options | options
        path = torch.cat(entries(self.group, odeint(self.field, self.g0, self.t, self.group, **given)), -1)
        loss = (path * torch.arange(path.numel(), dtype=F64).view_as(path).cos()).sin().sum()
        return path.detach(), *torch.autograd.grad(loss, self.leaves, retain_graph=True, materialize_grads=True)

    def error(self, backend="fused"):
        """The largest difference from backprop, in a tensor's own scale where that is above one."""
        stats = SolverStats()
        found = self.results(backend=backend, checkpoints=self.checkpoints, stats=stats)
        assert stats.backend == backend, stats
        pairs = zip(found, self.results(adjoint="autograd", backend="eager"), strict=True)
        return float(torch.stack([(x - y).abs().max() / y.abs().max().clamp_min(1) for x, y in pairs]).max())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first", type=int)
    parser.add_argument("stop", type=int)
    parser.add_argument("--each", action="store_true", help="each operation alone, or each of --only")
    parser.add_argument("--only", nargs="+", choices=list(OPERATIONS), metavar="OPERATION")
    parser.add_argument("--backend", default="fused", choices=["fused", "eager", "compiled"])
    parser.add_argument("--raise", dest="stop_at_errors", action="store_true", help="stop with the traceback")
    options = parser.parse_args()
    seeds = range(options.first, options.stop)
    if options.each:  # each with other seeds, so that between them they meet every group and batch
        names = options.only or OPERATIONS
        cases = [(1000 * list(OPERATIONS).index(name) + seed, [name]) for name in names for seed in seeds]
    else:
        cases = [(seed, options.only) for seed in seeds]
    failed, worst = 0, 0.0
    for seed, names in cases:
        solve = RandomSolve(seed, names)
        try:
            error = solve.error(options.backend)
            outcome, worst = (None, max(worst, error)) if error <= TOLERANCE else (f"error {error:.1e}", worst)
        except Exception as exception:
            if options.stop_at_errors:
                raise
            outcome = f"{type(exception).__name__}: {exception}"
        if outcome:
            failed += 1
            print(f"seed {seed}: {solve}\n    {outcome}", flush=True)
    print(f"{len(cases) - failed} of {len(cases)} agree, the worst of them to {worst:.1e}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
