"""What `least_squares` returns, and its table."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from liegrad.identify.constants import Constant

_STRONG_CORRELATION, _MOST_CORRELATIONS = 0.9, 8


class IdentificationWarning(UserWarning):
    """The values or errors that `least_squares` returns should not be taken as they are."""


class Row(NamedTuple):
    """One number of a constant, such as "drag[2]"."""

    name: str
    value: float
    error: float
    unit: str


@dataclass(frozen=True)
class Estimate:
    """The result of `least_squares`. Printing it gives a table.

    Attributes:
        values: the value of each fitted constant, by its dotted name in the module.
        errors: its standard errors, in the shape of the value, or `(3,)` for a rotation. They are widened where they
            rest on little data, so that value ± 1.96 errors is a 95% interval. An entry that has no effect on the
            residuals, or whose effect other constants can undo, has the error `inf`.
        units: the unit of each constant.
        undetermined: the names of the constants with an entry that the data does not determine.
        rows: the lines of the table as (name, value, error, unit), one for each number.
        correlations: `(rows, rows)` between the errors of those numbers; NaN where an error is infinite.
        residuals: those at the solution, from the estimated first states.
        iterations: the accepted steps, over all horizons.
        converged: whether a further step would be small beside the errors.
        warnings: the text of each `IdentificationWarning` that was given.
    """

    values: dict[str, Tensor]
    errors: dict[str, Tensor]
    units: dict[str, str]
    undetermined: list[str]
    rows: list[Row] = field(repr=False)
    correlations: Tensor = field(repr=False)
    residuals: list[Tensor] = field(repr=False)
    iterations: int
    converged: bool
    warnings: list[str]

    def correlation(self, a: str, b: str) -> float:
        """The correlation between the errors of two rows, such as "mass" and "drag[0]"."""
        names = [row.name for row in self.rows]
        for name in (a, b):
            if name not in names:
                raise KeyError(f"No row is named {name!r}. The rows are {', '.join(names)}.")
        return float(self.correlations[names.index(a), names.index(b)])

    def cells(self) -> list[tuple[str, str, str, str]]:
        """The table as text, with its heading first. Each value is rounded to the second digit of its error."""
        lines = [(row.name, *_rounded(row.value, row.error), row.unit) for row in self.rows]
        return [("constant", "value", "standard error", "unit"), *lines]

    def __str__(self) -> str:
        cells = self.cells()
        a, b, c = (max(len(line[i]) for line in cells) for i in range(3))
        lines = [f"{name:<{a}}  {value:>{b}}  {error:>{c}}  {unit}".rstrip() for name, value, error, unit in cells]
        pairs = [
            (float(self.correlations[i, j]), self.rows[i].name, self.rows[j].name)
            for i, j in itertools.combinations(range(len(self.rows)), 2)
        ]
        strong = sorted((x for x in pairs if abs(x[0]) >= _STRONG_CORRELATION), key=lambda x: -abs(x[0]))
        lines += [f"Correlation of {x} and {y}: {value:+.3f}" for value, x, y in strong[:_MOST_CORRELATIONS]]
        if self.undetermined:
            lines.append(f"Not determined by the data: {', '.join(self.undetermined)}")
        return "\n".join(lines)


def rows_of(constants: Mapping[str, Constant], errors: Tensor) -> tuple[list[Row], dict[str, Tensor]]:
    """The rows of the constants as they now are, and their errors by name, from the errors of all rows in turn."""
    rows, shaped = list[Row](), {}
    for name, constant in constants.items():
        x = constant._reported(constant.raw).detach()
        own = errors[len(rows) : len(rows) + x.numel()].view_as(x)
        shaped[name] = own.to(x)
        for index in itertools.product(*map(range, x.shape)):
            label = f"{name}[{', '.join(map(str, index))}]" if index else name
            rows.append(Row(label, float(x[index]), float(own[index]), constant.unit))
    return rows, shaped


def _rounded(value: float, error: float) -> tuple[str, str]:
    if not 0 < error < math.inf:
        return f"{value:.6g}", "undetermined" if error else "0"
    digits = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 12)}g}".rstrip("."), f"{error:#.2g}".rstrip(".")
