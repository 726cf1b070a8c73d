"""The kernel's flows against the eager ones, whose gradients are tested against finite differences and backprop."""

import pytest
import torch

from liegrad import SE3, SO, SO3, SU, Power, Product, Rn, SolverStats, hamiltonian_flow, solve_type2
from liegrad.hamiltonian import MechanicalHamiltonian
from liegrad.solve.form import flatten_state
from tests.fused.solves import assert_close


def leaf(*shape, scale=1.0, shift=0.0):
    return (scale * torch.rand(shape, dtype=torch.float64) + shift).requires_grad_()


def both(group, batch, mechanical, force=None, solve=hamiltonian_flow, own_times=False, own_inertia=False, **options):
    weights, gains = leaf(flatten_state(group, group.identity()).shape[-1], 7), leaf(*batch, 7, shift=-0.5)
    moments, drag = leaf(*(batch if own_inertia else ()), group.dim, shift=1), leaf(group.dim)
    t = torch.rand(4, *(batch if own_times else ())).mul(0.1).cumsum(0).double().requires_grad_()
    controls, mu0 = leaf(3, *batch, 2), leaf(*batch, group.dim, scale=2, shift=-1)
    start = [x.requires_grad_() for x in group.split(group.random(*batch, dtype=torch.float64))]

    def potential(g, u=None):
        return (torch.tanh(flatten_state(group, g) @ weights) * gains).sum(-1) * (0.7 if u is None else u.sum(-1))

    def energy(g, mu, *u):
        return (mu * mu / moments).sum(-1) * (0.5 + 0.1 * potential(g).sin()) + potential(g, *u)

    forces = {
        None: None,
        "drag": lambda t, g, mu, u: u[..., :1] - drag * mu * t[..., None].cos(),
        "thrust": lambda t, g, mu, u: drag * (potential(g, u) * t)[..., None],
    }
    h = MechanicalHamiltonian(lambda: torch.diag_embed(moments), potential) if mechanical else energy
    leaves, results = [weights, gains, moments, t, controls, mu0, *start, *([drag] if force else [])], []
    for backend in ("fused", "eager"):
        stats = SolverStats()
        g, mu = solve(
            h,
            group.join(start),
            mu0,
            t,
            group,
            force=forces[force],
            controls=controls,
            backend=backend,
            stats=stats,
            **options,
        )
        loss = flatten_state(group, g).mul(3).cos().sum() + mu.sin().sum()
        results.append([*group.split(g), mu, *torch.autograd.grad(loss, leaves)])
        assert stats.backend == backend
    assert_close(*results, 1e-10)


@pytest.mark.parametrize("mechanical", [True, False])
@pytest.mark.parametrize(("force", "order"), [(None, 1), (None, 2), ("drag", 2), ("thrust", 4)])
def test_orders_and_forces(mechanical, force, order):
    both(SO3(), (7,), mechanical, force, order=order, step_size=0.02)


@pytest.mark.parametrize("group", [SE3(), SU(2), SO(4), Product(Power(SO3(), 2), Rn(1))], ids=repr)
def test_groups(group):
    both(group, (3,), mechanical=True)


@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_each_sample_with_its_own_times_and_inertia(batch):
    both(SO3(), batch, True, "drag", own_times=True, own_inertia=True, retraction="cayley")


def test_the_boundary_problem():
    both(SO3(), (2,), False, solve=solve_type2)


@pytest.mark.filterwarnings("ignore::liegrad.PerformanceWarning")
def test_a_step_too_long_for_plain_iteration_is_left_to_newton():
    def h(x, mu):
        return 30 * (x * mu).sum(-1)

    stats, start = SolverStats(), torch.ones(2, 1, dtype=torch.float64)
    found = hamiltonian_flow(h, start, start, [0, 0.1], Rn(1), order=1, backend="fused", stats=stats)
    assert stats.backend == "eager" and "Newton" in stats.reason
    assert_close([x[-1] for x in found], [start * 4, start / 4], 1e-12)
