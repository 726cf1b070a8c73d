"""The variational integrator as a stepper of the driver. Its state is the group's factors, and then the momentum.

A line is one half step of `step.py`, with the potential's kick before A and after B. On the kernel the implicit solves
are plain iteration, in which each sample stops on its own. `newton.py` has those of the other back ends.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.recording import Evaluation
from liegrad.groups import Group, Retraction
from liegrad.hamiltonian import composition, newton
from liegrad.hamiltonian.declarations import check_invariant, check_twice_differentiable, probe_invariant
from liegrad.hamiltonian.half import Half, adjoint, defer, finish, frames, image, prepare, settle, slope
from liegrad.hamiltonian.implicit import FixedPoint, scale_of
from liegrad.hamiltonian.plan import COLUMNS
from liegrad.hamiltonian.step import HalfSteps, Stage
from liegrad.hamiltonian.system import System
from liegrad.solve.engine import Engine, Point, Scope, Updates, choose
from liegrad.solve.steppers.base import Scheme

ONLY_FIRST_ORDER = (
    "hamiltonian_flow and solve_type2 give first derivatives by .backward() or torch.autograd.grad, and {} is not "
    "supported. For that, write the Lie–Poisson equations as a field on Product(group, Rn(group.dim)) and use odeint."
)


@dataclass(frozen=True)
class Variational(Scheme):
    """The user's functions are the energy, if there is one, and then the force, if there is one.

    Attributes:
        mechanical: whether h is ½ ⟨μ, Wμ⟩ and a potential. The inverse inertia W is then the solve's first tensor, and
            the energy is the potential.
        declared: whether h is declared left-invariant.
    """

    tau: Retraction
    order: int
    solver: FixedPoint
    mechanical: bool
    has_energy: bool
    forced: bool
    declared: bool

    nodes, columns, stages = (0.0,), COLUMNS, 3  # an eager half step costs about three evaluations of a field
    iterates = composes = True
    only_first_order = ONLY_FIRST_ORDER

    def __post_init__(self) -> None:
        saved = ("m", "shift", "y", *["slope"] * self.potential, *["force"] * self.forced)
        vars(self).update(saved=saved, ahead=frames, parts=len(composition.shares(self.order)))

    @property
    def potential(self) -> bool:
        return self.mechanical and self.has_energy

    def half_steps(self, x: Scope) -> HalfSteps:
        """The kernel keeps the slope in g of an h that is declared invariant, since it cannot check that."""
        return HalfSteps(self.tau, self.forced, self.mechanical or (self.declared and x.checks), x.records)

    def start_group(self, group: Group) -> Group:
        return self.tau.group

    def compose(self, functions: Sequence[Callable[..., Any]]) -> System:
        energy, force = functions[0] if self.has_energy else None, functions[-1] if self.forced else None
        return System(self.tau.group, energy, self.mechanical, force)

    def vet(self, firsts: Sequence[Evaluation], evaluate: Callable[..., Any], at: Point, differentiated: bool) -> None:
        if self.has_energy and differentiated and firsts[0].untraceable is not None:
            check_twice_differentiable(firsts[0])
        if self.declared:
            probe_invariant(self.tau.group, evaluate, Stage(at.t, at.t, at.u, None), at.g[:-1], at.g[-1])

    def begin(self, e: Engine) -> None:
        e.call(_begin)

    def step(self, e: Engine) -> None:
        for _ in e.when("is a"):
            for _ in e.when("new slope") if self.potential else ():
                e.call(slope, "g")
            e.call(_kick_before)
            self._solve(e, "a")
        for _ in e.when("is b") if self.order > 1 else ():
            e.load("ratio", "place", ())
            e.call(_take_momentum)
            self._solve(e, "b")
            if self.potential:
                e.call(slope, "end")
                e.call(_kick_after)
        for _ in e.when("closes step") if self.declared and e.scope() is not None else ():
            e.call(_check_declaration)

    def _solve(self, e: Engine, half: str) -> None:
        if e.scope() is not None:
            return newton.solve(e, half)
        # On the mechanical path, a force that ignores μ leaves nothing of the user's inside the solve.
        outside = self.mechanical and not (self.forced and e.reads(prepare, ("a", True), "momentum", "force"))
        e.call(prepare, half, half == "a" and outside and self.forced)
        e.call(_open_iteration)
        for _ in e.repeat("iterating"):
            e.call(_iterate, "b" if outside else half)
        e.call(finish, half)
        e.call(_mark_failed)

    def begin_back(self, e: Engine) -> None:
        e.call(_begin_back)

    def before_pop(self, e: Engine) -> None:
        e.call(_keep_end)

    def pullback(self, e: Engine) -> None:
        if e.scope() is None:
            e.call(frames)
        for _ in e.when("is a"):
            e.call(adjoint, "a")
            if self.potential:
                e.call(defer)
                for _ in e.when("new slope"):
                    e.call(settle, "g")
        for _ in e.when("is b") if self.order > 1 else ():
            if self.potential:
                e.call(defer)
                e.call(settle, "end")
            e.call(adjoint, "b")
        if e.scope() is not None:
            newton.confirm(e)


def _begin(x: Scope) -> Updates:
    zero = torch.zeros_like(x["g"][-1])
    return {"slope": zero, "shift": zero, "failed": zero[..., 0] != 0}


def _take_momentum(x: Scope) -> Updates:
    return {"momentum": x["g"][-1]}


def _kicked(x: Scope, momentum: Tensor) -> Tensor:
    return torch.addcmul(momentum, x["h"], x["slope"], value=-1)


def _kick_before(x: Scope) -> Updates:
    return {"momentum": _kicked(x, x["g"][-1]) if Half(x).scheme.potential else x["g"][-1]}


def _kick_after(x: Scope) -> Updates:
    return {"end": [*x["end"][:-1], _kicked(x, x["end"][-1])]}


def _check_declaration(x: Scope) -> Updates:
    half = Half(x)
    check_invariant(half.steps.group, half.evaluate(None), half.stage, x["end"][:-1], x["end"][-1])
    return {}


def _open_iteration(x: Scope) -> Updates:
    zero = torch.zeros_like(x["guess"][..., :1])
    return {"count": zero, "previous": zero + math.inf, "scale": x["guess"], "iterating": ~x["failed"]}


def _iterate(x: Scope, half: str) -> Updates:
    solver, guess, iterating, found = Half(x).scheme.solver, x["guess"], x["iterating"], image(x, half)["image"]
    scale = torch.where(x["count"] == 0, scale_of(guess, found), x["scale"])
    error, solved = solver.judge(guess, found, scale, x["previous"])
    count, unsolved = x["count"] + 1, iterating & ~solved[..., 0]
    exhausted = unsolved & (count[..., 0] >= solver.max_iterations)
    updates = {"guess": choose(iterating, found, guess), "scale": scale, "previous": error, "count": count}
    return updates | {"iterating": unsolved & ~exhausted, "failed": x["failed"] | exhausted}


def _mark_failed(x: Scope) -> Updates:
    return {"end": [*x["end"][:-1], choose(~x["failed"], x["end"][-1], math.nan)]}


def _begin_back(x: Scope) -> Updates:
    return {"weight": torch.zeros_like(x["mu"][-1])}


def _keep_end(x: Scope) -> Updates:
    return {"end": x["g"]}
