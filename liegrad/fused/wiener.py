"""Brownian motion on [0, 1] as a function of a key and a time, by Lévy's construction, in machine code.

    W(x) = x Z + Σₗ 2^(−l/2) min(fₗ, 1 − fₗ) Zₗ + 2^(−L/2) √(f_L (1 − f_L)) Z_L

Level l has 2ˡ cells, and fₗ is the fraction of its cell at which x lies. Each cell's normal Z is a hash of the key, the
level and the cell. The last term has the variance of all the levels that are left out.

Only operations that IEEE 754 rounds exactly are used, and none is fused, so that no processor changes a path. That is
why the logarithm and the sine are not those of `elementary.py`.
"""

import ctypes
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from liegrad.fused.build import compiled

_LANES = 64  # several registers, whose long chains of operations then overlap
_WORDS, _SINGLES, _DOUBLES = (ir.VectorType(x, _LANES) for x in (ir.IntType(32), ir.FloatType(), ir.DoubleType()))
_COUNT = ir.IntType(64)
_GOLDEN = 0x9E3779B9
_LOG = [-4 / (2 * k + 1) for k in range(5)]  # −2 log((1 + s) / (1 − s)) / s, in powers of s²
_SINE = [(-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6)]  # sin(πv/2) / v


def _all(kind: ir.VectorType, value: float) -> ir.Constant:
    return ir.Constant(kind, [value] * _LANES)


class _Writer:
    """Writes `motion(keys, times, out, rows, tiles, levels, own)`. Without `own`, one tile of times serves a row."""

    def __init__(self) -> None:
        self.module = ir.Module("wiener")
        signature = ir.FunctionType(ir.VoidType(), [_COUNT] * 7)
        self.function = ir.Function(self.module, signature, "motion")
        self.b = ir.IRBuilder(self.function.append_basic_block())

    def _root(self, x: Any) -> Any:
        name = f"llvm.sqrt.v{_LANES}f{32 if x.type == _SINGLES else 64}"
        known = self.module.globals.get(name) or ir.Function(self.module, ir.FunctionType(x.type, [x.type]), name)
        return self.b.call(known, [x])

    def _mixed(self, x: Any) -> Any:
        """A bijection of 32-bit words in which each bit changes every other: the finaliser of MurmurHash3."""
        b = self.b
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            x = b.mul(b.xor(x, b.lshr(x, _all(_WORDS, shift))), _all(_WORDS, factor))
        return b.xor(x, b.lshr(x, _all(_WORDS, 16)))

    def _odd(self, x: Any, coefficients: Sequence[float]) -> Any:
        b = self.b
        square, total = b.fmul(x, x), _all(_SINGLES, coefficients[-1])
        for c in coefficients[-2::-1]:
            total = b.fadd(b.fmul(total, square), _all(_SINGLES, c))
        return b.fmul(total, x)

    def _normal(self, cell: Any, key: Any, level_key: Any) -> Any:
        """By Box and Muller's transform, in single precision. It is at most 6.6 in size."""
        b = self.b
        word = self._mixed(b.xor(self._mixed(b.add(cell, key)), level_key))
        angle = b.fmul(b.sitofp(self._mixed(b.add(word, key)), _SINGLES), _all(_SINGLES, 2.0**-31))
        # 2³¹ times a uniform number, as 2ᵉ m with m between √½ and √2.
        bits = b.bitcast(b.sitofp(b.or_(b.lshr(word, _all(_WORDS, 1)), _all(_WORDS, 1)), _SINGLES), _WORDS)
        exponent = b.ashr(b.sub(bits, _all(_WORDS, int(np.float32(0.5**0.5).view(np.int32)))), _all(_WORDS, 23))
        m, one = b.bitcast(b.sub(bits, b.shl(exponent, _all(_WORDS, 23))), _SINGLES), _all(_SINGLES, 1.0)
        whole = b.fmul(b.sitofp(b.sub(_all(_WORDS, 31), exponent), _SINGLES), _all(_SINGLES, 2 * math.log(2)))
        radius = self._root(b.fadd(whole, self._odd(b.fdiv(b.fsub(m, one), b.fadd(m, one)), _LOG)))
        return b.fpext(b.fmul(radius, self._odd(angle, _SINE)), _DOUBLES)

    def _loop(self, count: Any, body: Any, *carried: Any) -> Sequence[Any]:
        """`body(i, *carried)` returns the next `carried`. It runs at least once."""
        b, before = self.b, self.b.block
        b.branch(inside := self.function.append_basic_block())
        b.position_at_end(inside)
        starts = (_COUNT(0), *carried)
        i, *own = nodes = [b.phi(x.type) for x in starts]
        results = *(body(i, *own) or ()), b.add(i, _COUNT(1))
        for node, start, result in zip(nodes, starts, (results[-1], *results[:-1]), strict=True):
            node.add_incoming(start, before)
            node.add_incoming(result, b.block)
        b.cbranch(b.icmp_signed("<", results[-1], count), inside, after := self.function.append_basic_block())
        b.position_at_end(after)
        return results[:-1]

    def _at(self, address: Any, tile: Any, kind: ir.VectorType) -> Any:
        size = _LANES * (8 if kind == _DOUBLES else 4)
        return self.b.inttoptr(self.b.add(address, self.b.mul(tile, _COUNT(size))), kind.as_pointer())

    def _value(self, x: Any, key: Any, level_key: Any, levels: Any) -> Any:
        b, one, golden = self.b, _all(_DOUBLES, 1.0), _all(_WORDS, _GOLDEN)

        def level(_: Any, total: Any, f: Any, size: Any, cell: Any, level_key: Any) -> Sequence[Any]:
            rest = b.fsub(one, f)
            right = b.fcmp_ordered(">=", f, rest)
            term = b.fmul(b.fmul(b.select(right, rest, f), size), self._normal(cell, key, level_key))
            turned = b.or_(b.shl(cell, _all(_WORDS, 1)), b.lshr(cell, _all(_WORDS, 31)))
            return (
                b.fadd(total, term),
                b.select(right, b.fsub(f, rest), b.fadd(f, f)),
                b.fmul(size, _all(_DOUBLES, 0.5**0.5)),
                b.xor(turned, b.zext(right, _WORDS)),
                b.add(level_key, golden),
            )

        whole = _all(_WORDS, 0)
        line = b.fmul(x, self._normal(whole, key, level_key))
        total, f, size, cell, level_key = self._loop(levels, level, line, x, one, whole, b.add(level_key, golden))
        bridge = b.fmul(self._root(b.fmul(f, b.fsub(one, f))), size)
        return b.fadd(total, b.fmul(bridge, self._normal(cell, key, level_key)))

    def written(self) -> ir.Module:
        b, (keys, times, out, rows, tiles, levels, own) = self.b, self.function.args

        def row(i: Any) -> None:
            def tile(j: Any) -> None:
                place = b.add(b.mul(i, tiles), j)
                key, level_key = (b.load(self._at(keys, k, _WORDS), align=4) for k in (j, b.add(j, tiles)))
                x = b.load(self._at(times, b.select(b.trunc(own, ir.IntType(1)), place, i), _DOUBLES), align=8)
                b.store(self._value(x, key, level_key, levels), self._at(out, place, _DOUBLES), align=8)

            self._loop(tiles, tile)

        self._loop(rows, row)
        b.ret_void()
        return self.module


@cache
def _motion() -> tuple[Any, Any]:
    """The function, and the owner of its machine code."""
    engine = compiled(_Writer().written())
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 7)(engine.get_function_address("motion")), engine


def motion(keys: np.ndarray, times: np.ndarray, levels: int) -> np.ndarray:
    """W `(rows, n)` for 64-bit keys `(n,)`, at times `(rows, n)` or `(rows, 1)` in [0, 1], with at least one level."""
    (rows, columns), count = times.shape, len(keys)
    tiles, own = -(-count // _LANES), columns == count
    words, out = np.zeros((2, tiles * _LANES), np.uint32), np.empty((rows, tiles * _LANES))
    words[0, :count], words[1, :count] = keys & np.uint64(2**32 - 1), keys >> np.uint64(32)
    padded = np.zeros((rows, tiles * _LANES if own else _LANES))
    padded[:, : count if own else _LANES] = times
    if out.size:
        _motion()[0](words.ctypes.data, padded.ctypes.data, out.ctypes.data, rows, tiles, levels, own)
    return out[:, :count]
