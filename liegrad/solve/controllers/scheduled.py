"""Steps that are known before the solve. Each is a line, and reads its size and times from arrays."""

from collections.abc import Iterable, Iterator, Sequence

import torch

from liegrad.solve.engine import Engine, Scope, Updates
from liegrad.solve.evaluations import timed
from liegrad.solve.method import Method

POSITION = 5
"""The entries of a step's "position": its segment, the fraction of that where it starts in two parts, the fraction that
it takes, and whether it ends the segment."""


class Scheduled:
    """It is also the interface of a controller. Before a step it sets "h", "times", "u" and what goes with them."""

    def carried(self, m: Method) -> Sequence[str]:
        return ()

    def saved(self, m: Method) -> Sequence[str]:
        return ()

    def begin(self, e: Engine) -> None:
        """Before the first step of a solve."""

    def steps(self, e: Engine) -> Iterator[None]:
        """The loop."""
        for _ in e.steps():
            e.load("h", "place", (1,))
            self._load(e)
            yield

    def _load(self, e: Engine) -> None:
        m, nodes = e.method, (len(e.method.scheme.nodes),)
        e.load("times", "place", nodes)
        e.load("u", "segment", "u")
        if m.terms:
            e.load("fractions", "place", nodes)
        if m.interpolates:
            e.load("position", "place", (POSITION,))

    def accepted(self, e: Engine) -> Iterable[None]:
        """Runs if the step is kept for some sample."""
        return (None,)

    def advance(self, e: Engine) -> None:
        """Move to the end of the step."""
        e.call(_advance)

    def finish(self, e: Engine) -> None:
        for _ in e.when("taped"):
            e.push(["g"], following=True)
        e.watch()

    def carried_back(self, m: Method) -> Sequence[str]:
        return ()

    def begin_back(self, e: Engine) -> None:
        """Before the reverse loop of each run."""
        e.pop(["g"], following=True)

    def steps_back(self, e: Engine) -> Iterable[None]:
        return e.steps()

    def recall(self, e: Engine) -> None:
        """Set what the step was given, and clear the cotangents of that."""
        self._load(e)
        if timed(e.method) or e.method.for_controls:
            e.call(cleared)

    def gather(self, e: Engine) -> None:
        """Hand on those cotangents."""
        for name in ("h bar", "times bar") if e.method.for_t else ():
            e.store(name, "place")
        if e.method.for_controls:
            e.store("u bar", "segment", add=True)


def _advance(x: Scope) -> Updates:
    return {"g": x["end"]}


def cleared(x: Scope) -> Updates:
    """Zero cotangents for what a step is given."""
    m, bars = x.method, dict[str, torch.Tensor]()
    if timed(m):
        nodes = x["h"].new_zeros(*x.batch, len(m.scheme.nodes))
        bars |= {"h bar": x["h"].new_zeros(*x.batch, 1), "times bar": nodes}
        bars |= {"fractions bar": nodes} if m.terms and m.events else {}
    return bars | ({"u bar": torch.zeros_like(x["u"])} if m.for_controls else {})
