"""The user's residuals as one vector, with its exact Jacobian in the constants and in the first states."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from liegrad.groups import Element, Group
from liegrad.identify.constants import Constant
from liegrad.identify.linear import Linearization
from liegrad.solve.pushforward import Pushforward
from liegrad.solve.starts import replacing_starts

_DIGITS = 16  # of the number of a first state, found in one sweep. See `_find_owners`


class Point(NamedTuple):
    """The unknowns, in float64 on the CPU.

    Attributes:
        raw: `(P,)` the raw parameters of all constants.
        shifts: `(N, d)` for each sample of each solve in turn, the η that moves its first state to g0·exp(η). None
            leaves the first states alone, and an empty tensor stands for zeros where N is not yet known.
    """

    raw: Tensor
    shifts: Tensor | None = None


@dataclass
class Evaluation:
    """The residuals at a point, with their graph."""

    point: Point
    recordings: Sequence[Tensor]
    shifts: Sequence[Tensor]  # the leaves of that graph, one (*batch, dim) for each solve
    vector: Tensor

    @property
    def cost(self) -> float:
        return float(self.vector @ self.vector)


class SharedStarts(Exception):
    """Some residual depends on the first states of several samples."""


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([x.detach().reshape(-1) for x in tensors]).to("cpu", torch.float64)


def _checked(result: object) -> list[Tensor]:
    expected = "residuals() must return a list with one tensor (T, ...) for each recording"
    if not isinstance(result, list | tuple) or not result:
        hint = " Return [r] for one recording, or r.unbind(1) for a batch (T, B, ...)." * isinstance(result, Tensor)
        raise TypeError(f"{expected}, but it returned {type(result).__name__ if hint else repr(result)[:60]}.{hint}")
    for i, x in enumerate(result):
        if not isinstance(x, Tensor) or not x.dim() or not (x.is_floating_point() or x.is_complex()):
            kind = f"a {x.dtype} tensor of shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"{expected}, but item {i} is {kind}. Join the parts of a state with torch.cat(parts, -1).")
    if not any(x.numel() for x in result):
        raise ValueError(f"{expected}, but they are all empty.")
    return [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in result]


class Objective:
    """Evaluates and differentiates `function()` for given values of the constants.

    Attributes:
        held: coordinates of the first states that are not estimated.
    """

    def __init__(self, constants: Sequence[Constant], function: Callable[[], object]) -> None:
        self.parameters, self.function = [constant.raw for constant in constants], function
        self.largest_step = _flat([constant._largest_step() for constant in constants])
        self.held: set[int] = set()
        self._shapes: list[torch.Size] | None = None
        self._solves: list[torch.Size] | None = None
        self._owners: Tensor | None = None

    def current(self) -> Point:
        return Point(_flat(self.parameters))

    def assign(self, raw: Tensor) -> None:
        with torch.no_grad():
            for parameter, x in zip(self.parameters, self._by_parameter(raw), strict=True):
                parameter.copy_(x)

    def _by_parameter(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([x.numel() for x in self.parameters])
        return [part.to(x).view_as(x) for part, x in zip(parts, self.parameters, strict=True)]

    def evaluate(self, point: Point) -> Evaluation:
        """This leaves the constants at the point, where they must stay until the result has been linearised."""
        self.assign(point.raw)
        leaves: list[Tensor] = []
        used = 0

        def shifted(group: Group, g0: Element) -> Element:
            nonlocal used
            parts, batch = group.split(g0), group.batch_shape(g0)
            if not torch.is_grad_enabled() or not batch.numel() or all(x.requires_grad for x in parts):
                return g0
            eta = parts[0].real.new_zeros(batch.numel(), group.dim)
            if point.shifts is not None and (known := point.shifts[used : used + len(eta), : group.dim]).numel():
                eta[: known.shape[0], : known.shape[1]] = known
            used += len(eta)
            leaves.append(eta.view(*batch, -1).requires_grad_())
            moved = group.split(group.compose(g0, group.exp(leaves[-1])))
            # A factor with a gradient was computed from constants or by another solve, and so is no measurement.
            return group.join([x if x.requires_grad else y for x, y in zip(parts, moved, strict=True)])

        with torch.enable_grad(), nullcontext() if point.shifts is None else replacing_starts(shifted):
            recordings = _checked(self.function())
        shapes, solves = [x.shape for x in recordings], [x.shape for x in leaves]
        self._shapes = self._shapes or shapes
        if point.shifts is not None and self._solves is None:
            self._solves = solves
        if shapes != self._shapes or (point.shifts is not None and solves != self._solves):
            raise ValueError(
                "residuals() must make the same solves and return the same shapes at every call, but they changed. "
                "Use all of the data each time, and set unwanted entries to zero in place of dropping them."
            )
        if point.shifts is not None and not point.shifts.numel():
            point = point._replace(shifts=point.raw.new_zeros(used, max(x[-1] for x in solves)) if solves else None)
        return Evaluation(point._replace(raw=_flat(self.parameters)), recordings, leaves, _flat(recordings))

    def linearize(self, at: Evaluation) -> Linearization:
        """One sweep for each raw parameter, and one for each coordinate of the state, for all first states at once."""
        push, count = Pushforward(at.recordings, [*self.parameters, *at.shifts]), len(at.point.raw)
        shifts = at.point.raw.new_zeros(0, 0) if at.point.shifts is None else at.point.shifts

        def along_shifts(directions: Tensor) -> Tensor:
            rows = directions.split([x.shape[:-1].numel() for x in at.shifts])
            parts = [part[:, : x.shape[-1]].to(x).reshape(x.shape) for part, x in zip(rows, at.shifts, strict=True)]
            return _flat(push([None] * len(self.parameters) + [x if x.any() else None for x in parts]))

        def column(k: int, length: float = 1.0) -> Tensor:
            unit = at.point.raw.new_zeros(count + shifts.shape[1])
            unit[k] = 0 if k - count in self.held else length
            if k >= count:
                return along_shifts(unit[count:].expand_as(shifts))
            parts = self._by_parameter(unit[:count])
            return _flat(push([x if x.any() else None for x in parts] + [None] * len(at.shifts)))

        columns = torch.stack([column(k) for k in range(count + shifts.shape[1])])
        if not columns.isfinite().all():
            raise ValueError(
                "The derivative of residuals() is not finite. The usual causes are a square root or a norm at zero, "
                "and NaN in the data, which must be replaced before the subtraction: torch.where does not hide it."
            )
        epsilon = max(torch.finfo(x.dtype).eps for x in (*self.parameters, *at.recordings, *at.shifts))
        norms = columns.norm(dim=1)
        for k in ((norms > 0) & (norms < epsilon**0.5 * norms.max())).nonzero().flatten().tolist():
            # A small column is either real or the rounding of terms that cancel. Only a real one is linear.
            if (column(k, 0.7) / 0.7 - columns[k]).norm() > 0.02 * norms[k]:
                columns[k] = 0
        reached = columns[count:].any(0)
        if self._owners is None or (len(shifts) and (reached & (self._owners < 0)).any()):
            self._owners = _find_owners(along_shifts, columns[count:], len(shifts))
        jacobians = columns[:count].T, columns[count:].T
        return Linearization(at.vector, *jacobians, self._owners, len(shifts), epsilon)


def _find_owners(along: Callable[[Tensor], Tensor], columns: Tensor, count: int) -> Tensor:
    """For each residual, the number of the one first state that it depends on, or −1.

    Multiplying a direction by a power of two multiplies the response by exactly that, in floating point too. So each
    first state is moved by 2 ** (a digit of its number), and each residual's response tells that digit.
    """
    norms = columns.norm(dim=1)
    reached = columns.any(0)
    owners = torch.where(reached, 0, -1)
    if count <= 1 or not reached.any():
        return owners
    # The direction is generic, so that the responses to its coordinates do not cancel.
    weights = torch.rand(count, len(columns), dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 0.5
    direction = weights * torch.where(norms > 0, norms.max() / norms, 0).clamp_max(1e6)
    plain, numbers, place = along(direction), torch.arange(count), 1
    reached &= plain.abs() > 1e-20 * plain.abs().max()  # what has decayed further may have underflowed
    while place < count:
        digits = (along(direction * 2.0 ** (numbers // place % _DIGITS).unsqueeze(1)) / plain)[reached].log2()
        if not ((digits - digits.round()).abs() < 1e-3).all():
            raise SharedStarts
        owners[reached] += digits.round().long() * place
        place *= _DIGITS
    if owners.max() >= count or owners.min() < -1:
        raise SharedStarts
    return torch.where(reached, owners, -1)
