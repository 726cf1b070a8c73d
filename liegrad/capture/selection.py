"""Which lines of a log make up the function of its inputs, and the source code that runs them again.

A line is kept if it depends on an input, and the result depends on it. All others have been run once and for all, and
what the kept lines take from them, or from outside, are the function's tensors.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch

from liegrad.capture.calls import KINDS
from liegrad.capture.code import Code
from liegrad.capture.log import Line
from liegrad.capture.source import Source

_OUTSIDE = -1  # in a set of origins, beside the positions of inputs

LOST_IN_NUMPY = (
    "The field converts a tensor that requires a gradient to NumPy, where that gradient would be lost. Compute with "
    "PyTorch's operations, or call .detach() if it is meant to be a constant."
)


class Signature(NamedTuple):
    """All of a log that the selection depends on.

    Attributes:
        inputs, size: how many values are inputs, and how many there are.
        results: the value that was returned, or a tuple of them.
        roots: for each value, the first that shares its memory. None where nothing was written.
        tables: the outside values that are tables of a group.
        learned: the outside values that require a gradient.
        inline: whether lines that depend on those are kept, so that what they compute need not be stored.
    """

    lines: tuple[tuple[Any, ...], ...]
    inputs: int
    size: int
    results: int | tuple[int, ...]
    roots: tuple[int, ...] | None
    tables: tuple[int, ...]
    learned: tuple[int, ...]
    inline: bool


class Selection(NamedTuple):
    """A log's function.

    Attributes:
        taken: the values that the code takes as tensors.
        constant: those of them that no gradient reaches.
        copied: those that it writes to a copy of, and so needs as they were at first.
        tabular, literal: those made from tables and literals alone, and from literals alone.
        computed: whether any of them is the result of a line.
        numbers, draws: which of the log's the code takes.
        dependent: the values that depend on an input.
        needed: the lines that the code has.
        written: the outside values that the call wrote to.
        cut: the inputs whose gradient was cut by a conversion to NumPy.
        varied: the inputs that an inner gradient is taken in.
        not_replayable: why the code may not serve for other inputs.
        only_draws: whether that is only because lines outside the code drew random numbers.
        untraceable: why it does not even serve for these.
    """

    code: Code
    taken: tuple[int, ...]
    constant: frozenset[int]
    copied: frozenset[int]
    tabular: frozenset[int]
    literal: frozenset[int]
    computed: bool
    numbers: tuple[int, ...]
    draws: tuple[int, ...]
    dependent: frozenset[int]
    needed: tuple[int, ...]
    written: tuple[int, ...]
    cut: frozenset[int]
    varied: frozenset[int]
    not_replayable: str | None
    only_draws: bool
    untraceable: str | None


def values_in(arguments: Sequence[Any]) -> Iterator[int]:
    """The tensors among the arguments of a line."""
    for x in arguments:
        if isinstance(x, int):
            yield x
        elif x[0] in (list, tuple, slice):
            yield from values_in(x[1])


def as_tuple(results: Any) -> tuple[int, ...]:
    """The tensors among the results of a line."""
    return (results,) if isinstance(results, int) else tuple(x for x in results or () if x is not None)


@functools.lru_cache(maxsize=256)
def select(signature: Signature) -> Selection:
    """The function that a log stands for."""
    return Selector(signature).selection()


@functools.lru_cache(maxsize=256)
def preparation(signature: Signature) -> tuple[Code, list[int], list[int]] | None:
    """The code that makes what `select` takes, and the outside values and the numbers that it makes that from.

    None if the call did anything with tensors outside its recording but compute: then their values may have steered it.
    """
    selector, selection = Selector(signature), select(signature)
    reads = (line.discrete or not (as_tuple(line.results) or line.targets) for line in selector.lines)
    if selection.written or any(reads):
        return None
    found = selector.independent_code(selection, selection.taken)
    return None if found[0].differentiates else found


class Selector:
    """The lines of a log, with the values that each `takes` and `gives`."""

    def __init__(self, signature: Signature) -> None:
        self.signature, self.lines = signature, [Line(*line) for line in signature.lines]
        self.gives = [as_tuple(line.results) for line in self.lines]
        self.maker = {value: k for k, values in enumerate(self.gives) for value in values}
        self.roots = signature.roots or range(signature.size)
        self.written = {self.roots[value] for line in self.lines for value in line.targets}
        self.takes = [() if self._takes_a_shape(line) else tuple(values_in(line.arguments)) for line in self.lines]
        self.not_replayable: str | None = None
        self.untraceable: str | None = None

    def _takes_a_shape(self, line: Line) -> bool:
        """Whether it is a call like `randn_like` that need not be in the code. Inline it is, to save its memory."""
        if line.draw is None or self.signature.inline or not KINDS[line.function].name.endswith("_like"):
            return False
        (result,) = as_tuple(line.results)
        return self.roots[result] not in self.written and result not in self._inner_inputs(range(len(self.lines)))

    def _is_outside(self, value: int) -> bool:
        return value >= self.signature.inputs and value not in self.maker

    def _inner_inputs(self, kept: Sequence[int]) -> list[int]:
        """The values that these lines take a gradient in."""
        lines = (self.lines[k] for k in kept)
        return [x for line in lines if line.function is torch.autograd.grad for x in values_in(line.arguments[1:2])]

    def _depending(self, seeds: set[int]) -> tuple[set[int], list[int]]:
        """The values and lines that depend on `seeds`, with all that must be replayed for their sake.

        That is memory which is written to once they have met it, and whatever they take an inner gradient in.
        """
        while True:
            values, kept, met, more = set(seeds), [], set[int](), set[int]()
            for k, line in enumerate(self.lines):
                if not values.isdisjoint(self.takes[k]) or not seeds.isdisjoint(self.gives[k]):
                    kept.append(k)
                    values.update(self.gives[k])
                    met.update(self.roots[value] for value in self.takes[k])
                if written := met.intersection(self.roots[value] for value in line.targets):
                    more.update(value for value, root in enumerate(self.roots) if root in written)
            more.update(self._inner_inputs(kept))
            if more <= values:
                return values, kept
            seeds = seeds | (more - values)

    def needed(self, kept: Sequence[int], results: Sequence[int]) -> list[int]:
        """Those of the `kept` lines that these values are computed by."""
        needed, live = [], {self.roots[value] for value in results}
        for k in reversed(kept):
            if any(self.roots[value] in live for value in (*self.gives[k], *self.lines[k].targets)):
                needed.append(k)
                live.update(self.roots[value] for value in self.takes[k])
        return needed[::-1]

    def independent_code(self, selection: Selection, results: tuple[int, ...]) -> tuple[Code, list[int], list[int]]:
        """Code for values that depend on no input, and for the writes to outside tensors.

        With it come the outside values and the numbers that it takes.
        """
        independent = [k for k, takes in enumerate(self.takes) if selection.dependent.isdisjoint(takes)]
        lines = self.needed(independent, (*results, *selection.written))
        outside = sorted({*results, *(x for k in lines for x in self.takes[k])} - self.maker.keys())
        source = Source(0, outside)
        for k in lines:
            source.add(self.lines[k], ())
        return source.code(results), outside, source.numbers

    def reached_from(self, start: int) -> tuple[set[int], list[int]]:
        """The values that this one flows into, also through shared memory, and the lines that take any of them."""
        roots, lines = {self.roots[start]}, []
        for k, line in enumerate(self.lines):
            if any(self.roots[value] in roots for value in self.takes[k]):
                lines.append(k)
                roots.update(self.roots[value] for value in (*self.gives[k], *line.targets))
        return {value for value, root in enumerate(self.roots) if root in roots}, lines

    def _origins(self) -> list[frozenset[int]]:
        """For each value, the inputs and outside tensors that it was made from."""
        origins = [frozenset([value]) for value in range(self.signature.size)]
        for k, line in enumerate(self.lines):
            sources = frozenset().union(*(origins[value] for value in self.takes[k]))
            sources |= {_OUTSIDE} if line.draw is not None else set()
            for value in self.gives[k]:
                origins[value] = sources
            written = {self.roots[value] for value in line.targets}
            for value in [value for value, root in enumerate(self.roots) if root in written] if written else ():
                origins[value] |= sources
        return origins

    def _judge(self, dependent: set[int], kept: Sequence[int], origins: Sequence[frozenset[int]]) -> frozenset[int]:
        """Note why the code cannot be replayed, or traced at all. Return the inputs whose gradient is cut."""
        signature, cut = self.signature, set[int]()
        for k, line in enumerate(self.lines):
            name = KINDS[line.function].name
            if line.results is None and line.mode[0] and name in ("numpy", "__array__"):
                cut |= origins[self.takes[k][0]]
            if line.results is None and not dependent.isdisjoint(self.takes[k]):
                self.not_replayable = self.not_replayable or (
                    f"it reads the value of a tensor into Python ({name}), for a branch or otherwise. Keep it in a "
                    "tensor, and write a branch with torch.where. PyTorch itself reads one that is given for a number, "
                    "as a slope is, and the arguments of a distribution unless validate_args=False"
                )
            if not dependent.isdisjoint(line.discrete):
                self.not_replayable = self.not_replayable or (
                    f"the shape of a tensor in it depends on values ({name}). Use torch.where in place of a mask"
                )
        if any(root < signature.inputs for root in self.written):
            self.not_replayable = self.not_replayable or "it changes t or a control in place. Work on a copy"
        if any(map(self._is_outside, self._inner_inputs(kept))):
            self.untraceable = "it takes a gradient in a tensor that it neither is given nor makes"
        shared = [value for value in dependent if self._is_outside(value) and self.roots[value] in self.written]
        if any(value in signature.learned or self.roots[value] != value for value in shared):
            self.untraceable = "it writes in place to a tensor that has a gradient, or through another view of it"
        if not cut.isdisjoint(signature.learned):
            raise RuntimeError(LOST_IN_NUMPY)
        return frozenset(value for value in cut if 0 <= value < signature.inputs)

    def selection(self) -> Selection:
        signature, origins = self.signature, self._origins()
        seeds = set(range(signature.inputs))
        dependent, kept = self._depending(seeds)
        cut, replayed = self._judge(dependent, kept, origins), dependent
        if signature.inline and self.untraceable is None:
            more = self._depending(seeds | {x for x in signature.learned if self.roots[x] not in self.written})
            if not any(x in signature.learned and self.roots[x] in self.written for x in more[0]):
                replayed, kept = more
        needed = self.needed(kept, as_tuple(signature.results))
        used = [*(value for k in needed for value in self.takes[k]), *as_tuple(signature.results)]
        taken = tuple(dict.fromkeys(x for x in used if x not in replayed or self._is_outside(x)))
        reached = {
            value
            for k in needed
            if self.lines[k].mode[0] and KINDS[self.lines[k].function].name not in ("detach", "data")
            for value in self.takes[k]
        }
        source = Source(signature.inputs, taken)
        copied = [x for x in (*range(signature.inputs), *taken) if self.roots[x] in self.written and x in replayed]
        for value in copied:
            source.copy(value)
        last = {value: k for k in needed for value in self.takes[k] if value in self.maker and value in replayed}
        for k in needed:
            done = [
                x for x in dict.fromkeys(self.takes[k]) if last.get(x) == k and x not in as_tuple(signature.results)
            ]
            source.add(self.lines[k], done)
        code = source.code(signature.results)
        draws = [k for k, line in enumerate(self.lines) if line.draw is not None]
        only_draws = bool(draws) and self.not_replayable is None and set(draws).isdisjoint(kept)
        if draws and self.not_replayable is None:
            self.not_replayable = (
                f"it draws random numbers ({KINDS[self.lines[draws[0]].function].name}). Call .eval(), or draw them "
                "before the solve and pass them as controls"
            )
        return Selection(
            code,
            taken,
            frozenset(taken) - reached - set(as_tuple(signature.results)),
            frozenset(copied),
            frozenset(x for x in taken if origins[x] and origins[x] <= set(signature.tables)),
            frozenset(x for x in taken if not origins[x]),
            any(x in self.maker for x in taken),
            tuple(source.numbers),
            tuple(source.draws),
            frozenset(dependent),
            tuple(needed),
            tuple(sorted(root for root in self.written if self._is_outside(root))),
            cut,
            frozenset(x for value in self._inner_inputs(kept) for x in origins[value]) & seeds,
            self.not_replayable,
            only_draws,
            self.untraceable or source.untraceable,
        )
