"""What the driver reads and writes outside its variables: the lines of a run, its arrays, and the results."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from liegrad.solve.controllers.scheduled import POSITION
from liegrad.solve.engine import Inputs, coordinates_like
from liegrad.solve.grid import Grid, located
from liegrad.solve.method import Method
from liegrad.solve.options import Options
from liegrad.solve.step import RENORMALIZE_EVERY

MOST_REMEMBERED_STEPS = 4096
_STIFF_FLOAT32_ATOL = 1e-6  # a fast mode follows the rounding of the slow ones, and the error estimate sees that
_STEPS_A_RUN = 2**18  # times the samples that have their own t. It bounds the arrays of a run without a tape


class Shared(NamedTuple):
    """An array without batch axes, which every sample reads."""

    tensor: Tensor


class Flags(NamedTuple):
    """The columns that hold for a whole run, besides "resumes"."""

    starts: bool
    writes: bool
    taped: bool
    ends: bool


class Lines:
    """The table `(steps, columns)` of a run. It never changes, so an engine may keep its own form of it in `forms`."""

    def __init__(self, start: int, count: int, flags: Flags, *steps: Any, more: Sequence[Any] = ()) -> None:
        """`steps` are the columns "segment", "output" and "renormalizes", if the steps are scheduled."""
        self.start, self.count, self.flags, self.forms = start, count, flags, dict[Any, Any]()
        places, (starts, *rest) = np.arange(count), (x - 1 for x in flags)
        columns = [places, places + 1, start + places, *(steps or (0, -1, -1)), starts, -1 - starts, *rest, *more]
        self.table = np.stack(np.broadcast_arrays(*columns), 1).astype(np.int64)


def flag(mask: Any) -> np.ndarray:
    """A column that holds where the mask is true."""
    return np.where(mask, 0, -1)


def _scheduled_lines(interval: np.ndarray, output: np.ndarray, start: int, flags: Flags, reads: bool) -> Lines:
    renormalizes = flag((start + np.arange(len(interval)) + 1) % RENORMALIZE_EVERY == 0)
    return Lines(start, len(interval), flags, interval, output if reads or flags.writes else -1, renormalizes)


@lru_cache(maxsize=64)
def _remembered_lines(interval: bytes, output: bytes, dtype: np.dtype, *rest: Any) -> Lines:
    return _scheduled_lines(np.frombuffer(interval, dtype), np.frombuffer(output, dtype), *rest)


@lru_cache(maxsize=64)
def _plain_lines(grid: Grid, start: int, stop: int, *rest: Any) -> Lines:
    return _scheduled_lines(grid.interval[start:stop], grid.output[start:stop], start, *rest)


_unscheduled_lines = lru_cache(maxsize=64)(Lines)


class Rows:
    """An array that the driver writes: a tensor `(count, *batch, …)` for each part of a variable."""

    def __init__(self, parts: Sequence[Tensor], single: bool = False) -> None:
        self.parts, self.single = parts, single
        self.collected: list[tuple[Any, Sequence[Tensor]]] = []  # under backprop, each store's index and values

    def reserve(self, count: int) -> None:
        """Make room for so many rows. New ones are zero."""
        if count > len(self.parts[0]):
            more = max(count - len(self.parts[0]), len(self.parts[0]))
            self.parts = [torch.cat([x, x.new_zeros(more, *x.shape[1:])]) for x in self.parts]


class Arrays(dict[str, Any]):
    """The arrays of one run. Those that it is not given are made when they are first asked for."""

    def __init__(self, given: dict[str, Any], make: Callable[[str, int, int], Any], start: int, stop: int) -> None:
        super().__init__(given)
        self._make, self._steps = make, (start, stop)

    def __missing__(self, name: str) -> Any:
        found = self[name] = self._make(name, *self._steps)
        return found


class Plan:
    """The times and controls of one solve.

    Attributes:
        t: the ends of its segments, at which steps must end. It keeps its own precision and device.
        wanted: the times of the outputs after the first, if they are interpolated.
        like: has the dtype and device of the state's coordinates.
        grid: the steps, if they are scheduled.
    """

    def __init__(self, options: Options, inputs: Inputs, grid: Grid | None) -> None:
        self.options, self.inputs, self.like = options, inputs, coordinates_like(inputs.state)
        self.t, self.wanted = options.split_times(inputs.t)
        method = options.method
        self.grid: Any = Grid.fixed(self.t, options.step_size) if grid is None and method.scheduled else grid
        self.method: Method = method if grid is None else method.afterwards

    @property
    def batch(self) -> torch.Size:
        return self.inputs.state[0].shape[: -len(self.method.group.factors[0].shape)]

    @property
    def longest_run(self) -> int:
        """The most steps in one run."""
        return max(1, _STEPS_A_RUN // max(1, self.t.shape[1:].numel()))

    def lines(self, start: int, stop: int, flags: Flags, backward: bool = False) -> Lines:
        """A training loop takes the same steps in every solve, and so their lines are made and checked once."""
        grid = self.grid
        if grid is None:
            return _unscheduled_lines(start, stop - start, flags)
        if grid.plain and len(grid) < MOST_REMEMBERED_STEPS:  # such grids are themselves made once
            return _plain_lines(grid, start, stop, flags, backward)
        interval, output = grid.interval[start:stop], grid.output[start:stop]
        if stop - start < MOST_REMEMBERED_STEPS and interval.dtype == output.dtype:
            return _remembered_lines(interval.tobytes(), output.tobytes(), interval.dtype, start, flags, backward)
        return _scheduled_lines(interval, output, start, flags, backward)

    def cast(self, x: Tensor) -> Tensor:
        """Times as the state has them. Differences are taken before this, so that large stamps lose nothing."""
        like = self.like
        return x if x.dtype is like.dtype and x.device == like.device else x.to(like.dtype).to(like.device)

    def sizes(self, t: Tensor, start: int, stop: int) -> Tensor:
        """`(stop − start, *t.shape[1:], 1)`."""
        return self.cast(self.grid.sizes(t, start, stop)).unsqueeze(-1)

    def times(self, t: Tensor, start: int, stop: int) -> Tensor:
        """Of the nodes, `(stop − start, *t.shape[1:], nodes)`."""
        return self.cast(self.grid.times(t, start, stop, self.method.scheme.nodes)).movedim(1, -1)

    def bounds(self, t: Tensor) -> Tensor:
        """The start, end and span of each segment."""
        return self.cast(torch.stack([t[:-1], t[1:], t.diff(dim=0)], -1))

    def _numbers(self, x: Any) -> Tensor:
        return torch.from_numpy(np.array(x, np.float64 if self.like.dtype == torch.float64 else np.float32)).to(
            self.like.device
        )

    def _by_clock(self, x: Tensor) -> Tensor | Shared:
        """For an array that has batch axes only if t does."""
        return Shared(x) if self.t.dim() == 1 else x.expand(len(x), *self.batch, x.shape[-1])

    def array(self, name: str, start: int, stop: int) -> Any:
        """One that the driver reads, for the steps from start to stop."""
        if name == "h":
            return self._by_clock(self.sizes(self.t, start, stop))
        if name == "times":
            return self._by_clock(self.times(self.t, start, stop))
        if name == "u":
            return self.inputs.controls
        if name == "fractions":
            fractions = self.grid.fractions(self.t, start, stop, self.method.scheme.nodes)
            return self._by_clock(self._numbers(np.moveaxis(fractions, 1, -1)))
        if name == "position":
            return self._by_clock(self._positions(start, stop))
        return getattr(self, f"_{name}")

    def _positions(self, start: int, stop: int) -> Tensor:
        low, high = np.moveaxis(self.grid.fractions(self.t, start, stop, (0, 1)), 1, 0)
        segment = self.grid.interval[start:stop].reshape(-1, *[1] * (low.ndim - 1))
        rounded = low.astype(np.float64 if self.like.dtype == torch.float64 else np.float32)
        entries = np.broadcast_arrays(segment, rounded, low - rounded, high - low, high == 1)
        assert len(entries) == POSITION
        return self._numbers(np.stack(entries, -1))

    @cached_property
    def _bounds(self) -> Tensor | Shared:
        return self._by_clock(self.bounds(self.t))

    @cached_property
    def _extent(self) -> Tensor | Shared:
        """See `Adaptive`. With shared steps, the longest of the samples' segments counts."""
        if self.method.estimates:
            length = self.t.detach().diff(dim=0).abs()
        else:
            counts = Grid.fixed(self.t, self.options.step_size).counts
            length = torch.ones_like(self.t[1:]) if counts is None else self._numbers(counts)
        if not self.method.per_sample and length.dim() > 1:
            length = torch.cat([length.flatten(1), length.new_zeros(len(length), 1)], 1).amax(1)
        length = self.cast(length.detach())
        last = self._numbers(np.arange(len(length)) == len(length) - 1).reshape(-1, *[1] * (length.dim() - 1))
        extent = torch.stack(torch.broadcast_tensors(length, last), -1)
        return Shared(extent) if extent.dim() == 2 else extent

    @cached_property
    def _limits(self) -> Shared:
        options, noisy = self.options, self.method.scheme.iterates and self.like.dtype == torch.float32
        atol = _STIFF_FLOAT32_ATOL if noisy and not options.atol_given else options.atol
        return Shared(self._numbers([[options.rtol, atol, options.max_steps, options.step_size or np.inf]]))

    @cached_property
    def _queries(self) -> Tensor | Shared:
        """After the outputs comes one that is in no segment."""
        segment, fraction = located(self.t, self.wanted)
        high = fraction.to(self.like.dtype)
        queries = torch.stack([segment.to(high.dtype), high, (fraction - high).detach().to(high.dtype)], -1)
        return self._by_clock(self.cast(torch.cat([queries, torch.full_like(queries[:1], -1)])))

    def failure(self, outputs: Sequence[Tensor], backend: str) -> Exception | None:
        """Its own error for scheduled steps that end on a state that is not finite, if it has one."""
        return None

    def results(self) -> dict[str, Rows]:
        """The arrays that the forward loop writes. All but the outputs are still empty."""
        m, state, like = self.method, self.inputs.state, self.like
        count = len(self.t) if self.wanted is None else len(self.wanted) + 1
        found = {"outputs": Rows([x.new_empty((count, *x.shape)) for x in state])}

        def rows(*shape: int) -> Rows:
            return Rows([like.new_zeros(1, *self.batch, *shape)], True)

        if m.dense:
            found["dense g"] = Rows([x.new_zeros(1, *x.shape) for x in state])
            found |= {"dense curve": rows(m.scheme.degree, m.group.dim), "dense position": rows(POSITION)}
        if m.events:
            found["event states"] = Rows([x.new_zeros(1, *x.shape) for x in state])
            found["event places"] = rows(3 + len(m.events))
        return found

    def time_gradient(self, bars: Sequence[tuple[Callable[[Tensor], Tensor], Tensor]]) -> Tensor:
        """The gradient of the inputs' t, from functions of it and each sample's cotangent of their results."""
        with torch.enable_grad():
            t = self.inputs.t.detach().requires_grad_()
            results = [function(t) for function, _ in bars]
        axes = tuple(range(1, 1 + len(self.batch))) if t.dim() == 1 else ()
        summed = [(bar.sum(axes) if axes else bar).to(y) for y, (_, bar) in zip(results, bars, strict=True)]
        return torch.autograd.grad(results, t, summed)[0]
