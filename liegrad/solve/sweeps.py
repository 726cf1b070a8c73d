"""The passes over the steps of one solve: they cut it into runs of the driver, and give each its arrays."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import torch
from torch import Tensor

from liegrad.groups.transforms import values
from liegrad.solve.grid import Grid, located
from liegrad.solve.method import Method
from liegrad.solve.plan import Arrays, Flags, Lines, Plan, Rows

Carry: TypeAlias = dict[str, Any]
"""The variables with which one run goes on from another. "g" is the state."""

_FIRST_RUN, _LONGEST_RUN = 64, 4096  # attempts, where each sample has its own steps. Each run is twice the one before
_SHORT_RUN = 2  # comes before those, if samples are sorted by the size of their steps


class Runner(Protocol):
    """Runs the driver's loops on one back end, with the tensors of one solve."""

    @property
    def regroups(self) -> bool:
        """Whether it saves work, with steps for each sample, by sorting the samples anew for each run."""

    def forward(
        self, method: Method, lines: Lines, carry: Carry, arrays: Arrays, notify: Callable[..., None] | None = None
    ) -> tuple[Carry, Any]:
        """The variables after the run, if it "ends", and its tape. `notify` gets the notes of `Engine.share`."""

    def backward(self, method: Method, lines: Lines, carry: Carry, arrays: Arrays, tape: Any) -> Carry:
        """The tape is left as it was."""

    def finite(self, carry: Carry) -> bool:
        """Whether the state was finite after the last of the scheduled runs, which gave this."""

    def gradients(self) -> Sequence[Tensor | None]:
        """What the backward runs have gathered for the tensors that need a gradient."""


class Stretch(NamedTuple):
    """The tape of one run."""

    start: int
    stop: int
    tape: Any


class Sweeps:
    """With steps for each sample, a "step" is here one pass of the loop, in which each active sample makes an attempt.

    Attributes:
        count: of the steps, once it is known.
        writing: whether steps write the results. Steps that are taken again do not.
    """

    def __init__(self, plan: Plan, runner: Runner, results: dict[str, Rows] | None = None) -> None:
        self.plan, self.runner, self.results = plan, runner, results or {}
        self.count, self.writing = 0 if plan.grid is None else len(plan.grid), results is not None

    def _reserve(self, kind: str, count: int) -> None:
        for name, rows in self.results.items():
            if name.startswith(kind):
                rows.reserve(count)

    def _run(self, carry: Carry, start: int, stop: int, record: bool, ends: bool, **more: Any) -> tuple[Carry, Stretch]:
        plan = self.plan
        if len(self.results) > 1:
            self._reserve("dense", stop)
            earlier = values(carry["occurrences"]) if "occurrences" in carry else torch.zeros(0)
            self._reserve("event", stop - start + (int(earlier.max()) if earlier.numel() else 0))
        lines = plan.lines(start, stop, Flags(start == 0, self.writing, record, ends))
        carry, tape = self.runner.forward(
            plan.method, lines, carry, Arrays(self.results, plan.array, start, stop), **more
        )
        return carry, Stretch(start, stop, tape)

    def advance(
        self, carry: Carry, start: int, stop: int, record: bool, ends: bool = True
    ) -> tuple[Carry, list[Stretch]]:
        """Take the steps start … stop − 1. Return the variables after them and, if `record`, a tape for `retreat`."""
        tape, length = [], self.plan.longest_run
        for first in range(start, stop, length):
            last = min(first + length, stop)
            carry, stretch = self._run(carry, first, last, record, ends or last < stop)
            tape.append(stretch)
        return carry, tape

    def choose_together(self, carry: Carry, record: bool) -> tuple[Carry, list[Stretch], Grid]:
        """The whole solve with shared steps, and those steps."""
        attempts: dict[tuple[float, ...], float] = {}  # by where it starts, where the latest attempt ends

        def notify(segment: float, s: float, low: float, ds: float, closes: float) -> None:
            attempts[segment, s, low] = 1.0 if closes else s + low + ds
            self._reserve("dense", len(attempts))

        carry, stretch = self._run(carry, 0, 1, record, True, notify=notify)
        grid = Grid.accepted([(int(segment), s + low, end) for (segment, s, low), end in attempts.items()])
        self.count = len(grid)
        return carry, [stretch._replace(stop=self.count)], grid

    def choose_separately(self, carry: Carry, record: bool) -> tuple[Carry, list[Stretch]]:
        """The whole solve with steps for each sample."""
        tape, length = (
            list[Stretch](),
            _SHORT_RUN if self.runner.regroups and self.plan.method.estimates else _FIRST_RUN,
        )
        while not tape or values(carry["active"]).any():
            carry, stretch = self._run(carry, self.count, self.count + length, record, True)
            self.count, length = stretch.stop, min(max(2 * length, _FIRST_RUN), _LONGEST_RUN)
            tape.append(stretch)
        return carry, tape


class Adjoint(Sweeps):
    """The backward pass, and the steps that it takes again.

    Args:
        method: the plan's, with the gradients that are wanted.
        cotangents: of the results, by the names of their arrays.
        for_start: whether "mu" is wanted at the start.
    """

    def __init__(
        self, plan: Plan, runner: Runner, method: Method, cotangents: dict[str, Any], count: int, for_start: bool
    ) -> None:
        super().__init__(plan, runner)
        self.method, self.count, self._for_start, self._arrays = method, count, for_start, cotangents
        self._time_bars: list[tuple[Callable[[Tensor], Tensor], Tensor]] = []
        self.controls_bar: Tensor | None = None
        if method.for_controls:
            controls, real = plan.inputs.controls, plan.like.dtype
            dtype = real.to_complex() if controls.is_complex() else real
            self.controls_bar = cotangents["u bar"] = controls.new_zeros(controls.shape, dtype=dtype)
        if method.for_t and method.per_sample:
            cotangents["bounds bar"] = self._time_bar(
                lambda t: plan.bounds(plan.options.split_times(t)[0]), len(plan.t) - 1, 3
            )
        if method.for_t and method.interpolates:
            fractions = lambda t: located(*plan.options.split_times(t))[1]  # noqa: E731
            cotangents["queries bar"] = self._time_bar(fractions, len(plan.inputs.t) - len(plan.t))

    def _time_bar(self, function: Callable[[Tensor], Tensor], count: int, *shape: int) -> Tensor:
        """An array for each sample's cotangent of a function of t."""
        self._time_bars.append((function, self.plan.like.new_zeros(count, *self.plan.batch, *shape)))
        return self._time_bars[-1][1]

    def retreat(self, tape: Sequence[Stretch], carry: Carry) -> Carry:
        """Carry "mu" back over the steps of a tape. Without it among the variables, those steps end the solve."""
        plan, method = self.plan, self.method
        for start, stop, own in reversed(tape):
            arrays = Arrays(self._arrays, plan.array, start, stop)
            if method.for_t and method.scheduled:
                for name, of, size in (("h", plan.sizes, 1), ("times", plan.times, len(method.scheme.nodes))):
                    arrays[f"{name} bar"] = self._time_bar(
                        partial(_of_steps, plan, of, start, stop), stop - start, size
                    )
            lines = plan.lines(start, stop, Flags("mu" not in carry, False, True, self._for_start or start > 0), True)
            carry = carry | self.runner.backward(method, lines, carry, arrays, own)
        return carry

    def t_bar(self) -> Tensor | None:
        if not self.method.for_t:
            return None
        return self.plan.time_gradient(self._time_bars) if self._time_bars else torch.zeros_like(self.plan.inputs.t)


def _of_steps(plan: Plan, function: Callable[..., Tensor], start: int, stop: int, t: Tensor) -> Tensor:
    return function(plan.options.split_times(t)[0], start, stop)
