"""Poses, odometry, IMUs and tf frames in ROS bags. Any number in any topic is a column, named "/topic/field/x".

A message counts at its header's stamp, or at its time of recording if it has none. Odometry has its twist in the body's
frame. An IMU whose first covariance is -1 has no orientation.
"""

import re
from array import array
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.bodies import choose
from liegrad.data.files.formats import tf
from liegrad.data.files.formats.bag import Bag
from liegrad.data.files.options import ORIENTATIONS, Options
from liegrad.data.files.report import listing
from liegrad.data.files.streams import Samples, Stream, StreamTable
from liegrad.data.files.table import Indices, Table

_COVARIANT = {"quaternion": "pose/pose/orientation", "position": "pose/pose/position"}
_ROLES = {
    "Odometry": _COVARIANT | {"velocity": "twist/twist/linear", "angular_velocity": "twist/twist/angular"},
    "PoseWithCovarianceStamped": _COVARIANT,
    "PoseStamped": {"quaternion": "pose/orientation", "position": "pose/position"},
    "Pose": {"quaternion": "orientation", "position": "position"},
    "TransformStamped": {"quaternion": "transform/rotation", "position": "transform/translation"},
    "Transform": {"quaternion": "rotation", "position": "translation"},
    "QuaternionStamped": {"quaternion": "quaternion"},
    "Imu": {"quaternion": "orientation", "angular_velocity": "angular_velocity"},
}
_FRAME = {"quaternion": "rotation", "position": "translation"}
_BULKY = ("Image", "CompressedImage", "PointCloud", "PointCloud2", "OccupancyGrid", "TFMessage", "tfMessage")
_LONGEST_LIST = 64
_Path = tuple[str | int, ...]


def tables(path: Path, options: Options) -> dict[str, Table]:
    """A table for each chosen topic or frame. No choice is needed where only one of them has a motion."""
    contents = _Contents(Bag(path), options)
    return {name: contents.table(name) for name in contents.chosen()}


class _Contents:
    def __init__(self, bag: Bag, options: Options) -> None:
        self.bag, self.options = bag, options
        self.kinds = {name: topic.type.rpartition("/")[2] for name, topic in bag.topics.items()}
        self.posed = [name for name, kind in self.kinds.items() if kind in _ROLES]
        self.trees = [name for name, kind in self.kinds.items() if kind.lower() == "tfmessage"]

    @cached_property
    def tree(self) -> tf.Tree:
        return tf.Tree(self.bag, self.trees)

    def chosen(self) -> list[str]:
        path, options = self.bag.path, self.options
        topics = choose(path, [*self.posed, *self.trees], options.topic, "topic")
        posed = [name for name in topics if name in self.posed]
        if options.body:
            everything = options.body == ("*",)
            frames = self.tree.moving if everything else self.tree.frames
            others = [] if topics or (everything and frames) else self.posed
            return posed + choose(path, [*frames, *others], options.body)
        if topics and posed == topics:
            return posed
        named = [name for role in ORIENTATIONS for name in options.columns.get(role, ())]
        if named and (owners := [name for name in self.kinds if f"/{named[0].lstrip('/')}".startswith(f"{name}/")]):
            return [max(owners, key=len)]
        offers = {name: f"topic={name} ({self.kinds[name]})" for name in (posed if topics else self.posed)}
        offers |= {frame: f"body={frame} (tf)" for frame in self.tree.moving}
        if not offers:
            held = listing((f"{name} ({kind})" for name, kind in self.kinds.items()), 30) or "no messages"
            raise NoPosesError(f"{path}: no topic holds poses, odometry, an IMU or a moving tf frame. It has {held}.")
        if len(offers) > 1:
            raise DataError(f"{path}: it holds several motions. Choose one of {listing(offers.values(), 40)}.")
        return list(offers)

    def table(self, name: str) -> Table:
        clock = _Clock()
        if name in self.kinds:
            if self.options.world:
                raise DataError(f"{self.bag.path}: world applies to tf frames, and {name} is a topic. Leave it out.")
            kind, streams = self.kinds[name], {name: self._stream(name, clock, leads=True)}
            roles, description = dict(_ROLES.get(kind, {})), f"{name} ({kind})"
            if kind == "Imu" and not self._is_oriented(name):
                del roles["quaternion"]
        else:
            chain = self.tree.chain(name, self.options.world)
            kind, roles, description = "tf", _FRAME, f"tf frame {name} in {chain[-1]}"
            streams = {name: Stream(tf.FIELDS, lambda *_: self._frame(chain, clock))}
        streams |= {
            topic: stream for topic in self._mentioned() if topic != name and (stream := self._other(topic, clock))
        }
        found = StreamTable(self.bag.path, streams, "ros", description, "message")
        found.advice = f" The bag's topics are {listing(self.kinds, 30)}."
        columns = {
            role: found.columns_of(name, *(f"{field}/{axis}" for axis in ("xyzw" if role == "quaternion" else "xyz")))
            for role, field in roles.items()
        }
        found.bodies = {"": {role: own for role, own in columns.items() if own}}
        found.stated = (
            {"velocity_frame": "body"} if kind == "Odometry" and not self.options.columns.get("velocity") else {}
        )
        return found

    def _mentioned(self) -> list[str]:
        """The topics that the options may take columns from. Looking into every one of a large bag takes long."""
        texts = [re.sub(r"\W|_", "", text.casefold()) for text in (*self.options.named_columns, *self.options.where)]
        keys = {topic: re.sub(r"\W|_", "", topic.casefold()) for topic in self.kinds}
        if all(any(key in text for key in keys.values()) for text in texts):
            return [topic for topic, key in keys.items() if any(key in text for text in texts)]
        return list(self.kinds)

    def _first(self, topic: str) -> Any:
        return next(self.bag.messages(topic))[1]

    def _is_oriented(self, topic: str) -> bool:
        """Many drivers that have no orientation send zeros or the identity, and do not say so."""
        if self._first(topic).orientation_covariance[0] == -1:
            return False
        return any(m.orientation.x or m.orientation.y or m.orientation.z for _, m in self.bag.messages(topic))

    def _other(self, topic: str, clock: "_Clock") -> Stream | None:
        try:
            return None if self.kinds[topic] in _BULKY else self._stream(topic, clock, leads=False)
        except DataError:  # an older ROS 2 bag does not define its own types
            return None

    def _stream(self, topic: str, clock: "_Clock", leads: bool) -> Stream:
        paths = list(_paths(self._first(topic), ()))
        names = ["".join(f"[{step}]" if isinstance(step, int) else f"/{step}" for step in path)[1:] for path in paths]
        return Stream(names, partial(self._fetch, topic, paths, clock, leads))

    def _fetch(
        self, topic: str, paths: list[_Path], clock: "_Clock", leads: bool, numbers: list[int], texts: list[int]
    ) -> Samples:
        first, times = self._first(topic), array("q")
        columns: dict[int, Any] = {k: [] if isinstance(_at(first, paths[k]), str) else array("d") for k in numbers}
        columns |= {k: [] for k in texts}
        stamped = hasattr(getattr(first, "header", None), "stamp")
        for recorded, message in self.bag.messages(topic):
            stamp = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec if stamped else 0
            times.extend((stamp or recorded, recorded))
            for k, column in columns.items():
                column.append(_at(message, paths[k]))
        both = np.frombuffer(times, np.int64).reshape(-1, 2)
        return Samples(clock.lead(both) if leads else clock.follow(both), {k: np.array(v) for k, v in columns.items()})

    def _frame(self, chain: list[str], clock: "_Clock") -> Samples:
        times, poses = self.tree.poses(chain)
        return Samples(clock.lead(times), dict(enumerate(poses.T)))


class _Clock:
    """In a simulation, headers and the recorder keep different times. The poses have both, and so relate them."""

    def __init__(self) -> None:
        self._poses = np.empty((0, 2), dtype=np.int64)

    def lead(self, times: Indices) -> Indices:
        self._poses = times
        return times[:, 0]

    def follow(self, times: Indices) -> Indices:
        """A message without a stamp counts from the first pose that was recorded after it."""
        stamps, recorded = self._poses[np.argsort(self._poses[:, 1], kind="stable")].T
        if not len(stamps) or (times[:, 0] != times[:, 1]).any() or np.median(np.abs(stamps - recorded)) < 1e9:
            return times[:, 0]
        return np.append(stamps, stamps[-1] + 1)[np.searchsorted(recorded, times[:, 1])]


def _paths(value: Any, path: _Path) -> Iterator[_Path]:
    if is_dataclass(value):
        for field in fields(value):
            if not (field.name.isupper() or field.name in ("__msgtype__", "header") or "covariance" in field.name):
                yield from _paths(getattr(value, field.name), (*path, field.name))
    elif isinstance(value, list | np.ndarray):
        for k, item in enumerate(value if len(value) <= _LONGEST_LIST else ()):
            yield from _paths(item, (*path, k))
    else:
        yield path


def _at(value: Any, path: _Path) -> Any:
    try:
        for step in path:
            value = value[step] if isinstance(step, int) else getattr(value, step)
    except IndexError:  # a list that is shorter than in the first message
        return np.nan
    return value
