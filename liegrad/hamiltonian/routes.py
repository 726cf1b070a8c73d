"""The ways from the first evaluations of h and the force to a flow. No backward pass calls the user's Python."""

import logging
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from liegrad.hamiltonian.declarations import check_twice_differentiable
from liegrad.hamiltonian.function import Flow, LiePoissonAdjoint, flatten
from liegrad.hamiltonian.step import HalfSteps
from liegrad.hamiltonian.system import Call, System
from liegrad.program.caller import Caller, has_other_sources
from liegrad.program.modes import ordinary, outside_inference_mode, recording_graphs
from liegrad.program.recording import Evaluation, record
from liegrad.program.tape import Tape
from liegrad.solve.errors import refusal


def first_evaluations(flow: Flow, system: System) -> list[Evaluation]:
    """The recorded energy and force at the start, in the order of `system.functions`. Each takes `(t, u, m, *g)`."""
    if not len(flow.schedule.grid):
        return []
    stage, state, found = flow.first_stage(), (flow.schedule.inputs.mu, *flow.schedule.inputs.g), []
    if system.energy is not None:
        u = stage.control if system.force is None else None
        found.append(record(system.energy, None, u, *state, spared=2, differentiated=True))
    if system.force is not None:
        found.append(record(system.force, stage.t, stage.control, *state, spared=2))
    return found


def run_recorded(flow: Flow, system: System, firsts: Sequence[Evaluation], compiled: bool) -> tuple[Tensor, ...]:
    """The factors of g, then μ, at the times t."""
    obstacle = next((first.obstacle for first in firsts if first.obstacle is not None), None)
    if obstacle is None:
        return _by_recordings(flow, system, firsts, compiled)
    if compiled and not any(first.escape for first in firsts):
        raise refusal(f"h or the force is no fixed function of its tensors, since {obstacle}")
    if compiled:
        logging.getLogger("liegrad").warning("backend='compiled' has no effect on this flow, since %s.", obstacle)
    callers = [Caller(function, first) for function, first in zip(system.functions, firsts, strict=True)]
    called = system.with_functions(callers)
    if recording_graphs():
        return _by_tape(flow, system, called, firsts)
    with outside_inference_mode(copying=False):
        return flow.detached().forward(called, _unkeyed(called), False)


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
    return LiePoissonAdjoint.apply(own, outputs, lambda x: _unkeyed(bind(x)), *flat, *learned) if wanted else outputs


def _replayed(
    system: System, recordings: Sequence[Any], constants: Sequence[Sequence[Tensor | None]], learned: Sequence[Tensor]
) -> System:
    """The system of these recordings and their numbers, with the learned tensors in the gaps of the constants."""
    rest, functions = iter(learned), list[Callable[..., Tensor]]()
    for (recording, numbers), own in zip(recordings, constants, strict=True):
        functions.append(partial(recording, [next(rest) if x is None else x for x in own], numbers))
    return system.with_functions(functions) if functions else system


def _by_tape(flow: Flow, system: System, called: System, firsts: Sequence[Evaluation]) -> tuple[Tensor, ...]:
    flat, needs = flatten(flow.schedule.inputs), flow.needs
    if (system.energy is not None and firsts[0].escape is not None) and (
        _needs_gradient(flat) or any(has_other_sources([first.result], first.inputs) for first in firsts)
    ):
        check_twice_differentiable(firsts[0])
    tape, own = Tape(flat), replace(flow.detached(), steps=replace(flow.steps, taped=True))

    def call(key: Hashable, what: str, t: Tensor | None, u: Tensor | None, *state: Tensor) -> Any:
        wanted = [needs.t and t is not None, needs.control, *[True] * len(state)]
        return tape.record(key, partial(called, what), (t, u, *state), wanted)

    outputs = own.forward(called, call, True)
    tensors = tape.close()
    if not _needs_gradient([*flat, *tensors]):
        return outputs

    def bind(leaves: Sequence[Tensor]) -> Call:
        return lambda key, what, *inputs: tape(leaves, key, *inputs)

    return LiePoissonAdjoint.apply(own, outputs, bind, *flat, *tensors)
