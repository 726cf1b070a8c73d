"""Lowers the driver's routines. The user's functions become routines of their own, which the others call."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from liegrad.lowering.routine import LIVE, Common, Lowering, Routine
from liegrad.solve.engine import Functions, Point, Scope, Updates
from liegrad.solve.method import Method

Helper = tuple[Callable[..., Any], int]
"""A function for `Scope.once`, and which of the user's functions it is given."""


def flattened(name: str, value: Any) -> Iterator[tuple[str, int | None, Any]]:
    """A variable as the kernel's variables: the name of each, which part of a sequence it is, and its tensor."""
    if isinstance(value, Tensor | Common):
        yield name, None, value
    elif value is not None:
        yield from ((f"{name}[{i}]", i, x) for i, x in enumerate(value) if x is not None)


def flat_of(variables: Mapping[str, Any]) -> dict[str, Any]:
    return {own: x for name, value in variables.items() for own, _, x in flattened(name, value)}


def nested(like: Mapping[str, Any], flat: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `flat_of`. `like` has None, the length of a sequence, or anything else for a tensor."""
    return {
        name: [flat.get(f"{name}[{i}]") for i in range(length)] if isinstance(length, int) else flat.get(name)
        for name, length in like.items()
    }


def lengths_of(variables: Mapping[str, Any]) -> dict[str, int | None]:
    return {name: None if x is None or isinstance(x, Tensor | Common) else len(x) for name, x in variables.items()}


class _NotLowered(BaseException):
    """A routine has asked for a helper that has no routine yet. Lowering cannot be nested, so it starts again."""


class _TracedScope(Scope):
    def __init__(self, tracer: "Tracer", method: Method, tensors: Sequence[Tensor], variables: dict[str, Any]) -> None:
        super().__init__(variables)
        self._tracer, self.method, self.tensors = tracer, method, tensors
        self._learned = [i for i, x in enumerate(tensors) if x.requires_grad]
        self.leaves = [tensors[i] for i in self._learned]
        self.gradients: list[tuple[int, Tensor]] = []
        self.live: Tensor | None = None

    def function(self, which: Any, stage: Any) -> Callable[..., Any]:
        return partial(self._tracer.functions, self.tensors, which, None)

    def once(self, helper: Callable[..., Any], which: int, stage: Any, at: Point, *more: Tensor) -> Sequence[Any]:
        tracer = self._tracer
        if (helper, which) not in tracer.helpers:
            raise _NotLowered((helper, which), at.u is not None, [(x.shape, x.dtype) for x in more])
        name, routine, count = tracer.helpers[helper, which]
        found = tracer.lowering.call(routine, **flat_of({f"{name} given": [at.t, at.u, *at.g, *more]}))
        return nested({name: count}, found)[name]

    def gather(self, grads: Sequence[Tensor | None], live: Tensor | None = None) -> None:
        self.gradients += [(i, x) for i, x in zip(self._learned, grads, strict=True) if x is not None]
        self.live = live

    def terms(self, total: Tensor) -> Any:
        return Common(total)

    @property
    def batch(self) -> torch.Size:
        return self._tracer.batch


class Tracer:
    """Every variable has batch axes here, but for times that the samples share."""

    def __init__(self, lowering: Lowering, functions: Functions, example: Point) -> None:
        self.lowering, self.functions, self._example = lowering, functions, example
        self.batch = torch.Size(lowering.batch)
        self.routines: dict[str, Routine] = {}
        self.helpers: dict[Helper, tuple[str, Routine, int]] = {}
        self._known: dict[Any, tuple[Routine, Updates]] = {}

    def zeros(self, shape: Sequence[int]) -> Tensor:
        return self._example.t.new_zeros((*self.batch, *shape))

    def times(self, shape: Sequence[int]) -> Tensor | Common:
        """An example of a scheduled step's times. They have no batch axes if the user's functions get a t without."""
        return self.zeros(shape) if self._example.t.dim() else Common(self._example.t.new_zeros(shape))

    def count(self, x: Tensor | Common) -> int:
        """The rows of a variable."""
        if isinstance(x, Common):
            return x.tensor.numel()
        return x.numel() * (2 if x.is_complex() else 1) // self.lowering.samples

    def _spread(self, x: Tensor | Common) -> Tensor | Common:
        return x.expand(self.batch) if isinstance(x, Tensor) and not x.dim() else x

    def _lowered(self, name: str, method: Method, function: Callable[[Scope], Updates], given: Updates) -> Any:
        """The routine, and the lengths of its results."""
        lengths: dict[str, int | None] = {}

        def traced(tensors: Sequence[Tensor], **flat: Any) -> Any:
            x = _TracedScope(self, method, tensors, nested(lengths_of(given), flat))
            results = function(x)
            lengths.update(lengths_of(results))
            flat = {own: self._spread(y) for own, y in flat_of(results).items()}
            return flat | {LIVE: x.live}, x.gradients

        while True:
            try:
                routine = self.lowering.routine(traced, **flat_of(given))
            except _NotLowered as missing:
                wanted, missing.__traceback__ = missing.args, None  # whose frames would keep the caller's graphs alive
            else:
                self.routines[name if name not in self.routines else f"{name} {len(self.routines)}"] = routine
                return routine, lengths
            self._lower_helper(method, *wanted)

    def _lower_helper(self, method: Method, key: Helper, controlled: bool, more: Sequence[Any]) -> None:
        (helper, which), (t, u, g) = key, self._example
        name = f"{helper.__name__} of function {which}"
        given = [t if t.dim() else Common(t), u if controlled else None, *g]
        zeros = (torch.zeros(shape, dtype=dtype, device=t.device) for shape, dtype in more)
        given += [x if x.dim() or not self.batch else Common(x) for x in zeros]

        def function(x: Scope) -> Updates:
            t, u, *rest = x[f"{name} given"]
            return {name: helper(x, x.function(which, None), Point(t, u, rest[: len(g)]), *rest[len(g) :])}

        routine, lengths = self._lowered(name, method, function, {f"{name} given": given})
        self.helpers[key] = name, routine, lengths[name]

    def routine(
        self, method: Method, function: Callable[..., Updates], settings: Sequence[Any], variables: Updates
    ) -> tuple[Routine, Updates]:
        """The routine for variables like these, and examples of its results."""
        key = method, function, *settings
        if key not in self._known:
            module, own = function.__module__.rpartition(".")[2], function.__name__.strip("_")
            name = " ".join(map(str, (module, own, *settings))).replace("_", " ")
            routine, lengths = self._lowered(name, method, lambda x: function(x, *settings), variables)
            examples = {
                name: self.zeros(shape[len(self.batch) :]).to(dtype) for name, (shape, dtype) in routine.forms.items()
            }
            self._known[key] = routine, nested(lengths, examples)
        return self._known[key]
