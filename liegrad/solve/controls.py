"""Controls as the driver takes them: the times at which steps must end, and a polynomial for each segment between.

All of this is ordinary PyTorch around the solve, so autograd gives the gradients of the controls and of their times.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad.groups.transforms import differentiated, values
from liegrad.solve.arguments import checked_controls, checked_times
from liegrad.solve.backends.eager_arrays import taken
from liegrad.solve.grid import count_below


class Segments(NamedTuple):
    """Attributes:
    ends: `(S + 1, …)` the times that the solve was asked to end steps on, and the knots of the controls between them.
    controls: `(S, *batch, m)`, or `(S, *batch, terms, m)` for a polynomial in the fraction of the segment.
    rows: where the times that it was asked for are among the ends. None if they are all of them.
    """

    ends: Tensor
    controls: Tensor | None
    rows: Tensor | None = None


def segments(
    t: Tensor, ends: Tensor, controls: Any, knots: Any, interpolation: str, batch: Any, like: Tensor
) -> Segments:
    """For the output times t, of which steps must end on `ends`: all of them, or the first and the last."""
    if controls is None:
        if knots is not None or interpolation != "hold":
            raise ValueError(
                "control_times and control_interpolation describe the controls, and there are none. Pass controls."
            )
        return Segments(ends, None)
    if knots is None:
        if interpolation == "hold":
            return Segments(t, checked_controls(controls, t, batch, like))
        return Segments(t, _pieces(t, _checked_rows(controls, len(t), "t", interpolation, batch, like), interpolation))
    knots = checked_times(knots, batch, like, "control_times").to(t.device)
    controls = _checked_rows(controls, len(knots), "control_times", interpolation, batch, like)
    check_monotonic(t, "With control_times")
    _check_knots(t, knots, held_on=len(controls) == len(knots) and interpolation == "hold")
    dtype = torch.promote_types(t.dtype, knots.dtype)
    ends, knots = ends.to(dtype), knots.to(dtype)
    pieces = _pieces(knots, controls, interpolation)
    if ends.dim() != knots.dim():
        ends, knots = (
            x.reshape(len(x), *[1] * len(batch)).expand(-1, *batch) if x.dim() == 1 else x for x in (ends, knots)
        )
    merged, rows = _merged(ends, knots, len(pieces))
    return Segments(merged, _cut(pieces, knots, merged, interpolation), rows)


def check_monotonic(t: Tensor, user: str, advice: str = "") -> None:
    steps = t.detach().diff(dim=0)
    if values((steps > 0).any(0) & (steps < 0).any(0)).any():
        raise ValueError(f"{user}, t must not change its direction, but it both rises and falls. Sort it{advice}.")


def _checked_rows(controls: Any, count: int, name: str, interpolation: str, batch: Any, like: Tensor) -> Tensor:
    if not isinstance(controls, Tensor):
        raise TypeError(f"controls must be a tensor, got {type(controls).__name__}. Other inputs go through `args`.")
    held = interpolation == "hold"
    if count < 2 - held:
        raise ValueError(f"Controls that are interpolated need at least two times, and {name} has one.")
    if controls.shape[:-1] not in ((count, *batch), (count - held, *batch)) or not len(controls):
        rows = f"one row for each of {name}" + (", or for each interval of those" if held else "")
        raise ValueError(
            f"With control_interpolation={interpolation!r}, controls must have shape "
            f"({', '.join(map(str, (count, *batch)))}, m): {rows}. Got {tuple(controls.shape)}."
        )
    return controls.to(like.dtype) if controls.is_floating_point() or not (held or controls.is_complex()) else controls


def _rounding(t: Tensor, knots: Tensor) -> Tensor:
    """How far two times may differ and still be meant as one. Either may have been made in float32."""
    t, knots = values(t), values(knots)
    narrow = any((x == x.float()).all() for x in (t, knots))
    rounding = 4 * torch.finfo(torch.float32 if narrow else torch.float64).eps * t.abs().max()
    spacing = knots.diff(dim=0).abs().max() if len(knots) > 1 and knots.numel() else rounding
    return torch.minimum(rounding, spacing.to(rounding) / 1000)


def _check_knots(t: Tensor, knots: Tensor, held_on: bool) -> None:
    if values(knots.diff(dim=0) < 0).any():
        raise ValueError("control_times must not decrease. Sort them, together with the rows of the controls.")
    if not t.numel():
        return
    early, late = values(knots[0] - t.amin(0)).max(), -math.inf if held_on else values(t.amax(0) - knots[-1]).max()
    if max(early, late) > _rounding(t, knots):
        side = f"starts {early:.6g} before the first" if early > late else f"ends {late:.6g} after the last"
        raise ValueError(f"The controls do not cover the solve: t {side} of control_times. Add rows, or shorten t.")


def _column(x: Tensor, like: Tensor) -> Tensor:
    """Something of each time, so that it multiplies the controls there."""
    return x.reshape(*x.shape, *[1] * (like.dim() - x.dim())).to(like.dtype.to_real()).to(like.device)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b == 0, 0, a / torch.where(b == 0, 1, b))


def _pieces(knots: Tensor, u: Tensor, interpolation: str) -> Tensor:
    """For each interval between knots, the coefficients in its fraction.

    The cubic has at each knot the slope of the parabola through it and its neighbours, or at an end through the three
    nearest. A repeated knot is a jump, and no slope reaches across it.
    """
    if interpolation == "hold":
        return u
    rise = u.diff(dim=0)
    if interpolation == "linear":
        return torch.stack([u[:-1], rise], -2)
    span = _column(knots.diff(dim=0), u)
    secant = _ratio(rise, span)
    joined = (span[:-1] != 0) & (span[1:] != 0)
    bend = torch.where(joined, _ratio(secant.diff(dim=0), span[:-1] + span[1:]), 0)  # at each inner knot
    none, apart = torch.zeros_like(rise[:1]), torch.zeros_like(span[:1], dtype=torch.bool)
    before, after = torch.cat([none, bend]), torch.cat([bend, none])
    left, right = (
        torch.where(torch.cat([apart, joined]), before, after) * span * span,
        torch.where(torch.cat([joined, apart]), after, before) * span * span,
    )
    return torch.stack([u[:-1], rise - left, 2 * left - right, right - left], -2)


def _merged(ends: Tensor, knots: Tensor, pieces: int) -> tuple[Tensor, Tensor]:
    """The ends, with the knots inside them put in their order; and the places of the ends in that."""
    low, high, sign = ends.amin(0, True), ends.amax(0, True), torch.where(ends[-1] < ends[0], -1, 1)
    inner = knots[1:pieces]  # at which one piece gives way to the next
    if not (differentiated(ends) or differentiated(knots)) and ends.dim() == 1 and len(inner):
        # A knot that is an end to rounding would make a step of almost no size, which only its gradient needs.
        rising, rounding = ends.flip(0) if sign < 0 else ends, _rounding(ends, knots)
        inner = inner[count_below(rising, inner - rounding) == count_below(rising, inner + rounding, or_equal=True)]
    first, last = count_below(inner, low, or_equal=True), count_below(inner, high)
    count = max(0, int(values(last - first).max())) if first.numel() else 0
    places = first + torch.arange(count, device=ends.device).reshape(-1, *[1] * (ends.dim() - 1))
    inside = (
        torch.where(places < last, inner.gather(0, places.clamp_max(len(inner) - 1)), ends[-1]) if count else ends[:0]
    )
    times = torch.cat([ends[:1], inside, ends[1:]])
    order = (sign * times.detach()).argsort(dim=0, stable=True)
    rows = order.argsort(dim=0)
    return times.gather(0, order), torch.cat([rows[:1], rows[1 + count :]])


def _cut(pieces: Tensor, knots: Tensor, ends: Tensor, interpolation: str) -> Tensor:
    """The polynomial of each segment, from that of the piece that holds it."""
    middle, inner = (ends[:-1] + ends[1:]) / 2, knots[1 : len(pieces)]
    index = torch.where(ends[-1] < ends[0], count_below(inner, middle), count_below(inner, middle, or_equal=True))
    own = taken(pieces, index)
    if interpolation == "hold":
        return own
    start, span, terms = knots.gather(0, index), knots.diff(dim=0).gather(0, index), own.unbind(-2)
    offset, scale = (_column(_ratio(x, span), terms[0]) for x in (ends[:-1] - start, ends.diff(dim=0)))
    shifted = [
        sum(math.comb(j, k) * offset ** (j - k) * terms[j] for j in range(k, len(terms))) * scale**k
        for k in range(len(terms))
    ]
    return torch.stack(shifted, -2)
