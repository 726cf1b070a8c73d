"""The PyTorch solvers for a user's own field. Each returns a function that gives the gradients and the loss."""

from functools import partial

import torch
from torch.nn.functional import mse_loss

from experiments.benchmark.in_torch import classical_steps
from experiments.benchmark.own.fields import MODELS


def _prepared(work, dtype):
    """The parameters, a function that gives the field of one solve, and the controls."""
    model, code = MODELS[work.field]().to(dtype), torch.from_numpy(work.code).to(dtype)
    model.load_state_dict({name: torch.from_numpy(x) for name, x in work.parameters.items()})
    controls = None if work.controls is None else torch.from_numpy(work.controls).to(dtype)
    return list(model.parameters()), partial(model.given, code) if hasattr(model, "given") else lambda: model, controls


def liegrad_solver(work, dtype=torch.float32, promised=False, **options):
    from liegrad import SO3, Product, Rn, SolverStats, jit, odeint

    (parameters, field, controls), group = _prepared(work, dtype), Product(SO3(), Rn(work.size))
    t, *g0 = (torch.from_numpy(x).to(dtype) for x in (work.t, work.rotation, work.vector))
    rotations, vectors = (torch.from_numpy(x).to(dtype) for x in work.targets)
    # What is under jit is made once. So a closure is made inside it, where its encoder's parameters stay live.
    fixed = jit(field() if field() is field() else lambda *inputs: field()(*inputs)) if promised else None

    def run():
        rotation, x = odeint(
            fixed or field(), tuple(g0), t, group, method=work.method, controls=controls, stats=run.stats, **options
        )
        loss = mse_loss(rotation, rotations) + mse_loss(x, vectors)
        return torch.autograd.grad(loss, parameters), loss.detach()

    run.stats = SolverStats()
    return run


def _on_entries(work, solve, dtype):
    """Backprop through `solve(f, x0, t)`, where f is the field on the entries of the state."""
    parameters, field, controls = _prepared(work, dtype)
    x0, t, target, weights = (torch.from_numpy(x).to(dtype) for x in (work.entries, work.t, *work.entry_targets))

    def rate(f, t, x):
        rotation, vector = x.split([9, work.size], -1)
        rotation = rotation.unflatten(-1, (3, 3))
        held = () if controls is None else (controls[min(int(t.item() / work.h + 0.25), work.steps - 1)],)
        a, b = f(t, (rotation, vector), *held).split([3, work.size], -1)
        return torch.cat([torch.linalg.cross(rotation, a.unsqueeze(1)).flatten(1), b], -1)

    def run():
        loss = mse_loss(solve(partial(rate, field()), x0, t), target, reduction="none").sum((0, 1)) @ weights
        return torch.autograd.grad(loss, parameters), loss.detach()

    return run


def torchdiffeq_solver(work, dtype=torch.float32):
    import torchdiffeq

    return _on_entries(work, partial(torchdiffeq.odeint, method=work.method), dtype)


SOLVERS = {
    "liegrad": liegrad_solver,
    "jit": partial(liegrad_solver, promised=True),
    "fused": partial(liegrad_solver, backend="fused"),
    "torchdiffeq": torchdiffeq_solver,
}

REFERENCES = {
    "group": partial(liegrad_solver, dtype=torch.float64, adjoint="autograd"),
    "torchdiffeq": partial(torchdiffeq_solver, dtype=torch.float64),
    "classical": lambda work: _on_entries(work, partial(classical_steps, work), torch.float64),
}
"""Backprop in float64 through each of the three discretisations."""
