"""The program cache: the routines that have been lowered, and when a function has done enough work to be lowered.

Lowering takes about as long as some hundred eager evaluations. So a function runs eager until it has been asked for
that many, in this solve and earlier ones. Only counts decide, so a process that is run again decides alike.

One lowering serves other batch sizes once that has been shown to be safe: two recordings whose sizes are in proportion
to the batch were lowered to the very same routines. Any later recording in the same proportion then takes those.
"""

import logging
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from liegrad import internals
from liegrad.capture.log import Log
from liegrad.capture.sizes import Scaling, Sizes
from liegrad.fused.errors import StorageError
from liegrad.lowering.errors import TooLarge, Unlowerable
from liegrad.solve.errors import warn

WORTH_LOWERING = 300  # evaluations of a small batch
_SMALL_BATCH = 512  # samples that double the cost of an eager evaluation
_MOST_BYTES = 2**28
_MOST_KEYS = 1024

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
            return "it has a tensor that is not dense. A small sparse matrix runs fused after .to_dense()"
        if x is not None and type(x) is not Tensor and not isinstance(x, nn.Parameter):
            return f"it has a {type(x).__name__}, a subclass of Tensor"
    if any(isinstance(x, Log) or not isinstance(x, TorchFunctionMode) for x in internals.open_modes()):
        return "it is called while operations are being recorded, and that would miss the kernel"
    return None


class Refusal(NamedTuple):
    """Why a function does not run on the kernel.

    Attributes:
        reason: a clause that starts with "it".
        costly: whether the user loses much speed by it, and so should be told.
        error: what lowering raised, if that was no refusal but a fault.
    """

    reason: str
    costly: bool = True
    error: Exception | None = None


TOO_EARLY = Refusal(
    f"it has not yet been evaluated {WORTH_LOWERING} times as it is now, which is when lowering starts to pay. Pass "
    "backend='fused' to lower it at once. Each value of a Python number outside + − × ÷ counts alone, and so does each "
    "batch size that it uses as a number: keep a number that changes in a tensor"
)


def work_of(evaluations: int, samples: int) -> int:
    """What so many eager evaluations cost, in those of a small batch."""
    return evaluations * (1 + samples // _SMALL_BATCH)


@dataclass(eq=False)
class _Lowered:
    """Routines or a refusal, the recording that they are for, and the others that they are known to serve."""

    outcome: Any
    batch: tuple[int, ...]
    sizes: Sizes
    scalings: list[Scaling] = field(default_factory=list)


class Request(NamedTuple):
    """One function to lower.

    Attributes:
        key: equal for the same function at the same batch shape, or at any if it has no `sizes.numbers`.
        sizes: their family has everything in it that `key` has, but for the batch shape.
    """

    key: Hashable
    batch: tuple[int, ...]
    sizes: Sizes

    @staticmethod
    def alone(key: Hashable, batch: tuple[int, ...]) -> "Request":
        """For a function that shares its lowering with no other key."""
        return Request(key, batch, Sizes(key, ()))


class ProgramCache:
    """It holds at most `_MOST_BYTES`, or else the one latest function. The least recently used are forgotten."""

    def __init__(self) -> None:
        self._lowered: OrderedDict[Hashable, _Lowered] = OrderedDict()
        self._work: OrderedDict[Hashable, int] = OrderedDict()  # by family, that which no lowering has used up
        self._lock = threading.Lock()

    def clear(self) -> None:
        with self._lock:
            self._lowered.clear()
            self._work.clear()

    def known(self, key: Hashable) -> Any:
        """The routines or the `Refusal` for this key, or None."""
        with self._lock:
            found = self._lowered.get(key)
            if found is None:
                return None
            self._lowered.move_to_end(key)
        return found.outcome

    def charge(self, request: Request, work: int) -> None:
        """Count eager work towards lowering."""
        family = request.sizes.family
        with self._lock:
            self._work[family] = self._work.pop(family, 0) + work
            if len(self._work) > _MOST_KEYS:
                self._work.popitem(last=False)

    def routines(self, request: Request, build: Callable[[], Any], work: int, at_once: bool) -> Any:
        """What `build` gives, or a `Refusal`. It is called only if that pays, counting the `work` of this solve."""
        key, batch, sizes = request
        at_once = at_once or _at_once.get()
        with self._lock:
            relatives = [*{id(x): x for x in self._lowered.values() if x.sizes.family == sizes.family}.values()]
        for relative in relatives:
            refused = isinstance(relative.outcome, Refusal)
            if any(x.has(batch, sizes) for x in relative.scalings) and not (refused and at_once):
                return self._keep(key, relative)
        scaled = [(x, Scaling.through(x.batch, x.sizes, batch, sizes)) for x in relatives]
        pairs = [(x, scaling) for x, scaling in scaled if scaling is not None]
        second_size = len(pairs) == 1 and not isinstance(pairs[0][0].outcome, Refusal)
        if not (at_once or second_size or self._work.get(sizes.family, 0) + work >= WORTH_LOWERING):
            return TOO_EARLY
        self._work.pop(sizes.family, None)
        outcome = _built(build)
        for relative, scaling in pairs[-2:]:
            if _same(relative.outcome, outcome):
                relative.scalings.append(scaling)
                return self._keep(key, relative)
        return self._keep(key, _Lowered(outcome, batch, sizes))

    def _keep(self, key: Hashable, lowered: _Lowered) -> Any:
        with self._lock:
            self._lowered[key] = lowered
            held = {id(x): getattr(x.outcome, "nbytes", 0) for x in self._lowered.values()}
            while len(self._lowered) > _MOST_KEYS or (sum(held.values()) > _MOST_BYTES and len(held) > 1):
                _, oldest = self._lowered.popitem(last=False)
                if not any(x is oldest for x in self._lowered.values()):
                    del held[id(oldest)]
        return lowered.outcome


def _built(build: Callable[[], Any]) -> Any:
    try:
        routines = internals.in_plain_mode(build)
    except StorageError:  # the eager back end would read the same freed memory
        raise
    except Unlowerable as error:
        return Refusal(f"it {error}", not isinstance(error, TooLarge))
    except Exception as error:
        reason = (
            f"lowering it failed with {type(error).__name__}: {str(error).partition(chr(10))[0][:200]}. Unless the "
            "eager back end raises the same error, that is a bug in liegrad. Please report it, with the traceback that "
            "backend='fused' gives"
        )
        warn(f"A solve cannot run fused, since {reason}.", RuntimeWarning)
        return Refusal(reason, False, error)
    logging.getLogger("liegrad.programs").debug("Lowered these routines:\n\n%s", routines)
    return routines


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Refusal) or isinstance(b, Refusal):
        return isinstance(a, Refusal) and isinstance(b, Refusal) and a.reason == b.reason
    from liegrad.lowering.comparison import same_routines

    return a.lowering.contexts == b.lowering.contexts and same_routines(a.routines, b.routines)


programs = ProgramCache()
