"""The steps of a solve that is being exported. Nothing here reads a value, or a size of the batch."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from liegrad.groups import Element
from liegrad.groups.exporting import required
from liegrad.internals import in_plain_mode
from liegrad.solve.arguments import checked_args, checked_controls, checked_field, checked_times, holds_tensors
from liegrad.solve.engine import Routine, Scope, coordinates_like
from liegrad.solve.export.flatten import ExportedField, flattened
from liegrad.solve.grid import Grid
from liegrad.solve.options import Options
from liegrad.solve.step import RENORMALIZE_EVERY, Parts, renormalized


def exported_solve(field: Any, g0: Element, t: Any, controls: Any, knots: Any, args: Any, options: Options) -> Element:
    """The result of `odeint`, from operations that are right for any other inputs of the exported graph."""
    if knots is not None or options.method.terms:
        raise ValueError(
            "A solve with control_times or control_interpolation cannot be exported or traced. Resample the controls "
            "so that each interval of t has one row."
        )
    if not options.method.scheduled:
        raise ValueError(
            "An adaptive method cannot be exported or traced: the graph would keep the steps that it chose for the "
            "example. Use a fixed-step method such as method='rk4', with step_size if the intervals of t are long."
        )
    if torch.compiler.is_dynamo_compiling():
        raise ValueError("A solve cannot be exported with strict=True. Leave it out: the default is strict=False.")
    if not torch.jit.is_tracing():
        return _solve(field, g0, t, controls, args, options)
    with warnings.catch_warnings():  # checks of shapes look to the tracer like branches on data
        warnings.filterwarnings("ignore", category=torch.jit.TracerWarning, module=r"liegrad\.")
        return _solve(field, g0, t, controls, args, options)


def _solve(field: Any, g0: Element, t: Any, controls: Any, args: Any, options: Options) -> Element:
    group = options.group
    g0 = group.admit(g0, "g0")
    state, batch = group.split(g0), group.batch_shape(g0)
    like = coordinates_like(state)
    times = checked_times(t, batch, like)
    controls = checked_controls(controls, times, batch, like)
    stepper = _Stepper(options, ExportedField(checked_field(field, checked_args(args), group, batch, like.dtype)))
    if times.shape[0] == 1:
        return group.join([x.unsqueeze(0) for x in state])
    if isinstance(times.shape[0], torch.SymInt) or (options.step_size is not None and holds_tensors(t)):
        return group.join(stepper.loop(state, times, controls, options.step_size))
    if options.step_size is None:
        grid = Grid.fixed(times, None)
    else:
        grid = in_plain_mode(lambda: Grid.fixed(torch.tensor(t, dtype=torch.float64), options.step_size))
    return group.join(stepper.unroll(state, times, controls, grid))


class _ExportScope(Scope):
    field: Callable[..., Tensor]

    def function(self, which: int, stage: Any) -> Callable[..., Any]:
        return self.field


class _Stepper:
    """An exported graph has loops of its own. Its engine only calls a scheme's routines."""

    def __init__(self, options: Options, field: Callable[..., Tensor]) -> None:
        self.method, self.field, self.atlas = options.method, field, options.method.atlas

    def call(self, routine: Routine, *settings: Any) -> None:
        self._x.update(routine(self._x, *settings))

    def _step(self, state: Parts, times: Tensor, h: Tensor, u: Tensor | None) -> Parts:
        self._x = _ExportScope(g=state, times=times, h=h.unsqueeze(-1), u=u)
        self._x.method, self._x.field = self.method, self.field
        self.method.scheme.step(self)  # type: ignore[arg-type]
        return vars(self).pop("_x")["end"]

    def unroll(self, state: Parts, t: Tensor, controls: Tensor | None, grid: Grid) -> Parts:
        """One copy of the step for each step of the grid."""
        like, reached = coordinates_like(state), [state]
        if torch.jit.is_tracing():  # its graph takes any shape, but unpacking refuses another length
            t = torch.stack(t.unbind())
        held = None if controls is None else controls.unbind()
        sizes = grid.sizes(t, 0, len(grid)).to(like).unbind()
        times = grid.times(t, 0, len(grid), self.method.scheme.nodes).to(like).movedim(1, -1).unbind()
        for index, interval in enumerate(grid.interval.tolist()):
            state = self._step(state, times[index], sizes[index], None if held is None else held[interval])
            state = renormalized(self.atlas, state, index)
            if grid.output[index] >= 0:
                reached.append(state)
        return [torch.stack(part) for part in zip(*reached, strict=True)]

    def loop(self, state: Parts, t: Tensor, controls: Tensor | None, step_size: float | None) -> Parts:
        """As many steps as the graph finds, when it runs, that t needs."""
        like, factors = coordinates_like(state), len(state)
        counts = _counts(t, step_size).to(like.device)
        t, most = t.to(like.device), counts.unsqueeze(-1).flatten(1).amax(1).long()
        ends, total = most.cumsum(0), most.sum()
        rows = torch.arange(t.shape[0], device=like.device)

        def advance(index: Tensor, *carried: Tensor) -> tuple[Tensor, ...]:
            interval = ((ends <= index) & (ends < total)).long().sum().unsqueeze(0)

            def row(x: Tensor) -> Tensor:
                return x.index_select(0, interval).squeeze(0)

            left, right, done = row(t), row(t[1:]), index - row(ends - most)
            low, high = (((done + k) / row(counts)).clamp_max(1) for k in (0, 1))
            times = [torch.lerp(left, right, torch.lerp(low, high, c).to(t)).to(like) for c in self.method.scheme.nodes]
            h = ((right - left) * (high - low).to(t)).to(like)
            moved = self._step(
                carried[:factors], torch.stack(times, -1), h, None if controls is None else row(controls)
            )
            moved = [x.contiguous() for x in renormalized(self.atlas, moved, RENORMALIZE_EVERY - 1)]
            paths = [
                torch.where((rows > interval).reshape(-1, *[1] * x.dim()), x, path)
                for x, path in zip(moved, carried[factors:], strict=True)
            ]
            return index + 1, *moved, *paths

        start = [
            x.clone(memory_format=torch.contiguous_format) for x in state
        ]  # the loop's inputs must share no memory
        carried = (ends.new_zeros(()), *start, *(x.expand(t.shape[0], *x.shape).contiguous() for x in start))
        if not torch.jit.is_tracing():
            body = flattened(advance, carried)
            paths = torch.while_loop(lambda index, *_: index < total, body, carried)[1 + factors :]
            # The loop's own gradient is wrong unless the start requires one, and no graph can see to that.
            return [x.detach() for x in paths]
        budget = int(total)  # a trace has no loops. Steps that are left over have size zero
        for _ in range(budget):
            carried = advance(*carried)
        return [
            required(total <= budget, x, "t needs more steps than it was traced with.") for x in carried[1 + factors :]
        ]


def _counts(t: Tensor, step_size: float | None) -> Tensor:
    """The steps in each interval, by the rule of `Grid.fixed`. Times that are not finite get one."""
    times = t.detach().double()
    if step_size is None:
        return torch.ones_like(times[1:])
    wide = (times != times.float().double()).any().double()
    eps = torch.finfo(torch.float32).eps * (1 - wide) + torch.finfo(torch.float64).eps * wide
    size = times.new_tensor([step_size])[0]
    rounding = 2 * eps * torch.maximum(times[1:].abs(), times[:-1].abs()) / size
    counts = ((times[1:] - times[:-1]).abs() / size - rounding.clamp(1e-7, 0.01)).ceil().clamp_min(1)
    return torch.where(counts < torch.inf, counts, torch.ones_like(counts))
