"""Arithmetic written in Python on these classes becomes LLVM instructions.

Vectorisation is by construction, and the compiler gets no liberty with IEEE arithmetic: NaN and inf propagate, and even
the fused multiply-adds are placed here.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

WORD, HALF, BYTE = ir.IntType(64), ir.IntType(32), ir.IntType(8)


class Int:
    """A 64-bit integer. It also serves as an address, in bytes."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, WORD(int(value)) if isinstance(value, int) else value

    def _with(self, operation: Callable[..., Any], other: "Int | int") -> "Int":
        return Int(self.builder, operation(self.value, WORD(int(other)) if isinstance(other, int) else other.value))

    def __add__(self, other: "Int | int") -> "Int":
        return self._with(self.builder.add, other)

    def __sub__(self, other: "Int | int") -> "Int":
        return self._with(self.builder.sub, other)

    def __mul__(self, other: "Int | int") -> "Int":
        return self._with(self.builder.mul, other)

    def __floordiv__(self, other: "Int | int") -> "Int":
        return self._with(self.builder.sdiv, other)

    def compare(self, relation: str, other: "Int | int") -> Any:
        return self._with(lambda a, b: self.builder.icmp_signed(relation, a, b), other).value

    def at_most(self, other: "Int | int") -> "Int":
        return self._with(lambda a, b: self.builder.select(self.compare("<", other), a, b), other)

    def pointer(self, kind: Any) -> Any:
        return self.builder.inttoptr(self.value, kind.as_pointer())

    def word(self, index: int = 0) -> "Int":
        """The 64-bit integer at this index from this address."""
        return Int(self.builder, self.builder.load((self + 8 * index).pointer(WORD)))

    def set_word(self, x: "Int", index: int = 0) -> None:
        self.builder.store(x.value, (self + 8 * index).pointer(WORD))

    def half(self, index: "Int | int" = 0) -> "Int":
        """The same for 32-bit integers."""
        return Int(self.builder, self.builder.sext(self.builder.load((self + index * 4).pointer(HALF)), WORD))

    def prefetch(self) -> None:
        """Start to bring the memory at this address into the cache. Any address will do."""
        kind = ir.FunctionType(ir.VoidType(), [BYTE.as_pointer(), HALF, HALF, HALF])
        function = self.builder.module.declare_intrinsic("llvm.prefetch", [BYTE.as_pointer()], kind)
        self.builder.call(function, [self.pointer(BYTE), HALF(0), HALF(3), HALF(1)])

    def take_ticket(self) -> "Int":
        """The word at this address, which is raised by one atomically."""
        return Int(self.builder, self.builder.atomic_rmw("add", self.pointer(WORD), WORD(1), "monotonic"))


class Cell:
    """A variable that holds an `Int` or `Lanes`. The optimiser keeps it in registers."""

    def __init__(self, first: Any) -> None:
        self._kind, self._builder = type(first), first.builder
        with self._builder.goto_entry_block():
            self._slot = self._builder.alloca(first.value.type)
        self.set(first)

    def get(self) -> Any:
        return self._kind(self._builder, self._builder.load(self._slot))

    def set(self, x: Any) -> None:
        self._builder.store(x.value, self._slot)


@contextmanager
def counting(start: Int, stop: Int | int, step: Int | int = 1) -> Iterator[Int]:
    """A loop from start while below stop. It runs at least once."""
    builder, counter = start.builder, Cell(start)
    body, after = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = counter.get()
    yield index
    counter.set(index + step)
    builder.cbranch(counter.get().compare("<", stop), body, after)
    builder.position_at_end(after)


class Lanes:
    """A vector of floats, with one sample or unit in each lane. LLVM splits one that is longer than a register."""

    def __init__(self, builder: Any, value: Any, factors: tuple[Any, Any] | None = None) -> None:
        self.builder, self.value, self.factors = builder, value, factors  # a product knows its factors

    @classmethod
    def load(cls, address: Int, real: Any, count: int) -> "Lanes":
        return cls(address.builder, address.builder.load(address.pointer(ir.VectorType(real, count)), align=4))

    @classmethod
    def broadcast(cls, address: Int, real: Any, count: int) -> "Lanes":
        one = cls.load(address, real, 1)
        return one.shuffled(one, [0] * count)

    def store(self, address: Int) -> None:
        self.builder.store(self.value, address.pointer(self.value.type), align=4)

    def shuffled(self, other: "Lanes", lanes: list[int]) -> "Lanes":
        """These lanes of the two vectors, one after the other."""
        order = ir.VectorType(HALF, len(lanes))(lanes)
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, other.value, order))

    @staticmethod
    def joined(parts: Sequence["Lanes"]) -> "Lanes":
        """Vectors of one length, one after another. Their number is a power of two."""
        if len(parts) == 1:
            return parts[0]
        low, high = Lanes.joined(parts[: len(parts) // 2]), Lanes.joined(parts[len(parts) // 2 :])
        return low.shuffled(high, [*range(2 * low.value.type.count)])

    def split(self, parts: int) -> list["Lanes"]:
        """The inverse of `joined`."""
        count = self.value.type.count // parts
        return [self.shuffled(self, [*range(i * count, (i + 1) * count)]) for i in range(parts)]

    def total(self) -> "Lanes":
        """The sum of the lanes, as one lane."""
        half = self.value.type.count // 2
        if not half:
            return self
        return (self.shuffled(self, [*range(half)]) + self.shuffled(self, [*range(half, 2 * half)])).total()

    @property
    def double(self) -> bool:
        return isinstance(self.value.type.element, ir.DoubleType)

    def like(self, other: "Lanes | float") -> "Lanes":
        vector = self.value.type
        return other if isinstance(other, Lanes) else Lanes(self.builder, vector([float(other)] * vector.count))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        other = self.like(other)
        for product, addend in ((other, self), (self, other)):
            if product.factors is not None:
                return self._call("fmuladd", *product.factors, addend.value)
        return Lanes(self.builder, self.builder.fadd(self.value, other.value))

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        factors = self.value, self.like(other).value
        return Lanes(self.builder, self.builder.fmul(*factors), factors)

    def __neg__(self) -> "Lanes":
        factors = None if self.factors is None else (self.builder.fneg(self.factors[0]), self.factors[1])
        return Lanes(self.builder, self.builder.fneg(self.value), factors)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self + -other

    def __rsub__(self, other: float) -> "Lanes":
        return -self + other

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return Lanes(self.builder, self.builder.fdiv(self.value, self.like(other).value))

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.like(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def compare(self, relation: str, bound: "Lanes | float") -> Any:
        """The mask of the lanes where ``self relation bound`` holds. For NaN only "!=" does."""
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return compare(relation, self.value, self.like(bound).value)

    def replace(self, mask: Any, other: "Lanes | float") -> "Lanes":
        """``other`` in the lanes of the mask, and these values in the rest."""
        return Lanes(self.builder, self.builder.select(mask, self.like(other).value, self.value))

    def clamp(self, low: float, high: float) -> "Lanes":
        """Limit to [low, high], keeping NaN."""
        below = self.replace(self.compare(">", high), high)
        return below.replace(below.compare("<", low), low)

    def apply(self, name: str, *others: "Lanes") -> "Lanes":
        """One of LLVM's elementwise functions."""
        return self._call(name, self.value, *(other.value for other in others))

    def _call(self, name: str, *values: Any) -> "Lanes":
        vector, module = self.value.type, self.builder.module
        name = f"llvm.{name}.v{vector.count}f{64 if self.double else 32}"
        function = module.globals.get(name) or ir.Function(
            module, ir.FunctionType(vector, [vector] * len(values)), name
        )
        return Lanes(self.builder, self.builder.call(function, values))

    def bits(self, operation: str, operand: "int | Lanes") -> "Lanes":
        """An integer operation of LLVM, such as "shl" or "xor", on the bit pattern of each float."""
        vector = self.value.type
        integers = ir.VectorType(WORD if self.double else HALF, vector.count)
        own = self.builder.bitcast(self.value, integers)
        if isinstance(operand, Lanes):
            other = self.builder.bitcast(operand.value, integers)
        else:
            other = integers([operand] * vector.count)
        return Lanes(self.builder, self.builder.bitcast(getattr(self.builder, operation)(own, other), vector))

    def anywhere(self, mask: Any) -> Any:
        """Whether the mask has any lane."""
        bits = ir.IntType(mask.type.count)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(mask, bits), bits(0))

    def patched(self, mask: Any, rare: Callable[[], "Lanes"]) -> "Lanes":
        """`replace`, where ``rare()`` is only run if the mask has any lane."""
        result = Cell(self)
        with self.builder.if_then(self.anywhere(mask), likely=False):
            result.set(self.replace(mask, rare()))
        return result.get()
