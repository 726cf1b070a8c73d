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
    """A Lie group. It holds no state, and two groups of the same kind and size are equal."""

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
        """The identity, repeated over `batch`."""

    def random(
        self,
        *batch: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
        generator: torch.Generator | None = None,
    ) -> Element:
        """Random elements: uniform for rotations and SU(n), standard normal for translations, else exp of a normal."""
        real = (dtype or torch.get_default_dtype()).to_real()
        return self.exp(torch.randn(*batch, self.dim, dtype=real, device=device, generator=generator))

    @abstractmethod
    def compose(self, a: Element, b: Element) -> Element:
        """The product a·b."""

    @abstractmethod
    def inverse(self, g: Element) -> Element:
        """g⁻¹."""

    @abstractmethod
    def hat(self, xi: Tensor) -> Element:
        """Σ ξᵢ Eᵢ: coordinates `(*batch, dim)` as an algebra element, shaped like a group element."""

    @abstractmethod
    def vee(self, x: Element) -> Tensor:
        """The inverse of `hat`. Off the algebra, the coordinates of the nearest algebra element."""

    @abstractmethod
    def exp(self, xi: Tensor) -> Element:
        """The exponential of hat(ξ)."""

    @abstractmethod
    def log(self, g: Element) -> Tensor:
        """Coordinates ξ `(*batch, dim)` with exp(ξ) = g and the smallest angles."""

    @abstractmethod
    def cayley(self, xi: Tensor) -> Element:
        """(I − hat(ξ)/2)⁻¹ (I + hat(ξ)/2)."""

    @abstractmethod
    def Ad(self, g: Element) -> Tensor:
        """The matrix `(*batch, dim, dim)` of η ↦ vee(g hat(η) g⁻¹)."""

    @abstractmethod
    def ad(self, xi: Tensor) -> Tensor:
        """The matrix `(*batch, dim, dim)` of η ↦ [ξ, η]."""

    def bracket(self, a: Tensor, b: Tensor) -> Tensor:
        """[a, b] = ad(a) b."""
        return matvec(self.ad(a), b)

    def coad(self, xi: Tensor, mu: Tensor) -> Tensor:
        """ad*_ξ μ = ad(ξ)ᵀ μ."""
        return matvec(self.ad(xi).mT, mu)

    @abstractmethod
    def dexp(self, xi: Tensor) -> Tensor:
        """The right-trivialised tangent `(*batch, dim, dim)`: exp(ξ + δ) ≈ exp(dexp(ξ) δ) exp(ξ)."""

    @abstractmethod
    def dexp_inverse(self, xi: Tensor) -> Tensor:
        """The inverse of `dexp`."""

    @abstractmethod
    def dcayley(self, xi: Tensor) -> Tensor:
        """The right-trivialised tangent `(*batch, dim, dim)` of `cayley`."""

    @abstractmethod
    def dcayley_inverse(self, xi: Tensor) -> Tensor:
        """The inverse of `dcayley`: η ↦ (I − ξ/2) η (I + ξ/2)."""

    @abstractmethod
    def tangent(self, g: Element, eta: Tensor) -> Element:
        """The ambient tangent vector g·hat(η)."""

    @abstractmethod
    def trivialize(self, g: Element, dg: Element) -> Tensor:
        """The inverse of `tangent`: vee(g⁻¹ δg)."""

    @abstractmethod
    def covector(self, g: Element, grad: Element) -> Tensor:
        """An ambient gradient Ḡ at g as a covector: νᵢ = ⟨Ḡ, g·Eᵢ⟩."""

    @abstractmethod
    def ambient(self, g: Element, mu: Tensor) -> Element:
        """An ambient gradient at g whose `covector` is μ."""

    @abstractmethod
    def project(self, g: Element) -> Element:
        """The nearest group element, differentiably."""

    @abstractmethod
    def defect(self, g: Element) -> Tensor:
        """The distance `(*batch,)` from the group: the largest violation of its defining equations."""

    @abstractmethod
    def renormalize(self, g: Element) -> Element:
        """Remove the rounding that a chain of products gathers. On the group, it and its tangent are the identity."""

    @abstractmethod
    def admit(self, g: Element, name: str = "g") -> Element:
        """A user's element, checked and projected differentiably. One that is far from the group is refused."""

    def squared_distance(self, a: Element, b: Element) -> Tensor:
        """`distance` squared, and smooth where a = b."""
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
        """One tensor for each of `factors`."""
        return (g,)

    def join(self, parts: Sequence[Tensor]) -> Element:
        """The inverse of `split`."""
        return parts[0]

    def batch_shape(self, g: Element) -> torch.Size:
        """The leading axes of `g`."""
        part = self.split(g)[0]
        return part.shape[: part.dim() - len(self.factors[0].shape)]

    def _check_element(self, g: Element, name: str = "g") -> None:
        if not isinstance(g, Tensor):
            raise TypeError(f"{name} must be a tensor for {self}, got {type(g).__name__}.")
        if g.shape[-len(self.shape) :] != self.shape:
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
