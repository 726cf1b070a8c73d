"""The unit of columns of angles, and the codes that stand in them for a missing value."""

import math
import re
from collections.abc import Iterator

import numpy as np

from liegrad.data.files.names import parse_name
from liegrad.data.files.table import Floats, Mask, Table
from liegrad.data.files.text.cells import to_float

_TURN = 2 * math.pi + 0.01
_NINES = [10.0**digits - short for digits in range(3, 7) for short in (1, 0.1, 0.01)]
_FEW = 0.1  # of the rows


def is_code(values: Floats) -> np.ndarray:
    """For each row, whether it has a code.

    Codes are 999, −9999.9 and the like, any one or two values past 720 in a column that otherwise stays within 360,
    DSSP's 360 in a column that runs from −180 to 180, and the three times 4π of an EBSD point without an orientation.
    """
    nines, whole_turn = np.isin(np.abs(values).round(2), _NINES), values == 360
    for column, own in enumerate(np.abs(values).T):
        far = np.unique(own[own > 361])
        nines[:, column] |= (own > 361) & (len(far) < 3 and (far > 720).all() and (own <= 361).any())
    rest = np.where(nines | whole_turn, 0, values)
    signed = (rest < -_TURN).any(0) & ~(rest > 180).any(0)
    unindexed = (np.abs(values - 4 * math.pi) < 1e-3).all(1) & (values.shape[1] == 3)
    return np.asarray((nines | (whole_turn & signed)).any(1) | unindexed)


def without_phase(table: Table, values: Floats) -> Mask:
    """(rows,) EBSD points that were not indexed.

    They have a confidence index of −1, or zeros for angles and the phase 0, which alone may be a real one.
    """
    indices = [
        table.texts(i) for i, name in enumerate(table.names) if parse_name(name).key in ("ci", "confidenceindex")
    ]
    failed = [to_float(cell, table.decimal) == -1 for cell in indices[0]] if indices else False
    phases = [i for i, name in enumerate(table.names) if parse_name(name).key in ("phase", "phaseid", "phasename")]
    cells = table.texts(phases[0]) if phases else [""] * len(table)
    none = [re.fullmatch(r"0([.,]0*)?|-1|not ?indexed|zero solutions?", cell, re.I) is not None for cell in cells]
    return (np.array(none, dtype=bool) & ~values.any(1) | failed) & (values.shape[1] == 3)


def pile_up(table: Table, columns: list[int], values: Floats) -> Iterator[str]:
    """A doubt if far more rows are exactly zero, or the identity, than have any other value: it may stand for none."""
    if len(columns) > 1 and len(values) > 1:
        rows, counts = np.unique(values, axis=0, return_counts=True)
        top, rest = counts.argmax(), np.sort(counts)[-2:-1]
        neutral = np.isin(np.abs(rows[top]), (0, 1) if len(columns) > 3 else (0,)).all()
        if neutral and len(rest) and counts[top] >= max(5 * rest[0], len(values) / 200):
            yield (
                f"{counts[top]} of {len(values)} rows have {table.labels(columns)} = "
                f"{', '.join(f'{value:g}' for value in rows[top])} exactly. If that stands for no value, leave them "
                "out with where."
            )


def units_of(
    table: Table, role: str, columns: list[int], values: Floats, stated: str | None, usual: str | None
) -> list[str]:
    """For each column: the option, else its header, else what the size of the numbers shows."""
    known = [stated or parse_name(table.names[column]).unit for column in columns]
    unknown = [i for i, unit in enumerate(known) if unit not in ("rad", "deg")]
    small = np.abs(values[:, unknown]).max(initial=0) <= _TURN
    guess = {"lat_lon": "deg", "angles": (usual or "rad") if small else "deg"}.get(role, "rad")
    return [guess if i in unknown else str(unit) for i, unit in enumerate(known)]


def doubts(
    table: Table, role: str, columns: list[int], values: Floats, stated: str | None, units: list[str]
) -> Iterator[str]:
    """What speaks against those units."""
    headers, labels = [parse_name(table.names[column]).unit for column in columns], table.labels(columns)
    if stated and {*headers} & {"rad", "deg"} - {stated}:
        yield f"{labels} are read with angle_unit={stated}, against their header. To follow it, set angle_unit=null."
    guessed = [i for i, unit in enumerate(units) if unit == "deg" and not stated and headers[i] != "deg"]
    large = np.abs(values) > _TURN
    if guessed and not (count := large[:, guessed].any(1).sum()):
        yield f"{labels} are small, and were read as degrees. If not, set angle_unit=rad."
    elif guessed and count < _FEW * len(values):
        yield f"{labels} were read as degrees, but only {count} rows exceed a turn in radians. Set angle_unit."
    if role == "angles" and large[:, [unit == "rad" for unit in units]].any(1).mean() > 1 - _FEW:
        yield f"{labels} are read as radians, but nearly every row exceeds a turn. For degrees, set angle_unit=deg."
