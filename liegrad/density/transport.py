"""The fields that `odeint` is given: a flow's own, and the same with the log-density as one more factor of the state.

Along ġ = g·hat(ξ), a density relative to left Haar measure obeys d log p/dt = −div ξ, where
div ξ = Σᵢ ∂ξᵢ(g·exp(ε eᵢ))/∂ε − tr ad(ξ). A point of the sphere is the last column of a rotation that never turns
about it, and then the first two terms of that sum are the divergence on the sphere.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.groups import SE, SO, SO3, SU, Element, Group, Power, Rn, Sphere
from liegrad.groups.constants import Constant
from liegrad.groups.sphere import Space


def checked_velocity(velocity: Any, space: Space, x: Element) -> Tensor:
    """What a field returned at ``x``, if it has the shape of a velocity."""
    shape = (*space.batch_shape(x), 3 if isinstance(space, Sphere) else space.dim)
    if not isinstance(velocity, Tensor) or velocity.shape != shape:
        got = f"shape {tuple(velocity.shape)}" if isinstance(velocity, Tensor) else f"a {type(velocity).__name__}"
        raise ValueError(f"The field returned {got}, but a velocity on {space} has shape {shape} here.")
    return velocity


class Motion(nn.Module):
    """``field`` as a field on `group`, which is the space itself, or SO(3) for the sphere."""

    def __init__(self, field: Callable[..., Tensor], space: Space) -> None:
        super().__init__()
        self.field, self.space = field, space
        self.group: Group = SO3() if isinstance(space, Sphere) else space

    def forward(self, t: Tensor, g: Element, *context: Tensor) -> Tensor:
        x = self.point(g)
        return self.coordinates(g, self.field(t, x, *context))

    def lift(self, x: Element) -> Element:
        """An element of `group` for a point."""
        return self.space.lift(x) if isinstance(self.space, Sphere) else x

    def point(self, g: Element) -> Element:
        """The inverse of `lift`."""
        return g[..., 2] if isinstance(self.space, Sphere) else g

    def coordinates(self, g: Element, velocity: Tensor) -> Tensor:
        """ξ for the field's ``velocity``. On the sphere, its part along the point has no effect."""
        velocity = checked_velocity(velocity, self.space, self.point(g))
        if not isinstance(self.space, Sphere):
            return velocity
        first, second = (g[..., :2] * velocity.unsqueeze(-1)).sum(-2).unbind(-1)
        return torch.stack([-second, first, torch.zeros_like(first)], -1)


class MotionWithDensity(nn.Module):
    """(ξ, −div ξ) on `Product(motion.group, Rn(1))`. With a ``probe``, the divergence is Hutchinson's estimate."""

    def __init__(self, motion: Motion) -> None:
        super().__init__()
        self.motion = motion
        traces = torch.cat([_traces_of_ad(factor) for factor in motion.group.factors])
        self._traces = Constant(traces.numpy()) if traces.abs().max() > 1e-12 else None

    def forward(self, t: Tensor, state: Element, probe: Tensor | None, *context: Tensor) -> Tensor:
        motion, g = self.motion, state[0]
        if own := getattr(motion.field, "with_divergence", None):
            velocity, divergence = own(t, motion.point(g), *context)
            xi = motion.coordinates(g, velocity)
            if divergence.shape != xi.shape[:-1]:
                raise ValueError(
                    f"with_divergence must return a divergence of shape {tuple(xi.shape[:-1])}, one number for each "
                    f"point, got {tuple(divergence.shape)}."
                )
        else:
            xi, divergence = self._differentiated(t, g, probe, context)
        return torch.cat([xi, -divergence.unsqueeze(-1)], -1)

    @torch.enable_grad()
    def _differentiated(
        self, t: Tensor, g: Element, probe: Tensor | None, context: tuple[Tensor, ...]
    ) -> tuple[Tensor, Tensor]:
        group = self.motion.group
        # Copies, so that a context which is made from the same tensor is held fixed.
        parts = [part.clone() if part.requires_grad else part.detach().requires_grad_() for part in group.split(g)]
        xi = self.motion(t, group.join(parts), *context)

        def row(weights: Tensor) -> Tensor:
            if not xi.requires_grad:
                return torch.zeros_like(xi)
            slopes = torch.autograd.grad(xi, parts, weights, create_graph=True, materialize_grads=True)
            return group.covector(g, group.join(slopes))

        if probe is None:
            axes = torch.eye(group.dim, dtype=xi.dtype, device=xi.device)
            divergence = torch.stack([row(axes[i].expand_as(xi))[..., i] for i in range(self.motion.space.dim)]).sum(0)
        else:
            divergence = (row(probe) * probe).sum(-1)
        return xi, divergence if self._traces is None else divergence - (xi * self._traces.like(xi)).sum(-1)


def _traces_of_ad(factor: Group) -> Tensor:
    """tr ad(eᵢ), which is zero on a unimodular group."""
    if isinstance(factor, Power):
        return _traces_of_ad(factor.group).repeat(factor.n)
    if isinstance(factor, Rn | SO | SE | SU):
        return torch.zeros(factor.dim, dtype=torch.float64, device="cpu")
    return factor.ad(torch.eye(factor.dim, dtype=torch.float64, device="cpu")).diagonal(dim1=-2, dim2=-1).sum(-1)
