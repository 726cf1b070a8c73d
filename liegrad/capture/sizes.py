"""Recordings that differ in nothing but the size of the batch.

A recording has that size wherever the field read it from a shape: in the shapes of its tensors, and in integer
arguments. Those numbers are its *sizes*, and all the rest is its *family*.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from liegrad.capture.calls import KINDS
from liegrad.capture.code import Code
from liegrad.capture.selection import Selection, Selector, Signature

_SPECIAL_LENGTHS = (0, 1, 3)  # PyTorch broadcasts and squeezes an axis of 1, and `cross` looks for the first one of 3


class Sizes(NamedTuple):
    """Attributes:
    family: equal for recordings that differ in `numbers` alone.
    numbers: the integer arguments, and the lengths of the axes of every tensor, given or computed.
    folds: places in `numbers` of the entries of an argument and of a result, where the argument was made from a shape
        alone, as by `ones_like`. A sum over such a tensor is the size of the batch, with no sample in it.
    """

    family: Hashable
    numbers: tuple[int, ...]
    folds: tuple[tuple[int, int], ...] = ()

    @staticmethod
    def joined(parts: Sequence["Sizes"]) -> "Sizes":
        """Those of several functions that are lowered together."""
        numbers, folds = list[int](), list[tuple[int, int]]()
        for part in parts:
            folds += [(i + len(numbers), j + len(numbers)) for i, j in part.folds]
            numbers += part.numbers
        return Sizes(tuple(part.family for part in parts), tuple(numbers), tuple(folds))


def sizes_of(
    signature: Signature,
    selection: Selection,
    values: Sequence[Any],
    forms: Sequence[Any],
    constants: Sequence[tuple[int, Any]],
) -> Sizes:
    """The sizes of a recording, from the values in its log and the `forms` (shape first) of its arguments."""
    code, selector = selection.code, Selector(signature)
    numbers = [value for kind, value in code.table if kind is int]
    used = dict.fromkeys(x for k in selection.needed for x in (*selector.takes[k], *selector.gives[k]))
    shapes = [form[0] for form in forms if form is not None] + [values[x].shape for x in used]
    numbers += [length for shape in shapes for length in shape]
    of_shape, folds = set[int](), []
    for k in selection.needed:
        name, takes = KINDS[selector.lines[k].function].name, selector.takes[k]
        varying = [x for x in takes if x in selection.dependent and x not in of_shape]
        if name.endswith(("_like", "_as")) or name.startswith("new") or not varying:
            if name.endswith("_as") and takes[0] in varying:
                continue
            for argument in () if varying else of_shape.intersection(takes):
                for result in selector.gives[k]:
                    folds.append((len(numbers), len(numbers) + 1))
                    numbers += values[argument].numel(), values[result].numel()
            of_shape.update(selector.gives[k])
    masked = Code(code.source, tuple((int, 0) if kind is int else (kind, x) for kind, x in code.table), False)
    family = (
        masked,
        tuple(form and form[1:] for form in forms),
        tuple(map(len, shapes)),
        tuple((place, contents[4], *_pattern(*contents[:4])) for place, contents in constants),
    )
    return Sizes(_token(family), tuple(numbers), tuple(folds))


@functools.lru_cache(maxsize=1024)
def _token(family: Hashable) -> object:
    """Something that is quicker to hash and to compare."""
    return object()


def _pattern(device: Any, dtype: np.dtype, shape: tuple[int, ...], data: bytes) -> tuple[Any, ...]:
    """A constant, without the length of any axis along which it repeats or counts up."""
    array = np.frombuffer(data, dtype).reshape(shape)
    for axis in range(array.ndim):
        first = array[(slice(None),) * axis + (slice(1),)]
        array = first if np.broadcast_to(first, array.shape).tobytes() == array.tobytes() else array
    counts_up = array.size > 1 and array.size in array.shape and (array.ravel() == np.arange(array.size)).all()
    return (
        (device, dtype, array.shape.index(array.size)) if counts_up else (device, dtype, array.shape, array.tobytes())
    )


class Scaling(NamedTuple):
    """The sizes at every length of one batch axis: those that `scaled` marks are multiples of that length."""

    batch: tuple[int, ...]
    numbers: tuple[int, ...]
    axis: int
    scaled: tuple[bool, ...]

    @staticmethod
    def through(batch: Sequence[int], sizes: Sizes, other_batch: Sequence[int], other: Sizes) -> "Scaling | None":
        """The scaling that has these two recordings of one family, if there is one."""
        axes = [i for i, (a, b) in enumerate(zip(batch, other_batch, strict=False)) if a != b]
        if len(axes) != 1 or len(sizes.numbers) != len(other.numbers) or batch[axes[0]] in _SPECIAL_LENGTHS:
            return None
        scaled = tuple(a != b for a, b in zip(sizes.numbers, other.numbers, strict=True))
        scaling = Scaling(tuple(batch), sizes.numbers, axes[0], scaled)
        counts_samples = any(scaled[argument] and not scaled[result] for argument, result in sizes.folds)
        return scaling if scaling.has(other_batch, other) and not counts_samples else None

    def has(self, batch: Sequence[int], sizes: Sizes) -> bool:
        """Whether this recording of the family is the one at this batch shape."""
        if len(batch) != len(self.batch) or len(sizes.numbers) != len(self.numbers):
            return False
        old, new = self.batch[self.axis], batch[self.axis]
        if new in _SPECIAL_LENGTHS or (*batch[: self.axis], old, *batch[self.axis + 1 :]) != self.batch:
            return False
        triples = zip(self.numbers, sizes.numbers, self.scaled, strict=True)
        return all(a * new == b * old if scaled else a == b for a, b, scaled in triples)
