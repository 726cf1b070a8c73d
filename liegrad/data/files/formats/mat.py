"""MATLAB files: up to version 7 through SciPy, and version 7.3, which is HDF5."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from liegrad.data.files.array_table import Arrays, grouped_tables
from liegrad.data.files.contents import check_size, read_bytes, unpacking
from liegrad.data.files.formats import hdf5, qualisys
from liegrad.data.files.options import Options
from liegrad.data.files.table import Table

_HEADER, _COMPRESSED = 128, 15


def tables(path: Path, options: Options) -> dict[str, Table]:
    """Variables are named as they are, and the fields of a struct as "struct/field"."""
    with unpacking(path, "MAT file", "Save it again with save(..., '-v7')."):
        with path.open("rb") as file:
            newer = file.read(10) == b"MATLAB 7.3"
        if newer:  # MATLAB's first axis is the last one there
            arrays, unread, _ = hdf5.datasets(path, "a MATLAB 7.3 file")
            arrays = {key: array.T.squeeze() for key, array in arrays.items()}
        else:
            data = read_bytes(path)
            check_size(path, sum(_sizes(data)))
            variables = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
            variables, unread = {key: value for key, value in variables.items() if not key.startswith("__")}, {}
            arrays = _flattened(variables, "", unread)
        exported = qualisys.struct_tables(path, arrays)
    return exported or grouped_tables(path, arrays, "mat", "MATLAB", unread)


def _sizes(data: bytes) -> Iterator[int]:
    """The bytes that each variable unpacks to, which its first eight state."""
    tag, place = struct.Struct(">II" if data[126:_HEADER] == b"MI" else "<II"), _HEADER
    while data.startswith(b"MATLAB") and place + tag.size <= len(data):
        kind, size = tag.unpack_from(data, place)
        place += tag.size
        start = data[place : place + min(size, 4096)]
        yield tag.unpack(zlib.decompressobj().decompress(start, tag.size))[1] if kind == _COMPRESSED else size
        place += size


def _flattened(fields: dict[str, Any], prefix: str, unread: dict[str, str]) -> Arrays:
    arrays: Arrays = {}
    for name, value in fields.items():
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):  # a struct array
            value = {str(k): item for k, item in enumerate(value, 1)}
        if isinstance(value, dict):
            arrays |= _flattened(value, f"{prefix}{name}/", unread)
        elif isinstance(value, scipy.io.matlab.MatlabOpaque):
            unread[prefix + name] = "an object such as a table; save its columns with table2struct"
        elif isinstance(value, np.ndarray | int | float | str):
            arrays[prefix + name] = np.asarray(value)
        else:
            unread[prefix + name] = "no plain array"
    return arrays
