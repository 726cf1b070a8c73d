"""Tiles of the batch, run forwards or backwards through a range of steps.

Share s of a job is the tiles s, s + shares, and so on. It has its own workspace and its own totals, so a result does
not depend on which thread takes which share.
"""

from math import isfinite
from typing import Any

from numba import types

from liegrad.fused import geometry, records
from liegrad.fused.arrays import copy, fill, transfer
from liegrad.fused.field import collect, learn, pack
from liegrad.fused.lanes import INDEX, from_address, intrinsic, pointer, routine
from liegrad.fused.records import factor_at, job_at, view_at
from liegrad.fused.step import add_covector, pull_step, take_step

_LOAD, _STORE, _ADD = range(3)
# Gradients are summed in the solve's dtype over this many steps of one tile, and from there on in float64.
_FLUSH_PERIOD = 64
_ROUNDING = 14  # a defect of so many times the precision is too small to be worth projecting away


@routine
def _exchange(
    job: Any, mode: int, view: int, time: int, first: int, count: int, rows: Any, height: int, entry: int
) -> None:
    """Load rows of the tile from one time of a tensor, or store or add them there. A missing tensor is skipped."""
    tensor = view_at(job.views, view)
    if tensor.address:
        data = pointer(tensor.address, rows) + time * tensor.time + first * tensor.sample + entry * tensor.entry
        if mode == _LOAD:
            transfer(height, count, rows, job.row, 1, data, tensor.entry, tensor.sample, False)
        else:
            transfer(height, count, data, tensor.entry, tensor.sample, rows, job.row, 1, mode == _ADD)


@routine
def _exchange_state(job: Any, mode: int, view: int, time: int, first: int, count: int, rows: Any) -> None:
    for index in range(job.factors):
        factor = factor_at(job.factor_table, index)
        which = records.PART_VIEWS + 3 * factor.part + view
        _exchange(job, mode, which, time, first, count, rows + factor.entry, factor.entries, factor.part_entry)


@routine
def _load_size(job: Any, work: Any, step: int, first: int, count: int) -> None:
    """Set h, from the step sizes or as the difference of two times."""
    sizes = view_at(job.views, records.SIZES)
    for sample in range(count):
        entry = pointer(sizes.address, work) + (step - job.start) * sizes.time + (first + sample) * sizes.sample
        work[job.h + sample] = entry[sizes.time] - entry[0] if job.differences else entry[0]


@routine
def _off_the_group(job: Any, work: Any, count: int) -> bool:
    defects = work + job.nu
    for index in range(job.factors):
        factor = factor_at(job.factor_table, index)
        if factor.kind != records.VECTOR:
            geometry.add_defect(job.row, factor.kind == records.POSE, defects, work + job.state + factor.entry)
    within = 0
    for sample in range(count):
        within += defects[sample] <= _ROUNDING**2
    return within < count


@routine
def _advance(job: Any, work: Any, tape: Any, first: int, count: int) -> None:
    state, intervals, outputs = work + job.state, pointer(job.intervals, 0), pointer(job.outputs, 0)
    _exchange_state(job, _LOAD, records.START, 0, first, count, state)
    if job.wary and (job.faulty or _off_the_group(job, work, count)):
        job.faulty = 1
        return
    if job.start == 0:
        _exchange_state(job, _STORE, records.PATH, 0, first, count, state)
    for step in range(job.start, job.stop):
        _load_size(job, work, step, first, count)
        _exchange(job, _LOAD, records.CONTROLS, intervals[step], first, count, work + job.held, job.inputs, 0)
        take_step(job, work, count, tape + (step - job.start) * job.block, job.tape != 0)
        if (step + 1) % job.period == 0:
            for index in range(job.factors):
                factor = factor_at(job.factor_table, index)
                if factor.kind != records.VECTOR:
                    geometry.renormalize(job.row, factor.kind == records.POSE, state + factor.entry)
        if outputs[step] >= 0:
            _exchange_state(job, _STORE, records.PATH, outputs[step], first, count, state)
    if job.tape:
        copy(job.entries * job.row, tape + (job.stop - job.start) * job.block, state)
    _exchange_state(job, _STORE, records.END, 0, first, count, state)
    for entry in range(job.entries):
        for sample in range(count):
            if not isfinite(state[entry * job.row + sample]):
                job.faulty = 1


@routine
def _retreat(job: Any, work: Any, tape: Any, first: int, count: int, totals: Any) -> None:
    state, intervals, outputs = work + job.state, pointer(job.intervals, 0), pointer(job.outputs, 0)
    sums, queued = work + job.sums, 0
    _exchange(job, _LOAD, records.MU, 0, first, count, work + job.mu, job.dim, 0)
    copy(job.entries * job.row, state, tape + (job.stop - job.start) * job.block)
    for step in range(job.stop - 1, job.start - 1, -1):
        if outputs[step] >= 0:
            fill(job.entries * job.row, work + job.stage_bar, 0.0)
            _exchange_state(job, _LOAD, records.PATH, outputs[step], first, count, work + job.stage_bar)
            add_covector(job, work + job.mu, state, work + job.stage_bar)
        copy(job.block, state, tape + (step - job.start) * job.block)
        _exchange(job, _LOAD, records.CONTROLS, intervals[step], first, count, work + job.held, job.inputs, 0)
        queued = pull_step(job, work, count, queued)
        _exchange(job, _ADD, records.CONTROLS_BAR, intervals[step], first, count, work + job.held_bar, job.inputs, 0)
        if job.learn and (step - job.start) % _FLUSH_PERIOD == 0:
            if queued:
                learn(job, work, queued)
                queued = 0
            for i in range(job.sums_size):
                totals[i] += sums[i]
                sums[i] = 0.0
    _exchange(job, _STORE, records.MU, 0, first, count, work + job.mu, job.dim, 0)


@intrinsic
def _claim(typing: Any, address: Any) -> Any:
    """Atomically count up the integer at this address, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", from_address(builder, args[0], INDEX.as_pointer()), INDEX(1), "monotonic")

    return types.int64(types.int64), emit


@routine
def run(address: int, like: Any) -> None:
    """Work on the `Job` at this address until no share is left. ``like`` is a number of its dtype."""
    job = job_at(address, 0)
    if job.task == records.PACK:
        pack(job, like)
        return
    if job.task == records.COLLECT:
        collect(job, like)
        return
    share = _claim(address)
    while share < job.shares:
        work = pointer(job.workspace, like) + share * job.work_size
        fill(job.work_size, work, 0.0)
        for first in range(share * job.samples, job.batch, job.shares * job.samples):
            count = min(job.samples, job.batch - first)
            tape = pointer(job.tape, like) + first // job.samples * (job.stop - job.start + 1) * job.block
            fill(job.rows_size, work, 0.0)  # lanes without a sample get h = 0 and stay at rest
            fill(job.row, work + job.one, 1.0)
            if job.task == records.ADVANCE:
                _advance(job, work, tape, first, count)
            else:
                _retreat(job, work, tape, first, count, pointer(job.totals, 0.0) + share * job.sums_size)
        share = _claim(address)
