"""The ways from the first evaluations of h and the force to a flow. No backward pass calls the user's Python."""

import logging
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from liegrad.capture.autograd_graph import has_other_sources
from liegrad.capture.caller import Caller
from liegrad.capture.jit import captured
from liegrad.capture.modes import ordinary, outside_inference_mode, own_graphs, recording_graphs
from liegrad.capture.recording import Evaluation
from liegrad.capture.sizes import Sizes
from liegrad.capture.tape import Tape
from liegrad.hamiltonian.declarations import check_twice_differentiable, probe_invariant
from liegrad.hamiltonian.function import Flow, LiePoissonAdjoint, flatten
from liegrad.hamiltonian.step import HalfSteps
from liegrad.hamiltonian.system import Call, System
from liegrad.lowering.errors import RefusedValue
from liegrad.solve.backends.cache import Refusal, Request, obstacle_to_kernel, programs, work_of
from liegrad.solve.backends.slow_fields import note_eager_work, note_fused
from liegrad.solve.errors import FusedValueError, PerformanceWarning, fused_refusal, refusal, warn
from liegrad.solve.options import SolverStats

_EVALUATIONS_A_HALF_STEP = 3  # what an eager half step costs, in evaluations of a field
_NEEDS_NEWTON = Refusal(
    "it has an implicit step that needs Newton's method, which runs eager. Shorter steps avoid that"
)


def first_evaluations(flow: Flow, system: System, h: Any, force: Any, args: Sequence[Any]) -> list[Evaluation]:
    """The recorded energy and force at the start, in the order of `system.functions`. Each takes `(t, u, m, *g)`.

    `h`, `force` and `args` are the user's own, which the system calls.
    """
    if not len(flow.schedule.grid):
        return []
    stage, state, found = flow.first_stage(), (flow.schedule.inputs.mu, *flow.schedule.inputs.g), []
    if system.energy is not None:
        u, role = stage.control if system.force is None else None, ("energy", system.group, system.mechanical)
        found.append(captured(h, args, role, system.energy, None, u, *state, spared=2, differentiated=True))
    if system.force is not None:
        role = "force", system.group, False
        found.append(captured(force, args, role, system.force, stage.t, stage.control, *state, spared=2))
    return found


def run_recorded(
    flow: Flow, system: System, firsts: Sequence[Evaluation], backend: str, stats: SolverStats, h: Any
) -> tuple[Tensor, ...]:
    """The factors of g, then μ, at the times t."""
    obstacle, compiled = (
        next((x.not_replayable for x in firsts if x.not_replayable is not None), None),
        backend == "compiled",
    )
    stats.steps, stats.rejected, stats.evaluations = len(flow.schedule.grid), 0, 0
    stats.backend, stats.reason = (
        "compiled" if compiled and not obstacle else "eager",
        f"backend={backend!r} was asked for.",
    )
    if backend in ("auto", "fused"):
        outputs = _on_kernel(flow, system, firsts, obstacle, backend == "fused")
        if not isinstance(outputs, Refusal):
            stats.backend, stats.reason = "fused", ""
            note_fused(h)
            return outputs
        stats.reason = f"The flow does not run fused, since {outputs.reason}."
        if outputs is _NEEDS_NEWTON and backend == "fused":
            warn(f"backend='fused' has no effect on this call. {stats.reason}", PerformanceWarning)
        elif outputs.costly and flow.schedule.inputs.mu.is_cpu:
            note_eager_work(h, _work(flow), stats.reason)
    if obstacle is None:
        return _by_recordings(flow, system, firsts, compiled)
    if compiled and not any(first.untraceable for first in firsts):
        raise refusal(f"h or the force is no fixed function of its tensors, since {obstacle}")
    if compiled:
        logging.getLogger("liegrad").warning("backend='compiled' has no effect on this flow, since %s.", obstacle)
    callers = [Caller(function, first) for function, first in zip(system.functions, firsts, strict=True)]
    called = system.with_functions(callers)
    if recording_graphs():
        return _by_tape(flow, system, called, firsts, stats)
    with outside_inference_mode(copying=False):
        return flow.detached().forward(called, _unkeyed(called), False)


def _on_kernel(
    flow: Flow, system: System, firsts: Sequence[Evaluation], obstacle: str | None, insisting: bool
) -> tuple[Tensor, ...] | Refusal:
    """The outputs from the fused back end, or the reason why there are none."""
    inputs, tensors = flow.schedule.inputs, [x for first in firsts for x in first.tensors]
    if not len(flow.schedule.grid) or not inputs.mu.numel():
        return Refusal("it has no samples or no steps", costly=False)
    wanted = recording_graphs() and _needs_gradient([*flatten(inputs), *tensors])
    obstacle = obstacle or obstacle_to_kernel([*flatten(inputs), *tensors])
    routines = Refusal(obstacle) if obstacle else _lowered(flow, system, firsts, wanted, insisting)
    if isinstance(routines, Refusal):
        if insisting:
            raise fused_refusal(f"h or the force cannot be lowered, since {routines.reason}", routines.error)
        return routines
    from liegrad.hamiltonian.fused import FusedSweeps

    with outside_inference_mode(copying=False), torch.no_grad():
        own = flow.detached()
        if flow.declared:  # the kernel keeps the slope in g, so it is right in any case
            replayed = system.with_functions(
                [partial(x.recording, [*map(ordinary, x.tensors)], x.numbers) for x in firsts]
            )
            with own_graphs():
                probe_invariant(
                    flow.steps.group, replayed, own.first_stage(), own.schedule.inputs.g, own.schedule.inputs.mu
                )
        sweeps = FusedSweeps(routines, tensors, [x for first in firsts for x in first.numbers], own.schedule)
        try:
            outputs = sweeps.forward()
        except RefusedValue as refused:
            if insisting:
                raise FusedValueError(f"it {refused}") from None
            return Refusal(f"it {refused}")
    if outputs is None:
        return _NEEDS_NEWTON
    return LiePoissonAdjoint.apply(sweeps.backward, outputs, *flatten(inputs), *tensors) if wanted else outputs


def _lowered(flow: Flow, system: System, firsts: Sequence[Evaluation], wanted: bool, at_once: bool) -> Any:
    """The routines of the flow, or the reason why it has none."""
    inputs, schedule = flow.schedule.inputs, flow.schedule
    steps = replace(flow.steps, invariant=system.mechanical)
    method = steps, flow.solver, "ab"[: schedule.order], flow.potential, flow.needs if wanted else None
    shapes = [x if x is None else x.shape[1:] for x in inputs[:3]] + [x if x is None else x.shape for x in inputs[3:5]]
    key = *(first.recording for first in firsts), *method, *shapes, inputs.mu.dtype
    if (known := programs.known(key)) is not None:
        return known

    def bind(given: Sequence[Tensor]) -> System:
        rest = iter(given[system.mechanical :])
        tensors = [[next(rest) for _ in first.tensors] for first in firsts]
        functions = [
            partial(x.recording, y, [next(rest) for _ in x.numbers]) for x, y in zip(firsts, tensors, strict=True)
        ]
        return system.with_functions(functions) if functions else system

    def lower() -> Any:
        from liegrad.hamiltonian.routines import Method, Routines  # LLVM is loaded when it is first needed

        given = [] if inputs.mobility is None else [inputs.mobility]
        given += [x for first in firsts for x in first.tensors]
        given += [inputs.mu.new_tensor(x) for first in firsts for x in first.numbers]
        return Routines(Method(*method), bind, given, flow.first_stage(), inputs.g, inputs.mu)

    family = *method, *(x if x is None else len(x) for x in shapes), inputs.mu.dtype
    own = Sizes(family, tuple(length for shape in shapes for length in shape or ()))
    request = Request(key, inputs.mu.shape[:-1], Sizes.joined([own, *(first.recording.sizes for first in firsts)]))
    routines = programs.routines(request, lower, _work(flow), at_once)
    if isinstance(routines, Refusal):
        programs.charge(request, _work(flow))
    return routines


def _work(flow: Flow) -> int:
    evaluations = _EVALUATIONS_A_HALF_STEP * len(flow.schedule.grid) * len(flow.schedule.shares)
    return work_of(evaluations, flow.schedule.inputs.mu.shape[:-1].numel())


def _unkeyed(system: System) -> Call:
    return lambda key, *inputs: system(*inputs)


def _needs_gradient(tensors: Sequence[Tensor | None]) -> bool:
    return any(x is not None and x.requires_grad for x in tensors)


def _by_recordings(flow: Flow, system: System, firsts: Sequence[Evaluation], compiled: bool) -> tuple[Tensor, ...]:
    flat, inputs = flatten(flow.schedule.inputs), flow.schedule.inputs
    wanted = recording_graphs() and _needs_gradient([*flat, *(x for first in firsts for x in first.tensors)])
    needs = flow.needs if wanted else None
    with outside_inference_mode(copying=False):
        copies = [[x.clone() if wanted else ordinary(x) for x in first.tensors] for first in firsts]
        learned = [x for each in copies for x in each if x.requires_grad]
        bind = partial(
            _replayed,
            system.with_functions([torch.empty, torch.empty]),  # so that nothing of the user's is held
            [(first.recording, first.numbers) for first in firsts],
            [[None if x.requires_grad else x for x in each] for each in copies],
        )
        replayed, own = bind([x.detach() for x in learned]), flow.detached()
        if compiled and len(flow.schedule.grid) and inputs.mu.numel():
            from liegrad.hamiltonian.compiled import CompiledSteps  # PyTorch's compiler takes seconds to import

            with torch.no_grad():
                own.steps = cast(HalfSteps, CompiledSteps(own, replayed, firsts, needs))
        outputs = own.forward(replayed, _unkeyed(replayed), wanted)
    if not wanted:
        return outputs
    return LiePoissonAdjoint.apply(
        own.sweep(lambda x: _unkeyed(bind(x)), learned, flow.needs), outputs, *flat, *learned
    )


def _replayed(
    system: System, recordings: Sequence[Any], constants: Sequence[Sequence[Tensor | None]], learned: Sequence[Tensor]
) -> System:
    """The system of these recordings and their numbers, with the learned tensors in the gaps of the constants."""
    rest, functions = iter(learned), list[Callable[..., Tensor]]()
    for (recording, numbers), own in zip(recordings, constants, strict=True):
        functions.append(partial(recording, [next(rest) if x is None else x for x in own], numbers))
    return system.with_functions(functions) if functions else system


def _by_tape(
    flow: Flow, system: System, called: System, firsts: Sequence[Evaluation], stats: SolverStats
) -> tuple[Tensor, ...]:
    flat, needs = flatten(flow.schedule.inputs), flow.needs
    if (system.energy is not None and firsts[0].untraceable is not None) and (
        _needs_gradient(flat) or any(has_other_sources([first.result], first.inputs) for first in firsts)
    ):
        check_twice_differentiable(firsts[0])
    tape, own = Tape(flat), replace(flow.detached(), steps=replace(flow.steps, taped=True))

    def call(key: Hashable, what: str, t: Tensor | None, u: Tensor | None, *state: Tensor) -> Any:
        wanted = [needs.t and t is not None, needs.control, *[True] * len(state)]
        return tape.record(key, partial(called, what), (t, u, *state), wanted)

    outputs = own.forward(called, call, True)
    tensors = tape.close()
    if tape.untraceable is not None:
        stats.reason = f"The flow keeps the activations of h or the force, since {tape.untraceable}."
    if not _needs_gradient([*flat, *tensors]):
        return outputs

    def bind(leaves: Sequence[Tensor]) -> Call:
        return lambda key, what, *inputs: tape(leaves, key, *inputs)

    return LiePoissonAdjoint.apply(own.sweep(bind, tensors, needs), outputs, *flat, *tensors)
