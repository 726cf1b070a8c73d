"""Which back end serves a solve, and if that is not the fused one, why."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from importlib import import_module
from typing import Any

from torch import Tensor

from liegrad.capture.modes import recording_graphs
from liegrad.capture.recall import Recollection
from liegrad.capture.recording import Evaluation, Recording
from liegrad.groups.transforms import transforming
from liegrad.solve.backends.cache import Account, account, obstacle_to_kernel
from liegrad.solve.engine import Field, Inputs, first_inputs
from liegrad.solve.errors import fused_refusal, refusal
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

    def __init__(self, options: Options, inputs: Inputs) -> None:
        self.options, self.inputs, self.reason = options, inputs, ""
        self.batch = inputs.state[0].shape[: -len(options.group.factors[0].shape)]
        self.samples = self.batch.numel()
        self._account: Account | None = None
        self._recollection: Recollection | None = None
        if options.backend == "compiled" and (obstacle := _obstacle_to_sweeps(options)):
            raise refusal(obstacle)
        if options.backend not in ("auto", "fused"):
            self.reason = f"backend={options.backend!r} was asked for."
        elif not self.samples or inputs.t.shape[0] == 1:
            self.reason = "There are no samples or no steps."
        elif obstacle := _obstacle_to_sweeps(options) or obstacle_to_kernel([inputs.controls, *inputs.state]):
            self._decline(obstacle, of_field=False)

    def _decline(self, obstacle: str, of_field: bool = True) -> None:
        if self.options.backend == "fused":
            raise fused_refusal(f"the field cannot be lowered, since {obstacle}" if of_field else obstacle)
        self.reason = (
            f"The field does not run fused, since {obstacle}." if of_field else f"The kernel is not used: {obstacle}."
        )

    def by_form(self, field: Any, args: Sequence[Any]) -> tuple[Problem, Sequence[Tensor]] | None:
        """A form is known to be pure and to treat samples alike. So it needs no recording, and serves every batch."""
        form = None if self.reason or args else form_of(field, self.options.group)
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

        return self._fused(key, form.evaluate, tensors, (), example, at_once=True)

    def _by_grid(self, form: GridForm) -> tuple[Problem, Sequence[Tensor]] | None:
        t, controls, state, _ = self.inputs
        if controls is not None or len(self.batch) < form.axes or obstacle_to_kernel(form.tensors):
            return None
        formula = form.formula(tuple(self.batch[-form.axes :]))
        key = formula, t.dim() > 1, state[0].dtype, *[(x.shape, x.dtype, x.requires_grad) for x in form.tensors]

        def field(tensors: Sequence[Tensor], key: Any, t: Tensor, u: None, *state: Tensor) -> Tensor:
            return formula(tensors, t, *state)

        return self._fused(key, field, form.tensors, (), lambda: self._tiny(1 + form.axes), at_once=True)

    def _tiny(self, axes: int) -> Sequence[Any]:
        """The arguments of an evaluation, for a batch that is two long on each of so many axes."""
        t, u, *state = first_inputs(self.inputs)
        pairs = [x if x is None else x.new_zeros(*[2] * axes, *x.shape[len(self.batch) :]) for x in (u, *state)]
        return t.new_zeros([2] * axes if t.dim() else []), *pairs

    def by_recall(self, field: Any, args: Sequence[Any]) -> tuple[Problem, Sequence[Tensor]] | None:
        """A field that has run fused, and is as it was then, need not be called."""
        if self.reason or self.options.invariant:
            return None
        t, controls, state, _ = self.inputs
        rows = [x if x is None else (x.shape[1:], x.dtype, x.requires_grad) for x in (t, controls)]
        outline = self.options.method, *rows, *[(x.shape, x.dtype, x.requires_grad) for x in state]
        self._recollection = Recollection(field, args, outline)
        recalled = self._recollection.recall(state[-1].shape[:1])
        return recalled and self._by_function(*recalled)

    def by_recording(self, first: Evaluation) -> tuple[Problem, Sequence[Tensor]] | None:
        """The problem on the kernel and the field's tensors, if the recording runs there."""
        if self.reason:
            return None
        if obstacle := first.obstacle or obstacle_to_kernel(first.tensors):
            return self._decline(obstacle)  # type: ignore[func-returns-value]
        fused = self._by_function(first.recording, first.tensors, first.numbers)
        if fused and self._recollection:
            self._recollection.keep(first)
        return fused

    def _by_function(
        self, recording: Recording, tensors: Sequence[Tensor], numbers: Sequence[float]
    ) -> tuple[Problem, Sequence[Tensor]] | None:
        count = len(tensors)

        def field(tensors: Sequence[Tensor], key: Any, *inputs: Any) -> Tensor:
            return recording(tensors[:count], tensors[count:] or numbers, *inputs)

        return self._fused(recording, field, tensors, numbers, lambda: first_inputs(self.inputs), at_once=False)

    def _fused(
        self,
        key: Hashable,
        field: Field,
        tensors: Sequence[Tensor],
        numbers: Sequence[float],
        example: Callable[[], Sequence[Any]],
        at_once: bool,
    ) -> tuple[Problem, Sequence[Tensor]] | None:
        options, (t, controls, *_) = self.options, self.inputs
        needs = [x is not None and x.requires_grad for x in (t, controls, *self.inputs.state, *tensors)]
        wanted = (needs[0], needs[1]) if any(needs) and recording_graphs() else None
        self._account = account((key, options.method, wanted))
        grid = Grid.fixed(t, None if options.adaptive else options.step_size)

        def lower(t: Tensor, u: Tensor | None, *state: Tensor) -> Any:
            given = [*tensors, *(t.new_tensor(x) for x in numbers)]
            return _fused().Routines(
                _fused().Method(options.group, options.tableau, options.retraction, wanted), field, given, t, u, state
            )

        routines = self._account.outcome
        if routines is None:
            arguments, evaluations = example(), len(grid) * options.tableau.stages
            at_once = at_once or options.backend == "fused"
            routines = self._account.lowered(lambda: lower(*arguments), evaluations, self.samples, at_once)
        if isinstance(routines, str):
            return None if isinstance(key, tuple) else self._decline(routines)  # type: ignore[func-returns-value]
        sites = math.prod(routines.grid(self.batch))
        if sites > _MOST_LONE_SITES and self.samples <= 2 * sites and not at_once and options.backend == "auto":
            self.reason = "The kernel is not used: it takes one grid in each lane, and there are few and large ones."
            return None
        field_or_none, grid_or_none = field if wanted else None, None if options.adaptive else grid
        return _fused().FusedProblem(options, field_or_none, grid_or_none, routines, numbers, self.batch), tensors

    def conclude(self, stats: SolverStats) -> None:
        """After a solve that did not run fused: count its work towards lowering, and say why it did not."""
        if self._account is not None:
            self._account.charge(stats.evaluations, self.samples)
        stats.reason = stats.reason or self.reason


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
