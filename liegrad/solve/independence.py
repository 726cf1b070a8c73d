"""The check that a function treats each sample alone, for the solves that rest on that."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.modes import ordinary, own_graphs
from liegrad.solve.engine import choose
from liegrad.solve.method import Method
from liegrad.solve.variation import gradients


def check_independent(role: str, function: Callable[..., Any], inputs: Sequence[Any], m: Method) -> None:
    """Refuse a function whose result for some samples has a derivative in the states of the others."""
    batch = m.group.batch_shape(m.group.join(inputs[2:]))
    if batch.numel() < 2:
        return
    with torch.inference_mode(False), torch.enable_grad(), own_graphs():
        t, u, *state = (x if x is None else ordinary(x).detach() for x in inputs)
        result = function(t, u, *(state := [x.requires_grad_() for x in state]))
        results = [result] if isinstance(result, Tensor) else result
        # Samples are told apart by a sequence that has no period, so that no pattern of neighbours escapes it.
        chosen = (torch.arange(batch.numel(), device="cpu") * 0.618 % 1 < 0.5).reshape(batch).to(state[0].device)
        waves = [torch.arange(1, 1 + y.numel(), device=y.device).sin().to(y.dtype).reshape(y.shape) for y in results]
        grads = gradients(results, state, choose(chosen, waves, 0), create_graph=False)
    if any(grad is not None and (choose(~chosen, grad, 0).abs() > 0).any() for grad in grads):
        needs = "Steps for each sample and events" if m.per_sample else "The Jacobians of method='stiff'"
        raise ValueError(
            f"{needs} need samples that are independent, but {role} mixes the samples of the batch. Make what "
            "interacts one state, with Rn(*shape) or Power(group, n), and call .eval() on batch normalisation."
        )
