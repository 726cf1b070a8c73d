"""One solve: its forward pass on a back end, and the sweeps that differentiate it."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from liegrad.capture.modes import full_precision, ordinary, outside_inference_mode, own_graphs, tracked
from liegrad.solve.backends.eager import EagerRunner
from liegrad.solve.backends.eager_arrays import assembled
from liegrad.solve.checkpoints import Checkpoints
from liegrad.solve.engine import Evaluate, Functions, Inputs
from liegrad.solve.evaluations import covectors
from liegrad.solve.failures import blow_up, check_on_group, check_status
from liegrad.solve.grid import Grid
from liegrad.solve.options import Options, SolverStats
from liegrad.solve.plan import Plan, Rows, Shared
from liegrad.solve.steppers.explicit import Explicit
from liegrad.solve.steppers.varied import Varied
from liegrad.solve.summary import Summary
from liegrad.solve.sweeps import Adjoint, Carry, Runner, Stretch, Sweeps
from liegrad.solve.variation import jvp_by_vjp

_Kept: TypeAlias = Checkpoints | list[Stretch] | None  # with None, the backward takes all steps again


class Impatient(Exception):
    """An eager solve whose steps were not known has turned out to be long enough for the kernel."""


def _impatient(evaluate: Evaluate, patience: int) -> Evaluate:
    calls = itertools.count()

    def counted(*arguments: Any) -> Any:
        if next(calls) > patience:
            raise Impatient
        return evaluate(*arguments)

    return counted


class Problem:
    """What `SymplecticAdjoint` solves. After the forward it also holds what the backward needs: states, and no graph.

    Its results are the parts of the arrays of `Plan.results`. With steps for each sample, the state at which each has
    stopped and their `Summary` follow, each with a first axis of length one.

    Args:
        functions: the user's, replayable. Without them, `forward` must be given an `Evaluate`.
        differentiable: whether a derivative may be taken, if there are functions.
        grid: the steps, if they are already chosen.
    """

    tapes_shared_steps = may_leave_group = True
    patience: int | None = None
    """The evaluations after which the forward pass raises `Impatient`."""

    def __init__(
        self, options: Options, functions: Functions | None, grid: Grid | None = None, differentiable: bool = True
    ) -> None:
        self.options, self.functions, self.grid = options, functions, grid
        self.differentiable = differentiable and functions is not None
        self.stats = SolverStats(backend="eager")
        self._solved: Inputs | None = None
        self._ahead: tuple[Tensor, ...] | None = None
        self._kept: _Kept = None
        self._summary: Summary | None = None

    def unflatten(self, flat: Sequence[Any]) -> Inputs:
        """The inverse of `Inputs.flat`."""
        count = 2 + len(self.options.group.factors)
        return Inputs(flat[0], flat[1], flat[2:count], flat[count:])

    def keep(self, inputs: Inputs) -> tuple[Any, ...]:
        """The Function's arguments, such that any derivative is of the solve that was run, whatever changes later."""
        return inputs.copied()

    def kept(self, ctx: Any) -> Sequence[Any]:
        """Those arguments with their history, for a derivative that is itself differentiated or mapped."""
        return ctx.saved_tensors

    def plan(self, inputs: Inputs) -> Plan:
        return (self.options.planner or Plan)(self.options, inputs, self.grid)

    def _own(self, inputs: Inputs) -> Inputs:
        """Copies: a backward differentiates the solve that was run, whatever is changed meanwhile."""
        given = [x if x is None else x.detach().clone() for x in inputs.flat()[: 2 + len(inputs.state)]]
        return self.unflatten([*given, *(x.detach() for x in inputs.tensors)])

    def _values(self) -> Inputs:
        """The inputs of the forward pass."""
        assert self._solved is not None
        return self._solved

    def _runner(self, evaluate: Evaluate | None = None, records: bool = False) -> Runner:
        tensors = self._values().tensors
        if self.patience is not None and self.functions is not None:
            evaluate = _impatient(partial(self.functions, tensors), self.patience)
        return EagerRunner(self.functions, tensors, (), evaluate, records=records)

    def forward(self, inputs: Inputs, evaluate: Evaluate | None = None, records: bool = False) -> tuple[Tensor, ...]:
        """The results, without a graph."""
        if self._ahead is not None and self._solved is not None:
            self._solved = self._solved._replace(tensors=[x.detach() for x in inputs.tensors])
            results, self._ahead = self._ahead, None
            return results
        m = self.options.method
        if (m.events or m.scheme.iterates) and torch.is_inference_mode_enabled():  # their steps take gradients
            with outside_inference_mode(copying=False):
                return self.forward(inputs._replace(tensors=[*map(ordinary, inputs.tensors)]), evaluate, records)
        self._solved = self._own(inputs)
        self._plan = self.plan(self._solved)
        with full_precision(self._plan.like.device), own_graphs():
            return self._solve(self._plan, self._runner(evaluate, records), False)

    def run_ahead(self, inputs: Inputs, evaluate: Evaluate) -> tuple[Tensor, ...]:
        """The forward pass of functions whose tensors turn up on the way. `forward` then only takes those."""
        with torch.no_grad():
            self._ahead = self.forward(inputs, evaluate, True)
        return self._ahead

    def backprop(self, inputs: Inputs, evaluate: Evaluate) -> tuple[Tensor, ...]:
        """The same steps as ordinary differentiable operations."""
        plan, earlier = self.plan(inputs), self._summary
        with full_precision(plan.like.device):
            results = self._solve(plan, EagerRunner(None, (), (), evaluate, backprop=True), True)
        if earlier is not None and self._summary is not None and (plan.method.dense or plan.method.events):
            self._summary, again = earlier, self._summary
            earlier.check_same(again)
        return results

    def _solve(self, plan: Plan, runner: Runner, backprop: bool) -> tuple[Tensor, ...]:
        if len(plan.t) == 1:
            return self._without_steps(plan, runner)
        m, rows, keeps = plan.method, plan.results(), self.differentiable and not backprop
        sweeps = Sweeps(plan, runner, rows)
        carry, kept = (self._take_steps if m.scheduled else self._choose_steps)(sweeps, keeps)
        results = self._results(plan, rows, sweeps.count if m.scheduled else self.stats.steps, backprop)
        outputs = results[: len(plan.inputs.state)]
        if m.scheduled and not runner.finite(carry):  # a state that is not finite never recovers
            own = plan.failure(outputs, self.stats.backend)
            raise own or blow_up(plan, outputs, None if backprop else Sweeps(plan, runner))
        if self.may_leave_group:
            check_on_group(plan, carry["g"] if m.per_sample else [x[-1] for x in outputs])
        if keeps:
            self._count, self._last, self._kept = sweeps.count, carry, kept
            self._plan = plan if m.scheduled else self.plan(plan.inputs)
            if isinstance(kept, Checkpoints):
                kept.start_from(outputs)
        if m.per_sample and self._summary is not None:
            results += [x.unsqueeze(0).clone() for x in (*carry["g"], self._summary.table)]
        return tuple(results)

    def _take_steps(self, sweeps: Sweeps, keeps: bool) -> tuple[Carry, _Kept]:
        """Scheduled ones. Returns the variables after them and, if it `keeps` them, what the backward starts from."""
        plan, limit, first = sweeps.plan, self.options.checkpoints, {"g": sweeps.plan.inputs.state}
        self.grid = plan.grid
        if keeps and limit is not None and limit < sweeps.count - 1:
            checkpoints = self._checkpoints(sweeps.count, first)
            found: tuple[Carry, _Kept] = checkpoints.advance(sweeps), checkpoints
        else:
            found = sweeps.advance(first, 0, sweeps.count, keeps, ends=False)
        if self.options.method.scheduled or not self.stats.steps:  # or else they were counted when they were chosen
            self.stats.steps, self.stats.evaluations = sweeps.count, sweeps.count * plan.method.scheme.stages
        return found

    def _choose_steps(self, sweeps: Sweeps, keeps: bool) -> tuple[Carry, _Kept]:
        """The same for the others. Checkpoints can be placed only once the number of steps is known."""
        plan, limited, first = sweeps.plan, self.options.checkpoints is not None, {"g": sweeps.plan.inputs.state}
        per_sample, grid = plan.method.per_sample, None
        record = keeps and not limited and (per_sample or self.tapes_shared_steps)
        if per_sample:
            carry, tape = sweeps.choose_separately(first, record)
        else:
            carry, tape, grid = sweeps.choose_together(first, record)
        summary = self._summary = Summary.of(carry, plan.batch)
        check_status(plan, summary, carry["g"])
        summary.count(self.stats)
        self.grid = grid
        if keeps and limited:
            return carry, self._checkpoints(summary.attempts if per_sample else sweeps.count, first)
        return carry, tape if record else None

    def _without_steps(self, plan: Plan, runner: Runner) -> tuple[Tensor, ...]:
        outputs = tuple(torch.stack([x]) for x in plan.inputs.state)
        if not runner.finite({"g": outputs}):
            raise blow_up(plan, outputs, None)
        return outputs

    def _checkpoints(self, count: int, first: Carry) -> Checkpoints:
        assert self.options.checkpoints is not None
        ends_steps = self.grid is not None and not self.options.method.interpolates
        anchors = (np.flatnonzero(self.grid.output >= 0) + 1).tolist() if self.grid and ends_steps else ()
        return Checkpoints(count, first, self.options.checkpoints, anchors)

    def _results(self, plan: Plan, rows: dict[str, Rows], steps: int, backprop: bool) -> list[Tensor]:
        """The parts of the arrays, without the room that they did not need."""
        if len(rows) == 1 and not backprop:
            self._layout = _OUTPUTS
            return [*rows["outputs"].parts]
        found, self._layout = list[Tensor](), [(name, x.single) for name, x in rows.items()]
        for name, x in rows.items():
            count = len(x.parts[0]) if name == "outputs" else max(1, steps)
            if name.startswith("event") and self._summary is not None:
                count = max(1, self._summary.most_events)
            trimmed = x.parts if count == len(x.parts[0]) else [part[:count].clone() for part in x.parts]
            found += assembled(x, plan.batch, count) if backprop else trimmed
        return found

    def ensure_solved(self, inputs: Inputs) -> None:
        """Run the forward pass now, if it has not been run."""
        if self._solved is None:
            self.forward(inputs)

    def _backward_runner(self, needs: Inputs) -> Runner:
        pairs = [*zip(self._values().tensors, needs.tensors, strict=True)]
        tensors = [tracked(x) if needed else x for x, needed in pairs]
        leaves = [x for x, (_, needed) in zip(tensors, pairs, strict=True) if needed]
        runner = EagerRunner(self.functions, tensors, leaves, failures=bool(self._summary and self._summary.failed))
        if self.options.method.scheme.composes:  # a constant term of an energy has the gradient zero, and not None
            runner.gathered.add([*map(torch.zeros_like, leaves)])
        return runner

    def adjoint(self, cotangents: Sequence[Tensor | None], needs: Inputs) -> Inputs:
        """The gradients of the inputs that need one, by the discrete adjoint. None is zero."""
        plan, runner, rest = self._plan, self._backward_runner(needs), iter(cotangents)
        m, state, arrays = plan.method.but(for_t=needs.t, for_controls=needs.controls), plan.inputs.state, {}
        for name, single in self._layout:
            arrays[f"{name} bar"] = next(rest) if single else [next(rest) for _ in state]
        adjoint, kept, carry = Adjoint(plan, runner, m, arrays, self._count, any(needs.state)), self._kept, {}
        with full_precision(plan.like.device):
            if m.per_sample:  # a start that is not finite is the last state too, and has no cotangent
                last, bars = self._last["g"], [x if x is None else x[0] for x in (next(rest) for _ in state)]
                mu = covectors(m, [x.nan_to_num(0, 0, 0) for x in last], bars)
                carry = {"g": last, "mu": mu, "s bar": plan.like.new_zeros(plan.batch)}
            if isinstance(kept, Checkpoints):
                carry = kept.retreat(adjoint, carry)
            else:
                carry = adjoint.retreat(kept or adjoint.advance({"g": state}, 0, self._count, True, False)[1], carry)
            starts: list[Tensor | None] = [None] * len(state)
            if any(needs.state):  # μ₀, plus the loss's own gradient in the first output
                ambient = (c.group.ambient(g, mu) for c, g, mu in zip(m.atlas.charts, state, carry["mu"], strict=True))
                starts = [x if bar is None else x + bar[0] for x, bar in zip(ambient, cotangents, strict=False)]
        found = iter(runner.gradients())
        tensors = [next(found) if needed else None for needed in needs.tensors]
        return Inputs(adjoint.t_bar(), adjoint.controls_bar, starts, tensors)

    def tangent(self, directions: Inputs) -> tuple[Tensor, ...]:
        """The variations of the results. A direction of None is zero."""
        inputs, m, functions = self._values(), self._plan.method, self.functions
        assert functions is not None
        with full_precision(inputs.state[0].device):
            if isinstance(m.scheme, Explicit) and m.scheduled and not m.interpolates:
                return self._by_variational_equation(m.scheme, functions, inputs, directions)
            pairs = zip(inputs.flat(), directions.flat(), strict=True)
            flat = [x if x is None or dx is None else tracked(x.detach()) for x, dx in pairs]
            moving = [(x, dx) for x, dx in zip(flat, directions.flat(), strict=True) if dx is not None]
            with torch.enable_grad():
                results = self.backprop(own := self.unflatten(flat), partial(functions, own.tensors))
            found = jvp_by_vjp(results, [x for x, _ in moving], [dx for _, dx in moving])
            return tuple(torch.zeros_like(y) if dy is None else dy for y, dy in zip(results, found, strict=True))

    def _moving(self, directions: Inputs) -> list[int]:
        return [i for i, dx in enumerate(directions.tensors) if dx is not None]

    def _by_variational_equation(
        self, scheme: Explicit, functions: Functions, inputs: Inputs, directions: Inputs
    ) -> tuple[Tensor, ...]:
        """Nothing is stored but the outputs."""
        moving, (dt, du, d_state, _) = self._moving(directions), directions
        method = self._plan.method.but(scheme=Varied(scheme.tableau, tuple(moving), dt is not None, du is not None))
        plan = _VariedPlan(replace(self.options, method=method), inputs, self.grid)
        plan.directions = directions
        tensors = [tracked(x.detach()) if i in moving else x for i, x in enumerate(inputs.tensors)]
        along = [_or_zero(directions.tensors[i], tensors[i]).detach() for i in moving]
        starts = [_or_zero(dx, x) for x, dx in zip(inputs.state, d_state, strict=True)]
        eta = [c.group.trivialize(x, dx) for c, x, dx in zip(method.atlas.charts, inputs.state, starts, strict=True)]

        def sweep(runner: Runner) -> Sequence[Tensor]:
            sweeps = Sweeps(plan, runner, rows := plan.results())
            sweeps.advance({"g": inputs.state, "eta": eta}, 0, sweeps.count, False, False)
            return rows["outputs"].parts

        outputs = self._vary(
            plan, lambda given, *rest: functions(given[len(along) :], *rest), [*along, *tensors], sweep
        )
        for output, start in zip(outputs, starts, strict=True):
            output[0] = start
        return tuple(outputs)

    def _vary(self, plan: Plan, functions: Functions, tensors: Sequence[Tensor], sweep: Callable[[Runner], Any]) -> Any:
        return sweep(EagerRunner(functions, tensors))


_OUTPUTS = [("outputs", False)]


def _or_zero(direction: Tensor | None, x: Tensor) -> Tensor:
    return torch.zeros_like(x) if direction is None else direction


class _VariedPlan(Plan):
    """Sizes and times are linear in t, so their variations are the sizes and times of its direction."""

    directions: Inputs

    def array(self, name: str, start: int, stop: int) -> Tensor | Shared:
        if name in ("d h", "d times"):
            return self._by_clock((self.sizes if name == "d h" else self.times)(self.directions.t, start, stop))
        return self.directions.controls if name == "d u" else super().array(name, start, stop)
