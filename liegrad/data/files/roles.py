"""Which columns hold the time, the orientation, the position and the rest."""

import re
from dataclasses import dataclass, field

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.names import FRAME, SPLIT_TIME, TIME, TRAJECTORY, Match, has_orientation, matches, parse_name
from liegrad.data.files.options import ORIENTATIONS, VECTORS, WIDTHS, Options
from liegrad.data.files.report import listing
from liegrad.data.files.table import Table
from liegrad.data.files.text.cells import is_missing
from liegrad.data.files.text.table import TextTable

_TUM = ["timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw"]
_KITTI = ["r11", "r12", "r13", "tx", "r21", "r22", "r23", "ty", "r31", "r32", "r33", "tz"]


@dataclass
class Roles:
    """
    Attributes:
        format: the format that the file follows.
        columns: role -> column indices. Besides the keys of the `columns` option there are "frame" and "inputs".
        orientation: the role that holds the orientation.
        doubts: guesses that the user should check.
    """

    format: str
    columns: dict[str, list[int]] = field(default_factory=dict)
    orientation: str = ""
    doubts: list[str] = field(default_factory=list)


def assign_roles(table: Table, options: Options) -> Roles:
    """Follow `options.columns`, and recognise the remaining roles by name."""
    roles = Roles(_name_columns(table, options))
    wanted = [name for role in ORIENTATIONS for name in options.columns.get(role, ())]
    if not has_orientation(table.names) and not any(map(table.find, wanted)):
        raise _no_orientation(table, wanted)
    for role, names in options.columns.items():
        found = [column for name in names for column in table.require(name, f"columns.{role}")]
        if names and (len(found) not in WIDTHS[role] or len(set(found)) < len(found)):
            raise DataError(
                f"{table.path}: columns.{role} takes {WIDTHS[role][0]} different columns, not [{table.labels(found)}]."
            )
        if found:
            roles.columns[role] = found
    prefix = _find_orientation(table, options, roles)
    if len(matrix := roles.columns.get("matrix", [])) > 9:  # [R | p] by rows
        roles.columns["matrix"] = [matrix[4 * i + j] for i in range(3) for j in range(3)]
        if "position" not in options.columns:
            roles.columns["position"] = matrix[3:12:4]
    inputs = [column for name in options.inputs for column in table.require(name, "inputs")]
    for role in VECTORS:
        if role not in options.columns and role not in roles.columns:
            _find_vector(table, roles, role, prefix, inputs)
    _find_scalars(table, options, roles)
    if inputs:
        roles.columns["inputs"] = list(dict.fromkeys(inputs))
    return roles


def _name_columns(table: Table, options: Options) -> str:
    """Give names to columns that are known by their place, and return the format."""
    if options.names:
        table.rename(options.names)
    if not isinstance(table, TextTable):
        return "npz"
    spaced, width = table.layout.delimiter in " \t", len(table.names)
    if options.names or any(options.columns.get(role) for role in ORIENTATIONS) or has_orientation(table.names):
        keys = [parse_name(name).key for name in table.names]
        return options.format or ("euroc" if "qrsw" in keys else "tum" if spaced and keys == _TUM else "csv")
    format, order = options.format, options.quaternion_order
    if format in (None, "csv") and table.named:
        return "csv"
    if format == "kitti" or (format is None and width == 12):
        if width != 12:
            raise DataError(f"{table.path}: KITTI has 12 numbers a row, but this file has {width}. Set names.")
        table.rename(_KITTI)
        return "kitti"
    if format in (None, "csv"):
        first = next((cell for cell in table.peek(0) if not is_missing(cell)), "")
        nanoseconds = bool(re.fullmatch(r"\d{18,19}([.,]0*)?|\d(\D\d{3}){6}|\d[.,]\d+[eE]\+?1[78]", first))
        if width != 8 and not (width == 17 and nanoseconds):
            return "csv"
        if spaced and not nanoseconds:
            format = "tum"
        elif table.layout.delimiter == "," and nanoseconds:
            format = "euroc"
        elif not order:
            raise table.error(
                0,
                "the quaternion's order cannot be known: the file has no header, and is neither TUM (spaces, seconds, "
                "xyzw) nor EuRoC (commas, nanoseconds, wxyz). Set quaternion_order to xyzw or wxyz.",
            )
        else:
            format = "csv"
    if width < 8:
        raise DataError(f"{table.path}: {format} has 8 numbers a row, but this file has {width}. Set names.")
    usual = "wxyz" if format == "euroc" else "xyzw"
    mentioned = re.search(r"(?:w.{0,4}x.{0,4}y.{0,4}z|x.{0,4}y.{0,4}z.{0,4}w)(?!.{0,4}x)", table.preamble.lower())
    if not order and not options.format and mentioned and mentioned[0].startswith("w") != (usual == "wxyz"):
        raise DataError(
            f"{table.path}: the layout implies the quaternion order {usual}, but the text above the data says "
            f"{mentioned[0]!r}. Set quaternion_order to xyzw or wxyz."
        )
    names = [*_TUM[:4], *(f"q{axis}" for axis in order or usual)]
    names += ["vx", "vy", "vz"] if width == 17 or (format == "euroc" and width >= 11) else []
    table.rename(names + [str(i + 1) for i in range(len(names), width)])
    return format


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
        f"quaternion, matrix, rotation_vector or euler: for example {{quaternion: [qx, qy, qz, qw]}}.{table.advice}"
    )


def _find_orientation(table: Table, options: Options, roles: Roles) -> str:
    """Fill in the orientation, and return the prefix that its names share, such as 'vicon' of vicon_qx."""
    if given := [role for role in ORIENTATIONS if role in roles.columns]:
        roles.orientation = given[0]
        same = (m for m in matches(given[0], table.names) if set(m.found) == set(roles.columns[given[0]]))
        return min((match.prefix for match in same), key=len, default="")
    found = [match for role in ORIENTATIONS if role not in options.columns for match in matches(role, table.names)]
    # Three of x, y, z, w are a quaternion that lacks a column, unless their stem also names vectors.
    whole = [match for match in found if not match.absent and not any(_extends(other, match) for other in found)]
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
    own = [match for match in found if prefix.startswith(match.prefix)]
    if whole := [match for match in own if not match.absent]:
        nearest = [match for match in whole if len(match.prefix) == max(len(match.prefix) for match in whole)]
        roles.columns[role] = _only(table, nearest if role == "position" else nearest[:1]).found
    elif partial := [match for match in own if len(match.absent) == 1]:
        raise _incomplete(table, partial[0])
    elif role == "position" and (others := [match for match in found if match.stem and not match.absent]):
        roles.doubts.append(
            f"no position was read. If {table.labels(others[0].found)} are the position, name them in columns.position."
        )


def _find_scalars(table: Table, options: Options, roles: Roles) -> None:
    keys = [parse_name(name).key for name in table.names]
    for role, known in {"time": TIME, "frame": FRAME, "trajectory": TRAJECTORY}.items():
        if role not in options.columns and (key := next((key for key in known if key in keys), None)):
            roles.columns[role] = [keys.index(key)]
            _refuse_twins(table, roles.columns[role])
    if "time" not in options.columns:
        plain = [re.sub(r"[\W_]", "", name.casefold()) for name in table.names]
        for stem in ("", "stamp", "headerstamp", "time"):
            for pair in SPLIT_TIME:
                if all(stem + part in plain for part in pair):
                    roles.columns["time"] = [plain.index(stem + part) for part in pair]
    if options.rate or options.times:
        roles.columns.pop("time", None)
    if "time" in roles.columns or not options.rate:
        roles.columns.pop("frame", None)
