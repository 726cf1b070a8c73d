"""What one sample computes, as a graph of single numbers. Tensors are arrays of node numbers, so views cost nothing.

Equal nodes are made once, and zeros and ones are folded away, which leaves of a product with a sparse table only what
it means. There are three ranges of node numbers: those of `Graph.nodes`; from `SHARED`, the entries of the tensors that
all samples share; and from `TOTAL`, sums over the batch and what is computed from them.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from itertools import dropwhile, zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from liegrad.lowering.errors import MixesSamples, TooLarge

Nodes: TypeAlias = np.ndarray
Offset: TypeAlias = tuple[int, ...]
"""From a sample to its neighbour, along the last axes of the batch, which are periodic. It starts with no zero."""

SHARED, TOTAL = 1 << 40, 1 << 41
ZERO, ONE, MINUS_ONE = range(3)

ARITIES = {
    **dict.fromkeys(("copy", "neg", "abs", "floor", "round"), 1),
    **dict.fromkeys(("add", "sub", "mul", "max", "min", "lt", "le", "eq", "ne", "pull_tanh"), 2),
    **dict.fromkeys(("where", "mul_add", "mul_sub", "sub_mul"), 3),
    **dict.fromkeys(("sqrt", "exp", "expm1", "log", "log1p", "tanh", "sigmoid", "sin", "cos", "erf"), 1),
    **dict.fromkeys(("div", "atan2", "pow"), 2),
}
"""The elementwise operations. Truth values and whole numbers are floats too."""

JOINT = ("dense", "square", "call")
"""The operations with many results, which are described in `Graph.layers`, `squares` and `calls`."""

_RELATIONS = ("lt", "le", "eq", "ne")
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    name: getattr(operator, name) for name in ("neg", "abs", "add", "sub", "mul", *_RELATIONS)
}
_TIMES = ("t", "times")
_ROUNDED_ONCE = frozenset(("add", "sub", "mul", "div", "neg", "abs", "min", "max", "where", "floor", "sub_mul"))
_MOST_WORK = 1_500_000  # operands of all nodes, which bounds the time that lowering takes
_LONG_SUM = 32


class Layer(NamedTuple):
    """weights · inputs + biases, where the weights `(outputs, inputs)` are shared and the biases shared or zero."""

    inputs: Nodes
    weights: Nodes
    biases: Nodes


class Total(NamedTuple):
    """Nodes from `start` on: "sum" of one array, "outer" for Σ a bᵀ, or an elementwise operation on such nodes."""

    start: int
    kind: str
    arguments: Sequence[Nodes]


def collapsed(arrays: Sequence[Nodes], axes: range) -> list[Nodes]:
    """The arrays, cut to length one on those of the axes along which none of them changes."""
    arrays = list(arrays)
    for axis in axes if max(x.size for x in arrays) > 256 else ():
        firsts = [x[(slice(None),) * axis + (slice(1),)] for x in arrays]
        if all(x.strides[axis] == 0 or (x == first).all() for x, first in zip(arrays, firsts, strict=True)):
            arrays = firsts
    return arrays


class Graph:
    """Attributes:
    nodes: `(operation, *arguments)`. Besides `ARITIES` there are "sum", "dot" with its factors in pairs, the leaves
        `("const", value)` and `("input", name, entry)`, the results `(kind, which, entry)` of `JOINT`, and
        `("shift", node, offset)`, which is the node of a neighbour.
    alone: whether the batch is one sample, so that any node is its own sum.
    grid: the shape of the batch, if samples may read their neighbours.
    offsets: those that they do read.
    rounds: for each node, the call that made it. Nodes of one round do not depend on each other.
    """

    def __init__(self, double: bool, alone: bool, grid: Sequence[int] = ()) -> None:
        self.alone, self.grid, self.offsets = alone, grid, set[Offset]()
        self.double, self.largest = double, float(np.finfo(np.float64 if double else np.float32).max)
        self.nodes: list[tuple[Any, ...]] = []
        self.rounds: list[int] = []
        self.layers: list[Layer] = []
        self.squares: list[tuple[int, ...]] = []
        self.calls: list[tuple[Any, dict[str, list[int]]]] = []
        self.totals: list[Total] = []
        self._known: dict[Any, int] = {}
        self._values: dict[int, float] = {}
        self._clocks: set[int] = set()
        self._round = self._work = 0
        self._next_total = TOTAL
        for value in (0.0, 1.0, -1.0):
            self.constant(value)

    def _node(self, *node: Any) -> int:
        number = self._known.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
            self.rounds.append(self._round)
        return number

    def close(self) -> None:
        """Let go of what only the making of nodes needs."""
        self._known, self.totals = {}, []

    def _begin(self, work: int) -> None:
        self._round, self._work = self._round + 1, self._work + work
        if self._work > _MOST_WORK:
            raise TooLarge

    def constant(self, value: float) -> int:
        number = self._node("const", float(value))
        self._values[number] = float(value)
        return number

    def constants(self, values: np.ndarray) -> Nodes:
        (few,) = collapsed([values], range(values.ndim))
        self._begin(few.size)
        nodes = np.array([self.constant(x) for x in few.ravel().tolist()], np.int64)
        return np.broadcast_to(nodes.reshape(few.shape), values.shape)

    def values(self, nodes: Nodes) -> np.ndarray | None:
        """The values of nodes that are all constant."""
        found = [self._values.get(x) for x in nodes.ravel().tolist()]
        return None if None in found else np.array(found).reshape(nodes.shape)

    def inputs(self, name: Any, count: int) -> Nodes:
        self._begin(count)
        nodes = [self._node("input", name, i) for i in range(count)]
        self._clocks.update(nodes if name in _TIMES else ())
        return np.array(nodes, np.int64)

    def arguments(self, node: int) -> Sequence[int]:
        """The nodes that this one is computed from, apart from a layer's weights."""
        if node >= SHARED:
            return ()
        name, *rest = self.nodes[node]
        if name == "dense":
            return self.layers[rest[0]].inputs.tolist()
        if name == "shift":
            return rest[:1]
        if name == "call":
            return [x for nodes in self.calls[rest[0]][1].values() for x in nodes]
        return self.squares[rest[0]] if name == "square" else () if name in ("const", "input") else rest

    def live(self, roots: Iterable[int]) -> set[int]:
        """All that the roots are computed from."""
        live, pending, entered = set(), list(roots), set()
        while pending:
            node = pending.pop()
            if node not in live:
                live.add(node)
                if node < SHARED and self.nodes[node][0] in JOINT:  # its results share their arguments
                    if self.nodes[node][:2] in entered:
                        continue
                    entered.add(self.nodes[node][:2])
                pending += self.arguments(node)
        return live

    def apply(self, name: str, *arguments: Nodes) -> Nodes:
        """An elementwise operation. The arguments broadcast."""
        arrays = np.broadcast_arrays(*arguments) if len(arguments) > 1 else arguments
        shape = arrays[0].shape
        if self.has_totals(*arguments):
            return self._total(name, [x.flatten() for x in arrays], shape)
        few = collapsed(arrays, range(len(shape)))
        self._begin(few[0].size * len(few))
        columns = zip(*(x.ravel().tolist() for x in few), strict=True)
        nodes = np.array([self._folded(name, *operands) for operands in columns], np.int64).reshape(few[0].shape)
        return nodes if nodes.shape == shape else np.broadcast_to(nodes, shape)

    def _folded(self, name: str, *x: int) -> int:
        """The node for an operation. It makes at most one besides constants, so that a round stays flat."""
        if name in _ROUNDED_ONCE and not self._clocks.isdisjoint(x):
            # Times fall exactly on the jumps of `floor(t / 0.1)`, so their arithmetic must round as PyTorch's does.
            node = None if name == "div" and x[0] != ZERO else self._simpler(name, *x)
            node = self._node(name, *x) if node is None else node
            self._clocks.update(() if node in self._values or node in x else [node])
            return node
        values = self._values
        if x[0] in values or x[-1] in values or name in ("where", "neg"):
            simpler = self._simpler(name, *x)
            if simpler is not None:
                return simpler
        if name in ("add", "sub"):
            a, b = (self.nodes[i] if i < SHARED else ("",) for i in x)
            if b[0] == "neg":
                return self._folded("sub" if name == "add" else "add", x[0], b[1])
            if a[0] == "neg" and name == "add":
                return self._folded("sub", x[1], a[1])
            if b[0] == "mul":
                return self._node("mul_add" if name == "add" else "sub_mul", b[1], b[2], x[0])
            if a[0] == "mul":
                return self._node("mul_add" if name == "add" else "mul_sub", a[1], a[2], x[1])
        return self._node(name, *x)

    def _simpler(self, name: str, *x: int) -> int | None:
        a, b, values = x[0], x[-1], self._values
        made_by = self.nodes[a][0] if a < SHARED else ""
        if name in _ON_CONSTANTS and a in values and b in values:
            return self.constant(_ON_CONSTANTS[name](*(values[i] for i in x)))
        if name == "where":
            return x[1] if x[1] == b or values.get(a) else b if a == ZERO else None
        if name == "neg" and made_by == "neg":
            return self.nodes[a][1]
        if name == "mul":
            a, b = (b, a) if a in (ZERO, ONE, MINUS_ONE) else (a, b)
            return ZERO if b == ZERO else a if b == ONE else self._folded("neg", a) if b == MINUS_ONE else None
        if name == "div" and b in values and 1e-30 < abs(values[b]) < 1e30:
            return self._folded("mul", a, self.constant(1 / values[b]))
        if a == ZERO and name in ("add", "sub", "div", "pull_tanh"):
            return b if name == "add" else self._folded("neg", b) if name == "sub" else ZERO
        if b == ZERO and (name in ("add", "sub") or (name == "ne" and made_by in _RELATIONS)):
            return a
        return None

    def contract(self, a: Nodes, b: Nodes | None = None) -> Nodes:
        """Σ a or Σ a·b over the last axis. The arguments broadcast."""
        arrays = [a] if b is None else np.broadcast_arrays(a, b)
        *shape, count = arrays[0].shape
        if not count:
            return np.full(shape, ZERO)
        if self.has_totals(*arrays) or (count >= _LONG_SUM and math.prod(shape) <= 4):
            terms = a if b is None else self.apply("mul", a, b)
            if count > 1:  # by halves, which also shortens the chain of additions that wait for each other
                half = count // 2
                pairs = self.apply("add", terms[..., :half], terms[..., half : 2 * half])
                return self.contract(np.concatenate([pairs, terms[..., 2 * half :]], -1))
            return terms[..., 0]
        few = collapsed(arrays, range(len(shape)))
        self._begin(few[0].size // 16 + int((np.minimum(few[0], few[-1]) != ZERO).sum()) // 4)
        rows = [x.reshape(-1, count).tolist() for x in few]
        nodes = [*map(self._sum if b is None else self._dot, *rows)]
        return np.broadcast_to(np.array(nodes, np.int64).reshape(few[0].shape[:-1]), shape)

    def _sum(self, terms: Sequence[int]) -> int:
        terms = [x for x in terms if x != ZERO]
        if all(x in self._values for x in terms):
            return self.constant(sum(self._values[x] for x in terms))
        return (
            terms[0]
            if len(terms) == 1
            else self._folded("add", *terms)
            if len(terms) == 2
            else self._node("sum", *terms)
        )

    def _dot(self, a: Sequence[int], b: Sequence[int]) -> int:
        factors = [x for pair in zip(a, b, strict=True) if ZERO not in pair for x in pair]
        return (
            ZERO if not factors else self._folded("mul", *factors) if len(factors) == 2 else self._node("dot", *factors)
        )

    def dense(self, inputs: Nodes, weights: Nodes, biases: Nodes) -> Nodes:
        """A layer with shared weights `(outputs, k)`, for each row of `inputs` `(rows, k)`."""
        if self.has_totals(inputs):
            return self.apply("add", self.contract(inputs[:, None], weights), biases)
        (few,) = collapsed([inputs], range(1))
        key = self._known.setdefault(("weights", weights.tobytes(), biases.tobytes()), len(self._known))
        self._begin(len(few) * (sum(weights.shape) + weights.size // 64))
        results = []
        for row in few:
            used = row != ZERO
            which = self._known.setdefault(("layer", row.tobytes(), key), len(self.layers))
            if which == len(self.layers):
                self.layers.append(Layer(row[used], weights if used.all() else weights[:, used], biases))
            results.append([self._node("dense", which, i) for i in range(len(weights))] if used.any() else biases)
        return np.broadcast_to(np.array(results, np.int64), (len(inputs), len(weights)))

    def squared(self, matrix: Nodes, times: int) -> Nodes:
        """A matrix `(n, n)`, squared as often as the node `times` says."""
        if self.has_totals(matrix):
            raise MixesSamples
        self._begin(matrix.size)
        arguments = (int(times), *matrix.ravel().tolist())
        which = self._known.setdefault(("squares", arguments), len(self.squares))
        if which == len(self.squares):
            self.squares.append(arguments)
        return np.array([self._node("square", which, i) for i in range(matrix.size)]).reshape(matrix.shape)

    def shifted(self, nodes: Nodes, offset: Offset) -> Nodes:
        """The nodes as a neighbour has them. A shift goes inside a sign and joins another, so less is handed over."""
        flat = nodes.ravel().tolist()
        signed = [x < SHARED and self.nodes[x][0] == "neg" for x in flat]
        self._begin(2 * len(flat))
        moved = [self._shift(self.nodes[x][1] if minus else x, offset) for x, minus in zip(flat, signed, strict=True)]
        self._begin(0)
        found = [self._folded("neg", x) if minus else x for x, minus in zip(moved, signed, strict=True)]
        return np.array(found, np.int64).reshape(nodes.shape)

    def _shift(self, node: int, offset: Offset) -> int:
        if node >= SHARED or node in self._values:
            return node
        name, *rest = self.nodes[node]
        node, earlier = rest if name == "shift" else (node, ())
        steps = [a + b for a, b in zip_longest(offset[::-1], earlier[::-1], fillvalue=0)]
        if not (offset := tuple(dropwhile(operator.not_, steps[::-1]))):
            return node
        self.offsets.add(offset)
        return self._node("shift", node, offset)

    def called(self, routine: Any, arguments: dict[str, list[int]], count: int) -> Nodes:
        """The results of another routine. One more node, before them, stands for the call itself."""
        self._begin(count)
        self.calls.append((routine, arguments))
        return np.array([self._node("call", len(self.calls) - 1, i) for i in range(-1, count)], np.int64)

    def has_totals(self, *arrays: Nodes) -> bool:
        return bool(self.totals) and any(x.size and x.max() >= TOTAL for x in arrays)

    def _total(self, kind: str, arguments: Sequence[Nodes], shape: Sequence[int]) -> Nodes:
        self.totals.append(Total(self._next_total, kind, arguments))
        self._next_total += math.prod(shape)
        return np.arange(self.totals[-1].start, self._next_total).reshape(shape)

    def over_batch(self, terms: Nodes) -> Nodes:
        """The sum of each node over the samples."""
        return (
            terms if self.alone else np.where(terms == ZERO, ZERO, self._total("sum", [terms.flatten()], terms.shape))
        )

    def outer(self, a: Nodes, b: Nodes) -> Nodes:
        """Σ a bᵀ over the samples, for a `(m, k)` and b `(n, k)`: the gradient of a layer's weights."""
        return self._total("outer", [a.copy(), b.copy()], (len(a), len(b)))
