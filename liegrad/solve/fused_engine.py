"""The solver's one way into the fused back end. Numba is imported when the first rollout is made."""

import os
from array import array
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib import import_module
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from liegrad.groups import Group, Power
from liegrad.solve.engine import Gradients, Plan
from liegrad.solve.form import ACTIVATIONS, FusedForm, check_inputs
from liegrad.solve.step import RENORMALIZE_EVERY, Parts
from liegrad.solve.tableau import Tableau

# A rollout without a tape goes in calls of this size, which bounds the memory of step sizes and lets Ctrl-C through.
_SAMPLE_STEPS_A_CALL = 2**20
_JIT_DISABLED = os.environ.get("NUMBA_DISABLE_JIT", "") not in ("", "0")


@cache
def _fused() -> Any:
    return import_module("liegrad.fused")


def obstacle(form: FusedForm, state: Parts, controls: Tensor | None) -> str | None:
    """Why the kernel cannot compute with these tensors, if it cannot."""
    if _JIT_DISABLED:
        return "NUMBA_DISABLE_JIT is set"
    dtype = state[0].dtype
    held = () if controls is None else (controls,)
    for name, tensors in (("state", state), ("field", form.tensors()), ("controls", held)):
        for tensor in tensors:
            if not tensor.is_cpu:
                return f"it runs on the CPU, and a tensor of the {name} is on {tensor.device}"
            if tensor.dtype is not dtype:
                return f"the state is {dtype}, but a tensor of the {name} is {tensor.dtype}"
            if type(tensor) not in (Tensor, nn.Parameter) or tensor.layout is not torch.strided:
                return f"a tensor of the {name} is sparse or a subclass of Tensor"
    return None


def new_rollout(
    form: FusedForm, tableau: Tableau, retraction: str, batch: int, steps: Any, like: Tensor, controls: Tensor | None
) -> Any:
    """A `liegrad.fused.Rollout` for tensors that have no `obstacle`. ``steps`` is its intervals and outputs."""
    tensors = form.tensors()
    model = _model(
        form.group,
        tableau,
        retraction,
        form.inputs,
        form.columns if form.columns is None else tuple(form.columns),
        tuple(form.velocity),
        form.activation,
        (len(form.weights), len(form.biases)),
        (form.linear is not None, form.quadratic is not None, form.bias is not None),
        tuple([tensor.shape for tensor in tensors]),
    )
    check_inputs(0 if controls is None else controls.shape[-1], form.inputs)
    return _fused().Rollout(model, tensors, like, batch, *steps, controls)


@lru_cache(maxsize=128)
def _model(
    group: Group,
    tableau: Tableau,
    retraction: str,
    inputs: int,
    columns: tuple[int, ...] | None,
    velocity: tuple[int, ...],
    activation: str,
    counts: tuple[int, int],
    terms: tuple[bool, bool, bool],
    shapes: tuple[torch.Size, ...],
) -> Any:
    """The kernel's description of a form whose arrays fit together. It reads raw memory, so no other may reach it."""
    dim, entries = group.dim, sum(prod(factor.shape) for factor in group.factors) + inputs
    columns = tuple(range(entries)) if columns is None else columns
    for name, indices, bound in (("columns", columns, entries), ("velocity", velocity, len(columns))):
        if indices and not 0 <= min(indices) <= max(indices) < bound:
            raise ValueError(f"The fused form's {name} must lie between 0 and {bound - 1}, got {indices}.")
    if activation not in ACTIVATIONS:
        raise ValueError(f"Unknown activation {activation!r}. Choose one of {', '.join(ACTIVATIONS)}.")
    depth = counts[0]
    if depth != counts[1]:
        raise ValueError(f"The fused form has {depth} weights but {counts[1]} biases.")
    widths = (*map(prod, shapes[depth : 2 * depth - 1]), dim) if depth else ()
    optional = {"linear": (dim, len(columns)), "quadratic": (dim, len(velocity), len(velocity)), "bias": (dim,)}
    expected = [
        *(("weights", shape) for shape in zip(widths, (len(columns), *widths), strict=False)),
        *(("biases", (width,)) for width in widths),
        *(term for term, present in zip(optional.items(), terms, strict=True) if present),
    ]
    for (name, shape), found in zip(expected, shapes, strict=True):
        if found != shape:
            raise ValueError(f"The fused form's {name} should have shape {shape}, got {tuple(found)}.")
    parts = tuple((f.n, f.group.shape) if isinstance(f, Power) else (1, f.shape) for f in group.factors)
    method = tableau.a[: tableau.stages], tableau.b[: tableau.stages], tableau.order, retraction
    return _fused().Model(parts, inputs, columns, velocity, widths, activation, terms, *method, RENORMALIZE_EVERY)


class FusedEngine:
    """An `Engine` on the Numba kernel, for a form and tensors that have no `obstacle`."""

    def __init__(self, form: FusedForm, plan: Plan, controls: Tensor | None) -> None:
        self._form, self._plan, self._controls = form, plan, controls
        self._learn = any(tensor.requires_grad for tensor in form.tensors())
        self._rollout: Any = None  # made at the first step, when the batch is known
        self._totals: Tensor | None = None
        self._controls_bar: Tensor | None = None

    def advance(self, state: Parts, start: int, stop: int, outputs: Parts | None, record: bool) -> tuple[Parts, Any]:
        plan = self._plan
        batch = state[0].numel() // prod(plan.group.factors[0].shape)
        if self._rollout is None:
            steps = [array("q", x.astype(np.int64).tobytes()) for x in (plan.grid.interval, plan.grid.output)]
            method = plan.tableau, plan.retraction
            self._rollout = new_rollout(self._form, *method, batch, steps, plan.like, self._controls)
        end, tape = [x.new_empty(x.shape) for x in state], None
        length = stop - start if record else max(1, _SAMPLE_STEPS_A_CALL // max(1, batch))
        for first in range(start, stop, length):
            sizes = plan.sizes(first, min(first + length, stop))
            tape, _ = self._rollout.advance(state if first == start else end, first, sizes, outputs, end, record)
        return end, tape if record else None

    def retreat(self, tape: Any, start: int, stop: int, mu: Tensor, cotangents: Sequence[Tensor | None]) -> Tensor:
        if self._controls is not None and self._controls_bar is None:
            self._controls_bar = self._controls.new_zeros(self._controls.shape)
        if self._learn and self._totals is None:
            self._totals = self._rollout.new_totals()
        mu = mu.clone(memory_format=torch.contiguous_format)
        self._rollout.retreat(tape, mu, cotangents, self._controls_bar, self._totals)
        return mu

    def gradients(self) -> Gradients:
        totals, controls_bar = self._totals, self._controls_bar
        self._totals = self._controls_bar = None
        found = [None] * len(self._form.tensors()) if totals is None else self._rollout.gradients(totals)
        return Gradients(found, controls_bar)
