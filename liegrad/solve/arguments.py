"""Checks of the tensors that go into a solve and that come out of a field."""

import cmath
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from liegrad.groups import Group, Product, Rn
from liegrad.groups.exporting import exporting
from liegrad.groups.transforms import transforming, values


def holds_tensors(t: Any) -> bool:
    """Whether t is a tensor, or a list with one at any depth."""
    return isinstance(t, Tensor) or (isinstance(t, list | tuple) and any(map(holds_tensors, t)))


def _stacked(t: Any) -> Tensor:
    """Numbers, arrays and tensors in lists as one float64 tensor, through which each tensor keeps its derivatives."""
    if not holds_tensors(t):
        return torch.as_tensor(t, dtype=torch.float64, device="cpu")
    if isinstance(t, Tensor):
        if t.is_complex():
            raise TypeError(f"t must be real, got {t.dtype}.")
        return t.cpu().double()
    rows = [_stacked(x) for x in t]
    if any(x.dim() == 0 for x in rows):  # beside a number, a tensor with one entry is a number
        rows = [x.reshape(()) if x.numel() == 1 else x for x in rows]
    if any(x.dim() and x.shape != max(rows, key=Tensor.dim).shape for x in rows):
        raise ValueError(f"The entries of t must be numbers or of one shape, got {[tuple(x.shape) for x in rows]}.")
    return torch.stack(torch.broadcast_tensors(*rows))


def checked_args(args: Any) -> tuple[Any, ...]:
    """The further arguments of a field."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. For one argument write args=(x,).")
    return tuple(args)


def checked_times(t: Any, batch: torch.Size, like: Tensor, name: str = "t") -> Tensor:
    """t as a float tensor `(T,)` or `(T, *batch)`. It keeps its precision, so that large stamps lose nothing."""
    if not isinstance(t, Tensor):
        t = _stacked(t)
    elif t.is_complex():
        raise TypeError(f"{name} must be real, got {t.dtype}.")
    elif not t.is_floating_point():
        t = t.cpu().double()
    elif t.dtype.itemsize < like.dtype.itemsize:
        t = t.to(like.dtype)
    if t.dim() == 0 or t.shape[0] == 0 or (t.dim() > 1 and t.shape[1:] != batch):
        raise ValueError(
            f"{name} must have shape (T,), or (T, *batch) with batch {tuple(batch)} for a grid per sample, and T >= 1. "
            f"Got {tuple(t.shape)}."
        )
    if not exporting() and not all_finite([t]):
        raise ValueError(f"{name} has entries that are not finite. Remove those times.")
    return t


def checked_controls(controls: Any, t: Tensor, batch: torch.Size, like: Tensor) -> Tensor | None:
    """Controls `(T − 1, *batch, m)`. Real ones take the precision of the state."""
    if controls is None:
        return None
    if not isinstance(controls, Tensor):
        raise TypeError(f"controls must be a tensor, got {type(controls).__name__}. Other inputs go through `args`.")
    if controls.shape[:-1] != (t.shape[0] - 1, *batch):
        raise ValueError(
            f"controls must have shape (len(t) - 1, *batch, m) = ({', '.join(map(str, (len(t) - 1, *batch)))}, m): one "
            f"row for each interval of t. Got {tuple(controls.shape)}."
        )
    return controls.to(like.dtype) if controls.is_floating_point() else controls


def all_finite(tensors: Sequence[Tensor]) -> bool:
    """Whether no entry is NaN or infinite."""
    plain = map(values, tensors) if transforming() else tensors
    # A sum is finite if its terms are, unless it overflows.
    return all(x.is_meta or cmath.isfinite(x.sum().item()) or x.isfinite().all() for x in plain)


def checked_field(
    field: Callable[..., Tensor], args: tuple[Any, ...], group: Group, batch: torch.Size, dtype: torch.dtype
) -> Callable[..., Tensor]:
    """The user's field as `evaluate(t, u, *state)`, refusing any result that is not coordinates of the right shape."""
    if not callable(field):
        raise TypeError(
            f"field must be callable as field(t, g), got {type(field).__name__}. The order is field, g0, t."
        )
    axes, dim = len(batch), group.dim

    def evaluate(t: Tensor, u: Tensor | None, *state: Tensor) -> Tensor:
        xi = field(t, group.join(state), *args) if u is None else field(t, group.join(state), u, *args)
        shape = (*state[0].shape[:axes], dim)  # read from the state, whose batch is symbolic in a trace
        if not isinstance(xi, Tensor) or xi.shape != shape:
            xi = _coordinates(xi, group, shape[:-1])
        if xi.dtype == dtype:
            return xi
        if xi.is_complex():
            raise TypeError(f"The field returned {xi.dtype}, but coordinates are real on every group. See group.vee().")
        return xi.to(dtype)

    return evaluate


def checked_diffusion(
    diffusion: Callable[..., Any], args: Sequence[Any], group: Group, batch: torch.Size, dtype: torch.dtype
) -> Callable[..., Tensor]:
    """An SDE's diffusion as `evaluate(t, u, *state)`, which returns `(*batch, dim)` or `(*batch, dim, m)`."""
    if not callable(diffusion):
        raise TypeError(
            f"diffusion must be callable as diffusion(t, g), got {type(diffusion).__name__}. The order is drift, "
            f"diffusion, g0, t. For constant noise, return sigma.expand(*batch, {group.dim})."
        )

    def evaluate(t: Tensor, u: Tensor | None, *state: Tensor) -> Tensor:
        b = diffusion(t, group.join(state), *args) if u is None else diffusion(t, group.join(state), u, *args)
        shape = (*state[0].shape[: len(batch)], group.dim)
        if not isinstance(b, Tensor) or shape not in (b.shape, b.shape[:-1]):
            try:
                b = _coordinates(b, group, shape[:-1])
            except ValueError:
                got = f"shape {tuple(b.shape)}" if isinstance(b, Tensor) else f"a {type(b).__name__}"
                raise ValueError(
                    f"The diffusion must return (*batch, {group.dim}) = {shape} for diagonal noise on {group}, or a "
                    f"tensor (*batch, {group.dim}, m) for m sources, got {got}. Nothing is broadcast: use .expand()."
                ) from None
        if b.is_complex():
            raise TypeError(f"The diffusion returned {b.dtype}, but coordinates are real on every group.")
        return b if b.dtype == dtype else b.to(dtype)

    return evaluate


def checked_condition(
    condition: Callable[..., Any], role: str, group: Group, dtype: torch.dtype
) -> Callable[..., Tensor]:
    """An event's condition as `evaluate(t, u, *state)`, refusing any result but a real number for each sample."""

    def evaluate(t: Tensor, u: None, *state: Tensor) -> Tensor:
        value = condition(t, group.join(state))
        if not isinstance(value, Tensor) or value.shape != t.shape or not value.is_floating_point():
            got = f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"{role.capitalize()} must return one real number for each sample, with shape {tuple(t.shape)}, that "
                f"changes its sign at the event. Got {got}. For example, return height, and not height < 0."
            )
        return value.to(dtype)

    return evaluate


def checked_reset(reset: Callable[..., Any], role: str, group: Group, dtype: torch.dtype) -> Callable[..., Any]:
    """An event's reset as `evaluate(t, u, *state)`, which returns the parts of a state of the same shape."""

    def evaluate(t: Tensor, u: None, *state: Tensor) -> tuple[Tensor, ...]:
        g, problem = reset(t, group.join(state)), None
        try:
            parts = group.split(g)
        except (TypeError, ValueError, AttributeError) as error:
            parts, problem = (), error
        shapes = [tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__ for x in parts]
        if shapes != [tuple(x.shape) for x in state]:
            raise ValueError(
                f"{role.capitalize()} must return a state like the one that it is given, with the shapes "
                f"{[tuple(x.shape) for x in state]}. " + (str(problem) if problem else f"Got {shapes}.")
            )
        return tuple([y.to(x.dtype) for x, y in zip(state, parts, strict=True)])

    return evaluate


def _coordinates(answer: Any, group: Group, batch: tuple[int, ...], where: str = "") -> Tensor:
    """A field's result as coordinates. It may have the form of the state: a tuple, a dict, or the shape of an `Rn`."""
    shape = (*batch, group.dim)
    if isinstance(answer, Tensor) and answer.shape == shape:
        return answer
    if isinstance(answer, Tensor) and isinstance(group, Rn) and answer.shape == (*batch, *group.shape):
        return group.vee(answer)
    if isinstance(group, Product) and isinstance(answer, Mapping if group.names else tuple | list):
        keys: Any = group.names or range(len(group.groups))
        if len(answer) == len(keys) and (not group.names or set(answer) == set(keys)):
            parts = zip(keys, group.groups, strict=True)
            return torch.cat([_coordinates(answer[key], x, batch, f"{where}[{key!r}]") for key, x in parts], -1)
    raise ValueError(_wrong_shape(answer, shape, group, where))


def _wrong_shape(xi: Any, shape: tuple[int, ...], group: Group, where: str) -> str:
    if not isinstance(xi, Tensor):
        got, fix = f"a {type(xi).__name__}", " A tuple or a dict needs a Product, and the same parts as the state."
    elif xi.dim() > len(shape):
        got = f"shape {tuple(xi.shape)}"
        fix = " Convert a derivative dg/dt with group.trivialize(g, dg), and a matrix of the algebra with group.vee()."
    else:
        got, fix = f"shape {tuple(xi.shape)}", " Nothing is broadcast: use .expand() where that is meant."
    expected = f"(*batch, {group.dim}) = {tuple(shape)}"
    if isinstance(group, Rn) and len(group.shape) != 1:
        expected += f", or the state's shape {(*shape[:-1], *group.shape)},"
    part = where and f" in the part {where} of its result"
    return f"The field must return coordinates of shape {expected} for {group}{part}, got {got}.{fix}"
