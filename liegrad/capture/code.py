"""A straight line of PyTorch calls, as a function that runs in any grad mode."""

import functools
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.draws import Draw, redrawn
from liegrad.capture.log import thawed
from liegrad.capture.modes import autocast_as, autocast_dtype, detached, ordinary, recording_graphs, varying


@functools.lru_cache(maxsize=256)
def _function(source: str) -> Callable[..., Any]:
    scope: dict[str, Any] = {"redrawn": redrawn}
    text = f"def replay(k, mode, p, n, d, x):\n{textwrap.indent(source, '    ')}"
    exec(compile(text, "<recording of the field>", "exec"), scope)
    return scope.pop("replay")


@contextmanager
def _mode(device: torch.device, grad: bool, autocast: torch.dtype | None) -> Iterator[None]:
    with torch.set_grad_enabled(grad and torch.is_grad_enabled()), autocast_as(device, autocast):
        yield


@dataclass(frozen=True)
class Code:
    """Python statements in the inputs `x`, tensors `p`, numbers `n` and draws `d`.

    Attributes:
        table: the functions and literals that the source calls `k`, each as `(type, contents)`.
        differentiates: whether it calls `torch.autograd.grad`.
    """

    source: str
    table: tuple[tuple[Any, Any], ...]
    differentiates: bool

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.source, self.table))

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def entries(self) -> Sequence[Any]:
        """The table as the source uses it."""
        return [thawed(*entry) for entry in self.table]

    def run(
        self,
        device: torch.device,
        tensors: Sequence[Tensor],
        numbers: Sequence[Any],
        inputs: Sequence[Tensor | None],
        draws: Sequence[Draw] = (),
        entries: Sequence[Any] | None = None,
    ) -> Any:
        """The result. Each call has the precision that it was recorded at, and a graph if it had one and may."""
        if autocast_dtype(device) is not None:
            with autocast_as(device, None):
                return self.run(device, tensors, numbers, inputs, draws, entries)
        run, table, mode = _function(self.source), entries or self.entries, functools.partial(_mode, device)
        if self.differentiates:
            with torch.inference_mode(False), torch.enable_grad():
                own = [varying(ordinary(x)) for x in inputs]
                result = run(table, mode, [*map(ordinary, tensors)], [*map(ordinary, numbers)], draws, own)
        else:
            result = run(table, mode, tensors, numbers, draws, inputs)
        return result if recording_graphs() else detached(result)
