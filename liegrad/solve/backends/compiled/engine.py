"""The compiled back end: the functions of `step.py`, with the field inside, as one compiled call for each step."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.recording import Evaluation
from liegrad.solve.adaptive import Controller, error_of
from liegrad.solve.backends.compiled.compiler import Compiler, Work
from liegrad.solve.backends.compiled.tracing import Tensors
from liegrad.solve.backends.eager import Chunk, EagerEngine, pull_field, scaling
from liegrad.solve.engine import Engine, Evaluate, Field, Plan
from liegrad.solve.grid import Grid
from liegrad.solve.invariance import check_invariant
from liegrad.solve.options import Options
from liegrad.solve.problem import Inputs, Problem
from liegrad.solve.step import Parts, adjoint_step, linearize, step


class Steps:
    """The functions to compile. They take and return flat lists of tensors, and know no sizes."""

    def __init__(self, plan: Plan, options: Options, for_t: bool, for_controls: bool) -> None:
        self.atlas, self.tableau, self.options = plan.atlas, plan.tableau, options
        self.for_t, self.for_controls, self.factors = for_t, for_controls, len(plan.atlas.charts)

    def forward(
        self, fields: Sequence[Evaluate], leaves: Parts, times: Tensor, h: Tensor, u: Tensor | None, *g: Tensor
    ) -> Tensors:
        """g⁺ and the ξᵢ. An adaptive method adds its error estimate, for each factor."""
        tableau = self.tableau
        count = len(tableau.b) if self.options.adaptive else tableau.stages
        end, velocities, rates = step(self.atlas, tableau, lambda i, x: fields[0](times[i], u, *x), h, g, count)
        return [*end, *velocities, *(error_of(tableau, rates) if self.options.adaptive else ())]

    def backward(
        self,
        fields: Sequence[Evaluate],
        leaves: Parts,
        times: Tensor,
        h: Tensor,
        u: Tensor | None,
        xi: Tensor,
        mu: Tensor,
        *rest: Tensor,
    ) -> Tensors:
        """μ, the gradients of the stage times, h, u and the leaves, and what `left_invariant` must be checked on.

        `rest` has g, g⁺ and the loss's gradient at g⁺, for each factor.
        """
        atlas, n, invariant = self.atlas, self.factors, self.options.invariant
        g, end, cotangents = rest[:n], rest[n : 2 * n], rest[2 * n :]
        totals: list[Any] = [None] * (2 + len(leaves))
        for_times = [torch.zeros_like(times[0])] * len(times)
        doubts: list[Tensor | None] = []

        def pull(i: int, state: Parts, w: Tensor) -> Tensors:
            scaled = h * w
            _, (for_time, for_u, *grads) = pull_field(
                fields[0], leaves, times[i], u, state, scaled, self.for_t, self.for_controls
            )
            for_h = (w * xi[i]).sum(-1).sum_to_size(times.shape[1:]) if self.for_t else None
            for j, grad in enumerate([for_h, for_u, *grads[n:]]):
                if grad is not None:
                    totals[j] = grad if totals[j] is None else totals[j] + grad
            if for_time is not None:
                for_times[i] = for_time
            if any(declared and grad is not None for declared, grad in zip(invariant, grads, strict=False)):
                doubts.extend([scaled, *state, *grads[:n]])
            return [None if invariant and invariant[f] else grads[f] for f in range(n)]

        losses = (c.group.covector(x, grad) for c, x, grad in zip(atlas.charts, end, cotangents, strict=True))
        parts = [x + loss for x, loss in zip(atlas.split(mu), losses, strict=True)]
        parts = list(adjoint_step(atlas, self.tableau, pull, *linearize(atlas, self.tableau, h, g, xi.unbind()), parts))
        return [atlas.join(parts), torch.stack(for_times) if self.for_t else None, *totals, *doubts]


class Programs:
    """One solve's compiled step and, if it is differentiable, adjoint step. They need nothing of the field any more."""

    def __init__(self, plan: Plan, options: Options, compiler: Compiler, inputs: Inputs, needs: Inputs | None) -> None:
        g, u = inputs.state, None if inputs.controls is None else inputs.controls[0]
        first = replace(plan, grid=Grid.accepted([(0, 0, 1)]))
        times, h = first.times(0, 1)[0], scaling(first.sizes(0, 1))[0]
        time_axis, stage_axis = (None, None) if plan.t.dim() == 1 else (0, 1)

        def work(function: Any, shared: Sequence[Any], axes: Sequence[int | None], *batched: Any) -> Work:
            return Work(function, [*shared, *batched], [*axes, *[0] * len(batched)])

        steps = Steps(plan, options, bool(needs and needs.t), bool(needs and needs.controls))
        key = plan.group, plan.tableau, plan.retraction
        self.forward = compiler.compile(("step", *key), work(steps.forward, [times, h], [stage_axis, time_axis], u, *g))
        if needs is not None:
            w = plan.like.new_zeros(*compiler.batch, plan.group.dim)
            xi = w.expand(plan.tableau.stages, *w.shape)
            self.backward = compiler.compile(
                ("adjoint step", *key, steps.for_t, steps.for_controls, options.invariant),
                work(steps.backward, [times, h, u, xi], [stage_axis, time_axis, 0, 1], w, *g, *g, *g),
            )


class CompiledEngine(EagerEngine):
    """The eager engine's bookkeeping around compiled steps."""

    programs: Programs

    def step(self, index: int, times: Tensor, h: Tensor, u: Tensor | None, g: Parts) -> tuple[Parts, Sequence[Tensor]]:
        results: Any = self.programs.forward(times, h, u, *g)
        return results[: len(g)], results[len(g) : len(g) + self.plan.tableau.stages]

    def retreat(self, tape: Any, start: int, stop: int, mu: Tensor, cotangents: Tensors) -> Tensor:
        for chunk in reversed(tape):
            mu = self._go_back(chunk, mu, cotangents)
        return mu

    def _go_back(self, chunk: Chunk, mu: Tensor, cotangents: Tensors) -> Tensor:
        grid, count = self.plan.grid, len(self.leaves)
        states = list(zip(*(x.unbind() for x in chunk.states), strict=True))
        zeros, timing = tuple(torch.zeros_like(x) for x in states[0]), []
        first, ends = grid.interval[chunk.start] + 1, int((grid.output[chunk.start : chunk.stop] >= 0).sum())
        rows = (
            [zero] * ends if x is None else x[first : first + ends] for x, zero in zip(cotangents, zeros, strict=True)
        )
        losses = list(zip(*rows, strict=True))
        steps = zip(self.schedule(chunk.start, chunk.stop), chunk.velocities.unbind(), strict=True)
        for (index, times, h, u), xi in reversed(list(steps)):
            k, loss = index - chunk.start, zeros if grid.output[index] < 0 else losses.pop()
            results: Any = self.programs.backward(times, h, u, xi, mu, *states[k], *states[k + 1], *loss)
            mu, for_times, for_h, for_u = results[:4]
            self.add_gradients(index, for_u, results[4 : 4 + count])
            if self.for_t:
                timing.append((for_times, for_h))
            n, doubts = len(zeros), results[4 + count :]
            for i in range(0, len(doubts), 1 + 2 * n):
                w, *rest = doubts[i : i + 1 + 2 * n]
                check_invariant(self.atlas, self.invariant, rest[:n], rest[n:], w)
        if timing:
            self.add_time_gradient(chunk, *(torch.stack(part[::-1]) for part in zip(*timing, strict=True)))
        return mu


class CompiledController(Controller):
    """Tries compiled steps. Each evaluates its own first stage."""

    programs: Programs

    def attempt(
        self, times: Tensor, h: Tensor, u: Tensor | None, g: Parts, first: Tensor
    ) -> tuple[Parts, Sequence[Tensor], Parts]:
        results: Any = self.programs.forward(times, h, u, *g)
        self.evaluations += len(times)
        return results[: len(g)], results[len(g) : -len(g)], results[-len(g) :]


class CompiledProblem(Problem):
    """A solve on the compiled back end. Second derivatives go through the recording itself, as on the eager one."""

    def __init__(self, options: Options, field: Field | None, first: Evaluation) -> None:
        super().__init__(options, field)
        self.stats.backend = "compiled"
        batch = options.group.batch_shape(options.group.join(first.inputs[2:]))
        self._compiler = Compiler([first], batch, first.recording.device)
        self._programs: Programs | None = None

    def forward(self, inputs: Inputs, evaluate: Evaluate | None = None) -> tuple[Tensor, ...]:
        self._needs = self.unflatten([x is not None and x.requires_grad for x in inputs.flat()])
        return super().forward(inputs, evaluate)

    def _solve(self, plan: Plan, evaluate: Evaluate, inputs: Inputs, outputs: Parts) -> None:
        if inputs.state[0].numel():  # or else there is nothing to compute
            needs = self._needs if self.differentiable else None
            self._programs = Programs(plan, self.options, self._compiler, inputs, needs)
        super()._solve(plan, evaluate, inputs, outputs)

    def _engine(self, plan: Plan, evaluate: Evaluate, controls: Tensor | None, **backward: Any) -> Engine:
        if self._programs is None:
            return super()._engine(plan, evaluate, controls, **backward)
        engine = CompiledEngine(plan, evaluate, controls, **backward)
        engine.programs = self._programs
        return engine

    def _controller(self, plan: Plan, evaluate: Evaluate, controls: Tensor | None) -> Controller:
        if self._programs is None:
            return super()._controller(plan, evaluate, controls)
        controller = CompiledController(plan, evaluate, controls, self.options)
        controller.programs = self._programs
        return controller
