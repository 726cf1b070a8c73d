"""The code of a routine whose samples read their neighbours: passes over the sites, with what one leaves for the next.

A node is computed in the first pass that can have its arguments, or if any pass can, in the first that reads it. One
that a neighbour or a later pass reads is put in a row of its site. A call of another routine makes passes of its own,
so it stands between two.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from liegrad.fused.layout import Layout
from liegrad.fused.rows import Step, Writer
from liegrad.lowering.graph import SHARED, ZERO, Graph, Offset
from liegrad.lowering.operations import JOINT
from liegrad.lowering.routine import Routine

_REMADE = ("const", "input", "shift", "neg")  # in each pass that reads them, which is cheaper than keeping them


def write_passes(layout: Layout, routine: Routine) -> None:
    """The code of a routine, in a program with sites."""
    _Plan(layout, routine).write()


class _Pass(Writer):
    """The work at one site in one pass.

    Attributes:
        computed: the nodes that it computes.
        effects: what it adds to gradients, as steps without their rounds.
        puts: nodes with the site's rows that get them, for later passes.
        last_puts: the same for variables, which wait until all has been read.
    """

    def __init__(self, layout: Layout, graph: Graph) -> None:
        super().__init__(layout, graph, layout.temporary)
        self.computed: set[int] = set()
        self.effects: list[tuple[Any, ...]] = []
        self.puts: list[tuple[int, int]] = []
        self.last_puts: list[tuple[int, int]] = []

    def reads(self) -> set[int]:
        """The nodes that it needs and does not compute."""
        pending = [x for node in self.computed for x in self.graph.arguments(node)]
        pending += [*(x for effect in self.effects for x in effect[0]), *(x for x, _ in self.last_puts)]
        signs = {x for x in pending if x < SHARED and self.graph.nodes[x][0] == "neg"}
        self.computed |= signs
        pending += [self.graph.nodes[x][1] for x in signs]
        return {x for x in pending if x < SHARED and self.graph.nodes[x][0] != "const"} - self.computed

    def hand_over(self, name: str, pairs: Sequence[tuple[int, int]]) -> None:
        self.layout.pairs(name, [(self._row(node), row) for node, row in pairs])

    def _fetch(self, offset: Offset, pairs: Sequence[tuple[int, int]]) -> None:
        self.rows.update((node, self._new_row()) for node, _ in pairs)
        self.layout.pairs("fetch", [(self.rows[node], row) for node, row in pairs], self.layout.neighbours[offset])

    def emit(self, sources: dict[int, tuple[Offset, int]]) -> None:
        """`sources` has the neighbour and its row for each node that is fetched, just before its first reader."""
        self.free = list(self.temporary)
        steps: list[Step] = [*self.steps(self.computed), *(self.when_ready(*effect) for effect in self.effects)]
        puts = defaultdict(list)
        for node, row in self.puts:
            puts[self.graph.rounds[node]].append((node, row))
        puts[len(self.graph.rounds) + max(self.graph.rounds)] = self.last_puts
        steps += [(at, [x for x, _ in pairs], self.hand_over, "put", pairs) for at, pairs in puts.items()]
        fetches, waiting = defaultdict(list), dict(sources)
        for at, reads, *_ in sorted(steps, key=lambda step: step[0]):
            for node in reads:
                if source := waiting.pop(node, None):
                    fetches[at - 0.5, source[0]].append((node, source[1]))
        steps += [
            (at, (), self._fetch, x, sorted(pairs, key=lambda pair: pair[1])) for (at, x), pairs in fetches.items()
        ]
        with self.layout.each_site():
            self.write(steps)


class _Plan:
    def __init__(self, layout: Layout, routine: Routine) -> None:
        self.layout, self.graph = layout, routine.graph
        for name, count in routine.inputs.items():
            layout.variable(name, count)
        self.levels: dict[int, int] = {}  # the pass that makes each node
        self.calls: dict[int, int] = {}  # the pass after which each call is made
        for node in sorted(x for x in routine.live if x < SHARED):
            self.levels[node] = self._first_pass(node)
        self.passes = [_Pass(layout, self.graph) for _ in range(max(self.levels.values(), default=0) + 1)]
        self._place_effects(routine)
        for name, nodes in routine.results.items():
            self.passes[-1].last_puts += zip(nodes.tolist(), layout.variable(name, len(nodes)), strict=True)
        for which, level in self.calls.items():
            called, arguments = self.graph.calls[which]
            for name, given in arguments.items():
                self.passes[level].last_puts += zip(given, layout.variable(name, called.inputs[name]), strict=True)
        self._place_nodes()

    def _place_nodes(self) -> None:
        """From the last node to the first, so that each one's readers have their passes."""
        graph, wanted = self.graph, dict[Any, int]()

        def joint(node: int) -> Any:  # the results of one instruction are computed together
            return graph.nodes[node][:2] if graph.nodes[node][0] in JOINT else node

        def want(nodes: Iterable[int], level: int) -> None:
            for key in (joint(x) for x in nodes if x < SHARED):
                wanted[key] = min(wanted.get(key, level), level)

        for level, one in enumerate(self.passes):
            want([*(x for effect in one.effects for x in effect[0]), *(x for x, _ in one.last_puts)], level)
        for node in sorted(self.levels, reverse=True):
            if joint(node) in wanted and (name := graph.nodes[node][0]) != "call":
                level = self.levels[node] = self.levels[node] or wanted[joint(node)]
                want(graph.arguments(node), level - (name == "shift" and level > 0))
                if name not in _REMADE:
                    self.passes[level].computed.add(node)

    def _level(self, nodes: Iterable[int]) -> int:
        return max((self.levels[x] for x in nodes if x < SHARED), default=0)

    def _first_pass(self, node: int) -> int:
        name, first, *_ = self.graph.nodes[node]
        if name == "call":  # one at a time, since they share their variables
            if first not in self.calls:
                after = max(self.calls.values(), default=-1) + 1
                self.calls[first] = max(self._level(self.graph.arguments(node)), after)
            return self.calls[first] + 1
        return self._level(self.graph.arguments(node)) + (name == "shift" and self.graph.nodes[first][0] != "input")

    def _place_effects(self, routine: Routine) -> None:
        """Give each check, and each term of a gradient, to a pass."""
        for check in routine.checks:
            one = self.passes[self._level([check.node])]
            one.effects.append(one.check_effect(check))
        for term in routine.shared:
            one = self.passes[self._level(x for nodes in term[:-1] for x in nodes.tolist())]
            one.effects += [effect for effect in [one.shared_effect(term)] if effect[0]]
        for i, nodes in routine.own:
            pairs = [pair for pair in zip(nodes.tolist(), self.layout.context_sums(i), strict=True) if pair[0] != ZERO]
            one = self.passes[self._level(nodes.tolist())]
            one.effects += [([x for x, _ in pairs], one.hand_over, "gather", pairs)] if pairs else []

    def _origin(self, node: int) -> tuple[Offset, int]:
        """The neighbour that has a node, and what that calls it."""
        name, *rest = self.graph.nodes[node]
        return (rest[1], rest[0]) if name == "shift" else ((), node)

    def _variable(self, node: int, level: int) -> int | None:
        """The row of a variable that holds the node during this pass, if one does."""
        name, *rest = self.graph.nodes[node]
        if name == "input":
            return self.layout.variable(rest[0])[rest[1]]
        if name != "call" or level != self.levels[node]:
            return None
        results = self.graph.calls[rest[0]][0].results
        return [row for key, nodes in results.items() for row in self.layout.variable(key, len(nodes))][rest[1]]

    def write(self) -> None:
        layout, reads = self.layout, [one.reads() for one in self.passes]
        until: dict[int, int] = {}  # the last pass that reads each node which is kept
        for level, nodes in enumerate(reads):
            until |= {x: level for _, x in map(self._origin, nodes) if self._variable(x, level) is None}
        kept: dict[int, int] = {}
        free: list[int] = []
        for level, (one, nodes) in enumerate(zip(self.passes, reads, strict=True)):
            new = sorted(x for x in until if self.levels[x] == level)
            free = sorted([*free, *layout.lasting(max(0, len(new) - len(free)))])
            one.puts, free = [*zip(new, free, strict=False)], free[len(new) :]
            kept.update(one.puts)
            sources = {}
            for node in nodes | (set(new) - one.computed):
                offset, origin = self._origin(node)
                row = self._variable(origin, level)
                sources[node] = offset, kept[origin] if row is None else row
            one.emit(sources)
            free += [kept[x] for x, last in until.items() if last == level]
            for called in (self.graph.calls[which][0] for which, after in self.calls.items() if after == level):
                layout.call(called, partial(write_passes, layout, called))
