"""Windows of trajectories, gathered by index from tensors in memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from liegrad.data.errors import DataError
from liegrad.data.trajectory import Trajectory


class State(NamedTuple):
    """Physical states with any batch shape. Several bodies are one more batch axis, the last.

    Attributes:
        rotation: (*batch, 3, 3), body to world.
        angular_velocity: (*batch, 3) in the body frame.
        position: (*batch, 3) in the world frame, or None.
        velocity: (*batch, 3) in the world frame, or None.
    """

    rotation: Tensor
    angular_velocity: Tensor
    position: Tensor | None = None
    velocity: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        """The state with ``function`` applied to each part that is there."""
        position, velocity = (None if part is None else function(part) for part in (self.position, self.velocity))
        return State(function(self.rotation), function(self.angular_velocity), position, velocity)

    def turned(self, turn: Tensor) -> "State":
        """The same motion in a world that is turned by ``turn`` (3, 3)."""
        position, velocity = (None if part is None else part @ turn.mT for part in (self.position, self.velocity))
        return State((self.rotation.mT @ turn.mT).mT, self.angular_velocity, position, velocity)

    def parts(self) -> dict[str, Tensor]:
        """The parts that are there, by name."""
        return {name: part for name, part in zip(self._fields, self, strict=True) if part is not None}


class History(NamedTuple):
    """The K samples before a rollout's first state, oldest first.

    Attributes:
        states: with batch shape (K, *batch).
        t: seconds from the first state, so negative: (K,) or (K, B).
        inputs: (K, B, m), each held until the next sample, or None.
    """

    states: State
    t: Tensor
    inputs: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "History":
        """The history with ``function`` applied to each tensor."""
        inputs = None if self.inputs is None else function(self.inputs)
        return History(self.states.map(function), function(self.t), inputs)


class Batch(NamedTuple):
    """B windows of T samples, time first.

    Attributes:
        states: the recorded states, with batch shape (T, B).
        t: seconds from each window's start: (T,) if all the data is evenly sampled, else (T, B).
        inputs: (T − 1, B, m), held over each interval, or None.
    """

    states: State
    t: Tensor
    inputs: Tensor | None

    @property
    def first(self) -> State:
        """The states that the windows start from, with batch shape (B,)."""
        return self.states.map(lambda part: part[0])

    @property
    def history(self) -> History | None:
        """The samples before the windows, if `Windows` was asked for them."""
        return None

    @property
    def size(self) -> int:
        """B."""
        return self.states.rotation.shape[1]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        """The batch with ``function`` applied to each tensor, those of its history too."""
        inputs = None if self.inputs is None else function(self.inputs)
        batch = Batch(self.states.map(function), function(self.t), inputs)
        return batch.after(self.history and self.history.map(function))

    def after(self, history: History | None) -> "Batch":
        """The same windows with this history."""
        return Batch(*self[:3]) if history is None else _BatchWithHistory(self.states, self.t, self.inputs, history)

    def to(self, device: torch.device | str) -> "Batch":
        """The batch on ``device``."""
        return self.map(lambda part: part.to(device))


class _FourParts(NamedTuple):
    states: State
    t: Tensor
    inputs: Tensor | None
    history: History


class _BatchWithHistory(_FourParts, Batch):  # type: ignore[misc]
    """A class of its own, so that a batch without history unpacks into three."""

    __slots__ = ()


class Windows:
    """Every run of ``horizon + 1`` consecutive samples that lies within one trajectory, in order of time.

    Args:
        trajectories: with the same parts and inputs. Samples that have no velocity yet are left out.
        horizon: the number of steps in a window.
        dtype: of the batches. Times are subtracted in float64 first.
        history: how many samples before each window its batch holds. A window starts only where it has that many.

    Attributes:
        states, inputs: the N samples of all the trajectories, end to end.
        starts: (len(self),) the index among them of each window's first sample.
        step: the median interval, in seconds.
    """

    def __init__(
        self, trajectories: Sequence[Trajectory], horizon: int, dtype: torch.dtype = torch.float32, history: int = 0
    ) -> None:
        if isinstance(horizon, bool) or not isinstance(horizon, int) or horizon < 1:
            raise ValueError(f"The horizon must be a whole number of steps, 1 or more, got {horizon!r}.")
        if isinstance(history, bool) or not isinstance(history, int) or history < 0:
            raise ValueError(f"The history must be a whole number of samples, 0 or more, got {history!r}.")
        self.trajectories = [one for one in trajectories if usable_steps(one) >= history + horizon]
        if not self.trajectories:
            longest = max((usable_steps(trajectory) for trajectory in trajectories), default=0)
            before, shorter = (f" after a history of {history}", " or the history") if history else ("", "")
            raise DataError(
                f"No window of {horizon} steps{before} fits: the longest unbroken stretch has {max(longest, 0)} steps. "
                + (f"Shorten the horizon{shorter}, or give more data." if longest > 0 else "Give a longer recording.")
            )
        check_alike(self.trajectories, same_bodies=True)
        self.horizon, self.dtype, self.history = horizon, dtype, history

        def joined(name: str) -> Tensor:
            return torch.cat([getattr(one, name)[one.warmup :] for one in self.trajectories])

        example = self.trajectories[0]
        present = State._fields if example.position is not None else State._fields[:2]
        self.states = State(*(joined(name).to(dtype) for name in present))
        self.inputs = joined("inputs").to(dtype) if example.input_names else None
        self._t = joined("t").double()
        lengths = torch.tensor([usable_steps(one) + 1 for one in self.trajectories])
        self._remaining = lengths.cumsum(0).repeat_interleave(lengths) - 1 - torch.arange(len(self._t))
        age = lengths.repeat_interleave(lengths) - 1 - self._remaining
        self.starts = ((self._remaining >= horizon) & (age >= history)).nonzero().squeeze(-1)

        intervals = self._t.diff()[self._remaining[:-1] > 0]
        self.step = float(intervals.median())
        even = intervals.max() - intervals.min() <= 1e-9 * intervals.mean()
        self._grid = (torch.arange(horizon + 1) * intervals.mean()).to(dtype) if even else None

    def __len__(self) -> int:
        return len(self.starts)

    def gather(self, index: Tensor, steps: int | None = None, history: bool = True) -> Batch:
        """The windows numbered ``index`` (B,), whole or cut to their first ``steps`` steps, with their history."""
        steps = self.horizon if steps is None else min(steps, self.horizon)
        rows = self.starts[index] + torch.arange(steps + 1).unsqueeze(-1)

        def take(samples: Tensor, rows: Tensor = rows) -> Tensor:
            return samples.index_select(0, rows.view(-1)).view(rows.shape + samples.shape[1:])

        if self._grid is None:
            stamps = take(self._t)
            t = (stamps - stamps[0]).to(self.dtype)
        else:
            t = self._grid[: steps + 1]
        batch = Batch(self.states.map(take), t, None if self.inputs is None else take(self.inputs, rows[:-1]))
        if not (history and self.history):
            return batch
        past = rows[0] + torch.arange(-self.history, 0).unsqueeze(-1)
        ago = (take(self._t, past) - self._t[rows[0]]).to(self.dtype)
        inputs = None if self.inputs is None else take(self.inputs, past)
        return batch.after(History(self.states.map(lambda part: take(part, past)), ago, inputs))

    def spread(self, count: int | None) -> Tensor:
        """The numbers of at most ``count`` windows, evenly spaced; all of them for None."""
        if count is None or count >= len(self):
            return torch.arange(len(self))
        return (2 * torch.arange(count) + 1) * len(self) // (2 * count)

    def batches(self, size: int = 1024, count: int | None = None) -> Iterator[Batch]:
        """All the windows in order, or ``count`` evenly spaced ones, ``size`` at a time."""
        return (self.gather(index) for index in self.spread(count).split(size))


def usable_steps(trajectory: Trajectory) -> int:
    """The steps from the first sample that has velocities to the last sample."""
    return len(trajectory) - trajectory.warmup - 1


def check_alike(trajectories: Sequence[Trajectory], same_bodies: bool = False) -> None:
    """Raise DataError unless all the trajectories have velocities, and the same parts, inputs and vertical."""

    def contents(one: Trajectory) -> str:
        return f"{'no ' * (one.position is None)}positions and the inputs [{', '.join(one.input_names)}]"

    for one in trajectories:
        if one.angular_velocity is None or (one.position is not None and one.velocity is None):
            raise DataError(f"{one.name} has no velocities. liegrad.data.read estimates those that a file lacks.")
        if contents(one) != contents(trajectories[0]):
            raise DataError(
                f"{trajectories[0].name} has {contents(trajectories[0])}, but {one.name} has {contents(one)}. "
                "One model needs the same columns in every file."
            )
        if one.rotation.shape[1:] != trajectories[0].rotation.shape[1:] and same_bodies:
            raise DataError(
                f"{trajectories[0].name} and {one.name} differ in their number of bodies. Choose with body."
            )
        if one.up != trajectories[0].up:
            raise DataError(
                f"{trajectories[0].name} has {trajectories[0].up} up, but {one.name} has {one.up}. "
                "One model needs one vertical: name it with the option up, or train on them apart."
            )
