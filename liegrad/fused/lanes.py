"""SIMD for Numba: arithmetic written in Python on `Lanes` becomes LLVM vector instructions.

Numba's auto-vectoriser gives up on long formulas with branches and takes long over them. Here vectorisation is by
construction, and the compiler gets no liberty with IEEE arithmetic: NaN and inf propagate, and even the fused
multiply-adds are placed here, so that freshly compiled and cached code round alike.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable

_CHOSEN_FEATURES = vars(numba.config)["CPU_FEATURES"]
CPU_FEATURES: str = codegen.get_host_cpu_features() if _CHOSEN_FEATURES is None else _CHOSEN_FEATURES
_ENABLED = set(CPU_FEATURES.split(","))
VECTOR_BYTES = 64 if "+avx512f" in _ENABLED else 32 if "+avx" in _ENABLED else 16
VECTOR_REGISTERS = 32 if VECTOR_BYTES == 64 or platform.machine().lower() in ("arm64", "aarch64") else 16

INDEX = ir.IntType(64)
_LANE = ir.IntType(32)

intrinsic: Any = extending.intrinsic  # its annotations count the typing context among the arguments of a call
# A function of the kernel. It is compiled when the entry point that calls it is, and it never allocates.
routine = register_jitable(_nrt=False, error_model="numpy", no_cfunc_wrapper=True)


class Pointer(types.CPointer):
    """A C pointer that an integer can be added to. The subclass keeps that rule from other users of Numba."""

    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.name = f"Pointer({dtype})"


register_model(Pointer)(models.PointerModel)


@type_callable(operator.add)
def _type_offset(context: Any) -> Any:
    return lambda base, offset: base if isinstance(base, Pointer) and isinstance(offset, types.Integer) else None


@lower_builtin(operator.add, Pointer, types.Integer)
def _lower_offset(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [args[1]])


def from_address(builder: Any, address: Any, kind: Any) -> Any:
    """An integer as an LLVM pointer of this type, passed through an empty assembly statement.

    That hides its origin. Otherwise instruction selection may regroup ``address + offset`` with the offset as the base,
    and when Numba optimises that code again in the caller, an offset of 0 is a null pointer and its branch is deleted.
    """
    opaque = ir.InlineAsm(ir.FunctionType(kind, [kind]), "", "=r,0")
    return builder.call(opaque, [builder.inttoptr(address, kind)], attrs=("readnone", "nounwind"))


@intrinsic
def pointer(typing: Any, address: Any, like: Any) -> Any:
    """The address as a pointer to numbers such as ``like``, which is a number or another pointer."""
    result = like if isinstance(like, Pointer) else Pointer(types.unliteral(like))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return from_address(builder, args[0], context.get_value_type(result))

    return result(types.int64, like), emit


class Lanes:
    """One vector register of floats, with one sample or unit in each lane."""

    def __init__(self, builder: Any, value: Any, factors: tuple[Any, Any] | None = None) -> None:
        self.builder, self.value, self.factors = builder, value, factors  # a product knows its factors

    @staticmethod
    def type_for(real: Any) -> Any:
        return ir.VectorType(real, VECTOR_BYTES // (8 if isinstance(real, ir.DoubleType) else 4))

    @classmethod
    def load(cls, builder: Any, address: Any) -> "Lanes":
        vector = cls.type_for(address.type.pointee)
        return cls(builder, builder.load(builder.bitcast(address, vector.as_pointer()), align=4))

    @classmethod
    def broadcast(cls, builder: Any, scalar: Any) -> "Lanes":
        vector = cls.type_for(scalar.type)
        first = builder.insert_element(vector(None), scalar, _LANE(0))
        return cls(builder, builder.shuffle_vector(first, first, ir.VectorType(_LANE, vector.count)(None)))

    def store(self, address: Any) -> None:
        self.builder.store(self.value, self.builder.bitcast(address, self.value.type.as_pointer()), align=4)

    @property
    def double(self) -> bool:
        return isinstance(self.value.type.element, ir.DoubleType)

    def _lanes(self, other: "Lanes | float") -> "Lanes":
        vector = self.value.type
        return other if isinstance(other, Lanes) else Lanes(self.builder, vector([float(other)] * vector.count))

    # With an array on the right, each operator leaves it to NumPy to go through the entries.

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = self._lanes(other)
        for product, addend in ((other, self), (self, other)):
            if product.factors is not None:
                return self._call("fmuladd", *product.factors, addend.value)
        return Lanes(self.builder, self.builder.fadd(self.value, other.value))

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        factors = self.value, self._lanes(other).value
        return Lanes(self.builder, self.builder.fmul(*factors), factors)

    def __neg__(self) -> "Lanes":
        factors = None if self.factors is None else (self.builder.fneg(self.factors[0]), self.factors[1])
        return Lanes(self.builder, self.builder.fneg(self.value), factors)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return Lanes(self.builder, self.builder.fdiv(self.value, self._lanes(other).value))

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._lanes(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def compare(self, relation: str, bound: float) -> Any:
        """The mask of the lanes where ``self relation bound`` holds. It does not for NaN."""
        return self.builder.fcmp_ordered(relation, self.value, self._lanes(bound).value)

    def replace(self, mask: Any, other: "Lanes | float") -> "Lanes":
        """``other`` in the lanes of the mask, and these values in the rest."""
        return Lanes(self.builder, self.builder.select(mask, self._lanes(other).value, self.value))

    def clamp(self, bound: float) -> "Lanes":
        """Limit to [−bound, bound], keeping NaN."""
        below = self.replace(self.compare(">", bound), bound)
        return below.replace(below.compare("<", -bound), -bound)

    def apply(self, name: str) -> "Lanes":
        """One of LLVM's elementwise functions: sqrt, sin or cos."""
        return self._call(name, self.value)

    def _call(self, name: str, *values: Any) -> "Lanes":
        vector = self.value.type
        name = f"llvm.{name}.v{vector.count}f{64 if self.double else 32}"
        signature = ir.FunctionType(vector, [vector] * len(values))
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return Lanes(self.builder, self.builder.call(function, values))

    def shift_bits(self, places: int) -> "Lanes":
        """Shift the bit pattern of each float to the left."""
        vector = self.value.type
        integers = ir.VectorType(ir.IntType(64 if self.double else 32), vector.count)
        shifted = self.builder.shl(self.builder.bitcast(self.value, integers), integers([places] * vector.count))
        return Lanes(self.builder, self.builder.bitcast(shifted, vector))


def patch(mask: Any, usual: list[Lanes], rare: Callable[[], list[Lanes]]) -> list[Lanes]:
    """``usual``, with the lanes of the mask taken from ``rare()``, which is only run when there are any."""
    builder = usual[0].builder
    slots = [cgutils.alloca_once_value(builder, value.value) for value in usual]
    bits = ir.IntType(mask.type.count)
    with builder.if_then(builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0)), likely=False):
        for slot, value, other in zip(slots, usual, rare(), strict=True):
            builder.store(value.replace(mask, other).value, slot)
    return [Lanes(builder, builder.load(slot)) for slot in slots]


class Rows:
    """One register's worth of columns of a row-major array. An index gives `Lanes`, and a slice an array of them."""

    def __init__(self, builder: Any, first: Any, width: Any) -> None:
        self.builder, self.first, self.width = builder, first, width

    def _address(self, row: int) -> Any:
        return self.builder.gep(self.first, [self.builder.mul(self.width, INDEX(row))])

    def __getitem__(self, rows: int | slice) -> Any:
        if isinstance(rows, slice):
            return np.array([self[row] for row in range(rows.stop)[rows]])
        return Lanes.load(self.builder, self._address(rows))

    def __setitem__(self, rows: int | slice, values: Any) -> None:
        if isinstance(rows, slice):
            for row, value in zip(range(rows.stop)[rows], values, strict=True):
                self[row] = value
        else:
            values.store(self._address(rows))


def rowwise(formula: Callable[..., None]) -> Any:
    """Make ``formula(*args)`` callable from a routine as ``formula(width, *args)``, over ``width`` columns.

    The width is a whole number of registers. A pointer reaches the formula as `Rows` of that width and a float as
    `Lanes`. A boolean reaches it as a Python bool: the formula is emitted for each value, and chosen outside the loop.
    """

    def typer(typing: Any, width: Any, *kinds: Any) -> Any:
        real = next(kind.dtype for kind in kinds if isinstance(kind, Pointer))

        def emit(context: Any, builder: Any, signature: Any, packed: Any) -> None:
            columns, values = packed[0], cgutils.unpack_tuple(builder, packed[1])
            step = INDEX(VECTOR_BYTES * 8 // real.bitwidth)

            def argument(kind: Any, value: Any, column: Any) -> Any:
                if isinstance(kind, Pointer):
                    return Rows(builder, builder.gep(value, [column]), columns)
                if isinstance(value, bool):
                    return value
                return Lanes.broadcast(builder, context.cast(builder, value, kind, real))

            def specialise(known: list[Any]) -> None:
                if len(known) == len(values):
                    with cgutils.for_range_slice(builder, INDEX(0), columns, step) as (column, _):
                        formula(*(argument(kind, value, column) for kind, value in zip(kinds, known, strict=True)))
                elif isinstance(kinds[len(known)], types.Boolean):
                    with builder.if_else(values[len(known)]) as branches:
                        for flag, branch in zip((True, False), branches, strict=True):
                            with branch:
                                specialise([*known, flag])
                else:
                    specialise([*known, values[len(known)]])

            specialise([])

        return types.void(types.int64, types.StarArgTuple.from_types(kinds)), emit

    typer.__name__ = typer.__qualname__ = formula.__name__
    typer.__doc__ = formula.__doc__
    return intrinsic(typer)
