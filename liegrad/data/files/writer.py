"""`write`: trajectories as CSV or TUM, on the clock that they were recorded on."""

import csv
import os
import uuid
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import torch

from liegrad.data.errors import DataError
from liegrad.data.files.text.cells import escaped
from liegrad.data.trajectory import Trajectory
from liegrad.groups import to_quaternion

_SUFFIXES = {".csv": "csv", ".txt": "tum", ".tum": "tum", "": "tum"}
_POSE = ["qx", "qy", "qz", "qw"]
_VECTORS = {"position": ["x", "y", "z"], "velocity": ["vx", "vy", "vz"], "angular_velocity": ["wx", "wy", "wz"]}


def write(
    path: str | os.PathLike[str],
    trajectories: Trajectory | Iterable[Trajectory],
    *,
    format: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one file, whole or not at all, and return its path. Stamps are `start_ns + t`, to the nanosecond.

    Args:
        format: "csv" or "tum"; by default ".csv" is CSV, and ".txt" and ".tum" are TUM. CSV holds velocities (unless
            some are NaN), inputs and, for several trajectories, their names. TUM holds poses alone, with zeros for an
            absent position, and its trajectories must not overlap in time. Several bodies stand side by side in a CSV,
            as "body/x" and so on. Text that a spreadsheet would take for a formula gets an apostrophe before it.
        overwrite: whether an existing file may be replaced.
    """
    path = Path(os.path.expanduser(path))
    pieces = [trajectories] if isinstance(trajectories, Trajectory) else list(trajectories)
    if (format := format or _SUFFIXES.get(path.suffix.lower())) not in ("csv", "tum"):
        raise DataError(
            f"{path}: can write only CSV and TUM. End the name in .csv or .txt, or set format to csv or tum."
        )
    if not pieces or not all(map(len, pieces)):
        raise DataError(f"{path}: there are no samples to write.")
    if os.path.lexists(path) and not overwrite:
        raise DataError(f"{path} exists already. Choose another name, or ask to overwrite it.")
    for piece in pieces:
        if piece.rotation.ndim != 3 and format == "tum":
            raise DataError(f"{path}: {piece.name} has several bodies, which TUM cannot hold. Write a .csv file.")
        for key in ("t", "rotation", "position"):
            if (values := getattr(piece, key)) is not None and not values.isfinite().all():
                sample = int((~values.isfinite()).nonzero()[0, 0])
                raise DataError(f"{path}: the {key} of {piece.name} is not finite at sample {sample}.")
    draft = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("w", encoding="utf-8", newline="") as file:
                rows = _csv_rows(path, pieces) if format == "csv" else _tum_rows(path, pieces)
                csv.writer(file, delimiter="," if format == "csv" else " ", lineterminator="\n").writerows(rows)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"{path}: cannot be written ({error.strerror}).") from None
    return path


def _rows(piece: Trajectory, keys: list[str]) -> Iterator[list[object]]:
    """The stamp and the values of `keys` for each sample."""
    blocks = [getattr(piece, key) for key in keys]
    blocks = [torch.zeros(len(piece), 3) if block is None else block for block in blocks]
    blocks = [block.detach().cpu().double() for block in blocks]
    blocks[keys.index("rotation")] = to_quaternion(blocks[keys.index("rotation")], order="xyzw")
    numbers = torch.cat([block.flatten(1) for block in blocks], dim=1)
    for stamp, values in zip(piece.stamps_ns.tolist(), numbers.tolist(), strict=True):
        yield [f"{'-' * (stamp < 0)}{abs(stamp) // 10**9}.{abs(stamp) % 10**9:09d}", *values]


def _tum_rows(path: Path, pieces: list[Trajectory]) -> Iterator[list[object]]:
    pieces = sorted(pieces, key=lambda piece: int(piece.stamps_ns[0]))
    for before, after in pairwise(pieces):
        if after.stamps_ns[0] < before.stamps_ns[-1]:
            raise DataError(
                f"{path}: {before.name} and {after.name} overlap in time, which one TUM file cannot hold. "
                "Write CSV, or a file for each."
            )
    yield ["#", "timestamp", "tx", "ty", "tz", *_POSE]
    for piece in pieces:
        yield from _rows(piece, ["position", "rotation"])


def _bodies(piece: Trajectory) -> tuple[str, ...]:
    """What the names of each body's columns start with."""
    if piece.rotation.ndim == 3:
        return ("",)
    numbered = (f"body{k + 1}" for k in range(piece.rotation.shape[1:-2].numel()))
    return tuple(f"{name}/" for name in piece.body_names or numbered)


def _csv_rows(path: Path, pieces: list[Trajectory]) -> Iterator[list[object]]:
    kinds = {(one.position is None, one.input_names if one.inputs is not None else (), _bodies(one)) for one in pieces}
    if len(kinds) > 1:
        raise DataError(
            f"{path}: the trajectories differ in having a position, in their inputs or their bodies. Write a file each."
        )
    names = {"position": _VECTORS["position"], "rotation": _POSE} | _VECTORS
    names = {
        key: [prefix + name for prefix in _bodies(pieces[0]) for name in value]
        for key, value in names.items()
        if all(getattr(piece, key) is not None and getattr(piece, key).isfinite().all() for piece in pieces)
    }
    if pieces[0].inputs is not None:
        taken = {"t", "time", "time_s", "trajectory", *_POSE, *(name for value in _VECTORS.values() for name in value)}
        names["inputs"] = [f"input_{name}" if name.lower() in taken else name for name in pieces[0].input_names]
    several, distinct = len(pieces) > 1, len({piece.name for piece in pieces}) == len(pieces)
    yield [*["trajectory"] * several, "time_s", *(escaped(name) for value in names.values() for name in value)]
    for index, piece in enumerate(pieces):
        label = (piece.name if distinct else f"{piece.name}:{index + 1}").lstrip("#%/")  # those start a comment
        yield from ([*[escaped(label)] * several, *row] for row in _rows(piece, list(names)))
