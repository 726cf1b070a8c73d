"""The CSV exports of Vicon Nexus and Tracker.

A file is a row of sections. Each has a title, a rate, the names of its bodies, its columns and their units.
Poses are under "Segments" or "Objects": RX, RY, RZ are helical angles, which is a rotation vector, or with RW a
quaternion. A lost frame has empty cells.
"""

import re

from liegrad.data.errors import NoPosesError
from liegrad.data.files.report import listing
from liegrad.data.files.table import Table
from liegrad.data.files.text.export import Export
from liegrad.data.files.units import unit_of

_NAMES = r"^\W*Frame¦Sub[ _]?Frame¦"
_POSE = ("RX", "RY", "RZ", "RW", "TX", "TY", "TZ")


def table(export: Export) -> Table | None:
    """The first section that holds poses."""
    if export.find(_NAMES) is None:
        return None
    titles, header = {}, -1
    while (found := export.find(_NAMES, header + 1, None)) is not None:
        export.delimit(header := found)
        titles[header] = _heading(export, header)[2].strip(' \t,;|"')
    for header, title in titles.items():
        export.delimit(header)
        if "RX" in map(str.upper, export.cells(header)) and not re.search("joints|model|devices", title, re.I):
            section = _section(export, header)
            others = (f"{other} (line {line + 1})" for line, other in titles.items() if line != header)
            section.note("other sections", listing(others))
            return section
    raise NoPosesError(
        f"{export.path}: this Vicon export has no section of Segments or Objects, so no orientations. "
        "Export it again with one of them."
    )


def _heading(export: Export, header: int) -> tuple[list[str], float | None, str]:
    """The bodies, the rate and the title, from the lines above the names."""
    line, bodies = export.above(header), []
    if (cells := export.cells(line)) and not cells[0]:
        line, bodies = export.above(line), cells
    rate = re.fullmatch(r'[\s"]*(\d+(?:[.,]\d+)?)[\s",;|]*', export.lines[line]) if line >= 0 else None
    title = export.above(line)
    return bodies, (rate and float(rate[1].replace(",", "."))) or None, export.lines[title] if title >= 0 else ""


def _section(export: Export, header: int) -> Table:
    (owners, rate, _), names = _heading(export, header), export.cells(header)
    start = next((i for i in range(header + 1, len(export.lines)) if any(export.cells(i))), header)
    units = [] if export.is_data(start) else [unit_of(cell) for cell in export.cells(start)]
    cells: dict[str, dict[str, int]] = {}
    body, labels = "", []
    for cell, name in enumerate(names):
        body = "".join(owners[cell : cell + 1]).removeprefix("Global Angle ").strip() or body
        if name.upper() in _POSE:
            if not owners and name.upper() in cells.get(body, {}):
                body = f"body{len(cells) + 1}"
            cells.setdefault(body, {}).setdefault(name.upper(), cell)
        unit = (units[cell] if cell < len(units) else None) or ("mm" if name.upper() in _POSE[4:] else None)
        labels.append((body, name and name + (f" [{unit}]" if unit else "")))
    names = [name and f"{body} {name}".strip() if len(cells) > 1 else name for body, name in labels]
    stop = export.find(_NAMES, start, None)
    for _ in range(3):  # the next section's bodies, rate and title
        if stop is not None and not export.is_data(export.above(stop)):
            stop = export.above(stop)
    _fill_short_rows(export, start, stop, {min(own.values()) for own in cells.values()}, len(names))
    found = export.table(names, start + bool(units), stop)
    for body, own in cells.items():
        turn = "quaternion" if "RW" in own else "euler" if export.options.euler else "rotation_vector"
        roles = {turn: _POSE[: 3 + ("RW" in own)], "position": _POSE[4:]}
        whole = {role: parts for role, parts in roles.items() if own.keys() >= set(parts)}
        if turn in whole:
            found.bodies[body] = {role: [found.column(own[part]) for part in parts] for role, parts in whole.items()}
    found.stated = {"rate": rate}
    return found


def _fill_short_rows(export: Export, start: int, stop: int | None, firsts: set[int], width: int) -> None:
    """A row may end after the last body that was seen."""
    for index, line in enumerate(export.lines[start:stop], start):
        if (count := line.count(export.delimiter) + 1) in firsts and line[:1].isdigit() and '"' not in line:
            export.lines[index] += export.delimiter * (width - count)
