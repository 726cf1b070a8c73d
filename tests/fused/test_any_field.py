"""Fields as users write them, on every group and method, against backpropagation through the eager steps."""

import numpy as np
import pytest
import torch
from torch import nn

from liegrad import SE, SE3, SO, SO3, SU, MatrixGroup, Power, Product, Rn, SolverStats, odeint
from liegrad.solve.form import flatten_state
from tests.fused.solves import assert_close

AFFINE = MatrixGroup(np.array([[[1.0, 0], [0, 0]], [[0, 1], [0, 0]]]), "Affine")
GROUPS = [
    SO3(),
    SE3(),
    SO(2),
    SO(4),
    SE(2),
    SE(4),
    SU(2),
    SU(3),
    Rn(2),
    AFFINE,
    Product(Power(SU(2), 2), Power(SE3(), 2)),
]


class Field(nn.Module):
    def __init__(self, group):
        super().__init__()
        self.group, width = group, flatten_state(group, group.identity()).shape[-1]
        self.first, self.last = nn.Linear(width + 2, 5).double(), nn.Linear(5, group.dim).double()

    def forward(self, t, g, u, context):
        hidden = self.first(torch.cat([flatten_state(self.group, g), u], -1))
        return self.last(torch.sin(2 * hidden + context * t[..., None]))


def both(group, batch, t=(0.0, 0.4, 0.7), **options):
    field, t = Field(group), torch.as_tensor(t, dtype=torch.float64).requires_grad_()
    start = [x.requires_grad_() for x in group.split(group.random(*batch, dtype=torch.float64))]
    controls = torch.randn(len(t) - 1, *batch, 2, dtype=torch.float64, requires_grad=True)
    context = torch.randn(*batch, 5, dtype=torch.float64, requires_grad=True)
    results, stats = [], [SolverStats(), SolverStats()]
    reference = options | {"backend": "eager", "adjoint": "autograd", "checkpoints": None}
    for own, chosen in zip(stats, (options | {"backend": "fused"}, reference), strict=True):
        path = odeint(field, group.join(start), t, group, controls=controls, args=(context,), stats=own, **chosen)
        loss = flatten_state(group, path).mul(3).cos().sum()
        results.append(
            [*group.split(path), *torch.autograd.grad(loss, [t, controls, context, *start, *field.parameters()])]
        )
    assert_close(*results, 1e-10)
    assert stats[0].backend == "fused" and (stats[0].steps, stats[0].rejected) == (stats[1].steps, stats[1].rejected)


@pytest.mark.parametrize("group", GROUPS, ids=repr)
@pytest.mark.parametrize("method", ["euler", "rk4"])
def test_groups(group, method):
    both(group, (5,), method=method, step_size=0.04 if method == "euler" else None)


@pytest.mark.parametrize("group", [SE3(), SO(4), SU(2)], ids=repr)
def test_the_cayley_map(group):
    both(group, (3,), method="heun", retraction="cayley")


@pytest.mark.parametrize("group", [SO(4), SU(3)], ids=repr)
def test_steps_that_the_matrix_exponential_must_halve(group):
    both(group, (9,), [0.0, 0.01, 40.0], method="euler")


@pytest.mark.parametrize(("batch", "checkpoints"), [((), None), ((5,), 2), ((2, 19), None)])
def test_adaptive_steps(batch, checkpoints):
    both(Product(SO3(), Rn(2)), batch, method="dopri5", rtol=1e-7, checkpoints=checkpoints)


@pytest.mark.parametrize("method", ["midpoint", "dopri5"])
def test_a_grid_for_each_sample(method):
    both(SE3(), (2, 3), torch.rand(3, 2, 3).cumsum(0), method=method, step_size=0.3, checkpoints=1)


@pytest.mark.parametrize("batch", [(), (8,)])
def test_networks_of_t_alone(batch):
    embedding = nn.Sequential(nn.Linear(1, 8), nn.SiLU(), nn.Linear(8, 8), nn.LayerNorm(8)).double()
    weights = nn.Linear(8, 64).double()

    def field(t, x):
        code = embedding(t.view(1))
        return torch.sin(x * code) @ weights(code).tanh().view(8, 8)

    t, start, found = torch.tensor([0, 0.4, 1]).double().requires_grad_(), torch.randn(*batch, 8).double(), []
    for options in ({"backend": "fused"}, {"adjoint": "autograd"}):
        path = odeint(field, start, t, Rn(8), **options)
        found.append(torch.autograd.grad(path.cos().sum(), [t, *embedding.parameters(), *weights.parameters()]))
    assert_close(*found, 1e-10)


def test_a_lagrangian_written_for_one_sample():
    network = nn.Sequential(nn.Linear(2, 6), nn.Softplus(), nn.Linear(6, 1)).double()
    mass = torch.func.jacrev(torch.func.grad(lambda v: network(v).sum() + v @ v))
    field, found = torch.func.vmap(lambda v: torch.linalg.solve(mass(v), v)), []
    for options in ({"backend": "fused"}, {"adjoint": "autograd"}):
        path = odeint(lambda t, v: field(v), torch.eye(3, 2).double(), [0, 0.5], Rn(2), method="heun", **options)
        found.append(torch.autograd.grad(path.cos().sum(), network[0].weight))
    assert_close(*found, 1e-10)


def test_second_derivatives_are_those_of_the_solve_that_was_run():
    found = []
    for backend in ("fused", "eager"):
        w = torch.tensor([0.5, -1.0], dtype=torch.float64, requires_grad=True)
        end = odeint(lambda t, x, w=w: (w * x).sin(), torch.ones(3, 2).double(), [0, 1, 2], Rn(2), backend=backend)[-1]
        w.data.mul_(3)
        (slope,) = torch.autograd.grad(end.square().sum(), w, create_graph=True)
        found.append([slope, *torch.autograd.grad(slope.square().sum(), w)])
    assert_close(*found, 1e-12)
