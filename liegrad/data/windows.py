"""Windows of trajectories, gathered by index from tensors in memory."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad.data.errors import DataError
from liegrad.data.rates import bridged, filled, steps_between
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


class Steps(NamedTuple):
    """The S times that a solve goes through where they are more than a window's T samples.

    Attributes:
        t: (S, B). A window that needs fewer ends on steps of length zero.
        inputs: (S − 1, B, m), held over each step, or None.
        rows: (T, B) which of the S are the window's samples.
    """

    t: Tensor
    inputs: Tensor | None
    rows: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "Steps":
        """The steps with ``function`` applied to each tensor."""
        return Steps(function(self.t), None if self.inputs is None else function(self.inputs), function(self.rows))

    def at_samples(self, states: State) -> State:
        """The states (T, B) at the samples, from those (S, B) at every step."""
        return states.map(lambda part: part[self.rows, torch.arange(self.rows.shape[1], device=part.device)])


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
    def steps(self) -> Steps | None:
        """What to solve on in place of `t` and `inputs`, if the inputs have a clock of their own."""
        return None

    @property
    def observed(self) -> State | None:
        """For each part, (T, B) where it was recorded; elsewhere `states` repeats an earlier value. None: all."""
        return None

    @property
    def size(self) -> int:
        """B."""
        return self.states.rotation.shape[1]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        """The batch with ``function`` applied to each tensor, those of its history too."""
        inputs = None if self.inputs is None else function(self.inputs)
        more = (part and part.map(function) for part in (self.history, self.steps, self.observed))
        return _batch(self.states.map(function), function(self.t), inputs, *more)

    def after(self, history: History | None) -> "Batch":
        """The same windows with this history."""
        return _batch(self.states, self.t, self.inputs, history, self.steps, self.observed)

    def stepped(self, steps: Steps | None) -> "Batch":
        """The same windows, to be solved on these steps."""
        return _batch(self.states, self.t, self.inputs, self.history, steps, self.observed)

    def masked(self, states: State, other: State | None = None) -> State:
        """``states`` (T, B), but where nothing was recorded ``other``: by default the batch's own, for no error."""
        if self.observed is None:
            return states
        parts = {}
        for name, seen in self.observed.parts().items():
            own, instead = getattr(states, name), getattr(other or self.states, name)
            parts[name] = torch.where(seen.view(*seen.shape, *[1] * (instead.ndim - 2)), own, instead)
        return State(**parts)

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


class _SixParts(NamedTuple):
    states: State
    t: Tensor
    inputs: Tensor | None
    history: History | None
    steps: Steps | None
    observed: State | None


class _BatchAtOwnRates(_SixParts, Batch):  # type: ignore[misc]
    __slots__ = ()


def _batch(*parts: Any) -> Batch:
    """The shortest kind of batch that holds these six parts."""
    if parts[4] or parts[5]:
        return _BatchAtOwnRates(*parts)
    return _BatchWithHistory(*parts[:4]) if parts[3] else Batch(*parts[:3])


class Windows:
    """Every run of ``horizon + 1`` consecutive samples that lies within one trajectory, in order of time.

    Trajectories that were read with `own_rates` are carried across gaps in their poses. A window then starts only
    where the state and its history were recorded, and its batch has `steps` and `observed`.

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
        trajectories = bridged(trajectories)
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
        self._observed: State | None = None
        self._steps: Steps | None = None
        if any(one.all_inputs is not None for one in self.trajectories):
            age = torch.minimum(age, self._take_own_rates())
        self.starts = ((self._remaining >= horizon) & (age >= history)).nonzero().squeeze(-1)
        if not len(self.starts):
            raise DataError(f"No window has {history} recorded samples before it. Shorten the history.")

        intervals = self._t.diff()[self._remaining[:-1] > 0]
        self.step = float(intervals.median())
        even = intervals.max() - intervals.min() <= 1e-9 * intervals.mean()
        self._grid = (torch.arange(horizon + 1) * intervals.mean()).to(dtype) if even else None

    def _take_own_rates(self) -> Tensor:
        """Lay out the steps and fill the gaps. Returns how many whole samples lie before each, or -1 if it is not."""
        own = [steps_between(one, one.t[one.warmup :]) for one in self.trajectories]
        t, inputs, rows = zip(*own, strict=True)
        offsets = accumulate(map(len, t), initial=0)
        rows = tuple(x + offset for x, offset in zip(rows, offsets, strict=False))
        self._steps = Steps(torch.cat(t), torch.cat(inputs).to(self.dtype), torch.cat(rows))
        self.states, observed = (self.states.map(lambda part, k=k: filled(part)[k]) for k in range(2))  # type: ignore[misc]
        whole, index = torch.stack(list(observed.parts().values())).all(0), torch.arange(len(self._t))
        self._observed = None if whole.all() else observed
        return index - 1 - torch.where(whole, -1, index).cummax(0).values

    def __len__(self) -> int:
        return len(self.starts)

    def gather(self, index: Tensor, steps: int | None = None, history: bool = True) -> Batch:
        """The windows numbered ``index`` (B,), whole or cut to their first ``steps`` steps, with their history."""
        steps = self.horizon if steps is None else min(steps, self.horizon)
        rows = self.starts[index] + torch.arange(steps + 1).unsqueeze(-1)
        return self._at(rows, None if self._grid is None else self._grid[: steps + 1], history)

    def tiles(self, steps: int) -> tuple[Batch, list[int]]:
        """Windows of up to so many steps that follow one another and share no sample, and how many each trajectory has.

        One that its trajectory ends repeats its last sample, which is then not `observed`.
        """
        ends, chosen, place = self.starts + self._remaining[self.starts], [], 0
        while place < len(self.starts):
            chosen.append(place)
            place = int(torch.searchsorted(self.starts, min(self.starts[place] + steps, ends[place]), right=True))
        starts, ends = self.starts[chosen], ends[chosen]
        wanted = starts + torch.arange(min(steps, int((ends - starts).max())) + 1).unsqueeze(-1)
        batch, inside = self._at(torch.minimum(wanted, ends), None, True), wanted <= ends
        observed = batch.states.map(lambda _: inside) if batch.observed is None else batch.observed.map(inside.__and__)
        bounds = torch.tensor([usable_steps(one) + 1 for one in self.trajectories]).cumsum(0)
        counts = torch.searchsorted(bounds, ends).bincount(minlength=len(bounds)).tolist()
        return _batch(*batch[:3], batch.history, batch.steps, observed), counts

    def _at(self, rows: Tensor, t: Tensor | None, history: bool) -> Batch:
        """The batch of the samples ``rows`` (T, B), whose times are ``t`` if all have the same."""

        def take(samples: Tensor, rows: Tensor = rows) -> Tensor:
            return samples.index_select(0, rows.view(-1)).view(rows.shape + samples.shape[1:])

        def since(times: Tensor, rows: Tensor, first: Tensor) -> Tensor:
            return (take(times, rows) - times[first]).to(self.dtype)

        t, past, steps = since(self._t, rows, rows[0]) if t is None else t, None, None
        if history and self.history:
            before = rows[0] + torch.arange(-self.history, 0).unsqueeze(-1)
            inputs = None if self.inputs is None else take(self.inputs, before)
            past = History(self.states.map(lambda part: take(part, before)), since(self._t, before, rows[0]), inputs)
        if self._steps is not None and self._steps.inputs is not None:
            places = take(self._steps.rows)
            within = places - places[0]
            fine = torch.minimum(places[0] + torch.arange(int(within.max()) + 1).unsqueeze(-1), places[-1])
            steps = Steps(since(self._steps.t, fine, fine[0]), take(self._steps.inputs, fine[:-1]), within)
        inputs = None if self.inputs is None else take(self.inputs, rows[:-1])
        return _batch(self.states.map(take), t, inputs, past, steps, self._observed and self._observed.map(take))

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
