"""Which states the backward pass keeps, and which it computes again: binomial checkpointing."""

import bisect
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from liegrad import internals
from liegrad.solve.errors import ReplayError
from liegrad.solve.step import Parts
from liegrad.solve.sweeps import Adjoint, Carry, Sweeps


def _reversible(slots: int, repeats: int) -> int:
    """How many steps can be reversed with so many stored states, if none is taken more than `repeats` extra times."""
    return math.comb(slots + repeats, repeats + 1)


def _split(steps: int, slots: int) -> int:
    """How far ahead to store the next state, for the fewest repeated steps."""
    repeats = 1
    while _reversible(slots, repeats) < steps:
        repeats += 1
    return min(_reversible(slots, repeats - 1), steps - _reversible(slots - 1, repeats - 1))


def _digest(carry: Carry) -> list[Tensor]:
    """A few numbers by which to tell that steps taken again have arrived where the forward did."""
    return [torch.stack([x.nansum(), x.abs().nansum().to(x.dtype)]) for x in map(_real, carry["g"])]


def _real(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def _differs(digest: Tensor, expected: Tensor) -> Tensor:
    return (digest - expected).abs().max() > torch.finfo(digest.dtype).eps ** 0.6 * expected[1].abs()


class Checkpoints:
    """The states that one solve keeps for its backward: at most `limit` besides the outputs.

    Args:
        count: of the steps.
        anchors: for each output after the first that steps can start from, how many steps lie before it.
    """

    def __init__(self, count: int, first: Carry, limit: int, anchors: Sequence[int] = ()) -> None:
        self._count, self._first, self._slots = count, first, min(limit + 1, count)
        self._anchors = [0, *anchors]
        self._outputs: Parts = ()
        self._versions: list[int] = []
        self._stack: list[tuple[int, Carry]] = []
        self._tape: Any = None

    def advance(self, sweeps: Sweeps) -> Carry:
        """The forward pass, to its last state. It leaves in store what the first part of the backward needs."""
        start, carry = self._anchors[self._anchor_before(self._count)], self._first
        if start:
            carry, _ = sweeps.advance(carry, 0, start, False)
        self._stack = [(start, carry)]
        carry, self._tape = self._descend(sweeps, self._count)
        return carry

    def start_from(self, outputs: Parts) -> None:
        """Use the outputs as stored states too, for as long as nobody changes them in place."""
        if len(self._anchors) > 1:
            self._outputs, self._versions = [x.detach() for x in outputs], [internals.version(x) for x in outputs]

    def retreat(self, adjoint: Adjoint, carry: Carry) -> Carry:
        """The backward pass, from the end to the start."""
        if self._versions != [internals.version(x) for x in self._outputs]:
            self._anchors = [0]
        try:
            return self._retreat(adjoint, carry)
        except BaseException:  # such as Ctrl-C. What is in store then is not what another backward would start from
            self._stack, self._tape = [], None
            raise

    def _retreat(self, adjoint: Adjoint, carry: Carry) -> Carry:
        stop = self._count
        expected: list[Tensor] | None = None
        astray: Tensor | None = None
        while stop:
            if not self._stack:
                row = self._anchor_before(stop)
                self._stack = [(self._anchors[row], {"g": [x[row] for x in self._outputs]} if row else self._first)]
            if self._tape is None:
                end, self._tape = self._descend(adjoint, stop)
                for flag in map(_differs, _digest(end), expected) if expected is not None else ():
                    astray = flag if astray is None else astray | flag
                del end
            (stop, start), tape, self._tape = self._stack.pop(), self._tape, None
            expected, carry = _digest(start), adjoint.retreat(tape, carry)
            del tape, start
        if astray is not None and astray:  # read once, so that a device is not waited for in each step
            raise ReplayError
        return carry

    def _anchor_before(self, stop: int) -> int:
        """The earliest output from which all steps up to `stop` fit in store, or else the latest before `stop`."""
        earliest = bisect.bisect_left(self._anchors, stop - self._slots)
        return min(earliest, bisect.bisect_left(self._anchors, stop) - 1)

    def _descend(self, sweeps: Sweeps, stop: int) -> tuple[Carry, Any]:
        """Go from the last stored state to `stop`, storing states on the way, and tape the last stretch."""
        while True:
            (start, carry), slots = self._stack[-1], self._slots - len(self._stack) + 1
            if stop - start <= slots:
                return sweeps.advance(carry, start, stop, True)
            middle = start + _split(stop - start, slots)
            self._stack.append((middle, sweeps.advance(carry, start, middle, False)[0]))
