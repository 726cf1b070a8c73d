"""Explicit Runge–Kutta–Munthe-Kaas steps, with the written-out symplectic adjoint of `step.py`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from liegrad.solve.engine import Engine, Scope, Updates, heavy
from liegrad.solve.evaluations import Stages
from liegrad.solve.step import Parts, adjoint_step, combine, linearize, step
from liegrad.solve.steppers.base import Scheme
from liegrad.solve.steppers.continuous import continuous_weights
from liegrad.solve.tableau import Tableau


@dataclass(frozen=True)
class Explicit(Scheme):
    """With `curved`, the tableau's last stage is the field at the end of the step, and the interpolant takes it."""

    tableau: Tableau
    curved: bool = False

    saved = ("xi",)
    opens_with_field = True

    def __post_init__(self) -> None:
        tableau, adaptive = self.tableau, self.tableau.embedded is not None
        known = {"order": tableau.order, "nodes": tableau.c, "hands_on": tableau.ends_with_next_stage}
        vars(self).update(known, error_order=tableau.error_order if adaptive else None, ahead=_frames)

    def interpolating(self) -> "Explicit":
        return Explicit(self.tableau.with_next_stage, True)

    @property
    def stages(self) -> int:
        return len(self.nodes) if self.curved else self.tableau.stages

    def evaluations(self, x: Scope) -> int:
        return self._evaluated(x) - 1

    def _evaluated(self, x: Scope) -> int:
        return len(self.nodes) if x.method.estimates else self.stages

    @cached_property
    def weights(self) -> list[list[float]]:
        """For each power of θ, those of the stages in the interpolant."""
        count = len(self.nodes)
        first, last = np.eye(count)[[0, -1]]
        return continuous_weights(self.tableau.matrix, self.tableau.b, self.order, slopes=(first, last))

    @property
    def degree(self) -> int:  # type: ignore[override]
        return len(self.weights)

    def linear_behaviour(self) -> tuple[float, float]:
        return self._linear_behaviour

    @cached_property
    def _linear_behaviour(self) -> tuple[float, float]:
        assert self.tableau.embedded is not None
        a, b, ones = self.tableau.matrix, np.array(self.tableau.b), np.ones(len(self.nodes))
        constant = abs((b - self.tableau.embedded) @ np.linalg.matrix_power(a, self.tableau.error_order) @ ones)
        series = [1.0, *(b @ np.linalg.matrix_power(a, k) @ ones for k in range(len(b)))]
        z = np.arange(1, 100 * len(b) ** 2) / 50
        unstable = np.abs(np.polynomial.polynomial.polyval(-z, series)) > 1
        return constant if constant > 1e-9 else super().linear_behaviour()[0], float(z[unstable.argmax()])

    def step(self, e: Engine) -> None:
        e.call(_step)

    def pullback(self, e: Engine) -> None:
        e.call(_pullback)


@heavy
def _step(x: Scope) -> Updates:
    m, stages = x.method, Stages(x)
    scheme = m.scheme
    assert isinstance(scheme, Explicit)

    def field(i: int, g: Parts) -> Tensor:
        return x["first"] if i == 0 and not m.scheduled else stages.value(i, g)

    tableau = scheme.tableau
    end, xi, rates = step(m.atlas, tableau, field, x["h"], x["g"], scheme._evaluated(x))
    updates: Updates = {"end": end, "xi": torch.stack(xi[: scheme.stages], -2)}
    if m.estimates and tableau.embedded is not None:
        error = combine([b - other for b, other in zip(tableau.b, tableau.embedded, strict=True)], rates)
        updates |= {"error": error, "next first": xi[-1]}
    if m.interpolates:
        flat = [[m.atlas.join(k)] for k in rates]
        terms = [combine(weights, flat) or [torch.zeros_like(xi[0])] for weights in scheme.weights]
        updates["curve"] = torch.stack([term for (term,) in terms], -2)
    return updates


def _frames(x: Scope) -> Updates:
    scheme, xi, h = x.method.scheme, x["xi"], x["h"]
    assert isinstance(scheme, Explicit)
    while 1 < h.dim() < xi.dim() - 1:  # many steps, whose sizes the samples share
        h = h.unsqueeze(1)
    return {"frames": linearize(x.method.atlas, scheme.tableau, h, x["g"], xi.unbind(-2))}


@heavy
def _pullback(x: Scope) -> Updates:
    m, stages, xi = x.method, Stages(x), x["xi"]
    scheme = m.scheme
    assert isinstance(scheme, Explicit)

    def pull(i: int, g: Parts, w: Tensor) -> Sequence[Tensor | None]:
        found = stages.pull_scaled(i, g, w, xi[..., i, :] if m.for_t or m.events else None)
        x.expect(found.results[0], i)
        return found.g

    direct: list[Parts | None] = []
    if m.interpolates:
        bars = [[bar] for bar in x["curve bar"].unbind(-2)]
        each = (combine(weights, bars) for weights in zip(*scheme.weights, strict=True))
        direct = [None if bar is None else m.atlas.split(bar[0]) for bar in each]
    inner, closing = x.get("frames") or _frames(x)["frames"]
    return {"mu": adjoint_step(m.atlas, scheme.tableau, pull, inner, closing, x["mu"], direct)} | stages.bars()
