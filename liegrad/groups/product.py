"""Direct products: of different groups as tuples, and of copies of one group as a single tensor."""

from abc import abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from liegrad.groups.base import Device, Element, Group, positive_size


class _Factorwise(Group):
    """A group whose every operation acts on each factor alone."""

    @abstractmethod
    def _each(self, method: str, elements: Sequence[Element] = (), coordinates: Sequence[Tensor] = ()) -> Any:
        """The factors' `method(*elements, *coordinates)`, held the way an element is."""

    @abstractmethod
    def _vector(self, results: Any) -> Tensor:
        """The factors' coordinates, one after another."""

    @abstractmethod
    def _matrix(self, results: Any) -> Tensor:
        """The factors' matrices, along the diagonal."""

    def compose(self, a: Element, b: Element) -> Element:
        return self._each("compose", (a, b))

    def inverse(self, g: Element) -> Element:
        return self._each("inverse", (g,))

    def hat(self, xi: Tensor) -> Element:
        return self._each("hat", (), (xi,))

    def vee(self, x: Element) -> Tensor:
        return self._vector(self._each("vee", (x,)))

    def exp(self, xi: Tensor) -> Element:
        return self._each("exp", (), (xi,))

    def log(self, g: Element) -> Tensor:
        return self._vector(self._each("log", (g,)))

    def cayley(self, xi: Tensor) -> Element:
        return self._each("cayley", (), (xi,))

    def Ad(self, g: Element) -> Tensor:
        return self._matrix(self._each("Ad", (g,)))

    def ad(self, xi: Tensor) -> Tensor:
        return self._matrix(self._each("ad", (), (xi,)))

    def bracket(self, a: Tensor, b: Tensor) -> Tensor:
        return self._vector(self._each("bracket", (), (a, b)))

    def coad(self, xi: Tensor, mu: Tensor) -> Tensor:
        return self._vector(self._each("coad", (), (xi, mu)))

    def dexp(self, xi: Tensor) -> Tensor:
        return self._matrix(self._each("dexp", (), (xi,)))

    def dexp_inverse(self, xi: Tensor) -> Tensor:
        return self._matrix(self._each("dexp_inverse", (), (xi,)))

    def dcayley(self, xi: Tensor) -> Tensor:
        return self._matrix(self._each("dcayley", (), (xi,)))

    def dcayley_inverse(self, xi: Tensor) -> Tensor:
        return self._matrix(self._each("dcayley_inverse", (), (xi,)))

    def tangent(self, g: Element, eta: Tensor) -> Element:
        return self._each("tangent", (g,), (eta,))

    def trivialize(self, g: Element, dg: Element) -> Tensor:
        return self._vector(self._each("trivialize", (g, dg)))

    def covector(self, g: Element, grad: Element) -> Tensor:
        return self._vector(self._each("covector", (g, grad)))

    def ambient(self, g: Element, mu: Tensor) -> Element:
        return self._each("ambient", (g,), (mu,))

    def project(self, g: Element) -> Element:
        return self._each("project", (g,))

    def renormalize(self, g: Element) -> Element:
        return self._each("renormalize", (g,))


def _check_group(group: object, where: str) -> None:
    if not isinstance(group, Group):
        raise TypeError(f"{where} takes groups such as SO3() and Rn(3), with their parentheses, got {group!r}.")


class Product(_Factorwise):
    """Several groups side by side, for a state with several parts.

    An element is a tuple with an element of each group, or a dict if the groups are given by name. All parts share one
    batch shape. Coordinates are one tensor `(*batch, dim)`, in which those of the groups follow one another.

    Examples:
        >>> from liegrad import SO3, Product, Rn
        >>> group = Product(SO3(), Rn(2))
        >>> R, x = group.random(8)
        >>> R.shape, x.shape, group.log((R, x)).shape
        (torch.Size([8, 3, 3]), torch.Size([8, 2]), torch.Size([8, 5]))
        >>> Product(attitude=SO3(), rate=Rn(3)).random(8)["rate"].shape
        torch.Size([8, 3])
    """

    names: tuple[str, ...] | None = None

    def __init__(self, /, *groups: Group, **named: Group) -> None:
        if groups and named:
            raise TypeError("Name all the groups of a Product, for a state that is a dict, or none, for a tuple.")
        if named:
            self.names, groups = tuple(named), tuple(named.values())
        if not groups:
            raise ValueError("Product needs at least one group, as in Product(SO3(), Rn(3)).")
        for group in groups:
            _check_group(group, "Product")
        self.groups = groups
        self.dim = sum(group.dim for group in groups)
        self.is_complex = any(group.is_complex for group in groups)
        self.has_cayley = all(group.has_cayley for group in groups)
        self._factors = tuple(factor for group in groups for factor in group.factors)
        self._flat = not named and all(group.factors[0] is group for group in groups)

    def __repr__(self) -> str:
        labels = [f"{name}=" for name in self.names] if self.names else [""] * len(self.groups)
        return f"Product({', '.join(f'{label}{group!r}' for label, group in zip(labels, self.groups, strict=True))})"

    def _key(self) -> Hashable:
        return self.groups, self.names

    @property
    def factors(self) -> tuple[Group, ...]:
        return self._factors

    def split(self, g: Element) -> tuple[Tensor, ...]:
        members = self._members(g)
        if self._flat:
            return members
        return tuple(part for group, x in zip(self.groups, members, strict=True) for part in group.split(x))

    def join(self, parts: Sequence[Tensor]) -> Element:
        if self._flat:
            return tuple(parts)
        rest = iter(parts)
        return self._element(group.join([next(rest) for _ in group.factors]) for group in self.groups)

    def _members(self, g: Element, name: str = "g") -> tuple[Element, ...]:
        """The element of each group."""
        if self.names is None:
            if not isinstance(g, tuple | list) or len(g) != len(self.groups):
                got = f"{len(g)} of them" if isinstance(g, tuple | list) else f"a {type(g).__name__}"
                raise TypeError(f"{name} must be a tuple of {len(self.groups)} elements for {self}, got {got}.")
            return tuple(g)
        if not isinstance(g, Mapping) or set(g) != set(self.names):
            got = f"the keys {[*g]}" if isinstance(g, Mapping) else f"a {type(g).__name__}"
            raise TypeError(f"{name} must be a dict with the keys {[*self.names]} for {self}, got {got}.")
        return tuple(g[key] for key in self.names)

    def _element(self, members: Iterable[Any]) -> Element:
        """The inverse of `_members`."""
        return tuple(members) if self.names is None else dict(zip(self.names, members, strict=True))

    def _check_element(self, g: Element, name: str = "g") -> None:
        self._members(g, name)

    def _each(self, method: str, elements: Sequence[Element] = (), coordinates: Sequence[Tensor] = ()) -> Any:
        columns = [*map(self._members, elements)]
        for xi in coordinates:
            self._check_coordinates(xi)
            columns.append(xi.split([group.dim for group in self.groups], -1))
        return self._element(getattr(group, method)(*row) for group, *row in zip(self.groups, *columns, strict=True))

    def _vector(self, results: Any) -> Tensor:
        return torch.cat(self._members(results), -1)

    def _matrix(self, results: Any) -> Tensor:
        rows, start = [], 0
        for block in self._members(results):
            rows.append(pad(block, (start, self.dim - start - block.shape[-1])))
            start += block.shape[-1]
        return torch.cat(rows, -2)

    def identity(self, *batch: int, dtype: torch.dtype | None = None, device: Device = None) -> Element:
        real = dtype and dtype.to_real()
        return self._element(group.identity(*batch, dtype=real, device=device) for group in self.groups)

    def random(
        self,
        *batch: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
        generator: torch.Generator | None = None,
    ) -> Element:
        real = dtype and dtype.to_real()
        return self._element(
            group.random(*batch, dtype=real, device=device, generator=generator) for group in self.groups
        )

    def defect(self, g: Element) -> Tensor:
        return torch.stack(self._members(self._each("defect", (g,)))).amax(0)

    def admit(self, g: Element, name: str = "g") -> Element:
        members = zip(self.names or range(len(self.groups)), self.groups, self._members(g, name), strict=True)
        g = self._element(group.admit(x, f"{name}[{key!r}]") for key, group, x in members)
        kinds = [
            (x.shape[: -len(factor.shape)], x.dtype.to_real(), x.device)
            for factor, x in zip(self.factors, self.split(g), strict=True)
        ]
        if kinds[1:] != kinds[:-1]:
            found = "; ".join(f"batch {tuple(batch)}, {dtype}, {device}" for batch, dtype, device in kinds)
            raise ValueError(f"The parts of {name} must share one batch shape, precision and device, got: {found}.")
        return g


class Power(_Factorwise):
    """n copies of one group, for bodies that interact.

    An element is one tensor `(*batch, n, *group.shape)`. Coordinates are `(*batch, n * group.dim)`, copy after copy.

    Examples:
        >>> from liegrad import SE3, Power
        >>> group = Power(SE3(), 5)
        >>> poses = group.random(8)
        >>> poses.shape, group.log(poses).shape
        (torch.Size([8, 5, 4, 4]), torch.Size([8, 30]))
    """

    def __init__(self, group: Group, n: int) -> None:
        _check_group(group, "Power")
        if isinstance(group, Product | Power):
            raise ValueError("Power takes a single group. Write Product(Power(G, n), Power(H, n)), or Power(G, n * m).")
        if len(group.shape) != len(group.factors[0].shape):
            raise ValueError(f"Power does not take {group}. Give Rn one more axis instead, as in Rn(n, 3, 4).")
        self.group, self.n = group, positive_size(n, "Power(group, n)")
        self.dim, self.shape = self.n * group.dim, (self.n, *group.shape)
        self.is_complex, self.has_cayley = group.is_complex, group.has_cayley

    def __repr__(self) -> str:
        return f"Power({self.group}, {self.n})"

    def _key(self) -> Hashable:
        return self.group, self.n

    def _each(self, method: str, elements: Sequence[Element] = (), coordinates: Sequence[Tensor] = ()) -> Any:
        for g in elements:
            self._check_element(g)
        for xi in coordinates:
            self._check_coordinates(xi)
        return getattr(self.group, method)(
            *elements, *(xi.unflatten(-1, (self.n, self.group.dim)) for xi in coordinates)
        )

    def _vector(self, results: Tensor) -> Tensor:
        return results.flatten(-2)

    def _matrix(self, results: Tensor) -> Tensor:
        return results.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2).reshape(*results.shape[:-3], self.dim, self.dim)

    def identity(self, *batch: int, dtype: torch.dtype | None = None, device: Device = None) -> Element:
        return self.group.identity(*batch, self.n, dtype=dtype, device=device)

    def random(
        self,
        *batch: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
        generator: torch.Generator | None = None,
    ) -> Element:
        return self.group.random(*batch, self.n, dtype=dtype, device=device, generator=generator)

    def defect(self, g: Element) -> Tensor:
        return self.group.defect(g).amax(-1)

    def admit(self, g: Element, name: str = "g") -> Element:
        self._check_element(g, name)
        return self.group.admit(g, name)
