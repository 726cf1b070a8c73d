"""MAT, HDF5, Parquet and Excel files."""

import sys

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

from liegrad.data import DataWarning, read
from liegrad.data.files import contents
from tests.data.flight import (
    HEADER,
    MATRIX,
    NANOSECONDS,
    POSITION,
    START_NS,
    WXYZ,
    XYZW,
    N,
    T,
    assert_flight,
    assert_refused,
    csv_lines,
    save,
)

pytestmark = pytest.mark.filterwarnings("error")

TABLE = pd.DataFrame(np.c_[T, POSITION, XYZW], columns=HEADER.split(","))
STAMPS = np.array(NANOSECONDS, dtype=np.int64)


def hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, compression="gzip")
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the flight"])
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        for row in [list(table.columns), *table.values.tolist()]:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"t": T, "R": MATRIX.transpose(1, 2, 0), "p": POSITION.T, "note": "hello"}, {}),
        ({"log": {"time": T[:, None], "x": POSITION[:, 0], "y": POSITION[:, 1], "z": POSITION[:, 2], "R": MATRIX}}, {}),
        ({"opt_quat": WXYZ, "opt_pos": POSITION, "sampling_rate": 100.0}, {"quaternion_order": "wxyz"}),
    ],
)
def test_mat(tmp_path, variables, options):
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    assert_flight(read(tmp_path / "a.mat", **options))


def test_mat_of_version_7_3_has_its_axes_reversed(tmp_path):
    path = hdf5(tmp_path / "a.mat", {"t": T[None], "R": MATRIX.transpose(0, 2, 1), "p": POSITION.T}, userblock_size=512)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_flight(read(path))


def test_hdf5_with_units_a_rate_and_images(tmp_path):
    path = hdf5(tmp_path / "a.h5", {"run/position": 1000 * POSITION, "run/rotation": MATRIX})
    with h5py.File(path, "a") as file:
        file["run/position"].attrs["units"], file.attrs["sample_rate"] = "mm", 100
        file.create_dataset("run/images", (N, 2**14, 2**14), "u1", chunks=(1, 64, 64))
    assert_flight(read(path))
    assert_flight(read(hdf5(tmp_path / "records", {"poses": TABLE.to_records(index=False)})))


def test_hdf5_groups_are_recordings_bodies_or_topics(tmp_path):
    arrays = {"a/t": T, "a/rotation": MATRIX, "a/position": POSITION, "motors/t": T[::4], "motors/u": T[::4] + 5}
    flight = assert_flight(read(hdf5(tmp_path / "a.h5", arrays), inputs="u"))
    np.testing.assert_allclose(flight.inputs[:, 0], T[::4].repeat(4) + 5)
    path = hdf5(tmp_path / "a.h5", arrays | {"b/t": T[:20], "b/rotation": MATRIX[:20], "b/position": POSITION[:20] + 1})
    a, b = read(path)
    assert (a.name, b.name, len(b), a.source != b.source) == ("a#a", "a#b", 20, True)
    assert_flight(read(path, body="a"))
    assert read(path, body="*")[0].position.shape == (20, 2, 3)


@pytest.mark.parametrize(
    "columns",
    [
        {"timestamp": STAMPS, **TABLE.drop(columns="t")},
        {
            "time": pa.array(STAMPS, pa.timestamp("ns", "UTC")),
            "position": POSITION.tolist(),
            "rotation": MATRIX.tolist(),
        },
        {
            "t": STAMPS,
            "pose": [
                {"position": dict(zip("xyz", p, strict=True)), "orientation": dict(zip("xyzw", q, strict=True))}
                for p, q in zip(POSITION, XYZW, strict=True)
            ],
            "tags": [["a"] * k for k in range(N)],
        },
    ],
)
def test_parquet(tmp_path, columns):
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    assert assert_flight(read(tmp_path / "a.parquet")).start_ns == START_NS


def test_a_map_in_parquet_is_passed_over(tmp_path):
    tags = pa.array([[("mode", 1)]] * N, pa.map_(pa.string(), pa.int8()))
    pq.write_table(pa.Table.from_pandas(TABLE).append_column("tags", tags), tmp_path / "a.parquet")
    assert_flight(read(tmp_path / "a.parquet"))


@pytest.mark.parametrize(("key", "unit"), [("units", ["cm"] * 3), ("unit", np.array([b"cm"])), ("Units", "cm")])
def test_hdf5_units_as_other_writers_store_them(tmp_path, key, unit):
    path = hdf5(tmp_path / "a.h5", {"time": 1000 * T, "position": 100 * POSITION, "rotation": MATRIX})
    with h5py.File(path, "a") as file:
        file["position"].attrs[key], file["time"].attrs["units"] = unit, "milliseconds since 2020-01-01"
    assert_flight(read(path))


def test_a_sheet_or_file_with_a_single_input_is_joined(tmp_path):
    throttle = pd.DataFrame({"t": T[::2], "throttle": T[::2] + 5})
    flights = [read(workbook(tmp_path / "a.xlsx", poses=TABLE, motor=throttle), inputs="throttle")]
    TABLE.to_csv(tmp_path / "poses.csv", index=False)
    for sep, decimal in (",.", ";,", "\t.", " ."):
        throttle.to_csv(tmp_path / "motor.csv", index=False, sep=sep, decimal=decimal)
        flights.append(read(tmp_path / "poses.csv", join="motor.csv", inputs="throttle"))
    for flight in flights:
        np.testing.assert_allclose(assert_flight(flight).inputs[:, 0], T[::2].repeat(2) + 5)


def test_a_workbook_and_its_other_sheets(tmp_path):
    motors = pd.DataFrame({"t": T[::2], "left": T[::2], "right": 1.5})
    flight = assert_flight(read(workbook(tmp_path / "a.xlsx", poses=TABLE, motors=motors), inputs="left"))
    np.testing.assert_allclose(flight.inputs[:, 0], T[::2].repeat(2))
    path = workbook(tmp_path / "a.xlsx", one=TABLE.mask(np.eye(N, 8, -3, dtype=bool) & (np.arange(8) == 2)))
    with pytest.warns(DataWarning, match="row 7: no finite value in column y"):
        assert_flight(read(path), np.arange(N) != 5)


@pytest.fixture
def zeros(tmp_path):
    """Files that unpack to 80 kB or more, and take far less."""
    savemat(tmp_path / "a.mat", {"log": {"t": np.zeros(10_000)}}, do_compression=True)
    pq.write_table(pa.table({"t": np.zeros(10_000)}), tmp_path / "a.parquet")
    hdf5(tmp_path / "a.h5", {"t": np.zeros(10_000)})
    workbook(tmp_path / "a.xlsx", a=pd.DataFrame(np.zeros((1000, 4))))
    return sorted(tmp_path.iterdir())


def test_the_limit_is_on_what_a_file_unpacks_to(zeros, monkeypatch):
    monkeypatch.setattr(contents, "SIZE_LIMIT", 50_000)
    for path in zeros:
        assert path.stat().st_size < 50_000
        assert_refused(path, "over the limit")


def test_a_file_that_is_cut_short_is_named(zeros):
    for path in zeros:
        assert_refused(save(path, path.read_bytes()[:150]), path.name, "not a whole")


@pytest.mark.parametrize(
    ("suffix", "library"),
    [("h5", "h5py"), ("parquet", "pyarrow.parquet"), ("xlsx", "openpyxl"), ("bag", "rosbags"), ("ulg", "pyulog")],
)
def test_a_missing_library_is_asked_for(tmp_path, monkeypatch, suffix, library):
    monkeypatch.setitem(sys.modules, library, None)
    assert_refused(save(tmp_path / f"a.{suffix}", b"..."), "pip install 'liegrad[formats]'")
    save(tmp_path / "b.csv", csv_lines())
    with pytest.warns(DataWarning, match="Skipped .*pip install"):
        assert_flight(read(tmp_path))
    save(tmp_path / "a.csv", csv_lines()[:-1])  # the export of it
    assert len(read(tmp_path)) == 2
