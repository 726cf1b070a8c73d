"""The C structures through which Python hands work to the kernel.

Depth, widths, group and tableau are data here, not types, so that one compilation for each dtype serves every model.
"""

import ctypes
from typing import Any

import numba
import numpy as np
from numba import types

from liegrad.fused.lanes import from_address, intrinsic

PACK, ADVANCE, RETREAT, COLLECT = range(4)  # Job.task
VECTOR, ROTATION, POSE = range(3)  # Factor.kind
# Job.views: four for the solve, then three for each tensor of the state. PATH is the outputs or their cotangents.
SIZES, CONTROLS, CONTROLS_BAR, MU, PART_VIEWS = range(5)
START, END, PATH = range(3)


def _integers(*names: str) -> list[tuple[str, Any]]:
    return [(name, ctypes.c_int64) for name in names]


class View(ctypes.Structure):
    """A tensor of shape (time, sample, entry): its address, or 0 if there is none, and its strides."""

    _fields_ = _integers("address", "time", "sample", "entry")


class Factor(ctypes.Structure):
    """A factor of the group: where its entries and coordinates start in a tile, and its place in the state."""

    _fields_ = _integers("kind", "entries", "entry", "coordinate", "part", "part_entry")


class Dense(ctypes.Structure):
    """A layer of the network, or one of the terms A, Q and b as a matrix that multiplies rows of features."""

    _fields_ = (
        *_integers("fan_in", "fan_out"),
        *_integers("in_width", "out_width"),  # rounded up to whole registers
        *_integers("in_stride", "out_stride"),  # between rows of that width
        *_integers("weight", "bias"),  # indices into Job.tensors; −1 for no bias
        *_integers("matrix", "transpose", "offsets"),  # W, Wᵀ and the bias, in Job.packed
        *_integers("gradient", "gradient_out", "gradient_in", "bias_gradient"),  # in the sums, with W's strides there
        *_integers("source", "source_sample", "source_unit"),  # the input in the workspace, with its strides
        *_integers("source_bar", "value", "slope", "value_bar"),  # in the workspace
    )


class Job(ctypes.Structure):
    """One call of the kernel."""

    _fields_ = (
        *_integers("claimed"),  # the shares that threads have taken. First, so that it has the job's address
        *_integers("task", "shares", "batch", "start", "stop", "learn", "wary", "differences"),
        *_integers("faulty"),  # set by the kernel: the end is not finite or, if `wary`, the start is off the group
        # Addresses.
        *_integers("tensors", "views", "intervals", "outputs", "packed", "workspace", "totals", "tape"),
        *_integers("factor_table", "dense_table", "columns", "velocity", "tableau", "series"),
        # The model.
        *_integers("factors", "entries", "dim", "inputs", "width", "velocities", "layers", "terms", "silu"),
        *_integers("stages", "degree", "cayley", "period"),
        # Sizes. A tile has `samples` samples in rows of `row` numbers; `block` is what the tape holds of each step.
        *_integers(
            "samples", "queue", "row", "block", "feature_size", "rows_size", "packed_size", "sums_size", "work_size"
        ),
        # Offsets in the workspace, of arrays with a row for each entry...
        *_integers("state", "xi", "stage", "held", "stage_bar", "held_bar", "features", "features_bar", "h"),
        *_integers("u", "u_bar", "k", "k_bar", "k_bar_next", "xi_bar", "mu", "nu"),
        # ...and of the rest.
        *_integers("zeros", "one", "xi_bar_samples", "xi_bar_stride", "sums"),
    )


def _reader(structure: type[ctypes.Structure]) -> Any:
    """A function for routines that gives entry ``index`` of the array of these structures at ``address``."""
    record = numba.from_dtype(np.dtype(structure))

    def read(typing: Any, address: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            offset = builder.mul(args[1], args[1].type(ctypes.sizeof(structure)))
            return from_address(builder, builder.add(args[0], offset), context.get_value_type(record))

        return record(types.int64, types.int64), emit

    return intrinsic(read)


view_at, factor_at, dense_at, job_at = map(_reader, (View, Factor, Dense, Job))
