"""Parquet. A struct's fields are columns, and a column of equally long lists is an array."""

from pathlib import Path
from typing import Any

import numpy as np

from liegrad.data.files.array_table import Arrays, ArrayTable
from liegrad.data.files.contents import check_size, library, unpacking
from liegrad.data.files.options import Options
from liegrad.data.files.table import Table


def tables(path: Path, options: Options) -> dict[str, Table]:
    """The one table."""
    parquet, arrow = (library(name, path, "a Parquet file") for name in ("pyarrow.parquet", "pyarrow"))
    arrays: Arrays = {}
    unread = {}
    with unpacking(path, "Parquet file", "Copy or export it again."), parquet.ParquetFile(path) as file:
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        chunks = (group.column(k) for group in groups for k in range(group.num_columns))
        # A run of equal values takes next to nothing in the file, even before it is compressed.
        check_size(path, sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks))
        found = file.read()
        while any(arrow.types.is_struct(column.type) for column in found.columns):
            found = found.flatten()
        for name, column in zip(found.column_names, found.columns, strict=True):
            if arrow.types.is_map(column.type):
                unread[name] = "a map"
            elif (values := _array(arrow, column.combine_chunks())) is None:
                unread[name] = "lists of unequal length"
            elif arrow.types.is_duration(column.type):
                arrays[f"{name} [s]"] = values / np.timedelta64(1, "s")
            else:
                arrays[name] = values
    return {"": ArrayTable(path, arrays, "parquet", "Parquet", unread)}


def _array(arrow: Any, column: Any) -> np.ndarray | None:
    """(rows, ...), with NaN for a number or a list that is null."""
    if not hasattr(column, "value_lengths") or not arrow.types.is_nested(column.type):
        plain = arrow.types.is_decimal(column.type) or arrow.types.is_boolean(column.type)
        return (column.cast("float64") if plain else column).to_numpy(zero_copy_only=False)
    lengths, items = column.value_lengths().drop_null().unique().to_pylist(), _array(arrow, column.flatten())
    if len(lengths) != 1 or not lengths[0] or items is None or items.dtype.kind not in "fiu":
        return None
    values = np.full((len(column), lengths[0], *items.shape[1:]), np.nan)
    values[column.is_valid().to_numpy(zero_copy_only=False)] = items.reshape(-1, *values.shape[1:])
    return values
