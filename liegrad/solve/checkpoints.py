"""Which states the backward pass keeps, and which it computes again: binomial checkpointing."""

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad import internals
from liegrad.solve.engine import Engine
from liegrad.solve.errors import ReplayError
from liegrad.solve.grid import Grid
from liegrad.solve.step import Parts


def _reversible(slots: int, repeats: int) -> int:
    """How many steps can be reversed with so many stored states, if none is taken more than `repeats` extra times."""
    return math.comb(slots + repeats, repeats + 1)


def _split(steps: int, slots: int) -> int:
    """How far ahead to store the next state, for the fewest repeated steps."""
    repeats = 1
    while _reversible(slots, repeats) < steps:
        repeats += 1
    return min(_reversible(slots, repeats - 1), steps - _reversible(slots - 1, repeats - 1))


def _digest(state: Parts) -> list[Tensor]:
    """A few numbers by which to tell that steps taken again have arrived where the forward did."""
    return [torch.stack([x.sum(), x.abs().sum().to(x.dtype)]) for x in state]


def _differs(digest: Tensor, expected: Tensor) -> Tensor:
    return (digest - expected).abs().max() > torch.finfo(digest.dtype).eps ** 0.6 * expected[1].abs()


class Trail:
    """The states that one solve keeps for its backward: at most `limit` besides the outputs, or all if that is None."""

    def __init__(self, grid: Grid, state: Parts, limit: int | None, tape: Any = None) -> None:
        self._count, self._first = len(grid), state
        self._slots = self._count if limit is None else min(limit + 1, self._count)
        self._whole = self._slots == self._count
        self._anchors = [0] if self._whole else [0, *(np.flatnonzero(grid.output >= 0) + 1).tolist()]
        self._outputs: Parts = ()
        self._versions: list[int] = []
        self._stack: list[tuple[int, Parts]] = [] if tape is None else [(0, state)]
        self._tape = tape

    def advance(self, engine: Engine, outputs: Parts) -> Parts:
        """The forward pass, to its last state. It leaves in store what the first part of the backward needs."""
        start, state = self._anchor_before(self._count), self._first
        if self._anchors[start]:
            state, _ = engine.advance(state, 0, self._anchors[start], outputs, False)
        self._stack = [(self._anchors[start], state)]
        state, self._tape = self._descend(engine, self._count, outputs)
        self.start_from(outputs)
        return state

    def start_from(self, outputs: Parts) -> None:
        """Use the outputs as stored states too, for as long as nobody changes them in place."""
        if not self._whole:
            self._outputs, self._versions = [x.detach() for x in outputs], [internals.version(x) for x in outputs]

    def retreat(self, engine: Engine, mu: Tensor, cotangents: Sequence[Tensor | None]) -> Tensor:
        """The backward pass, from μ at the end to μ at the start."""
        if self._versions != [internals.version(x) for x in self._outputs]:
            self._anchors = [0]
        try:
            return self._retreat(engine, mu, cotangents)
        except BaseException:  # such as Ctrl-C. What is in store then is not what another backward would start from
            self._stack, self._tape = [], None
            raise

    def _retreat(self, engine: Engine, mu: Tensor, cotangents: Sequence[Tensor | None]) -> Tensor:
        stop = self._count
        expected: Any = None
        astray: Tensor | None = None
        while stop:
            if not self._stack:
                row = self._anchor_before(stop)
                self._stack = [(self._anchors[row], [x[row] for x in self._outputs] if row else self._first)]
            if self._tape is None:
                end, self._tape = self._descend(engine, stop, None)
                for flag in map(_differs, _digest(end), expected) if expected is not None else ():
                    astray = flag if astray is None else astray | flag
                del end
            start, tape = self._stack[-1][0], self._tape
            if not self._whole:  # a whole tape is kept, in case the graph is retained
                expected = _digest(self._stack[-1][1])
                self._stack, self._tape = self._stack[:-1], None
            mu, stop = engine.retreat(tape, start, stop, mu, cotangents), start
            del tape
        if astray is not None and astray:  # read once, so that a device is not waited for in each step
            raise ReplayError
        return mu

    def _anchor_before(self, stop: int) -> int:
        """The earliest output from which all steps up to `stop` fit in store, or else the latest before `stop`."""
        earliest = bisect.bisect_left(self._anchors, stop - self._slots)
        return min(earliest, bisect.bisect_left(self._anchors, stop) - 1)

    def _descend(self, engine: Engine, stop: int, outputs: Parts | None) -> tuple[Parts, Any]:
        """Go from the last stored state to `stop`, storing states on the way, and tape the last stretch."""
        while True:
            (start, state), slots = self._stack[-1], self._slots - len(self._stack) + 1
            if stop - start <= slots:
                return engine.advance(state, start, stop, outputs, True)
            middle = start + _split(stop - start, slots)
            self._stack.append((middle, engine.advance(state, start, middle, outputs, False)[0]))
