"""The paper's two algorithms, and its continuous adjoint and variational systems."""

import pytest
import torch

from liegrad import SE3, SO3, SU, Product, Rn, odeint
from liegrad.control import AdjointSystem, VariationalSystem, initial_sensitivity, parameter_sensitivity
from tests.groups.zoo import assert_close, entries
from tests.hamiltonian.systems import F64, gradcheck, state, times, weights_for

G = SO3()
GROUPS = [G, SE3(), Product(SU(2), Rn(1))]
T = times(0, 0.1, 0.3, 0.4)


def field_on(group):
    return lambda t, g, weights: (entries(group, g) @ weights + t).sin()


def cost_on(group):
    return lambda g: entries(group, g).cos().sum(-1)


def final(group, path):
    return group.join([x[-1] for x in group.split(path)])


@pytest.mark.parametrize("group", GROUPS, ids=repr)
@pytest.mark.parametrize("name", ["exp", "cayley"])
def test_both_sensitivities_equal_backprop_through_the_euler_loop(group, name):
    (g0, _), weights, field, cost = (
        state(group, 2),
        weights_for(group).requires_grad_(),
        field_on(group),
        cost_on(group),
    )
    eta = torch.zeros(2, group.dim, dtype=F64, requires_grad=True)
    g = group.compose(g0, group.exp(eta))
    for now, size in zip(T, T.diff(), strict=False):
        g = group.compose(g, getattr(group, name)(size * field(now, g, weights)))
    expected = torch.autograd.grad(cost(g).sum(), (eta, weights))
    options = {"retraction": name, "args": (weights,)}
    assert_close(initial_sensitivity(field, cost, g0, T, group, **options), (cost(g), expected[0]))
    assert_close(
        parameter_sensitivity(field, cost, g0, T, group, parameters=weights, **options), (cost(g), expected[1])
    )
    assert weights.grad is None


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_sensitivities_without_grad_mode(mode):
    (g0, _), weights, unused = state(G), weights_for(G).requires_grad_(), times(1).requires_grad_()

    def both():
        arguments, options = (field_on(G), cost_on(G), g0.clone(), T.clone(), G), {"args": (weights,), "method": "rk4"}
        by_parameters = parameter_sensitivity(*arguments, parameters=[weights, unused], **options)
        return initial_sensitivity(*arguments, **options)[1], *by_parameters[1]

    expected = both()
    with mode():
        assert_close(both(), expected)
    assert expected[2] == 0


def test_mistakes_are_named():
    (g0, _), weights = state(G), weights_for(G)
    arguments = (field_on(G), cost_on(G), g0, T, G)
    with pytest.raises(ValueError, match="require gradients"):
        parameter_sensitivity(*arguments, parameters=weights, args=(weights,))
    with pytest.raises(ValueError, match="none of the parameters"):
        parameter_sensitivity(*arguments, parameters=weights.clone().requires_grad_(), args=(weights,))
    with pytest.raises(ValueError, match="no graph"):
        initial_sensitivity(field_on(G), lambda g: g.detach().sum(), g0, T, G, args=(weights,))


@pytest.mark.parametrize("group", GROUPS, ids=repr)
def test_the_continuous_systems_give_the_sensitivity_and_keep_their_pairing(group):
    (g0, eta0), field, cost = state(group, 2), field_on(group), cost_on(group)
    options = {"args": (weights_for(group),), "step_size": 0.05}
    variational, adjoint = VariationalSystem(field, group), AdjointSystem(field, group)
    with torch.no_grad():
        g, eta = odeint(variational, (g0, eta0), T, variational.group, **options)
        moved = [odeint(field, group.compose(g0, group.exp(s * eta0)), T, group, **options) for s in (1e-5, -1e-5)]
        assert_close(eta, group.log(group.compose(group.inverse(moved[1]), moved[0])) / 2e-5, 1e-6)

        end = final(group, g)
        mu1 = initial_sensitivity(field, cost, end, T[:1], group, **options)[1]
        mu = odeint(adjoint, (end, mu1), T.flip(0), adjoint.group, **options)[1].flip(0)
    assert_close(mu[0], initial_sensitivity(field, cost, g0, T, group, method="rk4", **options)[1], 1e-6)
    assert (mu * eta).sum(-1).std(0).max() < 1e-6 < 1e-3 < mu.std(0).max()


@pytest.mark.parametrize("lift", [AdjointSystem, VariationalSystem])
def test_the_continuous_systems_are_differentiable(lift):
    system, (g0, x0), weights = lift(field_on(G), G), state(G), weights_for(G)

    def solve(g0, x0, weights):
        return odeint(system, (g0, x0), T[:2], system.group, args=(weights,), method="midpoint")[1][-1]

    gradcheck(solve, g0, x0, weights)
    expected = torch.autograd.functional.jacobian(lambda w: solve(g0, x0, w), weights)
    assert_close(torch.func.jacrev(solve, 2)(g0, x0, weights), expected)


def test_the_adjoint_of_a_left_invariant_field_is_coadjoint_motion():
    (g0, mu0), xi = state(G), times(0.3, -1, 0.5)
    for lift in (AdjointSystem, VariationalSystem):  # on SO(3) the two coincide
        system = lift(lambda t, g: xi, G)
        _, mu = odeint(system, (g0, mu0), T, system.group, step_size=0.02)
        assert_close(mu, G.exp(T.outer(xi)).mT @ mu0, 1e-8)


def test_the_continuous_parameter_sensitivity_is_an_integral_along_the_adjoint():
    (g0, _), weights, field, t = state(G), weights_for(G).requires_grad_(), field_on(G), torch.arange(9, dtype=F64) / 20
    adjoint, options = AdjointSystem(field, G), {"args": (weights,), "method": "rk4"}
    with torch.no_grad():
        end = odeint(field, g0, t, G, **options)[-1]
        g, mu = odeint(adjoint, (end, G.covector(end, -end.sin())), t.flip(0), adjoint.group, **options)
    simpson = times(1, 4, 2, 4, 2, 4, 2, 4, 1) / 60
    (integral,) = torch.autograd.grad(field(t.flip(0)[:, None], g, weights), weights, simpson[:, None] * mu)
    assert_close(integral, parameter_sensitivity(field, cost_on(G), g0, t, G, parameters=weights, **options)[1], 1e-6)
