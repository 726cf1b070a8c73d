"""Which columns of a table hold the points."""

import math
import re
from collections.abc import Mapping

import numpy as np

from liegrad.data.errors import DataError, NoPointsError
from liegrad.data.files.names import NOT_ITSELF, TIME, matches, parse_name
from liegrad.data.files.options import ORIENTATIONS, WIDTHS, Options
from liegrad.data.files.points.places import LATITUDE, LONGITUDE, sixtieths
from liegrad.data.files.report import listing
from liegrad.data.files.table import Table
from liegrad.data.files.text.cells import to_float

KIND_OF = {"angles": "angles", "lat_lon": "directions", "direction": "directions"} | dict.fromkeys(
    ORIENTATIONS, "rotations"
)
_WIDTHS = {"lat_lon": (2,), "direction": (3,), **{role: WIDTHS[role][:1] for role in ORIENTATIONS}}
_ANGLE = re.compile(r"(phi|psi|omega|chi|theta|alpha|beta|gamma|delta|epsilon|zeta|eta|angle|torsion|dihedral)\d*")
_CHARTS = ("phi theta", "dec ra", "az el", "azimuth elevation", "phi phi1 phi2", "alpha beta gamma", "phi psi theta")
_ALSO_A_POINT = (
    "[{}] were taken for separate angles. For a direction set columns.lat_lon=[LAT,LON], for a rotation euler=, and to "
    "keep them data.kind=angles."
)
_FIX = {
    "angles": "columns.angles=[A,B]",
    "directions": "columns.lat_lon=[LAT,LON] or columns.direction=[X,Y,Z]",
    "rotations": "columns.quaternion, .matrix, .rotation_vector or .euler",
}


def point_columns(
    table: Table, kind: str | None, named: Mapping[str, tuple[str, ...]], taken: list[int], options: Options
) -> tuple[str, list[int], list[str]]:
    """The role, a key of `KIND_OF`; its columns, which are ``named`` or else look the part; and doubts about them.

    The table has loaded every column as text. Those ``taken`` are the context.
    """
    for role, names in named.items():
        if kind not in (None, KIND_OF[role]):
            raise DataError(f"columns.{role} names {KIND_OF[role]}, but {kind} are wanted here. Set {_FIX[kind]}.")
        columns = [column for name in names for column in table.require(name, f"columns.{role}")]
        if len(columns) not in _WIDTHS.get(role, (len(columns),)):
            raise DataError(f"{table.path}: columns.{role} needs {_WIDTHS[role][0]} columns, got {len(columns)}.")
        return role, columns, []
    free = [i for i in range(len(table.names)) if i not in taken and _some_numbers(table, i)]
    # A column that is named for a part of the point is taken even if it is damaged, so that the damage is reported.
    spelled = [i for i in range(len(table.names)) if i not in taken and (i in free or _has_digits(table, i))]
    found = (
        (kind in (None, "rotations") and _rotations(table, options))
        or (kind in (None, "directions") and _directions(table, spelled))
        or (kind in (None, "angles") and _named_angles(table, spelled))
        or (kind == "rotations" and _three_angles(table, spelled))
    )
    by_name = bool(found)
    if not (found := found or _by_place(table, kind, free, options)):
        fix = _FIX[kind] if kind else f"{_FIX['angles']}; {_FIX['directions']}; or {_FIX['rotations']}"
        raise NoPointsError(
            f"{table.path}: found no {kind or 'angles, directions or rotations'} among the columns "
            f"{listing(table.names)}. Name them in {fix}."
        )
    role, columns = found
    labels = table.labels(columns)
    if kind is None and role == "angles":
        if options.euler and len(columns) == 3:
            return "euler", columns, []
        if places := [i for i in columns if {*LATITUDE, *LONGITUDE} & set(parse_name(table.names[i]).words)]:
            doubt = (
                f"[{table.labels(places)}] were taken for separate angles. For a direction, set {_FIX['directions']}."
            )
            return role, columns, [doubt]
        if " ".join(sorted(parse_name(table.names[i]).key for i in columns)) in _CHARTS:
            return role, columns, [_ALSO_A_POINT.format(labels)]
    if kind and not by_name and (table.named or len(columns) < len(free)):
        return role, columns, [f"no name fits, so [{labels}] were taken for {kind}. Confirm it in {_FIX[kind]}."]
    if role == "angles" and (missed := [i for i in _like_angles(table) if i not in columns + taken]):
        doubt = (
            f"[{table.labels(missed)}] are named like angles, but were not read. Choose the angles in columns.angles."
        )
        return role, columns, [doubt]
    return role, columns, []


def _has_digits(table: Table, column: int) -> bool:
    return any(re.match(r"\W*[NSEW]? ?\d", cell) for cell in table.texts(column)[:: len(table) // 1000 + 1])


def _some_numbers(table: Table, column: int) -> list[float]:
    """Finite numbers from all over a column. There are none if it is mostly text."""
    cells = [to_float(cell, table.decimal) for cell in table.texts(column)[:: len(table) // 1000 + 1]]
    numbers = [cell for cell in cells if cell is not None and math.isfinite(cell)]
    return numbers if len(numbers) > cells.count(None) else []


def _whole(table: Table, role: str) -> list[int]:
    """The one complete set of columns for a role, if there is any."""
    sets = {frozenset(match.found): match for match in matches(role, table.names) if not match.absent}
    if len(sets) > 1:
        first, second = (table.labels(match.found) for match in [*sets.values()][:2])
        option = "direction" if role == "position" else role
        raise DataError(f"{table.path}: both [{first}] and [{second}] could be the points. Choose in columns.{option}.")
    return next((sorted(match.found) if "w" in match.endings else match.found for match in sets.values()), [])


def _rotations(table: Table, options: Options) -> tuple[str, list[int]] | None:
    for role in ORIENTATIONS:
        if columns := _whole(table, role):
            return "euler" if role == "rotation_vector" and options.euler else role, columns
    return None


def _directions(table: Table, free: list[int]) -> tuple[str, list[int]] | None:
    pair = [[i for i in free if set(parse_name(table.names[i]).words) & set(own)] for own in (LATITUDE, LONGITUDE)]
    pair = [[i for i in found if not sixtieths(table.names[i])] for found in pair]
    pair = [[i for i in found if len(parse_name(table.names[i]).words) == 1] or found for found in pair]  # not lat_err
    if all(len(found) == 1 for found in pair):
        return "lat_lon", pair[0] + pair[1]
    return ("direction", columns) if (columns := _whole(table, "position")) else None


def _named_angles(table: Table, free: list[int]) -> tuple[str, list[int]] | None:
    names = {i: parse_name(table.names[i]) for i in free}
    names = {i: name for i, name in names.items() if NOT_ITSELF.isdisjoint(name.words) or _ANGLE.fullmatch(name.key)}
    columns = [i for i, name in names.items() if name.unit in ("rad", "deg") or _ANGLE.fullmatch(name.key)]
    columns = columns or [i for i in _like_angles(table) if i in free]
    return ("angles", columns) if columns else None


def _like_angles(table: Table) -> list[int]:
    """The columns that have the name of an angle among their words, as backbone_phi has, and are no error of one."""
    names = enumerate(map(parse_name, table.names))
    return [
        i
        for i, name in names
        if any(map(_ANGLE.fullmatch, name.words))
        and (
            len(name.words) == 1 or (NOT_ITSELF.isdisjoint(name.words) and any(x % 1 for x in _some_numbers(table, i)))
        )
    ]


def _three_angles(table: Table, free: list[int]) -> tuple[str, list[int]] | None:
    """Where rotations are wanted, three angles are Euler angles, in the order of the file."""
    columns = (_named_angles(table, free) or ("", []))[1]
    return ("euler", columns) if len(columns) == 3 else None


def _is_clock(table: Table, column: int) -> bool:
    steps = np.diff(_some_numbers(table, column))
    return parse_name(table.names[column]).key in TIME or (len(steps) > 8 and 0 < steps.max() < 1.1 * steps.min())


def _by_place(table: Table, kind: str | None, free: list[int], options: Options) -> tuple[str, list[int]] | None:
    """Once the kind is known, the columns of numbers that are no counts, labels or clocks."""
    measured = [i for i in free if any(number % 1 for number in _some_numbers(table, i))]
    measured = [i for i in measured if not _is_clock(table, i)] or measured
    if kind == "angles":
        return ("angles", measured) if measured else None
    roles = {("directions", 3): "direction", ("rotations", 4): "quaternion", ("rotations", 9): "matrix"}
    if options.euler:
        roles["rotations", 3] = "euler"
    if not table.named:  # with other names than latitude and longitude, two angles could be in any convention
        roles["directions", 2] = "lat_lon"
    return (role, measured) if (role := roles.get((kind or "", len(measured)))) else None
