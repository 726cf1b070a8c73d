"""What a file states about its units and its axes, where that was not used and would change the data."""

import re
from collections.abc import Iterator, Mapping

from liegrad.data.files.names import parse_name
from liegrad.data.files.options import VECTORS, Options
from liegrad.data.files.table import Attribute, Table
from liegrad.data.files.units import FACTORS, SI, unit_of

_SCALING = {"scale", "scaling", "factor", "conversion", "gain", "multiplier", "offset"}
_NED = re.compile(r"(?<![a-z])ned(?![a-z])|north.east.down", re.IGNORECASE)


def check_statements(table: Table, columns: Mapping[str, list[int]], options: Options) -> Iterator[str]:
    """Advice on the headers, attributes and frame names of the ``columns`` (role -> columns) that were read."""
    yield from _units_in_headers(table.names, columns, options)
    vectors = {role: [table.names[column] for column in columns[role]] for role in VECTORS if role in columns}
    for role, names in vectors.items():
        found = [one for one in table.ignored if _scales(one, role, names)]
        if found and options.scale.keys().isdisjoint([role, *names]):
            fix = f"Set scale.{role} to the factor to {SI[role]}, or to 1."
            yield f"the file states {found[0]}, which was not applied. {fix}"
    if not options.up and (statement := next(_downwards(table, columns), None)):
        yield f"the file states {statement}, but +z was taken to be up. Set up to -z, or to +z."


def _units_in_headers(names: list[str], columns: Mapping[str, list[int]], options: Options) -> Iterator[str]:
    """Each vector whose header states something that is no unit of it, or a unit for only some axes."""
    roles = [*VECTORS, *(() if options.angle_unit else ("euler", "rotation_vector"))]
    for role in (role for role in roles if role in columns and role not in options.scale):
        own = {
            names[column]: parse_name(names[column]) for column in columns[role] if names[column] not in options.scale
        }
        sizes = {
            name: FACTORS[role].get(f"{one.unit}", FACTORS[role].get(f"{one.unit}/s")) for name, one in own.items()
        }
        for name in (name for name, size in sizes.items() if size is None):
            if own[name].remark and role in VECTORS:
                cause = f"states {own[name].remark!r}, which is no known unit of a {role.replace('_', ' ')}"
            elif set(sizes.values()) - {None, 1}:
                cause = "states no unit, though another axis does"
            else:
                continue
            fix = f"scale.{role} to the factor to that, or to 1" if role in VECTORS else "angle_unit"
            yield f"{name} {cause}. It was read as {SI.get(role, 'radians')}: set {fix}."
            break


def _is_about(attribute: Attribute, names: list[str]) -> bool:
    """Whether the attribute's owner is the array of one of these columns, or a group around it."""
    owner = "".join(parse_name(attribute.owner.rpartition("/")[2]).words)
    return attribute.encloses or any(owner in ("", *_runs(parse_name(name).words)) for name in names)


def _runs(words: tuple[str, ...]) -> Iterator[str]:
    return ("".join(words[start:stop]) for stop in range(len(words) + 1) for start in range(stop))


def _scales(attribute: Attribute, role: str, names: list[str]) -> bool:
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", attribute.key).lower()))
    if words & {"unit", "units"}:  # of a group or the whole file, so it is of whatever has no unit of its own
        differs = FACTORS[role].get(unit_of(attribute.value) or "", 1) != 1
        return differs and not parse_name(names[0]).unit and _is_about(attribute, names)
    neutral = "0" if "offset" in words else "1"
    changes = words & _SCALING and not re.fullmatch(rf"{neutral}(\.0*)?", attribute.value)
    return bool(changes and attribute.owner and _is_about(attribute, names))


def _downwards(table: Table, columns: Mapping[str, list[int]]) -> Iterator[str]:
    """Whatever says that the world's z points down."""
    names = [table.names[column] for column in columns.get("position", [])]
    yield from (name for name in names if _NED.search(name))
    cells = table.sample(range(min(1, len(table))))
    for column in columns.get("world", []) if cells else ():
        yield from (f"{table.names[column]} = {cell}" for cell in cells[column] if _NED.search(cell))
    for one in table.ignored:
        depth = (one.key, one.value.lower()) == ("positive", "down") and _is_about(one, names[2:])
        if depth or (_NED.search(one.value) and "enu" not in one.value.lower() and _is_about(one, names or [""])):
            yield str(one)
