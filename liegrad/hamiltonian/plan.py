"""The lines of a flow. Each is one half step, so the driver's loop goes through the composition too."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.hamiltonian import composition
from liegrad.solve.engine import Inputs
from liegrad.solve.errors import LeftToEager, SolverError
from liegrad.solve.grid import Grid
from liegrad.solve.options import Options
from liegrad.solve.plan import MOST_REMEMBERED_STEPS, Flags, Lines, Plan, Shared, flag
from liegrad.solve.step import RENORMALIZE_EVERY

COLUMNS = ("is a", "is b", "new slope", "closes step")
"""Whether a half step is A or B, whether the potential's slope is new before it, and whether it is the last of its
step."""


class HalfGrid:
    """Stands in for the `Grid` of the whole steps."""

    def __init__(self, whole: Grid, order: int) -> None:
        self.whole, self.order, self.shares = whole, order, composition.shares(order)
        self.step, self.place = np.divmod(np.arange(len(whole) * len(self.shares)), len(self.shares))
        self.closes = self.place == len(self.shares) - 1
        self.interval, self.output = whole.interval[self.step], np.where(self.closes, whole.output[self.step], -1)
        self._lines: dict[tuple[Flags, bool], Lines] = {}

    @cached_property
    def ratios(self) -> np.ndarray:
        """Of each half step's size to that of the one before."""
        return np.tile(self.shares / np.roll(self.shares, 1), len(self.whole))

    def lines(self, flags: Flags, held: bool) -> Lines:
        """With `held`, the potential takes the controls, and so has a new slope where they change."""
        if (flags, held) not in self._lines:
            count, is_a = len(self.shares), self.place % 2 == 0
            new_slope = (np.arange(len(self)) == 0) | (count == 1) | (held & (np.diff(self.interval, prepend=0) != 0))
            renormalizes = self.closes & ((self.step + 1) % max(1, RENORMALIZE_EVERY // count) == 0)
            steps, own = (self.interval, self.output, flag(renormalizes)), (is_a, ~is_a, new_slope, self.closes)
            self._lines[flags, held] = Lines(0, len(self), flags, *steps, more=[*map(flag, own)])
        return self._lines[flags, held]

    def __len__(self) -> int:
        return len(self.step)

    def sizes(self, t: Tensor, start: int, stop: int) -> Tensor:
        sizes = self.whole.sizes(t, 0, len(self.whole)).unsqueeze(1)
        return (sizes * sizes.new_tensor(self.shares).reshape(-1, *[1] * (t.dim() - 1))).flatten(0, 1)[start:stop]

    def times(self, t: Tensor, start: int, stop: int, stages: Sequence[float]) -> Tensor:
        """A half step has one node: A its start, and B its end."""
        times = self.whole.times(t, 0, len(self.whole), composition.nodes(self.order))
        return times.flatten(0, 1).unsqueeze(1)[start:stop]


_remembered = lru_cache(maxsize=16)(HalfGrid)


class FlowPlan(Plan):
    """A flow is one run, since a half step hands its slope and its shift on to the next."""

    def __init__(self, options: Options, inputs: Inputs, grid: Grid | None) -> None:
        super().__init__(options, inputs, grid)
        short = self.grid.plain and len(self.grid) < MOST_REMEMBERED_STEPS  # such a grid is itself made once
        self.grid = (_remembered if short else HalfGrid)(self.grid, options.method.scheme.order)

    @property
    def longest_run(self) -> int:
        return len(self.grid)

    def lines(self, start: int, stop: int, flags: Flags, backward: bool = False) -> Lines:
        return self.grid.lines(flags, self.inputs.controls is not None and not self.method.scheme.forced)

    def array(self, name: str, start: int, stop: int) -> Any:
        if name == "ratio":
            return Shared(self._numbers(self.grid.ratios))
        return self if name == "plan" else super().array(name, start, stop)

    def when(self, step: int, failed: Tensor) -> str:
        """The times of a whole step, for the first of the samples that `failed`."""
        sample = tuple(failed.nonzero()[0].tolist())
        bounds = self.grid.whole.times(self.t, step, step + 1, [0, 1])[0]
        start, end = bounds[(slice(None), *sample)[: self.t.dim()]].tolist()
        others = f" and {int(failed.sum()) - 1} more" if failed.sum() > 1 else ""
        return f"between t = {start:.9g} and t = {end:.9g}" + (f", for sample {list(sample)}{others}" if sample else "")

    def not_finite(self, step: int, failed: Tensor) -> SolverError:
        return SolverError(
            f"The state stopped being finite {self.when(step, failed)}. The gradient of h or the force is NaN or "
            "infinite there, or the steps are too long for it. Check them and their inputs, or lower step_size."
        )

    def blown_up(self, state: Sequence[Tensor]) -> Tensor:
        """The samples whose state is not finite."""
        each = zip(self.method.group.factors, state, strict=True)
        return ~torch.stack([x.isfinite().flatten(-len(factor.shape)).all(-1) for factor, x in each]).all(0)

    def failure(self, outputs: Sequence[Tensor], backend: str) -> Exception:
        if backend == "fused":  # on which an iteration that fails leaves NaN
            return LeftToEager(
                "it has an implicit step that needs Newton's method, which runs eager. Shorter steps avoid that"
            )
        return self.not_finite(len(self.grid.whole) - 1, self.blown_up([x[-1] for x in outputs]))
