"""Step-size control for a tableau with an embedded companion. The whole batch takes the same steps."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from liegrad.groups import Rn
from liegrad.groups.transforms import values
from liegrad.solve.engine import Evaluate, Plan
from liegrad.solve.errors import SolverError
from liegrad.solve.grid import one_step
from liegrad.solve.options import Options
from liegrad.solve.step import Parts, combine, renormalized, step
from liegrad.solve.tableau import Tableau

_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.2, 10.0


def error_of(tableau: Tableau, rates: Sequence[Parts]) -> Parts:
    """The step's increment less its companion's."""
    assert tableau.embedded is not None
    return combine([b - other for b, other in zip(tableau.b, tableau.embedded, strict=True)], rates) or ()


class Controller:
    """Chooses the steps as fractions of each interval of t, so that samples with their own times can share them."""

    tapes = True
    """Whether its engine can go back over the states and ξᵢ that it yields. If not, the steps are taken again."""

    def __init__(self, plan: Plan, evaluate: Evaluate, controls: Tensor | None, options: Options) -> None:
        self.plan, self.atlas, self.evaluate, self.controls, self.options = (
            plan,
            plan.atlas,
            evaluate,
            controls,
            options,
        )
        self.steps: list[tuple[int, float, float]] = []
        self.rejected = self.evaluations = 0

    def run(self, g: Parts) -> Iterator[tuple[Parts, Sequence[Tensor], bool]]:
        """Each accepted step's end state and ξᵢ, and whether it ends on a time of t."""
        tableau, options = self.plan.tableau, self.options
        size, first = None, None
        for interval in range(len(self.plan.t) - 1):
            span = _largest((self.plan.t[interval + 1] - self.plan.t[interval]).abs())
            u = None if self.controls is None else self.controls[interval]
            low, tries, growth = 0.0, 0, _MOST_GROWTH
            first = first if u is None else None
            while low < 1:
                if first is None:
                    first = self._field((len(self.steps), 0), self._time(interval, low), u, g)
                size = min(size or self._first_size(g, first), options.step_size or math.inf)
                high = 1.0 if size >= (1 - low) * span * (1 - 1e-9) else low + size / span
                tries += 1
                if tries > options.max_steps or high - low < 1e-15:
                    raise self._failure(interval, low, size, tries)
                end, velocities, estimate = self._try(g, u, first, (interval, low, high))
                error = self._norm(estimate, g, end)
                factor = _SAFETY * error ** (-1 / (tableau.error_order + 1)) if error else _MOST_GROWTH
                if not error <= 1:
                    self.rejected += 1
                    size, growth = (high - low) * span * (factor if factor > _MOST_SHRINK else _MOST_SHRINK), 1.0
                    continue
                proposal = (high - low) * span * min(factor, growth)
                size = max(size, proposal) if high == 1 and factor >= 1 else proposal  # a step cut short says little
                g = renormalized(self.atlas, end, len(self.steps))
                first = velocities[-1] if tableau.ends_with_next_stage and g is end else None
                self.steps.append((interval, low, high))
                low, growth = high, _MOST_GROWTH
                yield g, velocities[: tableau.stages], high == 1

    def _field(self, key: tuple[int, int], t: Tensor, u: Tensor | None, g: Parts) -> Tensor:
        self.evaluations += 1
        return self.evaluate(key, t, u, *g)

    def _time(self, interval: int, fraction: float) -> Tensor:
        return self.plan.cast(one_step(self.plan.t, interval, fraction, fraction, [0])[0][0])

    def _try(
        self, g: Parts, u: Tensor | None, first: Tensor, bounds: tuple[int, float, float]
    ) -> tuple[Parts, Sequence[Tensor], Parts]:
        times, size = map(self.plan.cast, one_step(self.plan.t, *bounds, self.plan.tableau.c))
        return self.attempt(times, size.unsqueeze(-1) if size.dim() else size, u, g, first)

    def attempt(
        self, times: Tensor, h: Tensor, u: Tensor | None, g: Parts, first: Tensor
    ) -> tuple[Parts, Sequence[Tensor], Parts]:
        """The next step's end state, ξᵢ and error estimate. `first` is the field at g."""
        tableau, index, count = self.plan.tableau, len(self.steps), len(times)

        def field(i: int, state: Parts) -> Tensor:
            handed_on = tableau.ends_with_next_stage and i == count - 1
            return first if i == 0 else self._field((index + 1, 0) if handed_on else (index, i), times[i], u, state)

        end, velocities, rates = step(self.atlas, tableau, field, h, g, count)
        return end, velocities, error_of(tableau, rates)

    def _norm(self, increments: Parts, start: Parts, end: Parts) -> float:
        """The largest coordinate, in tolerances. A curved factor has size 1/2, a rotation's typical entry."""
        rtol, atol = self.options.rtol, self.options.atol
        scaled = [
            x / (atol + rtol * (torch.maximum(a.abs(), b.abs()) if isinstance(chart.group, Rn) else 0.5))
            for chart, x, a, b in zip(self.atlas.charts, increments, start, end, strict=True)
        ]
        return _largest(self.atlas.join(scaled).abs())

    def _first_size(self, g: Parts, xi: Tensor) -> float:
        """The step in which the state would move by the root of the tolerance that the method's order allows."""
        tolerance = self.options.rtol + self.options.atol
        speed = _largest(xi.abs()) / max(1.0, *(_largest(x.abs()) for x in g))
        return tolerance ** (1 / (self.plan.tableau.error_order + 1)) / (speed if 1 < speed < math.inf else 1.0)

    def _failure(self, interval: int, fraction: float, size: float, tries: int) -> SolverError:
        time = float(values(one_step(self.plan.t, interval, fraction, 1, [0])[0]).flatten()[0])
        if tries > self.options.max_steps:
            return SolverError(
                f"The adaptive solve used up max_steps={self.options.max_steps} in one interval of t, at "
                f"t = {time:.9g} with steps of {size:.3g}. The field may be stiff, random or not smooth. Loosen rtol "
                "and atol, raise max_steps, or use a fixed-step method."
            )
        return SolverError(
            f"The adaptive step shrank to nothing at t = {time:.9g}: the state blows up there, or the field is not "
            "finite. Check the field near that time, end the solve earlier, or loosen rtol and atol."
        )


def _largest(x: Tensor) -> float:
    return float(values(x.max()).max()) if x.numel() else 0.0
