"""The tree of coordinate frames in a ROS bag."""

from array import array
from collections import defaultdict
from operator import attrgetter

import numpy as np
from scipy.spatial.transform import Rotation

from liegrad.data.errors import DataError
from liegrad.data.files.formats.bag import Bag
from liegrad.data.files.report import listing
from liegrad.data.files.table import Floats, Indices

FIELDS = [*(f"translation/{axis}" for axis in "xyz"), *(f"rotation/{axis}" for axis in "xyzw")]
_numbers = attrgetter(*(f"transform.{field.replace('/', '.')}" for field in FIELDS))


class Tree:
    """Every transform of the given topics. Those on a topic that ends in "static" hold for all time."""

    def __init__(self, bag: Bag, topics: list[str]) -> None:
        self._path = bag.path
        self._parents: dict[str, set[str]] = defaultdict(set)
        self._times: dict[str, array[int]] = defaultdict(lambda: array("q"))
        self._poses: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._static: dict[str, tuple[float, ...]] = {}
        for topic in topics:
            for recorded, message in bag.messages(topic):
                for link in message.transforms:
                    child, stamp = link.child_frame_id.lstrip("/"), link.header.stamp
                    self._parents[child].add(link.header.frame_id.lstrip("/"))
                    if topic.endswith("static"):
                        self._static[child] = _numbers(link)
                    else:
                        self._times[child].extend((stamp.sec * 10**9 + stamp.nanosec or recorded, recorded))
                        self._poses[child].extend(_numbers(link))

    @property
    def frames(self) -> list[str]:
        """Those that have a parent."""
        return list(self._parents)

    @property
    def moving(self) -> list[str]:
        """Those whose own link changes."""
        return [frame for frame in self._poses if np.ptp(self._link(frame)[1], axis=0).any()]

    def chain(self, frame: str, world: str | None) -> list[str]:
        """The frames from this one up to the world. By default that is odom, which never jumps, or else the root."""
        chain = [frame]
        while chain[-1] in self._parents and len(chain) <= len(self._parents):
            if len(parents := self._parents[chain[-1]]) > 1:
                raise DataError(f"{self._path}: the frame {chain[-1]} has the parents {listing(sorted(parents))}.")
            chain += parents
            if chain[-1] == world or (world is None and chain[-1].rpartition("/")[2] == "odom"):
                return chain
        if world:
            raise DataError(f"{self._path}: world={world!r} is not above {frame}, as {listing(chain[1:])} are.")
        return chain

    def poses(self, chain: list[str]) -> tuple[Indices, Floats]:
        """Stamps beside times of recording (n, 2), and `FIELDS` (n, 7), of the first frame in the last.

        The times are those of the link that was sent most often. Every other link is held at its latest value.
        """
        links = [frame for frame in chain[:-1] if frame in self._times]
        if not links:
            raise DataError(f"{self._path}: {chain[0]} is fixed to {chain[-1]}. Choose a body that moves.")
        moving = [frame for frame in links if frame in self.moving] or links
        lead = max(moving, key=lambda frame: len(self._times[frame]))
        times, total = self._link(lead)
        if len(chain) == 2:
            return times, total
        total, known = np.tile([0.0, 0, 0, 0, 0, 0, 1], (len(times), 1)), np.ones(len(times), dtype=bool)
        for frame in chain[:-1]:
            own, poses = self._link(frame) if frame in links else (times, np.array([self._static[frame]]))
            if frame != lead and frame in links:
                order = np.argsort(own[:, 0], kind="stable")
                latest = np.searchsorted(own[order, 0], times[:, 0], side="right") - 1
                known &= latest >= 0
                poses = poses[order[latest]]
            sound = np.isfinite(poses.sum(axis=1)) & (np.abs(poses[:, 3:]).sum(axis=1) > 0)
            known &= sound
            turn = Rotation.from_quat(np.where(sound[:, None], poses[:, 3:], 1))
            total[:, :3] = turn.apply(total[:, :3]) + poses[:, :3]
            total[:, 3:] = (turn * Rotation.from_quat(total[:, 3:])).as_quat()
        return times[known], total[known]

    def _link(self, frame: str) -> tuple[Indices, Floats]:
        return np.frombuffer(self._times[frame], np.int64).reshape(-1, 2), np.frombuffer(self._poses[frame]).reshape(
            -1, 7
        )
