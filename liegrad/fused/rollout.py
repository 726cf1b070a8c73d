"""The Python side of the kernel: it turns tensors into addresses and strides, and owns the memory."""

import ctypes
from array import array
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from liegrad.fused import records
from liegrad.fused.build import kernel
from liegrad.fused.layout import Model, layout_for, round_up
from liegrad.fused.threads import run_together

_LARGEST_TILE = 64
_TILE_UNIT = 8  # the rows of one register block of the matrix product
_WORK_FOR_A_THREAD = 1_000_000  # multiply-adds, below which waking another thread costs more than it saves

# The fields of a `View`, with the tensor that must outlive it.
_Operand = tuple[Tensor | None, tuple[int, ...]]
_NONE: _Operand = (None, (0, 0, 0, 0))


class Tape(NamedTuple):
    """A range of steps, and what `Rollout.advance` recorded of them."""

    start: int
    steps: int
    sizes: Tensor
    records: Tensor | None


def _tiling(batch: int, work: int) -> tuple[int, int]:
    """The samples in a tile and the number of shares, so that each thread gets about as many samples."""
    threads = max(1, min(torch.get_num_threads(), work // _WORK_FOR_A_THREAD))
    tiles = round_up(-(-batch // _LARGEST_TILE), threads)
    samples = min(batch, round_up(-(-batch // tiles), _TILE_UNIT)) if batch else 1
    return samples, max(1, min(threads, -(-batch // samples)))


class Rollout:
    """One solve of one model. It keeps its own copy of the form's tensors, as they were when it was made.

    Args:
        model: the structure of the solve. The kernel trusts it, so it must describe ``tensors``.
        tensors: the form's tensors, on the CPU and of this ``dtype``.
        dtype: torch.float32 or torch.float64.
        batch: the number of samples. Batch axes may have any shape with that product.
        intervals: the index into ``controls`` of each step.
        outputs: the index of the output that each step ends on, or −1.
        controls: (intervals, *batch, model.inputs), or None.
    """

    def __init__(
        self,
        model: Model,
        tensors: Sequence[Tensor],
        dtype: torch.dtype,
        batch: int,
        intervals: np.ndarray,
        outputs: np.ndarray,
        controls: Tensor | None,
    ) -> None:
        self._dtype, self._batch, self._steps = dtype, batch, len(intervals)
        self._kernel = kernel("float64" if dtype == torch.float64 else "float32")
        self._entries = [copies * prod(shape) for copies, shape in model.parts]
        self._shapes = [tensor.shape for tensor in tensors]
        work = batch * self._steps * len(model.b) * (sum(map(prod, self._shapes)) + 1000)
        samples, self._shares = _tiling(batch, work)
        self._layout = layout_for(model, dtype.itemsize, samples)
        self._intervals, self._outputs = (array("q", x.astype(np.int64).tobytes()) for x in (intervals, outputs))
        self._controls = self._operand(controls, model.inputs)
        self._packed = self._empty(self._layout.job.packed_size)
        self._totals: Tensor | None = None
        self._apply(records.PACK, [tensor.resolve_neg().contiguous() for tensor in tensors])

    def advance(
        self, state: Sequence[Tensor], start: int, sizes: Tensor, outputs: Sequence[Tensor] | None, record: bool
    ) -> tuple[tuple[Tensor, ...], Tape | None]:
        """Take steps of these ``sizes``, (n,) or (n, *batch), from step ``start`` on.

        A step that ends on an output writes to ``outputs``, contiguous (T, *batch, ...) tensors. Returns the last state
        and, if ``record`` is set, the tape of the states and stage velocities on the way.
        """
        job, steps = self._job(records.ADVANCE), sizes.shape[0]
        if not 0 <= start <= self._steps - steps:
            raise ValueError(f"Steps {start} to {start + steps} are not within the {self._steps} steps of the solve.")
        if outputs is not None and not all(output.is_contiguous() for output in outputs):
            raise ValueError("The fused back end writes to contiguous outputs only.")
        tiles = -(-self._batch // job.samples)
        tape = Tape(start, steps, sizes, self._empty(tiles * (steps + 1) * job.block) if record else None)
        end = tuple(torch.empty_like(part, memory_format=torch.contiguous_format) for part in state)
        operands = [_NONE, _NONE]
        for before, after, path, entries in zip(state, end, outputs or [None] * len(end), self._entries, strict=True):
            operands += [self._operand(before, entries, 1), self._operand(after, entries, 1)]
            operands.append(self._operand(path, entries))
        self._sweep(job, tape, operands)
        return end, tape if record else None

    def retreat(
        self, tape: Tape, mu: Tensor, cotangents: Sequence[Tensor | None], controls_bar: Tensor | None, learn: bool
    ) -> Tensor:
        """Move the covector ``mu`` (*batch, dim) back over the steps of the tape.

        The ``cotangents`` of the outputs that those steps end on join it. Gradients are added to the contiguous
        ``controls_bar``, if given, and with ``learn`` to those that `gradients` returns.
        """
        job = self._job(records.RETREAT)
        if learn:
            job.learn, job.totals = 1, self._running_totals().data_ptr()
        mu = mu.clone(memory_format=torch.contiguous_format)
        operands = [self._operand(controls_bar, job.inputs), self._operand(mu, job.dim, 1)]
        for cotangent, entries in zip(cotangents, self._entries, strict=True):
            operands += [_NONE, _NONE, self._operand(cotangent, entries)]
        self._sweep(job, tape, operands)
        return mu

    def gradients(self) -> tuple[Tensor, ...]:
        """The gradients of the form's tensors that `retreat` has gathered since this was last called."""
        gradients = tuple(map(self._empty, self._shapes))
        self._apply(records.COLLECT, gradients, self._running_totals().data_ptr())
        self._totals = None
        return gradients

    def _empty(self, shape: int | Sequence[int]) -> Tensor:
        return torch.empty(shape, dtype=self._dtype, device="cpu")  # type: ignore[arg-type]

    def _running_totals(self) -> Tensor:
        if self._totals is None:
            self._totals = torch.zeros(self._shares * self._layout.job.sums_size, dtype=torch.float64, device="cpu")
        return self._totals

    def _operand(self, tensor: Tensor | None, entries: int, times: int | None = None) -> _Operand:
        """A tensor of (times, samples, entries), in any shape that merges to that. ``times`` defaults to its length."""
        if tensor is None:
            return _NONE
        if tensor.dtype != self._dtype or not tensor.is_cpu:
            raise TypeError(f"The fused solve is {self._dtype} on the CPU, got {tensor.dtype} on {tensor.device}.")
        times, row = tensor.shape[0] if times is None else times, self._batch * entries
        if tensor.is_contiguous() and not tensor.is_neg() and tensor.numel() == times * row:
            return tensor, (tensor.data_ptr(), row, entries, 1)
        view = tensor.resolve_neg().reshape(times, self._batch, entries)
        return view, (view.data_ptr(), *view.stride())

    def _job(self, task: int) -> records.Job:
        job = records.Job.from_buffer_copy(self._layout.job)
        job.task, job.shares, job.batch, job.packed = task, self._shares, self._batch, self._packed.data_ptr()
        return job

    def _apply(self, task: int, tensors: Sequence[Tensor], totals: int = 0) -> None:
        """Run a task that reads or writes one contiguous tensor for each of the form's."""
        job, addresses = self._job(task), array("q", [tensor.data_ptr() for tensor in tensors])
        job.tensors, job.totals = addresses.buffer_info()[0], totals
        self._kernel.ctypes(ctypes.addressof(job))

    def _sweep(self, job: records.Job, tape: Tape, operands: list[_Operand]) -> None:
        shared = tape.sizes.dim() == 1
        sizes = self._operand(tape.sizes.expand(self._batch, -1).mT if shared else tape.sizes, 1)
        views = array("q", [number for _, view in (sizes, self._controls, *operands) for number in view])
        workspace = self._empty(self._shares * job.work_size)
        job.start, job.stop = tape.start, tape.start + tape.steps
        job.views, job.workspace = views.buffer_info()[0], workspace.data_ptr()
        job.intervals, job.outputs = self._intervals.buffer_info()[0], self._outputs.buffer_info()[0]
        job.tape = 0 if tape.records is None else tape.records.data_ptr()
        run_together(self._kernel, ctypes.addressof(job), min(self._shares, torch.get_num_threads()))
