"""Whether two lowerings, made for batches of different sizes, compute the same for each sample."""

import dataclasses
from typing import Any

import numpy as np

from liegrad.lowering.graph import Graph

_OF_THE_BATCH = frozenset({"forms", "grid"})  # the shapes of real tensors, which only tracing uses


def same_routines(a: Any, b: Any) -> bool:
    """Whether routines, or containers of them, have the same nodes, weights, results and gradients."""
    return _same(a, b, set())


def _same(a: Any, b: Any, seen: set[tuple[int, int]]) -> bool:
    if type(a) is not type(b):
        return False
    if isinstance(a, np.ndarray):
        return a.shape == b.shape and a.tobytes() == b.tobytes()
    if isinstance(a, float):
        return a.hex() == b.hex()
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(x is y or _same(x, y, seen) for x, y in zip(a, b, strict=True))
    if isinstance(a, dict):
        return len(a) == len(b) and _same([*a.items()], [*b.items()], seen)
    if not isinstance(a, Graph) and not dataclasses.is_dataclass(a):
        return bool(a == b)
    if (id(a), id(b)) in seen:  # a routine that is called more than once
        return True
    seen.add((id(a), id(b)))
    names = [x for x in vars(a) if x[0] != "_"] if isinstance(a, Graph) else [x.name for x in dataclasses.fields(a)]
    return all(_same(getattr(a, name), getattr(b, name), seen) for name in names if name not in _OF_THE_BATCH)
