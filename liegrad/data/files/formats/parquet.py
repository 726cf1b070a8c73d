"""Parquet. A struct's fields are columns, and a column of equally long lists is an array."""

from pathlib import Path
from typing import Any

import numpy as np

from liegrad.data.files.array_table import Arrays, ArrayTable
from liegrad.data.files.contents import check_size, library, unpacking
from liegrad.data.files.formats import cf
from liegrad.data.files.options import Options
from liegrad.data.files.table import Attribute, Table

_BATCH = 256  # rows


def tables(path: Path, options: Options) -> dict[str, Table]:
    """The one table."""
    parquet, arrow = (library(name, path, "a Parquet file") for name in ("pyarrow.parquet", "pyarrow"))
    arrays: Arrays = {}
    unread, ignored = {}, list[Attribute]()
    with unpacking(path, "Parquet file", "Copy or export it again."):
        size, groups = _within_limit(parquet, path)
        found = arrow.concat_tables(groups)
        while any(arrow.types.is_struct(column.type) for column in found.columns):
            found = found.flatten()
        own = _metadata(found.schema)
        ignored += cf.unused("", own, [key for key in own if key == "pandas" or ":" in key or "." in key])
        for name, column, field in zip(found.column_names, found.columns, found.schema, strict=True):
            if arrow.types.is_map(column.type):
                unread[name] = "a map"
            elif (values := _array(arrow, column.combine_chunks(), path, size)) is None:
                unread[name] = "lists of text, or of unequal length"
            elif arrow.types.is_duration(column.type):
                arrays[f"{name} [s]"] = values / np.timedelta64(1, "s")
            else:
                size += max(0, values.nbytes - column.nbytes) * (values.ndim > 1)
                stated = _metadata(field)
                arrays.update([cf.decoded(name, values, stated, False, ignored) if stated else (name, values)])
    return {"": ArrayTable(path, arrays, "parquet", "Parquet", unread, ignored)}


def _metadata(owner: Any) -> dict[str, bytes]:
    return {key.decode(errors="replace"): value for key, value in (owner.metadata or {}).items()}


def _within_limit(parquet: Any, path: Path) -> tuple[int, list[Any]]:
    """The bytes that the file takes in memory, and its row groups. Text that repeats is kept once, as a dictionary."""
    with parquet.ParquetFile(path) as file:
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        chunks = [(file.schema.column(k), group.column(k)) for group in groups for k in range(group.num_columns)]
        # A run of equal values takes next to nothing in the file, even before it is compressed.
        size = sum(max(max(8, leaf.length) * own.num_values, own.total_uncompressed_size) for leaf, own in chunks)
        check_size(path, size)
        # Text that is stored as differences can be no dictionary, and only reading it tells its size.
        spelled = {leaf.path for leaf, own in chunks if any(kind.endswith("_BYTE_ARRAY") for kind in own.encodings)}
        for batch in (
            file.iter_batches(_BATCH, columns=list({own.partition(".")[0] for own in spelled})) if spelled else ()
        ):
            check_size(path, size := size + batch.nbytes)
        texts = {leaf.path for leaf, _ in chunks if leaf.physical_type == "BYTE_ARRAY"} - spelled
    with parquet.ParquetFile(path, read_dictionary=list(texts)) as file:
        # A row group at a time, because text within a struct or a list cannot span two dictionaries.
        return size, [file.read_row_group(k) for k in range(file.num_row_groups)] or [file.read()]


def _array(arrow: Any, column: Any, path: Path, size: int) -> np.ndarray | None:
    """(rows, ...), with NaN for a number or a list that is null. ``size`` is what the file takes without it."""
    if arrow.types.is_dictionary(column.type):
        entries = _array(arrow, column.dictionary, path, size)
        if entries is None:
            return None
        if column.null_count:
            entries = np.append(entries, np.array([None], dtype=object if entries.dtype.kind == "O" else float))
        return entries[column.indices.cast("int64").fill_null(len(entries) - 1).to_numpy()]
    if not hasattr(column, "value_lengths") or not arrow.types.is_nested(column.type):
        plain = arrow.types.is_decimal(column.type) or arrow.types.is_boolean(column.type)
        return (column.cast("float64") if plain else column).to_numpy(zero_copy_only=False)
    lengths, items = (
        column.value_lengths().drop_null().unique().to_pylist(),
        _array(arrow, column.flatten(), path, size),
    )
    if len(lengths) != 1 or not lengths[0] or items is None or items.dtype.kind not in "fiu":
        return None
    check_size(path, size + 8 * column.null_count * lengths[0] * int(np.prod(items.shape[1:])))
    values = np.full((len(column), lengths[0], *items.shape[1:]), np.nan)
    values[column.is_valid().to_numpy(zero_copy_only=False)] = items.reshape(-1, *values.shape[1:])
    return values
