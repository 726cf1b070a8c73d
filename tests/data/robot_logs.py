"""Writers of ROS bags and ULogs that hold the test flight."""

import struct

import numpy as np
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from tests.data.flight import (
    OMEGA,
    POSITION,
    ROTATION,
    START_NS,
    VELOCITY,
    XYZW,
    N,
    save,
)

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

    def odometry(self, topic="/odom", late=10**6, frame="odom", child="base", shift=0, stamps=STAMPS):
        for k, stamp in enumerate(stamps):
            pose = self.make("Pose", self.make("Point", *POSITION[k] + shift), self.make("Quaternion", *XYZW[k]))
            twist = self.twist(ROTATION[k].inv().apply(VELOCITY[k]), OMEGA)
            parts = (
                self.make("PoseWithCovariance", pose, np.zeros(36)),
                self.make("TwistWithCovariance", twist, np.zeros(36)),
            )
            self.append((topic, stamp + late, self.make("nav_msgs/Odometry", self.header(stamp, frame), child, *parts)))
        return self

    def imu(self, oriented, turning=True, frame="imu_link"):
        """Whether the orientation and the rates are reported may be given for each message."""
        marks = [np.broadcast_to(np.where(own, 0.0, -1.0), N) for own in (oriented, turning)]
        for k, stamp in enumerate(STAMPS):
            turn, rate = self.make("Quaternion", *XYZW[k]), self.make("Vector3", *OMEGA)
            fields = turn, np.full(9, marks[0][k]), rate, np.full(9, marks[1][k]), rate, np.zeros(9)
            self.append(("/imu", stamp, self.make("sensor_msgs/Imu", self.header(stamp, frame), *fields)))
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
