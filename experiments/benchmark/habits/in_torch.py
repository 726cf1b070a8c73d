"""liegrad, with its default options, and torchdiffeq. Each call takes the next batch, and gives the gradients."""

import warnings
from functools import partial

import numpy as np
import torch

from experiments.benchmark.habits.fields import MODELS, OnBody, OnEntries
from experiments.benchmark.workload import STEPS, Case, Workload


def _training_step(solver, case):
    """`solver(field, on_body, t, method)` gives `solve(rotation, omega, entries)`, which gives a list."""
    name, state, method = case
    torch.manual_seed(0)
    field, work = MODELS[name](6 if state == "body" else 12), Workload(Case(method, 96, 64, STEPS[method]))
    solve, parameters = solver(field, state == "body", torch.from_numpy(work.t), method), list(field.parameters())
    data, sizes = [torch.from_numpy(x) for x in (work.rotation, work.omega, work.entries)], np.random.default_rng(0)

    def run():
        field.nfe, batch = 0, int(sizes.integers(32, 97)) if name == "counter" else 64
        loss = sum(x.square().sum() for x in solve(*(x[:batch] for x in data))) / batch
        return torch.autograd.grad(loss, parameters), field.nfe

    return run


def liegrad_solver(case):
    from liegrad import SO3, Product, Rn, SolverStats, odeint

    warnings.simplefilter("ignore")  # of the fields that are meant to run eager
    stats, body, vectors = SolverStats(), Product(SO3(), Rn(3)), Rn(12)

    def solver(field, on_body, t, method):
        solve, moving = partial(odeint, method=method, stats=stats), OnBody(field)
        if on_body:
            return lambda rotation, omega, entries: solve(moving, (rotation, omega), t, body)
        return lambda rotation, omega, entries: [solve(field, entries, t, vectors)]

    run = _training_step(solver, case)
    run.stats = stats
    return run


def torchdiffeq_solver(case):
    import torchdiffeq

    def solver(field, on_body, t, method):
        rate = OnEntries(field) if on_body else field
        return lambda rotation, omega, entries: [torchdiffeq.odeint(rate, entries, t, method=method)]

    return _training_step(solver, case)


SOLVERS = {"liegrad": liegrad_solver, "torchdiffeq": torchdiffeq_solver}
