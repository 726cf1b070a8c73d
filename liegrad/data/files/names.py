"""The column names that are recognised without configuration."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from liegrad.data.files.options import ORIENTATIONS
from liegrad.data.files.units import unit_of

# In order of preference.
TIME = (
    *("t", "fieldheaderstamp", "headerstamp", "time", "timestamp", "stamp", "times", "timestamps", "stamps", "ts"),
    *("unixtime", "elapsedtime", "elapsed", "datetime", "seconds", "secs", "sec", "date"),
)
SPLIT_TIME = (("sec", "nanosec"), ("sec", "nsec"), ("secs", "nsecs"))
FRAME = ("frame", "framenumber", "frameindex")
TRAJECTORY = ("trajectory", "trajectoryid", "traj", "trajid", "episode", "episodeid", "trial", "trialid", "runid")

BODY = ("childframeid", "body", "bodyname", "bodyid", "rigidbody")
RATE = ("rate", "samplingrate", "samplerate", "framerate", "fs", "samplingfrequency", "frequency")

_XYZ = ("x", "y", "z")
_QUATERNION = "q quat quats quaternion quaternions orientation orientations ori rotation rotations rot r att qrs quatq"
_MATRIX = "r m rot rotation rotations rotmat rotationmatrix matrix mat dcm orientation orientations pose poses t"
_POSITION = "p t pos position positions translation translations trans location xyz prsr"
_ANGULAR = "w ω omega angularvelocity angularvelocities angvel angularrate wrss gyro gyr gyroscope imugyro imugyr"
_EULER = "euler eulerangles"
# role: (stems, endings). A set of columns is named stem + ending, once for each ending. "-" is the empty stem.
_FAMILIES: dict[str, list[tuple[str, Sequence[str]]]] = {
    "quaternion": [(f"{_QUATERNION} -", "xyzw"), (_QUATERNION, "0123"), (_QUATERNION, "1234")],
    "matrix": [(_MATRIX, [i + j for i in digits for j in digits]) for digits in ("012", "123")],
    "rotation_vector": [("rotvec rotvecs rotationvector rv rvec axisangle r rot rotation rotations", _XYZ)],
    "euler": [("-", ("roll", "pitch", "yaw")), (f"{_EULER} rpy", _XYZ), (_EULER, "012"), (_EULER, "123")],
    "position": [(f"- {_POSITION}", _XYZ)],
    "velocity": [("v vel velocity velocities linearvelocity linvel vrsr", _XYZ)],
    "angular_velocity": [(_ANGULAR, _XYZ)],
}


@dataclass(frozen=True)
class Name:
    """A column name taken apart: 'Pos.X [mm]' has the words ('pos', 'x') and the unit 'mm'."""

    words: tuple[str, ...]
    unit: str | None

    @property
    def key(self) -> str:
        return "".join(self.words)


@dataclass(frozen=True)
class Match:
    """Columns that share a prefix and a stem. `indices` has None where one of `endings` is absent."""

    role: str
    prefix: str
    stem: str
    endings: Sequence[str]
    indices: tuple[int | None, ...]

    @property
    def found(self) -> list[int]:
        return [index for index in self.indices if index is not None]

    @property
    def absent(self) -> list[str]:
        return [ending for ending, index in zip(self.endings, self.indices, strict=True) if index is None]


def fold(name: str) -> str:
    """A name without what re-saving may change: letter case, Unicode form and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@lru_cache(maxsize=4096)
def parse_name(name: str) -> Name:
    """Split a column name into words and a unit, which stands in brackets or comes last."""
    text, unit = unicodedata.normalize("NFKC", name).strip(), None
    if match := re.fullmatch(r"(.+?)[\[(]\s*(?![xyzwXYZW]\s*[\])]|\d+\s*[\])])([^\[\]()]*)[\])]", text):
        text, unit = match[1], unit_of(match[2])
    else:
        for cut in re.finditer(r"(?<=\w)[ _/]+|(?<=[a-z])(?=[A-Z])", text):
            if (tail := text[cut.end() :]).lower() not in ("in", "min") and (unit := unit_of(tail)):
                text = text[: cut.start()]
                break
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    return Name(tuple(re.findall(r"[^\W_]+", text.casefold())), unit)


def matches(role: str, names: Sequence[str]) -> Iterator[Match]:
    """Every whole or partial set of columns that could play `role`, the preferred spellings first."""
    tails: dict[str, dict[str, int]] = {}  # the last words of a name: {the words before them: column}
    for index, name in enumerate(names):
        words = parse_name(name).words
        for cut in range(len(words)):
            tails.setdefault("".join(words[cut:]), {}).setdefault("".join(words[:cut]), index)
    for stems, endings in _FAMILIES[role]:
        for stem in (stem.strip("-") for stem in stems.split()):
            spellings = [tails.get(stem + ending, {}) for ending in endings]
            for prefix in dict.fromkeys(prefix for spelling in spellings for prefix in spelling):
                if not (prefix and not stem and role == "quaternion"):  # any a_x, a_y, a_z, a_w is too loose
                    yield Match(role, prefix, stem, endings, tuple(spelling.get(prefix) for spelling in spellings))


def has_orientation(names: Sequence[str]) -> bool:
    """Whether these names include an orientation, or all but one of a quaternion's or a matrix's columns."""
    return any(
        len(match.found) >= max(3, len(match.endings) - 1) and (match.stem or not match.absent)
        for role in ORIENTATIONS
        for match in matches(role, names)
    )


def has_vector(names: Sequence[str]) -> bool:
    """Whether these names include the three of a position or of an angular velocity."""
    return any(not match.absent for role in ("position", "angular_velocity") for match in matches(role, names))
