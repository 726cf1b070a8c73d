"""The fields that `odeint` is given: a flow's own, and the same with the log-density as one more factor of the state.

Along ġ = g·hat(ξ), a density relative to left Haar measure obeys d log p/dt = −div ξ, where
div ξ = Σᵢ ∂ξᵢ(g·exp(ε eᵢ))/∂ε − tr ad(ξ). A point of the sphere is the last column of a rotation that never turns
about it, and then the first two terms of that sum are the divergence on the sphere. A lattice is solved as a batch
of sites, each with its own terms of the sum.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn

from liegrad.groups import SE, SO, SO3, SU, Element, Group, Power, Rn, Sphere
from liegrad.groups.constants import Constant
from liegrad.groups.lattice import Lattice
from liegrad.groups.matrix_functions import trace
from liegrad.groups.sphere import Space
from liegrad.solve.form import GridForm, form_of


def solved_on(space: Space) -> Group:
    """The group of a flow's solves."""
    return SO3() if isinstance(space, Sphere) else space.group if isinstance(space, Lattice) else space


def sites_of(space: Space) -> tuple[int, ...]:
    """The axes of a point that those solves take for more of the batch."""
    return space.size if isinstance(space, Lattice) else ()


def checked_velocity(velocity: Any, space: Space, x: Element) -> Tensor:
    """What a field returned at ``x``, if it has the shape of a velocity."""
    shape = (*space.batch_shape(x), *sites_of(space), 3 if isinstance(space, Sphere) else solved_on(space).dim)
    if not isinstance(velocity, Tensor) or velocity.shape != shape:
        got = f"shape {tuple(velocity.shape)}" if isinstance(velocity, Tensor) else f"a {type(velocity).__name__}"
        raise ValueError(f"The field returned {got}, but a velocity on {space} has shape {shape} here.")
    return velocity


class Motion(nn.Module):
    """``field`` as a field on `group`, which is the one that the space is `solved_on`."""

    def __init__(self, field: Callable[..., Tensor], space: Space) -> None:
        super().__init__()
        self.field, self.space, self.group = field, space, solved_on(space)

    def fused_form(self, group: Group) -> GridForm:
        """That of a field on a lattice, which is far quicker to lower than to record."""
        form = form_of(self.field, group) if sites_of(self.space) else None
        if not isinstance(form, GridForm) or "with_divergence" in vars(self.field):
            raise ValueError("the field has no form for a lattice")
        return form

    def forward(self, t: Tensor, g: Element, *context: Any) -> Tensor:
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
    """(ξ, −div ξ) on `Product(motion.group, Rn(1))`.

    If ``declared``, the divergence is that of the field's `with_divergence`. If ``probed``, it is Hutchinson's
    estimate.
    """

    def __init__(self, motion: Motion, probed: bool, declared: bool) -> None:
        super().__init__()
        self.motion, self.probed, self.declared = motion, probed, declared
        traces = torch.cat([_traces_of_ad(factor) for factor in motion.group.factors])
        self._traces = Constant(traces.numpy()) if traces.abs().max() > 1e-12 else None

    def fused_form(self, group: Group) -> GridForm:
        """From that of the motion."""
        if not self.declared:
            raise ValueError("the field declares no divergence")
        form = self.motion.fused_form(self.motion.group)
        return form._replace(group=group, formula=lambda grid: _WithDensity(form.formula(grid)))

    def forward(self, t: Tensor, state: Element, *given: Any) -> Tensor:
        """``given`` is the probe, if there is one, and the context."""
        motion, g = self.motion, state[0]
        probe, context = (given[0], given[1:]) if self.probed else (None, given)
        if self.declared:
            velocity, divergence = cast(Any, motion.field).with_divergence(t, motion.point(g), *context)
            xi = motion.coordinates(g, velocity)
            if divergence.shape != xi.shape[:-1]:
                raise ValueError(
                    f"with_divergence must return a divergence of shape {tuple(xi.shape[:-1])}, one number for each "
                    f"{'site' if sites_of(motion.space) else 'point'}, got {tuple(divergence.shape)}."
                )
        else:
            xi, divergence = self._differentiated(t, g, probe, context)
        return _joined(xi, divergence)

    @torch.enable_grad()
    def _differentiated(
        self, t: Tensor, g: Element, probe: Tensor | None, context: tuple[Any, ...]
    ) -> tuple[Tensor, Tensor]:
        group = self.motion.group
        # Copies, so that a context which is made from the same tensor is held fixed.
        parts = [part.clone() if part.requires_grad else part.detach().requires_grad_() for part in group.split(g)]
        tie = parts[0].real.flatten(-len(group.factors[0].shape))[..., :1] * 0  # for a field that ignores its point
        xi = self.motion(t, group.join(parts), *context) + tie

        def row(weights: Tensor) -> Tensor:
            slopes = torch.autograd.grad(xi, parts, weights, create_graph=True, materialize_grads=True)
            return group.covector(g, group.join(slopes))

        if probe is None and (sites := sites_of(self.motion.space)):  # they interact, so each takes its turn
            units = torch.eye(math.prod(sites) * group.dim, dtype=xi.dtype, device=xi.device).unflatten(1, (*sites, -1))
            divergence = torch.stack([(row(unit.expand_as(xi)) * unit).sum(-1) for unit in units]).sum(0)
        elif probe is None:
            axes = torch.eye(group.dim, dtype=xi.dtype, device=xi.device)
            divergence = torch.stack([row(axes[i].expand_as(xi))[..., i] for i in range(self.motion.space.dim)]).sum(0)
        else:
            divergence = (row(probe) * probe).sum(-1)
        return xi, divergence if self._traces is None else divergence - (xi * self._traces.like(xi)).sum(-1)


@dataclass(frozen=True)
class _WithDensity:
    formula: Any

    def __call__(self, tensors: Sequence[Tensor], t: Tensor, g: Tensor, change: Tensor) -> Tensor:
        return _joined(*self.formula.with_divergence(tensors, t, g))


def _joined(xi: Tensor, divergence: Tensor) -> Tensor:
    return torch.cat([xi, -divergence.unsqueeze(-1)], -1)


def _traces_of_ad(factor: Group) -> Tensor:
    """tr ad(eᵢ), which is zero on a unimodular group."""
    if isinstance(factor, Power):
        return _traces_of_ad(factor.group).repeat(factor.n)
    if isinstance(factor, Rn | SO | SE | SU):
        return torch.zeros(factor.dim, dtype=torch.float64, device="cpu")
    return trace(factor.ad(torch.eye(factor.dim, dtype=torch.float64, device="cpu")))
