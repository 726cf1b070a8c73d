"""Activations and the coefficients of the exponential map, vectorised and accurate to rounding."""

from collections.abc import Sequence
from math import factorial, log
from typing import Any

from numpy.polynomial import Chebyshev, Polynomial

from liegrad.fused.lanes import Lanes, Rows, patch, rowwise

# log 2 in two parts. The first has few enough digits for its product with an exponent to be exact.
_LOG2_HEAD = 2839 / 4096
_LOG2_TAIL = 3.1946184945309417e-05


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Σ coefficients[n] xⁿ."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _growth_coefficients(degree: int) -> list[float]:
    """A polynomial for (eʳ − 1) / r on |r| ≤ log(2) / 2: Taylor's of the next degree, less a Chebyshev polynomial."""
    taylor = [1 / factorial(n + 1) for n in range(degree + 2)]
    # Less r T(r) rather than T(r), so that the value at 0 stays exact.
    chebyshev: Any = Chebyshev.basis(degree, domain=[-log(2) / 2, log(2) / 2]).convert(kind=Polynomial).coef
    return [1.0, *(c - taylor[-1] * t / chebyshev[-1] for c, t in zip(taylor[1:-1], chebyshev, strict=False))]


def _exponential(x: Lanes, rate: int, saturating: bool) -> tuple[Lanes, Lanes]:
    """A power of two s and a small p with exp(rate x) = s (1 + p). x must be small enough for s to be normal.

    The relative error grows with x if the caller is ``saturating``, and so forgives that.
    """
    mantissa, bias, degree = (52, 1023, 11) if x.double else (23, 127, 5)
    # Adding this rounds to a whole number, and leaves the biased exponent of s in the lowest bits.
    rounder = 1.5 * 2**mantissa + bias
    shifted = x * (rate / log(2)) + rounder
    exponent = shifted - rounder
    r = x
    for part in (log(2),) if saturating else (_LOG2_HEAD, _LOG2_TAIL):
        r = r - exponent * (part / rate)
    p = r * _polynomial(r, [c * rate ** (n + 1) for n, c in enumerate(_growth_coefficients(degree))])
    return shifted.shift_bits(mantissa), p


@rowwise
def tanh(values: Rows) -> None:
    """In place, as m / (m + 2) with m = e²ˣ − 1, which keeps its relative accuracy near 0."""
    s, p = _exponential(values[0].clamp(20.0), 2, saturating=True)
    m = s * p + (s - 1)
    values[0] = m / (m + 2)


@rowwise
def pull_tanh(gradients: Rows, values: Rows) -> None:
    """Multiply by the slope of tanh, given its values."""
    value = values[0]
    gradients[0] *= 1 - value * value


@rowwise
def silu(values: Rows, slopes: Rows) -> None:
    """x σ(x) in place, and its derivative."""
    x = values[0]
    limit = 708.0 if x.double else 87.0
    s, p = _exponential(x.clamp(limit), -1, saturating=False)
    sigmoid = (1 / (s * p + (s + 1))).replace(x.compare("<", -limit), 0.0)
    value = x * sigmoid
    values[0] = value
    slopes[0] = sigmoid + value * (1 - sigmoid)


def stumpff(z: Lanes) -> list[Lanes]:
    """c₁ to c₅, where cₖ(z) = Σ (−z)ⁿ / (k + 2n)!. With z = θ², c₁ = sin θ / θ and c₂ = (1 − cos θ) / θ²."""
    terms = 10 if z.double else 6
    c4, c5 = (_polynomial(z, [(-1) ** n / factorial(k + 2 * n) for n in range(terms)]) for k in (4, 5))
    c2, c3 = 1 / 2 - z * c4, 1 / 6 - z * c5

    def closed_forms() -> list[Lanes]:
        angle = z.apply("sqrt")
        c = [angle.apply("cos"), angle.apply("sin") / angle]
        for k in range(4):
            c.append((1 / factorial(k) - c[k]) / z)
        return c[1:]

    return patch(z.compare(">", 4.0), [1 - z * c3, c2, c3, c4, c5], closed_forms)
