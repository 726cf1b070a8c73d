"""The stiff method on the standard test problems (Hairer and Wanner; the IVP test set of Bari), and on a group."""

import numpy as np
import pytest
import torch

from liegrad import SO3, Product, Rn, SolverError, odeint, solve_ivp
from liegrad.solve.steppers.implicit import EMBEDDED, MATRIX, NODES
from liegrad.solve.tableau import trees
from tests.groups.zoo import assert_close
from tests.solve.reference import F64


def rober(t, y):
    a, b, c = y.unbind(-1)
    return torch.stack([-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b], -1)


def van_der_pol(t, y):
    x, v = y.unbind(-1)
    return torch.stack([v, 1000 * (1 - x * x) * v - x], -1)


def hires(t, y):
    a, b, c, d, e, f, g, h = y.unbind(-1)
    binding = 280 * f * h - 1.81 * g
    rates = [-1.71 * a + 0.43 * b + 8.32 * c + 0.0007, 1.71 * a - 8.75 * b, -10.03 * c + 0.43 * d + 0.035 * e]
    rates += [8.32 * b + 1.71 * c - 1.12 * d, -1.745 * e + 0.43 * f + 0.43 * g]
    return torch.stack([*rates, -280 * f * h + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g, binding, -binding], -1)


HIRES = [0.7371312573, 0.1442485726, 0.0588872974, 1.175651343, 2.386356199, 6.238968253, 2.849998395, 2.850001605]
PROBLEMS = {
    rober: ([1, 0, 0], 1e11, [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050], 1e-18),
    van_der_pol: ([2, 0], 2000, [1.706167732170469, -8.928097010248125e-4], 1e-8),
    hires: ([1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122, [x / 1000 for x in HIRES], 1e-9),
}


@pytest.mark.parametrize("field", PROBLEMS, ids=lambda f: f.__name__)
def test_the_standard_problems(field):
    start, end, expected, atol = PROBLEMS[field]
    options = {"method": "stiff", "atol": atol, "backend": "fused", "per_sample": True}
    found = solve_ivp(field, torch.tensor(start, **F64), [0, end], Rn(len(start)), **options)
    torch.testing.assert_close(found.states[-1], torch.tensor(expected, **F64), rtol=1e-4, atol=0)
    assert found.stats.steps < 2500


def test_the_tableau_has_its_orders_and_is_l_stable():
    for nodes, gamma, phi in trees(MATRIX, 4):
        assert abs(gamma * MATRIX[-1] @ phi - 1) < 1e-13 and (nodes == 4 or abs(gamma * EMBEDDED @ phi - 1) < 1e-13)
    assert np.allclose(MATRIX.sum(1), NODES, atol=1e-15)

    def growth(z):
        return abs(np.linalg.solve(np.eye(6) - z * MATRIX, np.ones(6))[-1])

    assert max(growth(1j * y) for y in np.logspace(-2, 4, 200)) < 1 + 1e-10 and growth(-1e7) < 1e-5


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_an_attitude_servo_with_a_time_constant_of_a_microsecond(backend):
    """The rate follows −k·log R. In the limit the rotation vector decays as exp(−kt)."""
    k, turn = torch.tensor(1.5, **F64, requires_grad=True), torch.tensor([0.9, -0.4, 1.2], **F64, requires_grad=True)

    def servo(t, g):
        return g[1], (-k * SO3().log(g[0]) - g[1]) / 1e-6

    body, t = Product(SO3(), Rn(3)), torch.linspace(0, 2, 21, **F64)
    g0 = SO3().exp(turn), torch.zeros(3, **F64)
    found = solve_ivp(servo, g0, t, body, method="stiff", backend=backend)
    expected = turn * (-k * t[:, None]).exp()
    assert found.stats.steps < 200
    for a, b in ((SO3().log(found.states[0]), expected), (found.states[1][1:], -k * expected[1:])):
        assert_close(a, b, 2e-5)
        assert_close(*(torch.autograd.grad(x.mean(), [k, turn], retain_graph=True) for x in (a, b)), 1e-5)
    with pytest.raises(SolverError, match="method='stiff'"), torch.no_grad():
        odeint(servo, g0, [0, 2.0], body, method="dopri5", max_steps=50, backend=backend)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_outputs_on_a_slow_manifold_are_as_good_as_the_steps(dtype):
    t = torch.linspace(0, 10, 200, dtype=dtype)
    options = {"method": "stiff", "rtol": 1e-5, "atol": 1e-5, "backend": "fused"}
    found = solve_ivp(lambda t, x: -1e6 * (x - t.sin()) + t.cos(), torch.zeros(1, dtype=dtype), t, Rn(1), **options)
    assert found.stats.steps < 300
    assert_close(found.states[:, 0], t.sin(), 1e-4)


def test_the_default_tolerances_suit_float32():
    found = solve_ivp(
        lambda t, x: -1e6 * (x - t.sin()), torch.zeros(1), [0, 10.0], Rn(1), method="stiff", backend="fused"
    )
    assert found.stats.steps < 1000 and abs(found.states[-1] - torch.tensor(10.0).sin()) < 1e-5
