"""Steps that are chosen during the solve, by each sample or by the batch together.

Every active sample makes one attempt in each pass of the loop, and a mask says which of them keep it. For the
derivatives a step is held fixed as its share of what was left of its segment. So the steps stretch with t, and those
after an event move with the event's time.

A method without an error estimate takes the equal steps of `Grid.fixed`, and after an event divides the rest anew.
"""

from collections.abc import Iterable, Iterator, Sequence

import torch

from liegrad.solve.controllers import sensitivity
from liegrad.solve.controllers.position import (
    Position,
    Status,
    error_scale,
    finite,
    largest,
    moved,
    time_at,
    time_pulled,
)
from liegrad.solve.controllers.scheduled import Scheduled, cleared
from liegrad.solve.engine import Engine, Point, Scope, Updates, choose
from liegrad.solve.evaluations import FIELD, control_at, timed, values
from liegrad.solve.method import Method
from liegrad.solve.step import RENORMALIZE_EVERY

_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.2, 10.0
_SHORTEST = 1e-30  # of a segment. Later in it, the floor is the rounding of the fraction that is done

SUMMARY = ("segment", "s", "s low", "size", "status", "steps", "rejected", "evaluations")
"""The variables that say how far a sample has come, and at what cost."""
_COUNTED = (*SUMMARY, "tries")


class Adaptive(Scheduled):
    """It reads three arrays: the "limits" of the options, and each segment's "bounds" and "extent".

    The extent holds the length of the segment, or for equal steps their number, and whether it is the last.
    """

    def carried(self, m: Method) -> Sequence[str]:
        return (*_COUNTED, "active", "stale", "growth", "first", *sensitivity.carried(m))

    def saved(self, m: Method) -> Sequence[str]:
        return ("position",) if m.per_sample else ()

    def begin(self, e: Engine) -> None:
        e.call(_begin)
        sensitivity.begin(e)
        self._load_segment(e)
        e.call(_refresh)
        if e.method.estimates:
            e.call(_scales)
            if not e.method.per_sample:
                e.share("scales")
            e.call(_first_size)

    def _load_segment(self, e: Engine) -> None:
        e.load("bounds", "segment", (3,))
        e.load("u", "segment", "u")

    def steps(self, e: Engine) -> Iterator[None]:
        for _ in self._attempts(e):
            self._load_segment(e)
            e.load("extent", "segment", (2,))
            for _ in e.when("stale"):
                e.call(_refresh)
            e.call(_propose)
            yield

    def _attempts(self, e: Engine) -> Iterator[None]:
        if not e.method.per_sample:  # only accepted steps count, so the lines cannot be known
            yield from e.repeat("active")
            return
        for _ in e.steps():
            e.call(_idle)
            yield from e.when("active")
            for _ in e.when("taped"):
                e.push(["accepted"])

    def accepted(self, e: Engine) -> Iterable[None]:
        e.call(_measure)
        sensitivity.limit(e)
        if not e.method.per_sample:
            e.share("error size", "position")
        e.call(_judge)
        return e.when("accepted")

    def advance(self, e: Engine) -> None:
        sensitivity.advance(e)
        e.call(_advance)
        if not e.method.per_sample:
            e.count_step()

    def finish(self, e: Engine) -> None:
        for _ in () if e.method.per_sample else e.when("taped"):
            e.push(["g"])

    def carried_back(self, m: Method) -> Sequence[str]:
        return ("s bar",) if m.events else ()

    def begin_back(self, e: Engine) -> None:
        e.resume(["g"])  # for its shape. The tape has the states
        e.call(_begin_back)

    def steps_back(self, e: Engine) -> Iterator[None]:
        for _ in e.steps():
            e.pop(["accepted"])
            yield from e.when("accepted")

    def recall(self, e: Engine) -> None:
        e.call(_locate_segment)
        self._load_segment(e)
        e.call(_recall)

    def gather(self, e: Engine) -> None:
        e.call(_gather)
        if e.method.for_t:
            e.store("bounds bar", "gathered", add=True)
        if e.method.for_controls:
            e.store("u bar", "gathered", add=True)


def _begin(x: Scope) -> Updates:
    zero = x.zero()
    first = zero.new_zeros(*x.batch, x.method.group.dim)
    flags = {"active": zero == 0, "stale": zero == 0}
    return dict.fromkeys(_COUNTED, zero) | flags | {"growth": zero + _MOST_GROWTH, "first": first}


def _idle(x: Scope) -> Updates:
    return {"accepted": torch.zeros_like(x["active"])}


def _refresh(x: Scope) -> Updates:
    """Evaluate the field where the sample is."""
    m, fraction = x.method, x["s"] + x["s low"]
    (xi,) = x.once(values, FIELD, 0, Point(time_at(x, fraction), control_at(x, fraction), x["g"]))
    updates = {"first": choose(x["stale"], xi, x["first"]) if m.per_sample else xi}
    return updates | {"evaluations": x["evaluations"] + x["stale"], "stale": x["stale"] & (not m.reuses)}


def _scales(x: Scope) -> Updates:
    """The largest coordinate of the velocity, and the largest entry of the state."""
    return {"scales": torch.stack([x["first"].abs().amax(-1), largest(x, x["g"])], -1).detach()}


def _first_size(x: Scope) -> Updates:
    """The step in which the state would move by the root of the tolerance that the method's order allows."""
    (rtol, atol, _, _), (fastest, entry) = x["limits"].unbind(-1), x["scales"].unbind(-1)
    root, speed = (rtol + atol) ** (1 / ((x.method.scheme.error_order or 0) + 1)), fastest / entry.clamp_min(1)
    return {"size": root / torch.where((speed > 1) & (speed < torch.inf), speed, 1)}


def _stage_inputs(x: Scope, position: Position) -> Updates:
    """The times of the step's nodes, and their fractions of the segment."""
    _, s, low, ds, closes = (entry.unsqueeze(-1) for entry in position)
    nodes, (start, end, _) = s.new_tensor(x.method.scheme.nodes), x["bounds"].unsqueeze(-2).unbind(-1)
    fractions = torch.where(closes * nodes == 1, 1, s + torch.addcmul(low, nodes, ds))
    return {"times": torch.lerp(start, end, fractions), "fractions": fractions}


def _propose(x: Scope) -> Updates:
    m, s, low, (length, _) = x.method, x["s"], x["s low"], x["extent"].unbind(-1)
    left = ((1 - s) - low).clamp_min(0)
    rest, updates = left.detach(), {}
    if m.estimates:
        size = updates["size"] = torch.minimum(x["size"], x["limits"][..., 3])
        closes = size >= rest * length * (1 - 1e-9)
        ds = torch.where(closes, rest, size / length)
    else:
        count = (rest * length - 0.01).ceil().clamp_min(1)
        closes, ds = count == 1, rest / count
    if m.per_sample:
        ds = torch.where(x["active"], ds, 0)
    if x.backprop and m.events:  # it keeps its share of a rest that depends on the time of an event
        ds = ds + torch.where(rest > 0, ds / rest, 1) * (((1 - s) - low) - ((1 - s) - low).detach())
    position = Position(x["segment"], s, low, ds, closes.to(s.dtype))
    updates |= {"position": torch.stack(position, -1), "h": (ds * x["bounds"][..., 2]).unsqueeze(-1)}
    return updates | _stage_inputs(x, position)


def _measure(x: Scope) -> Updates:
    """The largest coordinate of the error, in tolerances. It is infinite for a step that has failed."""
    m, end = x.method, [part.detach() for part in x["end"]]
    if not m.estimates:
        return {"error size": torch.where(finite(x, end), x.zero(), torch.inf)}
    rtol, atol, _, _ = x["limits"].unbind(-1)
    scaled = []
    for error, size in zip(x["error"], error_scale(x, end), strict=True):
        column = (*rtol.shape, *[1] * (error.dim() - rtol.dim()))
        scaled.append(error / (atol.reshape(column) + rtol.reshape(column) * size))
    size = m.atlas.join(scaled).detach().abs().amax(-1)
    return {"error size": torch.where((size < torch.inf) & finite(x, end), size, torch.inf)}


def _judge(x: Scope) -> Updates:
    m, error, active, position = x.method, x["error size"], x["active"], Position.of(x)
    accepted = active & (error <= 1)
    rejected = active & ~accepted
    updates = {"accepted": accepted, "step": torch.where(accepted, x["steps"], -1) if m.dense else None}
    updates["evaluations"] = x["evaluations"] + active * m.scheme.evaluations(x)
    if not m.estimates:
        return updates | {"active": accepted, "status": torch.where(rejected, Status.NOT_FINITE.value, x["status"])}
    length, most = x["extent"][..., 0], x["limits"][..., 2]
    factor = _SAFETY * error ** (-1 / ((m.scheme.error_order or 0) + 1))
    taken = position.ds.detach() * length
    size = taken * torch.minimum(factor.clamp_min(_MOST_SHRINK), x["growth"])
    ends = accepted & (position.closes > 0)
    size = torch.where(ends & (factor >= 1), torch.maximum(size, x["size"]), size)  # a step cut short says little
    resolution = 4 * max(torch.finfo(size.dtype).eps ** 2, torch.finfo(torch.float64).eps)
    shrank = active & ~ends & (size < (resolution * position.s.detach() + _SHORTEST) * length)
    tries = x["tries"] + active
    exhausted = rejected & (tries >= most)
    status = torch.where(shrank, Status.SHRANK.value, torch.where(exhausted, Status.EXHAUSTED.value, x["status"]))
    updates |= {"size": torch.where(active, size, x["size"]), "tries": tries, "rejected": x["rejected"] + rejected}
    growth = torch.where(rejected, 1, torch.full_like(size, _MOST_GROWTH))
    return updates | {"growth": growth, "status": status, "active": active & (status == 0)}


def _advance(x: Scope) -> Updates:
    m, accepted, position, last = x.method, x["accepted"], Position.of(x), x["extent"][..., 1] > 0
    # After an event a segment is closed by a step of its own, even one of size zero, which takes up the event's time.
    closes = accepted & (position.closes > 0) & (~x["fires"] if m.events else True)
    s, low = moved(position.s, position.low, position.ds * x["reach"] if m.events else position.ds)
    s, low = torch.where(closes, last.to(s.dtype), s), torch.where(closes, 0, low)
    steps, tries = x["steps"] + accepted, x["tries"] + (x["fires"] if m.events and not m.estimates else 0)
    tries = torch.where(closes, 0, tries)
    exhausted = accepted & x["active"] & (tries >= x["limits"][..., 2])
    counted = steps + x["rejected"] if m.per_sample else steps  # the same for all samples that are active
    renormalizes = accepted & (counted % RENORMALIZE_EVERY == 0)
    updates = {"g": x["end"], "s": s, "s low": low}
    stale = x["stale"]
    if m.scheme.hands_on and m.estimates and m.reuses:
        updates["first"] = x["next first"]
        stale = renormalizes | (closes & (x["u"] is not None))
    elif m.scheme.opens_with_field:
        stale = stale | accepted
    if m.per_sample:
        updates = {name: choose(accepted, value, x[name]) for name, value in updates.items()}
    if m.events and m.estimates:  # or else steps would grow without end, and hide crossings between their points
        taken = position.ds.detach() * x["extent"][..., 0]
        updates["size"] = torch.where(x["fires"] & (taken > 0), torch.minimum(x["size"], taken), x["size"])
    active = x["active"] & ~exhausted & ~(closes & last)
    return updates | {
        "segment": position.segment + (closes & ~last),
        "output": torch.where(closes, position.segment + 1, -1),
        "steps": steps,
        "tries": tries,
        "renormalizes": renormalizes,
        "stale": stale & active if m.reuses else stale,
        "status": torch.where(exhausted, Status.EXHAUSTED.value, x["status"]),
        "active": active,
    }


def _begin_back(x: Scope) -> Updates:
    return {"s bar": x.zero()}


def _locate_segment(x: Scope) -> Updates:
    segment = Position.of(x).segment
    return {"segment": segment, "gathered": torch.where(x["accepted"], segment, -1)}


def _recall(x: Scope) -> Updates:
    m, position, zero = x.method, Position.of(x), x.zero()
    updates = _stage_inputs(x, position) | cleared(x) | {"later mu": x["mu"]}
    if timed(m):
        updates["bounds bar"] = torch.zeros_like(x["bounds"])
    if m.events:
        carried = torch.where((position.closes > 0) & ~x["fires"], 0, x["s bar"])  # a new segment starts from zero
        updates |= {"later s bar": x["s bar"], "s bar": carried, "ds bar": carried * x["reach"], "reach bar": zero}
    return updates


def _gather(x: Scope) -> Updates:
    """Carry the cotangents of the step's size and times to the bounds of its segment, and to where it started."""
    m, accepted = x.method, x["accepted"]
    updates = {"mu": choose(accepted, x["mu"], x["later mu"])}
    if not timed(m):
        return updates
    position, h_bar, zero = Position.of(x), x["h bar"][..., 0], x.zero()
    bounds_bar = x["bounds bar"] + torch.stack([zero, zero, h_bar * position.ds], -1)
    s_bar, ds_bar = (x["s bar"], x["ds bar"] + h_bar * x["bounds"][..., 2]) if m.events else (zero, zero)
    for i, c in enumerate(m.scheme.nodes):
        through_bounds, fraction_bar = time_pulled(x, x["fractions"][..., i], x["times bar"][..., i])
        if m.terms and m.events:
            fraction_bar = fraction_bar + x["fractions bar"][..., i]
        bounds_bar, s_bar, ds_bar = bounds_bar + through_bounds, s_bar + fraction_bar, ds_bar + c * fraction_bar
    if m.events:
        rest = (1 - position.s) - position.low
        share = torch.where(position.closes > 0, 1, position.ds / rest)
        updates["s bar"] = torch.where(accepted, s_bar - share * ds_bar, x["later s bar"])
    return updates | {"bounds bar": bounds_bar}
