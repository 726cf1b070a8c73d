"""The text exports of Xsens MT Manager and Xsens DOT.

Quaternions have the scalar first, Mat[i][j] is row i and column j, and Euler angles are ZYX in degrees. All take the
sensor's axes to the world's. Both counters wrap around. An MT ticks at 10 kHz and gives rates in rad/s; a DOT ticks at
1 MHz and gives them in deg/s.
"""

import re
from itertools import pairwise
from statistics import median

from liegrad.data.errors import DataError
from liegrad.data.files.names import parse_name
from liegrad.data.files.report import listing
from liegrad.data.files.table import Table
from liegrad.data.files.text.cells import is_number
from liegrad.data.files.text.export import Export

_ORIENTATION = r"Quat_|Mat\[|Euler_|(Roll|Pitch|Yaw)$"
_USUAL_RATE = 100.0
_LONGEST_MT_STEP = 5000  # ticks: 2 Hz for an MT, too slow for a gyroscope alone, and 200 Hz for a DOT
_SPELLINGS = {
    "quaternion": [[f"quatq{k}" for k in "0123"], [f"quat{axis}" for axis in "wxyz"]],
    "matrix": [[f"mat{i}{j}" for i in digits for j in digits] for digits in ("123", "012")],
    "euler": [["roll", "pitch", "yaw"], [f"euler{axis}" for axis in "xyz"]],
    "angular_velocity": [[f"gyr{axis}" for axis in "xyz"]],
}


def table(export: Export) -> Table | None:
    """One sensor. Time comes from its ticks, or else from its count of packets and the rate in the header."""
    header = export.find(r"^(?!\W*//)(?=.*(Packet_?Counter|Sample_?Time_?Fine)).*(Quat_|Mat\[|Roll¦|Euler_|Gyr_)")
    if header is None and export.find(r"^\W*// *(Sample|Update) rate") is not None:
        header = export.find(r"^(?!\W*//).*(Quat_|Mat\[|Roll¦|Gyr_)")
    if header is None:
        return None
    export.delimit(header)
    names, preamble = export.cells(header), "\n".join(export.lines[:header])
    keys = [parse_name(name).key for name in names]
    dot = "//" not in preamble and ("quatw" in keys or "eulerx" in keys or "devicetag" in preamble.casefold())
    rows = export.sample(header + 1)
    if "//" not in preamble and "sampletimefine" in keys and not any(re.match(_ORIENTATION, n, re.I) for n in names):
        dot = dot or _usual_step(rows[:20], keys.index("sampletimefine")) > _LONGEST_MT_STEP
    if dot:
        names = [f"{name} [deg/s]" if re.fullmatch("gyr_[xyz]", name, re.I) else name for name in names]
    found = export.table(names, header + 1)
    filled = {key for row in rows for key, cell in zip(keys, row, strict=False) if is_number(cell)}
    columns = {key: found.column(keys.index(key)) for key in filled if key}
    roles = {
        role: [columns[key] for key in spelling]
        for role, spellings in _SPELLINGS.items()
        for spelling in spellings
        if columns.keys() >= set(spelling)
    }
    begun = [
        name for name, key in zip(names, keys, strict=True) if key in filled and re.match(_ORIENTATION, name, re.I)
    ]
    if begun and roles.keys() <= {"angular_velocity"}:
        raise DataError(f"{export.path}: of the orientation there is only {listing(begun)}. Export it again.")
    counter: str | None = next((key for key in ("packetcounter", "counter") if key in columns), None)
    rate = export.number("(?:Update|Sample|Output) ?Rate", header)
    found.wrap = 2.0**32 if dot else 2.0**16
    if "sampletimefine" in columns and not export.options.rate:
        counter, rate, found.wrap = "sampletimefine", 1e6 if dot else 1e4, 2.0**32
    elif not (rate or export.options.rate or export.options.times or export.options.columns.get("time")):
        rate = _USUAL_RATE
        found.doubts.append(f"the export has neither a rate nor SampleTimeFine, so {rate:g} Hz is a guess. Set rate.")
    found.bodies = {"": roles | ({"frame": [columns[counter]]} if counter else {})}
    found.stated = {"rate": rate, "up": "-z" if re.search(r"Coordinate system\W+NED", preamble, re.I) else "+z"}
    found.stated |= {"euler": "ZYX", "angle_unit": "deg"} | ({"quaternion_order": "wxyz"} if "quatq0" in keys else {})
    return found


def _usual_step(rows: list[list[str]], cell: int) -> float:
    ticks = [float(row[cell]) for row in rows if cell < len(row) and row[cell].isdecimal()]
    return median([later - earlier for earlier, later in pairwise(ticks)] or [0])
