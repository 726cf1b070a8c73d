"""Recordings of an IMU and of poses, each on its own clock: from a EuRoC or TUM-VI folder, or from any other log."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.data.errors import DataError, DataWarning, MissingFileError
from liegrad.data.files.companions import as_stream
from liegrad.data.files.folders import EUROC_TRUTH
from liegrad.data.files.formats.choice import open_tables
from liegrad.data.files.options import Options
from liegrad.data.files.pieces import longest_step
from liegrad.data.files.reader import read
from liegrad.data.trajectory import Samples, Trajectory
from liegrad.groups import from_quaternion

_AS_RECORDED = {"jumps": "keep", "held": "keep"}  # the fit leaves out bad poses itself, and a score must not


@dataclass(frozen=True, eq=False)
class ImuLog:
    """M samples and N poses, with rising times in seconds from `origin_ns`, the stamp of the first sample.

    Attributes:
        samples: (M, 6), the gyroscope and then the accelerometer.
        velocity: (N, 3) as recorded, or else estimated from each pose and those before it. NaN where they are too few.
    """

    name: str
    origin_ns: int
    t: Tensor
    samples: Tensor
    pose_t: Tensor
    rotation: Tensor
    position: Tensor | None
    velocity: Tensor | None

    @property
    def step(self) -> float:
        """The median time between samples."""
        return float(self.t.diff().median())

    def gaps(self) -> Tensor:
        """The times of the samples after which the IMU has a gap."""
        return self.t[:-1][self.t.diff() > float(longest_step(self.step))]

    def with_poses(self, rows: Tensor | slice) -> "ImuLog":
        """The recording with these of its poses alone."""
        parts = {name: getattr(self, name) for name in ("pose_t", "rotation", "position", "velocity")}
        return replace(self, **{name: part[rows] for name, part in parts.items() if part is not None})


def read_imu(path: Path, options: Mapping[str, Any], poses_needed: bool = True) -> list[ImuLog]:
    """The recordings in a file or folder.

    Args:
        options: of `read`. With `inputs`, these six columns are the IMU. Without, each sequence has imu0/data.csv.
        poses_needed: False also takes a sequence with one pose, or with none.
    """
    if not path.exists():
        raise MissingFileError(f"{path}: no such file or folder.")
    if options.get("inputs"):
        return _from_columns(path, options)
    files = sorted(Path(place, "data.csv") for place, _, names in _walk(path) if "data.csv" in names)
    if path.is_file() and path.absolute().parent.name == "imu0":
        files = [path]
    if not (files := [file for file in files if file.absolute().parent.name == "imu0"]):
        raise DataError(
            f"{path}: there is no imu0/data.csv in it, as in a sequence of EuRoC or TUM-VI. For another log, name the "
            "three columns of the gyroscope and then those of the accelerometer in the read option inputs."
        )
    return [_from_sequence(file, options, poses_needed) for file in files]


def _walk(path: Path) -> list[tuple[str, list[str], list[str]]]:
    """`os.walk` through links, but not into the folders of images, nor twice into one folder."""
    found, seen = [], set()
    for place, folders, names in os.walk(path, followlinks=True):
        known = Path(place).resolve() in seen
        seen.add(Path(place).resolve())
        folders[:] = [] if known or "data.csv" in names else sorted(x for x in folders if not x.startswith((".", "__")))
        found += [] if known else [(place, folders, names)]
    return found


def _from_columns(path: Path, options: Mapping[str, Any]) -> list[ImuLog]:
    recordings: dict[int, list[Trajectory]] = {}
    for piece in _poses(path, {**options, "own_rates": True}):
        if len(piece.input_names) != 6 or piece.all_inputs is None or piece.body_names:
            raise DataError(
                f"{path}: inputs must be the gyroscope's three columns and then the accelerometer's, of one body, but "
                f"they are {', '.join(piece.input_names)}."
            )
        recordings.setdefault(id(piece.all_inputs), []).append(piece)
    return [_joined(pieces[0].name.removesuffix(":1"), pieces[0].all_inputs, pieces) for pieces in recordings.values()]


def _from_sequence(file: Path, options: Mapping[str, Any], poses_needed: bool) -> ImuLog:
    folder = file.absolute().parents[1]
    name, imu = (folder.parent if folder.name == "mav0" else folder).name, _rows(file, 6)
    if len(imu.values) < 4:
        raise DataError(f"{file}: it has fewer than four samples.")
    truth = next((own for kind in EUROC_TRUTH if (own := folder / kind / "data.csv").is_file()), None)
    if truth is None:
        if not poses_needed:
            return _joined(name, imu, [])
        raise DataError(f"{folder}: there are no poses beside imu0, in any of {', '.join(EUROC_TRUTH)}.")
    if not poses_needed and len((poses := _rows(truth, 7, 10)).values) == 1:  # which is no recording to `read`
        row, rotation = poses.values, from_quaternion(poses.values[:, 3:7], order="wxyz")
        velocity = row[:, 7:] if row.shape[1] == 10 else None
        pose = Trajectory(row.new_zeros(1), rotation, row[:, :3], velocity=velocity, start_ns=int(poses.stamps_ns[0]))
        return _joined(name, imu, [pose])
    return _joined(name, imu, _poses(truth, options))


def _poses(path: Path, options: Mapping[str, Any]) -> list[Trajectory]:
    with warnings.catch_warnings():  # of gaps, which do no harm here
        warnings.simplefilter("ignore", DataWarning)
        pieces = read(path, **{**_AS_RECORDED, **options})
    if "rotation" in pieces[0].estimated:
        raise DataError(f"{path}: it has no recorded orientation to calibrate the gyroscope against.")
    return pieces


def _rows(file: Path, width: int, wider: int = 0) -> Samples:
    """The stamps of a file of a sequence, and the ``width`` columns after them, or ``wider`` if it has so many."""
    table = open_tables(file, Options())[""]
    if len(table.names) <= width:
        raise DataError(f"{file}: expected a stamp and {width} numbers a row, but it has {len(table.names)} columns.")
    table.format, width = "euroc", wider if width < wider < len(table.names) else width
    found = as_stream(table, Options(columns={"time": (table.names[0],)})).fetch(list(range(1, width + 1)), [])
    values = np.stack(list(found.values.values()), 1)
    whole = np.isfinite(values).all(1)
    whole[list(found.faults)] = False
    stamps, first = np.unique(found.stamps[whole], return_index=True)
    if lost := len(table) - len(stamps):
        warnings.warn(
            f"{file}: {lost} rows lack a value or repeat a stamp, and are left out.", DataWarning, stacklevel=2
        )
    return Samples(torch.from_numpy(stamps), torch.from_numpy(values[whole][first]))


def _joined(name: str, imu: Samples | None, pieces: Sequence[Trajectory]) -> ImuLog:
    assert imu is not None
    origin, t = int(imu.stamps_ns[0]), (imu.stamps_ns - imu.stamps_ns[0]).double() / 1e9
    if not pieces:
        return ImuLog(name, origin, t, imu.values, t[:0], t.new_zeros(0, 3, 3), None, None)

    def part(key: str) -> Any:
        return None if getattr(pieces[0], key) is None else torch.cat([getattr(piece, key) for piece in pieces])

    pose_t = (part("stamps_ns") - origin).double() / 1e9
    found = ImuLog(name, origin, t, imu.values, pose_t, part("rotation"), part("position"), part("velocity"))
    rising = pose_t > torch.cat([pose_t[:1] - 1, pose_t.cummax(0).values[:-1]])
    found = found.with_poses(rising & (pose_t >= -found.step) & (pose_t <= t[-1]))
    if not len(found.pose_t):
        raise DataError(f"{name}: the poses and the IMU do not overlap in time. Both must be stamped by one clock.")
    if len(gaps := found.gaps()):
        message = f"{name}: the IMU has {len(gaps)} gaps, the first at {gaps[0]:.3f} s. Predictions interpolate them."
        warnings.warn(message, DataWarning, stacklevel=2)
    return found
