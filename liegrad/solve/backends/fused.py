"""The fused back end: a whole run of the driver in one call of the kernel."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.fused.gate import ZEROS, Array, Tape
from liegrad.fused.machine import Machine
from liegrad.fused.memory import Memory
from liegrad.fused.program import Program
from liegrad.fused.schedule import Schedule
from liegrad.lowering.errors import RefusedValue
from liegrad.solve.backends.cache import Refusal, Request, programs
from liegrad.solve.backends.routines import Loop, Routines
from liegrad.solve.engine import Evaluate, Functions, Inputs, Point
from liegrad.solve.grid import Grid
from liegrad.solve.method import Method
from liegrad.solve.options import Options
from liegrad.solve.plan import Arrays, Lines, Plan, Rows, Shared
from liegrad.solve.problem import Problem
from liegrad.solve.sweeps import Carry, Runner

__all__ = ["FusedProblem", "Routines"]

_BARRIERS = 2


def _schedule(lines: Lines, rejoined: int = -1) -> Schedule:
    """The lines, with a column for each barrier that says whether the run goes on from it."""
    if rejoined not in lines.forms:
        lines.forms[rejoined] = Schedule.of(*lines.table.T, *((i == rejoined) - 1 for i in range(_BARRIERS)))
    return lines.forms[rejoined]


class _Given(dict[str, Array]):
    """A program's arrays. The gate asks only for those that the run's lines reach."""

    partial = False

    def __init__(self, loop: Loop, carry: Carry, arrays: Arrays, batch: torch.Size, dtype: torch.dtype) -> None:
        self._loop, self._carry, self._arrays, self._batch, self._dtype = loop, carry, arrays, batch, dtype
        self._samples, self.returned = batch.numel(), dict[str, Any]()

    def __missing__(self, key: str) -> Array:
        loop, found = self._loop, ZEROS
        if key in loop.arrays:
            name, part = loop.arrays[key]
            x = self._arrays[name]
            if type(x) is Shared:
                found = x.tensor, 1, x.tensor.shape[0]
            elif (x := x.parts[part or 0] if type(x) is Rows else x if part is None else x[part]) is not None:
                found = x, self._samples, x.shape[0]
        elif key in loop.given:
            name, part = loop.given[key]
            found = self._carry[name] if part is None else self._carry[name][part], self._samples, 1
        else:
            (name, part), (shape, dtype) = loop.returned[key], loop.forms[key]
            x = torch.empty((*self._batch, *shape), dtype=dtype if dtype.is_complex else self._dtype, device="cpu")
            if self.partial:  # the samples that it leaves out keep what they have
                x.copy_(self._carry[name] if part is None else self._carry[name][part])
            self.returned[name] = x if part is None else [*self.returned.get(name, ()), x]
            found = x, self._samples, 1
        self[key] = found
        return found


class FusedRunner:
    """A `Runner`. It has its own copy of the tensors, and its gradients start at zero."""

    def __init__(self, routines: Routines, memory: Memory, batch: torch.Size) -> None:
        self.routines, self.memory, self._batch, self._dtype = routines, memory, batch, routines.lowering.dtype
        self._machine, self._alarm = Machine.of(self._dtype.itemsize, memory.samples // memory.sites), False

    def _tape(self, indices: int, rows: int) -> Tape:
        return Tape(self._machine, self.memory.samples, indices, rows, self.memory.sites)

    def forward(
        self, method: Method, lines: Lines, carry: Carry, arrays: Arrays, notify: Callable[..., None] | None = None
    ) -> tuple[Carry, Any]:
        loop = self.routines.loops[method, False]
        program, given = (
            self.routines.program(loop, self._machine),
            _Given(loop, carry, arrays, self._batch, self._dtype),
        )
        tape = given["tape"] = self._tape(lines.count + 1, loop.rows) if lines.flags.taped else None
        if loop.barriers:
            self._together(loop, program, lines, given, notify)
            return given.returned, None
        order = self._order(carry) if method.per_sample and not lines.flags.starts else None
        given.partial = order is not None
        self._alarm = program.run(self.memory, _schedule(lines), given, order)
        return given.returned, (tape, order)

    @property
    def regroups(self) -> bool:
        return self.memory.samples > self._machine.width

    def _order(self, carry: Carry) -> np.ndarray | None:
        """The active samples by the size of their steps. A tile runs until its last sample has ended."""
        active = np.flatnonzero(carry["active"].numpy())
        return active[carry["size"].numpy().ravel()[active].argsort(kind="stable")] if len(active) else None

    def _together(self, loop: Loop, program: Program, lines: Lines, given: _Given, notify: Any) -> None:
        """Run from barrier to barrier. The kernel takes one tile at a time, so only here is the whole batch in view."""
        samples, barrier, empty = self.memory.samples, -1, partial(torch.empty, dtype=self._dtype, device="cpu")
        given["held"], buffers = self._tape(1, loop.held), []
        for i, (count, noted) in enumerate(loop.barriers):
            buffers.append((empty(samples, count), empty(samples, noted), empty(count)))
            for name, x in zip(("offered", "note", "shared"), buffers[-1], strict=True):
                given[f"{name} {i}"] = x, samples if x.dim() > 1 else 1, 1
        views = [[x.numpy() for x in each] for each in buffers]
        growing = [key for key, (name, _) in loop.arrays.items() if name.startswith("dense")]
        while program.run(self.memory, _schedule(lines, barrier), given):
            barrier = min(barrier + 1, len(views) - 1)
            offered, note, shared = views[barrier]
            offered.max(0, out=shared)
            if note.size:
                notify(*note[0].tolist())
            for key in growing:
                given.pop(key, None)

    def backward(self, method: Method, lines: Lines, carry: Carry, arrays: Arrays, tape: Any) -> Carry:
        loop = self.routines.loops[method, True]
        given = _Given(loop, carry, arrays, self._batch, self._dtype)
        given["tape"], order = tape
        given.partial = order is not None
        self.routines.program(loop, self._machine).run(self.memory, _schedule(lines).reversed(), given, order)
        return given.returned

    def finite(self, carry: Carry) -> bool:
        return not self._alarm

    def gradients(self) -> Sequence[Tensor | None]:
        return [x for x, learned in zip(self.memory.gradients(), self.routines.learned, strict=False) if learned]


def _grafted(value: Tensor, x: Tensor) -> Tensor:
    """The value that x had, with the derivatives of x."""
    return value + (x - x.detach()) if x.requires_grad else value


class FusedProblem(Problem):
    """A solve on the kernel. Second derivatives go through the recordings, as on the eager back end.

    Args:
        numbers: the Python floats that the functions take after their tensors.
        request: under which the routines are kept, if a derivative may be taken.
    """

    tapes_shared_steps = False

    def __init__(
        self,
        options: Options,
        functions: Functions | None,
        grid: Grid | None,
        routines: Routines,
        numbers: Sequence[float],
        batch: torch.Size,
        key: Any = None,
    ) -> None:
        super().__init__(options, functions, grid)
        self.stats.backend, self._routines, self._numbers, self._batch = "fused", routines, numbers, batch
        self._key, self.may_leave_group = key, not routines.closed_form

    def keep(self, inputs: Inputs) -> tuple[Any, ...]:
        """The kernel copies the tensors itself. A leaf keeps its place in the graph whatever is done to it."""
        self._tensors = [x if x.grad_fn is None else x.clone() for x in inputs.tensors]
        return *inputs._replace(tensors=()).copied(), *self._tensors

    def kept(self, ctx: Any) -> Sequence[Any]:
        assert self._solved is not None
        pairs = zip(self._tensors, self._memory.tensors(), strict=True)
        return *self._solved.flat(), *(_grafted(value, x) for x, value in pairs)

    def _own(self, inputs: Inputs) -> Inputs:
        routines, batch = self._routines, self._batch
        self._memory = Memory(routines.lowering, inputs.tensors, batch.numel(), self._numbers, routines.grid(batch))
        return Inputs(inputs.t, inputs.controls, inputs.state)

    def _values(self) -> Inputs:
        assert self._solved is not None
        return self._solved._replace(tensors=self._memory.tensors())

    def _runner(self, evaluate: Evaluate | None = None, records: bool = False) -> Runner:
        return FusedRunner(self._routines, self._memory, self._batch)

    def _backward_runner(self, needs: Inputs) -> Runner:
        return FusedRunner(self._routines, self._memory.fork(), self._batch)

    def _moving(self, directions: Inputs) -> list[int]:
        return [i for i, learned in enumerate(self._routines.learned) if learned]  # so that one lowering serves all

    def _vary(self, plan: Plan, functions: Functions, tensors: Sequence[Tensor], sweep: Callable[[Runner], Any]) -> Any:
        inputs, key = plan.inputs, (self._key, plan.method, self._batch)
        example = Point(*self.options.first_arguments(inputs))

        def lower() -> Routines:
            eta = plan.method.atlas.split(plan.like.new_zeros(*self._batch, plan.method.group.dim))
            variables = {"g": inputs.state, "u": None if inputs.controls is None else inputs.controls[0], "eta": eta}
            given = [*tensors, *map(example.t.new_tensor, self._numbers)]
            return Routines(plan.method, None, functions, given, example, variables, False)

        routines = programs.known(key) or programs.routines(Request.alone(key, self._batch), lower, 0, True)
        if not isinstance(routines, Refusal):
            try:
                memory = Memory(routines.lowering, tensors, self._batch.numel(), self._numbers)
                return sweep(FusedRunner(routines, memory, self._batch))
            except RefusedValue:
                pass
        return super()._vary(plan, functions, tensors, sweep)
