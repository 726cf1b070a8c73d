"""The eager back end: plain PyTorch, for any field on any device."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from liegrad.groups.transforms import values
from liegrad.solve import driver
from liegrad.solve.arguments import all_finite
from liegrad.solve.backends.eager_arrays import collect, read, write
from liegrad.solve.backends.eager_scope import EagerScope, Gathered, differ
from liegrad.solve.engine import Evaluate, Functions, Routine
from liegrad.solve.errors import ReplayError
from liegrad.solve.method import Method
from liegrad.solve.plan import Arrays, Lines
from liegrad.solve.sweeps import Carry

_CHUNK_ENTRIES = 200_000  # of stage states that are worked on in one call; it bounds the working memory
_GIVEN = ("times", "fractions", "u", "first")  # kept beside a step on the tape, so that it can be taken again
_ONCE = (None,)


class Tape(dict[int, dict[str, Any]]):
    """By step, its variables. `method` took the steps. If it is None, they were taken again from recordings."""

    method: Method | None = None


class EagerEngine:
    """One run of the driver, which does each operation when it is asked for."""

    def __init__(self, x: EagerScope, lines: Lines, carry: Carry, arrays: Arrays, tape: Tape, backward: bool) -> None:
        self.x, self.method, self.arrays, self.tape, self._given = x, x.method, arrays, tape, carry
        self._columns = {name: i for i, name in enumerate(self.method.columns)}
        self._lines = lines.table[::-1] if backward else lines.table
        self._enter(self._lines[0].tolist())
        self.result: Carry = {}
        self.notify: Any = None
        self._rows: dict[str, Any] | None = {} if x.backprop else None
        self._prepared: dict[int, dict[str, Any]] = {}

    def _enter(self, line: list[int]) -> None:
        self._line, self.x.step = line, line[self._columns["step"]]

    def _index(self, at: str | None) -> Any:
        return 0 if at is None else self.x[at] if at in self.x else self._line[self._columns[at]]

    def call(self, routine: Routine, *settings: Any) -> None:
        self.x.update(routine(self.x, *settings))

    def load(self, name: str, at: str | None, like: Any, array: str | None = None) -> None:
        self.x[name] = read(self.arrays[array or name], self._index(at), self._rows, array or name)

    def store(self, name: str, at: str | None, array: str | None = None, add: bool = False) -> None:
        (collect if self.x.backprop else write)(self.arrays[array or name], self._index(at), self.x[name], add)

    def push(self, names: Sequence[str], following: bool = False) -> None:
        x = self.x
        self.tape.setdefault(x.step + following, {}).update({name: x[name] for name in (*names, *_GIVEN) if name in x})

    def pop(self, names: Sequence[str], following: bool = False, ahead: Routine | None = None) -> None:
        x, entry = self.x, self.tape[self.x.step + following]
        for name in names:
            x[name] = entry[name]
        if len(names) > 1 and x.step not in self._prepared:
            x.compare()
            self._prepare(ahead)
        x.update(self._prepared.pop(x.step, ()) if len(names) > 1 else ())

    def _prepare(self, ahead: Routine | None) -> None:
        """Run `ahead` on this step and those before it, stacked."""
        x, scheme = self.x, self.method.scheme
        length = min(128, _CHUNK_ENTRIES // (1 + len(scheme.nodes) * sum(part.numel() for part in x["g"])))
        steps = [k for k in range(x.step - max(1, length) + 1, x.step + 1) if "h" in self.tape.get(k, ())]
        self._prepared = {k: {} for k in steps}
        if ahead is not None:
            bulk = x.beside({name: _stacked([self.tape[k][name] for k in steps]) for name in ("g", "h", *scheme.saved)})
            for name, found in ahead(bulk).items():
                for k, value in zip(steps, _unbound(found, len(steps)), strict=True):
                    self._prepared[k][name] = value

    def resume(self, names: Sequence[str]) -> None:
        self.x.update({name: self._given[name] for name in names})

    def suspend(self, names: Sequence[str]) -> None:
        self.result = {name: self.x[name] for name in names}

    def steps(self) -> Iterator[None]:
        for first in range(0, len(self._lines), 1024):
            for line in self._lines[first : first + 1024].tolist():
                self._enter(line)
                yield

    def _holds(self, flag: str) -> bool:
        value = self._index(flag)
        if not isinstance(value, Tensor):
            return value >= 0
        value = values(value) if self.x.backprop else value
        value = value if value.dtype is torch.bool else value >= 0
        return bool(value.any() if value.dim() else value)

    def when(self, flag: str) -> Iterable[None]:
        return _ONCE if self._holds(flag) else ()

    def repeat(self, flag: str) -> Iterator[None]:
        yield
        while self._holds(flag):
            yield

    def share(self, name: str, note: str | None = None) -> None:
        x, own = self.x, self.x[name].shape[len(self.x.batch) :]
        rows = values(x[name]).reshape(-1, *own) if not own else values(_last_alone(x[name]))
        x[name] = rows.amax(0) if rows.numel() else rows.new_zeros(own)
        if note is not None:
            self.notify(*values(x[note]).tolist())

    def count_step(self) -> None:
        self.x.step += 1

    def scope(self) -> EagerScope:
        return self.x

    def reads(self, routine: Routine, settings: Sequence[Any], name: str, result: str) -> bool:
        return True

    def watch(self) -> None:
        self.result = {"g": self.x["g"]}


def _last_alone(x: Tensor) -> Tensor:
    """`(samples, n)`. Under vmap, the mapped axes are counted as samples."""
    return torch.stack([values(column).flatten() for column in x.unbind(-1)], -1)


def _stacked(values: Sequence[Any]) -> Any:
    return torch.stack(list(values)) if isinstance(values[0], Tensor) else [*map(_stacked, zip(*values, strict=True))]


def _unbound(x: Any, count: int) -> Sequence[Any]:
    """Nested sequences of tensors that have a leading axis, as such sequences for each place on that axis."""
    if isinstance(x, Tensor):
        return x.unbind()
    if not x:
        return [x] * count
    each = zip(*[_unbound(part, count) for part in x], strict=True)
    return [*map(x._make, each)] if hasattr(x, "_make") else [*each]


class EagerRunner:
    """A `Runner`.

    Args:
        evaluate: stands in for `functions`, in a forward pass that calls the user's own.
        modes: the attributes `backprop`, `records` and `failures` of the scope.
    """

    engine: Callable[..., EagerEngine] = EagerEngine
    regroups = False

    def __init__(
        self,
        functions: Functions | None,
        tensors: Sequence[Tensor],
        leaves: Sequence[Tensor] = (),
        evaluate: Evaluate | None = None,
        **modes: bool,
    ) -> None:
        self.gathered = Gathered(len(leaves))
        self._shared = {
            "functions": functions,
            "tensors": tensors,
            "leaves": leaves,
            "gathered": self.gathered,
        } | modes
        self._shared["evaluate"] = evaluate or (functions and partial(functions, tensors))

    def _scope(self, method: Method) -> EagerScope:
        x = EagerScope()
        vars(x).update(self._shared, method=method, doubts=[], expected=[])
        return x

    def forward(
        self, method: Method, lines: Lines, carry: Carry, arrays: Arrays, notify: Callable[..., None] | None = None
    ) -> tuple[Carry, Any]:
        engine = self.engine(self._scope(method), lines, carry, arrays, Tape(), False)
        engine.notify, engine.tape.method = notify, method if lines.flags.writes else None
        driver.forward(engine)
        return engine.result, engine.tape

    def backward(self, method: Method, lines: Lines, carry: Carry, arrays: Arrays, tape: Any) -> Carry:
        engine = self.engine(self._scope(method), lines, carry, arrays, tape, True)
        engine.x.verifies = tape.method is not None
        driver.backward(engine)
        engine.x.compare()
        self._confirm(engine.x.doubts, lines, arrays, tape)
        return engine.result

    def _confirm(self, doubts: Sequence[tuple[set[int], Tensor]], lines: Lines, arrays: Arrays, tape: Any) -> None:
        """Refuse a gradient if the recording has missed something that the forward's evaluations did."""
        flags = torch.stack([flag for _, flag in doubts]).tolist() if doubts else []  # one wait for all
        for steps in (sorted(steps) for (steps, _), flag in zip(doubts, flags, strict=True) if flag):
            # The stage states were rebuilt in bulk, with other rounding. The forward's own operations decide.
            engine, again = EagerEngine(self._scope(tape.method), lines, {}, arrays, tape, False), []
            for k in steps:
                engine._enter(lines.table[k - lines.start].tolist())
                engine.x.update(tape[k])
                tape.method.scheme.step(engine)
                again.append(engine.x["xi"])
            if differ(torch.stack(again), torch.stack([tape[k]["xi"] for k in steps])):
                raise ReplayError

    def finite(self, carry: Carry) -> bool:
        return all_finite(carry["g"])

    def gradients(self) -> Sequence[Tensor | None]:
        return self.gathered.totals
