"""A traced tensor: the nodes of one sample, and the axes on which the real tensor holds the batch.

Sizes do not tell which axis that is, since the batch may equal a width. So it is followed from the inputs, and whatever
would combine two samples is refused.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from liegrad.lowering.errors import AcrossBatch, MixesSamples, Varies
from liegrad.lowering.graph import SHARED, TOTAL, ZERO, Graph, Nodes, collapsed
from liegrad.lowering.totals import own_terms

EMPTY = np.zeros(())
"""The structural zero, in places where a number may stand."""


def _operator(name: str, flipped: bool = False) -> Callable[["Value", Any], Any]:
    def method(self: "Value", other: Any) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        if isinstance(other, complex):
            return _complex_operation(name, self, other, flipped)
        return apply(name, other, self) if flipped else apply(name, self, other)

    return method


def _complex_operation(name: str, x: "Value", number: complex, flipped: bool) -> Any:
    other = Complex(x.like(real(number)), x.like(imag(number)))
    return getattr(other, f"__{'' if flipped else 'r'}{'truediv' if name == 'div' else name}__")(x)


class Value:
    """Attributes:
    nodes: with the real tensor's shape, divided by `factors`.
    factors: for each axis, its share of the batch. All are 1 for a value that the samples have in common.
    skew: where an axis merges the batch with later axes, how many entries those have.
    dtype: that of the tensor that it was read from, if it was.
    """

    dtype: torch.dtype | None = None

    def __init__(self, graph: Graph, nodes: Nodes, factors: Sequence[int] | None = None, skew: int = 1) -> None:
        self.graph, self.nodes, self.skew = graph, nodes, skew
        self.factors = (1,) * nodes.ndim if factors is None else tuple(factors)
        self.batched = math.prod(self.factors) > 1

    @property
    def ndim(self) -> int:
        return self.nodes.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the real tensor."""
        return tuple(n * factor for n, factor in zip(self.nodes.shape, self.factors, strict=True))

    def like(self, x: Any) -> "Value":
        """A number as a constant, or an array as a pattern, whose zeros are structural."""
        if isinstance(x, Value):
            return x
        graph = self.graph
        return Value(graph, graph.constants(x, True) if isinstance(x, np.ndarray) else np.array(graph.constant(x)))

    def filled(self, x: Any) -> "Value":
        """This shape, with a constant in every entry. `EMPTY` leaves them empty."""
        return self.holding(np.broadcast_to(self.like(x).nodes, self.nodes.shape))

    def constant(self) -> np.ndarray | None:
        """The values, if they are known."""
        return self.graph.values(self.nodes)

    def require(self, reason: str, *subjects: "Value") -> None:
        """Have the program refuse to go on where this is false. With `subjects`, only if it uses any of those."""
        nodes = np.concatenate([x.nodes.ravel() for x in subjects]) if subjects else None
        self.graph.require(self.nodes, reason, nodes)

    def holding(self, nodes: Nodes) -> "Value":
        """Other nodes, with the batch on the same axes."""
        return Value(self.graph, nodes, self.factors, self.skew)

    def axis(self, dim: int) -> int:
        """An axis that may be rearranged."""
        if self.factors[dim] > 1:
            raise AcrossBatch
        return dim % self.ndim

    def take(self, index: Any, dim: int) -> "Value":
        """A slice or a list of entries along an axis. One entry keeps its axis."""
        return self.holding(
            self.nodes[(slice(None),) * self.axis(dim) + ([index] if isinstance(index, int) else index,)]
        )

    def entries(self, dim: int) -> list["Value"]:
        return [self.take(i, dim) for i in range(self.shape[dim])]

    def unsqueeze(self, dim: int) -> "Value":
        dim %= self.ndim + 1
        factors = (*self.factors[:dim], 1, *self.factors[dim:])
        return Value(self.graph, self.nodes[(slice(None),) * dim + (None, ...)], factors, self.skew)

    def squeeze(self, *dims: int) -> "Value":
        axes = tuple(map(self.axis, dims)) if self.ndim else ()
        factors = [factor for i, factor in enumerate(self.factors) if i not in axes]
        return Value(self.graph, self.nodes.squeeze(axes), factors, self.skew)

    @property
    def mT(self) -> "Value":
        *leading, rows, columns = self.factors
        if rows > 1 and columns > 1:
            raise AcrossBatch("it exchanges two batch axes")
        return Value(self.graph, self.nodes.swapaxes(-1, -2), (*leading, columns, rows), self.skew)

    def conj(self) -> "Value":
        return self

    def apply(self, name: str) -> "Value":
        return apply(name, self)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)

    def __neg__(self) -> "Value":
        return apply("neg", self)

    def __abs__(self) -> "Value":
        return apply("abs", self)

    def _gathered(self, dims: Sequence[int]) -> tuple[Nodes, list[int]]:
        """The nodes with `dims` cut to length one and their entries along a new last axis, and the factors left."""
        axes = sorted({dim % self.ndim for dim in dims}) if self.ndim else []
        kept = [i for i in range(self.ndim) if i not in axes]
        shape = [1 if i in axes else n for i, n in enumerate(self.nodes.shape)]
        nodes = self.nodes.transpose(*kept, *axes).reshape(*shape, math.prod(self.nodes.shape[i] for i in axes))
        return nodes, [1 if i in axes else factor for i, factor in enumerate(self.factors)]

    def sum(self, dims: Sequence[int], times: "Value | None" = None) -> "Value":
        """The sum of the entries, or of their products with `times`, keeping the axes."""
        if times is not None and (terms := _own_terms(self, times)):
            own = terms[0].sum(dims, terms[1])
            return own.holding(self.graph.over_batch(own.nodes))
        x, *others = [self] if times is None else aligned([self, times], broadcast=True)
        nodes, factors = x._gathered(dims)
        sums = self.graph.contract(nodes, *(other._gathered(dims)[0] for other in others))
        if tuple(factors) == x.factors:
            return x.holding(sums)
        if math.prod(factors) > 1:
            raise MixesSamples("a tensor has only some of the batch axes: .expand() it first")
        return Value(self.graph, self.graph.over_batch(sums))

    def fold(self, name: str, dims: Sequence[int], in_order: bool = False) -> "Value":
        """A reduction by an elementwise operation, keeping the axes. `in_order`, it overflows where a loop would."""
        nodes, factors = self._gathered(dims)
        if tuple(factors) != self.factors:
            raise MixesSamples("it takes an extreme or a product over the batch")
        while (half := min(nodes.shape[-1] // 2, 1 if in_order else nodes.size)) > 0:
            pairs = self.graph.apply(name, nodes[..., :half], nodes[..., half : 2 * half])
            nodes = np.concatenate([pairs, nodes[..., 2 * half :]], -1)
        return self.holding(nodes[..., 0])

    def __matmul__(self, other: Any) -> Any:
        return NotImplemented if isinstance(other, Complex) else matmul(self, other)

    def spread(self, factors: Sequence[int], skew: int) -> "Value":
        """This value with the batch on these axes. One that is common to the samples must not change along them."""
        extra = (1,) * (len(factors) - self.ndim)
        nodes = self.nodes.reshape(*extra, *self.nodes.shape)
        if self.batched:
            if (*extra, *self.factors) != tuple(factors) or self.skew != skew:
                raise MixesSamples("it broadcasts the batch axis against another")
            return Value(self.graph, nodes, factors, skew)
        if math.prod(factors) > 1 and self.graph.has_totals(nodes):
            raise MixesSamples("it uses a sum or a mean over the batch")
        inner = skew
        for axis in (i for i in reversed(range(len(factors))) if factors[i] > 1):
            before, after = nodes.shape[:axis], nodes.shape[axis + 1 :]
            if nodes.shape[axis] > 1 and not nodes.size:
                nodes = nodes.reshape(*before, nodes.shape[axis] // factors[axis], *after)
            elif nodes.shape[axis] > 1:
                split = nodes.reshape(*before, -1, factors[axis], inner, *after)
                first, second = split.take([0], axis + 1), split.take([1], axis + 1)
                if split.strides[axis + 1] and (split != first).any():
                    place = (first != second).argmax()
                    raise Varies(int(first.flat[place]), int(second.flat[place]))
                nodes = first.reshape(*before, -1, *after)
            inner = 1
        return Value(self.graph, nodes, factors, skew)


def aligned(values: Sequence[Any], broadcast: bool = False) -> list[Value]:
    """Values and numbers with the batch on the same axes, counted from the right."""
    first = next(x for x in values if isinstance(x, Value))
    found = [first.like(x) for x in values]
    model = next((x for x in found if x.batched), first)
    factors = (1,) * (max(x.ndim for x in found) - model.ndim) + model.factors
    if model.batched:
        found = [x if x.factors == factors and x.skew == model.skew else x.spread(factors, model.skew) for x in found]
    if broadcast:
        return [Value(first.graph, x, factors, model.skew) for x in np.broadcast_arrays(*(x.nodes for x in found))]
    return found


def apply(name: str, *arguments: Any) -> Value:
    """An elementwise operation on values and numbers."""
    values = aligned(arguments)
    graph, model = values[0].graph, values[0]
    return Value(
        graph, graph.apply(name, *(x.nodes for x in values)), model.factors if model.batched else None, model.skew
    )


def where(condition: Value, a: Any, b: Any) -> Any:
    if isinstance(a, Complex | complex) or isinstance(b, Complex | complex):
        return Complex(where(condition, real(a), real(b)), where(condition, imag(a), imag(b)))
    return apply("where", condition, a, b)


def concatenate(values: Sequence[Any], dim: int) -> Any:
    if any(isinstance(x, Complex) for x in values):
        parts = [x if isinstance(x, Complex) else Complex(x, x.filled(EMPTY)) for x in values]
        return Complex(concatenate([x.re for x in parts], dim), concatenate([x.im for x in parts], dim))
    found = aligned(values)
    axis = found[0].axis(dim)
    common = np.broadcast_shapes(*((*x.nodes.shape[:axis], 1, *x.nodes.shape[axis + 1 :]) for x in found))
    pieces = [np.broadcast_to(x.nodes, (*common[:axis], x.nodes.shape[axis], *common[axis + 1 :])) for x in found]
    return found[0].holding(np.concatenate(pieces, axis))


def _shared(nodes: Nodes) -> bool:
    return bool(nodes.size) and nodes.min() >= SHARED and nodes.max() < TOTAL


def matmul(a: Value, b: Value, bias: Value | None = None, lazy: bool = False) -> Value:
    """a @ b + bias. With shared weights it is a dense layer, and over the batch the gradient of one.

    A lone sample has no batch axis to tell that gradient by. With `lazy`, any large product is taken for one.
    """
    graph, terms = a.graph, _own_terms(a, b)
    a, b = terms or (a, b)
    left, right = aligned([a.unsqueeze(-2), b.mT.unsqueeze(-3)])
    if left.ndim != right.ndim:
        left, right = (x.spread((1,) * max(left.ndim, right.ndim), 1) for x in (left, right))
    rows, columns = left.nodes[..., 0, :], right.nodes[..., 0, :, :]
    weighted = bool(rows.size and columns.size) and (_shared(rows) or _shared(columns))
    over_batch = left.factors[-1] > 1
    if left.ndim == 3 and (over_batch or ((lazy or terms) and not weighted and len(rows) * len(columns) >= 24)):
        if math.prod(left.factors[:-1]) > 1:
            raise MixesSamples
        product, terms = Value(graph, graph.outer(*_same_length(rows, columns))), None
    elif not weighted or over_batch:
        product = left.sum([-1], right).squeeze(-1)
    elif not _shared(columns):
        product = Value(graph, _layers(graph, columns, rows).swapaxes(-1, -2), left.factors[:-1], left.skew)
    else:
        plain = bias is not None and not terms and bias.shape == columns.shape[-2:-1] and left.factors[-2] == 1
        biases, bias = (bias.nodes, None) if plain and bias is not None and _shared(bias.nodes) else (None, bias)
        product = Value(graph, _layers(graph, rows, columns, biases), left.factors[:-1], left.skew)
    product = product.holding(graph.over_batch(product.nodes)) if terms else product
    return product if bias is None else product + bias


def _layers(graph: Graph, inputs: Nodes, weights: Nodes, biases: Nodes | None = None) -> Nodes:
    """Dense layers `(…, outputs, k)` on inputs `(…, rows, k)`."""
    leading = np.broadcast_shapes(inputs.shape[:-2], weights.shape[:-2])
    inputs, weights = collapsed(
        [np.broadcast_to(x, (*leading, *x.shape[-2:])) for x in (inputs, weights)], range(len(leading))
    )
    biases = np.full(weights.shape[-2], ZERO) if biases is None else biases
    results = [graph.dense(inputs[i], weights[i], biases) for i in np.ndindex(inputs.shape[:-2])]
    nodes = np.array(results).reshape(*inputs.shape[:-1], len(biases))
    return np.broadcast_to(nodes, (*leading, *nodes.shape[-2:]))


def _own_terms(a: Value, b: Value) -> tuple[Value, Value] | None:
    """Two factors of which one is a sum over the batch, with a sample's own term in its place. Else None.

    The gradient that flows into a network of t alone is such a sum, and each sample can take its term through that.
    """
    summed = [x.graph.has_totals(x.nodes) for x in (a, b)]
    if summed[0] == summed[1] or a.batched or b.batched:
        return None
    try:
        a, b = (x.holding(own_terms(x.graph, x.nodes)) if flag else x for x, flag in zip((a, b), summed, strict=True))
    except MixesSamples:  # which is an error only if a result needs it
        return None
    return a, b


def _same_length(a: Nodes, b: Nodes) -> list[Nodes]:
    return [np.broadcast_to(x, (len(x), max(a.shape[1], b.shape[1]))) for x in (a, b)]


def real(x: Any) -> Any:
    """The real part of a value or a number. That of `2j` is structurally zero."""
    if isinstance(x, complex):
        return x.real or (EMPTY if x.imag else x.real)
    return x.re if isinstance(x, Complex) else x


def imag(x: Any) -> Any:
    return x.im if isinstance(x, Complex) else (x.imag or EMPTY) if isinstance(x, complex) else EMPTY


def _partwise(name: str) -> Callable[..., "Complex"]:
    return lambda self, *arguments: Complex(*(getattr(x, name)(*arguments) for x in (self.re, self.im)))


class Complex:
    """A complex tensor, as two real ones."""

    def __init__(self, re: Value, im: Value) -> None:
        self.re, self.im = aligned([re, im], broadcast=True)
        self.ndim, self.shape, self.like = self.re.ndim, self.re.shape, self.re.like

    take, unsqueeze, squeeze, __neg__ = map(_partwise, ("take", "unsqueeze", "squeeze", "__neg__"))

    def filled(self, x: Any) -> "Complex":
        return Complex(self.re.filled(real(x)), self.im.filled(imag(x)))

    def entries(self, dim: int) -> list["Complex"]:
        return [self.take(i, dim) for i in range(self.shape[dim])]

    def sum(self, dims: Sequence[int], times: Any = None) -> "Complex":
        x = self if times is None else self * times
        return Complex(x.re.sum(dims), x.im.sum(dims))

    @property
    def mT(self) -> "Complex":
        return Complex(self.re.mT, self.im.mT)

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def __abs__(self) -> Value:
        return apply("hypot", self.re, self.im)

    def __add__(self, other: Any) -> "Complex":
        return Complex(self.re + real(other), self.im + imag(other))

    def __sub__(self, other: Any) -> "Complex":
        return Complex(self.re - real(other), self.im - imag(other))

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other

    def __mul__(self, other: Any) -> "Complex":
        re, im = real(other), imag(other)
        return Complex(self.re * re - self.im * im, self.re * im + self.im * re)

    def __truediv__(self, other: Any) -> "Complex":
        if isinstance(other, Complex | complex):
            return _quotient(self, self.like(real(other)), self.like(imag(other)))
        return Complex(self.re / other, self.im / other)

    def __rtruediv__(self, other: Any) -> "Complex":
        return _quotient(other, self.re, self.im)

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: Any) -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.re @ other, self.im @ other)
        if self.re.factors[-1] > 1 or _shared(self.re.nodes) or _shared(other.re.nodes):
            return Complex(self.re @ other.re - self.im @ other.im, self.re @ other.im + self.im @ other.re)
        both = concatenate([self.re, self.im], -1)
        return Complex(both @ concatenate([other.re, -other.im], -2), both @ concatenate([other.im, other.re], -2))

    def __rmatmul__(self, other: Value) -> "Complex":
        return Complex(other @ self.re, other @ self.im)


def _quotient(x: Any, re: Value, im: Value) -> Complex:
    """x / (re + i·im). The divisor is scaled by its larger part, so that nothing overflows before the result does."""
    flat = abs(im) <= abs(re)
    large, small = where(flat, re, im), where(flat, im, re)
    ratio = where(apply("eq", small, 0), 0, small / large)
    return Complex(where(flat, 1, ratio), -where(flat, ratio, 1)) * x / (large + small * ratio)
