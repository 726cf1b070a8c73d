"""Controls with times of their own, held or interpolated, against their exact integrals."""

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicHermiteSpline, PPoly, make_interp_spline

from liegrad import SO3, MLPField, Rn, odeint, solve_ivp
from tests.groups.zoo import assert_close
from tests.solve.reference import F64

KINDS = pytest.mark.parametrize("kind", ["hold", "linear", "cubic"])


def integrate(t, x, u):
    return u + 0 * x


def integral(kind, knots, u, t):
    knots, u, t = (x.detach().numpy() for x in (knots, u, t))
    if kind == "cubic":
        curve = CubicHermiteSpline(knots, u, np.gradient(u, knots, axis=0, edge_order=2))
    else:
        curve = PPoly(u[None, :-1], knots) if kind == "hold" else make_interp_spline(knots, u, 1)
    area = curve.antiderivative()(t)
    return torch.from_numpy(area - area[0])


@KINDS
@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("own", ["neither", "t", "knots", "both"])
def test_values(kind, own, backend):
    knots, u = (0.1 + torch.rand(9, 3, **F64)).cumsum(0) + 1.7e6, torch.randn(9, 3, 2, **F64)
    knots = knots if own in ("knots", "both") else knots[:, :1].expand(-1, 3)
    t = torch.lerp(knots[0].max(), knots[-1].min(), torch.rand(4, 3, **F64).sort(0).values)
    t = torch.cat([t[:, :2], t[:, 2:].flip(0)], 1) if own in ("t", "both") else t[:, :1].expand(-1, 3)
    expected = torch.stack([integral(kind, knots[:, i], u[:, i], t[:, i]) for i in range(3)], 1)
    t, knots = t if own in ("t", "both") else t[:, 0], knots if own in ("knots", "both") else knots[:, 0]
    options = {"controls": u, "control_times": knots, "control_interpolation": kind, "backend": backend}
    assert_close(odeint(integrate, torch.zeros(3, 2, **F64), t, Rn(2), **options), expected, 1e-8)
    assert_close(solve_ivp(integrate, torch.zeros(3, 2, **F64), t, Rn(2), **options).states, expected, 1e-8)


@KINDS
def test_gradients_for_the_controls_their_times_and_t(kind):
    field, R0 = MLPField(SO3(), (6,), inputs=1).double(), SO3().random(2, **F64)
    knots, t = torch.tensor([0, 0.2, 0.5, 0.6, 1.0], **F64), torch.tensor([0.1, 0.55, 0.9], **F64)

    def solved(u, knots, t):
        return odeint(field, R0, t, SO3(), controls=u, control_times=knots, control_interpolation=kind)

    inputs = [x.requires_grad_() for x in (torch.randn(5, 2, 1, **F64), knots, t)]
    assert torch.autograd.gradcheck(solved, inputs, check_forward_ad=True, fast_mode=True)


@KINDS
def test_the_times_default_to_t_and_a_far_sample_changes_nothing(kind):
    t, u, x0 = torch.linspace(0, 1, 9, **F64) ** 2, torch.randn(9, 1, **F64), torch.zeros(1, **F64)
    rows = slice(-1 if kind == "hold" else None)
    found = odeint(integrate, x0, t, Rn(1), controls=u[rows], control_interpolation=kind)
    assert_close(found, integral(kind, t, u, t), 1e-13)
    u[7] += 5
    assert torch.equal(odeint(integrate, x0, t, Rn(1), controls=u[rows], control_interpolation=kind)[:6], found[:6])


def test_a_knot_that_is_an_output_time_adds_no_step_but_keeps_its_gradient():
    knots, u = torch.linspace(0, 1, 11), torch.arange(10.0, **F64)[:, None]
    options = {"method": "euler", "controls": u}
    x0, t = torch.zeros(1, **F64), [0, 0.3, 0.7, 1.0]
    assert solve_ivp(integrate, x0, t, Rn(1), control_times=knots, **options).stats.steps == 10
    knots = torch.tensor([i / 10 for i in range(11)], **F64, requires_grad=True)
    odeint(integrate, x0, t, Rn(1), control_times=knots, **options)[-1].sum().backward()
    assert_close(knots.grad[1:-1], -torch.ones(9, **F64), 1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control_times": [0, 1.0]}, "there are none"),
        ({"controls": torch.ones(1, 1), "control_interpolation": "linear"}, r"shape \(2, m\): one row for each of t"),
        ({"controls": torch.ones(1, 1), "control_times": [0, 0.5]}, "t ends 0.5 after the last"),
        ({"controls": torch.ones(2, 1), "control_times": [0.25, 2.0]}, "t starts 0.25 before the first"),
        ({"controls": torch.ones(2, 1), "control_times": [2.0, 0]}, "must not decrease"),
        ({"controls": torch.ones(2, 1), "control_interpolation": "spline"}, "Unknown control_interpolation"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        odeint(integrate, torch.zeros(1), [0, 1.0], Rn(1), **options)
