"""The recording of a callable that is as it was, without calling it. One call takes longer than a small fused solve.

A recording is kept under the callable's portrait, with the calls that made its tensors from those of the portrait.
Those calls are run again, so the tensors have their present values and history.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad import internals
from liegrad.capture.autograd_graph import Copies, nodes_since
from liegrad.capture.code import Code
from liegrad.capture.modes import recording_graphs
from liegrad.capture.portrait import portrait_of
from liegrad.capture.recording import Evaluation, Recording, sorted_out
from liegrad.capture.selection import Selection, preparation

_MOST_KEPT = 64


class Recalled(NamedTuple):
    """What an `Evaluation` without an obstacle has under these names."""

    recording: Recording
    tensors: tuple[Tensor, ...]
    numbers: tuple[float, ...]


class _Kept(NamedTuple):
    recording: Recording
    numbers: tuple[float, ...]
    selection: Selection
    sources: Sequence[int | Tensor]  # places in the portrait, and tables of groups
    prepare: Code
    operands: Sequence[float]


_kept: OrderedDict[Hashable, _Kept] = OrderedDict()
_lock = threading.Lock()


class Recollection:
    """For one call of `function`, with `others` among its arguments and with inputs that `outline` describes."""

    def __init__(self, function: Any, others: Sequence[Any], outline: Hashable) -> None:
        plain = not (internals.open_modes() or torch.is_autocast_enabled("cpu") or internals.saved_tensors_are_hooked())
        self._portrait = portrait_of(function, *others) if plain else None
        modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
        self._key = self._portrait and (self._portrait.key, outline, modes)

    def recall(self, batch: torch.Size) -> Recalled | None:
        """What `record` would find. `batch` is the first axis of the state."""
        kept = self._portrait and _kept.get(self._key)
        if self._portrait is None or not kept:
            return None
        own, since = self._portrait.tensors, internals.next_node_number()
        sources = [own[x] if isinstance(x, int) else x for x in kept.sources]
        taken = kept.prepare.run(kept.recording.device, sources, kept.operands, ())
        tensors, constants = sorted_out(taken, kept.selection, recording_graphs(), True, batch)
        if constants != kept.recording.constants:
            return None
        if kept.selection.computed and recording_graphs():
            Copies().give_to(nodes_since(tensors, since))
        return Recalled(kept.recording, tensors, kept.numbers)

    def keep(self, first: Evaluation) -> None:
        """Remember an evaluation that has no obstacle, if its tensors can be made again."""
        if self._portrait is None or not (found := preparation(first.outline)) or first.selection.copied:
            return
        prepare, outside, operands = found
        places = {id(x): i for i, x in enumerate(self._portrait.tensors)}
        values = [first.log.values[i] for i in outside]
        if any(id(x) not in places and not hasattr(x, "_liegrad_constant") for x in values):
            return
        sources = [places.get(id(x), x) for x in values]
        numbers = [first.log.numbers[i] for i in operands]
        with _lock:
            _kept[self._key] = _Kept(first.recording, first.numbers, first.selection, sources, prepare, numbers)
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
