"""Keeps adaptive steps short enough for the derivatives of a solve, where its values alone would let them grow.

The error estimate sees only the motions that the solution makes. At rest it is zero, the steps outgrow the method's
stability, and a gradient, which follows a perturbation through those steps, is off by any factor. So when a derivative
is wanted, power iteration estimates the largest eigenvalue λ of the field's Jacobian, and h·|λ| is limited as if that
mode had been excited. The limit relaxes as such a perturbation would have decayed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from liegrad.solve.engine import UNSEEN, Engine, Point, Scope, Updates, choose
from liegrad.solve.evaluations import FIELD, Stages, transposed
from liegrad.solve.method import Method

_ATTEMPTS_BETWEEN = 12  # two estimates, unless the step has doubled
_SLACK, _LOOSEST = 1000, 0.03  # the estimated error of a perturbation's step, in tolerances, and at most
_MOST_DECAY = 200.0
_NEGLIGIBLE = 1e-6  # of (h·λ)². Below it the direction may be no more than rounding


def carried(m: Method) -> Sequence[str]:
    return ("mode", "radius", "damping", "decay", "probed size", "unprobed") if m.sensitive else ()


def begin(e: Engine) -> None:
    if e.method.sensitive:
        e.call(_begin)


def limit(e: Engine) -> None:
    """Raise the variable "error size" where the step is too long for a perturbation."""
    if e.method.sensitive:
        e.call(_due)
        for _ in e.when("probes"):
            e.call(_probe)
        e.call(_limit)


def advance(e: Engine) -> None:
    if e.method.sensitive:
        e.call(_decay)


def _general_direction(x: Scope) -> Tensor:
    like = x["first"]
    direction = torch.arange(1, like.shape[-1] + 1, dtype=like.dtype, device=like.device).sin()
    return (direction / torch.linalg.vector_norm(direction)).expand_as(like)


def _begin(x: Scope) -> Updates:
    zero = x["first"].new_zeros(x.batch)
    return dict.fromkeys(carried(x.method), zero) | {"mode": _general_direction(x)}


def _size(x: Scope) -> Tensor:
    return x["h"].detach()[..., 0].abs()


def _due(x: Scope) -> Updates:
    due = (_size(x) > 2 * x["probed size"]) | (x["unprobed"] >= _ATTEMPTS_BETWEEN)
    return {"probes": due & x["active"] & (x["error size"] <= 1)}


def twice(x: Scope, function: Callable[..., Any], at: Point, v: Tensor) -> Sequence[Tensor]:
    """A helper for `Scope.once`: the transpose of the Jacobian applied to v once, and twice."""
    _, back = transposed(x, function, at)
    once, _ = back(v)
    return once, back(once)[0]


def _probe(x: Scope) -> Updates:
    nodes, v, growths = x.method.scheme.nodes, x["mode"], []
    at = Stages(x).at(nodes.index(max(nodes)), x["end"])
    for _ in range(3):  # the first round only finds the direction
        start, (a, b) = v, x.once(twice, FIELD, UNSEEN, at, v)
        growth = torch.linalg.vector_norm(b, dim=-1)
        found = (growth * _size(x).square() > _NEGLIGIBLE) & (growth < torch.inf)
        v = choose(found, b / growth.unsqueeze(-1), _general_direction(x))
        growths.append(torch.where(found, growth, 0).sqrt())
    radius = torch.where(growths[0] > 0, (growths[1] * growths[2]).sqrt(), 0)
    real = _real_part(start, a, b)
    damping = torch.where(real.abs() < torch.inf, -torch.maximum(torch.minimum(real, radius), -radius), 0)
    found = {"mode": v, "radius": radius, "damping": damping}
    found |= {"probed size": _size(x).expand_as(radius), "unprobed": torch.zeros_like(radius)}
    return {name: choose(x["probes"], value, x[name]) for name, value in found.items()}


def _real_part(v: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Of the largest eigenvalue, from a unit vector v, a = Jv and b = Ja. A pair solves b = αa + βv."""
    va, aa, vb, ab = ((p * q).sum(-1) for p, q in ((v, a), (a, a), (v, b), (a, b)))
    spread = aa - va * va
    alpha = (ab - va * vb) / spread
    root = (alpha * alpha + 4 * (vb - alpha * va)).clamp_min(0).sqrt()
    return torch.where(spread > 1e-4 * aa, (alpha + torch.where(alpha < 0, -root, root)) / 2, va)


def _limit(x: Scope) -> Updates:
    scheme, (rtol, atol, _, _) = x.method.scheme, x["limits"].unbind(-1)
    power, (constant, stable) = (scheme.error_order or 0) + 1, scheme.linear_behaviour()
    allowed = (_SLACK * (rtol + atol)).clamp_max(_LOOSEST) / constant
    reach = (allowed ** (1 / power) * (x["decay"] / power).exp()).clamp_max(0.95 * stable)
    excess = (_size(x) * x["radius"] / reach) ** power
    unprobed = torch.where(excess > 1, _ATTEMPTS_BETWEEN, x["unprobed"] + 1)
    return {"error size": torch.maximum(x["error size"], excess), "unprobed": unprobed}


def _decay(x: Scope) -> Updates:
    decay = (x["decay"] + x["damping"] * x["h"].detach()[..., 0]).clamp(0, _MOST_DECAY)
    return {"decay": torch.where(x["accepted"], decay, x["decay"])}
