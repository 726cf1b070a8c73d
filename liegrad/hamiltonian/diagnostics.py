"""What a variational integrator keeps, measured on any trajectory or map."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.modes import ordinary, outside_inference_mode
from liegrad.groups import Element, Group
from liegrad.groups.base import matvec
from liegrad.hamiltonian.flow import checked_state
from liegrad.hamiltonian.system import covector, partials


def energy(h: Callable[..., Tensor], g: Element, mu: Tensor, group: Group, *, args: tuple[Any, ...] = ()) -> Tensor:
    """h along a trajectory, `(T, *batch)`. It is called for one time after another, with the shapes of the flow."""
    return torch.stack([h(group.join(parts), m, *args) for m, *parts in zip(mu, *group.split(g), strict=True)])


def momentum_map(g: Element, mu: Tensor, group: Group) -> Tensor:
    """The spatial momentum J = Ad*_{g⁻¹} μ, `(*batch, dim)`. On SO(3) that is R μ.

    ⟨J, χ⟩ is conserved for every χ with h(exp(s χ)·g, μ) = h(g, μ).
    """
    return matvec(group.Ad(group.inverse(g)).mT, mu)


def group_defect(g: Element, group: Group) -> Tensor:
    """The distance from the group, `(*batch,)`: the largest violation of its defining equations."""
    return group.defect(g)


def symplectic_form(mu: Tensor, group: Group) -> Tensor:
    """Ω = ⟨δμ₁, η₂⟩ − ⟨δμ₂, η₁⟩ − ⟨μ, [η₁, η₂]⟩, as a matrix `(*batch, 2 dim, 2 dim)` on (η, δμ) with η = g⁻¹δg."""
    eye = torch.eye(group.dim, dtype=mu.dtype, device=mu.device)
    twist = group.coad(eye, mu.unsqueeze(-2))
    eye = eye.expand_as(twist)
    return torch.cat([torch.cat([-twist, -eye], -1), torch.cat([eye, torch.zeros_like(eye)], -1)], -2)


def linearization(
    step: Callable[[Element, Tensor], tuple[Element, Tensor]], g: Element, mu: Tensor, group: Group
) -> tuple[Tensor, Tensor]:
    """The image μ′ under `step(g, mu) -> (g′, mu′)`, and its Jacobian `(*batch, 2 dim, 2 dim)` on (η, δμ)."""
    with outside_inference_mode(), torch.enable_grad():
        g, mu = checked_state(group, group.join([ordinary(x) for x in group.split(g)]), ordinary(mu), ("g", "mu"))
        *parts, mu = inputs = [x.detach().requires_grad_() for x in (*group.split(g), mu)]
        end, image = step(group.join(parts), mu)
        if image.shape != mu.shape:
            raise ValueError(
                f"step must return one state, with mu of shape {tuple(mu.shape)}, got {tuple(image.shape)}. "
                "Of a trajectory, return the last."
            )
    rows = []
    with torch.inference_mode(False), torch.no_grad():
        for unit in torch.eye(2 * group.dim, dtype=mu.dtype, device=mu.device):
            nu, eta = (x.expand_as(mu) for x in unit.chunk(2))
            cotangents = [*group.split(group.ambient(end, nu)), eta]
            *in_g, in_mu = partials([*group.split(end), image], inputs, cotangents, retain_graph=True)
            halves = covector(group, parts, in_g), in_mu
            rows.append(torch.cat([torch.zeros_like(mu) if x is None else x for x in halves], -1))
    return image.detach(), torch.stack(rows, -2)


def symplectic_defect(
    step: Callable[[Element, Tensor], tuple[Element, Tensor]], g: Element, mu: Tensor, group: Group
) -> Tensor:
    """How far a map `step(g, mu) -> (g′, mu′)` is from symplectic: the largest entry of JᵀΩ′J − Ω, `(*batch,)`.

    Its Jacobian J takes 2·dim backward passes.
    """
    image, jacobian = linearization(step, g, mu, group)
    before = symplectic_form(mu.detach().to(image.dtype), group)
    return (jacobian.mT @ symplectic_form(image, group) @ jacobian - before).abs().amax((-2, -1))
