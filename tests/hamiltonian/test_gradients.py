"""The discrete adjoint of the flow: exact, or an error."""

import gc
import weakref

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from liegrad import SE3, SO3, SU, Product, Rn, SolverStats
from liegrad.hamiltonian import MechanicalHamiltonian, hamiltonian_flow, solve_type2
from tests.groups.zoo import GROUPS, assert_close, retractions
from tests.hamiltonian.systems import (
    F64,
    MOMENTS,
    coupled,
    drag,
    gradcheck,
    last,
    loop,
    mechanical,
    numbers,
    plain,
    state,
    times,
    top,
    weights_for,
)

G = SO3()


@pytest.mark.parametrize("kind", [coupled, mechanical])
@pytest.mark.parametrize(
    ("group", "order", "name"),
    [(G, 1, "exp"), (G, 2, "cayley"), (SE3(), 2, "cayley"), (Product(SU(2), Rn(1)), 1, "cayley")],
    ids=repr,
)
def test_values_and_gradients_equal_backprop_through_a_plain_loop(group, order, name, kind):
    g0, mu0 = state(group, 2)
    inputs = [torch.zeros_like(mu0), mu0, weights_for(group), times(0.3, 0.4), torch.randn(1, 2, group.dim, dtype=F64)]
    eta, mu0, weights, t, controls = (x.requires_grad_() for x in inputs)
    arguments, force = (kind(group, weights), group.compose(g0, group.exp(eta)), mu0, t, group), drag(group)
    ours = last(group, hamiltonian_flow(*arguments, order=order, retraction=name, force=force, controls=controls))
    ours, theirs = numbers(group, ours), numbers(group, loop(*arguments, order, name, force, controls))
    assert_close(ours, theirs)
    w = torch.randn_like(ours)
    assert_close(*(torch.autograd.grad(x, inputs, w, retain_graph=True) for x in (ours, theirs)), 1e-11)


@pytest.mark.parametrize("kind", [coupled, mechanical])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_gradcheck_on_raw_entries_times_controls_and_closures(order, kind):
    def flow(g0, mu0, t, controls, weights):
        options = {"order": order, "force": drag(G), "controls": controls, "step_size": None if order == 4 else 0.16}
        return numbers(G, hamiltonian_flow(kind(G, weights), g0, mu0, t, G, **options))

    t = times([0, 0.1], [0.1, -0.2], [0.3, -0.1])[: 2 if order == 4 else 3]
    gradcheck(flow, *state(G, 2), t, torch.randn(len(t) - 1, 2, 3, dtype=F64), weights_for(G))


@pytest.mark.parametrize("group", GROUPS, ids=repr)
def test_gradients_match_differences_on_every_group(group):
    (g0, mu0), weights = state(group), weights_for(group)
    eta, change, other = torch.randn_like(mu0), torch.randn_like(mu0), weights_for(group)
    kind, name = (coupled, retractions(group)[0]) if group.dim < 10 else (mechanical, retractions(group)[-1])

    def loss(s):
        start = group.compose(g0, group.exp(s * eta)), mu0 + s * change
        flow = hamiltonian_flow(kind(group, weights + s * other), *start, [0, 0.1], group, retraction=name)
        return numbers(group, flow).sin().sum()

    s = times(0).requires_grad_()
    assert_close(torch.autograd.grad(loss(s), s)[0][0], (loss(times(1e-5)) - loss(times(-1e-5))) / 2e-5, 1e-7)


@pytest.mark.parametrize("path", [lambda h: h, plain], ids=["mechanical", "general"])
@pytest.mark.parametrize("order", [1, 2])
def test_controls_without_a_force_and_args_go_to_h(order, path):
    def flow(controls, stiffness, inertia):
        h = MechanicalHamiltonian(inertia, lambda g, u, k: k * (g[..., 2, :] * u).sum(-1).sin())
        options = {"controls": controls, "args": (stiffness,), "order": order, "step_size": 0.1}
        return numbers(G, hamiltonian_flow(path(h), *start, [0, 0.2, 0.3], G, **options))

    start, inputs = (
        state(G, 2),
        (torch.randn(2, 2, 3, dtype=F64), times(1, 2), torch.diag_embed(1 + torch.rand(2, 3, dtype=F64))),
    )
    gradcheck(flow, *inputs)
    path, found = plain, flow(*inputs)
    assert_close(found, flow(*inputs))


def test_a_flow_of_many_chunks():
    def flow(mu0, moments):
        return hamiltonian_flow(top(moments), g0, mu0, [0, 0.5, 1], G, order=1, step_size=0.01, retraction="cayley")[1]

    g0, mu0 = state(G)
    gradcheck(flow, mu0, MOMENTS)


def test_gradients_at_rest_at_the_identity():
    def flow(g0, mu0):
        return numbers(G, hamiltonian_flow(lambda g, mu: mu.square().sum() - g[2, 2], g0, mu0, [0, 0.3], G))

    gradcheck(flow, G.identity(dtype=F64), times(0, 0, 0))


@pytest.mark.parametrize("order", [1, 2])
def test_the_gradient_of_a_conserved_quantity(order):
    def h(g, mu):
        return (mu * mu / MOMENTS).sum(-1) * (2 + g[..., 2, 0]) + (mu * g[..., 2, :]).sum(-1).sin()

    g0, mu0 = state(G, 4)
    g, mu = hamiltonian_flow(h, g0, mu0.requires_grad_(), [0, 0.05, 0.1], G, order=order)
    assert_close(torch.autograd.grad((g[-1, :, 2] * mu[-1]).sum(), mu0)[0], g0[:, 2])


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 1)).double()
        self.unused = nn.Parameter(torch.zeros(1))
        self.context, self.calls = 0.0, 0

    def forward(self, g, mu):
        self.calls += 1
        return mu.square().sum(-1) / 2 + self.layers(torch.cat([g[..., 2, :], mu + self.context], -1)).squeeze(-1)


def test_an_encoder_behind_an_attribute_gets_its_gradient():
    h, encoder, x, start = Network(), nn.Linear(2, 3).double(), torch.randn(2, 2, dtype=F64), state(G, 2)
    h.layers[0].bias.requires_grad_(False)
    wanted = [*encoder.parameters(), h.layers[0].weight, h.layers[2].weight]
    h.context = encoder(x)
    expected = torch.autograd.grad(loop(h, *start, times(0, 0.1), order=1)[1].sin().sum(), wanted)
    h.context = encoder(x)
    loss = hamiltonian_flow(h, *start, [0, 0.1], G, order=1)[1][-1].sin().sum()
    h.context, calls = None, h.calls  # the backward sees the h that the forward saw
    loss.backward()
    assert_close([p.grad for p in wanted], list(expected))
    assert (h.context, h.calls, h.unused.grad) == (None, calls, None)
    assert h.layers[2].bias.grad == 0  # a number, since data-parallel training waits for it


def test_weights_that_change_before_the_backward():
    h, start = Network(), state(G)
    losses = [hamiltonian_flow(h, *start, [0, 0.1], G)[1].sum() for _ in range(2)]
    (expected,) = torch.autograd.grad(losses[0], h.layers[0].weight)
    with torch.no_grad():
        h.layers[0].weight.mul_(2)
    assert_close(torch.autograd.grad(losses[1], h.layers[0].weight)[0], expected)


def test_a_tensor_that_the_force_uses_only_later():
    def flow(gain):
        return hamiltonian_flow(top(), *start, [0, 0.1, 0.2], G, force=lambda t, g, mu: gain * mu if t > 0.15 else -mu)[
            1
        ]

    start = state(G)
    gradcheck(flow, times(0.5))


def test_dropout_in_a_potential_is_replayed():
    def flow(weights):
        torch.manual_seed(1)
        h = MechanicalHamiltonian(MOMENTS, lambda g: nn.functional.dropout(g * weights).sin().sum())
        return hamiltonian_flow(h, *start, [0, 0.1, 0.2], G)[1]

    start = state(G)
    gradcheck(flow, torch.randn(3, 3, dtype=F64))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_same_values_in_every_mode(mode):
    h, (g0, mu0) = Network().float(), (x.float() for x in state(G, 2))
    h.context = 2 * mu0
    expected = hamiltonian_flow(h, g0, mu0, [0, 0.1], G)
    with mode():
        h.context = 2 * mu0
        found = hamiltonian_flow(
            lambda g, mu: h(g, mu) + 0 * (mu * h.context).sum(-1), g0.clone(), mu0.clone(), [0, 0.1], G
        )
    assert_close(found, expected, 1e-6)
    assert found[1].dtype == torch.float32


@pytest.mark.parametrize("solve", [hamiltonian_flow, solve_type2])
def test_grad_mode_inside_inference_mode(solve):
    arguments = plain(top()), *state(G), [0, 0.1], G
    with torch.inference_mode(), torch.enable_grad():
        found = solve(*arguments)
    assert_close(found, solve(*arguments))


def test_a_model_that_contains_a_flow_runs_under_torch_compile():
    def loss(mu0):
        return hamiltonian_flow(h, g0, mu0 * 2, [0, 0.1], G)[1].sin().sum()

    h, (g0, mu0) = top(), state(G)
    mu0.requires_grad_()
    assert_close(*(torch.autograd.grad(f(mu0), mu0) for f in (loss, torch.compile(loss, backend="eager"))))


def test_no_activation_outlives_its_evaluation():
    activations = []

    def h(g, mu):
        hidden = (g[2] * mu * weight).tanh()
        activations.append(weakref.ref(hidden))
        return (hidden + mu * mu).sum()

    weight = times(0.5).requires_grad_()
    g, mu = hamiltonian_flow(h, *state(G), [0, 0.1, 0.2], G)
    gc.collect(0)
    assert activations
    assert not any(reference() is not None for reference in activations)
    mu.sum().backward(retain_graph=True)
    g.sum().backward()
    with pytest.raises(RuntimeError, match="second time"):
        mu.sum().backward()


def test_other_modes_of_differentiation_are_errors():
    g0, mu0 = state(G)

    def flow(mu0):
        return hamiltonian_flow(top(), g0, mu0, [0, 0.1], G)[1].sum()

    def dual():
        with forward_ad.dual_level():
            flow(forward_ad.make_dual(mu0, mu0))

    for attempt in (
        dual,
        lambda: torch.autograd.functional.hessian(flow, mu0),
        lambda: torch.autograd.functional.jacobian(flow, mu0, vectorize=True),
        lambda: torch.func.grad(flow)(mu0),
        lambda: torch.vmap(flow)(mu0[None]),
    ):
        with pytest.raises(NotImplementedError, match="first derivatives"):
            attempt()


def test_a_hamiltonian_that_mixes_samples_is_refused():
    g0, mu0 = state(G, 3)
    _, mu = hamiltonian_flow(
        lambda g, mu: (mu + mu.mean(0)).square().sum(-1) + g[:, 2, 2], g0, mu0.requires_grad_(), [0, 0.1], G
    )
    with pytest.raises(RuntimeError, match="mixes the samples"):
        mu.sin().sum().backward()


@pytest.mark.parametrize("wrap", [lambda f: f, torch.autograd.function.once_differentiable])
def test_a_custom_function_needs_a_differentiable_backward(wrap):
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].cos()

    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.sin()

    def flow(mu0):
        return hamiltonian_flow(MechanicalHamiltonian(MOMENTS, lambda g: Sine.apply(g[2, 2])), g0, mu0, [0, 0.2], G)[1]

    Sine.backward, (g0, mu0) = staticmethod(wrap(backward)), state(G)
    if wrap(backward) is backward:
        gradcheck(flow, mu0)
    else:
        with pytest.raises(RuntimeError, match="not differentiable"):
            flow(mu0.requires_grad_()).sum().backward()


def test_an_array_that_changes_after_the_forward():
    def flow(mu0):
        return hamiltonian_flow(top(), g0, mu0, [0, 0.1, 0.2], G, force=lambda t, g, mu: gains[int(9 * t)] * g[2])[1]

    gains, (g0, mu0) = np.ones(2), state(G)
    gradcheck(flow, mu0)
    losses = [flow(mu0.requires_grad_()).sum() for _ in range(2)]
    expected = torch.autograd.grad(losses[0], mu0)
    gains[1] = 2
    assert_close(torch.autograd.grad(losses[1], mu0), expected)


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].cos()


@pytest.mark.parametrize("kind", ["general", "invariant", "mechanical"])
@pytest.mark.parametrize("obstacle", ["counter", "custom"])
def test_a_system_with_an_obstacle_has_the_gradients_of_one_without(obstacle, kind):
    g0, mu0 = state(G, 2)
    inputs = [
        x.requires_grad_() for x in (g0, mu0, times(0, 0.1, 0.2), torch.randn(2, 2, 3, dtype=F64), times(1, 2, 3))
    ]
    calls, found = [], []
    for sine in (torch.sin, Sine.apply if obstacle == "custom" else lambda x: calls.append(1) or x.sin()):
        w, forced = inputs[4] * 1, kind != "invariant"

        def h(g, mu, *u, sine=sine, w=w):
            return (mu * mu + sine(w * mu * (u[0] if u else g[..., 0])) / 9).sum(-1)

        def force(t, g, mu, u, sine=sine, w=w):
            return sine(w * u * t) - mu * g[..., 1]

        if kind == "mechanical":
            h = MechanicalHamiltonian(MOMENTS, lambda g, sine=sine, w=w: sine(w * g[..., 2]).sum(-1))
        options = {"force": force if forced else None, "controls": inputs[3], "left_invariant": not forced}
        options["stats"] = stats = SolverStats()
        loss, count = numbers(G, hamiltonian_flow(h, *inputs[:3], G, **options)).sin().sum(), len(calls)
        w.data.zero_()
        found.append(torch.autograd.grad(loss, inputs))
        assert len(calls) == count
    assert ("keeps the activations" in stats.reason) == (obstacle == "custom")
    assert_close(*found, 1e-10)


def test_a_checkpointed_block_with_a_flow_runs_twice():
    def block(mu0):
        runs.append(1)
        return hamiltonian_flow(plain(top()), g0, mu0, [0, 0.1], G)[0].sin().sum()

    runs, (g0, mu0) = [], state(G)
    found = torch.autograd.grad(checkpoint(block, mu0.requires_grad_(), use_reentrant=False), mu0)
    assert len(runs) == 2
    assert_close(found, torch.autograd.grad(block(mu0), mu0))
