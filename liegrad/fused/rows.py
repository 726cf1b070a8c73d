"""Gives a routine's nodes their rows, and writes the instructions that compute them."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

from liegrad.fused import formulas, products
from liegrad.fused.chains import Chain, Link, Waiting
from liegrad.fused.layout import Layout
from liegrad.fused.machine import BLOCK_SIDES, PLAIN
from liegrad.fused.shapes import best_outer, panel_heights, with_biases
from liegrad.lowering.finishing import Check
from liegrad.lowering.graph import SHARED, ZERO, Graph
from liegrad.lowering.operations import ARITIES, JOINT
from liegrad.lowering.routine import Routine
from liegrad.lowering.totals import NOWHERE, Outer, Rows

_WIDE = 32  # elements, from which operations are worth compiling into one formula
_MOST_CHAINS = 24  # of a program, which bounds the time that compiling takes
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
    effects = [writer.shared_effect(term) for term in with_biases(layout.machine, routine.shared)]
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
        self._waiting = Waiting(self._write_links)

    def write(self, steps: Sequence[Step], held: Sequence[int] = ()) -> None:
        """In the order of their rounds, and outer products last, since formulas cannot wait past them.

        The nodes `held` keep their rows to the end.
        """
        self.readers.update([*held, *(node for _, reads, *_ in steps for node in reads)])
        for _, reads, action, *arguments in sorted(steps, key=lambda step: (step[0], step[2] == self._outer)):
            if action in (self._elementwise, self._add):  # they may wait, and so free their rows themselves
                action(*arguments)
            else:
                self._waiting.settle(reads)
                action(*arguments)
                self._release(reads)
        self._waiting.settle_all()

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
        if name in ARITIES:
            return self._link(Link(name, tuple(zip(*arguments, strict=True)), tuple(nodes)))
        self._waiting.settle(x for reads in arguments for x in reads)
        if name == "dot" and not (nodes := self._blocks(nodes)):
            return
        operands = [len(nodes), len(arguments[0]) // (2 if name == "dot" else 1)]
        for node in nodes:
            operands += self._result_and_sources(node, self.graph.nodes[node][1:])
        self.layout.emit(name, *operands)

    def _result_and_sources(self, node: int, reads: Sequence[int]) -> list[int]:
        sources = self._rows(reads)
        self._release(reads)
        self.rows[node] = self._new_row()
        return [self.rows[node], *sources]

    def _link(self, link: Link) -> None:
        if link.elements >= _WIDE:
            self._waiting.add(link)
        else:
            self._waiting.settle(x for column in link.arguments for x in column)
            self._write_links([link])

    def _write_links(self, links: list[Link]) -> None:
        """As one formula where that pays, and otherwise one by one."""
        if len(links) > 1 or links[0].name not in PLAIN or (self.narrow and links[0].elements >= 8):
            within = Counter(x for link in links for column in link.arguments for x in column)
            chain = Chain.of(links, lambda link: any(self.readers[x] > within[x] for x in link.nodes))
            if self._is_worth_compiling(chain):
                return (self._on_registers if self.narrow else self._on_rows)(chain, links)
        if len(links) > 1:
            for link in links:
                self._write_links([link])
            return
        (link,), operands = links, []
        for i, reads in enumerate(zip(*link.arguments, strict=True)):
            if link.sums:
                operands += [link.sums[i], *self._rows(reads), link.sums[i]]
                self._release(reads)
            else:
                operands += self._result_and_sources(link.nodes[i], reads)
        self.layout.emit(link.name, link.elements, *operands)

    def _is_worth_compiling(self, chain: Chain) -> bool:
        layout, names = self.layout, [name for name, _ in chain.formula.operations]
        plain = all(name in PLAIN for name in names)
        if self.narrow and plain and sum(map(self._is_scattered, chain.inputs)) >= len(names):
            return False  # gathering a column costs as much as an operation
        if len(names) > 1 and len(layout.chains) < _MOST_CHAINS:
            layout.chains.add(chain.formula)
        return len(names) == 1 or chain.formula in layout.chains

    def _is_scattered(self, column: Sequence[int]) -> bool:
        self.layout.filled([x - SHARED for x in column if x >= SHARED])
        rows = self._rows(column)
        return len(set(rows)) > 1 and not _adjacent(rows, self.machine.size)

    def _on_rows(self, chain: Chain, links: list[Link]) -> None:
        count, formula = links[0].elements, chain.formula
        if count < _WIDE:  # one compiled instruction then serves every use of the operation
            formula = formula._replace(uniform=(False,) * len(formula.uniform))
        inputs = [*map(self._rows, chain.inputs), *(link.sums for link in links if link.sums)]
        uniform = [rows[0] for rows, same in zip(inputs, formula.uniform, strict=True) if same]
        varying = [rows for rows, same in zip(inputs, formula.uniform, strict=True) if not same]
        elements, outputs = [], dict[int, int]()
        for i in range(count):  # an element may overwrite the rows that it or an earlier one was the last to read
            self._release(column[i] for link in links for column in link.arguments)
            outputs |= {link.nodes[i]: self._new_row() for link in chain.outputs if link.nodes}
            targets = [link.sums[i] if link.sums else outputs[link.nodes[i]] for link in chain.outputs]
            elements.append([*(rows[i] for rows in varying), *targets])
        self.rows |= outputs
        self.free += [row for node, row in outputs.items() if not self.readers[node]]
        together = self._together_for(formula, count * self.machine.width // self.machine.vector) * self.machine.vector
        together = max(1, together // self.machine.width)
        elements += elements[-1:] * (-count % together)
        operands = [len(elements), *uniform, *(row for rows in elements for row in rows)]
        self.layout.emit_compiled((formulas.on_rows, formula, together), *operands)

    def _on_registers(self, chain: Chain, links: list[Link]) -> None:
        count, machine = links[0].elements, self.machine
        for column in chain.inputs:
            self.layout.filled([x - SHARED for x in column if x >= SHARED])
        firsts = [rows[0] if len(set(rows)) == 1 else self._together(rows) for rows in map(self._rows, chain.inputs)]
        firsts += [link.sums[0] for link in links if link.sums]
        firsts += [link.sums[0] if link.sums else self._new_rows(link.nodes)[0] for link in chain.outputs]
        self._release(x for link in links for column in link.arguments for x in column)
        registers = -(-count // machine.vector)
        together = math.gcd(registers, self._together_for(chain.formula, registers))
        self.layout.emit_compiled((formulas.on_registers, chain.formula, together), count * machine.size, *firsts)

    def _together_for(self, formula: formulas.Formula, registers: int) -> int:
        """How many registers a formula takes at once. Within one, the steps of a long operation wait for each other."""
        return 4 if registers >= 8 and any(name not in PLAIN for name, _ in formula.operations) else 1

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
            self.layout.emit_compiled((products.block, side), *operands)
        return sorted(rest)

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
        for height, count in panel_heights(self.machine, len(rows)):
            own = inputs + layout.filled([zero]) * (-len(inputs) % self.machine.chains(height))
            panels = np.pad(
                table[: count * height * lanes], ((0, 0), (0, len(own) - len(inputs))), constant_values=zero
            )
            weights = layout.pack(panels.reshape(count, height * lanes, -1).swapaxes(1, 2).ravel())
            named = rows[: count * height : height if self.narrow else 1]
            layout.emit_compiled((products.dense, height), count, len(own), weights, *own, *named)
            table, rows = table[count * height * lanes :], rows[count * height :]
        layout.cost += layer.inputs.size * len(nodes) // (2 * lanes)

    def _square(self, which: int, nodes: list[int]) -> None:
        sources = self._rows(self.graph.squares[which])
        block = self.layout.scratch(2 * len(sources))
        self.layout.copy(block[: len(sources)], sources)
        self.layout.emit_compiled((products.square,), round((len(sources) - 1) ** 0.5), block[0])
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
            _, term, *block = best_outer(self.machine, term)
            return [*term.a.tolist(), *term.b.tolist()], self._outer, term, *block
        wanted = term.nodes != ZERO
        return self.sum_effect(term.nodes[wanted], self.layout.shared_sums(term.places[wanted]))

    def sum_effect(self, nodes: np.ndarray, sums: Sequence[int]) -> tuple[Any, ...]:
        """The same for adding nodes to rows."""
        made = [self.graph.nodes[x] if x < SHARED else ("",) for x in nodes.tolist()]
        multiplied = all(node[0] == "mul" for node in made)
        columns = [[node[i] for node in made] for i in (1, 2)] if multiplied else [nodes.tolist()]
        return [x for column in columns for x in column], self._add, "mul_add" if multiplied else "add", columns, sums

    def _add(self, name: str, columns: list[list[int]], sums: Sequence[int]) -> None:
        self._link(Link(name, tuple(map(tuple, columns)), sums=tuple(sums)))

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
            layout.emit_compiled((products.transpose,), len(b) // lanes, columns, *b)
            layout.emit_compiled((products.outer, height, breadth), *product, columns, *a)
            return
        lengths = len(_padded(a, lanes)) * self.machine.size, len(b) * self.machine.size
        if product not in layout.queues:
            queue = layout.allocate(lanes + _QUEUE * sum(lengths) // self.machine.size, padded=True)[0]
            layout.queues[product] = (products.drain, height, breadth), (*product, queue, sum(lengths), lengths[0])
        kind, operands = layout.queues[product]
        sources = [self._together(rows) for rows in sides]
        layout.emit_compiled((products.stash,), *operands[3:5], sources[0], lengths[0], sources[1], lengths[1])
        layout.emit_compiled(kind, *operands, _QUEUE)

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
