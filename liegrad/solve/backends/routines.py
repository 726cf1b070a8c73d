"""The functions of `step.py` with a field inside, lowered and put together into the kernel's programs."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad.fused.assembler import Assembler
from liegrad.fused.gate import is_stored
from liegrad.fused.machine import Machine
from liegrad.fused.program import Program
from liegrad.groups import Group
from liegrad.lowering.routine import Common, Lowering, Routine, lower
from liegrad.solve.adaptive import error_of
from liegrad.solve.backends import admission
from liegrad.solve.backends.eager import pull_field
from liegrad.solve.charts import atlas_of
from liegrad.solve.engine import Field
from liegrad.solve.step import Parts, adjoint_step, linearize, step
from liegrad.solve.tableau import Tableau

# The columns of a schedule. A line is a step: its place in the run and the next place, its interval of t, the output
# that it ends on, and whether it renormalises. The last three hold for the whole run: whether it starts from the first
# output, is taped, and gives its last state.
PLACE, NEXT, INTERVAL, OUTPUT, RENORMALIZES, FIRST_OUTPUT, TAPED, GIVES_END = range(1, 9)


class Method(NamedTuple):
    """All that a solve's programs depend on besides the field and the shapes. `wanted` is None without a backward."""

    group: Group
    tableau: Tableau
    retraction: str
    wanted: tuple[bool, bool] | None  # gradients for t and for the controls


class Routines:
    """The routines of one field and method.

    Args:
        field: a pure function, which ignores its key.
        t, u, state: the arguments of one evaluation.
    """

    def __init__(
        self,
        method: Method,
        field: Field,
        tensors: Sequence[Tensor],
        t: Tensor,
        u: Tensor | None,
        state: Parts,
    ) -> None:
        self.method, self.field = method, field
        self.atlas = atlas_of(method.group, method.retraction, method.tableau.order)
        self.closed_form = all(getattr(chart.group, "closed_form", True) for chart in self.atlas.charts)
        for i, x in enumerate(tensors):  # a field with a form is not called, so lowering is the first to read them
            is_stored(x, f"tensor {i} of the field")
        admission.prepare(method.group, state)
        self.learned = [x.requires_grad for x in tensors]
        self.names = [f"g{i}" for i in range(len(state))]
        batch = method.group.batch_shape(method.group.join(state))
        self.lowering, self.routines = lower(lambda x: self._lower(x, t, u, state), tensors, batch, t.dtype, True)
        self.grid_axes = max(map(len, self.lowering.offsets), default=0)
        self._programs: dict[Machine, Programs] = {}
        self.tangents: dict[Any, Any] = {}  # `fused_variations` lowers its routines on first use, and keeps them here
        del self.field, self._call  # with whatever tensors it holds

    @property
    def nbytes(self) -> int:
        """An estimate of the memory that it holds. That grows when a program is first assembled or run."""
        programs = [x for each in [*self._programs.values()] for x in [*vars(each).values()] if isinstance(x, Program)]
        return sum(x.nbytes for x in self.routines.values()) + sum(x.nbytes for x in programs)

    def __str__(self) -> str:
        return "\n\n".join(f"{name}:\n{routine}" for name, routine in (self._called | self.routines).items())

    def grid(self, batch: Sequence[int]) -> tuple[int, ...]:
        """The last axes of the batch, from the first along which the field reads neighbours."""
        return tuple(batch[len(batch) - self.grid_axes :])

    def programs(self, machine: Machine) -> "Programs":
        if machine not in self._programs:
            self._programs[machine] = Programs(self, machine)
        return self._programs[machine]

    def _lower(self, lowering: Lowering, t: Tensor, u: Tensor | None, state: Parts) -> dict[str, Routine]:
        tableau, g = self.method.tableau, dict(zip(self.names, state, strict=True))
        mu, shared = t.new_zeros(*lowering.batch, self.method.group.dim), Common if t.dim() == 0 else lambda x: x
        times = shared(torch.stack([t] * len(tableau.b), -1))
        given = {"times": times, "h": shared(t.new_zeros(*t.shape, 1)), "u": u, **g}
        at: dict[str, Any] = self._at(shared(t), u, state)
        self._called = {"value": lowering.routine(self._value, **at)}  # the field's own, which the others call
        if self.method.wanted is not None:
            self._called["pull-back"] = lowering.routine(self._pulled, w=mu, **at)
        self._call = lowering.call
        routines = {"forward": lowering.routine(self._forward, **given), "tidy": lowering.routine(self._tidy, **g)}
        routines["check"] = lowering.routine(self._check, **g)
        if tableau.embedded is not None:
            routines["field"] = lowering.routine(self._first, **given)
            routines["attempt"] = lowering.routine(self._attempt, first=mu, **given)
        if self.method.wanted is not None:
            cotangents = {f"{name} bar": x for name, x in g.items()}
            routines["loss"] = lowering.routine(self._loss, mu=mu, **g, **cotangents)
            xi = torch.stack([mu] * tableau.stages, -2)
            routines["backward"] = lowering.routine(self._backward, xi=xi, mu=mu, **given)
        return routines

    def _named(self, state: Parts) -> dict[str, Any]:
        return dict(zip(self.names, state, strict=True))

    def _at(self, t: Any, u: Tensor | None, state: Parts) -> dict[str, Any]:
        """The variables in which the field's two routines get their arguments."""
        return {"at t": t, "at u": u} | {f"at {name}": x for name, x in self._named(state).items()}

    def _value(self, tensors: Parts, **at: Tensor) -> Any:
        return {"value": self.field(tensors, None, *at.values())}, []

    def _pulled(self, tensors: Parts, w: Tensor, **at: Tensor) -> Any:
        """The gradients of ⟨w, f⟩."""
        learned, (t, u, *state) = [i for i, x in enumerate(tensors) if x.requires_grad], at.values()
        evaluate, leaves = partial(self.field, tensors, None), [tensors[i] for i in learned]
        _, (t_bar, *grads) = pull_field(evaluate, leaves, t, u, state, w, *self.method.wanted or (False, False))
        bars = [Common(t_bar) if t_bar is not None and not t.dim() else t_bar, *grads]
        gradients = [pair for pair in zip(learned, bars[len(at) :], strict=True) if pair[1] is not None]
        return {f"{name} bar": x for name, x in zip(at, bars, strict=False)}, gradients

    def _evaluate(self, t: Tensor, u: Tensor | None, state: Parts) -> Tensor:
        return self._call(self._called["value"], **self._at(t, u, state))["value"]

    def _forward(self, tensors: Parts, times: Tensor, h: Tensor, u: Tensor | None, **g: Tensor) -> Any:
        def field(i: int, state: Parts) -> Tensor:
            return self._evaluate(times[..., i], u, state)

        end, xi, _ = step(self.atlas, self.method.tableau, field, h, [*g.values()], self.method.tableau.stages)
        return {**self._named(end), "xi": torch.stack(xi, -2)}, []

    def _tidy(self, tensors: Parts, **g: Tensor) -> Any:
        return self._named([c.group.renormalize(x) for c, x in zip(self.atlas.charts, g.values(), strict=True)]), []

    def _check(self, tensors: Parts, **g: Tensor) -> Any:
        factors = zip(self.method.group.factors, g.values(), strict=True)
        largest = torch.stack([x.abs().flatten(-len(factor.shape)).amax(-1) for factor, x in factors], -1).amax(-1)
        return {"blown up": ~(largest < math.inf)}, []

    def _first(self, tensors: Parts, times: Tensor, h: Tensor, u: Tensor | None, **g: Tensor) -> Any:
        return {"first": self._evaluate(times[..., 0], u, [*g.values()])}, []

    def _attempt(self, tensors: Parts, first: Tensor, times: Tensor, h: Tensor, u: Tensor | None, **g: Tensor) -> Any:
        def field(i: int, state: Parts) -> Tensor:
            return self._evaluate(times[..., i], u, state) if i else first

        tableau = self.method.tableau
        end, xi, rates = step(self.atlas, tableau, field, h, [*g.values()], len(tableau.b))
        return {**self._named(end), "xi": torch.stack(xi, -2), "error": self.atlas.join(error_of(tableau, rates))}, []

    def _loss(self, tensors: Parts, mu: Tensor, **given: Tensor) -> Any:
        pairs = zip(self.atlas.charts, self.names, strict=True)
        return {"mu": mu + self.atlas.join([c.group.covector(given[x], given[f"{x} bar"]) for c, x in pairs])}, []

    def _backward(
        self, tensors: Parts, xi: Tensor, mu: Tensor, times: Tensor, h: Tensor, u: Tensor | None, **g: Tensor
    ) -> Any:
        atlas, tableau, (for_t, for_u) = self.atlas, self.method.tableau, self.method.wanted or (False, False)
        bars: dict[str, Any] = {"times": mu.new_zeros(*mu.shape[:-1], times.shape[-1]), "h": 0}
        bars["u"] = u if u is None else torch.zeros_like(u)

        def pull(i: int, state: Parts, w: Tensor) -> Sequence[Tensor | None]:
            found = self._call(self._called["pull-back"], w=h * w, **self._at(times[..., i], u, state))
            if for_t:
                bars["times"][..., i] = found.get("at t bar", 0)
                bars["h"] = bars["h"] + (w * xi[..., i, :]).sum(-1)
            if "at u bar" in found:
                bars["u"] = bars["u"] + found["at u bar"]
            return [found.get(f"at {name} bar") for name in self.names]

        frames = linearize(atlas, tableau, h, [*g.values()], xi.unbind(-2))
        results = {"mu": atlas.join(adjoint_step(atlas, tableau, pull, *frames, atlas.split(mu)))}
        wanted = ["times", "h"] * for_t + ["u"] * for_u
        return results | {f"{name} bar": bars[name] for name in wanted}, []


class Programs:
    """Those routines, inside their loops, for one machine. Each is assembled when it is first run."""

    def __init__(self, owner: Routines, machine: Machine) -> None:
        self.machine, self.lowering, self.routines = machine, owner.lowering, owner.routines
        self.timed = any("times" in routine.reads for routine in self.routines.values())
        self.sizes = self.routines["forward"].inputs
        self.state = {name: self.sizes[name] for name in owner.names}
        self.velocities = {"xi": len(self.routines["forward"].results["xi"])}
        self.rows = sum(self.state.values()) + self.velocities["xi"]  # of the tape
        self.keys = [(name, f"{name} end", f"{name} outputs", f"{name} bar") for name in owner.names]
        self.dim = owner.method.group.dim

    def _start(self) -> Assembler:
        code = Assembler(self.machine, self.lowering)
        for name, count in self.state.items():
            code.load(name, count, name)
        return code

    def _load_step(self, code: Assembler) -> None:
        code.load("h", 1, "h", PLACE)
        if self.timed:
            code.load("times", self.sizes["times"], "times", PLACE)
        if "u" in self.sizes:
            code.load("u", self.sizes["u"], "u", INTERVAL)

    def _store_end(self, code: Assembler) -> None:
        for name in self.state:
            code.store(name, f"{name} end")

    @cached_property
    def forward(self) -> Program:
        code = self._start()
        with code.when(TAPED):
            code.save(self.state, "tape", PLACE)
        with code.when(FIRST_OUTPUT):
            for name in self.state:
                code.store(name, f"{name} outputs")
        with code.each_line():
            self._load_step(code)
            code.call(self.routines["forward"])
            with code.when(RENORMALIZES):
                code.call(self.routines["tidy"])
            with code.when(TAPED):
                code.save(self.state, "tape", NEXT)
                code.save(self.velocities, "tape", PLACE, first=self.rows - self.velocities["xi"])
            with code.when(OUTPUT):
                for name in self.state:
                    code.store(name, f"{name} outputs", OUTPUT)
        code.call(self.routines["check"])
        code.alarm("blown up")
        with code.when(GIVES_END):
            self._store_end(code)
        return code.finish()

    @cached_property
    def backward(self) -> Program:
        """Its schedule has the last step first."""
        code, routine = Assembler(self.machine, self.lowering), self.routines["backward"]
        code.load("mu", self.dim, "mu", blank=True)
        code.save(self.state, "tape", NEXT, restore=True)
        with code.each_line():
            with code.when(OUTPUT):
                for name, count in self.state.items():
                    code.load(f"{name} bar", count, f"{name} bar", OUTPUT, blank=True)
                code.call(self.routines["loss"])
            code.save(self.state, "tape", PLACE, restore=True)
            code.save(self.velocities, "tape", PLACE, restore=True, first=self.rows - self.velocities["xi"])
            self._load_step(code)
            code.call(routine)
            for name in routine.results.keys() & {"h bar", "times bar"}:
                code.store(name, name, PLACE)
            if "u bar" in routine.results:
                code.store("u bar", "u bar", INTERVAL, add=True)
        code.store("mu", "mu")
        return code.finish()

    @cached_property
    def field(self) -> Program:
        code = self._start()
        self._load_step(code)
        code.call(self.routines["field"])
        code.store("first", "first")
        return code.finish()

    @cached_property
    def attempt(self) -> Program:
        code = self._start()
        self._load_step(code)
        code.load("first", self.dim, "first")
        code.call(self.routines["attempt"])
        self._store_end(code)
        for name in ("xi", "error"):
            code.store(name, name)
        return code.finish()
