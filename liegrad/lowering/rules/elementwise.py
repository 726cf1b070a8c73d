"""Arithmetic, comparisons and elementary functions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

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
    return apply("atan2", imag(x), real(x))


def equal(a: Any, b: Any) -> Value:
    if isinstance(a, Complex) or isinstance(b, Complex):
        return equal(abs(a - b), 0)
    return apply("eq", a, b)


def sign(x: Any) -> Any:
    return where(equal(x, 0), 0, x / abs(x)) if isinstance(x, Complex) else (x > 0) - (x < 0)


def _copysign(x: Any, like: Value) -> Value:
    return where(apply("min", like, 1 / like) < 0, -abs(x), abs(x))


def _trunc(x: Value) -> Value:
    constant = x.graph.values(x.nodes)
    if constant is not None and (constant % 1 == 0).all():
        return x
    return where(x < 0, _ceil(x), x.apply("floor"))


def _ceil(x: Value) -> Value:
    return -(-x).apply("floor")


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    return a / b if rounding_mode is None else _trunc(_ratio(a, b)) if rounding_mode == "trunc" else _floor_divide(a, b)


def _ratio(a: Any, b: Any) -> Value:
    """a / b, exact where it is whole, although the graph divides by a constant through its reciprocal."""
    ratio = a / b
    whole = ratio.apply("round")
    return where(equal(whole * b, a), whole, ratio)


def _fmod(a: Any, b: Any) -> Value:
    """Exact, as C's is: one fused operation gives the rest, which shows whether the quotient was rounded too far."""
    a, b = aligned([a, b])
    size, unit = abs(a), abs(b)
    rest = apply("sub_mul", (size / unit).apply("floor"), unit, size)
    rest = where(rest < 0, rest + unit, where(rest >= unit, rest - unit, rest))
    return where(a < 0, -rest, rest)


def _remainder(a: Any, b: Any) -> Value:
    rest = _fmod(a, b)
    return where(sign(rest) * b < 0, rest + b, rest)


def _floor_divide(a: Any, b: Any) -> Value:
    return ((a - _remainder(a, b)) / b).apply("round")


def power(x: Any, exponent: Any) -> Any:
    if (
        isinstance(exponent, Value)
        and not exponent.ndim
        and (known := exponent.graph.values(exponent.nodes)) is not None
    ):
        exponent = float(known)
    if not isinstance(exponent, int | float) or abs(exponent) > 16 or 2 * exponent % 1:
        return apply("pow", x, exponent)
    if exponent < 0:
        return 1 / power(x, -exponent)
    if exponent < 1:
        return sqrt(x) if exponent else x * 0 + 1
    if exponent % 2:
        return x * power(x, exponent - 1) if exponent > 1 else x
    half = power(x, exponent / 2)
    return half * half


def clamp(x: Value, low: Any = None, high: Any = None) -> Value:
    x = x if low is None else apply("max", x, low)
    return x if high is None else apply("min", x, high)


def _lerp(a: Any, b: Any, weight: Any) -> Any:
    weight = a.like(weight)
    return where(abs(weight) < 0.5, a + weight * (b - a), b - (b - a) * (1 - weight))


def _logaddexp(a: Value, b: Value) -> Value:
    return apply("max", a, b) + exp(-abs(where(equal(a, b), 0, a - b))).apply("log1p")


def _asinh(x: Value) -> Value:
    return _copysign((abs(x) + x * x / (1 + sqrt(1 + x * x))).apply("log1p"), x)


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
    return (x * 10.0**decimals).apply("round") / 10.0**decimals


def _truth(x: Any) -> Value:
    return apply("ne", x, 0)


def _on_truths(rule: Callable[..., Value]) -> Callable[..., Value]:
    def checked(*arguments: Any) -> Value:
        if not all(isinstance(x, bool) or (isinstance(x, Value) and x.truth) for x in arguments):
            raise Unlowerable("computes with the bits of whole numbers")
        return rule(*arguments)

    return checked


def _number(x: Value) -> None:
    if x.graph.values(x.nodes) is None:
        raise Unlowerable("reads the value of a tensor in Python. Write a branch with torch.where")


def _unchanged(x: Any, *_: Any, **__: Any) -> Any:
    return x


def _second(x: Any, source: Any, *_: Any) -> Any:
    return source if isinstance(source, Value | Complex) else x * 0 + source


_PRIMITIVE = ("floor", "sqrt", "expm1", "log1p", "tanh", "sigmoid", "sin", "cos", "erf", "atan2", "lt", "le")

RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, name) for name in _PRIMITIVE},
    **dict.fromkeys(("clone", "_to_copy", "lift_fresh_copy", "positive"), _unchanged),
    **dict.fromkeys(("copy", "fill"), _second),
    "zero": lambda x: x * 0,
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
    "fmod": _fmod,
    "reciprocal": lambda x: 1 / x,
    "addcmul": lambda x, a, b, value=1: x + (a * value) * b,
    "addcdiv": lambda x, a, b, value=1: x + (a / b) * value,
    "lerp": _lerp,
    "pow": power,
    "rsqrt": lambda x: 1 / sqrt(x),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "exp": exp,
    "exp2": lambda x: exp(x * math.log(2)),
    "log": log,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "logaddexp": _logaddexp,
    "erfc": _erfc,
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "sinc": lambda x: where(equal(x, 0), 1, (x * math.pi).apply("sin") / (x * math.pi)),
    "atan": lambda x: apply("atan2", x, 1),
    "asin": lambda x: apply("atan2", x, sqrt((1 - x) * (1 + x))),
    "acos": lambda x: apply("atan2", sqrt((1 - x) * (1 + x)), x),
    "sinh": lambda x: (x.apply("expm1") - (-x).apply("expm1")) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "asinh": _asinh,
    "acosh": lambda x: (x - 1 + sqrt((x - 1) * (x + 1))).apply("log1p"),
    "atanh": lambda x: (x.apply("log1p") - (-x).apply("log1p")) / 2,
    "ceil": _ceil,
    "trunc": _trunc,
    "round": _round,
    "frac": lambda x: x - _trunc(x),
    "sign": sign,
    "sgn": sign,
    "copysign": lambda x, like: _copysign(x, x.like(like)),
    "maximum": partial(apply, "max"),
    "minimum": partial(apply, "min"),
    "fmax": lambda a, b: where(equal(b, b), where(a >= b, a, b), a),
    "fmin": lambda a, b: where(equal(b, b), where(a <= b, a, b), a),
    "signbit": lambda x: apply("min", x, 1 / x) < 0,
    "clamp": clamp,
    "clamp_min": clamp,
    "clamp_max": lambda x, high: clamp(x, None, high),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "nan_to_num": _nan_to_num,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": equal,
    "ne": lambda a, b: 1 - equal(a, b),
    "isnan": lambda x: 1 - equal(x, x),
    "isinf": lambda x: equal(abs(x), math.inf),
    "isneginf": lambda x: equal(x, -math.inf),
    "isposinf": lambda x: equal(x, math.inf),
    "logical_not": lambda x: equal(x, 0),
    "logical_and": lambda a, b: _truth(a) * _truth(b),
    "logical_or": lambda a, b: _truth(a) + _truth(b),
    "logical_xor": lambda a, b: _truth(a) - _truth(b),
    "bitwise_not": _on_truths(lambda x: 1 - x),
    "bitwise_and": _on_truths(lambda a, b: a * b),
    "bitwise_or": _on_truths(lambda a, b: a + b),
    "bitwise_xor": _on_truths(lambda a, b: a - b),
    "complex": Complex,
    "polar": _polar,
    "angle": _angle,
    "_conj_physical": lambda x: x.conj(),
    "conj_physical": lambda x: x.conj(),
}
