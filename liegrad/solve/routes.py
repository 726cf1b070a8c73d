"""The ways from a field's first evaluation to its solve. None of them calls the user's Python in a backward pass.

replayable       the one recording is the field
not replayable   each evaluation is recorded on a tape
untraceable      backprop through the steps, which keeps activations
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
from liegrad.capture.counters import Counters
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


class Calls:
    """The field of a solve that calls it at each evaluation. Results that are known already are handed out first.

    Attributes:
        tape: the record of the calls, in grad mode.
    """

    def __init__(self, function: Callable[..., Tensor], first: Evaluation, inputs: Inputs) -> None:
        self._function, self._first, self._caller = function, first, Caller(function, first)
        self._needs = [x is not None and x.requires_grad for x in inputs[:2]] + [True] * len(inputs.state)
        self.tape = Tape(inputs.flat()) if recording_graphs() else None
        self._known = [first.result if self.tape is None else self.tape.add((0, 0), first, self._needs)]

    def __call__(self, key: Hashable, *arguments: Any) -> Tensor:
        return self._known.pop(0) if self._known else self._call(key, arguments)

    def _call(self, key: Hashable, arguments: Sequence[Any]) -> Tensor:
        if self.tape is None:
            return self._caller(*arguments)
        return self.tape.record(key, self._caller, arguments, self._needs)

    def counters(self, inputs: Inputs, options: Options) -> Counters:
        """Find out whether all that the field writes is counters. That may take its second evaluation."""
        counters = Counters(self._first)
        second = None if counters.reason else Problem(options, None).second_evaluation(inputs, self._known[0])
        if second is not None and self.tape is None:
            self._known.append(counters.probe(self._function, second[1], 2).result)
        elif second is not None and self.tape is not None:
            self._known.append(self.tape.record(second[0], self._function, second[1], self._needs, counters.probe))
        return counters

    def catch_up(self, counters: Counters, problem: Problem, outputs: Sequence[Tensor]) -> None:
        """After a solve on the first recording, leave the field's state as calls at each evaluation would have."""
        missed, first = problem.stats.evaluations - len(self._known), self._first
        if not counters.stores or missed <= 0:
            return counters.advance(missed)
        counters.advance(missed - 1)
        last = problem.last_evaluation(outputs, partial(field_of(first), first.tensors))
        assert last is not None
        self._call(*last)


def solve_recorded(
    function: Callable[..., Tensor], first: Evaluation, inputs: Inputs, options: Options, calls: Calls | None
) -> Solved:
    """The solve of `function(t, u, *state)`, whose evaluation at the start is `first`."""
    if first.not_replayable is None and options.adjoint == "symplectic" and _sweeps_serve(first):
        return _by_recording(first, inputs, options)
    if options.backend == "compiled" and first.untraceable is None:
        raise refusal(f"the field is no fixed function of its tensors, since {first.not_replayable}")
    if transforming() or (recording_graphs() and (options.adjoint == "autograd" or first.untraceable is not None)):
        return _by_backprop(Caller(function, first), first, inputs, options)
    calls = calls or Calls(function, first, inputs)
    if calls.tape is not None:
        return _by_tape(calls, calls.tape, inputs, options)
    problem = Problem(options, None)
    return problem, problem.forward(inputs, calls)


def field_of(first: Evaluation) -> Field:
    """A recording that is replayable, as the field of a `Problem`."""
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


def _by_tape(calls: Calls, tape: Tape, inputs: Inputs, options: Options) -> Solved:
    problem, copies = Problem(options, tape), inputs.copied()
    outputs = problem.run_ahead(inputs, calls)
    flat = (*copies, *tape.close())
    if tape.untraceable is not None:
        _keeps_graphs(problem, tape.untraceable)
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
    _keeps_graphs(problem, first.not_replayable or "the open transforms need more than its adjoint")
    return problem, problem.backprop(inputs, _starting_with(guarded(start, first.first_node), call))


def _keeps_graphs(problem: Problem, why: str) -> None:
    """Say why the solve keeps activations, and say it aloud where that defeats an option."""
    problem.stats.reason, options = f"The solve keeps the field's activations, since {why}.", problem.options
    if options.checkpoints is not None or options.backend == "compiled":
        option = "backend='compiled'" if options.backend == "compiled" else "checkpoints"
        logging.getLogger("liegrad").warning("%s does not have its effect. %s", option, problem.stats.reason)


def _starting_with(result: Tensor, later: Callable[..., Tensor]) -> Evaluate:
    """The field for a forward pass whose first evaluation has been made."""
    waiting = [result]

    def evaluate(key: Hashable, *inputs: Any) -> Tensor:
        return waiting.pop() if waiting else later(*inputs)

    return evaluate
