"""Activations, normalisation and attention, each with the operation that autograd uses for its gradient."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from liegrad.lowering.errors import MixesSamples, Unlowerable
from liegrad.lowering.rules.elementwise import clamp, equal, exp, log, sqrt
from liegrad.lowering.rules.reductions import count, logsumexp, mean
from liegrad.lowering.values import Value, apply, where

_GELU_SLOPE, _GELU_BEND = math.sqrt(2 / math.pi), 0.044715


def _sigmoid(x: Value) -> Value:
    return x.apply("sigmoid")


def _gate(x: Value, approximate: str) -> Value:
    """gelu(x) / x."""
    if approximate == "tanh":
        return _sigmoid(x * (x * x * (2 * _GELU_SLOPE * _GELU_BEND) + 2 * _GELU_SLOPE))
    return (x * math.sqrt(0.5)).apply("erf") * 0.5 + 0.5


def _pull_gelu(grad: Value, x: Value, approximate: str = "none") -> Value:
    gate = _gate(x, approximate)
    if approximate == "tanh":
        return grad * (gate + x * (gate - gate * gate) * (x * x * (6 * _GELU_SLOPE * _GELU_BEND) + 2 * _GELU_SLOPE))
    return grad * (gate + x * (exp(x * x * -0.5) * (1 / math.sqrt(2 * math.pi))))


def _pull_silu(grad: Value, x: Value) -> Value:
    gate = _sigmoid(x)
    return grad * (gate + x * gate * (1 - gate))


def _softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    return where(x * beta > threshold, x, exp(clamp(x * beta, None, threshold)).apply("log1p") / beta)


def _elu(x: Value, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
    return where(x > 0, x * scale, (clamp(x, None, 0) * input_scale).apply("expm1") * (alpha * scale))


def _pull_elu(grad: Value, alpha: float, scale: float, input_scale: float, is_result: bool, x: Value) -> Value:
    below = x + alpha * scale if is_result else exp(clamp(x, None, 0) * input_scale) * (alpha * scale)
    return grad * where(x > 0, scale, below * input_scale)


def _pull_mish(grad: Value, x: Value) -> Value:
    gate = _softplus(x, 1, 40).apply("tanh")
    return grad * (gate + apply("pull_tanh", x * _sigmoid(x), gate))


def _between(x: Value, low: float, high: float) -> Value:
    return (x > low) * (x < high)


def _softmax(x: Value, dim: int, *_: Any) -> Value:
    weights = exp(x - x.fold("max", [dim]))
    return weights * (1 / weights.sum([dim]))


def _safe_softmax(x: Value, dim: int, dtype: Any = None) -> Value:
    """Zero where everything is masked."""
    return where(equal(x.fold("max", [dim]), -math.inf), 0, _softmax(x, dim))


def _pull_softmax(grad: Value, y: Value, dim: int, *_: Any) -> Value:
    return y * (grad - y.sum([dim], grad))


def _log_softmax(x: Value, dim: int, *_: Any) -> Value:
    shifted = x - x.fold("max", [dim])
    return shifted - log(exp(shifted).sum([dim]))


def _affine(x: Value, weight: Value | None, bias: Value | None) -> Value:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _layer_norm(x: Value, shape: Sequence[int], weight: Value | None, bias: Value | None, eps: float) -> list[Value]:
    dims = range(-len(shape), 0)
    centre = mean(x, dims)
    centred = x - centre
    scale = 1 / sqrt(centred.sum(dims, centred) * (1 / count(x, dims)) + eps)
    return [_affine(centred * scale, weight, bias), centre, scale]


def _pull_layer_norm(
    grad: Value, x: Value, shape: Sequence[int], centre: Value, scale: Value, weight: Any, bias: Any, wanted: Any
) -> list[Value | None]:
    dims, others = range(-len(shape), 0), range(x.ndim - len(shape))
    unit, inner = (x - centre) * scale, _affine(grad, weight, None)
    return [
        (inner - mean(inner, dims) - unit * (inner.sum(dims, unit) / count(x, dims))) * scale if wanted[0] else None,
        grad.sum(others, unit).squeeze(*others) if wanted[1] else None,
        grad.sum(others).squeeze(*others) if wanted[2] else None,
    ]


def _channels(x: Value, vector: Value | None) -> Any:
    for _ in range(0 if vector is None else x.ndim - 2):
        vector = vector and vector.unsqueeze(-1)
    return vector


def _batch_norm(
    x: Value, weight: Any, bias: Any, centre: Any, variance: Any, training: bool, _: Any, eps: float
) -> Any:
    if training or variance is None:
        raise MixesSamples("batch normalisation in training mode")
    unit = (x - _channels(x, centre)) * _channels(x, 1 / sqrt(variance + eps))
    return [_affine(unit, _channels(x, weight), _channels(x, bias)), None, None]


def _pull_batch_norm(grad: Value, x: Value, weight: Any, centre: Value, variance: Value, *rest: Any) -> list[Value]:
    others, scale = [0, *range(2, x.ndim)], _channels(x, 1 / sqrt(variance + rest[-2]))
    return [
        grad * _affine(scale, _channels(x, weight), None),
        grad.sum(others, (x - _channels(x, centre)) * scale).squeeze(*others),
        grad.sum(others).squeeze(*others),
    ]


def _scores(q: Value, k: Value, dropout: float, causal: bool, mask: Value | None, scale: float | None) -> Value:
    if dropout:
        raise Unlowerable("draws random numbers, as dropout does. Call .eval()")
    scores = q @ k.mT * (1 / math.sqrt(q.shape[-1]) if scale is None else scale)
    scores = where(q.like(np.tri(*scores.shape[-2:])), scores, -math.inf) if causal else scores
    return scores if mask is None else scores + mask


def _attention(
    q: Value, k: Value, v: Value, dropout: float = 0, causal: bool = False, attn_mask: Any = None, scale: Any = None
) -> list[Value]:
    scores = _scores(q, k, dropout, causal, attn_mask, scale)
    return [_safe_softmax(scores, -1) @ v, logsumexp(scores, [-1]).squeeze(-1)]


def _pull_attention(
    grad: Value, q: Value, k: Value, v: Value, *rest: Any, attn_mask: Any = None, scale: Any = None
) -> Any:
    weights = _safe_softmax(_scores(q, k, rest[2], rest[3], attn_mask, scale), -1)
    scores = _pull_softmax(grad @ v.mT, weights, -1) * (1 / math.sqrt(q.shape[-1]) if scale is None else scale)
    return [scores @ k, scores.mT @ q, weights.mT @ grad]


RULES: dict[str, Callable[..., Any]] = {
    "tanh_backward": lambda grad, y: apply("pull_tanh", grad, y),
    "sigmoid_backward": lambda grad, y: grad * (y - y * y),
    "relu": lambda x: clamp(x, 0),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "leaky_relu_backward": lambda grad, x, slope, is_result: where(x > 0, grad, grad * slope),
    "hardtanh": lambda x, low=-1, high=1: clamp(x, low, high),
    "hardtanh_backward": lambda grad, x, low, high: where(_between(x, low, high), grad, 0),
    "hardsigmoid_backward": lambda grad, x: where(_between(x, -3, 3), grad * float(np.float32(1 / 6)), 0),
    **dict.fromkeys(("softshrink_backward", "hardshrink_backward"), lambda grad, x, low: where(abs(x) > low, grad, 0)),
    "silu": lambda x: x * _sigmoid(x),
    "silu_backward": _pull_silu,
    "gelu": lambda x, approximate="none": x * _gate(x, approximate),
    "gelu_backward": _pull_gelu,
    "softplus": _softplus,
    "softplus_backward": lambda grad, x, beta, threshold: where(x * beta > threshold, grad, grad * _sigmoid(x * beta)),
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "elu_backward": _pull_elu,
    "mish": lambda x: x * _softplus(x, 1, 40).apply("tanh"),
    "mish_backward": _pull_mish,
    "log_sigmoid_forward": lambda x: [clamp(x, None, 0) - exp(-abs(x)).apply("log1p"), exp(-abs(x))],
    "log_sigmoid_backward": lambda grad, x, buffer: grad * _sigmoid(-x),
    "_softmax": _softmax,
    "_safe_softmax": _safe_softmax,
    "_softmax_backward_data": _pull_softmax,
    "_log_softmax": _log_softmax,
    "_log_softmax_backward_data": lambda grad, y, dim, dtype: grad - exp(y) * grad.sum([dim]),
    "native_layer_norm": _layer_norm,
    "native_layer_norm_backward": _pull_layer_norm,
    "native_batch_norm": _batch_norm,
    "native_batch_norm_backward": _pull_batch_norm,
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
    "_scaled_dot_product_flash_attention_for_cpu_backward": _pull_attention,
}
