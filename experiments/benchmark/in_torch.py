"""The PyTorch solvers. Each takes a workload and returns a function that gives the gradients and the last rotations."""

from functools import partial

import torch
from torch import nn
from torch.nn.functional import mse_loss

from experiments.benchmark.workload import rkmk


class Field(nn.Module):
    """A user's own module."""

    def __init__(self, width):
        super().__init__()
        self.network = nn.Sequential(
            nn.Linear(12, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 6)
        )

    def forward(self, t, g):
        return self.network(torch.cat([g[0].flatten(-2), g[1]], -1))


class EntriesField(Field):
    """The same dynamics on the 12 entries. A row of R·hat(a) is that row of R crossed with a."""

    def forward(self, t, x):
        a, b = self.network(x).split(3, -1)
        return torch.cat([torch.linalg.cross(x[:, :9].view(-1, 3, 3), a.unsqueeze(1)).flatten(1), b], -1)


def loaded(field, work):
    field.load_state_dict(dict(zip(field.state_dict(), map(torch.from_numpy, work.parameters), strict=True)))
    return field


def training_step(work, field, solve):
    """Forward and backward, where `solve()` gives the rotations and the R³ parts."""
    parameters = list(field.parameters())
    rotations, omegas = (torch.from_numpy(x).to(parameters[0].dtype) for x in work.targets)

    def run():
        rotation, omega = solve()
        loss = mse_loss(rotation, rotations) + mse_loss(omega, omegas)
        return torch.autograd.grad(loss, parameters), rotation.detach()[-1]

    return run


def liegrad_solver(backend, work):
    from liegrad import SO3, MLPField, Product, Rn, odeint

    group = Product(SO3(), Rn(3))
    field = loaded(MLPField(group, (work.width, work.width)) if backend == "fused" else Field(work.width), work)
    g0, t = (torch.from_numpy(work.rotation), torch.from_numpy(work.omega)), torch.from_numpy(work.t)
    return training_step(work, field, partial(odeint, field, g0, t, group, method=work.method, backend=backend))


def torchdiffeq_solver(name, work, dtype=torch.float32):
    import torchdiffeq

    field, solve = loaded(EntriesField(work.width), work).to(dtype), getattr(torchdiffeq, name)
    x0, t, target = (torch.from_numpy(x).to(dtype) for x in (work.entries, work.t, work.target))
    weights, parameters = torch.tensor([12 / 9] * 9 + [12 / 3] * 3, dtype=dtype), list(field.parameters())

    def run():
        x = solve(field, x0, t, method=work.method)
        loss = mse_loss(x, target, reduction="none").mean((0, 1)) @ weights / 12  # the same loss, with no slicing
        return torch.autograd.grad(loss, parameters), x.detach()[-1, :, :9].view(-1, 3, 3)

    return run


def _loop(work, field, start, matrix, turn):
    """Backprop through a loop. A state is (rotation in the library's own form, its matrix, ω)."""

    def velocity(c, g):
        return field(None, g[1:]).split(3, -1)

    def move(g, a, b):
        rotation = turn(g[0], a)
        return rotation, matrix(rotation), g[2] + b

    def solve():
        states = [(start, matrix(start), omega)]
        for _ in range(work.steps):
            states.append(rkmk(work.method, work.h, velocity, move, torch.linalg.cross, states[-1]))
        return torch.stack([g[1] for g in states]), torch.stack([g[2] for g in states])

    omega = torch.from_numpy(work.omega).to(start.dtype)
    return training_step(work, field, solve)


def roma_solver(work, dtype=torch.float32):
    import roma

    field, start = loaded(Field(work.width), work).to(dtype), torch.from_numpy(work.rotation).to(dtype)
    return _loop(work, field, start, lambda r: r, lambda r, a: r @ roma.rotvec_to_rotmat(a))


def pypose_solver(work):
    import pypose

    field, start = loaded(Field(work.width), work), pypose.SO3(torch.from_numpy(work.xyzw))
    return _loop(work, field, start, lambda r: r.matrix(), lambda r, a: r * pypose.so3(a).Exp())


def classical_steps(work, field, x0, t):
    """diffrax's scheme. torchdiffeq's rk4 is another one, the 3/8 rule."""
    xs, h = [x0], work.h
    for now in t[:-1]:
        x = xs[-1]
        slope = field(now, x)
        if work.method == "rk4":
            second = field(now + h / 2, x + h / 2 * slope)
            third = field(now + h / 2, x + h / 2 * second)
            slope = (slope + 2 * second + 2 * third + field(now + h, x + h * third)) / 6
        xs.append(x + h * slope)
    return torch.stack(xs)


def classical_on_entries(work):
    """Float64 backprop through diffrax's scheme."""
    field, x0 = loaded(EntriesField(work.width), work).double(), torch.from_numpy(work.entries).double()

    def solve():
        rotation, omega = classical_steps(work, field, x0, work.t).split([9, 3], -1)
        return rotation.unflatten(-1, (3, 3)), omega

    return training_step(work, field, solve)


SOLVERS = {
    "fused": partial(liegrad_solver, "fused"),
    "compiled": partial(liegrad_solver, "compiled"),
    "eager": partial(liegrad_solver, "eager"),
    "torchdiffeq": partial(torchdiffeq_solver, "odeint"),
    "torchdiffeq-adjoint": partial(torchdiffeq_solver, "odeint_adjoint"),
    "roma": roma_solver,
    "pypose": pypose_solver,
}

REFERENCES = {
    "group": partial(roma_solver, dtype=torch.float64),
    "torchdiffeq": partial(torchdiffeq_solver, "odeint", dtype=torch.float64),
    "classical": classical_on_entries,
}
"""Backprop in float64 through each of the three discretisations."""
