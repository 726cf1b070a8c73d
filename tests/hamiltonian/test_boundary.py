"""The Type II boundary problem."""

import math

import pytest
import torch
from torch.nn.utils import parametrize

from liegrad import SE3, SO3, SU, Product, Rn, SolverError, odeint
from liegrad.hamiltonian import MechanicalHamiltonian, hamiltonian_flow, solve_type2
from tests.groups.zoo import assert_close, entries
from tests.hamiltonian.systems import F64, coupled, drag, gradcheck, mechanical, numbers, state, times, top, weights_for

G = SO3()


@pytest.mark.parametrize(
    ("group", "name"), [(G, "exp"), (G, "cayley"), (SE3(), "exp"), (Product(SU(2), Rn(1)), "cayley")], ids=repr
)
def test_the_adjoint_hamiltonian_gives_the_momentum_of_the_backward_pass(group, name):
    def field(t, g):
        return (entries(group, g) @ weights).sin()

    weights, (g0, mu1), t = weights_for(group), state(group, 2), times(0, 0.2, 0.3, 0.5)
    start = [x.clone().requires_grad_() for x in group.split(g0)]
    end = [x[-1] for x in group.split(odeint(field, group.join(start), t, group, method="euler", retraction=name))]
    grads = torch.autograd.grad(end, start, group.split(group.ambient(group.join(end), mu1)))
    _, mu = solve_type2(lambda g, mu: (mu * field(0, g)).sum(-1), g0, mu1, t, group, order=1, retraction=name)
    assert_close(mu[0], group.covector(g0, group.join(grads)))


@pytest.mark.parametrize(("order", "segments"), [(1, 3), (2, 1), (2, 2)])
def test_it_finds_the_start_of_a_known_trajectory(order, segments):
    (g0, mu0), t = state(G, 2), times([0, 0], [0.2, -0.1], [0.3, -0.3], [0.6, -0.4])
    options = {"order": order, "step_size": 0.25, "force": drag(G), "controls": torch.randn(3, 2, 3, dtype=F64)}
    known = hamiltonian_flow(top(), g0, mu0, t, G, **options)
    found = solve_type2(top(), g0, known[1][-1], t, G, segments=segments, **options)
    assert_close(found, known)
    assert not found[1].requires_grad


@pytest.mark.parametrize(("kind", "segments"), [(coupled, 1), (mechanical, 2)])
def test_gradcheck_in_both_ends_the_parameters_and_the_times(kind, segments):
    def solve(g0, mu1, weights, t):
        return numbers(G, solve_type2(kind(G, weights), g0, mu1, t, G, segments=segments, retraction="cayley"))

    gradcheck(solve, *state(G), weights_for(G), times(0, 0.1, 0.25)[: segments + 1])


def test_a_long_optimal_control_problem_needs_segments_and_gets_them():
    def h(x, p):  # ẋ = u with the running cost ½ (x² + u²), whose trajectories part like eᵗ
        return (x * x - p * p).sum(-1) / 2

    t, start = times(0, 10, 32), times(1).requires_grad_()
    with pytest.raises(SolverError, match="segments"):
        solve_type2(h, start, times(0), t, Rn(1), step_size=1.0, segments=1, max_iterations=3)
    x, p = solve_type2(h, start, times(0), t, Rn(1), step_size=1.0, max_iterations=3)
    rate = math.acosh(1.5)  # Störmer–Verlet's, at a step of one
    exact = (rate * (32 - t)).cosh() / math.cosh(rate * 32)
    torch.testing.assert_close(x[:, 0], exact, rtol=1e-9, atol=0)
    assert_close(torch.autograd.grad(x[1], start)[0], exact[1:2])
    assert p[-1].abs() < 1e-25


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_runs_without_gradients_and_in_float32(mode):
    g0, mu1 = state(G, 2)
    expected = solve_type2(top(), g0, mu1, [0, 0.2], G)
    with mode():
        found = solve_type2(top(times(1, 2, 2.8).float()), g0.float(), mu1.float(), [0, 0.2], G)
    assert_close([x.double() for x in found], list(expected), 2e-6)


def test_an_empty_batch_and_a_single_time():
    assert solve_type2(top(), *state(G, 0), [0, 0.2], G)[1].shape == (2, 0, 3)
    g0, mu1 = state(G)
    assert_close(solve_type2(top(), g0, mu1, [0.0], G, guess=0 * mu1)[1][0], mu1)


def test_failure_is_reported():
    def squash(t, x, p):  # the one step ends on tanh p, which never reaches 3
        return p.tanh() - p if t > 1 else 0 * p

    with pytest.raises(SolverError, match="solve_type2 did not converge"):
        solve_type2(lambda x, p: 0 * p.sum(), times(0), times(3), [0, 2], Rn(1), force=squash)
    with pytest.raises(SolverError, match="after 1 Newton steps"):
        solve_type2(top(), *state(G), [0, 0.5, 1], G, max_iterations=1)
    with pytest.raises(ValueError, match="segments must be"):
        solve_type2(top(), *state(G), [0, 1], G, segments=2)


def test_samples_that_interact_are_refused_a_gradient():
    stiffness = times(0.7).requires_grad_()
    h = MechanicalHamiltonian(times(1), lambda x: stiffness * (x - x.mean(0)).square().sum(-1))
    with pytest.raises(RuntimeError, match="mixes the samples"):
        solve_type2(h, *state(Rn(1), 3), [0, 0.1, 0.2], Rn(1))


def test_a_cached_parametrisation_keeps_its_gradient():
    h, ends = MechanicalHamiltonian(torch.nn.Parameter(times(0.5))), state(Rn(1))
    parametrize.register_parametrization(h, "inertia", torch.nn.Softplus())
    with parametrize.cached():
        x, _ = solve_type2(h, *ends, [0, 0.5, 1], Rn(1), segments=2)
    exact = ends[0] + ends[1] / h.inertia
    assert_close(*(torch.autograd.grad(end, list(h.parameters())) for end in (x[-1], exact)))
