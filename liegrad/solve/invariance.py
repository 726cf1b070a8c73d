"""Checks of a field's declared left-invariance: f(x·g) = f(g), so that the Df term of the adjoint vanishes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from liegrad.solve.charts import Atlas
from liegrad.solve.step import Parts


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
