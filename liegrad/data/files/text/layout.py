"""How a text table is laid out: its delimiter, decimal mark and header, and where the data starts."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.names import TIME, fold, has_orientation, has_vector, parse_name, time_columns
from liegrad.data.files.options import Options
from liegrad.data.files.text.cells import is_comment, is_missing, is_number
from liegrad.data.files.units import unit_of

_SAMPLE = 100  # lines from the top, and as many again from all over the file
_LONGEST_PREAMBLE = 2000
DATE_AND_TIME = re.compile(r"(\d{4}-\d\d-\d\d) (?=\d\d:)")
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Layout:
    """
    Attributes:
        delimiter: " " stands for any run of spaces and tabs.
        start: the index of the first line below the header and its units.
        width: how many cells a row has.
        least: how many it must have. Columns of text, or empty ones, may be left off the end.
        header: a name for each column, or nothing.
        blank: columns that are empty throughout the sample.
        counted: whether the first column counts 0, 1, 2 or 1, 2, 3.
    """

    delimiter: str
    decimal: str
    start: int
    width: int
    least: int
    header: list[str]
    blank: frozenset[int]
    counted: bool


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, trimmed."""
    if delimiter == " ":
        line = DATE_AND_TIME.sub(r"\1T", line).replace("\t", " ").strip()
        if '"' not in line:
            return line.split()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def with_empty_cells(lines: list[str]) -> list[str]:
    """The lines with tabs in place of spaces, if each single space parts two cells and some cells are empty.

    That shows where the rows have as many spaces as their header, but fewer words.
    """
    head = (
        (i, line) for i, line in enumerate(lines[:_SAMPLE]) if line[:1].isalpha() and not re.search("[\t,;]|  ", line)
    )
    for index, header in head:
        rows = [line for line in lines[index + 1 : index + _SAMPLE] if line]
        fitting = [row for row in rows if row.count(" ") == header.count(" ") > 2 and "\t" not in row]
        if len(fitting) >= max(2, len(rows) - 1) and any(len(row.split()) < len(header.split()) for row in fitting):
            return lines[:index] + [line.replace(" ", "\t") for line in lines[index:]]
    return lines


def find_layout(path: Path, lines: list[str], options: Options) -> Layout:
    """Work the layout out from a sample of the lines."""
    picks = sorted({*range(min(_SAMPLE, len(lines))), *range(0, len(lines), len(lines) // _SAMPLE + 1)})
    sample = [lines[i][:100_000] for i in picks if lines[i].strip() and not is_comment(lines[i])]
    delimiter = options.delimiter or _delimiter(sample, options.fewest)
    rows = _numeric_rows(sample, delimiter, options.fewest)
    if not rows and sample:  # a time and one input, to be joined to poses
        delimiter = options.delimiter or _delimiter(sample, 2)
        rows = _numeric_rows(sample, delimiter, 2) if _names_a_time(sample[0], delimiter) else []
    if not rows:
        raise _no_table(path, lines, sample, options.fewest)
    width = _usual_width(rows)[0]
    rows = [row for row in rows if len(row) == width]
    columns = list(zip(*rows, strict=True))
    numeric = [i for i, cells in enumerate(columns) if _holds_numbers(cells)]
    if not numeric:
        raise _no_table(path, lines, sample, options.fewest)
    least = numeric[-1] + 1
    head = lines[:_LONGEST_PREAMBLE]
    first = next((i for i, line in enumerate(head) if _is_data(line, delimiter, numeric)), len(head))
    if first == len(lines):
        raise _no_table(path, lines, sample, options.fewest)
    top = [split(line, delimiter)[0] for line in lines[first : first + 5] if _is_data(line, delimiter, numeric)]
    counted = all(cell.isdecimal() and len(cell) < 10 for cell in top) and len(top) > 1
    counted = counted and [int(cell) - int(top[0]) for cell in top] == list(range(len(top)))
    header, start = _header(path, lines[:first], delimiter, width, least, counted, options)
    width = max(width, len(header))
    blank = frozenset(i for i in range(width) if i >= len(columns) or not any(columns[i]))
    header += [""] * (width - len(header)) if header else []
    decimal = options.decimal or decimal_mark(rows)
    return Layout(delimiter, decimal, start, width, least, header, blank, counted)


def _no_table(path: Path, lines: list[str], sample: list[str], fewest: int) -> DataError:
    if not any(line.strip() for line in lines):
        return NoPosesError(f"{path}: the file is empty.")
    if len(sample) <= 1:
        return NoPosesError(f"{path}: the file has no rows of data.")
    if cell := re.search(r"[\[(]\s*(?:[-+]?[\d.]+(?:e.\d+)?[ ,;]+){2,}[-+]?[\d.]+(?:e.\d+)?\s*[\])]", sample[-1]):
        return NoPosesError(
            f"{path}: a cell holds a whole vector, {cell[0][:60]}. Give each number a column of its own."
        )
    return NoPosesError(
        f"{path}: found no table of numbers; a line reads {sample[len(sample) // 2][:60]!r}. "
        + "A pose takes at least three numbers a row. " * (fewest == 3)
        + "If they have an unusual separator, set delimiter."
    )


def _names_a_time(line: str, delimiter: str) -> bool:
    cells = split(line, delimiter)
    return any(parse_name(cell).key in TIME for cell in cells) or (len(cells) == 2 and bool(time_columns(cells)))


def _numeric_rows(sample: list[str], delimiter: str, fewest: int) -> list[list[str]]:
    rows = (split(line, delimiter) for line in sample)
    return [row for row in rows if sum(is_number(cell) or cell.lower() == "nan" for cell in row) >= fewest]


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """The commonest number of cells (the larger of equals), and how many rows have it."""
    return max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(0, 0))


def _holds_numbers(cells: tuple[str, ...]) -> bool:
    numbers = sum(is_number(cell) or cell.lower() == "nan" for cell in cells)
    return numbers > sum(not is_number(cell) and not is_missing(cell) for cell in cells)


def _delimiter(sample: list[str], fewest: int) -> str:
    """The delimiter that yields the most numbers. Spaces must win clearly, since notes hold them too."""
    rows = {delimiter: _numeric_rows(sample, delimiter, fewest) for delimiter in ";\t|, "}
    score = {key: sum(is_number(cell) for row in value for cell in row) for key, value in rows.items()}
    best = max(";\t|,", key=lambda delimiter: score[delimiter] * (0.6 if delimiter == "," else 1))
    if score[best] <= 0.7 * score[" "]:
        return " "
    if best == "\t":  # either a delimiter, where two in a row enclose an empty cell, or just white space
        mixed = any(re.fullmatch(r"\S*\d[.,]\d\S* +[-+]?\d\S*", cell) for row in rows[best] for cell in row)
        if mixed or _usual_width(rows[" "])[1] > _usual_width(rows[best])[1]:
            return " "
    return best


def decimal_mark(rows: list[list[str]]) -> str:
    """The mark of most numbers, leaving aside those like 1,234 that could be either."""
    numbers = [cell for row in rows for cell in row if is_number(cell)]
    clear = [cell for cell in numbers if not _COULD_BE_THOUSANDS.fullmatch(cell) and ("," in cell or "." in cell)]
    return "," if sum(("," in cell) - ("." in cell) for cell in clear or numbers) > 0 else "."


def _is_data(line: str, delimiter: str, numeric: list[int]) -> bool:
    if is_comment(line):
        return False
    row = split(line, delimiter)
    if len(row) > 4 and [cell for cell in row if cell] == list(map(str, range(len(row) - (not row[0])))):
        return False  # pandas' header for columns without names
    cells = [row[i] for i in numeric if i < len(row) and row[i]]
    values = sum(is_number(cell) or is_missing(cell) for cell in cells)
    enough = values > max(len(numeric) / 2, len(cells) - 2)
    return enough and any(is_number(c) or "n" in c.lower() for c in cells)


def _header(
    path: Path, preamble: list[str], delimiter: str, width: int, least: int, counted: bool, options: Options
) -> tuple[list[str], int]:
    """The column names among the lines above the data, and the index of the line where the data starts."""
    asked = {fold(name) for name in options.named_columns}
    candidates = [i for i in reversed(range(len(preamble))) if preamble[i].strip(" \t,;|")]
    fallback: tuple[list[str], int] | None = None
    for index in candidates:
        below = _below(preamble, index, delimiter)
        for names in _readings(preamble[index], delimiter):
            words = sum(bool(name) and not is_number(name) and not is_missing(name) for name in names)
            if counted and len(names) == width - 1 < least and names[0]:  # R writes no name above its row names
                names = ["", *names]
            fits = least <= len(names) and len(_trim(names)) <= width + 8 * (delimiter != " ")
            if not fits or words < min(options.fewest, least):
                continue
            names = _with_groups(names, preamble[index - 1] if index else "", delimiter)
            names, start = _with_units(names, below, index + 1)
            known = has_orientation(names) or has_vector(names) or any(fold(name) in asked for name in names)
            whole = options.fewest < 3 and words == width == len(split(preamble[index], delimiter))
            known |= whole and (delimiter != " " or (index == candidates[0] and not is_comment(preamble[index])))
            if known and (len(_trim(names)) <= width or not is_comment(preamble[index])):
                return names, start
            if not fallback and not is_comment(preamble[index]) and not _are_units(names) and words >= least / 2:
                fallback = names, start
    for index in candidates:
        names = next(iter(_readings(preamble[index], delimiter)))
        if has_orientation(names) and not is_comment(preamble[index]) and not options.names:
            hint = "If commas are also the decimal mark, save it with semicolons." if delimiter == "," else ""
            raise DataError(
                f"{path}, line {index + 1}: the header has {len(_trim(names))} names, but the rows have {width} "
                f"values. Correct the header, or set names. {hint}".strip()
            )
    if fallback:
        return fallback
    broken = takewhile(
        lambda i: _is_broken_row(preamble[i], delimiter), (i for i in candidates if not is_comment(preamble[i]))
    )
    return [], min(broken, default=len(preamble))


def _is_broken_row(line: str, delimiter: str) -> bool:
    cells = [cell for cell in split(line, delimiter) if cell]
    if len(cells) > 4 and cells == list(map(str, range(len(cells)))):
        return False
    return sum(is_number(cell) or is_missing(cell) for cell in cells) > len(cells) / 2


def _readings(line: str, delimiter: str) -> list[list[str]]:
    """The ways to split a header. A comment above the data often has a separator of its own."""
    if comment := is_comment(line):
        line = re.sub(r"^\s*(\"?)[#%/]+ *(?:[A-Za-z ]+: +)?", r"\1", line)
    spaced = re.findall(r"[^\s\"]+(?: +[\[(][^\])]*[\])])?|(?<=\")[^\"\s][^\"]*(?=\")", line)
    readings = [split(line, " ") if '"' in line else spaced] if delimiter == " " else [split(line, delimiter)]
    if delimiter == "\t":  # names aligned by runs of tabs
        readings += [spaced]
    if comment or delimiter == " ":
        readings += [split(line, ","), split(line, "\t"), spaced]
    return readings


def _trim(names: list[str]) -> list[str]:
    return names[: max((i + 1 for i, name in enumerate(names) if name), default=0)]


def _below(preamble: list[str], index: int, delimiter: str) -> list[str]:
    return _readings(preamble[index + 1], delimiter)[0] if index + 1 < len(preamble) else []


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip("-1[]() ")]
    units = sum(bool(unit_of(cell)) or cell[0] in "[(" for cell in filled)
    return units >= len(filled) / 3 and (units > 0 or "-" in cells) and not any(map(is_number, filled))


def _with_units(names: list[str], below: list[str], start: int) -> tuple[list[str], int]:
    """Join a row of units to the names above it."""
    if not _are_units(below):
        return names, start
    units = [unit_of(cell) for cell in below] + [None] * len(names)
    pairs = zip(names, units, strict=False)
    return [
        f"{name} [{unit}]" if name and unit not in (None, parse_name(name).unit) else name for name, unit in pairs
    ], start + 1


def _with_groups(names: list[str], above: str, delimiter: str) -> list[str]:
    """Tell X, Y, Z, W, X, Y, Z apart by the row above them, as motion-capture software writes it."""
    keys = [parse_name(name).key for name in names]
    if delimiter == " " or keys.count("x") < 2:
        return names
    joined, group = [], ""
    for name, key, cell in zip(names, keys, split(above, delimiter) + [""] * len(names), strict=False):
        group = cell or group
        joined.append(f"{group} {name}".strip() if key in ("x", "y", "z", "w") else name)
    return joined
