"""What one sample computes, as a graph of single numbers. Tensors are arrays of node numbers, so views cost nothing.

There are three ranges of node numbers: those of `Graph.nodes`; from `SHARED`, the entries of the tensors that all
samples share; and from `TOTAL`, sums over the batch and what is computed from them. Nobody writes to an array of nodes
once it has been handed on.

Equal nodes are made once. A simplification made here changes no result but the sign of a zero, with one exception: a
product with `ZERO` is `ZERO`, whatever the other factor. `ZERO` stands for an entry that the structure leaves empty,
as in `hat` or a padded gradient. The number 0 is another node, and its product with infinity is NaN.
"""

import math
import operator
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import contextmanager
from functools import cache, partial
from itertools import dropwhile, islice, repeat, zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from liegrad.lowering.errors import MixesSamples, TooLarge
from liegrad.lowering.operations import EXACT, JOINT, MEANINGS, RELATIONS

Nodes: TypeAlias = np.ndarray
Offset: TypeAlias = tuple[int, ...]
"""From a sample to its neighbour, along the last axes of the batch, which are periodic. It starts with no zero."""

SHARED, TOTAL = 1 << 40, 1 << 41
ZERO, ONE, MINUS_ONE, _PLUS_ZERO, _MINUS_ZERO = range(5)

_MOST_WORK = 1_500_000  # operands of all nodes, which bounds the time that lowering takes
_LONG_SUM = 32
_LARGE = 4096  # entries of an array that is known by its address and not by its contents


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


class Requirement(NamedTuple):
    """Nodes that must be 1 for the program to equal PyTorch, if it uses any of `subjects` or if that is None."""

    conditions: list[int]
    subjects: list[int] | None
    reason: str


@cache
def _counted(origin: int, bits: int) -> np.ndarray:
    numbers = np.arange(origin, origin + (1 << bits), dtype=np.int64 if origin else np.int32)
    numbers.flags.writeable = False
    return numbers


def counting(origin: int, start: int, stop: int) -> np.ndarray:
    """origin + arange(start, stop), as a view of an array that all graphs share. So weights take no memory in any."""
    return _counted(origin, max(16, stop.bit_length()))[start:stop]


def collapsed(arrays: Sequence[Nodes], axes: range) -> list[Nodes]:
    """The arrays, cut to length one on those of the axes along which none of them changes."""
    arrays = list(arrays)
    for axis in axes if max(x.size for x in arrays) > 256 else ():
        firsts = [x[(slice(None),) * axis + (slice(1),)] for x in arrays]
        if all(x.strides[axis] == 0 or (x == first).all() for x, first in zip(arrays, firsts, strict=True)):
            arrays = firsts
    return arrays


def _expanded(nodes: Nodes, shape: tuple[int, ...]) -> Nodes:
    return nodes if nodes.shape == shape else np.broadcast_to(nodes, shape)


class Graph:
    """Attributes:
    nodes: `(operation, *arguments)`, each after its arguments. Besides the elementwise `ARITIES` there are "sum", "dot"
        with its factors in pairs, the leaves `("const", value, …)` and `("input", name, entry)`, the results
        `(kind, which, entry)` of `JOINT`, and `("shift", node, offset)`, which is the node of a neighbour.
    alone: whether the batch is one sample, so that any node is its own sum.
    grid: the shape of the batch, if samples may read their neighbours.
    offsets: those that they do read.
    rounds: for each node, the call that made it. Nodes of one round do not depend on each other.
    relaxed_rounds: those of liegrad's own formulas, where every zero is structural and no rounding is delicate.
    """

    def __init__(self, double: bool, alone: bool, grid: Sequence[int] = ()) -> None:
        self.alone, self.grid, self.offsets = alone, grid, set[Offset]()
        self.double, self.real = double, np.float64 if double else np.float32
        self.largest = float(np.finfo(self.real).max)
        self.nodes: list[tuple[Any, ...]] = [
            ("const", 0.0, "structural"),
            *(("const", value) for value in (1.0, -1.0, 0.0)),
            ("neg", _PLUS_ZERO),
        ]
        self.rounds = [0] * len(self.nodes)
        self.relaxed_rounds: set[int] = set()
        self.layers: list[Layer] = []
        self.squares: list[tuple[int, ...]] = []
        self.calls: list[tuple[Any, dict[str, list[int]]]] = []
        self.totals: list[Total] = []
        self.requirements: list[Requirement] = []
        self._numbers = {node: number for number, node in enumerate(self.nodes)}
        self._values = dict(enumerate([0.0, 1.0, -1.0, 0.0, -0.0]))
        self._joint: dict[Any, Any] = {}
        self._round = self._work = 0
        self._next_total, self._relaxed = TOTAL, False

    def _node(self, *node: Any) -> int:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
            self.rounds.append(self._round)
        return number

    def _many(self, nodes: Iterable[tuple[Any, ...]]) -> list[int]:
        """As `_node` for each, in a fraction of the time."""
        known = self._numbers
        numbers = [known.setdefault(node, len(known)) for node in nodes]
        new = [*islice(reversed(known), len(known) - len(self.nodes))]
        self.nodes += reversed(new)
        self.rounds += [self._round] * len(new)
        return numbers

    def close(self, live: set[int]) -> None:
        """Let go of the other nodes, and of what only the making of nodes needs. A back end may still use `ONE`."""
        live = live | {ONE}
        self.nodes = [node if number in live else self.nodes[ZERO] for number, node in enumerate(self.nodes)]
        self._numbers, self._values, self._joint, self.totals, self.requirements = {}, {}, {}, [], []
        self.relaxed_rounds = set()

    def _begin(self, work: int) -> None:
        self._round, self._work = self._round + 1, self._work + work
        if self._relaxed:
            self.relaxed_rounds.add(self._round)
        if self._work > _MOST_WORK:
            raise TooLarge

    @contextmanager
    def relaxed(self, relaxed: bool) -> Iterator[None]:
        """Count the rounds that begin within among `relaxed_rounds`, or not."""
        before, self._relaxed = self._relaxed, relaxed
        try:
            yield
        finally:
            self._relaxed = before

    def constant(self, value: float) -> int:
        """A number, rounded to the graph's precision."""
        if abs(value) > self.largest:
            with np.errstate(over="ignore"):
                value = float(self.real(value))
        value = float(self.real(value))
        if not value:
            return ZERO if self._relaxed else _PLUS_ZERO if math.copysign(1, value) > 0 else _MINUS_ZERO
        number = self._node("const", value if value == value else math.nan)
        self._values[number] = value
        return number

    def constants(self, values: np.ndarray, structural: bool) -> Nodes:
        """An array of numbers. If it is `structural`, its zeros are `ZERO`."""
        (bits,) = collapsed([values.astype(np.float64, copy=False).view(np.int64)], range(values.ndim))
        self._begin(bits.size)
        flat = bits.ravel().tolist()
        distinct = dict(zip(flat, bits.view(np.float64).ravel().tolist(), strict=True))
        numbers = {key: ZERO if structural and not x else self.constant(x) for key, x in distinct.items()}
        return _expanded(np.array([numbers[key] for key in flat], np.int64).reshape(bits.shape), values.shape)

    def value(self, node: int) -> float | None:
        """The value of a constant."""
        return self._values.get(node)

    def values(self, nodes: Nodes) -> np.ndarray | None:
        """The values of nodes that are all constant."""
        found = [*map(self._values.get, nodes.ravel().tolist())]
        return None if None in found else np.array(found).reshape(nodes.shape)

    def inputs(self, name: Any, count: int) -> Nodes:
        self._begin(count)
        return np.array(self._many(("input", name, i) for i in range(count)), np.int64)

    def require(self, conditions: Nodes, reason: str, subjects: Nodes | None = None) -> None:
        """Have the program refuse to go on where a condition is 0. With `subjects`, only if it uses any of those."""
        if unknown := [x for x in dict.fromkeys(conditions.ravel().tolist()) if x != ONE and x < TOTAL]:
            used = None if subjects is None else [x for x in subjects.ravel().tolist() if x not in self._values]
            self.requirements.append(Requirement(unknown, used, reason))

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

    def live(self, roots: Iterable[int], besides: Set[int] = frozenset()) -> set[int]:
        """All that the roots are computed from, `besides` some nodes and what is reached only through those."""
        live, entered, latest = set[int](), set(), set(roots) - besides
        while latest:
            live |= latest
            earlier: list[int] = []
            for number in latest:
                if number < SHARED:
                    node = self.nodes[number]
                    if node[0] in MEANINGS:
                        earlier += node[1:]
                    elif node[0] not in JOINT:
                        earlier += self.arguments(number)
                    elif node[:2] not in entered:  # its results share their arguments
                        entered.add(node[:2])
                        earlier += self.arguments(number)
            latest = set(earlier) - live - besides
        return live

    def apply(self, name: str, *arguments: Nodes) -> Nodes:
        """An elementwise operation. The arguments broadcast."""
        shape = np.broadcast(*arguments).shape
        arrays = [_expanded(x, shape) for x in arguments]
        if self.has_totals(*arguments):
            if name == "add" and (first := self.factors(arrays[0])) and (second := self.factors(arrays[1])):
                return self.outer(*(np.concatenate(pair, 1) for pair in zip(first, second, strict=True)))
            return self._total(name, [x.ravel() for x in arrays], shape)
        few = collapsed(arrays, range(len(shape)))
        self._begin(few[0].size * len(few))
        columns = [x.ravel().tolist() for x in few]
        if name in ("where", "neg", "ne") or not all(map(self._values.keys().isdisjoint, columns)):
            nodes = [*map(partial(self._simplified, name), *columns)]
        else:
            nodes = self._many(zip(repeat(name), *columns))
        return _expanded(np.array(nodes, np.int64).reshape(few[0].shape), shape)

    def _simplified(self, name: str, *x: int) -> int:
        """The node for an operation. It makes at most one besides constants, so that a round stays flat."""
        a, b = x[0], x[-1]
        first, last = self._values.get(a), self._values.get(b)
        if name == "where":
            if first is None and {x[1], b} == {ZERO, _PLUS_ZERO}:  # as where an empty gradient is masked
                return ZERO
            return x[1] if x[1] == b or first else b if first == 0 else self._node(name, *x)
        if (a == ZERO and name in ("copy", "neg", "abs", "mul", "div", "pull_tanh")) or (b == ZERO and name == "mul"):
            return ZERO
        if name in ("add", "sub") and (b == ZERO or (last == 0 and first is None)):
            return a
        if name in ("add", "sub") and (a == ZERO or (first == 0 and last is None)):
            return b if name == "add" else self._simplified("neg", b)
        if first is not None and last is not None and name in EXACT:
            with np.errstate(all="ignore"):
                return self.constant(float(MEANINGS[name](*[self._values[i] for i in x])))
        if name == "mul" and (a in (ONE, MINUS_ONE) or b in (ONE, MINUS_ONE)):
            other, unit = (a, b) if b in (ONE, MINUS_ONE) else (b, a)
            return other if unit == ONE else self._simplified("neg", other)
        if name == "div" and last and 1e-30 < abs(last) < 1e30 and (self._relaxed or abs(math.frexp(last)[0]) == 0.5):
            return self._simplified("mul", a, self.constant(1 / last))  # which is exact for a power of two
        made_by = self.nodes[a][0] if a < SHARED else ""
        if name == "neg" == made_by:
            return self.nodes[a][1]
        return a if name == "ne" and last == 0 and made_by in RELATIONS else self._node(name, *x)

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
        return _expanded(np.array(nodes, np.int64).reshape(few[0].shape[:-1]), tuple(shape))

    def _sum(self, terms: Sequence[int]) -> int:
        terms = [x for x in terms if x != ZERO]
        if len(terms) < 3:
            return self._simplified("add", *terms) if len(terms) == 2 else terms[0] if terms else ZERO
        if all(x in self._values for x in terms):
            return self.constant(sum(self._values[x] for x in terms))
        return self._node("sum", *terms)

    def _dot(self, a: Sequence[int], b: Sequence[int]) -> int:
        factors = [x for pair in zip(a, b, strict=True) if ZERO not in pair for x in pair]
        if len(factors) > 2:
            return self._node("dot", *factors)
        return self._simplified("mul", *factors) if factors else ZERO

    def dense(self, inputs: Nodes, weights: Nodes, biases: Nodes) -> Nodes:
        """A layer with shared weights `(outputs, k)`, for each row of `inputs` `(rows, k)`."""
        if self.has_totals(inputs):
            return self.apply("add", self.contract(inputs[:, None], weights), biases)
        (few,) = collapsed([inputs], range(1))
        key = (weights.ctypes.data, weights.strides) if weights.size > _LARGE else weights.tobytes()
        key, weights = self._joint.setdefault((key, weights.shape, biases.tobytes()), (len(self._joint), weights))
        self._begin(len(few) * (sum(weights.shape) + weights.size // 64))
        results = []
        for row in few:
            used = row != ZERO
            which = self._joint.setdefault(("layer", row.tobytes(), key), len(self.layers))
            if which == len(self.layers):
                self.layers.append(Layer(row[used], weights if used.all() else weights[:, used], biases))
            results.append(self._results("dense", which, len(weights)) if used.any() else biases)
        return _expanded(np.array(results, np.int64), (len(inputs), len(weights)))

    def _results(self, kind: str, which: int, count: int, first: int = 0) -> Nodes:
        return np.array(self._many(zip(repeat(kind), repeat(which), range(first, count))), np.int64)

    def squared(self, matrix: Nodes, times: int) -> Nodes:
        """A matrix `(n, n)`, squared as often as the node `times` says."""
        if self.has_totals(matrix):
            raise MixesSamples
        self._begin(matrix.size)
        arguments = (int(times), *matrix.ravel().tolist())
        which = self._joint.setdefault(("square", arguments), len(self.squares))
        if which == len(self.squares):
            self.squares.append(arguments)
        return self._results("square", which, matrix.size).reshape(matrix.shape)

    def shifted(self, nodes: Nodes, offset: Offset) -> Nodes:
        """The nodes as a neighbour has them. A shift goes inside a sign and joins another, so less is handed over."""
        flat = nodes.ravel().tolist()
        signed = [x < SHARED and x not in self._values and self.nodes[x][0] == "neg" for x in flat]
        self._begin(2 * len(flat))
        moved = [self._shift(self.nodes[x][1] if minus else x, offset) for x, minus in zip(flat, signed, strict=True)]
        self._begin(0)
        found = [self._simplified("neg", x) if minus else x for x, minus in zip(moved, signed, strict=True)]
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
        return self._results("call", len(self.calls) - 1, count, first=-1)

    def has_totals(self, *arrays: Nodes) -> bool:
        return bool(self.totals) and any(x.size and x.max() >= TOTAL for x in arrays)

    def _total(self, kind: str, arguments: Sequence[Nodes], shape: Sequence[int]) -> Nodes:
        self.totals.append(Total(self._next_total, kind, arguments))
        self._next_total += math.prod(shape)
        return np.arange(self.totals[-1].start, self._next_total).reshape(shape)

    def over_batch(self, terms: Nodes) -> Nodes:
        """The sum of each node over the samples."""
        return terms if self.alone else np.where(terms == ZERO, ZERO, self._total("sum", [terms.ravel()], terms.shape))

    def outer(self, a: Nodes, b: Nodes) -> Nodes:
        """Σ a bᵀ over the samples, for a `(m, k)` and b `(n, k)`: the gradient of a layer's weights."""
        return self._total("outer", [a, b], (len(a), len(b)))

    def factors(self, nodes: Nodes) -> tuple[Nodes, Nodes] | None:
        """The a and b of nodes that are a whole `outer(a, b)`, so that no work is done for each weight."""
        if nodes.ndim != 2 or not nodes.size or nodes[0, 0] < TOTAL:
            return None
        start, kind, arguments = self.totals[bisect_right(self.totals, nodes[0, 0], key=operator.itemgetter(0)) - 1]
        if kind != "outer" or nodes.size != len(arguments[0]) * len(arguments[1]):
            return None
        a, b = arguments
        whole = np.arange(start, start + nodes.size).reshape(len(a), len(b))
        return (a, b) if np.array_equal(nodes, whole) else (b, a) if np.array_equal(nodes, whole.T) else None
