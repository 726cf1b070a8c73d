"""Which shapes of panel and block a matrix product is cut into. The costs are estimates, in multiply-adds."""

from collections.abc import Iterator, Sequence

import numpy as np

from liegrad.fused.machine import Machine
from liegrad.lowering.graph import ONE
from liegrad.lowering.totals import Outer, Rows

_TRANSPOSING = 2.5  # a register
_ADDING = 3.5  # a register to one in memory


def panel_heights(machine: Machine, outputs: int) -> list[tuple[int, int]]:
    """The heights of a dense layer's panels, and how many have each. None is left so low that its sums would wait."""
    panels = -(-outputs // machine.tallest_panel)
    height, taller = divmod(outputs, panels)
    return [pair for pair in ((height + 1, taller), (height, panels - taller)) if pair[1]]


def best_outer(machine: Machine, term: Outer) -> tuple[float, Outer, int, int]:
    """The cost of an outer product, with its sides in the better order, and the height and breadth of its blocks."""
    samples = machine.width if machine.width > 1 else 8

    def choices(side: Outer) -> Iterator[tuple[float, Outer, int, int]]:
        for breadth, tallest in machine.tallest_blocks.items():
            blocks = -(-len(side.a) // tallest)
            height, registers = -(-len(side.a) // blocks), -(-len(side.b) // (breadth * machine.vector)) * breadth
            line = max(height * breadth + 0.3 * (height + breadth), 6)  # with its loads, or as long as one sum takes
            products = blocks * registers // breadth * (samples * line + 2 * height * breadth)
            yield products + _TRANSPOSING * registers * machine.width * (machine.width > 1), side, height, breadth

    return min((*choices(term), *choices(Outer(term.b, term.a, term.places.T))), key=lambda choice: choice[0])


def with_biases(machine: Machine, terms: Sequence[Rows | Outer]) -> list[Rows | Outer]:
    """The same terms, where a layer's gradient for its biases joins that for its weights if that costs less.

    A bias is then the weight of one more input, which is 1.
    """
    terms = list(terms)
    if machine.width == 1:
        return terms
    sums = {np.sort(term.nodes).tobytes(): i for i, term in enumerate(terms) if isinstance(term, Rows)}
    joined = set()
    for i, term in enumerate(terms):
        for side in (term, Outer(term.b, term.a, term.places.T)) if isinstance(term, Outer) else ():
            j = sums.get(np.sort(side.b).tobytes())
            if j is None or j in joined:
                continue
            nodes, places = terms[j][:2]
            ordered = places[np.argsort(nodes)[np.argsort(np.argsort(side.b))]]
            wider = Outer(np.append(side.a, ONE), side.b, np.vstack([side.places, ordered]))
            apart = best_outer(machine, side)[0] + _ADDING * len(nodes) * machine.width / machine.vector
            if best_outer(machine, wider)[0] < apart:
                terms[i] = wider
                joined.add(j)
                break
    return [term for j, term in enumerate(terms) if j not in joined]
