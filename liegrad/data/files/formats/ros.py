"""Poses, odometry, IMUs and tf frames in ROS bags. Any number in any topic is a column, named "/topic/field/x".

A message counts at its header's stamp, or at its time of recording if it has none. One source is one pair of frames on
one topic, or one frame of one tf tree. Odometry has its twist in the child frame.
"""

import re
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.bodies import choose
from liegrad.data.files.formats import tf
from liegrad.data.files.formats.bag import Bag
from liegrad.data.files.formats.topic import Messages, Source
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
_UP = {"ned": "-z", "frd": "-z", "optical": "-y"}  # by the last word of a frame's name, after REP 103
_SHARED = ("map", "world", "earth")  # frames that several robots have in common


@dataclass(frozen=True)
class _Motion:
    """A topic's messages from one source, or a frame of a tree."""

    name: str
    source: Source | None = None
    tree: tf.Tree | None = None


def tables(path: Path, options: Options) -> dict[str, Table]:
    """A table for each chosen source. No choice is needed where only one topic or frame has a motion."""
    contents = _Contents(Bag(path), options)
    motions = contents.chosen()
    found = {key: contents.table(motion) for key, motion in motions.items()}
    apart = len(motions) > 1 and len({motion.name for motion in motions.values()}) == 1 and not options.body
    for table in found.values():
        table.together = not apart
    if not apart and len(worlds := dict.fromkeys(filter(None, contents.worlds))) > 1:
        next(iter(found.values())).doubts.append(
            f"the bodies are given in different frames ({listing(worlds)}), so their poses cannot be compared. Read "
            "them as tf frames, and set world to one that they share."
        )
    return found


class _Contents:
    def __init__(self, bag: Bag, options: Options) -> None:
        self.bag, self.options = bag, options
        self.kinds = {name: topic.type.rpartition("/")[2] for name, topic in bag.topics.items()}
        self.posed = [name for name, kind in self.kinds.items() if kind in _ROLES]
        self.tf_topics = [name for name, kind in self.kinds.items() if kind.lower() == "tfmessage"]
        self.worlds: list[str] = []  # of the tables that were made
        self._messages: dict[str, Messages] = {}

    @cached_property
    def trees(self) -> dict[str, tf.Tree]:
        return tf.trees(self.bag, self.tf_topics)

    def chosen(self) -> dict[str, _Motion]:
        path, options = self.bag.path, self.options
        topics = choose(path, [*self.posed, *self.tf_topics], options.topic, "topic")
        posed = [name for name in topics if name in self.posed]
        if options.body:
            return self._bodies(topics, posed)
        if topics and posed == topics:
            return self._sources(posed)
        named = [name for role in ORIENTATIONS for name in options.columns.get(role, ())]
        if named and (owners := [name for name in self.kinds if f"/{named[0].lstrip('/')}".startswith(f"{name}/")]):
            return self._sources([max(owners, key=len)])
        frames = self._frames(topics, moving=True)
        offers = {name: f"topic={name} ({self.kinds[name]})" for name in (posed if topics else self.posed)}
        for key, frame in frames.items():
            offers[key] = (f"topic={frame.tree.topic} " if frame.tree and frame.tree.topic else "") + (
                f"body={frame.name} (tf)"
            )
        if not offers:
            held = listing((f"{name} ({kind})" for name, kind in self.kinds.items()), 30) or "no messages"
            raise NoPosesError(f"{path}: no topic holds poses, odometry, an IMU or a moving tf frame. It has {held}.")
        if len(offers) > 1:
            raise DataError(f"{path}: it holds several motions. Choose one of {listing(offers.values(), 40)}.")
        return frames or self._sources(list(offers))

    def _bodies(self, topics: list[str], posed: list[str]) -> dict[str, _Motion]:
        """What ``body`` names: the sources within the chosen topics, or else frames or topics."""
        path, wanted = self.bag.path, self.options.body
        own = self._sources(posed)
        if len(own) > len(posed):
            return {key: own[key] for key in choose(path, own, wanted)}
        everything = wanted == ("*",)
        frames = self._frames(topics, moving=everything)
        children = {motion.source[1] for motion in own.values() if motion.source}
        if posed == topics and children.issuperset(wanted) and frames.keys().isdisjoint(wanted):
            return own
        others = [] if topics or (everything and frames) else self.posed
        try:
            keys = choose(path, [*frames, *others], wanted)
        except DataError:  # it may be a child_frame_id
            sources = self._sources(others, qualified=True)
            return {key: (frames | sources)[key] for key in choose(path, [*frames, *sources], wanted)}
        for key in keys:
            own |= {key: frames[key]} if key in frames else self._sources([key])
        return own

    def _frames(self, topics: list[str], moving: bool) -> dict[str, _Motion]:
        """The frames of the chosen tf topics, or of all. Those of several trees are named "topic:frame"."""
        topics = [name for name in topics if name in self.tf_topics] or self.tf_topics
        trees = list(dict.fromkeys(self.trees[name] for name in topics))
        return {
            f"{tree.topic}:" * (len(trees) > 1) + frame: _Motion(frame, tree=tree)
            for tree in trees
            for frame in (tree.moving(topics) if moving else tree.frames)
        }

    def _sources(self, topics: list[str], qualified: bool = False) -> dict[str, _Motion]:
        """The sources of some topics. Where a topic has several, they are named "topic:child" or "topic:frame"."""
        found = {}
        for topic in topics:
            messages = self._topic(topic)
            messages.columns([k for k, name in enumerate(messages.names) if name.startswith(self._parts(topic))])
            sources = [source for source, rows in messages.sources.items() if len(rows) > 1] or [*messages.sources][:1]
            varies = [len(set(frames)) > 1 for frames in zip(*sources, strict=True)]
            varies[1] |= qualified
            for source in sources:
                frames = [frame for frame, differs in zip(source, varies, strict=True) if differs and frame]
                found[":".join([topic, *frames])] = _Motion(topic, source)
        return found

    def _parts(self, topic: str) -> tuple[str, ...]:
        return tuple(f"{part}/" for part in _ROLES.get(self.kinds[topic], {}).values())

    def _topic(self, topic: str) -> Messages:
        if topic not in self._messages:
            self._messages[topic] = Messages(self.bag, topic)
        return self._messages[topic]

    def table(self, motion: _Motion) -> Table:
        clock, name, notes = _Clock(), motion.name, list[str]()
        if motion.tree is None:
            if self.options.world:
                raise DataError(f"{self.bag.path}: world applies to tf frames, and {name} is a topic. Leave it out.")
            (world, child), kind = motion.source or ("", ""), self.kinds[name]
            rows = self._topic(name).sources[world, child]
            roles, notes = self._reported(name, rows)
            stream = Stream(self._topic(name).names, partial(self._lead, name, rows, roles, clock))
            frames = f", {child} in {world}" if child else f", frame {world}" * bool(world)
            description = f"{name} ({kind}{frames})"
        else:
            chain = motion.tree.chain(name, self.options.world)
            kind, roles, world, child = "tf", _FRAME, chain[-1], name
            stream = Stream(tf.FIELDS, partial(self._frame, motion.tree, chain, clock))
            description = f"tf frame {name} in {world}" + f", of {motion.tree.topic}" * bool(motion.tree.topic)
        others = {topic: other for topic in self._mentioned() if topic != name and (other := self._other(topic, clock))}
        found = StreamTable(self.bag.path, {name: stream} | others, "ros", description, "message")
        found.advice = f" The bag's topics are {listing(self.kinds, 30)}."
        columns = {
            role: found.columns_of(name, *(f"{field}/{axis}" for axis in ("xyzw" if role == "quaternion" else "xyz")))
            for role, field in roles.items()
        }
        found.bodies = {"": {role: own for role, own in columns.items() if own}}
        self._state_frames(found, kind, world, child)
        private = motion.tree.topic if motion.tree and world not in _SHARED else ""
        self.worlds.append("" if kind == "Imu" else f"{private}:" * bool(private) + world)
        found.note("not used", "; ".join(notes))
        read = {name, *others, *(topic for topic in self.tf_topics if motion.tree and self.trees[topic] is motion.tree)}
        found.note(
            "other topics", listing([*(topic for topic in self.kinds if topic not in read), *self.bag.foreign], 200)
        )
        return found

    def _state_frames(self, table: Table, kind: str, world: str, child: str) -> None:
        """What the frames' names say. That of an IMU's header is the sensor's, and has the suffix of its world."""
        *words, last = re.split(r"[\W_]", world.casefold().removesuffix("_frame"))
        last = "ned" if "ned" in words and last not in (*_UP, "enu") else last  # as in ned_odom
        if last in _UP and (kind != "Imu" or (last == "ned" and "quaternion" in table.bodies[""])):
            table.stated["up"] = _UP[last]
        if world == "earth" and not self.options.up:
            table.doubts.append("the frame earth is centred on the Earth, and has no vertical. Set world, or up.")
        if kind == "Odometry":
            for role in (role for role in ("velocity", "angular_velocity") if not self.options.columns.get(role)):
                table.stated[f"{role}_frame"] = "world" if child and child == world else "body"

    def _reported(self, topic: str, rows: Indices) -> tuple[dict[str, str], list[str]]:
        """The roles that these messages fill, and why the others are not."""
        messages, roles, notes = self._topic(topic), dict(_ROLES.get(self.kinds[topic], {})), []
        for role, part in list(roles.items()):
            if messages.unreported(part)[rows].all():
                notes.append(f"{roles.pop(role)}, which every message marks as unreported")
        if self.kinds[topic] == "Imu" and "quaternion" in roles:  # many drivers send the identity, and do not say so
            parts = messages.columns([messages.names.index(f"orientation/{axis}") for axis in "xyz"])
            if not any(np.nan_to_num(values[rows]).any() for values in parts.values()):
                notes.append(f"{roles.pop('quaternion')}, which is the identity or zero in every message")
        if others := len(messages.times) - len(rows):
            notes.append(f"{others} messages of this topic with other frames")
        return roles, notes

    def _mentioned(self) -> list[str]:
        """The topics that the options may take columns from. Looking into every one of a large bag takes long."""
        texts = [re.sub(r"\W|_", "", text.casefold()) for text in (*self.options.named_columns, *self.options.where)]
        keys = {topic: re.sub(r"\W|_", "", topic.casefold()) for topic in self.kinds}
        if all(any(key in text for key in keys.values()) for text in texts):
            return [topic for topic, key in keys.items() if any(key in text for text in texts)]
        return list(self.kinds)

    def _other(self, topic: str, clock: "_Clock") -> Stream | None:
        try:
            bulky = self.kinds[topic] in _BULKY
            return None if bulky else Stream(self._topic(topic).names, partial(self._follow, topic, clock))
        except DataError:  # an older ROS 2 bag does not define its own types
            return None

    def _lead(
        self, topic: str, rows: Indices, roles: dict[str, str], clock: "_Clock", numbers: list[int], texts: list[int]
    ) -> Samples:
        messages = self._topic(topic)
        values = {k: column[rows] for k, column in messages.columns(numbers, texts).items()}
        samples = Samples(clock.lead(messages.times[rows]), values, rows + 1, messages.clock)
        for part in roles.values():
            if any(messages.names[k].startswith(f"{part}/") for k in numbers):
                lost = np.flatnonzero(messages.unreported(part)[rows]).tolist()
                samples.faults |= dict.fromkeys(lost, f"the message marks its {part} as unreported")
        return samples

    def _follow(self, topic: str, clock: "_Clock", numbers: list[int], texts: list[int]) -> Samples:
        messages = self._topic(topic)
        values = messages.columns(numbers, texts)
        samples = Samples(clock.follow(messages.times), values, clock=messages.clock)
        if len(messages.sources) > 1 and not isinstance(getattr(messages.first, "name", None), list):
            (source, rows), *others = sorted(messages.sources.items(), key=lambda item: -len(item[1]))
            samples = Samples(samples.stamps[rows], {k: v[rows] for k, v in values.items()}, rows + 1, messages.clock)
            samples.doubts.append(
                f"{topic} has messages of several frames. Those of {source[1] or source[0]!r} are joined, and those of "
                f"{listing(repr(child or frame) for (frame, child), _ in others)} are not."
            )
        return samples

    def _frame(self, tree: tf.Tree, chain: list[str], clock: "_Clock", *_: list[int]) -> Samples:
        times, samples = tree.poses(chain)
        clock.lead(times)
        return samples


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
