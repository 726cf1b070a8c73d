"""`odeint` as a module."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from liegrad.groups import Element, Group
from liegrad.solve.frontend import odeint
from liegrad.solve.options import checked_options

_DEFAULTS = {name: parameter.default for name, parameter in inspect.signature(odeint).parameters.items()}
_SETTINGS = [name for name in inspect.signature(checked_options).parameters if name in _DEFAULTS][1:]


class LieODE(nn.Module):
    """`model(g0, t, controls=None, args=())` is `odeint(field, g0, t, group, **options)`. A call may override them."""

    def __init__(self, field: Callable[..., Tensor], group: Group, **options: Any) -> None:
        super().__init__()
        inspect.signature(odeint).bind(field, None, None, group, **options)
        checked_options(group, *(options.get(name, _DEFAULTS[name]) for name in _SETTINGS))
        self.field, self.group, self.options = field, group, options

    def forward(
        self,
        g0: Element,
        t: Tensor | Sequence[float],
        controls: Tensor | None = None,
        args: Sequence[Any] | None = None,
        **options: Any,
    ) -> Element:
        """The states `(T, *batch, …)` at the times t."""
        given = {name: value for name, value in (("controls", controls), ("args", args)) if value is not None}
        return odeint(self.field, g0, t, self.group, **{**self.options, **given, **options})

    def extra_repr(self) -> str:
        return ", ".join([repr(self.group), *(f"{name}={value!r}" for name, value in self.options.items())])
