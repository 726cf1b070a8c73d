"""The exports of Qualisys, Vicon and Xsens, as they are written and as a spreadsheet saves them."""

import numpy as np
import pytest
from scipy.io import savemat

from liegrad.data import DataWarning, inspect, read
from tests.data.flight import (
    MATRIX,
    OMEGA,
    POSITION,
    ROTATION,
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

BY_COLUMNS = MATRIX.transpose(0, 2, 1).reshape(N, 9)
BLOCK = ["X", "Y", "Z", "Roll", "Pitch", "Yaw", "Residual", *(f"Rot[{k}]" for k in range(9))]
FRAMES = [str(k + 1) for k in range(N)]
MAT = [f"Mat[{i}][{j}]" for j in "123" for i in "123"]
RATES = np.tile(OMEGA, (N, 1))


def qualisys(bodies=("wand",), header="first", lead=False, lost=()):
    """Body k is k metres along each axis from the flight. Only the last is ever lost."""
    blocks = [np.c_[1000 * (POSITION + k), np.ones((N, 3)), np.full(N, 0.3), BY_COLUMNS] for k in range(len(bodies))]
    blocks[-1][list(lost)] = [0] * 6 + [-1] + [0] * 9
    data = ["\t\t".join(cells) + "\t" for cells in zip(*(rows(block, sep="\t") for block in blocks), strict=True)]
    names = {
        "first": "\t".join(f" {name}" for name in BLOCK),
        "all": "\t\t".join("\t".join([f"{body} X", *BLOCK[1:]]) for body in bodies),
    }
    top = [f"NO_OF_FRAMES\t{N}", f"NO_OF_BODIES\t{len(bodies)}", "FREQUENCY\t100", "ANALOG_FREQUENCY\t1000"]
    top += ["TIME_STAMP\t2020-01-01, 12:00:00\t100.0", "BODY_NAMES\t" + "\t".join(bodies)]
    top += ["Frame\tTime\t" * lead + names[header]] if header else []
    return top + (rows(FRAMES, T, data, sep="\t") if lead else data)


def vicon(title="Segments", bodies=("a:wand",), axes="RX,RY,RZ", unit="deg,deg,deg", turn=None):
    turn = ROTATION.as_rotvec(degrees=True) if turn is None else turn
    blocks = [block for k in range(len(bodies)) for block in (turn, 1000 * (POSITION + k))]
    devices = ["Devices", "1000", ",,Plate,,", "Frame,Sub Frame,Fx,Fy,Fz", ",,N,N,N", "1,0,1,2,3", "1,1,1,2,3", ""]
    poses = [title, "100", ",," + "".join(body + "," * (axes.count(",") + 4) for body in bodies)]
    poses += ["Frame,Sub Frame" + f",{axes},TX,TY,TZ" * len(bodies), "," + f",{unit},mm,mm,mm" * len(bodies)]
    markers = ["", "Trajectories", "100", ",,a:m1,,,a:m2,,,", "Frame,Sub Frame,X,Y,Z,X,Y,Z", ",,mm,mm,mm,mm,mm,mm"]
    return [*devices, *poses, *rows(FRAMES, ["0"] * N, *blocks), *markers, *rows(FRAMES, ["0"] * N, POSITION, POSITION)]


def xsens(names, *blocks, top=("// Update Rate: 100.0Hz",), counts=range(N), sep="\t"):
    return [*top, sep.join(["PacketCounter", *names]), *rows([f"{k:05}" for k in counts], *blocks, sep=sep)]


def assert_turns(trajectories, keep=slice(None)):
    (trajectory,) = trajectories
    np.testing.assert_allclose(trajectory.t, T[keep] - T[keep][0], atol=1e-12)
    np.testing.assert_allclose(trajectory.rotation, MATRIX[keep], atol=1e-10)
    return trajectory


@pytest.mark.parametrize("header", ["first", "all", None])
@pytest.mark.parametrize("lead", [False, True])
def test_qualisys_bodies_are_read_by_name_or_together(tmp_path, header, lead):
    path = save(tmp_path / "a.tsv", qualisys(("Left hand", "wand"), header, lead))
    assert_refused(path, "'Left hand', 'wand'", "body=")
    assert_refused(path, "Did you mean 'wand'", body="wnad")
    assert_flight(read(path, body="left hand"))
    (both,) = read(path, body=["wand", "Left*"])
    assert both.body_names == ("wand", "Left hand")
    np.testing.assert_allclose(both.position, np.stack([POSITION + 1, POSITION], 1), atol=1e-10)
    np.testing.assert_allclose(both.rotation[:, 0], MATRIX, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"quaternion_order": "wxyz"},
        {"columns": {"matrix": "Rot*"}},
        {"columns": {"matrix": "Rot*"}, "invert": "rotation"},
    ],
)
def test_a_qualisys_matrix_is_by_columns_whatever_is_asked(tmp_path, options):
    assert_flight(read(save(tmp_path / "a.tsv", qualisys()), **options))


def test_a_frame_that_one_body_lost_parts_them_all(tmp_path):
    path = save(tmp_path / "a.tsv", qualisys(("a", "b"), lost=range(10, 16)))
    assert_flight(read(path, body="a"))
    with pytest.warns(DataWarning, match="lines 18-23: b: the tracker lost the body"):
        before, after = read(path, body="*")
    assert (len(before), len(after), after.warmup, after.start_ns) == (10, 8, 8, 160_000_000)


def test_qualisys_without_all_its_rows_or_without_bodies(tmp_path):
    with pytest.warns(DataWarning, match="counts 24 frames"):
        read(save(tmp_path / "a.tsv", qualisys()[:-2]))
    assert_refused(save(tmp_path / "a.tsv", ["NO_OF_MARKERS\t3", *rows(POSITION, POSITION, POSITION, POSITION)]), "6D")


def test_a_qualisys_struct(tmp_path):
    bodies = {"Name": np.array(["a", "b"], dtype=object), "Rotations": np.stack([BY_COLUMNS.T] * 2)}
    bodies["Positions"] = 1000 * np.stack([POSITION.T + 1, POSITION.T])
    savemat(tmp_path / "a.mat", {"take": {"FrameRate": 100.0, "RigidBodies": bodies}})
    assert_flight(read(tmp_path / "a.mat", body="b"))


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (vicon(), {}),
        (vicon("Objects", ["Global Angle wand:wand"], unit="rad,rad,rad", turn=ROTATION.as_rotvec()), {"body": "wand"}),
        (vicon("Objects", axes="RX,RY,RZ,RW", unit=",,,", turn=XYZW), {}),
        (vicon("Objects", turn=ROTATION.as_euler("XYZ", degrees=True)), {"euler": "XYZ"}),
        (vicon(bodies=["a:wand", "a:hat"]), {"body": "wand"}),
        (vicon(), {"rate": 100, "columns": {"rotation_vector": ["RX", "RY", "RZ"]}}),
    ],
)
def test_vicon_poses_are_found_among_its_sections(tmp_path, lines, options):
    assert_flight(read(save(tmp_path / "a.csv", lines), **options))


def test_vicon_frames_that_were_lost(tmp_path):
    lines = vicon(bodies=["a:wand", "a:hat"])
    for line, rest in ((18, ",,,,,,"), (20, "")):
        lines[line] = ",".join(lines[line].split(",")[:8]) + rest
    assert_flight(read(save(tmp_path / "a.csv", lines), body="wand"))
    (hat,) = inspect(tmp_path / "a.csv", body="hat").trajectories
    np.testing.assert_allclose(hat.t, np.delete(T, [5, 7]), atol=1e-12)
    assert_refused(save(tmp_path / "a.csv", lines[-N - 5 :]), "Segments or Objects")


@pytest.mark.parametrize(
    "lines",
    [
        xsens(MAT, BY_COLUMNS),
        xsens(["Roll", "Pitch", "Yaw"], ROTATION.as_euler("xyz", degrees=True), sep=","),
        xsens(["Roll", "Pitch", "Yaw", *(f"Quat_q{k}" for k in range(4))], np.zeros((N, 3)), WXYZ),
        xsens(MAT, BY_COLUMNS, counts=[(65530 + k) % 2**16 for k in range(N)]),
        xsens(["SampleTimeFine", *MAT], [str((100 * k - 500) % 2**32) for k in range(N)], BY_COLUMNS, top=["// MT"]),
    ],
)
def test_xsens_orientations_and_counters(tmp_path, lines):
    assert_turns(read(save(tmp_path / "a.txt", lines)))


def test_xsens_dot_ticks_in_microseconds_and_turns_in_degrees(tmp_path):
    names = ["SampleTimeFine", *(f"Quat_{axis}" for axis in "WXYZ"), "Gyr_X", "Gyr_Y", "Gyr_Z"]
    lines = xsens(names, [str(10_000 * k) for k in range(N)], WXYZ, np.degrees(RATES), top=["sep=,"], sep=",")
    np.testing.assert_allclose(assert_turns(read(save(tmp_path / "a.csv", lines))).angular_velocity, RATES)


@pytest.mark.parametrize(("step", "factor"), [(10_000, 180 / np.pi), (100, 1)], ids=["DOT", "MT"])
def test_xsens_gyroscope_alone_without_a_header_is_told_by_its_ticks(tmp_path, step, factor):
    rows = [",".join(map(str, [k, step * k, *(factor * RATES[k])])) for k in range(N)]
    (turns,) = read(save(tmp_path / "a.csv", ["PacketCounter,SampleTimeFine,Gyr_X,Gyr_Y,Gyr_Z", *rows]))
    np.testing.assert_allclose(turns.t, np.arange(N) / 100, atol=1e-9)
    np.testing.assert_allclose(turns.angular_velocity, RATES)


def test_xsens_lost_packets_a_missing_rate_and_its_vertical(tmp_path):
    lines = xsens(MAT, BY_COLUMNS, top=["// Coordinate system: NED"])
    del lines[12:20]
    with pytest.warns(DataWarning, match=r"gap of 0\.09 s(.|\n)*100 Hz is a guess\. Set rate"):
        before, after = read(save(tmp_path / "a.txt", lines))
    assert_turns([after], slice(18, None))
    assert before.up == "-z"
    assert_refused(
        save(tmp_path / "b.txt", xsens(["Gyr_X", "Gyr_Y", "Gyr_Z", *MAT[:8]], RATES, BY_COLUMNS[:, :8])), "only"
    )
    assert inspect(tmp_path / "a.txt", rate=40).files[0].rate == pytest.approx(40)


@pytest.mark.parametrize(
    ("lines", "mark"),
    [(qualisys(), "\t"), (vicon(), ","), (xsens(["Gyr_X", "Gyr_Y", "Gyr_Z", *MAT], RATES, BY_COLUMNS), "\t")],
)
@pytest.mark.parametrize("quoted", [False, True])
def test_an_export_that_a_spreadsheet_saved_again(tmp_path, lines, mark, quoted):
    table = [line.replace(".", ",").split(";") for line in (line.replace(mark, ";") for line in lines)]
    width = max(map(len, table))
    saved = [";".join(f'"{cell}"' if quoted else cell for cell in row + [""] * (width - len(row))) for row in table]
    assert_turns(read(save(tmp_path / "a.csv", "\r\n".join(["My take", *saved, ""]).encode("utf-16"))))
