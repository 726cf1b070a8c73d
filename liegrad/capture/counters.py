"""State that a field writes, but that reaches neither its result nor its branches: a call counter, or a stored tensor.

Such a field need not be called at every evaluation. The first evaluation shows which places it writes. The second runs
with a probe in place of each number, and its log shows where each tensor goes. If neither is read, and the two
evaluations made the same calls, then every later one makes them too. The solve runs on the first recording, and the
places are brought up to date afterwards. They are the only objects of the caller's that liegrad ever writes to.

A field may also set itself up in its first call, as FFJORD draws its noise there. Then the two evaluations make other
calls. If the second changes nothing but counters, and computes the same function, the first recording serves as well.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.autograd_graph import same_values
from liegrad.capture.calls import KINDS
from liegrad.capture.equivalence import same_function
from liegrad.capture.places import Change
from liegrad.capture.probe import NUMBERS, Probe
from liegrad.capture.recording import Evaluation, record_like
from liegrad.capture.selection import Selector, as_tuple

_signature = attrgetter("shape", "dtype", "device", "requires_grad")
_READ = (
    "it changes {} when it is called and also reads it, so each evaluation may compute something else. Compute that "
    "value from t, or change it between solves"
)


class Counters:
    """What a field writes in each evaluation, if `first.only_writes`.

    Attributes:
        reason: why the field must be called at every evaluation, if it must. None is final only after `probe`.
        stores: whether it stores a tensor made from its inputs. Then its last evaluation has to be a real call.
    """

    def __init__(self, first: Evaluation) -> None:
        self._first, self.stores = first, False
        self._addends: list[tuple[Change, Sequence[Any]]] = []
        self._replaced: list[tuple[Change, int, int]] = []  # with the log's numbers for the old and the new tensor
        self._second: Evaluation | None = None
        self._read: str | None = None
        self._sets_up = any(x.may_set_up for x in first.changes)
        self._probes: dict[tuple[int, Any], Probe] = {}
        writable = all(x.place.write and (_may_count(x.after) or x.may_set_up) for x in first.changes)
        self.reason = self._why_tensors_matter(first, ()) if writable else first.not_replayable

    def probe(self, function: Callable[..., Any], inputs: Sequence[Any], spared: int) -> Evaluation:
        """Record the second evaluation, and set `reason` from it."""
        first = self._first
        written = [(first.log.values[i], first.log.values[i].clone()) for i in first.selection.written]
        try:
            second, changes = self._probed(function, inputs, spared)
            counted = self._only_counted(first.changes) or self._can_undo(second, changes, written)
            sniffed = not self._read and counted and not self._same_calls_or_function(second)
        except Exception:
            if not self._probes:
                raise
            sniffed = True
        if sniffed:  # something told a probe from a number, as `type(n)` and `json.dumps` do. So that call is undone
            for change in first.changes:
                _write(change, change.after)
            with torch.no_grad():
                for x, before in written:
                    x.copy_(before)
            self.reason = _READ.format(self._read or first.changes[0].name)
            if not self._read and self._sets_up:
                self.reason = first.not_replayable
            return record_like(first, function, inputs, spared)
        self._second, self.reason = second, self._judge(second, changes)
        return second

    @staticmethod
    def _only_counted(changes: Sequence[Change]) -> bool:
        return bool(changes) and all(type(x.before) in NUMBERS and type(x.after) in NUMBERS for x in changes)

    def _can_undo(self, second: Evaluation, changes: Sequence[Change], saved: Sequence[tuple[Tensor, Tensor]]) -> bool:
        """Whether a call with probes has changed nothing but those, and tensors whose values were saved."""
        tensors = all(any(second.log.values[i] is x for x, _ in saved) for i in second.selection.written)
        return bool(self._probes) and tensors and not second.log.draws and {*map(_where, changes)} <= {*self._probes}

    def _same_calls_or_function(self, second: Evaluation) -> bool:
        return second.signature == self._first.signature or (self._sets_up and same_function(self._first, second))

    def _probed(self, function: Any, inputs: Sequence[Any], spared: int) -> tuple[Evaluation, list[Change]]:
        first, watch = self._first, self._first.watch
        watch.restart()
        try:
            for change in first.changes:
                if type(change.after) in NUMBERS:
                    probe = self._probes[_where(change)] = Probe(change.after, self._noticer(change.name))
                    _write(change, probe)
            second = record_like(first, function, inputs, spared, probed=bool(self._probes))
        finally:
            changes = watch.changes()
            for change in changes:
                if type(change.after) is Probe and change.place.write:
                    _write(change, change.after.number)
        return second, changes

    def _noticer(self, name: str) -> Callable[[], None]:
        def notice() -> None:
            if self._read is None:
                self._read = name
                for change in self._first.changes:  # from here on the field sees, and passes on, plain numbers
                    if type(now := change.place.read().get(change.key)) is Probe:
                        _write(change, now.number)

        return notice

    def _judge(self, second: Evaluation, changes: Sequence[Change]) -> str | None:
        first, known = self._first, set(map(_where, self._first.changes))
        if self._read:
            return _READ.format(self._read)
        if second.not_replayable:
            return second.not_replayable
        for change in changes:
            old, new = change.before, change.after
            if type(new) is Probe and new.origin is self._probes.get(_where(change)):
                self._addends.append((change, new.addends))
            elif type(new) is Tensor and type(old) is Tensor and _signature(new) == _signature(old):
                before, after = second.log.first_number(old), second.log.number_of(new)
                if after is None:
                    return first.not_replayable
                self.stores |= after in second.selection.dependent
                self._replaced += [] if before is None else [(change, before, after)]
            else:
                return first.not_replayable
            if _where(change) not in known:
                return first.not_replayable
        if reason := self._why_tensors_matter(second, self._replaced):
            return reason
        if self._same_calls(second) or (self._sets_up and same_function(first, second)):
            return None
        return _READ.format((first.changes or changes or [_ANY])[0].name)

    def _same_calls(self, second: Evaluation) -> bool:
        """Whether the two evaluations differ in nothing but their inputs and the tensors that they update."""
        first, updated = self._first, {before for _, before, _ in self._replaced}
        if (first.signature, first.log.numbers) != (second.signature, second.log.numbers):
            return False
        pairs = ((first.log.values[i], second.log.values[i]) for i in second.log.outside if i not in updated)
        return all(a is b or (not (a.requires_grad or b.requires_grad) and same_values(a, b)) for a, b in pairs)

    def _why_tensors_matter(self, evaluation: Evaluation, replaced: Sequence[tuple[Change, int, int]]) -> str | None:
        """Why the tensors that it writes to, or replaces after reading them, are more than counters, if they are."""
        selection, values = evaluation.selection, evaluation.log.values
        if not selection.written and not replaced:
            return None
        selector = Selector(evaluation.signature)
        for start in (*selection.written, *(before for _, before, _ in replaced)):
            name = self._first.watch.name_of(values[start])
            name = "a tensor" if name is None else f"the tensor {name}"
            reached, lines = selector.reached_from(start)
            if any("_norm" in KINDS[selector.lines[k].function].name for k in lines) and "running" in name:
                return "it updates running statistics in place, as batch norm does in training. Call .eval()"
            results = {*selection.taken, *as_tuple(evaluation.signature.results), *selection.dependent}
            read = any(
                selector.lines[k].discrete or not (selector.gives[k] or selector.lines[k].targets) for k in lines
            )
            if read or not reached.isdisjoint(results) or any(values[x].requires_grad for x in reached):
                return (
                    f"it changes {name} in place or replaces it, and that tensor meets t, the state, a gradient or a "
                    "branch. Make it part of the state, or change it between solves"
                )
        return None if not any(after in selection.dependent for *_, after in replaced) else self._first.not_replayable

    def advance(self, times: int) -> None:
        """Leave the counters as so many more evaluations would."""
        if times <= 0 or self._second is None:
            return
        for change, addends in self._addends:
            number: Any = change.place.read().get(change.key)
            if all(type(x) is int for x in (number, *addends)):
                number += times * sum(addends)
            else:  # each addition rounds
                for _ in range(times):
                    for addend in addends:
                        number = number + addend
            _write(change, number)
        if self._second.selection.written or self._replaced:
            self._advance_tensors(self._second, times)

    def _advance_tensors(self, second: Evaluation, times: int) -> None:
        results = tuple(after for *_, after in self._replaced)
        code, outside, numbers = Selector(second.signature).independent_code(second.selection, results)
        tensors, operands = [second.log.values[i] for i in outside], [second.log.numbers[i] for i in numbers]
        found = [second.log.values[i] for i in results]
        places = [outside.index(before) if before in outside else None for _, before, _ in self._replaced]
        with torch.no_grad():
            for _ in range(times):
                for place, x in zip(places, found, strict=True):
                    if place is not None:
                        tensors[place] = x
                found = code.run(second.recording.device, tensors, operands, ())
        for (change, *_), x in zip(self._replaced, found, strict=True):
            _write(change, x)


_ANY = Change(None, "its state", None, None)  # type: ignore[arg-type]


def _may_count(x: Any) -> bool:
    return type(x) in NUMBERS or type(x) is Tensor


def _where(change: Change) -> tuple[int, Any]:
    return id(change.place.owner), change.key


def _write(change: Change, value: Any) -> None:
    assert change.place.write is not None
    change.place.write(change.key, value)
