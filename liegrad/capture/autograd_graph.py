"""The autograd graph that one evaluation leaves: what it leads to, and making it safe from later changes."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from liegrad import internals


def nodes_since(results: Iterable[Tensor], since: int) -> list[Any]:
    """The nodes behind `results` that this thread has made since `internals.next_node_number()` gave `since`."""
    number, now = internals.direct(internals.node_number), internals.next_node_number()
    pending: list[Any] = [y.grad_fn for y in results]
    found: dict[Any, None] = {}
    while pending:
        node = pending.pop()
        if node is not None and node not in found and since <= number(node) < now:
            found[node] = None
            pending += [following for following, _ in node.next_functions]
    return list(found)


def has_other_sources(results: Sequence[Tensor], inputs: Collection[Tensor | None]) -> bool:
    """Whether the graph of `results` leads anywhere but to `inputs`."""
    own = {torch.autograd.graph.get_gradient_edge(x).node for x in inputs if x is not None and x.requires_grad}
    nodes: list[Any] = [torch.autograd.graph.get_gradient_edge(y).node for y in results if y.requires_grad]
    while nodes:
        node = nodes.pop()
        if node is not None and node not in own:
            if hasattr(node, "variable"):
                return True
            own.add(node)
            nodes += [following for following, _ in node.next_functions]
    return False


def same_values(a: Tensor, b: Tensor) -> bool:
    """Whether two tensors hold the same numbers. NumPy and `.data` change them with no other sign."""
    if a.dtype is not b.dtype or a.device != b.device or a.shape != b.shape or a.layout is not b.layout:
        return False
    if a.is_meta:
        return True
    if a.layout is not torch.strided:
        a, b = (x.detach().to_sparse().coalesce() for x in (a, b))
        return same_values(a.indices(), b.indices()) and same_values(a.values(), b.values())
    return torch.equal(a, b) or bool(((a == b) | (a.isnan() & b.isnan())).all())


class Copies:
    """Gives graphs their own copies of what they have saved, so that no later write to a weight can reach them.

    A tensor that has not changed since the last graph saved it shares that one's copy.
    """

    def __init__(self) -> None:
        self._latest: dict[Hashable, Tensor] = {}

    def give_to(self, nodes: Iterable[Any]) -> None:
        for node in nodes:
            for saved in internals.saved_inputs(node):
                with suppress(RuntimeError):  # it is None or freed, or other hooks have it
                    saved.register_hooks(self._copy, _as_it_is)

    def _copy(self, x: Tensor) -> Tensor:
        try:
            place = x.data_ptr(), x.shape, x.stride()
        except RuntimeError:  # it is sparse, or wrapped by a transform
            return x.detach().clone()
        known = self._latest.get(place)
        if known is None or not same_values(x, known):
            known = self._latest[place] = x.detach().clone()
        return known


def _as_it_is(x: Tensor) -> Tensor:
    return x
