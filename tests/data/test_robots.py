"""ROS bags, MCAP and PX4's ULog."""

import struct

import numpy as np
import pytest
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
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

pytestmark = pytest.mark.filterwarnings("error")

STORES = {1: get_typestore(Stores.ROS1_NOETIC), 2: get_typestore(Stores.ROS2_HUMBLE)}
STORES[1].register({"tf2_msgs/msg/TFMessage": STORES[2].fielddefs["tf2_msgs/msg/TFMessage"]})
STAMPS = [START_NS + 10**7 * k for k in range(N)]


class Messages(list):
    """(topic, time of recording, message), for ROS 1 or 2."""

    def __init__(self, version):
        self.version, self.store = version, STORES[version]

    def make(self, name, *fields):
        return self.store.types[(name if "/" in name else f"geometry_msgs/{name}").replace("/", "/msg/")](*fields)

    def header(self, stamp, frame="odom"):
        time = self.make("builtin_interfaces/Time", *divmod(stamp, 10**9))
        return self.make("std_msgs/Header", *[0] * (self.version == 1), time, frame)

    def twist(self, linear, angular):
        return self.make("Twist", self.make("Vector3", *linear), self.make("Vector3", *angular))

    def odometry(self, topic="/odom", late=10**6):
        for k, stamp in enumerate(STAMPS):
            pose = self.make("Pose", self.make("Point", *POSITION[k]), self.make("Quaternion", *XYZW[k]))
            twist = self.twist(ROTATION[k].inv().apply(VELOCITY[k]), OMEGA)
            parts = (
                self.make("PoseWithCovariance", pose, np.zeros(36)),
                self.make("TwistWithCovariance", twist, np.zeros(36)),
            )
            self.append((topic, stamp + late, self.make("nav_msgs/Odometry", self.header(stamp), "base", *parts)))
        return self

    def imu(self, oriented):
        for k, stamp in enumerate(STAMPS):
            turn, rate = self.make("Quaternion", *XYZW[k]), self.make("Vector3", *OMEGA)
            fields = turn, np.full(9, 0.0 if oriented else -1.0), rate, np.zeros(9), rate, np.zeros(9)
            self.append(("/imu", stamp, self.make("sensor_msgs/Imu", self.header(stamp), *fields)))
        return self

    def link(self, parent, child, stamps, positions, quaternions, topic="/tf"):
        for stamp, p, q in zip(stamps, positions, quaternions, strict=True):
            transform = self.make("Transform", self.make("Vector3", *p), self.make("Quaternion", *q))
            link = self.make("TransformStamped", self.header(stamp, parent), child, transform)
            self.append((topic, stamp, self.make("tf2_msgs/TFMessage", [link])))
        return self

    def write(self, folder, form):
        if form == "bag":
            writer = rosbag1.Writer(path := folder / "a.bag")
            writer.set_compression(rosbag1.Writer.CompressionFormat.BZ2)
        elif form == "mcap":
            return self._write_mcap(folder / "a.mcap")
        else:
            writer = rosbag2.Writer(path := folder / "a", version=8)
            if form != "db3":
                writer.set_compression(rosbag2.CompressionMode[form.upper()], rosbag2.CompressionFormat.ZSTD)
        with writer:
            topics = {topic: message.__msgtype__ for topic, _, message in self}
            connections = {
                topic: writer.add_connection(topic, kind, typestore=self.store) for topic, kind in topics.items()
            }
            for topic, time, message in sorted(self, key=lambda item: item[1]):
                writer.write(connections[topic], time, self._bytes(message))
        return path

    def _write_mcap(self, path):
        encodings = ("ros1msg", "ros1") if self.version == 1 else ("ros2msg", "cdr")
        with path.open("wb") as file:
            writer, channels = McapWriter(file), {}
            writer.start()
            for topic, time, message in self:
                if topic not in channels:
                    text = self.store.generate_msgdef(message.__msgtype__, ros_version=self.version)[0].encode()
                    name = message.__msgtype__.replace("/msg/", "/") if self.version == 1 else message.__msgtype__
                    channels[topic] = writer.register_channel(
                        topic, encodings[1], writer.register_schema(name, encodings[0], text)
                    )
                writer.add_message(channels[topic], time, self._bytes(message), time)
            writer.finish()
        return path

    def _bytes(self, message):
        serialize = self.store.serialize_ros1 if self.version == 1 else self.store.serialize_cdr
        return bytes(serialize(message, message.__msgtype__))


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


def ulog(path, **topics):
    """Each topic is its stamps in seconds, and its fields of doubles."""

    def record(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    head, data = [b"ULog\x01\x12\x35\x01" + bytes(8)], []
    for number, (name, (t, fields)) in enumerate(topics.items()):
        sizes = {field: f"[{values.shape[1]}]" if values.ndim > 1 else "" for field, values in fields.items()}
        head.append(
            record("F", f"{name}:uint64_t timestamp;{''.join(f'double{n} {f};' for f, n in sizes.items())}".encode())
        )
        data.append(record("A", struct.pack("<BH", 0, number) + name.encode()))
        for time, row in zip(t, np.column_stack(list(fields.values())), strict=True):
            data.append(record("D", struct.pack("<HQ", number, round(1e6 * (time + 20))) + row.astype("<f8").tobytes()))
    return save(path, b"".join(head + data))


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
