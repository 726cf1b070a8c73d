"""One real evaluation of a callable, and the pure function that it turns out to have been.

    first = record(field, t, g)
    if first.obstacle is None:  # then it is the field, for any inputs of these shapes
        xi = first.recording(first.tensors, first.numbers, other_t, other_g)

What does not depend on the inputs is run once, with autograd's own history, and its results are among `tensors`. The
recording holds the rest. It refers to none of the caller's objects, so no later change to them can reach it.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from liegrad import internals
from liegrad.capture.autograd_graph import Copies, nodes_since
from liegrad.capture.code import Code
from liegrad.capture.draws import Draw
from liegrad.capture.log import Log
from liegrad.capture.modes import OrdinaryArguments, detached, own_graphs, recording_graphs, varying
from liegrad.capture.purity import Watch
from liegrad.capture.selection import Outline, Selection, select

_LONGEST_INDEX = 512  # entries of an integer tensor that is kept by value
_UNSOUND = "this release of PyTorch has changed private interfaces that a recording relies on"
_stance = threading.RLock()
_outline = attrgetter("shape", "dtype", "device", "requires_grad")
_AS_ARRAYS = (torch.float32, torch.float64, torch.complex64, torch.complex128, torch.int64, torch.int32, torch.bool)


@dataclass(frozen=True)
class Recording:
    """`recording(tensors, numbers, *inputs)`. Two are equal only if they are the same function.

    Attributes:
        inputs, tensors: the shape, dtype, device and `requires_grad` of each.
        constants: for each tensor that is kept by value, its place among those of the code, and its contents.
    """

    code: Code
    device: torch.device
    default_dtype: torch.dtype
    inputs: tuple[Hashable, ...]
    tensors: tuple[Hashable, ...]
    constants: tuple[tuple[int, Any], ...]
    _values: list[Tensor] = field(default_factory=list, compare=False, repr=False)

    def __call__(
        self, tensors: Sequence[Tensor], numbers: Sequence[Any], *inputs: Tensor | None, draws: Sequence[Draw] = ()
    ) -> Any:
        return self.code.run(self.device, self.with_constants(tensors), numbers, inputs, draws)

    def with_constants(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """All the tensors that the code takes."""
        if not self.constants:
            return tensors
        merged = list(tensors)
        for (place, _), x in zip(self.constants, self._values, strict=True):
            merged.insert(place, x)
        return merged


@dataclass(eq=False)
class Evaluation:
    """What `record` found.

    Attributes:
        result: what the function returned, with its graph if it was called in grad mode.
        inputs: the tensors that it was called with. Gradients flow through them to those given to `record`.
        recording: the function as it ran. It is differentiable if it was recorded in grad mode.
        tensors: the other tensors that the recording takes, with their history.
        numbers: the Python floats that it takes.
        draws: the random states that it takes, if there is an obstacle.
        obstacle: why the recording cannot stand for other evaluations, and what to do about it.
        escape: why it cannot even stand for this one, whose graph alone then has the gradient. It is an obstacle too.
        cut: the positions of the inputs whose gradient was lost in a conversion to NumPy.
        differentiates: whether the function may take gradients of its own, and so needs inputs that allow it.
        varied: the positions of the inputs that it needs this of.
        first_node: the number of the first node of its graph.
        log, outline, selection: what the recording was made from.
    """

    result: Any
    inputs: Sequence[Any]
    recording: Recording
    tensors: tuple[Tensor, ...]
    numbers: tuple[float, ...]
    draws: tuple[Draw, ...]
    obstacle: str | None
    escape: str | None
    cut: frozenset[int]
    differentiates: bool
    varied: frozenset[int]
    first_node: int
    log: Log
    outline: Outline
    selection: Selection


def record(
    function: Callable[..., Any], *inputs: Tensor | None, spared: int = 0, differentiated: bool = False
) -> Evaluation:
    """Call `function(*inputs)` once, and record it. It returns a tensor or a tuple of them. The state comes last.

    In grad mode its inputs require gradients, as they would in the middle of backprop, since code may branch on that.

    Args:
        spared: so many leading inputs, which are often read as plain numbers, require one only if they do already or
            the function takes gradients of its own. It may not write to the others.
        differentiated: says that the caller will take gradients through the recording, even under `no_grad`.
    """
    watch = Watch(function)
    with _uncompiled() if watch.compiled else nullcontext():
        evaluation = _record(function, inputs, spared, watch.differentiates, differentiated, False)
    if evaluation.obstacle is None and (reason := watch.obstacle()):
        evaluation.obstacle = reason
    return evaluation


def record_again(function: Callable[..., Any], inputs: Sequence[Any], spared: int) -> Evaluation:
    """`record` for a function that is known to have an obstacle, so that only this evaluation counts.

    All that depends on a tensor with a gradient is part of the recording, and needs no memory of its own.
    """
    return _record(function, inputs, spared, False, False, True)


def _record(
    function: Callable[..., Any],
    inputs: Sequence[Any],
    spared: int,
    differentiates: bool,
    differentiated: bool,
    inline: bool,
) -> Evaluation:
    wanted, transforming = recording_graphs(), internals.transforms_active()
    like = next(x for x in reversed(inputs) if x is not None)
    unasked = (differentiates or differentiated) and not wanted  # a graph that the caller's mode does not ask for
    first = 0 if differentiates else spared if wanted or unasked else len(inputs)
    with _building_graphs() if unasked else nullcontext(), own_graphs():
        own = [x if x is None else _own(x, wanted, i >= first and not transforming) for i, x in enumerate(inputs)]
        with Log(own, like, spared) as log:
            result = function(*own)
    returned = log.encoded([result])[0] if isinstance(result, Tensor) else log.encoded(result)
    values = log.values
    outline = Outline(
        tuple(log.lines),
        len(own),
        len(values),
        returned,
        log.roots(),
        tuple([i for i in log.outside if type(values[i]) is Tensor and hasattr(values[i], "_liegrad_constant")]),
        tuple([i for i in log.outside if values[i].requires_grad]),
        inline,
    )
    selection = select(outline)
    escape = log.escape or selection.escape
    if log.has_alias_of(selection.dependent):
        escape = escape or "it makes a tensor from another's memory, as Variable, Parameter and from_numpy do"
    taken = [log.unwritten[i] if i in log.unwritten and i in selection.copied else values[i] for i in selection.taken]
    tensors, constants = sorted_out(taken, selection, wanted, not inline and not transforming, like.shape[:1])
    if wanted and selection.computed:
        Copies().give_to(nodes_since(tensors, log.first_node))
    for kind in {*map(type, tensors)} - {Tensor, nn.Parameter}:
        if _intercepts(kind):
            escape = escape or f"it computes with a {kind.__name__}, a subclass of Tensor with operations of its own"
    outlines = tuple([x if x is None else _outline(x) for x in inputs]), tuple(map(_outline, tensors))
    recording = _interned(selection.code, like.device, torch.get_default_dtype(), *outlines, constants)
    if escape is not None:
        escape = f"{escape}, which cannot be recorded. Write that part with PyTorch's own operations"
    return Evaluation(
        detached(result) if unasked else result,
        own,
        recording,
        tensors,
        tuple([log.numbers[i] for i in selection.numbers]),
        tuple([log.draws[i] for i in selection.draws]),
        escape or selection.obstacle or (_UNSOUND if internals.unsound() else None),
        escape,
        selection.cut,
        differentiates,
        selection.varied | (frozenset(range(spared, len(own))) - selection.cut),
        log.first_node,
        log,
        outline,
        selection,
    )


@contextmanager
def _uncompiled() -> Iterator[None]:
    """Code under `torch.compile` runs as it is written, where it can be seen."""
    with _stance, torch.compiler.set_stance("force_eager"):
        yield


@contextmanager
def _building_graphs() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad(), OrdinaryArguments():
        yield


def _own(x: Tensor, connected: bool, track: bool) -> Tensor:
    """A copy, so that neither a closure over x nor a write to it can be taken for anything else."""
    x = (x.detach() if x.requires_grad and not connected else x).clone()
    return varying(x) if track and not x.requires_grad else x


def sorted_out(
    taken: Sequence[Tensor], selection: Selection, wanted: bool, by_value: bool, batch: torch.Size
) -> tuple[tuple[Tensor, ...], tuple[tuple[int, Any], ...]]:
    """Of the values that a selection takes: the recording's tensors, and the places and contents of its constants."""
    tensors, constants = [], []
    for place, (i, x) in enumerate(zip(selection.taken, taken, strict=True)):
        if x.requires_grad:
            tensors.append(x if wanted and i not in selection.constant else x.detach())
        elif by_value and (contents := _contents(x, i in selection.tabular, i in selection.literal, batch)):
            constants.append((place, contents))
        else:
            tensors.append(x)
    return tuple(tensors), tuple(constants)


def _contents(x: Tensor, tabular: bool, literal: bool, batch: torch.Size) -> Hashable:
    """The value of a tensor that is part of the function, or None for one that is its argument."""
    dtype = x.dtype
    index = not dtype.is_floating_point and not dtype.is_complex and x.numel() <= _LONGEST_INDEX
    if not (tabular or literal or index) or dtype not in _AS_ARRAYS:
        return None
    if type(x) is not Tensor or x.layout is not torch.strided or x.is_meta:
        return None
    array = x.numpy(force=True)
    if index and not (tabular or literal) and x.shape[:1] == batch and array.ravel().tolist() != [*range(len(array))]:
        return None  # a label or a mask for each sample, which the next batch has others of
    if not (tabular or index or (array * array * array == array).all()):
        return None
    return x.device, array.dtype, array.shape, array.tobytes()


def _intercepts(kind: type) -> bool:
    own = (cls for cls in kind.__mro__ if cls not in nn.Parameter.__mro__)
    return any("__torch_function__" in vars(cls) or "__torch_dispatch__" in vars(cls) for cls in own)


@functools.lru_cache(maxsize=256)
def _interned(
    code: Code, device: torch.device, dtype: torch.dtype, inputs: Any, tensors: Any, constants: Any
) -> Recording:
    def values() -> list[Tensor]:
        return [
            torch.from_numpy(np.frombuffer(data, kind).reshape(shape).copy()).to(where)
            for _, (where, kind, shape, data) in constants
        ]

    return Recording(
        code, device, dtype, inputs, tensors, constants, internals.in_plain_mode(values) if constants else []
    )
