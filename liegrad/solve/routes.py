"""The ways from a field's first evaluation to its solve. None of them calls the user's Python in a backward pass.

no obstacle        the one recording is the field
an obstacle        each evaluation is recorded on a tape
cannot be recorded backprop through the steps, which keeps activations
"""

import logging
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from liegrad import internals
from liegrad.capture.autograd_graph import Copies, has_other_sources, nodes_since
from liegrad.capture.caller import Caller
from liegrad.capture.modes import recording_graphs
from liegrad.capture.recording import Evaluation
from liegrad.capture.selection import LOST_IN_NUMPY
from liegrad.capture.tape import Tape
from liegrad.groups.transforms import transforming
from liegrad.solve.backends.choice import problem_for
from liegrad.solve.engine import Evaluate, Field, Inputs
from liegrad.solve.errors import refusal
from liegrad.solve.function import SymplecticAdjoint
from liegrad.solve.options import Options
from liegrad.solve.problem import Problem
from liegrad.solve.variation import guard_second_derivatives

Solved = tuple[Problem, Sequence[Tensor]]


def solve_recorded(function: Callable[..., Tensor], first: Evaluation, inputs: Inputs, options: Options) -> Solved:
    """The solve of `function(t, u, *state)`, whose evaluation at the start is `first`."""
    if first.obstacle is None and options.adjoint == "symplectic" and _sweeps_serve(first):
        return _by_recording(first, inputs, options)
    if options.backend == "compiled" and first.escape is None:
        raise refusal(f"the field is no fixed function of its tensors, since {first.obstacle}")
    caller = Caller(function, first)
    if not recording_graphs() and not transforming():
        problem = Problem(options, None)
        outputs: Sequence[Tensor] = problem.forward(inputs, _starting_with(first.result, caller))
    elif options.adjoint == "autograd" or first.escape is not None or transforming():
        return _by_backprop(caller, first, inputs, options)
    else:
        problem, outputs = _by_tape(caller, first, inputs, options)
    if first.obstacle is not None and not problem.stats.reason:
        problem.stats.reason = f"The field is called at every evaluation, since {first.obstacle}."
    return problem, outputs


def field_of(first: Evaluation) -> Field:
    """The recording of an evaluation that has no obstacle, as the field of a `Problem`."""
    recording, numbers = first.recording, first.numbers
    return lambda tensors, key, *inputs: recording(tensors, numbers, *inputs)


def _sweeps_serve(first: Evaluation) -> bool:
    """Whether the open transforms, if any, ask for first derivatives only, of a field that they can be applied to."""
    if not transforming():
        return True
    levels = internals.open_transforms()
    if "functionalize" in levels or (levels and first.recording.code.differentiates):
        return False
    return len(levels) - levels.count("vmap") <= 1 and not torch.is_inference_mode_enabled()


def _needs_derivatives(inputs: Inputs) -> bool:
    return transforming() or (recording_graphs() and any(x is not None and x.requires_grad for x in inputs.flat()))


def _by_recording(first: Evaluation, inputs: Inputs, options: Options) -> Solved:
    inputs, field = inputs._replace(tensors=first.tensors), field_of(first)
    if not _needs_derivatives(inputs):
        problem = problem_for(options, first, None)
        with torch.no_grad():
            return problem, problem.forward(inputs, partial(field, first.tensors))
    problem = problem_for(options, first, field)
    return problem, SymplecticAdjoint.apply(problem, *inputs.copied())


def _by_tape(caller: Caller, first: Evaluation, inputs: Inputs, options: Options) -> Solved:
    tape, copies = Tape(inputs.flat()), inputs.copied()
    needs = [x is not None and x.requires_grad for x in copies[:2]] + [True] * len(inputs.state)

    def evaluate(key: Hashable, *arguments: Any) -> Tensor:
        return tape.record(key, caller, arguments, needs)

    problem, start = Problem(options, tape), tape.add((0, 0), first, needs)
    outputs = problem.run_ahead(inputs, _starting_with(start, evaluate, keyed=True))
    flat = (*copies, *tape.close())
    if tape.escape is not None:
        _keeps_graphs(problem, tape.escape)
    return problem, SymplecticAdjoint.apply(problem, *flat) if _needs_derivatives(problem.unflatten(flat)) else outputs


def _by_backprop(caller: Caller, first: Evaluation, inputs: Inputs, options: Options) -> Solved:
    problem, start = Problem(options, None), first.result
    needs = [x is not None and x.requires_grad for x in inputs.flat()]
    if any(needs[i] for i in first.cut):
        raise RuntimeError(LOST_IN_NUMPY)
    if not any(needs) and not transforming() and not has_other_sources([start], first.inputs):
        start = start.detach()  # its inputs required gradients for the recording's sake alone
    if options.adjoint == "autograd":
        return problem, problem.backprop(inputs, _starting_with(start, caller))

    def guarded(result: Tensor, since: int) -> Tensor:
        copies.give_to(nodes := nodes_since([result], since))
        guard_second_derivatives(nodes)
        return result

    def call(*arguments: Tensor | None) -> Tensor:
        since = internals.next_node_number()
        return guarded(caller(*arguments), since)

    copies = Copies()
    _keeps_graphs(problem, first.obstacle or "the open transforms need more than its adjoint")
    return problem, problem.backprop(inputs, _starting_with(guarded(start, first.first_node), call))


def _keeps_graphs(problem: Problem, why: str) -> None:
    """Say why the solve keeps activations, and say it aloud where that defeats an option."""
    problem.stats.reason, options = f"The solve keeps the field's activations, since {why}.", problem.options
    if options.checkpoints is not None or options.backend == "compiled":
        option = "backend='compiled'" if options.backend == "compiled" else "checkpoints"
        logging.getLogger("liegrad").warning("%s does not have its effect. %s", option, problem.stats.reason)


def _starting_with(result: Tensor, later: Callable[..., Tensor], keyed: bool = False) -> Evaluate:
    """The field for a forward pass whose first evaluation has been made."""
    waiting = [result]

    def evaluate(key: Hashable, *inputs: Any) -> Tensor:
        return waiting.pop() if waiting else later(key, *inputs) if keyed else later(*inputs)

    return evaluate
