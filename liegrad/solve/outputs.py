"""The states that a solve returns, where they are read from the interpolant of each step and do not limit the steps.

The interpolant is g·τ(u(θ)), for a polynomial u with u(0) = 0, so it stays on the group. The variable "curve" holds the
coefficients of u(θ) / θ. A cotangent of an output goes to g, to the curve, which the scheme then pulls back, and to θ.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from liegrad.solve.controllers.position import Position
from liegrad.solve.engine import Engine, Scope, Updates, choose
from liegrad.solve.evaluations import covectors, polynomial, powers, slope
from liegrad.solve.method import Method
from liegrad.solve.step import Parts

QUERY = 3
"""The entries of a "query": the segment that an output lies in, and its fraction of that in two parts."""

_DENSE = ("g", "curve", "position")


def carried(m: Method) -> Sequence[str]:
    return ("filled",) if m.interpolates else ()


def saved(m: Method) -> Sequence[str]:
    return ("curve", "filled", "filled before", *["step"] * (m.dense and m.per_sample)) if m.interpolates else ()


def begin(e: Engine) -> None:
    for _ in e.when("writes"):
        e.method.scheme.write(e, first=True)
    if e.method.interpolates:
        e.call(_begin)


def fill(e: Engine) -> None:
    """Write the outputs that the step has passed. "filled" counts a sample's outputs after the first."""
    if not e.method.interpolates:
        return
    e.load("query", "filled", (QUERY,), "queries")
    e.call(_open)
    for _ in e.when("due"):
        for _ in e.repeat("due"):
            e.call(_read)
            for _ in e.when("writes"):
                e.store("point", "row", "outputs")
            e.load("query", "filled", (QUERY,), "queries")
            e.call(_due)
    for _ in e.when("writes") if e.method.dense else ():
        for name in _DENSE:
            e.store(name, "step", f"dense {name}")


def pull(e: Engine) -> None:
    """Set "curve bar", and "start bar" for the state at the start of the step."""
    m = e.method
    if not m.interpolates:
        return
    e.call(_open_back)
    for _ in e.when("due"):
        for _ in e.repeat("due"):
            e.load("query", "queried", (QUERY,), "queries")
            e.load("point bar", "row", "g", "outputs bar")
            e.call(_pull)
            if m.for_t:
                e.store("query bar", "queried", "queries bar")
            e.call(_earlier)
    if m.dense:
        for name in _DENSE if m.events else _DENSE[:2]:
            e.load(f"dense {name} bar", "step", name)
        e.call(_pull_dense)


def after_pullback(e: Engine) -> None:
    if e.method.interpolates:
        e.call(_add_start)


def shift(curve: Tensor, theta: Tensor) -> Tensor:
    """u(θ)."""
    return theta.unsqueeze(-1) * polynomial(curve, theta)


def velocity(curve: Tensor, theta: Tensor) -> Tensor:
    """u′(θ)."""
    return polynomial(curve, theta) + theta.unsqueeze(-1) * slope(curve, theta)


def interpolated(m: Method, g: Parts, curve: Tensor, theta: Tensor) -> list[Tensor]:
    """g·τ(u(θ))."""
    return [c.move(x, u) for c, x, u in zip(m.atlas.charts, g, m.atlas.split(shift(curve, theta)), strict=True)]


def pull_shift(x: Scope, theta: Tensor, nu: Parts) -> tuple[Parts, Tensor]:
    """From a covector at g·τ(u(θ)), those at g and for u."""
    atlas = x.method.atlas
    each = zip(atlas.charts, atlas.split(shift(x["curve"], theta)), nu, strict=True)
    at_g, for_u = zip(*(c.pull(c.frame(u), covector) for c, u, covector in each), strict=True)
    return at_g, atlas.join(for_u)


def added(x: Scope, mask: Tensor, theta: Tensor, at_g: Parts, for_u: Tensor) -> Updates:
    """The variables "start bar" and "curve bar", with those covectors added for the samples of the mask."""
    for_curve = powers(theta, theta.unsqueeze(-1) * for_u, x["curve"].shape[-2])
    start_bar = [a + b for a, b in zip(x["start bar"], choose(mask, at_g, 0), strict=True)]
    return {"start bar": start_bar, "curve bar": x["curve bar"] + choose(mask, for_curve, 0)}


def _begin(x: Scope) -> Updates:
    return {"filled": x.zero()}


def _offset(x: Scope, position: Position) -> Tensor:
    _, high, low = x["query"].unbind(-1)
    return (high - position.s) + (low - position.low)


def _theta(x: Scope, position: Position) -> Tensor:
    return _offset(x, position) / torch.where(position.ds > 0, position.ds, 1)


def _due(x: Scope) -> Updates:
    m, position = x.method, Position.of(x)
    offset = _offset(x, position)
    passed = (offset <= position.ds) | (position.closes > 0)
    if m.events:  # an output at the time of an event, to rounding, gets the state before it
        eps, (start, end, span) = torch.finfo(offset.dtype).eps, x["bounds"].unbind(-1)
        rounding = (4 * eps * (start.abs() + end.abs()) / span.abs()).clamp_max(eps**0.5)
        passed = torch.where(x["fires"], offset <= x["reach"] * position.ds + rounding, passed)
    due = passed & (x["query"][..., 0] == position.segment)
    return {"due": due & x["accepted"] if m.per_sample else due}


def _open(x: Scope) -> Updates:
    return _due(x) | {"filled before": x["filled"]}


def _read(x: Scope) -> Updates:
    theta = torch.where(x["due"], _theta(x, Position.of(x)), 0)
    filled = x["filled"] + x["due"]
    point = interpolated(x.method, x["g"], x["curve"], theta)
    return {"point": point, "filled": filled, "row": torch.where(x["due"], filled, -1)}


def _pointing_at(x: Scope, filled: Tensor) -> Updates:
    due = filled > x["filled before"]
    row = torch.where(due, filled, -1)
    return {"filled": filled, "due": due, "row": row, "queried": row - 1}


def _open_back(x: Scope) -> Updates:
    zeros = {"start bar": [torch.zeros_like(mu) for mu in x["mu"]], "curve bar": torch.zeros_like(x["curve"])}
    return zeros | _pointing_at(x, x["filled"])


def _earlier(x: Scope) -> Updates:
    return _pointing_at(x, x["filled"] - x["due"].to(x["filled"].dtype))


def _pull(x: Scope) -> Updates:
    m, position, due = x.method, Position.of(x), x["due"]
    theta = _theta(x, position)
    at_g, for_u = pull_shift(x, theta, covectors(m, interpolated(m, x["g"], x["curve"], theta), x["point bar"]))
    updates = added(x, due, theta, at_g, for_u)
    if m.for_t or m.events:
        theta_bar = (for_u * velocity(x["curve"], theta)).sum(-1)
        bar = updates["query bar"] = torch.where(due & (position.ds > 0), theta_bar / position.ds, 0)
        if m.events:
            updates |= {"s bar": x["s bar"] - bar, "ds bar": x["ds bar"] - torch.where(due, theta * bar, 0)}
    return updates


def _pull_dense(x: Scope) -> Updates:
    m, curve_bar = x.method, x["dense curve bar"]
    start_bar = [a + b for a, b in zip(x["start bar"], covectors(m, x["g"], x["dense g bar"]), strict=True)]
    updates = {"start bar": start_bar, "curve bar": x["curve bar"] + (0 if curve_bar is None else curve_bar)}
    if m.events and x["dense position bar"] is not None:
        bar = Position(*x["dense position bar"].unbind(-1))
        updates |= {"s bar": x["s bar"] + bar.s, "ds bar": x["ds bar"] + bar.ds}
    return updates


def _add_start(x: Scope) -> Updates:
    return {"mu": [a + b for a, b in zip(x["mu"], x["start bar"], strict=True)]}
