"""Gradients of shared tensors are sums over the batch. This finds what each sample adds to them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from liegrad.lowering.errors import MixesSamples
from liegrad.lowering.graph import ONE, TOTAL, ZERO, Graph, Nodes

NOWHERE = -1
_SMALL_PRODUCT = 24


class Rows(NamedTuple):
    """Each of `nodes` is added to its place."""

    nodes: Nodes
    places: np.ndarray


class Outer(NamedTuple):
    """aᵢ·bⱼ is added to `places[i, j]`."""

    a: Nodes
    b: Nodes
    places: np.ndarray


def summands(graph: Graph, nodes: Nodes, places: np.ndarray) -> list[Rows | Outer]:
    """What a sample adds to `places` for the `nodes`, which have the same shape."""
    if nodes.size >= _SMALL_PRODUCT and (factors := graph.factors(nodes)):
        return list(_outers(*factors, places))
    starts = np.array([total.start for total in graph.totals])

    def expand(nodes: Nodes, places: np.ndarray, scales: Nodes) -> Iterator[Rows | Outer]:
        wanted = (nodes != ZERO) & (scales != ZERO)
        if (plain := wanted & (nodes < TOTAL)).any():
            if not graph.alone:
                raise MixesSamples
            yield Rows(graph.apply("mul", nodes[plain], scales[plain]), places[plain])
        owners = np.where(wanted, np.searchsorted(starts, nodes, "right"), 0)
        for owner in np.flatnonzero(np.bincount(owners)[1:]):
            (start, kind, arguments), own = graph.totals[owner], owners == owner + 1
            index, where, scale = nodes[own] - start, places[own], scales[own]
            if kind == "outer":
                yield from _products(graph, arguments[0], arguments[1], index, where, scale)
                continue
            x = [argument[index] for argument in arguments]
            if kind == "sum":
                yield Rows(graph.apply("mul", x[0], scale), where)
                continue
            for summed, factor in _linear_terms(graph, kind, x, scale):
                yield from expand(summed, where, factor)

    return list(expand(nodes.ravel(), places.ravel(), np.full(nodes.size, ONE)))


def own_terms(graph: Graph, sums: Nodes) -> Nodes:
    """For each of these sums over the batch, one node for the term of a sample."""
    terms: list[list[int]] = [[] for _ in range(sums.size)]
    for term in summands(graph, sums.ravel(), np.arange(sums.size)):
        nodes = graph.apply("mul", term.a[:, None], term.b) if isinstance(term, Outer) else term.nodes
        for node, place in zip(nodes.ravel().tolist(), term.places.ravel().tolist(), strict=True):
            if place != NOWHERE:
                terms[place].append(node)
    most = max(map(len, terms))
    table = np.array([row + [ZERO] * (most - len(row)) for row in terms], np.int64)
    return graph.contract(table.reshape(*sums.shape, most))


def _linear_terms(graph: Graph, kind: str, x: list[Nodes], scale: Nodes) -> list[tuple[Nodes, Nodes]]:
    """scale · kind(*x) as terms node · factor, with all the sums among the nodes."""
    if kind == "add":
        return [(x[0], scale), (x[1], scale)]
    if kind in ("sub", "neg"):
        return [*((first, scale) for first in x[:-1]), (x[-1], graph.apply("neg", scale))]
    if kind == "where" and not graph.has_totals(x[0]):
        zero = np.array(ZERO)
        return [(x[1], graph.apply("where", x[0], scale, zero)), (x[2], graph.apply("where", x[0], zero, scale))]
    if kind == "mul":
        x = [np.maximum(*x), np.minimum(*x)] if graph.has_totals(x[0]) == graph.has_totals(x[1]) else x
        x = x if graph.has_totals(x[0]) else x[::-1]
    if kind in ("mul", "div", "pull_tanh") and not graph.has_totals(x[1]):
        return [(x[0], graph.apply(kind, scale, x[1]))]
    raise MixesSamples


def _products(
    graph: Graph, a: Nodes, b: Nodes, index: np.ndarray, places: np.ndarray, scales: Nodes
) -> Iterator[Rows | Outer]:
    """The entries `index` of a bᵀ: as one product, unless they are few, repeated or scaled unevenly."""
    table: np.ndarray = np.full(len(a) * len(b), NOWHERE, np.int32)
    table[index] = places
    if len(index) < _SMALL_PRODUCT or (table != NOWHERE).sum() < len(index) or (scales != scales[0]).any():
        yield Rows(graph.apply("mul", graph.contract(a[index // len(b)], b[index % len(b)]), scales), places)
        return
    yield from _outers(graph.apply("mul", a, scales[0]), b, table.reshape(len(a), len(b)))


def _outers(a: Nodes, b: Nodes, table: np.ndarray) -> Iterator[Outer]:
    """The terms of a bᵀ, without the rows and columns that add nothing."""
    rows, columns = (table != NOWHERE).any(1), (table != NOWHERE).any(0)
    for left, right in zip(a.T, b.T, strict=True):
        i, j = rows & (left != ZERO), columns & (right != ZERO)
        if i.any() and j.any():
            yield Outer(left[i], right[j], table if i.all() and j.all() else table[i][:, j])
