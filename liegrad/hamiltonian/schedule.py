"""The half steps of one flow: their kinds, sizes, times and controls, a chunk at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from liegrad.groups import Group
from liegrad.hamiltonian import composition
from liegrad.hamiltonian.step import Stage
from liegrad.solve.grid import Grid
from liegrad.solve.step import RENORMALIZE_EVERY

_CHUNK_ENTRIES = 100_000  # in each kind of matrix that the backward forms in one call; it bounds the working memory


class Inputs(NamedTuple):
    """The tensors of a flow of N steps, or something for each of them.

    Attributes:
        sizes: `(N, *t.shape[1:])`.
        bounds: `(N, 2, *t.shape[1:])`, the times at which each step starts and ends, if there is a force.
        mobility: the inverse inertia, on the mechanical path.
    """

    sizes: Tensor
    bounds: Tensor | None
    controls: Tensor | None
    mobility: Tensor | None
    mu: Tensor
    g: Sequence[Tensor]

    def start_gradients(
        self, group: Group, nu: Tensor, eta: Tensor, grads: Sequence[Tensor | None]
    ) -> tuple[Tensor, list[Tensor]]:
        """Those of μ and g: the adjoint at the start, plus the loss's own gradient in the first output."""
        swept = (*group.split(group.ambient(group.join(self.g), nu)), eta)
        *g, mu = (x if grad is None else x + grad[0] for x, grad in zip(swept, grads, strict=True))
        return mu, g


class Slot(NamedTuple):
    """One half step.

    Attributes:
        step: the step that it is part of.
        place: its place in that step. A is at even places and B at odd ones.
        node: the same for two half steps that see the potential at the same state and control.
    """

    step: int
    place: int
    node: tuple[int, int]
    stage: Stage

    @property
    def is_a(self) -> bool:
        return self.place % 2 == 0


@dataclass(frozen=True, eq=False)
class Schedule:
    """The steps of `grid`, each split as `order` says. `t` serves only to name a time in a message."""

    grid: Grid
    order: int
    t: Tensor
    inputs: Inputs

    @property
    def shares(self) -> tuple[float, ...]:
        return composition.shares(self.order)

    @property
    def period(self) -> int:
        """The steps between removals of the rounding in g."""
        return max(1, RENORMALIZE_EVERY // len(self.shares))

    def chunks(self) -> list[range]:
        """Consecutive ranges of steps."""
        mu = self.inputs.mu
        length = max(1, min(64, _CHUNK_ENTRIES // (1 + len(self.shares) * mu.numel() * mu.shape[-1])))
        return [range(start, min(start + length, len(self.grid))) for start in range(0, len(self.grid), length)]

    def halves(self, steps: range) -> tuple[Tensor, Tensor | None]:
        """The sizes `(half steps, *t.shape[1:])` of a chunk, and if there is a force the times that it sees."""
        sizes, bounds = self.inputs.sizes[steps.start : steps.stop].unsqueeze(1), self.inputs.bounds
        column = partial(_column, like=sizes)
        sizes = (sizes * column(self.shares)).flatten(0, 1)
        if bounds is None:
            return sizes, None
        start, end = bounds[steps.start : steps.stop].split(1, 1)
        return sizes, torch.lerp(start, end, column(composition.nodes(self.order))).flatten(0, 1)

    def slots(self, steps: range) -> list[Slot]:
        """The half steps of a chunk."""
        inputs, count, (sizes, all_times) = self.inputs, len(self.shares), self.halves(steps)
        halves = (sizes if sizes.dim() == 1 else sizes.unsqueeze(-1)).unbind()
        times: Sequence[Tensor | None] = [None] * len(halves) if all_times is None else all_times.unbind()
        slots: list[Slot] = []
        for step in steps:
            interval = int(self.grid.interval[step])
            control = None if inputs.controls is None else inputs.controls[interval]
            held = interval if control is not None and inputs.bounds is None else 0  # with no force, h has the controls
            for place in range(count):
                stage = Stage(halves[len(slots)], times[len(slots)], control, inputs.mobility)
                slots.append(Slot(step, place, (step * count + place + place % 2, held), stage))
        return slots

    def output_of(self, slot: Slot) -> int:
        """The index in t that this half step ends on, or −1."""
        return int(self.grid.output[slot.step]) if slot.place == len(self.shares) - 1 else -1

    def when(self, step: int, failed: Tensor) -> str:
        """The times of a step, for the first of the samples that `failed`."""
        sample = tuple(failed.nonzero()[0].tolist())
        start, end = self.grid.times(self.t, step, step + 1, [0, 1])[0][(slice(None), *sample)[: self.t.dim()]].tolist()
        others = f" and {int(failed.sum()) - 1} more" if failed.sum() > 1 else ""
        return f"between t = {start:.9g} and t = {end:.9g}" + (f", for sample {list(sample)}{others}" if sample else "")


def _column(values: Sequence[float], like: Tensor) -> Tensor:
    return like.new_tensor(values).reshape(-1, *[1] * (like.dim() - 2))
