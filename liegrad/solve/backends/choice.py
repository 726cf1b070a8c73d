"""Which back end serves a solve, and if that is not the fused one, why."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from importlib import import_module
from typing import Any

from torch import Tensor

from liegrad.capture.modes import recording_graphs
from liegrad.capture.recording import Evaluation
from liegrad.capture.sizes import Sizes
from liegrad.groups.transforms import transforming
from liegrad.solve.backends.cache import Refusal, Request, obstacle_to_kernel, programs, work_of
from liegrad.solve.backends.slow_fields import note_eager_work, note_fused
from liegrad.solve.engine import Field, Inputs, first_inputs
from liegrad.solve.errors import FusedValueError, fused_refusal, refusal
from liegrad.solve.form import FusedForm, GridForm, form_of
from liegrad.solve.grid import Grid
from liegrad.solve.options import Options, SolverStats
from liegrad.solve.problem import Problem

_MOST_LONE_SITES = 1024  # the kernel's lead on one or two grids shrinks as they grow, and their lowering costs more


@cache
def _fused() -> Any:
    """The back end's module. It loads LLVM, so it is imported when it is first needed."""
    return import_module("liegrad.solve.backends.fused")


class Choice:
    """Looks for a way onto the kernel: through the field's fused form, or else through its recording.

    Attributes:
        reason: why there is none, once that is known.
    """

    def __init__(self, field: Any, options: Options, inputs: Inputs) -> None:
        self.field, self.options, self.inputs, self.reason = field, options, inputs, ""
        self.batch = inputs.state[0].shape[: -len(options.group.factors[0].shape)]
        self.samples = self.batch.numel()
        self._request: Request | None = None
        self._costly = False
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

    def _decline(self, refusal: Refusal) -> None:
        if self.options.backend == "fused":
            raise fused_refusal(f"the field cannot be lowered, since {refusal.reason}", refusal.error)
        self.reason, self._costly = f"The field does not run fused, since {refusal.reason}.", refusal.costly

    def withdraw(self, reason: str) -> None:
        """Give up the kernel for this solve, in which it has met a value that it refuses."""
        if self.options.backend == "fused":
            raise FusedValueError(reason) from None
        self._request = None
        self._decline(Refusal(reason))

    def by_form(self, args: Sequence[Any]) -> tuple[Problem, Sequence[Tensor]] | None:
        """A form is known to be pure and to treat samples alike. So it needs no recording, and serves every batch."""
        form = None if self.reason or args else form_of(self.field, self.options.group)
        if isinstance(form, GridForm):
            return self._by_grid(form)
        if not isinstance(form, FusedForm) or obstacle_to_kernel(tensors := form.tensors()):
            return None
        t, controls, state, _ = self.inputs
        key = (
            form.outline(),
            t.dim() > 1,
            state[0].dtype,
            None if controls is None else (controls.shape[-1], controls.dtype),
        )

        def example() -> Sequence[Any]:
            form.check(controls)
            return self._tiny(1)

        return self._fused(key, form.evaluate, tensors, (), example)

    def _by_grid(self, form: GridForm) -> tuple[Problem, Sequence[Tensor]] | None:
        t, controls, state, _ = self.inputs
        if controls is not None or len(self.batch) < form.axes or obstacle_to_kernel(form.tensors):
            return None
        formula = form.formula(tuple(self.batch[-form.axes :]))
        key = formula, t.dim() > 1, state[0].dtype, *[(x.shape, x.dtype, x.requires_grad) for x in form.tensors]

        def field(tensors: Sequence[Tensor], key: Any, t: Tensor, u: None, *state: Tensor) -> Tensor:
            return formula(tensors, t, *state)

        return self._fused(key, field, form.tensors, (), lambda: self._tiny(1 + form.axes))

    def _tiny(self, axes: int) -> Sequence[Any]:
        """The arguments of an evaluation, for a batch that is two long on each of so many axes."""
        t, u, *state = first_inputs(self.inputs)
        pairs = [x if x is None else x.new_zeros(*[2] * axes, *x.shape[len(self.batch) :]) for x in (u, *state)]
        return t.new_zeros([2] * axes if t.dim() else []), *pairs

    def by_recording(self, first: Evaluation) -> tuple[Problem, Sequence[Tensor]] | None:
        """The problem on the kernel and the field's tensors, if the recording runs there."""
        if self.reason:
            return None
        if obstacle := first.not_replayable or obstacle_to_kernel(first.tensors):
            return self._decline(Refusal(obstacle))  # type: ignore[func-returns-value]
        recording, numbers, count = first.recording, first.numbers, len(first.tensors)

        def field(tensors: Sequence[Tensor], key: Any, *inputs: Any) -> Tensor:
            return recording(tensors[:count], tensors[count:] or numbers, *inputs)

        return self._fused(recording, field, first.tensors, numbers, lambda: first_inputs(self.inputs), recording.sizes)

    def _fused(
        self,
        key: Hashable,
        field: Field,
        tensors: Sequence[Tensor],
        numbers: Sequence[float],
        example: Callable[[], Sequence[Any]],
        sizes: Sizes | None = None,
    ) -> tuple[Problem, Sequence[Tensor]] | None:
        """`sizes` are those of a recording. A form has none, and is lowered at once."""
        options, (t, controls, *_) = self.options, self.inputs
        needs = [x is not None and x.requires_grad for x in (t, controls, *self.inputs.state, *tensors)]
        wanted = (needs[0], needs[1]) if any(needs) and recording_graphs() else None
        key, grid = (key, options.method, wanted), Grid.fixed(t, None if options.adaptive else options.step_size)

        def lower(t: Tensor, u: Tensor | None, *state: Tensor) -> Any:
            given = [*tensors, *(t.new_tensor(x) for x in numbers)]
            return _fused().Routines(
                _fused().Method(options.group, options.tableau, options.retraction, wanted), field, given, t, u, state
            )

        routines, insisting = programs.known(key), sizes is None or options.backend == "fused"
        if routines is None:
            own = Sizes(key, ()) if sizes is None else sizes._replace(family=(sizes.family, *key[1:]))
            self._request, work = (
                Request(key, self.batch, own),
                work_of(len(grid) * options.tableau.stages, self.samples),
            )
            routines = programs.routines(self._request, partial(lower, *example()), work, insisting)
        if isinstance(routines, Refusal):
            return None if sizes is None else self._decline(routines)  # type: ignore[func-returns-value]
        sites = math.prod(routines.grid(self.batch))
        if sites > _MOST_LONE_SITES and self.samples <= 2 * sites and not insisting:
            self.reason = "The kernel is not used: it takes one grid in each lane, and there are few and large ones."
            return None
        note_fused(self.field)
        field_or_none, grid_or_none = field if wanted else None, None if options.adaptive else grid
        return _fused().FusedProblem(options, field_or_none, grid_or_none, routines, numbers, self.batch), tensors

    def conclude(self, stats: SolverStats, first: Evaluation | None = None) -> None:
        """After a solve that did not run fused: count its work towards lowering, and say why it did not."""
        work = work_of(stats.evaluations, self.samples)
        if self._request is not None:
            programs.charge(self._request, work)
        if first is not None and first.not_replayable and not stats.reason:
            stats.reason = f"The field is called at every evaluation, since {first.not_replayable}."
        stats.reason = stats.reason or self.reason
        if self._costly:
            note_eager_work(self.field, work, self.reason)


def problem_for(options: Options, first: Evaluation, field: Field | None) -> Problem:
    """The solve on a back end that runs or traces the recording. Without `field` it takes no derivatives."""
    if options.backend != "compiled":
        return Problem(options, field)
    from liegrad.solve.backends.compiled.engine import CompiledProblem  # PyTorch's compiler takes seconds to import

    return CompiledProblem(options, field, first)


def _obstacle_to_sweeps(options: Options) -> str | None:
    """What stands in the way of both the fused and the compiled back end."""
    if options.adjoint == "autograd":
        return "it builds no graph for adjoint='autograd' to go through"
    if transforming():
        return "it does not run in forward mode or under a torch.func transform"
    return None
