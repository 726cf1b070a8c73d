"""One solve: its forward pass on a back end, and the two sweeps that differentiate it."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.modes import full_precision, own_graphs, tracked
from liegrad.solve.adaptive import Controller
from liegrad.solve.arguments import all_finite
from liegrad.solve.backends.eager import Chunk, EagerEngine, Stepper, chunk_length
from liegrad.solve.checkpoints import Trail
from liegrad.solve.engine import Engine, Evaluate, Field, Gradients, Inputs, Plan, coordinates_like
from liegrad.solve.failures import blow_up, check_on_group
from liegrad.solve.grid import Grid
from liegrad.solve.options import Options, SolverStats
from liegrad.solve.step import Parts, step
from liegrad.solve.variation import variations

Call = tuple[Any, Sequence[Any]]
"""The key and the arguments of one evaluation of the field."""


class _Reached(Exception):
    """Ends steps at the evaluation that was looked for."""


def _reached(plan: Plan, take_steps: Callable[[], Any]) -> Call | None:
    try:
        with torch.no_grad(), full_precision(plan.like.device):
            take_steps()
    except _Reached as reached:
        return reached.args
    return None


class Problem:
    """What `SymplecticAdjoint` solves. After the forward it also holds what the backward needs: states, and no graph.

    Args:
        field: the field, replayable. None where no derivative will be taken.
        grid: the steps, if they are already chosen.
    """

    def __init__(self, options: Options, field: Field | None, grid: Grid | None = None) -> None:
        self.options, self.field, self.grid = options, field, grid
        self.differentiable = field is not None
        self.stats = SolverStats(backend="eager")
        self._solved: Inputs | None = None
        self._trail: Trail | None = None
        self._ahead: tuple[Tensor, ...] | None = None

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

    def _plan(self, inputs: Inputs) -> Plan:
        options = self.options
        grid = (
            self.grid
            if self.grid is not None
            else Grid.fixed(inputs.t, None if options.adaptive else options.step_size)
        )
        return Plan(options.group, options.tableau, options.retraction, grid, inputs.t, coordinates_like(inputs.state))

    def forward(self, inputs: Inputs, evaluate: Evaluate | None = None) -> tuple[Tensor, ...]:
        """The states at the times t, one tensor `(T, *batch, …)` for each factor. No graph is built."""
        tensors = [x.detach() for x in inputs.tensors]
        if self._ahead is not None and self._solved is not None:
            outputs, self._ahead, self._solved = self._ahead, None, self._solved._replace(tensors=tensors)
            return outputs
        # Copies: a backward differentiates the solve that was run, whatever is changed meanwhile.
        given = [x if x is None else x.detach().clone() for x in inputs.flat()[: 2 + len(inputs.state)]]
        own = self._solved = self.unflatten([*given, *tensors])
        plan = self._plan(own)
        outputs = tuple(x.new_empty(len(own.t), *x.shape) for x in own.state)
        for output, x in zip(outputs, own.state, strict=True):
            output[0] = x
        with full_precision(plan.like.device), own_graphs():
            self._solve(plan, evaluate or self._bound(tensors), own, outputs)
            check_on_group(plan, outputs)
        return outputs

    def run_ahead(self, inputs: Inputs, evaluate: Evaluate) -> tuple[Tensor, ...]:
        """The forward pass of a field whose tensors turn up on the way. `forward` then only takes those."""
        with torch.no_grad():
            self._ahead = self.forward(inputs, evaluate)
        return self._ahead

    def _bound(self, tensors: Sequence[Tensor]) -> Evaluate:
        assert self.field is not None
        return partial(self.field, tensors)

    def _engine(self, plan: Plan, evaluate: Evaluate, controls: Tensor | None, **backward: Any) -> Engine:
        return EagerEngine(plan, evaluate, controls, **backward)

    def _controller(self, plan: Plan, evaluate: Evaluate, controls: Tensor | None) -> Controller:
        return Controller(plan, evaluate, controls, self.options)

    def _solve(self, plan: Plan, evaluate: Evaluate, inputs: Inputs, outputs: Parts) -> None:
        if self.grid is not None or not self.options.adaptive:
            return self._roll_out(self._engine(plan, evaluate, inputs.controls), plan, inputs.state, outputs)
        controller, length = self._controller(plan, evaluate, inputs.controls), chunk_length(plan, inputs.state)
        taped = self.differentiable and controller.tapes and self.options.checkpoints is None
        tape, states, velocities, row = [], [inputs.state], [], 1
        for state, xi, reached in controller.run(inputs.state):
            if reached:
                for output, x in zip(outputs, state, strict=True):
                    output[row] = x
                row += 1
            if taped:
                states.append(state)
                velocities.append(xi)
                if len(velocities) == length or row == len(inputs.t):
                    tape.append(Chunk.of(len(controller.steps) - len(velocities), states, velocities))
                    states, velocities = [state], []
        self._trail = Trail(self._accept(controller), inputs.state, self.options.checkpoints, tape if taped else None)
        self._trail.start_from(outputs)

    def _accept(self, controller: Controller) -> Grid:
        self.grid = Grid.accepted(controller.steps)
        self.stats.steps, self.stats.rejected = len(self.grid), controller.rejected
        self.stats.evaluations = controller.evaluations
        return self.grid

    def _count(self, plan: Plan) -> None:
        self.grid = plan.grid
        self.stats.steps, self.stats.evaluations = len(plan.grid), len(plan.grid) * plan.tableau.stages

    def _roll_out(self, engine: Engine, plan: Plan, state: Parts, outputs: Parts) -> None:
        self._count(plan)
        self._trail = Trail(plan.grid, state, self.options.checkpoints)
        if len(plan.grid) and self.differentiable:
            state = self._trail.advance(engine, outputs)
        elif len(plan.grid):
            state = engine.advance(state, 0, len(plan.grid), outputs, False)[0]
        if not self._finite(state):  # a state that is not finite never recovers
            raise blow_up(plan, outputs, engine)

    def _finite(self, state: Parts) -> bool:
        return all_finite(state)

    def backprop(self, inputs: Inputs, evaluate: Evaluate) -> tuple[Tensor, ...]:
        """The same steps as ordinary differentiable operations."""
        plan, reached = self._plan(inputs), [inputs.state]
        with full_precision(plan.like.device):
            if self.grid is None and self.options.adaptive:
                controller = Controller(plan, evaluate, inputs.controls, self.options)
                reached += [state for state, _, ends in controller.run(inputs.state) if ends]
                self._accept(controller)
            else:
                self._count(plan)
                steps = Stepper(plan, evaluate, inputs.controls).run(inputs.state, 0, len(plan.grid))
                reached += [state for index, state, _ in steps if plan.grid.output[index] >= 0]
        outputs = tuple(torch.stack(part) for part in zip(*reached, strict=True))
        if not all_finite(reached[-1]):
            raise blow_up(plan, outputs, None)
        check_on_group(plan, outputs)
        return outputs

    def second_evaluation(self, inputs: Inputs, first: Tensor) -> Call | None:
        """The evaluation that follows the first, which gave `first`. None if the solve has no other."""

        def evaluate(key: Any, *arguments: Any) -> Tensor:
            if key == (0, 0):
                return first
            raise _Reached(key, arguments)

        plan = self._plan(inputs)
        if self.options.adaptive:
            steps: Iterator[Any] = Controller(plan, evaluate, inputs.controls, self.options).run(inputs.state)
        else:
            steps = Stepper(plan, evaluate, inputs.controls).run(inputs.state, 0, min(2, len(plan.grid)))
        return _reached(plan, lambda: [*steps])

    def last_evaluation(self, outputs: Parts, evaluate: Evaluate) -> Call | None:
        """The last evaluation of the forward pass, found by taking the steps of its last interval again."""
        assert self._solved is not None
        plan, controls = self._plan(self._solved), self._solved.controls
        last, stages = len(plan.grid) - 1, len(plan.tableau.b) if self.options.adaptive else plan.tableau.stages
        start = int(plan.grid.interval.searchsorted(plan.grid.interval[last]))

        def take_steps() -> None:
            state: Parts = [x[-2].detach() for x in outputs]
            if start < last:
                state = self._engine(plan, evaluate, controls).advance(state, start, last, None, False)[0]
            ((_, times, h, u),) = Stepper(plan, evaluate, controls).schedule(last, last + 1)

            def field(i: int, g: Parts) -> Tensor:
                if i == stages - 1:
                    raise _Reached((last, i), (times[i], u, *g))
                return evaluate((last, i), times[i], u, *g)

            step(plan.atlas, plan.tableau, field, h, state, stages)

        return _reached(plan, take_steps)

    def ensure_solved(self, inputs: Inputs) -> Inputs:
        """The inputs of the forward pass, which is run now if it has not been."""
        if self._solved is None:
            self.forward(inputs)
        assert self._solved is not None
        return self._solved

    def _backward_engine(self, inputs: Inputs, needs: Inputs) -> Engine:
        tensors = [tracked(x) if needed else x for x, needed in zip(inputs.tensors, needs.tensors, strict=True)]
        return self._engine(
            self._plan(inputs),
            self._bound(tensors),
            inputs.controls,
            leaves=[x for x, needed in zip(tensors, needs.tensors, strict=True) if needed],
            for_t=needs.t,
            for_controls=needs.controls,
            invariant=self.options.invariant,
        )

    def adjoint(self, cotangents: Sequence[Tensor | None], needs: Inputs) -> Inputs:
        """The gradients of the inputs that need one, by the discrete adjoint. None is zero."""
        inputs = self._solved
        assert inputs is not None
        mu, gathered = self._retreat(inputs, needs, cotangents)
        state = self._start_gradients(mu, cotangents) if any(needs.state) else [None] * len(inputs.state)
        found = iter(gathered.tensors)
        tensors = [next(found) if needed else None for needed in needs.tensors]
        return Inputs(gathered.t if needs.t else None, gathered.controls, state, tensors)

    def _retreat(self, inputs: Inputs, needs: Inputs, cotangents: Sequence[Tensor | None]) -> tuple[Tensor, Gradients]:
        """μ at the start, and what was gathered on the way there."""
        assert self._trail is not None
        group, like, engine = self.options.group, coordinates_like(inputs.state), self._backward_engine(inputs, needs)
        mu = like.new_zeros(*group.batch_shape(group.join(inputs.state)), group.dim)
        with full_precision(like.device):
            try:
                mu = self._trail.retreat(engine, mu, cotangents)
            finally:
                gathered = engine.gradients()
        return mu, gathered

    def _start_gradients(self, mu: Tensor, cotangents: Sequence[Tensor | None]) -> Sequence[Tensor | None]:
        """The ambient gradients of the start: μ₀, plus the loss's own gradient in the first output."""
        assert self._solved is not None
        group = self.options.group
        with full_precision(mu.device):
            ambient = group.split(group.ambient(group.join(self._solved.state), mu))
        return [x if grad is None else x + grad[0] for x, grad in zip(ambient, cotangents, strict=True)]

    def tangent(self, directions: Inputs) -> tuple[Tensor, ...]:
        """The variations of the outputs, by the discrete variational equation. A direction of None is zero."""
        inputs = self._solved
        assert inputs is not None
        tensors = [x if dx is None else tracked(x) for x, dx in zip(inputs.tensors, directions.tensors, strict=True)]
        with full_precision(inputs.state[0].device):
            return variations(self._plan(inputs), self._bound(tensors), inputs._replace(tensors=tensors), directions)
