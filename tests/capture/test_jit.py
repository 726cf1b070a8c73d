"""Under `jit` the Python runs once, and what is promised to stay live does."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from torch import nn

from liegrad import SO3, MLPField, Rn, SolverStats, hamiltonian_flow, jit, odeint
from tests.fused.solves import assert_close

T, START = [0, 0.3, 0.5], torch.linspace(-1, 1, 6).double().view(2, 3)


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.net, self.calls, self.gain = nn.Sequential(nn.Linear(3, 3), nn.Tanh()), 0, 0.5
        self.log_mass, self.captured = nn.Parameter(torch.zeros(3)), torch.ones(3).double()
        self.register_buffer("order", torch.tensor([2, 0, 1]))
        self.register_buffer("shift", torch.ones(3))
        self.double()

    def forward(self, t, x, context=1.0, extra=None):
        self.calls += 1
        inverse = torch.zeros(3, 3).double()
        inverse.diagonal().copy_((-self.log_mass).exp())
        y = self.net(x[..., self.order]) @ inverse * self.gain * context + self.shift * self.captured
        y = y if extra is None else y * extra["scale"] ** extra["power"]
        return y if self.training else -y


def gradients(field, module, args=(), **options):
    path = odeint(field, START, T, Rn(3), method="heun", args=args, **options)
    leaves = [x for x in (*module.parameters(), *args[:1]) if x.requires_grad]
    return [path, *torch.autograd.grad(path.sin().sum(), leaves, materialize_grads=True)]


LIVE = {
    "values": (0, lambda f: [x.data.add_(0.3) for x in f.parameters()]),
    "a new parameter": (0, lambda f: setattr(f, "log_mass", nn.Parameter(torch.ones(3).double()))),
    "a new buffer": (0, lambda f: setattr(f, "shift", torch.rand(3).double())),
    "a loaded state": (0, lambda f: f.load_state_dict(Field().state_dict(), assign=True)),
    "a captured tensor in place": (0, lambda f: f.captured.mul_(2)),
    "an index": (1, lambda f: f.order.copy_(torch.tensor([0, 0, 1]))),
    "a frozen parameter": (1, lambda f: f.log_mass.requires_grad_(False)),
    "a layer": (1, lambda f: f.net.__setitem__(1, nn.Softplus())),
    "eval": (1, lambda f: f.eval()),
}


@pytest.mark.parametrize("wrap", [jit, lambda module: jit(lambda t, x: module(t, x))], ids=["module", "closure"])
@pytest.mark.parametrize("name", LIVE)
def test_what_stays_live(name, wrap):
    module, (calls, change) = Field(), LIVE[name]
    field = wrap(module)
    gradients(field, module, backend="eager")
    change(module)
    found = gradients(field, module, backend="eager")
    assert module.calls == 1 + calls
    assert_close(found, gradients(module, module, adjoint="autograd"), 1e-12)


def test_python_values_are_frozen_and_modes_are_remembered():
    field = jit(Field())
    before = gradients(field, field, backend="fused")
    for training in (False, True, False, True):
        found = gradients(field.train(training), field, backend="fused")
        field.gain, field.captured = 3.0, torch.zeros(3).double()
    assert field.calls == 2
    assert_close(found, before, 0)


def test_arguments_are_read_again():
    module = Field()
    field = jit(module)
    for power in (2, 2, 3):
        args = torch.randn(2, 3).double().requires_grad_(), {"scale": torch.rand(()).double(), "power": power}
        found, calls = gradients(field, module, args, backend="fused"), module.calls
        assert_close(found, gradients(module, module, args, adjoint="autograd"), 1e-12)
        module.calls = calls
    assert module.calls == 2


def test_tensors_that_were_one_and_become_two():
    module, x = Field(), torch.rand(3).double().requires_grad_()
    field = jit(lambda t, y, a, b: module(t, y) * a + b)
    module.log_mass = module.net[0].bias
    for args in [(x, x), (x, 2 * x.detach()), (module.log_mass, x), (x, x)]:
        expected = gradients(field, module, args, adjoint="autograd")
        assert_close(gradients(field, module, args), expected, 1e-12)
        module.log_mass = nn.Parameter(torch.rand(3).double())


@pytest.mark.parametrize(
    "use", [lambda t, x, w: x if t < 0.2 else w * x, lambda t, x, w: x * w.sum().item() * w], ids=["state", "weight"]
)
def test_a_field_that_reads_values_is_still_exact(use):
    module = nn.Linear(1, 3).double()
    field = jit(lambda t, x: use(t, x, module.bias))
    for _ in range(2):
        assert_close(gradients(field, module), gradients(field, module, adjoint="autograd"), 1e-12)
        module.bias.data.add_(1)


def test_a_module_keeps_its_keys_its_class_and_its_form():
    module = Field()
    parent = nn.ModuleDict({"field": jit(module)})
    assert [*parent.state_dict()] == [f"field.{key}" for key in module.state_dict()]
    assert isinstance(parent.field, Field) and type(module) is Field and jit(parent.field) is parent.field
    for clone in (copy.deepcopy(parent).field, pickle.loads(pickle.dumps(parent)).field):
        assert_close(*(gradients(clone, clone) for _ in range(2)), 0)
        assert clone.calls == 1 and module.calls == 0
    stats = SolverStats()
    odeint(jit(MLPField(Rn(3), (4,)).double()), START, T, Rn(3), stats=stats)
    assert stats.backend == "fused"


def test_a_hamiltonian():
    calls, w = [], torch.ones(3).double().requires_grad_()

    def h(g, mu):
        calls.append(1)
        return (mu.square() * w.exp() + g[..., 2] * w).sum(-1) / 2

    def flow(h):
        mu = hamiltonian_flow(h, SO3().exp(START), START, [0, 0.05], SO3(), backend="eager")[1]
        return [mu, *torch.autograd.grad(mu.sum(), w)]

    promised = jit(h)
    flow(promised)
    w.data.mul_(0.5)
    found = flow(promised)
    assert len(calls) == 1
    assert_close(found, flow(h), 1e-12)


def test_nothing_outlives_the_field():
    field = jit(Field())
    gradients(field, field)
    weight = weakref.ref(field.log_mass)
    del field
    gc.collect()
    assert weight() is None


def test_what_is_no_field_is_refused():
    with pytest.raises(TypeError, match="instance of a module"):
        jit(Field)
    with pytest.raises((TypeError, RuntimeError)) as caught:
        type("Decorated", (), {"forward": jit(lambda self, t, x: x)})
    assert "cannot decorate" in str(caught.value.__cause__ or caught.value)
