"""NumPy archives, flattened into named columns so that they are read like any other table."""

import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.names import TIME, parse_name
from liegrad.data.files.table import Floats, Table
from liegrad.data.files.text.decoding import check_size, read_bytes

_MATRICES = {(9,): (3, 3), (12,): (3, 4), (3, 3): (3, 3), (3, 4): (3, 4), (4, 4): (4, 4)}


class NpzTable(Table):
    """Arrays have time as their first axis, or trajectories first and time second."""

    place = "row"

    def __init__(self, path: Path) -> None:
        arrays, pickled = _load(path)
        clock = next((key for key in arrays if parse_name(key).key in TIME and _is_clock(arrays[key])), None)
        lead = _leading_shape(path, arrays, clock, pickled)
        rows = int(np.prod(lead))
        super().__init__(path, [], np.arange(rows, dtype=np.int64), True, "NumPy archive")
        self._columns: list[NDArray[Any]] = []
        if len(lead) == 2 and "trajectory" not in arrays:
            arrays["trajectory"] = np.broadcast_to(np.arange(lead[0])[:, None], lead)
        left_out = [f"{key} (pickled)" for key in pickled]
        for key, array in arrays.items():
            if key == clock and array.shape == lead[1:]:
                array = np.broadcast_to(array, lead)
            if array.shape[: len(lead)] != lead or array.size > 256 * rows:
                if array.ndim and _is_motion(key):
                    raise DataError(f"{path}: array {key!r} has shape {array.shape}, but the others start with {lead}.")
                left_out.append(f"{key} {array.shape}")
                continue
            names = _column_names(key, array.shape[len(lead) :])
            self.arrays[key] = list(range(len(self.names), len(self.names) + len(names)))
            self.names += names
            self._columns += list(array.reshape(rows, -1).T)
        if left_out:
            self.advice = f" Arrays left out, as pickled or of another length: {', '.join(left_out)}."

    def load(self, numbers: Collection[int], texts: Collection[int]) -> None:
        """The arrays are in memory already."""

    def numbers(self, column: int) -> Floats:
        values = self._columns[column]
        if values.dtype.kind not in "fiub":
            raise DataError(f"{self.path}: {self.names[column]} holds {values.dtype}; expected real numbers.")
        return values.astype(np.float64)

    def texts(self, column: int) -> list[str]:
        values = self._columns[column]
        return list(map(str, values.tolist() if values.dtype.kind in "fiu" else values.astype(str)))


def _load(path: Path) -> tuple[dict[str, NDArray[Any]], list[str]]:
    arrays, pickled = {}, []
    data = io.BytesIO(read_bytes(path))
    try:
        with zipfile.ZipFile(data) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
            for name in (name for name in archive.namelist() if name.endswith(".npy")):
                try:
                    with archive.open(name) as member:
                        arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
                except ValueError as error:
                    if "pickle" not in str(error):
                        raise zipfile.BadZipFile(error) from None
                    pickled.append(name[:-4])
    except (zipfile.BadZipFile, zlib.error, EOFError, MemoryError) as error:
        raise DataError(f"{path}: not a whole NPZ archive ({error}). Save it again with numpy.savez.") from None
    if needed := [key for key in pickled if _is_motion(key) or parse_name(key).key in TIME]:
        raise DataError(f"{path}: array {needed[0]!r} is pickled, which is never loaded. Save it as plain numbers.")
    return arrays, pickled


def _is_clock(array: NDArray[Any]) -> bool:
    return array.ndim == 1 or (array.ndim == 2 and array.shape[1] != 3)  # t of shape (N, 3) is a translation


def _is_motion(key: str) -> bool:
    return bool(
        re.fullmatch(r"(pos|rot|quat|orientation|translation|(angular)?vel|euler).*|[pqr]", parse_name(key).key)
    )


def _leading_shape(
    path: Path, arrays: dict[str, NDArray[Any]], clock: str | None, pickled: list[str]
) -> tuple[int, ...]:
    """(N,) or (trajectories, N), judged by the arrays that hold vectors or matrices."""
    shapes = [array.shape for key, array in arrays.items() if _is_motion(key) and array.ndim > 1]
    shapes = shapes or [array.shape for array in arrays.values() if array.ndim > 1]
    leads = [shape[:-2] if len(shape) > 2 and shape[-2:] in _MATRICES else shape[:-1] for shape in shapes]
    leads = leads or [array.shape for array in arrays.values() if array.ndim == 1]
    if not leads or not all(lead := Counter(leads).most_common(1)[0][0]) or len(lead) > 2:
        held = [f"{key} {array.shape}" for key, array in arrays.items()] + [f"{key} (pickled)" for key in pickled]
        raise NoPosesError(f"{path}: no arrays with one row a sample. It holds {', '.join(held) or 'nothing'}.")
    if clock and arrays[clock].shape not in (lead, lead[1:], (*lead, 1)):
        raise DataError(
            f"{path}: {clock!r} has shape {arrays[clock].shape}, but the poses start with {lead}. "
            "Arrays must be (N, ...) or (trajectories, N, ...)."
        )
    return lead


def _column_names(key: str, shape: tuple[int, ...]) -> list[str]:
    """position (3,) gives position_x, ...; rotation (3, 3) gives rotation_11, ...; u (2,) gives u_0, u_1."""
    size = int(np.prod(shape))
    if size == 1:
        return [key]
    name = parse_name(key)
    stem, unit = ("_".join(name.words), f" [{name.unit}]") if name.unit else (key, "")
    if shape == (4,) and (order := re.fullmatch(r"(.*?)_?(xyzw|wxyz)", stem)):
        return [f"{order[1] or 'q'}_{axis}" for axis in order[2]]
    if shape == (3,) and "euler" not in name.key:
        return [f"{stem.removesuffix('_xyz')}_{axis}{unit}" for axis in "xyz"]
    if shape in _MATRICES:
        return [f"{stem}_{i + 1}{j + 1}" for i, j in np.ndindex(_MATRICES[shape])]
    return [f"{stem}_{i}{unit}" for i in range(size)]
