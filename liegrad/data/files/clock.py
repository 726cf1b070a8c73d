"""Time stamps, kept exact: float64 resolves only a quarter of a microsecond at today's Unix time."""

import decimal
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import compress, repeat
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liegrad.data.errors import DataError, MissingFileError, NoClockError
from liegrad.data.files.names import parse_name, time_columns
from liegrad.data.files.options import Options
from liegrad.data.files.roles import Roles
from liegrad.data.files.table import Clock, Floats, Indices, Mask, Table
from liegrad.data.files.text.cells import is_missing, plain_number
from liegrad.data.files.text.table import TextTable, read_column
from liegrad.data.files.units import SECONDS, unit_of

_UNIX_TIMES = (6e8, 4.2e9)  # 1989 to 2103
_DAY_COUNTS = ((2e4, 8e4), (7.1e5, 7.7e5), (2.43e6, 2.49e6))  # our era in a spreadsheet, in MATLAB and as Julian days
_LATEST = 9.2e9  # seconds that fit into int64 nanoseconds
_FLOAT_SUFFICES = 1e5  # seconds; below this float64 is far finer than a nanosecond
_EXACT = decimal.Context(prec=40)
_DATE = re.compile(r"\d+:\d\d|\d+[-/.]\d+[-/.]\d+ |\d+[-/]\d+[-/]\d+|\d\d?\.\d\d?\.\d{4}|\d{8}T\d|\d+[ -][A-Za-z]{3}")
_DURATION = re.compile(r"\d+ days? \d+:\d\d:\d\d(\.\d+)?|[0-5]?\d:\d\d\.\d+")  # the second is minutes and seconds
_DAYS = ("%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y")


def read_clock(table: Table, roles: Roles, ids: Indices, options: Options) -> Clock:
    """The stamps of a table's rows, whose recordings are `ids`: from a rate, its own time column, or a times file."""
    if (own := table.clock()) is not None and not (options.rate or options.times or options.columns.get("time")):
        return own
    if options.rate:
        frame = roles.columns.get("frame")
        counts = table.numbers(frame[0]) if frame else np.arange(len(table), dtype=np.float64)
        if frame and table.wrap:
            counts, known = counts.copy(), np.isfinite(counts)
            counts[known] += table.wrap * np.cumsum(np.diff(counts[known], prepend=0) < -table.wrap / 2)
        what = table.labels(frame) if frame else "row number"
        return Clock(counts / options.rate, np.abs(counts) < _LATEST * options.rate, f"{what} at {options.rate:g} Hz")
    if len(columns := roles.columns.get("time", [])) == 2:
        whole, part = (table.numbers(column) for column in columns)
        known = (np.abs(whole) < _LATEST) & (np.abs(part) < 1e10)
        ticks = np.where(known, whole, 0).astype(np.int64) * 10**9 + np.where(known, part, 0).astype(np.int64)
        return Clock(ticks, known, f"{table.labels(columns)} (s, ns)")
    if columns:
        return _stamps(table, columns[0], ids, roles.format, options)
    times = read_column(path := _times_file(table, roles, options))
    if len(times) != len(table):
        raise DataError(
            f"{table.path} has {len(table)} poses, but {path} has {len(times)} times. "
            "Set times to the file that belongs to it, or set rate."
        )
    clock = _stamps(times, 0, ids, roles.format, options)
    return replace(clock, description=str(path) + clock.description.removeprefix(times.names[0]))


def _times_file(table: Table, roles: Roles, options: Options) -> Path:
    folder, stem = table.path.parent, table.path.stem
    if options.times:
        given = Path(options.times).expanduser()
        places = [folder / given, given] if len(given.parts) == 1 else [given, folder / given]
    else:
        places = [folder / f"{stem}_times.txt", folder.absolute().parent / "sequences" / stem / "times.txt"]
        places = [*places, folder / "times.txt"] if roles.format == "kitti" else []
    if found := next((place for place in places if place.is_file()), None):
        return found
    if options.times:
        raise MissingFileError(f"{options.times}: no such times file, here or in {folder}.")
    fix = "Set times to a file with one stamp a line, or rate to the samples a second."
    if roles.format == "kitti":
        raise DataError(f"{table.path}: KITTI poses have no time stamps, and no times.txt was found. {fix}")
    if len(clocks := time_columns(table.names)) > 1 and "time" not in options.columns:
        raise DataError(f"{table.path}: each of {table.labels(clocks)} could be the time. Choose one in columns.time.")
    raise NoClockError(
        f"{table.path}: found no time among the columns {table.labels(range(len(table.names)))}. "
        f"Name it in columns.time. Or: {fix[0].lower()}{fix[1:]}"
    )


def _stamps(table: Table, column: int, ids: Indices, format: str, options: Options) -> Clock:
    cells, name = table.texts(column), table.names[column]
    sample = [cell for cell in cells[:: len(cells) // 50 + 1] if not is_missing(cell)]
    if options.date_format or sum(bool(_DATE.match(cell)) for cell in sample) > len(sample) / 2:
        return _dates(table, column, options.date_format)
    values = table.numbers(column)
    known = np.isfinite(values)
    unit = options.time_unit or _unit(table, column, values, ids, format)
    numerator, denominator = SECONDS[unit].as_integer_ratio()
    seconds = np.where(known, values, 0) * numerator / denominator
    if len(beyond := np.flatnonzero(np.abs(seconds) > _LATEST)) > max(1, len(cells) / 100):
        raise table.error(beyond[0], f"the stamp {cells[beyond[0]]} is too large to be in {unit}. Set time_unit.")
    table.faults |= {row: f"the stamp {cells[row]} is damaged" for row in beyond.tolist()}
    seconds[beyond], known[beyond] = 0, False
    largest = np.abs(seconds).max()
    if largest < _FLOAT_SUFFICES:
        guessed = not (options.time_unit or parse_name(name).unit) and format not in ("tum", "kitti", "euroc")
        counts = guessed and largest > 0 and bool((seconds % 1 == 0).all())
        doubt = f"{name} counts in whole numbers, which were read as seconds. Set time_unit or rate to be sure."
        return Clock(seconds, known, f"{name} ({unit})", doubt if counts else None)
    return Clock(_exact_nanoseconds(cells, known, unit, table.decimal), known, f"{name} ({unit})")


def _exact_nanoseconds(cells: list[str], known: Mask, unit: str, mark: str) -> NDArray[np.int64]:
    def convert(texts: Iterable[str]) -> NDArray[np.int64]:
        products = map(
            _EXACT.multiply, map(_EXACT.create_decimal, texts), repeat(_EXACT.multiply(SECONDS[unit], 10**9))
        )
        return np.fromiter(map(round, products), np.int64)

    ticks = np.zeros(len(cells), dtype=np.int64)
    try:
        ticks[known] = convert(cell.replace(",", ".") for cell in compress(cells, known.tolist()))
    except decimal.InvalidOperation:
        ticks[known] = convert(plain_number(cell, mark) or "" for cell in compress(cells, known.tolist()))
    return ticks


def _unit(table: Table, column: int, values: Floats, ids: Indices, format: str) -> str:
    """The unit that the header or the format states, or that the size of the stamps leaves no doubt about."""
    rows = np.flatnonzero(np.isfinite(values))
    steps = np.diff(values[rows[np.argsort(ids[rows], kind="stable")]])
    stated = parse_name(table.names[column]).unit or unit_of(table.names[column])
    stated = stated if stated in SECONDS else "s" if table.names[column].lower().startswith("sec") else None
    if not len(rows):
        return "s"
    size, step = float(np.median(values[rows])), float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    whole = not any("." in cell or "," in cell for cell in table.texts(column)[:100])
    unix = [unit for unit in ("s", "ms", "us", "ns") if _UNIX_TIMES[0] < size * float(SECONDS[unit]) < _UNIX_TIMES[1]]
    if stated:
        if not (unix and unix != [stated] and 0 < step * float(SECONDS[stated]) < 1e-6):
            return stated
    elif format == "euroc" and (whole or unix == ["ns"]):
        return "ns"
    elif unix and (step * float(SECONDS[unix[0]]) <= 1 or unix == ["ns"] or (unix == ["s"] and not whole)):
        return unix[0]
    elif any(first < size < last for first, last in _DAY_COUNTS) and 0 < step < 1e-4:
        pass  # days, or seconds at over 10 kHz
    elif step <= 1 + 1e-9 or (format in ("tum", "kitti") and not whole and step < 1000):
        return "s"
    raise table.error(
        rows[0],
        f"the unit of {table.names[column]} cannot be known: it starts at {table.texts(column)[rows[0]]} and steps "
        f"by {step:.6g}. Set time_unit to one of {', '.join(SECONDS)}.",
    )


def _dates(table: Table, column: int, date_format: str | None) -> Clock:
    """Dates and times of day. Those without an offset are taken as UTC."""
    cells, name = table.texts(column), table.names[column]
    texts = [re.sub(r"(?<=:\d\d),", ".", cell) if "," in cell and not date_format else cell for cell in cells]
    first = next((row for row, cell in enumerate(texts) if _DATE.match(cell)), 0)
    if not date_format and _DURATION.fullmatch(texts[first]):
        spans = pd.to_timedelta([f"0:{text}" if text.count(":") == 1 else text for text in texts], errors="coerce")
        return Clock(np.where(spans.notna(), spans.as_unit("ns").asi8, 0), spans.notna(), f"{name} (durations)")
    if date_format:
        formats = [date_format]
    elif re.fullmatch(r"\d+:\d\d:\d\d(\.\d+)?", texts[first]):
        texts, formats = [f"1970-01-01T{text:0>8}" if text[1:2] != ":" else f"1970-01-01T0{text}" for text in texts], []
    elif re.match(r"\d{4}", texts[first]):
        formats = []
    else:
        texts = [re.sub(r"(:\d\d:\d\d)(?![.\d])", r"\1.0", text) for text in texts]
        formats = [f"{day} {time}" for day in _DAYS for time in ("%H:%M:%S.%f", "%I:%M:%S.%f %p", "%H:%M")]
    formats = formats or ["ISO8601"]
    try:
        fitting = [form for form in formats if _parse([texts[first]], form)[1][0]] or formats[:1]
        readings = sorted((_parse(texts, form) for form in fitting), key=lambda reading: -reading[1].sum())
    except (ValueError, re.error) as error:
        raise DataError(f"{table.path}: cannot read the dates in column {name}: {error}. Check date_format.") from None
    ticks, known = readings[0]
    mark = "," if re.search(r":\d\d,\d", cells[first]) else "."
    example = f"Set date_format, for example '%d/%m/%Y %H:%M:%S{mark}%f'."
    if not known.any():
        raise table.error(first, f"cannot read the date {cells[first]!r} in column {name}. {example}")
    if any(other.sum() == known.sum() and (stamps != ticks).any() for stamps, other in readings[1:]):
        raise table.error(first, f"{cells[first]!r} may have the day or the month first. {example}")
    if isinstance(table, TextTable):
        failed = (row for row in np.flatnonzero(~known).tolist() if not is_missing(cells[row]))
        table.reject(column, {row: cells[row] for row in failed}, "a date like the others")
    return Clock(ticks, known, f"{name} (dates)")


def _parse(texts: list[str], form: str) -> tuple[NDArray[np.int64], Mask]:
    dates = pd.to_datetime(texts, format=form, utc=True, errors="coerce", cache=False)
    known = np.asarray((dates.year > 1677) & (dates.year < 2262))
    return np.where(known, dates.where(known).as_unit("ns").asi8, 0), known
