"""Elementwise operations on wide layers, which the kernel joins into formulas."""

import random

import pytest
import torch

from liegrad.fused import rows
from liegrad.fused.machine import Machine
from tests.lowering.kernel import assert_lowered, on_kernel

WIDTH = 35
STEPS = [
    lambda a, b, w: a * b + w,
    lambda a, b, w: torch.tanh(a) * w,
    lambda a, b, w: a - b.flip(-1),  # the elements of the two do not line up
    lambda a, b, w: (a * w).roll(1, -1),
    lambda a, b, w: a * b.mean(-1, keepdim=True),
    lambda a, b, w: torch.cat([a[..., :20], b[..., 20:]], -1) * w,
    lambda a, b, w: torch.where(a > b, a, w),
]


def random_function(seed):
    def function(x, w):
        rng, values = random.Random(seed), [x]
        for _ in range(7):
            values.append(rng.choice(STEPS)(values[-1], rng.choice(values), w))
        return values[-1] + rng.choice(values)

    return function


@pytest.mark.parametrize("samples", [1, 64])
@pytest.mark.parametrize("seed", range(3))
def test_joined_operations_agree_with_pytorch_and_round_as_they_do_apart(seed, samples, monkeypatch):
    function, machine = random_function(seed), Machine.of(8, samples)
    x, w = torch.randn(2, 19, WIDTH, dtype=torch.float64)
    tensors = [torch.randn(WIDTH, dtype=torch.float64, requires_grad=True)]
    assert_lowered(function, x, tensors, machine=machine)
    joined = on_kernel(function, x, tensors, w, machine=machine)
    monkeypatch.setattr(rows, "_MOST_CHAINS", 0)
    torch.testing.assert_close(on_kernel(function, x, tensors, w, machine=machine), joined, rtol=0, atol=0)
