"""Units as headers spell them, and their sizes in seconds, metres and radians."""

import math
import re
import unicodedata
from decimal import Decimal

SECONDS = {
    "s": Decimal(1),
    "ms": Decimal("1e-3"),
    "us": Decimal("1e-6"),
    "ns": Decimal("1e-9"),
    "min": Decimal(60),
    "h": Decimal(3600),
    "day": Decimal(86400),
}
_LENGTHS = {
    "m": 1.0,
    "dm": 0.1,
    "cm": 0.01,
    "mm": 1e-3,
    "um": 1e-6,
    "km": 1e3,
    "in": 0.0254,
    "ft": 0.3048,
    "yd": 0.9144,
}
_ANGLES = {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "mdeg": math.pi / 180e3, "cdeg": math.pi / 180e2}
_SPEEDS = {"km/h": 1 / 3.6, "mph": 0.44704, "knot": 1852 / 3600}
SI = {"position": "metres", "velocity": "m/s", "angular_velocity": "rad/s"}
FACTORS = {
    "position": _LENGTHS,
    "velocity": {f"{unit}/s": size for unit, size in _LENGTHS.items()} | _SPEEDS,
    "angular_velocity": {f"{unit}/s": size for unit, size in _ANGLES.items()} | {"rpm": math.pi / 30},
    "rotation_vector": _ANGLES,
    "euler": _ANGLES,
}
_KNOWN = {*SECONDS, *(unit for sizes in FACTORS.values() for unit in sizes)}
_SPELLINGS = {
    "s": "secs?|seconds?",
    "ms": "msecs?|millis|milliseconds?",
    "us": "usecs?|micros|microseconds?",
    "ns": "nsecs?|nanos|nanosecs?|nanoseconds?",
    "min": "minutes?",
    "h": "hours?|hrs?",
    "day": "days",
    "m": "met(?:er|re)s?",
    "cm": "centimet(?:er|re)s?",
    "mm": "millimet(?:er|re)s?",
    "um": "micromet(?:er|re)s?|microns?",
    "km": "kilomet(?:er|re)s?",
    "in": "inch(?:es)?",
    "ft": "feet|foot",
    "yd": "yards?",
    "rad": "radians?",
    "deg": "degrees?(?:[ _]?(?:north|east|n|e))?",
    "knot": "knots|kts?",
    "km/h": "kph|kmh",
    "mdeg/s": "mdps",
    "m/s": "mps",
    "rad/s": "rads|radps",
    "deg/s": "dps|degs|degps",
}
_SPELLING = re.compile("|".join(f"({pattern})" for pattern in _SPELLINGS.values()))


def unit_of(text: str) -> str | None:
    """The usual symbol of the unit that `text` spells: 'rad s^-1' gives 'rad/s'. None if it is no known unit."""
    text = unicodedata.normalize("NFKC", text).casefold().strip(" []()")
    text = text.replace("μ", "u").replace("°", "deg").replace("−", "-")
    text = re.sub(r"[ *·.]?s\^?-1$|[ _]per[ _]s(?:ec)?$|_s$", "/s", text)
    parts = []
    for part in text.split("/"):
        match = _SPELLING.fullmatch(part.strip())
        parts.append(list(_SPELLINGS)[match.lastindex - 1] if match and match.lastindex else part.strip())
    return unit if (unit := "/".join(parts)) in _KNOWN else None
