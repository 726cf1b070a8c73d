"""The eager back end: plain PyTorch, for any field on any device."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from liegrad import internals
from liegrad.solve.charts import Frame
from liegrad.solve.engine import Evaluate, Gradients, Plan
from liegrad.solve.errors import ReplayError
from liegrad.solve.invariance import check_invariant
from liegrad.solve.step import Parts, Stage, adjoint_step, linearize, renormalized, step

_CHUNK_ENTRIES = 200_000  # of stage states whose frames are made in one call; it bounds the working memory


class Chunk(NamedTuple):
    """The tape of n steps: their n + 1 states for each factor, and the ξᵢ as `(n, stages, *batch, dim)`.

    `retaken` says that a backward pass made it, from the recording of the field.
    """

    start: int
    stop: int
    states: Parts
    velocities: Tensor
    retaken: bool = False

    @staticmethod
    def of(start: int, states: Sequence[Parts], velocities: Sequence[Sequence[Tensor]]) -> "Chunk":
        flat = torch.stack([xi for stages in velocities for xi in stages])
        parts = [torch.stack(part) for part in zip(*states, strict=True)]
        return Chunk(start, start + len(velocities), parts, flat.unflatten(0, (len(velocities), len(velocities[0]))))


def chunk_length(plan: Plan, state: Parts) -> int:
    """How many steps are stored, and linearised, together."""
    return max(1, min(128, _CHUNK_ENTRIES // (1 + plan.tableau.stages * sum(x.numel() for x in state))))


def scaling(sizes: Tensor) -> Tensor:
    """Step sizes `(n,)` or `(n, *batch)`, shaped so that each one multiplies coordinates."""
    return sizes if sizes.dim() == 1 else sizes.unsqueeze(-1)


class Stepper:
    """Takes the steps of a plan, differentiably if the field is."""

    def __init__(self, plan: Plan, evaluate: Evaluate, controls: Tensor | None) -> None:
        self.plan, self.atlas, self.evaluate, self.controls = plan, plan.atlas, evaluate, controls

    def schedule(self, start: int, stop: int) -> list[tuple[int, Tensor, Tensor, Tensor | None]]:
        """For each step: its index, stage times, size and control."""
        plan, held = self.plan, [None] * (stop - start)
        if self.controls is not None:
            interval = plan.grid.interval[start:stop]
            rows = self.controls[interval[0] : interval[-1] + 1].unbind()
            held = [rows[i] for i in interval - interval[0]]  # type: ignore[misc]
        return list(
            zip(range(start, stop), plan.times(start, stop), scaling(plan.sizes(start, stop)), held, strict=True)
        )

    def step(self, index: int, times: Tensor, h: Tensor, u: Tensor | None, g: Parts) -> tuple[Parts, Sequence[Tensor]]:
        """One step's end state and ξᵢ."""
        tableau = self.plan.tableau
        return step(self.atlas, tableau, lambda i, x: self.evaluate((index, i), times[i], u, *x), h, g, tableau.stages)[
            :2
        ]

    def run(self, g: Parts, start: int, stop: int) -> Iterator[tuple[int, Parts, Sequence[Tensor]]]:
        """Each step's index, end state and ξᵢ."""
        for first in range(start, stop, 128):
            for index, times, h, u in self.schedule(first, min(first + 128, stop)):
                g, velocities = self.step(index, times, h, u, g)
                g = renormalized(self.atlas, g, index)
                yield index, g, velocities


class EagerEngine(Stepper):
    """The engine that calls the field itself. To retreat it needs the leaves that `evaluate` computes from."""

    def __init__(
        self,
        plan: Plan,
        evaluate: Evaluate,
        controls: Tensor | None,
        leaves: Sequence[Tensor] = (),
        for_t: bool = False,
        for_controls: bool = False,
        invariant: Sequence[bool] = (),
    ) -> None:
        super().__init__(plan, evaluate, controls)
        self.leaves, self.invariant = leaves, invariant
        self.for_t, self.for_controls = for_t, for_controls
        self._clear()

    def _clear(self) -> None:
        self._leaf_grads: list[Tensor | None] = [None] * len(self.leaves)
        self._dense = False
        self._t_grad = torch.zeros_like(self.plan.t) if self.for_t else None
        self._controls_grad = (
            torch.zeros_like(self.controls) if self.for_controls and self.controls is not None else None
        )

    def gradients(self) -> Gradients:
        gathered = Gradients(self._leaf_grads, self._controls_grad, self._t_grad)
        self._clear()
        return gathered

    def advance(self, state: Parts, start: int, stop: int, outputs: Parts | None, record: bool) -> tuple[Parts, Any]:
        tape, length = [], chunk_length(self.plan, state)
        for first in range(start, stop, length):
            last = min(first + length, stop)
            states, velocities, reached = [state], [], []
            for index, state, xi in self.run(states[0], first, last):
                if record:
                    states.append(state)
                    velocities.append(xi)
                if outputs is not None and self.plan.grid.output[index] >= 0:
                    reached.append(state)
            if reached and outputs is not None:
                row = self.plan.grid.interval[first] + 1
                for output, part in zip(outputs, zip(*reached, strict=True), strict=True):
                    torch.stack(part, out=output[row : row + len(reached)])
            if record:
                tape.append(Chunk.of(first, states, velocities)._replace(retaken=outputs is None))
        return state, tape

    def retreat(self, tape: Any, start: int, stop: int, mu: Tensor, cotangents: Sequence[Tensor | None]) -> Tensor:
        parts = self.atlas.split(mu)
        self._doubts: list[tuple[Chunk, Tensor]] = []
        for chunk in reversed(tape):
            parts = self._retreat_chunk(chunk, parts, cotangents)
        self._confirm()
        return self.atlas.join(parts)

    def loss_covectors(self, chunk: Chunk, cotangents: Sequence[Tensor | None]) -> dict[int, Sequence[Tensor | None]]:
        """By step, the covectors of the loss at the state that the step ends on."""
        ends = np.flatnonzero(self.plan.grid.output[chunk.start : chunk.stop] >= 0)
        if not len(ends):
            return {}
        row = self.plan.grid.interval[chunk.start] + 1
        where = slice(1, None) if len(ends) == chunk.stop - chunk.start else (ends + 1).tolist()
        covectors = [
            repeat(None) if grad is None else chart.group.covector(states[where], grad[row : row + len(ends)]).unbind()
            for chart, states, grad in zip(self.atlas.charts, chunk.states, cotangents, strict=True)
        ]
        return {index: parts for index, *parts in zip((ends + chunk.start).tolist(), *covectors, strict=False)}

    def _retreat_chunk(self, chunk: Chunk, mu: Parts, cotangents: Sequence[Tensor | None]) -> Parts:
        plan, sizes = self.plan, self.plan.sizes(chunk.start, chunk.stop)
        all_h = sizes.reshape(*sizes.shape, *[1] * (chunk.velocities.dim() - 1 - sizes.dim()))
        stages, closing = linearize(
            self.atlas, plan.tableau, all_h, [x[:-1] for x in chunk.states], chunk.velocities.unbind(1)
        )
        steps = zip(self.schedule(chunk.start, chunk.stop), _stages_by_step(stages), _by_step(closing), strict=False)
        losses = self.loss_covectors(chunk, cotangents)
        replayed = list(chunk.velocities.flatten(0, 1).unbind())
        timing = (
            (torch.zeros_like(plan.times(chunk.start, chunk.stop)), torch.zeros_like(sizes)) if self.for_t else None
        )
        for (index, times, h, u), step_stages, step_closing in reversed(list(steps)):
            if index in losses:
                mu = [x if loss is None else x + loss for x, loss in zip(mu, losses[index], strict=True)]

            def pull(i: int, g: Parts, w: Tensor) -> Sequence[Tensor | None]:
                xi, t_grad, grads = self._pull_field(index, i, times[i], u, g, h * w)  # noqa: B023
                row = index - chunk.start  # noqa: B023
                replayed[row * len(stages) + i] = xi
                if timing is not None:
                    timing[1][row] += (w * xi).sum(-1).sum_to_size(sizes.shape[1:])
                    timing[0][row, i] += 0 if t_grad is None else t_grad
                return grads

            mu = adjoint_step(self.atlas, plan.tableau, pull, step_stages, step_closing, mu)
        if not chunk.retaken:
            self._doubts.append((chunk, _differ(torch.stack(replayed).view_as(chunk.velocities), chunk.velocities)))
        if timing is not None:
            self.add_time_gradient(chunk, *timing)
        return mu

    def _pull_field(
        self, index: int, stage: int, t: Tensor, u: Tensor | None, g: Parts, w: Tensor
    ) -> tuple[Tensor, Tensor | None, Sequence[Tensor | None]]:
        """The field's value, and the gradients of ⟨w, f⟩ in t and g. This is the only graph that is alive."""
        evaluate = partial(self.evaluate, (index, stage))
        xi, (for_t, for_u, *grads) = pull_field(evaluate, self.leaves, t, u, g, w, self.for_t, self.for_controls)
        in_state: Sequence[Tensor | None] = grads[: len(g)]
        self.add_gradients(index, for_u, grads[len(g) :])
        if self.invariant:
            in_state = check_invariant(self.atlas, self.invariant, g, in_state, w)
        return xi, for_t, in_state

    def add_gradients(self, index: int, for_control: Tensor | None, grads: Sequence[Tensor | None]) -> None:
        """Add a share of one step to the gradients of its control and of the leaves."""
        if for_control is not None and self._controls_grad is not None:
            self._controls_grad[self.plan.grid.interval[index]] += for_control
        if self._dense and all(grad is not None for grad in grads):  # the usual case, in one call
            internals.add_all(self._leaf_grads, grads)  # type: ignore[arg-type]
            return
        for i, grad in enumerate(grads):
            if grad is not None:
                total = self._leaf_grads[i]
                if total is None:
                    self._leaf_grads[i] = grad.clone()
                elif total.is_sparse and not grad.is_sparse:
                    self._leaf_grads[i] = grad + total
                else:
                    total += grad
        self._dense = bool(grads) and all(x is not None and not x.is_sparse for x in self._leaf_grads)

    def add_time_gradient(self, chunk: Chunk, for_times: Tensor, for_sizes: Tensor) -> None:
        """Add the gradients of a chunk's stage times and step sizes to that of t."""
        assert self._t_grad is not None
        self._t_grad += self.plan.time_gradient(chunk.start, chunk.stop, for_times, for_sizes)

    def _confirm(self) -> None:
        """Refuse a gradient if the recording has missed something that the forward's evaluations did."""
        doubts = torch.stack([doubt for _, doubt in self._doubts]).tolist() if self._doubts else []  # one wait for all
        for (chunk, _), doubtful in zip(self._doubts, doubts, strict=True):
            if doubtful:  # the stage states were rebuilt in bulk, with other rounding. The forward's operations decide
                steps = self.run([x[0] for x in chunk.states], chunk.start, chunk.stop)
                if _differ(torch.stack([xi for *_, stages in steps for xi in stages]), chunk.velocities.flatten(0, 1)):
                    raise ReplayError


def _differ(a: Tensor, b: Tensor) -> Tensor:
    """Whether two evaluations differ by more than the order of a sum can explain."""
    return (a - b).abs().max() > 200 * torch.finfo(a.dtype).eps * b.abs().max() if a.numel() else a.any()


def pull_field(
    evaluate: Callable[..., Tensor],
    leaves: Sequence[Tensor],
    t: Tensor,
    u: Tensor | None,
    g: Parts,
    w: Tensor,
    for_t: bool,
    for_u: bool,
) -> tuple[Tensor, list[Tensor | None]]:
    """`evaluate(t, u, *g)`, and the gradients of ⟨w, f⟩ in t, u, each part of g and each leaf. None is zero."""
    g = [x.detach().requires_grad_() for x in g]
    inputs = [*g, *leaves]
    count = len(inputs)
    if for_t:
        inputs.append(t := t.detach().requires_grad_())
    if for_u and u is not None:
        inputs.append(u := u.detach().requires_grad_())
    with torch.enable_grad():
        xi = evaluate(t, u, *g)
    if not xi.requires_grad:
        return xi, [None] * (2 + count)
    grads = internals.run_backward((xi,), tuple(inputs), (w,), False, False)
    return xi.detach(), [grads[count] if for_t else None, grads[-1] if for_u else None, *grads[:count]]


def _by_step(frames: Sequence[Frame]) -> Iterator[Sequence[Frame]]:
    """Frames with a leading step axis, as the frames of each step. Where all are empty, it never ends."""
    each = [zip(*(x.unbind() for x in frame), strict=True) if frame else repeat(()) for frame in frames]
    return zip(*each, strict=False) if each else repeat(())


def _stages_by_step(stages: Sequence[Stage]) -> Iterator[Sequence[Stage]]:
    states = (zip(*(x.unbind() for x in stage.state), strict=True) for stage in stages)
    each = [map(Stage, state, _by_step(s.move), _by_step(s.rate)) for state, s in zip(states, stages, strict=True)]
    return zip(*each, strict=True)
