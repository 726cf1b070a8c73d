"""The autograd graph that one evaluation leaves: what it leads to, and making it safe from later changes."""

import weakref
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
    if a.is_cpu and b.is_cpu and a.dtype is b.dtype and a.layout is b.layout is torch.strided and a.equal(b):
        return True
    if a.dtype is not b.dtype or a.device != b.device or a.shape != b.shape or a.layout is not b.layout:
        return False
    if a.is_meta:
        return True
    if a.layout is not torch.strided:
        a, b = (x.detach().to_sparse().coalesce() for x in (a, b))
        return same_values(a.indices(), b.indices()) and same_values(a.values(), b.values())
    return bool(((a == b) | (a.isnan() & b.isnan())).all())


def stamp(x: Tensor) -> Hashable:
    """What changes when PyTorch writes to x, other than through `.data`. Reading it does not wait for a device."""
    plain = internals.unwrapped(x)
    address = plain.data_ptr() if plain.layout is torch.strided else id(plain)
    return address, x.shape, x.dtype, x.device, 0 if x.is_inference() else internals.version(x)


class Copies:
    """Gives graphs their own copies of what they have saved, so that no later write to a weight can reach them.

    A tensor that has not changed since the last graph saved it shares that one's copy. On an accelerator, comparing
    values would make the host wait in each evaluation. There the comparison is left running, and the backward reads it.
    """

    def __init__(self) -> None:
        self._latest: dict[Hashable, tuple[Tensor, Hashable, Any]] = {}
        self._missed: Tensor | None = None

    def give_to(self, nodes: Iterable[Any]) -> None:
        for node in nodes:
            for saved in internals.saved_inputs(node):
                with suppress(RuntimeError):  # it is None or freed, or other hooks have it
                    saved.register_hooks(self._copy, self._unpack)

    def _copy(self, x: Tensor) -> Tensor:
        try:
            place = x.data_ptr(), x.shape, x.stride()
        except RuntimeError:  # it is sparse, or wrapped by a transform
            return x.detach().clone()
        known, now = self._latest.get(place), None if x.is_cpu else stamp(x)
        if known is None or (not same_values(x, known[0]) if x.is_cpu else now != known[1] or known[2]() is None):
            storage = None if x.is_cpu else weakref.ref(x.untyped_storage())  # once freed, its address is used again
            known = self._latest[place] = x.detach().clone(), now, storage
        elif not x.is_cpu:
            missed = ((x != known[0]) & (x == x)).any()
            self._missed = missed if self._missed is None else self._missed | missed
        return known[0]

    def _unpack(self, x: Tensor) -> Tensor:
        self._latest = {}
        if self._missed is not None and not self._missed.is_meta and self._missed.item():
            raise RuntimeError(
                "The field changed a tensor through .data between two evaluations, so the gradient would be wrong. "
                "Change it under torch.no_grad() instead."
            )
        self._missed = None
        return x
