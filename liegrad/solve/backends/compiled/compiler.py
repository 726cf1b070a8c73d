"""Compiles functions that run recordings of the user's code, once for all the solves that have those recordings.

    compiler = Compiler([first], batch, device)
    run = compiler.compile(key, Work(function, inputs, axes))
    results = run(*inputs)

A recording has the batch size in it, wherever the code read it from a shape. Each such number is traced as a symbol,
so the program also serves a later recording that differs by just that.
"""

import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from liegrad.capture.code import Code
from liegrad.capture.modes import outside_inference_mode
from liegrad.capture.recording import Evaluation
from liegrad.solve.backends.compiled import inductor
from liegrad.solve.backends.compiled.rewrites import rewrites
from liegrad.solve.backends.compiled.tracing import Form, Tensors, Trace
from liegrad.solve.errors import refusal

_log = logging.getLogger("liegrad")
_MOST_PROGRAMS, _MOST_SEEN, _MANY_VERSIONS = 128, 1024, 8


class Work(NamedTuple):
    """`function(recordings, leaves, *inputs)`, which returns a flat list of tensors and None, and real inputs.

    The function may call the recordings on their inputs, and `torch.autograd.grad`. It runs without grad mode, and may
    not branch on values. `leaves` stand for their tensors that require a gradient. `axes` has, for each input, the
    position of its first batch axis, or None if it has no batch axes. An input may be None.
    """

    function: Callable[..., Tensors]
    inputs: Tensors
    axes: Sequence[int | None]


class _Pattern(NamedTuple):
    """Code in which some entries of the table stand for batch axes."""

    code: Code
    axes: dict[int, int]

    @staticmethod
    def of(code: Code, batch: Sequence[int]) -> "_Pattern":
        sizes = [(int, n) if n > 1 else None for n in batch]
        return _Pattern(code, {i: sizes.index(entry) for i, entry in enumerate(code.table) if entry in sizes})

    def entries(self, batch: Sequence[Any]) -> list[Any]:
        return [batch[self.axes[i]] if i in self.axes else x for i, x in enumerate(self.code.entries)]

    def gives(self, code: Code, batch: Sequence[int]) -> bool:
        table = tuple((int, batch[self.axes[i]]) if i in self.axes else x for i, x in enumerate(self.code.table))
        return (self.code.source, table) == (code.source, code.table)


@dataclass(eq=False)
class _Program:
    """Compiled code. It serves the recordings that its patterns give, on tensors of these forms."""

    key: Hashable
    patterns: Sequence[_Pattern]
    forms: tuple[Form | None, ...]  # of the recordings' tensors and numbers, then of the function's inputs
    holds: Callable[[Sequence[int]], bool]
    present: Sequence[bool]
    run: Callable[[list[Any]], list[Tensor]]


_programs: list[_Program] = []
_seen: OrderedDict[Hashable, _Program] = OrderedDict()
_turn = threading.RLock()  # PyTorch's compiler is not safe for threads


class Compiler:
    """Replayable evaluations, with copies of their tensors, for inputs with this batch shape."""

    def __init__(self, evaluations: Sequence[Evaluation], batch: Sequence[int], device: torch.device) -> None:
        self.batch, self.device = tuple(batch), device
        self._codes = tuple(x.recording.code for x in evaluations)
        self._examples = [[x if x is None else x.detach() for x in each.inputs] for each in evaluations]
        self._counts: list[tuple[int, int]] = []
        given: list[Tensor] = []
        for each in evaluations:
            tensors, real = each.recording.with_constants(each.tensors), each.inputs[-1].dtype.to_real()
            given += [*tensors, *(torch.tensor(x, dtype=real, device=self.device) for x in each.numbers)]
            self._counts.append((len(tensors), len(each.numbers)))
        if any(x.layout != torch.strided or x.is_nested for x in given):
            raise refusal("the model computes with a tensor that is not dense")
        self._actual = [Form.of(x, {}) for x in given]
        self._shared = [isinstance(x, nn.Parameter) for x in given]
        self._values = [x.detach().clone(memory_format=torch.contiguous_format) for x in given]
        self._general: tuple[Sequence[_Pattern], Sequence[Form]] | None = None

    def compile(self, key: Hashable, work: Work) -> Callable[..., Tensors]:
        """`work.function` as a function of its inputs. `key` is all that it depends on besides its arguments."""
        key = key, torch.get_num_threads(), len(self.batch)
        actual = (*self._actual, *(x if x is None else Form.of(x, {}) for x in work.inputs))
        seen = key, self._codes, self.batch, actual
        with _turn:
            program = _seen.get(seen)
            if program is None:
                with outside_inference_mode(copying=False):
                    program = _seen[seen] = self._find(key, actual) or self._build(key, work)
                if len(_seen) > _MOST_SEEN:
                    _seen.popitem(last=False)
        return _bound(program, [*self.batch, *self._values])

    def _find(self, key: Hashable, actual: Sequence[Form | None]) -> _Program | None:
        batch = self.batch
        for known in reversed(_programs):
            fits = known.key == key and tuple(x and x.at(batch) for x in known.forms) == actual and known.holds(batch)
            if fits and all(x.gives(code, batch) for x, code in zip(known.patterns, self._codes, strict=True)):
                return known
        return None

    def _build(self, key: Hashable, work: Work) -> _Program:
        start = time.perf_counter()
        patterns, forms = self._general = self._general or self._generalised()
        inductor.require_compiler(self.device)
        _log.warning("Compiling the model, which takes several seconds. Later solves use the same code.")
        every = (*forms, *self._forms(work))
        if sum((program.key, program.forms) == (key, every) for program in _programs) == _MANY_VERSIONS:
            _log.warning(
                "The model has been compiled %d times. A Python number that changes between solves forces that, unless "
                "it is an operand of + − × ÷: keep it in a tensor.",
                _MANY_VERSIONS,
            )
        trace = self._trace(work.function, patterns, every, self.batch, rewrites(self.device.type))
        try:
            run = inductor.build(trace, self.device)
        except Exception as error:
            raise refusal(f"PyTorch's compiler failed with {_summary(error)}") from error
        _log.info("Compiled in %.1f s.", time.perf_counter() - start)
        _programs.append(_Program(key, patterns, every, trace.conditions(), trace.present, run))
        del _programs[:-_MOST_PROGRAMS]
        return _programs[-1]

    def _forms(self, work: Work) -> list[Form | None]:
        count = len(self.batch)
        return [
            x if x is None else Form.of(x, {} if axis is None else {axis + i: i for i in range(count)})
            for x, axis in zip(work.inputs, work.axes, strict=True)
        ]

    def _generalised(self) -> tuple[Sequence[_Pattern], Sequence[Form]]:
        """The patterns and forms with symbols for the batch.

        An axis that is as long as the batch gets a symbol of its own, and a trace shows whether it is the batch.
        """
        batch, hints, symbols = self.batch, list(self.batch), []
        for x, shared in zip(self._values, self._shared, strict=True):
            axes = [axis for axis, n in enumerate(x.shape) if n > 1 and n in batch and not shared]
            symbols.append({axis: len(hints) + i for i, axis in enumerate(axes)})
            hints += [x.shape[axis] for axis in axes]

        def forms() -> list[Form]:
            each = zip(self._values, symbols, self._actual, strict=True)
            return [Form.of(x, own)._replace(requires_grad=actual.requires_grad) for x, own, actual in each]

        def values(recordings: Sequence[Any], _: Any, *inputs: Any) -> Tensors:
            rest = iter(inputs)
            return [f(*(next(rest) for _ in each)) for f, each in zip(recordings, self._examples, strict=True)]

        patterns = [_Pattern.of(code, batch) for code in self._codes]
        if len(hints) == len(batch) and not any(pattern.axes for pattern in patterns):
            return patterns, forms()
        inputs = [x for each in self._examples for x in each]
        probe = Work(values, inputs, [0 if x is not None and x.dim() else None for x in inputs])
        try:
            trace = self._trace(values, patterns, (*forms(), *self._forms(probe)), hints, None)
        except ValueError:  # a number that only happens to be the batch size may be one that takes no symbol
            return [_Pattern(code, {}) for code in self._codes], self._actual
        symbols = [
            {axis: tied for axis, i in own.items() for tied in trace.ties(i)[:1] if tied < len(batch)}
            for own in symbols
        ]
        return patterns, forms()

    def _trace(
        self,
        function: Callable[..., Tensors],
        patterns: Sequence[_Pattern],
        forms: Sequence[Form | None],
        hints: Sequence[int],
        decompositions: Any,
    ) -> Trace:
        def traced(sizes: Sequence[Any], *tensors: Any) -> Tensors:
            rest, recordings = iter(tensors), []
            for pattern, counts in zip(patterns, self._counts, strict=True):
                own, numbers = ([next(rest) for _ in range(count)] for count in counts)
                recordings.append(partial(self._run, pattern, sizes, own, numbers))
            return function(recordings, [x for x in tensors[: len(self._values)] if x.requires_grad], *rest)

        try:
            return Trace(traced, forms, hints, decompositions)
        except Exception as error:
            raise refusal(f"the model cannot be traced ({_summary(error)})") from error

    def _run(self, pattern: _Pattern, sizes: Sequence[Any], tensors: Any, numbers: Any, *inputs: Any) -> Tensor:
        return pattern.code.run(self.device, tensors, numbers, inputs, (), pattern.entries(sizes))


def _plain(x: Tensor) -> Tensor:
    """x as compiled code reads it: contiguous, and with no lazy conjugation."""
    return x if x.is_contiguous() and not x.is_conj() else x.clone(memory_format=torch.contiguous_format)


def _bound(program: _Program, fixed: list[Any]) -> Callable[..., Tensors]:
    run, present = program.run, program.present
    complete = all(present)

    def call(*inputs: Tensor | None) -> Tensors:
        results = run(fixed + [_plain(x) for x in inputs if x is not None])
        if complete:
            return results
        rest = iter(results)
        return [next(rest) if flag else None for flag in present]

    return call


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
