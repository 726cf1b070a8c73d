"""`linearize`: one step of a field with its Jacobians, on the kernel where the field can run there."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from liegrad import internals
from liegrad.capture.jit import captured
from liegrad.capture.modes import recording_graphs
from liegrad.capture.recording import Evaluation
from liegrad.control.step_autograd import advance_by, jacobians_by_backward
from liegrad.control.step_routines import Method, StepRoutines, method_of, steps_over
from liegrad.groups import Element, Group
from liegrad.groups.exporting import exporting
from liegrad.groups.transforms import transforming
from liegrad.lowering.errors import RefusedValue, Unlowerable
from liegrad.solve.arguments import checked_args, checked_field

WORTH_LOWERING = 8  # calls at a small batch, which together take about as long as lowering does
_SMALL_BATCH = 512
_MOST_KEPT = 32
_CPU = torch.device("cpu")

_known: OrderedDict[Hashable, Any] = OrderedDict()  # the work so far, a `StepKernel`, or why there is none
_lock = threading.Lock()


def linearize(
    field: Callable[..., Tensor],
    g: Element,
    u: Tensor | None,
    dt: float | Tensor,
    group: Group,
    t: float | Tensor = 0.0,
    **solver_options: Any,
) -> tuple[Element, Tensor, Tensor]:
    """The state after a time dt, and the Jacobians of that step in the group's own coordinates.

    From g·exp(η) under the controls u + δu, the step ends at g⁺·exp(η⁺) with η⁺ = A η + B δu to first order. A and B
    are exact for the solver's steps. All three results have exact gradients.

    Args:
        field: `field(t, g, u)` as for `odeint`, or `field(t, g)` if u is None.
        g: the state, with any batch shape.
        u: the controls `(*batch, m)`, held over the step, or None.
        dt, t: the length of the step and the time at which it starts. Each is a number, or a tensor `(*batch,)`.
        solver_options: keyword arguments of `odeint`, such as `method`, `step_size`, `args` and `stats`. With
            `backend="auto"`, a field moves to the kernel at its eighth call. With "fused" it does so at once.

    Returns:
        g⁺, A `(*batch, group.dim, group.dim)` and B `(*batch, group.dim, m)`.

    Examples:
        >>> from liegrad import SO3
        >>> from liegrad.control import linearize
        >>> R, A, B = linearize(lambda t, R, rate: rate, SO3().random(5), torch.randn(5, 3), 0.01, SO3())
        >>> R.shape, A.shape, B.shape
        (torch.Size([5, 3, 3]), torch.Size([5, 3, 3]), torch.Size([5, 3, 3]))
    """
    if "controls" in solver_options:
        raise TypeError("linearize takes the controls as its third argument u, of shape (*batch, m). Drop `controls`.")
    state, batch = checked_state(group, g)
    u = checked_inputs(u, batch, state[0].dtype.to_real())
    t, dt = checked_time("t", t, batch), checked_time("dt", dt, batch)
    stats, options = solver_options.get("stats"), dict(solver_options)
    args = checked_args(options.pop("args", ()))
    method = method_of(group, options)
    found = method if isinstance(method, str) else _on_kernel(field, args, method, state, u, t, dt, options)
    if not isinstance(found, str):
        return group.join(found[:-2]), found[-2], found[-1]
    results = jacobians_by_backward(advance_by(field, group, t, dt, solver_options), group, g, u)
    if stats is not None:
        stats.reason = f"The Jacobians are taken by a backward pass for each row, since {found}."
    return results


def checked_state(group: Group, g: Element) -> tuple[Sequence[Tensor], torch.Size]:
    """The parts of g and its batch shape, if their shapes and dtypes are right. Their values are not looked at."""
    if not isinstance(group, Group):
        raise TypeError(f"group must be a group such as SO3(), with its parentheses, got {group!r}.")
    state = group.split(g)
    if all(isinstance(x, Tensor) for x in state):
        batch, real = group.batch_shape(g), state[0].dtype.to_real()
        if real in (torch.float32, torch.float64) and all(
            x.shape == batch + factor.shape and x.dtype is (real.to_complex() if factor.is_complex else real)
            for factor, x in zip(group.factors, state, strict=True)
        ):
            return state, batch
    g = group.admit(g)  # which says what is wrong
    return group.split(g), group.batch_shape(g)


def checked_inputs(u: Any, batch: torch.Size, dtype: torch.dtype, width: int | None = None) -> Tensor | None:
    """The controls `(*batch, m)` in the state's precision."""
    if u is None and not width:
        return None
    if not isinstance(u, Tensor) or u.is_complex():
        raise TypeError(
            f"u must be a real tensor (*batch, {width or 'm'}), got {getattr(u, 'dtype', type(u).__name__)}."
        )
    if not u.dim() or u.shape[:-1] != batch or width not in (None, u.shape[-1]):
        raise ValueError(
            f"u must have shape (*batch, m) = ({', '.join(map(str, (*batch, 'm' if width is None else width)))}), with "
            f"no axis for time. Got {tuple(u.shape)}."
        )
    return u if u.dtype is dtype else u.to(dtype)


def checked_time(name: str, value: Any, batch: torch.Size) -> float | Tensor:
    """A finite number, or a tensor of them for the batch."""
    if isinstance(value, Tensor) and value.shape not in ((), batch):
        raise ValueError(f"{name} must be a number or have the batch shape {tuple(batch)}, got {tuple(value.shape)}.")
    if not (value.isfinite().all() if isinstance(value, Tensor) else math.isfinite(value)):
        raise ValueError(f"{name} must be finite, got {value}.")
    return value if isinstance(value, Tensor) else float(value)


def why_not_on_kernel(tensors: Sequence[Any]) -> str | None:
    """Why the kernel cannot compute with these now, if it cannot. Entries that are no tensors are passed over."""
    for x in tensors:
        if isinstance(x, Tensor) and not (type(x) in (Tensor, nn.Parameter) and x.is_cpu and x.layout is torch.strided):
            return "not all of its tensors are ordinary ones on the CPU"
    return "it is called under a transform or a trace" if watched() or internals.unsound() else None


def watched() -> bool:
    """Whether something follows PyTorch's operations, and would miss those of the kernel."""
    return bool(transforming() or internals.open_modes()) or exporting()


def step_kernel(routines: StepRoutines, jacobians: bool) -> Any:
    """The `StepKernel` of these routines, or why there is none."""
    try:
        return import_module("liegrad.control.step_kernel").StepKernel(routines, jacobians)
    except Unlowerable as error:
        return f"the field {error}"


def _kernel_for(method: Method, first: Evaluation, work: int) -> Any:
    key = method, first.recording
    with _lock:
        found = _known.pop(key, 0)
        found = _known[key] = found + work if isinstance(found, int) else found
        if len(_known) > _MOST_KEPT:
            _known.popitem(last=False)
    if not isinstance(found, int):
        return found
    if found < WORTH_LOWERING:
        return f"the field has had under {WORTH_LOWERING} calls as it is now. Pass backend='fused' to lower it at once"
    found = step_kernel(StepRoutines(method, first), jacobians=True)
    with _lock:
        _known[key] = found
    return found


def _on_kernel(
    field: Any,
    args: Sequence[Any],
    method: Method,
    state: Sequence[Tensor],
    u: Tensor | None,
    t: float | Tensor,
    dt: float | Tensor,
    options: Mapping[str, Any],
) -> Sequence[Tensor] | str:
    """The parts of g⁺, A and B, or why the kernel does not give them."""
    group, dtype = method.group, state[0].dtype.to_real()
    batch = group.batch_shape(group.join(state))
    if reason := why_not_on_kernel([*state, u, t, dt]) or (None if batch.numel() else "there are no samples"):
        return reason
    start, span = torch.broadcast_tensors(*(torch.as_tensor(x, dtype=torch.float64, device=_CPU) for x in (t, dt)))
    lengths = span.detach().abs().aminmax() if span.dim() else [span.detach()]
    steps, *others = {steps_over(float(length), options.get("step_size")) for length in lengths}
    if others:
        return "the samples take different numbers of steps"
    if torch.is_autocast_enabled("cpu"):
        return "autocast is on"
    function = checked_field(field, tuple(args), group, batch, dtype)
    example: list[Any] = [x if x is None else x.detach() for x in (start.to(dtype), u, *state)]
    first = captured(field, args, (linearize, group), function, *example, spared=1, differentiated=True)
    if reason := first.not_replayable or why_not_on_kernel(first.tensors):
        return reason
    work = WORTH_LOWERING if options.get("backend") == "fused" else 1 + batch.numel() // _SMALL_BATCH
    if isinstance(kernel := _kernel_for(method, first, work), str):
        return kernel
    bound = kernel.bound(first.tensors, batch, first.numbers)
    try:
        results = bound(example[2:], u, start.detach(), (span.detach() / steps).to(dtype), steps)
    except RefusedValue as refused:
        return f"the field {refused}"
    if results is None:
        return "the state blows up"
    if (stats := options.get("stats")) is not None:
        vars(stats).update(
            steps=steps, rejected=0, evaluations=steps * method.tableau.stages, backend="fused", reason=""
        )
    inputs = start, span, u, *state, *first.tensors
    if not recording_graphs() or not any(x is not None and x.requires_grad for x in inputs):
        return results
    return _WithGradients.apply(_replay(method, first, len(state), options.get("step_size")), results, *inputs)


def _replay(method: Method, first: Evaluation, parts: int, step_size: float | None) -> Callable[..., Sequence[Tensor]]:
    """The same results from the same tensors, with a graph. It calls the recording, and not the field."""
    group, recording, numbers = method.group, first.recording, first.numbers
    options = {"method": method.tableau, "retraction": method.retraction, "step_size": step_size, "adjoint": "autograd"}

    def results(t: Tensor, dt: Tensor, u: Tensor | None, *tensors: Tensor) -> Sequence[Tensor]:
        def field(t: Tensor, g: Element, u: Tensor | None = None) -> Tensor:
            return recording(tensors[parts:], numbers, t, u, *group.split(g))

        end, a, b = jacobians_by_backward(
            advance_by(field, group, t, dt, options), group, group.join(tensors[:parts]), u
        )
        return *group.split(end), a, b

    return results


class _WithGradients(torch.autograd.Function):
    """`apply(replay, results, *inputs)` gives the kernel's results the gradients of `replay(*inputs)`."""

    @staticmethod
    def forward(ctx: Any, replay: Any, results: Sequence[Tensor], *inputs: Any) -> tuple[Tensor, ...]:
        ctx.replay = replay
        ctx.save_for_backward(*inputs)
        return tuple(x.detach() for x in results)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        needed, again = ctx.needs_input_grad[2:], torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = [x if x is None else x.view_as(x) for x in ctx.saved_tensors]  # one may be made from another
            pairs = [pair for pair in zip(ctx.replay(*inputs), cotangents, strict=True) if pair[0].requires_grad]
            wanted: Any = [x for x, need in zip(inputs, needed, strict=True) if need]
            if not pairs:
                return (None,) * (2 + len(needed))
            outputs, weights = zip(*pairs, strict=True)
            found = iter(torch.autograd.grad(outputs, wanted, weights, create_graph=again, allow_unused=True))
        return None, None, *(next(found) if need else None for need in needed)
