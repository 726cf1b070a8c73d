"""Drawn sequences of views, writes and mode switches, on values that do and do not depend on the input."""

import random

import torch

from liegrad.capture.recording import record, record_again
from tests.groups.zoo import assert_close

F64 = {"dtype": torch.float64}


def without_grad(a, b):
    with torch.no_grad():
        return a + b


def assigned(a, b):
    a[0] = b[1] + 1
    return a


def written_without_grad(a, b):
    with torch.no_grad():
        return a.add_(b.clone())


STEPS = [
    lambda a, b: a + b,
    lambda a, b: a.clone() * b.clone(),
    lambda a, b: a - 0.5,
    lambda a, b: a.mT,
    lambda a, b: a.view_as(b) if a.is_contiguous() else a.mT,
    lambda a, b: a.to(b),
    lambda a, b: a.contiguous(),
    lambda a, b: a.detach(),
    lambda a, b: a.data,
    lambda a, b: torch.ones(2, 2, **F64),
    lambda a, b: torch.zeros_like(a),
    lambda a, b: torch.stack([a, b]).unbind()[1],
    lambda a, b: a.add_(b.clone()),
    lambda a, b: a.mul_(1.5),
    lambda a, b: a.copy_(b.clone()),
    lambda a, b: torch.add(b.detach(), 1, out=a.detach()),
    assigned,
    without_grad,
    written_without_grad,
]


def drawn(seed):
    """A function, the weight that it has, and its buffer."""
    draw, w = random.Random(seed), torch.tensor([[1.0, 2], [3, 4]], **F64, requires_grad=True)
    steps = [(draw.choice(STEPS), draw.randrange(4 + i), draw.randrange(4 + i)) for i in range(7)]
    buffer = torch.tensor([[0.5, 0.25], [2, 3]], **F64)

    def function(x):
        values = [x + 1, w + 1, torch.zeros(2, 2, **F64), buffer]
        for step, i, j in steps:
            values.append(step(values[i], values[j]))
        return sum((k + 1) * value.clone().sin() for k, value in enumerate(values))

    return function, w


def derivatives(y, *inputs):
    return y, torch.autograd.grad(y.sum(), inputs, materialize_grads=True)


def test_a_recording_follows_every_write():
    compared = 0
    for seed in range(300):
        x, other = (torch.randn(2, 2, **F64, requires_grad=True) for _ in range(2))
        for recorded in (record, lambda function, x: record_again(function, [x], 0)):
            (function, w), (twin, twin_w) = drawn(seed), drawn(seed)
            try:
                first = recorded(function, x)
                at = other if first.not_replayable is None else x
                expected = derivatives(twin(at), at, twin_w)
            except RuntimeError:  # PyTorch refuses some of these writes
                continue
            if first.untraceable is None:
                assert_close(derivatives(first.recording(first.tensors, first.numbers, at), at, w), expected)
                compared += 1
    assert compared > 400
