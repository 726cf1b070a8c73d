"""When a function has earned its lowering, and the programs that have been made.

Lowering takes about as long as some hundred eager evaluations. So a function runs eager until it has been asked for
that many, in this solve and earlier ones. Only counts decide, so a process that is run again decides alike.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from liegrad import internals
from liegrad.capture.log import Log
from liegrad.lowering.errors import Unlowerable

_WORTH_LOWERING = 300  # evaluations of a small batch
_SMALL_BATCH = 512  # samples that double the cost of an eager evaluation
_MOST_ACCOUNTS = 256

_at_once = ContextVar("lower at once", default=False)


@contextmanager
def lowering_at_once() -> Iterator[None]:
    """Within this, `backend="auto"` does not depend on earlier solves. A training run needs that to resume exactly."""
    token = _at_once.set(True)
    try:
        yield
    finally:
        _at_once.reset(token)


def obstacle_to_kernel(tensors: Sequence[Tensor | None]) -> str | None:
    """Why the kernel cannot compute with these tensors now, if it cannot."""
    for x in tensors:
        if x is not None and not x.is_cpu:
            return f"it has a tensor on {x.device}, and the kernel runs on the CPU. Try backend='compiled'"
        if x is not None and (x.layout is not torch.strided or x.is_nested or x.is_quantized):
            return "it has a tensor that is not dense"
        if x is not None and type(x) is not Tensor and not isinstance(x, nn.Parameter):
            return f"it has a {type(x).__name__}, a subclass of Tensor"
    if any(isinstance(x, Log) or not isinstance(x, TorchFunctionMode) for x in internals.open_modes()):
        return "it is called while operations are being recorded, and that would miss the kernel"
    return None


@dataclass(eq=False)
class Account:
    """The work that one function has done eagerly, and its routines or the reason why it has none."""

    work: float = 0
    outcome: Any = None

    def charge(self, evaluations: int, samples: int) -> None:
        self.work += _work(evaluations, samples)

    def lowered(self, build: Callable[[], Any], evaluations: int, samples: int, at_once: bool) -> Any:
        """What `build` gives, if that is worth it for a solve of this size. Otherwise the reason, as a string."""
        if self.outcome is None:
            if not (at_once or _at_once.get() or self.work + _work(evaluations, samples) >= _WORTH_LOWERING):
                return (
                    f"it has not yet been evaluated {_WORTH_LOWERING} times as it is now, which is when "
                    "lowering starts to pay. Pass backend='fused' to lower it at once. Each batch shape counts alone, "
                    "and so does each value of a Python number outside + − × ÷: keep one that changes in a tensor"
                )
            try:
                self.outcome = internals.in_plain_mode(build)
            except Unlowerable as error:
                self.outcome = f"it {error}"
            except Exception as error:  # the eager back end computes the same, or shows the error as the user's own
                self.outcome = (
                    f"lowering it failed with {type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
                )
        return self.outcome


def _work(evaluations: int, samples: int) -> float:
    return evaluations * (1 + samples // _SMALL_BATCH)


_accounts: OrderedDict[Hashable, Account] = OrderedDict()
_lock = threading.Lock()


def account(key: Hashable) -> Account:
    """The account of whatever `key` stands for. The least recently used are forgotten."""
    with _lock:
        found = _accounts.get(key)
        if found is None:
            found = _accounts[key] = Account()
            if len(_accounts) > _MOST_ACCOUNTS:
                _accounts.popitem(last=False)
        else:
            _accounts.move_to_end(key)
    return found
