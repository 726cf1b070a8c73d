"""HDF5. Links and storage that lead to other files are not followed."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from liegrad.data.files.array_table import Arrays, grouped_tables
from liegrad.data.files.contents import check_size, library, unpacking
from liegrad.data.files.names import RATE, parse_name
from liegrad.data.files.options import Options
from liegrad.data.files.table import Table
from liegrad.data.files.units import unit_of

_WIDEST = 256  # numbers a sample; images and point clouds stay on disk


def tables(path: Path, options: Options) -> dict[str, Table]:
    """Datasets are named by their path. The fields of a compound one are arrays of their own."""
    return grouped_tables(path, datasets(path, "an HDF5 file"), "hdf5", "HDF5")


def datasets(path: Path, what: str) -> Arrays:
    """Every dataset that could hold samples, with a unit from its attributes, and any attribute that is a rate."""
    h5py = library("h5py", path, what)
    nodes: dict[str, Any] = {}
    with unpacking(path, "HDF5 file", "Copy or export it again."), h5py.File(path, "r") as file:
        file.visititems(lambda name, node: nodes.update({name: node}))
        sets = {name: node for name, node in nodes.items() if isinstance(node, h5py.Dataset) and _holds_samples(node)}
        check_size(path, sum(node.size * max(node.dtype.itemsize, 8) for node in sets.values()))
        arrays: Arrays = {}
        for name, node in sets.items():
            values = np.asarray(node[()])
            if values.dtype.names:
                arrays |= {f"{name}/{field}": values[field] for field in values.dtype.names}
            else:
                arrays[name + _unit(node.attrs)] = values
        for name, node in {"": file, **nodes}.items():
            rates = (key for key in node.attrs if parse_name(key).key in RATE)
            arrays |= {f"{name}/{key}".lstrip("/"): np.asarray(node.attrs[key]) for key in rates}
    return arrays


def _holds_samples(node: Any) -> bool:
    if node.shape is None or node.external or node.is_virtual or node.name.startswith("/#"):
        return False
    sizes = sorted(node.shape)
    return math.prod(sizes[:-1]) <= _WIDEST or (len(sizes) > 2 and math.prod(node.shape[2:]) <= 16)


def _unit(attributes: Any) -> str:
    """Writers store one string, or a list with one for each column. NetCDF's times are in "seconds since" a date."""
    stated = (item for key in attributes if key.casefold() in ("units", "unit") for item in np.ravel(attributes[key]))
    texts = (item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in stated)
    units = {unit_of(text.partition(" since ")[0]) for text in texts}
    unit = units.pop() if len(units) == 1 else None
    return f" [{unit}]" if unit else ""
