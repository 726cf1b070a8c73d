"""The elementwise operations of a program, vectorised and accurate to a few roundings."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from math import factorial, nan, pi
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from numpy.polynomial.polynomial import polyfit

from liegrad.fused.lanes import Lanes

_LOG2 = math.log(2)
# log 2 in two parts. The first has few enough digits for its product with an exponent to be exact.
_LOG2_HEAD = 2839 / 4096
_LOG2_TAIL = 3.1946184945309417e-05
_PI = Fraction("3.14159265358979323846264338327950288419716939937510")


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Σ coefficients[n] xⁿ."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _interpolant(function: Callable[[float], float], x: Lanes, low: float, high: float, degree: int) -> Lanes:
    """The polynomial through `function` at the Chebyshev points of [low, high]."""
    middle, radius = (high + low) / 2, (high - low) / 2
    nodes = chebyshev.chebpts1(8 * degree)  # a fit to more points averages out the function's own rounding
    series = chebyshev.chebfit(nodes, np.array([function(middle + radius * s) for s in nodes]), degree)
    return _polynomial(x * (1 / radius) - middle / radius, chebyshev.cheb2poly(series).tolist())


def _growth_coefficients(degree: int) -> list[float]:
    """A polynomial for (eʳ − 1) / r on |r| ≤ log(2) / 2: Taylor's of the next degree, less a Chebyshev polynomial."""
    taylor = [1 / factorial(n + 1) for n in range(degree + 2)]
    # Less r T(r) rather than T(r), so that the value at 0 stays exact.
    basis: Any = Chebyshev.basis(degree, domain=[-_LOG2 / 2, _LOG2 / 2]).convert(kind=Polynomial).coef
    return [1.0, *(c - taylor[-1] * t / basis[-1] for c, t in zip(taylor[1:-1], basis, strict=False))]


def _format(x: Lanes) -> tuple[int, int]:
    """The bits of the mantissa, and the bias of the exponent."""
    return (52, 1023) if x.double else (23, 127)


def _exponential(x: Lanes, rate: int, saturating: bool = False) -> tuple[Lanes, Lanes]:
    """A power of two s and a small p with exp(rate x) = s (1 + p). x must be small enough for s to be normal.

    The relative error grows with x if the caller is ``saturating``, and so forgives that.
    """
    mantissa, bias = _format(x)
    # Adding this rounds to a whole number, and leaves the biased exponent of s in the lowest bits.
    rounder = 1.5 * 2**mantissa + bias
    shifted = x * (rate / _LOG2) + rounder
    exponent = shifted - rounder
    r = x
    for part in (_LOG2,) if saturating else (_LOG2_HEAD, _LOG2_TAIL):
        r = r - exponent * (part / rate)
    growth = _growth_coefficients(11 if x.double else 5)
    return shifted.bits("shl", mantissa), r * _polynomial(r, [c * rate ** (n + 1) for n, c in enumerate(growth)])


def _limit(x: Lanes) -> float:
    return 708.0 if x.double else 87.0


def _far_exp(x: Lanes) -> Lanes:
    """exp x beyond the limit, as the square of exp(x / 2), so that it underflows gradually and overflows no sooner."""
    limit = _limit(x)
    s, p = _exponential((x * 0.5).clamp(-limit, limit), 1)
    root = s * p + s
    return root * root


def _exp(x: Lanes) -> Lanes:
    limit = _limit(x)
    s, p = _exponential(x, 1)
    return (s * p + s).patched(x.apply("fabs").compare(">", limit), lambda: _far_exp(x))


def _expm1(x: Lanes) -> Lanes:
    limit = _limit(x)
    s, p = _exponential(x.clamp(-limit, limit), 1)
    return (s * p + (s - 1)).patched(x.compare(">", limit), lambda: _far_exp(x))


def _tanh(x: Lanes) -> Lanes:
    """m / (m + 2) with m = e²ˣ − 1, which keeps its relative accuracy near 0."""
    s, p = _exponential(x.clamp(-20, 20), 2, saturating=True)
    m = s * p + (s - 1)
    return m / (m + 2)


def _sigmoid(x: Lanes) -> Lanes:
    limit = _limit(x)
    s, p = _exponential(x.clamp(-limit, limit), -1)
    return (1 / (s * p + (s + 1))).patched(x.compare("<", -limit), lambda: 1 / _far_exp(-x))


def _log(x: Lanes) -> Lanes:
    """x = 2ᵉ m with m near 1, and log m = 2 artanh((m − 1) / (m + 1))."""
    mantissa, bias = _format(x)
    whole = x.like(2.0**mantissa)
    exponent = (x * math.sqrt(2)).bits("lshr", mantissa)
    m = x.bits("sub", exponent.bits("sub", bias).bits("shl", mantissa))
    e = exponent.bits("or_", whole) - (2.0**mantissa + bias)
    s = (m - 1) / (m + 1)
    series = _polynomial(s * s, [2 / (2 * n + 1) for n in range(11 if x.double else 5)])
    usual = (s * series + e * _LOG2_TAIL) + e * _LOG2_HEAD
    return usual.patched(x.clamp(2.0 ** (2 - bias), 2.0 ** (bias - 1)).compare("!=", x), lambda: x.apply("log"))


def _log1p(x: Lanes) -> Lanes:
    """log(1 + x), less the first-order effect of rounding the sum."""
    u = x + 1
    lost = (((u - 1) - x) / u).replace(u.clamp(2.0**-100, 2.0**100).compare("!=", u), 0)
    return _log(u) - lost


def _sine(x: Lanes, name: str) -> Lanes:
    """±sin r, where r is x less a multiple of π, or for "cos" of π/2. π has parts whose products are exact."""
    (mantissa, _), (digits, reach) = _format(x), (30, 2.0**20) if x.double else (9, 2.0**12)
    rounder, cosine = 1.5 * 2**mantissa, name == "cos"
    shifted = (x * (1 / pi) + 0.5 if cosine else x * (1 / pi)) + rounder
    turns = shifted - rounder - 0.5 if cosine else shifted - rounder
    r, rest = x, _PI
    for i in range(1, 4):
        part = Fraction(round(rest * 2 ** (digits * i)), 2 ** (digits * i))
        r, rest = r - turns * float(part), rest - part
    r = r - turns * float(rest)
    square = r * r
    series = _polynomial(square, [(-1) ** n / factorial(2 * n + 1) for n in range(1, 11 if x.double else 7)])
    usual = (r + r * (square * series)).bits("xor", shifted.bits("shl", 63 if x.double else 31))
    return usual.patched(x.apply("fabs").compare(">", reach), lambda: x.apply(name))


def _atan2(y: Lanes, x: Lanes) -> Lanes:
    """From the angle of a ratio in [0, 1], by reflections."""
    a, b = y.apply("fabs"), x.apply("fabs")
    steep = a.compare(">", b)
    z = (a.replace(steep, b) / b.replace(steep, a)).replace(
        a.compare("==", b), x.like(1).replace(a.compare("==", 0), 0)
    )
    angle = z * _interpolant(lambda s: math.atan(s**0.5) / s**0.5, z * z, 0, 1, 20 if x.double else 9)
    angle = angle.replace(steep, pi / 2 - angle)
    return angle.replace(x.like(1).apply("copysign", x).compare("<", 0), pi - angle).apply("copysign", y)


def _single_erf(x: Lanes) -> Lanes:
    """1 − exp(|x| P(|x|)). P is fitted with the weight that makes the relative error of the result even."""
    nodes = 2 + 2 * chebyshev.chebpts1(200)
    rest = np.array([math.erfc(a) for a in nodes])
    fit = polyfit(nodes, np.log(rest) / nodes, 7, w=rest * nodes / (1 - rest))
    a = x.apply("fabs")
    a = a.replace(a.compare(">", 4), 4)
    s, p = _exponential(Lanes(x.builder, (a * _polynomial(a, fit.tolist())).value), 1, saturating=True)
    return (s * p + (s - 1)).apply("copysign", x)


def _erf(x: Lanes) -> Lanes:
    """A polynomial up to 1, and beyond it 1 − exp(−x²) times one in 1 / (1 + |x|)."""
    if not x.double:
        return _single_erf(x)
    top, degrees = 6.0, (12, 18)
    a = x.apply("fabs").clamp(0, top)
    square = a * a
    near = a * _interpolant(lambda s: math.erf(s**0.5) / s**0.5, square, 0, 1, degrees[0])
    scaled = _interpolant(
        lambda s: math.erfc(1 / s - 1) * math.exp((1 / s - 1) ** 2), 1 / (a + 1), 1 / (top + 1), 0.5, degrees[1]
    )
    s, p = _exponential(square, -1)
    return (1 - (s * p + s) * scaled).replace(a.compare("<", 1), near).apply("copysign", x)


def _is_whole(x: Lanes) -> Any:
    return x.apply("rint").compare("==", x)


def _pow(x: Lanes, y: Lanes) -> Lanes:
    """exp(y log x) for a positive x. The C library takes over elsewhere, and where the power may well be exact."""
    builder, exponent = x.builder, y * _log(x)
    s, p = _exponential(Lanes(builder, exponent.value), 1)
    usual = s * p + s
    large = exponent.clamp(-8, 8).compare("!=", exponent)  # its rounding would be magnified
    nearly_whole = (usual - usual.apply("rint")).apply("fabs").compare("<", usual * 2.0 ** (5 - _format(x)[0]))
    exact = builder.or_(nearly_whole, builder.and_(_is_whole(x), _is_whole(y)))
    return usual.patched(builder.or_(large, exact), lambda: x.apply("pow", y))


def _fmod(a: Lanes, b: Lanes) -> Lanes:
    """Exact, with or without fused multiply-adds: b has two parts whose products with a short quotient are exact."""
    builder, digits = a.builder, 26 if a.double else 11
    size, unit = a.apply("fabs"), b.apply("fabs")
    quotient, head = (size / unit).apply("floor"), unit.bits("and_", -(2 ** (digits + 1)))
    rest = (size - quotient * head) - quotient * (unit - head)
    rest = rest.replace(rest.compare("<", 0), rest + unit)  # the quotient was rounded up
    usual = builder.and_(quotient.compare("<", 2.0 ** (digits - 1)), rest.apply("fabs").compare("<", unit))
    return rest.apply("copysign", a).patched(
        builder.not_(usual), lambda: Lanes(builder, builder.frem(a.value, b.value))
    )


def _hypot(a: Lanes, b: Lanes) -> Lanes:
    """Very large and very small pairs are scaled by a power of two first."""
    a, b = a.apply("fabs"), b.apply("fabs")
    larger, edge, step = a.replace(b.compare(">", a), b), *((2.0**500, 2.0**600) if a.double else (2.0**50, 2.0**100))
    scale = a.like(1).replace(larger.compare(">", edge), 1 / step).replace(larger.compare("<", 1 / edge), step)
    x, y = a * scale, b * scale
    infinite = a.builder.or_(a.compare("==", math.inf), b.compare("==", math.inf))
    return ((x * x + y * y).apply("sqrt") / scale).replace(infinite, math.inf)


def _relation(relation: str) -> Callable[[Lanes, Lanes], Lanes]:
    return lambda a, b: a.like(0).replace(a.compare(relation, b), 1)


def _extreme(relation: str) -> Callable[[Lanes, Lanes], Lanes]:
    return lambda a, b: a.replace(b.compare(relation, a), b).replace(b.compare("!=", b), nan)


FORMULAS: dict[str, Callable[..., Lanes]] = {
    "copy": lambda a: a,
    "neg": lambda a: -a,
    "abs": lambda a: a.apply("fabs"),
    "floor": lambda a: a.apply("floor"),
    "trunc": lambda a: a.apply("trunc"),
    "round": lambda a: a.apply("rint"),
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "max": _extreme(">"),
    "min": _extreme("<"),
    "copysign": lambda a, b: a.apply("copysign", b),
    "lt": _relation("<"),
    "le": _relation("<="),
    "eq": _relation("=="),
    "ne": _relation("!="),
    "where": lambda c, a, b: b.replace(c.compare("!=", 0), a),
    "mul_add": lambda a, b, c: a * b + c,
    "mul_sub": lambda a, b, c: a * b - c,
    "sub_mul": lambda a, b, c: c - a * b,
    "pull_tanh": lambda grad, y: grad * (1 - y * y),
    "div": lambda a, b: a / b,
    "fmod": _fmod,
    "hypot": _hypot,
    "sqrt": lambda a: a.apply("sqrt"),
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "tanh": _tanh,
    "sigmoid": _sigmoid,
    "sin": lambda a: _sine(a, "sin"),
    "cos": lambda a: _sine(a, "cos"),
    "atan2": _atan2,
    "erf": _erf,
    "pow": _pow,
}
