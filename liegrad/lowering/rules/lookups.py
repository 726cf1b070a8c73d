"""Indexing by numbers that are known only when the program runs. Each is compared with every place that it may name."""

import math
from collections.abc import Sequence

import numpy as np

from liegrad.lowering.errors import Unlowerable
from liegrad.lowering.rules.elementwise import equal
from liegrad.lowering.values import Value, where


class Lookup:
    """x[indices]. Its entries are laid out as those of the result, with the places of x on one more axis.

    In `x[torch.arange(len(x)), i]` each sample looks at its own entries alone.
    """

    def __init__(self, x: Value, indices: Sequence[Value | None]) -> None:
        given = {axis: index for axis, index in enumerate(indices) if index is not None}
        if any(index.truth for index in given.values()):
            raise Unlowerable("indexes with a mask that is computed or changes. Use torch.where")
        axes, shape = list(given), np.broadcast_shapes(*(index.shape for index in given.values()))
        first = None if 0 not in given else x.graph.values(given[0].nodes)
        if shape == x.shape[:1] and first is not None and np.array_equal(first, np.arange(shape[0])):
            del given[0]
            shape = ()
        at = axes[0] if axes[-1] - axes[0] == len(axes) - 1 else 0
        self._x, self._axes, self._spanned = x, [*map(x.axis, given)], range(at, at + len(shape))
        self._kept = [axis for axis in range(x.ndim) if axis not in given]
        place, self._valid = x.like(0), x.like(1)
        for axis, index in given.items():
            n = x.shape[axis]
            place, self._valid = place * n + index + (index < 0) * n, self._valid * (index >= -n) * (index < n)
        for _ in range(x.ndim - len(axes) - at):
            place, self._valid = place.unsqueeze(-1), self._valid.unsqueeze(-1)
        count = math.prod(x.shape[axis] for axis in given)
        self._chosen = equal(place.unsqueeze(-1), x.like(np.arange(count)))
        nodes = x.nodes.transpose(*self._kept, *self._axes)
        factors = [*(x.factors[axis] for axis in self._kept), 1]
        self._table = Value(x.graph, nodes.reshape(*nodes.shape[: len(self._kept)], count), factors, x.skew)
        for _ in shape:
            self._table = self._table.unsqueeze(at)

    def read(self) -> Value:
        """An index out of range, for which PyTorch raises an error, gives NaN."""
        return where(self._valid, where(self._chosen, self._table, 0).sum([-1]).squeeze(-1), math.nan)

    def written(self, source: Value, accumulate: bool) -> Value:
        """x with the source put there, or added."""
        table, chosen = self._table, self._chosen
        source = where(chosen, source.unsqueeze(-1), table * 0)
        if accumulate:
            table = table + source.sum(self._spanned) if self._spanned else table + source
        else:
            pairs = [(source * 0 + chosen, source)]
            for axis in self._spanned:  # the last to write to a place wins
                pairs = [pair for a, b in pairs for pair in zip(a.entries(axis), b.entries(axis), strict=True)]
            for here, value in pairs:
                table = where(here, value, table)
            table = where(self._valid.unsqueeze(-1).fold("min", range(len(self._spanned))), table, math.nan)
        table = table.squeeze(*self._spanned)
        order = np.argsort([*self._kept, *self._axes])
        nodes = table.nodes.reshape(*table.nodes.shape[:-1], *(self._x.shape[axis] for axis in self._axes))
        factors = np.array([*table.factors[:-1], *[1] * len(self._axes)])
        return Value(table.graph, nodes.transpose(order), factors[order].tolist(), table.skew)


def searchsorted(
    edges: Value, x: Value, out_int32: bool = False, right: bool = False, side: str | None = None, sorter: None = None
) -> Value:
    """How many of the edges lie before each entry of x."""
    if sorter is not None:
        raise Unlowerable("passes a sorter to searchsorted. Sort the edges before the solve")
    x, edges = edges.like(x).unsqueeze(-1), edges.unsqueeze(-2) if edges.ndim > 1 else edges
    return (edges <= x if right or side == "right" else edges < x).sum([-1]).squeeze(-1)
