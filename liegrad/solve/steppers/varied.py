"""Forward mode as a stepper: an explicit step together with its discrete variational equation.

The state carries a variation η, and the outputs are the variations of the states. The first of the solve's tensors are
the directions of those that move. The variable "d x" is the variation of the variable "x".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.modes import tracked
from liegrad.solve.engine import Engine, Point, Scope, Updates
from liegrad.solve.evaluations import FIELD, Stages, polynomial
from liegrad.solve.step import Parts, linearize, step, tangent_step
from liegrad.solve.steppers.base import Scheme
from liegrad.solve.tableau import Tableau
from liegrad.solve.variation import jvp_by_vjp


@dataclass(frozen=True)
class Varied(Scheme):
    """`moving` has the places of the tensors that move, among those after the directions. Its steps are scheduled."""

    tableau: Tableau
    moving: tuple[int, ...]
    with_t: bool
    with_controls: bool

    carried = ("eta",)

    def __post_init__(self) -> None:
        vars(self).update(order=self.tableau.order, nodes=self.tableau.c)

    def step(self, e: Engine) -> None:
        if self.with_t:
            e.load("d h", "place", "h")
            e.load("d times", "place", "times")
        if self.with_controls:
            e.load("d u", "segment", "u")
        e.call(_step)

    def write(self, e: Engine, first: bool = False) -> None:
        e.call(_ambient)
        e.store("d g", None if first else "output", "outputs")


def pushed(x: Scope, function: Callable[..., Any], at: Point, *directions: Tensor) -> Sequence[Tensor]:
    """A helper for `Scope.once`: the field's derivative along the directions of g, t and u, and of its tensors."""
    scheme = x.method.scheme
    assert isinstance(scheme, Varied)
    t, u = tracked(at.t) if scheme.with_t else at.t, tracked(at.u) if scheme.with_controls else at.u
    g = [tracked(part) for part in at.g]
    inputs: list[Any] = [*g, *[t] * scheme.with_t, *[u] * scheme.with_controls]
    own = x.tensors[len(scheme.moving) :]
    with torch.enable_grad():
        xi = function(t, u, *g)
    (d_xi,) = jvp_by_vjp(
        [xi], [*inputs, *(own[i] for i in scheme.moving)], [*directions, *x.tensors[: len(scheme.moving)]]
    )
    return (torch.zeros_like(xi) if d_xi is None else d_xi,)


def _step(x: Scope) -> Updates:
    m, scheme, stages, h, g = x.method, x.method.scheme, Stages(x), x["h"], x["g"]
    assert isinstance(scheme, Varied)

    def push_field(i: int, state: Parts, d_state: Parts) -> Tensor:
        more = [x["d times"][..., i]] if scheme.with_t else []
        if scheme.with_controls:
            more.append(polynomial(x["d u"], x["fractions"][..., i]) if m.terms else x["d u"])
        varied = h * x.once(pushed, FIELD, i, stages.at(i, state), *d_state, *more)[0]
        return varied + x["d h"] * xi[i] if scheme.with_t else varied

    atlas, tableau = m.atlas, scheme.tableau
    end, xi, _ = step(atlas, tableau, stages.value, h, g, tableau.stages)
    return {"end": end, "eta": tangent_step(atlas, tableau, push_field, *linearize(atlas, tableau, h, g, xi), x["eta"])}


def _ambient(x: Scope) -> Updates:
    return {"d g": [c.group.tangent(g, eta) for c, g, eta in zip(x.method.atlas.charts, x["g"], x["eta"], strict=True)]}
