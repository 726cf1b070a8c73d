"""Which format a file is in, and its tables."""

import importlib
import re
from pathlib import Path

from liegrad.data.errors import DataError
from liegrad.data.files.formats import bare
from liegrad.data.files.formats.text import text_table
from liegrad.data.files.options import Options
from liegrad.data.files.table import Table
from liegrad.data.files.text.decoding import read_lines
from liegrad.data.files.text.table import TextTable

# format: (how its files start, their suffixes). MATLAB comes before HDF5, which its newer files are too.
_CONTAINERS = {
    "ros": (rb"#ROSBAG|\x89MCAP", (".bag", ".mcap", ".db3")),
    "ulog": (rb"ULog\x01", (".ulg",)),
    "mat": (rb"MATLAB \d\.\d MAT", (".mat",)),
    "hdf5": (rb"\x89HDF\r\n", (".h5", ".hdf5")),
    "netcdf": (rb"CDF[\x01\x02\x05]", (".nc",)),
    "parquet": (rb"PAR1\x15", (".parquet",)),
    "xlsx": (rb"PK\x03\x04.{26}(\[Content_Types|_rels/|docProps/|xl/)", (".xlsx", ".xlsm")),
    "npz": (rb"PK\x03\x04.{26}\w+\.npy", (".npz",)),
}


def open_tables(path: Path, options: Options) -> dict[str, Table]:
    """The tables of a file by name: its sheets, its groups or the chosen bodies of a bag. Most have one, named ""."""
    format = options.format or _container(path)
    if options.topic and format not in ("ros", "ulog"):
        raise DataError(f"{path}: only ROS bags and ULogs have topics. To choose among rigid bodies, set body.")
    if format in _CONTAINERS:
        return importlib.import_module(f"{__package__}.{format}").tables(path, options)
    return {"": text_table(path, *read_lines(path, options.encoding), options)}


def name_columns(table: Table, options: Options, by_place: bool = True) -> None:
    """Name a table's columns after the option `names`, or else ``by_place`` as in TUM's files and their like."""
    if options.names:
        table.rename(options.names)
    if by_place and isinstance(table, TextTable) and table.format is None:
        table.format = bare.name_columns(table, options)


def _container(path: Path) -> str | None:
    if path.is_dir():
        return "ros"
    head = b""
    if path.is_file():  # what is read from a pipe is gone
        try:
            with path.open("rb") as file:
                head = file.read(128)
        except OSError as error:
            raise DataError(f"{path}: cannot be opened ({error.strerror}).") from None
    marked = (name for name, (start, _) in _CONTAINERS.items() if re.match(start, head, re.DOTALL))
    named = (name for name, (_, suffixes) in _CONTAINERS.items() if path.suffix.lower() in suffixes)
    return next(marked, None) or next(named, None)
