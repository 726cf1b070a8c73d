"""Excel workbooks. Each sheet is read as the CSV that it would be saved as, so a vendor's export stays one."""

import csv
import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from liegrad.data.errors import NoPosesError
from liegrad.data.files.contents import check_size, library, read_bytes, unpacking
from liegrad.data.files.formats.text import text_table
from liegrad.data.files.options import Options
from liegrad.data.files.report import listing
from liegrad.data.files.table import Table
from liegrad.data.files.text.decoding import plain_text


def tables(path: Path, options: Options) -> dict[str, Table]:
    """The sheets that hold a table of numbers. A formula counts as the value that was saved with it."""
    openpyxl, data = library("openpyxl", path, "a spreadsheet"), io.BytesIO(read_bytes(path))
    with unpacking(path, "spreadsheet", "Save it again as .xlsx or CSV."), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it skips
        with zipfile.ZipFile(data) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
        book = openpyxl.load_workbook(data, read_only=True, data_only=True)
        sheets, size = {}, 0
        for sheet in book.worksheets:
            sheets[sheet.title] = lines = _lines(path, sheet, size)
            size += sum(map(len, lines))
    found, errors = {}, []
    for title, lines in sheets.items():
        try:
            found[title] = text_table(path, lines, "", options)
            found[title].description, found[title].place = f"Excel sheet {title!r}", "row"
        except NoPosesError as error:
            errors.append(error)
    if not found:
        raise errors[0] if errors else NoPosesError(f"{path}: the workbook has no sheets.")
    for table in found.values():
        table.note("other sheets", listing(f"{title} (no table)" for title in sheets if title not in found))
    return found if len(found) > 1 else {"": found.popitem()[1]}


def _lines(path: Path, sheet: Any, before: int) -> list[str]:
    """``before`` is the size of the sheets that were read already."""
    sheet.reset_dimensions()  # other programs state them wrongly
    rows, size = [], before
    for row in sheet.iter_rows(values_only=True):
        rows.append(cells := list(map(_text, row)))
        check_size(path, size := size + len(cells) + sum(map(len, cells)))
    margin = min((next(i for i, cell in enumerate(row) if cell) for row in rows if any(row)), default=0)
    rows = [row[margin:] for row in rows]
    width, text = max(map(len, rows), default=0), io.StringIO()
    check_size(path, before + width * len(rows))
    # All in one column is text that was opened without being split.
    if width == 1:
        return [*("".join(row) for row in rows), ""]
    csv.writer(text, delimiter=";", lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().split("\n")


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return "" if value is None else " ".join((plain_text(value) if isinstance(value, str) else str(value)).splitlines())
