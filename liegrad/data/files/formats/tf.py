"""The trees of coordinate frames in a ROS bag, looked up as tf2 does."""

import re
from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, pairwise
from operator import attrgetter
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from liegrad.data.errors import DataError
from liegrad.data.files.checks.weaving import check_weaving
from liegrad.data.files.formats.bag import Bag
from liegrad.data.files.formats.topic import stamped
from liegrad.data.files.pieces import longest_step
from liegrad.data.files.report import listing
from liegrad.data.files.streams import Samples
from liegrad.data.files.table import Floats, Indices, Mask

FIELDS = [*(f"translation/{axis}" for axis in "xyz"), *(f"rotation/{axis}" for axis in "xyzw")]
_numbers = attrgetter(*(f"transform.{name.replace('/', '.')}" for name in FIELDS))
_IDENTITY = np.array([0.0, 0, 0, 0, 0, 0, 1])
_ODOM = re.compile(r"(^|[/ ])odom(_ned|_\d+)?$")
_LATE = 10**9  # nanoseconds by which a transform may come out of order
_LEAST_JUMP = (0.05, 0.35)  # metres and radians


@dataclass
class Link:
    """Every transform from one frame to its parent. A static one holds for all time.

    Attributes:
        group: the topic that it was sent on, without "_static".
    """

    static: bool
    group: str
    heads: "array[int]" = field(default_factory=lambda: array("q"))
    numbers: "array[float]" = field(default_factory=lambda: array("d"))

    @cached_property
    def times(self) -> Indices:
        """(n, 2) stamps, and times of recording."""
        stamps, recorded = np.frombuffer(self.heads, np.int64).reshape(-1, 2).T
        return np.stack([stamped(stamps, recorded), recorded], axis=1)

    @property
    def poses(self) -> Floats:
        """(n, 7) the `FIELDS`."""
        return np.frombuffer(self.numbers).reshape(-1, 7)

    @cached_property
    def changes(self) -> bool:
        return bool(np.ptp(self.poses, axis=0).any())


Links = dict[str, dict[str, Link]]  # child -> parent -> link


def trees(bag: Bag, topics: list[str]) -> dict[str, "Tree"]:
    """The tree that each topic belongs to. They share one, unless two topics name the same frame, as two robots do.

    Then a topic has its own static links, and those of the namespaces above it that have none of its frames.
    """
    groups: dict[str, Links] = defaultdict(lambda: defaultdict(dict))
    for topic in sorted(topics, key=lambda name: name.endswith("static")):  # a link that moves outranks a static one
        links, static = groups[_group(topic)], topic.endswith("static")
        for recorded, message in bag.messages(topic):
            for one in message.transforms:
                parents, parent = links[one.child_frame_id.lstrip("/")], one.header.frame_id.lstrip("/")
                link = parents.get(parent) or parents.setdefault(parent, Link(static, _group(topic)))
                if link.static == static:
                    link.heads.extend((one.header.stamp.sec * 10**9 + one.header.stamp.nanosec, recorded))
                    link.numbers.extend(_numbers(one))
    if all(one.keys().isdisjoint(other) for one, other in combinations(groups.values(), 2)):
        everything = {child: parents for links in groups.values() for child, parents in links.items()}
        return dict.fromkeys(topics, Tree(bag.path, "", everything))
    found = {}
    for name, own in groups.items():
        above = [links for other, links in groups.items() if name.startswith(other.rpartition("/")[0] + "/")]
        shared = {child: parents for links in above if own.keys().isdisjoint(links) for child, parents in links.items()}
        found[name] = Tree(bag.path, name, shared | own)
    return {topic: found[_group(topic)] for topic in topics}


def _group(topic: str) -> str:
    return topic.removesuffix("_static")


class Tree:
    """
    Attributes:
        topic: the one whose tree this is, if the bag has several trees. Otherwise empty.
    """

    def __init__(self, path: Path, topic: str, links: Links) -> None:
        self._path, self.topic, self._links = path, topic, links

    @property
    def frames(self) -> list[str]:
        """Those that have a parent."""
        return list(self._links)

    def moving(self, topics: list[str]) -> list[str]:
        """Those whose own link changes, and is sent on one of these topics."""
        groups = set(map(_group, topics))
        sent = ((frame, link) for frame, own in self._links.items() for link in own.values() if link.group in groups)
        return list(dict.fromkeys(frame for frame, link in sent if link.changes and not link.static))

    def chain(self, frame: str, world: str | None) -> list[str]:
        """The frames from this one up to the world. By default that is odom, which never jumps, or else the root."""
        chain, world = [frame], world and world.lstrip("/")
        while chain[-1] in self._links and len(chain) <= len(self._links):
            if len(parents := list(self._links[chain[-1]])) > 1 and world not in parents:
                raise DataError(
                    f"{self._path}: the frame {chain[-1]} has the parents {listing(sorted(parents))}, so two sources "
                    "publish it. Set world to the one to follow."
                )
            chain.append(world if world in parents else parents[0])
            if chain[-1] == world or (world is None and _ODOM.search(chain[-1])):
                return chain
        if world:
            raise DataError(f"{self._path}: world={world!r} is not above {frame}, as {listing(chain[1:])} are.")
        return chain

    def poses(self, chain: list[str]) -> tuple[Indices, Samples]:
        """Stamps beside times of recording (n, 2), and the `FIELDS` of the first frame in the last.

        The times are those of the moving link that was sent most often. Every other link is interpolated to them.
        """
        links = {f"{parent} → {child}": self._links[child][parent] for child, parent in pairwise(chain)}
        if not (sent := [link for link in links.values() if not link.static]):
            raise DataError(f"{self._path}: {chain[0]} is fixed to {chain[-1]}. Choose a body that moves.")
        lead = max(sent, key=lambda link: (link.changes, len(link.times)))
        found = Samples(lead.times[:, 0], {}, clock="header.stamp")
        total = lead.poses if len(links) == 1 else np.tile(_IDENTITY, (len(lead.times), 1))
        for name, link in links.items() if len(links) > 1 else ():
            if link.static and link.changes:
                found.doubts.append(f"the static link {name} was sent with several values. As in tf2, the last holds.")
            poses = link.poses[-1:] if link.static else link.poses
            poses = poses if link is lead or link.static else self._at(name, link, found)
            unsound = np.broadcast_to(~_is_sound(poses), len(total))
            found.faults |= dict.fromkeys(np.flatnonzero(unsound).tolist(), f"the link {name} is no transform")
            poses = np.where(unsound[:, None], _IDENTITY, poses)
            turn = Rotation.from_quat(poses[:, 3:])
            total[:, :3] = turn.apply(total[:, :3]) + poses[:, :3]
            total[:, 3:] = (turn * Rotation.from_quat(total[:, 3:])).as_quat()
        found.values = dict(enumerate(total.T))
        return lead.times, found

    def _at(self, name: str, link: Link, samples: Samples) -> Floats:
        """A link at the stamps of ``samples``, which learn of the rows where it is not known."""
        sound, wanted = _is_sound(link.poses), samples.stamps
        if not sound.any():
            return link.poses[:1]
        stamps, poses = link.times[sound, 0], link.poses[sound]
        if link.changes and (np.diff(stamps) < -_LATE).any():
            raise DataError(f"{self._path}: the time of the link {name} jumps back. Split the recording there.")
        stamps, firsts = np.unique(stamps, return_index=True)  # tf2 ignores a stamp that it has already
        poses = poses[firsts]
        # The link above odom is a localiser's correction (REP 105). It is no measurement, and does not get old.
        ages = link.changes and not _ODOM.search(name)
        outside = (wanted < stamps[0]) | ((wanted > stamps[-1]) & ages)
        samples.omitted |= dict.fromkeys(np.flatnonzero(outside).tolist(), f"outside the times of the link {name}")
        if len(stamps) < 2 or not link.changes:
            return poses[-1:]
        turns, spans = Rotation.from_quat(poses[:, 3:]), np.diff(stamps)
        moves, twists = np.diff(poses[:, :3], axis=0), (turns[:-1].inv() * turns[1:]).as_rotvec()
        sizes = np.linalg.norm([moves, twists], axis=2).T
        k = np.clip(np.searchsorted(stamps, wanted, side="right") - 1, 0, len(spans) - 1)
        share = np.clip((wanted - stamps[k]) / spans[k], 0, 1)
        gaps = (spans > 1e9 * longest_step(np.median(spans) / 1e9)) & (sizes > 1e-12).any(axis=1)
        lost = np.flatnonzero(gaps[k] & (share > 0) & (share < 1) & ages)
        samples.faults |= dict.fromkeys(lost.tolist(), f"the link {name} has a gap here")
        woven = check_weaving(turns.as_matrix(), poses[:, :3], np.zeros_like(stamps), firsts)[0]
        samples.faults |= dict.fromkeys(
            np.flatnonzero(woven[k]).tolist(), f"two publishers seem to send the link {name}"
        )
        # A jump is not spread over its step, so that the recording is cut there.
        speeds = np.pad(sizes / spans[:, None], ((1, 1), (0, 0)), mode="reflect")
        jumps = ((sizes > _LEAST_JUMP) & (speeds[1:-1] > 6 * np.maximum(speeds[:-2], speeds[2:]))).any(axis=1)
        share = np.where(jumps[k], np.floor(share), share)[:, None]
        turned = turns[k] * Rotation.from_rotvec(share * twists[k])
        return np.concatenate([poses[k, :3] + share * moves[k], turned.as_quat()], axis=1)


def _is_sound(poses: Floats) -> Mask:
    """tf2 turns away a transform with NaN, or whose quaternion is not of length one."""
    return np.isfinite(poses).all(axis=1) & (np.abs(np.linalg.norm(poses[:, 3:], axis=1) - 1) <= 0.05)
