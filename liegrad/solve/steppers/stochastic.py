"""Stochastic steps: an explicit step of size one along the increment a h + B ΔW, with the adjoint of `step.py`.

With B taken at every stage of a method of order two or more, the limit is Stratonovich's. With B held at the start of
the step it is Itô's, whatever the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from liegrad.solve.engine import Engine, Scope, Updates, heavy
from liegrad.solve.evaluations import FIELD, Stages
from liegrad.solve.step import Parts, adjoint_step, linearize, step
from liegrad.solve.steppers.base import Scheme
from liegrad.solve.tableau import Tableau

DIFFUSION = 1


@dataclass(frozen=True)
class Stochastic(Scheme):
    """The tape holds each stage's increment. The noise is read from the plan, in the pull-back too.

    Attributes:
        held: which function, if any, is evaluated only at the start of a step.
        sources: of noise.
        diagonal: whether each source drives one coordinate.
    """

    tableau: Tableau
    held: int | None
    sources: int = 0
    diagonal: bool = True

    saved = ("xi",)

    def __post_init__(self) -> None:
        vars(self).update(order=self.tableau.order, nodes=self.tableau.c, ahead=_frames)

    def suited(self, shapes: Sequence[torch.Size]) -> "Stochastic":
        drift, diffusion = shapes
        return replace(self, sources=diffusion[-1], diagonal=len(diffusion) == len(drift))

    @property
    def stages(self) -> int:
        return 1 if self.held == FIELD else len(self.nodes)

    def step(self, e: Engine) -> None:
        e.load("noise", "place", (self.sources,))
        e.call(_step)

    def pullback(self, e: Engine) -> None:
        e.load("noise", "place", (self.sources,))
        e.call(_pullback)


def _scheme(x: Scope) -> Stochastic:
    assert isinstance(x.method.scheme, Stochastic)
    return x.method.scheme


def _term(x: Scope, which: int, value: Tensor) -> Tensor:
    """a h or B ΔW, from a or B."""
    if which == FIELD:
        return value * x["h"]
    return value * x["noise"] if _scheme(x).diagonal else (value * x["noise"].unsqueeze(-2)).sum(-1)


def _term_transposed(x: Scope, which: int, w: Tensor) -> Tensor:
    if which == FIELD or _scheme(x).diagonal:
        return _term(x, which, w)
    return w.unsqueeze(-1) * x["noise"].unsqueeze(-2)


def _increment(terms: dict[tuple[int, int], Tensor], stage: int) -> Tensor:
    drift, noise = (terms.get((which, stage), terms[which, 0]) for which in (FIELD, DIFFUSION))
    return drift + noise


@heavy
def _step(x: Scope) -> Updates:
    scheme, stages, terms = _scheme(x), Stages(x), dict[tuple[int, int], Tensor]()

    def increment(i: int, g: Parts) -> Tensor:
        for which in (FIELD, DIFFUSION):
            if i == 0 or which != scheme.held:
                terms[which, i] = _term(x, which, stages.value(i, g, which=which))
        return _increment(terms, i)

    end, xi, _ = step(x.method.atlas, scheme.tableau, increment, 1, x["g"], len(scheme.nodes))
    return {"end": end, "xi": torch.stack(xi, -2)}


def _frames(x: Scope) -> Updates:
    return {"frames": linearize(x.method.atlas, _scheme(x).tableau, 1, x["g"], x["xi"].unbind(-2))}


@heavy
def _pullback(x: Scope) -> Updates:
    scheme, stages, terms, later = _scheme(x), Stages(x), dict[tuple[int, int], Tensor](), list[Tensor]()

    def pull(i: int, g: Parts, w: Tensor) -> Sequence[Tensor | None]:
        """The stages come last to first, so the first has the cotangents of all for the function that is held."""
        grads: Sequence[Tensor | None] = [None] * len(g)
        for which in (FIELD, DIFFUSION):
            if i and which == scheme.held:
                later.append(w)
                continue
            own = _term_transposed(x, which, sum(later, w) if which == scheme.held else w)
            found = stages.pull(i, g, own, which=which)
            grads = [b if a is None else a if b is None else a + b for a, b in zip(grads, found.g, strict=True)]
            if found.results[0] is not None:
                terms[which, i] = _term(x, which, found.results[0])
        return grads

    frames, closing = x.get("frames") or _frames(x)["frames"]
    mu = adjoint_step(x.method.atlas, scheme.tableau, pull, frames, closing, x["mu"])
    for i in range(len(scheme.nodes)) if terms else ():
        x.expect(_increment(terms, i), i)
    return {"mu": mu} | stages.bars()
