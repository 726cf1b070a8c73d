"""The interface of a group.

Elements are plain tensors, or tuples of them for a product. Algebra elements and covectors are real coordinates
`(*batch, dim)`. Everything is left-trivialised: a tangent vector at g is g·hat(η). Batch axes broadcast.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from liegrad.groups.precision import at_own_precision

Element: TypeAlias = Any
"""A tensor `(*batch, *group.shape)`, or for a `Product` a tuple with one element for each of its groups."""

Device: TypeAlias = torch.device | str | None


_EXEMPT_FROM_AUTOCAST = frozenset(
    {"exp", "log", "cayley", "compose", "inverse", "distance", "project", "defect", "admit", "renormalize"}
)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """`(*batch, m, n)` times `(*batch, n)`."""
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def positive_size(n: object, what: str, least: int = 1) -> int:
    """`n` as an int, or an error that says what `what` needs."""
    if isinstance(n, bool) or not hasattr(n, "__index__") or n.__index__() < least:
        raise ValueError(f"{what} needs a whole number n >= {least}, got {n!r}.")
    return int(n.__index__())


class Group(ABC):
    """The base class of all groups, with the operations that each of them has.

    A group holds no data: its elements are plain tensors `(*batch, *group.shape)`, which its methods take and return.
    Velocities and gradients are real coordinates `(*batch, group.dim)` in the body frame. In the methods below, `g`,
    `a` and `b` are elements unless stated, and `xi`, `eta` and `mu` are coordinates. Batch axes broadcast. Two groups
    of the same kind and size are equal.

    Examples:
        >>> from liegrad import SO3
        >>> group = SO3()
        >>> a, b = group.random(5), group.random(5)
        >>> step = group.log(group.compose(group.inverse(a), b))  # from a to b, in a's frame
        >>> step.shape
        torch.Size([5, 3])
        >>> torch.allclose(group.compose(a, group.exp(step)), b, atol=1e-5)
        True
    """

    dim: int
    """The number of algebra coordinates."""
    shape: tuple[int, ...]
    """The trailing axes of an element. A `Product` has none: see its `factors`."""
    is_complex: bool = False
    """Whether elements have a complex dtype. Coordinates are always real."""
    has_cayley: bool = True
    """Whether the Cayley map lands in the group."""

    def __init_subclass__(cls) -> None:
        for name in _EXEMPT_FROM_AUTOCAST & vars(cls).keys():
            setattr(cls, name, at_own_precision(vars(cls)[name]))

    @abstractmethod
    def identity(self, *batch: int, dtype: torch.dtype | None = None, device: Device = None) -> Element:
        """The identity element, repeated to the shape `(*batch, *shape)`."""

    def random(
        self,
        *batch: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
        generator: torch.Generator | None = None,
    ) -> Element:
        """Random elements `(*batch, *shape)`.

        Rotations, angles and SU(n) are uniform, and vectors and translations are standard normal. On any other group
        they are `exp` of standard normal coordinates.
        """
        real = (dtype or torch.get_default_dtype()).to_real()
        return self.exp(torch.randn(*batch, self.dim, dtype=real, device=device, generator=generator))

    @abstractmethod
    def compose(self, a: Element, b: Element) -> Element:
        """The product a·b of two elements: the matrix product, or the sum of vectors."""

    @abstractmethod
    def inverse(self, g: Element) -> Element:
        """The inverse element g⁻¹."""

    @abstractmethod
    def hat(self, xi: Tensor) -> Element:
        """The element Σ ξᵢ Eᵢ of the Lie algebra, `(*batch, *shape)`, from its coordinates `(*batch, dim)`."""

    @abstractmethod
    def vee(self, x: Element) -> Tensor:
        """The coordinates `(*batch, dim)` of an algebra element, or of the nearest one. This undoes `hat`."""

    @abstractmethod
    def exp(self, xi: Tensor) -> Element:
        """The element reached from the identity in unit time at the constant velocity ξ `(*batch, dim)`."""

    @abstractmethod
    def log(self, g: Element) -> Tensor:
        """The coordinates ξ `(*batch, dim)` with exp(ξ) = g. Of several, those with the smallest angles."""

    @abstractmethod
    def cayley(self, xi: Tensor) -> Element:
        """The element (I − hat(ξ)/2)⁻¹ (I + hat(ξ)/2), which agrees with `exp` to second order in ξ."""

    @abstractmethod
    def Ad(self, g: Element) -> Tensor:
        """The matrix `(*batch, dim, dim)` of η ↦ vee(g hat(η) g⁻¹), which takes a body velocity to the world frame."""

    @abstractmethod
    def ad(self, xi: Tensor) -> Tensor:
        """The matrix `(*batch, dim, dim)` of the bracket with ξ, η ↦ [ξ, η]."""

    def bracket(self, a: Tensor, b: Tensor) -> Tensor:
        """The Lie bracket [a, b] = ad(a) b of coordinates `(*batch, dim)`. On SO(3) it is the cross product."""
        return matvec(self.ad(a), b)

    def coad(self, xi: Tensor, mu: Tensor) -> Tensor:
        """ad*_ξ μ = ad(ξ)ᵀ μ, `(*batch, dim)`: the rate of change of a free body's momentum μ at the velocity ξ."""
        return matvec(self.ad(xi).mT, mu)

    @abstractmethod
    def dexp(self, xi: Tensor) -> Tensor:
        """The derivative of `exp` as a matrix `(*batch, dim, dim)`, such that exp(ξ + δ) ≈ exp(dexp(ξ) δ) exp(ξ)."""

    @abstractmethod
    def dexp_inverse(self, xi: Tensor) -> Tensor:
        """The inverse `(*batch, dim, dim)` of the matrix that `dexp` gives."""

    @abstractmethod
    def dcayley(self, xi: Tensor) -> Tensor:
        """The derivative of `cayley` as a matrix `(*batch, dim, dim)`, in the same sense as `dexp`."""

    @abstractmethod
    def dcayley_inverse(self, xi: Tensor) -> Tensor:
        """The inverse `(*batch, dim, dim)` of the matrix that `dcayley` gives: η ↦ (I − ξ/2) η (I + ξ/2)."""

    @abstractmethod
    def tangent(self, g: Element, eta: Tensor) -> Element:
        """The rate of change g·hat(η) of the entries of g, shaped like g, at the body velocity η `(*batch, dim)`."""

    @abstractmethod
    def trivialize(self, g: Element, dg: Element) -> Tensor:
        """The body velocity vee(g⁻¹ dg), `(*batch, dim)`, from the rate of change of the entries of g."""

    @abstractmethod
    def covector(self, g: Element, grad: Element) -> Tensor:
        """The gradient `(*batch, dim)` with respect to η in g·exp(η), from the gradient `grad` for the entries of g.

        Its components are μᵢ = ⟨grad, g·Eᵢ⟩.
        """

    @abstractmethod
    def ambient(self, g: Element, mu: Tensor) -> Element:
        """A gradient for the entries of g, shaped like g, whose `covector` is μ `(*batch, dim)`."""

    @abstractmethod
    def project(self, g: Element) -> Element:
        """The group element nearest to any tensor `(*batch, *shape)`, such as a network's output. It has gradients."""

    @abstractmethod
    def defect(self, g: Element) -> Tensor:
        """The distance `(*batch,)` from the group: the largest violation of its defining equations."""

    @abstractmethod
    def renormalize(self, g: Element) -> Element:
        """Remove the rounding error that builds up in a chain of products.

        On the group, it changes neither the element nor its tangent vectors.
        """

    @abstractmethod
    def admit(self, g: Element, name: str = "g") -> Element:
        """Check the shape and dtype of g, and project it. One that is far from the group is an error, under `name`."""

    def squared_distance(self, a: Element, b: Element) -> Tensor:
        """The square `(*batch,)` of `distance`. Unlike `distance`, it is smooth where a = b."""
        return self.log(self.compose(self.inverse(a), b)).square().sum(-1)

    def distance(self, a: Element, b: Element) -> Tensor:
        """‖log(a⁻¹b)‖ `(*batch,)`: for rotations, the angle between them. Its gradient at a = b is zero."""
        return torch.linalg.vector_norm(self.log(self.compose(self.inverse(a), b)), dim=-1)

    def interpolate(self, a: Element, b: Element, s: float | Tensor) -> Element:
        """a·exp(s log(a⁻¹b)): the geodesic from a at s = 0 to b at s = 1. `s` broadcasts against the batch."""
        xi = self.log(self.compose(self.inverse(a), b))
        return self.compose(a, self.exp(xi * (s.to(xi).unsqueeze(-1) if isinstance(s, Tensor) else s)))

    @property
    def factors(self) -> tuple["Group", ...]:
        """The groups whose elements are single tensors: this one, or those of a product with nesting flattened."""
        return (self,)

    def split(self, g: Element) -> tuple[Tensor, ...]:
        """The element as a flat tuple, with one tensor for each of `factors`."""
        return (g,)

    def join(self, parts: Sequence[Tensor]) -> Element:
        """The element from one tensor for each of `factors`. This undoes `split`."""
        return parts[0]

    def batch_shape(self, g: Element) -> torch.Size:
        """The batch shape of g: the axes in front of the group's own."""
        part = self.split(g)[0]
        return part.shape[: part.dim() - len(self.factors[0].shape)]

    def _check_element(self, g: Element, name: str = "g") -> None:
        if not isinstance(g, Tensor):
            raise TypeError(f"{name} must be a tensor for {self}, got {type(g).__name__}.")
        if self.shape and g.shape[-len(self.shape) :] != self.shape:
            expected = ", ".join(map(str, self.shape))
            raise ValueError(f"{name} must have shape (*batch, {expected}) for {self}, got {tuple(g.shape)}.")

    def _check_dtype(self, g: Tensor, name: str) -> None:
        allowed = (torch.complex64, torch.complex128) if self.is_complex else (torch.float32, torch.float64)
        if g.dtype not in allowed:
            raise TypeError(
                f"{name} is {g.dtype}, but {self} needs {allowed[0]} or {allowed[1]}. Convert it with .to()."
            )

    def _check_coordinates(self, xi: Tensor) -> None:
        if xi.shape[-1:] != (self.dim,):
            raise ValueError(f"Coordinates of {self} must have shape (*batch, {self.dim}), got {tuple(xi.shape)}.")

    def _key(self) -> Hashable:
        return repr(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Group) and type(self) is type(other) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())
