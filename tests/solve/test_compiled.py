"""The compiled back end against the eager one.

Building C++ is slow, so one test does that. The others run the very graph that Inductor would be given.
"""

import itertools
import logging
from collections import OrderedDict

import numpy as np
import pytest
import torch
from torch import nn
from torch._inductor import config

from liegrad import SE3, SO, SO3, SU, Event, MLPField, Product, Rn, SolverError, SolverStats, odeint, solve_ivp
from liegrad.groups import Power
from liegrad.solve.backends.compiled import compiler, inductor
from liegrad.solve.backends.compiled.rewrites import rewrites

DOUBLE = torch.float64
BODY, LINE = Product(SO3(), Rn(3)), Rn(2)
T = torch.tensor([0.0, 0.3, 0.5], dtype=DOUBLE)


def counted(monkeypatch, build):
    """An empty cache, and a list that grows with each compilation."""
    built = []
    monkeypatch.setattr(compiler, "_programs", [])
    monkeypatch.setattr(compiler, "_seen", OrderedDict())
    monkeypatch.setattr(inductor, "build", lambda *arguments: built.append(1) or build(*arguments))
    return built


@pytest.fixture
def builds(monkeypatch):
    def interpreted(trace, device):
        trace.remove_mutations(rewrites(device.type))
        return lambda arguments: list(trace.graph(*arguments))

    monkeypatch.setattr(inductor, "require_compiler", lambda device: None)
    return counted(monkeypatch, interpreted)


def results(field, g0, t, group, wrt, **options):
    states = group.split(odeint(field, g0, t, group, **options))
    real = [torch.view_as_real(x) if x.is_complex() else x for x in states]
    loss = sum((x * torch.arange(x.numel()).view_as(x).cos()).sum() for x in real)
    return [*states, *(torch.autograd.grad(loss, wrt, retain_graph=True) if wrt else ())]


def assert_agree(field, g0, t, group, wrt=(), tolerance=1e-11, **options):
    stats, options = SolverStats(), {"method": "euler"} | options
    found = results(field, g0, t, group, list(wrt), backend="compiled", stats=stats, **options)
    assert stats.backend == "compiled"
    for a, b in zip(found, results(field, g0, t, group, list(wrt), backend="eager", **options), strict=True):
        torch.testing.assert_close(a, b, rtol=0, atol=tolerance * max(1, b.abs().max().item() if b.numel() else 0))


def start(group, *batch, dtype=DOUBLE):
    parts = [x.requires_grad_() for x in group.split(group.random(*batch, dtype=dtype))]
    return group.join(parts), parts


class Top(nn.Module):
    """A body in a learned potential, whose torque is the gradient of that energy."""

    def __init__(self):
        super().__init__()
        self.energy = nn.Sequential(nn.Linear(13, 40), nn.Tanh(), nn.Linear(40, 1, bias=False))

    def forward(self, t, g, u, z):
        with torch.enable_grad():
            rotation = g[0] if g[0].requires_grad else g[0].detach().requires_grad_()
            energy = self.energy(torch.cat([rotation.reshape(len(rotation), 9), z], -1)).sum()
            (grad,) = torch.autograd.grad(energy, rotation, create_graph=True)
        return torch.cat([g[1], u * t.cos() - SO3().covector(rotation, grad)], -1)


def test_machine_code_matches_eager_and_is_built_once(monkeypatch):
    builds, top, encoder = counted(monkeypatch, inductor.build), Top(), nn.Linear(2, 4)
    for batch, steps in [(4, 20), (7, 3), (2, 2)]:  # 4 is also the width of z
        (g0, parts), z = start(BODY, batch, dtype=torch.float32), encoder(torch.randn(batch, 2))
        t, u = torch.linspace(0, 1, steps + 1).requires_grad_(), torch.randn(steps, batch, 3, requires_grad=True)
        wrt = [*parts, t, u, *top.parameters(), *encoder.parameters()]
        assert_agree(lambda t, g, u, z=z: top(t, g, u, z), g0, t, BODY, wrt, 2e-5, controls=u)
    assert len(builds) == 2  # the step and the adjoint step


@pytest.mark.parametrize(
    ("group", "method", "retraction", "batch"),
    [
        (BODY, "rk4", "exp", (2, 3)),
        (SE3(), "midpoint", "cayley", ()),
        (Power(SO(4), 2), "euler", "exp", (3,)),
        (SU(2), "euler", "exp", (2,)),
    ],
    ids=str,
)
def test_groups_methods_and_batch_shapes(builds, group, method, retraction, batch):
    field, (g0, parts) = MLPField(group, hidden=()).double(), start(group, *batch)
    assert_agree(field, g0, T, group, [*parts, *field.parameters()], method=method, retraction=retraction)


def test_a_batch_of_one_keeps_the_accuracy_of_the_matrix_exponential(builds):
    for batch in (2, 1):
        g0 = SO(2).identity(batch, dtype=DOUBLE)
        assert_agree(lambda t, g: g[..., 0, :1] * 0.049 / 0.3, g0, T, SO(2), tolerance=1e-14)


def test_grids_per_sample_args_substeps_and_checkpoints(builds):
    (g0, parts), rate = start(LINE, 3), torch.randn(3, 2, dtype=DOUBLE, requires_grad=True)
    t = torch.rand(3, 3, dtype=DOUBLE).cumsum(0).requires_grad_()

    def field(t, g, rate, power):
        return rate * (g + t.unsqueeze(-1)).sin() ** power

    for options in ({}, {"step_size": 0.1}, {"step_size": 0.1, "checkpoints": 2}):
        assert_agree(field, g0, t, LINE, [*parts, t, rate], method="heun", args=(rate, 2), **options)
    assert len(builds) == 2


def test_adaptive_steps(builds):
    (g0, parts), rate = start(LINE, 3), torch.tensor(3.0, dtype=DOUBLE, requires_grad=True)
    for checkpoints in (None, 1):
        options = {"method": "dopri5", "checkpoints": checkpoints, "tolerance": 1e-9}
        assert_agree(lambda t, g: rate * g.sin(), g0, T, LINE, [*parts, rate], **options)


@pytest.mark.parametrize("method", ["dopri5", "stiff"])
@pytest.mark.parametrize("events", [(), [Event(lambda t, g: t - 0.1 - g[..., 0] / 100, lambda t, g: -g)]], ids=len)
def test_solve_ivp(builds, method, events):
    (g0, parts), rate, found = start(LINE, 3), torch.tensor(3.0, dtype=DOUBLE, requires_grad=True), []
    for backend in ("compiled", "eager"):
        options = {"method": method, "events": events, "rtol": 1e-3, "backend": backend}
        states = solve_ivp(lambda t, g: rate * g.sin(), g0, T, LINE, **options).states
        found.append([states, *torch.autograd.grad(states.square().sum(), [*parts, rate])])
    torch.testing.assert_close(*found, rtol=0, atol=1e-10)
    assert builds


class Tunable(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.gain, self.table = nn.Tanh(), 1.0, np.array([1.0, 2.0])
        self.register_buffer("offset", torch.zeros(2, dtype=DOUBLE))

    def forward(self, t, g):
        return self.gain * self.layer(g) * torch.from_numpy(self.table) + self.offset + float(self.training)


def test_it_compiles_again_exactly_when_the_field_computes_something_else(builds):
    field, g0 = Tunable(), LINE.random(3, dtype=DOUBLE)
    changes = [
        (lambda: None, 1),
        (lambda: field.offset.add_(1), 0),
        (lambda: setattr(field, "offset", torch.ones(2, dtype=DOUBLE) * 3), 0),
        (lambda: setattr(field, "unused", 5), 0),
        (lambda: setattr(field, "gain", 2.0), 0),
        (lambda: setattr(field, "gain", 3), 1),
        (lambda: setattr(field, "gain", 1.0), 0),
        (field.eval, 0),
        (lambda: setattr(field, "layer", nn.SiLU()), 1),
        (lambda: field.table.fill(7), 0),
    ]
    for change, compilations in changes:
        change()
        before = len(builds)
        assert_agree(field, g0, T, LINE)
        assert len(builds) - before == compilations


def test_a_field_that_depends_on_the_batch_size_is_compiled_for_each_case(builds):
    for batch in (2, 5, 1, 6):
        g0 = LINE.random(batch, dtype=DOUBLE)
        assert_agree(lambda t, g: g if len(g) == 1 else -g if len(g) > 3 else g / len(g), g0, T, LINE)
    assert len(builds) == 3


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, factor):
        ctx.factor = factor
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        return -ctx.factor * grad, None


def test_a_custom_backward_runs_eager_and_says_so(builds, caplog):
    (g0, _), stats = start(LINE, 3), SolverStats()
    gs = odeint(lambda t, g: Reversed.apply(g, 2.0), g0, T, LINE, method="euler", backend="compiled", stats=stats)
    torch.testing.assert_close(torch.autograd.grad(gs[-1].sum(), g0)[0], torch.full_like(g0, (1 - 0.6) * (1 - 0.4)))
    assert (stats.backend, builds) == ("eager", [])
    assert "custom autograd Function" in stats.reason and stats.reason in caplog.text


def test_grad_modes_and_later_changes(builds):
    layer, (g0, parts) = nn.LazyLinear(2, dtype=DOUBLE), start(LINE, 3)

    def solve(backend, g0=g0):
        return odeint(lambda t, g: layer(g).tanh(), g0, T, LINE, method="euler", backend=backend)

    with torch.no_grad():
        plain = solve("compiled")
    with torch.inference_mode():
        assert torch.equal(solve("compiled", g0.clone()), plain)
    torch.testing.assert_close(plain, solve("eager"), rtol=0, atol=1e-13)

    seconds, hooked = [], []
    for backend in ("compiled", "eager"):
        (first,) = torch.autograd.grad(solve(backend).square().sum(), g0, create_graph=True)
        seconds.append(torch.autograd.grad(first.square().sum(), [*parts, *layer.parameters()]))
    torch.testing.assert_close(*seconds, rtol=0, atol=1e-11)

    expected = torch.autograd.grad(solve("eager").sum(), layer.weight)
    layer.weight.register_hook(hooked.append)
    loss = solve("compiled").sum()
    with torch.no_grad():
        layer.weight.zero_()
    torch.testing.assert_close(torch.autograd.grad(loss, layer.weight), expected, rtol=0, atol=1e-12)
    assert (len(hooked), len(builds)) == (1, 3)


def test_nothing_to_compute(builds):
    assert_agree(lambda t, g: g, start(LINE, 0)[0], T, LINE)
    g0, _ = start(LINE, 2)
    assert torch.equal(odeint(lambda t, g: g, g0, T[:1], LINE, backend="compiled")[0], g0)
    assert not builds


def test_a_declared_invariance_that_fails_on_the_way_leaves_the_gradient_right(builds):
    g0, parts = start(LINE, 2)
    found = results(lambda t, g: t * g, g0, T, LINE, parts, method="euler", backend="compiled", left_invariant=True)
    torch.testing.assert_close(found, results(lambda t, g: t * g, g0, T, LINE, parts, method="euler", backend="eager"))


def test_a_blow_up_is_reported(builds):
    with pytest.raises(SolverError, match=r"t = 0\.3 and t = 0\.5"):
        odeint(lambda t, g: g / (t - 0.3), LINE.random(2, dtype=DOUBLE), T, LINE, method="euler", backend="compiled")


def counting():
    ticks = itertools.count(1)
    return lambda t, g: g * next(ticks)


@pytest.mark.parametrize("grad", [True, False])
@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: lambda t, g: g if t < 0.4 else -g, "reads the value"),
        (lambda: lambda t, g: g * np.sin(t.tolist()), "reads the value"),
        (lambda: lambda t, g: nn.functional.dropout(g), "random numbers"),
        (lambda: lambda t, g, norm=nn.BatchNorm1d(2).double(): norm(g), "running statistics"),  # noqa: B008
        (counting, "other values each time"),
    ],
)
def test_a_field_that_cannot_be_compiled_is_refused_with_the_reason(builds, make, reason, grad):
    field, (g0, _) = make(), start(LINE, 3)
    with torch.set_grad_enabled(grad), pytest.raises(ValueError, match=f"{reason}.*backend='eager'"):
        odeint(field, g0, T, LINE, backend="compiled")
    assert not builds


def test_a_tensor_in_an_opaque_object_is_never_stale(builds):
    scale, g0 = torch.ones(2, dtype=DOUBLE), LINE.random(3, dtype=DOUBLE)
    for _ in range(2):
        assert_agree(lambda t, g, times=scale.mul: times(g), g0, T, LINE)
        scale += 1


def test_a_field_that_collects_tensors_is_refused(builds):
    terms = []
    with pytest.raises(ValueError, match="changes Python state"):
        odeint(lambda t, g: terms.append(g.square()) or g, LINE.random(3, dtype=DOUBLE), T, LINE, backend="compiled")


def test_modes_that_it_does_not_serve_say_so():
    def solve(g0, **options):
        return odeint(lambda t, g: g, g0, T, LINE, backend="compiled", **options).sum()

    with pytest.raises(ValueError, match=r"torch\.func"):
        torch.func.grad(solve)(LINE.random(dtype=DOUBLE))
    with pytest.raises(ValueError, match="adjoint='autograd'"):
        solve(LINE.random(dtype=DOUBLE), adjoint="autograd")


def test_without_a_compiler_it_says_so(monkeypatch, caplog):
    builds = counted(monkeypatch, inductor.build)
    with config.patch({"cpp.cxx": ("no-such-compiler",)}), pytest.raises(RuntimeError, match=r"needs a C\+\+ compiler"):
        odeint(lambda t, g: g, LINE.random(dtype=DOUBLE), T, LINE, backend="compiled")
    assert not builds
    assert not [record for record in caplog.records if record.name == "liegrad" and record.levelno >= logging.WARNING]


def test_the_float32_tanh_is_accurate_to_rounding():
    x = torch.cat([torch.linspace(-12, 12, 100_001), torch.logspace(-30, 30, 1000), torch.tensor([torch.inf])])
    tanh = rewrites("cpu")[torch.ops.aten.tanh.default]
    torch.testing.assert_close(tanh(x).double(), x.double().tanh(), rtol=4 * 2**-23, atol=0)
    assert tanh(x).abs().max() == 1
    assert tanh(torch.tensor(torch.nan)).isnan()
