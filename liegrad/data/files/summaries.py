"""Rows that a person or a spreadsheet added to sum up the others: totals, means and the like. They are no samples."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from liegrad.data.files.table import Floats

_TOTAL = re.compile(r"(\S+ )?(sub-?)?totals?( \S+)?:?", re.IGNORECASE)
_STATISTIC = re.compile(
    r"(sum|summe|gesamt|somme|suma|totale|totaal|mean|average|avg|mittelwert|moyenne|promedio|median|count|variance"
    r"|std|std\.? ?dev|stdev|standard deviation|合计|总计|合計|平均|итого)\.?:?",
    re.IGNORECASE,
)
_EXTREME = re.compile(r"(min|max|minimum|maximum|sd|n|all|\d\d%)\.?:?", re.IGNORECASE)  # labels too, so never alone
_LONGEST_BLOCK = 10


def summary_rows(rows: int, cells_of: Callable[[int], list[str]], suspects: Iterable[int] = ()) -> dict[int, str]:
    """Row -> reason, for a block of summaries at either end of a table, and for subtotals among the rows ``suspects``.

    A label that the neighbouring row of data has too is a value of its column, and no summary.
    """

    def label(row: int, *patterns: re.Pattern[str]) -> str:
        cells = (cell.strip() for cell in cells_of(row)) if 0 <= row < rows else ()
        return next((cell for cell in cells if len(cell) < 40 and any(p.fullmatch(cell) for p in patterns)), "")

    found: dict[int, str] = {}
    for ends in (range(rows - 1, 0, -1), range(rows - 1)):
        block: dict[int, str] = {}
        for row in ends[:_LONGEST_BLOCK]:
            own = label(row, _TOTAL, _STATISTIC, _EXTREME)
            if not own or own in block.values() or own == label(row + ends.step, _TOTAL, _STATISTIC, _EXTREME):
                break
            block[row] = own
        if not all(map(_EXTREME.fullmatch, block.values())) or {"min", "max"} <= {
            own.lower() for own in block.values()
        }:
            found |= block
    totals = {row: own for row in suspects if (own := label(row, _TOTAL))}
    if 3 * len(totals) <= rows:
        found |= {row: own for row, own in totals.items() if own not in (totals.get(row - 1), totals.get(row + 1))}
    return {row: f"{own!r} marks a summary, which is no sample" for row, own in found.items()}


def sums_up(values: Floats) -> str | None:
    """The word "sum" or "mean" if the last of the rows (n, columns) is that of the others, too closely for chance."""
    if len(values) < 4:
        return None
    others, last = values[:-1], values[-1]
    spread = others.std(axis=0)
    if not (varies := spread > 0).any():
        return None
    closeness = 1e-3 if varies.sum() > 1 else 1e-6
    if (np.abs(last - others.sum(axis=0)) <= closeness * spread + 1e-12).all() and last.any():
        return "sum"
    near = np.abs(last - others.mean(axis=0)) <= closeness * spread + 1e-12
    return "mean" if near.all() and varies.sum() > 1 and last.any() else None
