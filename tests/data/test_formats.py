import subprocess
import sys

import numpy as np
import pytest
import torch

from liegrad.data import DataWarning, inspect, read
from liegrad.data.files import contents
from tests.data.flight import (
    KITTI,
    MATRIX,
    NANOSECONDS,
    OMEGA,
    POSITION,
    ROTATION,
    SECONDS,
    START_NS,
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
    tum_lines,
)

pytestmark = pytest.mark.filterwarnings("error")

EUROC = "#timestamp, " + ", ".join(
    f"{stem}_{axis} [{unit}]"
    for stem, axes, unit in [
        ("p_RS_R", "xyz", "m"),
        ("q_RS", "wxyz", ""),
        ("v_RS_R", "xyz", "m s^-1"),
        ("b_w_RS_S", "xyz", "rad s^-1"),
        ("b_a_RS_S", "xyz", "m s^-2"),
    ]
    for axis in axes
)
EUROC_ROWS = rows(NANOSECONDS, POSITION, WXYZ, VELOCITY, np.full((N, 6), 0.01))


@pytest.mark.parametrize(
    "lines",
    [
        tum_lines(),
        tum_lines()[1:],
        rows(NANOSECONDS, POSITION, WXYZ),
        ["# timestamp[ns],tx,ty,tz,qw,qx,qy,qz", *rows(NANOSECONDS, POSITION, WXYZ)],
        ["# time qw qx qy qz x y z", *rows(SECONDS, WXYZ, POSITION, sep=" ")],
        [EUROC, *EUROC_ROWS],
        EUROC_ROWS,
    ],
)
def test_tum_and_euroc_give_the_same_trajectory(tmp_path, lines):
    trajectory = assert_flight(read(save(tmp_path / "a.txt", lines)))
    assert trajectory.start_ns == START_NS
    assert trajectory.t.dtype == trajectory.rotation.dtype == torch.float64
    np.testing.assert_allclose(trajectory.angular_velocity[-1], OMEGA, atol=1e-8)  # not EuRoC's gyro bias
    np.testing.assert_allclose(trajectory.velocity[-1], VELOCITY[-1], atol=1e-8)


@pytest.mark.parametrize(("stamps", "sep"), [(SECONDS, ","), (NANOSECONDS, " "), (NANOSECONDS, ";")])
def test_an_order_that_cannot_be_known_is_asked_for(tmp_path, stamps, sep):
    path = save(tmp_path / "a.txt", rows(stamps, POSITION, WXYZ, sep=sep))
    assert_refused(path, "quaternion_order")
    assert_flight(read(path, quaternion_order="wxyz"))
    assert_flight(read(path, format="euroc", time_unit="s" if stamps is SECONDS else None))


def test_a_comment_that_contradicts_the_layout_is_not_ignored(tmp_path):
    path = save(tmp_path / "a.txt", ["# quaternions are w x y z", *rows(SECONDS, POSITION, WXYZ, sep=" ")])
    assert_refused(path, "quaternion_order")
    assert_flight(read(path, quaternion_order="wxyz"))
    assert_flight(read(save(path, ["# t x y z qr qi qj qk", *rows(SECONDS, POSITION, WXYZ, sep=" ")])))
    assert_refused(save(path, ["# t x y z qa qb qc qd", *rows(SECONDS, POSITION, WXYZ, sep=" ")]), "no orientation")


def test_other_files_without_a_header_take_names(tmp_path):
    path = save(tmp_path / "a.txt", rows([str(k) for k in range(N)], T, POSITION, XYZW, sep=" "))
    assert_refused(path, "9 columns", "index", "names")
    assert_refused(path, "2 entries", names=["a", "b"])
    assert_flight(read(path, names=["i", "t", "x", "y", "z", "qx", "qy", "qz", "qw"]))
    columns = {"time": 2, "position": [3, 4, 5], "quaternion": [6, 7, 8, 9]}
    assert_flight(read(path, columns=columns, quaternion_order="xyzw"))


def test_kitti_needs_times_or_a_rate(tmp_path):
    path = save(tmp_path / "poses" / "00.txt", rows(KITTI, sep=" "))
    assert_refused(path, "KITTI", "times", "rate")
    assert_flight(read(path, rate=100))
    assert_flight(read(path, times=save(tmp_path / "stamps.txt", ["time", *SECONDS])))
    assert_refused(path, "24 poses", "23 times", times=save(tmp_path / "short.txt", SECONDS[1:]))
    assert_refused(path, "no such times file", times="absent.txt")
    save(tmp_path / "sequences" / "00" / "times.txt", [f"{t:e}" for t in T])
    save(tmp_path / "sequences" / "00" / "calib.txt", ["P0: " + " ".join(["1.0"] * 12)] * 4)
    for name in ("stamps.txt", "short.txt"):
        (tmp_path / name).unlink()
    assert_flight(read(tmp_path))


@pytest.mark.parametrize("lost", [0, 5])
def test_a_lost_kitti_row_does_not_shift_the_times(tmp_path, lost):
    lines = rows(KITTI, sep=" ")
    lines[lost] = "nan nan"
    save(tmp_path / "poses.txt", lines)
    save(tmp_path / "times.txt", rows(T))
    for options in ({}, {"rate": 100}):
        with pytest.warns(DataWarning, match=f"line {lost + 1}:"):
            assert_flight(read(tmp_path, **options), np.arange(N) != lost)


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"t": T, "rotation": MATRIX, "position": POSITION}, {}),
        ({"t": T[:, None], "R": MATRIX.reshape(N, 9), "p": POSITION, "mass": 2.0, "K": np.eye(3)}, {}),
        ({"timestamps": np.array(NANOSECONDS, dtype=np.int64), "poses": KITTI}, {}),
        ({"time": np.array(NANOSECONDS, dtype=np.int64).astype("M8[ns]"), "quat_wxyz": WXYZ, "pos": POSITION}, {}),
        ({"T": np.concatenate([KITTI, np.tile([[[0, 0, 0, 1]]], (N, 1, 1))], axis=1)}, {"rate": 100}),
        ({"R": MATRIX, "t": POSITION}, {"rate": 100}),
        ({"t": T, "rotvec": ROTATION.as_rotvec(), "position_mm": POSITION * 1000}, {}),
        ({"t": T, "quaternion": XYZW, "positions": POSITION}, {"quaternion_order": "xyzw"}),
        ({"t": T, "euler": ROTATION.as_euler("ZYX"), "xyz": POSITION}, {"euler": "ZYX", "angle_unit": "rad"}),
        ({"s": T, "a": KITTI, "notes": np.array([{}], dtype=object)}, {"columns": {"time": "s", "matrix": "a"}}),
    ],
)
def test_npz(tmp_path, arrays, options):
    np.savez(tmp_path / "a.npz", **arrays)
    assert_flight(read(tmp_path / "a.npz", **options))


def test_npz_with_a_batch_of_trajectories(tmp_path):
    inputs = np.arange(4.0 * N).reshape(2, N, 2)
    np.savez(tmp_path / "a.npz", t=T, rotation=[MATRIX, MATRIX], position=[POSITION + 1, POSITION], u=inputs)
    first, second = read(tmp_path / "a.npz", inputs="u")
    assert_flight([second])
    assert first.source != second.source
    np.testing.assert_array_equal(second.inputs, inputs[1])


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"t": T, "rotation": np.array([{}], dtype=object)}, "pickled"),
        ({"t": T, "quaternion": XYZW}, "quaternion_order"),
        ({"t": T[1:], "rotation": MATRIX}, "(23,)"),
        ({"t": T, "rotation": MATRIX, "position": POSITION[1:]}, "(23, 3)"),
        ({"t": T, "rotation": MATRIX + 0j}, "complex"),
        ({}, "nothing"),
    ],
)
def test_faulty_npz(tmp_path, arrays, words):
    np.savez(tmp_path / "a.npz", **arrays)
    assert_refused(tmp_path / "a.npz", words)
    assert_refused(save(tmp_path / "cut.npz", (tmp_path / "a.npz").read_bytes()[:-9]), "not a whole NPZ")


def test_a_folder_is_read_in_natural_order_without_its_companions(tmp_path):
    for k in (10, 2):
        save(tmp_path / "day" / f"run{k}.CSV", [csv_lines()[0], *rows(T, POSITION + k, XYZW)])
    for name in ("README.txt", "LICENSE", "rgb.txt", "._run2.csv", "plot.png", ".git/a.csv"):
        save(tmp_path / name, ["words"])
    assert [trajectory.name for trajectory in read(tmp_path)] == ["day/run2", "day/run10"]
    assert [trajectory.name for trajectory in read(tmp_path, pattern="*10.CSV")] == ["day/run10"]
    save(tmp_path / "battery.csv", ["t,volts,amps", *rows(T, T, T)])
    with pytest.warns(DataWarning, match="Skipped .*battery.csv: found no orientation"):
        assert len(read(tmp_path)) == 2
    save(tmp_path / "run3.csv", ["t,x,y,z,qx,qy,qz", *rows(T, POSITION, XYZW[:, :3])])
    assert_refused(tmp_path, "run3.csv", "'qw' is missing")


def test_a_euroc_tree_gives_its_ground_truth_once(tmp_path):
    save(tmp_path / "V1" / "mav0" / "state_groundtruth_estimate0" / "data.csv", [EUROC, *EUROC_ROWS])
    save(tmp_path / "V1" / "mav0" / "vicon0" / "data.csv", rows(NANOSECONDS, POSITION + 1, WXYZ))
    save(tmp_path / "V1" / "mav0" / "imu0" / "data.csv", rows(NANOSECONDS, POSITION, POSITION))
    save(tmp_path / "V1" / "dso" / "gt_imu.csv", rows(NANOSECONDS, POSITION + 2, WXYZ))
    assert_flight(read(tmp_path))


def test_copies_of_a_file_share_a_source(tmp_path):
    save(tmp_path / "a.csv", csv_lines())
    save(tmp_path / "b.csv", [line.replace(",", ";") for line in csv_lines()])
    with pytest.warns(DataWarning, match="same data"):
        a, b = read(tmp_path)
    assert a.source == b.source
    assert a.name != b.name


def test_what_is_not_a_data_file_is_named(tmp_path):
    assert_refused(tmp_path, "no data files")
    save(tmp_path / "flight.csv", csv_lines())
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'flight\.csv'"):
        read(tmp_path / "flihgt.csv")
    assert_refused(None, "path")
    assert_refused(save(tmp_path / "a.csv", b""), "empty")
    assert_refused(save(tmp_path / "a.csv", csv_lines()[:1]), "no rows")
    assert_refused(save(tmp_path / "a.csv", csv_lines()[:2]), "single row")
    assert_refused(save(tmp_path / "a.xlsx", b"PK\x03\x04..."), "spreadsheet")
    assert_refused(save(tmp_path / "a.csv", np.random.default_rng(0).bytes(999)), "binary")


def test_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "SIZE_LIMIT", 1000)
    assert_refused(save(tmp_path / "a.csv", csv_lines()), "limit")
    np.savez_compressed(tmp_path / "a.npz", t=np.zeros(1000))  # small on disk
    assert_refused(tmp_path / "a.npz", "limit")


def test_the_report_says_what_was_recognised(tmp_path):
    lines = tum_lines()
    lines[3] = "nan " * 8
    del lines[10:18]
    text = str(inspect(save(tmp_path / "a.txt", lines)))
    for words in (
        "tum",
        "quaternion xyzw",
        "100 Hz",
        "16, of which 15 kept",
        "line 4: no time",
        "line 11: gap of 0.09",
    ):
        assert words in text


def test_importing_loads_no_table_library():
    code = "import sys, liegrad.data; sys.exit(bool({'pandas', 'scipy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
