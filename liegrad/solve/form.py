"""A form that a field can declare, and how it is recognised as still having it.

The kernel runs it as it runs any recording. But a form need not be recorded at each solve, which at small batches takes
longer than the solve does.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from math import prod
from types import BuiltinFunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from liegrad.capture.declarations import why_undeclared
from liegrad.groups import Element, Group, Power, Torus

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"tanh": torch.tanh, "silu": functional.silu}


def flatten_state(group: Group, g: Element, u: Tensor | None = None, inputs: int = 0) -> Tensor:
    """The entries of each factor of ``g``, row by row, followed by the ``inputs`` held controls ``u``: (*batch, n).

    A complex entry gives its real part and then its imaginary part. A torus gives its cosines and then its sines.
    """
    check_inputs(0 if u is None else u.shape[-1], inputs)
    pieces = []
    for factor, part in zip(group.factors, group.split(g), strict=True):
        entries = part.flatten(-len(factor.shape))
        if is_torus(factor):
            entries = torch.cat([entries.cos(), entries.sin()], -1)
        # Not view_as_real, whose backward fails for one sample after an odd number of entries.
        pieces.append(torch.stack([entries.real, entries.imag], -1).flatten(-2) if entries.is_complex() else entries)
    if u is not None:
        pieces.append(u)
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)


def is_torus(factor: Group) -> bool:
    """Whether the factor's elements are angles."""
    return isinstance(factor.group if isinstance(factor, Power) else factor, Torus)


def check_inputs(given: int, expected: int) -> None:
    """Refuse controls whose width is not the one that the field was built for."""
    if given != expected:
        got = f"controls of width {given}" if given else "no controls"
        raise ValueError(
            f"The field was built with inputs={expected} but got {got}. "
            f"Pass controls of shape (len(t) - 1, *batch, inputs), or build the field with inputs={given}."
        )


@dataclass(frozen=True, eq=False)
class FusedForm:
    """The field ξ = MLP(x) + A x + Q(v, v) + b. Any of the terms may be left out.

    Attributes:
        group: the group of the state; ξ is (*batch, group.dim).
        inputs: the width of the held controls.
        weights, biases: the layers of the MLP, (out, in) and (out,) each. The last has no activation.
        activation: "tanh" or "silu".
        linear: A, (group.dim, len(x)).
        quadratic: Q, (group.dim, len(v), len(v)), with Q(v, v)ᵢ = Σ Qᵢⱼₖ vⱼ vₖ.
        bias: b, (group.dim,).
        columns: the entries that make up x, counted in the flattened factors of the state (each row by row) followed
            by the controls. None takes all. A field is invariant when it names invariant entries only.
        velocity: the entries of x that make up v.
    """

    group: Group
    inputs: int = 0
    weights: tuple[Tensor, ...] = ()
    biases: tuple[Tensor, ...] = ()
    activation: str = "tanh"
    linear: Tensor | None = None
    quadratic: Tensor | None = None
    bias: Tensor | None = None
    columns: tuple[int, ...] | None = None
    velocity: tuple[int, ...] = ()

    def tensors(self) -> tuple[Tensor, ...]:
        """The weights, the biases, and those of A, Q and b that are present, in this order."""
        terms = [term for term in (self.linear, self.quadratic, self.bias) if term is not None]
        return (*self.weights, *self.biases, *terms)

    def with_tensors(self, tensors: Sequence[Tensor]) -> "FusedForm":
        """The same form on other tensors, given in the order of `tensors`."""
        depth = len(self.weights)
        rest = iter(tensors[2 * depth :])
        return replace(
            self,
            weights=tuple(tensors[:depth]),
            biases=tuple(tensors[depth : 2 * depth]),
            linear=None if self.linear is None else next(rest),
            quadratic=None if self.quadratic is None else next(rest),
            bias=None if self.bias is None else next(rest),
        )

    def outline(self) -> Hashable:
        """Equal for two forms that are the same function of their tensors."""
        terms = len(self.weights), self.linear is None, self.quadratic is None, self.bias is None
        tensors = tuple([(x.shape, x.dtype, x.requires_grad) for x in self.tensors()])
        columns = self.columns if self.columns is None else tuple(self.columns)
        return self.inputs, self.activation, columns, tuple(self.velocity), terms, tensors

    def check(self, controls: Tensor | None) -> None:
        """Refuse arrays that do not fit together."""
        dim, depth, velocity = self.group.dim, len(self.weights), self.velocity
        entries = sum(prod(x.shape) * (1 + (x.is_complex or is_torus(x))) for x in self.group.factors) + self.inputs
        columns = range(entries) if self.columns is None else self.columns
        for name, indices, bound in (("columns", columns, entries), ("velocity", velocity, len(columns))):
            if indices and not 0 <= min(indices) <= max(indices) < bound:
                raise ValueError(f"The fused form's {name} must lie between 0 and {bound - 1}, got {indices}.")
        if self.activation not in ACTIVATIONS:
            raise ValueError(f"Unknown activation {self.activation!r}. Choose one of {', '.join(ACTIVATIONS)}.")
        if depth != len(self.biases):
            raise ValueError(f"The fused form has {depth} weights but {len(self.biases)} biases.")
        widths = (*(x.numel() for x in self.biases[:-1]), dim) if depth else ()
        optional = {"linear": (dim, len(columns)), "quadratic": (dim, len(velocity), len(velocity)), "bias": (dim,)}
        expected = [
            *(("weights", shape) for shape in zip(widths, (len(columns), *widths), strict=False)),
            *(("biases", (width,)) for width in widths),
            *(term for term in optional.items() if getattr(self, term[0]) is not None),
        ]
        for (name, shape), x in zip(expected, self.tensors(), strict=True):
            if x.shape != shape:
                raise ValueError(f"The fused form's {name} should have shape {shape}, got {tuple(x.shape)}.")
        check_inputs(0 if controls is None else controls.shape[-1], self.inputs)

    def evaluate(
        self, tensors: Sequence[Tensor], which: int, key: Any, t: Tensor, u: Tensor | None, *state: Tensor
    ) -> Tensor:
        """The form as the `Functions` of a solve."""
        return self.with_tensors(tensors)(t, self.group.join(state), u)

    def __call__(self, t: Tensor, g: Element, u: Tensor | None = None) -> Tensor:
        """Evaluate the form in plain PyTorch, as a field: (*batch, group.dim)."""
        x = flatten_state(self.group, g, u, self.inputs)
        if self.columns is not None:
            x = x[..., list(self.columns)]
        if self.weights:
            xi = functional.linear(x, self.weights[0], self.biases[0])
            for weight, bias in zip(self.weights[1:], self.biases[1:], strict=True):
                xi = functional.linear(ACTIVATIONS[self.activation](xi), weight, bias)
        else:
            xi = x.new_zeros(*x.shape[:-1], self.group.dim)
        if self.linear is not None:
            xi = xi + functional.linear(x, self.linear)
        if self.quadratic is not None:
            xi = xi + quadratic_term(self.quadratic, x[..., list(self.velocity)])
        return xi if self.bias is None else xi + self.bias


class GridForm(NamedTuple):
    """A field whose samples are the sites of periodic grids, and which reads their neighbours by `torch.roll`.

    It is lowered on a tiny grid, so that takes neither time nor memory that grows with the real one.

    Attributes:
        group: of one site.
        axes: how many of the batch's last axes make up a grid.
        formula: for the shape of a grid, a hashable `function(tensors, t, *state)` that is pure and takes any shape.
            For a flow it has `with_divergence` too, of the same arguments.
    """

    group: Group
    axes: int
    tensors: tuple[Tensor, ...]
    formula: Callable[[tuple[int, ...]], Any]


def quadratic_term(coefficients: Tensor, v: Tensor) -> Tensor:
    """Σ Qᵢⱼₖ vⱼ vₖ for Q of shape (d, n, n) and v of shape (*batch, n): (*batch, d)."""
    return functional.linear((v.unsqueeze(-1) * v.unsqueeze(-2)).flatten(-2), coefficients.flatten(1))


def form_of(field: Any, group: Group) -> FusedForm | GridForm | str:
    """The fused form of ``field`` on ``group``, or the reason why it has none."""
    if torch.is_autocast_enabled("cpu"):
        return "it computes in float32 or float64, and autocast is on"
    if isinstance(field, FusedForm):
        form = field
    else:
        if reason := why_undeclared(field, "fused_form") or _patched_function():
            return reason
        try:
            form = field.fused_form(group)
        except ValueError as error:
            return str(error)
    if form.group is not group and form.group != group:
        return f"the field was built for {form.group!r}, not for {group!r}"
    return form


def _patched_function() -> str | None:
    """A form stands for layers that call PyTorch's own functions, which quantisation and LoRA tools may replace."""
    compiled = type(functional.linear) is type(torch.tanh) is BuiltinFunctionType
    if compiled and getattr(functional.silu, "__globals__", None) is vars(functional):
        return None
    return "one of PyTorch's functions linear, tanh and silu has been replaced"
