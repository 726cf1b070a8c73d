"""The discrete variational equation on the kernel: all the steps of a solve, and their variation, in one call."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad import internals
from liegrad.capture.modes import tracked
from liegrad.fused.assembler import Assembler
from liegrad.fused.machine import Machine
from liegrad.fused.program import Memory, Program, Schedule, array_of
from liegrad.lowering.errors import RefusedValue, Unlowerable
from liegrad.lowering.routine import Common, Lowering, Routine, lower
from liegrad.solve.engine import Field, Inputs, Plan, first_inputs
from liegrad.solve.step import RENORMALIZE_EVERY, Parts, linearize, step, tangent_step
from liegrad.solve.variation import jvp_by_vjp

# The schedule's columns: a step's index, its interval of t, the output that it ends on, and whether it renormalises.
_STEP, _INTERVAL, _OUTPUT, _RENORMALIZES = range(1, 5)


def fused_variations(
    lowered: dict[Any, Any], plan: Plan, field: Field, numbers: Sequence[float], inputs: Inputs, directions: Inputs
) -> tuple[Tensor, ...] | None:
    """What `variations` returns, or None if the kernel cannot compute the field's directional derivative.

    Args:
        lowered: where the routines of this field and method are kept for later calls.
        numbers: the Python numbers that the field takes after its tensors.
        directions: of the inputs. None is zero. Only tensors that require a gradient may have one.
    """
    batch = plan.group.batch_shape(plan.group.join(inputs.state))
    moves = directions.t is not None, directions.controls is not None
    if (batch, moves) not in lowered:
        try:
            lowered[batch, moves] = internals.in_plain_mode(lambda: _Sweep(plan, field, numbers, inputs, *moves))
        except Unlowerable:
            lowered[batch, moves] = None
    sweep = lowered[batch, moves]
    try:
        return None if sweep is None else sweep.run(plan, numbers, inputs, directions)
    except RefusedValue:
        return None


class _Sweep:
    """The step and its variation as routines. The variable "d x" holds the variation of the variable "x"."""

    def __init__(
        self, plan: Plan, field: Field, numbers: Sequence[float], inputs: Inputs, for_t: bool, for_controls: bool
    ) -> None:
        self.atlas, self.tableau, self.for_t, self.for_controls = plan.atlas, plan.tableau, for_t, for_controls
        self.names = [f"g{i}" for i in range(len(inputs.state))]
        self.learned = [i for i, x in enumerate(inputs.tensors) if x.requires_grad]
        t, u, *state = first_inputs(inputs)
        tensors = [*(inputs.tensors[i].detach() for i in self.learned), *inputs.tensors, *map(t.new_tensor, numbers)]
        batch = plan.group.batch_shape(plan.group.join(state))
        eta = t.new_zeros(*batch, plan.group.dim)
        build = partial(self._lower, field, t, u, dict(zip(self.names, state, strict=True)), eta)
        self.lowering, self.routines = lower(build, tensors, batch, t.dtype)
        self._programs: dict[Machine, Program] = {}

    def _lower(
        self, field: Field, t: Tensor, u: Tensor | None, g: dict[str, Tensor], eta: Tensor, lowering: Lowering
    ) -> dict[str, Routine]:
        shared: Any = Common if t.dim() == 0 else lambda x: x
        at = {"at t": shared(t), "at u": u} | {f"at {name}": x for name, x in g.items()}
        along = {f"d {name}": x for name, x in at.items()}
        along |= {"d at t": along["d at t"] if self.for_t else None, "d at u": u if self.for_controls else None}
        value = partial(lowering.call, lowering.routine(partial(self._value, field), **at))
        pushed = partial(lowering.call, lowering.routine(partial(self._pushed, field), **at, **along))
        given = {"times": shared(torch.stack([t] * len(self.tableau.b), -1)), "h": shared(t.new_zeros(*t.shape, 1))}
        given |= {f"d {name}": x if self.for_t else None for name, x in given.items()}
        given |= {"u": u, "d u": along["d at u"]}
        return {
            "step": lowering.routine(partial(self._step, value, pushed), eta=eta, **given, **g),
            "tidy": lowering.routine(self._tidy, **g),
            "ambient": lowering.routine(self._ambient, eta=eta, **g),
        }

    def _value(self, field: Field, tensors: Parts, **at: Tensor) -> Any:
        return {"value": field(tensors[len(self.learned) :], None, *at.values())}, []

    def _pushed(self, field: Field, tensors: Parts, **given: Tensor | None) -> Any:
        """The derivative of the field along the variations of its arguments and of its learned tensors."""
        at = {name: x for name, x in given.items() if name.startswith("at ")}
        at |= {name: tracked(x) for name, x in at.items() if given[f"d {name}"] is not None}
        own = tensors[len(self.learned) :]
        moving = [(x, given[f"d {name}"]) for name, x in at.items() if given[f"d {name}"] is not None]
        xs, dxs = zip(*moving, *((own[i], dx) for i, dx in zip(self.learned, tensors, strict=False)), strict=True)
        with torch.enable_grad():
            xi = field(own, None, *at.values())
        (d_xi,) = jvp_by_vjp([xi], xs, dxs)
        return {"d value": torch.zeros_like(xi) if d_xi is None else d_xi}, []

    def _step(self, value: Any, pushed: Any, tensors: Parts, eta: Tensor, h: Tensor, **given: Any) -> Any:
        def at(prefix: str, i: int, state: Parts) -> dict[str, Any]:
            times = given[f"{prefix}times"]
            named = {"t": times if times is None else times[..., i], "u": given[f"{prefix}u"]}
            return {f"{prefix}at {name}": x for name, x in (named | dict(zip(self.names, state, strict=True))).items()}

        def push_field(i: int, state: Parts, d_state: Parts) -> Tensor:
            varied = h * pushed(**at("", i, state), **at("d ", i, d_state))["d value"]
            return varied + given["d h"] * xi[i] if self.for_t else varied

        atlas, tableau, g = self.atlas, self.tableau, [given[name] for name in self.names]
        end, xi, _ = step(atlas, tableau, lambda i, state: value(**at("", i, state))["value"], h, g, tableau.stages)
        moved = tangent_step(atlas, tableau, push_field, *linearize(atlas, tableau, h, g, xi), atlas.split(eta))
        return dict(zip(self.names, end, strict=True)) | {"eta": atlas.join(moved)}, []

    def _tidy(self, tensors: Parts, **g: Tensor) -> Any:
        return {name: c.group.renormalize(g[name]) for c, name in zip(self.atlas.charts, self.names, strict=True)}, []

    def _ambient(self, tensors: Parts, eta: Tensor, **g: Tensor) -> Any:
        parts = zip(self.atlas.charts, self.names, self.atlas.split(eta), strict=True)
        return {f"d {name}": c.group.tangent(g[name], x) for c, name, x in parts}, []

    def _program(self, machine: Machine) -> Program:
        if machine not in self._programs:
            code, routine = Assembler(machine, self.lowering), self.routines["step"]
            for name in (*self.names, "eta"):
                code.load(name, routine.inputs[name], name)
            with code.each_line():
                for name in sorted(routine.reads - {*self.names, "eta"}):
                    code.load(name, routine.inputs[name], name, _INTERVAL if name in ("u", "d u") else _STEP)
                code.call(routine)
                with code.when(_RENORMALIZES):
                    code.call(self.routines["tidy"])
                with code.when(_OUTPUT):
                    code.call(self.routines["ambient"])
                    for name in self.names:
                        code.store(f"d {name}", f"d {name}", _OUTPUT)
            self._programs[machine] = code.finish()
        return self._programs[machine]

    def run(self, plan: Plan, numbers: Sequence[float], inputs: Inputs, directions: Inputs) -> tuple[Tensor, ...]:
        group, grid, samples, steps = plan.group, plan.grid, self.lowering.samples, len(plan.grid)
        starts = [_or_zero(dx, x) for x, dx in zip(inputs.state, directions.state, strict=True)]
        outputs = [x.new_empty(len(plan.t), *x.shape) for x in inputs.state]
        arrays = {"eta": array_of(group.trivialize(group.join(inputs.state), group.join(starts)), samples)}
        for name, x, start, output in zip(self.names, inputs.state, starts, outputs, strict=True):
            output[0] = start
            arrays |= {name: array_of(x, samples), f"d {name}": array_of(output, samples, len(output))}
        clocks = samples if plan.t.dim() > 1 else 1
        for prefix, (t, controls, *_) in (("", inputs), ("d ", directions)):
            if t is not None:
                timed = replace(plan, t=t)  # the times and sizes of the steps are linear in t
                arrays[f"{prefix}h"] = array_of(timed.sizes(0, steps), clocks, steps)
                if f"{prefix}times" in self.routines["step"].reads:
                    arrays[f"{prefix}times"] = array_of(timed.times(0, steps).movedim(1, -1), clocks, steps)
            if controls is not None and controls.numel():
                arrays[f"{prefix}u"] = array_of(controls, samples, len(controls))
        tensors = [*(_or_zero(directions.tensors[i], inputs.tensors[i]) for i in self.learned), *inputs.tensors]
        index = np.arange(steps)
        lines = Schedule.of(index, grid.interval, grid.output, np.where((index + 1) % RENORMALIZE_EVERY, -1, 0))
        program = self._program(Machine.of(plan.like.element_size(), samples))
        program.run(Memory(self.lowering, tensors, samples, numbers), lines, arrays)
        return tuple(outputs)


def _or_zero(direction: Tensor | None, x: Tensor) -> Tensor:
    return torch.zeros_like(x) if direction is None else direction
