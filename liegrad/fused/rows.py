"""Gives a routine's nodes their rows, and writes the instructions that compute them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

from liegrad.fused.layout import Layout
from liegrad.fused.machine import BLOCK_SIDES
from liegrad.lowering.finishing import Check
from liegrad.lowering.graph import SHARED, ZERO, Graph
from liegrad.lowering.operations import ARITIES, JOINT
from liegrad.lowering.routine import Routine
from liegrad.lowering.totals import NOWHERE, Outer, Rows

_SLOW = {*list(ARITIES)[list(ARITIES).index("sqrt") :]}  # the operations that are worth gathering rows for
_QUEUE = 8  # products that a lone sample gathers before it sums them
_LEAVES = ("const", "input")


def _padded(items: Any, multiple: int) -> list[Any]:
    return [*items, *[items[0]] * (-len(items) % multiple)]


def _adjacent(rows: list[int], size: int) -> bool:
    return rows == list(range(rows[0], rows[0] + len(rows) * size, size))


Step = tuple[Any, ...]
"""One instruction: its round, the nodes that it reads, and the method and arguments that write it."""


def write_call(layout: Layout, routine: Routine, temporary: list[int]) -> None:
    """The code of a routine, in a program without sites."""
    for name, count in routine.inputs.items():
        layout.variable(name, count)
    writer = Writer(layout, routine.graph, temporary)
    results = {name: nodes.tolist() for name, nodes in routine.results.items()}
    held = [node for nodes in results.values() for node in nodes]
    effects = [writer.shared_effect(term) for term in routine.shared]
    effects += [writer.sum_effect(nodes, layout.context_sums(i)) for i, nodes in routine.own]
    effects += map(writer.check_effect, routine.checks)
    live = routine.graph.live([*held, *routine.calls, *(node for effect in effects for node in effect[0])])
    writer.write([*writer.steps(live), *(writer.when_ready(*effect) for effect in effects if effect[0])], held)
    writer.deliver(results)


class Writer:
    """Straight code for nodes of a graph. Rows are used again once their last reader has run, to stay in the cache.

    Args:
        temporary: the rows that are free between routines. New ones are added to it.
    """

    def __init__(self, layout: Layout, graph: Graph, temporary: list[int]) -> None:
        self.layout, self.graph, self.machine = layout, graph, layout.machine
        self.narrow = layout.machine.width == 1
        self.rows: dict[int, int] = {}
        self.temporary, self.free = temporary, list(temporary)
        self.readers: Counter[int] = Counter()

    def write(self, steps: Sequence[Step], held: Sequence[int] = ()) -> None:
        """In the order of their rounds. The nodes `held` keep their rows to the end."""
        self.readers.update([*held, *(node for _, reads, *_ in steps for node in reads)])
        for _, reads, action, *arguments in sorted(steps, key=lambda step: step[0]):
            action(*arguments)
            if action != self._elementwise:
                self._release(reads)

    def when_ready(self, reads: Sequence[int], *action: Any) -> Step:
        """The step that follows the last of these nodes."""
        return max(self.graph.rounds[x] if x < SHARED else 0 for x in reads), reads, *action

    def steps(self, live: Iterable[int]) -> list[Step]:
        """Those that compute the nodes."""
        graph, groups = self.graph, defaultdict(list)
        for node in sorted(x for x in live if x < SHARED):
            name, *rest = graph.nodes[node]
            if name not in _LEAVES:
                groups[graph.rounds[node], name, rest[0] if name in JOINT else len(rest)].append(node)
        steps: list[Step] = []
        for (number, name, which), nodes in groups.items():
            if name in JOINT:
                steps.append((number, graph.arguments(nodes[0]), getattr(self, f"_{name}"), which, nodes))
            else:
                reads = [x for node in nodes for x in graph.nodes[node][1:]]
                steps.append((number, reads, self._elementwise, name, nodes))
        return steps

    def _row(self, node: int) -> int:
        if node in self.rows:
            return self.rows[node]
        if node >= SHARED:
            return self.layout.filled([node - SHARED])[0]
        name, *rest = self.graph.nodes[node]
        if name == "const":
            return self.layout.filled([self.layout.constant(rest[0])])[0]
        return self.layout.variable(rest[0])[rest[1]]

    def _rows(self, nodes: Iterable[int]) -> list[int]:
        return [self._row(node) for node in nodes]

    def _new_row(self) -> int:
        if self.free and not self.narrow:
            return self.free.pop()
        self.temporary.append(self.layout.allocate(1)[0])
        return self.temporary[-1]

    def _new_rows(self, nodes: Sequence[int]) -> Sequence[int]:
        """At width 1 they are neighbours, with room for whole registers."""
        rows = self.layout.allocate(len(nodes), padded=True) if self.narrow else [self._new_row() for _ in nodes]
        self.rows.update(zip(nodes, rows, strict=True))
        return rows

    def _release(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            self.readers[node] -= 1
            if not self.readers[node] and node in self.rows:
                self.free.append(self.rows[node])

    def _elementwise(self, name: str, nodes: list[int]) -> None:
        arguments = [self.graph.nodes[node][1:] for node in nodes]
        if self.narrow and name in ARITIES and self._run(name, list(zip(*arguments, strict=True)), nodes):
            return
        if name == "dot":
            nodes = self._blocks(nodes)
            if not (arguments := [self.graph.nodes[node][1:] for node in nodes]):
                return
        operands = [len(nodes)] if name in ARITIES else [len(nodes), len(arguments[0]) // (2 if name == "dot" else 1)]
        for node, reads in zip(nodes, arguments, strict=True):
            sources = self._rows(reads)
            self._release(reads)
            self.rows[node] = self._new_row()
            operands += [self.rows[node], *sources]
        self.layout.emit(name, *operands)

    def _blocks(self, nodes: list[int]) -> list[int]:
        """Compute the sums of products that make up whole squares of a matrix product, and return the others."""
        lines: dict[Any, dict[Any, int]] = defaultdict(dict)
        for node in nodes:
            lines[self.graph.nodes[node][1::2]][self.graph.nodes[node][2::2]] = node
        matrices = defaultdict(list)
        for left, line in lines.items():
            matrices[tuple(line)].append(left)
        squares, rest = defaultdict(list), set(nodes)
        for rights, lefts in matrices.items():
            for side in [side for side in BLOCK_SIDES if not (len(lefts) % side or len(rights) % side)][:1]:
                for i, j in product(range(0, len(lefts), side), range(0, len(rights), side)):
                    a, b = lefts[i : i + side], rights[j : j + side]
                    squares[side].append(([lines[x][y] for x in a for y in b], [*zip(*a, *b, strict=True)]))
        for side, found in squares.items():
            operands = [len(found), len(found[0][1])]
            for results, factors in found:
                sources = self._rows(x for line in factors for x in line)
                self._release(x for node in results for x in self.graph.nodes[node][1:])
                self.rows.update((node, self._new_row()) for node in results)
                operands += [*self._rows(results), *sources]
                rest.difference_update(results)
            self.layout.emit(f"block {side}", *operands)
        return sorted(rest)

    def _run(self, name: str, columns: Sequence[Sequence[int]], nodes: list[int], onto: Sequence[int] = ()) -> bool:
        """At width 1, compute whole registers of rows where that pays. `onto` is the last argument and the result."""
        layout, count, size = self.layout, len(columns[0]), self.machine.size
        if count < (2 if name in _SLOW else 8):
            return False
        for column in columns:
            layout.filled([x - SHARED for x in column if x >= SHARED])
        sources = [self._rows(column) for column in columns]
        repeated = [len(set(rows)) == 1 for rows in sources]
        if name not in _SLOW and not all(same or _adjacent(x, size) for x, same in zip(sources, repeated, strict=True)):
            return False
        operands = []
        for rows, same in zip(sources, repeated, strict=True):
            operands += [layout.splat(rows[0]), 0] if same else [self._together(rows), 1]
        target = onto[0] if onto else self._new_rows(nodes)[0]
        layout.emit(f"run {name}", count * size, target, *operands, *((target, 1) if onto else ()))
        return True

    def _dense(self, which: int, nodes: list[int]) -> None:
        layout, layer = self.layout, self.graph.layers[which]
        outputs = [self.graph.nodes[node][2] for node in nodes]
        table = np.column_stack([layer.biases, layer.weights])[outputs]
        zero = layout.constant(0)
        table = np.where(table == ZERO, zero, table - SHARED)
        inputs, rows, lanes = self._rows(layer.inputs.tolist()), self._new_rows(nodes), 1
        if self.narrow:
            lanes = self.machine.vector
            table = np.pad(table, ((0, -len(table) % lanes), (0, 0)), constant_values=zero)
            rows = rows[::lanes]
        for height in self.machine.panels:
            count = len(rows) // height
            if count:
                own = inputs + layout.filled([zero]) * (-len(inputs) % self.machine.chains(height))
                panels = np.pad(
                    table[: count * height * lanes], ((0, 0), (0, len(own) - len(inputs))), constant_values=zero
                )
                panels = panels.reshape(count, height * lanes, -1).swapaxes(1, 2)
                named = rows[: count * height : height if self.narrow else 1]
                layout.emit(f"dense {height}", count, len(own), layout.pack(panels.ravel()), *own, *named)
                table, rows = table[count * height * lanes :], rows[count * height :]
        layout.cost += layer.inputs.size * len(nodes) // (2 * lanes)

    def _square(self, which: int, nodes: list[int]) -> None:
        sources = self._rows(self.graph.squares[which])
        block = self.layout.scratch(2 * len(sources))
        self.layout.copy(block[: len(sources)], sources)
        self.layout.emit("square", round((len(sources) - 1) ** 0.5), block[0])
        self.layout.copy(self._new_rows(nodes), [block[1 + self.graph.nodes[node][2]] for node in nodes])

    def _call(self, which: int, nodes: list[int]) -> None:
        layout, (routine, arguments) = self.layout, self.graph.calls[which]
        variables = [row for name in arguments for row in layout.variable(name, routine.inputs[name])]
        layout.copy(variables, self._rows(self.graph.arguments(nodes[0])))
        layout.call(routine, lambda: write_call(layout, routine, layout.inner_temporary))
        results = [row for name in routine.results for row in layout.variable(name)]
        wanted = [node for node in nodes if self.graph.nodes[node][2] >= 0]
        layout.copy(self._new_rows(wanted), [results[self.graph.nodes[node][2]] for node in wanted])

    def check_effect(self, check: Check) -> tuple[Any, ...]:
        """A step without its round, which makes a check."""
        return [check.node], self._refuse, check

    def _refuse(self, check: Check) -> None:
        reasons = self.layout.reasons
        self.layout.emit("refuse", self._row(check.node), reasons.setdefault(check.reason, len(reasons) + 1))

    def shared_effect(self, term: Rows | Outer) -> tuple[Any, ...]:
        """A step without its round, which adds a term to the gradients of the shared tensors."""
        if isinstance(term, Outer):
            return self._outer_effect(term)
        wanted = term.nodes != ZERO
        return self.sum_effect(term.nodes[wanted], self.layout.shared_sums(term.places[wanted]))

    def sum_effect(self, nodes: np.ndarray, sums: Sequence[int]) -> tuple[Any, ...]:
        """The same for adding nodes to rows."""
        made = [self.graph.nodes[x] if x < SHARED else ("",) for x in nodes.tolist()]
        products = all(node[0] == "mul" for node in made)
        columns = [[node[i] for node in made] for i in (1, 2)] if products else [nodes.tolist()]
        return [x for column in columns for x in column], self._add, "mul_add" if products else "add", columns, sums

    def _add(self, name: str, columns: list[list[int]], sums: Sequence[int]) -> None:
        if not (self.narrow and self._run(name, columns, [], sums)):
            lines = zip(sums, *map(self._rows, columns), sums, strict=True)
            self.layout.emit(name, len(sums), *(row for line in lines for row in line))

    def _outer_effect(self, term: Outer) -> tuple[Any, ...]:
        """In the blocks, and with the side transposed, that cost least."""
        machine = self.machine

        def cost(choice: tuple[Outer, tuple[int, int]]) -> float:
            (a, b, _), (height, breadth) = choice
            registers = len(_padded(b, breadth * machine.vector)) // machine.vector
            products = len(_padded(a, height)) * machine.width * (1 + 0.2 / breadth)
            return registers * (products + 12 * machine.width * (not self.narrow))

        sides = (term, Outer(term.b, term.a, term.places.T))
        term, block = min(((side, block) for side in sides for block in machine.blocks), key=cost)
        return [*term.a.tolist(), *term.b.tolist()], self._outer, term, *block

    def _outer(self, term: Outer, height: int, breadth: int) -> None:
        layout, lanes = self.layout, self.machine.vector
        a, b = self._rows(term.a.tolist()), self._rows(term.b.tolist())
        sides = a, b
        a, b = _padded(a, height), _padded(b, breadth * lanes)
        places = np.full((len(a), len(b)), NOWHERE)
        places[: len(term.a), : len(term.b)] = term.places
        blocks = places.reshape(-1, height, len(b) // (breadth * lanes), breadth * lanes).transpose(2, 0, 1, 3)
        product = len(a), len(b) // lanes, layout.total(blocks.ravel())
        layout.cost += places.size // (2 * (lanes if self.narrow else 1))
        if not self.narrow:
            columns = layout.scratch(len(b))[0]
            layout.emit("transpose", len(b) // lanes, columns, *b)
            layout.emit(f"outer {height} {breadth}", *product, columns, *a)
            return
        lengths = len(_padded(a, lanes)) * self.machine.size, len(b) * self.machine.size
        if product not in layout.queues:
            queue = layout.allocate(lanes + _QUEUE * sum(lengths) // self.machine.size, padded=True)[0]
            layout.queues[product] = f"drain {height} {breadth}", (*product, queue, sum(lengths), lengths[0])
        name, operands = layout.queues[product]
        sources = [self._together(rows) for rows in sides]
        layout.emit("stash", *operands[3:5], sources[0], lengths[0], sources[1], lengths[1])
        layout.emit(name, *operands, _QUEUE)

    def _together(self, rows: list[int]) -> int:
        """At width 1, the first of neighbouring rows that hold these."""
        if _adjacent(rows, self.machine.size):
            return rows[0]
        together = self.layout.allocate(len(rows), padded=True)
        self.layout.copy(together, rows)
        return together[0]

    def deliver(self, results: dict[str, list[int]]) -> None:
        """Copy the results to their variables, as if all at once."""
        moves = [
            move
            for name, nodes in results.items()
            for move in zip(self.layout.variable(name, len(nodes)), self._rows(nodes), strict=True)
            if move[0] != move[1]
        ]
        targets = {target for target, _ in moves}
        saved = {source: self._new_row() for _, source in moves if source in targets}
        self.layout.copy(
            [*saved.values(), *(target for target, _ in moves)], [*saved, *(saved.get(row, row) for _, row in moves)]
        )
