"""What goes into a C file: the routines of a step, further functions of the state, and what to say about them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad import internals
from liegrad.capture.recording import record
from liegrad.control.step_routines import StepRoutines
from liegrad.groups import Group
from liegrad.lowering.errors import Unlowerable
from liegrad.lowering.routine import Lowering, Routine, lower


def stored_sizes(group: Group) -> list[int]:
    """How many real numbers each factor takes in the flat state."""
    return [math.prod(factor.shape) * (1 + factor.is_complex) for factor in group.factors]


def flattened(group: Group, g: Any) -> Tensor:
    """The flat state `(*batch, n)`: each factor's entries row by row, a complex one as its real and imaginary part."""
    batch = group.batch_shape(g)
    parts = [torch.stack([x.real, x.imag], -1) if x.is_complex() else x for x in group.split(g)]
    return torch.cat([x.reshape(*batch, -1) for x in parts], -1)


def unflattened(group: Group, x: Tensor) -> Any:
    """The element from its flat state."""
    pairs = zip(group.factors, x.split(stored_sizes(group), -1), strict=True)
    parts = [(f, torch.complex(y[..., ::2], y[..., 1::2]) if f.is_complex else y) for f, y in pairs]
    return group.join([y.unflatten(-1, f.shape) for f, y in parts])


class Extra(NamedTuple):
    """A further function for the file.

    Attributes:
        function: takes the inputs in their order, and returns a tensor for each of `results`.
        inputs: an example of each, whose first axis is a batch of one.
    """

    name: str
    comment: Sequence[str]
    function: Callable[..., Sequence[Tensor]]
    inputs: Mapping[str, Tensor]
    results: Sequence[str]

    def lowered(self) -> tuple[Lowering, Routine, list[Tensor]]:
        """With the tensors that the routine computes with."""
        with torch.no_grad():
            first = record(self.function, *self.inputs.values())
        if first.not_replayable and not first.only_python:  # a file freezes what Python holds in any case
            raise Unlowerable(f"has a function {self.name} that cannot be recorded: {first.not_replayable}")
        like, count = next(iter(self.inputs.values())), len(first.tensors)
        tensors = [*first.tensors, *map(like.new_tensor, first.numbers)]

        def replay(tensors: Sequence[Tensor], **given: Tensor) -> Any:
            found = first.recording(tensors[:count], tensors[count:], *given.values())
            return dict(zip(self.results, found, strict=True)), []

        def build() -> tuple[Lowering, Routine]:
            return lower(lambda lowering: lowering.routine(replay, **self.inputs), tensors, (1,), like.dtype)

        return *internals.in_plain_mode(build), tensors


@dataclass
class Contents:
    """Attributes:
    steps: how many steps of the method one call takes.
    double: whether the file computes in double unless it is told otherwise.
    parts: for each factor, what it holds and what its coordinates mean. Empty: only its group is known.
    notes: paragraphs for the header.
    """

    routines: StepRoutines
    dt: float
    steps: int
    double: bool
    input_names: Sequence[str] = ()
    parts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    extras: Sequence[Extra] = ()

    @property
    def group(self) -> Group:
        return self.routines.method.group

    @property
    def offsets(self) -> list[int]:
        """Where each factor starts in the flat state, and then where the last one ends."""
        return [0, *accumulate(stored_sizes(self.group))]

    @property
    def timed(self) -> bool:
        """Whether the field reads t."""
        return "t" in self.routines.plain.advance.reads

    @property
    def casadi_inputs(self) -> dict[str, int]:
        """The sizes of the arguments that CasADi passes."""
        sizes = {"x": self.offsets[-1], "u": self.routines.inputs, "t": int(self.timed)}
        return {name: size for name, size in sizes.items() if size}


def retraction_of(group: Group, dtype: torch.dtype) -> Extra:
    """The function that applies a correction in the coordinates of A and B."""

    def retract(x: Tensor, eta: Tensor) -> tuple[Tensor]:
        return (flattened(group, group.compose(unflattened(group, x), group.exp(eta))),)

    inputs = {"x": flattened(group, group.identity(1, dtype=dtype)), "eta": torch.zeros(1, group.dim, dtype=dtype)}
    return Extra("retract", ["moved = x exp(eta), as a filter applies its correction."], retract, inputs, ["moved"])
