"""A function that is not replayable, recorded at each evaluation so that a backward pass can repeat any of them.

An evaluation costs the tensors that have changed since the one before, and no activations. One that cannot be recorded
keeps its graph. The backward pass then takes the gradients of its inputs from that graph, and hands the gradient of its
result to autograd, which carries it through the same graph to whatever else is in it.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad import internals
from liegrad.capture.autograd_graph import Copies, has_other_sources, nodes_since, same_values, stamp
from liegrad.capture.draws import Draw
from liegrad.capture.log import storage_of
from liegrad.capture.modes import detached
from liegrad.capture.recording import Evaluation, Recording, record_again
from liegrad.capture.selection import LOST_IN_NUMPY

_FIRST_ORDER = (
    "The field uses a custom Function, a hook or TorchScript in some evaluations only, so the solve gives first "
    "derivatives alone. For this one use adjoint='autograd'."
)


class _Severed(torch.autograd.Function):
    """`apply(expected, count, *inputs, *sources)`: copies of the inputs, whose history is not kept.

    A gradient that reaches them is an error, apart from what `expected` holds, which the adjoint has accounted for.
    Autograd comes here whenever it is asked for the gradient of one of the sources.
    """

    @staticmethod
    def forward(ctx: Any, expected: list[Tensor | None], count: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.expected = expected
        ctx.set_materialize_grads(False)
        return tuple([x.clone() for x in tensors[:count]])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        if ctx.expected and torch.is_grad_enabled():
            raise RuntimeError(_FIRST_ORDER)
        for grad, expected in zip(grads, ctx.expected or [None] * len(grads), strict=True):
            if grad is not None and (torch.is_grad_enabled() or _exceeds(grad, expected)):
                raise RuntimeError(
                    "A tensor that the field computed from the state and stored, such as a running penalty, is used by "
                    "the loss or carried over to a later evaluation. The solve keeps no graph for it. Integrate it as "
                    "part of the state, with Product(group, Rn(1)), detach it, or use adjoint='autograd'."
                )
        return (None,) * len(ctx.needs_input_grad)


def _exceeds(grad: Tensor, expected: Tensor | None) -> bool:
    if expected is None or not grad.numel():
        return bool(grad.any())
    return bool((grad - expected).abs().max() > 200 * torch.finfo(grad.dtype).eps * expected.abs().max())


class _Graph(NamedTuple):
    """An evaluation's own graph. `places` are those of its inputs among all that it was given."""

    results: tuple[Tensor, ...]
    inputs: tuple[Tensor, ...]
    places: Sequence[int]
    expected: list[Tensor | None]


class _Graft(torch.autograd.Function):
    """`apply(graph, *results, *inputs)`: the results of a kept graph, as if it had been built on these inputs."""

    @staticmethod
    def forward(ctx: Any, graph: _Graph, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.graph = graph
        return tuple(y.clone() for y in tensors[: len(graph.results)])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError(_FIRST_ORDER)
        graph = ctx.graph
        pairs = [(y, w) for y, w in zip(graph.results, cotangents, strict=True) if y.requires_grad]
        ys, ws = zip(*pairs, strict=True) if pairs else ((), ())
        found = internals.run_backward(ys, graph.inputs, ws, True, False) if pairs else [None] * len(graph.inputs)
        graph.expected[:] = [x if x is None else x.clone() for x in found]
        return None, *cotangents, *found


class _Entry(NamedTuple):
    """One evaluation. Each of its tensors is a constant, or a place in the tape's."""

    function: Recording | _Graph
    tensors: Sequence[Tensor | int]
    numbers: tuple[float, ...] = ()
    draws: tuple[Draw, ...] = ()
    single: bool = True


class _Copy(NamedTuple):
    """The latest copy of a tensor. Off the CPU its `stamp` tells a change, as reading values stalls the host."""

    original: weakref.ref[Tensor]
    values: Tensor
    entry: Tensor | int
    stamp: Hashable


class Tape:
    """`tape(tape.tensors, key, *inputs)` is the evaluation that was recorded under that key.

    Args:
        sources: the other tensors that the inputs of the evaluations depend on.

    Attributes:
        tensors: copies, with history, of the tensors that need a gradient.
        untraceable: why some evaluation has kept its graph, if one has.
    """

    def __init__(self, sources: Sequence[Tensor | None]) -> None:
        self.tensors: list[Tensor] = []
        self.untraceable: str | None = None
        self._entries: dict[Hashable, _Entry] = {}
        self._copies: dict[int, _Copy] = {}
        self._hub: Any = torch.zeros((), device="cpu", requires_grad=True)
        self._join([x for x in sources if x is not None])
        self._cut, self._saved = False, Copies()

    def _join(self, sources: Sequence[Tensor]) -> None:
        with torch.enable_grad():
            (self._hub,) = _Severed.apply([], 1, self._hub, *sources)

    def record(
        self,
        key: Hashable,
        function: Callable[..., Any],
        inputs: Sequence[Any],
        needs: Sequence[bool],
        recorder: Callable[..., Evaluation] = record_again,
    ) -> Any:
        """The result of `function(*inputs)`, without a graph. `needs` says which inputs will be given a gradient."""
        places, own, expected = [i for i, needed in enumerate(needs) if needed], list(inputs), list[Tensor | None]()
        with torch.enable_grad():
            given = expected, len(places), *[inputs[i] for i in places], self._hub
            severed = internals.apply_function(_Severed, given)
            for i, x in zip(places, severed, strict=True):
                own[i] = x
            evaluation = recorder(function, own, 2)
            if evaluation.untraceable is None:
                return self._add(key, evaluation, needs)
            self._copies = {key: x for key, x in self._copies.items() if x.stamp is None}  # it may have written unseen
            self.untraceable = self.untraceable or evaluation.untraceable
            self._cut |= any(needs[i] for i in evaluation.cut)
            single = isinstance(evaluation.result, Tensor)
            results = (evaluation.result,) if single else tuple(evaluation.result)
            self._saved.give_to(nodes_since(results, evaluation.first_node))
            shared = has_other_sources(results, evaluation.inputs)
            kept = [self._entered(y.clone()) if shared and y.requires_grad else y.detach().clone() for y in results]
        self._entries[key] = _Entry(_Graph(results, severed, places, expected), kept, single=single)
        return detached(evaluation.result)

    def add(self, key: Hashable, evaluation: Evaluation, needs: Sequence[bool]) -> Any:
        """Keep an evaluation that could be traced, and return its result without a graph."""
        with torch.enable_grad():
            return self._add(key, evaluation, needs)

    def _add(self, key: Hashable, evaluation: Evaluation, needs: Sequence[bool]) -> Any:
        if evaluation.selection.written and not evaluation.inputs[-1].is_cpu:  # perhaps through `.data`
            written = {storage_of(evaluation.log.values[i]) for i in evaluation.selection.written}
            self._copies = {key: x for key, x in self._copies.items() if storage_of(x.original()) not in written}
        count, tensors = len(self.tensors), [*map(self._copy, evaluation.tensors)]
        if len(self.tensors) > count:
            self._join(self.tensors[count:])
        if evaluation.cut:
            self._cut |= any(needs[i] for i in evaluation.cut)
        self._entries[key] = _Entry(evaluation.recording, tensors, evaluation.numbers, evaluation.draws)
        return detached(evaluation.result)

    def alias(self, key: Hashable, recorded: Hashable) -> None:
        """Let an evaluation stand under a second key too, until another is recorded there."""
        self._entries[key] = self._entries[recorded]

    def _entered(self, x: Tensor) -> int:
        self.tensors.append(x)
        return len(self.tensors) - 1

    def _copy(self, x: Tensor) -> Tensor | int:
        """The copy of x as it is now."""
        known, now = self._copies.get(id(x)), None if x.is_cpu else stamp(x)
        if known is not None:
            original, values, entry, then = known
            unchanged = original() is x and x.requires_grad is values.requires_grad and now == then
            if unchanged and (now is not None or same_values(x, values)):
                return entry
        copy = x.clone()
        entry = self._entered(copy) if x.requires_grad else copy
        self._copies[id(x)] = _Copy(weakref.ref(x), copy, entry, now)
        return entry

    def close(self) -> list[Tensor]:
        """The end of the forward pass. Returns the tensors, whose history the tape then lets go of."""
        tensors, self.tensors, self._hub, self._copies = self.tensors, [], None, {}
        return tensors

    def __call__(self, tensors: Sequence[Tensor], key: Hashable, *inputs: Tensor | None) -> Any:
        if self._cut:
            raise RuntimeError(LOST_IN_NUMPY)
        function, places, numbers, draws, single = self._entries[key]
        own = [tensors[x] if isinstance(x, int) else x for x in places]
        if isinstance(function, Recording):
            return function(own, numbers, *inputs, draws=draws)
        if internals.transforms_active():
            raise RuntimeError(_FIRST_ORDER)
        results = _Graft.apply(function, *own, *[inputs[i] for i in function.places])
        return results[0] if single else results
