"""The column names that are recognised without configuration.

The usual spelling is prefix, stem, axis: vicon_pos_x. Where a table has none such, its columns are grouped by all their
words but the axis, in whatever order, and a group is judged by those words and by its unit.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from liegrad.data.files.options import ORIENTATIONS
from liegrad.data.files.units import SECONDS, unit_of

# In order of preference.
TIME = (
    *("t", "fieldheaderstamp", "headerstamp", "time", "timestamp", "stamp", "times", "timestamps", "stamps", "ts"),
    *("unixtime", "elapsedtime", "elapsed", "datetime", "seconds", "secs", "sec", "date"),
)
SPLIT_TIME = (("sec", "nanosec"), ("sec", "nsec"), ("secs", "nsecs"))
FRAME = ("frame", "framenumber", "frameindex")
TRAJECTORY = ("trajectory", "trajectoryid", "traj", "trajid", "episode", "episodeid", "trial", "trialid", "runid")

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

TURNS = {"roll": "x", "pitch": "y", "yaw": "z", "heading": "z"}
_PARTS = {"scalar": "w", "real": "w", "i": "x", "j": "y", "k": "z"}  # of a quaternion
_ROLE_OF = {  # the words that say what a group of columns holds
    word: role
    for role, words in {
        "quaternion": "q quat quaternion orientation ori rotation rot attitude att",
        "rotation_vector": "rotvec rotationvector rvec axisangle",
        "euler": "euler eul eulerangle eulerangles angle angles rpy",
        "position": "p pos position positions translation trans location com cog cg centroid",
        "velocity": "v vel velocity linearvelocity linvel",
        "angular_velocity": "w omega angularvelocity angvel angularrate angularspeed rotationrate gyro gyr gyroscope",
    }.items()
    for word in words.split()
}
_FILLER = {"element", "component", "comp", "axis", "coord", "coordinate", "value", "val", "data", "adc", "of", "about"}
# Words that make a column a wish, an error or a derivative, and not the quantity itself.
NOT_ITSELF = {
    *("target", "setpoint", "sp", "goal", "cmd", "command", "ref", "reference", "des", "desired"),
    *("bias", "offset", "err", "error", "std", "stdev", "sd", "sigma", "var", "variance", "cov", "covariance"),
    *("uncertainty", "accuracy", "delta", "inc", "increment", "diff", "dot", "min", "max"),
}
_TIME_WORDS = {"time", "timestamp", "stamp", "datetime", "elapsed", "uptime", "millis", "micros", "nanos"}
_SPANS = {"dt", "step", "duration", "period", "interval", "delay", "latency", "age", "zone", "exposure", "remaining"}
_NO_UNIT = re.compile(r"[\W\d]*|enu|ned|nwu|frd|flu|world|body|local|global|map|odom|si|(float|double|f)\d*", re.I)


@dataclass(frozen=True)
class Name:
    """A column name taken apart: 'Pos.X [mm]' has the words ('pos', 'x') and the unit 'mm'.

    Attributes:
        remark: what stands in brackets in the place of a unit, whether or not it is a known one.
    """

    words: tuple[str, ...]
    unit: str | None
    remark: str = field(default="", compare=False)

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
    text, unit, remark = unicodedata.normalize("NFKC", name).strip(), None, ""
    text = re.sub(r"\{([^{}]*)\}$", r"[\1]", text)
    if (match := re.fullmatch(r"(.+?)(?:, *|[ _](?i:in)[ _]|(?<=[a-z][XYZ])(?=[mc]m$))(\S+)", text)) and unit_of(
        match[2]
    ):
        text = f"{match[1]} [{match[2]}]"  # "x, mm", "x in mm" and "posXmm"
    if match := re.fullmatch(r"(.+?)[\[(]\s*(?![xyzwXYZW]\s*[\])]|\d+\s*[\])])([^\[\]()]*)[\])]", text):
        text, unit, remark = match[1], unit_of(match[2]), "" if _NO_UNIT.fullmatch(match[2]) else match[2].strip()
    elif (match := re.fullmatch(r"(.+?)(?:[\[(](.+)[\])]|[ _](\w\w+?))[ _./]+([xyzXYZ])", text)) and (
        (unit := unit_of(match[2] or match[3])) and unit not in (*SECONDS, "in")
    ):
        text = f"{match[1]} {match[4]}"  # Position (mm) X
    else:
        unit = None
        for cut in re.finditer(r"(?<=\w)[ _/]+|(?<=[a-z])(?=[A-Z])", text):
            if (tail := text[cut.end() :]).lower() not in ("in", "min") and (unit := unit_of(tail)):
                text = text[: cut.start()]
                break
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    return Name(tuple(re.findall(r"[^\W_]+", text.casefold())), unit, remark)


def axis_of(name: Name) -> str:
    """The axis, or the part of a quaternion, that a column is named for."""
    spelled = [axis for word, axis in TURNS.items() if name.key.endswith(word)]
    if not spelled and (readings := _readings(name)) and not readings[0][1].isdecimal():
        spelled = [TURNS.get(readings[0][1], readings[0][1])]
    return spelled[-1] if spelled else name.key[-1:]


def time_columns(names: Sequence[str]) -> list[int]:
    """The columns that have a word for the time among others, or else those whose unit is one of time."""
    parsed = {i: parse_name(name) for i, name in enumerate(names)}
    parsed = {i: name for i, name in parsed.items() if (_SPANS | NOT_ITSELF).isdisjoint(name.words)}
    worded = [i for i, name in parsed.items() if not _TIME_WORDS.isdisjoint(name.words)]
    return worded or [i for i, name in parsed.items() if name.unit in SECONDS and name.remark]


def matches(role: str, names: Sequence[str]) -> Iterator[Match]:
    """Every whole or partial set of columns that could play `role`, the preferred spellings first."""
    yield from _usual(role, tuple(names))
    yield from (match for match in _reworded(tuple(names)) if match.role == role)


@lru_cache(maxsize=64)
def _usual(role: str, names: tuple[str, ...]) -> tuple[Match, ...]:
    return tuple(_by_endings(role, names))


def _by_endings(role: str, names: Sequence[str]) -> Iterator[Match]:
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


def _readings(name: Name) -> list[tuple[tuple[str, ...], str]]:
    """The ways to take a name for an axis and other words, the likeliest first."""
    apart, fused, numbered = [], [], []
    for k, word in reversed(list(enumerate(name.words))):
        before, after = name.words[:k], name.words[k + 1 :]
        if (axis := _PARTS.get(word, word)) in ("x", "y", "z", "w", *TURNS):
            apart.append(((*before, *after), "yaw" if axis == "heading" else axis))
        elif word in ("qi", "qj", "qk", "qr", "qs"):
            fused.append(((*before, "q", *after), _PARTS.get(word[1], "w")))
        elif match := re.fullmatch(r"(\D+)([xyzw])(\d*)", word):
            if match[1] in _ROLE_OF or match[1] in ("g", "t"):
                stem = "translation" if match[1] == "t" else match[1]
                fused.append(((*before, stem, *filter(None, [match[3]]), *after), match[2]))
        elif match := re.fullmatch(r"([xyzw])(\d+|\D{3,})", word):
            if match[2] in _ROLE_OF or match[2].isdecimal():
                numbered.append(((*before, match[2], *after), match[1]))
        elif not after and (match := re.fullmatch(r"(\D*)(\d)", word)):
            numbered.append(((*before, *filter(None, [match[1]])), match[2]))
    return apart + fused + numbered


@lru_cache(maxsize=64)
def _reworded(names: tuple[str, ...]) -> tuple[Match, ...]:
    """The whole sets of columns that are spelled otherwise, and have no rival in the usual spelling."""
    groups: dict[tuple[tuple[str, ...], bool], dict[str, int]] = {}
    for index, name in enumerate(names):
        for words, axis in _readings(parse_name(name))[:2]:
            groups.setdefault((words, axis in TURNS), {}).setdefault(axis, index)
    usual = [match for role in _FAMILIES for match in _usual(role, names) if not match.absent]
    turns = [set(match.found) for match in usual if match.role in ORIENTATIONS]
    found = []
    for (words, _), columns in groups.items():
        if len(columns) < 3 or not NOT_ITSELF.isdisjoint(words):
            continue
        unit = parse_name(names[min(columns.values())]).unit
        if match := _judged([word for word in words if word not in _FILLER], columns, unit, bool(turns)):
            own = set(match.found)
            rivals = [other for other in usual if other.role == match.role]
            if match.role in ORIENTATIONS:  # Rotation X, Y, Z are no rival of themselves with Rotation Scalar
                free = all(other < own for other in turns)
            else:
                free = not any(
                    other.prefix == match.prefix or (other.stem and own & {*other.found}) for other in rivals
                )
            found += [match] * free
    return tuple(found)


def _judged(words: list[str], columns: dict[str, int], unit: str | None, oriented: bool) -> Match | None:
    """What the ``columns`` (axis -> column) that share these words hold. ``oriented``: the table has an orientation."""
    spans = [(i, j) for size in (2, 1) for j in range(len(words), size - 1, -1) for i in [j - size]]
    start, stop = next(((i, j) for i, j in spans if "".join(words[i:j]) in _ROLE_OF), (0, 0))
    stem, prefix = "".join(words[start:stop]), "".join(words[:start] + words[stop:])
    role, axes = _ROLE_OF.get(stem), "".join(sorted(columns))
    endings: Sequence[str] = _XYZ
    if columns.keys() == {"roll", "pitch", "yaw"}:
        if (role not in ("euler", "quaternion") and words) or unit in ("rad/s", "deg/s") or "rate" in words:
            return None
        role, endings = "euler", ("roll", "pitch", "yaw")
    elif axes == "wxyz" and (role == "quaternion" or not words):
        role, endings = "quaternion", "xyzw"
    elif axes in ("0xyz", "4xyz") and role == "quaternion":  # q0, qx, qy, qz
        columns, endings = columns | {"w": columns[axes[0]]}, "xyzw"
    elif axes in ("012", "123") and role in ("position", "velocity", "angular_velocity"):
        if len(stem) < 3 or stem == "omega":  # p1, v1 and omega1 are as often pressures, volts and wheels
            return None
        endings = axes
    elif axes != "xyz" or (role == "quaternion" and not stem.startswith("rot") and unit not in ("deg", "rad")):
        return None
    elif role == "quaternion":  # three numbers, under a word for any orientation
        role = "rotation_vector" if stem.startswith("rot") else "euler"
    elif not oriented and role in (None, "euler") and (unit in ("rad/s", "deg/s") or words == ["g"]):
        role, stem, prefix = "angular_velocity", "".join(words), ""
    elif role is None:
        role = "position"
    return Match(str(role), prefix, stem, endings, tuple(columns[ending] for ending in endings))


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
