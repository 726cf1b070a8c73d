"""What a back end is given, and what it must do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Protocol, TypeAlias

import torch
from torch import Tensor

from liegrad import internals
from liegrad.groups import Group
from liegrad.solve.charts import Atlas, atlas_of
from liegrad.solve.grid import Grid
from liegrad.solve.step import Parts
from liegrad.solve.tableau import Tableau

Evaluate: TypeAlias = Callable[..., Tensor]
"""`evaluate(key, t, u, *state)`: the field. The key, (step, stage), says which evaluation of the solve this is."""

Field: TypeAlias = Callable[..., Tensor]
"""`field(tensors, key, t, u, *state)`: the field as a pure function of its tensors, for a backward pass to repeat."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The steps of one solve. `t` keeps its own precision and device; `like` has those of the coordinates."""

    group: Group
    tableau: Tableau
    retraction: str
    grid: Grid
    t: Tensor
    like: Tensor

    @property
    def atlas(self) -> Atlas:
        return atlas_of(self.group, self.retraction, self.tableau.order)

    def sizes(self, start: int, stop: int) -> Tensor:
        """The step sizes `(stop − start,)`, or `(stop − start, *batch)` with a grid per sample."""
        return self.cast(self.grid.sizes(self.t, start, stop))

    def times(self, start: int, stop: int) -> Tensor:
        """The stage times `(stop − start, stages)`, or `(stop − start, stages, *batch)`."""
        return self.cast(self.grid.times(self.t, start, stop, self.tableau.c))

    def time_gradient(self, start: int, stop: int, for_times: Tensor, for_sizes: Tensor) -> Tensor:
        """Carry the gradients of those stage times and step sizes, both linear in t, to t."""
        with torch.enable_grad():
            plan = replace(self, t=self.t.detach().requires_grad_())
            linear = plan.times(start, stop), plan.sizes(start, stop)
        return torch.autograd.grad(linear, plan.t, (for_times, for_sizes))[0]

    def cast(self, x: Tensor) -> Tensor:
        """Times as the state has them. Differences are taken before this, so that large stamps lose nothing."""
        like = self.like
        return x if x.dtype is like.dtype and x.device == like.device else x.to(like.dtype).to(like.device)


class Inputs(NamedTuple):
    """The tensors of a solve, or something for each of them. `tensors` are those that the field computes with."""

    t: Any
    controls: Any
    state: Sequence[Any]
    tensors: Sequence[Any] = ()

    def flat(self) -> tuple[Any, ...]:
        return (self.t, self.controls, *self.state, *self.tensors)

    def copied(self) -> tuple[Any, ...]:
        """`flat`, as copies with history: any derivative is of the solve that was run, whatever changes later."""
        return tuple([x if x is None else x.clone() for x in self.flat()])


def first_inputs(inputs: Inputs) -> tuple[Any, ...]:
    """t, u and the state, as the first evaluation of the field gets them."""
    u = None if inputs.controls is None else inputs.controls[0]
    return inputs.t[0].to(inputs.state[0].device, inputs.state[0].dtype.to_real()), u, *inputs.state


class Gradients(NamedTuple):
    """What an adjoint sweep gathers besides μ. None is zero."""

    tensors: Sequence[Tensor | None]
    controls: Tensor | None
    t: Tensor | None = None


class Engine(Protocol):
    """Runs any range of a plan's steps, forward or backward. A state is one tensor `(*batch, …)` for each factor."""

    def advance(self, state: Parts, start: int, stop: int, outputs: Parts | None, record: bool) -> tuple[Parts, Any]:
        """Take the steps start … stop − 1. Return the state after them and, if `record`, a tape for `retreat`.

        A step that ends on t[i] writes its state to `outputs[factor][i]`.
        """

    def retreat(self, tape: Any, start: int, stop: int, mu: Tensor, cotangents: Sequence[Tensor | None]) -> Tensor:
        """Carry μ `(*batch, dim)` back over those steps, gathering gradients. The tape is left as it was.

        Before going back over a step that ends on t[i], add the covector of `cotangents[factor][i]`.
        """

    def gradients(self) -> Gradients:
        """What the retreats since the last call have gathered."""


def coordinates_like(state: Parts) -> Tensor:
    """An empty tensor with the dtype and device of the state's coordinates."""
    return _empty(state[0].dtype, state[0].device)


@cache
def _empty(dtype: torch.dtype, device: torch.device) -> Tensor:
    return internals.in_plain_mode(lambda: torch.empty(0, dtype=dtype.to_real(), device=device))
