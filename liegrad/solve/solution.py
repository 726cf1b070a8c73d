"""What `solve_ivp` returns."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from liegrad.groups import Element
from liegrad.groups.transforms import values
from liegrad.solve.arguments import checked_times
from liegrad.solve.backends.eager_arrays import taken
from liegrad.solve.controllers.position import Position
from liegrad.solve.engine import choose, coordinates_like
from liegrad.solve.grid import count_below, located
from liegrad.solve.method import Method
from liegrad.solve.options import SolverStats
from liegrad.solve.outputs import interpolated
from liegrad.solve.summary import Summary


class Solution:
    """The result of `solve_ivp`. With `dense=True`, `solution(s)` gives the states at any times s of the solve.

    Attributes:
        states: `(T, *batch, …)`, as `odeint` returns them. After a sample has stopped or failed, they hold its last.
        steps: `(*batch,)`, the accepted steps of each sample.
        success: `(*batch,)`, false for a sample that has failed under `on_failure="mask"`.
        stats: a `SolverStats`. Where samples have their own steps, each count is the largest among them.
        event_times: for each event `(occurrences, *batch)`, with NaN past a sample's last.
        event_states: for each event the states `(occurrences, *batch, …)` at those times, before any reset.
        event_counts: for each event `(*batch,)`, how often it has fired.

    Examples:
        >>> from liegrad import SO3, solve_ivp
        >>> solution = solve_ivp(lambda t, R: R[..., 2, :], SO3().random(8), [0.0, 1.0], SO3(), dense=True)
        >>> solution.states.shape, solution([0.25, 0.5, 0.75]).shape, bool(solution.success.all())
        (torch.Size([2, 8, 3, 3]), torch.Size([3, 8, 3, 3]), True)
    """

    def __init__(self, m: Method, ends: Tensor, results: Sequence[Tensor], stats: SolverStats) -> None:
        rest, factors = iter(results), len(m.group.factors)

        def state() -> list[Tensor]:
            return [next(rest) for _ in range(factors)]

        self._method, self._ends, outputs, self.stats = m, ends, state(), stats
        self._dense = (state(), next(rest), next(rest)) if m.dense and len(results) > factors else None
        log = (state(), next(rest)) if m.events and len(results) > factors else None
        self._batch = batch = m.group.batch_shape(m.group.join(outputs))[1:]
        self._first, self._summary, device = [x[:1] for x in outputs], None, outputs[0].device
        self.steps = torch.full(batch, stats.steps, device=device)
        self.success = torch.ones(batch, dtype=torch.bool, device=device)
        if m.per_sample and len(results) > factors:
            self._last, self._summary = state(), Summary(next(rest)[0].detach())
            self.steps, self.success = self._summary["steps"].long(), self._summary["status"] <= 0
            if self._summary.numbers["status"].any():
                rows = torch.arange(len(outputs[0]), device=device).reshape(-1, *[1] * len(batch))
                outputs = choose(rows <= self._summary["filled"], outputs, self._last)
        self.states: Element = m.group.join(outputs)
        found = [self._occurrences(k, log) for k in range(len(m.events))]
        self.event_times, self.event_states, self.event_counts = ([each[i] for each in found] for i in range(3))

    def _times(self, segment: Tensor, fraction: Tensor) -> Tensor:
        ends = self._ends.reshape(len(self._ends), *[1] * (segment.dim() - self._ends.dim()), *self._ends.shape[1:])
        ends, index = ends.expand(-1, *self._batch), segment.to(ends.device).long()
        return torch.lerp(ends.gather(0, index), ends.gather(0, index + 1), fraction)

    def _occurrences(self, k: int, log: Any) -> tuple[Tensor, Element, Tensor]:
        group = self._method.group
        if log is None:
            none = self._ends.new_zeros(0, *self._batch)
            return none, group.join([x[:0] for x in self._first]), torch.zeros_like(self.steps)
        states, fired = log[0], log[1][..., 3 + k].detach() > 0
        counts = fired.sum(0)
        order = (~fired).argsort(dim=0, stable=True)[: int(values(counts).max()) if counts.numel() else 0]
        real, (segment, s, low) = fired.gather(0, order), taken(log[1][..., :3], order).unbind(-1)
        times = self._times(segment, s.to(self._ends) + low.detach().to(self._ends))
        parts = choose(real, [taken(x, order) for x in states], torch.nan)
        return torch.where(real.to(times.device), times, torch.nan), group.join(parts), counts

    def __call__(self, s: Tensor | Sequence[float] | float) -> Element:
        """The states `(S, *batch, …)` at the times s, `(S,)` or `(S, *batch)`. One number gives one state."""
        m, batch, ends = self._method, self._batch, self._ends
        if not m.dense:
            raise RuntimeError("This solution has only the states at t. For other times, solve with dense=True.")
        single = not isinstance(s, Sequence) and not getattr(s, "ndim", 0)
        s = checked_times([s] if single else s, batch, coordinates_like(self._first), "s")
        s = s.reshape(len(s), *[1] * (1 + len(batch) - s.dim()), *s.shape[1:]).expand(-1, *batch)
        low, high = ends.detach().cpu().amin(0), ends.detach().cpu().amax(0)
        outside = torch.maximum(low - s.detach().cpu(), s.detach().cpu() - high)
        if values(outside > 4 * torch.finfo(torch.float32).eps * (high - low)).any():
            raise ValueError(
                f"The solution covers t from {values(low).min():.9g} to {values(high).max():.9g}, and a time of s lies "
                f"{values(outside).max():.3g} outside its sample's span. Solve over a longer t."
            )
        found = [x.expand(len(s), *x.shape[1:]) for x in self._first] if self._dense is None else self._interpolated(s)
        return m.group.join([x[0] for x in found] if single else found)

    def _interpolated(self, s: Tensor) -> Sequence[Tensor]:
        """A time belongs to the last step that starts before it. So at an event the state is not yet reset."""
        assert self._dense is not None
        (g, curve, positions), (segment, fraction) = self._dense, located(self._ends, s)
        places = Position(*positions.cpu().double().unbind(-1))
        rows = torch.arange(len(curve), device="cpu").reshape(-1, *[1] * len(self._batch))
        starts = torch.where(rows < self.steps.cpu(), places.segment + (places.s + places.low), torch.inf)
        index = (count_below(starts, segment + fraction) - 1).clamp_min(0)
        own, start, low, size, _ = (x.gather(0, index) for x in places)
        theta = ((segment - own + fraction - start) - low.detach()) / torch.where(size > 0, size, 1)
        if self._summary is None or not self._summary.numbers["status"].any():
            return interpolated(self._method, [taken(x, index) for x in g], taken(curve, index), theta.to(curve))
        stop = sum(self._summary[name].cpu().double() for name in ("s low", "s", "segment"))
        reached = (self._summary["status"].cpu() == 0) | (segment + fraction < stop)
        theta = torch.where(reached, theta, 0).to(curve)
        found = interpolated(self._method, [taken(x, index) for x in g], taken(curve, index), theta)
        return choose(reached.to(curve.device), found, self._last)

    def __repr__(self) -> str:
        failed, fired = int((~self.success).sum()), [int(counts.sum()) for counts in self.event_counts]
        return f"Solution(batch={tuple(self._batch)}, {failed=}, events={fired}, {self.stats})"
