"""Checks of what the integrator takes on trust about h."""

import torch
from torch import Tensor

from liegrad.capture.recording import Evaluation
from liegrad.groups import Group
from liegrad.hamiltonian.step import Parts, Stage
from liegrad.hamiltonian.system import Evaluate
from liegrad.solve.variation import gradients


def probe_invariant(group: Group, evaluate: Evaluate, stage: Stage, g: Parts, mu: Tensor) -> None:
    """`check_invariant` in general position: near the start, and near the identity, where rounding hides least."""
    w = torch.arange(1, group.dim + 1, dtype=mu.dtype, device=mu.device).sin().expand_as(mu) / 3
    for point in (group.exp(w), group.compose(group.exp(w), group.join(g))):
        check_invariant(group, evaluate, stage, group.split(point), mu + w * mu.abs().amax(-1, True))


def check_invariant(group: Group, evaluate: Evaluate, stage: Stage, g: Parts, mu: Tensor) -> None:
    """Refuse a declared left-invariant h whose slope in g is more than rounding here."""
    if not mu.numel():
        return
    xi, slope = evaluate("both", stage.t, stage.control, mu, *g)
    reach = max(1.0, *(float(x.abs().max()) for x in g))  # far from the origin, terms that cancel are large
    if slope.abs().max() > 1000 * torch.finfo(mu.dtype).eps * reach**2 * xi.abs().max() * mu.abs().max():
        raise ValueError("h is declared left_invariant, but its value changes with g. Drop the declaration.")


def check_twice_differentiable(first: Evaluation) -> None:
    """Refuse an h with a custom Function whose backward has no graph. Autograd would take its curvature for zero."""
    energy = first.result
    gradients([energy], first.inputs[2:], [torch.ones_like(energy, requires_grad=True)], create_graph=True)
