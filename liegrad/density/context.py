"""What a flow is conditioned on: a tensor or a dict of tensors, each with batch axes first and then axes of its own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

Context = Tensor | Mapping[str, Any]
Dims = int | Mapping[str, Any] | None  # how many of a tensor's last axes are its own, or that for each key of a dict


def map_tensors(function: Callable[[Tensor], Tensor], context: Any) -> Any:
    """The context with ``function`` applied to each tensor. The other values of a dict, such as None, are kept."""
    if isinstance(context, Mapping):
        return {key: map_tensors(function, value) for key, value in context.items()}
    return function(context) if isinstance(context, Tensor) else context


def check_dims(dims: Any) -> None:
    """Refuse a `context_dims` that is no count of axes, and no dict of counts."""
    if isinstance(dims, Mapping):
        for count in dims.values():
            check_dims(count)
    elif dims is not None and (isinstance(dims, bool) or not isinstance(dims, int) or dims < 0):
        raise ValueError(f"context_dims must be a number of axes, or a dict with one for each key, got {dims!r}.")


def own_dims(context: Any, declared: Dims, points: Sequence[int] | None = None) -> Dims:
    """How many axes of each tensor are its own.

    Unless that is ``declared``, a tensor is a batch of vectors, and each tensor of a dict has one batch axis, as a
    DataLoader collates it. Where that does not broadcast with the batch shape of the ``points``, but the first axes of
    the context are those of the points, they are taken for its batch.
    """
    if isinstance(context, Mapping):
        dims = _dims_of_entry(context, declared, 1, "context")
        if declared is None and points is not None and not _broadcasts(batch_shapes(context, dims), points):
            return _dims_of_entry(context, None, len(points), "context")
        return dims
    if not isinstance(context, Tensor) or not context.dim():
        got = "a tensor with no axis" if isinstance(context, Tensor) else type(context).__name__
        raise TypeError(f"context must be a tensor (*batch, c), or a dict of tensors, got {got}.")
    if declared == 0 or isinstance(declared, Mapping):
        raise ValueError(f"A context that is one tensor needs context_dims of 1 or more, got {declared!r}.")
    if declared is not None:
        return _dims_of_entry(context, declared, 0, "context")
    if points is None or _broadcasts([context.shape[:-1]], points):
        return 1
    fitting = (k for k in range(2, context.dim()) if _broadcasts([context.shape[:-k]], points, exactly=True))
    return next(fitting, 1)


def batch_shapes(context: Any, dims: Any) -> list[torch.Size]:
    """The batch shape of each tensor, for the ``dims`` of `own_dims`."""
    if isinstance(context, Mapping):
        return [shape for key, value in context.items() for shape in batch_shapes(value, dims[key])]
    return [context.shape[: context.dim() - dims]] if isinstance(context, Tensor) else []


def common_batch(context: Context, dims: Dims, points: Sequence[int] = ()) -> torch.Size:
    """The batch shape that the context's tensors and the ``points`` broadcast to."""
    if not _broadcasts(shapes := batch_shapes(context, dims), points):
        theirs = " and ".join(dict.fromkeys(str(tuple(shape)) for shape in shapes))
        raise ValueError(
            f"The points have the batch shape {tuple(points)} and the context {theirs}, which do not broadcast. Give "
            "one row of context for each point, or one for all. If a row is not a vector, set Flow's context_dims."
        )
    return torch.broadcast_shapes(points, *shapes)


def expanded_to(context: Any, dims: Any, batch: Sequence[int]) -> Any:
    """The context with the batch shape ``batch`` in each tensor."""
    if isinstance(context, Mapping):
        return {key: expanded_to(value, dims[key], batch) for key, value in context.items()}
    return context.expand((*batch, *context.shape[context.dim() - dims :])) if isinstance(context, Tensor) else context


def _dims_of_entry(value: Any, declared: Dims, batch_axes: int, name: str) -> Any:
    if isinstance(value, Mapping):
        if isinstance(declared, Mapping) and (unknown := declared.keys() - value.keys()):
            raise ValueError(f"context_dims has the key {min(unknown)!r}, which {name} lacks.")
        own = declared if isinstance(declared, Mapping) else dict.fromkeys(value, declared)
        return {key: _dims_of_entry(item, own.get(key), batch_axes, f"{name}[{key!r}]") for key, item in value.items()}
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        raise TypeError(f"{name} is a {type(value).__name__} of tensors. Give each of them a key of the dict.")
    if not isinstance(value, Tensor):
        return None
    if declared is None:
        return max(value.dim() - batch_axes, 0)
    if isinstance(declared, Mapping) or declared > value.dim():
        raise ValueError(f"context_dims is {declared!r} for {name}, which is a tensor of shape {tuple(value.shape)}.")
    return declared


def _broadcasts(shapes: Sequence[Sequence[int]], points: Sequence[int], exactly: bool = False) -> bool:
    try:
        batch = torch.broadcast_shapes(points, *shapes)
    except RuntimeError:
        return False
    return not exactly or batch == tuple(points)
