"""The one place that picks the back end of a solve and the way to differentiate it, and says why.

The kernel is tried first: through the field's fused form, or else through the recordings of the user's functions.
`routes.py` has the ways that are left.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad.capture.autograd_graph import has_other_sources
from liegrad.capture.caller import Caller
from liegrad.capture.jit import captured
from liegrad.capture.modes import ordinary, outside_inference_mode, own_graphs, recording_graphs
from liegrad.capture.recording import Evaluation, record
from liegrad.groups.transforms import transforming
from liegrad.lowering.errors import RefusedValue
from liegrad.solve.backends.choice import Choice
from liegrad.solve.calls import Calls, replay
from liegrad.solve.engine import Inputs, Point
from liegrad.solve.errors import LeftToEager
from liegrad.solve.function import SymplecticAdjoint
from liegrad.solve.independence import TIME_FOR_EACH, check_independent
from liegrad.solve.invariance import check_declaration
from liegrad.solve.method import Method
from liegrad.solve.options import Options
from liegrad.solve.problem import Impatient, Problem
from liegrad.solve.routes import Solved, first_reason, needs_derivatives, solve_recorded


class UserFunction(NamedTuple):
    """One of the functions of a solve. The first is the field.

    Attributes:
        function: `function(t, u, *state)`, which calls `owner` and checks its result.
        owner, args: the user's callable and its further arguments.
        role: a name for messages. Together with the method it says all else that `function` depends on.
        controlled: whether it takes the controls. If not, its u is None.
        arguments: gives its arguments from t, u and the state, if they are not just those.
    """

    function: Callable[..., Any]
    owner: Any
    args: Sequence[Any] = ()
    role: str = "the field"
    controlled: bool = True
    arguments: Callable[..., Sequence[Any]] | None = None


def solved(functions: Sequence[UserFunction], inputs: Inputs, options: Options, owner: Any = None) -> Solved:
    """The problem, and its results.

    Args:
        inputs: its tensors are the scheme's own, if it has any.
        owner: what the user knows the model as, if that is not the first of the functions.
    """
    choice = Choice(functions[0].owner if owner is None else owner, options, inputs)
    alone = len(functions) == 1 and not functions[0].args and not options.method.scheme.composes
    fused = choice.by_form() if alone else None
    if fused and options.method.invariant:
        check_declaration(functions[0].function, inputs, options)
    return (fused and _on_kernel(*fused, choice)) or _by_calls(functions, choice)


def _on_kernel(problem: Problem, tensors: Sequence[Tensor], choice: Choice) -> Solved | None:
    """None if the kernel has met a value that it leaves to PyTorch. The solve must then start again, eagerly."""
    inputs = choice.inputs._replace(tensors=tensors)
    try:
        if problem.differentiable:
            return problem, SymplecticAdjoint.apply(problem, *problem.keep(inputs))
        return problem, problem.forward(inputs)
    except RefusedValue as refused:
        choice.withdraw(f"it {refused}")
    except LeftToEager as left:
        choice.hand_over(str(left))
    return None


def _first_evaluation(each: UserFunction, at: Point, options: Options) -> Evaluation:
    m = options.method
    recorder = partial(captured, each.owner, each.args, (each.role, m)) if options.adjoint == "symplectic" else record
    arguments = each.arguments(*at) if each.arguments else (at.t, at.u if each.controlled else None, *at.g)
    differentiated = bool(m.invariant or m.per_sample or m.scheme.iterates)
    try:
        return recorder(each.function, *arguments, spared=2, differentiated=differentiated)
    except (RuntimeError, TypeError) as error:
        error.add_note(f"This was raised in the first evaluation of {each.role}.")
        if m.per_sample and isinstance(error, RuntimeError):
            error.add_note(TIME_FOR_EACH)
        raise


def _by_calls(user: Sequence[UserFunction], choice: Choice) -> Solved:
    inputs, options, m, functions = choice.inputs, choice.options, choice.options.method, [x.function for x in user]
    if len(inputs.t) == 1:  # no step, and so no evaluation
        problem = Problem(options, None)
        choice.conclude(problem.stats)
        return problem, problem.backprop(inputs, m.scheme.compose(functions))
    at = Point(*options.first_arguments(inputs))
    # Forward mode is taken from the recording's graph, so it needs one under no_grad too.
    with torch.enable_grad() if transforming() else nullcontext():
        firsts = [_first_evaluation(each, at, options) for each in user]
        if first_reason(firsts, "not_replayable") and firsts[0].result is None:  # even under `jit` it will be called
            firsts[0] = _first_evaluation(user[0]._replace(owner=None), at, options)
    if (scheme := m.scheme.suited([x.shape for x in firsts])) is not m.scheme:
        options = choice.options = replace(options, method=(m := m.but(scheme=scheme)))
    calls = counters = None
    if m.scheme.composes:
        _vet(functions, firsts, inputs, at, m)
    elif not transforming():
        if m.invariant and firsts[0].untraceable is None:
            check_declaration(replay(firsts[0]), inputs, options)
        if firsts[0].only_writes and options.adjoint == "symplectic" and not first_reason(firsts[1:], "not_replayable"):
            calls = Calls(functions, firsts, inputs, m)
            counters = calls.counters(inputs, options)
            firsts[0].not_replayable = counters.reason
    problem, results = _on_some_back_end(user, firsts, choice, calls)
    if calls and counters and not counters.reason:
        calls.catch_up(counters, problem, inputs, results)
    return problem, results


def _vet(functions: Sequence[Any], firsts: Sequence[Evaluation], inputs: Inputs, at: Point, m: Method) -> None:
    each = [
        Caller(f, first) if first.not_replayable else replay(first) for f, first in zip(functions, firsts, strict=True)
    ]
    wanted = needs_derivatives(inputs) or (
        recording_graphs() and any(x.untraceable and has_other_sources([x.result], x.inputs) for x in firsts)
    )
    with outside_inference_mode(copying=False), torch.no_grad(), own_graphs():
        t, u, *g = (x if x is None else ordinary(x).detach() for x in (at.t, at.u, *at.g))
        m.scheme.vet(firsts, m.scheme.compose(each), Point(t, u, g), wanted)  # type: ignore[arg-type]


def _on_some_back_end(
    user: Sequence[UserFunction], firsts: Sequence[Evaluation], choice: Choice, calls: Calls | None
) -> Solved:
    m = choice.options.method
    obstacles = [(each.role, x.not_replayable) for each, x in zip(user, firsts, strict=True) if x.not_replayable]
    if (fused := choice.by_recordings(firsts, obstacles)) and (found := _on_kernel(*fused, choice)):
        return found
    if (m.per_sample or m.scheme.iterates) and not m.scheme.composes and not transforming():
        for each, x in zip(user, firsts, strict=True):
            check_independent(each.role, each.function if x.untraceable else replay(x), x.inputs, m, not x.untraceable)
    try:
        found = solve_recorded(
            [x.function for x in user], firsts, choice.inputs, choice.options, calls, choice.patience
        )
    except Impatient:
        choice.insist()
        return _on_some_back_end(user, firsts, choice, calls)
    choice.conclude(found[0].stats, obstacles)
    return found
