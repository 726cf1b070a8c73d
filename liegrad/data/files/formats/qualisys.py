"""The 6DOF exports of Qualisys Track Manager, as TSV or MAT.

Lengths are millimetres, and Rot[0..8] lists the matrix by columns. The Euler angles follow a setting of the project
that the file does not state, so the matrix is read. A lost frame has zeros, or a negative residual.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.array_table import ArrayTable
from liegrad.data.files.report import listing
from liegrad.data.files.table import Table
from liegrad.data.files.text.export import Export

_MATRIX = [f"Rot[{k}]" for k in (0, 3, 6, 1, 4, 7, 2, 5, 8)]
_BLOCK = ["X", "Y", "Z", "Roll", "Pitch", "Yaw", "Residual", *sorted(_MATRIX)]
_ROLES = {"position": _BLOCK[:3], "matrix": _MATRIX, "residual": ["Residual"]}
_HEEDED = ("NO_OF_FRAMES", "NO_OF_BODIES", "FREQUENCY", "BODY_NAMES")
_LEADS = {0: [], 2: ["Frame", "Time"], 3: ["Frame", "Time", "SMPTE"]}
_SPELLINGS = {name.casefold(): name for name in _BLOCK}


def table(export: Export) -> Table | None:
    """Each body has 16 columns. The row of names is optional, and older versions name the first body's alone."""
    header, marked = export.find(r"Residual¦Rot\[0\]"), export.find(r"^\W*(NO_OF_BODIES|BODY_NAMES)¦")
    if header is None and marked is None:
        if export.find(r"^\W*NO_OF_MARKERS¦") is not None:
            raise NoPosesError(f"{export.path}: this Qualisys export has markers alone. Export the 6D data.")
        return None
    start = header + 1 if header is not None else _first_row(export)
    export.delimit(start if header is None else header)
    rows = export.sample(start)
    filled = sorted({i for row in rows for i, cell in enumerate(row) if cell})
    names = _names(export, export.cells(header) if header is not None else [], filled)
    own = {name: [i for i, cell in enumerate(names) if cell == name] for name in _BLOCK}
    bodies = _body_names(export, len(own["Rot[0]"]))
    for name, cells in own.items():
        unit = " [mm]" if name in _BLOCK[:3] else " [deg]" if name in _BLOCK[3:6] else ""
        for body, cell in zip(bodies, cells, strict=False):
            names[cell] = f"{body} " * (len(bodies) > 1) + name + unit
    found = export.table(names, start)
    found.bodies = {
        body: {role: [found.column(own[name][k]) for name in parts] for role, parts in _ROLES.items()}
        for k, body in enumerate(bodies)
    }
    keys = (re.match(r"\W*([A-Z_]{5,})\b", line) for line in export.lines[:start])
    found.note("not used", listing(dict.fromkeys(key[1] for key in keys if key and key[1] not in _HEEDED)))
    if not found.find("Time"):
        found.stated = {"rate": export.number("FREQUENCY", start)}
        frames = export.number("NO_OF_FRAMES", start)
        if frames and frames != len(found) and not found.find("Frame"):
            found.doubts.append(
                f"the header counts {frames:.0f} frames, and there are {len(found)} rows. If rows were taken out of "
                "the middle, the times are wrong: export it again, with frame numbers."
            )
    return found


def _first_row(export: Export) -> int:
    numbers = (i for i, line in enumerate(export.lines[:500]) if re.match(r'[\s"]*[-+]?\d.{30}', line))
    return next(numbers, len(export.lines) - 1)


def _names(export: Export, header: list[str], filled: list[int]) -> list[str]:
    """A name for each cell of a row. Empty cells part the bodies, and the header need not have the same ones."""
    header = [_SPELLINGS.get(cell.rpartition(" ")[2].casefold(), cell) for cell in header]
    given, count = [cell for cell in header if cell], len(filled) // len(_BLOCK)
    if not given:
        given = _LEADS.get(len(filled) % len(_BLOCK), []) + _BLOCK * count
    elif given.count("Rot[0]") == 1 and count > 1:
        given += given[-len(_BLOCK) :] * (count - 1)
    if len(given) == len(filled):
        placed = dict(zip(filled, given, strict=True))
        header = [placed.get(i, "") for i in range(filled[-1] + 1)]
    elif not all(i < len(header) and header[i] for i in filled):
        header = []
    counts = {header.count(name) for names in _ROLES.values() for name in names}
    if len(counts) > 1 or counts == {0}:
        raise DataError(
            f"{export.path}: the rows have {len(filled)} values, which do not fit the 16 that Qualisys writes for "
            "each body. Export it again with column headers, or set names."
        )
    return header


def _body_names(export: Export, count: int) -> list[str]:
    line = export.find(r"^\W*BODY_NAMES¦")
    names = [] if line is None else [cell for cell in export.cells(line)[1:] if cell]
    if names and len(names) != count and export.delimiter != " ":
        raise DataError(
            f"{export.path}: the header names {len(names)} bodies, but the rows have the values of {count}. "
            "Export it again with column headers."
        )
    return names if len(set(names)) == count else [f"body{k + 1}" for k in range(count)]


def struct_tables(path: Path, arrays: dict[str, Any]) -> dict[str, Table]:
    """The rigid bodies of a MAT export, whose arrays are (bodies, values, frames). Nothing for any other MAT file."""
    top = next((key.removesuffix("RigidBodies/Rotations") for key in arrays if "RigidBodies/Rotations" in key), None)
    if top is None or not {f"{top}FrameRate", f"{top}RigidBodies/Positions"} <= arrays.keys():
        return {}
    rotations, positions = (arrays[f"{top}RigidBodies/{key}"] for key in ("Rotations", "Positions"))
    frames = rotations.shape[-1]
    rotations, positions = rotations.reshape(-1, 3, 3, frames), positions.reshape(-1, 3, frames)
    names = [str(name) for name in np.ravel(arrays.get(f"{top}RigidBodies/Name", []))]
    names = names if len(set(names)) == len(rotations) else [f"body{k + 1}" for k in range(len(rotations))]
    columns = {"rate": arrays[f"{top}FrameRate"]}
    for name, rotation, position in zip(names, rotations, positions, strict=True):
        columns |= {f"{name}/rotation": rotation.T, f"{name}/position [mm]": position.T}
    residuals = np.ravel(arrays.get(f"{top}RigidBodies/Residual", []))
    if residuals.size == frames * len(names):
        columns |= {f"{name}/residual": own for name, own in zip(names, residuals.reshape(-1, frames), strict=True)}
    found = ArrayTable(path, columns, "mat", "Qualisys struct")
    found.bodies = {
        name: {"matrix": found.arrays[f"{name}/rotation"], "position": found.arrays[f"{name}/position [mm]"]}
        | ({"residual": found.arrays[f"{name}/residual"]} if f"{name}/residual" in columns else {})
        for name in names
    }
    return {"": found}
