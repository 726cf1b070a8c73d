"""A routine as text, one operation a line, in the order in which its nodes were made.

    routine(x[2]):
        v9 = mul_add(x[0], shared[3], x[1])
        v10..v17 = dense([v9, x[0]], weights=shared[4..19], biases=shared[20..27])
        y = [v10..v17]

`shared` holds the numbers of all tensors that the samples have in common, one tensor after another, and `context2` a
sample's own part of tensor 2. A structural zero is written `_`.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from liegrad.lowering.graph import SHARED, ZERO
from liegrad.lowering.operations import JOINT
from liegrad.lowering.totals import Outer

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}


def listing(routine: Any) -> str:
    """A `Routine` as text, followed by each that it calls."""
    names = {routine: "routine"}
    texts, pending = [], [routine]
    for current in pending:
        for called, _ in current.graph.calls:
            if called not in names:
                names[called] = f"routine{len(names)}"
                pending.append(called)
        inputs = ", ".join(f"{name}[{count}]" for name, count in current.inputs.items() if name in current.reads)
        texts.append("\n    ".join([f"{names[current]}({inputs}):", *_Lines(current, names)]))
    return "\n\n".join(texts)


def _places(places: np.ndarray) -> str:
    """Places among the shared numbers. Of a matrix, only the first and the last are given."""
    known = places[places >= 0]
    if known.size > 4:
        return f"[{known.min()}..{known.max()}]"
    return str(known.tolist())


class _Lines:
    def __init__(self, routine: Any, names: dict[Any, str]) -> None:
        self.routine, self.graph, self.names = routine, routine.graph, names

    def name(self, number: int) -> str:
        if number >= SHARED:
            return f"shared[{number - SHARED}]"
        kind, first, *rest = self.graph.nodes[number]
        if kind == "input":
            return f"{f'context{first}' if isinstance(first, int) else first}[{rest[0]}]"
        return "_" if number == ZERO else str(self.graph.real(first)) if kind == "const" else f"v{number}"

    def is_computed(self, number: int) -> bool:
        return number < SHARED and self.graph.nodes[number][0] not in ("const", "input")

    def listed(self, numbers: Iterable[int]) -> str:
        """With the first and last name for each run of neighbours."""
        parts = []
        for (_, computed), run in groupby(enumerate(numbers), lambda x: (x[1] - x[0], self.is_computed(x[1]))):
            names = [self.name(number) for _, number in run]
            parts += [f"{names[0]}..{names[-1]}"] if computed and len(names) > 2 else names
        return ", ".join(parts)

    def __iter__(self) -> Iterator[str]:
        routine, nodes, groups = self.routine, self.graph.nodes, defaultdict(list)
        for number in sorted(filter(self.is_computed, routine.live)):
            groups[nodes[number][:2] if nodes[number][0] in JOINT else number].append(number)
        for numbers in groups.values():
            yield f"{self.listed(numbers)} = {self.expression(numbers)}"
        for node, reason in routine.checks:
            yield f"refuse if {self.name(node)}: it {reason}"
        for term in routine.shared:
            vectors = [f"[{self.listed(x.tolist())}]" for x in term[:-1]]
            added = f"outer({', '.join(vectors)})" if isinstance(term, Outer) else vectors[0]
            yield f"shared.grad{_places(term.places)} += {added}"
        for i, own in routine.own:
            yield f"context{i}.grad += [{self.listed(own.tolist())}]"
        for name, result in routine.results.items():
            yield f"{name} = [{self.listed(result.tolist())}]"

    def expression(self, numbers: Sequence[int]) -> str:
        graph = self.graph
        kind, *rest = graph.nodes[numbers[0]]
        if kind in JOINT:
            entries = [graph.nodes[number][2] for number in numbers]
            first = entries == list(range(len(entries)))
            return self.joint(kind, rest[0]) + ("" if first else f", entries {entries}")
        if kind == "shift":
            return f"neighbour({self.name(rest[0])}, offset={rest[1]})"
        names = [*map(self.name, rest)]
        if kind == "dot":
            return " + ".join(f"{a} * {b}" for a, b in zip(names[::2], names[1::2], strict=True))
        return f" {_SIGNS.get(kind, '+')} ".join(names) if kind in (*_SIGNS, "sum") else f"{kind}({', '.join(names)})"

    def joint(self, kind: str, which: int) -> str:
        graph = self.graph
        if kind == "square":
            count, *matrix = graph.squares[which]
            return f"square([{self.listed(matrix)}], times={self.name(count)})"
        if kind == "call":
            called, arguments = graph.calls[which]
            return f"{self.names[called]}({', '.join(f'{key}=[{self.listed(x)}]' for key, x in arguments.items())})"
        inputs, weights, biases = graph.layers[which]
        added = f", biases=shared{_places(biases - SHARED)}" if biases.any() else ""
        return f"dense([{self.listed(inputs.tolist())}], weights=shared{_places(weights - SHARED)}{added})"
