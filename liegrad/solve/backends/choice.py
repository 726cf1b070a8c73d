"""Whether the kernel serves a solve, and if it does not, why."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from torch import Tensor

from liegrad.capture.modes import recording_graphs
from liegrad.capture.recording import Evaluation
from liegrad.capture.sizes import Sizes
from liegrad.groups.transforms import transforming
from liegrad.solve.backends.cache import (
    TOO_EARLY,
    WORTH_LOWERING,
    Refusal,
    Request,
    obstacle_to_kernel,
    programs,
    work_of,
)
from liegrad.solve.backends.slow_fields import note_eager_work, note_fused
from liegrad.solve.calls import recorded, tensors_of
from liegrad.solve.engine import Functions, Inputs, Point
from liegrad.solve.errors import FusedValueError, PerformanceWarning, fused_refusal, refusal, warn
from liegrad.solve.form import FusedForm, GridForm, form_of
from liegrad.solve.grid import Grid
from liegrad.solve.options import Options, SolverStats
from liegrad.solve.problem import Problem

_MOST_LONE_SITES = 1024  # the kernel's lead on one or two grids shrinks as they grow, and their lowering costs more

Fused = tuple[Problem, Sequence[Tensor]]
"""A problem on the kernel, and the tensors of its functions."""
Obstacles = Sequence[tuple[str, str]]
"""The role of each function that is not replayable, and the reason."""


@cache
def _fused() -> Any:
    """The back end's module. It loads LLVM, so it is imported when it is first needed."""
    return import_module("liegrad.solve.backends.fused")


class _Forms(NamedTuple):
    """The shapes of a solve's inputs without their axis of time. In a key it has `sizes`, as a recording has."""

    sizes: Sizes

    @staticmethod
    def of(inputs: Inputs) -> "_Forms":
        t, controls, state, own = inputs
        shapes = [t.shape[1:], () if controls is None else controls.shape[1:], *(x.shape for x in (*state, *own))]
        kinds = [x if x is None else x.dtype for x in (controls, *state)], [x.requires_grad for x in own]
        return _Forms(Sizes((*map(len, shapes), *map(tuple, kinds)), tuple(n for shape in shapes for n in shape)))


class Choice:
    """Looks for a way onto the kernel: through the field's fused form, or else through recordings.

    Attributes:
        reason: why there is none, once that is known.
        patience: if it is only too early to lower, and the steps are not known: the eager evaluations that end that.
    """

    def __init__(self, field: Any, options: Options, inputs: Inputs) -> None:
        self.field, self.options, self.inputs, self.reason = field, options, inputs, ""
        self.batch = inputs.state[0].shape[: -len(options.group.factors[0].shape)]
        self.samples, m = self.batch.numel(), options.method
        self._request: Request | None = None
        self.patience: int | None = None
        self._insisting = options.backend == "fused"
        self._costly, self._clocks = False, inputs.t.dim() > 1 or m.per_sample
        # In a lane the sites of a grid go together, so they can have no masks of their own.
        self._neighbours = not (m.per_sample or m.scheme.iterates or (m.interpolates and self._clocks))
        if options.backend == "compiled" and (obstacle := _obstacle_to_sweeps(options)):
            raise refusal(obstacle)
        if options.backend not in ("auto", "fused"):
            self.reason = f"backend={options.backend!r} was asked for."
        elif not self.samples or inputs.t.shape[0] == 1:
            self.reason = "There are no samples or no steps."
        elif obstacle := _obstacle_to_sweeps(options) or obstacle_to_kernel([inputs.controls, *inputs.state]):
            if options.backend == "fused":
                raise fused_refusal(obstacle)
            self.reason = f"The kernel is not used: {obstacle}."

    def _decline(self, refusal: Refusal, role: str = "the field") -> None:
        if self.options.backend == "fused":
            raise fused_refusal(f"{role} cannot be lowered, since {refusal.reason}", refusal.error)
        self.reason, self._costly = f"{_opening(role)} does not run fused, since {refusal.reason}.", refusal.costly

    def withdraw(self, reason: str) -> None:
        """Give up the kernel for this solve, in which it has met a value that it refuses."""
        if self.options.backend == "fused":
            raise FusedValueError(reason) from None
        self._request = None
        self._decline(Refusal(reason))

    def hand_over(self, reason: str) -> None:
        """Give up the kernel for a solve that needs what only the eager back end has."""
        self._request, self.reason, self._costly = None, f"The solve does not run fused, since {reason}.", True
        if self.options.backend == "fused":
            warn(f"backend='fused' has no effect on this call. {self.reason}", PerformanceWarning)
            self._costly = False

    def insist(self) -> None:
        """Look again, and lower at once."""
        self.reason, self.patience, self._insisting, self._costly = "", None, True, False

    def by_form(self) -> Fused | None:
        """A form is known to be pure and to treat samples alike. So it needs no recording, and serves every batch."""
        form = None if self.reason else form_of(self.field, self.options.group)
        if isinstance(form, GridForm):
            return self._by_grid(form)
        if not isinstance(form, FusedForm) or obstacle_to_kernel(tensors := form.tensors()):
            return None
        _, controls, state, _ = self.inputs
        held = None if controls is None else (controls.shape[-1], controls.dtype)

        def example() -> Inputs:
            form.check(controls)
            return self._tiny(1)

        return self._fused((form.outline(), self._clocks, state[0].dtype, held), form.evaluate, tensors, (), example)

    def _by_grid(self, form: GridForm) -> Fused | None:
        _, controls, state, _ = self.inputs
        if (
            controls is not None
            or len(self.batch) < form.axes
            or not self._neighbours
            or obstacle_to_kernel(form.tensors)
        ):
            return None
        formula = form.formula(tuple(self.batch[-form.axes :]))
        key = formula, self._clocks, state[0].dtype, *[(x.shape, x.dtype, x.requires_grad) for x in form.tensors]

        def field(tensors: Sequence[Tensor], which: int, key: Any, t: Tensor, u: None, *state: Tensor) -> Tensor:
            return formula(tensors, t, *state)

        return self._fused(key, field, form.tensors, (), lambda: self._tiny(1 + form.axes))

    def _tiny(self, axes: int) -> Inputs:
        """Inputs like these, for a batch that is two long on each of so many axes."""
        (t, u, state, _), batch, own = self.inputs, [2] * axes, len(self.batch)
        controls = None if u is None else u.new_zeros(1, *batch, *u.shape[1 + own :])
        parts = [x.new_zeros(*batch, *x.shape[own:]) for x in state]
        return Inputs(t.new_zeros(2, *(batch if t.dim() > 1 else ())), controls, parts)

    def by_recordings(self, firsts: Sequence[Evaluation], obstacles: Obstacles) -> Fused | None:
        if self.reason:
            return None
        inputs, scheme = self.inputs, self.options.method.scheme
        tensors, role = (
            tensors_of(firsts, inputs),
            "the field" if len(firsts) == 1 and not scheme.composes else "the model",
        )
        if obstacles:
            return self._decline(Refusal(obstacles[0][1]), obstacles[0][0])  # type: ignore[func-returns-value]
        if obstacle := obstacle_to_kernel(tensors):
            return self._decline(Refusal(obstacle), role)  # type: ignore[func-returns-value]
        key: tuple[Any, ...] = tuple([x.recording for x in firsts])
        numbers = [y for x in firsts for y in x.numbers]
        if scheme.composes:  # its recordings need not have seen t, the controls or its own tensors
            key += (_Forms.of(inputs),)
        return self._fused(key, recorded(firsts, inputs, scheme), tensors, numbers, lambda: inputs, role)

    def _fused(
        self,
        key: Any,
        functions: Functions,
        tensors: Sequence[Tensor],
        numbers: Sequence[float],
        example: Callable[[], Inputs],
        role: str | None = None,
    ) -> Fused | None:
        """With a `role`, the key holds recordings. A form has none, and is lowered at once."""
        options, (t, controls, state, _) = self.options, self.inputs
        needs = [x is not None and x.requires_grad for x in (t, controls, *state, *tensors)]
        wanted = (needs[0], needs[1]) if any(needs) and recording_graphs() else None
        options = options.for_derivatives if wanted else options
        m, ends = options.method, options.split_times(t)[0]
        own: Hashable = key, m, wanted, self._neighbours
        grid = Grid.fixed(ends, None if m.estimates else options.step_size)

        def lower(inputs: Inputs) -> Any:
            point, u = Point(*options.first_arguments(inputs)), inputs.controls
            given = [*tensors, *(point.t.new_tensor(x) for x in numbers)]
            backward = wanted and m.afterwards.but(for_t=wanted[0], for_controls=wanted[1])
            variables = {"g": inputs.state, "u": u if u is None else u[0]}
            return _fused().Routines(m, backward, functions, given, point, variables, self._neighbours)

        routines, insisting = programs.known(own), role is None or self._insisting
        if routines is None:
            self._request, inputs = Request.alone(own, self.batch), example()
            if role is not None:
                sizes = Sizes.joined([recording.sizes for recording in key])
                self._request = Request(
                    own, self.batch, sizes._replace(family=(sizes.family, m, wanted, self._neighbours))
                )
            work = work_of(len(grid) * m.scheme.parts * m.scheme.stages, self.samples)
            routines = programs.routines(self._request, lambda: lower(inputs), work, insisting)
        if isinstance(routines, Refusal):
            if routines is TOO_EARLY and not m.scheduled:
                self.patience = WORTH_LOWERING // work_of(1, self.samples)
            return None if role is None else self._decline(routines, role)  # type: ignore[func-returns-value]
        sites = math.prod(routines.grid(self.batch))
        if sites > _MOST_LONE_SITES and self.samples <= 2 * sites and not insisting:
            self.reason = "The kernel is not used: it takes one grid in each lane, and there are few and large ones."
            return None
        note_fused(self.field)
        known = functions if wanted else None, grid if m.scheduled else None
        return _fused().FusedProblem(options, *known, routines, numbers, self.batch, key), tensors

    def conclude(self, stats: SolverStats, obstacles: Obstacles = ()) -> None:
        """After a solve that did not run fused: count its work towards lowering, and say why it did not."""
        work = work_of(stats.evaluations, self.samples)
        if self._request is not None:
            programs.charge(self._request, work)
        if obstacles and not stats.reason:
            stats.reason = f"{_opening(obstacles[0][0])} is called at every evaluation, since {obstacles[0][1]}."
        stats.reason = stats.reason or self.reason
        if self._costly:
            note_eager_work(self.field, work, self.reason)


def _opening(role: str) -> str:
    return role[0].upper() + role[1:]


def _obstacle_to_sweeps(options: Options) -> str | None:
    """What stands in the way of both the fused and the compiled back end."""
    if options.adjoint == "autograd":
        return "it builds no graph for adjoint='autograd' to go through"
    if transforming():
        return "it does not run in forward mode or under a torch.func transform"
    return None
