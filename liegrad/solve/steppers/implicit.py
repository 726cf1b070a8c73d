"""`method="stiff"`: an L-stable, diagonally implicit Runge–Kutta–Munthe-Kaas step, and its exact discrete adjoint.

The tableau is ESDIRK4(3)6L[2]SA of Kennedy and Carpenter (Appl. Numer. Math. 44, 2003). With k(u) = D(u) h f(g τ(u)),
each of its five implicit stages solves

    uᵢ = zᵢ + γ k(uᵢ),    zᵢ = βᵢ k(0) + Σ αᵢⱼ uⱼ,

and the last is the step. Newton's method takes that to rounding. Everything is written in the shifts uᵢ, and not in the
rates: on a stiff problem the rates are huge and cancel, in the step and in its adjoint alike.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from liegrad.solve import roots
from liegrad.solve.controllers.position import error_scale
from liegrad.solve.engine import Engine, Point, Scope, Updates, choose, heavy
from liegrad.solve.evaluations import FIELD, Stages, covectors, jacobian, values
from liegrad.solve.step import Parts
from liegrad.solve.steppers.base import Scheme
from liegrad.solve.steppers.continuous import continuous_weights

GAMMA = 1 / 4
MATRIX = np.array([
    [0, 0, 0, 0, 0, 0],
    [1 / 4, GAMMA, 0, 0, 0, 0],
    [8611 / 62500, -1743 / 31250, GAMMA, 0, 0, 0],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, GAMMA, 0, 0],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912, GAMMA, 0],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, GAMMA],
])  # fmt: skip
EMBEDDED = np.array([
    4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920
])  # fmt: skip
NODES = (0.0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1.0)

_IMPLICIT = range(1, len(NODES))
_INVERSE = np.linalg.inv(MATRIX[1:, 1:])
_ALPHA, _BETA = (np.eye(5) - GAMMA * _INVERSE).tolist(), (GAMMA * _INVERSE @ MATRIX[1:, 0]).tolist()
# The error estimate and the interpolant stay bounded as h·f grows, and so neither takes k(0).
_ERROR = ((MATRIX[-1] - EMBEDDED)[1:] @ _INVERSE).tolist()
_SLOW, _MOST_ITERATIONS = 0.1, 16


def _curve_weights() -> list[list[float]]:
    """For each power of θ, those of the shifts. The interpolant is cubic on the slow manifold of a stiff mode too."""
    bounded = np.array([1, *(-_INVERSE @ MATRIX[1:, 0])])
    cubic = np.array([0, *(_INVERSE @ np.array(NODES[1:]) ** 3)])
    weights = continuous_weights(MATRIX, MATRIX[-1], 3, conditions=[(bounded, 0), (cubic, 3)])
    return (np.array(weights)[:, 1:] @ _INVERSE).tolist()


_CURVE = _curve_weights()


@dataclass(frozen=True)
class Implicit(Scheme):
    order = 4
    error_order = 3
    nodes = NODES
    saved = ("shifts",)
    opens_with_field = iterates = True

    def interpolating(self) -> "Implicit":
        return self

    def evaluations(self, x: Scope) -> Tensor:
        return x["newton evaluations"]

    def linear_behaviour(self) -> tuple[float, float]:
        """The companion is almost as good as the method, so the estimate is counted ten times."""
        return 10 * abs((MATRIX[-1] - EMBEDDED) @ np.linalg.matrix_power(MATRIX, 3).sum(1)), math.inf

    def step(self, e: Engine) -> None:
        e.call(_open)
        for i in _IMPLICIT:
            e.call(_predict, i)
            for _ in e.repeat("iterating"):
                for _ in e.when("slow"):
                    e.call(_factor)
                e.call(_iterate)
            e.call(_settle, i)
        e.call(_close)

    def pullback(self, e: Engine) -> None:
        e.call(_open_back)
        for i in reversed(_IMPLICIT):
            e.call(_pull_stage, i)
        e.call(_pull_first)


def _sum(weights: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    total = weights[0] * terms[0]
    for weight, term in zip(weights[1:], terms[1:], strict=False):
        total = torch.add(total, term, alpha=weight)
    return total


def _moved(x: Scope, u: Tensor) -> Parts:
    atlas = x.method.atlas
    return [c.move(g, v) for c, g, v in zip(atlas.charts, x["g"], atlas.split(u), strict=True)]


def _rate(x: Scope, u: Tensor, xi: Tensor) -> Tensor:
    """D(u) h ξ."""
    atlas = x.method.atlas
    return atlas.join(
        [c.rate(*pair) for c, *pair in zip(atlas.charts, atlas.split(u), atlas.split(x["h"] * xi), strict=True)]
    )


def _rate_pulled(x: Scope, u: Tensor, scaled: Tensor, bar: Tensor) -> tuple[Tensor, Tensor]:
    """From a covector of D(u) applied to `scaled`, those for u and for `scaled`."""
    atlas = x.method.atlas
    each = zip(atlas.charts, atlas.split(u), atlas.split(scaled), atlas.split(bar), strict=True)
    for_u, w = zip(*(c.rate_pull(c.rate_frame(v, k), part) for c, v, k, part in each), strict=True)
    return atlas.join([torch.zeros_like(b) if a is None else a for a, b in zip(for_u, w, strict=True)]), atlas.join(w)


def _move_pulled(x: Scope, u: Tensor, nu: Parts) -> tuple[Parts, Tensor]:
    """From a covector at g τ(u), those at g and for u."""
    atlas = x.method.atlas
    each = zip(atlas.charts, atlas.split(u), nu, strict=True)
    at_g, for_u = zip(*(c.pull(c.frame(v), covector) for c, v, covector in each), strict=True)
    return at_g, atlas.join(for_u)


def _newton_matrix(x: Scope, u: Tensor, stage: int | None, at: Point) -> tuple[Tensor, Tensor]:
    """I − γ k′(u), and the field there. The rows of k′ are the pull-backs of the unit covectors, taken together."""
    xi, derivative = x.once(jacobian, FIELD, stage, at)
    h, units = x["h"].detach(), torch.eye(u.shape[-1], dtype=u.dtype, device=u.device).expand_as(derivative)
    shifts, scaled = (y.unsqueeze(-2).expand_as(units) for y in (u.detach(), h * xi))
    direct, w = _rate_pulled(x, shifts, scaled, units)
    _, through_state = _move_pulled(x, shifts, x.method.atlas.split(h.unsqueeze(-1) * (w @ derivative)))
    return units - GAMMA * (direct + through_state), xi


def _open(x: Scope) -> Updates:
    xi = Stages(x).value(0, x["g"]) if x.method.scheduled else x["first"]
    zero = xi.new_zeros(x.batch)
    inverse = xi.new_zeros(*xi.shape, xi.shape[-1])
    flags = {"solvable": zero == 0 if x.method.scheduled else x["active"].expand(x.batch)}
    return flags | {"rate 0": x["h"] * xi, "inverse": inverse, "newton evaluations": x.zero()}


def _predict(x: Scope, i: int) -> Updates:
    """The first guess is the parabola through zero and the two latest shifts."""
    earlier = [x[f"shift {j}"] for j in range(1, i)]
    base = _sum([_BETA[i - 1], *_ALPHA[i - 1][: i - 1]], [x["rate 0"], *earlier])
    known = NODES[1:i][-2:]
    weights = [math.prod((NODES[i] - b) / (a - b) for b in (0, *known) if b != a) for a in known]
    guess = _sum(weights, earlier[-2:]).detach() if earlier else torch.zeros_like(base)
    t, u, _ = Stages(x).at(i, ())
    zero, solvable = base.new_zeros(x.batch), x["solvable"]
    updates = {"base": base, "guess": choose(solvable, guess, 0), "stage t": t, "stage u": u}
    return updates | {"iterating": solvable, "slow": solvable & (i == 1), "change": zero + math.inf, "iterations": zero}


def _guessed(x: Scope) -> Point:
    return Point(x["stage t"], x["stage u"], _moved(x, x["guess"]))


def _counted(x: Scope, flag: Tensor) -> Tensor:
    """With shared steps on the eager back end, a call serves the whole batch."""
    count = x["newton evaluations"]
    return count + (flag if count.dim() == flag.dim() else 1)


@heavy
def _factor(x: Scope) -> Updates:
    matrix, _ = _newton_matrix(x, x["guess"], None, _guessed(x))
    inverse = choose(x["slow"], torch.linalg.inv_ex(matrix).inverse, x["inverse"])
    return {"inverse": inverse, "newton evaluations": _counted(x, x["slow"])}


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


@heavy
def _iterate(x: Scope) -> Updates:
    m, u, iterating, fresh, at = x.method, x["guess"], x["iterating"], x["slow"], _guessed(x)
    (xi,) = x.once(values, FIELD, None, at)
    step = _times(x["inverse"], (x["base"] + GAMMA * _rate(x, u, xi) - u).detach())
    rtol, atol, _, _ = x["limits"].unsqueeze(-2).unbind(-1)
    sizes = zip(error_scale(x, [*at.g]), m.atlas.split(step), strict=True)
    size = m.atlas.join([torch.zeros_like(like) + part for part, like in sizes]).detach()
    change = (step.abs() / (size + atol / (rtol + atol))).amax(-1)
    in_tolerances = (step.abs() / (atol + rtol * size)).amax(-1)
    eps, rate, count = torch.finfo(u.dtype).eps, change / x["change"], x["iterations"] + 1
    rounding = (change <= 64 * eps) | (fresh & (in_tolerances <= 0.01))  # if it also has stopped shrinking
    solved = (change <= 4 * eps) | ((count > 2) & (change * rate <= eps)) | ((rate >= 0.5) & rounding)
    failed = ~solved & (~(change < math.inf) | (fresh & (rate >= 1) & (count > 2)) | (count >= _MOST_ITERATIONS))
    goes_on = iterating & ~solved & ~failed
    return {
        "guess": choose(iterating & ~failed, u + step, u),
        "change": change,
        "iterations": count,
        "iterating": goes_on,
        "slow": goes_on & (rate > _SLOW),
        "solvable": x["solvable"] & ~(iterating & failed),
        "newton evaluations": _counted(x, iterating),
    }


def _settle(x: Scope, i: int) -> Updates:
    u, stages = x["guess"], Stages(x)
    if x.backprop:
        inverse = torch.linalg.inv_ex(_newton_matrix(x, u, None, _guessed(x))[0]).inverse

        def correction(y: Tensor) -> Tensor:
            return _times(inverse, y - x["base"] - GAMMA * _rate(x, y, stages.value(i, _moved(x, y))))

        u = roots.with_derivatives(u, correction)
    elif x.records:
        stages.value(i, _moved(x, u))
    return {f"shift {i}": u}


def _close(x: Scope) -> Updates:
    m, shifts = x.method, [x[f"shift {i}"] for i in _IMPLICIT]
    updates = {"end": _moved(x, shifts[-1]), "shifts": torch.stack(shifts, -2)}
    if m.estimates:
        updates["error"] = m.atlas.split(choose(x["solvable"], _sum(_ERROR, shifts), math.inf))
    if m.interpolates:
        updates["curve"] = torch.stack([_sum(weights, shifts) for weights in _CURVE], -2)
    return updates


def _open_back(x: Scope) -> Updates:
    mu, last = _move_pulled(x, x["shifts"][..., -1, :], x["mu"])
    bars = [*[torch.zeros_like(last)] * (len(_IMPLICIT) - 1), last]
    if x.method.interpolates:
        terms = x["curve bar"].unbind(-2)
        bars = [bar + _sum(weights, terms) for bar, weights in zip(bars, zip(*_CURVE, strict=True), strict=True)]
    return {"mu": mu, "shifts bar": torch.stack(bars, -2), "rate bar": torch.zeros_like(last)}


def _pull_stage(x: Scope, i: int) -> Updates:
    """The multiplier λ of the stage's equation solves (I − γ k′)ᵀ λ = ū. It is the cotangent of z, and γλ that of k."""
    u, stages, bars = x["shifts"][..., i - 1, :], Stages(x), x["shifts bar"].unbind(-2)
    g = _moved(x, u)
    matrix, xi = _newton_matrix(x, u, i, stages.at(i, g))
    multiplier = torch.linalg.solve_ex(matrix.mT, bars[i - 1].unsqueeze(-1)).result.squeeze(-1)
    _, w = _rate_pulled(x, u, x["h"] * xi, GAMMA * multiplier)
    at_g, _ = _move_pulled(x, u, covectors(x.method, g, stages.pull_scaled(i, g, w, xi).g))
    bars = [torch.add(bar, multiplier, alpha=_ALPHA[i - 1][j]) if j < i - 1 else bar for j, bar in enumerate(bars)]
    updates = {"mu": [a + b for a, b in zip(x["mu"], at_g, strict=True)], "shifts bar": torch.stack(bars, -2)}
    return updates | {"rate bar": torch.add(x["rate bar"], multiplier, alpha=_BETA[i - 1])} | stages.bars()


def _pull_first(x: Scope) -> Updates:
    stages = Stages(x)
    at_g = covectors(x.method, x["g"], stages.pull_scaled(0, x["g"], x["rate bar"]).g)
    return {"mu": [a + b for a, b in zip(x["mu"], at_g, strict=True)]} | stages.bars()
