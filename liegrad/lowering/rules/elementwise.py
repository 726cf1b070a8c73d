"""Arithmetic, comparisons and elementary functions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from liegrad.lowering.errors import Unlowerable
from liegrad.lowering.values import Complex, Value, aligned, apply, imag, real, where


def sqrt(x: Value) -> Value:
    return x.apply("sqrt")


def log(x: Any) -> Any:
    return Complex(log(abs(x)), _angle(x)) if isinstance(x, Complex) else x.apply("log")


def exp(x: Any) -> Any:
    return _polar(exp(x.re), x.im) if isinstance(x, Complex) else x.apply("exp")


def _polar(radius: Value, angle: Value) -> Complex:
    return Complex(radius * angle.apply("cos"), radius * angle.apply("sin"))


def _angle(x: Any) -> Value:
    return apply("atan2", x.im, x.re) if isinstance(x, Complex) else where(is_nan(x), x, (x < 0) * math.pi)


def equal(a: Any, b: Any) -> Value:
    if isinstance(a, Complex | complex) or isinstance(b, Complex | complex):
        model = a if isinstance(a, Value | Complex) else b
        return equal(model.like(real(a)), real(b)) * equal(model.like(imag(a)), imag(b))
    return apply("eq", a, b)


def is_nan(x: Any) -> Value:
    return 1 - equal(x, x) if isinstance(x, Complex) else apply("ne", x, x)


def _is_inf(x: Any) -> Value:
    return _is_inf(x.re) + _is_inf(x.im) if isinstance(x, Complex) else equal(abs(x), math.inf)


def sign(x: Any) -> Any:
    return where(equal(x, 0), 0, x / abs(x)) if isinstance(x, Complex) else (x > 0) - (x < 0)


def _ceil(x: Value) -> Value:
    return -(-x).apply("floor")


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode is None:
        return a / b
    if rounding_mode == "floor":
        return _floor_divide(a, b)
    # The quotient of two large integers may round up to the next one, unless the remainder is taken off first.
    return ((a - apply("fmod", a, b) if _are_integers(a, b) else a) / b).apply("trunc")


def _are_integers(*operands: Any) -> bool:
    return all(isinstance(x, int) or (isinstance(x, Value) and not x.dtype.is_floating_point) for x in operands)  # type: ignore[union-attr]


def _fmod(a: Any, b: Any) -> tuple[Value, Value]:
    """C's remainder, and whether Python's differs from it by b."""
    a, b = aligned([a, b])
    rest = apply("fmod", a, b)
    return rest, where(b < 0, rest > 0, rest < 0)


def _remainder(a: Any, b: Any) -> Value:
    rest, wraps = _fmod(a, b)
    return where(wraps, rest + b, rest)


def _floor_divide(a: Any, b: Any) -> Value:
    """The steps are Python's, as PyTorch's are, so that `a // b` agrees with `a % b`."""
    rest, wraps = _fmod(a, b)
    quotient = (a - rest) / b - wraps
    below = quotient.apply("floor")
    whole = where(equal(quotient, 0), apply("copysign", 0, a / b), below + (quotient - below > 0.5))
    return where(equal(rest.like(b), 0), a / b, whole).apply("floor")


def power(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Value) and not exponent.ndim and (known := exponent.constant()) is not None:
        exponent = float(known) if float(known) % 1 == 0 and isinstance(x, Value | Complex) else exponent
    simple = isinstance(exponent, int | float) and abs(exponent) <= 16 and not 2 * exponent % 1
    if any(isinstance(y, Complex | complex) for y in (x, exponent)) and not (simple and exponent % 1 == 0):
        raise Unlowerable("takes a power of complex numbers other than a small whole one")
    if not simple:
        return apply("pow", x, exponent)
    if exponent % 1 and abs(exponent) > 1:  # unlike the root, such a power is positive at −0 and −inf
        x = where(equal(x, -math.inf) + equal(x, 0), abs(x), x)
    return 1 / _product(x, -exponent) if exponent < 0 else _product(x, exponent)


def _product(x: Any, exponent: float) -> Any:
    """A power whose exponent is a multiple of ½, by multiplication."""
    if exponent < 1:
        return sqrt(x) if exponent else x.filled(1)
    if exponent % 2:
        return x * _product(x, exponent - 1) if exponent > 1 else x
    half = _product(x, exponent / 2)
    return half * half


def _logarithm(base: int) -> Callable[[Value], Value]:
    """It is exact at the powers of the base, where `floor` and `ceil` of it jump."""

    def rule(x: Value) -> Value:
        found = log(x) * (1 / math.log(base))
        whole = found.apply("round")
        tried = where(abs(found - whole) < 1e-4, whole, 0.5)  # a whole power takes the kernel much longer
        return where(equal(apply("pow", base, tried), x), tried, found)

    return rule


def clamp(x: Value, low: Any = None, high: Any = None) -> Value:
    x = x if low is None else apply("max", x, low)
    return x if high is None else apply("min", x, high)


def _lerp(a: Any, b: Any, weight: Any) -> Any:
    weight = weight if isinstance(weight, Value | Complex) else a.filled(weight)
    return where(abs(weight) < 0.5, a + weight * (b - a), b - (b - a) * (1 - weight))


def _logaddexp(a: Value, b: Value) -> Value:
    return apply("max", a, b) + exp(-abs(where(equal(a, b), 0, a - b))).apply("log1p")


def _asinh(x: Value) -> Value:
    size = abs(x)
    near = (size + size * (size / (1 + apply("hypot", 1, size)))).apply("log1p")
    return apply("copysign", where(size > 1e9, log(size) + math.log(2), near), x)


def _acosh(x: Value) -> Value:
    return where(x > 1e9, log(x) + math.log(2), (x - 1 + sqrt(x - 1) * sqrt(x + 1)).apply("log1p"))


def _half_exp(x: Value) -> Value:
    """exp(|x|) / 2, which is finite a little further than exp is."""
    root = exp(abs(x) / 2)
    return root / 2 * root


def _sinh(x: Value) -> Value:
    grown = abs(x).apply("expm1")
    return apply("copysign", where(abs(x) > 20, _half_exp(x), (grown + grown / (grown + 1)) / 2), x)


def _cosh(x: Value) -> Value:
    half = _half_exp(x)
    return half + 0.25 / half


def _erfc(x: Value) -> Value:
    """By Laplace's continued fraction where 1 − erf would cancel."""
    far = fraction = clamp(x, 2)
    for k in range(44 if x.graph.double else 12, 0, -1):
        fraction = far + (k / 2) / fraction
    return where(x < 2, 1 - x.apply("erf"), exp(-far * far) / (fraction * math.sqrt(math.pi)))


def _nan_to_num(x: Value, nan: float | None = None, high: float | None = None, low: float | None = None) -> Value:
    largest = x.graph.largest
    x = where(equal(x, math.inf), largest if high is None else high, where(equal(x, x), x, nan or 0))
    return where(equal(x, -math.inf), -largest if low is None else low, x)


def _round(x: Value, decimals: int = 0) -> Value:
    scale = 10.0 ** abs(decimals)
    return (x / scale).apply("round") * scale if decimals < 0 else (x * scale).apply("round") / scale


def _truth(x: Any) -> Value:
    return 1 - equal(x, 0) if isinstance(x, Complex) else apply("ne", x, 0)


def _on_truths(rule: Callable[..., Value]) -> Callable[..., Value]:
    def checked(*arguments: Any) -> Value:
        if not all(isinstance(x, bool) or (isinstance(x, Value) and x.dtype is torch.bool) for x in arguments):
            raise Unlowerable("computes with the bits of whole numbers")
        return rule(*arguments)

    return checked


def _number(x: Value) -> None:
    if x.constant() is None:
        raise Unlowerable("reads the value of a tensor in Python. Write a branch with torch.where")


def _unchanged(x: Any, *_: Any, **__: Any) -> Any:
    return x


def _second(x: Any, source: Any, *_: Any) -> Any:
    return source if isinstance(source, Value | Complex) else x.filled(source)


_PRIMITIVE = (
    *("floor", "trunc", "sqrt", "expm1", "log1p", "tanh", "sigmoid", "sin", "cos", "erf"),
    *("atan2", "hypot", "fmod", "copysign", "lt", "le"),
)

RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, name) for name in _PRIMITIVE},
    **dict.fromkeys(("clone", "_to_copy", "lift_fresh_copy", "positive"), _unchanged),
    **dict.fromkeys(("copy", "fill"), _second),
    "zero": lambda x: x.filled(0),
    "_local_scalar_dense": _number,
    "neg": lambda x: -x,
    "abs": abs,
    "add": lambda a, b, alpha=1: a + (b if alpha == 1 else b * alpha),
    "sub": lambda a, b, alpha=1: a - (b if alpha == 1 else b * alpha),
    "rsub": lambda a, b, alpha=1: b - (a if alpha == 1 else a * alpha),
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "reciprocal": lambda x: 1 / x,
    "addcmul": lambda x, a, b, value=1: x + (a * value) * b,
    "addcdiv": lambda x, a, b, value=1: x + (a * value) / b,
    "lerp": _lerp,
    "pow": power,
    "rsqrt": lambda x: 1 / sqrt(x),
    "exp": exp,
    "exp2": lambda x: apply("pow", 2, x),
    "log": log,
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "logaddexp": _logaddexp,
    "erfc": _erfc,
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "sinc": lambda x: where(equal(x, 0), 1, (x * math.pi).apply("sin") / (x * math.pi)),
    "atan": lambda x: apply("atan2", x, 1),
    "asin": lambda x: apply("atan2", x, sqrt((1 - x) * (1 + x))),
    "acos": lambda x: apply("atan2", sqrt((1 - x) * (1 + x)), x),
    "sinh": _sinh,
    "cosh": _cosh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": lambda x: (x.apply("log1p") - (-x).apply("log1p")) / 2,
    "ceil": _ceil,
    "round": _round,
    "frac": lambda x: x - x.apply("trunc"),
    "sign": sign,
    "sgn": sign,
    "maximum": partial(apply, "max"),
    "minimum": partial(apply, "min"),
    "fmax": lambda a, b: where(equal(b, b), where(a >= b, a, b), a),
    "fmin": lambda a, b: where(equal(b, b), where(a <= b, a, b), a),
    "signbit": lambda x: apply("copysign", 1, x) < 0,
    "clamp": clamp,
    "clamp_min": clamp,
    "clamp_max": lambda x, high: clamp(x, None, high),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "nan_to_num": _nan_to_num,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": equal,
    "ne": lambda a, b: equal(equal(a, b), 0),
    "isnan": is_nan,
    "isinf": _is_inf,
    "isneginf": lambda x: equal(x, -math.inf),
    "isposinf": lambda x: equal(x, math.inf),
    "logical_not": lambda x: equal(x, 0),
    "logical_and": lambda a, b: _truth(a) * _truth(b),
    "logical_or": lambda a, b: _truth(a) + _truth(b),
    "logical_xor": lambda a, b: _truth(a) - _truth(b),
    "bitwise_not": _on_truths(lambda x: equal(x, 0)),
    "bitwise_and": _on_truths(lambda a, b: a * b),
    "bitwise_or": _on_truths(lambda a, b: a + b),
    "bitwise_xor": _on_truths(lambda a, b: a - b),
    "complex": Complex,
    "polar": _polar,
    "angle": _angle,
    "_conj_physical": lambda x: x.conj(),
    "conj_physical": lambda x: x.conj(),
}

ON_COMPLEX = {
    *("clone", "_to_copy", "lift_fresh_copy", "positive", "copy", "fill", "zero", "where", "masked_fill"),
    *(
        "neg",
        "abs",
        "add",
        "sub",
        "rsub",
        "mul",
        "div",
        "reciprocal",
        "addcmul",
        "addcdiv",
        "lerp",
        "pow",
        "exp",
        "log",
    ),
    *("sgn", "angle", "_conj_physical", "conj_physical", "eq", "ne", "isnan", "isinf"),
    *("logical_not", "logical_and", "logical_or", "logical_xor"),
}
