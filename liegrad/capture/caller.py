"""Calling the user's function itself, in the modes that its first evaluation showed it to need."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from liegrad import internals
from liegrad.capture.modes import (
    OrdinaryArguments,
    autocast_as,
    autocast_dtype,
    detached,
    ordinary,
    recording_graphs,
    varying,
)
from liegrad.capture.recording import Evaluation


class Caller:
    """`function`, under the autocast that is on when this is built, whatever is on when it is called.

    One that takes gradients of its own is called in grad mode, with inputs that require them.
    """

    def __init__(self, function: Callable[..., Any], first: Evaluation) -> None:
        self._function, self._differentiates, self._varied = function, first.differentiates, first.varied
        self._device, self._inference = first.recording.device, torch.is_inference_mode_enabled()
        self._autocast = autocast_dtype(self._device)

    def __call__(self, *inputs: Tensor | None) -> Any:
        with nullcontext() if self._autocast is None else autocast_as(self._device, self._autocast):
            if not self._differentiates or internals.transforms_active():
                return self._call(inputs)
            wanted = recording_graphs()
            with torch.inference_mode(False), torch.enable_grad():
                result = self._call([varying(ordinary(x)) if i in self._varied else x for i, x in enumerate(inputs)])
            return result if wanted else detached(result)

    def _call(self, inputs: Sequence[Tensor | None]) -> Any:
        if not self._inference or torch.is_inference_mode_enabled():
            return self._function(*inputs)
        with OrdinaryArguments():
            return self._function(*inputs)
