"""Checks of a field's declared left-invariance: f(x·g) = f(g), so that the Df term of the adjoint vanishes."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from liegrad.capture.modes import full_precision, ordinary, own_graphs, tracked
from liegrad.solve.charts import Atlas
from liegrad.solve.engine import Inputs, coordinates_like
from liegrad.solve.options import Options
from liegrad.solve.step import Parts
from liegrad.solve.variation import gradients


def check_invariant(
    atlas: Atlas, invariant: Sequence[bool], g: Parts, grads: Sequence[Tensor | None], w: Tensor
) -> list[Tensor | None]:
    """The gradients of ⟨w, f⟩ in g, with None for the declared factors once those are seen to vanish on the group."""
    for f, (chart, declared, x, grad) in enumerate(zip(atlas.charts, invariant, g, grads, strict=True)):
        if declared and grad is not None and grad.numel():
            rounding = 100 * torch.finfo(w.dtype).eps * torch.maximum(grad.abs().max(), w.abs().max())
            if chart.group.covector(x.detach(), grad).abs().max() > rounding:
                raise ValueError(
                    f"The field is declared left_invariant, but its value changes with factor {f} ({chart.group}) "
                    "of the state. Drop the declaration, or give a bool for each factor: left_invariant=(True, False)."
                )
    return [None if declared else grad for declared, grad in zip(invariant, grads, strict=True)]


def check_declaration(function: Callable[..., Tensor], inputs: Inputs, options: Options) -> None:
    """Catch a false `left_invariant` before the solve, at a state in general position. An eager backward checks too."""
    m, group, like = options.method, options.group, coordinates_like(inputs.state)
    with torch.inference_mode(False), torch.enable_grad(), own_graphs():
        t, u = (x if x is None else ordinary(x).detach() for x in options.first_arguments(inputs)[:2])
        state = [ordinary(x).detach() for x in inputs.state]
        w = torch.arange(1, group.dim + 1, dtype=like.dtype, device=like.device).sin()
        with full_precision(like.device):
            moved = group.split(group.compose(group.exp(w / 3), group.join(state)))
        state = [tracked(x if declared else own) for x, own, declared in zip(moved, state, m.invariant, strict=True)]
        xi = function(t, u, *state)
        check_invariant(m.atlas, m.invariant, state, gradients([xi], state, [w.expand_as(xi)], create_graph=False), w)
