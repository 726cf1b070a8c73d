"""Keeps integers exact. A program holds them as floats, so each must stay below 2²⁴ in float32 and 2⁵³ in float64.

The range of each integer node is followed from constants and comparisons. Where that does not prove it small enough,
as after `floor().long()`, the program checks it as it runs.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from liegrad.lowering.errors import Unlowerable
from liegrad.lowering.graph import SHARED, TOTAL, Graph, Nodes
from liegrad.lowering.operations import RELATIONS

Range = tuple[float, float]

_ARITHMETIC = ("add", "sub", "mul", "neg", "abs", "min", "max", "where", "sum", "dot", "shift")


def _product(a: Range, b: Range) -> Range:
    corners = [x * y for x, y in product(a, b)]
    return min(corners), max(corners)


def _range(name: str, x: Sequence[Range]) -> Range:
    """Of an operation on these ranges. That of a long sum holds every partial sum too."""
    if name == "dot":
        name, x = "sum", [*map(_product, x[::2], x[1::2])]
    lows, highs = zip(*x, strict=True)
    if name == "add":
        return sum(lows), sum(highs)
    if name == "sum":
        return sum(min(low, 0) for low in lows), sum(max(high, 0) for high in highs)
    if name in ("sub", "neg"):
        return sum(lows[:-1]) - highs[-1], sum(highs[:-1]) - lows[-1]
    if name == "abs":
        return 0, max(-lows[0], highs[0])
    if name in ("min", "max"):
        extreme = min if name == "min" else max
        return extreme(lows), extreme(highs)
    return _product(*x) if name == "mul" else (min(lows), max(highs))


class Integers:
    """Attributes:
    limit: the size from which on the graph's floats no longer tell neighbouring integers apart.
    reason: the refusal for an integer that reaches it.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph, self._ranges = graph, dict[int, Range]()
        self.limit = 2 ** (53 if graph.double else 24)
        size = "2**53 or more" if graph.double else "2**24 or more beside a state in float32"
        self.reason = f"computes with an integer of {size}, which the kernel cannot hold exactly"

    def booleans(self, nodes: Nodes) -> None:
        """Note that these are 0 or 1."""
        self._ranges.update(dict.fromkeys(nodes.ravel().tolist(), (0, 1)))

    def check(self, nodes: Nodes, low: float, high: float) -> None:
        """Make sure that the nodes are exact, as is each step that led to them, and that they lie in [low, high]."""
        numbers = [x for x in dict.fromkeys(nodes.ravel().tolist()) if x < TOTAL]
        doubtful = []
        for number in self._unknown(numbers):
            found = self._range_of(number)
            if not -self.limit < found[0] <= found[1] < self.limit:
                doubtful.append(number)
            self._ranges[number] = max(found[0], 1 - self.limit), min(found[1], self.limit - 1)
        self._require_exact(doubtful)
        graph = self._graph
        if wide := [x for x in numbers if self._ranges[x][0] < low or self._ranges[x][1] > high]:
            values = np.array(wide)
            bounds = [np.array(graph.constant(bound)) for bound in (low, high)]
            inside = graph.apply("mul", graph.apply("le", bounds[0], values), graph.apply("le", values, bounds[1]))
            graph.require(inside, f"computes an integer outside [{low}, {high}], which its dtype cannot hold", values)

    def _operands(self, number: int) -> Sequence[int]:
        name = self._graph.nodes[number][0] if number < SHARED else ""
        if name == "dense":
            raise Unlowerable("multiplies matrices of integers. Convert them to the state's dtype")
        known = name not in _ARITHMETIC or self._graph.value(number) is not None
        return () if known else self._graph.arguments(number)[name == "where" :]

    def _unknown(self, numbers: Sequence[int]) -> list[int]:
        """The nodes and their integer operands that have no range yet, each after its operands."""
        found, pending = set(), list(numbers)
        while pending:
            if (number := pending.pop()) not in found and number not in self._ranges:
                found.add(number)
                pending += self._operands(number)
        return sorted(found, key=lambda number: number if number < SHARED else -number)

    def _range_of(self, number: int) -> Range:
        if (value := self._graph.value(number)) is not None:
            if not abs(value) < self.limit:
                raise Unlowerable(self.reason)
            if value % 1:
                raise Unlowerable(f"puts {value} into a tensor of integers. Give it an integer")
            return value, value
        name = self._graph.nodes[number][0] if number < SHARED else ""
        if name in _ARITHMETIC:
            return _range(name, [self._ranges[x] for x in self._operands(number)])
        return (0, 1) if name in RELATIONS else (-np.inf, np.inf)

    def _require_exact(self, numbers: Sequence[int]) -> None:
        """Rounding is monotonic, so a result that comes out below the limit was below it, and was not rounded."""
        graph, sizes = self._graph, []
        for number in numbers:
            name, *operands = graph.nodes[number] if number < SHARED else ("",)
            if name in ("sum", "dot"):
                terms = graph.apply("abs", np.array(operands))
                number = int(graph.contract(terms) if name == "sum" else graph.contract(terms[::2], terms[1::2]))
            sizes.append(number)
        if sizes:
            small = graph.apply("lt", graph.apply("abs", np.array(sizes)), np.array(graph.constant(self.limit)))
            graph.require(small, self.reason, np.array(numbers))
