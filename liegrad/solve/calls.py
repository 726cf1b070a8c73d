"""The user's functions as the driver evaluates them: from their recordings, or by calls that go on a tape."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.caller import Caller
from liegrad.capture.counters import Counters
from liegrad.capture.modes import full_precision, ordinary, recording_graphs
from liegrad.capture.recording import Evaluation
from liegrad.capture.tape import Tape
from liegrad.solve.backends.eager import EagerRunner
from liegrad.solve.engine import UNSEEN, Functions, Inputs
from liegrad.solve.evaluations import FIELD
from liegrad.solve.method import Method
from liegrad.solve.options import Options
from liegrad.solve.problem import Problem
from liegrad.solve.steppers.base import Scheme
from liegrad.solve.sweeps import Sweeps

FIRST = FIELD, (0, 0)
"""The function and the key of a solve's first evaluation."""

_ONLY_ONCE = (
    "With steps for each sample, events or method='stiff', a field that is called at every evaluation gives only "
    "first derivatives in reverse mode. For the others, make it a pure function, or use adjoint='autograd'."
)


def tensors_of(firsts: Sequence[Evaluation], inputs: Inputs) -> Sequence[Tensor]:
    """The solve's own tensors, if it has any, and then those of the recordings."""
    if len(firsts) == 1 and not inputs.tensors:
        return firsts[0].tensors
    return [*inputs.tensors, *(x for first in firsts for x in first.tensors)]


def recorded(firsts: Sequence[Evaluation], inputs: Inputs, scheme: Scheme) -> Functions:
    """Recordings that are replayable. They take `tensors_of` them, and then may take their numbers as tensors too."""
    counts = [*(len(first.tensors) for first in firsts), *(len(first.numbers) for first in firsts)]
    spans = [slice(*ends) for ends in pairwise(accumulate(counts, initial=len(inputs.tensors)))]
    own = [(x.recording, x.numbers, spans[i], spans[len(firsts) + i]) for i, x in enumerate(firsts)]

    def each(tensors: Sequence[Tensor], which: int, key: Any, *arguments: Any) -> Any:
        recording, numbers, for_tensors, for_numbers = own[which]
        return recording(tensors[for_tensors], tensors[for_numbers] or numbers, *arguments)

    def composed(tensors: Sequence[Tensor], which: Any, key: Any, *arguments: Any) -> Any:
        return scheme.compose([partial(each, tensors, i, key) for i in range(len(own))])(which, *arguments)

    return composed if scheme.composes else each


def replay(first: Evaluation) -> Callable[..., Any]:
    """The first evaluation at other inputs, without a call that the function could notice."""
    tensors = [x.detach() for x in first.tensors]
    return lambda *inputs: first.recording([*map(ordinary, tensors)], first.numbers, *inputs, draws=first.draws)


class _Reached(Exception):
    """Ends steps at the evaluation that was looked for."""


class Calls:
    """An `Evaluate` that calls the user's functions. Results that are known already are handed out in place of a call.

    Attributes:
        tape: the record of the calls, in grad mode.
    """

    def __init__(
        self, functions: Sequence[Callable[..., Any]], firsts: Sequence[Evaluation], inputs: Inputs, m: Method
    ) -> None:
        self._functions, self._firsts, self._own, self._made = functions, firsts, len(inputs.tensors), 1
        self._evaluate = m.scheme.compose([*map(Caller, functions, firsts)])
        self._needs = [x is not None and x.requires_grad for x in inputs[:2]] + [True] * len(inputs.state)
        self.tape = Tape(inputs.flat()) if recording_graphs() else None
        self._known: dict[Hashable, Any] = {}
        if not m.scheme.composes:
            first = firsts[FIELD]
            self._known[FIRST] = first.result if self.tape is None else self.tape.add(FIRST, first, self._needs)
        if m.events:  # the time of an event moves every later evaluation
            self._needs[:2] = True, inputs.controls is not None and inputs.controls.is_floating_point()

    def __call__(self, which: int, key: Any, *arguments: Any) -> Any:
        if key is UNSEEN:
            return replay(self._firsts[which])(*arguments)
        return self._known.pop((which, key)) if (which, key) in self._known else self._call(which, key, arguments)

    def _call(self, which: int, key: Any, arguments: Sequence[Any], *recorder: Any) -> Any:
        if self.tape is None or key is None:
            return self._evaluate(which, *arguments)
        needs = [needed and x is not None for needed, x in zip(self._needs, arguments, strict=True)]
        function = self._functions[which] if recorder else partial(self._evaluate, which)
        result = self.tape.record((which, key), function, arguments, needs, *recorder)
        self.tape.alias((which, (key[0] + 1, 0)), (which, key))  # a step's last evaluation may open the next step
        return result

    def taped(self) -> Functions:
        """The evaluations on the tape, which is all that this holds."""
        assert self.tape is not None
        return partial(_from_tape, self.tape, self._own)

    def counters(self, inputs: Inputs, options: Options) -> Counters:
        """Find out whether all that the field writes is counters. That may take its second evaluation."""
        counters = Counters(self._firsts[FIELD])
        second = None if counters.reason else self._second_evaluation(inputs, options)
        if second is not None:
            key, arguments, self._made = *second, 2
            if self.tape is None or key is None:
                result = counters.probe(self._functions[FIELD], arguments, 2).result
            else:
                result = self._call(FIELD, key, arguments, counters.probe)
            self._known |= {} if key is None else {(FIELD, key): result}
        return counters

    def _second_evaluation(self, inputs: Inputs, options: Options) -> tuple[Hashable, Sequence[Any]] | None:
        """The key and the arguments of the field's evaluation after the first. None if the solve has no other."""
        known = {FIRST: self._known[FIRST]}

        def evaluate(which: int, key: Any, *arguments: Any) -> Any:
            if which != FIELD:
                return replay(self._firsts[which])(*arguments)
            if (which, key) in known:
                return known.pop((which, key))
            raise _Reached(key, [x if x is None else x.detach() for x in arguments])

        try:
            with torch.no_grad():
                Problem(options, None).forward(inputs, evaluate)
        except _Reached as reached:
            return reached.args  # type: ignore[return-value]
        return None

    def catch_up(self, counters: Counters, problem: Problem, inputs: Inputs, results: Sequence[Tensor]) -> None:
        """After a solve on the first recording, leave the field's state as calls at each evaluation would have."""
        missed = problem.stats.evaluations - self._made
        if not counters.stores or missed <= 0:
            return counters.advance(missed)
        counters.advance(missed - 1)
        self._call(FIELD, (-2, 0), self._last_arguments(problem, inputs, results))

    def _last_arguments(self, problem: Problem, inputs: Inputs, results: Sequence[Tensor]) -> Sequence[Any]:
        """Those of the field's last evaluation. Unless the steps were scheduled, that is the field at the end."""
        plan, m, outputs = problem.plan(inputs), problem.options.method, results[: len(inputs.state)]
        if not m.scheduled or m.interpolates:
            u = None if inputs.controls is None else inputs.controls[-1].detach()
            t = plan.cast(plan.t[-1].detach())
            t = t.expand(plan.batch) if m.per_sample else t
            return t, u.sum(-2) if u is not None and m.terms else u, *(x[-1].detach() for x in outputs)
        last, field = list[Any](), replay(self._firsts[FIELD])

        def evaluate(which: int, key: Any, *arguments: Any) -> Any:
            if which != FIELD:
                return replay(self._firsts[which])(*arguments)
            last[:] = arguments
            return field(*arguments)

        start = int(plan.grid.interval.searchsorted(plan.grid.interval[-1]))
        with torch.no_grad(), full_precision(plan.like.device):
            sweeps = Sweeps(plan, EagerRunner(None, (), (), evaluate))
            sweeps.advance({"g": [x[-2].detach() for x in outputs]}, start, sweeps.count, False)
        return last


def _from_tape(tape: Tape, own: int, tensors: Sequence[Tensor], which: int, key: Any, *inputs: Any) -> Any:
    if key is None or key is UNSEEN:
        raise NotImplementedError(_ONLY_ONCE)
    return tape(tensors[own:], (which, key), *inputs)
