"""What the driver asks of a stepper."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from liegrad.groups import Group
from liegrad.solve.engine import Engine, Point, Routine, Scope


class Scheme:
    """A stepper as the driver sees it. It must be hashable, and equal only to one that takes the same steps.

    A step reads the variables "g", "h" `(*batch, 1)` and, through `Stages`, the field. It sets "end", and where the
    method asks for them "error" and "curve". The pull-back reads "mu" and "curve bar", and sets "mu".

    Attributes:
        order: of the method.
        error_order: of the error estimate. None if there is none.
        nodes: the fractions of the step at which it evaluates the field.
        saved: the variables of a step that its pull-back needs.
        carried: those that a run is given, and gives back, beside the state.
        columns: its own columns of the lines.
        opens_with_field: whether it takes the field at g from the variable "first", when the steps are not scheduled.
        hands_on: whether it sets "next first" to the field at its end.
        degree: of the interpolant.
        iterates: whether it makes evaluations that no backward pass repeats.
        ahead: a routine on "g", "h" and the saved variables, which an engine may run for many steps at once.
        parts: how many lines one of its steps has.
        composes: whether the functions that it evaluates are those of `compose`, and not the user's own.
        only_first_order: the message, with a place for the mode, if it has only first derivatives in reverse mode.
    """

    order: int
    error_order: int | None = None
    nodes: tuple[float, ...]
    degree = 3
    saved: Sequence[str] = ()
    carried: Sequence[str] = ()
    columns: Sequence[str] = ()
    opens_with_field = hands_on = iterates = composes = False
    parts = 1
    only_first_order: str | None = None
    ahead: Routine | None = None

    def step(self, e: Engine) -> None:
        raise NotImplementedError

    def pullback(self, e: Engine) -> None:
        raise NotImplementedError

    def suited(self, shapes: Sequence[Any]) -> "Scheme":
        """The scheme for the user's functions, given the shape of the result of each."""
        return self

    def interpolating(self) -> "Scheme":
        """The scheme that takes the same steps, and sets "curve"."""
        raise NotImplementedError

    def evaluations(self, x: Scope) -> Tensor | int:
        """Of the field in the step that has just been taken, without the one in "first"."""
        return self.stages - self.opens_with_field

    @property
    def stages(self) -> int:
        """The evaluations of a scheduled step."""
        return len(self.nodes)

    def linear_behaviour(self) -> tuple[float, float]:
        """For ẋ = λx: the error estimate's leading coefficient in hλ, and the largest stable −hλ."""
        return 1 / math.factorial((self.error_order or 0) + 1), 2.0

    def start_group(self, group: Group) -> Group:
        """The group of the user's g0, where the state is on this one."""
        return group

    def compose(self, functions: Sequence[Callable[..., Any]]) -> Callable[..., Any]:
        """From the user's functions, `evaluate(which, *arguments)`."""
        return lambda which, *arguments: functions[which](*arguments)

    def vet(self, firsts: Sequence[Any], evaluate: Callable[..., Any], at: Point, differentiated: bool) -> None:
        """If it `composes`, check before the solve what it takes on trust. `firsts` are the first evaluations."""

    def begin(self, e: Engine) -> None:
        """Before the first step of a solve."""

    def begin_back(self, e: Engine) -> None:
        """Before the first pull-back of a solve."""

    def write(self, e: Engine, first: bool = False) -> None:
        """Store the output that the step has ended on, or the first."""
        e.store("g", None if first else "output", "outputs")

    def before_pop(self, e: Engine) -> None:
        """In the reverse loop, while "g" is still the state at the end of a scheduled step."""
