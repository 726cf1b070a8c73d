"""An arbitrary callable as a function of known tensors, which a backward pass can evaluate again.

    captured = Captured(Caller(function, device))
    result = captured.solve(lambda: MyFunction.apply(..., *captured.tensors))

    with captured.record(tensors, differentiable) as call:   # in forward
        y = call(key, *inputs)
    with captured.replay() as (call, leaves):                # in backward
        torch.autograd.grad(call(key, *inputs), leaves, ...)

A key names one evaluation. In a replay the callable sees the parameters, attributes, buffers and random numbers that
the evaluation with that key saw, and changes none of them. Where that cannot be done, the result is an error.
"""

import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from liegrad.groups.transforms import transformed
from liegrad.solve.replay.audit import OUT_OF_REACH, Audit, Severed, next_node_number
from liegrad.solve.replay.caller import Caller, detached, one_code_path, outputs_of, tracked
from liegrad.solve.replay.snapshot import Moment, Snapshot, comparable, same_values

Result = TypeVar("Result")
Call = Callable[..., Any]

# Replays swap attributes of objects that other threads may be solving with, and all share the random number generators.
_TURN = [threading.RLock()]
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _TURN.__setitem__(0, threading.RLock()))


def turn() -> AbstractContextManager[Any]:
    """The lock to hold while a user's objects are swapped, or must not be."""
    return _TURN[0]


class ReplayError(RuntimeError):
    """The field did not repeat its values."""

    def __str__(self) -> str:
        return (
            "The field gives other values in the backward pass than it gave in the forward pass, so the gradient would "
            "be wrong. It depends on something that changed and that the solver cannot put back, such as a NumPy "
            "array, an iterator or a clock. Pass that as a tensor through `args`, or use adjoint='autograd'."
        )


class _Incomplete(Exception):
    """The forward learned something about the callable that it needed from the start."""


def agrees(a: Tensor, b: Tensor) -> bool:
    """Whether two evaluations differ by no more than the order of a sum can explain."""
    return not a.numel() or not (a - b).abs().max() > 200 * torch.finfo(a.dtype).eps * b.abs().max()


class Captured:
    """A callable with its state at this moment.

    Attributes:
        tensors: those that it computes with and that need derivatives. `solve` completes them.
    """

    def __init__(self, caller: Caller) -> None:
        self.caller = caller
        self._look()

    def _look(self) -> None:
        with turn(), torch.no_grad():
            self.snapshot = Snapshot(self.caller.function, self.caller.device)
        self._candidates = {key: x for key, x in self.snapshot.tensors.items() if x.requires_grad or transformed(x)}
        self.tensors: tuple[Tensor, ...] = ()
        self._fixed = False
        self._values: Sequence[Tensor] = ()
        self._moments: dict[Hashable, Moment] = {}
        self._samples: list[tuple[Hashable, tuple[Any, ...], Any]] = []

    def solve(self, attempt: Callable[[], Result]) -> Result:
        """Run `attempt` until its forward finds nothing new. Usually the first ends after one evaluation."""
        with turn():
            for _ in range(8):
                try:
                    return attempt()
                except _Incomplete:
                    self.snapshot.rewind()
        raise RuntimeError(OUT_OF_REACH)

    @contextmanager
    def undone(self) -> Iterator[None]:
        """For trial evaluations before the solve, which must leave no trace."""
        with turn():
            try:
                yield
            finally:
                with torch._C._DisableFuncTorch():
                    self.snapshot.notice_changes()
                    self.snapshot.rewind()

    def fix_for_transforms(self, *inputs: Any) -> bool:
        """Settle `tensors` by one evaluation, and say whether the callable is a pure function of them.

        Under `torch.func` and in forward mode there is no graph to read, so the operations themselves are watched.
        """
        with self.undone(), _Arguments(inputs) as watch:
            self.caller(*inputs)
        wanted = {key for key, x in watch.outside.items() if x.requires_grad or transformed(x)}
        # An unused tensor with a history may be stale, and a later evaluation may need it all the same.
        doubtful = any(x.grad_fn and not transformed(x) and key not in wanted for key, x in self._candidates.items())
        self.tensors, self._fixed = tuple(self._candidates.values()), True
        return wanted <= self._candidates.keys() and not doubtful and not self.snapshot.stateful

    @contextmanager
    def record(self, tensors: Sequence[Tensor], differentiable: bool, others: Sequence[Any] = ()) -> Iterator[Call]:
        """The forward pass, whose results have no graph. `tensors` and `others` are the inputs of the Function."""
        self._moments, self._samples = {}, []
        audit = Audit(self._candidates)
        if self._fixed:
            with self.bind(tensors) as call:
                yield self._sampled(call)
            if self.snapshot.notice_changes():
                raise ReplayError
        else:
            # Without worker threads, every graph node is numbered by this thread.
            with torch.autograd.set_multithreading_enabled(False), one_code_path():
                yield self._sampled(self._recorder(audit, differentiable, [*tensors, *others]))
            self._take_stock(audit)
            used = {id(x) for x in self.tensors}
            unused = {key: x for key, x in self._candidates.items() if key not in used and x.grad_fn is not None}
            self.snapshot.forget(unused)
            self.snapshot.keep(x for key, x in self._candidates.items() if key not in used and x.grad_fn is None)
            self._candidates = {key: x for key, x in self._candidates.items() if key not in unused}
        self._values = [x.detach().clone() for x in tensors]
        # A result may be a view of a parameter, which an optimiser is about to change.
        self._samples = [
            (key, inputs, [y.clone() for y in outputs_of(result)]) for key, inputs, result in self._samples
        ]

    def _sampled(self, call: Call) -> Call:
        """`call`, keeping its first and its latest evaluation for a replay to check itself against."""

        def sampled(key: Hashable, *inputs: Any) -> Any:
            result = detached(call(key, *inputs))
            if self._fixed and any(map(transformed, outputs_of(result))):
                raise RuntimeError(OUT_OF_REACH)
            self._samples[1:] = [(key, inputs, result)]
            return result

        return sampled

    def _recorder(self, audit: Audit, differentiable: bool, sources: Sequence[Any]) -> Call:
        stateful, carries = self.snapshot.stateful, self.snapshot.stores_values and differentiable
        # With every candidate already in use, the backward's audit is enough, and the forward needs no graphs.
        watchful = carries or not differentiable or len(self.tensors) < len(self._candidates)

        def call(key: Hashable, *inputs: Any) -> Any:
            if stateful:
                self._moments[key] = self.snapshot.moment()
            if self._samples and not watchful:
                return self.caller(*inputs)
            result = self._watched(audit, inputs, sources if carries else None)
            if not self._samples:
                self._take_stock(audit)
            return result

        return call

    def _watched(self, audit: Audit, inputs: Sequence[Any], sources: Sequence[Any] | None) -> Any:
        with torch.enable_grad():
            inputs = [x.detach() if isinstance(x, Tensor) else x for x in inputs]
            if sources is not None:  # a stored value then shows if a later evaluation, or the loss, computes with it
                spared = self.caller.spared
                inputs[spared:] = [
                    Severed.apply(tracked(x), *sources) if isinstance(x, Tensor) and x.dim() else x
                    for x in inputs[spared:]
                ]
            first_node = next_node_number()
            result = self.caller(*inputs)
            audit.follow(outputs_of(result), inputs, first_node)
        return detached(result)

    def _take_stock(self, audit: Audit) -> None:
        hidden = {id(x): x for x in audit.hidden_leaves(self.caller.function)}
        if audit.grown or self.snapshot.materialized():  # it built itself on first use, which must not be undone
            self._look()
            raise _Incomplete
        self._candidates |= hidden
        known = {id(x) for x in self.tensors}
        found = [x for key, x in self._candidates.items() if key not in known and (key in audit.used or key in hidden)]
        self.tensors += tuple(found)
        if self.snapshot.notice_changes() or found:
            raise _Incomplete

    @contextmanager
    def bind(self, tensors: Sequence[Tensor]) -> Iterator[Call]:
        """The callable as the forward saw it, computing from `tensors` in place of its own."""
        stand_ins = {id(own): x for own, x in zip(self.tensors, tensors, strict=True) if x is not own}
        if not stand_ins.keys() <= self.snapshot.tensors.keys():
            raise RuntimeError(OUT_OF_REACH)
        with turn(), one_code_path(), self.snapshot.restored(stand_ins) as move_to:

            def call(key: Hashable, *inputs: Any) -> Any:
                if self._moments:
                    move_to(self._moments[key])
                return self.caller(*inputs)

            yield call

    @contextmanager
    def replay(self) -> Iterator[tuple[Call, Sequence[Tensor]]]:
        """The backward pass: the callable as the forward saw it, and a leaf to differentiate in for each tensor."""
        leaves = [
            own if _serves_as_leaf(own, value) else tracked(value.detach())
            for own, value in zip(self.tensors, self._values, strict=True)
        ]
        audit = Audit(dict(enumerate(leaves)))
        with self.bind(leaves) as bound, torch.autograd.set_multithreading_enabled(False):
            with torch.no_grad():
                for key, inputs, result in self._samples:
                    if not all(map(agrees, outputs_of(bound(key, *inputs)), outputs_of(result))):
                        raise ReplayError

            def call(key: Hashable, *inputs: Any) -> Any:
                first_node = next_node_number()
                result = bound(key, *inputs)
                audit.follow(outputs_of(result), inputs, first_node)
                return result

            yield call, leaves
        if any(id(x) not in self.snapshot.tensors for x in audit.hidden_leaves(self.caller.function)):
            raise RuntimeError(OUT_OF_REACH)


def _serves_as_leaf(own: Tensor, value: Tensor) -> bool:
    """Whether the backward may differentiate in the tensor itself, and so leave the user's objects untouched."""
    unchanged = comparable(own) and same_values(own.detach(), value)
    return unchanged and own.requires_grad and own.is_leaf and not own._backward_hooks


class _Arguments(TorchFunctionMode):
    """Collects the tensors that operations take and that neither came in as `inputs` nor from an earlier operation."""

    def __init__(self, inputs: Sequence[Any]) -> None:
        super().__init__()
        self.outside: dict[int, Tensor] = {}
        self._inside = {id(x): x for x in inputs}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        taken = (x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor))
        self.outside |= {id(x): x for x in taken if id(x) not in self._inside}
        result = func(*args, **(kwargs or {}))
        self._inside |= {id(x): x for x in tree_leaves(result) if id(x) not in self.outside}
        return result
