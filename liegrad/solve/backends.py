"""Which back end serves a solve."""

from typing import Any

from liegrad.groups.transforms import transforming
from liegrad.program.recording import Evaluation
from liegrad.solve.engine import Field
from liegrad.solve.errors import refusal
from liegrad.solve.form import FusedForm, form_of
from liegrad.solve.options import Options
from liegrad.solve.problem import Inputs, Problem


def fused_form_for(field: Any, args: tuple[Any, ...], inputs: Inputs, options: Options) -> FusedForm | None:
    """The form that the fused back end will run, if it is to. Asked for by name, it says why it cannot."""
    if options.backend == "compiled" and (reason := _obstacle_to_sweeps(options)):
        raise refusal(reason)
    if options.backend not in ("auto", "fused"):
        return None
    form = _obstacle(args, inputs, options) or form_of(field, options.group)
    if isinstance(form, FusedForm):
        from liegrad.solve.fused_engine import obstacle

        form = obstacle(form, inputs.state, inputs.controls) or form
    if isinstance(form, FusedForm):
        return form
    if options.backend == "fused":
        raise ValueError(f"backend='fused' cannot run this solve: {form}. Use backend='auto' or 'eager'.")
    return None


def problem_for(options: Options, first: Evaluation, field: Field | None) -> Problem:
    """The solve on a back end that runs or traces the recording. Without `field` it takes no derivatives."""
    if options.backend != "compiled":
        return Problem(options, field)
    from liegrad.solve.compiled.engine import CompiledProblem  # PyTorch's compiler takes seconds to import

    return CompiledProblem(options, field, first)


def _obstacle(args: tuple[Any, ...], inputs: Inputs, options: Options) -> str | None:
    if options.adaptive:
        return "it takes fixed steps, and the method is adaptive"
    if args:
        return "it passes no args to the field"
    if inputs.t.requires_grad:
        return "it gives no gradient for t"
    return _obstacle_to_sweeps(options)


def _obstacle_to_sweeps(options: Options) -> str | None:
    """What stands in the way of both the fused and the compiled back end."""
    if options.adjoint == "autograd":
        return "it builds no graph for adjoint='autograd' to go through"
    if transforming():
        return "it does not run in forward mode or under a torch.func transform"
    return None
