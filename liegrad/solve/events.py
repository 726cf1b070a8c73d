"""Events: where along a step's interpolant a condition crosses zero, what happens there, and the derivative of that.

Each sample knows the *side* of each condition that it is on. After a step, the conditions are read at `_SAMPLES` points
of the interpolant. The first pair of points with a crossing between them is narrowed to rounding, and the step ends
there. The time of the event is differentiated as the root that it is, and not through that search.

A sample *touches* a condition that is zero where it starts, or that has just fired and was not moved by the reset. It
is then on the side that it is heading for, and the event fires again only after it has really been there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from liegrad.groups import SE, SO, SU, Element
from liegrad.groups.matrix import ADMITTED_DEFECT
from liegrad.solve import outputs, roots
from liegrad.solve.controllers.position import Position, Status, finite, moved, time_at, time_pulled
from liegrad.solve.engine import Engine, Point, Scope, Updates, choose
from liegrad.solve.evaluations import covectors, gradient, values
from liegrad.solve.evaluations import pull as pull_function
from liegrad.solve.method import Method
from liegrad.solve.step import Parts

_SAMPLES = 17  # so that any sixteenth of a step has one inside it
_SIDES = ("sides", "levels", "touching", "readings")


@dataclass(frozen=True)
class Event:
    """Something that happens to a sample when a condition crosses zero, for `solve_ivp(..., events=[...])`.

    Args:
        condition: `condition(t, g)`, which returns one number for each sample, `(*batch,)`. t is `(*batch,)` too.
        reset: `reset(t, g)`, which returns the state to go on from. With None the sample stops.
        direction: 1 fires only where the condition rises through zero, −1 only where it falls, and 0 at both.

    Examples:
        >>> from liegrad import Event, Rn, solve_ivp
        >>> def fall(t, x):  # height and velocity
        ...     return torch.stack([x[..., 1], torch.full_like(t, -10.0)], -1)
        >>> floor = Event(lambda t, x: x[..., 0], reset=lambda t, x: x * torch.tensor([1.0, -0.5]), direction=-1)
        >>> solution = solve_ivp(fall, torch.tensor([[5.0, 0.0]]), [0.0, 2.2], Rn(2), events=[floor])
        >>> solution.event_times[0].round(decimals=3).tolist()
        [[1.0], [2.0]]
    """

    condition: Callable[[Tensor, Element], Tensor]
    reset: Callable[[Tensor, Element], Element] | None = None
    direction: int = 0

    def __post_init__(self) -> None:
        if not callable(self.condition) or not (self.reset is None or callable(self.reset)):
            raise TypeError("An Event takes functions: condition(t, g), and reset(t, g) or None.")
        if isinstance(self.direction, Tensor) or self.direction not in (-1, 0, 1):
            raise ValueError(f"direction must be 1 (rising), -1 (falling) or 0 (both), got {self.direction!r}.")


def carried(m: Method) -> Sequence[str]:
    return (*_SIDES, "undecided", "occurrences") if m.events else ()


def saved(m: Method) -> Sequence[str]:
    return ("fires", "fired", "reach", "occurrence") if m.events else ()


def begin(e: Engine) -> None:
    if e.method.events:
        e.call(_begin)


def locate(e: Engine) -> None:
    """Set "fires" for the samples that meet an event, "fired" for each event, and the "reach" of the step."""
    if not e.method.events:
        return
    for _ in e.when("undecided"):
        e.call(_take_sides)
    e.call(_open)
    for _ in e.repeat("scanning"):
        e.call(_scan)
    for _ in e.when("fires"):
        e.call(_open_bracket)
        for _ in e.repeat("narrowing"):
            e.call(_narrow)
        e.call(_hit)


def apply(e: Engine) -> None:
    """Write the events down, and reset or stop their samples."""
    for _ in e.when("fires") if e.method.events else ():
        for _ in e.when("writes"):
            e.store("hit", "occurrence", "event states")
            e.store("hit place", "occurrence", "event places")
        e.call(_apply)


def pull(e: Engine) -> None:
    """Where an event has ended the step, carry "mu" through its reset and its time to the step's interpolant."""
    for _ in e.when("fires") if e.method.events else ():
        e.load("hit bar", "occurrence", "g", "event states bar")
        e.load("hit place bar", "occurrence", (3 + len(e.method.events),), "event places bar")
        e.call(_pull)


def _point(x: Scope, theta: Tensor) -> Point:
    g = outputs.interpolated(x.method, x["g"], x["curve"], theta)
    return Point(time_at(x, Position.of(x).fraction(theta)), None, g)


def _conditions(x: Scope, at: Point, stage: Any = None) -> Tensor:
    """`(*batch, events)`."""
    return torch.stack([x.once(values, kind.condition, stage, at)[0] for kind in x.method.events], -1)


def _slopes(x: Scope, theta: Tensor, at: Point, stage: Any = None) -> Tensor:
    """The derivatives of the conditions in θ."""
    slopes, rate = [], outputs.velocity(x["curve"], theta)
    for kind in x.method.events:
        covector, in_time = x.once(gradient, kind.condition, stage, at)
        along = (outputs.pull_shift(x, theta, x.method.atlas.split(covector))[1] * rate).sum(-1)
        slopes.append(along if in_time is None else along + in_time * x["h"][..., 0])
    return torch.stack(slopes, -1).detach()


def _begin(x: Scope) -> Updates:
    readings = _conditions(x, Point(time_at(x, x["s"]), None, x["g"])).detach()
    sides = {"sides": readings.sign(), "levels": torch.zeros_like(readings), "touching": readings == 0}
    return sides | {"readings": readings, "undecided": (readings == 0).any(-1), "occurrences": x.zero()}


def _take_sides(x: Scope) -> Updates:
    """A sample that touches a condition is on the side that it leaves for. If it does not move, its side stays."""
    zero = x.zero()
    decides = x["undecided"] & x["accepted"] & (x["h"][..., 0] != 0)
    slopes = _slopes(x, zero, _point(x, zero))
    turns = decides.unsqueeze(-1) & x["touching"] & (slopes.abs() > 0)
    return {"sides": torch.where(turns, slopes.sign(), x["sides"]), "undecided": x["undecided"] & ~decides}


def _open(x: Scope) -> Updates:
    zero, none = x.zero(), torch.zeros_like(x["touching"])
    search = {"scanning": x["accepted"], "scanned": zero, "before": zero, "beyond": x["readings"], "crossed": none}
    return search | {"fires": zero != 0, "fired": none, "reach": zero + 1, "occurrence": zero - 1}


def _scan(x: Scope) -> Updates:
    """Read the conditions at the next point. A sample stops at its first crossing, with "reach" just past it."""
    scanning, sides, touching, count = x["scanning"], x["sides"], x["touching"], x["scanned"] + 1
    theta = count / _SAMPLES
    readings = _conditions(x, _point(x, theta)).detach()
    height = sides * readings
    crossed = (sides != 0) & torch.where(touching, height < (sides * x["levels"]).clamp_max(0), height <= 0)
    wanted = [(side * kind.direction <= 0) for kind, side in zip(x.method.events, sides.unbind(-1), strict=True)]
    armed = crossed & torch.stack(wanted, -1)
    found = scanning & armed.any(-1)
    passes = scanning & ~found
    settles = passes.unsqueeze(-1) & (readings.abs() > 0) & (~touching | crossed | (height > 0) | (sides == 0))
    return {
        "sides": torch.where(settles, readings.sign(), sides),
        "levels": torch.where(settles, 0, x["levels"]),
        "touching": touching & ~settles,
        "readings": choose(passes, readings, x["readings"]),
        "before": torch.where(passes, theta, x["before"]),
        "beyond": choose(found, readings, x["beyond"]),
        "crossed": choose(found, armed, x["crossed"]),
        "reach": torch.where(found, theta, x["reach"]),
        "fires": x["fires"] | found,
        "scanning": passes & (count < _SAMPLES),
        "scanned": count,
    }


def _height(x: Scope, readings: Tensor) -> Tensor:
    """Positive until the first of the crossed conditions is reached."""
    return torch.where(x["crossed"], x["sides"] * readings, torch.inf).amin(-1)


def _open_bracket(x: Scope) -> Updates:
    bracket = roots.Bracket.of(x["before"], x["reach"], _height(x, x["readings"]), _height(x, x["beyond"]))
    return {"bracket": torch.stack(bracket, -1), "narrowing": x["fires"]}


def _narrow(x: Scope) -> Updates:
    bracket, narrowing = roots.Bracket(*x["bracket"].unbind(-1)), x["narrowing"] & ~roots.closed(x["bracket"])
    theta = torch.where(narrowing, bracket.trial(), 1)
    readings = _conditions(x, _point(x, theta)).detach()
    height = _height(x, readings)
    narrowed = choose(narrowing, torch.stack(bracket.with_point(theta, height), -1), x["bracket"])
    return {
        "bracket": narrowed,
        "readings": choose(narrowing & (height > 0), readings, x["readings"]),
        "beyond": choose(narrowing & ~(height > 0), readings, x["beyond"]),
        "narrowing": narrowing & ~roots.closed(narrowed),
    }


def _leading(fired: Tensor) -> Tensor:
    """Of the events that fire together, the first. The derivative of the time is taken from its condition."""
    flags, seen = [], torch.zeros_like(fired[..., 0])
    for flag in fired.unbind(-1):
        flags.append(flag & ~seen)
        seen = seen | flag
    return torch.stack(flags, -1)


def _of_leading(fired: Tensor, each: Tensor) -> Tensor:
    return torch.where(_leading(fired), each, 0).sum(-1)


def _hit(x: Scope) -> Updates:
    fires, position = x["fires"], Position.of(x)
    theta = torch.where(fires, roots.Bracket(*x["bracket"].unbind(-1)).high, 1)
    fired = fires.unsqueeze(-1) & x["crossed"] & ~(x["sides"] * x["beyond"] > 0)
    if x.backprop:
        slope = torch.where(fires, _of_leading(fired, _slopes(x, theta, _point(x, theta))), 1)
        theta = roots.with_derivatives(theta, lambda y: _of_leading(fired, _conditions(x, _point(x, y))) / slope)
    at = _point(x, theta)
    if x.records:
        _conditions(x, at, 0)
    place = torch.stack([position.segment, *moved(position.s, position.low, theta * position.ds)], -1)
    updates = {"reach": theta, "fired": fired, "hit": at.g, "hit time": at.t}
    updates["hit place"] = torch.cat([place, fired.to(place.dtype)], -1)
    return updates | {"occurrence": torch.where(fires, x["occurrences"], -1), "occurrences": x["occurrences"] + fires}


def _resets(x: Scope, t: Tensor, g: Parts) -> list[Parts]:
    """The state before the first event, and after each."""
    states = [g]
    for kind, fired in zip(x.method.events, x["fired"].unbind(-1), strict=True):
        if kind.reset is not None:
            g = choose(fired, x.once(values, kind.reset, 0, Point(t, None, g)), g)
        states.append(g)
    return states


def _on_group(x: Scope, g: Parts) -> Tensor:
    sound = finite(x, [*g])
    for chart, part in zip(x.method.atlas.charts, g, strict=True):
        if isinstance(chart.group, SO | SE | SU):
            sound = sound & (chart.group.defect(part).unsqueeze(-1).flatten(len(x.batch)).amax(-1) <= ADMITTED_DEFECT)
    return sound


def _rounding(x: Scope, at: Point) -> Tensor:
    """How far each condition may move when the state and the time are rounded."""
    m, sizes, found = x.method, [], []
    for chart, g, like in zip(m.atlas.charts, at.g, m.atlas.split(x["first"]), strict=True):
        entries = g.detach().abs()
        sizes.append(entries if chart.flat else entries.flatten(-2).amax(-1, keepdim=True).expand_as(like))
    for kind in m.events:
        covector, in_time = x.once(gradient, kind.condition, None, at)
        in_state = (covector.abs() * m.atlas.join(sizes)).sum(-1)
        found.append(in_state if in_time is None else in_state + (in_time * at.t.detach()).abs())
    each = torch.stack(found, -1)
    return torch.where(each < torch.inf, 8 * torch.finfo(each.dtype).eps * each, 0)


def _apply(x: Scope) -> Updates:
    m, fires, fired = x.method, x["fires"], x["fired"]
    reset = _resets(x, x["hit time"], x["hit"])[-1]
    sound = _on_group(x, [part.detach() for part in reset])
    g = choose(sound, [c.group.renormalize(part) for c, part in zip(m.atlas.charts, reset, strict=True)], x["hit"])
    readings = _conditions(x, Point(x["hit time"], None, g)).detach()
    rounding = 2 * x["beyond"].abs() + _rounding(x, Point(x["hit time"], None, x["hit"]))
    touching = readings.abs() <= torch.where(fired, rounding, 16 * x["levels"].abs())
    sides = torch.where(touching, x["sides"], readings.sign()), torch.where(touching, readings, 0), touching, readings
    updates = {name: choose(fires, value, x[name]) for name, value in zip(_SIDES, sides, strict=True)}

    stuck = (fired & x["touching"] & ~(x["sides"] * x["readings"] > 0)).any(-1)  # it never left
    stops = [flag for kind, flag in zip(m.events, fired.unbind(-1), strict=True) if kind.reset is None]
    status = torch.where(stuck, Status.ACCUMULATED.value, torch.where(sound, x["status"], Status.OFF_GROUP.value))
    status = torch.where(torch.stack(stops, -1).any(-1) & sound, Status.STOPPED.value, status) if stops else status
    status = torch.where(fires, status, x["status"])
    active = x["active"] & (status == 0)
    updates |= {"g": choose(fires, g, x["g"]), "status": status, "active": active}
    return updates | {"stale": x["stale"] | (fires & active), "undecided": x["undecided"] | (fires & touching.any(-1))}


def _pull(x: Scope) -> Updates:
    m, fires, fired, theta, position = x.method, x["fires"], x["fired"], x["reach"], Position.of(x)
    at, span = _point(x, theta), x["bounds"][..., 2]
    states, mu, t_bar = _resets(x, at.t, at.g), x["mu"], x.zero()
    for k, kind in reversed([*enumerate(m.events)]):
        if kind.reset is not None:
            w = [c.group.ambient(g, covector) for c, g, covector in zip(m.atlas.charts, states[k + 1], mu, strict=True)]
            found = pull_function(x, kind.reset, 0, Point(at.t, None, states[k]), *w, live=fired[..., k])
            mu = choose(fired[..., k], covectors(m, states[k], found.g), mu)
            t_bar = t_bar if found.t is None else t_bar + found.t
    mu = [a + b for a, b in zip(mu, covectors(m, at.g, x["hit bar"]), strict=True)]
    logged = 0 if x["hit place bar"] is None else x["hit place bar"][..., 1]
    along = (outputs.pull_shift(x, theta, mu)[1] * outputs.velocity(x["curve"], theta)).sum(-1)
    theta_bar = along + (x["later s bar"] + logged + t_bar * span) * position.ds
    weight = torch.where(theta_bar == 0, 0, -theta_bar / _of_leading(fired, _slopes(x, theta, at, 0)))
    for kind, leads in zip(m.events, _leading(fired).unbind(-1), strict=True):
        found = pull_function(x, kind.condition, 0, at, weight, live=leads)
        mu = [a + b for a, b in zip(mu, covectors(m, at.g, found.g), strict=True)]
        t_bar = t_bar if found.t is None else t_bar + found.t
    bounds_bar, fraction_bar = time_pulled(x, position.fraction(theta), t_bar)
    fraction_bar = torch.where(fires, fraction_bar + logged, 0)
    updates = outputs.added(x, fires, theta, *outputs.pull_shift(x, theta, mu))
    updates |= {"s bar": x["s bar"] + fraction_bar, "ds bar": x["ds bar"] + theta * fraction_bar}
    return updates | {"mu": choose(~fires, x["mu"], 0), "bounds bar": x["bounds bar"] + choose(fires, bounds_bar, 0)}
