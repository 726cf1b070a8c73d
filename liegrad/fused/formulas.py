"""The instruction that applies a formula, which is a few elementwise operations, to many rows.

What one operation hands to the next stays in registers. That spares a store and a load for each, which cost more than
the arithmetic does. Each operation is rounded as it would be alone, so no result depends on what is joined.
"""

from collections.abc import Sequence
from typing import NamedTuple

from liegrad.fused.elementary import FORMULAS
from liegrad.fused.lanes import Int, Lanes, counting
from liegrad.fused.products import Tile


class Formula(NamedTuple):
    """Values are numbered: first the inputs, and then the result of each operation.

    Attributes:
        uniform: for each input, whether it is one row for all the elements that the formula is applied to.
        operations: the name of each, and the values that it takes.
        outputs: the values that are stored.
    """

    uniform: tuple[bool, ...]
    operations: tuple[tuple[str, tuple[int, ...]], ...]
    outputs: tuple[int, ...]

    def on(self, inputs: Sequence[Lanes]) -> list[Lanes]:
        values = list(inputs)
        for name, arguments in self.operations:
            result = FORMULAS[name](*(values[i] for i in arguments))
            values.append(Lanes(result.builder, result.value))  # without its factors, which the next sum would take in
        return [values[i] for i in self.outputs]


def on_rows(tile: Tile, at: Int, formula: Formula, together: int) -> Int:
    """n; the uniform inputs' rows; for each of n elements the rows of its other inputs, and then of its outputs.

    It takes so many elements `together`, whose operations do not wait for each other. n is a multiple of that.
    """
    uniform = [tile.address(at, 1 + i) for i in range(sum(formula.uniform))]
    varying = len(formula.uniform) - len(uniform)
    first, each = at + 4 * (1 + len(uniform)), varying + len(formula.outputs)
    end = first + at.half() * (4 * each)
    with counting(first, end, 4 * each * together) as rows:

        def addresses(operand: int) -> list[Int]:
            return [tile.address(rows, i * each + operand) for i in range(together)]

        same, own = iter(uniform), map(addresses, range(varying))
        sources = [[next(same)] * together if is_uniform else next(own) for is_uniform in formula.uniform]
        results = formula.on([Lanes.joined([tile.row(x) for x in source]) for source in sources])
        for operand, result in enumerate(results, varying):
            for part, address in zip(result.split(together), addresses(operand), strict=True):
                part.store(address)
    return end


def on_registers(tile: Tile, at: Int, formula: Formula, together: int) -> Int:
    """At width 1: bytes; the first row of each input, and then of each output. It takes whole registers of rows."""
    count = together * tile.machine.vector
    firsts = [tile.address(at, 1 + i) for i in range(len(formula.uniform) + len(formula.outputs))]
    with counting(tile.start, at.half(), count * tile.machine.size) as offset:
        inputs = [
            tile.broadcast(first, count) if is_uniform else Lanes.load(first + offset, tile.real, count)
            for first, is_uniform in zip(firsts, formula.uniform, strict=False)
        ]
        for result, first in zip(formula.on(inputs), firsts[len(inputs) :], strict=True):
            result.store(first + offset)
    return at + 4 * (1 + len(firsts))
