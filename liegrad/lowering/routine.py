"""From PyTorch functions of a batch to routines for one sample.

    lowering, routine = lower(lambda lowering: lowering.routine(function, x=x, h=Common(h)), tensors, batch, dtype)

`function(tensors, x=x, h=h)` must be pure and must not look at values. It returns its results by name, and the
gradients that it has taken in `tensors`. If it has a result named `LIVE`, a sample for which that is false adds nothing
to those gradients, even where its own terms are not finite.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from liegrad import internals
from liegrad.lowering.errors import MixesSamples, TooLarge, Varies
from liegrad.lowering.finishing import Check, finish
from liegrad.lowering.graph import SHARED, TOTAL, ZERO, Graph, Nodes, Offset, counting
from liegrad.lowering.listing import listing
from liegrad.lowering.storage import SymbolicStorage
from liegrad.lowering.substitution import Substitution
from liegrad.lowering.totals import Outer, Rows, own_terms, summands
from liegrad.lowering.tracer import Tracer
from liegrad.lowering.values import Complex

Result = TypeVar("Result")

LIVE = "live"

_MOST_SHARED = 1_500_000  # numbers; beyond these the weights have left the cache, and BLAS is as fast


class Common(NamedTuple):
    """An input without batch axes. As a result it is a sum over the batch, of which each sample gives its own term."""

    tensor: Tensor


@dataclass(frozen=True, eq=False)
class Routine:
    """A program for one sample. `str(routine)` lists it, and `reference.run` runs it.

    Attributes:
        inputs: how many numbers each has, by name.
        results: flat nodes, by name.
        forms: the shape and dtype that each result has as a tensor of the batch.
        shared: what a sample adds to the gradients of the shared tensors, by place among their numbers.
        own: the same for its own part of each context tensor.
        calls: the nodes that stand for calls of routines which gather gradients.
        checks: what it must refuse as it runs.
        reads: the inputs that it depends on.
        size: how many nodes it needs.
    """

    graph: Graph
    inputs: Mapping[str, int]
    results: Mapping[str, Nodes]
    forms: Mapping[str, tuple[Sequence[int], torch.dtype]]
    shared: Sequence[Rows | Outer]
    own: Sequence[tuple[int, Nodes]]
    calls: Sequence[int]
    checks: Sequence[Check]
    reads: frozenset[str]
    size: int

    @property
    def live(self) -> set[int]:
        """The nodes that it depends on."""
        checked = [check.node for check in self.checks]
        return self.graph.live([*_roots(self.results, self.shared, self.own, self.calls), *checked])

    @cached_property
    def nbytes(self) -> int:
        """An estimate of the memory that this routine keeps, together with the routines that it calls.

        A routine that several others call counts in each of them, so a sum over routines is an upper bound.
        """
        arrays = [x for term in (*self.shared, *self.graph.layers) for x in term]
        owners = {id(base): base for x in arrays for base in [x if x.base is None else x.base]}
        own = sum(x.nbytes for x in owners.values() if x.flags.writeable)  # and not those of `counting`
        called = {routine for routine, _ in self.graph.calls}
        return own + 16 * len(self.graph.nodes) + 130 * self.size + sum(routine.nbytes for routine in called)

    def __str__(self) -> str:
        return listing(self)


def _roots(
    results: Mapping[str, Nodes], shared: Sequence[Rows | Outer], own: Sequence[tuple[int, Nodes]], calls: Sequence[int]
) -> list[int]:
    arrays = [*results.values(), *(x for term in shared for x in term[:-1]), *(nodes for _, nodes in own)]
    return [*calls, *(x for nodes in arrays for x in nodes.tolist())]


def _masked(graph: Graph, live: Nodes, nodes: Nodes) -> Nodes:
    return np.where(nodes == ZERO, ZERO, graph.apply("where", live.reshape(()), nodes, np.array(ZERO)))


def _count(x: Tensor) -> int:
    return x.numel() * (2 if x.is_complex() else 1)


def _copy(x: Tensor) -> Tensor:
    return x.detach().resolve_conj().clone(memory_format=torch.contiguous_format)


class _IsContext(Exception):
    """A tensor has turned out to hold the batch: its index, and how many of its numbers follow that axis."""


class Lowering:
    """Routines that compute with the same tensors.

    Attributes:
        forms: the shape, dtype and contiguous strides of each tensor.
        contexts: for each tensor that has a batch axis, how many numbers follow that axis.
        starts: for each of the others, its place among all their numbers, which are `size` in all.
        reached: the tensors that some routine has a gradient for.
        offsets: the neighbours that some routine reads, if that is allowed. The samples are then the *sites* of grids.
    """

    def __init__(
        self,
        tensors: Sequence[Tensor],
        batch: Sequence[int],
        dtype: torch.dtype,
        contexts: dict[int, int],
        neighbours: bool,
    ) -> None:
        self._neighbours, self.offsets = neighbours, set[Offset]()
        self.batch, self.samples, self.dtype, self.contexts = tuple(batch), math.prod(batch), dtype, contexts
        self.forms = [(x.shape, x.dtype, torch.empty(x.shape, device="meta").stride()) for x in tensors]
        self.counts = [_count(x) for x in tensors]
        self.starts: dict[int, int] = {}
        self.size = 0
        for i, count in enumerate(self.counts):
            if i not in contexts:
                self.starts[i], self.size = self.size, self.size + count
        self.reached: set[int] = set()
        self.tensors = tensors

    def routine(self, function: Callable[..., Any], **inputs: Tensor | Common | None) -> Routine:
        """Trace `function(tensors, **inputs)`. Inputs and results are `(*batch, …)`, `Common` or None."""
        if self.size > _MOST_SHARED:
            raise TooLarge
        try:
            return self._trace(function, inputs, lazy=self.samples == 1)
        except MixesSamples:
            if self.samples > 1:
                raise
        return self._trace(function, inputs, lazy=False)

    def _trace(self, function: Callable[..., Any], inputs: Mapping[str, Any], lazy: bool) -> Routine:
        graph = Graph(self.dtype == torch.float64, self.samples == 1, self.batch if self._neighbours else ())
        storage, sizes = SymbolicStorage(graph, self.samples), {}
        self._storage, self._calls = storage, list[int]()
        tensors = [_copy(x).requires_grad_(x.requires_grad) for x in self.tensors]
        for i, (x, count) in enumerate(zip(tensors, self.counts, strict=True)):
            if i in self.contexts:
                storage.declare(x, graph.inputs(i, count // self.samples), self.contexts[i])
            elif count:
                storage.declare(x, counting(SHARED, self.starts[i], self.starts[i] + count))
        arguments = {
            name: x if x is None else _copy(x.tensor if isinstance(x, Common) else x) for name, x in inputs.items()
        }
        for name, given in arguments.items():
            if given is not None and given.numel():
                batched = self.samples > 1 and not isinstance(inputs[name], Common)
                sizes[name] = _count(given) // (self.samples if batched else 1)
                storage.declare(given, graph.inputs(name, sizes[name]), sizes[name] if batched else None)
        tracer = Tracer(storage, self.dtype, lazy)
        try:
            with torch.no_grad(), tracer.mode:
                with Substitution(tracer):
                    results, gradients = function(tensors, **arguments)
                found = {name: self._result(storage, x) for name, x in results.items() if x is not None}
                own = [(i, self._own(storage, x, self.contexts[i])) for i, x in gradients if i in self.contexts]
                sums = [(i, _numbers(storage.read(x))) for i, x in gradients if i in self.starts]
        except Varies as varies:
            raise self._source(graph, varies) from None
        self.reached.update(i for i, _ in gradients)
        places = {i: counting(0, self.starts[i], self.starts[i] + x.size) for i, x in sums}
        shared = [term for i, x in sums for term in summands(graph, x, places[i].reshape(x.shape))]
        if LIVE in found:
            masked = partial(_masked, graph, found.pop(LIVE))
            shared = [type(term)(*map(masked, term[:-1]), term[-1]) for term in shared]  # type: ignore[call-arg]
            own, results = [(i, masked(nodes)) for i, nodes in own], {name: results[name] for name in found}
        self.offsets |= graph.offsets
        checks, live = finish(graph, _roots(found, shared, own, self._calls))
        if max(live, default=0) >= TOTAL:
            raise MixesSamples("it uses a sum or a mean over the batch")
        reads = frozenset(node[1] for node in graph.nodes if node[0] == "input" and node[1] in sizes)
        del self._storage
        tensors_of = {name: x.tensor if isinstance(x, Common) else x for name, x in results.items() if x is not None}
        forms = {n: (x.shape if x is results[n] else (*self.batch, *x.shape), x.dtype) for n, x in tensors_of.items()}
        return Routine(graph, sizes, found, forms, shared, own, self._calls, checks, reads, len(live))

    def call(self, routine: Routine, **inputs: Tensor | None) -> dict[str, Tensor]:
        """Within a function that is being traced, the results of a routine. Its code is then there only once.

        Its variables must have names of their own. A `Common` result comes as each sample's term.
        """
        with internals.without_function_modes():
            return self._call(routine, inputs)

    def _call(self, routine: Routine, inputs: Mapping[str, Tensor | None]) -> dict[str, Tensor]:
        storage, arguments = self._storage, {}
        for name in sorted(routine.reads):
            x, count = inputs[name], routine.inputs[name]
            assert x is not None
            nodes = _flat(storage.read(x)) if _count(x) == count else self._own(storage, x, count)
            arguments[name] = nodes.tolist()
        nodes = storage.graph.called(routine, arguments, sum(map(len, routine.results.values())))
        self._calls += [int(nodes[0])] if routine.shared or routine.own or routine.calls else []
        results, first = {}, 1
        for name, (shape, dtype) in routine.forms.items():
            results[name], count = torch.zeros(shape, dtype=dtype), len(routine.results[name])
            if count:
                storage.declare(results[name], nodes[first : first + count], count if self.samples > 1 else None)
            first += count
        return results

    def _own(self, storage: SymbolicStorage, x: Tensor, inner: int) -> Nodes:
        """A sample's nodes, of a tensor laid out as (outer, batch, inner)."""
        numbers = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
        value = storage.read(numbers.reshape(-1, self.samples, inner))
        return _flat(value.spread((1, self.samples, 1), 1))

    def _result(self, storage: SymbolicStorage, x: Tensor | Common) -> Nodes:
        if isinstance(x, Tensor):
            return self._own(storage, x, _count(x) // self.samples)
        return own_terms(storage.graph, _flat(storage.read(x.tensor)))

    def _source(self, graph: Graph, varies: Varies) -> Exception:
        """Follow two samples' nodes back to the shared tensor that makes them differ."""
        a, b = varies.nodes
        while a < SHARED and b < SHARED:
            pairs = [(x, y) for x, y in zip(graph.arguments(a), graph.arguments(b), strict=False) if x != y]
            if not pairs:
                return varies
            a, b = pairs[0]
        for i, start in self.starts.items():
            if start <= a - SHARED < b - SHARED < start + self.counts[i] and not self.counts[i] % (
                (b - a) * self.samples
            ):
                return _IsContext(i, b - a)
        return varies


def _numbers(value: Any) -> Nodes:
    return np.stack([value.re.nodes, value.im.nodes], -1) if isinstance(value, Complex) else value.nodes


def _flat(value: Any) -> Nodes:
    return _numbers(value).flatten()


def lower(
    build: Callable[[Lowering], Result],
    tensors: Sequence[Tensor],
    batch: Sequence[int],
    dtype: torch.dtype,
    neighbours: bool = False,
) -> tuple[Lowering, Result]:
    """Run `build` until it is known which tensors hold the batch. Only their use can tell.

    With `neighbours`, a roll along an axis of the batch is lowered too.

    Raises:
        Unlowerable: with the reason.
    """
    contexts: dict[int, int] = {}
    while True:
        lowering = Lowering(tensors, batch, dtype, dict(contexts), neighbours)
        try:
            with torch.autograd.set_detect_anomaly(False):  # whose checks read values
                result = build(lowering)
        except _IsContext as found:
            contexts[found.args[0]] = found.args[1]
        except TooLarge:  # a large context does not get as far as its use, so its shape has to serve as the hint
            hinted = [i for i in lowering.starts if tensors[i].shape[: len(batch)] == lowering.batch]
            if lowering.samples == 1 or not hinted:
                raise
            largest = max(hinted, key=lowering.counts.__getitem__)
            contexts[largest] = lowering.counts[largest] // lowering.samples
        else:
            lowering.tensors = ()
            return lowering, result
