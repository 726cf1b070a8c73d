"""Compiles functions that call a user's code, once for all the solves in which that code computes the same.

    captured.caller(*first_inputs)                    # one ordinary evaluation, which shows what the code changes
    compiler = Compiler(captured, batch)
    run = compiler.compile(key, Work(function, inputs, axes), probe)
    results = run(*inputs)                            # any number of times, and also after the user's objects change

Each solve runs the probe once for real. If its transcript has been seen, the code is at hand. If not, the probe is
traced, and the function is compiled unless a known probe gives the same graph, as it does for another batch size.
"""

import logging
import time
import types
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes

from liegrad.solve.compiled import inductor
from liegrad.solve.compiled.rewrites import rewrites
from liegrad.solve.compiled.tracing import Form, Tensors, Trace, fit_for_tracing
from liegrad.solve.compiled.transcript import Transcript, outline
from liegrad.solve.errors import refusal
from liegrad.solve.replay.audit import OUT_OF_REACH
from liegrad.solve.replay.capture import Captured, turn
from liegrad.solve.replay.snapshot import comparable

_log = logging.getLogger("liegrad")
_MOST_PROGRAMS, _MOST_TRANSCRIPTS, _MANY_VERSIONS = 128, 1024, 8


class Work(NamedTuple):
    """`function(leaves, *inputs)`, which returns a flat sequence of tensors and None, and one real set of inputs.

    The function may call the captured code, through `captured.caller`, and `torch.autograd.grad`. It runs without grad
    mode, and may not branch on values. `leaves` stand for the tensors given to `compile`. `axes` has, for each input,
    the position of its first batch axis, or None if it has no batch axes. An input may be None.
    """

    function: Callable[..., Tensors]
    inputs: Tensors
    axes: Sequence[int | None]


@dataclass(eq=False)
class _Program:
    """Compiled code. It serves wherever the probe, traced with these forms and hints, gives this text."""

    key: Hashable
    forms: tuple[Form | None, ...]  # of the reached tensors, the probe's inputs, and the function's inputs
    hints: tuple[int, ...]
    text: Hashable
    arithmetic: Sequence[Any]
    conditions: Sequence[Callable[[Sequence[int]], bool]]
    present: Sequence[bool]
    run: Callable[[list[Any]], list[Tensor]]


_programs: list[_Program] = []
_seen: OrderedDict[Hashable, _Program] = OrderedDict()


class Compiler:
    """The captured code as it is now, for inputs with this batch shape. The code must have been evaluated once."""

    def __init__(self, captured: Captured, batch: Sequence[int]) -> None:
        self.snapshot, self.device, self.batch = captured.snapshot, captured.caller.device, tuple(batch)
        self.snapshot.notice_changes()
        if self.snapshot.stateful:
            self.snapshot.rewind()
            if self.snapshot.changes_objects:
                reason = "the model changes an attribute or a buffer when it is called, as a counter or batch norm does"
            else:
                reason = "the model draws random numbers, as dropout does"
            raise refusal(f"{reason}, and compiled code would not", "Call .eval() or do that outside the solve")
        self._values: dict[int, Tensor] = {}

    def compile(
        self, key: Hashable, work: Work, probe: Work | None = None, leaves: Sequence[Tensor] = ()
    ) -> Callable[..., Tensors]:
        """`work.function` as a function of its inputs, with copies of the tensors that the captured code reaches.

        Args:
            key: all that `work.function` depends on besides its inputs and the captured code.
            probe: a cheaper function that uses the captured code in every way that `work.function` does.
            leaves: those of `captured.tensors` that the functions take gradients in.
        """
        if any(id(x) not in self.snapshot.tensors for x in leaves):
            raise RuntimeError(OUT_OF_REACH)
        probe = probe or work
        with turn():
            transcript, results = self._transcribe(probe, leaves)
            # The keys of the tensors that go into the compiled code. A leaf that goes unused is still an input.
            reached = list(dict.fromkeys([*transcript.used, *map(id, leaves)]))
            key = key, torch.get_num_threads(), tuple(reached.index(id(x)) for x in leaves)
            tensors = [*(self.snapshot.tensors[i] for i in reached), *probe.inputs, *work.inputs]
            code = tuple(x for x in self.snapshot.code if isinstance(x, types.CodeType))
            seen = key, code, self.batch, tuple(transcript.lines), tuple(map(outline, tensors))
            program = _seen.get(seen)
            if program is None:
                search = _Search(self, key, reached, leaves, work, probe, results, transcript.arithmetic)
                program = _seen[seen] = search.program()
                if len(_seen) > _MOST_TRANSCRIPTS:
                    _seen.popitem(last=False)
        return _bound(program, [*self.batch, *map(self.value, reached)])

    def value(self, key: int) -> Tensor:
        """A copy of a reached tensor. One serves all the functions of a solve."""
        if key not in self._values:
            x = self.snapshot.tensors[key]
            if not comparable(x):
                raise refusal("the model computes with a tensor that is not dense")
            self._values[key] = x.detach().clone(memory_format=torch.contiguous_format)
        return self._values[key]

    def _transcribe(self, probe: Work, leaves: Sequence[Tensor]) -> tuple[Transcript, Tensors]:
        """Run the probe. Gradients are taken in a stand-in where a tensor's history or hooks would be in the way."""
        swapped = {id(x): x.detach().requires_grad_() for x in leaves if not x.is_leaf or x._backward_hooks}
        known = self.snapshot.tensors | swapped
        inputs = [x if x is None else x.detach().clone(memory_format=torch.contiguous_format) for x in probe.inputs]
        watched = [x for x in (*inputs, *known.values()) if x is not None and not x.is_inference()]
        versions = [x._version for x in watched]
        restored = self.snapshot.restored(swapped) if swapped else nullcontext()
        with restored, torch.no_grad(), Transcript(inputs, known) as transcript:
            results = probe.function([known[id(x)] for x in leaves], *inputs)
        transcript.lines.append(transcript.named(results))
        if any(id(x) in swapped for x in transcript.constants):
            raise RuntimeError(OUT_OF_REACH)
        if versions != [x._version for x in watched]:
            raise refusal("the model changes its input or one of its own tensors in place", "Work on a copy")
        return transcript, results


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


@dataclass
class _Search:
    """Finds, or else builds, the program for a transcript that is new."""

    compiler: Compiler
    key: Hashable
    reached: Sequence[int]
    leaves: Sequence[Tensor]
    work: Work
    probe: Work
    results: Tensors
    arithmetic: Sequence[Any]

    def program(self) -> _Program:
        batch = self.compiler.batch
        tensors = [*self._reached(), *self.probe.inputs, *self.work.inputs]
        actual = [x if x is None else Form.of(x, {}) for x in tensors]
        versions = [program for program in _programs if program.key == self.key and len(program.hints) == len(batch)]
        traces: dict[Hashable, Trace] = {}
        for known in reversed(versions):
            fits = known.arithmetic == self.arithmetic and [x and x.at(batch) for x in known.forms] == actual
            if fits and all(hold(batch) for hold in known.conditions):
                at = known.forms, known.hints
                try:
                    traces[at] = traces.get(at) or self._trace_probe(*at)
                except ValueError:  # the code may be tied to this batch; if it is untraceable, that shows again below
                    continue
                if traces[at].text() == known.text and self._reproduces(traces[at]):
                    return known
        if sum(program.forms == versions[-1].forms for program in versions) == _MANY_VERSIONS:
            _log.warning(
                "The model has been compiled %d times. A Python number that changes between solves forces that: keep "
                "it in a tensor.",
                _MANY_VERSIONS,
            )
        _programs.append(self._build())
        del _programs[:-_MOST_PROGRAMS]
        return _programs[-1]

    def _reached(self) -> list[Tensor]:
        return [self.compiler.snapshot.tensors[key] for key in self.reached]

    def _build(self) -> _Program:
        batch, device, start = self.compiler.batch, self.compiler.device, time.perf_counter()
        forms = (*self._reached_forms(), *self._input_forms(self.probe), *self._input_forms(self.work))
        probe = self._trace_probe(forms, batch)
        if not self._reproduces(probe):
            raise refusal(
                "the model gives other values each time it is called: it reads an iterator, a clock or the like",
                "Pass that through `args` or `controls`",
            )
        inductor.require_compiler(device)
        _log.warning("Compiling the model, which takes several seconds. Later solves use the same code.")
        own = (*forms[: len(self.reached)], *self._input_forms(self.work))
        trace = self._trace(self.work, own, batch, rewrites(device.type))
        try:
            run = inductor.build(trace, device)
        except Exception as error:
            raise refusal(f"PyTorch's compiler failed with {_summary(error)}") from error
        _log.info("Compiled in %.1f s.", time.perf_counter() - start)
        conditions = probe.conditions(), trace.conditions()
        return _Program(self.key, forms, batch, probe.text(), self.arithmetic, conditions, trace.present, run)

    def _input_forms(self, work: Work) -> list[Form | None]:
        count = len(self.compiler.batch)
        return [
            x if x is None else Form.of(x, {} if axis is None else {axis + i: i for i in range(count)})
            for x, axis in zip(work.inputs, work.axes, strict=True)
        ]

    def _reached_forms(self) -> list[Form]:
        """An axis that is as long as the batch gets a symbol of its own, and a trace shows whether it is the batch."""
        batch, tensors = self.compiler.batch, self._reached()
        hints, symbols = list(batch), []
        for x in tensors:
            axes = [axis for axis, n in enumerate(x.shape) if n > 1 and n in batch and not isinstance(x, nn.Parameter)]
            symbols.append({axis: len(hints) + i for i, axis in enumerate(axes)})
            hints += [x.shape[axis] for axis in axes]
        if len(hints) > len(batch):
            trace = self._trace_probe((*map(Form.of, tensors, symbols), *self._input_forms(self.probe)), hints)
            symbols = [
                {axis: tied for axis, i in own.items() for tied in trace.ties(i)[:1] if tied < len(batch)}
                for own in symbols
            ]
        return list(map(Form.of, tensors, symbols))

    def _trace_probe(self, forms: Sequence[Form | None], hints: Sequence[int]) -> Trace:
        return self._trace(self.probe, forms[: len(self.reached) + len(self.probe.inputs)], hints, None)

    def _trace(self, work: Work, forms: Sequence[Form | None], hints: Sequence[int], decompositions: Any) -> Trace:
        snapshot, count = self.compiler.snapshot, len(self.reached)

        def function(*tensors: Any) -> Tensors:
            stand_ins = dict(zip(self.reached, tensors, strict=False))
            with ExitStack() as stack:
                with _disable_current_modes():  # it looks at real values
                    stack.enter_context(snapshot.restored(stand_ins))
                stack.enter_context(fit_for_tracing(snapshot.holders))
                return work.function([stand_ins[id(x)] for x in self.leaves], *tensors[count:])

        try:
            trace = Trace(function, forms, hints, decompositions)
        except Exception as error:
            raise refusal(
                f"the model cannot be traced ({_summary(error)}). It may not branch in Python on the values of a "
                "tensor, t among them, or turn one into a number or an array",
                "Write a branch with torch.where",
            ) from error
        if trace.constants & snapshot.tensors.keys():
            raise refusal("the model takes a tensor from an opaque object or a cache", "Pass it through `args`")
        return trace

    def _reproduces(self, trace: Trace) -> bool:
        """Whether the graph gives the probe's real results. A batch of one may have taken another path, for one."""
        inputs = [x.detach().contiguous() for x in self.probe.inputs if x is not None]
        try:
            with torch.no_grad():
                found = trace.graph(*self.compiler.batch, *map(self.compiler.value, self.reached), *inputs)
        except RuntimeError:
            return False
        wanted = [x for x in self.results if x is not None]
        return trace.present == [x is not None for x in self.results] and all(map(_close, found, wanted))


def _close(a: Tensor, b: Tensor) -> bool:
    if a.shape != b.shape or not (b.is_floating_point() or b.is_complex()) or not b.numel():
        return torch.equal(a, b)
    tolerance = torch.finfo(b.dtype).eps ** 0.5 * float(b.detach().abs().nan_to_num(0, 0, 0).max())
    return torch.allclose(a, b, rtol=0, atol=tolerance, equal_nan=True)


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
