"""Names, units, orientations and the options that choose among them."""

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from scipy.spatial.transform import Rotation

from liegrad.data import DataWarning, inspect, read
from tests.data.flight import (
    HEADER,
    KITTI,
    MATRIX,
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
    csv_lines,
    rows,
    save,
)

pytestmark = pytest.mark.filterwarnings("error")

ENTRIES = "r11,r12,r13,r21,r22,r23,r31,r32,r33"
BODY_RATE = np.tile(OMEGA, (N, 1))


@pytest.fixture
def log(tmp_path):
    return lambda header, *blocks: save(tmp_path / "log.csv", [header, *rows(*blocks)])


@pytest.mark.parametrize(
    ("header", "blocks"),
    [
        ("Time (s),Pos X [mm],Pos Y [mm],Pos Z [mm],Quat W,Quat X,Quat Y,Quat Z", (T, POSITION * 1e3, WXYZ)),
        ("time_ms,x_cm,y_cm,z_cm,q_x,q_y,q_z,q_w", (T * 1e3, POSITION * 100, XYZW)),
        ("timeStamp,posX,posY,posZ,rotX,rotY,rotZ,rotW", (T, POSITION, XYZW)),
        ("t,px,py,pz,x,y,z,w", (T, POSITION, XYZW)),
        ("t,goal_x,goal_y,goal_z,cf_x,cf_y,cf_z,cf_qx,cf_qy,cf_qz,cf_qw", (T, VELOCITY, POSITION, XYZW)),
        ("t,x,y,z,qx,qy,qz,qw,est_qx,est_qy,est_qz,est_qw,roll,pitch,yaw", (T, POSITION, XYZW, WXYZ, POSITION)),
        (
            "%time,"
            + ",".join(
                f"field.pose.{k}" for k in [*(f"position.{a}" for a in "xyz"), *(f"orientation.{a}" for a in "xyzw")]
            ),
            (T, POSITION, XYZW),
        ),
        (f"t,x,y,z,{ENTRIES}", (T, POSITION, MATRIX)),
        ("t," + ",".join(f"m{i}{j}" for i in range(3) for j in range(4)), (T, KITTI)),
        (
            "t," + ",".join(f"T[{i}][{j}]" for i in range(4) for j in range(4)),
            (T, KITTI, np.tile([0, 0, 0, 1], (N, 1))),
        ),
        ("t,x,y,z,rotvec_x (°),rotvec_y (°),rotvec_z (°)", (T, POSITION, ROTATION.as_rotvec(degrees=True))),
    ],
)
def test_usual_names_need_no_options(log, header, blocks):
    assert_flight(read(log(header, *blocks)))


@pytest.mark.parametrize("sequence", ["ZYX", "xyz", "XYZ", "yxz", "ZXZ", "zyz"])
def test_euler_angles_follow_scipy(log, sequence):
    path = log("t,x,y,z,a,b,c", T, POSITION, ROTATION.as_euler(sequence, degrees=True))
    assert_flight(read(path, columns={"euler": ["a", "b", "c"]}, euler=sequence, angle_unit="deg"))


def test_roll_pitch_and_yaw_belong_to_their_axes_and_need_a_convention(log):
    angles = ROTATION.as_euler("xyz")
    path = log("t,x,y,z,roll,pitch,yaw", T, POSITION, angles)
    assert_refused(path, "euler", "angle_unit")
    assert_refused(path, "angle_unit", euler="ZYX")
    assert_refused(path, "columns.euler", euler="ZXZ", angle_unit="rad")
    for sequence in ("ZYX", "xyz"):
        assert_flight(read(path, euler=sequence, angle_unit="rad"))
    assert_flight(
        read(log("t,x,y,z,yaw_deg,pitch_deg,roll_deg", T, POSITION, np.degrees(angles[:, ::-1])), euler="ZYX")
    )


def test_rx_ry_rz_may_be_either(log):
    with pytest.warns(DataWarning, match="read as a rotation vector"):
        assert_flight(read(log("t,x,y,z,rx,ry,rz", T, POSITION, ROTATION.as_rotvec())))
    assert_flight(read(log("t,x,y,z,rx,ry,rz", T, POSITION, ROTATION.as_euler("XYZ")), euler="XYZ", angle_unit="rad"))
    assert_refused(log("t,x,y,z,rx,ry,rz", T, POSITION, ROTATION.as_rotvec(degrees=True)), "angle_unit")


def test_numbered_quaternions_need_their_order(log):
    path = log("t,x,y,z,q0,q1,q2,q3", T, POSITION, WXYZ)
    assert_refused(path, "quaternion_order")
    assert_flight(read(path, quaternion_order="wxyz"))
    assert_refused(log(HEADER, T, POSITION, XYZW), "named qx", quaternion_order="wxyz")


def test_quaternion_signs_have_no_effect(log):
    (plain,) = read(log(HEADER, T, POSITION, XYZW))
    (flipped,) = read(log(HEADER, T, POSITION, XYZW * np.random.default_rng(0).choice([-1, 1], (N, 1))))
    assert torch.equal(plain.rotation, flipped.rotation)
    assert torch.equal(plain.angular_velocity[8:], flipped.angular_velocity[8:])


@pytest.mark.parametrize("decimals", [2, 4])
def test_rounded_orientations_are_projected(log, decimals):
    left, _, right = np.linalg.svd(MATRIX.round(decimals))
    (trajectory,) = read(log(f"t,{ENTRIES}", T, MATRIX.round(decimals)))
    np.testing.assert_allclose(trajectory.rotation, left @ right, atol=1e-14)
    assert trajectory.position is None
    assert trajectory.velocity is None
    (trajectory,) = read(log(HEADER, T, POSITION, XYZW.round(decimals)))
    np.testing.assert_allclose(trajectory.rotation, Rotation.from_quat(XYZW.round(decimals)).as_matrix(), atol=1e-14)


def test_what_is_no_rotation_is_refused(log):
    third = np.arange(N)[:, None, None] == 2
    assert_refused(log(f"t,{ENTRIES}", T, MATRIX * np.where(third, [1, 1, -1], 1)), "line 4", "reflection")
    assert_refused(log(f"t,{ENTRIES}", T, MATRIX * np.where(third, 1.2, 1)), "line 4", "not a rotation")
    assert_refused(log(HEADER, T, POSITION, XYZW * np.where(third[:, 0], 1.2, 1)), "line 4", "unit quaternion")
    with pytest.warns(DataWarning, match="line 4: the orientation is all zeros"):
        assert_flight(read(log(HEADER, T, POSITION, XYZW * ~third[:, 0])), np.arange(N) != 2)


def test_world_to_body_poses(log):
    inverse = ROTATION.inv()
    assert_flight(read(log(HEADER, T, POSITION, inverse.as_quat()), invert="rotation"))
    assert_flight(read(log(HEADER, T, -inverse.apply(POSITION), inverse.as_quat()), invert="pose"))


def test_recorded_velocities_are_moved_to_the_usual_frames(log):
    path = log(HEADER + ",vx,vy,vz,wx,wy,wz", T, POSITION, XYZW, ROTATION.inv().apply(VELOCITY), ROTATION.apply(OMEGA))
    with pytest.warns(DataWarning, match="angular_velocity_frame to world(.|\n)*Set velocity_frame to body"):
        read(path)
    (trajectory,) = read(path, velocity_frame="body", angular_velocity_frame="world")
    np.testing.assert_allclose(trajectory.velocity, VELOCITY, atol=1e-10)
    np.testing.assert_allclose(trajectory.angular_velocity, BODY_RATE, atol=1e-10)
    assert (trajectory.warmup, trajectory.estimated) == (0, ())
    (trajectory,) = read(path, columns={"velocity": None}, angular_velocity_frame="world")
    assert trajectory.estimated == ("velocity",)


def test_a_gyroscope_in_degrees(log):
    path = log(HEADER + ",gyro_x,gyro_y,gyro_z", T, POSITION, XYZW, np.degrees(BODY_RATE))
    with pytest.warns(DataWarning, match=r"57\.3 times"):
        read(path)
    np.testing.assert_allclose(read(path, scale={"angular_velocity": np.pi / 180})[0].angular_velocity, BODY_RATE)
    for unit in (" [°/s]", "_dps", "_deg_s", " (deg/sec)"):
        path = log(HEADER + "".join(f",w{axis}{unit}" for axis in "xyz"), T, POSITION, XYZW, np.degrees(BODY_RATE))
        np.testing.assert_allclose(read(path)[0].angular_velocity, BODY_RATE)


def test_a_log_described_in_yaml(log):
    modes = ["idle"] * 2 + ["auto"] * (N - 2)
    path = log("clock,east,north,up,a,b,c,d,m1,m2,Volts (V),mode", T * 1e6, POSITION * 10, WXYZ, T, 2 * T, T + 4, modes)
    options = OmegaConf.create(
        """
        columns: {time: clock, position: [East, North, Up], quaternion: [a, b, c, d], velocity: null}
        quaternion_order: wxyz
        time_unit: us
        inputs: ["m?", volts]
        scale: {position: 1e-1, m2: 10}
        where: ["mode == 'auto'", "abs(`Volts (V)` - 4) < 0.195"]
        rate: null
        """
    )
    trajectory = assert_flight(read(path, **options), slice(2, 20))
    assert trajectory.input_names == ("m1", "m2", "Volts (V)")
    np.testing.assert_allclose(trajectory.inputs, np.stack([T, 20 * T, T + 4], axis=1)[2:20])


def test_a_filter_cuts_where_it_leaves_rows_out(log):
    path = log(HEADER, T, POSITION, XYZW * (np.arange(N) != 5)[:, None] * np.where(T == 0.06, 9, 1)[:, None])
    before, after = read(path, where="not 0.045 < t < 0.065 or x ** 2 < -1")
    assert_flight([before], slice(5))
    assert_flight([after], slice(7, None))
    assert before.source == after.source
    assert_refused(path, "leaves out 24 of 24", where="z > 100")


@pytest.mark.parametrize("where", ["open('made', 'w')", "x.real() > 0", "[x][0] > 0", "x = 1", "x > 'a'", "", "x & y"])
def test_a_filter_is_no_code(tmp_path, monkeypatch, where):
    monkeypatch.chdir(tmp_path)
    assert_refused(save(tmp_path / "a.csv", csv_lines()), "is not a condition", where=where)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("t,x,y,height,qx,qy,qz,qw", "'z' is missing"),
        ("t,x,y,z,qx,qy,qz,s", "'qw' is missing"),
        ("t,x,y,z,a,b,c,d", "no orientation"),
        ("k,x,y,z,qx,qy,qz,qw", "no time"),
        ("t,x,y,z,qx,qy,qz,qw,px,py,pz", "columns.position"),
        ("t,x,y,z,qx,qy,qz,qw,x", "columns 2, 9"),
        ("t,x,y,z,a_qx,a_qy,a_qz,a_qw,b_qx,b_qy,b_qz,b_qw", "columns.quaternion"),
        ("t,x,y,z,qx,qy,qz,qw,vx,vy", "null"),
    ],
)
def test_absent_and_ambiguous_columns_are_named(log, header, words):
    assert_refused(log(header, np.column_stack([T, POSITION, XYZW, XYZW])[:, : header.count(",") + 1]), words)


def test_a_position_of_another_prefix_is_pointed_out(log):
    report = inspect(log("t,goal_pos_x,goal_pos_y,goal_pos_z,qx,qy,qz,qw", T, POSITION, XYZW))
    assert report.trajectories[0].position is None
    assert "columns.position" in report.files[0].events[0].message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"input": "x"}, "Did you mean 'inputs'"),
        ({"inputs": "thrust"}, "no column 'thrust'"),
        ({"inputs": "m*"}, "no column 'm*'"),
        ({"inputs": [True]}, "quotes"),
        ({"where": "height > 0"}, "no column 'height'"),
        ({"columns": {"pos": ["x"]}}, "unknown key"),
        ({"columns": {"position": ["x", "y"]}}, "takes 3"),
        ({"columns": {"quaternion": ["a", "b", "c", "d"]}}, "no column 'a'"),
        ({"columns": ["x"]}, "mapping"),
        ({"scale": {"position": 0}}, "not zero"),
        ({"scale": {"time": 1e-3}}, "time_unit"),
        ({"scale": {"velocity": 2}}, "no column"),
        ({"rate": -1}, "positive"),
        ({"rate": 1, "times": "a"}, "either"),
        ({"euler": "ZZX"}, "axes"),
        ({"format": "bag"}, "'tum'"),
        ({"encoding": "hex"}, "unknown"),
        ({"delimiter": ";;"}, "one character"),
    ],
)
def test_faulty_options(tmp_path, options, words):
    assert_refused(save(tmp_path / "a.csv", csv_lines()), words, **options)
