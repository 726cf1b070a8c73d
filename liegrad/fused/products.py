"""The instructions that multiply matrices. Each reads its operands at `at`, and returns where the next one starts.

The products are written out rather than left to BLAS: at these sizes a BLAS call spends as long packing its operands as
multiplying them, and its threads would compete with ours.
"""

from typing import Any

from llvmlite import ir

from liegrad.fused.lanes import Cell, Int, Lanes, counting
from liegrad.fused.machine import Machine


class Tile:
    """The memory that instructions compute on: the workspace, the packed weights, and the latest steps' totals."""

    def __init__(self, machine: Machine, workspace: Int, packed: Int, totals: Int) -> None:
        self.machine, self.workspace, self.packed, self.totals = machine, workspace, packed, totals
        self.builder: Any = workspace.builder
        self.real = ir.DoubleType() if machine.size == 8 else ir.FloatType()
        self.start = Int(self.builder, 0)

    def address(self, at: Int, index: Int | int = 0) -> Int:
        """Of the row that an operand names."""
        return self.workspace + at.half(index)

    def row(self, address: Int) -> Lanes:
        return Lanes.load(address, self.real, self.machine.width)

    def register(self, address: Int) -> Lanes:
        return Lanes.load(address, self.real, self.machine.vector)

    def broadcast(self, address: Int, count: int) -> Lanes:
        return Lanes.broadcast(address, self.real, count)


def dense(tile: Tile, at: Int, height: int) -> Int:
    """panels, k, weights; k input rows; the output rows, or at width 1 the first of each panel.

    A panel's packed weights are its biases and then, for each input, one weight for each of its outputs.
    """
    machine, narrow = tile.machine, tile.machine.width == 1
    panels, k, weights, inputs = at.half(0), at.half(1), Cell(tile.packed + at.half(2)), at + 12
    stride, named = machine.size * (machine.vector if narrow else 1), 1 if narrow else height
    outputs = inputs + k * 4
    end = outputs + panels * (4 * named)

    def next_weights() -> list[Lanes]:
        first = weights.get()
        weights.set(first + height * stride)
        addresses = [first + i * stride for i in range(height)]
        return [tile.register(x) if narrow else tile.broadcast(x, machine.width) for x in addresses]

    with counting(outputs, end, 4 * named) as panel:
        sums = [Cell(bias) for bias in next_weights()]
        with counting(inputs, outputs, 4) as operand:
            x = tile.broadcast(tile.address(operand), machine.vector) if narrow else tile.row(tile.address(operand))
            for total, weight in zip(sums, next_weights(), strict=True):
                total.set(total.get() + weight * x)
        for i, total in enumerate(sums):
            total.get().store(tile.address(panel) + i * stride if narrow else tile.address(panel, i))
    return end


def transpose(tile: Tile, at: Int) -> Int:
    """n, target; n registers' worth of rows. The target gets, for each register of rows, each sample's numbers."""
    machine, count = tile.machine, tile.machine.vector
    target, rows, length = Cell(tile.address(at, 1)), at + 8, count * machine.size
    end = rows + at.half(0) * (4 * count)
    if machine.width == 1:
        with counting(rows, end, 4) as operand:
            tile.row(tile.address(operand)).store(target.get())
            target.set(target.get() + machine.size)
        return end
    with counting(rows, end, 4 * count) as operands, counting(tile.start, machine.row, length) as lanes:
        square = [tile.register(tile.address(operands, i) + lanes) for i in range(count)]
        distance = 1
        while distance < count:  # exchange the off-diagonal blocks of each size in turn
            low = [j + count - distance if j & distance else j for j in range(count)]
            high = [j + count if j & distance else j + distance for j in range(count)]
            for i in (i for i in range(count) if not i & distance):
                a, b = square[i], square[i + distance]
                square[i], square[i + distance] = a.shuffled(b, low), a.shuffled(b, high)
            distance *= 2
        for i, column in enumerate(square):
            column.store(target.get() + i * length)
        target.set(target.get() + count * length)
    return end


def outer(tile: Tile, at: Int, height: int, breadth: int) -> Int:
    """m, n, totals, b; m rows a. Adds Σ a bᵀ over the samples, block after block, for n registers from `transpose`."""
    machine, length = tile.machine, tile.machine.vector * tile.machine.size
    totals, first, rows = Cell(tile.totals + at.half(2)), tile.address(at, 3), at + 16
    end, across = rows + at.half(0) * 4, length * machine.width
    with (
        counting(first, first + at.half(1) * across, breadth * across) as columns,
        counting(rows, end, 4 * height) as operands,
    ):
        addresses = [tile.address(operands, i) for i in range(height)]
        places = [totals.get() + i * length for i in range(height * breadth)]
        sums = [Cell(tile.register(place)) for place in places]
        with counting(tile.start, machine.row, machine.size) as sample:
            b = [tile.register(columns + sample * machine.vector + j * across) for j in range(breadth)]
            for i, address in enumerate(addresses):
                a = tile.broadcast(address + sample, machine.vector)
                for total, column in zip(sums[i * breadth :], b, strict=False):
                    total.set(total.get() + a * column)
        for place, total in zip(places, sums, strict=True):
            total.get().store(place)
        totals.set(totals.get() + height * breadth * length)
    return end


def contract(tile: Tile, at: Int, factors: int) -> Int:
    """n, k; for each of n results its row, then k terms of so many factors."""
    stride = at.half(1) * (4 * factors) + 4
    end = at + 8 + at.half(0) * stride

    def term(operands: Int) -> Lanes:
        first = tile.row(tile.address(operands))
        return first if factors == 1 else first * tile.row(tile.address(operands, 1))

    with counting(at + 8, end, stride) as result:
        total = Cell(term(result + 4))
        with counting(result + (4 + 4 * factors), result + stride, 4 * factors) as operands:
            total.set(total.get() + term(operands))
        total.get().store(tile.address(result))
    return end


def square(tile: Tile, at: Int) -> Int:
    """n, first. The rows from `first` are a count, an n×n matrix and room for another. Square it `count` times."""
    builder, row = tile.builder, tile.machine.row
    line, counter = at.half(0) * row, tile.address(at, 1)
    matrix, size = counter + row, line * at.half(0)
    test, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    count = tile.row(counter)
    active = count.compare(">", 0)
    builder.cbranch(count.anywhere(active), body, after)
    builder.position_at_end(body)
    with counting(matrix, matrix + size, line) as left, counting(tile.start, line, row) as column:
        total = Cell(count.like(0))
        with counting(tile.start, line, row) as k:
            total.set(total.get() + tile.row(left + k) * tile.row(matrix + k * at.half(0) + column))
        total.get().store(left + column + size)
    with counting(matrix, matrix + size, row) as entry:
        tile.row(entry).replace(active, tile.row(entry + size)).store(entry)
    (count - 1).store(counter)
    builder.branch(test)
    builder.position_at_end(after)
    return at + 8
