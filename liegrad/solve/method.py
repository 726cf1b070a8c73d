"""All that the driver's loops depend on, apart from the user's functions and the shapes of the tensors."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from liegrad.groups import Group
from liegrad.solve.charts import Atlas, atlas_of

COLUMNS = ("place", "next", "step", "segment", "output", "renormalizes", "starts", "resumes", "writes", "taped", "ends")
"""Of a line: the step's place in the run, the next place, its place in the solve, its segment of t, the output that it
ends on, and whether it renormalises. The others hold for the whole run: whether it is the first of its sweep or a later
one, writes results, is taped, and gives back its variables. A flag is 0 or, for no, −1."""


class EventKind(NamedTuple):
    """Which of the user's functions are an event's condition and its reset, and the crossings that fire it."""

    condition: int
    reset: int | None
    direction: int


@dataclass(frozen=True)
class Method:
    """Equal methods take the same steps by the same code.

    Attributes:
        scheme: the stepper, a `Scheme`.
        control: "scheduled" for steps that are known beforehand, "shared" for steps that the batch chooses together,
            and "per sample".
        terms: how many coefficients the controls have in each segment of t. With 0 they are held.
        interpolates: whether outputs are taken from the interpolant, and not from the ends of steps.
        dense: whether the interpolant of each step is a result.
        invariant: the factors that the field is declared not to depend on.
        for_t, for_controls: whether these get a gradient.
        sensitive: whether steps are also kept short enough for the derivatives.
        reuses: whether a sample may keep an evaluation of an earlier attempt, which a tape of calls cannot follow.
    """

    group: Group
    retraction: str
    scheme: Any
    control: str = "scheduled"
    terms: int = 0
    interpolates: bool = False
    dense: bool = False
    events: tuple[EventKind, ...] = ()
    invariant: tuple[bool, ...] = ()
    for_t: bool = False
    for_controls: bool = False
    sensitive: bool = False
    reuses: bool = True

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.group, self.retraction, self.scheme, self.control))

    @cached_property
    def atlas(self) -> Atlas:
        return atlas_of(self.group, self.retraction, self.scheme.order)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return (*COLUMNS, *self.scheme.columns)

    @property
    def scheduled(self) -> bool:
        return self.control == "scheduled"

    @property
    def per_sample(self) -> bool:
        return self.control == "per sample"

    @property
    def estimates(self) -> bool:
        """Whether each step needs an estimate of its error."""
        return not self.scheduled and self.scheme.error_order is not None

    @cached_property
    def afterwards(self) -> "Method":
        """The method that takes the same steps again. Shared steps are known once they have been chosen."""
        return self.but(control="scheduled", sensitive=False) if self.control == "shared" else self

    def but(self, **changes: object) -> "Method":
        """This method with other values. Equal methods are one object, which makes them quick to compare."""
        return _changed(self, *changes.items())


@lru_cache(maxsize=1024)
def _changed(method: Method, *changes: tuple[str, object]) -> Method:
    return interned(replace(method, **dict(changes)))  # type: ignore[arg-type]


@lru_cache(maxsize=1024)
def interned(method: Method) -> Method:
    """The first method that was equal to this one."""
    return method
