"""The check that a function treats each sample alone, for the solves that rest on that."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.modes import ordinary, own_graphs
from liegrad.solve.engine import choose
from liegrad.solve.method import Method


def check_independent(role: str, function: Callable[..., Any], inputs: Sequence[Any], m: Method) -> None:
    """Refuse a function whose result for some samples has a derivative in the states of the others."""
    batch = m.group.batch_shape(m.group.join(inputs[2:]))
    if batch.numel() < 2:
        return
    with torch.inference_mode(False), torch.enable_grad(), own_graphs():
        state = [ordinary(x).detach().requires_grad_() for x in inputs[2:]]
        result = function(*(x if x is None else ordinary(x).detach() for x in inputs[:2]), *state)
        results = [y for y in ([result] if isinstance(result, Tensor) else result) if y.requires_grad]
        waves = [torch.arange(1, 1 + y.numel(), device=y.device).sin().to(y.dtype).reshape(y.shape) for y in results]
        numbers, leaks = torch.arange(batch.numel(), device=state[0].device).reshape(batch), []
        # Any two samples differ in some bit of their numbers, so one of these halves has the first without the second.
        for bit, value in product(range((batch.numel() - 1).bit_length()), (0, 1)) if results else ():
            half = numbers // 2**bit % 2 == value
            grads = torch.autograd.grad(results, state, choose(half, waves, 0), retain_graph=True, allow_unused=True)
            leaks += [(choose(~half, grad, 0).abs() > 0).any() for grad in grads if grad is not None]
    if leaks and torch.stack(leaks).any():
        needs = "Steps for each sample and events" if m.per_sample else "The Jacobians of method='stiff'"
        raise ValueError(
            f"{needs} need samples that are independent, but {role} mixes the samples of the batch. Make what "
            "interacts one state, with Rn(*shape) or Power(group, n), and call .eval() on batch normalisation."
        )
