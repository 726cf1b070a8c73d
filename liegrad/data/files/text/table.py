"""Tables in text files. Rows are sorted from comments and damage here; pandas parses the cells."""

import contextlib
import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from liegrad.data.errors import DataError
from liegrad.data.files.names import parse_name
from liegrad.data.files.report import listing
from liegrad.data.files.summaries import summary_rows
from liegrad.data.files.table import Floats, Mask, Table
from liegrad.data.files.text.cells import in_degrees, is_comment, is_missing, to_float, unescaped
from liegrad.data.files.text.decoding import read_lines
from liegrad.data.files.text.layout import DATE_AND_TIME, Layout, split

_SEPARATOR = "\x1f"  # between cells that were in quotes, and so may hold the file's own delimiter
_CHUNK = 50_000
_DELIMITERS = {" ": "spaces", "\t": "tabs", ",": "commas", ";": "semicolons"}
_ROW_STARTS = frozenset("0123456789-+.")


class TextTable(Table):
    """
    Attributes:
        preamble: the lines above the data.
        unfinished: whether the last row lacks its newline, as when a logger was stopped in mid-row.
    """

    def __init__(self, path: Path, lines: list[str], encoding: str, layout: Layout) -> None:
        self.layout, self.decimal = layout, layout.decimal
        self.preamble = "\n".join(lines[: layout.start])
        self._numbers: dict[int, Floats] = {}
        self._texts: dict[int, list[str]] = {}
        header = layout.header or [""] * layout.width
        self._cells = [i for i, name in enumerate(header) if name or i not in layout.blank]
        names = [unescaped(header[i]) or str(k + 1) for k, i in enumerate(self._cells)]
        words = [encoding, _DELIMITERS.get(layout.delimiter, repr(layout.delimiter))]
        words += ["decimal commas"] * (layout.decimal == ",") + ["no header"] * (not layout.header)
        words += [f"data from line {layout.start + 1}"]
        super().__init__(path, names, np.empty(0, np.int64), bool(layout.header), ", ".join(words))
        if "Latin-1" in encoding:
            self.advice = " The file is not UTF-8: if names look garbled, set encoding."
        self._sort_rows(lines)
        self.unfinished = bool(len(self) and self.lines[-1] == len(lines))
        sample = [row.split(self._delimiter) for row in self._rows[:: len(self) // 20 + 1]]
        for column, cell in enumerate(self._cells):  # degree signs in the cells are the column's unit
            if any(in_degrees(row[cell].strip()) for row in sample) and not parse_name(names[column]).unit:
                names[column] += " [deg]"

    def _sort_rows(self, lines: list[str]) -> None:
        layout = self.layout
        body = lines[layout.start :]
        self._delimiter, spaced = layout.delimiter, layout.delimiter == " "
        if spaced and any(DATE_AND_TIME.search(line) for line in body[:100]):
            body = [DATE_AND_TIME.sub(r"\1T", line) for line in body]
        filler = ' \t"' + layout.delimiter
        body = [
            line if line[:1] in _ROW_STARTS or (line.strip(filler) and not is_comment(line)) else "" for line in body
        ]
        if any('"' in line for line in body):
            body, self._delimiter, spaced = list(self._unquoted(body)), _SEPARATOR, False
        elif spaced and _is_unevenly_spaced("\n".join(["", *body, ""])):
            body = [" ".join(line.partition(" #")[0].split()) for line in body]
        kept = [i for i, line in enumerate(body) if line]
        if len(kept) + 1 < len(body):
            comments = [layout.start + i + 1 for i, line in enumerate(body) if not line]
            comments = [number for number in comments if is_comment(lines[number - 1])]
            self.note("comments", f"line {listing(map(str, comments), 5)}" * bool(comments))
        self._rows = rows = [body[i] for i in kept]
        self.lines = np.array(kept, dtype=np.int64) + layout.start + 1
        widths = np.array([row.count(self._delimiter) + 1 for row in rows], dtype=np.int64)
        headers = {tuple(split(line, layout.delimiter)) for line in lines[: layout.start]}
        overfull = []
        suspects = (row for row, line in enumerate(rows) if "otal" in line or "OTAL" in line)
        for row, reason in summary_rows(len(rows), lambda row: rows[row].split(self._delimiter), suspects).items():
            self.faults[row], rows[row] = reason, self._delimiter * (layout.width - 1)
            widths[row] = layout.width
        for row in np.flatnonzero(widths != layout.width).tolist():
            cells = rows[row].split(self._delimiter)
            if len(cells) < layout.least or any(cell.strip() for cell in cells[layout.width :]):
                self.faults[row] = f"{len(cells)} cell{'s' * (len(cells) > 1)} in place of {layout.width}"
                overfull += [row] * (len(cells) > layout.width)
                cells = []
            rows[row] = self._delimiter.join((cells + [""] * layout.width)[: layout.width])
        if layout.header:  # files that were joined end to end repeat it
            for row, line in enumerate(rows):
                if line[0] not in _ROW_STARTS and tuple(map(str.strip, line.split(self._delimiter))) in headers:
                    self.faults[row], rows[row] = "the header again", self._delimiter * (layout.width - 1)
        if self._too_many(overfull):
            raise self.error(
                overfull[0],
                f"{self.faults[overfull[0]]}. Correct the row, and put text that holds the delimiter in quotes.",
            )

    def _unquoted(self, body: list[str]) -> Iterator[str]:
        """The lines without quotes. A row that runs over several lines is followed by empty ones."""
        delimiter = self.layout.delimiter
        source = [line.replace("\t", " ").strip() for line in body] if delimiter == " " else body
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        done = 0
        try:
            for cells in reader:
                swallowed = (split(line, delimiter) for line in body[done + 1 : reader.line_num])
                if any(len(row) >= max(self.layout.width, 3) for row in swallowed):
                    raise csv.Error
                yield _SEPARATOR.join(cells) if any(cells) else ""
                yield from [""] * (reader.line_num - done - 1)
                done = reader.line_num
        except csv.Error:
            line = self.layout.start + done + 1
            raise DataError(f"{self.path}, line {line}: a quote opens here and is not closed. Remove it.") from None

    def _too_many(self, rows: Collection[int]) -> bool:
        """A footer, or one garbled row in a hundred, is damage to drop. More is a sign of a misread."""
        return sum(row != len(self) - 1 for row in rows) > len(self) / 100

    def column(self, cell: int) -> int:
        """The column of a row's cell, counted from 0. Empty cells without a name are no columns."""
        return self._cells.index(cell)

    def peek(self, column: int) -> Iterator[str]:
        """A column's cells one at a time, before the table is loaded."""
        return (row.split(self._delimiter)[self._cells[column]].strip() for row in self._rows)

    def sample(self, rows: Sequence[int]) -> list[Sequence[str]]:
        cells = [self._rows[row].split(self._delimiter) for row in rows]
        return [[row[cell].strip() for row in cells] for cell in self._cells]

    def blanks(self, rows: int) -> Mask:
        cells = [[not cell.strip() for cell in row.split(self._delimiter)] for row in self._rows[:rows]]
        return np.array(cells, dtype=bool).reshape(-1, self.layout.width)[:, self._cells]

    def load(self, numbers: Collection[int], texts: Collection[int]) -> None:
        texts = set(texts) - self._texts.keys()
        numbers = set(numbers) - texts - self._texts.keys() - self._numbers.keys()
        if not numbers and not texts:
            return
        parts: dict[int, list[Floats]] = {column: [] for column in numbers}
        unreadable: dict[int, dict[int, str]] = {column: {} for column in numbers}
        self._texts |= {column: [] for column in texts}
        for start in range(0, len(self), _CHUNK):
            frame = pd.read_csv(
                io.BytesIO("\n".join([*self._rows[start : start + _CHUNK], ""]).encode()),
                sep=self._delimiter,
                decimal=self.decimal,
                header=None,
                names=range(self.layout.width),
                usecols=[self._cells[column] for column in (*numbers, *texts)],
                dtype={self._cells[column]: object for column in texts},
                quoting=csv.QUOTE_NONE,
                skip_blank_lines=False,
                low_memory=False,
            )
            for column in texts:
                cells = frame[self._cells[column]].tolist()
                self._texts[column] += [cell.strip() if isinstance(cell, str) else "" for cell in cells]
            for column in numbers:
                values = frame[self._cells[column]]
                if values.dtype.kind in "fiub":
                    parts[column].append(values.to_numpy(dtype=np.float64))
                else:
                    parts[column].append(self._convert(list(map(str, values.tolist())), start, unreadable[column]))
        for column in sorted(numbers):
            self._numbers[column] = np.concatenate(parts[column])
            self.reject(column, unreadable[column], "a number")

    def numbers(self, column: int) -> Floats:
        if column not in self._numbers:
            unreadable: dict[int, str] = {}
            self._numbers[column] = self._convert(self._texts[column], 0, unreadable)
            self.reject(column, unreadable, "a number")
        return self._numbers[column]

    def texts(self, column: int) -> list[str]:
        return self._texts[column]

    def _convert(self, cells: list[str], start: int, unreadable: dict[int, str]) -> Floats:
        if self.decimal == "." and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                return np.fromiter(map(float, cells), np.float64, len(cells))
        values = [to_float(cell, self.decimal) for cell in cells]
        unreadable |= {start + i: cells[i].strip() for i, value in enumerate(values) if value is None}
        return np.array(values, dtype=np.float64)

    def reject(self, column: int, cells: dict[int, str], expected: str) -> None:
        """Mark the rows whose cell in this column is not what it should be; raise if they are many."""
        for row, cell in cells.items():
            self.faults.setdefault(row, f"{cell[:40]!r} in column {self.names[column]} is not {expected}")
        if self._too_many(cells):
            row, cell = next(iter(cells.items()))
            fix = "Correct the cell, or empty it to drop the row."
            if expected == "a number" and re.fullmatch(r"[-+]?[\d.,]*[.,][\d.,]*", cell):
                fix = f"The decimal mark is {self.decimal!r}: save without thousands separators, or set decimal."
            elif expected == "a number" and re.search(r"\d", cell):
                fix = "Write plain numbers such as -1.5, with units in the header."
            raise self.error(row, f"{cell[:40]!r} in column {self.names[column]} is not {expected}. {fix}")


def _is_unevenly_spaced(text: str) -> bool:
    return any(mark in text for mark in ("\t", "#", "  ", " \n", "\n "))


def read_column(path: Path) -> TextTable:
    """A file with one time stamp a line, and perhaps a heading."""
    lines, encoding = read_lines(path, None)
    filled = [i for i, line in enumerate(lines) if line.strip() and not is_comment(line)]
    if not filled:
        raise DataError(f"{path}: the times file is empty.")
    first = lines[filled[0]].strip()
    header = [] if re.match(r"\"?[-+.]?\d", first) or is_missing(first) else [first]
    decimal = "," if any(re.fullmatch(r"\s*\d+,\d+(e.\d+)?\s*", lines[i], re.I) for i in filled[:100]) else "."
    layout = Layout(";", decimal, filled[0] + len(header), 1, 1, header, frozenset(), False)
    table = TextTable(path, lines, encoding, layout)
    table.rename(header or ["time"])
    table.load((), [0])
    return table
