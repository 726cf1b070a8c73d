"""Copies, sums and the matrix product, on raw memory.

The product is written out rather than left to BLAS: at these sizes a BLAS call spends as long packing its operands as
multiplying them, and its threads would compete with ours.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from liegrad.fused.lanes import INDEX, VECTOR_REGISTERS, Lanes, Rows, intrinsic, routine, rowwise

# Register blocks, largest first: a number of rows, and the numbers of vectors to a row.
_BLOCKS = ((8, (2, 1)), (4, (2, 1)), (2, (4, 1)), (1, (4, 1)))[0 if VECTOR_REGISTERS == 32 else 1 :]


@rowwise
def fill(target: Rows, value: Lanes) -> None:
    target[0] = value


@rowwise
def copy(target: Rows, source: Rows) -> None:
    target[0] = source[0]


@rowwise
def scale(target: Rows, factor: Lanes, source: Rows) -> None:
    target[0] = factor * source[0]


@rowwise
def add_scaled(target: Rows, factor: Lanes, source: Rows) -> None:
    target[0] += factor * source[0]


@rowwise
def multiply(target: Rows, left: Rows, right: Rows) -> None:
    target[0] = left[0] * right[0]


@rowwise
def add_product(target: Rows, left: Rows, right: Rows) -> None:
    target[0] += left[0] * right[0]


@intrinsic
def _transpose_block(typing: Any, target: Any, target_row: Any, source: Any, source_row: Any) -> Any:
    """Transpose a 4×4 block in registers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def rows(base: Any, stride: Any) -> list[Any]:
            four = ir.VectorType(base.type.pointee, 4).as_pointer()
            return [builder.bitcast(builder.gep(base, [builder.mul(stride, INDEX(i))]), four) for i in range(4)]

        def pick(left: Any, right: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

        loaded = [builder.load(row, align=4) for row in rows(*args[2:])]
        upper, lower = (pick(loaded[i], loaded[i + 1], list(range(8))) for i in (0, 2))
        for j, row in enumerate(rows(*args[:2])):
            column = pick(upper, lower, list(range(j, 16, 4)))
            builder.store(builder.fptrunc(column, row.type.pointee), row, align=4)

    return types.void(target, types.int64, source, types.int64), emit


@routine
def transfer(m: int, n: int, target: Any, ti: int, tj: int, source: Any, si: int, sj: int, add: bool) -> None:
    """Copy or add an m×n matrix between any two layouts, each given by its row and column strides."""
    if not add and m >= 4 and n >= 4 and (ti == sj == 1 or tj == si == 1):
        target_row, source_row = (tj, si) if ti == sj == 1 else (ti, sj)
        for top in range(0, m, 4):
            for left in range(0, n, 4):
                i, j = min(top, m - 4), min(left, n - 4)  # a last block overlaps the one before it
                _transpose_block(target + (i * ti + j * tj), target_row, source + (i * si + j * sj), source_row)
        return
    for i in range(m):
        into, out_of = target + i * ti, source + i * si
        for j in range(n):
            into[j * tj] = into[j * tj] + out_of[j * sj] if add else out_of[j * sj]


@intrinsic
def _blocked_product(typing: Any, operands: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        m, n, k, a, a_row, a_column, b, b_row, d, d_row, c, c_row = cgutils.unpack_tuple(builder, args[0])
        vector = Lanes.type_for(c.type.pointee)

        def at(base: Any, row: Any, stride: Any, column: Any) -> Any:
            return builder.gep(base, [builder.add(builder.mul(row, stride), column)])

        def block(top: Any, left: Any, height: int, breadth: int) -> None:
            rows = [builder.add(top, INDEX(i)) for i in range(height)]
            columns = [builder.add(left, INDEX(j * vector.count)) for j in range(breadth)]
            cells = list(product(range(height), range(breadth)))
            sums = {cell: cgutils.alloca_once_value(builder, vector(None)) for cell in cells}
            with cgutils.for_range(builder, k) as loop:
                across = [Lanes.load(builder, at(b, loop.index, b_row, column)) for column in columns]
                offset = builder.mul(loop.index, a_column)
                for i, row in enumerate(rows):
                    entry = Lanes.broadcast(builder, builder.load(at(a, row, a_row, offset)))
                    for j in range(breadth):
                        total = Lanes(builder, builder.load(sums[i, j])) + entry * across[j]
                        builder.store(total.value, sums[i, j])
            for i, j in cells:
                addend = Lanes.load(builder, at(d, rows[i], d_row, columns[j]))
                (Lanes(builder, builder.load(sums[i, j])) + addend).store(at(c, rows[i], c_row, columns[j]))

        def whole_blocks(start: Any, end: Any, size: int) -> Any:
            """Where the last whole block of this size ends."""
            return builder.sub(end, builder.urem(builder.sub(end, start), INDEX(size)))

        top = INDEX(0)
        for height, breadths in _BLOCKS:
            bottom, left = whole_blocks(top, m, height), INDEX(0)
            with builder.if_then(builder.icmp_signed("<", top, bottom)):
                for breadth in breadths:
                    right = whole_blocks(left, n, breadth * vector.count)
                    with (
                        cgutils.for_range_slice(builder, left, right, INDEX(breadth * vector.count)) as (column, _),
                        cgutils.for_range_slice(builder, top, bottom, INDEX(height)) as (row, _),
                    ):
                        block(row, column, height, breadth)
                    left = right
            top = bottom

    return types.void(operands), emit


@routine
def gemm(
    m: int,
    n: int,
    k: int,
    a: Any,
    a_row: int,
    a_column: int,
    b: Any,
    b_row: int,
    d: Any,
    d_row: int,
    c: Any,
    c_row: int,
) -> None:
    """C = A B + D, for A of shape m×k with any strides, and the others row-major with n a whole number of registers.

    D may be C, or one row with ``d_row`` = 0. Each entry is summed in the same order, whichever block it falls in.
    """
    _blocked_product((m, n, k, a, a_row, a_column, b, b_row, d, d_row, c, c_row))
