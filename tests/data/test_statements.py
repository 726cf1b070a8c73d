"""What a file states in its names and attributes is used, or pointed out."""

import h5py
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
import scipy.io
from scipy.spatial.transform import Rotation

from liegrad.data import DataWarning, inspect, read
from liegrad.data.files.points.reader import sample_reports
from tests.data.flight import HEADER, POSITION, SECONDS, XYZW, N, T, assert_flight, assert_refused, rows, save

pytestmark = pytest.mark.filterwarnings("error")
QUATERNION = "qx;qy;qz;qw"
FRAME = pd.DataFrame(np.c_[POSITION, XYZW], columns=HEADER.split(",")[1:])


@pytest.mark.parametrize(
    "names, factor",
    [
        ("x in mm;y in mm;z in mm", 1e3),
        ("X IN MM;Y IN MM;Z IN MM", 1e3),
        ("x, cm;y, cm;z, cm", 1e2),
        ("x {km};y {km};z {km}", 1e-3),
        ("posXmm;posYmm;posZmm", 1e3),
        ("X (yards);Y (yards);Z (yards)", 1 / 0.9144),
        ("com_x;com_y;com_z", 1),
    ],
)
def test_spellings_of_a_position(tmp_path, names, factor):
    lines = [f"t;{names};{QUATERNION}", *rows(T, POSITION * factor, XYZW, sep=";")]
    assert_flight(read(save(tmp_path / "a.csv", lines)), atol=1e-8)


def test_a_pose_whose_frames_follow_its_axes(tmp_path):
    header = ",".join(["t", *(f"{name}_world_device" for name in ("tx", "ty", "tz", "qx", "qy", "qz", "qw"))])
    assert_flight(read(save(tmp_path / "a.csv", [header, *rows(T, POSITION, XYZW)])))


@pytest.mark.parametrize("names", ["pos_n;pos_e;pos_d", "easting;northing;altitude", "lat;lon;alt", "x_in;y_in;z_in"])
def test_a_place_that_was_not_read_is_pointed_out(tmp_path, names):
    path = save(tmp_path / "a.csv", [f"t;{names};{QUATERNION}", *rows(T, POSITION, XYZW, sep=";")])
    with pytest.warns(DataWarning, match=f"no position was read. If {names.replace(';', ', ')}"):
        read(path)
    assert_flight(read(path, columns={"position": names.split(";")}))


@pytest.mark.parametrize("unit", ["g", "m/s^2", "rad/s", "µT"])
def test_a_sensors_axes_are_no_position(tmp_path, unit):
    lines = [f"t;X ({unit});Y ({unit});Z ({unit});{QUATERNION}", *rows(T, POSITION, XYZW, sep=";")]
    assert read(save(tmp_path / "a.csv", lines))[0].position is None


@pytest.mark.parametrize(
    "names, clocks",
    [
        ("Time (s),T (°C)", [T, 25 + 0 * T]),
        ("T,time", [20 + 3 * T, T]),
        ("__time,/odom/header/stamp", [T + 0.004 * np.sin(1e3 * T), SECONDS]),
        ("time,/odom/header/stamp", [T, 0 * T]),
        ("time", [[f"07:{t:05.2f}" for t in T]]),
        ("", [[str(pd.Timedelta(10 * k, "ms")) for k in range(N)]]),
        ("", [[str(pd.Timestamp(2024, 3, 1) + pd.Timedelta(10 * k, "ms")) for k in range(N)]]),
    ],
)
def test_which_column_is_the_time(tmp_path, names, clocks):
    assert_flight(read(save(tmp_path / "a.csv", [names + HEADER[1:], *rows(*clocks, POSITION, XYZW)])))


def test_a_data_frames_index_of_dates_is_the_time(tmp_path):
    FRAME.set_index(pd.date_range("2024", periods=N, freq="10ms", tz="UTC")).to_parquet(tmp_path / "a.parquet")
    assert_flight(read(tmp_path / "a.parquet"))


def test_an_angle_without_the_unit_of_the_others(tmp_path):
    path = save(tmp_path / "a.csv", ["t,rotvec_x [deg],rotvec_y [deg],rotvec_z", *rows(T, POSITION)])
    with pytest.warns(DataWarning, match="rotvec_z states no unit.*angle_unit"):
        read(path)
    np.testing.assert_allclose(
        read(path, angle_unit="deg")[0].rotation, Rotation.from_rotvec(POSITION, True).as_matrix()
    )


def test_a_typeset_minus_in_a_workbook(tmp_path):
    FRAME.assign(t=T, y=[f"−{-y:.12f}" for y in FRAME.y]).to_excel(tmp_path / "a.xlsx", index=False)
    assert_flight(read(tmp_path / "a.xlsx"))


def test_matlabs_count_of_days_is_not_taken_for_seconds(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"time": 739000 + T / 86400, "position": POSITION, "quaternion_xyzw": XYZW})
    assert_refused(tmp_path / "a.mat", "time_unit")


def test_a_vector_in_one_cell_is_named_as_the_cause(tmp_path):
    lines = ["t,position,rotation", *(f'{t},"(1.0, 2.5, 3.0)","(0.0, 0.0, 0.0, 1.0)"' for t in T)]
    assert_refused(save(tmp_path / "a.csv", lines), "a whole vector")


def hdf5(path, owner, attributes, groups=("log",)):
    with h5py.File(path, "w") as file:
        for group in groups:
            file[f"{group}/time"], file[f"{group}/quaternion_xyzw"], file[f"{group}/battery"] = T, XYZW, T
            for axis, values in zip("xyz", POSITION.T, strict=True):
                file[f"{group}/position/{axis}"] = values
        file[owner].attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    "owner, attributes, options",
    [
        ("log/position", {"units": "mm"}, {"scale": {"position": 1}}),
        ("/", {"LengthUnit": "cm"}, {"scale": {"position": 1}}),
        ("log", {"scale_factor": 0.5}, {"scale": {"position": 1}}),
        ("log/position/x", {"conversion": 0.5}, {"scale": {"position": 1}}),
        ("log/position/x", {"scale_factor": "0.5"}, {"scale": {"position": 1}}),
        ("log/position/z", {"positive": "down"}, {"up": "-z"}),
        ("/", {"frame": "NED"}, {"up": "-z"}),
    ],
)
def test_an_attribute_that_would_change_the_poses_is_pointed_out(tmp_path, owner, attributes, options):
    path = hdf5(tmp_path / "a.h5", owner, attributes)
    with pytest.warns(DataWarning, match=f"{next(iter(attributes))} = .* Set {next(iter(options))}"):
        read(path)
    assert_flight(read(path, **options))


@pytest.mark.parametrize(
    "owner, attributes",
    [("log/battery", {"gain": 2}), ("log/position/x", {"conversion": 1.0, "offset": 0}), ("/", {"note": "planned"})],
)
def test_other_attributes_are_only_listed(tmp_path, owner, attributes):
    assert_flight(read(path := hdf5(tmp_path / "a.h5", owner, attributes)))
    assert next(iter(attributes)) in inspect(path).files[0].recognised["not used"]


def test_an_attribute_is_of_its_own_group(tmp_path):
    assert_flight(read(hdf5(tmp_path / "a.h5", "b/position/x", {"gain": 2}, groups="ab"), body="a"))


def test_a_unit_in_parquets_metadata_is_applied(tmp_path):
    frame = FRAME.assign(t=T, **{axis: 1e3 * FRAME[axis] for axis in "xyz"})
    fields = [pyarrow.field(name, "double", metadata={"unit": "mm"} if name in "xyz" else None) for name in frame]
    pyarrow.parquet.write_table(pyarrow.Table.from_pandas(frame, pyarrow.schema(fields)), tmp_path / "a.parquet")
    assert_flight(read(tmp_path / "a.parquet"))


def test_a_frame_with_z_down_in_an_exported_topic(tmp_path):
    path = save(tmp_path / "a.csv", [f"{HEADER},header.frame_id", *rows(T, POSITION, XYZW, ["odom_ned"] * N)])
    with pytest.warns(DataWarning, match="odom_ned.*Set up"):
        read(path)


def turns(path, labels, offsets, t=None, held=1):
    """A smooth track, whose rows are moved by ``offsets`` and labelled in the column "which"."""
    s = np.arange(len(labels)) // held * held / 100
    position = np.c_[np.sin(s) + offsets, s, 0 * s]
    blocks = (
        np.arange(len(s)) / 100 if t is None else t,
        position,
        Rotation.from_rotvec(np.c_[0 * s, 0 * s, s]).as_quat(),
    )
    return save(path, [f"{HEADER},which", *rows(*blocks, list(map(str, labels)))])


@pytest.mark.parametrize("pattern", [[0, 1], [0, 1, 2], [0, 0, 1]])
def test_close_sources_that_any_column_tells_apart_are_not_woven(tmp_path, pattern):
    labels = np.resize(pattern, 240)
    assert_refused(path := turns(tmp_path / "a.csv", labels, 0.008 * labels), "column which", "columns.trajectory")
    assert len(read(path, columns={"trajectory": "which"})) == max(pattern) + 1


@pytest.mark.parametrize("case", ["smooth", "noise", "bursts", "held"])
def test_a_blinking_column_parts_no_single_track(tmp_path, case):
    k = np.arange(240)
    noise = np.random.default_rng(0).normal(0, 0.003 * (case == "noise"), len(k))
    t = (k - 0.8 * (k % 2) * (case == "bursts")) / 100
    report = inspect(turns(tmp_path / "a.csv", k % 2, noise, t, held=1 + (case == "held")))
    assert [len(one) for one in report.trajectories] == [len(k)]


def test_a_trackers_flickering_state_is_no_source(tmp_path):
    markers = np.random.default_rng(0).integers(3, 5, 240)
    assert len(read(turns(tmp_path / "a.csv", markers, 0.004 * markers))) == 1


@pytest.mark.parametrize("code", [-888, 32767])
def test_a_lone_value_far_beyond_a_turn_is_no_angle(tmp_path, code):
    angles = np.random.default_rng(0).uniform(-180, 180, (50, 2))
    angles[::10, 1] = code
    assert sample_reports(save(tmp_path / "a.csv", ["phi,psi", *rows(angles)]), None, {})[0].kept == 45
    angles[:, 1] = 40.5 * np.arange(50)  # an angle that was not wrapped
    assert sample_reports(save(tmp_path / "a.csv", ["phi,psi", *rows(angles)]), None, {})[0].kept == 50


def test_a_confidence_index_of_minus_one_marks_a_point_that_was_not_indexed(tmp_path):
    angles, index = np.random.default_rng(0).uniform(0, 3, (50, 3)), np.where(np.arange(50) % 10, 0.8, -1)
    path = save(tmp_path / "a.csv", ["phi1,PHI,phi2,CI", *rows(angles, index)])
    assert sample_reports(path, "rotations", {"euler": "ZXZ", "angle_unit": "rad"})[0].kept == 45
