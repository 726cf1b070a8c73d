"""The instructions that multiply matrices. Each reads its operands at `at`, and returns where the next one starts.

The products are written out rather than left to BLAS: at these sizes a BLAS call spends as long packing its operands as
multiplying them, and its threads would compete with ours.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

from llvmlite import ir

from liegrad.fused.lanes import Cell, Int, Lanes, counting
from liegrad.fused.machine import Machine


def real_type(machine: Machine) -> Any:
    return ir.DoubleType() if machine.size == 8 else ir.FloatType()


class Tile:
    """The memory that instructions compute on: the workspace, the packed weights, and the latest steps' totals."""

    def __init__(self, machine: Machine, workspace: Int, packed: Int, totals: Int) -> None:
        self.machine, self.workspace, self.packed, self.totals = machine, workspace, packed, totals
        self.builder: Any = workspace.builder
        self.real = real_type(machine)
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

    A panel's packed weights are its biases and then, for each input, one weight for each of its outputs. k is a
    multiple of the chains.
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
        biases = next_weights()
        chains = [[Cell(bias.like(0) if i else bias) for bias in biases] for i in range(machine.chains(height))]
        with counting(inputs, outputs, 4 * len(chains)) as operands:
            for i, sums in enumerate(chains):
                address = tile.address(operands, i)
                x = tile.broadcast(address, machine.vector) if narrow else tile.row(address)
                for total, weight in zip(sums, next_weights(), strict=True):
                    total.set(total.get() + weight * x)
        for i, cells in enumerate(zip(*chains, strict=True)):
            result = reduce(add, (cell.get() for cell in cells))
            result.store(tile.address(panel) + i * stride if narrow else tile.address(panel, i))
    return end


def _turned(registers: list[Lanes]) -> list[Lanes]:
    """Transpose each square that the registers' 16-byte pieces make up."""
    side, count = len(registers), registers[0].value.type.count
    low, high = (
        [j // side * side + j % side // 2 + j % 2 * count + half for j in range(count)] for half in (0, side // 2)
    )
    for _ in range(side.bit_length() - 1):  # interleave the first half of the registers with the second
        pairs = zip(registers[: side // 2], registers[side // 2 :], strict=True)
        registers = [a.shuffled(b, order) for a, b in pairs for order in (low, high)]
    return registers


def exchange(tile: Tile, outside: Int, sample: Int, rows: Int, inward: bool) -> None:
    """Copy 16 bytes of each sample, which are `sample` bytes apart, to the rows that they fill, or from those."""
    machine, count, side = tile.machine, tile.machine.vector, 16 // tile.machine.size
    for first in range(0, machine.width, count):
        numbers = [outside + sample * (first + i) for i in range(count)]
        registers = [rows + (i * machine.row + first * machine.size) for i in range(side)]
        if inward:
            pieces = [Lanes.load(x, tile.real, side) for x in numbers]
            for address, x in zip(
                registers, _turned([Lanes.joined(pieces[i::side]) for i in range(side)]), strict=True
            ):
                x.store(address)
        else:
            for i, x in enumerate(_turned([*map(tile.register, registers)])):
                for address, piece in zip(numbers[i::side], x.split(count // side), strict=True):
                    piece.store(address)


def transpose(tile: Tile, at: Int) -> Int:
    """n, target; n registers' worth of rows. The target gets, for each register of rows, each sample's numbers.

    Moving numbers between the 16-byte pieces of a register is slow, so each piece is loaded straight into its place.
    """
    machine, count, side = tile.machine, tile.machine.vector, 16 // tile.machine.size
    target, rows, length = Cell(tile.address(at, 1)), at + 8, count * machine.size
    end = rows + at.half(0) * (4 * count)
    with counting(rows, end, 4 * count) as operands:
        sources = [tile.address(operands, i) for i in range(count)]
        with counting(tile.start, machine.row, 16) as lanes:
            pieces = [Lanes.load(source + lanes, tile.real, side) for source in sources]
            for i, column in enumerate(_turned([Lanes.joined(pieces[i::side]) for i in range(side)])):
                column.store(target.get() + i * length)
            target.set(target.get() + side * length)
    return end


def _add_products(
    tile: Tile, at: Int, height: int, breadth: int, samples: Int | int, a: Callable[..., Any], b: Callable[..., Any]
) -> None:
    """m, n, totals. Adds Σ a bᵀ in blocks. The addresses are `a(row)(sample)` and `b(block)(sample, register)`."""
    machine, length = tile.machine, tile.machine.vector * tile.machine.size
    totals, unrolled = Cell(tile.totals + at.half(2)), 2 if isinstance(samples, int) else 1
    with counting(tile.start, at.half(1), breadth) as column, counting(tile.start, at.half(0), height) as row:
        rows, columns = [a(row + i) for i in range(height)], b(column)
        places = [totals.get() + i * length for i in range(height * breadth)]
        sums = [Cell(tile.register(place)) for place in places]
        with counting(tile.start, samples, unrolled) as first:
            for sample in (first + i for i in range(unrolled)):
                across = [tile.register(columns(sample, j)) for j in range(breadth)]
                for i, address in enumerate(rows):
                    entry = tile.broadcast(address(sample), machine.vector)
                    for total, register in zip(sums[i * breadth :], across, strict=False):
                        total.set(total.get() + entry * register)
        for place, total in zip(places, sums, strict=True):
            total.get().store(place)
            (place + height * breadth * length).prefetch()
        totals.set(totals.get() + height * breadth * length)


def outer(tile: Tile, at: Int, height: int, breadth: int) -> Int:
    """m, n, totals, b; m rows a. The sum is over the samples, and b is n registers from `transpose`."""
    machine, first, length = tile.machine, tile.address(at, 3), tile.machine.vector * tile.machine.size

    def a(i: Int) -> Any:
        row = tile.address(at + 16, i)
        return lambda sample: row + sample * machine.size

    def b(column: Int) -> Any:
        start = first + column * (machine.width * length)
        return lambda sample, j: start + sample * length + j * machine.width * length

    _add_products(tile, at, height, breadth, machine.width, a, b)
    return at + 16 + at.half(0) * 4


def stash(tile: Tile, at: Int) -> Int:
    """At width 1: the queue, the bytes of an entry, then for a and for b the first row and the bytes to copy.

    A lone sample queues its products, and sums them over time. That reads and writes the totals far less often.
    """
    queue, length = tile.address(at), tile.machine.vector * tile.machine.size
    entry = Cell(queue + length + queue.word() * at.half(1))
    queue.set_word(queue.word() + 1)
    for operand in (2, 4):
        with counting(tile.start, at.half(operand + 1), length) as offset:
            tile.register(tile.address(at, operand) + offset).store(entry.get() + offset)
        entry.set(entry.get() + at.half(operand + 1))
    return at + 24


def drain(tile: Tile, at: Int, height: int, breadth: int) -> Int:
    """At width 1: m, n, totals, the queue, the bytes of an entry and of its a, and how many entries are worth it."""
    queue, entry, length = tile.address(at, 3), at.half(4), tile.machine.vector * tile.machine.size
    waiting, first = queue.word(), queue + length

    def a(i: Int) -> Any:
        return lambda turn: first + turn * entry + i * tile.machine.size

    def b(column: Int) -> Any:
        start = first + at.half(5) + column * length
        return lambda turn, j: start + turn * entry + j * length

    with tile.builder.if_then(waiting.compare(">=", at.half(6))):
        _add_products(tile, at, height, breadth, waiting, a, b)
        queue.set_word(tile.start)
    return at + 28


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


def block(tile: Tile, at: Int, side: int) -> Int:
    """n, k; for each of n squares of a matrix product its rows, then k times a column of the left factor and a row of
    the right one. Each factor is loaded once for a whole line of sums."""
    results, line = 4 * side * side, 8 * side
    stride = at.half(1) * line + results
    end = at + 8 + at.half(0) * stride

    def terms(operands: Int) -> list[Lanes]:
        factors = [tile.row(tile.address(operands, i)) for i in range(2 * side)]
        return [a * b for a in factors[:side] for b in factors[side:]]

    with counting(at + 8, end, stride) as one:
        totals = [Cell(term) for term in terms(one + results)]
        with counting(one + (results + line), one + stride, line) as operands:
            for total, term in zip(totals, terms(operands), strict=True):
                total.set(total.get() + term)
        for i, total in enumerate(totals):
            total.get().store(tile.address(one, i))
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
