"""From one body's columns of a table to its trajectories and its report."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from liegrad.data.errors import DataError
from liegrad.data.files import account, velocities
from liegrad.data.files.checks import plausibility
from liegrad.data.files.checks.rates import check_rates
from liegrad.data.files.checks.statements import check_statements
from liegrad.data.files.checks.tracking import check_tracking
from liegrad.data.files.checks.weaving import check_weaving, parting_column
from liegrad.data.files.clock import read_clock
from liegrad.data.files.joining import JoinedTable, join, turned_on
from liegrad.data.files.losses import TWICE, Losses
from liegrad.data.files.names import parse_name
from liegrad.data.files.options import VECTORS, Options
from liegrad.data.files.orientation import Orientation
from liegrad.data.files.own_rates import attach_inputs
from liegrad.data.files.pieces import Pieces, StalledClockError, cut, repeated_samples
from liegrad.data.files.report import Event, FileReport
from liegrad.data.files.roles import GYROSCOPE, assign_roles
from liegrad.data.files.row_filter import RowFilter
from liegrad.data.files.sources import how_to_part, twins
from liegrad.data.files.table import Floats, Indices, Mask, Table
from liegrad.data.files.text.cells import unescaped
from liegrad.data.files.text.table import TextTable
from liegrad.data.files.units import FACTORS
from liegrad.data.trajectory import Trajectory

_FRAMES = {"angular_velocity": "body", "velocity": "world"}  # of a Trajectory, and of a file unless it is stated
_HELPERS = {  # the roles that are no part of a sample
    "trajectory": "trajectory id",
    "body": "body name",
    "world": "world's name",
    "residual": "lost if negative",
    "resets": "reset counters",
}


class Recording:
    """
    Args:
        body: role -> columns, as far as they are known.
        label: of a table whose rows are of several bodies, the one to read.
        gyroscope: whether an angular velocity will do where there is no orientation.
    """

    def __init__(
        self, table: Table, options: Options, body: Mapping[str, list[int]], label: str | None, gyroscope: bool
    ) -> None:
        self.table, self.label, self.options = table, label, options.completed(table.stated)
        self.original = table  # the rows of all sources, of which `table` keeps those of the poses
        self.roles = assign_roles(table, replace(self.options, euler=options.euler), body, gyroscope)
        self.columns, self.turn = self.roles.columns, self.roles.orientation
        self.orientation = None
        if self.turn != GYROSCOPE:
            self.orientation = Orientation(table, self.turn, self.columns[self.turn], self.options)
        self.report = FileReport(table.path, self.roles.format, 0, recognised={"layout": table.description})
        self.report.place = table.place

    def read(self, name: str) -> FileReport:
        """The trajectories' names start with `name`."""
        measured = [role for role in (self.turn, *VECTORS, "inputs") if role in self.columns and role != GYROSCOPE]
        factors = self._factors(measured)
        used = self._load(measured)
        ids, _ = unjoined = self._ids()
        self.clock = clock = read_clock(self.table, self.roles, ids, self.options)
        self._align(ids)
        table, (ids, labels) = self.table, self._ids()
        values = {role: self._numbers(role) * factors[role] for role in measured}
        self.losses = Losses(table)
        breaks = self._sift(values, ids) | self._resets()
        pieces = self._cut(breaks, ids)
        rotation = self._pose(values, factors, pieces)
        if self.orientation:
            pieces, rotation = self._mend(pieces, rotation, values.get("position"), breaks, ids)
        self._describe(factors)
        state = {role: value[pieces.rows] for role, value in values.items() if role != self.turn}
        del values
        tensors, estimated, warmup = self._state(rotation, state, pieces)
        self._log(pieces, used)
        owners = ids[pieces.rows[pieces.bounds[:-1]]].tolist()
        starts = self.clock.nanoseconds(pieces.rows[pieces.bounds[:-1]]).tolist()
        totals, seen, source = Counter(owners), Counter[int](), str(table.path.resolve())
        input_names = tuple(table.names[column] for column in self.columns.get("inputs", []))
        for (start, stop), owner, start_ns in zip(pairwise(pieces.bounds.tolist()), owners, starts, strict=True):
            seen[owner] += 1
            trajectory = Trajectory(
                **{key: value[start:stop].clone() for key, value in tensors.items()},  # type: ignore[arg-type]
                input_names=input_names,
                name=name + labels[owner] + (f":{seen[owner]}" if totals[owner] > 1 else ""),
                source=source + labels[owner],
                start_ns=start_ns,
                estimated=estimated,
                warmup=min(int(warmup[start]), stop - start),
                up=self.options.up or "+z",
            )
            self.report.trajectories.append(trajectory)
        if self.options.own_rates and input_names:
            inputs = dict(zip(self.columns["inputs"], factors["inputs"].tolist(), strict=True))
            firsts, names = pieces.rows[pieces.bounds[:-1]], [labels[owner] for owner in owners]
            attach_inputs(self.report, firsts, names, table, (self.original, clock, *unjoined), inputs)
        return self.report

    def _factors(self, measured: list[str]) -> dict[str, Floats]:
        """For each role, what its columns are multiplied by. `scale` takes the place of a unit in the header."""
        table, scale = self.table, self.options.scale
        by_column: dict[int, float] = {}
        for key in sorted(scale, key=lambda key: key not in measured):  # a column's own factor overrides its role's
            if key in ("time", *VECTORS, "inputs") and key not in measured:
                fix = "Set time_unit." if key == "time" else "Leave it out."
                raise DataError(f"{table.path}: scale.{key} applies to no column that is read as a quantity. {fix}")
            found = self.columns[key] if key in measured else table.require(key, "scale")
            if not any(column in self.columns[role] for role in measured for column in found):
                raise DataError(f"{table.path}: scale names {key!r}, which is no part of the state or the inputs.")
            by_column |= dict.fromkeys(found, scale[key])

        def factor(role: str, column: int) -> float:
            stated = self.options.angle_unit if role in ("euler", "rotation_vector") else None
            unit = stated or parse_name(table.names[column]).unit or ""
            unit = f"{unit}/s" if role in _FRAMES and unit not in FACTORS[role] else unit
            return by_column.get(column, FACTORS.get(role, {}).get(unit, 1.0))

        return {role: np.array([factor(role, column) for column in self.columns[role]]) for role in measured}

    def _load(self, measured: list[str]) -> set[int]:
        """Parse the columns that are in use, and return them."""
        self.filter = RowFilter(self.options.where, self.table)
        numbers = {c for role in (*measured, "frame", "residual", "resets") for c in self.columns.get(role, [])}
        texts = {column for role in ("time", "trajectory", "body", "world") for column in self.columns.get(role, [])}
        ids = [column for role in ("trajectory", "body", "world") for column in self.columns.get(role, [])]
        self.twins = {column: twins(self.table, column, numbers | self.filter.numbers) for column in ids}
        texts.update(*self.twins.values())
        self.table.load(numbers | self.filter.numbers, texts | self.filter.texts)
        return numbers | texts

    def _numbers(self, role: str) -> Floats:
        return np.stack([self.table.numbers(column) for column in self.columns[role]], axis=1)

    def _ids(self) -> tuple[Indices, list[str]]:
        """Each row's recording (-1 for none), and what each recording adds to a name."""
        parts = [self._labels(column) for column in self.columns.get("trajectory", [])]
        for column in (*self.columns.get("body", []), *self.columns.get("world", [])):
            if len(set(cells := self._labels(column)) - {""}) > 1:
                parts.append(cells)
        if not parts:
            return np.zeros(len(self.table), dtype=np.int64), [""]
        cells = parts[0] if len(parts) == 1 else ["#".join(own) * all(own) for own in zip(*parts, strict=True)]
        codes, labels = pd.factorize(np.array([cell.removesuffix(".0") or None for cell in cells], dtype=object))
        return codes.astype(np.int64), [f"#{unescaped(label)}" for label in labels]

    def _labels(self, column: int) -> list[str]:
        """A column of ids, which the rows of a joined file have in a column of their own."""
        cells = [self.table.texts(own) for own in (column, *self.twins[column])]
        return cells[0] if len(cells) == 1 else list(map("".join, zip(*cells, strict=True)))

    def _align(self, ids: Indices) -> None:
        """Keep the rows of the chosen body's poses, and bring the other columns to them."""
        others = dict.fromkeys(self.filter.numbers, False) | dict.fromkeys(self.filter.texts, True)
        own = np.ones(len(self.table), dtype=bool)
        if self.label is not None:
            own = np.array(self.table.texts(self.columns["body"][0]), dtype=object) == self.label
        joined = join(self.table, self.roles, self.clock, ids, others, own)
        if joined is None and self.label is not None:
            joined = JoinedTable(self.table, self.clock, np.flatnonzero(own))
        if joined is not None:
            self.table, self.clock = joined, joined.stamps
            self.filter = RowFilter(self.options.where, joined)
            if self.orientation:
                self.orientation.table = joined
        self.report.rows = len(self.table)

    def _sift(self, values: dict[str, Floats], ids: Indices) -> Mask:
        """Drop the rows that lack something, and return those that the filter leaves out."""
        table, original, passes, lose = self.table, self.original, self.filter.passes(), self.losses.add
        self.losses.add_each(table.faults)
        self.losses.add_each(table.omitted, "filtered")
        if isinstance(table, JoinedTable):
            lose(table.early, "before the first value of a joined column", "filtered")
            lose(table.stale, "a joined part of the state has a gap here")
        filtered = self.losses.add_unreadable(passes, self.filter.numbers)
        lose(~self.clock.known, "no time stamp")
        if "residual" in self.columns:
            lose(self._numbers("residual")[:, 0] < 0, "the tracker lost the body")
        for role, value in values.items():
            self.losses.add_incomplete(self.columns[role], value)
        lose(
            ids < 0, f"no value in column {table.labels(self.columns.get('trajectory', self.columns.get('body', [])))}"
        )
        if self.orientation:
            lose(self.orientation.is_blank(values[self.turn]), "the orientation is all zeros")
            if (
                isinstance(original, TextTable)
                and original.unfinished
                and table.lines[-1] == original.lines[-1]
                and self.orientation.is_off_group(values[self.turn][-2:]).tolist() == [False, True]
            ):
                lose([len(table) - 1], "the file ends in the middle of this row")
        lose(repeated_samples(self.clock, self.losses.kept, ids, list(values.values())), TWICE)
        return filtered

    def _resets(self) -> Mask:
        """(rows,) where an estimator says that its estimate jumped."""
        if "resets" not in self.columns or self.options.jumps == "keep":
            return np.zeros(len(self.table), dtype=bool)
        counts = self._numbers("resets")
        changed = np.nan_to_num(np.abs(np.diff(counts, axis=0, prepend=counts[:1]))).sum(axis=1) > 0
        for line in self.table.lines[changed & self.losses.kept].tolist():
            self.report.events.append(Event("pose_jump", "the estimator was reset; cut here", line, line))
        return changed

    def _cut(self, breaks: Mask, ids: Indices) -> Pieces:
        if self.losses.kept.sum() > 1:
            try:
                pieces = cut(self.table, self.clock, self.losses.kept, breaks, ids, self.options.max_gap)
            except StalledClockError as stalled:
                row, share = stalled.args
                cause = "lost digits, as in a spreadsheet" if isinstance(self.original, TextTable) else "are too coarse"
                raise self.table.error(
                    row,
                    f"the time stamp repeats here; {share} If the stamps {cause}, set rate. Otherwise the rows are of "
                    f"several sources. {how_to_part(self.original)}",
                ) from None
            self.losses.add(pieces.lone, "a single sample between two cuts")
            if len(pieces.rows):
                return pieces
        raise self.losses.nothing_left(self.options.where)

    def _pose(self, values: dict[str, Floats], factors: dict[str, Floats], pieces: Pieces) -> Tensor:
        """The rotations of the pieces' rows, body to world. The positions in ``values`` are made to match."""
        rows, table = pieces.rows, self.table
        if self.orientation is None:
            return velocities.integrated(pieces.t, values["angular_velocity"][rows], pieces.first)
        rotation = self.orientation.rotations(values[self.turn][rows], rows)
        if isinstance(table, JoinedTable):
            if earlier := table.earlier("orientation", self.columns[self.turn]):
                before = earlier[0][rows] * factors[self.turn]
                before = np.where(self.orientation.is_off_group(before)[:, None], values[self.turn][rows], before)
                rotation = turned_on(rotation, self.orientation.rotations(before, rows), earlier[1][rows])
            if earlier := table.earlier("position", self.columns.get("position", [])):
                values["position"] += earlier[1][:, None] * (values["position"] - earlier[0] * factors["position"])
        rotation = rotation.mT.contiguous() if self.options.invert else rotation
        if self.options.invert == "pose" and "position" in values:
            values["position"][rows] = -np.einsum("nij,nj->ni", rotation.numpy(), values["position"][rows])
        return rotation

    def _mend(
        self, pieces: Pieces, rotation: Tensor, position: Floats | None, breaks: Mask, ids: Indices
    ) -> tuple[Pieces, Tensor]:
        """Cut again where the tracker failed."""
        rows = pieces.rows
        own = None if position is None else position[rows]
        lines = self.table.lines[rows]
        found = check_tracking(pieces.t, rotation.numpy(), own, pieces.first, lines, self.options)
        if self.options.jumps != "keep":
            woven, events = check_weaving(rotation.numpy(), own, ids[rows], lines)
            if woven.mean() > 0.5:
                raise self.table.error(
                    rows[woven.argmax()],
                    f"{events[0].message}, in {woven.sum()} of {len(rows)} rows. {how_to_part(self.original)} If it is "
                    "one body, set jumps to keep.",
                )
            self._refuse_labelled_sources(rows, rotation.numpy(), own, ids)
            self.losses.add(rows[woven], "several sources take turns", None)
            self.report.events += [replace(event, message=f"{event.message}; dropped") for event in events]
            found.dropped |= woven
            found.cuts |= woven
        self.report.events += found.events + pieces.events
        if not (found.cuts.any() or found.dropped.any()):
            return replace(pieces, events=[]), rotation
        self.losses.add(rows[found.dropped], "the pose is held or flipped", None)
        breaks[rows[found.cuts | pieces.first]] = True
        again, place = self._cut(breaks, ids), np.zeros(len(self.table), dtype=np.int64)
        place[rows] = np.arange(len(rows))
        return again, rotation[place[again.rows]]

    def _refuse_labelled_sources(self, rows: Indices, rotation: Floats, position: Floats | None, ids: Indices) -> None:
        """Sources that are too close together to leap between still show, if a column tells their rows apart."""
        original = self.table.rows[rows] if isinstance(self.table, JoinedTable) else rows
        tracks = [rotation.reshape(-1, 9)] + ([] if position is None else [position])
        stamps, measured = self.clock.nanoseconds(rows), {column for own in self.columns.values() for column in own}
        if found := parting_column(self.original, original, stamps, tracks, ids[rows], measured):
            raise self.table.error(
                rows[found[1]],
                f"the rows of several sources take turns, and column {self.original.names[found[0]]} tells them apart. "
                "Set columns.trajectory to it. If they are one body, set jumps to keep.",
            )

    def _describe(self, factors: dict[str, Floats]) -> None:
        table, recognised = self.table, self.report.recognised
        recognised["time"] = self.clock.description
        if not self.orientation:
            recognised["orientation"] = "integrated from the angular velocity, from the identity"
        for role, factor in factors.items():
            notes = [self.orientation.description] if self.orientation and role == self.turn else []
            notes += [f"{self._frame(role)} frame"] if role in _FRAMES else []
            notes += ["times " + ", ".join(dict.fromkeys(f"{f:.6g}" for f in factor))] if (factor != 1).any() else []
            key = "orientation" if role == self.turn else role.replace("_", " ")
            recognised[key] = table.labels(self.columns[role]) + (f" ({'; '.join(notes)})" if notes else "")
        recognised.setdefault("position", "none")
        if self.options.up:
            recognised["vertical"] = f"{self.options.up} is up, also for training (the option up names another)"
        recognised |= {key: table.labels(self.columns[role]) for role, key in _HELPERS.items() if role in self.columns}

    def _log(self, pieces: Pieces, used: set[int]) -> None:
        table, original, report = self.table, self.original, self.report
        doubts = [*self.roles.doubts, *original.doubts, self.clock.doubt]
        doubts += check_statements(original, self.columns, self.options)
        doubts += self.orientation.doubts if self.orientation else []
        report.events = [Event("doubt", doubt) for doubt in doubts if doubt] + report.events + pieces.events
        tested, rows = self.filter.numbers | self.filter.texts, pieces.rows
        if isinstance(table, JoinedTable):
            thinned = [] if self.options.own_rates else self.columns.get("inputs", [])
            report.events += account.joined_rows(original, table, rows, thinned)
            rows = table.rows[rows]
        report.events += account.ignored_flags(original, rows, used, tested)
        account.settle(report, original, self.losses, used, tested)
        report.rate = float(1 / np.median(pieces.step))

    def _frame(self, role: str) -> str:
        return getattr(self.options, f"{role}_frame") or _FRAMES[role]

    def _has_unit(self, role: str) -> bool:
        names = [self.table.names[column] for column in self.columns[role]]
        return role in self.options.scale or any(name in self.options.scale or parse_name(name).unit for name in names)

    def _check(self, rotation: Floats, state: dict[str, Floats], curves: dict[str, Floats], pieces: Pieces) -> None:
        t, first, position = pieces.t, pieces.first, state.get("position")
        if not self.orientation:
            known = self._has_unit("angular_velocity")
            doubts = [] if known else plausibility.check_gyroscope(state["angular_velocity"])
        else:
            for role in (role for role in curves if role in state):
                sample = t, rotation, curves[role], state[role], first, self.table.lines[pieces.rows]
                self.report.events += check_rates(role, self._frame(role), *sample)
            unsure = None if position is None or self._has_unit("position") else position
            doubts = plausibility.check_units(t, curves["angular_velocity"], unsure, first)
            doubts += [] if self.options.up else plausibility.check_vertical(t, rotation, position, first)
        self.report.events += [Event("doubt", doubt) for doubt in doubts]

    def _state(
        self, rotation: Tensor, values: dict[str, Floats], pieces: Pieces
    ) -> tuple[dict[str, Tensor], tuple[str, ...], Indices]:
        """The tensors of all pieces end to end, the parts that were estimated, and each row's warm-up."""
        curves = {"angular_velocity": velocities.turning(rotation)}
        curves |= {"velocity": values["position"]} if "position" in values else {}
        self._check(rotation.numpy(), values, curves, pieces)
        arrays = {"t": pieces.t, "lines": self.table.lines[pieces.rows], **values}
        state = {role: torch.from_numpy(value) for role, value in arrays.items()} | {"rotation": rotation}
        for role in (role for role in _FRAMES if role in state):
            state[role] = velocities.to_frame(state[role], rotation, self._frame(role), _FRAMES[role])
        if not (estimated := tuple(role for role in curves if role not in state)):
            return state, () if self.orientation else ("rotation",), np.zeros(len(pieces.rows), dtype=np.int64)
        reach, age = velocities.look_back(pieces.step, self.options.velocity_window), pieces.age
        joined = np.concatenate([curves[role] for role in estimated], axis=1)
        slopes = np.full_like(joined, np.nan)
        for count in np.unique(reach).tolist():
            ready = np.flatnonzero((reach == count) & (age >= count))
            slopes[ready] = velocities.trailing_slopes(pieces.t, joined, ready, count)
        for role, slope in zip(estimated, torch.from_numpy(slopes).split(3, dim=1), strict=True):
            state[role] = velocities.to_frame(slope, rotation, "world", _FRAMES[role])
            self.report.recognised[role.replace("_", " ")] = f"estimated from each pose and the {reach.max()} before it"
        return state, estimated, reach
