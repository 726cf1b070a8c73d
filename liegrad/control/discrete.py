"""`DiscreteSystem`: a field with a fixed step and frozen weights, as a controller or a filter calls it."""

import copy
import os
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.capture.jit import captured
from liegrad.control.export.contents import Contents, flattened, retraction_of
from liegrad.control.export.files import Compiled, difference, name_of, write_files
from liegrad.control.linearization import (
    checked_inputs,
    checked_state,
    checked_time,
    step_kernel,
    watched,
    why_not_on_kernel,
)
from liegrad.control.step_autograd import Advance, advance_by, jacobians_by_backward
from liegrad.control.step_routines import StepRoutines, method_of, steps_over
from liegrad.groups import Element, Group
from liegrad.groups.base import positive_size
from liegrad.lowering.errors import RefusedValue, Unlowerable
from liegrad.solve import SolverError
from liegrad.solve.arguments import checked_args, checked_field

CHECKED_STEPS = 50
_EXAMPLE_BATCH = 7
_MOST_FORMS = 16
_form = attrgetter("shape", "dtype", "requires_grad", "is_cpu", "__class__")


class DiscreteSystem:
    """g⁺ = F(g, u): the step of a field over dt, with its Jacobians and its export to C.

    It records the field once, and holds its weights as they are now. So a call costs little more than its arithmetic,
    where `linearize` must look at the field each time. Make a new one after the weights have changed.

    Args:
        field: `field(t, g, u)` as for `odeint`, or `field(t, g)` without inputs. It must take any batch shape.
        group: the group of the state.
        dt: the length of a step.
        inputs: the width m of the controls.
        dtype: of the states. By default that of the field's weights, or else PyTorch's default.
        solver_options: keyword arguments of `odeint`, such as `method` and `step_size`.

    Attributes:
        reason: why calls go through `odeint` and not the kernel, once that is known. Otherwise it is empty.

    Examples:
        >>> from liegrad import SO3
        >>> from liegrad.control import DiscreteSystem
        >>> system = DiscreteSystem(lambda t, R, rate: rate, SO3(), dt=0.01, inputs=3)
        >>> R = system.step(SO3().identity(), torch.ones(3))
        >>> R, A, B = system.linearize(R, torch.ones(3))
    """

    _remembers = False  # whether a step puts its controls in the last factor

    def __init__(
        self,
        field: Callable[..., Tensor],
        group: Group,
        dt: float,
        inputs: int = 0,
        *,
        dtype: torch.dtype | None = None,
        **solver_options: Any,
    ) -> None:
        if not isinstance(group, Group):
            raise TypeError(f"group must be a group such as SO3(), got {group!r}. The order is field, group, dt.")
        self.group, self.dt = group, float(checked_time("dt", dt, torch.Size()))
        self.inputs, like = positive_size(inputs, "inputs", least=0), torch.empty(0)
        if isinstance(field, nn.Module):
            field = copy.deepcopy(field).requires_grad_(False)
            like = next((x for x in chain(field.parameters(), field.buffers()) if x.is_floating_point()), like)
        self.dtype, self._device, self._field = dtype or like.dtype, like.device, field
        self._kernels: dict[bool, Any] = {}
        self._bound: dict[Hashable, Any] = {}
        self._options, self.reason = solver_options, ""
        self._set_step_size(solver_options.get("step_size"))
        self._routines = routines = self._recorded(_EXAMPLE_BATCH)
        if routines is not None and any(x.numel() % _EXAMPLE_BATCH == 0 for x in routines.tensors):
            with suppress(Unlowerable):  # the first call finds that again, and says so
                # A weight that the field expands to the batch is recorded at that size, but not for a lone sample.
                self._routines = self._recorded(1) if routines.plain.lowering.contexts else routines
        if routines is not None and self._depends_on_batch():
            with suppress(Unlowerable):  # which names the operation, at the first call
                _ = routines.plain.lowering
                self._routines = None
                self._decline("the field's result depends on the size of the batch, as with len(x) or x.numel()")

    @torch.no_grad()
    def _depends_on_batch(self) -> bool:
        """Whether samples get other rates in a smaller batch. A recording holds sizes as plain numbers."""
        (g, u), args = self._example(_EXAMPLE_BATCH), checked_args(self._options.get("args", ()))
        t, rates = torch.zeros((), dtype=self.dtype, device=self._device), []
        for size in (_EXAMPLE_BATCH, 2):
            function = checked_field(self._field, args, self.group, torch.Size([size]), self.dtype)
            found = function(t, u if u is None else u[:size], *(x[:size] for x in self.group.split(g)))
            rates.append(found[:2].nan_to_num(0, 0, 0))
        return bool((rates[0] - rates[1]).abs().max() > torch.finfo(self.dtype).eps ** 0.5 * rates[0].abs().max())

    def _recorded(self, size: int) -> StepRoutines | None:
        group, options, (g, u) = self.group, dict(self._options), self._example(size)
        args, method = checked_args(options.pop("args", ())), method_of(group, options, self._remembers)
        function = checked_field(self._field, args, group, torch.Size([size]), self.dtype)
        with torch.no_grad():
            at = torch.zeros((), dtype=self.dtype, device=self._device), u, *group.split(g)
            key = DiscreteSystem, group
            try:
                first = captured(self._field, args, key, function, *at, spared=1, differentiated=True)
            except Exception as error:
                error.add_note(
                    f"DiscreteSystem was recording the field on a batch of {size} random states, with "
                    f"inputs={self.inputs} and dtype={self.dtype}. Pass inputs= and dtype= if the field needs others, "
                    "and index its arguments from the end, as in x[..., 0]."
                )
                raise
        if isinstance(method, str):
            self.reason = method
        elif reason := first.not_replayable or why_not_on_kernel([*at, *first.tensors]):
            self._decline(reason)
        else:
            return StepRoutines(method, first)
        return None

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError("A DiscreteSystem holds machine code, and cannot be copied or saved. Make it again instead.")

    def _set_step_size(self, step_size: float | None) -> None:
        self._options["step_size"], self._steps = step_size, steps_over(self.dt, step_size)
        self._h = torch.tensor(self.dt / self._steps, dtype=self.dtype, device="cpu")

    def _decline(self, reason: str) -> None:
        if self._options.get("backend") == "fused":
            raise ValueError(f"backend='fused' cannot run this system, since {reason}. Use backend='auto' or 'eager'.")
        self.reason = reason

    def _example(self, size: int) -> tuple[Element, Tensor | None]:
        made: Any = {"dtype": self.dtype, "device": self._device}
        made["generator"] = torch.Generator(self._device).manual_seed(0)
        return self.group.random(size, **made), torch.rand(size, self.inputs, **made) if self.inputs else None

    def step(self, g: Element, u: Tensor | None = None, t: float = 0.0, dt: float | None = None) -> Element:
        """The next state from g `(*batch, …)` under u `(*batch, m)`, for a step that starts at the time t.

        `dt` replaces the system's own for this call. If g or u requires a gradient, or t or `dt` is a tensor, the step
        goes through `odeint`.
        """
        if found := self._on_kernel(False, g, u, t, dt):
            return self.group.join(found)
        return self._advance(t, dt)(g, self._checked(g, u)[1])

    def linearize(
        self, g: Element, u: Tensor | None = None, t: float = 0.0, dt: float | None = None
    ) -> tuple[Element, Tensor, Tensor]:
        """The next state, A and B, as the function `linearize` gives them. The arguments are those of `step`."""
        if found := self._on_kernel(True, g, u, t, dt):
            return self.group.join(found[:-2]), found[-2], found[-1]
        return jacobians_by_backward(self._advance(t, dt), self.group, g, self._checked(g, u)[1])

    def _advance(self, t: float, dt: float | None, **options: Any) -> Advance:
        dt = self.dt if dt is None else dt
        return advance_by(self._field, self.group, t, dt, self._options | options, self._remembers)

    def _kernel(self, jacobians: bool) -> Any:
        found = None if self._routines is None else step_kernel(self._routines, jacobians)
        if isinstance(found, str):
            self._decline(found)
        self._kernels[jacobians] = None if isinstance(found, str) else found
        return self._kernels[jacobians]

    def _checked(self, g: Element, u: Tensor | None) -> tuple[Sequence[Tensor], Tensor | None, torch.Size]:
        state, batch = checked_state(self.group, g)
        if state[0].dtype.to_real() is not self.dtype:
            raise TypeError(f"The state is {state[0].dtype}, and the system was made for {self.dtype}. Convert it.")
        u = checked_inputs(u, batch, self.dtype, self.inputs)
        return state, u if self.inputs else None, batch

    def _bind(self, jacobians: bool, g: Element, u: Tensor | None) -> Any:
        """The kernel's step for arguments of this form, or None if they are left to `odeint`."""
        state, u, batch = self._checked(g, u)
        kernel = self._kernels[jacobians] if jacobians in self._kernels else self._kernel(jacobians)
        if self._routines is None or kernel is None or not batch.numel() or why_not_on_kernel([*state, u]):
            return None
        if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in (*state, u)):
            return None
        return kernel.bound(self._routines.tensors, batch)

    def _on_kernel(self, jacobians: bool, g: Element, u: Tensor | None, t: Any, dt: Any) -> list[Tensor] | None:
        """The results, unless they are left to `odeint`. Arguments of a form that was seen before need no checks."""
        state, steps, h = self.group.split(g), self._steps, self._h
        if watched() or isinstance(t, Tensor) or isinstance(dt, Tensor):
            return None
        try:
            key = jacobians, torch.is_grad_enabled(), u if u is None else _form(u), *map(_form, state)
        except AttributeError:  # no tensor, which `_checked` will say
            return None
        if (bound := self._bound.get(key, False)) is False:
            if len(self._bound) >= _MOST_FORMS:
                self._bound = {}
            bound = self._bound[key] = self._bind(jacobians, g, u)
        if t or dt is not None:
            t, dt = checked_time("t", t, torch.Size()), checked_time("dt", self.dt if dt is None else dt, torch.Size())
            steps = steps_over(float(dt), self._options["step_size"])
            h = h if dt == self.dt else h.new_tensor(dt / steps)
        try:
            return bound and bound(state, u, t, h, steps)
        except RefusedValue:
            return None

    def export(
        self,
        path: str | os.PathLike[str],
        g: Element | None = None,
        u: Tensor | None = None,
        *,
        input_names: Sequence[str] = (),
        tolerance: float = 1e-4,
    ) -> str:
        """Write the step and its Jacobians as a C99 file, with its header beside it. Returns a report.

        If there is a C compiler, the file is first compiled and compared with `odeint` over 50 steps.

        Args:
            path: such as "model.c". The functions are named after it, as `model_step`. Existing files are replaced.
            g, u: one typical state and its inputs, without a batch, for that check. By default they are random.
            input_names: shown in the header.
            tolerance: the largest difference that passes, relative for entries larger than 1.
        """
        name_of(path := Path(path))
        contents, (random_g, random_u) = self._contents(input_names), self._example(1)
        state, batch = checked_state(self.group, random_g if g is None else g)
        if g is not None and batch:
            raise ValueError(f"The check takes one state without batch axes, got the batch shape {tuple(batch)}.")
        g = self.group.admit(random_g if g is None else self.group.join([x[None] for x in state]))
        u = random_u if u is None else checked_inputs(u, torch.Size(), self.dtype, self.inputs)[None]  # type: ignore[index]
        start, reference = flattened(self.group, g), cache(partial(self._reference, g, u))

        def check(compiled: Compiled) -> float:
            states, jacobians = reference()
            x, gaps = start, [difference(compiled.jacobians(start, u, 0.0, self.dt), jacobians)]
            for k, expected in enumerate(states[1:]):
                gaps.append(difference(x := compiled.step(x, u, k * self.dt, self.dt), expected))
            return max(gaps)

        return "\n".join([*write_files(path, contents, check, (start, u), tolerance), f"Done: {path}"])

    def _contents(self, input_names: Sequence[str]) -> Contents:
        if self._routines is None:
            raise ValueError(f"The system cannot be written as C, since {self.reason}.")
        if isinstance(input_names, str) or len(input_names) not in (0, self.inputs):
            raise ValueError(f"input_names must be a list of {self.inputs} names, got {input_names!r}.")
        extras, double = [retraction_of(self.group, self.dtype)], self.dtype is torch.float64
        return Contents(self._routines, self.dt, self._steps, double, [*map(str, input_names)], extras=extras)

    def _exact_jacobians(self, g: Element, u: Tensor | None) -> Tensor:
        """A beside B at t = 0, by a route that shares nothing with the routines."""
        with torch.no_grad():
            return torch.cat(jacobians_by_backward(self._advance(0.0, None, backend="eager"), self.group, g, u)[1:], -1)

    @torch.no_grad()
    def _reference(self, g: Element, u: Tensor | None) -> tuple[list[Tensor], Tensor]:
        """The flat states of a rollout, for as long as it stays moderate, and the Jacobians of its first step."""
        states, jacobians = [flattened(self.group, g)], self._exact_jacobians(g, u)
        while len(states) <= CHECKED_STEPS and states[-1].abs().max() < 1e4 * states[0].abs().max().clamp_min(1):
            try:
                g = self._advance((len(states) - 1) * self.dt, None, backend="eager")(g, u)
            except SolverError:
                break
            states.append(flattened(self.group, g))
        return states, jacobians
