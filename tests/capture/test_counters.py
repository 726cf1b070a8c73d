"""State that a field writes and never reads does not keep it eager, and ends as a plain loop would leave it."""

import collections
import copy
import json
import pickle
import types

import numpy as np
import pytest
import torch
from torch import nn

from liegrad import SO3, SolverStats, odeint
from liegrad.capture.probe import Probe
from liegrad.solve.backends.cache import lowering_at_once
from tests.fused.solves import assert_close

G, T = SO3(), torch.tensor([0, 0.2, 0.5], dtype=torch.float64)
CALLS = 0


class Slotted:
    __slots__ = ("n",)


class Field(nn.Module):
    shared = 0

    def __init__(self, habit):
        super().__init__()
        self.habit, self.net, self.n, self.last = habit, nn.Linear(9, 3).double(), 0, None
        self.table, self.counts, self.box = {"n": 0.0}, collections.Counter(), [np.int64(0)]
        self.space, self.slotted, self.log = types.SimpleNamespace(n=5), Slotted(), []
        self.slotted.n, self.plain = 0, torch.zeros(())
        self.register_buffer("calls", torch.zeros((), dtype=torch.long))
        self.register_buffer("level", torch.ones(2))

    def forward(self, t, g):
        xi = self.net(g.flatten(-2)).tanh() * t.cos()
        gain = self.habit(self, t, xi)
        return xi if gain is None else xi * gain

    def state(self):
        tensors = [x.detach().double() for x in (self.calls, self.level, self.plain, self.last) if x is not None]
        numbers = self.n, self.table["n"], self.box[0], self.space.n, self.slotted.n, CALLS, Field.shared, *self.log
        return tensors, [(type(x), x) for x in numbers], dict(self.counts), getattr(self, "new", None)


def habit(source):
    scope = globals()
    exec("def _habit(self, t, xi):\n" + "".join(f"    {line}\n" for line in source.split("; ")), scope)
    return scope.pop("_habit")


HARMLESS = [
    "self.n += 1",
    "self.n = 2 + self.n - 1; self.space.n -= 3",
    "self.n += len(xi); self.n += 1",
    "self.table['n'] += 0.1",
    "self.counts['calls'] += 1",
    "self.box[0] += 1",
    "self.slotted.n += 1",
    "self.new = getattr(self, 'new', 0) + 1",
    "global CALLS; CALLS += 1",
    "Field.shared += 1",
    "self.n += isinstance(self.n, int) + 0",
    "self.n = len(xi)",
    "self.calls += 1",
    "self.calls = self.calls + 1; self.n += 1",
    "self.level[0] += 1; self.level.mul_(0.9)",
    "self.plain += 0.1",
    "self.last = xi.detach(); self.n += 1",
    "self.last = t; return self.last + 1",
]
READ = [
    "self.n += 1; return 1 / self.n",
    "self.n += 1; return 2 if self.n > 4 else 1",
    "self.n += 1; return 2 if self.n % 5 == 0 else 1",
    "self.n += 1; return (1, 2, 3)[self.n % 3]",
    "self.n += 1; return torch.tensor(self.n).sin()",
    "self.n += 1; return (xi + self.n).sin()",
    "self.n += 1; return torch.ones(99)[: self.n].sum()",
    "self.n += 1; return float(np.cos(self.n))",
    "self.n += 1; return len(json.dumps({'n': self.n}))",
    "self.n += 1; return len(f'{self.n}') + copy.copy(self.n) + pickle.loads(pickle.dumps(self.n))",
    "self.n += 1; return 2 if type(self.n) is int else 3",
    "self.n += 1; self.log.append(self.n)",
    "self.n += 1; self.n == 2 and self.log.append(self.n)",
    "self.space.n = self.n; self.n += 1",
    "self.n = 2 * self.n + 1",
    "self.calls += 1; return self.calls.clone()",
    "self.calls += 1; return 2 if self.calls > 4 else 1",
    "self.calls = self.calls + 1; return self.calls",
    "self.plain += xi.detach().sum()",
    "self.plain = self.plain + xi.detach().sum().float()",
    "gain = 1 if self.last is None else self.last; self.last = xi.detach(); return gain",
    "gain = 1 if self.last is None else 2; self.last = xi.detach(); return gain",
    "self.level = torch.cat([self.level, self.level[:1]]); return len(self.level)",
]
SETS_UP = [
    "if self.last is None: self.last = torch.randn_like(xi); self.calls += 1; return self.last",
    "if self.last is None: self.last = torch.randint(2, xi.shape).to(xi) * 2 - 1; self.n += 1; return self.last",
    "if self.last is None: self.last = torch.randn(3); return self.last * (2.0 * self.net.weight[:, 0]).exp()",
    "if self.last is None: self.last = self.net.weight[:, 0].exp(); return self.last",
    "self.table['gain'] = self.net.weight; return self.table['gain'][:, 0]",
    "if not hasattr(self, 'new'): self.new = True; self.n += 1",
]
ONLY_SEEMS_TO_SET_UP = [
    "self.last = torch.randn_like(xi); return self.last",
    "if self.last is None: self.last = xi.detach().std(); return self.last",
    "if self.last is None: self.last = torch.randn_like(xi.exp()).mul_(xi.detach()); return self.last",
    "first = self.last is None; self.last = self.plain; return self.net.weight[:, 0 if first else 1]",
    "w = self.net.weight.sum(-1); w = w + (w - w.detach()) * (self.last is None); self.last = self.plain; return w",
    "self.new = not getattr(self, 'new', False); return 2.0 if self.new else 3.0",
    "self.last = self.plain; self.n += 1; return 2 if type(self.n) is int else 3",
    "self.log.append(self.plain.item() == 0); self.n += 1",
]
assert copy and json and pickle  # the habits use them


def solved(source, grad=True, **options):
    globals()["CALLS"] = Field.shared = 0
    torch.manual_seed(1)
    field, first, found = Field(habit(source)), SolverStats(), []
    for stats in (first, None):
        with lowering_at_once(), torch.set_grad_enabled(grad):
            path = odeint(field, G.exp(torch.ones(4, 3).double()), T, G, stats=stats, **options)
        found += path, *(torch.autograd.grad(path.sin().sum(), field.net.weight, retain_graph=True) if grad else ())
    return first, found, field.state()


def assert_as_a_plain_loop(source, backend, /, **options):
    stats, found, state = solved(source, **options)
    _, expected, expected_state = solved(source, **options | {"adjoint": "autograd", "backend": "eager"})
    assert stats.backend == backend, stats.reason
    assert_close([*found, *state[0]], [*expected, *expected_state[0]], 1e-11)
    assert state[1:] == expected_state[1:]


@pytest.mark.parametrize("source", HARMLESS + SETS_UP)
def test_state_that_is_never_read_runs_fused(source):
    assert_as_a_plain_loop(source, "fused", method="heun", step_size=0.1)


@pytest.mark.parametrize("source", READ + ONLY_SEEMS_TO_SET_UP)
def test_state_that_is_read_stays_eager_and_exact(source):
    assert_as_a_plain_loop(source, "eager", method="heun", step_size=0.1)


@pytest.mark.parametrize(
    "options", [{"method": "euler"}, {"method": "dopri5"}, {"grad": False}, {"backend": "eager"}], ids=str
)
def test_counters_and_stored_tensors_with_each_kind_of_solve(options):
    source = "self.last = xi.detach(); self.n += 1; self.calls += 1"
    assert_as_a_plain_loop(source, options.get("backend", "fused"), **options)


def test_a_solve_of_one_evaluation_counts_one():
    field = Field(habit("self.n += 1"))
    odeint(field, G.random(dtype=torch.float64), T[:2], G, method="euler", backend="fused")
    assert field.n == 1


@pytest.mark.parametrize(("source", "name"), [(READ[0], "changes n "), (READ[15], "the tensor calls")])
def test_the_reason_names_the_counter(source, name):
    assert name in solved(source)[0].reason
    with pytest.raises(ValueError, match=name):
        solved(source, backend="fused")


def test_a_stored_tensor_is_refused_by_the_loss_on_the_kernel_too():
    field = Field(habit("self.last = xi"))
    path = odeint(field, G.random(dtype=torch.float64), T, G, backend="fused")
    with pytest.raises(RuntimeError, match="running penalty"):
        (path.sum() + field.last.sum()).backward()


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_the_plain_number_is_put_back_when_the_second_evaluation_fails(error):
    def fail(self, t, xi):
        self.n += 1
        if self.last is not None:
            raise error
        self.last = t

    field = Field(fail)
    with pytest.raises(error):
        odeint(field, G.random(dtype=torch.float64), T, G)
    assert type(field.n) is int and field.n == 2


@pytest.mark.parametrize("number", [7, 2.5])
def test_a_probe_answers_as_its_number_and_notices(number):
    uses = "x*2 2*x x/2 9//x x%2 9%x x**2 2**x 9-x -x abs(x) x<3 3<x x==7 bool(x) int(x) round(x) divmod(x,2) hash(x)"
    for use in [*uses.split(), "f'{x:.1f}'", "x.real", "x+x", "max(x,3)+0"]:
        noticed = []
        probe = Probe(number, lambda: noticed.append(1))  # noqa: B023
        assert eval(use, {"x": probe}) == eval(use, {"x": number}) and noticed, use
