"""The distribution that a flow starts from, and with it the volume that densities are relative to.

| factor | distribution | volume |
|---|---|---|
| Sphere, Torus(n), SO(n) | uniform | Riemannian: 4π, (2π)ⁿ, and 8π² for SO(3) |
| SU(n), a compact MatrixGroup, a Lattice | uniform | Haar measure of mass one |
| Rn(n) | standard normal | Lebesgue |
| SE(n) | a uniform rotation, a standard normal position | that of SO(n) times Lebesgue |
| a real triangular MatrixGroup | exp of a standard normal | left Haar measure, Lebesgue at the identity |
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from liegrad.groups import SE, SO, SU, Element, Group, MatrixGroup, Power, Product, Rn, Sphere, Torus
from liegrad.groups.lattice import Lattice
from liegrad.groups.sphere import Space

_WALK = 64  # random factors. Each takes a fixed share off the distance from Haar measure.


class Base:
    """The default base distribution of ``space``."""

    def __init__(self, space: Space) -> None:
        self.space, self.is_uniform = space, True
        for factor in () if isinstance(space, Sphere | Lattice) else space.factors:
            single = factor.group if isinstance(factor, Power) else factor
            if not (isinstance(single, Rn | SE) or _is_compact(single) or _is_triangular(single)):
                raise ValueError(
                    f"{single} is neither unitary nor triangular, so it has no default base distribution. Pass base=, "
                    "an object with sample(shape) and log_prob(g) relative to left Haar measure."
                )
            self.is_uniform &= isinstance(single, Torus) or _is_compact(single)

    def sample(self, batch: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Element:
        """Points `(*batch, …)` with the precision and device of ``like``."""
        return _draw(self.space, batch, like, generator)

    def log_prob(self, x: Element) -> Tensor:
        """`(*batch,)`"""
        return _log_prob(self.space, x)


def _basis(group: Group) -> Tensor:
    return group.hat(torch.eye(group.dim, dtype=torch.float64, device="cpu"))


def _is_compact(group: Group) -> bool:
    if isinstance(group, SO | SU):
        return True
    return isinstance(group, MatrixGroup) and torch.allclose(_basis(group), -_basis(group).mH)


def _is_triangular(group: Group) -> bool:
    """If so, exp maps the algebra onto the group one to one."""
    if not isinstance(group, MatrixGroup) or group.is_complex:
        return False
    return not _basis(group).tril(-1).any() or not _basis(group).triu(1).any()


def _draw(space: Space, batch: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Element:
    if isinstance(space, Product):
        return space.join([_draw(factor, batch, like, generator) for factor in space.factors])
    if isinstance(space, Power):
        return _draw(space.group, (*batch, space.n), like, generator)
    if isinstance(space, Sphere | Lattice | SO | SU) or not _is_compact(space):
        return space.random(*batch, dtype=like.dtype, device=like.device, generator=generator)
    spread = (math.tau / torch.linalg.matrix_norm(_basis(space))).to(like)
    steps = spread * torch.randn(_WALK, *batch, space.dim, dtype=like.dtype, device=like.device, generator=generator)
    g = space.exp(steps[0])
    for step in steps[1:]:
        g = space.renormalize(space.compose(g, space.exp(step)))
    return g


def _log_prob(space: Space, x: Element) -> Tensor:
    if isinstance(space, Product):
        return torch.stack([*map(_log_prob, space.factors, space.split(x))]).sum(0)
    if isinstance(space, Power):
        return _log_prob(space.group, x).sum(-1)
    if isinstance(space, Sphere | Lattice | Torus) or _is_compact(space):
        return torch.full(space.batch_shape(x), -_log_volume(space), dtype=x.dtype.to_real(), device=x.device)
    if isinstance(space, Rn):
        return _normal(space.vee(x))
    if isinstance(space, SE):
        return _normal(space.parts(x)[1]) - _log_volume(SO(space.shape[0] - 1))
    xi = space.log(x)
    return _normal(xi) - torch.linalg.slogdet(space.dexp(-xi))[1]


def _normal(x: Tensor) -> Tensor:
    return -(x.square().sum(-1) + x.shape[-1] * math.log(math.tau)) / 2


def _log_volume(space: Space) -> float:
    if isinstance(space, Sphere):
        return math.log(4 * math.pi)
    if isinstance(space, Torus):
        return space.dim * math.log(math.tau)
    if isinstance(space, SO):  # the product of the spheres in 2, …, n dimensions
        return sum(math.log(2) + k / 2 * math.log(math.pi) - math.lgamma(k / 2) for k in range(2, space.shape[0] + 1))
    return 0.0
