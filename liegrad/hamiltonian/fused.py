"""The fused back end: a whole flow, or its adjoint, in one call of the kernel."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from liegrad.fused import schedule
from liegrad.fused.gate import ZEROS, Array, Tape, array_of
from liegrad.fused.machine import Machine
from liegrad.fused.memory import Memory, zeros
from liegrad.hamiltonian.routines import Routines
from liegrad.hamiltonian.schedule import Inputs, Schedule
from liegrad.hamiltonian.step import Parts
from liegrad.solve.arguments import all_finite


def _lines(plan: Schedule, record: bool) -> schedule.Schedule:
    grid, inputs, count = plan.grid, plan.inputs, len(plan.shares)
    places = np.arange(len(grid) * count)
    step, place = np.divmod(places, count)
    interval, last, is_a = grid.interval[step], place == count - 1, place % 2 == 0
    held = inputs.controls is not None and inputs.bounds is None  # with no force, h has the controls
    new_slope = (places == 0) | (count == 1) | (held & (np.diff(interval, prepend=0) != 0))
    flags = is_a, ~is_a, new_slope, last & ((step + 1) % plan.period == 0), record
    return schedule.Schedule.of(
        places, interval, np.where(last, grid.output[step], -1), *(np.where(x, 0, -1) for x in flags)
    )


class FusedSweeps:
    """One flow on the kernel, with its own copy of the tensors. After a recorded forward it holds the tape."""

    def __init__(self, routines: Routines, tensors: Parts, numbers: Sequence[float], plan: Schedule) -> None:
        self.routines, self.plan, inputs = routines, plan, plan.inputs
        self.samples = samples = inputs.mu.shape[:-1].numel()
        self.machine = Machine.of(inputs.mu.element_size(), samples)
        self.memory = Memory(
            routines.lowering, tensors if inputs.mobility is None else [inputs.mobility, *tensors], samples, numbers
        )
        self.lines = _lines(plan, routines.method.needs is not None)
        (sizes, times), count = plan.halves(range(len(plan.grid))), self.lines.length
        ratios = inputs.mu.new_tensor(np.tile(plan.shares / np.roll(plan.shares, 1), len(plan.grid)))
        clocks = samples if sizes.dim() > 1 else 1
        self.arrays = {"size": array_of(sizes, clocks, count), "ratio": array_of(ratios, 1, count)}
        if times is not None:
            self.arrays["t"] = array_of(times, clocks, count)
        if inputs.controls is not None and inputs.controls.numel():
            self.arrays["control"] = array_of(inputs.controls, samples, len(inputs.controls))

    def _trajectories(self, tensors: Sequence[Tensor | None], suffix: str) -> dict[str, Array]:
        pairs = zip((*self.routines.names, "mu"), tensors, strict=False)
        return {name + suffix: ZEROS if x is None else array_of(x, self.samples, len(x)) for name, x in pairs}

    def forward(self) -> tuple[Tensor, ...] | None:
        """The factors of g, then μ, at the times t. None if plain iteration has failed, or the state has blown up."""
        routines, start = self.routines, (*self.plan.inputs.g, self.plan.inputs.mu)
        for name, sizes in (("states", routines.state), ("solved", routines.solved)):
            length = self.lines.length if routines.method.needs is not None else 0
            self.arrays[name] = Tape(self.machine, self.samples, length, sum(sizes.values()))
        outputs = tuple(x.new_empty(len(self.plan.t), *x.shape) for x in start)
        for output, x in zip(outputs, start, strict=True):
            output[0] = x
        arrays = self._trajectories([x[None] for x in start], "") | self._trajectories(outputs, " outputs")
        failed = routines.program("forward", self.machine).run(self.memory, self.lines, self.arrays | arrays)
        return outputs if not failed and all_finite([x[-1] for x in outputs]) else None

    def backward(self, g: Parts, grads: Sequence[Tensor | None]) -> tuple[Inputs, Sequence[Tensor | None]]:
        """The gradients of the inputs and of the system's tensors, from the outputs g and all outputs' gradients."""
        inputs, needs, count = self.plan.inputs, self.routines.method.needs, self.lines.length
        assert needs is not None
        mu, arrays = inputs.mu, self.arrays | self._trajectories(g, " outputs") | self._trajectories(grads, " bar")
        shapes = {"nu": (1, *mu.shape), "eta": (1, *mu.shape)}
        shapes |= dict.fromkeys(("size bar", "t bar"), (count, *mu.shape[:-1])) if needs.t else {}
        found = {name: mu.new_zeros(shape) for name, shape in shapes.items()}
        if needs.control and inputs.controls is not None:
            dtype = mu.dtype.to_complex() if inputs.controls.is_complex() else mu.dtype
            found["control bar"] = zeros(inputs.controls.shape, dtype)
        arrays |= {name: array_of(x, self.samples, len(x)) for name, x in found.items()}
        memory = self.memory.fork()
        self.routines.program("backward", self.machine).run(memory, self.lines.reversed(), arrays)

        sizes, bounds = self._time_gradients(found["size bar"], found["t bar"]) if needs.t else (None, None)
        tensors = memory.gradients()
        mobility = tensors.pop(0) if self.routines.mechanical else None
        start = inputs.start_gradients(self.routines.method.steps.group, found["nu"][0], found["eta"][0], grads)
        return Inputs(sizes, bounds, found.get("control bar"), mobility, *start), tensors  # type: ignore[arg-type]

    def _time_gradients(self, *bars: Tensor) -> Sequence[Tensor | None]:
        """From those of the half steps, sample by sample, to those of the steps' sizes and bounds."""
        inputs = self.plan.inputs
        with torch.enable_grad():
            leaves = [x.detach().requires_grad_() for x in (inputs.sizes, inputs.bounds) if x is not None]
            plan = replace(self.plan, inputs=inputs._replace(sizes=leaves[0], bounds=leaves[1] if leaves[1:] else None))
            halves = plan.halves(range(len(plan.grid)))[: len(leaves)]
        bars = bars if inputs.sizes.dim() > 1 else tuple(x.view(len(x), -1).sum(1) for x in bars)
        return [*torch.autograd.grad(halves, leaves, bars[: len(leaves)]), None][:2]  # type: ignore[arg-type]
