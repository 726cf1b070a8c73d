"""A vendor's text export, whose header is known, though a spreadsheet may have saved it in its own way."""

import re
from dataclasses import dataclass
from pathlib import Path

from liegrad.data.errors import NoPosesError
from liegrad.data.files.options import Options
from liegrad.data.files.report import listing
from liegrad.data.files.text.cells import is_comment, is_number
from liegrad.data.files.text.layout import Layout, decimal_mark, split
from liegrad.data.files.text.table import TextTable

_HEAD = 500
_SAMPLE = 200


@dataclass
class Export:
    """The lines of a file. `find` settles its delimiter."""

    path: Path
    lines: list[str]
    encoding: str
    options: Options
    delimiter: str = ","

    def find(self, pattern: str, start: int = 0, stop: int | None = _HEAD) -> int | None:
        """The index of the first line that has the pattern, in which "¦" stands for a break between cells."""
        wanted = re.compile(pattern.replace("¦", r"[\"' ]*[\t,;| ][\"' ]*"), re.IGNORECASE)
        for index, line in enumerate(self.lines[start:stop], start):
            if not line[:1].isdigit() and wanted.search(line[:100_000]):
                return index
        return None

    def delimit(self, index: int) -> None:
        """Take the delimiter from this line, which has many cells."""
        line = self.lines[index]
        mark = max("\t;|", key=line.count)
        self.delimiter = self.options.delimiter or (mark if line.count(mark) > 1 else "," if "," in line else " ")

    def cells(self, index: int) -> list[str]:
        """The cells of one line."""
        return split(self.lines[index], self.delimiter) if 0 <= index < len(self.lines) else []

    def above(self, index: int) -> int:
        """The nearest line before this one that is not empty, or -1."""
        return next((i for i in reversed(range(index)) if self.lines[i].strip(' \t,;|"')), -1)

    def number(self, name: str, stop: int) -> float | None:
        """The positive number that follows this name in the lines above ``stop``."""
        text = "\n".join(self.lines[:stop])
        match = re.search(rf"(?<![a-z_])(?:{name})[\"\t,;|: ]+(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)", text, re.IGNORECASE)
        return (match and float(match[1].replace(",", "."))) or None

    def is_data(self, index: int) -> bool:
        """Whether the line holds numbers and little else."""
        cells = [cell for cell in self.cells(index) if cell]
        return not is_comment(self.lines[index]) and sum(map(is_number, cells)) > max(1, len(cells) / 4)

    def sample(self, start: int, stop: int | None = None) -> list[list[str]]:
        """The cells of some lines of data, from all over this range."""
        lines = range(start, len(self.lines) if stop is None else stop)
        picks = sorted({*lines[:20], *lines[:: len(lines) // _SAMPLE + 1]})
        if rows := [self.cells(index) for index in picks if self.is_data(index)]:
            return rows
        raise NoPosesError(f"{self.path}: the file has no rows of data below line {start}.")

    def table(self, names: list[str], start: int, stop: int | None = None) -> TextTable:
        """The lines from ``start``, with these names. A column whose name is empty is passed over."""
        rows = self.sample(start, stop)
        width = max(len(names), sorted(map(len, rows))[len(rows) // 2])
        names = names + [""] * (width - len(names))
        least = max(i for i, name in enumerate(names) if name) + 1
        blank = frozenset(i for i, name in enumerate(names) if not name)
        decimal = self.options.decimal or decimal_mark(rows)
        layout = Layout(self.delimiter, decimal, start, width, least, names, blank, False)
        found = TextTable(self.path, self.lines if stop is None else [*self.lines[:stop], ""], self.encoding, layout)
        filled = (str(i + 1) for i in sorted(blank) if any(row[i : i + 1] > [""] for row in rows))
        found.note("unnamed columns", listing(filled))
        return found
