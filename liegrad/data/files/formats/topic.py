"""The messages of one ROS topic as columns: their stamps, their frames, and the fields that they mark as unreported."""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liegrad.data.files.formats.bag import Bag
from liegrad.data.files.table import Indices, Mask

_LONGEST_LIST = 64
_SIMULATED = 10**15  # nanoseconds; a clock below this started from zero
_Path = tuple[str | int, ...]
Source = tuple[str, str]  # a header's frame_id, and the child_frame_id


def stamped(headers: Indices, recorded: Indices) -> Indices:
    """When each message counts. A stamp of zero means none, except on a simulation's clock, which starts there."""
    return headers if 0 < headers.max() < _SIMULATED else np.where(headers == 0, recorded, headers)


class Messages:
    """Fields are decoded when they are first asked for, all in one pass over the topic.

    Attributes:
        names: of the fields, such as "pose/position/x" or "effort[2]".
        first: the first message.
    """

    def __init__(self, bag: Bag, topic: str) -> None:
        self._bag, self._topic = bag, topic
        self.first = next(bag.messages(topic))[1]
        self._paths = list(_paths(self.first, ()))
        self.names = ["".join(f"[{s}]" if isinstance(s, int) else f"/{s}" for s in path)[1:] for path in self._paths]
        self._columns: dict[int, NDArray[Any]] = {}
        self._heads = np.empty((0, 3), dtype=np.int64)  # header's stamp, time of recording, index of the source
        self._sources: dict[Source, int] = {}
        self._unreported: dict[str, Mask] = {}

    def columns(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> dict[int, NDArray[Any]]:
        """The values of some fields. Those that a message marks as unreported, or lacks, are NaN.

        The fields ``texts`` keep their Python values, so that a stamp of 19 digits stays exact.
        """
        exact = [k for k in texts if k not in self._columns or self._columns[k].dtype != object]
        if (new := [k for k in numbers if k not in self._columns]) or exact or not len(self._heads):
            self._scan(new, exact)
        return {k: self._columns[k] for k in (*numbers, *texts)}

    @cached_property
    def times(self) -> Indices:
        """(n, 2) when each message counts, and when it was recorded."""
        self.columns([])
        return np.stack([stamped(self._heads[:, 0], self._heads[:, 1]), self._heads[:, 1]], axis=1)

    @property
    def clock(self) -> str:
        """Where the times come from, in words."""
        bare = int((self.times[:, 0] != self._heads[:, 0]).sum())
        if bare == len(self.times):
            return "the time of recording, as there is no stamp"
        return "header.stamp" + f", or in {bare} messages without one the time of recording" * bool(bare)

    @cached_property
    def sources(self) -> dict[Source, Indices]:
        """The messages of each pair of frames. Frames that are new in most messages are counters, and name nothing."""
        self.columns([])
        if len(self._sources) > max(2, len(self._heads) // 2):
            return {("", ""): np.arange(len(self._heads))}
        return {source: np.flatnonzero(self._heads[:, 2] == k) for source, k in self._sources.items()}

    def unreported(self, part: str) -> Mask:
        """(n,) the messages in which the covariance of a part, such as "orientation", starts with -1 (REP 145)."""
        self.columns([])
        return self._unreported.get(part, np.zeros(len(self._heads), dtype=bool))

    def _scan(self, wanted: list[int], exact: list[int]) -> None:
        first, heads = self.first, array("q")
        columns: dict[int, Any] = {k: [] if isinstance(_at(first, self._paths[k]), str) else array("d") for k in wanted}
        columns |= {k: [] for k in exact}
        parts = [field.name for field in fields(first) if hasattr(first, f"{field.name}_covariance")]
        marks = {part: array("b") for part in parts}
        has_header, listed = hasattr(getattr(first, "header", None), "stamp"), getattr(first, "name", None)
        for recorded, message in self._bag.messages(self._topic):
            stamp, world = 0, ""
            if has_header:
                stamp, world = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec, message.header.frame_id
            source = world.lstrip("/"), getattr(message, "child_frame_id", "").lstrip("/")
            heads.extend((stamp, recorded, self._sources.setdefault(source, len(self._sources))))
            for part, own in marks.items():
                own.append(int(np.ravel(getattr(message, f"{part}_covariance"))[0] == -1))
            reordered = isinstance(listed, list) and message.name != listed
            for k, column in columns.items():
                path = _by_name(self._paths[k], listed, message.name) if reordered else self._paths[k]
                column.append(_at(message, path))
        self._heads = np.frombuffer(heads, np.int64).reshape(-1, 3)
        self._unreported = {part: np.array(own, dtype=bool) for part, own in marks.items()}
        for k, column in columns.items():
            values = np.array(column, dtype=object if isinstance(column, list) else np.float64)
            values[self.unreported(str(self._paths[k][0]))] = np.nan
            self._columns[k] = values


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


def _by_name(path: _Path, first: Any, names: list[str]) -> _Path:
    """In a JointState and its like, a list follows the message's own list of names. The first message's order holds."""
    if len(path) < 2 or not isinstance(path[1], int) or path[1] >= len(first):
        return path
    return (path[0], names.index(first[path[1]]) if first[path[1]] in names else 2**31, *path[2:])


def _at(value: Any, path: _Path) -> Any:
    try:
        for step in path:
            value = value[step] if isinstance(step, int) else getattr(value, step)
    except IndexError:  # a list that is shorter than in the first message
        return np.nan
    return value
