"""The Runge–Kutta–Munthe-Kaas step, its adjoint and its variation, side by side.

    uᵢ = Σ aᵢⱼ Kⱼ,   Gᵢ = g τ(uᵢ),   ξᵢ = f(Gᵢ),   Kᵢ = D(uᵢ) h ξᵢ,   g⁺ = g τ(Σ bᵢ Kᵢ)

With one stage these are the discrete Lie–Poisson equations of Tran and Leok for h(g, μ) = ⟨μ, f(g)⟩. States, covectors
and increments are lists with one tensor for each chart. Nothing here branches on a tensor's value.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from liegrad.solve.charts import Atlas, Frame
from liegrad.solve.tableau import Tableau

Parts = Sequence[Tensor]

RENORMALIZE_EVERY = 16
"""Steps between removals of the rounding in the state. On the group that has no effect on any derivative."""


class Stage(NamedTuple):
    """Gᵢ, with the frames of g·τ(uᵢ) and of D(uᵢ). Where uᵢ = 0 there are none."""

    state: Parts
    move: Sequence[Frame] = ()
    rate: Sequence[Frame] = ()


def combine(weights: Sequence[float], terms: Sequence[Parts | None]) -> Parts | None:
    """Σ wⱼ termⱼ, where None is zero."""
    total = None
    for weight, term in zip(weights, terms, strict=False):
        if weight and term is not None:
            if total is None:
                total = term if weight == 1 else [x * weight for x in term]
            else:
                total = [torch.add(y, x, alpha=weight) for y, x in zip(total, term, strict=True)]
    return total


def _increment(tableau: Tableau, rates: Sequence[Parts]) -> Parts:
    u = combine(tableau.b, rates)
    assert u is not None  # the weights sum to one
    return u


def step(
    atlas: Atlas, tableau: Tableau, field: Callable[[int, Parts], Tensor], h: Tensor | int, g: Parts, stages: int
) -> tuple[Parts, list[Tensor], list[Parts]]:
    """g⁺, with the ξᵢ and Kᵢ of the first `stages` stages. `field(i, Gᵢ)` gives ξᵢ, and h broadcasts against it."""
    velocities: list[Tensor] = []
    rates: list[Parts] = []
    for i in range(stages):
        u = combine(tableau.a[i], rates)
        velocities.append(
            field(i, g if u is None else [c.move(x, v) for c, x, v in zip(atlas.charts, g, u, strict=True)])
        )
        k = atlas.split(h * velocities[i])
        rates.append(k if u is None else [c.rate(v, x) for c, v, x in zip(atlas.charts, u, k, strict=True)])
    u = _increment(tableau, rates)
    return [c.move(x, v) for c, x, v in zip(atlas.charts, g, u, strict=True)], velocities, rates


def linearize(
    atlas: Atlas, tableau: Tableau, h: Tensor | int, g: Parts, velocities: Sequence[Tensor]
) -> tuple[list[Stage], list[Frame]]:
    """The stages and the closing frames of a step, from its stored ξᵢ. A leading axis does many steps at once."""
    stages: list[Stage] = []
    rates: list[Parts] = []
    for a, xi in zip(tableau.a, velocities, strict=False):
        u, k = combine(a, rates), atlas.split(h * xi)
        if u is None:
            stages.append(Stage(g))
            rates.append(k)
            continue
        state, move = zip(*(c.linearize(x, v) for c, x, v in zip(atlas.charts, g, u, strict=True)), strict=True)
        stages.append(Stage(state, move, [c.rate_frame(v, x) for c, v, x in zip(atlas.charts, u, k, strict=True)]))
        rates.append([c.rate(v, x) for c, v, x in zip(atlas.charts, u, k, strict=True)])
    return stages, [c.frame(v) for c, v in zip(atlas.charts, _increment(tableau, rates), strict=True)]


def adjoint_step(
    atlas: Atlas,
    tableau: Tableau,
    pull_field: Callable[[int, Parts, Tensor], Sequence[Tensor | None]],
    stages: Sequence[Stage],
    closing: Sequence[Frame],
    mu: Parts,
    direct: Sequence[Parts | None] = (),
) -> Parts:
    """μ at g from μ⁺ at g⁺.

    `pull_field(i, Gᵢ, w)` is the gradient in Gᵢ of ⟨w, h f(Gᵢ)⟩, with None for a factor that f does not depend on:
    there the Df term drops out. It gathers the gradients of the parameters on the way. `direct` has the cotangents
    that the Kᵢ get from the step's interpolant.
    """
    pulled = [c.pull(frame, x) for c, frame, x in zip(atlas.charts, closing, mu, strict=True)]
    mu = [at_g for at_g, _ in pulled]
    later: list[Parts | None] = [[m for _, m in pulled]]  # m, then ūⱼ for the stages already passed
    for i in reversed(range(len(stages))):
        stage = stages[i]
        k_bar = combine([tableau.b[i], *(tableau.a[j][i] for j in range(len(stages) - 1, i, -1))], later)
        k_bar = combine([1, 1], [k_bar, direct[i]]) if direct else k_bar
        if k_bar is None:
            later.append(None)
            continue
        if stage.move:
            rated = [c.rate_pull(frame, x) for c, frame, x in zip(atlas.charts, stage.rate, k_bar, strict=True)]
            k_bar = [w for _, w in rated]
        u_bar = []
        for f, grad in enumerate(pull_field(i, stage.state, atlas.join(k_bar))):
            chart, for_u = atlas.charts[f], rated[f][0] if stage.move else None
            if grad is not None:
                nu = chart.group.covector(stage.state[f], grad)
                if stage.move:
                    nu, through_state = chart.pull(stage.move[f], nu)
                    for_u = through_state if for_u is None else for_u + through_state
                mu[f] = mu[f] + nu
            if stage.move:
                u_bar.append(torch.zeros_like(k_bar[f]) if for_u is None else for_u)
        later.append(u_bar or None)
    return mu


def tangent_step(
    atlas: Atlas,
    tableau: Tableau,
    push_field: Callable[[int, Parts, Parts], Tensor],
    stages: Sequence[Stage],
    closing: Sequence[Frame],
    eta: Parts,
) -> Parts:
    """The discrete variational equation: η⁺ at g⁺ from η at g. `push_field(i, Gᵢ, δGᵢ)` is the variation of h ξᵢ."""
    rates: list[Parts] = []
    for i, stage in enumerate(stages):
        du = combine(tableau.a[i], rates)
        here = eta if du is None else _pushed(atlas, stage.move, eta, du)
        ambient = [c.group.tangent(x, v) for c, x, v in zip(atlas.charts, stage.state, here, strict=True)]
        dk = atlas.split(push_field(i, stage.state, ambient))
        if du is not None:
            dk = [c.rate_push(frame, v, x) for c, frame, v, x in zip(atlas.charts, stage.rate, du, dk, strict=True)]
        rates.append(dk)
    return _pushed(atlas, closing, eta, _increment(tableau, rates))


def _pushed(atlas: Atlas, frames: Sequence[Frame], eta: Parts, du: Parts) -> Parts:
    return [c.push(frame, x, v) for c, frame, x, v in zip(atlas.charts, frames, eta, du, strict=True)]


def renormalized(atlas: Atlas, g: Parts, index: int) -> Parts:
    """The state to go on from after the step with this index."""
    if (index + 1) % RENORMALIZE_EVERY:
        return g
    return [c.group.renormalize(x) for c, x in zip(atlas.charts, g, strict=True)]
