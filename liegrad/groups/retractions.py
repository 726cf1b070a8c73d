"""The maps τ from the algebra to the group that a step can use."""

from dataclasses import dataclass

from torch import Tensor

from liegrad.groups.base import Element, Group
from liegrad.groups.lattice import Lattice
from liegrad.groups.matrix import require_cayley
from liegrad.groups.sphere import Sphere


@dataclass(frozen=True)
class Retraction:
    """The map τ with which a step moves g to g·τ(u): the exponential or the Cayley map. Make one with `retraction`.

    Call it on coordinates u `(*batch, dim)` to get elements. Its derivative dτ is right-trivialised, which means that
    τ(u + δ) ≈ exp(dτ_u δ) τ(u).

    Examples:
        >>> from liegrad.groups import SO3, retraction
        >>> tau, u = retraction(SO3(), "cayley"), torch.randn(5, 3)
        >>> tau(u).shape, tau.tangent(u).shape
        (torch.Size([5, 3, 3]), torch.Size([5, 3, 3]))
    """

    group: Group
    name: str

    def __call__(self, u: Tensor) -> Element:
        """τ(u), from coordinates `(*batch, dim)`."""
        return self.group.exp(u) if self.name == "exp" else self.group.cayley(u)

    def tangent(self, u: Tensor) -> Tensor:
        """The derivative dτ_u as a matrix `(*batch, dim, dim)`."""
        return self.group.dexp(u) if self.name == "exp" else self.group.dcayley(u)

    def tangent_inverse(self, u: Tensor) -> Tensor:
        """The inverse `(*batch, dim, dim)` of that matrix."""
        return self.group.dexp_inverse(u) if self.name == "exp" else self.group.dcayley_inverse(u)


def retraction(group: Group, name: str = "exp") -> Retraction:
    """The `Retraction` of `group` with the name "exp" or "cayley". Cayley is refused where it would leave the group.

    Examples:
        >>> from liegrad.groups import SO3, retraction
        >>> u = torch.randn(5, 3)
        >>> torch.equal(retraction(SO3(), "exp")(u), SO3().exp(u))
        True
    """
    if isinstance(group, Sphere):
        raise TypeError("Sphere() is no group. It is a space for liegrad.density.Flow, which solves on SO3().")
    if isinstance(group, Lattice):
        raise TypeError(
            "A Lattice is no group. Pass lattice.group, for which the sites are the last axes of the batch."
        )
    if not isinstance(group, Group):
        raise TypeError(f"group must be a group such as SO3(), with its parentheses, got {group!r}.")
    if name not in ("exp", "cayley"):
        raise ValueError(f"Unknown retraction {name!r}. Use 'exp' or 'cayley'.")
    if name == "cayley":
        require_cayley(group)
    return Retraction(group, name)
