"""The elementwise operations of a program, and what each means in NumPy. Booleans and integers are floats too."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

# The cheap ones come first. From "sqrt" on they take several cycles each.
_TABLE: dict[str, tuple[int, Callable[..., Any]]] = {
    "copy": (1, np.positive),
    "neg": (1, np.negative),
    "abs": (1, np.abs),
    "floor": (1, np.floor),
    "trunc": (1, np.trunc),
    "round": (1, np.rint),
    "add": (2, np.add),
    "sub": (2, np.subtract),
    "mul": (2, np.multiply),
    "max": (2, np.maximum),
    "min": (2, np.minimum),
    "copysign": (2, np.copysign),
    "lt": (2, np.less),
    "le": (2, np.less_equal),
    "eq": (2, np.equal),
    "ne": (2, np.not_equal),
    "pull_tanh": (2, lambda grad, y: grad * (1 - y * y)),
    "where": (3, lambda condition, a, b: np.where(condition != 0, a, b)),
    # The kernel rounds these once or twice, as the processor allows.
    "mul_add": (3, lambda a, b, c: a * b + c),
    "mul_sub": (3, lambda a, b, c: a * b - c),
    "sub_mul": (3, lambda a, b, c: c - a * b),
    "sqrt": (1, np.sqrt),
    "exp": (1, np.exp),
    "expm1": (1, np.expm1),
    "log": (1, np.log),
    "log1p": (1, np.log1p),
    "tanh": (1, np.tanh),
    "sigmoid": (1, lambda x: 1 / (1 + np.exp(-x))),
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "erf": (1, np.vectorize(math.erf, otypes=[float])),
    "div": (2, np.divide),
    "fmod": (2, np.fmod),
    "hypot": (2, np.hypot),
    "atan2": (2, np.arctan2),
    "pow": (2, np.power),
}

ARITIES = {name: arity for name, (arity, _) in _TABLE.items()}
MEANINGS = {name: meaning for name, (_, meaning) in _TABLE.items()}

RELATIONS = frozenset(("lt", "le", "eq", "ne"))
EXACT = RELATIONS | {
    *("copy", "neg", "abs", "floor", "trunc", "round", "add", "sub", "mul", "max", "min", "copysign", "where"),
    *("sqrt", "div", "fmod"),
}
"""The operations whose every bit IEEE 754 prescribes, so that the kernel and PyTorch agree on them exactly."""

JOINT = ("dense", "square", "call")
"""The operations with many results, which are described in `Graph.layers`, `squares` and `calls`."""
