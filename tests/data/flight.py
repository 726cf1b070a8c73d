"""A short motion known in closed form, and the files that hold it."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from liegrad.data import DataError, read

N = 24
T = np.arange(N) / 100
OMEGA = np.array([0.9, -1.7, 2.3])
ROTATION = Rotation.from_rotvec([0.4, 0.3, -1.1]) * Rotation.from_rotvec(T[:, None] * OMEGA)
POSITION = np.stack([1.25 + 2 * T, -0.5 - T + 3 * T**2, 1.5 - 4.9 * T**2], axis=1)
VELOCITY = np.stack([2 + 0 * T, -1 + 6 * T, -9.8 * T], axis=1)
XYZW = ROTATION.as_quat()
WXYZ = ROTATION.as_quat(scalar_first=True)
MATRIX = ROTATION.as_matrix()
KITTI = np.concatenate([MATRIX, POSITION[..., None]], axis=2)
START_NS = 1403636580838555648
NANOSECONDS = [str(START_NS + 10_000_000 * k) for k in range(N)]
SECONDS = [f"{stamp[:-9]}.{stamp[-9:]}" for stamp in NANOSECONDS]
HEADER = "t,x,y,z,qx,qy,qz,qw"


def rows(*blocks, sep=","):
    """Lines of text from blocks of columns, each either an array or a list of strings."""
    cells = [
        [[cell] for cell in block]
        if isinstance(block, list)
        else [[f"{value:.12f}" for value in row] for row in np.reshape(block, (len(block), -1))]
        for block in blocks
    ]
    return [sep.join(cell for part in parts for cell in part) for parts in zip(*cells, strict=True)]


def csv_lines():
    return [HEADER, *rows(T, POSITION, XYZW)]


def tum_lines():
    return ["# timestamp tx ty tz qx qy qz qw", *rows(SECONDS, POSITION, XYZW, sep=" ")]


def save(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(lines if isinstance(lines, bytes) else ("\n".join(lines) + "\n").encode())
    return path


def assert_flight(trajectories, keep=slice(None), atol=1e-10):
    (trajectory,) = trajectories
    np.testing.assert_allclose(trajectory.t, T[keep] - T[keep][0], atol=1e-12, rtol=0)
    np.testing.assert_allclose(trajectory.rotation, MATRIX[keep], atol=atol, rtol=0)
    np.testing.assert_allclose(trajectory.position, POSITION[keep], atol=atol, rtol=0)
    return trajectory


def assert_refused(path, *words, **options):
    with pytest.raises(DataError) as error:
        read(path, **options)
    for word in words:
        assert word in str(error.value)
