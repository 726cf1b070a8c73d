"""Batch shapes, time grids, held controls and bad arguments."""

import itertools
import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from liegrad import SE3, SO, SO3, SU, LieODE, MLPField, Product, Rn, SolverStats, Tableau, odeint
from tests.groups.zoo import assert_close
from tests.solve.reference import F64, Net, assert_same_solve, grads, loop, start

BODY = Product(SO3(), Rn(3))


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("batch", [(), (0,), (3,), (4,), (2, 5), (3, 0)], ids=str)
@pytest.mark.parametrize("per_sample", [False, True])
def test_a_batch_is_a_loop_over_samples(backend, batch, per_sample):
    group = Product(SE3(), Rn(3))
    field, g0, u = MLPField(group, (8,), inputs=2).double(), start(group, *batch), torch.randn(3, *batch, 2, **F64)
    t = torch.rand(4, *batch, **F64) if per_sample else torch.rand(4, **F64)
    gs = odeint(field, g0, t, group, controls=u, step_size=0.2, backend=backend)
    assert gs[0].shape == (4, *batch, 4, 4) and gs[1].shape == (4, *batch, 3)
    inputs, total = [*g0, *field.parameters()], 0 * sum(x.sum() for x in [*g0, *field.parameters()])
    for i in itertools.product(*map(range, batch)):
        row = (slice(None), *i)
        one = odeint(
            field,
            (g0[0][i], g0[1][i]),
            t[row] if per_sample else t,
            group,
            controls=u[row],
            step_size=0.2,
            backend="eager",
        )
        assert_close(one, (gs[0][row], gs[1][row]))
        total = total + one[0].sin().sum()
    assert_close(torch.autograd.grad(gs[0].sin().sum(), inputs), torch.autograd.grad(total, inputs))


@pytest.mark.parametrize("options", [{}, {"method": "dopri5"}, {"backend": "eager"}, {"adjoint": "autograd"}], ids=str)
@pytest.mark.parametrize(("batch", "t"), [((0,), [0, 1]), ((2,), [0.5])])
def test_nothing_to_solve(options, batch, t):
    g0 = start(SO3(), *batch)
    gs = odeint(MLPField(SO3(), (4,)).double(), g0, t, SO3(), **options)
    assert gs.shape == (len(t), *batch, 3, 3) and torch.equal(gs[0], g0)
    assert_close(grads(SO3(), gs, [g0]), grads(SO3(), SO3().project(g0).expand_as(gs), [g0]))


@pytest.mark.parametrize("options", [{}, {"step_size": 0.3}, {"method": "dopri5"}, {"method": "heun"}], ids=str)
def test_no_stage_reads_the_next_control(options):
    rates = torch.tensor([[0, 0, z] for z in (1, 0.5, -0.5, 0.3)], **F64)
    gs = odeint(lambda t, g, u: u, torch.eye(3, **F64), torch.arange(5), SO3(), controls=rates, **options)
    assert_close(SO3().log(gs)[:, 2], torch.tensor([0, 1, 1.5, 1, 1.3], **F64), 1e-14)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("options", [{}, {"step_size": 0.07}, {"method": "dopri5"}], ids=str)
@pytest.mark.parametrize(
    "times", [[0.9, 0.31, 0.1], [0.1, 0.1, 0.7, 0.7], [[0.1, 0.3], [0.7, 0.2], [0.2, 0.2]]], ids=str
)
def test_every_time_is_hit_and_none_is_passed(times, options, dtype):
    t, seen = torch.tensor(times, dtype=dtype), []

    def field(s, x):
        seen.append(s)
        return 3 * s[..., None] ** 2

    x = odeint(field, t[0, ..., None] ** 3, t, Rn(1), **options)
    assert_close(x[..., 0], t**3, 10 * torch.finfo(dtype).eps)
    seen = torch.stack(seen)
    assert torch.equal(seen.amin(0), t.amin(0)) and torch.equal(seen.amax(0), t.amax(0))
    assert all((seen == time).any(0).all() for time in t)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_rounding_in_t_adds_no_step(dtype):
    stats = SolverStats()
    t = torch.linspace(0, 30, 101, dtype=dtype)
    odeint(lambda t, x: x, torch.zeros(1, **F64), t, Rn(1), method="euler", step_size=0.1, stats=stats)
    assert stats.steps == 300


def test_gradients_with_substeps_and_a_grid_per_sample():
    field, g0 = Net(BODY), start(BODY, 2)
    t = torch.tensor([[0, 1], [0.5, 0.45], [0, 1.0]], **F64, requires_grad=True)
    ours = odeint(field, g0, t, BODY, step_size=0.2)
    assert_same_solve(BODY, ours, loop(field, g0, t, BODY, substeps=3), [t, *g0, *field.parameters()])


@pytest.mark.parametrize("options", [{}, {"method": "dopri5"}, {"step_size": 0.002}], ids=str)
def test_large_stamps_keep_their_differences_in_a_float32_model(options):
    t = 1403636580.838555648 + 0.005 * torch.arange(4, **F64)
    x = odeint(lambda t, x: torch.ones(1), torch.zeros(1), t, Rn(1), **options)
    assert x.dtype == torch.float32
    assert_close(x[:, 0].diff(), torch.full((3,), 0.005), 3e-7)


@pytest.mark.parametrize("group", [BODY, SE3(), SO(4), SU(2)], ids=repr)
@pytest.mark.parametrize("options", [{"step_size": 0.02}, {"method": "dopri5", "retraction": "cayley"}], ids=str)
def test_a_float32_solve_makes_no_float64_tensor(group, options):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            assert not any(getattr(x, "dtype", None) in (torch.float64, torch.complex128) for x in tree_leaves(result))
            return result

    field, g0, t = Net(group, dtype=torch.float32), group.random(2), torch.tensor([0, 0.4], requires_grad=True)
    with Watch():
        group.split(odeint(field, g0, t, group, **options))[0].real.sum().backward()
    assert t.grad.dtype == torch.float32


def test_every_tensor_is_made_on_the_device_of_the_state():
    """With the default device elsewhere, a tensor that was made without naming its device fails the solve."""
    field, g0, t = Net(BODY), start(BODY, 2), torch.tensor([0, 0.4, 1], **F64, requires_grad=True)
    inputs = [t, *g0, *field.parameters()]
    for options in ({"step_size": 0.03}, {"method": "dopri5"}):
        with torch.device("meta"):
            found = torch.autograd.grad(odeint(field, g0, t, BODY, **options)[0].sum(), inputs)
        assert_close(found, torch.autograd.grad(odeint(field, g0, t, BODY, **options)[0].sum(), inputs))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"field": lambda t, g: torch.zeros(2, 1)}, r"\(\*batch, 3\) = \(2, 3\).*got shape \(2, 1\)"),
        ({"field": lambda t, g: torch.zeros(3)}, "Nothing is broadcast"),
        ({"field": lambda t, g: g}, r"group.vee\(\)"),
        ({"field": lambda t, g: (g, g)}, "a tuple"),
        ({"field": lambda t, g: torch.zeros(2, 3) * 1j}, "coordinates are real"),
        ({"field": 3}, "callable"),
        ({"g0": torch.ones(2, 3, 3)}, "g0 is far from the group"),
        ({"g0": torch.ones(2, 4)}, r"g0 must have shape \(\*batch, 3, 3\)"),
        ({"g0": torch.full((2, 3), math.nan), "group": Rn(3)}, "g0 has entries that are not finite"),
        ({"group": SO3}, "parentheses"),
        ({"t": torch.zeros(3, 5)}, r"\(T, \*batch\) with batch \(2,\)"),
        ({"t": [0, math.nan]}, "not finite"),
        ({"t": []}, "T >= 1"),
        ({"controls": torch.zeros(2, 2, 1)}, r"= \(1, 2, m\)"),
        ({"args": torch.zeros(2)}, r"args=\(x,\)"),
        ({"method": "rk45"}, "Unknown method 'rk45'.*dopri5"),
        ({"retraction": "qr"}, "'exp' or 'cayley'"),
        ({"retraction": "cayley", "group": SU(3)}, "retraction='exp'"),
        ({"step_size": -0.1}, "positive"),
        ({"step_size": 1e-12}, "units"),
        ({"rtol": 0, "atol": 0}, "not both zero"),
        ({"adjoint": True}, "'symplectic', 'autograd'"),
        ({"checkpoints": 0}, "at least 1"),
        ({"backend": "jit"}, "'fused'"),
        ({"backend": "fused", "adjoint": "autograd"}, "builds no graph"),
        ({"left_invariant": (True, False)}, "one for each factor"),
    ],
)
def test_bad_arguments_name_their_cause(change, message):
    call = {"field": lambda t, g: torch.zeros(2, 3), "g0": SO3().identity(2), "t": [0, 1], "group": SO3()}
    with pytest.raises((ValueError, TypeError), match=message):
        odeint(**call | change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Tableau([[0.5]], [1]), "implicit"),
        (lambda: Tableau([[], [1]], [0.5, 0.4]), "only to order 0"),
        (lambda: Tableau([[], [1]], [0.5, 0.5], order=3), "only to order 2"),
        (lambda: Tableau([[], [1]], [0.5, 0.5], [0, 0.5]), "row sums"),
        (lambda: Tableau([[], [2]], [0.75, 0.25]), "leave the step"),
        (lambda: Tableau([[], [1]], [0.5, 0.5], embedded=[0.5, -0.5]), "companion's weights"),
        (lambda: LieODE(Net(SO3()), SO3(), method="rk45"), "Unknown method"),
        (lambda: LieODE(Net(SO3()), SO3(), stepsize=0.1), "stepsize"),
    ],
)
def test_bad_settings_are_refused_when_they_are_made(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
