"""From one file to its trajectories and its report."""

from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from liegrad.data.errors import DataError
from liegrad.data.files import velocities
from liegrad.data.files.array_table import NpzTable
from liegrad.data.files.clock import Clock, read_clock
from liegrad.data.files.names import parse_name
from liegrad.data.files.options import VECTORS, Options
from liegrad.data.files.orientation import Orientation
from liegrad.data.files.pieces import Pieces, cut
from liegrad.data.files.report import Event, FileReport, listing
from liegrad.data.files.roles import assign_roles
from liegrad.data.files.row_filter import RowFilter
from liegrad.data.files.table import Floats, Indices, Mask, Table
from liegrad.data.files.text.table import TextTable, read_table
from liegrad.data.files.units import FACTORS
from liegrad.data.trajectory import Trajectory

_FRAMES = {"angular_velocity": "body", "velocity": "world"}  # of a Trajectory, and of a file unless it is stated
_CHECKED = 20_000  # samples over which recorded velocities are compared with the poses


def read_file(path: Path, name: str, options: Options) -> FileReport:
    """Read one file. Its trajectories' names start with `name`."""
    archive = options.format == "npz" or (options.format is None and path.suffix.lower() == ".npz")
    with torch.device("cpu"):
        return _Recording(NpzTable(path) if archive else read_table(path, options), options).read(name)


class _Recording:
    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        self.roles = assign_roles(table, options)
        self.columns = self.roles.columns
        self.orientation = Orientation(table, self.roles.orientation, self.columns[self.roles.orientation], options)
        self.filter = RowFilter(options.where, table)
        self.report = FileReport(table.path, self.roles.format, len(table), recognised={"layout": table.description})
        self.report.events += [Event("doubt", doubt) for doubt in self.roles.doubts]
        self.lost = np.zeros(len(table), dtype=np.int64)  # for each row 0, or the code of the reason for its loss
        self.reasons: dict[str, int] = {}

    def read(self, name: str) -> FileReport:
        table, columns = self.table, self.columns
        measured = [role for role in (self.roles.orientation, *VECTORS, "inputs") if role in columns]
        factors = self._factors(measured)
        numbers = {column for role in (*measured, "frame") for column in columns.get(role, [])}
        texts = {*columns.get("time", []), *columns.get("trajectory", [])}
        table.load(numbers | self.filter.numbers, texts | self.filter.texts)
        ids, labels = self._ids()
        clock = read_clock(table, self.roles, ids, self.options)
        values = {
            role: np.stack([table.numbers(c) for c in columns[role]], axis=1) * factors[role] for role in measured
        }
        filtered = self._sift(clock, values, ids)
        usable = (self.lost == 0) & ~filtered
        if usable.sum() < 2:
            raise self._nothing_left(filtered)
        pieces = cut(table, clock, usable, filtered, ids, self.options.max_gap)
        self._lose(pieces.lone, "a single sample between two cuts")
        if not len(pieces.rows):
            raise self._nothing_left(filtered)
        self._describe(clock, factors, numbers | texts)
        self._log(filtered, pieces)
        state, estimated, warmup = self._state({role: value[pieces.rows] for role, value in values.items()}, pieces)
        owners = ids[pieces.rows[pieces.bounds[:-1]]].tolist()
        totals, seen, source = Counter(owners), Counter[int](), str(table.path.resolve())
        input_names = tuple(table.names[column] for column in columns.get("inputs", []))
        for (start, stop), owner in zip(pairwise(pieces.bounds.tolist()), owners, strict=True):
            seen[owner] += 1
            trajectory = Trajectory(
                **{key: value[start:stop].clone() for key, value in state.items()},  # type: ignore[arg-type]
                input_names=input_names,
                name=name + labels[owner] + (f":{seen[owner]}" if totals[owner] > 1 else ""),
                source=source + labels[owner],
                start_ns=clock.nanoseconds(pieces.rows[start]),
                estimated=estimated,
                warmup=min(int(warmup[start]), stop - start),
            )
            self.report.trajectories.append(trajectory)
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

    def _ids(self) -> tuple[Indices, list[str]]:
        """Each row's recording (-1 for none), and what each recording adds to a name."""
        if "trajectory" not in self.columns:
            return np.zeros(len(self.table), dtype=np.int64), [""]
        cells = self.table.texts(self.columns["trajectory"][0])
        codes, labels = pd.factorize(np.array([cell.removesuffix(".0") or None for cell in cells], dtype=object))
        return codes.astype(np.int64), [f"#{label}" for label in labels]

    def _lose(self, rows: Mask | Indices | list[int], reason: str) -> None:
        """Drop rows. A row keeps the first reason that it was given."""
        code = self.reasons.setdefault(reason, len(self.reasons) + 1)
        self.lost[rows] = np.where(self.lost[rows] == 0, code, self.lost[rows])

    def _sift(self, clock: Clock, values: dict[str, Floats], ids: Indices) -> Mask:
        """Drop the rows that lack something, and return those that the filter leaves out."""
        table, passes = self.table, self.filter.passes()
        blind = {column: ~np.isfinite(table.numbers(column)) for column in sorted(self.filter.numbers)}
        for row, fault in table.faults.items():
            self._lose([row], fault)
        for column, rows in blind.items():
            self._lose(rows & ~passes, f"no finite value in column {table.names[column]}")
        filtered = ~passes & (self.lost == 0)
        self._lose(~clock.known, "no time stamp")
        for role, value in values.items():
            for column, finite in zip(self.columns[role], np.isfinite(value).T, strict=True):
                self._lose(~finite, f"no finite value in column {table.names[column]}")
        if "trajectory" in self.columns:
            self._lose(ids < 0, f"no value in column {table.labels(self.columns['trajectory'])}")
        orientation = values[self.roles.orientation]
        self._lose(self.orientation.is_blank(orientation), "the orientation is all zeros")
        if (
            isinstance(table, TextTable)
            and table.unfinished
            and self.orientation.is_off_group(orientation[-2:]).tolist() == [False, True]
        ):
            self._lose([len(table) - 1], "the file ends in the middle of this row")
        self.lost[filtered] = 0
        return filtered

    def _nothing_left(self, filtered: Mask) -> DataError:
        table = self.table
        if len(table) < 2:
            return DataError(f"{table.path}: the file has a single row; a trajectory needs two.")
        counts = np.bincount(self.lost, minlength=2)[1:]
        if filtered.sum() > counts.max():
            where = " and ".join(self.options.where)
            return DataError(f"{table.path}: where={where!r} leaves out {filtered.sum()} of {len(table)} rows.")
        reason = list(self.reasons)[counts.argmax()]
        fix = "Check max_gap and columns.trajectory." if "cuts" in reason else "Fill it in, or choose other columns."
        return table.error(
            (self.lost == counts.argmax() + 1).argmax(),
            f"{reason}. That holds for {counts.max()} of {len(table)} rows, and no trajectory is left. {fix}",
        )

    def _describe(self, clock: Clock, factors: dict[str, Floats], used: set[int]) -> None:
        table, recognised = self.table, self.report.recognised
        recognised["time"] = clock.description
        self.report.events += [Event("doubt", clock.doubt)] if clock.doubt else []
        for role, factor in factors.items():
            notes = [self.orientation.description] if role == self.roles.orientation else []
            notes += [f"{self._frame(role)} frame"] if role in _FRAMES else []
            notes += ["times " + ", ".join(dict.fromkeys(f"{f:.6g}" for f in factor))] if (factor != 1).any() else []
            key = "orientation" if role == self.roles.orientation else role.replace("_", " ")
            recognised[key] = table.labels(self.columns[role]) + (f" ({'; '.join(notes)})" if notes else "")
        recognised.setdefault("position", "none")
        if "trajectory" in self.columns:
            recognised["trajectory id"] = table.labels(self.columns["trajectory"])
        if unused := [name for column, name in enumerate(table.names) if column not in used]:
            recognised["unused columns"] = listing(unused, 60)

    def _log(self, filtered: Mask, pieces: Pieces) -> None:
        """Report each run of rows that were lost for one reason, and the cuts."""
        codes, lines, reasons = np.where(filtered, -1, self.lost), self.table.lines, list(self.reasons)
        edges = np.concatenate([[0], np.flatnonzero(np.diff(codes)) + 1, [len(codes)]])
        for start, stop in pairwise(edges.tolist()):
            if code := codes[start]:
                kind, message = ("filtered", "does not meet where") if code < 0 else ("dropped", reasons[code - 1])
                self.report.events.append(Event(kind, message, int(lines[start]), int(lines[stop - 1])))
        self.report.events += pieces.events
        self.report.events.sort(key=lambda event: -1 if event.line is None else event.line)
        self.report.rate = float(1 / np.median(pieces.step))

    def _frame(self, role: str) -> str:
        return getattr(self.options, f"{role}_frame") or _FRAMES[role]

    def _state(self, values: dict[str, Floats], pieces: Pieces) -> tuple[dict[str, Tensor], tuple[str, ...], Indices]:
        """The tensors of all pieces end to end, the velocities that were estimated, and each row's warm-up."""
        rotation = self.orientation.rotations(values.pop(self.roles.orientation), pieces.rows)
        state = {role: torch.from_numpy(value) for role, value in {"t": pieces.t, **values}.items()}
        state["rotation"] = rotation = rotation.mT.contiguous() if self.options.invert else rotation
        if self.options.invert == "pose" and "position" in state:
            state["position"] = -velocities.to_frame(state["position"], rotation, "body", "world")
        possible = [role for role in _FRAMES if role == "angular_velocity" or "position" in state]
        estimated = tuple(role for role in possible if role not in state)

        def curve(role: str, rows: slice) -> Floats:
            return state["position"][rows].numpy() if role == "velocity" else velocities.turning(rotation[rows])

        longest = np.diff(pieces.bounds).argmax()
        start, stop = pieces.bounds[longest : longest + 2].tolist()
        start = max(start, (start + stop - _CHECKED) // 2)
        rows = slice(start, min(stop, start + _CHECKED))
        for role in (role for role in _FRAMES if role in state):
            if role in possible:
                sample = (pieces.t[rows], rotation[rows].numpy(), curve(role, rows), values[role][rows])
                if advice := velocities.disagreement(role, *sample, self._frame(role)):
                    self.report.events.append(Event("doubt", advice))
            state[role] = velocities.to_frame(state[role], rotation, self._frame(role), _FRAMES[role])
        if not estimated:
            return state, (), np.zeros(len(pieces.rows), dtype=np.int64)
        reach, age = velocities.look_back(pieces.step, self.options.velocity_window), pieces.age
        curves = np.concatenate([curve(role, slice(None)) for role in estimated], axis=1)
        slopes = np.full_like(curves, np.nan)
        for count in np.unique(reach).tolist():
            ready = np.flatnonzero((reach == count) & (age >= count))
            slopes[ready] = velocities.trailing_slopes(pieces.t, curves, ready, count)
        for role, slope in zip(estimated, torch.from_numpy(slopes).split(3, dim=1), strict=True):
            state[role] = velocities.to_frame(slope, rotation, "world", _FRAMES[role])
            self.report.recognised[role.replace("_", " ")] = f"estimated from each pose and the {reach.max()} before it"
        if "unused columns" in self.report.recognised:  # keep it last
            self.report.recognised["unused columns"] = self.report.recognised.pop("unused columns")
        return state, estimated, reach
