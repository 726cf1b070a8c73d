"""A gauge-equivariant field whose divergence has a closed form.

For a link U and sums Σ of its `staples`, the *loops* f are the real and imaginary parts of tr Σ†U. The link's velocity
is ξ = Σᵢ aᵢ(f) ∇fᵢ, where a is a small network. No Σ holds U, so each loop is linear in U, and Δf = −C f with the
group's Casimir C. Then div ξ = −C Σᵢ aᵢ fᵢ + Σᵢⱼ ∂aᵢ/∂fⱼ ⟨∇fᵢ, ∇fⱼ⟩.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement
from operator import add

import torch
from torch import Tensor, nn
from torch.linalg import cross
from torch.nn.functional import linear, pad

from liegrad.fields.network import check_count
from liegrad.gauge import staples
from liegrad.gauge.action import checked_beta
from liegrad.groups import Group, MatrixGroup
from liegrad.groups.lattice import Lattice, checked_lattice
from liegrad.groups.matrix_functions import trace
from liegrad.solve.form import GridForm

_DIRECT, _HIDDEN = 0.3, 0.1  # the scales of the two parts of a, which set how fast each learns
_STRONGEST_START = 0.6  # A stiffer field lets training exploit the error of long steps.


def _casimir(n: int) -> float:
    return 1.0 if n == 1 else (n * n - 1) / (2 * n)


def stiffness(lattice: Lattice, beta: float) -> float:
    """The strength of the first order of the flow to this coupling, where 1 is what six steps can follow."""
    return abs(beta) * (lattice.dims - 1) / (4 * lattice.n * _casimir(lattice.n) * _STRONGEST_START)


def _count_paths(n: int, depth: int) -> int:
    return depth + 1 + (min(depth, 2) if n == 3 else 0)


def _paths(sums: Sequence[Tensor]) -> list[Tensor]:
    """The sums of staples at each depth, and their products that also lead from a link's start to its end."""
    plain = sums[0]
    products = [plain @ plain.mH @ plain / 2 - 1.5 * plain]
    if plain.shape[-1] == 3:  # two paths of SU(3), joined antisymmetrically, transform as the conjugate of one
        a = plain.unbind(-2)
        for b in (other.unbind(-2) for other in sums[:2]):
            rows = [cross(a[i - 2], b[i - 1]) + cross(b[i - 2], a[i - 1]) for i in range(3)]
            products.append(torch.stack(rows, -2).conj() / 2)
    return [*sums, *products]


@dataclass(frozen=True)
class _Formula:
    """The field as a pure function of `GaugeField._tensors`, on the lattices that allow staples up to `reach`."""

    link: MatrixGroup
    depth: int
    reach: int

    def __call__(self, tensors: Sequence[Tensor], t: Tensor, links: Tensor) -> Tensor:
        return self._evaluate(tensors, t, links, False)[0]

    def with_divergence(self, tensors: Sequence[Tensor], t: Tensor, links: Tensor) -> tuple[Tensor, Tensor]:
        return self._evaluate(tensors, t, links, True)

    def _evaluate(self, tensors: Sequence[Tensor], t: Tensor, links: Tensor, divergent: bool) -> tuple[Tensor, Tensor]:
        first, second, curvature, timed, *layers = tensors
        clock = [torch.ones_like(t), 2 * t - 1]
        while len(clock) < timed.shape[1]:  # Chebyshev's polynomials
            clock.append(2 * clock[1] * clock[-1] - clock[-2])
        now, n, each = torch.stack(clock[: timed.shape[1]], -1), links.shape[-1], links.unbind(-3)
        found = staples.staples(each, [linear(now, layer) for layer in layers[: self.reach - 1]], n == 2)
        direct, bias, gain = linear(now, timed).split([len(second), len(first), len(first)], -1)
        velocities, divergence = [], torch.zeros_like(links[..., 0, 0, 0].real)
        for mu, link in enumerate(each):
            own = [[x for side, x in level.items() if side[0] == mu] for level in found]
            sums = [reduce(add, sides) / (len(each) - 1) for sides in own]
            sums += [torch.zeros_like(link)] * (self.depth - len(sums))
            loops, slopes = self._loops(link, _paths(sums))
            around = torch.stack([staples.inner(sums[0], x).real / n for x in sums], -1)
            hidden = torch.tanh(linear(torch.cat([loops, around], -1), first) + bias)
            shares = direct + linear(hidden * gain, second)
            velocities.append((shares.unsqueeze(-2) @ torch.stack(slopes, -2)).squeeze(-2))
            if divergent:
                gram = torch.stack([(a * b).sum(-1) for a, b in combinations_with_replacement(slopes, 2)], -1)
                bending = (gram * linear((1 - hidden * hidden) * gain, curvature)).sum(-1)
                divergence = divergence + bending - _casimir(n) * (shares * loops).sum(-1)
        return torch.cat(velocities, -1), divergence

    def _loops(self, link: Tensor, paths: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The fᵢ `(…, m)`, and their gradients in the link."""
        closed = [link.mH @ path for path in paths]
        if link.shape[-1] != 2:  # the traces of SU(2) are real
            closed += [1j * x for x in closed]
        return torch.stack([trace(x).real for x in closed], -1), [self.link.hat_adjoint(x) for x in closed]


class GaugeField(nn.Module):
    """A field on a lattice's links, with the exact divergence. It serves lattices of any size from 2 sites a side.

    For any weights it is equivariant under gauge transformations, the lattice's translations, rotations and
    reflections, and complex conjugation.

    Args:
        lattice: gives the group and the number of directions.
        beta: sets the initial weights. The field starts as the first-order approximation of the flow to Wilson's
            action at this coupling, capped at a strength that six steps can follow. With 0 it starts as zero.
        width: the hidden units of the network on each link.
        depth: how many plaquettes its loops reach across. None is the most, which is 3 in two directions and else 2.
            A lattice with a side of L sites leaves out the depths from L on.
        degree: the field's weights are polynomials in time of this degree.

    Examples:
        >>> from liegrad.gauge import GaugeField, Lattice
        >>> lattice = Lattice(2, size=4)
        >>> field = GaugeField(lattice, beta=2.0)
        >>> velocity, divergence = field.with_divergence(0.5, lattice.random(8))
        >>> velocity.shape, divergence.shape
        (torch.Size([8, 4, 4, 6]), torch.Size([8, 4, 4]))
    """

    def __init__(
        self, lattice: Lattice, beta: float = 0.0, width: int = 8, depth: int | None = None, degree: int = 3
    ) -> None:
        super().__init__()
        self.lattice, n, most = checked_lattice(lattice), lattice.n, staples.deepest(lattice.dims)
        self.depth = most if depth is None else check_count("depth", depth)
        width, terms = check_count("width", width), check_count("degree", degree) + 1
        if not 1 <= self.depth <= most or width < 1:
            raise ValueError(
                f"width must be 1 or more, and depth from 1 to {most} in {lattice.dims} directions, where a deeper "
                f"loop could use its link twice. Got {width} and {depth}."
            )
        self._paths = _count_paths(n, self.depth)
        loops, layers = self._paths * (1 if n == 2 else 2), range(2, self.depth + 1)
        starts = [staples.first_weights(lattice.dims, layer, n == 2) for layer in layers]
        self._sizes = [self._paths, width, width, *map(len, starts)]
        leading = math.copysign(min(stiffness(lattice, checked_beta(beta)), 1), beta) * _STRONGEST_START / _DIRECT
        start = [[leading, *[0.0] * (self._paths - 1)], torch.randn(width) / 2, [1.0] * width, *starts]
        self.timed = nn.Parameter(pad(torch.cat([torch.as_tensor(x) for x in start])[:, None], (0, terms - 1)))
        self.first = nn.Parameter(torch.randn(width, loops + self.depth) * 0.5 / math.sqrt(loops + self.depth))
        self.second = nn.Parameter(torch.zeros(loops, width))

    def _tensors(self) -> tuple[Tensor, ...]:
        """The weights as the formula takes them. Higher powers of time learn more slowly, to keep the flow smooth."""
        first: Tensor = self.first
        second, loops = self.second * _HIDDEN, len(self.second)
        timed = self.timed / torch.arange(1, self.timed.shape[1] + 1, device=first.device)
        direct, bias, gain, *layers = timed.split(self._sizes)
        if loops > self._paths:  # A reflection conjugates the loops, so each unit has a twin that sees them conjugated.
            places = torch.arange(first.shape[1], device=first.device)
            signs = 1 - 2 * ((places >= self._paths) & (places < loops))
            first, second = torch.cat([first, first * signs]), torch.cat([second, second * signs[:loops, None]], 1)
            bias, gain = bias.repeat(2, 1), gain.repeat(2, 1)
        i, j = torch.triu_indices(loops, loops, device=first.device)
        curvature = second[i] * first.T[j] + second[j] * first.T[i] * (i != j)[:, None]
        direct = pad(direct * _DIRECT, (0, 0, 0, loops - self._paths))
        return first, second, curvature, torch.cat([direct, bias, gain]), *layers

    def _formula(self, size: Sequence[int]) -> _Formula:
        if min(size) < 2:
            raise ValueError(f"A GaugeField needs 2 or more sites in each direction, got {tuple(size)}.")
        return _Formula(self.lattice.link, self.depth, min(self.depth, staples.reach(size)))

    def _arguments(self, t: Tensor | float, links: Tensor) -> tuple[_Formula, tuple[Tensor, ...], Tensor]:
        formula, like = self._formula(self.lattice.fitted_to(links).size), self.first
        if links.dtype != like.dtype.to_complex():
            raise ValueError(f"The links are {links.dtype}, but the weights {like.dtype}. Convert one with .to().")
        now, sites = t.to(like.dtype) if isinstance(t, Tensor) else like.new_tensor(t), links.shape[:-3]
        if now.dim() and now.shape == sites[: -self.lattice.dims]:
            now = now.reshape(*now.shape, *[1] * self.lattice.dims)
        elif now.dim() and now.shape != sites:
            raise ValueError(f"t must be one number, or one for each configuration, got the shape {tuple(now.shape)}.")
        return formula, self._tensors(), now

    def forward(self, t: Tensor | float, links: Tensor) -> Tensor:
        """The body velocities `(*batch, *size, dims · dim)`, link after link."""
        formula, tensors, now = self._arguments(t, links)
        return formula(tensors, now, links)

    def with_divergence(self, t: Tensor | float, links: Tensor) -> tuple[Tensor, Tensor]:
        """Those velocities, and the share `(*batch, *size)` of the divergence that each site's links have."""
        formula, tensors, now = self._arguments(t, links)
        return formula.with_divergence(tensors, now, links)

    def fused_form(self, group: Group) -> GridForm:
        """This field as the fused back end runs it."""
        return GridForm(self.lattice.group, self.lattice.dims, self._tensors(), self._formula)

    def extra_repr(self) -> str:
        return f"{self.lattice.link!r}, dims={self.lattice.dims}, width={len(self.first)}, depth={self.depth}"
