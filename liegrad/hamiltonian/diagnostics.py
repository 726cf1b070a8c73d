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
    """The energy `(T, *batch)` along a trajectory g `(T, *batch, …)` and μ `(T, *batch, group.dim)`.

    h is called once for each time, so it sees the same shapes as in `hamiltonian_flow`.

    Examples:
        >>> from liegrad import SO3
        >>> from liegrad.hamiltonian import energy
        >>> energy(lambda R, mu: mu.square().sum(-1) / 2, SO3().identity(2), torch.ones(2, 3), SO3())
        tensor([1.5000, 1.5000])
    """
    return torch.stack([h(group.join(parts), m, *args) for m, *parts in zip(mu, *group.split(g), strict=True)])


def momentum_map(g: Element, mu: Tensor, group: Group) -> Tensor:
    """The momentum in the world frame, J = Ad*_{g⁻¹} μ, `(*batch, dim)`, from the body's. On SO(3) it is R μ.

    Each symmetry of h conserves a component of J: ⟨J, χ⟩ is constant if h(exp(s χ)·g, μ) = h(g, μ) for all s.

    Examples:
        >>> from liegrad import SO3
        >>> from liegrad.hamiltonian import momentum_map
        >>> R, mu = SO3().random(), torch.randn(3)
        >>> torch.allclose(momentum_map(R, mu, SO3()), R @ mu, atol=1e-6)
        True
    """
    return matvec(group.Ad(group.inverse(g)).mT, mu)


def group_defect(g: Element, group: Group) -> Tensor:
    """The distance from the group, `(*batch,)`: the largest violation of its defining equations.

    Examples:
        >>> from liegrad import SO3
        >>> from liegrad.hamiltonian import group_defect
        >>> group_defect(torch.stack([torch.eye(3), 2 * torch.eye(3)]), SO3())
        tensor([0., 7.])
    """
    return group.defect(g)


def symplectic_form(mu: Tensor, group: Group) -> Tensor:
    """The symplectic form at the momentum μ `(*batch, dim)`, as a matrix `(*batch, 2 * dim, 2 * dim)`.

    It acts on perturbations (η, δμ) with η = g⁻¹δg, and is Ω = ⟨δμ₁, η₂⟩ − ⟨δμ₂, η₁⟩ − ⟨μ, [η₁, η₂]⟩.

    Examples:
        >>> from liegrad import SO3
        >>> from liegrad.hamiltonian import symplectic_form
        >>> form = symplectic_form(torch.randn(8, 3), SO3())
        >>> form.shape, torch.allclose(form, -form.mT)
        (torch.Size([8, 6, 6]), True)
    """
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

    Examples:
        >>> from liegrad import Rn
        >>> from liegrad.hamiltonian import symplectic_defect
        >>> x, p = torch.ones(1), torch.ones(1)
        >>> symplectic_defect(lambda x, p: (x + 0.5 * p, p - 0.5 * x), x, p, Rn(1))  # Euler's method
        tensor(0.2500)
    """
    image, jacobian = linearization(step, g, mu, group)
    before = symplectic_form(mu.detach().to(image.dtype), group)
    return (jacobian.mT @ symplectic_form(image, group) @ jacobian - before).abs().amax((-2, -1))
