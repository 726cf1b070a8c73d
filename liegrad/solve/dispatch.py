"""The one place that picks the back end of a solve and the way to differentiate it, and says why.

The kernel is tried first: through the field's fused form, or else through the recordings of the user's functions.
`routes.py` has the ways that are left.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad.capture.jit import captured
from liegrad.capture.recording import Evaluation, record
from liegrad.groups.transforms import transforming
from liegrad.lowering.errors import RefusedValue
from liegrad.solve.backends.choice import Choice
from liegrad.solve.calls import Calls, replay
from liegrad.solve.engine import Inputs
from liegrad.solve.function import SymplecticAdjoint
from liegrad.solve.independence import check_independent
from liegrad.solve.invariance import check_declaration
from liegrad.solve.options import Options
from liegrad.solve.problem import Problem
from liegrad.solve.routes import Solved, first_reason, solve_recorded


class UserFunction(NamedTuple):
    """One of the functions of a solve. The first is the field.

    Attributes:
        function: `function(t, u, *state)`, which calls `owner` and checks its result.
        owner, args: the user's callable and its further arguments.
        role: a name for messages. Together with the method it says all else that `function` depends on.
        controlled: whether it takes the controls. If not, its u is None.
    """

    function: Callable[..., Any]
    owner: Any
    args: Sequence[Any] = ()
    role: str = "the field"
    controlled: bool = True


def solved(functions: Sequence[UserFunction], inputs: Inputs, options: Options) -> Solved:
    """The problem, and its results."""
    field = functions[0]
    choice = Choice(field.owner, options, inputs)
    fused = None if len(functions) > 1 or field.args else choice.by_form()
    if fused and options.method.invariant:
        check_declaration(field.function, inputs, options)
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
        return None


def _first_evaluation(each: UserFunction, arguments: Sequence[Any], options: Options) -> Evaluation:
    m, (t, u, state) = options.method, arguments
    recorder = partial(captured, each.owner, each.args, (each.role, m)) if options.adjoint == "symplectic" else record
    differentiated = bool(m.invariant or m.per_sample or m.scheme.iterates)
    return recorder(each.function, t, u if each.controlled else None, *state, spared=2, differentiated=differentiated)


def _by_calls(user: Sequence[UserFunction], choice: Choice) -> Solved:
    inputs, options, m, functions = choice.inputs, choice.options, choice.options.method, [x.function for x in user]
    if len(inputs.t) == 1:  # no step, and so no evaluation
        problem = Problem(options, None)
        choice.conclude(problem.stats)
        return problem, problem.backprop(inputs, functions[0])
    arguments = options.first_arguments(inputs)
    # Forward mode is taken from the recording's graph, so it needs one under no_grad too.
    with torch.enable_grad() if transforming() else nullcontext():
        firsts = [_first_evaluation(each, arguments, options) for each in user]
    first, calls, counters = firsts[0], None, None
    if m.invariant and first.untraceable is None and not transforming():
        check_declaration(replay(first), inputs, options)
    counts = first.only_writes and options.adjoint == "symplectic" and not transforming()
    if counts and not first_reason(firsts[1:], "not_replayable"):
        calls = Calls(functions, firsts, inputs)
        counters = calls.counters(inputs, options)
        first.not_replayable = counters.reason
    obstacles = [(each.role, x.not_replayable) for each, x in zip(user, firsts, strict=True) if x.not_replayable]
    if (fused := choice.by_recordings(firsts, obstacles)) and (found := _on_kernel(*fused, choice)):
        problem, results = found
    else:
        if (m.per_sample or m.scheme.iterates) and not transforming():
            for each, x in zip(user, firsts, strict=True):
                check_independent(each.role, each.function if x.untraceable else replay(x), x.inputs, m)
        problem, results = solve_recorded(functions, firsts, inputs, options, calls)
        choice.conclude(problem.stats, obstacles)
    if calls and counters and not counters.reason:
        calls.catch_up(counters, problem, inputs, results)
    return problem, results
