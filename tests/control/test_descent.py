"""Optimisation on the group."""

import copy
import math

import pytest
import torch

from liegrad import SE3, SO3, SU, Product, Rn, SolverError
from liegrad.control import GroupParameter, minimize
from tests.groups.zoo import assert_close, entries
from tests.hamiltonian.systems import F64, state, times

G = SO3()


@pytest.mark.parametrize("name", ["exp", "cayley"])
def test_wahbas_problem_ends_at_the_polar_factor(name):
    matrix, seen = G.random(4, dtype=F64) + torch.randn(4, 3, 3, dtype=F64) / 4, []
    start = G.random(4, dtype=F64)
    result = minimize(
        lambda g: -(g * matrix).sum((-2, -1)), start, G, retraction=name, tolerance=1e-6, callback=seen.append
    )
    u, _, vh = torch.linalg.svd(matrix)
    assert result.converged.all()
    assert_close(result.point, u @ vh, 1e-5)
    for before, after in zip(seen, seen[1:], strict=False):  # noqa: RUF007
        assert ((after.costs[-1] < before.costs[-1]) | before.converged).all()
        assert G.defect(after.point).max() < 1e-15
    # The first step runs along the gradient.
    gradient, step = -G.covector(start, matrix), G.log(start.mT @ seen[1].point)
    assert_close(torch.cosine_similarity(gradient, step, -1), -torch.ones(4, dtype=F64))


def test_each_problem_of_a_batch_has_its_own_line_search():
    stiffness, (start, _) = times(1e-3, 1, 1e3), state(G, 3)
    together = minimize(lambda g: stiffness * (3 - g.diagonal(0, -2, -1).sum(-1)), start, G, max_iterations=3)
    for i in range(3):
        alone = minimize(lambda g, i=i: stiffness[i] * (3 - g.trace()), start[i], G, max_iterations=3)
        assert_close(together.point[i], alone.point, 1e-9)


@pytest.mark.parametrize("group", [SE3(), Product(SU(2), Rn(2))], ids=repr)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_scalar_cost_of_a_whole_batch(group, mode):
    with mode():
        target, start = state(group, 2)[0], state(group, 2)[0]
        result = minimize(lambda g: (entries(group, g) - entries(group, target)).square().sum(), start, group)
    assert result.converged
    assert (result.costs.diff() < 0).all()
    assert group.distance(result.point, target).max() < 1e-7


def test_memory_helps_an_ill_conditioned_problem():
    stiffness, start = torch.logspace(0, 3, 8, dtype=F64), torch.randn(2, 8, dtype=F64)
    plain, remembering = (
        minimize(lambda x: (stiffness * x * x).sum(-1), start, Rn(8), memory=memory, max_iterations=70)
        for memory in (0, 20)
    )
    assert remembering.converged.all()
    assert not plain.converged.any()
    assert remembering.point.abs().max() < 1e-8
    assert (remembering.costs.diff(dim=0) <= 0).all()


@pytest.mark.parametrize("raises", [False, True])
def test_a_failed_trial_is_a_step_too_long(raises):
    def cost(x):
        if raises and x < 0:
            raise SolverError("blew up")
        return (100 * x - x.log()).sum()

    assert_close(minimize(cost, times(0.3), Rn(1)).point, times(0.01), 1e-8)


def test_it_stops_and_says_so_when_no_step_helps():
    result = minimize(lambda x: (1e6 + (x - 0.3) ** 4).sum(), times(1), Rn(1), tolerance=0)
    assert not result.converged
    assert len(result.costs) < 100
    assert (result.costs.diff() < 0).all()


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda g: g[0], "cost must return"),
        (lambda g: g.detach().sum(), "no graph"),
        (lambda g: g.sum() * math.nan, "not finite at g0"),
    ],
)
def test_a_bad_cost_is_named(cost, message):
    with pytest.raises(ValueError, match=message):
        minimize(cost, G.identity(), G)


@pytest.mark.parametrize(
    ("group", "optimizer", "options", "steps"),
    [
        (G, torch.optim.SGD, {"lr": 0.1}, 60),
        (SE3(), torch.optim.Adam, {"lr": 0.05, "betas": (0.7, 0.99)}, 120),
        (Product(SU(2), Rn(2)), torch.optim.LBFGS, {"line_search_fn": "strong_wolfe"}, 2),
    ],
)
def test_any_optimiser_trains_a_group_parameter(group, optimizer, options, steps):
    target, parameter = state(group, 2)[0], GroupParameter(group, state(group, 2)[0])
    optimizer = optimizer(parameter.parameters(), **options)

    def closure():
        optimizer.zero_grad()
        loss = (entries(group, parameter()) - entries(group, target)).square().sum()
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    assert group.distance(parameter(), target).max() < 1e-3
    assert group.defect(parameter()).max() < 1e-14


def test_recentred_sgd_is_descent_on_the_group_and_can_turn_for_ever():
    g, matrix = state(G)[0], torch.randn(3, 3, dtype=F64)
    parameter = GroupParameter(G, g)
    optimizer = torch.optim.SGD(parameter.parameters(), lr=0.5)
    for _ in range(30):
        optimizer.zero_grad()
        (parameter() * (g @ matrix)).sum().backward()
        optimizer.step()
        parameter.recenter()
        g = g @ G.exp(-0.5 * G.covector(g, g @ matrix))
    assert_close(parameter(), g)


def test_a_group_parameter_is_copied_converted_and_saved():
    group = Product(SU(2), G)
    parameter = GroupParameter(group, group.random())
    double = copy.deepcopy(parameter).double()
    assert group.defect(double()) < 1e-12
    fresh = GroupParameter(group)
    fresh.load_state_dict(parameter.state_dict())
    assert_close(fresh(), parameter(), 0)
