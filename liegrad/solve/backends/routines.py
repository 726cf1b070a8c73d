"""The driver's loops on the kernel: each routine is lowered, and the operations around them become a program."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad.fused.assembler import Assembler
from liegrad.fused.gate import is_stored
from liegrad.fused.machine import Machine
from liegrad.fused.program import Program
from liegrad.lowering.graph import SHARED
from liegrad.lowering.routine import Lowering, Routine, lower
from liegrad.solve import driver
from liegrad.solve.backends import admission
from liegrad.solve.backends.tracing import Tracer, flattened
from liegrad.solve.controllers.position import finite
from liegrad.solve.engine import Functions, Point, Scope, Updates
from liegrad.solve.method import Method

Operation = Callable[[Assembler], None]


class Transfer(NamedTuple):
    """A program's array: the driver's array or variable that it is part of, and which part, if that has several."""

    name: str
    part: int | None


class Loop:
    """An `Engine` that goes through one of the driver's loops once, and keeps its operations for any machine.

    Attributes:
        arrays, given, returned: by a program's names for them, the driver's arrays and its variables between runs.
        forms: a sample's shape and dtype for each variable that is returned.
        taped: for each variable on the tape, its first row and how many it has.
        barriers: for each `share`, the rows of its variable and of its note.
        held: the most rows that wait at a barrier.
    """

    def __init__(self, method: Method, tracer: Tracer, variables: dict[str, Any], forward: "Loop | None") -> None:
        self.method, self._tracer, self._variables, self._forward = method, tracer, variables, forward
        self._open: list[Operation] = []
        self._used: set[str] = set()
        self.arrays, self.given, self.returned = (dict[str, Transfer]() for _ in range(3))
        self.forms: dict[str, tuple[torch.Size, torch.dtype]] = {}
        self.taped: dict[str, tuple[int, int]] = {} if forward is None else forward.taped
        self.barriers: list[tuple[int, int]] = []
        self.held, self._examples = 0, dict[str, Any]()
        (driver.forward if forward is None else driver.backward)(self)
        del self._tracer, self._variables

    @property
    def rows(self) -> int:
        return sum(count for _, count in self.taped.values())

    def assemble(self, machine: Machine, lowering: Lowering) -> Program:
        code = Assembler(machine, lowering, takes_order=self.method.per_sample)
        for i in range(len(self.barriers)):
            code.rejoin(self._rejoining(i))
        for operation in self._open:
            operation(code)
        return code.finish()

    def _rejoining(self, barrier: int) -> int:
        return 1 + len(self.method.columns) + barrier

    def _index(self, at: str | None) -> int | str:
        if at in self._variables:
            self._used.add(at)
            return at
        return 0 if at is None else 1 + self.method.columns.index(at)

    def _parts(self, name: str) -> Iterator[tuple[str, int | None, int]]:
        """The kernel's variables for one of the driver's, with which part each is and how many rows it has."""
        for own, part, x in flattened(name, self._variables[name]):
            if count := self._tracer.count(x):
                yield own, part, count

    def call(self, routine: Callable[..., Updates], *settings: Any) -> None:
        lowered, results = self._tracer.routine(self.method, routine, settings, self._variables)
        self._variables.update(results)
        self._used |= lowered.reads
        self._open.append(lambda code: code.call(lowered))

    def _load(self, name: str, index: int | str, array: str, kept: dict[str, Transfer], label: str) -> None:
        used = self._used

        def load(own: str, count: int, key: str, code: Assembler) -> None:
            if own in used:  # which is known only after the whole loop
                code.load(own, count, key, index, blank=name.endswith("bar") or name == "mu")

        for own, part, count in self._parts(name):
            kept[key := f"{label} {array} {part}"] = Transfer(array, part)
            self._open.append(partial(load, own, count, key))

    def _store(self, name: str, index: int | str, array: str, kept: dict[str, Transfer], label: str, add: bool) -> None:
        for own, part, _ in self._parts(name):
            self._used.add(own)
            kept[key := f"{label} {array} {part}"] = Transfer(array, part)
            self._open.append(partial(Assembler.store, name=own, array=key, index=index, add=add))

    def load(self, name: str, at: str | None, like: str | tuple[int, ...], array: str | None = None) -> None:
        example = self._tracer.times if name == "times" else self._tracer.zeros
        self._variables[name] = self._variables[like] if isinstance(like, str) else example(like)
        self._load(name, self._index(at), array or name, self.arrays, "array")

    def store(self, name: str, at: str | None, array: str | None = None, add: bool = False) -> None:
        self._store(name, self._index(at), array or name, self.arrays, "array", add)

    def resume(self, names: Sequence[str]) -> None:
        for name in names:
            self._load(name, 0, name, self.given, "given")

    def suspend(self, names: Sequence[str]) -> None:
        for name in names:
            self._store(name, 0, name, self.returned, "returned", False)
            for _, part, x in flattened(name, self._variables[name]):
                self.forms[f"returned {name} {part}"] = x.shape[len(self._tracer.batch) :], x.dtype

    def _tape(self, names: Sequence[str], following: bool, restore: bool) -> None:
        column = 1 + self.method.columns.index("next" if following else "place")
        for own, _, count in (found for name in names for found in self._parts(name)):
            first, _ = self.taped.setdefault(own, (self.rows, count))
            self._used.add(own)
            self._open.append(
                partial(Assembler.save, sizes={own: count}, tape="tape", column=column, restore=restore, first=first)
            )

    def push(self, names: Sequence[str], following: bool = False) -> None:
        if self.method.control != "shared":  # its steps have no lines. The backward pass takes them again
            self._examples |= {name: self._variables[name] for name in names}
            self._tape(names, following, False)

    def pop(self, names: Sequence[str], following: bool = False, ahead: Any = None) -> None:
        assert self._forward is not None
        self._variables.update({name: self._forward._examples[name] for name in names})
        self._tape(names, following, True)

    def _block(self, enter: Callable[[Assembler], AbstractContextManager[None]]) -> Iterator[None]:
        outside, inside = self._open, list[Operation]()
        self._open = inside
        yield

        def block(code: Assembler) -> None:
            with enter(code):
                for operation in inside:
                    operation(code)

        self._open = outside
        outside += [block] if inside else []

    def steps(self) -> Iterator[None]:
        return self._block(Assembler.each_line)

    def when(self, flag: str) -> Iterable[None]:
        index = self._index(flag)
        if isinstance(index, int):
            return self._block(lambda code: code.when(index))
        is_flag = self._variables[flag].dtype is torch.bool  # or else it is an index, which each store looks at itself
        return self._block(lambda code: code.if_any(flag)) if is_flag else (None,)

    def repeat(self, flag: str) -> Iterator[None]:
        self._used.add(flag)
        return self._block(lambda code: code.repeat(flag))

    def share(self, name: str, note: str | None = None) -> None:
        """The run ends here, and another goes on from here. Only the last barrier may be met more than once."""
        number, sizes = len(self.barriers), {own: n for x in self._variables for own, _, n in self._parts(x)}
        self.barriers.append((sizes[name], sizes[note] if note else 0))
        self.held, column = max(self.held, sum(sizes.values())), self._rejoining(number)
        (used := self._used).add(note or name)

        def barrier(code: Assembler) -> None:
            code.store(name, f"offered {number}")
            if note:
                code.store(note, f"note {number}")
            code.leave({own: n for own, n in sizes.items() if own in used}, "held", column)
            code.load(name, sizes[name], f"shared {number}")

        self._open.append(barrier)

    def count_step(self) -> None:
        pass

    def scope(self) -> None:
        return None

    def reads(self, routine: Callable[..., Updates], settings: Sequence[Any], name: str, result: str) -> bool:
        lowered, _ = self._tracer.routine(self.method, routine, settings, self._variables)
        graph = lowered.graph
        live = (graph.nodes[node] for node in graph.live(lowered.results[result].tolist()) if node < SHARED)
        return any(node[:2] == ("input", name) for node in live)

    def watch(self) -> None:
        self.call(_blown_up)
        self._open.append(lambda code: code.alarm("blown up"))


def _blown_up(x: Scope) -> Updates:
    return {"blown up": ~finite(x, x["g"])}


class Routines:
    """The loops of one method with the user's functions inside.

    Args:
        backward: the method with the gradients that are wanted, or None without a backward pass.
        example: the arguments of one evaluation of the field.
        variables: examples of those that a run is given, and of "u".
    """

    def __init__(
        self,
        method: Method,
        backward: Method | None,
        functions: Functions,
        tensors: Sequence[Tensor],
        example: Point,
        variables: Mapping[str, Any],
        neighbours: bool,
    ) -> None:
        self.closed_form = all(getattr(chart.group, "closed_form", True) for chart in method.atlas.charts)
        for i, x in enumerate(tensors):  # a field with a form is not called, so lowering is the first to read them
            is_stored(x, f"tensor {i} of the field")
        admission.prepare(method.scheme.start_group(method.group), example.g[0].dtype.to_real())
        self.learned = [x.requires_grad for x in tensors]

        def build(lowering: Lowering) -> tuple[dict[str, Routine], dict[tuple[Method, bool], Loop]]:
            tracer = Tracer(lowering, functions, example)
            loops = {(method, False): Loop(method, tracer, dict(variables), None)}
            if backward is not None:
                again = method.afterwards
                if again is not method:
                    loops[again, False] = Loop(again, tracer, dict(variables), None)
                loops[backward, True] = Loop(backward, tracer, dict(variables), loops[again, False])
            return tracer.routines, loops

        batch = method.group.batch_shape(method.group.join(example.g))
        self.lowering, (self.routines, self.loops) = lower(build, tensors, batch, example.t.dtype, neighbours)
        for loop in self.loops.values():
            loop._examples = {}
        self.grid_axes = max(map(len, self.lowering.offsets), default=0)
        self._programs: dict[tuple[Loop, Machine], Program] = {}

    @property
    def nbytes(self) -> int:
        """An estimate of the memory that it holds. That grows when a program is first assembled or run."""
        return sum(x.nbytes for x in self.routines.values()) + sum(x.nbytes for x in [*self._programs.values()])

    def __str__(self) -> str:
        return "\n\n".join(f"{name}:\n{routine}" for name, routine in self.routines.items())

    def grid(self, batch: Sequence[int]) -> tuple[int, ...]:
        """The last axes of the batch, from the first along which the field reads neighbours."""
        return tuple(batch[len(batch) - self.grid_axes :])

    def program(self, loop: Loop, machine: Machine) -> Program:
        """Each is assembled when it is first run."""
        if (loop, machine) not in self._programs:
            self._programs[loop, machine] = loop.assemble(machine, self.lowering)
        return self._programs[loop, machine]
