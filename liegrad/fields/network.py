"""The multilayer perceptron inside the built-in fields."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from numbers import Integral
from types import NoneType
from typing import Any

from torch import Tensor, nn

from liegrad import internals

_LAYERS: dict[str, type[nn.Module]] = {"tanh": nn.Tanh, "silu": nn.SiLU}


def check_count(name: str, value: int) -> int:
    """``value`` as an int, if it is a whole number of channels."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 0:
        raise ValueError(f"{name} must be a whole number, 0 or more, got {value!r}.")
    return int(value)


def perceptron(features: int, hidden: Sequence[int], outputs: int, activation: str) -> nn.Sequential:
    """Linear layers of widths features → *hidden → outputs, with the activation between them."""
    if activation not in _LAYERS:
        raise ValueError(f"Unknown activation {activation!r}. Choose one of {', '.join(_LAYERS)}.")
    if isinstance(hidden, Integral) or not all(isinstance(width, Integral) and int(width) > 0 for width in hidden):
        raise ValueError(f"hidden must be a sequence of positive layer widths, such as (64, 64), got {hidden!r}.")
    layers: list[nn.Module] = []
    for before, after in pairwise((features, *hidden, outputs)):
        layers += [nn.Linear(int(before), int(after)), _LAYERS[activation]()]
    return nn.Sequential(*layers[:-1])


def unpack(network: nn.Module) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...], str]:
    """The weights, biases and activation of a `perceptron`. Raises ValueError if it is no longer one."""
    layers: list[Any] = list(network) if type(network) is nn.Sequential else []
    activation = _activation(tuple(map(type, layers)))
    # Reading `layer.weight` takes ten times as long, and a small solve would notice.
    own: list[Any] = [internals.module_tables(layer)[0] for layer in layers[::2]]
    weights, biases = [x.get("weight") for x in own], [x.get("bias") for x in own]
    if activation is None or NoneType in map(type, weights + biases):
        raise ValueError("the field's network is no longer plain nn.Linear layers with biases and one of tanh and SiLU")
    return tuple(weights), tuple(biases), activation


@lru_cache(maxsize=64)
def _activation(kinds: tuple[type, ...]) -> str | None:
    """The activation of the perceptron whose layers are of these types, if there is one."""
    for name, layer in _LAYERS.items():
        if kinds == (nn.Linear, layer) * (len(kinds) // 2) + (nn.Linear,):
            return name
    return None
