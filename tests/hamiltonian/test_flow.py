"""What the integrator computes: its equations, orders and conserved quantities."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from liegrad import SE3, SO3, Product, Rn, odeint
from liegrad.hamiltonian import (
    MechanicalHamiltonian,
    energy,
    group_defect,
    hamiltonian_flow,
    momentum_map,
    reduced_flow,
    symplectic_defect,
)
from tests.groups.zoo import GROUPS, assert_close, entries, retractions
from tests.hamiltonian.systems import (
    F64,
    MOMENTS,
    coupled,
    derivatives,
    drag,
    last,
    mechanical,
    numbers,
    plain,
    state,
    times,
    top,
    weights_for,
)

G = SO3()


@pytest.mark.parametrize("group", GROUPS, ids=repr)
def test_a_step_follows_the_lie_poisson_equations(group):
    h, (g, mu), size = coupled(group, weights_for(group)), state(group), 1e-4
    xi, slope = derivatives(group, h, g, mu)
    for name in retractions(group):
        (after, mu_after), (before, mu_before) = (
            last(group, hamiltonian_flow(h, g, mu, [0, end], group, retraction=name)) for end in (size, -size)
        )
        assert_close(
            (entries(group, after) - entries(group, before)) / (2 * size), entries(group, group.tangent(g, xi)), 1e-6
        )
        assert_close((mu_after - mu_before) / (2 * size), group.coad(xi, mu) - slope, 1e-6)


@pytest.mark.parametrize("group", GROUPS, ids=repr)
def test_the_symplectic_form_is_kept_on_every_group(group):
    h, name = coupled(group, weights_for(group)), retractions(group)[-1]

    def step(g, mu):
        return last(
            group, hamiltonian_flow(h, g, mu, [0, 0.2], group, order=1 if group.dim > 8 else 2, retraction=name)
        )

    assert symplectic_defect(step, *state(group, 2), group).max() < 1e-12


@pytest.mark.parametrize("name", ["exp", "cayley"])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_symplectic_form_is_kept_at_every_order(order, name):
    h = coupled(G, weights_for(G))

    def flow(g, mu):
        return last(G, hamiltonian_flow(h, g, mu, [0, 0.3, 0.5], G, order=order, retraction=name))

    assert symplectic_defect(flow, *state(G, 3), G).max() < 1e-12


def test_the_symplectic_defect_sees_damping():
    def flow(g, mu):
        return last(G, hamiltonian_flow(top(), g, mu, [0, 0.2], G, force=lambda t, g, mu: -mu))

    assert symplectic_defect(flow, *state(G), G) > 0.1


def _by_scipy(g, mu, u, forced):
    """h = ½ (1 + R₁₂/3) ⟨μ, μ/I⟩ + R₃₁ with its derivatives written out, on the matrix entries."""

    def rates(t, y):
        rotation, m = y[:9].reshape(3, 3), y[9:]
        xi = (1 + rotation[0, 1] / 3) * m / MOMENTS.numpy()
        slope = np.cross([0, m @ (m / MOMENTS.numpy()) / 6, 0], rotation[0]) + np.cross([1, 0, 0], rotation[2])
        force = forced * (u.numpy() * np.cos(3 * t) - m * rotation[0, 1] ** 2 / 2)
        return np.concatenate([np.cross(rotation, xi).ravel(), np.cross(m, xi) - slope + force])

    return torch.tensor(solve_ivp(rates, (0, 1), numbers(G, (g, mu)), "DOP853", rtol=1e-13, atol=1e-13).y[:, -1])


@pytest.mark.parametrize(("name", "forced"), [("exp", False), ("cayley", False), ("exp", True), ("cayley", True)])
@pytest.mark.parametrize(("order", "count"), [(1, 16), (2, 8), (4, 4)])
def test_orders_for_a_non_separable_hamiltonian(order, count, name, forced):
    def h(g, mu):
        return (1 + g[..., 0, 1] / 3) * (mu * mu / MOMENTS).sum(-1) / 2 + g[..., 2, 0]

    (g, mu), u = state(G), torch.randn(3, dtype=F64)
    # Two samples of one flow: the first takes `count` steps and then stands still, and the second takes twice as many.
    t = (torch.arange(2 * count + 1, dtype=F64).unsqueeze(-1) / times(count, 2 * count)).clamp_max(1)
    options = {"force": drag(G), "controls": u.expand(2 * count, 2, 3)} if forced else {}
    with torch.no_grad():
        found = hamiltonian_flow(h, g.expand(2, 3, 3), mu.expand(2, 3), t, G, order=order, retraction=name, **options)
    coarse, fine = (numbers(G, last(G, found)) - _by_scipy(g, mu, u, forced)).norm(dim=-1)
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_a_free_body_keeps_its_spatial_momentum(order):
    body = MechanicalHamiltonian(MOMENTS)
    g, mu = hamiltonian_flow(body, *state(G, 3), torch.arange(200 // order**2) * 0.1, G, order=order)
    assert_close(momentum_map(g, mu, G), (g[0] @ mu[0].unsqueeze(-1)).squeeze(-1).expand_as(mu), 1e-13)
    assert group_defect(g, G).max() < 1e-14


def test_a_body_in_a_fluid_keeps_all_six_momenta():
    group = SE3()
    body = MechanicalHamiltonian(mechanical(group, weights_for(group)).inertia)
    momentum = momentum_map(*hamiltonian_flow(body, *state(group), torch.arange(30) * 0.1, group), group)
    assert_close(momentum, momentum[:1].expand_as(momentum))


def test_a_heavy_top_keeps_its_vertical_momentum_and_a_bounded_energy():
    g, mu = hamiltonian_flow(top(), *state(G, 4), torch.arange(601) * 0.15, G, retraction="cayley")
    change = (momentum_map(g, mu, G) - momentum_map(g[0], mu[0], G)).abs().amax((0, 1))
    assert change[2] < 1e-13
    assert change[:2].min() > 0.1
    error = (energy(top(), g, mu, G) - top()(g[0], mu[0])).abs()
    assert (error[400:].amax(0) < 1.5 * error[:200].amax(0)).all()
    assert error.max() < 0.03


def test_momentum_is_kept_however_roughly_the_step_is_solved():
    g, mu = hamiltonian_flow(plain(top()), *state(G), torch.arange(20) * 0.1, G, tolerance=1e-2)
    assert momentum_map(g, mu, G)[:, 2].std() < 1e-14


@pytest.mark.parametrize("order", [2, 4])
def test_even_orders_are_reversible(order):
    g, mu = hamiltonian_flow(coupled(G, weights_for(G)), *state(G), [0, 0.3, 0], G, order=order)
    assert_close((g[2], mu[2]), (g[0], mu[0]))


@pytest.mark.parametrize("name", ["exp", "cayley"])
def test_the_degenerate_adjoint_hamiltonian_covers_the_euler_solve(name):
    def field(t, g):
        return (g[..., 0, :] + g[..., :, 2]).sin()

    (g0, mu0), t = state(G, 2), torch.linspace(0, 1, 6, dtype=F64)
    g, _ = hamiltonian_flow(lambda g, mu: (mu * field(0, g)).sum(-1), g0, mu0, t, G, order=1, retraction=name)
    assert_close(g, odeint(field, g0, t, G, method="euler", retraction=name))


@pytest.mark.parametrize(("group", "order"), [(G, 1), (G, 4), (SE3(), 2), (Product(SO3(), Rn(2)), 2)], ids=repr)
@pytest.mark.parametrize("force", ["none", "held", "drag"])
def test_the_mechanical_path_takes_the_same_steps(group, order, force):
    h, start = mechanical(group, weights_for(group)), state(group, 2)
    options = {"force": drag(group) if force == "drag" else lambda t, g, mu, u: u}
    options = {} if force == "none" else options | {"controls": torch.randn(2, 2, group.dim, dtype=F64)}
    fast, general = (hamiltonian_flow(f, *start, [0, 0.1, 0.3], group, order=order, **options) for f in (h, plain(h)))
    assert_close(fast, general)


@pytest.mark.parametrize(("order", "each"), [(1, 1), (2, 1), (4, 6)])
def test_the_mechanical_path_evaluates_the_potential_outside_the_solve(order, each):
    calls = []

    def potential(g):
        calls.append(None)
        return g[..., 2, 2]

    hamiltonian_flow(MechanicalHamiltonian(MOMENTS, potential), *state(G), torch.arange(11) * 0.1, G, order=order)
    assert 10 * each <= len(calls) <= 10 * each + 2


def test_a_subclass_with_its_own_energy_is_not_taken_for_mechanical():
    class Doubled(MechanicalHamiltonian):
        def forward(self, g, mu):
            return 2 * super().forward(g, mu)

    start = state(G)
    doubled = hamiltonian_flow(Doubled(MOMENTS), *start, [0, 0.1], G)
    assert_close(doubled, hamiltonian_flow(MechanicalHamiltonian(MOMENTS), *start, [0, 0.2], G))


@pytest.mark.parametrize("group", [G, SE3()], ids=repr)
@pytest.mark.parametrize("order", [1, 2])
def test_the_reduced_flow_with_reconstruction_is_the_full_one(group, order):
    def reduced(mu):
        return (mu * mu * torch.arange(1, group.dim + 1)).sum(-1) / 4 + mu[..., 0] ** 4 / 10

    (g0, mu0), t = state(group, 2), times(0, 0.1, 0.2)
    full = hamiltonian_flow(lambda g, mu: reduced(mu), g0, mu0, t, group, order=order)
    motion, mu = reduced_flow(reduced, mu0, t, group, order=order)
    assert_close((group.compose(g0, motion), mu), full)


def test_a_declared_invariance_is_checked():
    def spatial(g, mu):  # uses g, and yet does not change with it
        return (g @ mu.unsqueeze(-1)).square().sum((-2, -1)) + mu[..., 0]

    start, t = state(G, 2), times(0, 0.1)
    assert_close(hamiltonian_flow(spatial, *start, t, G, left_invariant=True), hamiltonian_flow(spatial, *start, t, G))
    upright = MechanicalHamiltonian(MOMENTS, lambda g: g[..., 2, 2])
    with pytest.raises(ValueError, match="declared left_invariant"):
        hamiltonian_flow(upright, G.identity(dtype=F64), times(0, 0, 1), t, G, left_invariant=True)

    def wall(g, mu):
        return (mu.square() / 2 + (g - 2).relu() ** 3).sum(-1)

    with pytest.raises(ValueError, match="declared left_invariant"):
        hamiltonian_flow(wall, times(0), times(1), [0, 3], Rn(1), step_size=0.5, left_invariant=True)


def test_a_false_invariance_is_caught_far_from_the_origin_in_float32():
    start = SE3().from_parts(torch.eye(3), torch.tensor([1e3, 0, 0])), torch.tensor([0.1, 0.2, 0.3, 5, 0, 0])
    with pytest.raises(ValueError, match="declared left_invariant"):
        hamiltonian_flow(lambda g, mu: mu @ mu / 2 + 9.81 * g[2, 3], *start, [0, 0.1], SE3(), left_invariant=True)
