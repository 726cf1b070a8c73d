"""The kernel against backpropagation through the eager steps."""

import itertools

import pytest
import torch
from scipy.integrate import DOP853

from liegrad import odeint
from liegrad.fields import MLPField, RigidBodyField
from liegrad.groups import SE3, SO3, SU, Power, Product, Rn
from liegrad.solve import SolverError, Tableau
from liegrad.solve.form import FusedForm
from tests.fused.solves import assert_close, assert_matches_backprop, solve

BODY = Product(SO3(), Rn(3))
MIXED = Product(SE3(), Product(Rn(2), SO3()))
TIMES = torch.tensor([0.0, 0.3, 0.5, 0.9], dtype=torch.float64)


def lively(group, hidden=(7, 19), dtype=torch.float64, **options):
    field = MLPField(group, hidden, **options).to(dtype)
    with torch.no_grad():
        for parameter in field.parameters():
            parameter.mul_(2)
    return field


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("retraction", ["exp", "cayley"])
@pytest.mark.parametrize("method", ["euler", "midpoint", "heun", "rk4"])
def test_methods(method, retraction, dtype):
    field = lively(MIXED, dtype=dtype, inputs=2)
    assert_matches_backprop(field, MIXED, (5,), TIMES, dtype, method=method, retraction=retraction)


@pytest.mark.parametrize("order", [2, 3, 5, 6, 8])
def test_own_tableau_truncates_the_series_by_its_stated_order(order):
    method = Tableau(DOP853.A, DOP853.B, order=order)
    assert_matches_backprop(lively(MIXED), MIXED, (3,), TIMES[::3], method=method)


def test_one_sample_of_a_complex_factor_after_an_odd_one():
    group = Product(SO3(), SU(2))
    start, field = group.random(1, dtype=torch.float64), lively(group)
    ends = [odeint(field, start, TIMES, group, backend=backend)[0].sum() for backend in ("fused", "eager")]
    assert_close(*(torch.autograd.grad(end, list(field.parameters())) for end in ends), 1e-12)


def test_a_last_stage_without_weight():
    method = Tableau([[], [0.5], [0, 1]], [0, 1, 0])
    assert_matches_backprop(lively(MIXED), MIXED, (3,), TIMES, method=method)


def test_a_rollout_in_several_calls(monkeypatch):
    field, start, t = lively(BODY), BODY.random(3, dtype=torch.float64), TIMES[:, None] * torch.arange(1, 4)
    with torch.no_grad():
        whole = odeint(field, start, t, group=BODY, step_size=0.02, backend="fused")
        monkeypatch.setattr("liegrad.solve.plan._STEPS_A_RUN", 4)
        assert_close(odeint(field, start, t, group=BODY, step_size=0.02, backend="fused"), whole, 0.0)


@pytest.mark.parametrize("retraction", ["exp", "cayley"])
@pytest.mark.parametrize(
    ("method", "size"), [("rk4", 0.0), ("rk4", 1e-9), ("rk4", 2.0), ("heun", -7.0), ("euler", 30.0)]
)
def test_one_step_of_any_size(method, size, retraction):
    t = torch.tensor([0.0, size])
    assert_matches_backprop(lively(MIXED), MIXED, (20,), t, method=method, retraction=retraction)


@pytest.mark.parametrize("group", [SO3(), SE3(), Rn(1), Rn(21), Product(Power(SE3(), 2), Power(Rn(2), 3))], ids=repr)
def test_groups(group):
    assert_matches_backprop(lively(group), group, (3,), TIMES)


@pytest.mark.parametrize("activation", ["tanh", "silu"])
@pytest.mark.parametrize("hidden", [(), (1,), (64, 64), (130, 3, 47, 128)])
def test_depths_and_widths(hidden, activation):
    assert_matches_backprop(lively(BODY, hidden, activation=activation), BODY, (15,), TIMES, method="heun")


@pytest.mark.parametrize("batch", [(), (0,), (1,), (3,), (2, 5), (2, 0), (17,), (139,)])
def test_batches_with_a_grid_for_each_sample(batch):
    t = torch.randn(4, *batch, dtype=torch.float64).mul(0.3).cumsum(0).sort(0).values
    assert_matches_backprop(lively(BODY, inputs=1), BODY, batch, t)


@pytest.mark.parametrize("checkpoints", [None, 1, 5])
def test_many_steps_to_an_interval(checkpoints):
    field = lively(MIXED, inputs=2)
    assert_matches_backprop(field, MIXED, (3,), TIMES, method="euler", step_size=0.006, checkpoints=checkpoints)


@pytest.mark.parametrize("t", [[0.0], [1.0, 0.6, 0.6, 0.1]])
def test_a_single_time_and_times_that_fall_or_repeat(t):
    field, start = lively(BODY), BODY.random(3, dtype=torch.float64)
    t = torch.tensor(t, dtype=torch.float64)
    fused, eager = (odeint(field, start, t, group=BODY, step_size=0.2, backend=b) for b in ("fused", "eager"))
    assert_close(fused, eager, 1e-13)


@pytest.mark.parametrize("present", list(itertools.product([False, True], repeat=4))[1:])
def test_each_term_of_the_form(present):
    def term(*shape):
        return (0.3 * torch.randn(shape, dtype=torch.float64)).requires_grad_()

    network, linear, quadratic, bias = present
    form = FusedForm(
        BODY,
        inputs=2,
        weights=(term(5, 8).mT.detach().requires_grad_(), term(6, 8)) if network else (),
        biases=(term(8), term(6)) if network else (),
        linear=term(6, 5) if linear else None,
        quadratic=term(6, 2, 2) if quadratic else None,
        bias=term(6) if bias else None,
        columns=(13, 2, 2, 10, 7),
        velocity=(3, 0),
    )
    if present != (False, False, False, True):
        assert_matches_backprop(form, BODY, (9,), TIMES)
    else:  # backpropagation never reaches the controls
        constant = FusedForm(BODY, bias=form.bias)
        assert_matches_backprop(constant, BODY, (9,), TIMES)


@pytest.mark.parametrize("symmetry", ["full", "gravity", "none"])
@pytest.mark.parametrize("group", [BODY, Product(SE3(), Rn(6))], ids=repr)
def test_rigid_body(group, symmetry):
    field = RigidBodyField(group, (9,), "silu", 2, symmetry=symmetry).double()
    field.fit_normalization(group.random(9, dtype=torch.float64), torch.rand(9, 2).double() * 4)
    for parameter in field.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    assert_matches_backprop(field, group, (4,), TIMES / 2)


def test_frozen_parameters():
    field = lively(BODY, inputs=1)
    field.network[0].requires_grad_(False)
    assert_matches_backprop(field, BODY, (4,), TIMES)
    assert_matches_backprop(field.requires_grad_(False), BODY, (4,), TIMES)


@pytest.mark.parametrize(
    "loss",
    [
        lambda r, w: r.sum(),
        lambda r, w: w[-1].square().sum(),
        lambda r, w: r.permute(3, 1, 2, 0).reshape(-1)[::5].sum(),
    ],
    ids=["expanded", "one factor", "transposed"],
)
def test_any_layout_of_cotangents_and_inputs(loss):
    field = lively(BODY, inputs=2)
    start = (SO3().random(6, dtype=torch.float64).mT, torch.randn(3, 6, dtype=torch.float64).mT)
    controls = torch.randn(3, 1, 2, dtype=torch.float64, requires_grad=True)
    leaves = [controls, *field.parameters()]
    results = []
    for backend in ("fused", "eager"):
        value = loss(*odeint(field, start, TIMES, group=BODY, controls=controls.expand(3, 6, 2), backend=backend))
        results.append(torch.autograd.grad(value, leaves, retain_graph=True))
        assert_close(torch.autograd.grad(value, leaves), results[-1], 0.0)
    assert_close(*results, 1e-12)


def test_float32_gradients_keep_their_accuracy_over_many_terms():
    field, t = MLPField(Rn(1), ()), torch.linspace(0, 1, 2001)
    torch.nn.init.zeros_(field.network[0].weight)
    odeint(field, torch.zeros(1000, 1), t, group=Rn(1), method="euler", backend="fused")[-1].sum().backward()
    assert field.network[0].bias.grad.item() == pytest.approx(1000, rel=2e-6)


def test_long_float32_rollouts_stay_on_the_group():
    with torch.no_grad():
        field, start = lively(MIXED, dtype=torch.float32), MIXED.random(8)
        states = odeint(field, start, torch.linspace(0, 1000, 8), group=MIXED, step_size=0.01, backend="fused")
    assert MIXED.defect(states).max() < 5e-6


@pytest.mark.parametrize("activation", ["tanh", "silu"])
def test_a_blow_up_is_reported(activation):
    field = lively(BODY, activation=activation)
    with torch.no_grad():
        field.network[0].bias[3] = torch.nan
    with pytest.raises(SolverError, match="finite"):
        solve(field, BODY, (3,), TIMES, backend="fused")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"linear": torch.zeros(6, 11)}, "linear"),
        ({"bias": torch.zeros(5)}, "bias"),
        ({"linear": torch.zeros(6, 1), "columns": (12,)}, "columns"),
        ({"quadratic": torch.zeros(6, 1, 1), "velocity": (-1,)}, "velocity"),
        ({"weights": (torch.zeros(5, 12),), "biases": (torch.zeros(5),)}, "weights"),
        ({"weights": (torch.zeros(6, 12),), "biases": ()}, "biases"),
        ({"activation": "relu"}, "relu"),
        ({"bias": torch.zeros(6, dtype=torch.float64)}, "float64"),
        ({"inputs": 2}, "inputs=2"),
    ],
)
def test_a_malformed_form_never_reaches_the_kernel(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        odeint(FusedForm(BODY, **changes), BODY.random(2), TIMES.float(), group=BODY, backend="fused")


def test_a_tape_large_enough_for_huge_pages():
    field = MLPField(BODY, (3,)).double()
    assert_matches_backprop(field, BODY, (8000,), torch.linspace(0, 1, 9), method="euler")
