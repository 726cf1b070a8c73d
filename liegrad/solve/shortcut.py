"""The commonest fused solve, one step for each interval of t, with as little Python around the kernel as will do.

The general route spends several times as long on checks and bookkeeping as the kernel spends on a small solve. Here the
kernel checks that the start is on the group and that the end is finite. Whatever is unusual or wrong is handed back to
the general route, which serves it or says why not.
"""

from array import array
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch._functorch.utils import unwrap_dead_wrappers

from liegrad.groups import Element
from liegrad.groups.transforms import transforming
from liegrad.solve.engine import Evaluate
from liegrad.solve.form import FusedForm, form_of
from liegrad.solve.function import SymplecticAdjoint
from liegrad.solve.fused_engine import new_rollout, obstacle
from liegrad.solve.options import Options, SolverStats
from liegrad.solve.problem import Inputs, Problem

# `Function.apply` without its binding of default arguments, of which there are none.
_apply = super(torch.autograd.Function, SymplecticAdjoint).apply  # type: ignore[misc]


def solve_directly(
    field: Any, g0: Element, t: Any, controls: Any, args: Any, options: Options, stats: SolverStats | None
) -> Element | None:
    """The result of `odeint`, or None if this solve must take the general route."""
    if (
        options.backend not in ("auto", "fused")
        or options.adjoint != "symplectic"
        or options.step_size
        or options.checkpoints
        or options.invariant
        or options.adaptive
        or type(args) is not tuple
        or args
        or not (hasattr(type(field), "fused_form") or isinstance(field, FusedForm))
        or transforming()
    ):
        return None
    group = options.group
    try:
        state = group.split(g0)
    except TypeError:
        return None
    batch = _batch(options, t, controls, state)
    form = "" if batch is None else form_of(field, group)
    if batch is None or isinstance(form, str) or obstacle(form, state, controls):
        return None
    recording, tensors = torch.is_grad_enabled(), form.tensors()
    if recording and True in [x.requires_grad for x in state]:
        state = group.split(group.admit(g0, "g0"))  # for the derivatives of the projection
    flat = unwrap_dead_wrappers((t, controls, *state, *tensors))
    wanted = recording and True in [x is not None and x.requires_grad for x in flat]
    problem = _DirectProblem(options, form.evaluate if wanted else None, form)
    problem.batch = batch
    outputs = _apply(problem, *flat) if wanted else problem.forward(problem.unflatten(flat))
    if not problem.sound:
        return None
    if stats is not None:
        steps = len(t) - 1
        vars(stats).update(vars(problem.stats), steps=steps, evaluations=steps * options.tableau.stages)
    return group.join(outputs)


def _batch(options: Options, t: Any, controls: Any, state: Sequence[Any]) -> torch.Size | None:
    """The batch shape, if the start, the times and the controls are tensors that plainly fit together."""
    batch: Any = None
    for factor, x in zip(options.group.factors, state, strict=True):
        if not isinstance(x, Tensor):
            return None
        shape, axes = x.shape, len(factor.shape)
        batch = shape[:-axes] if batch is None else batch
        if shape != batch + factor.shape:
            return None
    dtype = state[0].dtype
    if type(t) is not Tensor or not t.is_cpu or t.requires_grad or dtype not in (torch.float32, torch.float64):
        return None
    times = t.shape
    if not times or times[0] < 2 or times[1:] not in ((), batch) or t.dtype not in (dtype, torch.float64) or 0 in batch:
        return None
    if controls is not None and (not isinstance(controls, Tensor) or controls.shape[:-1] != (times[0] - 1, *batch)):
        return None
    return batch


@lru_cache(maxsize=16)
def _one_step_each(intervals: int) -> tuple[array, array]:
    return array("q", range(intervals)), array("q", range(1, intervals + 1))


class _DirectProblem(Problem):
    """A `Problem` whose forward and adjoint are one sweep of the kernel each. Higher derivatives are inherited."""

    batch: torch.Size
    sound = False

    def forward(self, inputs: Inputs, evaluate: Evaluate | None = None) -> tuple[Tensor, ...]:
        t, controls, state, _ = inputs
        times, like, options = t.shape[0], state[0], self.options
        assert self.form is not None
        if controls is not None and self.differentiable:
            controls = controls.clone()  # the backward differentiates the solve that was run
        self._solved = Inputs(None, controls, state)
        self._rollout = new_rollout(
            self.form,
            options.tableau,
            options.retraction,
            self.batch.numel(),
            _one_step_each(times - 1),
            like,
            controls,
        )
        alike = t.dtype is like.dtype  # or else subtract first, so that large stamps lose nothing
        sizes = t if alike else t.diff(1, 0).to(like.dtype)
        outputs = tuple([x.new_empty((times, *x.shape)) for x in state])
        self._tape, self.sound = self._rollout.advance(
            state, 0, sizes, outputs, None, self.differentiable, differences=alike, wary=True
        )
        return outputs

    def adjoint(self, cotangents: Sequence[Tensor | None], needs: Inputs) -> Inputs:
        assert self._solved is not None
        group, rollout, (_, controls, state, _) = self.options.group, self._rollout, self._solved
        mu = state[0].new_zeros((*self.batch, group.dim)) if True in needs.state else None
        controls_bar = controls.new_zeros(controls.shape) if needs.controls else None
        totals = rollout.new_totals() if True in needs.tensors else None
        rollout.retreat(self._tape, mu, cotangents, controls_bar, totals)
        state_bar = [None] * len(state) if mu is None else self._start_gradients(mu, cotangents)
        tensors_bar = [None] * len(needs.tensors) if totals is None else rollout.gradients(totals)
        return Inputs(None, controls_bar, state_bar, tensors_bar)
