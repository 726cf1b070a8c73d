"""What the driver is written in: variables, routines that update them, and the operations of an engine.

The driver and its parts are ordinary Python that calls an `Engine`. The eager engine does what it is told at once. The
fused engine goes through that Python once, lowers each routine, and assembles the operations into a kernel's program.
So the Python may branch on the `Method`, but on the values of variables only through `when` and `repeat`.

A *variable* is a tensor `(*batch, …)` or a sequence of them. The eager engine also lets one that all samples share go
without batch axes. A *routine* is a pure function `routine(x, *settings)` that reads variables from the `Scope` x and
returns those that it sets. An *array* is a tensor outside the engine, with one more axis in front. A *line* holds the
whole numbers that are known about a step before the solve, such as the row of the controls that it takes.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import torch
from torch import Tensor

from liegrad import internals
from liegrad.solve.method import Method
from liegrad.solve.step import Parts

Evaluate: TypeAlias = Callable[..., Any]
"""`evaluate(which, key, t, u, *state)`: one of the user's functions, of which the field is number 0.

The key, (step, stage), says which evaluation of the solve this is. It is None for one that no backward pass repeats.
"""

Functions: TypeAlias = Callable[..., Any]
"""`functions(tensors, which, key, t, u, *state)`: the same, as a pure function of the tensors that it computes with."""

Updates: TypeAlias = dict[str, Any]
Routine: TypeAlias = Callable[..., Updates]
RoutineType = TypeVar("RoutineType", bound=Routine)

UNSEEN = "unseen"
"""In place of a stage: an evaluation that must not call the user's Python, and need only be typical of the field."""


class Point(NamedTuple):
    """The arguments of one evaluation."""

    t: Tensor
    u: Tensor | None
    g: Parts


class Scope(dict[str, Any]):
    """The variables, and the user's functions, as a routine sees them.

    Attributes:
        tensors: those that the functions compute with. `leaves` are the ones among them that get a gradient.
        backprop: whether autograd follows the routine, so that a root must be given its derivative.
        records: whether each evaluation that a backward pass will repeat has to be made in the forward pass.
        verifies: whether `expect` wants the values that a pull-back computes on its way.
        checks: whether Python gets to see the results of the routine, and can raise an error for them.
    """

    method: Method
    tensors: Sequence[Tensor] = ()
    leaves: Sequence[Tensor] = ()
    backprop = records = verifies = checks = False

    def function(self, which: Any, stage: Any) -> Callable[..., Any]:
        """`function(t, u, *state)`, for this stage of the current step."""
        raise NotImplementedError

    def once(self, helper: Callable[..., Any], which: int, stage: Any, at: Point, *more: Tensor) -> Sequence[Any]:
        """`helper(x, function, at, *more)`, which returns tensors and None. The kernel holds its code only once."""
        return helper(self, self.function(which, stage), at, *more)

    def gather(self, grads: Sequence[Tensor | None], live: Tensor | None = None) -> None:
        """Add to the gradients of the leaves. With `live`, the other samples are to add nothing."""
        raise NotImplementedError

    def learns(self, place: int) -> bool:
        """Whether that one of the tensors is among the leaves."""
        return any(x is self.tensors[place] for x in self.leaves)

    def terms(self, total: Tensor) -> Any:
        """A sum over the batch, such as the gradient of a shared t, as a tensor `(*batch, …)` that has this sum."""
        batch = self.batch
        return (total / math.prod(batch)).expand((*batch, *total.shape))

    def expect(self, replayed: Tensor | None, stage: int) -> None:
        """Say that this evaluation of the field should equal the forward's, which the variable "xi" holds."""

    def zero(self) -> Tensor:
        """A real zero for each sample that has a time of its own."""
        return coordinates_like(self["g"]).new_zeros(self.batch)

    @property
    def batch(self) -> torch.Size:
        return self["g"][0].shape[: -len(self.method.group.factors[0].shape)]


class Engine(Protocol):
    """An index `at` names a column of the lines, or a variable with one for each sample. None is index 0.

    A sample whose index is negative is left out of a store. What it gets from a load has no meaning.
    """

    method: Method

    def call(self, routine: Routine, *settings: Any) -> None:
        """Update the variables. The settings must be hashable."""

    def load(self, name: str, at: str | None, like: str | tuple[int, ...], array: str | None = None) -> None:
        """Read a variable from an array, by default of the same name. `like` is a variable or a sample's shape.

        The name of a cotangent ends in "bar". If its array is None, so may the variable or any of its parts be.
        """

    def store(self, name: str, at: str | None, array: str | None = None, add: bool = False) -> None: ...

    def push(self, names: Sequence[str], following: bool = False) -> None:
        """Keep variables on the tape, with the current step or the following one."""

    def pop(self, names: Sequence[str], following: bool = False, ahead: Routine | None = None) -> None:
        """Take them back. An engine may call `ahead` on many steps' variables at once, and set its results too."""

    def resume(self, names: Sequence[str]) -> None:
        """Take the variables that the run is given."""

    def suspend(self, names: Sequence[str]) -> None:
        """Give back variables as the run's result."""

    def steps(self) -> Iterable[None]:
        """`for _ in e.steps():` goes through the lines. Before it the first line holds, and after it the last."""

    def when(self, flag: str) -> Iterable[None]:
        """`for _ in e.when(flag):` runs once if the flag is true, or the index not negative, for some sample."""

    def repeat(self, flag: str) -> Iterable[None]:
        """Runs once, and again while the flag is true for some sample."""

    def share(self, name: str, note: str | None = None) -> None:
        """Give every sample the batch's largest value of a variable, and tell the caller the first sample's `note`."""

    def count_step(self) -> None:
        """Outside `steps`, go on to the next step's place on the tape."""

    def scope(self) -> Scope | None:
        """The variables with their values, if the engine has them now. Python may then branch on those."""

    def reads(self, routine: Routine, settings: Sequence[Any], name: str, result: str) -> bool:
        """Whether a result of the routine may depend on a variable."""

    def watch(self) -> None:
        """Let the caller find out cheaply whether the state is finite."""


class Inputs(NamedTuple):
    """The tensors of a solve, or something for each of them. `tensors` are those that the functions compute with."""

    t: Any
    controls: Any
    state: Sequence[Any]
    tensors: Sequence[Any] = ()

    def flat(self) -> tuple[Any, ...]:
        return (self.t, self.controls, *self.state, *self.tensors)

    def copied(self) -> tuple[Any, ...]:
        """`flat`, as copies with history: any derivative is of the solve that was run, whatever changes later."""
        return tuple([x if x is None else x.clone() for x in self.flat()])


def coordinates_like(state: Parts) -> Tensor:
    """An empty tensor with the dtype and device of the state's coordinates."""
    return _empty(state[0].dtype, state[0].device)


@cache
def _empty(dtype: torch.dtype, device: torch.device) -> Tensor:
    return internals.in_plain_mode(lambda: torch.empty(0, dtype=dtype.to_real(), device=device))


def heavy(routine: RoutineType) -> RoutineType:
    """Mark a routine that does so much of a solve's work that the compiled back end is to compile it."""
    routine.heavy = True  # type: ignore[attr-defined]
    return routine


def choose(mask: Tensor, a: Any, b: Any) -> Any:
    """`torch.where` for variables: a for the samples of the mask `(*batch,)`, and b for the others."""
    if isinstance(a, Tensor):
        return torch.where(mask.reshape(*mask.shape, *[1] * (a.dim() - mask.dim())) if mask.dim() else mask, a, b)
    return [choose(mask, x, y) for x, y in zip(a, b if isinstance(b, Sequence) else [b] * len(a), strict=True)]
