"""When a solve runs fused, and that it is the user's function when it does."""

import subprocess
import sys

import pytest
import torch
from torch import nn

from liegrad import SO3, Rn, SolverStats, odeint
from liegrad.solve.backends.cache import lowering_at_once
from tests.fused.solves import assert_close

T = torch.linspace(0, 1, 26, dtype=torch.float64)  # 100 evaluations


def solved(field, leaves, start=None, **options):
    stats, start = SolverStats(), torch.linspace(-1, 1, 16).double().view(4, 4) if start is None else start
    path = odeint(field, start, T, Rn(4), stats=stats, **options)
    return stats, [path, *torch.autograd.grad(path.sin().sum(), leaves)]


@pytest.fixture
def layer():
    return nn.Linear(4, 4).double()


def test_a_field_is_lowered_once_it_has_done_enough_work(layer):
    runs = [solved(lambda t, x: layer(x).tanh(), [layer.weight]) for _ in range(7)]
    assert [stats.backend for stats, _ in runs] == ["eager"] * 2 + ["fused"] * 5
    assert "backend='fused'" in runs[0][0].reason and runs[-1][0].reason == ""
    assert_close(runs[-1][1], runs[0][1], 1e-12)


def test_a_long_solve_and_a_training_step_do_not_depend_on_earlier_solves(layer):
    assert solved(lambda t, x: layer(x).tanh(), [layer.weight], step_size=0.005)[0].backend == "fused"
    with lowering_at_once():
        assert solved(lambda t, x: layer(x).sin(), [layer.weight])[0].backend == "fused"


def test_a_small_solve_loads_no_compiler_and_a_fused_one_needs_none_of_c():
    script = """if True:
        import sys, torch, liegrad
        def backend(**options):
            stats, w = liegrad.SolverStats(), torch.ones(3, requires_grad=True)
            field = lambda t, R: torch.nn.functional.layer_norm(R[..., 0] * w, (3,))
            liegrad.odeint(field, torch.eye(3), [0, 1], liegrad.SO3(), stats=stats, **options).sum().backward()
            return stats.backend
        print(backend(), "llvmlite" in sys.modules, backend(backend="fused"), "torch._dynamo" in sys.modules)
    """
    child = subprocess.run([sys.executable, "-c", script], env={"PATH": ""}, capture_output=True, text=True)
    assert child.stdout == "eager False fused False\n", child.stderr


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        return -grad


def hooked(x):
    y = x * 1
    if y.requires_grad:
        y.register_hook(lambda grad: 2 * grad)
    return y


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda x: x - x.mean(0), "mixes the samples"),
        (lambda x: x.T, "mixes the samples"),
        (lambda x: x if x.sum() > 0 else -x, "torch.where"),
        (lambda x: torch.lgamma(x.square() + 1), "lgamma"),
        (Reversed.apply, "Function"),
        (hooked, "hook"),
    ],
)
def test_what_cannot_be_lowered_runs_eager_and_says_why(layer, change, reason):
    def field(t, x):
        return change(layer(x)).tanh()

    with lowering_at_once():
        stats, found = solved(field, [layer.weight])
    assert stats.backend == "eager" and reason in stats.reason
    assert_close(found, solved(field, [layer.weight], adjoint="autograd")[1], 1e-12)
    with pytest.raises(ValueError, match=reason):
        solved(field, [layer.weight], backend="fused")


class Changing(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.activation, self.gain, self.power = nn.Linear(4, 4).double(), nn.Tanh(), 0.3, 1
        self.order, self.cut, self.context = torch.arange(4), False, torch.ones(4).double()

    def forward(self, t, x):
        y = self.activation(self.layer(x.detach() if self.cut else x))
        return self.gain * y[..., self.order] ** self.power * self.context


def test_every_change_between_solves_is_followed():
    field = Changing()
    changes = {"gain": -0.7, "power": 2, "activation": nn.Softplus(), "order": torch.tensor([1, 1, 0, 3]), "cut": True}
    for name, value in [*changes.items(), *(("context", torch.rand(shape).double()) for shape in [(4, 4), (4, 1)])]:
        setattr(field, name, value)
        leaves = list(field.parameters())
        assert_close(solved(field, leaves, backend="fused")[1], solved(field, leaves, adjoint="autograd")[1], 1e-12)


def test_a_changing_number_is_no_new_field():
    field, backends = Changing(), []
    for field.gain in (0.1, 0.2, 0.3, 0.4, 0.6):
        backends.append(solved(field, [field.layer.weight])[0].backend)
    assert backends[-1] == "fused"


def test_a_solve_inside_a_field_is_not_hidden_from_its_recording():
    def field(t, R):
        with torch.no_grad():
            inner = odeint(lambda s, x: -x, R[..., 0], [0, 1], Rn(3), method="euler", step_size=0.5)[-1]
        return inner * w

    w, start, found = torch.ones(3).double().requires_grad_(), SO3().random(2, dtype=torch.float64), []
    for options in ({}, {"adjoint": "autograd"}):
        with lowering_at_once():
            end = odeint(field, start, T[:3], SO3(), **options)[-1]
        found.append([end, *torch.autograd.grad(end[..., 0, 1].sum(), w)])
    assert_close(*found, 1e-12)
