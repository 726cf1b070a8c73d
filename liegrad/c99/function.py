"""A routine as one C function, with the numbers of its shared tensors written in.

Nodes that do the same to evenly spaced numbers become a loop, as a layer and its activation do. Their results lie in
one array on the stack, whose parts are used again once their last reader has run. Any other node is a local variable.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from liegrad.c99.text import Tables, number
from liegrad.lowering.errors import Unlowerable
from liegrad.lowering.graph import SHARED, ZERO
from liegrad.lowering.operations import ARITIES, JOINT
from liegrad.lowering.routine import Routine

_SHORTEST_LOOP = 6
_SMALLEST_MATRIX = 32  # entries of a layer that is worth a table
_MOST_SQUARINGS = 1100  # more than the exponent of any finite double

_IN_LIBM = "floor trunc copysign sqrt exp expm1 log log1p tanh sin cos erf fmod hypot atan2 pow"
_EXPRESSIONS = {
    **{name: f"LIBM({name})({', '.join(['{}'] * ARITIES[name])})" for name in _IN_LIBM.split()},
    **{name: f"{{}} {sign} {{}}" for name, sign in zip(("add", "sub", "mul", "div"), "+-*/", strict=True)},
    **{name: f"(real)({{}} {sign} {{}})" for name, sign in {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}.items()},
    "copy": "{}",
    "neg": "-{}",
    "abs": "LIBM(fabs)({})",
    "round": "LIBM(rint)({})",
    "max": "{0} > {1} || isnan({0}) ? {0} : {1}",
    "min": "{0} < {1} || isnan({0}) ? {0} : {1}",
    "pull_tanh": "{0} * (1 - {1} * {1})",
    "where": "{} != 0 ? {} : {}",
    "mul_add": "{} * {} + {}",
    "mul_sub": "{} * {} - {}",
    "sub_mul": "{2} - {0} * {1}",
    "sigmoid": "1 / (1 + LIBM(exp)(-{}))",
}


class Entry(NamedTuple):
    array: str
    at: int


Place = Entry | str | float
"""Where a node's value is: in an array, in a local variable, or known."""


def _text(place: Place) -> str:
    if isinstance(place, Entry):
        return f"{place.array}[{place.at}]"
    return place if isinstance(place, str) else f"R({number(place)})"


def _expression(name: str, operands: Sequence[str]) -> str:
    if name == "dot":
        operands = [f"{a} * {b}" for a, b in zip(operands[::2], operands[1::2], strict=True)]
    return " + ".join(operands) if name in ("sum", "dot") else _EXPRESSIONS[name].format(*operands)


def _stride(a: Place, b: Place) -> int | str | None:
    """How a loop gets from one place to the next, or None if it cannot."""
    if isinstance(a, Entry) and isinstance(b, Entry):
        return b.at - a.at if a.array == b.array else None
    return "table" if isinstance(a, float) and isinstance(b, float) else 0 if a == b else None


def _runs(rows: Sequence[Sequence[Place]]) -> Iterator[range]:
    """The rows in order, in stretches that one loop can go through, and singly where that would be short."""
    strides = [[_stride(*pair) for pair in zip(a, b, strict=True)] for a, b in pairwise(rows)]
    start = 0
    while start < len(rows):
        stop = start + 1
        while stop < len(rows) and None not in strides[start] and strides[stop - 1] == strides[start]:
            stop += 1
        stop = stop if stop - start >= _SHORTEST_LOOP else start + 1
        yield range(start, stop)
        start = stop


class Function:
    """`static int name(const real *input, …, real *result, …)`, which returns 1 if a check fails, and otherwise 0.

    No result may overlap an input or another result.

    Args:
        shared: the numbers of the lowering's shared tensors. A weight that is zero is left out of its layer.

    Attributes:
        reads: the inputs that it takes.

    Raises:
        Unlowerable: for a routine that gathers gradients, calls another, or reads a context tensor or a neighbour.
    """

    def __init__(self, name: str, routine: Routine, shared: np.ndarray, tables: Tables) -> None:
        self.name, self._routine, self._graph, self._tables = name, routine, routine.graph, tables
        self._shared = shared.astype(np.float64)
        if routine.shared or routine.own or self._graph.calls or self._graph.offsets:
            raise Unlowerable("needs more than the plain arithmetic of one sample")
        self._lines: list[str] = []
        self._places: dict[int, Place] = {}
        self._blocks: dict[int, tuple[int, Sequence[int]]] = {}  # by their start in the array: the end, and the nodes
        self._top, self._reads = 0, set[str]()
        self._homes: dict[int, list[Entry]] = defaultdict(list)
        for i, nodes in enumerate(routine.results.values()):
            for at, node in enumerate(nodes.tolist()):
                self._homes[node].append(Entry(f"out{i}", at))
        self._write()
        self.reads = [x for x in routine.inputs if x in self._reads]

    def call(self, inputs: Mapping[str, str], results: Mapping[str, str]) -> str:
        """The call, given a pointer for each input and result by name."""
        pointers = [*(inputs[x] for x in self.reads), *(results[x] for x in self._routine.results)]
        return f"{self.name}({', '.join(pointers)})"

    def __str__(self) -> str:
        inputs = [f"const real *restrict {self._input(x)}" for x in self.reads]
        results = [f"real *restrict out{i}" for i in range(len(self._routine.results))]
        body = [f"real w[{self._top}];"] * bool(self._top) + self._lines
        lines = [f"static int {self.name}({', '.join(inputs + results)})", "{", *(f"    {x}" for x in body), "}\n"]
        return "\n".join(lines)

    def _input(self, name: str) -> str:
        return f"in{[*self._routine.inputs].index(name)}"

    def _is_computed(self, node: int) -> bool:
        return node < SHARED and self._graph.nodes[node][0] not in ("const", "input")

    def _place(self, node: int) -> Place:
        if self._is_computed(node):
            return self._places[node]
        kind, first, *rest = ("const", self._shared[node - SHARED]) if node >= SHARED else self._graph.nodes[node]
        if kind == "const":
            return float(first)
        if not isinstance(first, str):
            raise Unlowerable("uses a tensor that differs between samples")
        self._reads.add(first)
        return Entry(self._input(first), rest[0])

    def _arguments(self, node: int) -> Sequence[int]:
        kind, which, *rest = self._graph.nodes[node]
        if kind != "dense":
            return self._graph.arguments(node)
        inputs, weights, _ = self._graph.layers[which]
        return inputs[self._shared[weights[rest[0]] - SHARED] != 0].tolist()

    def _write(self) -> None:
        graph, checked = self._graph, [check.node for check in self._routine.checks]
        needed, groups = {*self._homes, *checked}, defaultdict(list)
        for node in reversed(range(len(graph.nodes))):
            if node in needed and self._is_computed(node):
                needed.update(self._arguments(node))
        for node in sorted(filter(self._is_computed, needed)):
            kind, *rest = graph.nodes[node]
            groups[graph.rounds[node], kind, rest[0] if kind in JOINT else len(rest)].append(node)
        reads = {key: {x for node in nodes for x in self._arguments(node)} for key, nodes in groups.items()}
        readers = Counter([*checked, *(x for nodes in reads.values() for x in nodes)])
        self._deliver([x for x in self._homes if not self._is_computed(x)])
        writers: dict[str, Callable[[Any, list[int]], None]] = {"dense": self._dense, "square": self._square}
        for key in sorted(groups, key=lambda key: key[0]):
            _, kind, which = key
            writers.get(kind, self._elementwise)(which if kind in JOINT else kind, groups[key])
            self._deliver(groups[key])
            readers.subtract(reads[key])
            self._blocks = {at: x for at, x in self._blocks.items() if any(readers[node] for node in x[1])}
        self._lines.append(f"return {' || '.join(f'{_text(self._place(x))} != 0' for x in checked) or 0};")

    def _allocate(self, count: int, nodes: Sequence[int] = ()) -> list[Entry]:
        """Neighbouring entries, which hold these nodes. Without any, they are free again after this instruction."""
        start = 0
        for at, (end, _) in sorted(self._blocks.items()):
            if at - start >= count:
                break
            start = end
        self._blocks[start], self._top = (start + count, nodes), max(self._top, start + count)
        entries = [Entry("w", start + i) for i in range(count)]
        self._places.update(zip(nodes, entries, strict=False))
        return entries

    def _indexed(self, column: Sequence[Place], index: str = "i") -> str:
        """The places of a run, as one expression of the loop's index."""
        first = column[0]
        if len({*map(repr, column)}) == 1:
            return _text(first)
        if not isinstance(first, Entry):
            return f"{self._tables.name(np.array(column))}[{index}]"
        stride = _stride(first, column[1])
        return f"{first.array}[{f'{first.at} + ' * bool(first.at)}{f'{stride} * ' * (stride != 1)}{index}]"

    def _loop(self, name: str, rows: Sequence[Sequence[Place]]) -> None:
        """Each row is a target and then the operands."""
        target, *operands = (self._indexed(column) for column in zip(*rows, strict=True))
        head = f"for (int i = 0; i < {len(rows)}; i++) " * (len(rows) > 1)
        self._lines.append(f"{head}{target} = {_expression(name, operands)};")

    def _copy(self, targets: Sequence[Place], sources: Sequence[Place]) -> None:
        rows = [*zip(targets, sources, strict=True)]
        for run in _runs(rows):
            self._loop("copy", [rows[i] for i in run])

    def _deliver(self, nodes: Sequence[int]) -> None:
        moves = sorted((home, node) for node in nodes for home in self._homes.get(node, ()))
        self._copy([home for home, _ in moves], [self._place(node) for _, node in moves])

    def _define(self, node: int, expression: str) -> None:
        self._places[node] = f"v{node}"
        self._lines.append(f"const real v{node} = {expression};")

    def _elementwise(self, name: str, nodes: list[int]) -> None:
        rows = [[self._place(x) for x in self._arguments(node)] for node in nodes]
        for run in _runs(rows):
            if len(run) == 1:
                self._define(nodes[run.start], _expression(name, [*map(_text, rows[run.start])]))
            else:
                targets = self._allocate(len(run), nodes[run.start : run.stop])
                self._loop(name, [[target, *rows[i]] for target, i in zip(targets, run, strict=True)])

    def _dense(self, which: int, nodes: list[int]) -> None:
        layer, outputs = self._graph.layers[which], [self._graph.nodes[node][2] for node in nodes]
        weights = self._shared[layer.weights[outputs] - SHARED]
        biases = [0.0 if x == ZERO else float(self._shared[x - SHARED]) for x in layer.biases[outputs].tolist()]
        used = weights.any(0)
        weights, inputs = weights[:, used], [self._place(x) for x in layer.inputs[used].tolist()]
        if weights.size < _SMALLEST_MATRIX or np.count_nonzero(weights) < weights.size / 4:
            for node, row, bias in zip(nodes, weights.tolist(), biases, strict=True):
                terms = [f"{_text(weight)} * {_text(x)}" for weight, x in zip(row, inputs, strict=True) if weight]
                self._define(node, " + ".join(terms + [_text(bias)] * bool(bias or not terms)))
            return
        if len(inputs) > 1 and len([*_runs([[x] for x in inputs])]) > 1:
            self._copy(gathered := self._allocate(len(inputs)), inputs)
            inputs = [*gathered]
        targets = self._allocate(len(nodes), nodes)
        self._loop("copy", [*zip(targets, biases, strict=True)])
        # The inner loop is over the outputs, which a compiler may take several at a time without reordering any sum.
        weight = f"{self._tables.name(weights.T)}[{len(nodes)} * j + i]"
        self._lines += [
            f"for (int j = 0; j < {len(inputs)}; j++) {{",
            f"    const real x = {self._indexed(inputs, 'j')};",
            f"    for (int i = 0; i < {len(nodes)}; i++) {self._indexed(targets)} += {weight} * x;",
            "}",
        ]

    def _square(self, which: int, nodes: list[int]) -> None:
        times, *matrix = (self._place(x) for x in self._graph.squares[which])
        size, n = len(matrix), round(len(matrix) ** 0.5)
        power, product = self._allocate(size), self._allocate(size)
        self._copy(power, matrix)
        a, b = power[0].at, product[0].at
        self._lines += [
            f"for (int k = 0; k < {_text(times)} && k < {_MOST_SQUARINGS}; k++) {{",
            f"    for (int i = 0; i < {size}; i++) {{",
            f"        w[{b} + i] = 0;",
            f"        for (int j = 0; j < {n}; j++)",
            f"            w[{b} + i] += w[{a} + i - i % {n} + j] * w[{a} + {n} * j + i % {n}];",
            "    }",
            f"    for (int i = 0; i < {size}; i++) w[{a} + i] = w[{b} + i];",
            "}",
        ]
        self._blocks[a] = a + size, nodes
        self._places.update((node, power[self._graph.nodes[node][2]]) for node in nodes)
