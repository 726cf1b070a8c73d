"""One real evaluation of a callable, and the pure function that it turns out to have been.

    first = record(field, t, g)
    if first.not_replayable is None:  # then it is the field, for any inputs of these shapes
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
from liegrad.capture.places import Change
from liegrad.capture.probe import NUMBERS
from liegrad.capture.purity import Watch
from liegrad.capture.selection import Selection, Signature, select
from liegrad.capture.sizes import Sizes, sizes_of

_LONGEST_INDEX = 512  # entries of an integer tensor that is kept by value
_UNSOUND = "this release of PyTorch has changed private interfaces that a recording relies on"
_stance = threading.RLock()
_form = attrgetter("shape", "dtype", "device", "requires_grad")
_AS_ARRAYS = (torch.float32, torch.float64, torch.complex64, torch.complex128, torch.int64, torch.int32, torch.bool)


@dataclass(frozen=True)
class Recording:
    """`recording(tensors, numbers, *inputs)`. Two are equal only if they are the same function.

    Attributes:
        inputs, tensors: the shape, dtype, device and `requires_grad` of each.
        constants: for each tensor that is kept by value, its place among those of the code, and its contents.
        sizes: how it relates to recordings for other batch sizes. `record` sets this if it can be replayed.
    """

    code: Code
    device: torch.device
    default_dtype: torch.dtype
    inputs: tuple[Hashable, ...]
    tensors: tuple[Hashable, ...]
    constants: tuple[tuple[int, Any], ...]
    _values: list[Tensor] = field(default_factory=list, compare=False, repr=False)
    sizes: Sizes = field(default=None, compare=False, repr=False)  # type: ignore[assignment]

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.code, self.inputs, self.tensors, self.constants))

    def __hash__(self) -> int:
        return self._hash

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
    """What `record` found. Under `jit` there may have been no call, and then only the first four attributes are set.

    Attributes:
        inputs: the tensors that it was called with. Gradients flow through them to those given to `record`.
        recording: the function as it ran. It is differentiable if it was recorded in grad mode.
        tensors: the other tensors that the recording takes, with their history.
        numbers: the Python floats that it takes.
        result: what the function returned, with its graph if it was called in grad mode.
        draws: the random states that it takes, if it is not replayable.
        not_replayable: why the recording cannot stand for other evaluations, and what to do about it.
        untraceable: why it cannot even stand for this one, whose graph alone then has the gradient.
        cut: the positions of the inputs whose gradient was lost in a conversion to NumPy.
        differentiates: whether the function may take gradients of its own, and so needs inputs that allow it.
        varied: the positions of the inputs that it needs this of.
        first_node: the number of the first node of its graph.
        log, signature, selection: what the recording was made from.
        watch, changes: the Python state that the function can reach, and what the call changed of it.
        differentiated: the argument of `record`.
        only_writes: whether it would be replayable but for what it writes, which may be a counter or its setup.
        only_python: whether it would be replayable if the Python state that it reaches were frozen.
        recalled_shape: `shape`, where there was no call.
    """

    inputs: Sequence[Any]
    recording: Recording
    tensors: tuple[Tensor, ...]
    numbers: tuple[float, ...]
    result: Any = None
    draws: tuple[Draw, ...] = ()
    not_replayable: str | None = None
    untraceable: str | None = None
    cut: frozenset[int] = frozenset()
    differentiates: bool = False
    varied: frozenset[int] = frozenset()
    first_node: int = 0
    log: Log = None  # type: ignore[assignment]
    signature: Signature = None  # type: ignore[assignment]
    selection: Selection = None  # type: ignore[assignment]
    watch: Watch = None  # type: ignore[assignment]
    changes: Sequence[Change] = ()
    differentiated: bool = False
    only_writes: bool = False
    only_python: bool = False
    recalled_shape: torch.Size | None = None

    @property
    def shape(self) -> torch.Size | None:
        """Of the result, if that is one tensor."""
        return self.result.shape if isinstance(self.result, Tensor) else self.recalled_shape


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
        found = _record(function, inputs, spared, watch.differentiates, differentiated)
    found.watch, found.differentiated = watch, differentiated
    if found.selection.only_draws and not (found.untraceable or watch.opaque or internals.unsound()):
        found.changes = watch.changes()
        found.only_writes = any(change.may_set_up for change in found.changes)  # it may draw this once and keep that
    if found.not_replayable is None or found.only_writes:
        recording = found.recording
        if recording.sizes is None:
            forms = (*recording.inputs, *recording.tensors, ((), recording.default_dtype))
            vars(recording)["sizes"] = sizes_of(
                found.signature, found.selection, found.log.values, forms, recording.constants
            )
    if found.not_replayable is None:
        found.changes, written = watch.changes(), found.selection.written
        if watch.opaque or found.changes or written:
            found.only_writes, found.only_python = not watch.opaque, not written
            found.not_replayable = _why_impure(found)
    return found


def _why_impure(found: Evaluation) -> str:
    if found.watch.opaque:
        return (
            f"it reaches {found.watch.opaque}, which may give other values each time. Pass what it gives as a tensor, "
            "through args or controls, or wrap the field in liegrad.jit if those values may be frozen"
        )
    if any(x.key == "weight" for x in found.changes):
        return (
            "it sets a layer's weight when it is called, as the hooks of weight_norm, spectral_norm and prune do. Use "
            "torch.nn.utils.parametrizations, or a mask of your own"
        )
    if found.changes:
        name = min(found.changes, key=lambda x: x.place.write is not None and type(x.after) in NUMBERS).name
        return f"it changes Python state ({name}) when it is called. Do that outside the solve"
    name = found.watch.name_of(found.log.values[found.selection.written[0]]) or "a buffer"
    return f"it changes a tensor ({name}) in place when it is called. Do that outside the solve"


def record_like(
    first: Evaluation, function: Callable[..., Any], inputs: Sequence[Any], spared: int, probed: bool = False
) -> Evaluation:
    """Record another evaluation in the way that `first` was, so that their logs can be compared."""
    with _uncompiled() if first.watch.compiled else nullcontext():
        return _record(function, inputs, spared, first.differentiates, first.differentiated, probed=probed)


def record_again(function: Callable[..., Any], inputs: Sequence[Any], spared: int) -> Evaluation:
    """`record` for a function that is known not to be replayable, so that only this evaluation counts.

    All that depends on a tensor with a gradient is part of the recording, and needs no memory of its own.
    The inputs that require a gradient must be copies that nothing else holds.
    """
    return _record(function, inputs, spared, False, False, inline=True)


def _record(
    function: Callable[..., Any],
    inputs: Sequence[Any],
    spared: int,
    differentiates: bool,
    differentiated: bool,
    inline: bool = False,
    probed: bool = False,
) -> Evaluation:
    wanted, transforming = recording_graphs(), internals.transforms_active()
    like = next(x for x in reversed(inputs) if x is not None)
    unasked = (differentiates or differentiated) and not wanted  # a graph that the caller's mode does not ask for
    first = 0 if differentiates else spared if wanted or unasked else len(inputs)
    with _building_graphs() if unasked else nullcontext(), own_graphs():
        own = [
            x if x is None or (inline and x.requires_grad) else _own(x, wanted, i >= first and not transforming)
            for i, x in enumerate(inputs)
        ]
        with Log(own, like, spared, probed) as log:
            result = function(*own)
    returned = log.encoded([result])[0] if isinstance(result, Tensor) else log.encoded(result)
    values = log.values
    signature = Signature(
        tuple(log.lines),
        len(own),
        len(values),
        returned,
        log.roots(),
        tuple([i for i in log.outside if type(values[i]) is Tensor and hasattr(values[i], "_liegrad_constant")]),
        tuple([i for i in log.outside if values[i].requires_grad]),
        inline,
    )
    selection = select(signature)
    untraceable = log.untraceable or selection.untraceable
    if log.has_alias_of(selection.dependent):
        untraceable = untraceable or "it makes a tensor from another's memory, as Variable, Parameter and from_numpy do"
    taken = [log.unwritten[i] if i in log.unwritten and i in selection.copied else values[i] for i in selection.taken]
    tensors, constants = sorted_out(taken, selection, wanted, not inline and not transforming, like.shape[:1])
    if wanted and selection.computed:
        Copies().give_to(nodes_since(tensors, log.first_node))
    for kind in {*map(type, tensors)} - {Tensor, nn.Parameter}:
        if _intercepts(kind):
            untraceable = untraceable or f"it computes with {kind.__name__}, a Tensor subclass with its own operations"
    forms: Any = (), ()  # a recording that stands for one evaluation is no key
    if not inline:
        forms = tuple([x if x is None else _form(x) for x in inputs]), tuple(map(_form, tensors))
    recording = _interned(selection.code, like.device, torch.get_default_dtype(), *forms, constants)
    if untraceable is not None:
        untraceable = f"{untraceable}, which cannot be recorded. Write that part with PyTorch's own operations"
    return Evaluation(
        own,
        recording,
        tensors,
        tuple([log.numbers[i] for i in selection.numbers]),
        detached(result) if unasked else result,
        tuple([log.draws[i] for i in selection.draws]),
        untraceable or selection.not_replayable or (_UNSOUND if internals.unsound() else None),
        untraceable,
        selection.cut,
        differentiates,
        selection.varied | (frozenset(range(spared, len(own))) - selection.cut),
        log.first_node,
        log,
        signature,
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
    return x.device, array.dtype, array.shape, array.tobytes(), tabular


def _intercepts(kind: type) -> bool:
    own = (cls for cls in kind.__mro__ if cls not in nn.Parameter.__mro__)
    return any("__torch_function__" in vars(cls) or "__torch_dispatch__" in vars(cls) for cls in own)


@functools.lru_cache(maxsize=256)
def _interned(
    code: Code, device: torch.device, dtype: torch.dtype, inputs: Any, tensors: Any, constants: Any
) -> Recording:
    def values() -> list[Tensor]:
        found = []
        for _, (where, kind, shape, data, tabular) in constants:
            found.append(torch.from_numpy(np.frombuffer(data, kind).reshape(shape).copy()).to(where))
            if tabular:  # lowering takes the zeros of a group's table for structure, and others for numbers
                found[-1]._liegrad_constant = True  # type: ignore[attr-defined]
        return found

    return Recording(
        code, device, dtype, inputs, tensors, constants, internals.in_plain_mode(values) if constants else []
    )
