"""The last work on a graph: its requirements become checks, and products are fused with sums where that is safe."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from liegrad.lowering.graph import SHARED, Graph
from liegrad.lowering.operations import EXACT, RELATIONS

# By operation, the arguments in which one rounding can decide between a finite result and a jump, a pole or NaN.
_DELICATE = {
    **dict.fromkeys((*RELATIONS, "floor", "trunc", "round", "fmod", "sqrt", "log", "log1p", "atan2"), slice(1, None)),
    **dict.fromkeys(("div", "copysign"), slice(2, 3)),
    **dict.fromkeys(("where", "pow"), slice(1, 2)),
}


class Check(NamedTuple):
    """The program must stop with `RefusedValue(reason)` if the node is not zero for some sample."""

    node: int
    reason: str


def finish(graph: Graph, roots: Sequence[int]) -> tuple[list[Check], set[int]]:
    """Close the graph of a routine that computes `roots`. Gives its checks, and all the nodes that it needs."""
    live = graph.live(roots)
    checks = _checks(graph, live)
    if _fuse(graph, live):
        live = graph.live([*roots, *(check.node for check in checks)])
    graph.close(live)
    return checks, live


def _checks(graph: Graph, live: set[int]) -> list[Check]:
    """One for each reason among the requirements that concern the live nodes, to which its own are added."""
    conditions: dict[str, set[int]] = defaultdict(set)
    for requirement in reversed(graph.requirements):  # a condition can only need what was made before it
        if requirement.subjects is None or not live.isdisjoint(requirement.subjects):
            conditions[requirement.reason].update(requirement.conditions)
            live |= graph.live(requirement.conditions, live)
    checks = []
    for reason, nodes in conditions.items():
        count = graph.contract(np.array(sorted(nodes)))
        checks.append(Check(int(graph.apply("ne", count, np.array(graph.constant(len(nodes))))), reason))
    live |= graph.live([check.node for check in checks], live)
    return checks


def _fuse(graph: Graph, live: set[int]) -> bool:
    """Take signs and products into the sums that read them, and say whether any node changed.

    A fused multiply-add rounds once where PyTorch rounds twice. That would move the jumps of `floor(a * x + b)`, and
    make `sqrt(x * x - y * y)` NaN at x = y. So it is left out wherever exact operations lead to a delicate argument.
    """
    nodes, exact, changed = graph.nodes, set[int](), False
    for number in sorted(live, reverse=True):
        if number >= SHARED:
            continue
        node = nodes[number]
        name = node[0]
        if name == "add" or name == "sub":
            nodes[number] = _fused(nodes, node, number not in exact)
            changed = changed or nodes[number] is not node
        if number in exact and (name in EXACT or name == "shift"):
            exact.update(graph.arguments(number))
        elif name in _DELICATE and graph.rounds[number] not in graph.relaxed_rounds:
            exact.update(node[_DELICATE[name]])
    return changed


def _fused(nodes: Sequence[tuple], node: tuple, with_products: bool) -> tuple:
    name, a, b = node
    first: tuple = nodes[a] if a < SHARED else ("",)
    second: tuple = nodes[b] if b < SHARED else ("",)
    if second[0] == "neg":
        return _fused(nodes, ("sub" if name == "add" else "add", a, second[1]), with_products)
    if first[0] == "neg" and name == "add":
        return _fused(nodes, ("sub", b, first[1]), with_products)
    if with_products and second[0] == "mul":
        return "mul_add" if name == "add" else "sub_mul", second[1], second[2], a
    if with_products and first[0] == "mul":
        return "mul_add" if name == "add" else "mul_sub", first[1], first[2], b
    return node
