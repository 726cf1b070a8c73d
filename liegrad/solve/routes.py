"""The ways from the first evaluations of the user's functions to a solve that is not fused.

replayable       the one recording of each is the function
not replayable   each evaluation is recorded on a tape
untraceable      backprop through the steps, which keeps activations

None of them calls the user's Python in a backward pass.
"""

import logging
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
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
from liegrad.solve.calls import FIRST, Calls, recorded, replay, tensors_of
from liegrad.solve.engine import UNSEEN, Inputs
from liegrad.solve.errors import refusal
from liegrad.solve.function import SymplecticAdjoint
from liegrad.solve.options import Options
from liegrad.solve.problem import Problem
from liegrad.solve.variation import guard_second_derivatives

Solved = tuple[Problem, Sequence[Tensor]]


def first_reason(firsts: Sequence[Evaluation], kind: str) -> str | None:
    """Why some function is "not_replayable", or "untraceable", if one is."""
    return next(filter(None, (getattr(first, kind) for first in firsts)), None)


def solve_recorded(
    functions: Sequence[Callable[..., Any]],
    firsts: Sequence[Evaluation],
    inputs: Inputs,
    options: Options,
    calls: Calls | None,
    patience: int | None = None,
) -> Solved:
    """The solve with the `functions`, each `function(t, u, *state)`, whose evaluations at the start are `firsts`."""
    not_replayable, untraceable = (first_reason(firsts, kind) for kind in ("not_replayable", "untraceable"))
    if not_replayable is None and options.adjoint == "symplectic" and _sweeps_serve(firsts):
        return _by_recordings(firsts, inputs, options, patience)
    if options.backend == "compiled" and untraceable is None:
        raise refusal(f"the model is no fixed function of its tensors, since {not_replayable}")
    by_graphs = options.adjoint == "autograd" or (untraceable is not None and not options.method.scheme.composes)
    if transforming() or (recording_graphs() and by_graphs):
        return _by_backprop([*map(Caller, functions, firsts)], firsts, inputs, options)
    calls = calls or Calls(functions, firsts, inputs, options.method)
    if calls.tape is not None:
        return _by_tape(calls, calls.tape, inputs, options)
    if options.backend == "compiled":
        _no_effect("backend='compiled'", f"The model is called at every evaluation, since {untraceable}.")
    problem = Problem(options, None)
    return problem, problem.forward(inputs, calls)


def _sweeps_serve(firsts: Sequence[Evaluation]) -> bool:
    """Whether the open transforms, if any, ask for first derivatives only, of functions that they can be applied to."""
    if not transforming():
        return True
    levels = internals.open_transforms()
    if "functionalize" in levels or (levels and any(first.recording.code.differentiates for first in firsts)):
        return False
    return len(levels) - levels.count("vmap") <= 1 and not torch.is_inference_mode_enabled()


def needs_derivatives(inputs: Inputs) -> bool:
    return transforming() or (recording_graphs() and any(x is not None and x.requires_grad for x in inputs.flat()))


def _by_recordings(firsts: Sequence[Evaluation], inputs: Inputs, options: Options, patience: int | None) -> Solved:
    functions, own = recorded(firsts, inputs, options.method.scheme), len(inputs.tensors)
    inputs = inputs._replace(tensors=tensors_of(firsts, inputs))
    wanted = needs_derivatives(inputs)
    problem = Problem(options.for_derivatives if wanted else options, functions, differentiable=wanted)
    if options.backend == "compiled":
        from liegrad.solve.backends.compiled.engine import CompiledProblem  # PyTorch's compiler takes seconds to import

        problem = CompiledProblem(problem, firsts, inputs, own)
    problem.patience = patience
    if wanted:
        return problem, SymplecticAdjoint.apply(problem, *inputs.copied())
    with torch.no_grad():
        return problem, problem.forward(inputs)


def _by_tape(calls: Calls, tape: Tape, inputs: Inputs, options: Options) -> Solved:
    if needs_derivatives(inputs._replace(tensors=tape.tensors)):
        options = options.for_derivatives
    m = options.method
    if m.per_sample:
        options = replace(options, method=m.but(reuses=False))
    if options.checkpoints is not None and (m.per_sample or m.scheme.iterates):
        _no_effect("checkpoints", "These steps can be taken again only where one recording stands for the field.")
        options = replace(options, checkpoints=None)
    problem, copies = Problem(options, calls.taped()), inputs.copied()
    outputs = problem.run_ahead(inputs, calls)
    flat = (*copies, *tape.close())
    if tape.untraceable is not None:
        _keeps_graphs(problem, tape.untraceable)
    return problem, SymplecticAdjoint.apply(problem, *flat) if needs_derivatives(problem.unflatten(flat)) else outputs


def _by_backprop(callers: Sequence[Caller], firsts: Sequence[Evaluation], inputs: Inputs, options: Options) -> Solved:
    first, m = firsts[0], options.method
    if transforming() and (m.events or m.scheme.iterates):
        raise NotImplementedError(
            "With events or method='stiff', torch.func and forward mode give only first derivatives, of a field that "
            "is a pure function. For the others, use torch.autograd.grad(..., create_graph=True)."
        )
    needs, start = [x is not None and x.requires_grad for x in inputs.flat()], first.result
    if any(needs[i] for each in firsts for i in each.cut):
        raise RuntimeError(LOST_IN_NUMPY)
    if not any(needs) and not transforming() and not has_other_sources([start], first.inputs):
        start = start.detach()  # its inputs required gradients for the recording's sake alone
    if (
        not transforming()
        and first.untraceable is None
        and needs_derivatives(inputs._replace(tensors=tensors_of(firsts, inputs)))
    ):
        options = options.for_derivatives
    problem, copies, guards = Problem(options, None), Copies(), options.adjoint == "symplectic"

    def guarded(result: Any, since: int) -> Any:
        if guards:
            copies.give_to(nodes := nodes_since([result] if isinstance(result, Tensor) else result, since))
            guard_second_derivatives(nodes)
        return result

    known: dict[Hashable, Any] = {FIRST: guarded(start, first.first_node)}

    def evaluate(which: int, key: Hashable, *arguments: Tensor | None) -> Any:
        if key is UNSEEN:
            return replay(first)(*arguments)
        if (which, key) in known:
            return known.pop((which, key))
        since = internals.next_node_number() if guards else 0
        return guarded(callers[which](*arguments), since)

    if guards:
        _keeps_graphs(
            problem, first_reason(firsts, "not_replayable") or "the open transforms need more than its adjoint"
        )
    return problem, problem.backprop(inputs, evaluate)


def _keeps_graphs(problem: Problem, why: str) -> None:
    """Say why the solve keeps activations, and say it aloud where that defeats an option."""
    options = problem.options
    whose = "the activations of the model" if options.method.scheme.composes else "the field's activations"
    problem.stats.reason = f"The solve keeps {whose}, since {why}."
    if options.checkpoints is not None or options.backend == "compiled":
        _no_effect("backend='compiled'" if options.backend == "compiled" else "checkpoints", problem.stats.reason)


def _no_effect(option: str, reason: str) -> None:
    logging.getLogger("liegrad").warning("%s does not have its effect. %s", option, reason)
