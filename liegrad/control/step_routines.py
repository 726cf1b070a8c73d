"""One step of a recorded field, and its derivatives, as routines for one sample. The kernel and the C file run these.

The variables are the time "t" at which the step starts, its size "h", the controls "u" and the state's parts "g0",
"g1", …, which a routine replaces. The variation of "x" is "d x", and that of the state in the group's coordinates is
"eta".
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad import internals
from liegrad.capture.modes import tracked
from liegrad.capture.recording import Evaluation
from liegrad.groups import Group, retraction
from liegrad.lowering.errors import Unlowerable
from liegrad.lowering.routine import Common, Lowering, Routine, lower
from liegrad.lowering.splitting import split
from liegrad.solve.charts import atlas_of
from liegrad.solve.options import check_choice, checked_step_size
from liegrad.solve.step import Parts, linearize, step, tangent_step
from liegrad.solve.tableau import METHODS, Tableau, tableau_of

_ROUNDINGS = 10  # a start that is within so many of the group needs no projection
_UNDERSTOOD = ("method", "retraction", "step_size", "backend", "adjoint", "checkpoints", "stats")


class Method(NamedTuple):
    """What the routines depend on besides the field. With `remembers`, a step puts its controls in the last factor."""

    group: Group
    tableau: Tableau
    retraction: str
    remembers: bool = False


def method_of(group: Group, options: Mapping[str, Any], remembers: bool = False) -> Method | str:
    """The fixed-step method that these options of `odeint` ask for, or why only `odeint` itself can serve them."""
    name, chart = options.get("method", "rk4"), options.get("retraction", "exp")
    check_choice("backend", backend := options.get("backend", "auto"), ("auto", "eager", "compiled", "fused"))
    check_choice("adjoint", options.get("adjoint", "symplectic"), ("symplectic", "autograd"))
    retraction(group, chart)
    if backend in ("eager", "compiled"):
        return f"backend={backend!r} was asked for"
    if not (isinstance(name, Tableau) or name in [*METHODS]) or tableau_of(name).embedded is not None:
        return "the method is not an explicit one with fixed steps"
    if others := [key for key in options if key not in _UNDERSTOOD]:
        return f"the option {others[0]} was given"
    return Method(group, tableau_of(name), chart, remembers)


def steps_over(dt: float, step_size: float | None) -> int:
    """The fewest equal steps over dt that are no longer than `step_size`. Rounding adds none."""
    longest = checked_step_size(step_size)
    return 1 if longest is None else max(1, math.ceil(abs(dt) / longest * (1 - 1e-6)))


class Lowered(NamedTuple):
    """A step as routines.

    Attributes:
        advance: takes the step. If there is a `push`, it also gives the numbers that this needs.
        push: takes one variation through that step.
        doubt: tells whether a start may need a projection. None for a group without a formula for that.
        blown_up: tells whether a state is not finite.
    """

    lowering: Lowering
    advance: Routine
    push: Routine | None
    doubt: Routine | None
    blown_up: Routine


class StepRoutines:
    """Lowers each kind of step when it is first asked for, which raises `Unlowerable` with the reason if it cannot.

    Args:
        first: a replayable recording of `field(t, u, *state)`.

    Attributes:
        tensors: copies of the recording's tensors, and then its Python numbers, which the routines compute with.
    """

    def __init__(self, method: Method, first: Evaluation) -> None:
        self.method, self._recording, self._count = method, first.recording, len(first.tensors)
        self._atlas = atlas_of(method.group, method.retraction, method.tableau.order)
        t, u, *state = (x if x is None else x.detach() for x in first.inputs)
        assert t is not None
        self._t, self._u, self.names = t, u, [f"g{i}" for i in range(len(state))]
        self._g: dict[str, Any] = dict(zip(self.names, state, strict=True))
        self.batch, self.dtype = method.group.batch_shape(method.group.join([*self._g.values()])), t.dtype
        self.inputs = 0 if u is None else u.shape[-1]
        self.tensors = [*(x.detach().clone() for x in first.tensors), *map(t.new_tensor, first.numbers)]

    @cached_property
    def plain(self) -> Lowered:
        """The step alone."""
        return self._lower(self._plain, {}, ())

    @cached_property
    def on_group(self) -> Lowered:
        """With the variational equation, from "eta" and "d u" to "eta"."""
        eta = self._t.new_zeros(*self.batch, self.method.group.dim)
        return self._lower(self._on_group, {"eta": eta, "d u": self._u}, ["eta"])

    @cached_property
    def on_entries(self) -> Lowered:
        """With the derivative of the step's arithmetic in the stored entries, which holds off the group too."""
        entries = {f"d {name}": x for name, x in self._g.items()}
        return self._lower(self._on_entries, {"d t": self._shared(self._t), "d u": self._u, **entries}, [*entries])

    def _shared(self, x: Tensor) -> Any:
        return x if self._t.dim() else Common(x)

    def _lower(self, function: Callable[..., Any], directions: dict[str, Any], pushed: Sequence[str]) -> Lowered:
        t = self._t
        given = {"t": self._shared(t), "h": self._shared(t.new_zeros(*t.shape, 1)), "u": self._u, **self._g}

        def build(lowering: Lowering) -> Lowered:
            whole, doubt = lowering.routine(function, **given, **directions), None
            with suppress(Unlowerable):
                doubt = lowering.routine(self._doubt, **self._g)
            advance, push = split(whole, directions, pushed) if pushed else (whole, None)
            return Lowered(lowering, advance, push, doubt, lowering.routine(self._blown_up, **self._g))

        return internals.in_plain_mode(lambda: lower(build, self.tensors, self.batch, self.dtype)[1])

    def _step(self, tensors: Parts, given: Mapping[str, Any]) -> tuple[dict[str, Tensor], list[Tensor], list[Any]]:
        """The next state by name, the ξᵢ, and each evaluation of the field with its graph and its arguments."""
        t, h, u, tableau, evaluations = given["t"], given["h"], given["u"], self.method.tableau, []

        def field(i: int, state: Parts) -> Tensor:
            at = [tracked(x) for x in (torch.add(t, h.squeeze(-1), alpha=tableau.c[i]), u, *state)]
            whole = torch.is_grad_enabled()
            with torch.enable_grad():
                xi = self._recording(tensors[: self._count], tensors[self._count :], *at)
            evaluations.append((xi, at[1:]))
            return xi if whole else xi.detach()

        end, velocities, _ = step(self._atlas, tableau, field, h, [given[x] for x in self.names], tableau.stages)
        end = [chart.group.renormalize(x) for chart, x in zip(self._atlas.charts, end, strict=True)]
        return (
            dict(zip(self.names, [*end[:-1], u] if self.method.remembers else end, strict=True)),
            velocities,
            evaluations,
        )

    def _plain(self, tensors: Parts, **given: Any) -> Any:
        return self._step(tensors, given)[0], []

    def _on_group(self, tensors: Parts, **given: Any) -> Any:
        atlas, tableau, h, du = self._atlas, self.method.tableau, given["h"], given["d u"]
        end, velocities, evaluations = self._step(tensors, given)

        def push_field(i: int, state: Parts, d_state: Parts) -> Tensor:
            xi, at = evaluations[i]
            return h * _along([xi], at, [du, *d_state])[0]

        frames = linearize(atlas, tableau, h, [given[name] for name in self.names], velocities)
        eta = tangent_step(atlas, tableau, push_field, *frames, atlas.split(given["eta"]))
        return end | {"eta": atlas.join([*eta[:-1], du] if self.method.remembers else eta)}, []

    def _on_entries(self, tensors: Parts, **given: Any) -> Any:
        moving = {name: tracked(given[name]) for name in ("t", "u", *self.names)}
        with torch.enable_grad():
            end = self._step(tensors, given | moving)[0]
        pushed = _along([*end.values()], [*moving.values()], [given[f"d {name}"] for name in moving])
        return end | {f"d {name}": x for name, x in zip(self.names, pushed, strict=True)}, []

    def _doubt(self, tensors: Parts, **g: Tensor) -> Any:
        group = self.method.group
        return {"doubt": ~(group.defect(group.join([*g.values()])) <= _ROUNDINGS * torch.finfo(self.dtype).eps)}, []

    def _blown_up(self, tensors: Parts, **g: Tensor) -> Any:
        entries = [x.abs().reshape(*self.batch, -1) for x in g.values()]
        return {"blown up": ~(torch.cat(entries, -1).sum(-1) < math.inf)}, []


def _along(outputs: Sequence[Tensor], inputs: Sequence[Any], directions: Sequence[Any]) -> list[Tensor]:
    """The derivative of the outputs along the directions, as the transpose of their backward. An input may be None."""
    moving = [(x, dx) for x, dx in zip(inputs, directions, strict=True) if x is not None]
    probes = [torch.ones_like(y, requires_grad=True) for y in outputs]
    with torch.enable_grad():
        pulled = _pulled([*zip(outputs, probes, strict=True)], [x for x, _ in moving], create_graph=True)
        return _pulled([*zip(pulled, (dx for _, dx in moving), strict=True)], probes, create_graph=False)


def _pulled(pairs: Sequence[tuple[Tensor, Tensor]], inputs: Sequence[Tensor], create_graph: bool) -> list[Tensor]:
    found: Sequence[Tensor | None] = [None] * len(inputs)
    if varying := [pair for pair in pairs if pair[0].requires_grad]:
        outputs, cotangents = zip(*varying, strict=True)
        found = torch.autograd.grad(outputs, inputs, cotangents, True, create_graph, allow_unused=True)
    return [torch.zeros_like(x) if grad is None else grad for x, grad in zip(inputs, found, strict=True)]
