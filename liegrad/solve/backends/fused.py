"""The fused back end: a whole range of steps, or its adjoint, in one call of the kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.fused.machine import Machine
from liegrad.fused.program import ZEROS, Array, Memory, Program, at_precision, schedule
from liegrad.solve.adaptive import Controller
from liegrad.solve.backends.routines import OUTPUT, RENORMALIZES, Routines
from liegrad.solve.engine import Engine, Evaluate, Field, Gradients, Inputs, Plan
from liegrad.solve.grid import Grid
from liegrad.solve.options import Options
from liegrad.solve.problem import Problem
from liegrad.solve.step import RENORMALIZE_EVERY, Parts

# A rollout without a tape goes in calls of this size, which bounds the memory of step sizes and lets Ctrl-C through.
_SAMPLE_STEPS_A_CALL = 2**20


class FusedEngine:
    """An `Engine` on the kernel. It has its own copy of the field's tensors."""

    def __init__(
        self,
        routines: Routines,
        tensors: Sequence[Tensor],
        numbers: Sequence[float],
        samples: int,
        plan: Plan,
        controls: Tensor | None,
    ) -> None:
        self.plan, self.controls, self.samples = plan, controls, samples
        self.programs = routines.programs(Machine.of(plan.like.element_size(), samples))
        self.memory, self.names = Memory(routines.lowering, tensors, samples, numbers), routines.names
        self.learned, self.held = routines.learned, ZEROS
        if controls is not None and controls.numel():
            self.held = Array.of(at_precision(controls, plan.like.dtype), samples, len(controls))
        self._t_bar: Tensor | None = None
        self._controls_bar: Tensor | None = None

    def _steps(self, start: int, stop: int, outputs: bool, record: bool) -> tuple[np.ndarray, dict[str, Array]]:
        """The schedule of a range of steps, and the arrays that each of them reads."""
        plan, count, places = self.plan, stop - start, np.arange(stop - start)
        ends = plan.grid.output[start:stop] if outputs else -1
        lines = schedule(places, places + 1, plan.grid.interval[start:stop], ends, -1, 0 if record else -1)
        lines[(-start - 1) % RENORMALIZE_EVERY :: RENORMALIZE_EVERY, RENORMALIZES] = 0
        clocks = self.samples if plan.t.dim() > 1 else 1
        arrays = {"u": self.held, "h": Array.of(plan.sizes(start, stop), clocks, count)}
        if self.programs.timed:
            arrays["times"] = Array.of(plan.times(start, stop).movedim(1, -1), clocks, count)
        return lines, arrays

    def advance(self, state: Parts, start: int, stop: int, outputs: Parts | None, record: bool) -> tuple[Parts, Any]:
        programs, samples, dtype = self.programs, self.samples, self.plan.like.dtype
        end, length = (
            [x.new_empty(x.shape) for x in state],
            stop - start if record else max(1, _SAMPLE_STEPS_A_CALL // samples),
        )
        for first in range(start, stop, length):
            lines, arrays = self._steps(first, min(first + length, stop), outputs is not None, record)
            for name, count, sizes in (
                ("states", length + 1, programs.state),
                ("velocities", length, programs.velocities),
            ):
                arrays[name] = (
                    Array.tape(programs.machine, dtype, samples, count, sum(sizes.values())) if record else ZEROS
                )
            tape = lines, arrays.copy()
            for i, name in enumerate(self.names):
                arrays[name] = Array.of(state[i] if first == start else end[i], samples)
                arrays[f"{name} end"] = Array.of(end[i], samples)
                arrays[f"{name} outputs"] = ZEROS if outputs is None else Array.of(outputs[i], samples, len(outputs[i]))
            programs.forward.run(self.memory, lines, arrays)
        return end, tape if record else None

    def retreat(self, tape: Any, start: int, stop: int, mu: Tensor, cotangents: Sequence[Tensor | None]) -> Tensor:
        plan, samples, program, count = self.plan, self.samples, self.programs.backward, stop - start
        lines, arrays, end = (
            tape[0][::-1].copy(),
            tape[1].copy(),
            torch.empty_like(mu, memory_format=torch.contiguous_format),
        )
        lines[:, OUTPUT] = plan.grid.output[start:stop][::-1]
        arrays |= {"mu": Array.of(mu, samples), "mu end": Array.of(end, samples)}
        for name, x in zip(self.names, cotangents, strict=True):
            arrays[f"{name} bar"] = ZEROS if x is None else Array.of(x, samples, len(x))
        if "u bar" in program.arrays and self.controls is not None:
            if self._controls_bar is None:
                self._controls_bar = at_precision(self.controls.new_zeros(self.controls.shape), mu.dtype)
            arrays["u bar"] = Array.of(self._controls_bar, samples, len(self.controls))
        if "h bar" in program.arrays:
            for name, entries in (("h bar", 1), ("times bar", len(plan.tableau.c))):
                arrays[name] = Array.of(mu.new_empty(count, *mu.shape[:-1], entries), samples, count)
        program.run(self.memory, lines, arrays)
        if "h bar" in arrays:
            bars = [arrays[name].owner for name in ("times bar", "h bar")]
            times_bar, sizes_bar = bars if plan.t.dim() > 1 else (x.view(count, samples, -1).sum(1) for x in bars)
            t_bar = plan.time_gradient(start, stop, times_bar.movedim(-1, 1), sizes_bar.squeeze(-1))
            self._t_bar = t_bar if self._t_bar is None else self._t_bar + t_bar
        return end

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
        self.engine, self._line = engine, schedule(0, 0, 0)

    def _call(
        self, program: Program, given: dict[str, Any], times: Tensor, g: Parts, results: dict[str, Tensor]
    ) -> None:
        engine, clocks = self.engine, self.engine.samples if self.plan.t.dim() > 1 else 1
        arrays = {"times": Array.of(times.movedim(0, -1), clocks), "h": Array.of(given.pop("h"), clocks)}
        for name, x in (*zip(engine.names, g, strict=True), *given.items(), *results.items()):
            arrays[name] = (
                ZEROS if x is None or not x.numel() else Array.of(at_precision(x, times.dtype), engine.samples)
            )
        program.run(engine.memory, self._line, arrays)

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


class FusedProblem(Problem):
    """A solve on the kernel. Second derivatives go through the field's recording, as on the eager back end."""

    def __init__(
        self,
        options: Options,
        field: Field | None,
        grid: Grid | None,
        routines: Routines,
        numbers: Sequence[float],
        samples: int,
    ) -> None:
        super().__init__(options, field, grid)
        self.stats.backend, self._routines, self._numbers, self._samples = "fused", routines, numbers, samples

    def _bound(self, tensors: Sequence[Tensor]) -> Evaluate:
        return torch.empty if self.field is None else super()._bound(tensors)

    def _solve(self, plan: Plan, evaluate: Evaluate, inputs: Inputs, outputs: Parts) -> None:
        self._kernel = FusedEngine(self._routines, inputs.tensors, self._numbers, self._samples, plan, inputs.controls)
        super()._solve(plan, evaluate, inputs, outputs)

    def _engine(self, plan: Plan, evaluate: Evaluate, controls: Tensor | None, **backward: Any) -> Engine:
        return self._kernel

    def _controller(self, plan: Plan, evaluate: Evaluate, controls: Tensor | None) -> Controller:
        return FusedController(self._kernel, self.options)

    def _backward_engine(self, inputs: Inputs, needs: Inputs) -> Engine:
        self._kernel.plan = self._plan(inputs)  # adaptive steps were not known when it was made
        return self._kernel
