"""Named arrays, flattened into named columns so that they are read like any other table."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.names import RATE, TIME, parse_name
from liegrad.data.files.report import listing
from liegrad.data.files.summaries import summary_rows
from liegrad.data.files.table import Attribute, Floats, Mask, Table

Arrays = dict[str, NDArray[Any]]

_MATRICES = {(9,): (3, 3), (12,): (3, 4), (3, 3): (3, 3), (3, 4): (3, 4), (4, 4): (4, 4)}


class ArrayTable(Table):
    """Arrays have time as their first axis, or trajectories first and time second. A "/" in a name parts groups.

    Args:
        unread: name -> why the file's array of that name was not loaded.
        ignored: what the file states, and is not used.
    """

    place = "row"

    def __init__(
        self,
        path: Path,
        arrays: Arrays,
        format: str,
        description: str,
        unread: Mapping[str, str] | None = None,
        ignored: Sequence[Attribute] = (),
    ) -> None:
        left_out = [f"{key} ({reason})" for key, reason in (unread or {}).items()]
        clock = clock_of(arrays)
        lead = _leading_shape(path, arrays, clock, left_out)
        rows = int(np.prod(lead))
        super().__init__(path, [], np.arange(rows, dtype=np.int64), True, description)
        self.format, self.ignored = format, list(ignored)
        self.note("not used", listing(map(str, ignored), 40))
        self._columns: list[NDArray[Any]] = []
        if len(lead) == 2 and "trajectory" not in arrays:
            arrays = arrays | {"trajectory": np.broadcast_to(np.arange(lead[0])[:, None], lead)}
        for key, array in arrays.items():
            if key == clock and array.shape == lead[1:]:
                array = np.broadcast_to(array, lead)
            if not clock and _leaf(key) in RATE and array.size == 1 and array.dtype.kind in "fiu" and array.item() > 0:
                self.stated = {"rate": float(array.item())}
            elif array.shape[: len(lead)] != lead or array.size > 256 * rows:
                if array.ndim and "/" not in key and is_motion(key):
                    raise DataError(f"{path}: array {key!r} has shape {array.shape}, but the others start with {lead}.")
                left_out.append(f"{key} {array.shape}")
                if array.size == 1 and array.dtype.kind in "SU":  # a MAT or NPZ file has no attributes but these
                    self.ignored.append(Attribute(*key.rpartition("/")[::2], _text(array.item())[:60]))
            else:
                own = key.rpartition("/")[2] if key == clock else key
                names = _column_names(own, array.shape[len(lead) :])
                self.arrays[key] = list(range(len(self.names), len(self.names) + len(names)))
                self.names += names
                self._columns += list(array.reshape(rows, -1).T)
        if left_out:
            self.advice = f" Arrays left out, as unread or of another length: {', '.join(left_out)}."
            self.note("other arrays", listing(left_out, 60))
        labels = [self.texts(k) for k, values in enumerate(self._columns) if values.dtype.kind in "OSU"]
        totals = {label for cells in labels for label in set(cells) if "total" in label[:40].lower()}
        suspects = (row for cells in labels if totals for row, cell in enumerate(cells) if cell in totals)
        self.faults = summary_rows(rows, lambda row: [cells[row] for cells in labels], suspects)

    def load(self, numbers: Collection[int], texts: Collection[int]) -> None:
        """The arrays are in memory already."""

    def blanks(self, rows: int) -> Mask:
        return np.stack([values[:rows] != values[:rows] for values in self._columns], axis=1)

    def sample(self, rows: Sequence[int]) -> list[Sequence[str]]:
        return [list(map(_text, values[list(rows)])) for values in self._columns]

    def numbers(self, column: int) -> Floats:
        values = self._columns[column]
        if values.dtype.kind not in "fiub":
            raise DataError(f"{self.path}: {self.names[column]} holds {values.dtype}; expected real numbers.")
        return values.astype(np.float64)

    def texts(self, column: int) -> list[str]:
        values = self._columns[column]
        if values.dtype.kind in "OS":  # equal cells share their text, as they do in the file
            texts: dict[int, str] = {}
            return [texts.get(id(cell)) or texts.setdefault(id(cell), _text(cell)) for cell in values.tolist()]
        return list(map(str, values.tolist() if values.dtype.kind in "fiu" else values.astype(str)))


def grouped_tables(
    path: Path,
    arrays: Arrays,
    format: str,
    description: str,
    unread: Mapping[str, str],
    ignored: Sequence[Attribute] = (),
) -> dict[str, Table]:
    """A table for each group that has a clock of its own, if there are several, and otherwise one of everything."""
    arrays = {key: _time_first(array) for key, array in arrays.items()}
    clocks = {key.rpartition("/")[0] for key, array in arrays.items() if _is_clock(key, array)}
    groups: dict[str, Arrays] = {"": _without_common_groups(arrays)}
    if len(clocks) > 1:
        groups = {group: {} for group in sorted(clocks)}
        for key, array in arrays.items():
            if owners := [group for group in groups if key.startswith(f"{group}/") or not group]:
                groups[owners[-1]][key.removeprefix(f"{owners[-1]}/")] = array
            else:
                unread = {**unread, key: "in no group that has times"}
    tables: dict[str, Table] = {}
    for group, own in groups.items():
        held = [key for key, array in arrays.items() if array.size > 1 and any(array is one for one in own.values())]
        stated = [
            one._replace(encloses=all(key.startswith(f"{one.owner}/") for key in held))
            for one in ignored
            if len(groups) == 1 or any(key.startswith(one.owner) for key in held)
        ]
        tables[group] = ArrayTable(path, own, format, description, unread, stated)
    return tables


def clock_of(arrays: Arrays) -> str | None:
    """The name of the array of times."""
    clocks = [key for key, array in arrays.items() if _is_clock(key, array)]
    return min(clocks, key=lambda key: TIME.index(_leaf(key)), default=None)


def is_motion(key: str) -> bool:
    """Whether an array of this name is part of a pose or a velocity."""
    return bool(re.fullmatch(r"(pos|rot|quat|orientation|translation|(angular)?vel|euler).*|[pqr]", _leaf(key)))


def _text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else "" if cell is None else str(cell)


def _leaf(key: str) -> str:
    return parse_name(re.split(r"/(?![^\[(]*[\])])", key)[-1]).key


def _is_clock(key: str, array: NDArray[Any]) -> bool:
    along = array.ndim == 1 or (array.ndim == 2 and array.shape[1] != 3)  # t of shape (N, 3) is a translation
    return along and array.size > 1 and _leaf(key) in TIME


def _time_first(array: NDArray[Any]) -> NDArray[Any]:
    """(3, N) and (3, 3, N), as MATLAB and Julia keep them, with N first."""
    turned = array.ndim == 2 and array.shape[0] in (1, 3, 4, 9) and array.shape[1] > 16
    stacked = array.ndim == 3 and array.shape[:2] in _MATRICES and array.shape[2] > 16
    return np.moveaxis(array, -1, 0) if turned or stacked else array


def _without_common_groups(arrays: Arrays) -> Arrays:
    while len(tops := {key.partition("/")[0] for key, array in arrays.items() if array.size > 1}) == 1:
        top = f"{tops.pop()}/"
        if not any(key.startswith(top) for key in arrays):
            break
        arrays = {key.removeprefix(top): array for key, array in arrays.items()}
    return arrays


def _leading_shape(path: Path, arrays: Arrays, clock: str | None, unread: list[str]) -> tuple[int, ...]:
    """(N,) or (trajectories, N), judged by the arrays that hold vectors or matrices."""
    shapes = [array.shape for key, array in arrays.items() if is_motion(key) and array.ndim > 1]
    if not shapes and clock and arrays[clock].ndim == 1:
        size = len(arrays[clock])
        if sum(array.shape == (size,) for array in arrays.values()) > 3:  # an array for each column
            return (size,)
    shapes = shapes or [array.shape for array in arrays.values() if array.ndim > 1 and array.size > 1]
    leads = [shape[:-2] if len(shape) > 2 and shape[-2:] in _MATRICES else shape[:-1] for shape in shapes]
    leads = leads or [array.shape for array in arrays.values() if array.ndim == 1 and array.size > 1]
    if not leads or not all(lead := Counter(leads).most_common(1)[0][0]) or len(lead) > 2:
        held = [f"{key} {array.shape}" for key, array in arrays.items()] + unread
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
    unit = name.unit or name.remark
    stem, unit = ("_".join(name.words), f" [{unit}]") if unit else (key, "")
    if shape == (4,) and (order := re.fullmatch(r"(.*?)_?(xyzw|wxyz)", stem)):
        return [f"{order[1] or 'q'}_{axis}" for axis in order[2]]
    if shape == (3,) and "euler" not in name.key:
        return [f"{stem.removesuffix('_xyz')}_{axis}{unit}" for axis in "xyz"]
    if shape in _MATRICES:
        return [f"{stem}_{i + 1}{j + 1}" for i, j in np.ndindex(_MATRICES[shape])]
    return [f"{stem}_{i}{unit}" for i in range(size)]
