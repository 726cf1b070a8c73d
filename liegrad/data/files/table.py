"""Named columns of any origin, with the line that each row came from."""

import fnmatch
from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from liegrad.data.errors import DataError
from liegrad.data.files.names import fold, parse_name
from liegrad.data.files.options import suggestion
from liegrad.data.files.report import listing

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Table(ABC):
    """Rows stay in place even when they are unreadable, so that row k still belongs to stamp k of a times file.

    Attributes:
        names: one for each column. They are "1", "2", ... where `named` is false.
        lines: (rows,) where each row is in the file.
        arrays: names that stand for several columns.
        faults: row -> why it could not be read.
        description: the encoding, delimiter and so on, in words.
    """

    place = "line"
    decimal = "."
    advice = ""  # added to the message about an absent column

    def __init__(self, path: Path, names: list[str], lines: Indices, named: bool, description: str) -> None:
        self.path, self.names, self.lines, self.named, self.description = path, names, lines, named, description
        self.arrays: dict[str, list[int]] = {}
        self.faults: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self.lines)

    @abstractmethod
    def load(self, numbers: Collection[int], texts: Collection[int]) -> None:
        """Say which columns will be asked for, and in which form, so that one pass can parse them all."""

    @abstractmethod
    def numbers(self, column: int) -> Floats:
        """(rows,) NaN where there is no number."""

    @abstractmethod
    def texts(self, column: int) -> list[str]:
        """Each row's cell, trimmed."""

    def error(self, row: int | np.integer, message: str) -> DataError:
        """An error that points at a row."""
        return DataError(f"{self.path}, {self.place} {self.lines[row]}: {message}")

    def labels(self, columns: Collection[int]) -> str:
        """The names of some columns, for a message."""
        return listing(self.names[column] for column in columns)

    def rename(self, names: Collection[str]) -> None:
        """Replace the header."""
        if len(names) != len(self.names):
            raise DataError(f"{self.path}: names has {len(names)} entries, but the file has {len(self.names)} columns.")
        self.names, self.named = list(names), True

    def find(self, name: str) -> list[int]:
        """The columns that a name or a glob stands for. Letter case, punctuation and units need not agree."""
        if name in self.arrays:
            return self.arrays[name]
        for form in (str, fold, lambda text: parse_name(text).key):
            if form(name) and (found := [i for i, own in enumerate(self.names) if form(own) == form(name)]):
                if len(found) > 1:
                    raise DataError(
                        f"{self.path}: {name!r} fits columns {listing(str(i + 1) for i in found)} "
                        f"({self.labels(found)}). Rename them in the file, or set names."
                    )
                return found
            if form is fold and set(name) & set("*?"):
                return [i for i, own in enumerate(self.names) if fnmatch.fnmatchcase(fold(own), fold(name))]
        return []

    def require(self, name: str, option: str) -> list[int]:
        """As `find`, but an absent column is an error that names the option which asked for it."""
        if found := self.find(name):
            return found
        hint = f" Several names go in brackets: [{name}]." if "," in name else suggestion(name, self.names)
        raise DataError(
            f"{self.path}: no column {name!r}, which {option} asks for.{hint} "
            f"The columns are {listing(self.names, 8 if hint else 60)}.{self.advice}"
        )
