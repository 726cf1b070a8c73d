"""Whatever changes between two solves, each is of the field as it is then."""

import functools
import random
import types
from dataclasses import dataclass

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

from liegrad import Rn, odeint
from tests.fused.solves import assert_close

GAIN, SETTINGS = 0.5, types.ModuleType("settings")
SETTINGS.shift = 0.1


def helper(x, scale=1.5):
    return GAIN * scale * x + SETTINGS.shift


@dataclass
class Config:
    depth: int = 1
    training: object = None


def energy(q, p):
    return (q.sin() * p).sum()


class Base(nn.Module):
    slope = 0.9

    def squash(self, x):
        return x.tanh() * self.slope


class Field(Base):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 3), nn.LeakyReLU(0.1), nn.Dropout(0.0))
        self.log_mass, self.table, self.array = nn.Parameter(torch.zeros(3)), {"signs": [1, -1]}, np.ones(3)
        self.config, self.power = Config(), functools.partial(torch.pow, exponent=2)
        self.config.training, self.slope_of = types.SimpleNamespace(damping=0.1), torch.func.grad(energy)
        self.register_buffer("order", torch.tensor([2, 0, 1]))
        self.double()

    @property
    def mass(self):
        return 2.5 * self.log_mass.exp()

    def forward(self, t, x, context):
        for _ in range(self.config.depth):
            x = self.squash(self.net(helper(x)))
        x = x * torch.tensor(self.array) * self.table["signs"][0] + self.power(x[..., self.order]) + context
        x = x - self.config.training.damping * self.slope_of(x, x.cos())
        return (x.sin() if hasattr(self, "wavy") else x if self.training else -x) / self.mass


def gradients(field, context, **options):
    path = odeint(field, torch.ones(2, 3).double(), [0, 0.3, 0.5], Rn(3), method="euler", args=(context,), **options)
    leaves = [x for x in (context, *getattr(field, "parameters", list)()) if x.requires_grad]
    return [path, *torch.autograd.grad(path.sin().sum(), leaves, materialize_grads=True)]


def assert_right(field, context):
    assert_close(gradients(field, context, backend="fused"), gradients(field, context, adjoint="autograd"), 1e-12)


@pytest.fixture
def solved():
    """A field that has just run fused."""
    field, context = Field(), torch.randn(2, 3).double().requires_grad_()
    gradients(field, context, backend="fused")
    return field, context


CHANGES = {
    "values": lambda f, m: [x.data.add_(0.3) for x in f.parameters()],
    "a new parameter": lambda f, m: setattr(f, "log_mass", nn.Parameter(torch.ones(3).double())),
    "a parameter's shape": lambda f, m: setattr(f.log_mass, "data", torch.ones(1).double()),
    "a frozen parameter": lambda f, m: f.net[0].weight.requires_grad_(False),
    "tied parameters": lambda f, m: setattr(f, "log_mass", f.net[0].bias),
    "a layer": lambda f, m: f.net.__setitem__(1, nn.Softplus()),
    "one more layer": lambda f, m: f.net.append(nn.Tanh()),
    "a layer's setting": lambda f, m: setattr(f.net[1], "negative_slope", 0.7),
    "a layer's forward": lambda f, m: setattr(f.net[1], "forward", torch.cos),
    "a library's class": lambda f, m: m.setattr(nn.LeakyReLU, "forward", lambda self, x: x.cos()),
    "a library's function": lambda f, m: m.setattr(torch, "tensor", lambda x: 3 * torch.as_tensor(x.tolist()).double()),
    "a hook": lambda f, m: f.net[0].register_forward_hook(lambda layer, x, y: 2 * y),
    "a parametrisation": lambda f, m: parametrize.register_parametrization(f.net[0], "weight", nn.Tanh()),
    "eval": lambda f, m: f.eval(),
    "an attribute's presence": lambda f, m: setattr(f, "wavy", None),
    "a class attribute": lambda f, m: m.setattr(Base, "slope", 0.2),
    "an attribute in front of it": lambda f, m: setattr(f, "slope", 0.3),
    "a method": lambda f, m: m.setattr(Base, "squash", lambda self, x: x.sin()),
    "a global": lambda f, m: m.setitem(globals(), "GAIN", 2.0),
    "a module's global": lambda f, m: m.setattr(SETTINGS, "shift", 1.0),
    "a default": lambda f, m: m.setattr(helper, "__defaults__", (0.1,)),
    "a list in a dict": lambda f, m: f.table["signs"].reverse(),
    "an array": lambda f, m: f.array.fill(2),
    "a dataclass": lambda f, m: setattr(f.config, "depth", 2),
    "a partial": lambda f, m: f.power.keywords.update(exponent=3),
    "a function behind a layer": lambda f, m: m.setattr(nn.functional, "linear", lambda x, w, b: x @ w + b),
    "a config under a name that modules use": lambda f, m: setattr(f.config.training, "damping", 2.0),
    "a gradient's argument": lambda f, m: setattr(f, "slope_of", torch.func.grad(energy, argnums=1)),
    "an index": lambda f, m: f.order.copy_(torch.tensor([0, 0, 1])),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_seen(name, solved, monkeypatch):
    CHANGES[name](solved[0], monkeypatch)
    assert_right(*solved)


@pytest.mark.parametrize("seed", range(3))
def test_changes_in_any_order_are_seen(seed, solved, monkeypatch):
    for name in random.Random(seed).sample([x for x in CHANGES if "parametrisation" not in x and "shape" not in x], 5):
        CHANGES[name](solved[0], monkeypatch)
        assert_right(*solved)


class Steered(nn.Module):
    def __init__(self, read):
        super().__init__()
        self.read, self.gain = read, nn.Parameter(torch.ones(3).double())

    def forward(self, t, x, context):
        return self.read(self.gain) * x.sin() * context


@pytest.mark.parametrize(
    "read",
    [lambda w: w[0].item(), lambda w: 1 if w.sum() > 0 else 2, lambda w: len(w[w > 0]) + 1, lambda w: w.tolist()[0]],
)
def test_values_that_steer_python_are_read_at_each_solve(read):
    field, context = Steered(read), torch.ones(3).double().requires_grad_()
    for _ in range(3):
        assert_right(field, context)
        field.gain.data.neg_()


@dataclass
class Derived:
    config: Config

    def __post_init__(self):
        self.twice = 2 * self.config.depth


def test_objects_that_the_field_makes_compares_or_loads(tmp_path):
    config, nominal, path = Config(), Config(), str(tmp_path / "gain.npy")
    fields = [
        lambda t, x, context: x.sin() * context * Derived(config).twice,
        lambda t, x, context: x.sin() * context if config == nominal else -x * context,
        lambda t, x, context: x.sin() * context * float(np.load(path)),
    ]
    context = torch.ones(3).double().requires_grad_()
    for config.depth in (1, 1, 4):
        np.save(path, config.depth)
        for field in fields:
            assert_right(field, context)


def test_state_behind_a_librarys_property_is_read_at_each_solve():
    class Annealed(lightning.LightningModule):
        def forward(self, t, x, context):
            return x.sin() * context * (1 + self.current_epoch)

    field, context = Annealed(), torch.ones(3).double().requires_grad_()
    for epoch in range(3):
        field.trainer = types.SimpleNamespace(current_epoch=epoch)
        assert_right(field, context)


def test_the_gradient_survives_an_optimiser_step_before_the_backward(solved):
    field, context = solved
    expected = gradients(field, context, adjoint="autograd")
    path = odeint(
        field, torch.ones(2, 3).double(), [0, 0.3, 0.5], Rn(3), method="euler", args=(context,), backend="fused"
    )
    with torch.no_grad():
        for x in field.parameters():
            x.add_(1)
    assert_close(torch.autograd.grad(path.sin().sum(), [context, *field.parameters()]), expected[1:], 1e-12)
