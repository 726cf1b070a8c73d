"""A periodic lattice with a group element on each link, as the space of a `Flow`, and its Wilson loops."""

import itertools
import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from liegrad.groups.base import Device, positive_size
from liegrad.groups.circle import U1
from liegrad.groups.matrix import MatrixGroup
from liegrad.groups.matrix_functions import trace
from liegrad.groups.product import Power
from liegrad.groups.unitary import SU


class Links(Power):
    """The links that leave one site. A reflection turns a link round, so the solver's steps commute with g ↦ g⁻¹."""

    group: MatrixGroup

    def __repr__(self) -> str:
        return f"Links({self.group}, {self.n})"


def _is_whole(x: Any) -> bool:
    return isinstance(x, Integral) and not isinstance(x, bool)


class Lattice:
    """A periodic lattice with a U(1) or SU(n) matrix on each link, as the space of a `Flow`.

    A configuration is a complex tensor `(*batch, *size, dims, n, n)`. In two directions, `links[..., x, y, 0, :, :]` is
    the link from the site (x, y) to (x + 1, y).

    Args:
        n: the n of SU(n), or 1 for U(1).
        size: the sites along each of two to four directions, or one number for them all.
        dims: how many directions, where `size` is one number. The default is two.

    Attributes:
        group: the group of one site's links. For `odeint` the sites are the last axes of the batch.
        link: the group of one link.

    Examples:
        >>> from liegrad.gauge import Lattice
        >>> lattice = Lattice(2, size=4)  # SU(2) on 4×4 sites
        >>> lattice.random(8).shape
        torch.Size([8, 4, 4, 2, 2, 2])
        >>> lattice.plaquette(lattice.identity())
        tensor(1.)
    """

    def __init__(self, n: int, size: int | Sequence[int], dims: int | None = None) -> None:
        self.n = positive_size(n, "Lattice(n, size), with n = 1 for U(1),")
        sizes: Any = size
        if _is_whole(size):
            sizes = [size] * (dims if _is_whole(dims) and dims is not None else 2)
        if not (isinstance(sizes, Sequence) and all(_is_whole(x) and x >= 1 for x in sizes)):
            raise ValueError(f"A lattice's size is a whole number, 1 or more, or a list of such, got {size!r}.")
        if not 2 <= len(sizes) <= 4 or dims not in (None, len(sizes)):
            raise ValueError(
                f"A lattice has two to four directions, got size={size!r} and dims={dims!r}. Give size=16 for 16×16, "
                "size=[4, 8, 8], or size=4 with dims=4."
            )
        self.size, self.dims = tuple(int(x) for x in sizes), len(sizes)
        self.link: MatrixGroup = U1() if self.n == 1 else SU(self.n)
        self.group = Links(self.link, self.dims)
        self.shape, self.dim = (*self.size, *self.group.shape), math.prod(self.size) * self.group.dim

    def __repr__(self) -> str:
        return f"Lattice({self.n}, {self.size})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lattice) and other.shape == self.shape

    def __hash__(self) -> int:
        return hash(self.shape)

    def fitted_to(self, links: Tensor) -> "Lattice":
        """This lattice at the size that ``links`` have."""
        fits = isinstance(links, Tensor) and links.dim() >= len(self.shape) and links.shape[-3:] == self.group.shape
        lattice = Lattice(self.n, links.shape[-len(self.shape) : -3]) if fits else self
        lattice._check(links)
        return lattice

    def batch_shape(self, links: Tensor) -> torch.Size:
        """The axes before the sites."""
        return links.shape[: -len(self.shape)]

    def identity(self, *batch: int, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        """Every link the identity: a cold start."""
        return self.group.identity(*batch, *self.size, dtype=dtype, device=device)

    def random(
        self,
        *batch: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Independent links, by Haar measure."""
        return self.group.random(*batch, *self.size, dtype=dtype, device=device, generator=generator)

    def admit(self, links: Tensor, name: str = "links") -> Tensor:
        """A user's links, checked and projected differentiably. Any that are far from the group are refused."""
        self._check(links, name)
        return self.group.admit(links, name)

    def _check(self, links: Any, name: str = "links") -> None:
        if not isinstance(links, Tensor) or links.shape[-len(self.shape) :] != self.shape or not links.is_complex():
            got = f"{links.dtype} of shape {tuple(links.shape)}" if isinstance(links, Tensor) else type(links).__name__
            raise ValueError(
                f"{name} must be complex, of shape (*batch, {', '.join(map(str, self.shape))}) for {self}: the sites, "
                f"the direction, then the matrix. Got {got}."
            )

    def holonomy(self, links: Tensor, path: Sequence[int]) -> Tensor:
        """The product `(*batch, *size, n, n)` of the links along a path, starting from each site.

        A step k is forward along the k-th direction, counted from 1, and −k is back. (1, 2, -1, -2) is a plaquette.
        """
        self._check(links)
        if not (isinstance(path, Sequence) and path and all(_is_whole(k) and 1 <= abs(k) <= self.dims for k in path)):
            raise ValueError(
                f"A path lists steps from ±1 to ±{self.dims}, such as (1, 2, -1, -2) for a plaquette, got {path!r}."
            )
        product = None
        for step in reversed(path):
            link, axis = links.select(-3, abs(step) - 1), abs(step) - 1 - self.dims - 2
            if step > 0:
                product = link if product is None else link @ product.roll(-1, axis)
            else:
                product = (link.mH if product is None else link.mH @ product).roll(1, axis)
        assert product is not None
        return product

    def wilson_loop(self, links: Tensor, path: Sequence[int]) -> Tensor:
        """tr / n of the `holonomy` of a closed path, which may wind round the lattice: `(*batch, *size)`, complex."""
        product = self.holonomy(links, path)
        if any((list(path).count(k) - list(path).count(-k)) % length for k, length in enumerate(self.size, 1)):
            raise ValueError(f"The path {tuple(path)} does not end where it starts. For an open one, use holonomy().")
        return trace(product) / self.n

    def plaquette(self, links: Tensor) -> Tensor:
        """The mean `(*batch,)` of Re tr P / n over all plaquettes."""
        planes = itertools.combinations(range(1, self.dims + 1), 2)
        loops = torch.stack([self.wilson_loop(links, (i, j, -i, -j)).real for i, j in planes], -1)
        return loops.flatten(-1 - self.dims).mean(-1)

    def action(self, links: Tensor, beta: float | Tensor) -> Tensor:
        """Wilson's action `(*batch,)`: −(β / n) Σ Re tr P, with each plaquette once."""
        return -beta * math.comb(self.dims, 2) * math.prod(self.size) * self.plaquette(links)

    def transform(self, links: Tensor, omega: Tensor) -> Tensor:
        """The gauge transformation U(x, μ) ↦ Ω(x) U(x, μ) Ω(x + μ)⁻¹, for Ω `(*batch, *size, n, n)`."""
        self._check(links)
        shape = (*self.size, self.n, self.n)
        if not isinstance(omega, Tensor) or omega.shape[-len(shape) :] != shape or omega.dtype != links.dtype:
            raise ValueError(
                f"omega must have the links' dtype and the shape (*batch, {', '.join(map(str, shape))}), as "
                "lattice.link.random(*lattice.size) has."
            )
        ends = torch.stack([omega.roll(-1, axis) for axis in range(-self.dims - 2, -2)], -3)
        return omega.unsqueeze(-3) @ links @ ends.mH


def checked_lattice(lattice: Any) -> Lattice:
    """Refuse what is no lattice."""
    if not isinstance(lattice, Lattice):
        raise TypeError(f"lattice must be a Lattice, such as Lattice(3, 16) for SU(3) on 16×16, got {lattice!r}.")
    return lattice
