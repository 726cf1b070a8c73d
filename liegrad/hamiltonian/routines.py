"""The half steps of `step.py` and their adjoints, with h and the force inside, as the kernel's two programs.

A line of a schedule is a half step. The implicit solves are plain iteration, in which each sample stops on its own.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad.fused.assembler import Assembler
from liegrad.fused.machine import Machine
from liegrad.fused.program import Program
from liegrad.hamiltonian.implicit import FixedPoint, scale_of
from liegrad.hamiltonian.step import Frame, HalfSteps, Needs, Parts, Stage
from liegrad.hamiltonian.system import Evaluate, covector
from liegrad.lowering.routine import Common, Lowering, Routine, lower

# The columns of a schedule: the half step's place and interval of t; the output that it ends on; whether it is A or B;
# whether the potential's slope is new before it; whether g is renormalised after it; whether it is taped.
PLACE, INTERVAL, OUTPUT, IS_A, IS_B, NEW_SLOPE, RENORMALIZES, TAPED = range(1, 9)

_Results = dict[str, Any]


class Method(NamedTuple):
    """All that a flow's programs depend on besides its system and the shapes. `needs` is None without a backward."""

    steps: HalfSteps
    solver: FixedPoint
    halves: str  # "a", or "ab"
    potential: bool
    needs: Needs | None


class _Half:
    """What the routines compute, from the variables of one half step. Each returns the variables that it sets."""

    def __init__(self, method: Method, evaluate: Evaluate, tensors: Parts, mechanical: bool, x: Mapping[str, Any]):
        self.method, self.steps, self.evaluate, self.x = method, method.steps, evaluate, x
        self.names = [f"g{i}" for i in range(len(method.steps.group.factors))]
        self.g, self.mu = [x[name] for name in self.names], x["mu"]
        self.stage = Stage(x["size"], x["t"], x["control"], tensors[0].detach() if mechanical else None)
        self.learned = [i for i, y in enumerate(tensors) if y.requires_grad and i >= mechanical]
        self.tensors, self.leaves = tensors, [tensors[i] for i in self.learned]
        self.gradients: list[tuple[int, Tensor]] = []

    def _state(self, g: Parts) -> _Results:
        return dict(zip(self.names, g, strict=True))

    def force(self) -> _Results:
        return {"y": self.steps.force(self.evaluate, self.stage, self.g, self.mu)}

    def slope(self) -> _Results:
        return {"slope": self.steps.slope(self.evaluate, self.stage, self.g, self.mu)}

    def kick(self) -> _Results:
        return {"mu": self.mu - self.stage.size * self.x["slope"]}

    def tidy(self) -> _Results:
        group = self.steps.group
        return self._state(group.split(group.renormalize(group.join(self.g))))

    def begin(self, half: str, forced: bool) -> _Results:
        """The start of a solve. With `forced`, the force is known not to depend on μ and goes into y at once."""
        stage, x = self.stage, self.x
        y = self.mu + stage.size * self.force()["y"] if forced else self.mu
        zero, start = torch.zeros_like(x["count"]), y if half == "a" else x["u"] * x["ratio"]
        chord, start = (None, start) if stage.mobility is None else self.steps.linear_solution(stage, y)
        return {
            "y": y,
            "chord": chord,
            "x": start,
            "count": zero,
            "previous": zero + math.inf,
            "active": 1 - x["failed"],
        }

    def iterate(self, name: str) -> _Results:
        x, solver = self.x, self.method.solver
        chord = None if self.stage.mobility is None else x["chord"]
        image = getattr(self.steps, name)(self.evaluate, self.stage, self.g, x["y"], chord, x["x"])
        scale = torch.where(x["count"] == 0, scale_of(x["x"], image), x["scale"])
        error, solved = solver.judge(x["x"], image, scale, x["previous"])
        count, unsolved = x["count"] + 1, x["active"] * ~solved
        exhausted = unsolved * (count >= solver.max_iterations)
        results = {"x": torch.where(x["active"] > 0, image, x["x"]), "scale": scale, "previous": error, "count": count}
        return results | {"active": unsolved - exhausted, "failed": x["failed"] + exhausted}

    def finish(self, half: str) -> _Results:
        finish = self.steps.finish_a if half == "a" else self.steps.finish_b
        g, mu, solved = finish(self.evaluate, self.stage, self.g, self.mu, self.x["x"])
        return self._state(g) | {"mu": mu, "m": solved.m, "u": solved.u, "y": solved.y}

    def loss(self) -> _Results:
        nu = covector(self.steps.group, self.g, [self.x[f"{name} bar"] for name in self.names])
        return {"nu": self.x["nu"] + nu, "eta": self.x["eta"] + self.x["mu bar"]}

    def frames(self) -> _Results:
        return self.steps.frames(self.x["u"], self.x["y"])._asdict()

    def defer(self) -> _Results:
        """A kick leaves η alone, so the two at one node can share one evaluation of the potential."""
        x, size_bar = self.x, -(self.x["eta"] * self.x["slope"]).sum(-1)
        return {"weight": x["weight"] + self.stage.size * x["eta"]} | self._gather((size_bar, None, None, None), ())

    def settle(self) -> _Results:
        x, needs = self.x, self.method.needs
        assert needs is not None
        nu, _, control, leaves = self.steps.adjoint_kick(
            self.evaluate, self.stage, self.g, x["nu"], x["weight"], self.leaves, needs
        )
        return {"nu": nu, "weight": torch.zeros_like(nu)} | self._gather((None, None, control, None), leaves)

    def adjoint(self, half: str) -> _Results:
        x, adjoint = self.x, self.steps.adjoint_a if half == "a" else self.steps.adjoint_b
        frame, needs = Frame(*(x[name] for name in Frame._fields)), self.method.needs
        assert needs is not None
        nu, eta, pulled = adjoint(
            self.evaluate, self.stage, self.g, x["m"], x["y"], frame, x["nu"], x["eta"], self.leaves, needs
        )
        return {"nu": nu, "eta": eta} | self._gather(pulled.stage, pulled.leaves)

    def _gather(self, stage: Sequence[Tensor | None], leaves: Sequence[Tensor | None]) -> _Results:
        size, t, control, mobility = stage
        self.gradients += [(i, x) for i, x in zip(self.learned, leaves, strict=False) if x is not None]
        if mobility is not None:
            self.gradients.append((0, mobility.sum_to_size(self.tensors[0].shape)))
        sums = {"size bar": size, "control bar": control}
        results: _Results = {name: self.x[name] + x for name, x in sums.items() if x is not None and name in self.x}
        return results if t is None else results | {"t bar": t if t.dim() else Common(t)}


class Routines:
    """The routines of one system and method.

    Args:
        system: gives the system's `Evaluate` for a list of tensors. It must be pure.
        tensors: those of the system, after the inverse inertia on the mechanical path.
        stage, g, mu: the first of the flow, as examples.
    """

    def __init__(
        self, method: Method, system: Callable[[Parts], Evaluate], tensors: Parts, stage: Stage, g: Parts, mu: Tensor
    ) -> None:
        self.method, self.system, self.mechanical = method, system, stage.mobility is not None
        self.names = [f"g{i}" for i in range(len(g))]
        self.lowering, self.routines = lower(lambda x: self._lower(x, stage, g, mu), tensors, mu.shape[:-1], mu.dtype)
        self.sizes = self.routines["tidy"].inputs
        self.state = {name: self.sizes[name] for name in self.names}
        self.solved = dict.fromkeys(("m", "u", "y", "slope")[: 4 if method.potential else 3], mu.shape[-1])
        self._programs: dict[Any, Program] = {}
        del self.system  # with whatever tensors it holds

    @property
    def nbytes(self) -> int:
        """An estimate of the memory that it holds. That grows when a program is first assembled or run."""
        return sum(x.nbytes for x in self.routines.values()) + sum(x.nbytes for x in [*self._programs.values()])

    def __str__(self) -> str:
        return "\n\n".join(f"{name}:\n{routine}" for name, routine in self.routines.items())

    def _variables(self, stage: Stage, g: Parts, mu: Tensor) -> dict[str, Any]:
        needs, column = self.method.needs or Needs(False, False, False), mu[..., :1]
        matrix = torch.diag_embed(torch.ones_like(mu))
        x: dict[str, Any] = {"control": stage.control, "ratio": Common(mu.new_ones(()))}
        x |= {name: y if y is None or y.dim() else Common(y) for name, y in (("size", stage.size), ("t", stage.t))}
        x |= {f"{name}{suffix}": y for name, y in zip(self.names, g, strict=True) for suffix in ("", " bar")}
        x |= dict.fromkeys(("mu", "m", "u", "y", "x", "scale", "slope", "nu", "eta", "weight", "mu bar"), mu)
        x |= dict.fromkeys(("count", "previous", "active", "failed"), column)
        x |= dict.fromkeys(("chord", *Frame._fields), matrix)
        x |= {"size bar": column[..., 0]} if needs.t else {}
        return x | ({"control bar": stage.control} if needs.control else {})

    def _lower(self, lowering: Lowering, stage: Stage, g: Parts, mu: Tensor) -> dict[str, Routine]:
        method, variables = self.method, self._variables(stage, g, mu)

        def routine(name: str, *arguments: Any) -> Routine:
            def function(tensors: Parts, **x: Any) -> Any:
                half = _Half(method, self.system(tensors), tensors, self.mechanical, x)
                return getattr(half, name)(*arguments), half.gradients

            return lowering.routine(function, **variables)

        backward = method.needs is not None
        plain = ["tidy", *(("loss", "frames") if backward else ())]
        plain += ("slope", "kick", "defer", "settle")[: 4 if backward else 2] if method.potential else ()
        routines = {name: routine(name) for name in plain}
        # On the mechanical path, a force that ignores μ leaves nothing of the user's inside the solve.
        outside = self.mechanical and not (method.steps.forced and "mu" in routine("force").reads)
        for half in method.halves:
            routines[f"begin {half}"] = routine("begin", half, half == "a" and outside and method.steps.forced)
            routines[f"iterate {half}"] = routine("iterate", "iterate_b" if outside else f"iterate_{half}")
            routines[f"finish {half}"] = routine("finish", half)
            if backward:
                routines[f"adjoint {half}"] = routine("adjoint", half)
        return routines

    def program(self, direction: str, machine: Machine) -> Program:
        """The "forward" program, or the "backward" one, whose schedule has the last half step first."""
        if (direction, machine) not in self._programs:
            code = Assembler(machine, self.lowering)
            (self._forward if direction == "forward" else self._backward)(code)
            self._programs[direction, machine] = code.finish()
        return self._programs[direction, machine]

    def _calls(self, code: Assembler, *names: str) -> None:
        for name in names:
            if name in self.routines:  # the kicks are there only with a potential
                code.call(self.routines[name])

    def _load(self, code: Assembler, names: Sequence[str], column: int, blank: bool = False, suffix: str = "") -> None:
        for name in names:
            if name in self.sizes:
                code.load(name, self.sizes[name], name + suffix, column, blank)

    def _forward(self, code: Assembler) -> None:
        self._load(code, [*self.names, "mu"], 0)
        with code.each_line():
            self._load(code, ["size", "t", "ratio"], PLACE)
            self._load(code, ["control"], INTERVAL)
            for half, column in zip(self.method.halves, (IS_A, IS_B), strict=False):
                with code.when(column):
                    if half == "a":
                        with code.when(NEW_SLOPE):
                            self._calls(code, "slope")
                        self._calls(code, "kick")
                        self._tape_state(code)
                    self._calls(code, f"begin {half}")
                    with code.repeat("active"):
                        self._calls(code, f"iterate {half}")
                    self._calls(code, f"finish {half}")
                    if half == "b":
                        self._calls(code, "slope", "kick")
                        self._tape_state(code)
            with code.when(TAPED):
                code.save(self.solved, "solved", PLACE)
            with code.when(RENORMALIZES):
                self._calls(code, "tidy")
            with code.when(OUTPUT):
                for name in (*self.names, "mu"):
                    code.store(name, f"{name} outputs", OUTPUT)
        code.alarm("failed")

    def _tape_state(self, code: Assembler) -> None:
        with code.when(TAPED):
            code.save(self.state, "states", PLACE)

    def _backward(self, code: Assembler) -> None:
        bars = {"size bar": PLACE, "t bar": PLACE, "control bar": INTERVAL}
        bars = {name: at for name, at in bars.items() if any(name in x.results for x in self.routines.values())}
        with code.each_line():
            with code.when(OUTPUT):
                self._load(code, self.names, OUTPUT, suffix=" outputs")
                self._load(code, [f"{name} bar" for name in (*self.names, "mu")], OUTPUT, blank=True)
                self._calls(code, "loss")
            code.save(self.state, "states", PLACE, restore=True)
            code.save(self.solved, "solved", PLACE, restore=True)
            self._load(code, ["size", "t"], PLACE)
            self._load(code, ["control"], INTERVAL)
            for name in bars:
                code.clear(name, self.sizes.get(name, 1))
            self._calls(code, "frames")
            with code.when(IS_A):
                self._calls(code, "adjoint a", "defer")
                with code.when(NEW_SLOPE):
                    self._calls(code, "settle")
            with code.when(IS_B):
                self._calls(code, "defer", "settle", "adjoint b")
            for name, column in bars.items():
                code.store(name, name, column, add=True)
        code.store("nu", "nu")
        code.store("eta", "eta")
