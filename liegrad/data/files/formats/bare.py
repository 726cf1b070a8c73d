"""Formats whose columns are known by their place: TUM, EuRoC, KITTI, and the like of them."""

import re

from liegrad.data.errors import DataError
from liegrad.data.files.names import has_orientation, parse_name
from liegrad.data.files.options import ORIENTATIONS, Options
from liegrad.data.files.text.cells import is_missing
from liegrad.data.files.text.table import TextTable

_TUM = ["timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw"]
_KITTI = ["r11", "r12", "r13", "tx", "r21", "r22", "r23", "ty", "r31", "r32", "r33", "tz"]


def name_columns(table: TextTable, options: Options) -> str:
    """Give names to columns that are known by their place, and return the format."""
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
        table.stated |= {"up": "-y"}  # the axes of the first camera pose
        return "kitti"
    if format in (None, "csv"):
        first = next((cell for cell in table.peek(0) if not is_missing(cell)), "")
        nanoseconds = bool(re.fullmatch(r"\d{18,19}([.,]0*)?|\d(\D\d{3}){6}|\d[.,]\d+[eE]\+?1[78]", first))
        if width == 13 and nanoseconds:  # MulRan
            table.rename(["timestamp", *_KITTI])
        if width != 8 and not (width in (11, 17) and nanoseconds):  # VINS-Mono writes EuRoC's first eleven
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
    names += ["vx", "vy", "vz"] if width in (11, 17) or (format == "euroc" and width >= 11) else []
    table.rename(names + [str(i + 1) for i in range(len(names), width)])
    return format
