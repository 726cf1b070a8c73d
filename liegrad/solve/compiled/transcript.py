"""What one real call computes: its operations, and the outside tensors that they take.

Two calls with equal transcripts compute the same function of their inputs and of those tensors, whatever Python objects
steered them. So a transcript says when compiled code may be used again, and no attribute has to be guarded.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_RESHAPING = (torch.ops.aten.clone, torch.ops.aten._unsafe_view, torch.ops.aten.sum, torch.ops.aten.squeeze_)


def outline(x: Tensor | None) -> Hashable:
    """All that compiled code assumes of a contiguous tensor."""
    return x if x is None else (x.shape, x.dtype, x.device, x.requires_grad)


def contents(x: Tensor) -> Hashable:
    """A tensor with its values, bit for bit."""
    flat = x.detach().resolve_conj().resolve_neg().cpu().contiguous().view(-1)
    return x.shape, x.dtype, x.device, flat.clone().view(torch.uint8).numpy().tobytes()


class Transcript(TorchDispatchMode):
    """Records the operations run inside `with`. Tensors in `known` count by their outline, and all others by value.

    Attributes:
        lines: the record.
        arithmetic: the operations that a batch of one, which broadcasts and reshapes differently, must have too.
        used: the keys of the known tensors that were taken, in order.
        constants: the other outside tensors.
    """

    def __init__(self, inputs: Sequence[Tensor | None], known: Mapping[int, Tensor]) -> None:
        super().__init__()
        self.lines: list[Hashable] = []
        self.arithmetic: list[Any] = []
        self.used: list[int] = []
        self.constants: list[Tensor] = []
        self._known = {id(x): key for key, x in known.items()}
        self._alive: list[Tensor | None] = list(inputs)  # so that no id is used twice
        self._numbers = {id(x): i for i, x in enumerate(inputs)}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # a solve already runs outside Dynamo, and the wrapper costs more than an operation

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.lines.append((func, self.named(args), self.named(tuple(kwargs.items())) if kwargs else None))
        if not func.is_view and func.overloadpacket not in _RESHAPING:
            self.arithmetic.append(func)
        result = func(*args, **(kwargs or {}))
        for x in result if isinstance(result, tuple | list) else (result,):
            if isinstance(x, Tensor):
                self._number(x)
        return result

    def _number(self, x: Tensor) -> None:
        self._numbers[id(x)] = len(self._alive)
        self._alive.append(x)

    def named(self, value: Any) -> Hashable:
        """An argument or a result, with each tensor given by its number."""
        if isinstance(value, Tensor):
            if id(value) not in self._numbers:
                self._meet(value)
            return self._numbers[id(value)]
        if isinstance(value, tuple | list):
            return tuple(map(self.named, value))
        return repr(value)  # which tells 1 from 1.0 and 0.0 from −0.0, and makes NaN equal to itself

    def _meet(self, x: Tensor) -> None:
        if id(x) in self._known:
            self.used.append(self._known[id(x)])
            self.lines.append(outline(x))
        else:
            self.constants.append(x)
            self.lines.append(contents(x))
        self._number(x)
