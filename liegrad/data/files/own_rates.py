"""The option `own_rates`: every sample of the inputs, on their own clock, beside the poses."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from liegrad.data.files.joining import JoinedTable
from liegrad.data.files.pieces import longest_step
from liegrad.data.files.report import FileReport
from liegrad.data.files.table import Clock, Floats, Indices, Table
from liegrad.data.trajectory import Samples, Trajectory


def attach_inputs(
    report: FileReport,
    firsts: Indices,
    labels: Sequence[str],
    poses: Table,
    unjoined: tuple[Table, Clock, Indices, list[str]],
    factors: Mapping[int, float],
) -> None:
    """Give the report's trajectories their `all_inputs` and `follows_gap`.

    Args:
        firsts, labels: for each trajectory, its first row in ``poses`` and the label of its recording.
        unjoined: the table of all sources, its clock, each row's recording (-1 for any), and their labels.
        factors: by the column of each input.
    """
    table, clock, ids, known = unjoined
    taken = {column for one in poses.taken for column in one.columns} if isinstance(poses, JoinedTable) else set()
    rows = poses.rows[firsts] if isinstance(poses, JoinedTable) else firsts
    gaps = np.isin(poses.lines[firsts], [event.line or 0 for event in report.events if event.kind == "gap"])
    stamps, usable = np.zeros(len(table), dtype=np.int64), clock.known.copy()
    stamps[usable] = clock.nanoseconds(usable)
    usable[list(table.faults)] = False
    values = np.stack([table.numbers(column) * factor for column, factor in factors.items()])
    joined = np.array([[column in taken] for column in factors])
    for label in dict.fromkeys(labels):
        own = np.flatnonzero(usable & ((ids == known.index(label)) | (ids < 0)))
        filled = np.isfinite(values[:, own]) & (joined | (ids[own] >= 0))
        # The poses' own clock may jump back, and each stretch between such jumps has its own inputs.
        beside = own[(filled & ~joined).any(0)]
        jumps = beside[1:][np.diff(stamps[beside]) < 0]
        found: dict[int, Samples] = {}
        before = None
        for k in (k for k, other in enumerate(labels) if other == label):
            piece, stretch = report.trajectories[k], int(np.searchsorted(jumps, rows[k], side="right"))
            if stretch not in found:
                chosen = filled & (joined | (np.searchsorted(jumps, own, side="right") == stretch))
                found[stretch] = _on_one_clock(
                    [(stamps[own[c]], x[own[c]]) for c, x in zip(chosen, values, strict=True)]
                )
            piece.all_inputs = found[stretch]
            piece.follows_gap = bool(gaps[k]) and before is not None and inputs_go_on(before, piece)
            before = piece


def inputs_go_on(before: Trajectory, after: Trajectory) -> bool:
    """Whether the inputs have no gap of their own between two pieces."""
    if before.all_inputs is None or before.all_inputs is not after.all_inputs:
        return False
    stamps, last, first = before.all_inputs.stamps_ns, int(before.stamps_ns[-1]), after.start_ns
    between = torch.tensor([last, *stamps[(last < stamps) & (stamps < first)].tolist(), first])
    return len(stamps) > 1 and bool(between.diff().max() / 1e9 <= longest_step(float(stamps.diff().median()) / 1e9))


def _on_one_clock(columns: Sequence[tuple[Indices, Floats]]) -> Samples:
    """A row for each stamp of any column, from when all have a value, with the latest value of each."""
    stamps = np.unique(np.concatenate([own for own, _ in columns]))
    stamps = stamps[stamps >= max(own.min() for own, _ in columns)]
    held = []
    for own, values in columns:
        order = np.argsort(own, kind="stable")
        held.append(values[order][np.searchsorted(own[order], stamps, side="right") - 1])
    return Samples(torch.from_numpy(stamps), torch.from_numpy(np.stack(held, 1)))
