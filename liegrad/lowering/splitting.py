"""A routine in two parts, for a caller that runs it many times and changes only some of its inputs.

The columns of a Jacobian are the usual case. They share the step itself, and differ in the direction of its variation.
"""

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from liegrad.lowering.finishing import Check
from liegrad.lowering.graph import SHARED, Graph, Nodes
from liegrad.lowering.operations import JOINT
from liegrad.lowering.routine import Routine

KEPT = "kept"
"""The result of the first part that is an input of the second."""


def split(routine: Routine, changing: Collection[str], repeated: Collection[str]) -> tuple[Routine, Routine]:
    """The part to run once, and the part to run for each value of the inputs `changing`.

    The second part gives the results `repeated`. The first gives the others, which must not depend on those inputs.
    The routine must gather no gradients.
    """
    assert not (routine.shared or routine.own or routine.calls)
    graph, varies = routine.graph, _dependents(routine, changing)
    early = {name: nodes for name, nodes in routine.results.items() if name not in repeated}
    late = {name: routine.results[name] for name in repeated}
    assert varies.isdisjoint(x for nodes in early.values() for x in nodes.tolist())
    read = {x for node in varies for x in graph.arguments(node)}.union(*(nodes.tolist() for nodes in late.values()))
    kept = sorted(x for x in read - varies if not _is_fixed(graph, x))
    second = copy(graph)
    second.nodes = list(graph.nodes)
    for i, node in enumerate(kept):
        second.nodes[node] = ("input", KEPT, i)
    sizes, checks = {**routine.inputs, KEPT: len(kept)}, routine.checks
    handed = {KEPT: np.array(kept, np.int64)} if kept else {}
    return (
        _part(routine, graph, sizes, early | handed, [x for x in checks if x.node not in varies]),
        _part(routine, second, sizes, late, [x for x in checks if x.node in varies]),
    )


def _dependents(routine: Routine, names: Collection[str]) -> set[int]:
    graph, found, joint = routine.graph, set[int](), dict[tuple[str, int], bool]()
    for number in sorted(x for x in routine.live if x < SHARED):
        node = graph.nodes[number]
        if node[0] in JOINT:
            if node[:2] not in joint:
                joint[node[:2]] = not found.isdisjoint(graph.arguments(number))
            depends = joint[node[:2]]
        else:
            depends = node[1] in names if node[0] == "input" else not found.isdisjoint(graph.arguments(number))
        if depends:
            found.add(number)
    return found


def _is_fixed(graph: Graph, number: int) -> bool:
    """Whether any routine can read the node where it is: a constant, or an entry of a shared or a context tensor."""
    if number >= SHARED:
        return True
    kind, name, *_ = graph.nodes[number]
    return kind == "const" or (kind == "input" and isinstance(name, int))


def _part(
    whole: Routine, graph: Graph, sizes: dict[str, int], results: dict[str, Nodes], checks: Sequence[Check]
) -> Routine:
    part = replace(whole, graph=graph, results=results, forms={}, checks=checks)
    nodes = [graph.nodes[x] for x in part.live if x < SHARED]
    reads = frozenset(node[1] for node in nodes if node[0] == "input" and node[1] in sizes)
    return replace(part, inputs={name: sizes[name] for name in sorted(reads)}, reads=reads, size=len(nodes))
