"""The containers of ROS messages: ROS 1 bags, ROS 2 bags and MCAP. They are streamed, a topic at a time."""

import bz2
import io
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import yaml

from liegrad.data.errors import DataError
from liegrad.data.files.contents import blocks, check_size, library, unpacking

_ZSTD = b"\x28\xb5\x2f\xfd"
_FIX = "If its recording was cut short, mend it with rosbag reindex, ros2 bag reindex or mcap recover."
_Raw = Callable[[str], Iterator[tuple[int, bytes]]]


@dataclass
class Topic:
    """
    Attributes:
        type: such as "nav_msgs/msg/Odometry". Empty if the messages are not ROS's.
        encoding: "ros1" or "cdr".
        definition: the type's text. Older ROS 2 bags have none.
    """

    type: str
    encoding: str
    definition: str

    @cached_property
    def decode(self) -> Callable[[bytes], Any]:
        """From a message's bytes to its fields."""
        from rosbags import typesys

        store = typesys.get_typestore(typesys.Stores.EMPTY if self.definition else typesys.Stores.LATEST)
        if "module " in self.definition and "struct " in self.definition:
            for part in filter(str.strip, self.definition.split("=" * 80 + "\n")):
                store.register(typesys.get_types_from_idl(part.partition("\n")[2] if part[:4] == "IDL:" else part))
        elif self.definition:
            store.register(typesys.get_types_from_msg(self.definition, self.type))
        return partial(store.deserialize_ros1 if self.encoding == "ros1" else store.deserialize_cdr, typename=self.type)


class Bag:
    """A file, or the folder of a ROS 2 bag.

    Attributes:
        topics: those that have messages, by name.
        foreign: the topics of an MCAP file whose messages are not ROS's.
    """

    def __init__(self, path: Path) -> None:
        for name in ("rosbags", "mcap", "zstandard", "lz4"):
            library(name, path, "a ROS bag")
        self.path = path
        self.topics: dict[str, Topic] = {}
        with unpacking(path, "ROS bag", _FIX):
            self._files = [self._plain(file) for file in _storage_files(path)]
            for file in self._files:
                with _opened(path, file) as (topics, _):
                    self.topics |= topics
        self.foreign = [f"{name} ({one.encoding})" for name, one in self.topics.items() if not one.type]
        self.topics = {name: topic for name, topic in self.topics.items() if topic.type}

    def messages(self, topic: str) -> Iterator[tuple[int, Any]]:
        """When each message of a topic was recorded, in nanoseconds, and its fields."""
        size = 0
        with unpacking(self.path, "ROS bag", _FIX):
            for file in self._files:
                with _opened(self.path, file) as (topics, raw):
                    for recorded, data in raw(topic) if topic in topics else ():
                        if data[:4] == _ZSTD and topics[topic].encoding == "cdr":
                            data = b"".join(blocks(self.path, _zstd(io.BytesIO(data))))
                        check_size(self.path, size := size + len(data))
                        yield recorded, self.topics[topic].decode(data)

    def _plain(self, file: Path) -> Path:
        """The file, or its unpacked copy, which lasts as long as the bag."""
        if file.suffix != ".zstd":
            return file
        copy = Path(tempfile.mkdtemp(), file.stem)
        weakref.finalize(self, shutil.rmtree, copy.parent, ignore_errors=True)
        with file.open("rb") as packed, copy.open("wb") as out:
            out.writelines(blocks(file, _zstd(packed)))
        return copy


def _zstd(file: Any) -> Any:
    import zstandard

    return zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)


def _storage_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    description = yaml.safe_load((path / "metadata.yaml").read_bytes())["rosbag2_bagfile_information"]
    files = [path / Path(name).name for name in description["relative_file_paths"]]
    if absent := [file.name for file in files if not file.is_file()]:
        raise DataError(f"{path}: metadata.yaml lists {absent[0]}, which is not there. Copy the whole folder.")
    return files


@contextmanager
def _opened(path: Path, file: Path) -> Iterator[tuple[dict[str, Topic], _Raw]]:
    with ExitStack() as stack:
        stream = stack.enter_context(file.open("rb"))
        start = stream.read(7)
        stream.seek(0)
        if start.startswith(b"\x89MCAP") or file.suffix == ".mcap":
            yield _mcap(path, stream)
            return
        from rosbags import rosbag1, rosbag2

        first = start == b"#ROSBAG" or file.suffix != ".db3"
        reader: Any = stack.enter_context(rosbag1.Reader(file) if first else rosbag2.Reader(file))
        if first:
            bounded = partial(_ros1_chunk, path)
            reader.chunks = {place: chunk._replace(decompressor=bounded) for place, chunk in reader.chunks.items()}
        used = [connection for connection in reader.connections if connection.msgcount]

        def raw(topic: str) -> Iterator[tuple[int, bytes]]:
            return (message[1:] for message in reader.messages([one for one in used if one.topic == topic]))

        yield {one.topic: Topic(one.msgtype, "ros1" if first else "cdr", one.msgdef.data) for one in used}, raw


def _ros1_chunk(path: Path, data: bytes) -> bytes:
    import lz4.frame

    opener: Any = bz2.open if data[:3] == b"BZh" else lz4.frame.open if data[:4] == b'\x04"M\x18' else None
    return b"".join(blocks(path, opener(io.BytesIO(data)))) if opener else data


def _mcap(path: Path, stream: Any) -> tuple[dict[str, Topic], _Raw]:
    from mcap.reader import make_reader

    reader = make_reader(stream)
    if (summary := reader.get_summary()) is None:
        raise ValueError("it has no index")
    check_size(path, max((chunk.uncompressed_size for chunk in summary.chunk_indexes), default=0))
    counts = summary.statistics.channel_message_counts if summary.statistics else dict.fromkeys(summary.channels, 1)
    topics = {}
    for key, channel in summary.channels.items():
        if counts.get(key) and channel.message_encoding in ("ros1", "cdr") and channel.schema_id:
            schema = summary.schemas[channel.schema_id]
            name = schema.name if "/msg/" in schema.name else schema.name.replace("/", "/msg/")
            topics[channel.topic] = Topic(name, channel.message_encoding, schema.data.decode())
        elif counts.get(key):
            topics.setdefault(channel.topic, Topic("", channel.message_encoding, ""))
    if not any(topic.type for topic in topics.values()) and (
        other := {channel.message_encoding for channel in summary.channels.values()} - {"ros1", "cdr"}
    ):
        raise DataError(f"{path}: its messages are {' and '.join(sorted(other))}, and only ROS's are read. Export CSV.")

    def raw(topic: str) -> Iterator[tuple[int, bytes]]:
        return ((one.log_time, one.data) for _, _, one in reader.iter_messages([topic], log_time_order=False))

    return topics, raw
