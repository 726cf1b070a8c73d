"""HDF5, and so NetCDF-4. Links and storage that lead to other files are not followed."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from liegrad.data.files.array_table import Arrays, grouped_tables
from liegrad.data.files.contents import check_size, library, unpacking
from liegrad.data.files.formats import cf
from liegrad.data.files.names import RATE, parse_name
from liegrad.data.files.options import Options
from liegrad.data.files.table import Attribute, Table

_WIDEST = 256  # numbers a sample; images and point clouds stay on disk
_ROWS = 1024


def tables(path: Path, options: Options) -> dict[str, Table]:
    """Datasets are named by their path. The fields of a compound one are arrays of their own."""
    arrays, unread, ignored = datasets(path, "an HDF5 file")
    return grouped_tables(path, arrays, "hdf5", "HDF5", unread, ignored)


def datasets(path: Path, what: str) -> tuple[Arrays, dict[str, str], list[Attribute]]:
    """The datasets that could hold samples, decoded, and any attribute that is a rate.

    Also returns the other datasets with the reason for each, and the attributes that were not used.
    """
    h5py = library("h5py", path, what)
    nodes: dict[str, Any] = {}
    arrays: Arrays = {}
    ignored: list[Attribute] = []
    with unpacking(path, "HDF5 file", "Copy or export it again."), h5py.File(path, "r") as file:
        file.visititems(lambda name, node: nodes.update({name: node}))
        sets = {name: node for name, node in nodes.items() if isinstance(node, h5py.Dataset) and _is_variable(node)}
        unread = {name: "images, or stored elsewhere" for name, node in sets.items() if not _holds_samples(node)}
        sets = {name: node for name, node in sets.items() if name not in unread}
        size = sum(max(node.size, math.prod(node.chunks or ())) * max(node.dtype.itemsize, 8) for node in sets.values())
        check_size(path, size)
        netcdf = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in node.attrs for node in sets.values())
        for name, node in sets.items():
            for length in _lengths(node) if node.dtype.hasobject and node.ndim else ():
                check_size(path, size := size + length)
            values = np.asarray(node[()])
            if not (fields := values.dtype.names):
                arrays.update([cf.decoded(name, values, node.attrs, netcdf, ignored)])
            units = np.ravel(node.attrs.get("units", ())) if fields else ()
            for k, field in enumerate(fields or ()):
                own = {"units": units[k]} if len(units) == len(fields or ()) else {}
                arrays.update([cf.decoded(f"{name}/{field}", values[field], own, False, ignored)])
            if fields:
                ignored += cf.unused(name, node.attrs, ["units"] * (len(units) == len(fields)))
        for name, node in {"": file, **nodes}.items():
            arrays |= rates(name, node.attrs)
            ignored += cf.unused(name, node.attrs) if isinstance(node, h5py.Group) else []
    return arrays, unread, [one for one in ignored if parse_name(one.key).key not in RATE]


def rates(owner: str, attributes: Any) -> Arrays:
    """The attributes that are a rate of sampling."""
    keys = (key for key in attributes if parse_name(key).key in RATE)
    return {f"{owner}/{key}".lstrip("/"): np.asarray(attributes[key]) for key in keys}


def _is_variable(node: Any) -> bool:
    """MATLAB keeps its bookkeeping under "#", and NetCDF an empty dataset for each dimension."""
    return not node.name.startswith("/#") and "not a netCDF variable" not in str(node.attrs.get("NAME", ""))


def _lengths(node: Any) -> Iterator[int]:
    """The bytes in a dataset of strings or lists of any length, a few rows at a time."""
    for start in range(0, len(node), _ROWS):
        block = node[start : start + _ROWS]
        for part in [block[field] for field in block.dtype.names] if block.dtype.names else [block]:
            items = part.flat if part.dtype.hasobject else ()
            yield sum(len(item) if isinstance(item, bytes) else getattr(item, "nbytes", 8) for item in items)


def _holds_samples(node: Any) -> bool:
    if node.shape is None or node.external or node.is_virtual:
        return False
    sizes = sorted(node.shape)
    return math.prod(sizes[:-1]) <= _WIDEST or (len(sizes) > 2 and math.prod(node.shape[2:]) <= 16)
