"""Latitudes and longitudes, whose hemisphere, minutes and seconds may stand in a cell, a header or other columns."""

import re

import numpy as np

from liegrad.data.errors import DataError
from liegrad.data.files.names import parse_name
from liegrad.data.files.table import Floats, Table
from liegrad.data.files.text.cells import HEMISPHERE, is_missing, to_float
from liegrad.data.files.text.table import TextTable

LATITUDE, LONGITUDE = ("lat", "latitude"), ("lon", "long", "lng", "longitude")
_SIDES = (("north", "south"), ("east", "west"))
_SIXTIETHS = {"min": 60, "minute": 60, "minutes": 60, "sec": 3600, "second": 3600, "seconds": 3600}
_SIDE_WORDS = {"hemisphere", "hem", "hemi", "ns", "ew", "n", "s", "e", "w"}


def sixtieths(name: str) -> int | None:
    """60 for a column such as lat_min, 3600 for lat_sec, and otherwise None."""
    return _SIXTIETHS.get("".join(_words(name)[-1:]))


def coordinates(table: Table, columns: list[int]) -> tuple[Floats, list[int]]:
    """(rows, 2) the signed latitude and longitude, and the other columns that they were completed from."""
    values, helpers = [], list[int]()
    for column, words, sides in zip(columns, (LATITUDE, LONGITUDE), _SIDES, strict=True):
        own = _signed_cells(table, column, sides)
        related = [i for i, name in enumerate(table.names) if i not in columns and set(_words(name)) & set(words)]
        parts = {i: part for i in related if (part := sixtieths(table.names[i]))}
        if parts and not np.nansum(own % 1):  # beside fractional degrees, lat_min is a minimum
            own = own + np.copysign(sum(table.numbers(i) / part for i, part in parts.items()), own)
            helpers += parts
        if (side := _side_column(table, column, related, sides)) is not None:
            signs = {sides[0][0]: 1.0, sides[1][0]: -1.0}
            own = np.abs(own) * [np.nan if is_missing(cell) else signs[cell[0].lower()] for cell in table.texts(side)]
            helpers.append(side)
        elif _counts_backwards(table.names[column], sides) and not (own < 0).any():
            own = -own
            table.note("hemisphere", f"{table.names[column]} counts {sides[1]}")
        values.append(own)
    return np.stack(values, axis=1), helpers


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _signed_cells(table: Table, column: int, sides: tuple[str, str]) -> Floats:
    """A column's numbers, of which some may be written as 33.9S."""
    cells = table.texts(column)
    if not any(map(HEMISPHERE.fullmatch, cells)):
        return table.numbers(column)
    signs, values = {sides[0][0].upper(): "", sides[1][0].upper(): "-"}, []
    for cell in cells:
        match = HEMISPHERE.fullmatch(cell)
        sign = match and signs.get(match[1] or match[4])
        values.append(to_float(cell if not match or sign is None else sign + (match[2] or match[3]), table.decimal))
    if isinstance(table, TextTable):
        table.reject(column, {row: cells[row] for row, value in enumerate(values) if value is None}, "a number")
    return np.array(values, dtype=np.float64)


def _side_column(table: Table, column: int, related: list[int], sides: tuple[str, str]) -> int | None:
    """The column that holds N and S, or E and W, for this one: by its name, or else as the next."""
    allowed = {*sides, sides[0][0], sides[1][0]}
    found = []
    for other in range(len(table.names)):
        cells = {cell.lower() for cell in set(table.texts(other)) if not is_missing(cell)}
        named = other in related or not _SIDE_WORDS.isdisjoint(_words(table.names[other]))
        if cells and cells <= allowed and (named or other == column + 1):
            found.append(other)
        elif cells & allowed and other in related:
            raise DataError(
                f"{table.path}: column {table.names[other]} gives hemispheres, but also has {min(cells - allowed)!r}. "
                "Correct the cell, or empty it to drop the row."
            )
    return min(found, key=lambda other: (other not in related, abs(other - column - 1)), default=None)


def _counts_backwards(name: str, sides: tuple[str, str]) -> bool:
    """Whether the header says that the numbers count south, or west: 'Longitude (°W)'."""
    words = {*_words(name), *parse_name(name).words}
    forward, backward = ({side, side[0]} & words for side in sides)
    return bool(backward) and not forward
