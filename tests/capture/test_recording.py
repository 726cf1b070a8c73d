"""A recording is the function that was called, or says why it may not be."""

import collections
import functools
import gc
import inspect
import itertools
import os
import queue
import random
import threading
import time
import types
import weakref

import numpy as np
import pytest
import torch
from torch import func, nn
from torch.nn import functional

from liegrad import SE3, SO, SO3, SU, MLPField, Product, RigidBodyField, Rn, from_quaternion
from liegrad.capture.recording import record
from tests.groups.zoo import assert_close

F64 = {"dtype": torch.float64}
G = SO3()


def sample():
    return torch.rand((), **F64).requires_grad_(), torch.randn(4, 3, **F64, requires_grad=True)


def buffer_filled(t, x, w):
    out = torch.zeros(4, 6, **F64)
    part = out[:, 3:]
    part += w * x
    out[:, :3] = x.sin()
    out[0, 0] = 2.0
    return out


def written_after_use(t, x, w):
    a = w * 2
    y = x + a
    a.mul_(3)
    return y * a


def slope(t, x, w):
    with torch.enable_grad():
        x = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad((w * x * t).sin().sum(), x, create_graph=True)[0]


def slope_in_a_fresh_leaf(t, x, w):
    with torch.enable_grad():
        nudge = torch.zeros(4, 3, **F64, requires_grad=True)
        return torch.autograd.grad((G.exp(x) @ G.exp(nudge) @ w).sin().sum(), nudge, create_graph=True)[0]


def partly_constant(t, x, w):
    with torch.no_grad():
        scale = (x * w).cos()
    return scale * x * w + x.detach() * w.data


def layer(make, call=lambda module, x: module(x)):
    return lambda: (lambda module: lambda t, x, w: call(module, x * w))(make().double())


def plain(function):
    return lambda: function


PURE = {
    "arithmetic": plain(lambda t, x, w: (2.5 - x) * 0.3 / (1.0 + t) + 1.5 / (2 + (x * w) ** 2)),
    "a buffer that is filled": plain(buffer_filled),
    "written after use": plain(written_after_use),
    "in place": plain(lambda t, x, w: functional.relu(x * w, inplace=True) + (x + 1).mul_(0.5)),
    "inner gradient": plain(slope),
    "inner gradient in a fresh leaf": plain(slope_in_a_fresh_leaf),
    "no_grad and detach": plain(partly_constant),
    "indices": plain(lambda t, x, w: x[:, torch.tensor([2, 0])][:, np.array([1, 0, 0])] * w[(3 * t).long()]),
    "a mask that is assigned to": plain(lambda t, x, w: (x * w).masked_fill(x > 0, 0.1) + torch.where(x > t, x, 0)),
    "reads of what is constant": plain(lambda t, x, w: x * w * (2 if w.detach().sum() > 0 else 3)),
    "solves": plain(lambda t, x, w: torch.linalg.solve(torch.eye(3, **F64) + torch.diag(w.to(x).exp()), x.T).mT),
    "many results": plain(lambda t, x, w: x.max(-1).values[:, None] * w + torch.stack(list(x)[::-1])),
    "a constant": plain(lambda t, x, w: w.expand(4, 3)),
    "func.grad": plain(lambda t, x, w: func.grad(lambda y: (y * w).tanh().sum() * t)(x)),
    "func.vmap": plain(lambda t, x, w: func.vmap(lambda y: torch.outer(y, w).sin().sum(0))(x)),
    "func.jacrev": plain(lambda t, x, w: func.vmap(func.jacrev(lambda y: (y * w.sum() * y.sum()).sin()))(x)[:, 0]),
    "func.jacfwd": plain(lambda t, x, w: func.vmap(func.jacfwd(lambda y: (y * w * y.sum()).sin()))(x)[:, 0]),
    "func.jvp": plain(lambda t, x, w: func.jvp(lambda y: (y * w).sin(), (x,), (x.cos(),))[1]),
    "SO(3)": plain(lambda t, x, w: G.log(G.exp(x / 2) @ G.cayley(x * w)) + G.dexp_inverse(x) @ w),
    "SE(3)": plain(lambda t, x, w: SE3().log(SE3().exp(torch.cat([x * w, x], -1) / 3))),
    "SU(2)": plain(lambda t, x, w: SU(2).Ad(SU(2).exp(x)) @ w),
    "the general logarithm": plain(lambda t, x, w: SO(4).log(SO(4).exp(torch.cat([x * w, x], -1) / 3))),
    "projections": plain(lambda t, x, w: G.project(G.exp(x) + w / 20) @ G.admit(G.exp(x * w))),
    "quaternions": plain(lambda t, x, w: from_quaternion(torch.cat([x * w, x[:, :1]], -1), order="xyzw")),
    "GRUCell": layer(lambda: nn.GRUCell(3, 5)),
    "LSTM": layer(lambda: nn.Sequential(nn.LSTMCell(3, 2)), lambda cell, x: cell(x)[1]),
    "LayerNorm": layer(lambda: nn.LayerNorm(3)),
    "attention": layer(lambda: nn.MultiheadAttention(3, 1), lambda attend, x: attend(x, x, x)[0]),
    "evaluation mode": layer(lambda: nn.Sequential(nn.BatchNorm1d(3), nn.Dropout()).eval()),
    "parametrised": layer(lambda: nn.utils.parametrizations.orthogonal(nn.Linear(3, 3))),
    "a signature": plain(lambda t, x, w: x * w * len(inspect.signature(slope).parameters)),
    "compiled": layer(lambda: torch.compile(nn.Linear(3, 3), backend="eager")),
}


@pytest.mark.parametrize("name", PURE)
def test_a_recording_has_the_values_and_derivatives_of_the_function_at_other_inputs(name):
    w = torch.randn(3, **F64, requires_grad=True)
    function = functools.partial(PURE[name](), w=w)
    first, inputs, found = record(function, *(x.detach() for x in sample())), sample(), []
    assert first.not_replayable is None
    numbers = [torch.tensor(x, **F64) for x in first.numbers]
    for y in (first.recording(first.tensors, numbers, *inputs), function(*inputs)):
        grads = torch.autograd.grad(y.sin().sum(), [*inputs, w], create_graph=True, materialize_grads=True)
        second = torch.autograd.grad(sum(x.square().sum() for x in grads), [*inputs, w], materialize_grads=True)
        found.append((y, grads, second))
    assert_close(*found)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            again = record(function, *sample())
            assert again.not_replayable is None
            for y in (x.recording(x.tensors, x.numbers, *(z.clone() for z in inputs)) for x in (first, again)):
                assert not y.requires_grad
                assert_close(y, found[1][0])


def test_recordings_are_equal_exactly_when_the_functions_are():
    def recorded(gain=0.5, power=2, columns=(0, 1), batch=4, bias=3.0, learned=True, cut=lambda x: x):
        w, index = torch.randn(2, **F64, requires_grad=learned), torch.tensor(columns)
        return record(
            lambda x: gain * cut(x)[:, index] ** power * w.exp() + torch.tensor([bias, 1.0]) + torch.ones(2),
            torch.randn(batch, 3, **F64),
        )

    first = recorded()
    assert (first.numbers, len(first.tensors)) == ((0.5,), 2)
    for same in ({}, {"gain": 0.7}, {"bias": 4.0}):
        assert {recorded(**same).recording} == {first.recording}
    for other in ({"power": 3}, {"columns": (0, 2)}, {"batch": 5}, {"learned": False}, {"cut": torch.detach}):
        assert recorded(**other).recording != first.recording


def test_the_tables_of_groups_are_part_of_the_recording():
    assert record(lambda x: G.dexp(x) @ SO(3).hat(x), torch.randn(2, 3)).tensors == ()


def test_a_recording_keeps_nothing_alive():
    net = nn.Linear(3, 3)
    references = [weakref.ref(x) for x in (net, net.weight)]
    gc.disable()
    try:
        recording = record(net, torch.ones(3)).recording
        del net
        assert recording is not None and [x() for x in references] == [None, None]
    finally:
        gc.enable()


@pytest.mark.parametrize("make", [lambda group: MLPField(group), lambda group: RigidBodyField(group)])
def test_the_built_in_fields_are_replayable(make):
    group = Product(G, Rn(3))
    field = make(group)
    assert record(lambda t, *g: field(t, g), torch.zeros(()), *group.random(2)).not_replayable is None


def test_what_a_method_does_not_name_is_not_watched():
    class Learner(nn.Module):
        def __init__(self):
            super().__init__()
            self.net, self.batches, self.lock, self.jobs = (
                nn.Linear(3, 3),
                iter(range(3)),
                threading.Lock(),
                queue.Queue(),
            )

        def forward(self, x):
            return x * next(self.batches) * time.time()

        def rate(self, x):
            return self.net(x) * getattr(self.net, "gain", 1.0)

    learner = Learner()
    assert record(learner.rate, torch.ones(3)).not_replayable is None
    assert record(lambda x: learner.net(x), torch.ones(3)).not_replayable is None
    assert "may give other values" in record(lambda x: learner(x), torch.ones(3)).not_replayable


def test_names_that_are_looked_up_at_run_time():
    class Chosen(nn.Module):
        name, calls = "tanh", 0

        def rate(self, x):
            return getattr(self, self.name)(x) * len(type(self).__module__)

        def tanh(self, x):
            self.calls += self.training
            return x.tanh()

    assert "calls" in record(Chosen().rate, torch.ones(3)).not_replayable
    assert record(lambda x, name="tanh": getattr(x, name)(), torch.ones(3)).not_replayable is None


CALLS = 0


def counts_globally(x):
    global CALLS
    CALLS += 1
    return x


def counts_on_itself(x):
    counts_on_itself.calls = getattr(counts_on_itself, "calls", 0) + 1
    return x


def counts_in_a_cell():
    calls = 0

    def function(x):
        nonlocal calls
        calls += 1
        return x

    return function


class CountsOnItsClass:
    calls = 0

    def __call__(self, x):
        type(self).calls += 1
        return x


class CountsInSlots:
    __slots__ = ("calls",)

    def __call__(self, x):
        self.calls = getattr(self, "calls", 0) + 1
        return x


class CountsInAProperty(nn.Module):
    calls = 0

    @property
    def gain(self):
        self.calls += 1
        return self.calls

    def forward(self, x):
        return self.gain * x


def hooked_counter():
    module, seen = nn.Sequential(nn.Tanh()), []
    module[0].register_forward_hook(lambda *_: seen.append(1))
    return module


def imports_a_clock(x):
    from time import monotonic

    return x * monotonic()


def catches(x):
    try:
        return torch.linalg.cholesky(-x.square().diag())[0]
    except RuntimeError:
        return x


def with_a_draw_in_reserve():
    generator = np.random.RandomState(0)
    generator.randn()
    return generator


def using(make, use):
    return lambda: (lambda held: lambda x: x * (use(held) or 1))(make())


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, grad: -grad)


def with_a_hook(x):
    y = x * 2
    y.register_hook(torch.neg)
    return y


def with_a_backward_hook():
    module = nn.Tanh()
    module.register_full_backward_hook(lambda module, grads, _: (-grads[0],))
    return module


IMPURE = {
    "a global": (plain(counts_globally), "CALLS"),
    "a function's attribute": (plain(counts_on_itself), "calls"),
    "a cell": (counts_in_a_cell, "calls"),
    "a class": (CountsOnItsClass, "calls"),
    "slots": (CountsInSlots, "calls"),
    "a property": (lambda: nn.Sequential(CountsInAProperty()), "calls"),
    "a forward hook": (hooked_counter, "changes Python state"),
    "a namespace": (using(types.SimpleNamespace, lambda box: setattr(box, "n", 1)), "changes Python state"),
    "a deque": (using(lambda: collections.deque([1, 2]), lambda items: items.rotate()), "changes Python state"),
    "a set": (using(set, lambda items: items.add(1)), "changes Python state"),
    "a bound append": (using(lambda: [].append, lambda append: append(1)), "changes Python state"),
    "a dict": (using(collections.Counter, lambda counts: counts.update("a")), "changes Python state"),
    "an array": (using(lambda: np.ones(2), lambda array: array.fill(2)), "an array"),
    "a tensor": (using(lambda: torch.ones(()), lambda count: count.data.add_(1) is None), "in place"),
    "batch norm": (lambda: lambda x, norm=nn.BatchNorm1d(1): norm(x[:, None]), "in place"),  # noqa: B008
    "a tensor's array": (using(lambda: torch.ones(1), lambda count: count.numpy().fill(2)), "NumPy"),
    "an order": (
        using(lambda: collections.OrderedDict(a=1, b=2), lambda items: items.move_to_end("a")),
        "Python state",
    ),
    "a draw in reserve": (using(with_a_draw_in_reserve, lambda generator: generator.randn()), "random"),
    "an iterator": (using(lambda: itertools.count(1), next), "iterator"),
    "a generator": (using(lambda: (n for n in (1, 2)), next), "iterator"),
    "a queue": (using(queue.Queue, lambda jobs: jobs.qsize()), "queue"),
    "a clock": (plain(lambda x: x * time.time()), "time"),
    "an imported clock": (plain(imports_a_clock), "time"),
    "the system's noise": (using(lambda: os.urandom, lambda noise: noise(1)[0]), "urandom"),
    "dropout": (plain(functional.dropout), "random"),
    "noise": (plain(lambda x: x + torch.randn(3)), "random"),
    "a distribution": (plain(lambda x: x + torch.distributions.Gamma(1.0, 1.0).sample()), "random"),
    "random": (plain(lambda x: x * random.random()), "random"),
    "NumPy's noise": (plain(lambda x: x * np.random.rand()), "random"),
    "a function of NumPy's": (using(lambda: np.random.rand, lambda rand: rand()), "random"),
    "a fresh generator": (plain(lambda x: x * np.random.default_rng().random()), "random"),
    "a branch": (plain(lambda x: x if x[0] > 0 else -x), "torch.where"),
    "item": (plain(lambda x: x * x[0].item()), "item"),
    "a branch inside a transform": (plain(func.grad(lambda x: x.sum() if x[0] > 0 else -x.sum())), "__bool__"),
    "an exception": (plain(catches), "cholesky"),
    "a mask": (plain(lambda x: x * x[x > 0].sum()), "shape"),
    "a bound": (plain(lambda x: x * x[: x.argmax()].sum()), "shape"),
    "a count": (plain(lambda x: x * x.repeat(x.argmax() + 1).sum()), "shape"),
    "a custom Function": (plain(lambda x: Reversed.apply(x)), "custom autograd Function"),
    "one after a transform": (plain(lambda x: Reversed.apply(func.vmap(torch.sin)(x))), "custom autograd Function"),
    "a tensor hook": (plain(with_a_hook), "register_hook"),
    "a backward hook": (with_a_backward_hook, "backward hook"),
    "TorchScript": (lambda: torch.jit.script(nn.Tanh()), "TorchScript"),
    "a Variable": (plain(lambda x: torch.autograd.Variable(x) * 2), "Variable"),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", IMPURE)
def test_what_may_differ_between_calls_is_not_replayable(name):
    make, reason = IMPURE[name]
    assert reason in (record(make(), torch.randn(3)).not_replayable or "")
    with torch.no_grad():
        assert name in ("a tensor hook", "a backward hook") or record(make(), torch.randn(3)).not_replayable
