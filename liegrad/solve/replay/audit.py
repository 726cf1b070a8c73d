"""Which outside tensors an evaluation used, read off its autograd graph."""

import gc
import weakref
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.solve.replay.reach import Reach

_ACCUMULATE = torch._C._functions.AccumulateGrad  # type: ignore[attr-defined]

OUT_OF_REACH = (
    "The field computes with a tensor that requires a gradient and that the solver cannot reach: it is kept inside an "
    "opaque object or a cache, or is carried over from an earlier evaluation. Its gradient would be wrong. Compute it "
    "before the solve and pass it through `args`, detach it, or use adjoint='autograd'."
)

next_node_number = torch._C._autograd._get_sequence_nr


class Severed(torch.autograd.Function):
    """`apply(x, *sources)`: a state whose history is not kept. Any gradient that asks for that history is an error."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, *sources: Tensor | None) -> Tensor:
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        raise RuntimeError(
            "The loss uses a tensor that the field computed from the state and stored, such as a running penalty. The "
            "solve keeps no graph for it. Integrate it as part of the state, with Product(group, Rn(1)), or use "
            "adjoint='autograd'."
        )


class Audit:
    """Follows evaluations back to the `expected` tensors, and notices any other source of gradient.

    Attributes:
        used: the keys of the expected tensors that were met.
        grown: whether the field has given itself a new parameter, as one does that builds a layer on first use.
    """

    def __init__(self, expected: Mapping[int, Tensor]) -> None:
        self.used: set[int] = set()
        self.grown = False
        self._leaves = {id(x): key for key, x in expected.items() if x.grad_fn is None}
        self._edges = {(x.grad_fn, x.output_nr): key for key, x in expected.items() if x.grad_fn is not None}
        self._nodes = {node for node, _ in self._edges}
        self._settled: set[Any] = set()
        self._strangers: list[weakref.ref[Tensor]] = []

    def follow(self, outputs: Iterable[Tensor], inputs: Sequence[Any], first_node: int) -> None:
        """Walk the graph that one evaluation built. `first_node` is `next_node_number()` from just before it."""
        own = {id(x) for x in inputs}
        edges: list[Any] = [
            torch.autograd.graph.get_gradient_edge(x)[:2] if x.grad_fn is None else (x.grad_fn, x.output_nr)
            for x in outputs
            if x.requires_grad
        ]
        seen = self._settled.copy()
        for node, index in edges:  # grows as it is walked
            if node is None or node in seen:
                continue
            if node in self._nodes and (node, index) in self._edges:
                self.used.add(self._edges[node, index])
                continue
            seen.add(node)
            if type(node) is _ACCUMULATE:
                leaf = id(node.variable)
                if leaf in self._leaves:
                    self.used.add(self._leaves[leaf])
                    self._settled.add(node)
                elif leaf not in own:
                    self._strangers.append(weakref.ref(node.variable))
            elif node._sequence_nr() >= first_node:
                edges.extend(node.next_functions)
            elif not any(isinstance(x, Tensor) and x.grad_fn is node for x in inputs):
                raise RuntimeError(OUT_OF_REACH)

    def hidden_leaves(self, root: Any) -> list[Tensor]:
        """The unexpected leaves that the walk from `root` cannot find. Call it once the graphs are gone.

        A leaf that the field made for itself, to differentiate an energy, is by then dead or stored on the field.
        """
        strangers, self._strangers = self._strangers, []
        if not any(reference() is not None for reference in strangers):
            return []
        stored = set(Reach(root).tensors)
        if any(reference() is not None and id(reference()) not in stored for reference in strangers):
            gc.collect(1)
        alive = [x for reference in strangers if (x := reference()) is not None]
        uses = Counter(map(id, alive))
        self.grown |= any(id(x) in stored and (isinstance(x, nn.Parameter) or uses[id(x)] > 1) for x in alive)
        return list({id(x): x for x in alive if id(x) not in stored}.values())
