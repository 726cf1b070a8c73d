"""Text: a vendor's export, or any other table."""

from pathlib import Path

from liegrad.data.errors import DataError
from liegrad.data.files.formats import motive, qualisys, vicon, xsens
from liegrad.data.files.options import Options
from liegrad.data.files.table import Table
from liegrad.data.files.text import preamble
from liegrad.data.files.text.export import Export
from liegrad.data.files.text.layout import find_layout, with_empty_cells
from liegrad.data.files.text.table import TextTable

_VENDORS = {"qualisys": qualisys, "vicon": vicon, "xsens": xsens, "motive": motive}


def text_table(path: Path, lines: list[str], encoding: str, options: Options) -> Table:
    """The table in these lines: a vendor's export if the header shows one, and otherwise whatever is laid out there."""
    lines = with_empty_cells(lines) if options.delimiter in (None, " ") else lines
    if not options.names and options.format in (None, *_VENDORS):
        export = Export(path, lines, encoding, options)
        for name, vendor in _VENDORS.items():
            if options.format in (None, name) and (table := vendor.table(export)) is not None:
                table.format = name
                return table
        if options.format:
            raise DataError(f"{path}: found no header of a {options.format} export. Export it again with its header.")
    preamble.heed(plain := TextTable(path, lines, encoding, find_layout(path, lines, options)), options)
    return plain
