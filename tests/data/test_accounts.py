"""Nothing is dropped, or taken for data, in silence."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from liegrad.data import DataError, DataWarning, draw, inspect, read
from liegrad.data.files.points.reader import read_samples
from tests.data.flight import HEADER, POSITION, XYZW, N, T, assert_flight, csv_lines, rows, save

pytestmark = pytest.mark.filterwarnings("error")

ANGLES = np.random.default_rng(0).uniform(-170, 170, (N, 3))


def balanced(path, **options):
    """The report of a file, whose rows must add up."""
    (file,) = inspect(path, **options).files
    assert file.kept + sum(file.left_out.values()) == file.rows
    return file


def test_every_row_and_column_of_a_log(tmp_path):
    lines = [f"{line},1,2" for line in csv_lines()[1:]]
    lines[3], lines[9:9] = "0.03,1", [lines[8], "# a note"]
    path = save(tmp_path / "a.csv", [HEADER + ",mode,spare", *lines, "Mean" + ",0.5" * 9, "Std" + ",0.1" * 9])
    file = balanced(path, where="mode == 1 and t < 0.195")
    assert (file.rows, file.kept, file.unused) == (27, 19, ["spare"])
    assert sorted(file.left_out.values()) == [1, 1, 1, 1, 4]
    for words in ("4 × does not meet where", "comments:         line 12", "tested by where:  t, mode"):
        assert words in str(file)


def test_bodies_that_are_read_together_add_up(tmp_path):
    names = ",".join(f"{body}_{name}" for body in "ab" for name in HEADER.split(",")[1:])
    seen = np.where(T > 0.195, np.nan, 1)[:, None]
    path = save(tmp_path / "a.csv", [f"t,{names},spare", *rows(T, POSITION, XYZW, POSITION * seen, XYZW, T)])
    file = balanced(path, body="*")
    assert (file.left_out, file.unused) == ({"another of the bodies was not seen": 4}, ["spare"])


def test_the_rows_of_a_joined_file(tmp_path):
    path, fast = save(tmp_path / "a.csv", csv_lines()), np.arange(3 * N) / 300
    save(tmp_path / "imu.csv", ["t,count,gear", *rows(fast, np.arange(3 * N), 1.0 * (fast > 0.1))])
    with pytest.warns(DataWarning, match="imu is sampled at 300 Hz, faster than the poses, so 67%"):
        read(path, join="imu.csv", inputs="count")
    assert_flight(read(path, join="imu.csv", inputs="gear"))  # none of its values is missed
    assert "72 rows at 300 Hz, of which 24" in balanced(path, join="imu.csv", inputs="gear").recognised["joined"]


def test_damage_is_reported_in_both_of_two_joined_files(tmp_path):
    poses, motors = csv_lines(), ["t,left,right", *rows(T, T, T)]
    poses[4], motors[6], motors[9] = poses[4][poses[4].index(",") :], "0.05,,1", "0.08"
    save(tmp_path / "motors.csv", motors)
    file = balanced(save(tmp_path / "a.csv", poses), join="motors.csv", inputs="left")
    assert "line 5: no time stamp" in file.warning()
    assert "motors, line 7, 10: no finite value" in file.warning()


def test_files_that_were_not_opened_are_listed(tmp_path):
    for name in ("a.csv", "b.log", "README.txt", *(f"rgb/{k}.png" for k in range(5))):
        save(tmp_path / name, csv_lines())
    assert inspect(tmp_path).passed_over == ["README.txt", "b.log", "rgb/*.png (5)"]


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("valid", "1", "0"), ("isTracked", "True", "False"), ("lost", "no", "yes")]
)
def test_a_flag_is_heeded_or_pointed_out(tmp_path, name, good, bad):
    path = save(tmp_path / "a.csv", [f"{HEADER},{name}", *rows(T, POSITION, XYZW, [bad] * 4 + [good] * (N - 4))])
    with pytest.warns(DataWarning, match=f"column {name} is {bad} in 4 of the rows") as said:
        read(path)
    assert_flight(read(path, where=str(said[0].message).split('"')[1]), slice(4, None))


@pytest.mark.parametrize(
    ("labels", "kept"),
    [
        ({N: "Total"}, N),
        ({N: "Grand total", 7: "Subtotal"}, N - 1),
        ({N - 2: "mean", N - 1: "min", N: "max"}, N - 2),
        ({0: "TOTAL:"}, N),
        ({N: "Max"}, N + 1),
        (dict.fromkeys(range(12, N + 1), "mean"), N + 1),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_summary_is_no_point(tmp_path, labels, kept, suffix):
    table = pd.DataFrame({"name": [labels.get(k, "a") for k in range(N + 1)], "phi": [*ANGLES[:, 0], 12.5]})
    getattr(table, f"to_{suffix}")(path := tmp_path / f"a.{suffix}", index=False)
    assert balanced(path).kept == kept


@pytest.mark.parametrize("summary", [np.sum, np.mean])
def test_a_summary_without_a_label_is_known_by_its_numbers(tmp_path, summary):
    path = save(tmp_path / "a.csv", ["phi,psi,chi", *rows(np.vstack([ANGLES, summary(ANGLES, axis=0).round(2)]))])
    with pytest.warns(DataWarning, match=f"line 26: the {summary.__name__} of the rows above"):
        assert len(read_samples(path, None, {})) == N


@pytest.mark.parametrize(
    "text",
    [
        "lat,lat_dir,lon,lon_dir\n33.5,S,70.25,W",
        "E/W,N/S,Longitude,Latitude\nwest,south,70.25,33.5",
        "lat,a,lon,b\n-33.5,S,70.25,W",
        "lat,lon\n33.5S,70.25 W",
        "lat;lon\nS33,5°;70°15'W",
        "lat,lon\n33°30′0″S,-70.25°",
        "lat_deg,lat_min,lat_sec,lon_deg,lon_min\n-33,29,60,-70,15",
        "Latitude (°S),Longitude (°W)\n33.5,70.25",
        "lat,lon,wind\n-33.5,-70.25,N",
    ],
)
def test_hemispheres_minutes_and_seconds(tmp_path, text):
    (point,) = read_samples(save(tmp_path / "a.csv", [text]), None, {}).points
    np.testing.assert_allclose(point, Rotation.from_euler("yz", [33.5, -70.25], degrees=True).apply([1, 0, 0]))


def test_a_column_of_angles_is_read_refused_or_pointed_out(tmp_path):
    def samples(header, *lines):
        return read_samples(save(tmp_path / "a.csv", [header, *lines]), None, {})

    np.testing.assert_allclose(samples("phi,psi", "1.5°,2 deg", "-3°,4°").points.rad2deg(), [[1.5, 2], [-3, 4]])
    assert samples("phi [deg],phi_err [deg]", "10,1").names == ("phi [deg]",)
    assert samples("backbone_phi,backbone_psi", "10.5,1.5").names == ("backbone_phi", "backbone_psi")
    with pytest.raises(DataError, match="line 2: '~45' in column psi"):
        samples("phi,psi", "10,~45", "20,~50", "30,7")
    with pytest.warns(DataWarning, match=r"\[psi, side_chi\] are named like angles"):
        samples("phi,psi,side_chi", "10,,3.5", "20,,4.5")


def test_points_that_were_not_indexed(tmp_path):
    options, blank = {"euler": "ZXZ", "angle_unit": "deg"}, np.arange(N) % 4 == 0
    angles = np.abs(ANGLES) * ~blank[:, None]
    for phases, kept in (("0", 18), ("notIndexed", 18), ("1", N)):
        path = save(tmp_path / "a.csv", ["phase,phi1,Phi,phi2", *rows([phases] * N, angles)])
        file = balanced(path, **options)
        assert file.kept == kept
        assert ("6 of 24 rows have phi1, Phi, phi2 = 0, 0, 0" in file.warning()) == (kept == N)
    path = save(tmp_path / "a.csv", ["phi1,Phi,phi2", *rows(np.radians(angles) + 12.56637 * blank[:, None])])
    assert balanced(path, euler="ZXZ", angle_unit="rad", kind="rotations").kept == 18


def test_inspect_takes_a_table_of_points(tmp_path):
    path = save(tmp_path / "a.csv", ["id,phi,psi,weight", *rows(["x"] * N, ANGLES), "y,,1,1"])
    file = balanced(path)
    assert (file.kept, file.unused, file.samples.kind) == (N, ["id", "weight"], "angles")
    assert "1 × no finite value in column phi" in str(file)
    assert len(draw(inspect(path)).axes[0].lines) == 2
    assert balanced(path, columns={"angles": "weight"}).kept == N + 1
    assert "no times" in str(inspect(save(path, ["qx,qy,qz,qw", *rows(XYZW)])))
    with pytest.raises(DataError, match="found no orientation"):
        inspect(save(path, ["t,x,y,z", *rows(T, POSITION)]))
