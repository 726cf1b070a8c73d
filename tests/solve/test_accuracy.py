"""Orders of convergence, step-size control, and staying on the group."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from liegrad import SE3, SO, SO3, SU, MLPField, Product, Rn, SolverError, SolverStats, Tableau, odeint
from tests.groups.zoo import assert_close
from tests.solve.reference import F64, Net, assert_same_solve, start

BODY = Product(SO3(), Rn(3))
INERTIA = torch.tensor([1.0, 2.0, 3.0], **F64)


def on_the_entries(field, g0, end, group, **options):
    def derivative(t, y):
        g = torch.from_numpy(y).reshape(g0.shape)
        return group.tangent(g, field(torch.tensor(t, **F64), g)).flatten().numpy()

    return torch.from_numpy(solve_ivp(derivative, (0, end), g0.flatten().numpy(), **options).y[:, -1]).reshape(g0.shape)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("midpoint", 2), ("heun", 2), ("rk4", 4)])
@pytest.mark.parametrize("retraction", ["exp", "cayley"])
@pytest.mark.parametrize("group", [SO3(), SE3(), SU(2)], ids=repr)
@torch.no_grad()
def test_order(group, retraction, method, order):
    field, g0 = Net(group), group.random(**F64)
    exact = on_the_entries(field, g0, 1, group, method="DOP853", rtol=1e-13, atol=1e-13)
    coarse, fine = (
        (odeint(field, g0, [0, 1], group, method=method, retraction=retraction, step_size=h)[-1] - exact).norm()
        for h in (1 / 32, 1 / 64)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.2)


def tumbling(t, g):
    omega = g[1]
    return torch.cat([omega, torch.linalg.cross(INERTIA * omega, omega) / INERTIA], -1)


def tumbling_entries(t, y):
    inertia, omega = INERTIA.numpy(), y[9:]
    return np.concatenate([np.cross(y[:9].reshape(3, 3), omega).ravel(), np.cross(inertia * omega, omega) / inertia])


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("omega", [[0.3, 2.0, 0.4], [1.0, 1.0, 1.0], [3.0, -0.5, 2.0]])
def test_dopri5_is_as_accurate_as_scipy(omega, tolerance):
    y0, stats = np.concatenate([np.eye(3).ravel(), omega]), SolverStats()
    exact = solve_ivp(tumbling_entries, (0, 10), y0, method="DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    theirs = solve_ivp(tumbling_entries, (0, 10), y0, method="RK45", rtol=tolerance, atol=tolerance)
    g0 = (torch.eye(3, **F64), torch.tensor(omega, **F64))
    r, w = odeint(tumbling, g0, [0, 10], BODY, method="dopri5", rtol=tolerance, atol=tolerance, stats=stats)
    error, their_error = (
        np.linalg.norm(y - exact) for y in (torch.cat([r[-1].flatten(), w[-1]]).numpy(), theirs.y[:, -1])
    )
    assert error <= 3 * their_error
    assert 0.5 < stats.steps / (len(theirs.t) - 1) < 1.5


@pytest.mark.parametrize("method", ["dopri5", Tableau([[], [1]], [0.5, 0.5], embedded=[1, 0])], ids=["dopri5", "own"])
@pytest.mark.parametrize("checkpoints", [None, 2])
def test_adaptive_gradients_are_exact_for_the_accepted_steps(method, checkpoints):
    field, g0, stats = Net(BODY, extra=1), start(BODY, 2), SolverStats()
    t = torch.tensor([[0, 0], [1.5, 0.4], [1.5, 0.4], [0.2, 1.0]], **F64, requires_grad=True)
    u, calls = torch.randn(3, 2, 1, **F64, requires_grad=True), []
    options = {"method": method, "rtol": 1e-7 if method == "dopri5" else 1e-2, "controls": u}
    ours = odeint(lambda *x: calls.append(0) or field(*x), g0, t, BODY, checkpoints=checkpoints, stats=stats, **options)
    assert stats.evaluations == len(calls) and stats.steps > 16 and stats.rejected > 0
    assert_same_solve(
        BODY, ours, odeint(field, g0, t, BODY, adjoint="autograd", **options), [*g0, t, u, *field.parameters()]
    )


def test_adaptive_steps_respect_step_size_and_reach_every_time():
    stats, t = SolverStats(), torch.tensor([0, 1, 0.25], **F64)
    x = odeint(
        lambda t, x: t.cos()[None], torch.zeros(1, **F64), t, Rn(1), method="dopri5", step_size=0.05, stats=stats
    )
    assert_close(x[:, 0], t.sin(), 1e-10)
    assert 35 <= stats.steps <= 37


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        (lambda t, x: x**2, {"method": "dopri5"}, r"shrank to nothing at t = (1\.0|0\.99|1:)"),
        (lambda t, x: x * (0.5 - t).sqrt(), {"method": "dopri5"}, r"shrank to nothing at t = 0\.(5|49)"),
        (lambda t, x: -1e7 * x, {"method": "dopri5", "max_steps": 50}, "max_steps=50.*Loosen rtol"),
        (lambda t, x: x**2, {"step_size": 0.01}, r"between t = 1\.0\d and t = 1\.0\d.*step_size"),
    ],
)
def test_failure_names_the_time_and_the_remedy(field, options, message):
    with pytest.raises(SolverError, match=message):
        odeint(field, torch.ones(1, **F64), [0, 2], Rn(1), **options)


@pytest.mark.parametrize("group", [SO3(), SO(4), SU(3)], ids=repr)
@pytest.mark.parametrize("value", [math.nan, math.inf, 1e38])
def test_a_field_that_is_not_finite_is_an_error_on_any_group(group, value):
    with pytest.raises(SolverError, match=r"between t = 1 and t = 2"):
        odeint(lambda t, g: torch.full((group.dim,), value if t > 1.2 else 0.1), group.identity(), [0, 1, 2], group)


@torch.no_grad()
def test_leaving_the_group_is_an_error():
    with pytest.raises(SolverError, match="lower step_size"):
        odeint(lambda t, g: torch.full((6,), 1e6), SO(4).identity(), [0, 1], SO(4))
    g0 = SO3().identity()
    with pytest.raises(RuntimeError, match="changes the state g in place"):
        odeint(lambda t, g: g.mul_(2)[0], g0, [0, 1], SO3())
    assert torch.equal(g0, SO3().identity())


@pytest.mark.parametrize(
    ("group", "backend", "steps"),
    [(SO3(), "fused", 1_000_000), (SE3(), "fused", 200_000), (SO3(), "eager", 4000), (SU(3), "eager", 1000)],
    ids=repr,
)
@torch.no_grad()
def test_long_float32_rollouts_stay_on_the_group(group, backend, steps):
    t = torch.linspace(0, steps * 0.05, 38)
    gs = odeint(MLPField(group, (4,)), group.random(4), t, group, method="euler", step_size=0.05, backend=backend)
    assert group.defect(gs).max() < 1e-5


@pytest.mark.parametrize("retraction", ["exp", "cayley"])
@pytest.mark.parametrize("group", [SO3(), SE3(), SO(4)], ids=repr)
def test_a_zero_field_at_the_identity_has_the_right_derivatives(group, retraction):
    """g(1) = I + W + W²/2 + O(W³) for both retractions."""
    weights = torch.randn(group.shape, **F64)

    def solved(w):
        return (
            odeint(lambda t, g: w, group.identity(**F64), [0, 0.5, 1], group, retraction=retraction)[-1] * weights
        ).sum()

    def series(w):
        return ((group.hat(w) + group.hat(w) @ group.hat(w) / 2) * weights).sum()

    zero = torch.zeros(group.dim, **F64)
    for derivative in (torch.autograd.functional.jacobian, torch.autograd.functional.hessian):
        assert_close(derivative(solved, zero), derivative(series, zero))
