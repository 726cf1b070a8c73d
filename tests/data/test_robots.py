"""ROS bags, MCAP and PX4's ULog."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from liegrad.data import DataWarning, inspect, read
from liegrad.data.files import contents
from tests.data.flight import (
    MATRIX,
    OMEGA,
    POSITION,
    ROTATION,
    START_NS,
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
from tests.data.robot_logs import STAMPS, Messages, ulog

pytestmark = pytest.mark.filterwarnings("error")

FORMS = [(1, "bag"), (1, "mcap"), (2, "mcap"), (2, "db3"), (2, "file"), (2, "message")]


@pytest.mark.parametrize(("version", "form"), FORMS)
def test_odometry_in_every_container(tmp_path, monkeypatch, version, form):
    path = Messages(version).odometry().write(tmp_path, form)
    flight = assert_flight(read(path))
    assert (flight.start_ns, flight.estimated) == (START_NS, ())
    np.testing.assert_allclose(flight.velocity, VELOCITY, atol=1e-12)
    assert_flight(read(tmp_path))
    monkeypatch.setattr(contents, "SIZE_LIMIT", 10_000)
    assert_refused(path, "over the limit")


@pytest.mark.parametrize(("version", "form"), FORMS[:2])
def test_a_bag_that_was_cut_short(tmp_path, version, form):
    path = Messages(version).odometry().write(tmp_path, form)
    assert_refused(save(path, path.read_bytes()[:-99]), "not a whole ROS bag", "reindex")


def test_a_topic_is_chosen_and_a_gyroscope_does_alone(tmp_path):
    path = Messages(1).odometry().imu(oriented=False).write(tmp_path, "bag")
    assert_refused(path, "topic=/odom (Odometry)", "topic=/imu (Imu)")
    assert_refused(path, "Did you mean '/odom'", topic="/odon")
    assert_flight(read(path, topic="odom"))
    (turning,) = read(path, topic="/imu")
    np.testing.assert_allclose(turning.rotation, (ROTATION[0].inv() * ROTATION).as_matrix(), atol=1e-12)
    (turning,) = read(Messages(2).imu(oriented=True).write(tmp_path, "mcap"))
    np.testing.assert_allclose(turning.rotation, MATRIX, atol=1e-12)


@pytest.mark.parametrize("late", [10**6, 10**15], ids=["real", "simulated"])
def test_a_command_is_held_from_when_it_was_recorded(tmp_path, late):
    messages = Messages(2).odometry(late=late)
    for k in range(0, N, 5):
        messages.append(("/cmd_vel", STAMPS[k] + late + 4 * 10**6, messages.twist([k, 0, 0], [0, 0, -k])))
    path = messages.write(tmp_path, "mcap")
    flight = assert_flight(read(path, inputs=["/cmd_vel/linear/x", "cmd_vel.angular.z"]), slice(1, None))
    np.testing.assert_array_equal(flight.inputs, np.outer(np.arange(N - 1) // 5 * 5, [1, -1]))
    assert_flight(read(path, where="cmd_vel.linear.x >= 10"), slice(11, None))


def test_tf_frames_are_chained_up_to_the_world(tmp_path):
    mount, offset, shift = Rotation.from_rotvec([0.3, 0, 1]), np.array([0.1, 0.2, 0.3]), np.array([5.0, 0, 0])
    base = ROTATION * mount.inv()
    messages = Messages(2).link("odom", "base", STAMPS, POSITION - base.apply(offset), base.as_quat())
    messages.link("base", "camera", [1], [offset], [mount.as_quat()], "/tf_static")
    messages.link("map", "odom", STAMPS[::8], [shift] * 3, [[0, 0, 0, 1]] * 3)
    path = messages.write(tmp_path, "mcap")
    np.testing.assert_allclose(read(path)[0].rotation, base.as_matrix(), atol=1e-12)
    assert_flight(read(path, body="camera"))
    np.testing.assert_allclose(read(path, body="camera", world="map")[0].position, POSITION + shift, atol=1e-12)
    assert_refused(path, "base, odom, map", body="camera", world="earth")


def test_bodies_with_their_own_stamps_are_brought_to_the_first_ones(tmp_path):
    late = T - 0.004
    messages = Messages(1).link("world", "a", STAMPS, POSITION, XYZW)
    turning = Rotation.from_rotvec(late[:, None] * OMEGA).as_quat()
    messages.link("world", "b", [stamp - 4 * 10**6 for stamp in STAMPS], late[:, None] * [1, 2, 3], turning)
    (both,) = read(messages.write(tmp_path, "bag"), body="*")
    assert both.body_names == ("b", "a")
    (both,) = read(tmp_path, body=["a", "b"])
    np.testing.assert_allclose(both.position[:, 1], T[8:-1, None] * [1, 2, 3], atol=1e-9)
    np.testing.assert_allclose(both.rotation[:, 1], Rotation.from_rotvec(T[8:-1, None] * OMEGA).as_matrix(), atol=1e-9)


def test_a_ulog_joins_its_topics_on_the_slower_half_of_the_pose(tmp_path):
    fast = np.arange(-3, 100) / 400 + 0.001
    turning = ROTATION[0] * Rotation.from_rotvec(fast[:, None] * OMEGA)
    topics = {
        "vehicle_attitude": (fast, {"q": turning.as_quat(scalar_first=True), "quat_reset_counter": 0 * fast}),
        "vehicle_local_position": (
            T,
            dict(zip(["x", "y", "z", "vx", "vy", "vz"], [*POSITION.T, *VELOCITY.T], strict=True)),
        ),
        "vehicle_angular_velocity": (fast, {"xyz": np.tile(OMEGA, (len(fast), 1))}),
        "actuator_outputs": (T[::12], {"output": np.array([[1.0, 2], [3, 4]])}),
    }
    flight = assert_flight(read(ulog(tmp_path / "a.ulg", **topics), inputs="actuator_outputs/output[?]"))
    assert (flight.up, flight.estimated, flight.start_ns) == ("-z", (), 20 * 10**9)
    assert flight.inputs.tolist() == [[1, 2]] * 12 + [[3, 4]] * 12
    assert len(read(tmp_path, columns={"position": None})[0]) == len(fast)
    topics["vehicle_attitude"][1]["quat_reset_counter"] = 1.0 * (fast > 0.105)
    topics["vehicle_local_position"][1]["xy_valid"] = 1.0 * (T > 0.055)
    with pytest.warns(DataWarning, match=r"message 12: the estimator was reset(.|\n)*invalid in 25%"):
        read(ulog(tmp_path / "a.ulg", **topics))
    assert list(map(len, inspect(tmp_path, where="vehicle_local_position.xy_valid == 1").trajectories)) == [5, 13]


def test_the_files_of_ulog2csv_are_one_recording(tmp_path):
    stamps = [str(10**8 + 10**4 * k) for k in range(N)]
    save(tmp_path / "log_vehicle_attitude_0.csv", ["timestamp,q[0],q[1],q[2],q[3]", *rows(stamps, WXYZ)])
    save(tmp_path / "log_vehicle_local_position_0.csv", ["timestamp,x,y,z", *rows(stamps, POSITION)])
    save(tmp_path / "log_estimator_attitude_0.csv", ["timestamp,q[0],q[1],q[2],q[3]", *rows(stamps, XYZW)])
    assert_flight(read(tmp_path))
