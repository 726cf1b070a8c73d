"""The backward sees the field that the forward saw, leaves no trace, and holds on to nothing."""

import copy
import gc
import pickle
import random
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from liegrad import LieODE, MLPField, odeint
from tests.groups.zoo import assert_close
from tests.solve.reference import F64, Net, assert_same_solve, grads, loop, score, start
from tests.solve.test_capture import G, T, assert_exact

CHANGES = {
    "optimiser step": lambda net: net.layers[0].weight.detach().add_(1),
    "data": lambda net: net.layers[0].weight.data.mul_(2),
    "new parameter": lambda net: setattr(net.layers[2], "bias", nn.Parameter(torch.ones(3, **F64))),
    "new layer": lambda net: net.layers.__setitem__(1, nn.SiLU()),
    "number": lambda net: setattr(net, "gain", 5.0),
    "buffer": lambda net: net.shift.add_(1),
    "hook": lambda net: net.register_forward_hook(lambda module, x, y: 2 * y),
    "eval": lambda net: net.eval(),
}


@pytest.mark.parametrize("checkpoints", [None, 1])
@pytest.mark.parametrize("change", CHANGES)
def test_the_field_changes_between_forward_and_backward(change, checkpoints):
    net, g0 = Net(G), start(G, 2)
    net.gain = 1.5
    net.register_buffer("shift", torch.ones(3, **F64))
    inputs = [g0, *net.parameters()]

    def field(t, g):
        return net(t, g) * net.gain + net.shift * net.training

    expected, gs = grads(G, loop(field, g0, T, G), inputs), odeint(field, g0, T, G, checkpoints=checkpoints)
    CHANGES[change](net)
    after = field(T[0], g0)
    assert_close(grads(G, gs, inputs), expected)
    assert torch.equal(field(T[0], g0), after)


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_inputs_changed_in_place_after_the_forward(backend):
    field, g0, t, u = MLPField(G, (4,), inputs=1).double(), start(G, 2), T.clone(), torch.randn(3, 2, 1, **F64)
    inputs = [g0, *field.parameters()]
    expected = grads(G, loop(field, g0, t, G, controls=u), inputs)
    gs = odeint(field, g0, t, G, controls=u, backend=backend, checkpoints=1)
    for x in (t, u, *field.parameters()):
        x.detach().mul_(2)
    assert_close(grads(G, gs, inputs), expected)


def test_a_closure_variable_that_is_bound_again_in_a_loop():
    net, g0, leaf, found = Net(G, extra=1), start(G), torch.ones(1, **F64, requires_grad=True), []
    for solve in (odeint, loop):
        total = 0
        for scale in (1, 2, 3):
            z = leaf * scale
            total = total + score(G, solve(lambda t, g: net(t, g, z) / scale, g0, T, G))  # noqa: B023
        found.append(torch.autograd.grad(total, [leaf, *net.parameters()]))
    assert_close(*found)


@pytest.mark.parametrize("checkpoints", [None, 1])
@pytest.mark.parametrize("active", [lambda t: True, lambda t: 0.1 < t < 0.2])
def test_an_array_that_changes_after_the_forward(active, checkpoints):
    net, gain, g0 = Net(G), np.ones(1), start(G)

    def field(t, g):
        return net(t, g) * (gain[0] if active(t) else 1) * torch.from_numpy(gain)

    expected, gs = grads(G, loop(field, g0, T, G), [g0]), odeint(field, g0, T, G, checkpoints=checkpoints)
    gain[0] = 2
    assert_close(grads(G, gs, [g0]), expected)


def test_detached_tensors_that_change_after_the_forward():
    net, target, g0 = Net(G, extra=1), Net(G), start(G)
    z = net.layers[0].bias[:1] * 2

    def field(t, g):
        with torch.no_grad():
            guide = target(t, g)
        return net(t, g, z.detach()) * guide

    expected, gs = grads(G, loop(field, g0, T, G), list(net.parameters())), odeint(field, g0, T, G)
    z = z + 1
    target.layers[0].weight.detach().add_(1)
    assert_close(grads(G, gs, list(net.parameters())), expected)


class BuiltOnFirstUse(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.layer = kind, nn.LazyLinear(3, dtype=torch.float64) if kind == "lazy" else None

    def forward(self, t, g):
        if self.kind == "late" and t < 0.5:
            return g[..., 0]
        if self.layer is None:
            self.layer = nn.Linear(9, 3).double()
        return self.layer(g.flatten(-2))


@pytest.mark.parametrize("kind", ["lazy", "early", "late"])
def test_a_field_that_builds_itself_on_first_use(kind):
    field, g0 = BuiltOnFirstUse(kind), start(G, 2)
    gs = odeint(field, g0, T, G)
    assert_same_solve(G, gs, loop(field, g0, T, G), [g0, field.layer.weight])


def test_a_field_that_returns_or_closes_over_the_inputs_of_the_solve():
    g0, u, t = start(G), torch.randn(3, 3, **F64, requires_grad=True), T.clone().requires_grad_()
    for field in (lambda s, g, v: v, lambda s, g, v: g0[0] * u[1] * t[2]):
        solves = (solve(field, g0, t, G, controls=u) for solve in (odeint, loop))
        assert_same_solve(G, *solves, [g0, u, t])


def test_a_compiled_field():
    net = Net(G)
    assert_exact(torch.compile(net, backend="aot_eager"), list(net.parameters()))


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = 0
        self.register_buffer("level", torch.ones(()))
        self.register_buffer("rebound", torch.ones(()))

    def forward(self, x):
        self.calls += 1
        self.level.mul_(0.9)
        self.rebound = self.rebound + 0.1
        return (x * self.level.clone() * self.rebound + 1 / self.calls).tanh()


class Drawing(nn.Module):
    def __init__(self):
        super().__init__()
        self.torch, self.numpy = torch.Generator().manual_seed(1), np.random.default_rng(1)

    def forward(self, x):
        draws = random.random() + np.random.rand() + self.numpy.random() + torch.rand((), generator=self.torch)
        return (x * draws).tanh()


STATEFUL = {
    "dropout": lambda: nn.Dropout(0.3),
    "batch norm": lambda: nn.BatchNorm1d(8),
    "spectral norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8)),
    "counters": Counting,
    "generators": Drawing,
}


@pytest.mark.parametrize(
    "options", [{}, {"checkpoints": 1}, {"method": "dopri5", "rtol": 0.02, "checkpoints": 2}], ids=str
)
@pytest.mark.parametrize("kind", STATEFUL)
def test_a_replay_sees_what_the_forward_saw_and_leaves_no_trace(kind, options):
    found = []
    for adjoint in ("symplectic", "autograd"):
        for seed in (torch.manual_seed, random.seed, np.random.seed):
            seed(0)
        net, g0 = Net(G, middle=STATEFUL[kind]), start(G, 5)
        chosen = options if adjoint == "symplectic" else options | {"checkpoints": None}
        gs = odeint(net, g0, T, G, adjoint=adjoint, **chosen)
        between = torch.rand(2)
        gradient = grads(G, gs, [g0, *net.parameters()])
        found.append((gs, between, gradient, net.state_dict(), net(T[0], g0), torch.rand(2)))
    assert_close(*found, 1e-10)


def test_randomness_that_starts_late_and_a_second_derivative_through_it():
    net, g0, found = Net(G), start(G, 2), []
    for solve in (odeint, loop):
        torch.manual_seed(1)
        gs = solve(lambda t, g: nn.functional.dropout(net(t, g), 0.3, bool(t > 0.5)), g0, T, G)
        (first,) = grads(G, gs, [g0], create_graph=True)
        found.append((first, torch.autograd.grad(first.square().sum(), list(net.parameters())), torch.rand(1)))
    assert_close(*found, 1e-10)


class Descent(nn.Module):
    """The gradient of an energy, in the ways that people take it."""

    def __init__(self, style):
        super().__init__()
        self.style, self.energy = style, nn.Sequential(nn.Linear(9, 8), nn.Tanh(), nn.Linear(8, 1)).double()

    def slope(self, g, z):
        return torch.autograd.grad(self.energy(g.flatten(-2) * z).sum(), g, create_graph=True)[0]

    def forward(self, t, g, z):
        if self.style == "bare":
            return G.covector(g, self.slope(g, z))
        if self.style == "func":
            return G.covector(g, torch.func.grad(lambda x: self.energy(x.flatten(-2) * z).sum())(g))
        with torch.enable_grad():
            x = g.requires_grad_() if self.style == "in place" else g.detach().requires_grad_()
            return G.covector(g, self.slope(x, z))


@pytest.mark.parametrize("style", ["bare", "in place", "detached", "func"])
def test_a_field_that_takes_a_gradient(style):
    field, g0, leaf = Descent(style), start(G, 2), torch.randn(2, 1, **F64, requires_grad=True)
    expected = loop(field, g0, T, G, args=(leaf,))
    on, off = torch.enable_grad, torch.no_grad
    for outer, inner in ((on, on), (off, off), (torch.inference_mode, off), (torch.inference_mode, on)):
        with outer(), inner():
            z = leaf * 1
            for adjoint in ("symplectic", "autograd"):
                assert_close(odeint(lambda t, g: field(t, g, z), g0.detach() * 1, T * 1, G, adjoint=adjoint), expected)  # noqa: B023
    assert_same_solve(G, odeint(field, g0, T, G, args=(leaf,)), expected, [g0, leaf, *field.parameters()])


def test_time_and_controls_stay_readable_by_numpy():
    descent, g0, u = Descent("bare"), start(G), torch.ones(3, 1, **F64)
    descent.calls = 0

    def field(t, g, u):
        descent.calls += 1
        return descent(t, g, 1.0) * float(np.cos(t.numpy()) * u.numpy()[0])

    assert_same_solve(G, *(solve(field, g0, T, G, controls=u) for solve in (odeint, loop)), [g0])


def test_autocast_in_the_forward_only():
    net, g0, found = Net(G, dtype=torch.float32), G.random(2).requires_grad_(), []
    seen = []
    net.layers.register_forward_hook(lambda module, x, y: seen.append(y.dtype))
    for adjoint in ("symplectic", "autograd"):
        with torch.autocast("cpu", torch.bfloat16):
            gs = odeint(net, g0, T, G, adjoint=adjoint)
        assert gs.dtype == torch.float32 and G.defect(gs).max() < 2e-6
        found.append(grads(G, gs, [g0, *net.parameters()]))
    assert set(seen) == {torch.bfloat16}
    assert_close(*found, 1e-3)


def test_solves_nest_and_run_under_activation_checkpointing():
    inner, outer, g0, t = Net(G), Net(G), start(G), T[:2]

    def model(solve):
        def field(s, g):
            return outer(s, solve(inner, g, t, G, method="euler")[-1])

        return checkpoint(lambda x: solve(field, x, T, G, method="heun"), g0, use_reentrant=False)

    assert_same_solve(G, model(odeint), model(loop), [g0, *inner.parameters(), *outer.parameters()])


def test_two_threads_share_a_field():
    net, g0 = Net(G, extra=1), start(G, 2)

    def gradient(scale, solve=odeint):
        z = net.layers[0].bias[:2, None] * scale
        return grads(G, solve(lambda t, g: net(t, g, z), g0, T, G), list(net.parameters()))

    with ThreadPoolExecutor(2) as pool:
        assert_close(list(pool.map(gradient, range(8))), [gradient(scale, loop) for scale in range(8)])


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_models_copy_and_pickle_after_a_solve(backend):
    model, g0 = LieODE(MLPField(G, (4,)).double(), G, backend=backend), start(G)
    gs = model(g0, T)
    for clone in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(clone(g0, T), gs)


@pytest.mark.parametrize("keep", [lambda gs: gs, lambda gs: {"states": [gs]}])
def test_a_solve_whose_backward_never_runs_leaks_nothing(keep):
    net, g0, contexts = Net(G), start(G), []
    gc.disable()
    try:
        for _ in range(3):
            gs = odeint(net, g0, T, G)
            net.last = keep(gs)  # each solve can reach the one before
            contexts.append(weakref.ref(gs.grad_fn.problem))
        assert [context() is None for context in contexts] == [True, True, False]
        del gs, net.last
        assert contexts[-1]() is None
    finally:
        gc.enable()


def test_a_second_backward_needs_retain_graph():
    loss = odeint(Net(G), start(G), T, G).sum()
    loss.backward()
    with pytest.raises(RuntimeError, match="retain_graph"):
        loss.backward()
