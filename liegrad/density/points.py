"""Batches of points of any space, which are tensors or, on a product, tuples of them."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from liegrad.groups import Element, Group, Sphere
from liegrad.groups.lattice import Lattice
from liegrad.groups.sphere import Space
from liegrad.solve.form import flatten_state


def check_space(space: object) -> None:
    """Refuse what is no group, sphere or lattice."""
    if not isinstance(space, Space):
        raise TypeError(
            f"group must be such as SO3(), Sphere() or Lattice(3, 16), with its parentheses, got {space!r}."
        )


def each(function: Callable[..., Tensor], *points: Element) -> Element:
    """``function`` of the matching tensors of ``points``, held as they are."""
    if isinstance(points[0], dict):
        return {name: each(function, *(x[name] for x in points)) for name in points[0]}
    if isinstance(points[0], tuple | list):
        return tuple(each(function, *parts) for parts in zip(*points, strict=True))
    return function(*points)


def expanded(space: Space, x: Element, batch: Sequence[int]) -> Element:
    """``x`` broadcast to the leading axes ``batch``."""
    axes = len(space.batch_shape(x))
    return each(lambda part: part.expand((*batch, *part.shape[axes:])), x)


def in_precision(x: Element, dtype: torch.dtype) -> Element:
    """``x`` in the real ``dtype``, or in its complex one."""
    return each(lambda part: part.to(dtype.to_complex() if part.is_complex() else dtype), x)


def without_sites(space: Space, user: str) -> Group | Sphere:
    """The space, for a ``user`` that takes a point as a whole."""
    check_space(space)
    if isinstance(space, Lattice):
        raise TypeError(f"{user} does not serve a lattice. Use liegrad.gauge.GaugeField, trained by reverse_kl_loss.")
    return space


def entries(space: Group | Sphere, x: Element) -> Tensor:
    """Real numbers `(*batch, n)` that are smooth in ``x`` and tell it from every other point."""
    return x if isinstance(space, Sphere) else flatten_state(space, x)
