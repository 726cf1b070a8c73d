"""Fields as people write them: the gradient equals backprop's, or the error names the cause."""

import dataclasses
import functools
import itertools
import types
from collections import deque, namedtuple

import pytest
import torch
from torch import nn

from liegrad import SO3, odeint
from tests.groups.zoo import assert_close
from tests.solve.reference import F64, Net, assert_same_solve, grads, loop, start

G = SO3()
T = torch.tensor([0, 0.3, 0.7, 1], **F64)
LATENT = None


def assert_exact(field, inputs, **options):
    g0 = start(G, 2)
    assert_same_solve(G, odeint(field, g0, T, G, **options), loop(field, g0, T, G), [g0, *inputs])


class Double(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, grad):
        return 2 * grad


@dataclasses.dataclass(frozen=True, slots=True)
class Slotted:
    z: torch.Tensor


def as_attribute(net, z):
    net.z = z
    return lambda t, g: net(t, g, net.z)


def as_global(net, z):
    global LATENT
    LATENT = z
    return lambda t, g: net(t, g, LATENT)


def in_a_module(net, z):
    settings = types.ModuleType("settings")
    settings.z = z
    scope = {"settings": settings, "net": net, "__name__": "script"}
    exec("def field(t, g): return net(t, g, settings.z)", scope)
    return scope["field"]


def as_class_attribute(net, z):
    class Field:
        latent = z

        def __call__(self, t, g):
            return net(t, g, self.latent)

    return Field()


def held(wrap, unwrap):
    def build(net, z):
        box = wrap(z)
        return lambda t, g: net(t, g, unwrap(box))

    return build


def hooked(x):
    x.register_hook(lambda grad: grad.clamp(-0.01, 0.01))
    return x


HIDING_PLACES = {
    "closure": lambda net, z: lambda t, g: net(t, g, z),
    "default": lambda net, z: lambda t, g, code=z: net(t, g, code),
    "partial": lambda net, z: functools.partial(lambda code, t, g: net(t, g, code), z),
    "keyword": lambda net, z: functools.partial(lambda t, g, code: net(t, g, code), code=z),
    "attribute": as_attribute,
    "global": as_global,
    "module": in_a_module,
    "class": as_class_attribute,
    "nested": held(lambda z: {"a": [(1, namedtuple("Pair", "z w")(z, 0))]}, lambda box: box["a"][0][1].z),
    "slots": held(Slotted, lambda box: box.z),
    "distribution": held(lambda z: torch.distributions.Normal(z, 1.0), lambda box: box.mean),
    "custom function": lambda net, z: lambda t, g: net(t, g, Double.apply(z)),
    "deque": held(lambda z: deque([z]), lambda box: box[0]),
    "iterator": held(itertools.repeat, next),
    "bound method": held(lambda z: z.clone, lambda clone: clone()),
    "late custom function": lambda net, z: lambda t, g: net(t, g, Double.apply(z * g[:, 0, :2]) if t > 0.5 else z),
    "late hook": lambda net, z: lambda t, g: hooked(net(t, g, z)) if t > 0.5 else g[..., 0],
    "late branch": lambda net, z: lambda t, g: net(t, g, z if t > 0.8 else torch.ones(2, 2, **F64)),
    "returned as it is": lambda net, z: (lambda xi: lambda t, g: xi)(z[:, [0, 1, 0]]),
    "one output of many": lambda net, z: (lambda a, b: lambda t, g: net(t, g, b, a))(*z.split(1, -1)),
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_tensors_that_the_field_does_not_own(place):
    encoder, net = nn.Linear(4, 2).double(), Net(G, extra=2)
    z = encoder(torch.randn(2, 4, **F64)).tanh()
    assert_exact(HIDING_PLACES[place](net, z), [z, *encoder.parameters(), *net.parameters()])


def test_weights_shared_with_the_encoder_count_once_for_each_path():
    net = Net(G, extra=3)
    z = net(T[1], G.random(2, **F64), torch.ones(2, 3, **F64))
    assert_exact(lambda t, g: net(t, g, z), list(net.parameters()))


def test_only_a_late_branch_needs_a_gradient():
    w, g0 = torch.ones(3, **F64, requires_grad=True), G.random(**F64)

    def field(t, g):
        return g[0] * w if t > 0.8 else g[1]

    assert_same_solve(G, odeint(field, g0, T, G), loop(field, g0, T, G), [w])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scripted_module():
    layer = torch.jit.script(nn.Linear(9, 3).double())
    assert_exact(lambda t, g: layer(g.flatten(-2)), list(layer.parameters()))


def test_a_gradient_carried_between_evaluations_is_refused():
    net = Net(G, extra=3)
    net.memory = torch.zeros(2, 3, **F64)

    def field(t, g):
        net.memory = net(t, g, net.memory)
        return net.memory

    with pytest.raises(RuntimeError, match="carried over"):
        odeint(field, start(G, 2), T, G).sum().backward()


@pytest.mark.parametrize("kind", ["sum", "list", "late list"])
def test_a_penalty_collected_inside_the_field_is_refused_and_a_log_is_not(kind):
    net, g0 = Net(G), start(G, 2)
    net.total, net.terms = 0, []

    def field(t, g):
        xi = net(t, g)
        if kind == "sum":
            net.total = net.total + xi.square().sum()
        elif kind == "list" or t > 0.5:
            net.terms.append(xi.square().sum())
        return xi

    gs = odeint(field, g0, T, G, method="euler")
    with pytest.raises(RuntimeError, match=r"Product\(group, Rn\(1\)\)"):
        torch.autograd.grad(sum(net.terms, net.total), net.layers[2].bias)
    found = grads(G, gs, [g0])
    assert len(net.terms) == {"sum": 0, "list": 3, "late list": 1}[kind]
    assert_close(found, grads(G, loop(net, g0, T, G, "euler"), [g0]))


def test_a_view_of_a_parameter_that_changes_after_the_forward():
    w, g0 = torch.ones(3, **F64, requires_grad=True), start(G, 2)
    gs, expected = (solve(lambda t, g: w.expand(2, 3), g0, T, G) for solve in (odeint, loop))
    expected = grads(G, expected, [w])
    w.detach().add_(1)
    assert_close(grads(G, gs, [w]), expected)


def test_masked_attention_in_eval_mode():
    attention = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 4, batch_first=True), 1).double().eval()
    mask = torch.tensor([[False, False, True]] * 2)

    def field(t, g):
        return attention(nn.functional.pad(g, (0, 1)), src_key_padding_mask=mask)[..., 0]

    assert_exact(field, list(attention.parameters()))


def test_frozen_unused_and_shared_parameters():
    net = Net(G)
    net.unused, net.again = nn.Linear(2, 2), net.layers[2]
    net.layers[0].bias.requires_grad_(False)
    net.stale = net.unused(torch.ones(2)).square().sum()
    net.stale.backward()  # its graph is freed, and the solve must not run into it
    assert_exact(
        lambda t, g: net(t, g) + net.again(g.flatten(-2)[:, :8]), [p for p in net.parameters() if p.requires_grad]
    )
    net.zero_grad()
    odeint(net, start(G), T, G).sum().backward()
    assert net.unused.weight.grad is None and net.layers[0].bias.grad is None


def test_hooks_on_parameters_fire_once():
    net, g0 = Net(G), start(G, 2)
    net.layers[0].weight.register_hook(lambda grad: 3 * grad)
    assert_same_solve(G, odeint(net, g0, T, G), loop(net, g0, T, G), list(net.parameters()))


@pytest.mark.parametrize("wrap", [nn.utils.parametrizations.weight_norm, nn.utils.parametrizations.orthogonal])
def test_parametrised_layers(wrap):
    net = Net(G)
    wrap(net.layers[0])
    assert_exact(net, list(net.parameters()))
