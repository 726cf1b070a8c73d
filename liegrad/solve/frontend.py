"""`odeint`: checks the arguments, chooses how to differentiate, and applies the Function."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from liegrad import internals
from liegrad.capture.jit import captured
from liegrad.capture.modes import full_precision, ordinary, own_graphs, tracked
from liegrad.capture.recording import Evaluation, record
from liegrad.groups import Element, Group
from liegrad.groups.exporting import exporting
from liegrad.groups.transforms import transforming
from liegrad.lowering.errors import RefusedValue
from liegrad.solve.arguments import checked_args, checked_controls, checked_field, checked_times
from liegrad.solve.backends import admission
from liegrad.solve.backends.choice import Choice
from liegrad.solve.charts import atlas_of
from liegrad.solve.engine import coordinates_like, first_inputs
from liegrad.solve.export.steps import exported_solve
from liegrad.solve.function import SymplecticAdjoint
from liegrad.solve.invariance import check_invariant
from liegrad.solve.options import Options, SolverStats, options_for
from liegrad.solve.problem import Inputs, Problem
from liegrad.solve.routes import Calls, Solved, solve_recorded
from liegrad.solve.starts import start_of
from liegrad.solve.tableau import Tableau
from liegrad.solve.variation import gradients


def odeint(
    field: Callable[..., Tensor],
    g0: Element,
    t: Tensor | Sequence[float],
    group: Group,
    *,
    method: str | Tableau = "rk4",
    retraction: str = "exp",
    step_size: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    controls: Tensor | None = None,
    args: Sequence[Any] = (),
    adjoint: str = "symplectic",
    checkpoints: int | None = None,
    backend: str = "auto",
    left_invariant: bool | Sequence[bool] = False,
    stats: SolverStats | None = None,
) -> Element:
    """Solve ġ = g·hat(field(t, g)) on a Lie group, with exact gradients.

    Args:
        field: `field(t, g, *args)`, or `field(t, g, u, *args)` with controls, returning `(*batch, group.dim)`.
            For a product it may return a tuple or dict like the state, and for `Rn` a tensor of the state's shape.
            Every tensor that it computes with gets its gradient: parameters, attributes, closures and `args` alike.
        g0: the start, `(*batch, …)` or a tuple for a product. It is projected onto the group, and refused if far off.
        t: the output times, `(T,)` or `(T, *batch)`; the field gets one row. They may decrease or repeat.
        group: the group of the state.
        method: "euler", "midpoint", "heun", "rk4", the adaptive "dopri5", or a `Tableau`.
        retraction: "exp" or "cayley".
        step_size: the largest step. With None, a fixed-step method takes one step for each interval of t.
        rtol, atol: an adaptive method's tolerances for the error of one step, in the algebra. By default they are
            1e-6 and 1e-8. A fixed-step method warns that it has no use for them, or for `max_steps`.
        max_steps: the most steps that an adaptive method may try in one interval of t. By default 10,000.
        controls: `(T − 1, *batch, m)`, each row held over its interval.
        args: further arguments of the field.
        adjoint: "symplectic" stores states; "autograd" backpropagates through the same steps and stores activations.
        checkpoints: keep at most this many states besides the output, and compute the others again in the backward.
        backend: "eager", "compiled", "fused", or "auto": fused where it can be, once the field has had some use.
        left_invariant: declares that the field does not depend on the state, or with one bool for each factor, on those
            factors. Their Df term is skipped, and a false declaration is an error.
        stats: filled with the counts of steps, rejected steps and field evaluations, the back end and the reason.

    Returns:
        The states `(T, *batch, …)`, starting with g0; a tuple of them for a product.

    Raises:
        SolverError: if the state blows up or an adaptive step fails.
    """
    settings = method, retraction, step_size, rtol, atol, max_steps, adjoint, checkpoints, backend, left_invariant
    if exporting():
        return exported_solve(field, g0, t, controls, args, options_for(group, *settings))
    # Under torch.compile the solve is one opaque call between two graphs: traced, its loop would be unrolled.
    solve = torch.compiler.disable(_solve) if torch.compiler.is_dynamo_compiling() else _solve
    return solve(field, g0, t, group, controls, args, stats, settings)


def _solve(
    field: Any, g0: Element, t: Any, group: Group, controls: Any, args: Any, stats: SolverStats | None, settings: Any
) -> Element:
    options = options_for(group, *settings)
    if internals.unsound():
        options = replace(options, adjoint="autograd", backend="eager", checkpoints=None)
    args = checked_args(args)
    g0 = start_of(group, g0 if admission.needless(group, g0) else group.admit(g0, "g0"))
    state, batch = group.split(g0), group.batch_shape(g0)
    like = coordinates_like(state)
    t = checked_times(t, batch, like)
    inputs = Inputs(t, checked_controls(controls, t, batch, like), state)
    function = checked_field(field, args, group, batch, like.dtype)
    choice = Choice(field, options, inputs)
    if (fused := choice.by_form(args)) and options.invariant:
        _check_declaration(function, inputs, options)
    problem, outputs = (fused and _solve_fused(*fused, choice)) or _solve_by_calls(function, args, choice)
    if stats is not None:
        vars(stats).update(vars(problem.stats))
    return group.join(outputs)


def _solve_fused(problem: Problem, tensors: Sequence[Tensor], choice: Choice) -> Solved | None:
    """None if the kernel has met a value that it leaves to PyTorch. The solve must then start again, eagerly."""
    inputs = choice.inputs._replace(tensors=tensors)
    try:
        if problem.differentiable:
            return problem, SymplecticAdjoint.apply(problem, *problem.keep(inputs))
        return problem, problem.forward(inputs)
    except RefusedValue as refused:
        choice.withdraw(f"it {refused}")
        return None


def _solve_by_calls(function: Callable[..., Tensor], args: Sequence[Any], choice: Choice) -> Solved:
    inputs, options = choice.inputs, choice.options
    if len(inputs.t) == 1:  # no step, and so no evaluation
        problem = Problem(options, None)
        choice.conclude(problem.stats)
        return problem, problem.backprop(inputs, function)
    recorder = partial(captured, choice.field, args, options.method) if options.adjoint == "symplectic" else record
    # Forward mode is taken from the recording's graph, so it needs one under no_grad too.
    with torch.enable_grad() if transforming() else nullcontext():
        first = recorder(function, *first_inputs(inputs), spared=2, differentiated=bool(options.invariant))
    if options.invariant and first.untraceable is None and not transforming():
        _check_declaration(_replay(first), inputs, options)
    calls = counters = None
    if first.only_writes and options.adjoint == "symplectic" and not transforming():
        calls = Calls(function, first, inputs)
        counters = calls.counters(inputs, options)
        first.not_replayable = counters.reason
    if (fused := choice.by_recording(first)) and (solved := _solve_fused(*fused, choice)):
        problem, outputs = solved
    else:
        problem, outputs = solve_recorded(function, first, inputs, options, calls)
        choice.conclude(problem.stats, first)
    if calls and counters and not counters.reason:
        calls.catch_up(counters, problem, outputs)
    return problem, outputs


def _replay(first: Evaluation) -> Callable[..., Tensor]:
    """The first evaluation at other inputs, without a call that the field could notice."""
    tensors = [x.detach() for x in first.tensors]
    return lambda *inputs: first.recording([*map(ordinary, tensors)], first.numbers, *inputs, draws=first.draws)


def _check_declaration(function: Callable[..., Tensor], inputs: Inputs, options: Options) -> None:
    """Catch a false `left_invariant` before the solve, at a state in general position. The backward checks too."""
    group, like = options.group, coordinates_like(inputs.state)
    with torch.inference_mode(False), torch.enable_grad(), own_graphs():
        t, u = (x if x is None else ordinary(x).detach() for x in first_inputs(inputs)[:2])
        state = [ordinary(x).detach() for x in inputs.state]
        w = torch.arange(1, group.dim + 1, dtype=like.dtype, device=like.device).sin()
        with full_precision(like.device):
            moved = group.split(group.compose(group.exp(w / 3), group.join(state)))
        state = [
            tracked(x if declared else own) for x, own, declared in zip(moved, state, options.invariant, strict=True)
        ]
        xi = function(t, u, *state)
        grads = gradients([xi], state, [w.expand_as(xi)], create_graph=False)
        check_invariant(atlas_of(group, options.retraction, options.tableau.order), options.invariant, state, grads, w)


SymplecticAdjoint.front_end = odeint
