"""NetCDF's classic format. NetCDF-4 is HDF5, and is read as that."""

import io
from pathlib import Path

import scipy.io

from liegrad.data.files.array_table import Arrays, grouped_tables
from liegrad.data.files.contents import check_size, read_bytes, unpacking
from liegrad.data.files.formats import cf, hdf5
from liegrad.data.files.options import Options
from liegrad.data.files.table import Attribute, Table


def tables(path: Path, options: Options) -> dict[str, Table]:
    """Variables are named as they are."""
    arrays: Arrays = {}
    ignored: list[Attribute] = []
    with unpacking(path, "NetCDF file", "Convert it with nccopy -k nc4."):
        with path.open("rb") as start:
            if start.read(3) != b"CDF":
                return hdf5.tables(path, options)
        with scipy.io.netcdf_file(io.BytesIO(read_bytes(path)), mmap=False) as file:
            check_size(path, sum(8 * variable.data.size for variable in file.variables.values()))
            for name, variable in file.variables.items():
                key, values = cf.decoded(name, variable.data, variable._attributes, True, ignored)
                arrays[key] = values
            arrays |= (rates := hdf5.rates("", file._attributes))
            ignored += cf.unused("", file._attributes, rates)
    return grouped_tables(path, arrays, "netcdf", "NetCDF", {}, ignored)
