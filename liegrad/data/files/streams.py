"""Topics, files or sheets that each have their own clock, as one table whose rows are one stream after another."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liegrad.data.errors import DataError
from liegrad.data.files.table import Clock, Floats, Indices, Mask, Table


@dataclass
class Samples:
    """
    Attributes:
        stamps: (n,) nanoseconds.
        values: for each field that was asked for, (n,).
        lines: (n,) where each is in its file. None counts them from 1.
        clock: where the stamps came from, in words.
        faults, omitted, doubts: as in a `Table`. A sample that has no stamp is among the faults.
    """

    stamps: Indices
    values: Mapping[int, NDArray[Any]]
    lines: Indices | None = None
    clock: str = "the stamps of the samples"
    faults: dict[int, str] = field(default_factory=dict)
    omitted: dict[int, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


@dataclass
class Stream:
    """
    Attributes:
        fields: the names of its columns.
        fetch: called with the indices of the fields that are wanted as numbers, and of those wanted as text.
    """

    fields: list[str]
    fetch: Callable[[list[int], list[int]], Samples]


class StreamTable(Table):
    """A column is named "stream/field", and is empty in the rows of other streams. Only streams in use have rows."""

    def __init__(self, path: Path, streams: Mapping[str, Stream], format: str, description: str, place: str) -> None:
        names = [f"{name}/{own}" if name else own for name, one in streams.items() for own in one.fields]
        super().__init__(path, names, np.empty(0, np.int64), True, description)
        self.format, self.place, self._streams = format, place, streams
        self._owners = [(name, k) for name, stream in streams.items() for k in range(len(stream.fields))]
        self._loaded: dict[str, tuple[slice, Samples]] = {}

    def columns_of(self, stream: str, *fields: str) -> list[int]:
        """The columns of these fields of a stream. Empty unless it has them all."""
        own = self._streams[stream].fields if stream in self._streams else []
        return [self._owners.index((stream, own.index(f))) for f in fields] if set(fields) <= set(own) else []

    def stream_of(self, column: int) -> str:
        """The name of the stream that a column belongs to."""
        return self._owners[column][0]

    @property
    def loaded(self) -> list[str]:
        """The names of the streams that are in use."""
        return list(self._loaded)

    def load(self, numbers: Collection[int], texts: Collection[int]) -> None:
        self._loaded, self.faults, self.omitted, rows = {}, {}, {}, 0
        for name in dict.fromkeys(self.stream_of(column) for column in sorted({*numbers, *texts})):
            wanted = ([self._owners[c][1] for c in kind if self.stream_of(c) == name] for kind in (numbers, texts))
            samples = self._streams[name].fetch(*wanted)
            self.faults |= {rows + row: reason for row, reason in samples.faults.items()}
            self.omitted |= {rows + row: reason for row, reason in samples.omitted.items()}
            self.doubts += samples.doubts
            self._loaded[name] = slice(rows, rows := rows + len(samples.stamps)), samples
        parts = [samples for _, samples in self._loaded.values()]
        self.lines = np.concatenate([np.arange(len(s.stamps)) + 1 if s.lines is None else s.lines for s in parts])

    def clock(self) -> Clock:
        stamps = np.concatenate([samples.stamps for _, samples in self._loaded.values()])
        known = np.ones(len(stamps), dtype=bool)
        known[list(self.faults)] = False
        clocks = {name: samples.clock for name, (_, samples) in self._loaded.items()}
        named = [f"{clock} in {name}" if name else clock for name, clock in clocks.items()]
        return Clock(stamps, known, "; ".join(named) if len(set(clocks.values())) > 1 else next(iter(clocks.values())))

    def rows_of(self, column: int) -> Mask:
        own = np.zeros(len(self), dtype=bool)
        own[self._loaded[self.stream_of(column)][0]] = True
        return own

    def numbers(self, column: int) -> Floats:
        name, own = self._owners[column]
        rows, samples = self._loaded[name]
        values = np.full(len(self), np.nan)
        try:
            values[rows] = samples.values[own]
        except (TypeError, ValueError):
            raise DataError(f"{self.path}: {self.names[column]} holds text, not numbers.") from None
        return values

    def texts(self, column: int) -> list[str]:
        name, own = self._owners[column]
        rows, samples = self._loaded[name]
        cells = [""] * len(self)
        cells[rows] = map(str, samples.values[own].tolist())
        return cells
