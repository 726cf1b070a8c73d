"""The Python side of the kernel: it turns tensors into addresses and strides, and owns the memory."""

import ctypes
from array import array
from collections.abc import Sequence
from math import prod

import torch
from torch import Tensor

from liegrad.fused import records
from liegrad.fused.build import kernel
from liegrad.fused.layout import Model, layout_for, round_up
from liegrad.fused.threads import run_together

_LARGEST_TILE = 64
_TILE_UNIT = 8  # the rows of one register block of the matrix product
_WORK_FOR_A_THREAD = 1_000_000  # multiply-adds, below which waking another thread costs more than it saves
_NO_VIEW = (0, 0, 0, 0)

# A tensor, and the number of times and of entries that it has for each sample.
_Operand = tuple[Tensor | None, int, int]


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
        tensors: the form's tensors, on the CPU and of the dtype of ``sizes``.
        batch: the number of samples. Batch axes may have any shape with that product.
        sizes: the step sizes, (N,) or (N, *batch).
        intervals: the index into ``controls`` of each step.
        outputs: the index of the output that each step ends on, or −1.
        controls: (intervals, *batch, model.inputs), or None.
    """

    def __init__(
        self,
        model: Model,
        tensors: Sequence[Tensor],
        batch: int,
        sizes: Tensor,
        intervals: Sequence[int],
        outputs: Sequence[int],
        controls: Tensor | None,
    ) -> None:
        self._dtype, self._batch, self._steps = sizes.dtype, batch, len(sizes)
        self._kernel = kernel("float64" if sizes.dtype == torch.float64 else "float32")
        self._entries = [copies * prod(shape) for copies, shape in model.parts]
        self._shapes = [tensor.shape for tensor in tensors]
        work = batch * self._steps * len(model.b) * (sum(map(prod, self._shapes)) + 1000)
        samples, self._shares = _tiling(batch, work)
        self._layout = layout_for(model, sizes.element_size(), samples)
        self._sizes = sizes.unsqueeze(1).expand(-1, batch) if sizes.dim() == 1 else sizes
        self._intervals, self._outputs, self._controls = array("q", intervals), array("q", outputs), controls
        self._packed = self._empty(self._layout.job.packed_size)
        self._totals: Tensor | None = None
        self._apply(records.PACK, [tensor.resolve_neg().contiguous() for tensor in tensors])

    def advance(
        self, state: Sequence[Tensor], start: int, stop: int, outputs: Sequence[Tensor] | None, record: bool
    ) -> tuple[tuple[Tensor, ...], Tensor | None]:
        """Take steps ``start`` to ``stop − 1``, writing to the ``outputs`` (T, *batch, ...) that they end on.

        Returns the last state and, if ``record`` is set, the tape of the states and stage velocities on the way.
        """
        end = tuple(self._empty(part.shape) for part in state)
        tape = self._empty(self._tape_size(start, stop)) if record else None
        read: list[_Operand] = []
        for before, after, path, entries in zip(state, end, outputs or [None] * len(end), self._entries, strict=True):
            if path is not None and not path.is_contiguous():
                raise ValueError("The fused back end writes to contiguous outputs only.")
            read += [(before, 1, entries), (after, 1, entries), (path, 0 if path is None else len(path), entries)]
        self._sweep(self._job(records.ADVANCE), start, stop, tape, [(None, 0, 0), (None, 0, 0), *read])
        return end, tape

    def retreat(
        self,
        tape: Tensor,
        start: int,
        stop: int,
        mu: Tensor,
        cotangents: Sequence[Tensor | None],
        controls_bar: Tensor | None,
        learn: bool,
    ) -> Tensor:
        """Move the covector ``mu`` (*batch, dim) from after step ``stop − 1`` to before step ``start``.

        The ``cotangents`` of the outputs that those steps end on join it. Gradients are added to the contiguous
        ``controls_bar``, if given, and with ``learn`` to those that `gradients` returns.
        """
        if len(tape) != self._tape_size(start, stop):
            raise ValueError(f"This is not the tape of steps {start} to {stop}.")
        job = self._job(records.RETREAT)
        if learn:
            job.learn, job.totals = 1, self._running_totals().data_ptr()
        mu = mu.clone(memory_format=torch.contiguous_format)
        operands: list[_Operand] = [self._held(controls_bar), (mu, 1, job.dim)]
        for cotangent, entries in zip(cotangents, self._entries, strict=True):
            operands += [(None, 0, 0), (None, 0, 0), (cotangent, 0 if cotangent is None else len(cotangent), entries)]
        self._sweep(job, start, stop, tape, operands)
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

    def _tape_size(self, start: int, stop: int) -> int:
        if not 0 <= start <= stop <= self._steps:
            raise ValueError(f"Steps {start} to {stop} are not within the {self._steps} steps of the solve.")
        job = self._layout.job
        return -(-self._batch // job.samples) * (stop - start + 1) * job.block

    def _held(self, tensor: Tensor | None) -> _Operand:
        return tensor, 0 if tensor is None else len(tensor), self._layout.job.inputs

    def _job(self, task: int) -> records.Job:
        job = records.Job.from_buffer_copy(self._layout.job)
        job.task, job.shares, job.batch, job.packed = task, self._shares, self._batch, self._packed.data_ptr()
        return job

    def _apply(self, task: int, tensors: Sequence[Tensor], totals: int = 0) -> None:
        """Run a task that reads or writes one contiguous tensor for each of the form's."""
        job, addresses = self._job(task), array("q", [tensor.data_ptr() for tensor in tensors])
        job.tensors, job.totals = addresses.buffer_info()[0], totals
        self._kernel.ctypes(ctypes.addressof(job))

    def _sweep(self, job: records.Job, start: int, stop: int, tape: Tensor | None, operands: list[_Operand]) -> None:
        alive, views = [], array("q")
        for tensor, times, entries in [(self._sizes, self._steps, 1), self._held(self._controls), *operands]:
            if tensor is None:
                views.extend(_NO_VIEW)
                continue
            if tensor.dtype != self._dtype or not tensor.is_cpu:
                raise TypeError(f"The fused solve is {self._dtype} on the CPU, got {tensor.dtype} on {tensor.device}.")
            view = tensor.resolve_neg().reshape(times, self._batch, entries)
            alive.append(view)
            views.extend((view.data_ptr(), *view.stride()))
        workspace = self._empty(self._shares * job.work_size)
        job.start, job.stop, job.views, job.workspace = start, stop, views.buffer_info()[0], workspace.data_ptr()
        job.intervals, job.outputs = self._intervals.buffer_info()[0], self._outputs.buffer_info()[0]
        job.tape = 0 if tape is None else tape.data_ptr()
        run_together(self._kernel, ctypes.addressof(job), min(self._shares, torch.get_num_threads()))
