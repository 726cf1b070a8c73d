"""Which columns hold the time, the orientation, the position and the rest."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.bodies import prefixed_bodies, undecided
from liegrad.data.files.names import (
    FRAME,
    SPLIT_TIME,
    TIME,
    TRAJECTORY,
    Match,
    has_orientation,
    matches,
    parse_name,
    time_columns,
)
from liegrad.data.files.options import ORIENTATIONS, VECTORS, WIDTHS, Options
from liegrad.data.files.report import listing
from liegrad.data.files.sources import body_column, world_column
from liegrad.data.files.streams import StreamTable
from liegrad.data.files.table import Table
from liegrad.data.files.text.table import TextTable
from liegrad.data.files.units import FACTORS

GYROSCOPE = "gyroscope"  # the orientation's role where it has to be integrated
# Columns that place a body, though not along the axes x, y and z of its orientation's world, or in no sure unit.
_PLACE = re.compile(
    r"(p|pos|position)?(north|east|down|up|northing|easting|alt|altitude|height|lat|latitude|lon|lng|longitude)"
    r"|(p|pos|position)[nedu]|(p|pos|position)?[xyz]in"
)
_SENSED = re.compile(r"g|mg|\w+/s\W*\w*|[µμun]T|gauss", re.IGNORECASE)  # units that no position has
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d|\d+ days \d\d:")  # as in the index of a data frame
_SENSORS = re.compile("acc|gyr|mag|temp|press|baro|time|stamp|count|seq|^(arss|[am])[xyz]$|^t$")


@dataclass
class Roles:
    """
    Attributes:
        format: the format that the file follows.
        columns: role -> column indices. Besides the keys of the `columns` option there are "inputs", "body",
            "world" and those of `Table.bodies`.
        orientation: the role that holds the orientation.
        doubts: guesses that the user should check.
    """

    format: str
    columns: dict[str, list[int]] = field(default_factory=dict)
    orientation: str = ""
    doubts: list[str] = field(default_factory=list)


def assign_roles(table: Table, options: Options, body: Mapping[str, list[int]], gyroscope: bool) -> Roles:
    """Follow `options.columns`, then what is known of the body, and recognise the remaining roles by name.

    Args:
        gyroscope: whether an angular velocity will do where there is no orientation.
    """
    roles = Roles(table.format or "csv")
    wanted = [name for role in ORIENTATIONS for name in options.columns.get(role, ())]
    stated = [role for role in ORIENTATIONS if role in body and role not in options.columns]
    declined = (
        any(role in options.columns for role in ORIENTATIONS) and not wanted and not _orientations(table, options)
    )
    named = not table.bodies and has_orientation(table.names) and not declined
    if not (stated or named or any(map(table.find, wanted))):
        rates = [] if wanted or not gyroscope else _gyroscope(table, options, body, declined, roles.doubts)
        if not rates:
            raise _no_orientation(table, wanted)
        roles.orientation, roles.columns[GYROSCOPE] = GYROSCOPE, rates
        options = replace(options, columns={**options.columns, "position": (), "velocity": ()})
        body = {**body, "angular_velocity": rates}
    for role, names in options.columns.items():
        if found := _named_columns(table, options, role, names, body):
            roles.columns[role] = found
    known = [role for role in body if role not in options.columns and role not in ORIENTATIONS]
    roles.columns |= {role: body[role] for role in (*known, *([] if wanted else stated[:1]))}
    prefix = "" if roles.orientation else _find_orientation(table, options, roles)
    if len(matrix := roles.columns.get("matrix", [])) > 9:  # [R | p] by rows
        roles.columns["matrix"] = [matrix[4 * i + j] for i in range(3) for j in range(3)]
        if "position" not in options.columns:
            roles.columns["position"] = matrix[3:12:4]
    inputs = [column for name in options.inputs for column in table.require(name, "inputs")]
    for role in VECTORS:
        if role not in options.columns and role not in roles.columns and not (table.bodies and body):
            _find_vector(table, roles, role, prefix, inputs)
        if role not in options.columns and role in table.offered and not set(table.offered[role]) & set(inputs):
            roles.columns.setdefault(role, table.offered[role])
    if not isinstance(table, StreamTable) or options.columns.get("time"):
        find_clock(table, options, roles)
    _find_ids(table, options, roles)
    if inputs:
        roles.columns["inputs"] = list(dict.fromkeys(inputs))
    return roles


def _named_columns(
    table: Table, options: Options, role: str, names: tuple[str, ...], body: Mapping[str, list[int]]
) -> list[int]:
    found = [column for name in names for column in table.require(name, f"columns.{role}")]
    if names and (len(found) not in WIDTHS[role] or len(set(found)) < len(found)):
        raise DataError(
            f"{table.path}: columns.{role} takes {WIDTHS[role][0]} different columns, not [{table.labels(found)}]."
        )
    # The format, or the indices in a glob's names, know a matrix's order. With invert, the user has allowed for it.
    if role == "matrix" and not options.invert:
        orders = [body.get(role, []), *(match.found for match in matches(role, table.names) if len(names) == 1)]
        return next((order for order in orders if sorted(order) == sorted(found)), found)
    return found


def _gyroscope(
    table: Table, options: Options, body: Mapping[str, list[int]], declined: bool, doubts: list[str]
) -> list[int]:
    """The columns of an angular velocity, unless the others suggest a pose that was not recognised."""
    role = "angular_velocity"
    if role in options.columns:
        return _named_columns(table, options, role, options.columns[role], body)
    if table.bodies:
        return body.get(role, [])
    whole = [match for match in matches(role, table.names) if not match.absent and match.prefix not in ("b", "bias")]
    taken = {column for match in whole for column in match.found}
    taken |= {column for name in options.inputs for column in table.find(name)}
    rest = [name for i, name in enumerate(table.names) if i not in taken and not _SENSORS.search(parse_name(name).key)]
    if not whole or (not declined and any(not match.absent for match in matches("position", rest))):
        return []
    found = _only(table, [match for match in whole if match.prefix == whole[0].prefix or whole[0].prefix]).found
    if len(rest) >= 3 and not declined:
        doubts.append(
            f"no orientation was found, so the gyroscope is integrated. If one is among {listing(rest)}, name it in "
            "columns; if not, set columns.quaternion to null."
        )
    return found


def _no_orientation(table: Table, wanted: list[str]) -> DataError:
    if wanted:
        try:
            table.require(wanted[0], "columns")
        except DataError as error:
            return NoPosesError(str(error))
    if not table.named:
        index = isinstance(table, TextTable) and table.layout.counted
        return NoPosesError(
            f"{table.path}: {len(table.names)} columns and no header{' (the first may be an index)' * index}; TUM has "
            "8, EuRoC 8 or 17 and KITTI 12. Set names, for example [index, t, x, y, z, qx, qy, qz, qw]."
        )
    return NoPosesError(
        f"{table.path}: found no orientation among the columns {listing(table.names, 30)}. Name it in columns, as "
        f"quaternion, matrix, rotation_vector or euler: for example {{quaternion: [qx, qy, qz, qw]}}. Name a gyroscope "
        f"alone as angular_velocity.{table.advice}"
    )


def _find_orientation(table: Table, options: Options, roles: Roles) -> str:
    """Fill in the orientation, and return the prefix that its names share, such as 'vicon' of vicon_qx."""
    if given := [role for role in ORIENTATIONS if role in roles.columns]:
        roles.orientation = given[0]
        same = (m for m in matches(given[0], table.names) if set(m.found) == set(roles.columns[given[0]]))
        return min((match.prefix for match in same), key=len, default="")
    found = _orientations(table, options)
    # Three of x, y, z, w are a quaternion that lacks a column, unless their stem also names vectors.
    whole = [match for match in found if not match.absent and not any(_extends(other, match) for other in found)]
    if whole and all(match.prefix for match in whole):
        bodies = prefixed_bodies(table.names)
        if sum(whole[0].role in body for body in bodies.values()) > 1:
            raise DataError(f"{undecided(table.path, bodies)} Or name one's columns in columns.{whole[0].role}.")
    whole = [match for match in whole if not match.prefix] or whole
    if not whole:
        near = [match for match in found if len(match.absent) == 1 and len(match.found) >= 3 and match.stem]
        raise _incomplete(table, near[0]) if near else _no_orientation(table, [])
    if options.euler:
        whole = [match for match in whole if match.role == "euler" or _could_be_euler(match)] or whole
    best = _only(table, [match for match in whole if match.role == whole[0].role])
    role, columns = best.role, best.found
    if _could_be_euler(best):
        if options.euler:
            role = "euler"
        else:
            roles.doubts.append(
                f"{table.labels(columns)} were read as a rotation vector. If they are Euler angles, set euler; "
                "if not, name them in columns.rotation_vector."
            )
    if role == "quaternion":
        columns = sorted(columns) if "w" in best.endings else columns
    if role == "matrix":
        keys = [parse_name(name).key for name in table.names]
        last = [f"{best.prefix}{best.stem}{ending[0]}{int(ending[1]) + 1}" for ending in best.endings[2::3]]
        if all(key in keys for key in last) and "position" not in options.columns:
            roles.columns["position"] = [keys.index(key) for key in last]
    roles.orientation, roles.columns[role] = role, columns
    return best.prefix


def _orientations(table: Table, options: Options) -> list[Match]:
    """The sets of columns that could be the orientation. Four of Rot[0] to Rot[8] are no quaternion."""
    keys = {parse_name(name).key for name in table.names}
    found = (match for role in ORIENTATIONS if role not in options.columns for match in matches(role, table.names))
    numbered = ("0123", "1234")
    return [
        match
        for match in found
        if len(match.found) > 2 and not (match.endings in numbered and f"{match.prefix}{match.stem}8" in keys)
    ]


def _could_be_euler(match: Match) -> bool:
    return match.role == "rotation_vector" and match.stem in ("r", "rot", "rotation", "rotations")


def _extends(other: Match, match: Match) -> bool:
    """Whether `match` is only a part of `other`: the corner r11..r33 of a matrix r00..r33."""
    same = (other.role, other.prefix, other.stem) == (match.role, match.prefix, match.stem)
    return same and not other.absent and other.endings[0] < match.endings[0]


def _only(table: Table, found: list[Match]) -> Match:
    """The one set of columns among these, which must not have twins."""
    best = min(found, key=lambda match: len(match.prefix))
    if others := [match for match in found if set(match.found) != set(best.found)]:
        raise DataError(
            f"{table.path}: both [{table.labels(best.found)}] and [{table.labels(others[0].found)}] could be the "
            f"{best.role}. Choose in columns.{best.role}."
        )
    _refuse_twins(table, best.found)
    return best


def _refuse_twins(table: Table, columns: list[int]) -> None:
    names = [parse_name(name) for name in table.names]
    for column in columns:
        if len(twins := [i for i, name in enumerate(names) if name == names[column]]) > 1:
            raise DataError(
                f"{table.path}: columns {listing(str(i + 1) for i in twins)} are all named {table.names[column]!r}. "
                "Rename them in the file, or set names."
            )


def _incomplete(table: Table, match: Match) -> DataError:
    optional = f", or set columns.{match.role} to null to go without" if match.role in VECTORS else ""
    return DataError(
        f"{table.path}: the {match.role} has the columns {table.labels(match.found)}, but "
        f"{match.stem + match.absent[0]!r} is missing. Name them all in columns.{match.role}{optional}."
    )


def _find_vector(table: Table, roles: Roles, role: str, prefix: str, inputs: list[int]) -> None:
    """A prefix must be the orientation's, or its start: target_x and cmd_vel_x are not the body's motion."""
    taken = {*inputs, *(column for columns in roles.columns.values() for column in columns)}
    found = [match for match in matches(role, table.names) if not taken & set(match.found)]
    if role == "position":  # a bare X, Y and Z are as often a sensor's
        found = [
            one for one in found if one.stem or not _SENSED.fullmatch(parse_name(table.names[one.found[0]]).remark)
        ]
    turns = (match for turn in ORIENTATIONS for match in matches(turn, table.names) if not match.absent)
    strangers = {match.prefix for match in turns if taken.isdisjoint(match.found)} - {"", prefix}  # robot1 to robot10
    own = [match for match in found if prefix.startswith(match.prefix) and match.prefix not in strangers]
    if whole := [match for match in own if not match.absent]:
        nearest = [match for match in whole if len(match.prefix) == max(len(match.prefix) for match in whole)]
        roles.columns[role] = _only(table, nearest if role == "position" else nearest[:1]).found
    elif partial := [match for match in own if len(match.absent) == 1]:
        raise _incomplete(table, partial[0])
    elif role == "position":
        free = {i: parse_name(name) for i, name in enumerate(table.names) if i not in taken}
        places = [i for i, name in free.items() if _PLACE.fullmatch(name.key)]
        lengths = [i for i, name in free.items() if name.unit in FACTORS[role] or i in places]
        others = [match.found for match in found if match.stem and not match.absent]
        others += [columns for columns in (lengths, places) if len(columns) == 3]
        if others:
            roles.doubts.append(
                f"no position was read. If {table.labels(others[0])} are the position, name them in columns.position; "
                "if not, set that to null."
            )


def _find_ids(table: Table, options: Options, roles: Roles) -> None:
    if "trajectory" not in options.columns:
        _find_scalar(table, roles, "trajectory", TRAJECTORY)
        if (column := world_column(table)) is not None:
            roles.columns["world"] = [column]
    if (options.body or "trajectory" not in options.columns) and (
        column := body_column(table, options.inputs)
    ) is not None:
        roles.columns["body"] = [column]


def _find_scalar(table: Table, roles: Roles, role: str, known: tuple[str, ...]) -> None:
    keys = [parse_name(name).key for name in table.names]
    if role not in roles.columns and (key := next((key for key in known if key in keys), None)):
        roles.columns[role] = [keys.index(key)]
        _refuse_twins(table, roles.columns[role])


def _clocks(table: Table) -> list[int]:
    """The columns that could be the time: the one with the best name, or those with a word for it, or with dates."""
    names, cells = list(map(parse_name, table.names)), table.sample(range(min(len(table), 50)))
    # A message's own stamp outranks the time of its recording, unless other topics' rows lack it, or it is never set.
    stamps = [i for i, name in enumerate(names) if name.key.endswith("headerstamp")]
    if cells and len(stamps) == 1 and all(cells[stamps[0]]) and len(set(cells[stamps[0]])) > 1:
        return stamps
    if named := [i for i, name in enumerate(names) if name.key in TIME]:
        temperatures = [i for i in named if re.fullmatch(r"T\b\W*|[Tt]\W*(°|deg)?\s?[CFK]?[\])]", table.names[i])]
        return [min(named, key=lambda i: (i in temperatures, TIME.index(names[i].key)))]
    return time_columns(table.names) or [i for i, own in enumerate(cells) if own and all(map(_STAMP.match, own))]


def find_clock(table: Table, options: Options, roles: Roles) -> None:
    """Fill in the time, or the frame if there is a rate."""
    _find_scalar(table, roles, "frame", FRAME)
    if "time" not in options.columns:
        if "time" not in roles.columns and len(found := _clocks(table)) == 1:
            roles.columns["time"] = found
            _refuse_twins(table, found)
        plain = [re.sub(r"[\W_]", "", name.casefold()) for name in table.names]
        for stem in ("", "stamp", "headerstamp", "time"):
            for pair in SPLIT_TIME:
                if all(stem + part in plain for part in pair):
                    roles.columns["time"] = [plain.index(stem + part) for part in pair]
    if options.rate or options.times:
        roles.columns.pop("time", None)
    if "time" in roles.columns or not options.rate:
        roles.columns.pop("frame", None)
