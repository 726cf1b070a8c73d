"""Runs the routines of a step on the kernel. Importing this loads LLVM."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from liegrad.control.step_routines import Lowered, StepRoutines
from liegrad.fused.assembler import Assembler
from liegrad.fused.machine import Machine
from liegrad.fused.program import Memory, Program, Schedule, array_of

# A line of the schedule is one column of the Jacobians in one step. Its entries are that step, that column, whether it
# is the first column, and whether the step is the first or a later one.
_STEP, _COLUMN, _ADVANCES, _FIRST, _LATER = range(1, 6)


@lru_cache(maxsize=32)
def _lines(steps: int, columns: int) -> Schedule:
    index, column = np.divmod(np.arange(steps * columns), columns)
    return Schedule.of(index, column, -column, -index, index - 1)


class StepKernel:
    """The programs of the plain step, or with `jacobians` of the step and its variational equation.

    Raises:
        Unlowerable: with the reason.
    """

    def __init__(self, routines: StepRoutines, jacobians: bool) -> None:
        self.lowered: Lowered = routines.on_group if jacobians else routines.plain
        self.group, self.names, self.dtype = routines.method.group, routines.names, routines.dtype
        self.timed, self._programs = "t" in self.lowered.advance.reads, dict[Machine, Program]()
        n, self.columns = self.group.dim, self.group.dim + routines.inputs
        unit = torch.eye(self.columns, dtype=self.dtype, device="cpu")
        directions = {"first eta": unit[:, :n], "d u": unit[:, n:]} if jacobians else {}
        self.units = {name: array_of(x.contiguous(), 1, self.columns) for name, x in directions.items()}

    def bound(self, tensors: Sequence[Tensor], batch: torch.Size, numbers: Sequence[float] = ()) -> "BoundStep":
        """With a copy of the field's tensors, for any number of runs at this batch shape."""
        machine = Machine.of(self.dtype.itemsize, batch.numel())
        program = self._programs.get(machine) or self._assemble(machine)
        return BoundStep(self, program, Memory(self.lowered.lowering, tensors, batch.numel(), numbers), batch)

    def _assemble(self, machine: Machine) -> Program:
        lowering, advance, push, doubt, blown_up = self.lowered
        code = Assembler(machine, lowering)
        for name, count in blown_up.inputs.items():
            code.load(name, count, name)
        for name in sorted(advance.reads & {"h", "u"}):
            code.load(name, advance.inputs[name], name)
        if doubt is not None:
            code.call(doubt)
            code.alarm("doubt")
        with code.each_line():
            with code.when(_ADVANCES):
                if self.timed:
                    code.load("t", 1, "t", _STEP)
                code.call(advance)
            if push is not None:
                with code.when(_FIRST):
                    code.load("eta", self.group.dim, "first eta", _COLUMN)
                with code.when(_LATER):
                    code.load("eta", self.group.dim, "eta", _COLUMN)
                if "d u" in push.reads:
                    code.load("d u", push.inputs["d u"], "d u", _COLUMN)
                code.call(push)
                code.store("eta", "eta", _COLUMN)
        code.call(blown_up)
        code.alarm("blown up")
        for name in self.names:
            code.store(name, name)
        program = self._programs[machine] = code.finish()
        return program


class BoundStep:
    """A program with its weights. All that can be is worked out here, since a lone step takes less time than Python."""

    def __init__(self, kernel: StepKernel, program: Program, memory: Memory, batch: torch.Size) -> None:
        self._kernel, self._program, self._memory, self._batch = kernel, program, memory, batch
        self._checks_start, self._samples = kernel.lowered.doubt is not None, batch.numel()

    def __call__(
        self, state: Sequence[Tensor], u: Tensor | None, t: float | Tensor, h: Tensor, steps: int
    ) -> list[Tensor] | None:
        """The parts of the state after so many steps of size h, followed by A and B if it has them.

        h is `()` or `(*batch,)`, and no argument may build a graph. The result is None if the state blows up.

        Raises:
            RefusedValue: if the kernel meets a value that it leaves to PyTorch.
        """
        if self._checks_start:
            results, alarm = self._run(state, u, t, h, steps)
            if not alarm:
                return results
        group = self._kernel.group
        results, _ = self._run(group.split(group.admit(group.join(state))), u, t, h, steps)
        return results if all(x.isfinite().all() for x in results[: len(state)]) else None

    def _run(
        self, state: Sequence[Tensor], u: Tensor | None, t: float | Tensor, h: Tensor, steps: int
    ) -> tuple[list[Tensor], bool]:
        kernel, samples, ends = self._kernel, self._samples, []
        arrays = {"h": (h, h.numel(), 1), "u": None if u is None else (u, samples, 1)}
        for i, name in enumerate(kernel.names):  # the kernel steps a copy in place, so it has half the arrays to check
            ends.append(end := state[i].clone().contiguous())
            arrays[name] = end, samples, 1
        if kernel.timed:
            index = torch.arange(steps, dtype=torch.float64, device="cpu").reshape(-1, *[1] * h.dim())
            arrays["t"] = (t + index * h).to(kernel.dtype), h.numel(), steps
        if not kernel.units:
            return ends, self._program.run(self._memory, _lines(steps, 1), arrays)
        n, columns = kernel.group.dim, kernel.columns
        eta = h.new_empty(columns, samples * n)
        arrays["eta"] = eta, samples, columns
        alarm = self._program.run(self._memory, _lines(steps, columns), arrays | kernel.units)
        return [*ends, *(x.T.contiguous().view(*self._batch, n, len(x)) for x in (eta[:n], eta[n:]))], alarm
