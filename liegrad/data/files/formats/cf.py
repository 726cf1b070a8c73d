"""The attributes by which NetCDF and the CF conventions pack, mask and label a variable. HDF5 files use them too."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from liegrad.data.files.names import TIME, parse_name
from liegrad.data.files.table import Attribute
from liegrad.data.files.units import SECONDS, unit_of

# What NetCDF leaves in the entries that were never written. Bytes have no such value.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806}
_UNWRITTEN_FLOAT = 9.969209968386869e36
_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")
_TEXTS = ("units", "unit", "_unsigned", "calendar", "axis", "standard_name")
_NUMBERS = ("_fillvalue", "missing_value", "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset")
_BOOKKEEPING = re.compile(r"_\w+|(DIMENSION|REFERENCE|MATLAB|PARQUET)[_:]\w+|CLASS|NAME|long_name")


def decoded(
    name: str, values: NDArray[Any], attributes: Mapping[str, Any], netcdf: bool, ignored: list[Attribute]
) -> tuple[str, NDArray[Any]]:
    """A variable's name with its unit, and its values unpacked, with NaN for those that are marked as missing.

    Args:
        netcdf: whether the file is NetCDF, whose default fill values hold without an attribute.
        ignored: gains what the attributes state and is not used.
    """
    known = {key: np.ravel(attributes[key]) for key in attributes if key.casefold() in (*_TEXTS, *_NUMBERS)}
    known = {key: own for key, own in known.items() if key.casefold() in _TEXTS or own.dtype.kind in "fiu"}
    ignored += unused(name, attributes, known)
    stated = {key.casefold(): own for key, own in known.items()}
    if values.dtype.kind not in "fiu":
        return name, values
    values = _unpacked(values, {key: own for key, own in stated.items() if own.dtype.kind in "fiu"}, stated, netcdf)
    spelled, _, epoch = _text(stated.get("units", stated.get("unit", ()))).partition(" since ")
    unit = "day" if epoch and spelled == "d" else unit_of(spelled) or re.sub(r"[\[\]()]", "", spelled)
    group, _, leaf = name.rpartition("/")
    is_time = _text(stated.get("standard_name", ())) == "time" or _text(stated.get("axis", ())) == "T"
    if is_time and parse_name(leaf).key not in TIME:
        name = f"{group}/time".lstrip("/")
    if epoch and unit in SECONDS:
        if (
            _text(stated.get("calendar", ())).lower() in _CALENDARS
            and (dates := _dates(values, unit, epoch)) is not None
        ):
            return name, dates
        ignored.append(Attribute(name, "epoch", epoch))
    return name + f" [{unit}]" * bool(unit.strip("1 -")), values


def unused(owner: str, attributes: Mapping[str, Any], used: Collection[str] = ()) -> list[Attribute]:
    """The attributes of a variable, a group or the file, but for those ``used`` and the libraries' own."""
    found = []
    for key in (key for key in attributes if key not in used and not _BOOKKEEPING.fullmatch(key)):
        try:
            text = _text(np.ravel(attributes[key])[:16])
        except (OSError, TypeError, ValueError):  # a type that h5py cannot convert
            text = "?"
        found.append(Attribute(owner, key, " ".join(text.split())[:60]))
    return found


def _text(items: Any) -> str:
    """Writers store one string, or a list with one for each column."""
    texts = (item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items)
    return " ".join(dict.fromkeys(text.strip() for text in texts))


def _unpacked(
    values: NDArray[Any], numbers: Mapping[str, NDArray[Any]], stated: Mapping[str, Any], netcdf: bool
) -> NDArray[Any]:
    """The marks of missing values apply to the numbers as they are stored, before they are scaled."""
    stored = values.dtype
    if stored.kind == "i" and _text(stated.get("_unsigned", ())).lower() == "true":
        unsigned = stored.str.replace("i", "u")
        values = values.view(unsigned)
        numbers = {k: v.astype(stored).view(unsigned) if v.dtype.kind == "i" else v for k, v in numbers.items()}
    fills = [*numbers.get("_fillvalue", ()), *numbers.get("missing_value", ())]
    if "_fillvalue" not in numbers and stored.kind == "f" and stored.itemsize > 2:
        fills.append(_UNWRITTEN_FLOAT)
    elif "_fillvalue" not in numbers and netcdf and values.dtype.str[1:] in _UNWRITTEN:
        fills.append(_UNWRITTEN[values.dtype.str[1:]])
    missing = np.zeros(values.shape, dtype=bool)
    for fill in fills:
        missing |= values == (stored.type(fill) if stored.kind == "f" else fill)
    bounds = numbers.get("valid_range", ())
    for low in (*bounds[:1], *numbers.get("valid_min", ())):
        missing |= values < low
    for high in (*bounds[1:2], *numbers.get("valid_max", ())):
        missing |= values > high
    if "scale_factor" in numbers or "add_offset" in numbers:
        values = values.astype(np.float64) * numbers.get("scale_factor", 1.0) + numbers.get("add_offset", 0.0)
    return np.where(missing, np.nan, values) if missing.any() else values


def _dates(values: NDArray[Any], unit: str, epoch: str) -> NDArray[Any] | None:
    """Times since a date, as dates. None if they do not fit into 64 bits of nanoseconds."""
    try:
        start = pd.Timestamp(epoch).as_unit("ns").value
    except (ValueError, OverflowError):
        return None
    tick, known = int(SECONDS[unit] * 10**9), np.isfinite(values)
    counts = np.where(known, values, 0)
    if abs(start) + float(np.abs(counts).max(initial=0)) * tick > 9e18:
        return None
    whole = counts.astype(np.int64)
    ticks = start + whole * tick + np.round((counts - whole).astype(np.float64) * tick).astype(np.int64)
    return np.where(known, ticks.astype("datetime64[ns]"), np.datetime64("NaT", "ns"))
