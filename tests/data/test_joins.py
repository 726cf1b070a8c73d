"""Columns from other rows and files, several bodies in one table, and a gyroscope alone."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from liegrad.data import DataWarning, read
from tests.data.flight import (
    HEADER,
    KITTI,
    NANOSECONDS,
    POSITION,
    VELOCITY,
    WXYZ,
    XYZW,
    N,
    T,
    assert_flight,
    assert_refused,
    csv_lines,
    rows,
    save,
)

pytestmark = pytest.mark.filterwarnings("error")


def test_topics_that_take_turns_in_the_rows(tmp_path):
    poses, commands = rows(T, POSITION, XYZW, [""] * N), rows(T[::3] + 0.004, ["," * 6] * 8, np.arange(8.0))
    lines = sorted(poses + commands, key=lambda line: float(line.partition(",")[0]))
    path = save(tmp_path / "a.csv", [HEADER + ",/cmd/thrust", *lines])
    assert_flight(read(path))
    flight = assert_flight(read(path, inputs="/cmd/thrust"), slice(1, None))
    assert flight.inputs[:, 0].tolist() == [k // 3 for k in range(N - 1)]


def test_files_beside_the_poses_are_joined(tmp_path):
    for run in (1, 10):
        save(tmp_path / f"run{run}_pose.csv", [HEADER, *rows(T, POSITION + run - 1, XYZW)])
        save(tmp_path / f"run{run}_motors.csv", ["time_ms,left,right", *rows(1000 * T[::6], T[::6] + run, T[::6])])
    one, ten = read(tmp_path, inputs=["left"])
    assert_flight([one])
    assert one.input_names == ten.input_names == ("motors/left",)
    np.testing.assert_allclose(ten.inputs[:, 0], T[::6].repeat(6) + 10)
    (alone,) = read(tmp_path / "run10_pose.csv", join="run10_motors.csv", inputs="motors/left")
    assert torch.equal(alone.inputs, ten.inputs)
    assert_refused(tmp_path, "no column 'up'", inputs="up")
    assert_refused(tmp_path / "run1_pose.csv", "matches no file", join="absent.csv")
    save(tmp_path / "late.csv", ["t,a,b", *rows(T + 9, T, T)])
    assert_refused(tmp_path / "run1_pose.csv", "do not overlap", join="late.csv", inputs="a")


def test_a_joined_position_never_looks_ahead(tmp_path):
    t = np.arange(-2, N) / 100 + 0.003
    save(tmp_path / "attitude.csv", ["t,qx,qy,qz,qw", *rows(T, XYZW)])
    save(tmp_path / "accelerometer.csv", ["t,x,y,z", *rows(T, POSITION)])
    found = []
    for change in (0, 0.01):
        save(tmp_path / "position.csv", ["t,x,y,z", *rows(t, t[:, None] * [1, 2, 3] + change * (t[:, None] > 0.15))])
        with pytest.warns(DataWarning, match="Skipped .*accelerometer"):
            found.append(read(tmp_path)[0].position)
    np.testing.assert_allclose(found[0], T[:, None] * [1, 2, 3], atol=1e-10)
    assert (found[0] != found[1]).any(1).tolist() == (T > 0.155).tolist()


def test_bodies_in_rows_or_in_columns(tmp_path):
    pairs = zip(rows(["a"] * N, T, POSITION + 1, XYZW), rows(["b"] * N, T, POSITION, XYZW), strict=True)
    long = save(tmp_path / "long.csv", ["child_frame_id," + HEADER, *(line for pair in pairs for line in pair)])
    assert [one.name for one in read(long)] == ["long#a", "long#b"]
    names = ",".join(f"{body}_{name}" for body in "ab" for name in HEADER.split(",")[1:])
    wide = save(tmp_path / "wide.csv", [f"t,{names}", *rows(T, POSITION + 1, XYZW, POSITION, XYZW)])
    assert_refused(wide, "body='a'")
    for path in (long, wide):
        assert_flight(read(path, body="b"))
        (both,) = read(path, body="*")
        assert (both.body_names, both.warmup) == (("a", "b"), 8)
        np.testing.assert_allclose(both.velocity[8:, 0], VELOCITY[8:], atol=1e-8)
    assert_refused(save(tmp_path / "a.csv", csv_lines()), "names none", body="a")
    assert_refused(tmp_path / "a.csv", "have topics", topic="/odom")


def test_a_gyroscope_alone_is_integrated(tmp_path):
    def rate(t):
        return np.stack([np.sin(3 * t), np.cos(2 * t), 1 + t], -1)

    def turning(t, matrix):
        return np.cross(matrix.reshape(3, 3), rate(t)).ravel()

    t = np.arange(500) / 500
    exact = solve_ivp(turning, (0, 1), np.eye(3).ravel(), t_eval=t, rtol=1e-10, atol=1e-10).y.T.reshape(-1, 3, 3)
    names = "Time (s)," + ",".join(f"Gyroscope {axis} (deg/s)" for axis in "xyz")
    save(tmp_path / "gyro.csv", [names, *rows(t, np.degrees(rate(t)))])
    (found,) = read(tmp_path)
    np.testing.assert_allclose(found.rotation, exact, atol=1e-5)
    assert (found.estimated, found.warmup, found.position) == (("rotation",), 0, None)
    save(tmp_path / "poses.csv", csv_lines())
    with pytest.warns(DataWarning, match="Skipped .*gyro.csv"):
        assert_flight(read(tmp_path))


def test_a_gyroscope_does_not_hide_an_orientation_that_was_missed(tmp_path):
    assert_refused(save(tmp_path / "a.csv", ["t,x,y,z,wx,wy,wz", *rows(T, POSITION, POSITION)]), "no orientation")
    with pytest.warns(DataWarning, match="among a, b, c, d"):
        read(save(tmp_path / "a.csv", ["t,a,b,c,d,wx,wy,wz", *rows(T, XYZW, POSITION)]))


def test_a_file_that_the_filter_empties_is_skipped(tmp_path):
    save(tmp_path / "high.csv", csv_lines())
    save(tmp_path / "low.csv", [HEADER, *rows(T, POSITION - 5, XYZW)])
    with pytest.warns(DataWarning, match="Skipped .*low.csv: where"):
        assert_flight(read(tmp_path, where="z > 0"))


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (rows(NANOSECONDS, POSITION, WXYZ, VELOCITY, [""] * N), {}),
        (rows(NANOSECONDS, KITTI), {}),
        (
            ["t,x,y,z,W Element,X Element,Y Element,Z Element", *rows(T, POSITION, WXYZ)],
            {"columns": {"quaternion": "? Element"}},
        ),
        (
            ["t,x,y,z,yaw,pitch,roll", *rows(T, POSITION, Rotation.from_quat(XYZW).as_euler("YXZ"))],
            {"columns": {"euler": ["yaw", "pitch", "roll"]}, "euler": "YXZ", "angle_unit": "rad"},
        ),
    ],
    ids=["VINS-Mono", "MulRan", "x-IMU3", "Unity"],
)
def test_the_layouts_of_other_tools(tmp_path, lines, options):
    assert_flight(read(save(tmp_path / "a.csv", lines), **options))
