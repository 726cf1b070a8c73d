"""Explicit Runge–Kutta methods as data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from liegrad.groups.transforms import refuse_learned


@dataclass(frozen=True, init=False)
class Tableau:
    """An explicit Butcher tableau, for `odeint(..., method=Tableau(...))`.

    Args:
        a: one row a stage, either square or holding only the entries below the diagonal.
        b: the weights of the step.
        c: the stage times. They are the row sums of `a`, and are checked against those if given.
        order: checked against the order conditions, or found from them. It sets the length of the series for dexp⁻¹.
        embedded: the weights of a companion of lower order. With them the method is adaptive.
    """

    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    c: tuple[float, ...]
    order: int
    embedded: tuple[float, ...] | None

    def __init__(
        self, a: Any, b: Any, c: Any = None, *, order: int | None = None, embedded: Sequence[float] | None = None
    ) -> None:
        refuse_learned([a, b, c, embedded], "A Tableau", "write the steps in PyTorch")
        weights, rows = _floats(b), [_floats(row) for row in a]
        if len(rows) != len(weights) or any(len(row) not in (i, len(weights)) for i, row in enumerate(rows)):
            raise ValueError(
                f"With {len(weights)} weights, a needs {len(weights)} rows: square, or of lengths 0, 1, 2, …"
            )
        if any(any(row[i:]) for i, row in enumerate(rows)):
            raise ValueError("The tableau is implicit. Entries of a on and above the diagonal must be zero.")
        sums = [math.fsum(row) for row in rows]
        if c is not None and (len(c) != len(sums) or not np.allclose(_floats(c), sums, atol=1e-6)):
            raise ValueError(f"c must be the row sums of a, {sums}. Leave it out to have it computed.")
        if not all(-1e-6 <= x <= 1 + 1e-6 for x in sums):
            raise ValueError(f"The stage times {sums} leave the step. Use a tableau whose row sums lie in [0, 1].")
        if embedded is not None and len(embedded) != len(weights):
            raise ValueError(f"embedded needs {len(weights)} weights, one for each stage, got {len(embedded)}.")
        fields = {
            "a": tuple(row[:i] for i, row in enumerate(rows)),
            "b": weights,
            "c": tuple(1.0 if x > 1 - 1e-14 else max(x, 0.0) for x in sums),
            "embedded": None if embedded is None else _floats(embedded),
        }
        vars(self).update(fields)
        found = self._order_of(weights)
        if found < (order or 1):
            raise ValueError(f"The tableau meets the order conditions only to order {found}. Check its entries.")
        vars(self)["order"] = order or found
        if self.embedded is not None and (self.embedded == weights or self.error_order < 1):
            raise ValueError("embedded must differ from b and sum to one: give the companion's weights, not b − b̂.")

    @cached_property
    def stages(self) -> int:
        """How many stages the step uses. Any after them serve the error estimate alone."""
        return max(i for i, weight in enumerate(self.b) if weight) + 1

    @cached_property
    def error_order(self) -> int:
        """The lower of the two orders of an adaptive method."""
        return min(self.order, self._order_of(self.embedded or self.b))

    @cached_property
    def ends_with_next_stage(self) -> bool:
        """Whether the last stage is the first of the next step."""
        return (*self.a[-1], 0.0) == self.b

    @cached_property
    def with_next_stage(self) -> "Tableau":
        """The same method, with a last stage that is the field at the end of the step."""
        if self.ends_with_next_stage:
            return self
        embedded = None if self.embedded is None else (*self.embedded, 0.0)
        return Tableau([*self.a, self.b], (*self.b, 0.0), order=self.order, embedded=embedded)

    @property
    def matrix(self) -> np.ndarray:
        """`a` as a square."""
        return np.array([(*row, *[0.0] * (len(self.b) - len(row))) for row in self.a])

    def _order_of(self, weights: Sequence[float]) -> int:
        """The largest p for which b·Φ(tree) = 1/γ(tree) on every rooted tree of up to p nodes."""
        missed = (n for n, gamma, phi in trees(self.matrix, 10) if not abs(gamma * np.dot(weights, phi) - 1) < 1e-5)
        return next(missed, 11) - 1


def trees(a: np.ndarray, most: int) -> Iterator[tuple[int, int, np.ndarray]]:
    """The nodes, γ and Φ of every rooted tree of up to so many nodes, for the matrix a. The small ones come first."""
    known: list[tuple[int, int, np.ndarray]] = []

    def forests(nodes: int, first: int) -> Iterator[tuple[int, np.ndarray]]:
        if nodes == 0:
            yield 1, np.ones(len(a))
        for i in range(first, len(known)):
            size, gamma, phi = known[i]
            if size <= nodes:
                yield from ((gamma * g, (a @ phi) * p) for g, p in forests(nodes - size, i))

    for order in range(1, most + 1):
        grown = [(order, order * gamma, phi) for gamma, phi in forests(order - 1, 0)]
        yield from grown
        known += grown


def _floats(values: Any) -> tuple[float, ...]:
    return tuple(float(x) for x in values)


METHODS = {
    "euler": Tableau([[]], [1]),
    "midpoint": Tableau([[], [1 / 2]], [0, 1]),
    "heun": Tableau([[], [1]], [1 / 2, 1 / 2]),
    "rk4": Tableau([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
    "dopri5": Tableau(
        [
            [],
            [1 / 5],
            [3 / 40, 9 / 40],
            [44 / 45, -56 / 15, 32 / 9],
            [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
            [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
            [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
        ],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
        embedded=[5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40],
    ),
}


def tableau_of(method: str | Tableau) -> Tableau:
    """The tableau that `method` names."""
    if isinstance(method, Tableau):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Use one of {', '.join(METHODS)}, or a liegrad.Tableau.")
    return METHODS[method]
