"""The fused back end: a whole range of steps, or its adjoint, in one call of the kernel."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.fused.gate import ZEROS, Array, Tape, array_of
from liegrad.fused.machine import Machine
from liegrad.fused.memory import Memory, zeros
from liegrad.fused.program import Program
from liegrad.fused.schedule import Schedule
from liegrad.solve.adaptive import Controller
from liegrad.solve.backends.fused_tangent import fused_variations
from liegrad.solve.backends.routines import Method, Routines
from liegrad.solve.engine import Engine, Evaluate, Field, Gradients, Inputs, Plan
from liegrad.solve.failures import blow_up, check_on_group
from liegrad.solve.grid import Grid
from liegrad.solve.options import Options
from liegrad.solve.problem import Problem
from liegrad.solve.step import RENORMALIZE_EVERY, Parts
from liegrad.solve.variation import variations

__all__ = ["FusedProblem", "Method", "Routines"]

# A rollout without a tape goes in calls of so many step sizes, which bounds their memory.
_STEPS_A_CALL = 2**18
_MOST_REMEMBERED_STEPS = 4096
_ONE_LINE = Schedule.of(0, 0, 0)


def _new_schedule(interval: np.ndarray, output: np.ndarray, start: int, outputs: bool, *flags: bool) -> Schedule:
    """The flags say whether the steps are taped, and whether the state after the last is wanted."""
    places = np.arange(len(interval))
    columns = (start + places + 1) % RENORMALIZE_EVERY == 0, outputs and start == 0, *flags
    return Schedule.of(places, places + 1, interval, output if outputs else -1, *(np.where(x, 0, -1) for x in columns))


@lru_cache(maxsize=32)
def _remembered_schedule(interval: bytes, output: bytes, dtype: np.dtype, *rest: Any) -> Schedule:
    return _new_schedule(np.frombuffer(interval, dtype), np.frombuffer(output, dtype), *rest)


@lru_cache(maxsize=32)
def _plain_schedule(grid: Grid, start: int, stop: int, *rest: bool) -> Schedule:
    return _new_schedule(grid.interval[start:stop], grid.output[start:stop], start, *rest)


def _schedule(grid: Grid, start: int, stop: int, *rest: bool) -> Schedule:
    """A training loop takes the same steps in every solve, and so their schedule is made and checked once."""
    if grid.plain and len(grid) < _MOST_REMEMBERED_STEPS:  # such grids are themselves made once
        return _plain_schedule(grid, start, stop, *rest)
    interval, output = grid.interval[start:stop], grid.output[start:stop]
    if stop - start < _MOST_REMEMBERED_STEPS and interval.dtype == output.dtype:
        return _remembered_schedule(interval.tobytes(), output.tobytes(), interval.dtype, start, *rest)
    return _new_schedule(interval, output, start, *rest)


class FusedEngine:
    """An `Engine` on the kernel. It has its own copy of the field's tensors, and writes the first output too."""

    def __init__(
        self,
        routines: Routines,
        tensors: Sequence[Tensor],
        numbers: Sequence[float],
        batch: torch.Size,
        plan: Plan,
        controls: Tensor | None,
    ) -> None:
        samples, self.names = batch.numel(), routines.names
        self.plan, self.controls, self.samples = plan, controls, samples
        self.memory = Memory(routines.lowering, tensors, samples, numbers, routines.grid(batch))
        self.programs = routines.programs(Machine.of(plan.like.element_size(), samples // self.memory.sites))
        self.learned, self.held = routines.learned, ZEROS
        if controls is not None and controls.numel():
            self.held = array_of(controls, samples, len(controls))
        self.blown_up = False
        self._t_bar: Tensor | None = None
        self._controls_bar: Tensor | None = None

    def for_backward(self, plan: Plan) -> "FusedEngine":
        """An engine whose gradients start at zero, whatever another backward pass has left or is gathering."""
        other = object.__new__(FusedEngine)
        other.__dict__ = self.__dict__ | {"plan": plan, "memory": self.memory.fork()}
        return other

    def advance(self, state: Parts, start: int, stop: int, outputs: Parts | None, record: bool) -> tuple[Parts, Any]:
        end = [x.new_empty(x.shape) for x in state]
        return end, self.take_steps(state, start, stop, outputs, record, end)

    def take_steps(
        self, state: Parts, start: int, stop: int, outputs: Parts | None, record: bool, end: Parts | None = None
    ) -> Any:
        """`advance`, which writes the last state to `end` if there is one, and returns only the tape."""
        programs, samples, plan = self.programs, self.samples, self.plan
        clocks = samples if plan.t.dim() > 1 else 1
        length = stop - start if record else max(1, _STEPS_A_CALL // clocks)
        if end is None and length < stop - start:
            end = [x.new_empty(x.shape) for x in state]
        for first in range(start, stop, length):
            last = min(first + length, stop)
            tape = {"u": self.held, "h": array_of(plan.sizes(first, last), clocks, last - first)}
            if programs.timed:
                tape["times"] = array_of(plan.times(first, last).movedim(1, -1), clocks, last - first)
            if record:
                tape["tape"] = Tape(programs.machine, samples, length + 1, programs.rows, self.memory.sites)
            arrays: dict[str, Array] = tape.copy()
            for i, (name, after, output, _) in enumerate(programs.keys):
                arrays[name] = array_of(state[i], samples)
                if end is not None:
                    arrays[after] = array_of(end[i], samples)
                if outputs is not None:
                    arrays[output] = array_of(outputs[i], samples, outputs[i].shape[0])
            lines = _schedule(plan.grid, first, last, outputs is not None, record, end is not None)
            self.blown_up |= programs.forward.run(self.memory, lines, arrays)
            state = end or ()
        return tape if record else None

    def retreat(self, tape: Any, start: int, stop: int, mu: Tensor, cotangents: Sequence[Tensor | None]) -> Tensor:
        """μ is overwritten."""
        plan, samples, program, count = self.plan, self.samples, self.programs.backward, stop - start
        arrays = {**tape, "mu": array_of(mu, samples)}
        for (*_, name), x in zip(self.programs.keys, cotangents, strict=True):
            arrays[name] = ZEROS if x is None else array_of(x, samples, x.shape[0])
        if "u bar" in program.arrays and self.controls is not None:
            if self._controls_bar is None:
                dtype = mu.dtype.to_complex() if self.controls.is_complex() else mu.dtype
                self._controls_bar = zeros(self.controls.shape, dtype)
            arrays["u bar"] = array_of(self._controls_bar, samples, len(self.controls))
        bars = []
        if "h bar" in program.arrays:
            for name, entries in (("times bar", len(plan.tableau.c)), ("h bar", 1)):
                bars.append(mu.new_empty(count, *mu.shape[:-1], entries))
                arrays[name] = array_of(bars[-1], samples, count)
        program.run(self.memory, _schedule(plan.grid, start, stop, True, True, False).reversed(), arrays)
        if bars:
            times_bar, sizes_bar = bars if plan.t.dim() > 1 else (x.view(count, samples, -1).sum(1) for x in bars)
            t_bar = plan.time_gradient(start, stop, times_bar.movedim(-1, 1), sizes_bar.squeeze(-1))
            self._t_bar = t_bar if self._t_bar is None else self._t_bar + t_bar
        return mu

    def gradients(self) -> Gradients:
        gathered = Gradients(
            [x for x, learned in zip(self.memory.gradients(), self.learned, strict=False) if learned],
            self._controls_bar,
            self._t_bar,
        )
        self._t_bar = self._controls_bar = None
        return gathered


class FusedController(Controller):
    """Tries each step in one call of the kernel. The choice stays in Python, since it looks at the whole batch."""

    tapes = False

    def __init__(self, engine: FusedEngine, options: Options) -> None:
        super().__init__(engine.plan, torch.empty, engine.controls, options)
        self.engine = engine

    def _call(
        self, program: Program, given: dict[str, Any], times: Tensor, g: Parts, results: dict[str, Tensor]
    ) -> None:
        engine, clocks = self.engine, self.engine.samples if self.plan.t.dim() > 1 else 1
        arrays = {"times": array_of(times.movedim(0, -1), clocks), "h": array_of(given.pop("h"), clocks)}
        for name, x in (*zip(engine.names, g, strict=True), *given.items(), *results.items()):
            arrays[name] = ZEROS if x is None or not x.numel() else array_of(x, engine.samples)
        program.run(engine.memory, _ONE_LINE, arrays)

    def _field(self, key: tuple[int, int], t: Tensor, u: Tensor | None, g: Parts) -> Tensor:
        self.evaluations += 1
        first = t.new_empty(*self.plan.group.batch_shape(self.plan.group.join(g)), self.plan.group.dim)
        times = t.expand(len(self.plan.tableau.c), *t.shape)
        self._call(self.engine.programs.field, {"h": t, "u": u}, times, g, {"first": first})
        return first

    def attempt(
        self, times: Tensor, h: Tensor, u: Tensor | None, g: Parts, first: Tensor
    ) -> tuple[Parts, Sequence[Tensor], Parts]:
        self.evaluations += len(times) - 1
        end = [x.new_empty(x.shape) for x in g]
        xi, error = h.new_empty(*first.shape[:-1], len(times), first.shape[-1]), h.new_empty(first.shape)
        results = {"xi": xi, "error": error} | {
            f"{name} end": x for name, x in zip(self.engine.names, end, strict=True)
        }
        self._call(self.engine.programs.attempt, {"h": h, "u": u, "first": first}, times, g, results)
        return end, xi.unbind(-2), self.atlas.split(error)


def _grafted(value: Tensor, x: Tensor) -> Tensor:
    """The value that x had, with the derivatives of x."""
    return value + (x - x.detach()) if x.requires_grad else value


class FusedProblem(Problem):
    """A solve on the kernel. Second derivatives go through the field's recording, as on the eager back end."""

    def __init__(
        self,
        options: Options,
        field: Field | None,
        grid: Grid | None,
        routines: Routines,
        numbers: Sequence[float],
        batch: torch.Size,
    ) -> None:
        super().__init__(options, field, grid)
        self.stats.backend, self._routines, self._numbers, self._batch = "fused", routines, numbers, batch

    def keep(self, inputs: Inputs) -> tuple[Any, ...]:
        """The kernel copies the field's tensors itself. A leaf keeps its place in the graph whatever is done to it."""
        self._tensors = [x if x.grad_fn is None else x.clone() for x in inputs.tensors]
        return *inputs._replace(tensors=()).copied(), *self._tensors

    def kept(self, ctx: Any) -> Sequence[Any]:
        pairs = zip(self._tensors, self._kernel.memory.tensors(), strict=True)
        return *self._solved_inputs, *(_grafted(value, x) for x, value in pairs)

    def forward(self, inputs: Inputs, evaluate: Evaluate | None = None) -> tuple[Tensor, ...]:
        t, controls, state, tensors = inputs
        self._solved, self._solved_inputs = Inputs(t, controls, state), (t, controls, *state)
        plan = self._plan(inputs)
        self._kernel = FusedEngine(self._routines, tensors, self._numbers, self._batch, plan, controls)
        outputs = tuple([x.new_empty((t.shape[0], *x.shape)) for x in state])
        if self.grid is None:
            for output, x in zip(outputs, state, strict=True):
                output[0] = x
        if self.grid is None or self.options.checkpoints is not None:
            self._solve(plan, torch.empty, inputs, outputs)
        else:  # with all states kept, one call each way does what the trail would
            self._count(plan)
            self._tape = self._kernel.take_steps(state, 0, len(plan.grid), outputs, self.differentiable)
            if self._kernel.blown_up:
                raise blow_up(plan, outputs, self._kernel)
        if not self._routines.closed_form:  # those stay on the group at any size of step
            check_on_group(plan, outputs)
        return outputs

    def _retreat(self, inputs: Inputs, needs: Inputs, cotangents: Sequence[Tensor | None]) -> tuple[Tensor, Gradients]:
        if self._trail is not None:
            return super()._retreat(inputs, needs, cotangents)
        kernel, group = self._kernel.for_backward(self._kernel.plan), self.options.group
        mu = zeros((*self._batch, group.dim), kernel.plan.like.dtype)
        return kernel.retreat(self._tape, 0, len(kernel.plan.grid), mu, cotangents), kernel.gradients()

    def tangent(self, directions: Inputs) -> tuple[Tensor, ...]:
        assert self._solved is not None and self.field is not None
        pairs = zip(self._kernel.memory.tensors(), self._routines.learned, strict=False)
        inputs = self._solved._replace(tensors=[x.detach().requires_grad_(learned) for x, learned in pairs])
        plan, lowered = self._plan(inputs), self._routines.tangents
        found = fused_variations(lowered, plan, self.field, self._numbers, inputs, directions)
        return found or variations(plan, self._bound(inputs.tensors), inputs, directions)

    def _finite(self, state: Parts) -> bool:
        return not self._kernel.blown_up

    def _engine(self, plan: Plan, evaluate: Evaluate, controls: Tensor | None, **backward: Any) -> Engine:
        self._kernel.plan = plan  # adaptive steps were not known when it was made
        return self._kernel

    def _controller(self, plan: Plan, evaluate: Evaluate, controls: Tensor | None) -> Controller:
        return FusedController(self._kernel, self.options)

    def _backward_engine(self, inputs: Inputs, needs: Inputs) -> Engine:
        return self._kernel.for_backward(self._plan(inputs))
