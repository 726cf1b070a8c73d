"""Tensors without entries, as a model with no controls or no second half of the batch makes them."""

import pytest
import torch
from torch.nn import functional as F

from tests.lowering.kernel import assert_lowered

CASES = {
    "no samples": lambda x, w, b: torch.cat([F.linear(x[:10], w, b), F.linear(x[10:], w, b).tanh()]),
    "a sum of no samples": lambda x, w, b: x * b + F.linear(x[10:], w, b).sum(0),
    "no rows": lambda x, w, b: x + F.linear(x[:, None][:, 1:], w, b).sum(1),
    "no inputs": lambda x, w, b: x * F.linear(x[:, 3:], w[:, 3:], b),
    "no outputs": lambda x, w, b: torch.cat([x @ w, F.linear(x, w[3:], b[3:]).tanh()], -1),
    "no hidden units": lambda x, w, b: x + F.linear(F.linear(x, w[3:]).tanh(), w[:, 3:], b),
    "reductions": lambda x, w, b: x[:, 0] * x[:, 3:].prod(-1) + x[:, 3:].norm(dim=-1) + x[:, 3:].logsumexp(-1).exp(),
    "no indices": lambda x, w, b: x.index_add(1, torch.zeros(0, dtype=torch.long), x[:, 3:]),
    "padding alone": lambda x, w, b: x * F.pad(x[:, 3:], (0, 3), value=2.0) + F.pad(x[:, 3:], (1, 2)),
}


@pytest.mark.parametrize("batch", [1, 5])
@pytest.mark.parametrize("name", CASES)
def test_empty_tensors_are_lowered(name, batch):
    x, w, b = (torch.randn(shape, dtype=torch.float64) for shape in ((batch, 3), (3, 3), (3,)))
    assert_lowered(CASES[name], x, [w.requires_grad_(), b.requires_grad_()])
