"""Convolutions, pooling and padding of a few entries, written with slices so that autograd derives the rest."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


def _each(value: int | Sequence[int], axes: int) -> list[int]:
    values = [value] if isinstance(value, int) else list(value)
    return values * axes if len(values) == 1 else values


def _padded(x: Tensor, before: Sequence[int], after: Sequence[int], value: float = 0) -> Tensor:
    return functional.pad(x, [n for pair in zip(before[::-1], after[::-1], strict=True) for n in pair], value=value)


def _windows(x: Tensor, kernel: Sequence[int], stride: Sequence[int], dilation: Sequence[int]) -> Tensor:
    """`(…, *space)` as `(…, *positions, entries of a window)`."""
    spans = [n - (k - 1) * d for n, k, d in zip(x.shape[-len(kernel) :], kernel, dilation, strict=True)]
    starts = product(*(range(0, k * d, d) for k, d in zip(kernel, dilation, strict=True)))
    keys = ([slice(i, i + n, s) for i, n, s in zip(start, spans, stride, strict=True)] for start in starts)
    return torch.stack([x[..., *key] for key in keys], -1)  # type: ignore[index]


def _convolution(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor:
    kernel, axes = weight.shape[2:], weight.dim() - 2
    dilation = _each(dilation, axes)
    if isinstance(padding, str):
        total = [(k - 1) * d * (padding == "same") for k, d in zip(kernel, dilation, strict=True)]
    else:
        total = [2 * n for n in _each(padding, axes)]
    x = _padded(input, [n // 2 for n in total], [n - n // 2 for n in total])
    x = _windows(x, kernel, _each(stride, axes), dilation).movedim(-2 - axes, -2).flatten(-2)
    parts = zip(x.chunk(groups, -1), weight.flatten(1).chunk(groups), strict=True)
    y = torch.cat([functional.linear(part, own) for part, own in parts], -1)
    return (y if bias is None else y + bias).movedim(-1, -1 - axes)


def _average_pool(
    original: Callable[..., Tensor],
    axes: int,
    input: Tensor,
    kernel_size: Any,
    stride: Any = None,
    *rest: Any,
    **more: Any,
) -> Tensor:
    padding, ceil_mode, *_ = [*rest, *(more.get(key, 0) for key in ("padding", "ceil_mode")[len(rest) :])]
    divisor = rest[3] if len(rest) > 3 else more.get("divisor_override")
    if ceil_mode or divisor or any(_each(padding, axes)):
        return original(input, kernel_size, stride or kernel_size, *rest, **more)
    return _windows(input, _each(kernel_size, axes), _each(stride or kernel_size, axes), [1] * axes).mean(-1)


def _maximum_pool(
    original: Callable[..., Any],
    axes: int,
    input: Tensor,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Any:
    if ceil_mode or return_indices:
        return original(input, kernel_size, stride, padding, dilation, ceil_mode, return_indices)
    x = _padded(input, _each(padding, axes), _each(padding, axes), -torch.inf)
    return _windows(x, *(_each(n, axes) for n in (kernel_size, stride or kernel_size, dilation))).max(-1).values


def _pad(input: Tensor, pad: Sequence[int], mode: str = "constant", value: float | None = None) -> Tensor:
    if mode == "constant":
        return functional.pad(input, pad, mode, value)
    for axis, widths in enumerate(zip(pad[::2], pad[1::2], strict=True), 1):
        places = torch.arange(input.shape[-axis], dtype=torch.float64).unsqueeze(0)
        input = input.index_select(-axis, functional.pad(places, widths, mode)[0].long())
    return input


def _instance_norm(
    input: Tensor,
    running_mean: Tensor | None = None,
    running_var: Tensor | None = None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    use_input_stats: bool = True,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    """PyTorch writes it as a batch norm with the samples for channels."""
    if running_mean is None and use_input_stats:
        return functional.group_norm(input, input.shape[1], weight, bias, eps)
    return functional.batch_norm(input, running_mean, running_var, weight, bias, use_input_stats, momentum, eps)


SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((functional.conv1d, functional.conv2d, functional.conv3d), _convolution),
    **{f: partial(_average_pool, f, n) for n, f in enumerate((functional.avg_pool1d, functional.avg_pool2d), 1)},
    **{f: partial(_maximum_pool, f, n) for n, f in enumerate((functional.max_pool1d, functional.max_pool2d), 1)},
    functional.pad: _pad,
    functional.instance_norm: _instance_norm,
}
