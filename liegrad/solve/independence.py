"""The check that a function treats each sample alone, for the solves that rest on that."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.modes import ordinary, own_graphs
from liegrad.solve.engine import choose
from liegrad.solve.method import Method

TIME_FOR_EACH = (
    "With steps for each sample, t has the shape (*batch,). Write t[..., None] to combine it with a vector of each "
    "sample."
)


def check_independent(role: str, function: Callable[..., Any], inputs: Sequence[Any], m: Method, pure: bool) -> None:
    """Refuse a function whose results for some samples have a derivative in the states of the others.

    If it is `pure`, its results must also stay as they are when the others have other states or times.
    """
    batch = m.group.batch_shape(m.group.join(inputs[2:]))
    if batch.numel() < 2:
        return
    with torch.inference_mode(False), torch.enable_grad(), own_graphs():
        t, u = (x if x is None else ordinary(x).detach() for x in inputs[:2])
        state = [ordinary(x).detach().requires_grad_() for x in inputs[2:]]
        results, halves = _listed(function(t, u, *state)), [*_halves(batch, state[0].device)]
        in_state = [flag for half in halves for flag in _leaks(results, state, half)]
        in_time, moved = list[Tensor](), _moved(m, state)
        for half in halves if pure else ():
            in_state += _changes(results, half, function, t, u, *choose(half, state, moved))
            if m.per_sample and t is not None:
                in_time += _changes(results, half, function, choose(half, t, 1.01 * t + 0.37), u, *state)
    needs = "Steps for each sample and events" if m.per_sample else "The Jacobians of method='stiff'"
    if in_state and torch.stack(in_state).any():
        raise ValueError(
            f"{needs} need samples that are independent, but {role} mixes the samples of the batch. Make what "
            "interacts one state, with Rn(*shape) or Power(group, n), and call .eval() on batch normalisation."
        )
    if in_time and torch.stack(in_time).any():
        raise ValueError(f"For one sample, {role} uses the time of another. {TIME_FOR_EACH}")


def _listed(result: Any) -> list[Tensor]:
    return [result] if isinstance(result, Tensor) else [*result]


def _halves(batch: torch.Size, device: torch.device) -> Iterator[Tensor]:
    """Any two samples differ in some bit of their numbers, so one of these masks has the first without the second."""
    numbers = torch.arange(batch.numel(), device=device).reshape(batch)
    for bit, value in product(range((batch.numel() - 1).bit_length()), (0, 1)):
        yield numbers // 2**bit % 2 == value


def _waves(x: Tensor) -> Tensor:
    return torch.arange(1, 1 + x.numel(), device=x.device).sin().to(x.dtype).reshape(x.shape)


def _leaks(results: Sequence[Tensor], state: Sequence[Tensor], half: Tensor) -> list[Tensor]:
    if not (varying := [y for y in results if y.requires_grad]):
        return []
    weights = choose(half, [*map(_waves, varying)], 0)
    grads = torch.autograd.grad(varying, state, weights, retain_graph=True, allow_unused=True)
    return [(choose(~half, grad, 0).abs() > 0).any() for grad in grads if grad is not None]


def _moved(m: Method, state: Sequence[Tensor]) -> list[Tensor]:
    batch = m.group.batch_shape(m.group.join(state))
    shifts = m.atlas.split(_waves(state[0].new_empty(*batch, m.group.dim, dtype=state[0].dtype.to_real())) / 2)
    return [c.move(g.detach(), u) for c, g, u in zip(m.atlas.charts, state, shifts, strict=True)]


def _changes(results: Sequence[Tensor], half: Tensor, function: Callable[..., Any], *arguments: Any) -> list[Tensor]:
    try:
        again = _listed(function(*arguments))
    except (RuntimeError, IndexError, ValueError):  # these arguments are outside its domain, and so show nothing
        return []
    pairs = ((choose(half, a.detach(), 0), choose(half, b.detach(), 0)) for a, b in zip(results, again, strict=True))
    return [
        ((a - b).abs() > 100 * torch.finfo(a.dtype).eps * a.abs().nan_to_num(0, 0, 0).max()).any() for a, b in pairs
    ]
