"""Ordinary exports open by general rules, and a refusal names its cause."""

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.transform import Rotation

from liegrad.data import DataWarning, inspect, read
from liegrad.data.files import contents
from tests.data.flight import (
    HEADER,
    OMEGA,
    POSITION,
    ROTATION,
    VELOCITY,
    WXYZ,
    XYZW,
    N,
    T,
    assert_flight,
    assert_refused,
    rows,
    save,
)

pytestmark = pytest.mark.filterwarnings("error")

COLUMNS = dict(zip(HEADER.split(","), np.c_[T, POSITION, XYZW].T, strict=True))


def named(template, axes="xyz"):
    return ",".join(template.format(axis) for axis in axes)


@pytest.mark.parametrize(
    ("time", "position", "quaternion"),
    [
        ("Time since start (s)", named("{} Position"), named("{} Element", "WXYZ")),
        ("seconds_elapsed", named("{}Pos"), named("Orientation/{}", ["Scalar", *"XYZ"])),
        ("host_timestamp", named("position[{}]", "012"), named("quat_{}", ["real", *"ijk"])),
        ("Zeit [s]", named("Position (m) {}", "XYZ"), named("Rotation {}", ["Scalar", *"XYZ"])),
        ("sampleTime", named("{}_hand"), named("q{}_hand", "wxyz")),
        ("t", named("T{}"), named("Q{}", "0xyz")),
        ("t", named("{}1"), named("q{}1", "wxyz")),
        ("t", named("{}-coordinate"), named("{} component of quaternion", "wxyz")),
    ],
)
def test_columns_are_known_by_their_words_in_any_order(tmp_path, time, position, quaternion):
    assert_flight(read(save(tmp_path / "a.csv", [f"{time},{position},{quaternion}", *rows(T, POSITION, WXYZ)])))


@pytest.mark.parametrize(
    "names", [named("gyroADC[{}] (deg/s)", "012"), named("Rate {} (°/s)"), named("{}gyro [dps]"), named("g{} [deg/s]")]
)
def test_a_gyroscope_is_known_by_its_words_or_its_unit(tmp_path, names):
    (found,) = read(save(tmp_path / "a.csv", [f"millis,{names}", *rows(1000 * T, np.degrees([OMEGA] * N))]))
    np.testing.assert_allclose(found.rotation, (ROTATION[0].inv() * ROTATION).as_matrix(), atol=1e-10)


@pytest.mark.parametrize(
    "names", ["Heading,Pitch,Roll", "yaw angle,pitch angle,roll angle", named("Angle {} axis", "ZYX")]
)
def test_euler_angles_with_degree_signs(tmp_path, names):
    cells = [",".join(f"{angle:.12f}°" for angle in row) for row in ROTATION.as_euler("ZYX", degrees=True)]
    assert_flight(read(save(tmp_path / "a.csv", [f"t,x,y,z,{names}", *rows(T, POSITION, cells)]), euler="ZYX"))


@pytest.mark.parametrize(
    "others",
    [named("v{}", "123"), named("{}_vel_cmd"), named("wind_{} (m/s)"), named("omega{}", "123"), "x_vel,y_vel,a"],
)
def test_other_vectors_are_not_taken_for_the_motion(tmp_path, others):
    path = save(tmp_path / "a.csv", [f"{HEADER},{others}", *rows(T, POSITION, XYZW, VELOCITY)])
    assert assert_flight(read(path)).estimated == ("angular_velocity", "velocity")


def test_a_vector_is_not_taken_from_a_body_with_a_like_name(tmp_path):
    names = ",".join(named(f"robot{k}_q{{}}", "xyzw") for k in (1, 10)) + "," + named("robot1_v{}")
    (found,) = read(save(tmp_path / "a.csv", [f"t,{names}", *rows(T, XYZW, XYZW, VELOCITY)]), body="robot10")
    assert found.velocity is None


def test_a_rate_above_a_table_without_times_is_used(tmp_path):
    assert_flight(read(save(tmp_path / "a.csv", ["Sample rate: 100 Hz", HEADER[2:], *rows(POSITION, XYZW)])))
    path = save(tmp_path / "a.csv", ["Sample rate: 50 Hz", HEADER, *rows(T, POSITION, XYZW)])
    assert_flight(read(path))
    assert "'Sample rate: 50 Hz' (not used)" in str(inspect(path))


@pytest.mark.parametrize(
    ("head", "words", "options"),
    [
        (["# units: mm", HEADER], "says 'units: mm'", {"scale": {"position": 1}}),
        (["# frame: NED", HEADER], "says NED", {"up": "-z"}),
        (["t,x (mm),y,z,qx,qy,qz,qw"], "y states no unit", {"scale": {"position": 1}}),
        (
            ["t,North,East,Down,qx,qy,qz,qw"],
            "If North, East, Down",
            {"columns": {"position": ["north", "east", "down"]}},
        ),
    ],
)
def test_what_a_table_states_and_is_not_used_is_pointed_out(tmp_path, head, words, options):
    path = save(tmp_path / "a.csv", [*head, *rows(T, POSITION, XYZW)])
    with pytest.warns(DataWarning, match=words):
        read(path)
    assert_flight(read(path, **options))


def test_single_spaces_around_empty_cells(tmp_path):
    lines = ["t note x y z qx qy qz qw", *rows(T, [""] * N, POSITION, XYZW, sep=" ")]
    assert_flight(read(save(tmp_path / "a.txt", lines)))


@pytest.mark.parametrize("stamp", ["3e18", "-1e300", "18446744073709551615"])
def test_a_damaged_stamp_costs_one_row(tmp_path, stamp):
    stamps = [stamp if k == 7 else str(10**4 * k) for k in range(N)]
    with pytest.warns(DataWarning, match="line 9: the stamp .* is damaged"):
        found = read(save(tmp_path / "a.csv", ["TimeUS" + HEADER[1:], *rows(stamps, POSITION, XYZW)]))
    assert_flight(found, np.arange(N) != 7)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["HIERARCHY", "ROOT Hips", "MOTION", *rows(POSITION, XYZW, XYZW, T, sep=" ")], "a BVH file"),
        (["PathFileType\t4\t(X/Y/Z)\ta.trc", *rows(T, POSITION, XYZW, sep="\t")], "a TRC file"),
        (['{"t": 0, "x": 1}', '{"t": 1, "x": 2}'], "JSON"),
        (["version https://git-lfs.github.com/spec/v1"], "git lfs pull"),
        (b"\x02\x50\x05\x00\x00\x00\x01\x00", "a C3D file"),
        (
            ["host_time,device_time" + HEADER[1:], *rows(T, T, POSITION, XYZW)],
            "host_time, device_time could be the time",
        ),
    ],
)
def test_a_refusal_names_the_cause(tmp_path, lines, words):
    assert_refused(save(tmp_path / "a.txt", lines), words)


@pytest.mark.parametrize("seed", range(12))
def test_no_piece_spans_a_burst_of_flips_or_jumps(tmp_path, seed):
    rng, t = np.random.default_rng(seed), np.arange(300) / 100
    count = rng.integers(2, 14)
    slips, ways = np.zeros((300, 3)), Rotation.random(count, rng).apply([1, 0, 0])
    slips[150 : 150 + count] = ways * rng.uniform(1.55, 2, (count, 1))
    turns = Rotation.from_rotvec(np.outer(t, [0, 0, 1])) * Rotation.from_rotvec(slips * (seed % 2))
    lines = rows(t, np.outer(t, [1, 0, 0]) + slips * (1 - seed % 2), turns.as_quat())
    pieces = inspect(save(tmp_path / "a.csv", [HEADER, *lines])).trajectories
    assert [len(pieces[0]), len(pieces[-1])] == [150, 150 - count]
    for piece in pieces:
        own = Rotation.from_matrix(piece.rotation)
        assert (own[:-1].inv() * own[1:]).magnitude().max() < 1.5
        assert piece.position.diff(dim=0).norm(dim=1).max() < 1


def test_a_real_burst_of_speed_is_not_cut(tmp_path):
    t = np.arange(300) / 30
    way = 0.05 * t + 1.5 * (1 + np.tanh(6 * (t - 5)))
    lines = rows(t, np.outer(way, [1, 0, 0]), Rotation.from_rotvec(np.outer(3 * way, [0, 0, 1])).as_quat())
    assert len(read(save(tmp_path / "a.csv", [HEADER, *lines]))) == 1


@pytest.mark.parametrize("nested", [False, True])
def test_repeated_text_in_parquet_is_kept_once(tmp_path, monkeypatch, nested):
    monkeypatch.setattr(contents, "SIZE_LIMIT", 50_000)
    notes = [None, *["n" * 10_000] * (N - 1)]
    table = pa.table(
        COLUMNS | {"mode": ["a"] * 4 + ["b"] * 20, "notes": [{"a": n} for n in notes] if nested else notes}
    )
    pq.write_table(table, path := tmp_path / "a.parquet", row_group_size=N // 2)
    assert_flight(read(path, where="mode == 'b'"), slice(4, None))


def test_the_limit_holds_for_what_has_no_stated_size(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "SIZE_LIMIT", 50_000)
    text = ["n" * 10_000] * N
    delta = {"use_dictionary": False, "column_encoding": {"notes": "DELTA_BYTE_ARRAY"}}
    pq.write_table(pa.table(COLUMNS | {"notes": text}), tmp_path / "delta.parquet", **delta)
    pq.write_table(pa.table(COLUMNS | {"notes": pa.array(text, pa.binary(10_000))}), tmp_path / "fixed.parquet")
    pq.write_table(pa.table(COLUMNS | {"scan": [[0.0] * 1000] + [None] * (N - 1)}), tmp_path / "null.parquet")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(COLUMNS | {"notes": text})
    for path in tmp_path.iterdir():
        assert_refused(path, "over the limit")
