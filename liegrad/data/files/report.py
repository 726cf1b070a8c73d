"""What a read recognised, lost and cut."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from liegrad.data.samples import Samples
from liegrad.data.trajectory import Trajectory

HEADINGS = {
    "dropped": "dropped rows",
    "gap": "gaps",
    "repeat": "repeated stamps",
    "jump": "jumps back",
    "flip": "tracking flips",
    "pose_jump": "jumps of the pose",
    "held": "held poses",
    "woven": "several sources",
    "sensor": "contradicting sensor",
    "doubt": "to check",
    "filtered": "filtered out",
}
_MOST_REASONS = 8
_OPTIONS = {
    "flip": "jumps=keep reads them as they are",
    "pose_jump": "jumps=keep reads them as they are",
    "woven": "jumps=keep reads them as they are",
    "held": "held=keep reads them as they are",
    "sensor": "leave the rows out with where, or estimate it from the poses with columns.{role}=null",
}


@dataclass(frozen=True)
class Event:
    """Something that happened to a run of rows, or to the whole file.

    Attributes:
        kind: "dropped" or "filtered" rows; a cut where time has a "gap", a "repeat" or a "jump" back; a "flip", a
            "pose_jump" or a "held" pose; rows in which several sources are "woven"; a "sensor" that contradicts the
            poses; or a "doubt".
        message: the cause.
        line: the first line concerned, counted from 1 (among arrays the row, from 0; in a bag the message of its
            topic). None for the whole file.
        last_line: the last line concerned.
        step: at a cut, the seconds from the sample before.
    """

    kind: str
    message: str
    line: int | None = None
    last_line: int | None = None
    step: float | None = None


@dataclass
class FileReport:
    """One file.

    Attributes:
        format: one of the values of the option `format`.
        rows: how many rows of data it has.
        rate: samples a second, from the median step.
        recognised: what was read from where, in words.
        place: what the events count: "line", "row" or "message".
        joined: the other files that columns were taken from.
        left_out: reason -> how many rows. With those that were kept, they add up to `rows`.
        unused: the names of the columns that were not read.
        samples: the points of a table of angles, directions or rotations, which has no trajectories.
        sample_lines: where each of those points is in the file.
    """

    path: Path
    format: str
    rows: int
    rate: float = 0.0
    recognised: dict[str, str] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    trajectories: list[Trajectory] = field(default_factory=list)
    place: str = "line"
    joined: list[Path] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    samples: Samples | None = None
    sample_lines: list[int] = field(default_factory=list)

    @property
    def kept(self) -> int:
        """How many rows became samples."""
        return sum(map(len, self.trajectories)) if self.samples is None else len(self.samples)

    def warning(self) -> str:
        """The events that the user did not ask for, in a few lines. Empty if there are none."""
        lines = [line for kind in HEADINGS if kind != "filtered" for line in self._events(kind, 5)]
        return "\n  ".join([f"{self.path}:", *lines]) if lines else ""

    def __str__(self) -> str:
        facts = {"format": self.format, **self.recognised}
        facts |= {"unused columns": _columns(self.unused)} if self.unused else {}
        facts["rows"] = f"{self.rows}, of which {self.kept} kept"
        if self.left_out:
            reasons = [f"{count} × {reason}" for reason, count in self.left_out.items()]
            rest = sum(list(self.left_out.values())[_MOST_REASONS:])
            facts["left out"] = f"\n{'':20}".join(reasons[:_MOST_REASONS] + [f"{rest} for other reasons"] * bool(rest))
        if lengths := [len(trajectory) for trajectory in self.trajectories]:
            seconds = sum(float(trajectory.t[-1]) for trajectory in self.trajectories)
            sizes = f"{min(lengths)} to {max(lengths)}" if min(lengths) < max(lengths) else lengths[0]
            facts["rate"] = f"{self.rate:.4g} Hz"
            facts["trajectories"] = f"{len(lengths)}, of {sizes} samples; {seconds:.6g} s in all"
        lines = [f"{key + ':':<17} {value}" for key, value in facts.items()]
        for kind, heading in HEADINGS.items():
            usual = kind == "dropped" or (kind == "gap" and bool(lengths))
            lines += self._events(kind, 20) or [f"{heading + ':':<18}none"] * usual
        return "\n  ".join([str(self.path), *lines])

    def _events(self, kind: str, most: int) -> list[str]:
        events = [event for event in self.events if event.kind == kind]
        if not events:
            return []
        shown = events[:most]
        if kind == "gap" and len(events) > most:  # the longest matter most
            shown = sorted(events, key=lambda event: -(event.step or 0))[:most]
        word, role = self.place, "angular_velocity" if "angular" in events[0].message else "velocity"
        lines = [HEADINGS[kind] + (f" ({_OPTIONS[kind].format(role=role)}):" if kind in _OPTIONS else ":")]
        for event in shown:
            place = (
                f"{word} {event.line}" if event.line == event.last_line else f"{word}s {event.line}-{event.last_line}"
            )
            lines.append(f"  {event.message}" if event.line is None else f"  {place}: {event.message}")
        if len(events) > most:
            lines.append(f"  and {len(events) - most} more")
        return lines


@dataclass
class Report:
    """A file or a folder. `str(report)` is a summary for people.

    Attributes:
        files: the files that were read.
        skipped: files of a folder that hold no poses, each with the reason.
        passed_over: files of a folder that were not opened, because of their names.
        held_out: what is wrong with the sets that training would hold out by default.
    """

    files: list[FileReport] = field(default_factory=list)
    skipped: dict[Path, str] = field(default_factory=dict)
    held_out: list[str] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)

    @property
    def trajectories(self) -> list[Trajectory]:
        """What `read` returns."""
        return [trajectory for file in self.files for trajectory in file.trajectories]

    def __str__(self) -> str:
        parts = [*map(str, self.files), *(f"Skipped {reason}" for reason in self.skipped.values())]
        if self.passed_over:
            parts.append(f"Not opened: {listing(self.passed_over)}. The option pattern chooses the files.")
        if len(self.files) > 1:
            pieces = f"{len(self.trajectories)} trajectories, " * bool(self.trajectories)
            parts.append(f"{len(self.files)} files, {pieces}{sum(file.kept for file in self.files)} samples")
        return "\n\n".join([*parts, *(f"In training with the default split, {advice}" for advice in self.held_out)])


def _columns(names: list[str]) -> str:
    """All of these names. In a log of many topics, each topic stands for its columns."""
    if len(names) > 60:
        topics = Counter(name.rpartition("/")[0] or name for name in names)
        names = [f"{topic}/* ({count})" if count > 1 else topic for topic, count in topics.items()]
    return listing(names, 200)


def listing(names: Iterable[str], most: int = 16) -> str:
    """Names joined by commas, cut short if there are many."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
