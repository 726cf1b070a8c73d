"""Named columns of any origin, with the line that each row came from."""

import fnmatch
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liegrad.data.errors import DataError, MissingColumnError
from liegrad.data.files.names import fold, parse_name
from liegrad.data.files.options import suggestion
from liegrad.data.files.report import listing

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Attribute(NamedTuple):
    """Something that a file states about an array or a group, or with an empty ``owner`` about all of its data.

    ``encloses`` says that the owner holds the whole table, so that the columns' names may lack it.
    """

    owner: str
    key: str
    value: str
    encloses: bool = False

    def __str__(self) -> str:
        return f"{self.owner}:" * bool(self.owner) + f"{self.key} = {self.value}"


@dataclass
class Clock:
    """
    Attributes:
        ticks: (rows,) int64 nanoseconds where the stamps are large, else float64 seconds.
        known: (rows,) false where a row has no stamp.
        description: where the stamps came from, in words.
        doubt: a guess that the user should check.
    """

    ticks: NDArray[np.int64] | Floats
    known: Mask
    description: str
    doubt: str | None = None

    @property
    def per_second(self) -> float:
        return 1e9 if self.ticks.dtype.kind == "i" else 1.0

    def nanoseconds(self, rows: Indices | Mask) -> Indices:
        """The stamps of these rows, which must be known."""
        ticks = self.ticks[rows]
        return (ticks if ticks.dtype.kind == "i" else np.round(ticks * 1e9)).astype(np.int64)


class Table(ABC):
    """Rows stay in place even when they are unreadable, so that row k still belongs to stamp k of a times file.

    Attributes:
        names: one for each column. They are "1", "2", ... where `named` is false.
        lines: (rows,) where each row is in the file.
        arrays: names that stand for several columns.
        faults: row -> why it could not be read, or is no sample.
        omitted: row -> why it has no pose, where that is in the nature of the format and needs no warning.
        notes: heading -> what else the file holds or states, and what became of it. `inspect` prints them.
        description: the encoding, delimiter and so on, in words.
        format: the format's name. None until the columns of a text file have been looked at.
        stated: values of options that the file's header or its format give. The user's own come first.
        bodies: name -> role -> columns, where the format knows them. Three roles are no options: "frame" counts samples
            at the rate, "residual" is negative where the body was lost, and "resets" change where an estimate jumped.
        offered: role -> columns of a joined file, which are taken if the poses' own have none; and "body" and
            "world", which the poses' file had before it was joined.
        wrap: the count at which "frame" starts again from 0.
        doubts: guesses that the user should check.
        ignored: the attributes that were not used.
    """

    place = "line"
    decimal = "."
    format: str | None = None
    wrap: float | None = None
    advice = ""  # added to the message about an absent column
    together = False  # whether the tables of this file were asked for as bodies that share a clock

    def __init__(self, path: Path, names: list[str], lines: Indices, named: bool, description: str) -> None:
        self.path, self.names, self.lines, self.named, self.description = path, names, lines, named, description
        self.arrays: dict[str, list[int]] = {}
        self.faults: dict[int, str] = {}
        self.omitted: dict[int, str] = {}
        self.notes: dict[str, str] = {}
        self.stated: dict[str, Any] = {}
        self.bodies: dict[str, dict[str, list[int]]] = {}
        self.offered: dict[str, list[int]] = {}
        self.doubts: list[str] = []
        self.ignored: list[Attribute] = []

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

    def clock(self) -> Clock | None:
        """The stamps of the loaded rows, if the format keeps them apart from the columns."""
        return None

    def rows_of(self, column: int) -> Mask | None:
        """(rows,) where the column's own topic or file has a sample. None if the table is all of one."""
        return None

    def blanks(self, rows: int) -> Mask:
        """(at most rows, columns) which cells of the first rows are empty."""
        return np.zeros((0, len(self.names)), dtype=bool)

    def sample(self, rows: Sequence[int]) -> list[Sequence[str]]:
        """Each column's cells in a few rows, without loading it. Nothing if the rows are of several streams."""
        return []

    def note(self, heading: str, text: str) -> None:
        """Add to the notes under a heading. An empty text adds nothing."""
        if text and text not in self.notes.get(heading, ""):
            self.notes[heading] = f"{self.notes[heading]}; {text}" if heading in self.notes else text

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
                pattern = re.sub(r"\[(?=[*?]\])", "[[]", fold(name))  # output[*] means the brackets
                found = [i for i, own in enumerate(self.names) if fnmatch.fnmatchcase(fold(own), pattern)]
                return found or self._within(name)
        return self._within(name)

    def _within(self, name: str) -> list[int]:
        """The columns that ``name`` stands for in the one group, topic or joined file that has it."""
        arrays = [columns for key, columns in self.arrays.items() if key.endswith(f"/{name}")]
        if len(arrays) == 1:
            return arrays[0]
        tails = {i: own.rpartition("/") for i, own in enumerate(self.names)}
        found = [i for i, (_, _, tail) in tails.items() if fnmatch.fnmatchcase(fold(tail), fold(name)) or tail == name]
        return found if len({tails[i][0] for i in found}) == 1 else []

    def require(self, name: str, option: str) -> list[int]:
        """As `find`, but an absent column is an error that names the option which asked for it."""
        if found := self.find(name):
            return found
        hint = f" Several names go in brackets: [{name}]." if "," in name else suggestion(name, self.names)
        raise MissingColumnError(
            f"{self.path}: no column {name!r}, which {option} asks for.{hint} "
            f"The columns are {listing(self.names, 8 if hint else 60)}.{self.advice}"
        )
