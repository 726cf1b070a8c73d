"""The Python side of the kernel: it turns tensors into addresses and strides, and owns the memory.

A small solve spends longer here than in the kernel, so this counts its function calls and PyTorch operations.
"""

from array import array
from collections.abc import Sequence
from ctypes import addressof
from functools import lru_cache
from math import prod
from typing import NamedTuple

import torch
from torch import Tensor

from liegrad.fused import records
from liegrad.fused.build import kernel
from liegrad.fused.layout import Layout, Model, layout_for, round_up
from liegrad.fused.memory import LARGE, prefer_huge_pages
from liegrad.fused.threads import run_together

_LARGEST_TILE = 64
_TILE_UNIT = 8  # the rows of one register block of the matrix product
_WORK_FOR_A_THREAD = 1_000_000  # multiply-adds, below which waking another thread costs more than it saves
_NO_VIEW = (0, 0, 0, 0)
_Operand = tuple[Tensor | None, int]  # a tensor, and its number of entries for one sample at one time
_copy = records.Job.from_buffer_copy


class Tape(NamedTuple):
    """A range of steps, and what `Rollout.advance` recorded of them."""

    start: int
    stop: int
    records: Tensor | None


@lru_cache(maxsize=256)
def _tiling(model: Model, itemsize: int, batch: int, steps: int, threads: int) -> tuple[Layout, int]:
    """The layout of a tile and the number of shares, so that each thread gets about as many samples."""
    layers = zip((len(model.columns), *model.widths), model.widths, strict=False)
    work = batch * steps * len(model.b) * (sum(map(prod, layers)) + 1000)
    threads = max(1, min(threads, work // _WORK_FOR_A_THREAD))
    tiles = round_up(-(-batch // _LARGEST_TILE), threads)
    samples = min(batch, round_up(-(-batch // tiles), _TILE_UNIT)) if batch else 1
    return layout_for(model, itemsize, samples), max(1, min(threads, -(-batch // samples)))


class Rollout:
    """One solve of one model. It keeps its own copy of the form's tensors, as they were when it was made.

    The kernel trusts what it is given: every tensor must be on the CPU, of the dtype of ``like``, and of the shape
    that the model implies.

    Args:
        model: the structure of the solve.
        tensors: the form's tensors.
        like: any tensor of the solve's dtype.
        batch: the number of samples. Batch axes may have any shape with that product.
        intervals: the index into ``controls`` of each step, as an array of type "q".
        outputs: the index of the output that each step ends on, or −1, likewise.
        controls: (intervals, *batch, model.inputs), or None.
    """

    def __init__(
        self,
        model: Model,
        tensors: Sequence[Tensor],
        like: Tensor,
        batch: int,
        intervals: array,
        outputs: array,
        controls: Tensor | None,
    ) -> None:
        itemsize = like.element_size()
        self._kernel = kernel("float64" if itemsize == 8 else "float32")
        self._layout, shares = _tiling(model, itemsize, batch, len(intervals), torch.get_num_threads())
        self._job = job = _copy(self._layout.job)
        self._packed = like.new_empty(job.packed_size)
        self._intervals, self._outputs, self._controls = intervals, outputs, controls
        self._shapes = [tensor.shape for tensor in tensors]
        job.shares, job.batch, job.packed = shares, batch, self._packed.data_ptr()
        job.intervals, job.outputs = intervals.buffer_info()[0], outputs.buffer_info()[0]
        self._apply(records.PACK, [tensor.resolve_neg().contiguous() for tensor in tensors], 0)

    def advance(
        self,
        state: Sequence[Tensor],
        start: int,
        sizes: Tensor,
        outputs: Sequence[Tensor] | None,
        end: Sequence[Tensor] | None,
        record: bool,
        *,
        differences: bool = False,
        wary: bool = False,
    ) -> tuple[Tape, bool]:
        """Take steps of these ``sizes``, (n,) or (n, *batch), from step ``start`` on.

        With ``differences``, ``sizes`` holds the n + 1 times at which the steps start and end.

        The start of step 0, and each step that ends on an output, writes to ``outputs``, (T, *batch, ...). The last
        state goes to ``end``. Both must be contiguous. With ``record`` the tape holds states and stage velocities.

        Returns the tape, and whether the last state is finite. If ``wary``, a ``state`` that is further from the
        group than rounding is given up at once, and counts as not finite.
        """
        job, steps = _copy(self._job), sizes.shape[0] - differences
        if not 0 <= start <= len(self._intervals) - steps:
            raise ValueError(f"Steps {start} to {start + steps} are not among the {len(self._intervals)} of the solve.")
        size = -(-job.batch // job.samples) * (steps + 1) * job.block
        tape = Tape(start, start + steps, self._packed.new_empty(size) if record else None)
        if size > LARGE:
            for tensor in (tape.records, *(outputs or ())):
                if tensor is not None:
                    prefer_huge_pages(tensor)
        operands: list[_Operand] = [(None, 0), (None, 0)]
        for index, entries in enumerate(self._layout.entries):
            operands += (
                (state[index], entries),
                (None if end is None else end[index], entries),
                (None if outputs is None else outputs[index], entries),
            )
        sizes, shared = sizes.resolve_neg().contiguous(), sizes.dim() == 1
        view = sizes.data_ptr(), 1 if shared else job.batch, 0 if shared else 1, 0
        job.task, job.differences, job.wary = records.ADVANCE, differences, wary
        self._sweep(job, tape, view, operands)
        return tape, not job.faulty

    def retreat(
        self,
        tape: Tape,
        mu: Tensor | None,
        cotangents: Sequence[Tensor | None],
        controls_bar: Tensor | None,
        totals: Tensor | None,
    ) -> None:
        """Move the covector ``mu`` (*batch, dim) back over the steps of the tape, in place. None is a zero to discard.

        The ``cotangents`` of the outputs that those steps end on join it. Gradients are added to ``controls_bar`` and
        to ``totals``, from `new_totals`, where those are given. ``mu`` and ``controls_bar`` must be contiguous.
        """
        job = _copy(self._job)
        job.task = records.RETREAT
        if totals is not None:
            job.learn, job.totals = 1, totals.data_ptr()
        operands = [(controls_bar, job.inputs), (mu, job.dim)]
        for index, entries in enumerate(self._layout.entries):
            operands += (None, 0), (None, 0), (cotangents[index], entries)
        self._sweep(job, tape, _NO_VIEW, operands)

    def new_totals(self) -> Tensor:
        """Zeros for `retreat` to add the gradients of the form's tensors to."""
        return self._packed.new_zeros(self._job.shares * self._job.sums_size, dtype=torch.float64)

    def gradients(self, totals: Tensor) -> list[Tensor]:
        """The gradient of each of the form's tensors. This uses up the totals."""
        gradients = list(map(self._packed.new_empty, self._shapes))
        self._apply(records.COLLECT, gradients, totals.data_ptr())
        return gradients

    def _apply(self, task: int, tensors: Sequence[Tensor], totals: int) -> None:
        """Run a task that reads or writes one contiguous tensor for each of the form's."""
        job, addresses = _copy(self._job), array("q", map(Tensor.data_ptr, tensors))
        job.task, job.tensors, job.totals = task, addresses.buffer_info()[0], totals
        self._kernel.ctypes(addressof(job))

    def _sweep(self, job: records.Job, tape: Tape, sizes: tuple[int, ...], operands: list[_Operand]) -> None:
        batch, numbers, alive = job.batch, [*sizes], []
        for tensor, entries in ((self._controls, job.inputs), *operands):
            if tensor is None or not batch * entries:
                numbers += _NO_VIEW
            elif tensor.is_contiguous() and not tensor.is_neg():
                numbers += tensor.data_ptr(), batch * entries, entries, 1
            else:
                alive.append(tensor.resolve_neg().reshape(-1, batch, entries))
                numbers += alive[-1].data_ptr(), *alive[-1].stride()
        views, workspace = array("q", numbers), self._packed.new_empty(job.shares * job.work_size)
        job.start, job.stop = tape.start, tape.stop
        job.views, job.workspace = views.buffer_info()[0], workspace.data_ptr()
        job.tape = 0 if tape.records is None else tape.records.data_ptr()
        run_together(self._kernel, addressof(job), job.shares)
