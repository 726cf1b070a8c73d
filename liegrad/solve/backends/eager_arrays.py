"""Loads and stores of the eager back end, at one index or at an index for each sample."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from liegrad.groups.transforms import transformed
from liegrad.solve.plan import Rows, Shared


def _plain(index: Any) -> Any:
    """An index that all samples share, as a number."""
    return int(index) if isinstance(index, Tensor) and not index.dim() and not transformed(index) else index


def _along(index: Tensor, x: Tensor) -> Tensor:
    """Indices `(n, *batch)`, repeated over the other axes of x `(·, *batch, …)`."""
    return index.reshape(*index.shape, *[1] * (x.dim() - index.dim())).expand(len(index), *x.shape[1:])


def taken(x: Tensor, index: Tensor) -> Tensor:
    """From `(count, *batch, …)`, each sample's rows at the indices `(n, *batch)`, or at `(n,)` for all."""
    return x.gather(0, _along(index.to(x.device), x))


def read(array: Any, index: Any, rows: dict[Any, Any] | None, name: Any) -> Any:
    """Under backprop `rows` keeps each array unbound, since the backward of one row would fill a whole array."""
    if array is None:
        return None
    if not isinstance(array, Tensor | Shared):
        return [read(part, index, rows, (name, i)) for i, part in enumerate(array)]
    x, index = array if isinstance(array, Tensor) else array.tensor, _plain(index)
    if isinstance(index, Tensor):
        index = index.detach().long().clamp(0, len(x) - 1)
        return x[index] if isinstance(array, Shared) else taken(x, index.unsqueeze(0)).squeeze(0)
    if rows is None or not x.requires_grad:
        return x[max(index, 0)]
    if name not in rows:
        rows[name] = x.unbind()
    return rows[name][max(index, 0)]


def _parts(value: Any) -> Sequence[Tensor]:
    return (value,) if isinstance(value, Tensor) else value


def write(array: Rows | Tensor, index: Any, value: Any, add: bool) -> None:
    index, targets = _plain(index), (array,) if isinstance(array, Tensor) else array.parts
    if isinstance(index, Tensor):
        samples = (index >= 0).nonzero(as_tuple=True)
        for target, x in zip(targets, _parts(value), strict=True):
            target.index_put_((index[samples].long(), *samples), x.expand(target.shape[1:])[samples], add)
    elif index >= 0:
        for target, x in zip(targets, _parts(value), strict=True):
            (target[index].add_ if add else target[index].copy_)(x)


def collect(array: Rows, index: Any, value: Any, add: bool) -> None:
    """`write`, for autograd to follow. `assembled` then gives the array."""
    array.collected.append((_plain(index), _parts(value)))


def assembled(array: Rows, batch: torch.Size, count: int) -> list[Tensor]:
    """The first rows of what was collected. Those that were not written are zero."""
    stores = [(index, parts) for index, parts in array.collected if isinstance(index, Tensor) or index >= 0]
    if not stores:
        return [x.new_zeros(count, *x.shape[1:]) for x in array.parts]
    columns = zip(array.parts, zip(*(parts for _, parts in stores), strict=True), strict=True)
    stacks = [
        torch.stack([x if x.dim() == like.dim() - 1 else x.expand(like.shape[1:]) for x in xs]) for like, xs in columns
    ]
    if all(isinstance(index, int) and index == i for i, (index, _) in enumerate(stores)) and len(stores) == count:
        return stacks
    index = torch.stack([torch.as_tensor(i, device=stacks[0].device).detach().long().expand(batch) for i, _ in stores])
    index = torch.where((index < 0) | (index >= count), count, index)
    return [x.new_zeros(count + 1, *x.shape[1:]).scatter(0, _along(index, x), x)[:count] for x in stacks]
