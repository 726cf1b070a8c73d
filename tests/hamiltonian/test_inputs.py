"""Shapes, time grids, hard implicit solves and bad input."""

import math

import pytest
import torch
from torch import nn

from liegrad import SE3, SO3, SU, Rn, SolverError
from liegrad.groups import Power
from liegrad.hamiltonian import MechanicalHamiltonian, hamiltonian_flow
from tests.groups.zoo import assert_close
from tests.hamiltonian.systems import F64, MOMENTS, coupled, drag, mechanical, plain, state, times, top, weights_for

G = SO3()


@pytest.mark.parametrize("kind", [coupled, mechanical])
@pytest.mark.parametrize("batch", [(0,), (3,), (2, 1)])
def test_a_batch_with_a_grid_for_each_sample_equals_a_loop(batch, kind):
    h, (g0, mu0) = kind(G, weights_for(G)), state(G, *batch)
    t, controls = torch.rand(3, *batch, dtype=F64) / 3, torch.randn(2, *batch, 3, dtype=F64)

    def flow(index):
        rows = (slice(None), *index)
        options = {"step_size": 0.15, "force": drag(G), "controls": controls[rows]}
        return hamiltonian_flow(h, g0[index], mu0[index], t[rows], G, **options)

    mu0.requires_grad_()
    g, mu = flow(())
    assert (g.shape, mu.shape) == ((3, *batch, 3, 3), (3, *batch, 3))
    (grad,) = torch.autograd.grad(g.sum() + mu.square().sum(), mu0)
    for index in map(tuple, torch.ones(batch).nonzero().tolist()):
        one_g, one_mu = flow(index)
        assert_close((g[:, *index], mu[:, *index]), (one_g, one_mu))
        assert_close(grad[index], torch.autograd.grad(one_g.sum() + one_mu.square().sum(), mu0)[0][index])


def test_a_single_time_and_a_repeated_one_change_nothing():
    g0, mu0 = state(G)
    for t in ([2.0], [2.0, 2.0]):
        g, mu = hamiltonian_flow(plain(top()), g0, mu0.requires_grad_(), t, G, force=lambda t, g, mu: -mu)
        assert_close((g[-1], mu[-1]), (g0, mu0))
        assert_close(torch.autograd.grad(mu[-1].sum(), mu0)[0], torch.ones_like(mu0))


@pytest.mark.parametrize("order", [1, 2, 4])
def test_held_torques_add_up_exactly_and_time_stays_in_range(order):
    seen, torques = [], times(1, 0.5, -0.5, 0.3).outer(times(0, 0, 1))

    def force(t, g, mu, u):
        seen.append(float(t))
        return u

    body, start = MechanicalHamiltonian(MOMENTS), (G.identity(dtype=F64), times(0, 0, 0))
    g, mu = hamiltonian_flow(body, *start, range(5), G, order=order, force=force, controls=torques)
    assert_close(mu[-1], times(0, 0, 1.3))
    assert 0 <= min(seen) <= max(seen) <= 4
    if order > 1:
        assert_close(G.log(g[-1]), times(0, 0, (0.5 + 1.25 + 1.25 + 1.15) / 2.8))


def test_large_stamps_lose_nothing_in_float32():
    g0, mu0 = state(G)
    t = 1403636580.0 + 0.0625 * torch.arange(4, dtype=F64)
    single = hamiltonian_flow(top(MOMENTS.float()), g0.float(), mu0.float(), t, G)
    assert_close([x.double() for x in single], list(hamiltonian_flow(top(), g0, mu0, t - t[0], G)), 2e-6)


@pytest.mark.parametrize("path", [lambda h: h, plain], ids=["mechanical", "general"])
def test_a_small_moment_beside_a_large_mass_in_float32(path):
    inertia, group = times(1.4e-5, 1.7e-5, 2.9e-5, 0.03, 0.03, 0.03), SE3()
    g0, velocity = state(group, 8)
    inertias = inertia, inertia.float()
    exact, single = (
        hamiltonian_flow(
            path(MechanicalHamiltonian(x)), g0.to(x), (3 * velocity * inertia).to(x), [0, 0.01, 0.02], group
        )[1]
        for x in inertias
    )
    assert ((exact - single) / inertia).abs().max() < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("rate", [5.0, 30.0, 1e3])
def test_damping_too_stiff_for_plain_iteration(rate, dtype):
    mu0 = torch.ones(1, dtype=dtype, requires_grad=True)
    _, mu = hamiltonian_flow(
        lambda g, mu: mu.square().sum() / 2, mu0 * 0, mu0, [0, 0.1], Rn(1), order=1, force=lambda t, g, mu: -rate * mu
    )
    expected = torch.full_like(mu0, 1 / (1 + rate / 10))  # backward Euler
    assert_close((mu[1], torch.autograd.grad(mu[1], mu0)[0]), (expected, expected), 100 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("path", [lambda h: h, plain], ids=["mechanical", "general"])
def test_steps_of_more_than_a_radian(path):
    g0, mu0 = state(G, 16)
    mu0 = 2.4 * mu0 / (mu0 / MOMENTS).norm(dim=-1, keepdim=True) * torch.linspace(0, 1, 16).unsqueeze(-1)
    g, mu = hamiltonian_flow(path(MechanicalHamiltonian(MOMENTS)), g0, mu0, [0, 0.6], G, order=1)
    u = G.log(g[0].mT @ g[1])
    assert_close((G.dexp_inverse(u).mT @ (u * MOMENTS / 0.6).unsqueeze(-1)).squeeze(-1), mu[0])


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_rest_at_an_equilibrium_that_rounding_blurs(dtype):
    weights, g0 = torch.randn(12, 16, dtype=dtype), G.random(32, dtype=dtype)
    rest = (torch.cat([g0.flatten(-2), torch.zeros(32, 3, dtype=dtype)], -1) @ weights).sin()

    def h(g, mu):
        return ((torch.cat([g.flatten(-2), mu], -1) @ weights).sin() - rest).square().sum(-1) / 50

    g, mu = hamiltonian_flow(h, g0, torch.zeros(32, 3, dtype=dtype), [0, 0.1, 0.2], G)
    assert_close((g[-1], mu[-1]), (g0, mu[0]), 100 * torch.finfo(dtype).eps)


def test_bodies_that_interact_keep_their_total_momentum():
    group = Power(G, 2)
    h = MechanicalHamiltonian(MOMENTS.repeat(2), lambda g: (g[0] * g[1]).sum())
    g, mu = hamiltonian_flow(h, *state(group), torch.arange(6) * 0.1, group)
    each = (g @ mu.reshape(6, 2, 3, 1)).squeeze(-1)
    assert each.sum(1).std(0).max() < 1e-14 < 0.01 < each[:, 0].std(0).max()


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_step_with_no_solution_is_an_error_with_its_time(unit, dtype):
    mu0 = unit * torch.tensor([[0.01], [1.0]], dtype=dtype)
    with pytest.raises(SolverError, match=r"not converge between t = 0.1 and t = 1.1, for sample \[1\].*step_size"):
        hamiltonian_flow(
            lambda g, mu: mu.square().sum(-1) / unit,
            0 * mu0,
            mu0,
            [0, 0.1, 1.1],
            Rn(1),
            force=lambda t, g, mu: mu * mu / unit,
        )


def test_too_few_iterations_are_an_error():
    with pytest.raises(SolverError, match="max_iterations=2"):
        hamiltonian_flow(plain(top()), *state(G), [0, 0.2], G, max_iterations=2)


@pytest.mark.parametrize("path", [lambda h: h, plain], ids=["mechanical", "general"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_blow_up_is_an_error_with_its_time(order, path):
    def force(t, g, mu):
        return mu * (math.nan if t > 0.25 else 0)

    start = 0.3 if order == 1 else 0.2
    with pytest.raises(SolverError, match=f"finite between t = {start} and"):
        hamiltonian_flow(path(top()), *state(G), [0, 0.5], G, step_size=0.1, force=force, order=order)


def test_randomness_inside_the_solve_is_named():
    with pytest.raises(SolverError, match="dropout"):
        hamiltonian_flow(lambda g, mu: nn.functional.dropout(mu).square().sum(-1), *state(G, 9), [0, 0.1], G)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": 3}, "order must be 1, 2 or 4"),
        ({"retraction": "qr"}, "Unknown retraction"),
        ({"group": SO3}, "parentheses"),
        ({"group": SU(3), "retraction": "cayley"}, "Cayley"),
        ({"backend": "jit"}, "Unknown backend"),
        ({"step_size": -1}, "step_size must be positive"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"max_iterations": 0}, "max_iterations must be"),
        ({"args": torch.ones(2)}, "args must be a tuple"),
        ({"g0": 2 * G.identity(2, dtype=F64)}, "far from the group"),
        ({"mu0": torch.ones(3)}, r"mu0 must have .* \(2, 3\)"),
        ({"mu0": [1, 2, 3]}, "mu0 must be a real tensor"),
        ({"mu0": torch.full((2, 3), math.nan)}, "not finite"),
        ({"t": torch.ones(2, 3)}, "t must have shape"),
        ({"controls": torch.ones(2, 2, 1)}, "one row for each interval"),
        ({"controls": torch.ones(1, 2, 1)}, r"potential\(g, u\).*Controls go to the force"),
        ({"controls": torch.ones(1, 2, 1), "h": MechanicalHamiltonian(MOMENTS)}, "Nothing takes the controls"),
        ({"h": lambda t, g, mu: 0}, r"h\(g, mu\)"),
        ({"h": lambda g, mu: mu.sum()}, "one real number for each sample"),
        ({"h": lambda g, mu: mu[:, :1]}, r"\(2,\), got .* \(2, 1\)"),
        ({"force": lambda g, mu: mu}, r"force\(t, g, mu\)"),
        ({"force": lambda t, g, mu: mu[0]}, "The force must return"),
        ({"h": MechanicalHamiltonian(-MOMENTS)}, "not positive definite"),
        ({"h": MechanicalHamiltonian(MOMENTS[:2])}, "inertia must have shape"),
    ],
)
def test_bad_input_is_named(change, message):
    g0, mu0 = state(G, 2)
    with pytest.raises((ValueError, TypeError), match=message):
        hamiltonian_flow(**{"h": top(), "g0": g0, "mu0": mu0, "t": [0, 0.1], "group": G} | change)
