"""The forward sweep: the implicit solves, the kicks of a potential, and the tape."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from liegrad.groups import Group
from liegrad.hamiltonian.implicit import FixedPoint, Map, Unsolved
from liegrad.hamiltonian.schedule import Schedule, Slot
from liegrad.hamiltonian.step import HalfSteps, Parts, Solved
from liegrad.hamiltonian.system import Call, Evaluate
from liegrad.solve import SolverError


class Chunk(NamedTuple):
    """The tape of n half steps: `solved` has a leading axis n, and half step i evaluated at state `where[i]`."""

    steps: range
    solved: Solved
    states: Parts
    where: Sequence[int]


def keyed(call: Call, slot: Slot) -> Evaluate:
    """The evaluations of one half step that the backward repeats."""
    return lambda what, *inputs: call((slot.step, slot.place, what), what, *inputs)


class Rollout:
    """Takes the half steps of a schedule.

    Args:
        evaluate: the system, for the iterations of a solve.
        call: the system with a key, for the evaluations that the backward repeats.
        potential: whether there is a potential to kick with.
        check: called with the stage and the state after each step.
    """

    def __init__(
        self,
        steps: HalfSteps,
        schedule: Schedule,
        solver: FixedPoint,
        evaluate: Evaluate,
        call: Call,
        potential: bool,
        check: Callable[..., None] | None,
    ) -> None:
        self.steps, self.schedule, self.solver, self.evaluate, self.call = steps, schedule, solver, evaluate, call
        self.potential, self.check = potential, check
        self._force_ignores_mu = steps.forced  # until it is seen not to
        self._slope: tuple[tuple[int, int], Tensor] | None = None
        self._reached = schedule.inputs.g, schedule.inputs.mu

    def run(self, record: bool) -> tuple[Parts, Tensor, list[Chunk]]:
        """g and μ at the times t, and if `record` the tape."""
        schedule, group = self.schedule, self.steps.group
        g, mu, shares = schedule.inputs.g, schedule.inputs.mu, schedule.shares
        outputs = [x.new_empty(len(schedule.t), *x.shape) for x in (*g, mu)]
        for output, x in zip(outputs, (*g, mu), strict=True):
            output[0] = x
        tape = []
        for steps in schedule.chunks():
            solved: list[Solved] = []
            states: list[Parts] = []
            where = []
            for slot in schedule.slots(steps):
                seen = g
                if slot.is_a:
                    g, mu, last = self._a(slot, g, self._kicked(slot, g, mu))
                else:
                    g, mu, last = self._b(slot, g, mu, last, shares[slot.place] / shares[slot.place - 1])
                    seen, mu = g, self._kicked(slot, g, mu)
                if record:
                    if not states or states[-1] is not seen:
                        states.append(seen)
                    solved.append(last)
                    where.append(len(states) - 1)
                if slot.place < len(shares) - 1:
                    continue
                if (slot.step + 1) % schedule.period == 0:
                    g = group.split(group.renormalize(group.join(g)))
                self._reached = g, mu
                if self.check is not None:
                    self.check(slot.stage, g, mu)
                if (row := schedule.output_of(slot)) >= 0:
                    for output, x in zip(outputs, (*g, mu), strict=True):
                        output[row] = x
            if record:
                columns = (None if part[0] is None else torch.stack(part) for part in zip(*solved, strict=True))
                stacked = [torch.stack(part) for part in zip(*states, strict=True)]
                tape.append(Chunk(steps, Solved(*columns), stacked, where))  # type: ignore[arg-type]
        if len(schedule.grid):
            self._require_finite(len(schedule.grid) - 1, g, mu)
        return outputs[:-1], outputs[-1], tape

    def _kicked(self, slot: Slot, g: Parts, mu: Tensor) -> Tensor:
        if not self.potential:
            return mu
        if self._slope is None or self._slope[0] != slot.node:
            self._slope = slot.node, self.steps.slope(partial(self.call, slot.node), slot.stage, g, mu)
        return torch.addcmul(mu, slot.stage.size, self._slope[1], value=-1)

    def _a(self, slot: Slot, g: Parts, mu: Tensor) -> tuple[Parts, Tensor, Solved]:
        stage, steps, evaluate = slot.stage, self.steps, keyed(self.call, slot)

        def solve(iterate: Callable[..., Tensor], y: Tensor) -> Tensor:
            chord, start = (None, y) if stage.mobility is None else steps.linear_solution(stage, y)
            phi = partial(iterate, self.evaluate, stage, g, y, chord)
            return self._solve(slot, phi, start, lambda m: steps.finish_a(self.evaluate, stage, g, y, m)[2].u)

        if stage.mobility is not None and not steps.forced:
            return steps.finish_a(evaluate, stage, g, mu, solve(steps.iterate_b, mu))
        if stage.mobility is not None and self._force_ignores_mu:  # then nothing of the user's is inside the solve
            force = steps.force(self.evaluate, stage, g, mu)
            m = solve(steps.iterate_b, torch.addcmul(mu, stage.size, force))
            result = steps.finish_a(evaluate, stage, g, mu, m)
            if result[2].force is not None and torch.equal(result[2].force, force):
                return result
            self._force_ignores_mu = False
        return steps.finish_a(evaluate, stage, g, mu, solve(steps.iterate_a, mu))

    def _b(self, slot: Slot, g: Parts, mu: Tensor, last: Solved, ratio: float) -> tuple[Parts, Tensor, Solved]:
        stage, steps = slot.stage, self.steps
        chord, start = (None, ratio * last.u) if stage.mobility is None else steps.linear_solution(stage, mu)
        phi = partial(steps.iterate_b, self.evaluate, stage, g, mu, chord)
        x = self._solve(slot, phi, start, lambda x: steps.finish_b(self.evaluate, stage, g, mu, x)[2].u)
        return steps.finish_b(keyed(self.call, slot), stage, g, mu, x)

    def _solve(self, slot: Slot, phi: Map, start: Tensor, motion: Map) -> Tensor:
        try:
            return self.solver(phi, start, motion)
        except Unsolved as failure:
            residual, failed = failure.residual, failure.failed
        if slot.step:  # the explicit end of a step is first looked at here
            self._require_finite(slot.step - 1, *self._reached)
        when = self.schedule.when(slot.step, failed)
        once, twice = phi(start), phi(start)
        if not once.isfinite().all():
            raise _not_finite(self.schedule.when(slot.step, ~once.isfinite().all(-1)))
        if not torch.equal(once, twice):
            raise SolverError(
                f"The implicit step did not converge {when}: h or the force gives different values for the same "
                "arguments. Turn dropout off with .eval(), and draw any noise before the flow and pass it as controls."
            )
        raise SolverError(
            f"The implicit step did not converge {when}: its relative residual is {float(residual[failed].max()):.2g}, "
            f"against tolerance={self.solver.tolerance:.2g} and max_iterations={self.solver.max_iterations}. Lower "
            "step_size. If the gradient of h or the force jumps, smooth it; if it is computed in a lower precision "
            "than the state, raise tolerance."
        )

    def _require_finite(self, step: int, g: Parts, mu: Tensor) -> None:
        failed = ~_finite(self.steps.group, g, mu)
        if failed.any():
            raise _not_finite(self.schedule.when(step, failed))


def _finite(group: Group, g: Parts, mu: Tensor) -> Tensor:
    finite = mu.isfinite().all(-1)
    for factor, x in zip(group.factors, g, strict=True):
        finite = finite & x.isfinite().flatten(-len(factor.shape)).all(-1)
    return finite


def _not_finite(when: str) -> SolverError:
    return SolverError(
        f"The state stopped being finite {when}. The gradient of h or the force is NaN or infinite there, or the steps "
        "are too long for it. Check them and their inputs, or lower step_size."
    )
