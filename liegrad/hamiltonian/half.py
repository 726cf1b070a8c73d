"""The functions of `step.py` as the driver's routines. "mu" holds the covector ν for each factor, and then η."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from liegrad.hamiltonian.step import Frame, Needs, Stage
from liegrad.hamiltonian.system import Evaluate
from liegrad.solve.charts import atlas_of
from liegrad.solve.engine import Scope, Updates, heavy


class Half:
    """The current half step, from the variables."""

    def __init__(self, x: Scope) -> None:
        self.x, self.scheme = x, x.method.scheme
        self.steps, t = self.scheme.half_steps(x), x["times"][..., 0] if self.scheme.forced else None
        self.stage = Stage(x["h"], t, x["u"], x.tensors[0].detach() if self.scheme.mechanical else None)

    def evaluate(self, stage: str | None) -> Evaluate:
        """The system. With a `stage`, the backward pass repeats its evaluations."""
        return lambda what, *inputs: self.x.function(what, stage)(*inputs)


class _Back(Half):
    """A half step of the backward pass."""

    def __init__(self, x: Scope) -> None:
        super().__init__(x)
        m, learns = x.method, self.scheme.mechanical and x.learns(0)
        self.needs, self.leaves = Needs(m.for_t, m.for_controls, learns), x.leaves[learns:]
        self.atlas = atlas_of(self.steps.group, m.retraction, self.scheme.order)
        self.nu, self.eta = self.atlas.join(x["mu"][:-1]), x["mu"][-1]

    def gathered(self, nu: Tensor, eta: Tensor, stage: Sequence[Any], leaves: Sequence[Tensor | None]) -> Updates:
        """The new covectors, and the cotangents of what the half step was given."""
        x, (size, t, control, inertia) = self.x, stage
        own = (
            [inertia if inertia is None else inertia.sum_to_size(x.tensors[0].shape)]
            if self.needs.inverse_inertia
            else []
        )
        x.gather([*own, *leaves])
        updates = {"mu": [*self.atlas.split(nu), eta]}
        if size is not None:
            updates["h bar"] = x["h bar"] + size.unsqueeze(-1)
        if t is not None:
            updates["times bar"] = t.unsqueeze(-1) if t.dim() else x.terms(t.unsqueeze(-1))
        return updates if control is None else updates | {"u bar": x["u bar"] + control}


@heavy
def slope(x: Scope, state: str) -> Updates:
    """Of the potential, at the variable `state`."""
    half, (*g, momentum) = Half(x), x[state]
    return {"slope": half.steps.slope(half.evaluate("slope"), half.stage, g, momentum)}


def prepare(x: Scope, kind: str, pushed: bool) -> Updates:
    """The start of a solve. If it is `pushed`, the force is taken not to depend on μ, and goes into y at once."""
    half, y, updates = Half(x), x["momentum"], {}
    if pushed:
        force = updates["force"] = half.steps.force(half.evaluate(None), half.stage, x["g"][:-1], y)
        y = torch.addcmul(y, half.stage.size, force)
    if half.stage.inverse_inertia is not None:
        chord, guess = half.steps.linear_solution(half.stage, y)
        return updates | {"y": y, "chord": chord, "guess": guess}
    return updates | {"y": y, "chord": None, "guess": y if kind == "a" else x["shift"] * x["ratio"].unsqueeze(-1)}


@heavy
def image(x: Scope, kind: str) -> Updates:
    """Of the guess, under the map whose fixed point is sought."""
    half = Half(x)
    iterate = half.steps.iterate_a if kind == "a" else half.steps.iterate_b
    return {"image": iterate(half.evaluate(None), half.stage, x["g"][:-1], x["y"], x["chord"], x["guess"])}


@heavy
def finish(x: Scope, kind: str, stage: str | None = "finish") -> Updates:
    half = Half(x)
    end = half.steps.finish_a if kind == "a" else half.steps.finish_b
    g, momentum, solved = end(half.evaluate(stage), half.stage, x["g"][:-1], x["momentum"], x["guess"])
    return {"end": [*g, momentum], "m": solved.m, "shift": solved.u, "y": solved.y, "force": solved.force}


def frames(x: Scope) -> Updates:
    return x.method.scheme.half_steps(x).frames(x["shift"], x["y"])._asdict()


def defer(x: Scope) -> Updates:
    """A kick leaves η alone, so the two at one node can share one evaluation of the potential."""
    eta = x["mu"][-1]
    updates = {"weight": torch.addcmul(x["weight"], x["h"], eta)}
    return updates | ({"h bar": x["h bar"] - (eta * x["slope"]).sum(-1, keepdim=True)} if x.method.for_t else {})


@heavy
def settle(x: Scope, state: str) -> Updates:
    """Pull back the kicks that wait, at the variable `state`."""
    half = _Back(x)
    nu, _, control, leaves = half.steps.adjoint_kick(
        half.evaluate("slope"), half.stage, x[state][:-1], half.nu, x["weight"], half.leaves, half.needs
    )
    return {"weight": torch.zeros_like(nu)} | half.gathered(nu, half.eta, (None, None, control, None), leaves)


@heavy
def adjoint(x: Scope, kind: str) -> Updates:
    half, frame, g = _Back(x), Frame(*(x[name] for name in Frame._fields)), x["g" if kind == "a" else "end"][:-1]
    pull = half.steps.adjoint_a if kind == "a" else half.steps.adjoint_b
    nu, eta, pulled = pull(
        half.evaluate("finish"), half.stage, g, x["m"], x["y"], frame, half.nu, half.eta, half.leaves, half.needs
    )
    checks = {"mismatch": pulled.mismatch, "replayed force": pulled.force} if x.checks else {}
    return checks | half.gathered(nu, eta, pulled.stage, pulled.leaves)
