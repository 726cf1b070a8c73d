"""Where everything lies in the kernel's memory, for one model and one size of tile."""

import ctypes
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from math import factorial, prod
from typing import Any, NamedTuple

from liegrad.fused.lanes import VECTOR_BYTES
from liegrad.fused.records import POSE, ROTATION, VECTOR, Dense, Factor, Job

_SHORTEST_QUEUE = 16
_KINDS = {(3, 3): (ROTATION, 9, 3), (4, 4): (POSE, 16, 6)}


class Model(NamedTuple):
    """The structure of a solve: all that the kernel needs to know but the numbers in the tensors."""

    # Each tensor of the state holds some copies of one group: of shape (3, 3) for SO(3), (4, 4) for SE(3), (n,) for Rⁿ.
    parts: tuple[tuple[int, tuple[int, ...]], ...]
    inputs: int
    columns: tuple[int, ...]
    velocity: tuple[int, ...]
    widths: tuple[int, ...]  # the output width of each layer
    activation: str
    terms: tuple[bool, bool, bool]  # whether there is an A, a Q and a b
    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    order: int
    retraction: str
    period: int  # steps between renormalisations


def round_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def _series(order: int) -> list[float]:
    """The coefficients of x / (1 − e⁻ˣ) up to the power order − 2, without trailing zeros."""
    series = [Fraction(1)]
    for n in range(1, order - 1):
        series.append(-sum((c * (-1) ** (n - k) / factorial(n - k + 1) for k, c in enumerate(series)), Fraction(0)))
    while not series[-1]:
        series.pop()
    return [float(coefficient) for coefficient in series]


class _Arena:
    """Hands out consecutive offsets, each at a whole number of registers."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.size = lanes, 0

    def take(self, size: int) -> int:
        offset = self.size
        self.size += round_up(size, self.lanes)
        return offset


class Layout:
    """A `Job` with everything filled in that does not change between calls, and the tables that it points to."""

    def __init__(self, model: Model, itemsize: int, samples: int) -> None:
        self._lanes, self._itemsize = VECTOR_BYTES // itemsize, itemsize
        self._tables: list[Any] = []
        self._work, self._packed, self._sums = _Arena(self._lanes), _Arena(self._lanes), _Arena(self._lanes)
        self.job = job = Job(
            samples=samples,
            queue=max(samples, _SHORTEST_QUEUE),
            row=round_up(samples, self._lanes),
            inputs=model.inputs,
        )
        self.entries = [copies * prod(shape) for copies, shape in model.parts]
        self._describe_group(model)
        self._describe_method(model)
        self._place_rows(model)
        self._place_field(model)
        job.sums = self._work.take(self._sums.size)
        job.packed_size, job.sums_size, job.work_size = self._packed.size, self._sums.size, self._work.size

    def _table(self, kind: Any, values: Sequence[Any]) -> int:
        self._tables.append((kind * len(values))(*values))
        return ctypes.addressof(self._tables[-1])

    def _stride(self, width: int) -> int:
        """Rows a large power of two apart would compete for the same few sets of the cache."""
        padded = round_up(width, self._lanes)
        return padded + 64 // self._itemsize if padded * self._itemsize % 512 == 0 else padded

    def _describe_group(self, model: Model) -> None:
        job, factors = self.job, []
        for part, (copies, shape) in enumerate(model.parts):
            kind, entries, dim = (VECTOR, shape[0], shape[0]) if len(shape) == 1 else _KINDS[shape[0], shape[1]]
            for copy in range(copies):
                factors.append(Factor(kind, entries, job.entries * job.row, job.dim * job.row, part, copy * entries))
                job.entries += entries
                job.dim += dim
        job.factors, job.factor_table = len(factors), self._table(Factor, factors)

    def _describe_method(self, model: Model) -> None:
        job = self.job
        job.stages, job.cayley, job.period = len(model.b), model.retraction == "cayley", model.period
        # b is stored as a last row of a: the step's increment is then one more stage's.
        rows = [[*row, *[0.0] * (job.stages - len(row))] for row in (*model.a, model.b)]
        job.tableau = self._table(ctypes.c_double, [entry for row in rows for entry in row])
        series = [1.0] if job.cayley else _series(model.order)
        job.degree, job.series = len(series) - 1, self._table(ctypes.c_double, series)

    def _place_rows(self, model: Model) -> None:
        job = self.job
        job.width, job.columns = len(model.columns), self._table(ctypes.c_int64, model.columns)
        velocity = model.velocity if model.terms[1] else ()
        job.velocities, job.velocity = len(velocity), self._table(ctypes.c_int64, velocity)
        features = job.width + job.velocities**2 + 1  # x, the products of v, and a row of ones
        heights = {
            "state": job.entries,
            "xi": job.stages * job.dim,
            "h": 1,  # these three lie together, as on the tape
            "stage": job.entries,
            "held": job.inputs,  # next to the stage, as the columns count them
            "stage_bar": job.entries,
            "held_bar": job.inputs,
            "features": features,
            "features_bar": features,
            "k": job.stages * (job.degree + 1) * job.dim,
            **dict.fromkeys(("u", "u_bar"), (job.stages + 1) * job.dim),
            **dict.fromkeys(("k_bar", "k_bar_next", "xi_bar", "mu", "nu"), job.dim),
        }
        for name, height in heights.items():
            setattr(job, name, self._work.take(height * job.row))
        job.block, job.feature_size, job.rows_size = job.stage - job.state, features * job.row, self._work.size
        job.one = job.features + job.feature_size - job.row
        job.zeros = self._work.take(max(job.width, job.dim, *model.widths))

    def _place_field(self, model: Model) -> None:
        job = self.job
        job.layers, job.terms, job.silu = len(model.widths), sum(model.terms), model.activation == "silu"
        job.xi_bar_stride = self._stride(job.dim)
        job.xi_bar_samples = self._work.take(job.queue * job.xi_bar_stride)
        table: list[Dense] = []
        for index, width in enumerate(model.widths):
            before = table[-1] if table else None
            layer = self._dense(job.width if before is None else before.fan_out, width, before)
            layer.weight, layer.bias = index, job.layers + index
            if before is None:
                layer.source_bar = self._work.take(job.samples * layer.in_stride)
            size = job.queue * layer.out_stride
            layer.value = self._work.take(size)
            if index < job.layers - 1:
                layer.value_bar, layer.slope = self._work.take(size), self._work.take(size * job.silu)
            table.append(layer)
        first = 0
        for present, height in zip(model.terms, (job.width, job.velocities**2, 1), strict=True):
            if present:
                term = self._dense(height, job.dim, None)
                term.weight, term.bias = job.layers + len(table), -1
                term.source, term.source_bar = job.features + first, job.features_bar + first
                table.append(term)
            first += height * job.row
        job.dense_table = self._table(Dense, table)

    def _dense(self, fan_in: int, fan_out: int, before: Dense | None) -> Dense:
        """A matrix that is applied to the layer ``before``, or else to the features."""
        dense = Dense(fan_in, fan_out, round_up(fan_in, self._lanes), round_up(fan_out, self._lanes))
        dense.in_stride, dense.out_stride = self._stride(fan_in), self._stride(fan_out)
        dense.matrix = self._packed.take(fan_out * dense.in_stride)
        dense.transpose = self._packed.take(fan_in * dense.out_stride)
        dense.offsets, dense.bias_gradient = self._packed.take(fan_out), self._sums.take(fan_out)
        dense.value_bar = self.job.xi_bar_samples
        if before is None:
            dense.source, dense.source_sample, dense.source_unit = self.job.features, 1, self.job.row
            dense.gradient_out, dense.gradient_in = 1, dense.out_stride
            dense.gradient = self._sums.take(fan_in * dense.out_stride)
        else:
            dense.source, dense.source_sample, dense.source_unit = before.value, dense.in_stride, 1
            dense.source_bar = before.value_bar
            dense.gradient_out, dense.gradient_in = dense.in_stride, 1
            dense.gradient = self._sums.take(fan_out * dense.in_stride)
        return dense


layout_for = lru_cache(maxsize=128)(Layout)
