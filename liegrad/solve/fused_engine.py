"""The solver's one way into the fused back end. Numba is imported when the first engine is made."""

from collections.abc import Sequence
from math import prod
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.groups import Power
from liegrad.solve.engine import Gradients, Plan
from liegrad.solve.form import ACTIVATIONS, FusedForm, check_inputs
from liegrad.solve.step import RENORMALIZE_EVERY, Parts

# A rollout without a tape goes in calls of this size, which bounds the memory of step sizes and lets Ctrl-C through.
_SAMPLE_STEPS_A_CALL = 2**20


def obstacle(form: FusedForm, state: Parts, controls: Tensor | None) -> str | None:
    """Why the kernel cannot compute with these tensors, if it cannot."""
    dtype = state[0].dtype
    held = () if controls is None else (controls,)
    for name, tensors in (("state", state), ("field", form.tensors()), ("controls", held)):
        for tensor in tensors:
            if not tensor.is_cpu:
                return f"it runs on the CPU, and a tensor of the {name} is on {tensor.device}"
            if tensor.dtype != dtype:
                return f"the state is {dtype}, but a tensor of the {name} is {tensor.dtype}"
            if type(tensor) not in (Tensor, nn.Parameter) or tensor.layout != torch.strided:
                return f"a tensor of the {name} is sparse or a subclass of Tensor"
    return None


def _checked_columns(form: FusedForm) -> tuple[int, ...]:
    """The columns of a form whose arrays fit together. The kernel reads raw memory, so nothing else may reach it."""
    dim, entries = form.group.dim, sum(prod(factor.shape) for factor in form.group.factors) + form.inputs
    columns = tuple(range(entries) if form.columns is None else form.columns)
    for name, indices, bound in (("columns", columns, entries), ("velocity", form.velocity, len(columns))):
        if indices and not 0 <= min(indices) <= max(indices) < bound:
            raise ValueError(f"The fused form's {name} must lie between 0 and {bound - 1}, got {indices}.")
    if form.activation not in ACTIVATIONS:
        raise ValueError(f"Unknown activation {form.activation!r}. Choose one of {', '.join(ACTIVATIONS)}.")
    if len(form.weights) != len(form.biases):
        raise ValueError(f"The fused form has {len(form.weights)} weights but {len(form.biases)} biases.")
    widths, n = [len(columns), *(bias.numel() for bias in form.biases[:-1]), dim], len(form.velocity)
    arrays: list[tuple[str, Tensor | None, tuple[int, ...]]] = [
        ("linear", form.linear, (dim, len(columns))),
        ("quadratic", form.quadratic, (dim, n, n)),
        ("bias", form.bias, (dim,)),
    ]
    for weight, bias, before, after in zip(form.weights, form.biases, widths, widths[1:], strict=False):
        arrays += [("weights", weight, (after, before)), ("biases", bias, (after,))]
    for name, tensor, shape in arrays:
        if tensor is not None and tensor.shape != shape:
            raise ValueError(f"The fused form's {name} should have shape {shape}, got {tuple(tensor.shape)}.")
    return columns


class FusedEngine:
    """An `Engine` on the Numba kernel, for a form and tensors that have no `obstacle`."""

    def __init__(self, form: FusedForm, plan: Plan, controls: Tensor | None) -> None:
        from liegrad.fused import Model

        check_inputs(0 if controls is None else controls.shape[-1], form.inputs)
        tableau = plan.tableau
        self._model = Model(
            parts=tuple((f.n, f.group.shape) if isinstance(f, Power) else (1, f.shape) for f in plan.group.factors),
            inputs=form.inputs,
            columns=_checked_columns(form),
            velocity=tuple(form.velocity),
            widths=tuple(bias.numel() for bias in form.biases),
            activation=form.activation,
            terms=(form.linear is not None, form.quadratic is not None, form.bias is not None),
            a=tableau.a[: tableau.stages],
            b=tableau.b[: tableau.stages],
            order=tableau.order,
            retraction=plan.retraction,
            period=RENORMALIZE_EVERY,
        )
        self._plan, self._tensors, self._controls = plan, form.tensors(), controls
        self._learn = any(tensor.requires_grad for tensor in self._tensors)
        self._rollout: Any = None  # made at the first step, when the batch is known
        self._controls_bar: Tensor | None = None

    def advance(self, state: Parts, start: int, stop: int, outputs: Parts | None, record: bool) -> tuple[Parts, Any]:
        from liegrad.fused import Rollout

        plan = self._plan
        batch = state[0].numel() // prod(plan.group.factors[0].shape)
        if self._rollout is None:
            steps = plan.grid.interval, plan.grid.output
            self._rollout = Rollout(self._model, self._tensors, plan.like.dtype, batch, *steps, self._controls)
        if record:
            return self._rollout.advance(state, start, plan.sizes(start, stop), outputs, True)
        length = max(1, _SAMPLE_STEPS_A_CALL // max(1, batch))
        for first in range(start, stop, length):
            state, _ = self._rollout.advance(state, first, plan.sizes(first, min(first + length, stop)), outputs, False)
        return state, None

    def retreat(self, tape: Any, start: int, stop: int, mu: Tensor, cotangents: Sequence[Tensor | None]) -> Tensor:
        if self._controls is not None and self._controls_bar is None:
            self._controls_bar = self._controls.new_zeros(self._controls.shape)
        return self._rollout.retreat(tape, mu, cotangents, self._controls_bar, self._learn)

    def gradients(self) -> Gradients:
        controls_bar, self._controls_bar = self._controls_bar, None
        if self._rollout is None or not self._learn:
            return Gradients([None] * len(self._tensors), controls_bar)
        return Gradients(self._rollout.gradients(), controls_bar)
