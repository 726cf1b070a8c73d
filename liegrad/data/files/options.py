"""The options of `read`, checked before any file is opened."""

import codecs
import difflib
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, ClassVar

from liegrad.data.errors import DataError
from liegrad.data.files.units import SECONDS

ORIENTATIONS = ("quaternion", "matrix", "rotation_vector", "euler")
VECTORS = ("position", "velocity", "angular_velocity")
WIDTHS = {"time": (1, 2), "trajectory": (1,), "quaternion": (4,), "matrix": (9, 12, 16)} | dict.fromkeys(
    ("rotation_vector", "euler", *VECTORS), (3,)
)
# Their values are full of what YAML and Hydra take for syntax, so a command line passes them on as they stand.
LITERAL_OPTIONS = ("where", "times", "pattern", "date_format", "delimiter", "decimal", "body", "topic", "join")
_CHOICES = {
    "format": (
        *("tum", "euroc", "kitti", "csv", "motive", "qualisys", "vicon", "xsens"),
        *("npz", "mat", "hdf5", "netcdf", "parquet", "xlsx", "ros", "ulog"),
    ),
    "up": ("+x", "-x", "+y", "-y", "+z", "-z"),
    "jumps": ("cut", "keep"),
    "held": ("drop", "keep"),
    "quaternion_order": ("xyzw", "wxyz"),
    "angle_unit": ("rad", "deg"),
    "time_unit": tuple(SECONDS),
    "velocity_frame": ("world", "body"),
    "angular_velocity_frame": ("world", "body"),
    "invert": ("rotation", "pose"),
    "decimal": (".", ","),
}


@dataclass(frozen=True)
class Options:
    """See `liegrad.data.read`."""

    fewest: ClassVar[int] = 3  # the numbers in a row of text that make it data

    format: str | None = None
    pattern: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    names: tuple[str, ...] = ()
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)  # no names: the role is switched off
    inputs: tuple[str, ...] = ()
    where: tuple[str, ...] = ()
    scale: dict[str, float] = field(default_factory=dict)
    quaternion_order: str | None = None
    euler: str | None = None
    angle_unit: str | None = None
    invert: str | None = None
    velocity_frame: str | None = None
    angular_velocity_frame: str | None = None
    velocity_window: float | None = None
    time_unit: str | None = None
    date_format: str | None = None
    rate: float | None = None
    times: str | None = None
    max_gap: float | None = None
    body: tuple[str, ...] = ()
    topic: tuple[str, ...] = ()
    world: str | None = None
    join: tuple[str, ...] = ()
    own_rates: bool = False
    up: str | None = None
    jumps: str | None = None
    held: str | None = None

    @property
    def named_columns(self) -> list[str]:
        """The columns that the user asked for by name."""
        return [*(name for names in self.columns.values() for name in names), *self.inputs]

    def completed(self, stated: Mapping[str, Any]) -> "Options":
        """These options, with what a file states in the place of those that were not given."""
        timed = self.times or self.columns.get("time")
        missing = {key: value for key, value in stated.items() if getattr(self, key) is None}
        return replace(self, **{key: value for key, value in missing.items() if not (key == "rate" and timed)})


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' if one of `known` is close to `word`."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def parse_options(given: Mapping[str, Any]) -> Options:
    """Check plain values, as Python or YAML gives them. None stands for the default."""
    known = [option.name for option in fields(Options)]
    values = {}
    for key, value in given.items():
        if key not in known:
            raise DataError(f"Unknown option {key!r}.{suggestion(key, known) or ' Options: ' + ', '.join(known)}")
        if value is not None and not (key == "invert" and value is False):
            values[key] = _parse(key, value)
    options = Options(**values)
    if options.rate and options.times:
        raise DataError("Give either rate or times, not both.")
    if len(chosen := [role for role in ORIENTATIONS if options.columns.get(role)]) > 1:
        raise DataError(f"columns names the orientation twice, as {' and '.join(chosen)}. Keep one.")
    return options


def _parse(key: str, value: Any) -> Any:
    if key in _CHOICES:
        choice = value.lower() if isinstance(value, str) else value
        choice = f"+{choice}" if key == "up" and choice in ("x", "y", "z") else choice
        if choice not in _CHOICES[key]:
            raise DataError(f"{key}={value!r} is not one of {', '.join(map(repr, _CHOICES[key]))}.")
        return choice
    if key == "own_rates":
        if not isinstance(value, bool):
            raise DataError(f"own_rates={value!r} must be true or false.")
        return value
    if key in ("names", "inputs", "where", "body", "topic", "join"):
        return _strings(key, value)
    if key in ("rate", "max_gap", "velocity_window"):
        number = _number(key, value)
        if not number > 0 or (math.isinf(number) and key != "max_gap"):
            raise DataError(f"{key}={value!r} must be a positive number.")
        return number
    if key in ("columns", "scale"):
        if not isinstance(value, Mapping):
            example = "{position: [x, y, z]}" if key == "columns" else "{position: 0.001}"
            raise DataError(f"{key}={value!r} must be a mapping, such as {example}.")
        return _columns(value) if key == "columns" else _scale(value)
    if not isinstance(value, str | os.PathLike):
        raise DataError(f"{key}={value!r} must be text.")
    return _text(key, os.fspath(value))


def _text(key: str, value: str) -> str:
    if key == "euler" and not (re.fullmatch("[xyz]{3}|[XYZ]{3}", value) and value[0] != value[1] != value[2]):
        raise DataError(
            f"euler={value!r} is no sequence of axes. Give three: capitals turn about the body's moving axes "
            "('ZYX' is yaw, pitch, roll), small letters about the world's."
        )
    if key == "encoding":
        try:
            codecs.lookup(value)
            "".encode(value)
        except LookupError:
            raise DataError(f"encoding={value!r} is unknown. Examples: utf-8, utf-16, cp1252, gbk.") from None
    if key == "delimiter":
        value = {"\\t": "\t", "tab": "\t", "space": " "}.get(value, value)
        if len(value) != 1 or value in '"\r\n':
            raise DataError(f"delimiter={value!r} must be one character, 'tab' or 'space'.")
    return value


def _strings(key: str, value: Any) -> tuple[str, ...]:
    items = list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    for item in items:
        if isinstance(item, bool) or not isinstance(item, str | int):
            raise DataError(f"{key} holds {item!r}; expected text or a list of texts. In YAML, put it in quotes.")
    return tuple(map(str, items))


def _number(key: str, value: Any) -> float:
    try:
        if isinstance(value, Real | str) and not isinstance(value, bool):  # YAML 1.1 reads 1e-3 as text
            return float(value)
    except ValueError:
        pass
    raise DataError(f"{key}={value!r} must be a number.")


def _columns(value: Mapping[Any, Any]) -> dict[str, tuple[str, ...]]:
    for role in value:
        if role not in WIDTHS:
            hint = " Inputs have an option of their own: inputs=[...]." if role == "inputs" else ""
            raise DataError(f"columns has the unknown key {role!r}. Keys: {', '.join(WIDTHS)}.{hint}")
    return {role: () if names is None else _strings(f"columns.{role}", names) for role, names in value.items()}


def _scale(value: Mapping[Any, Any]) -> dict[str, float]:
    factors = {str(name): _number(f"scale.{name}", factor) for name, factor in value.items()}
    for name, factor in factors.items():
        if not math.isfinite(factor) or factor == 0:
            raise DataError(f"scale.{name}={factor} must be finite and not zero.")
    return factors
