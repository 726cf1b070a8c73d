"""An independent solver for backprop to go through: whole matrices, a Taylor series and a plain loop."""

import torch
from torch import nn

from liegrad.groups import Power, Rn
from tests.groups.zoo import assert_close, entries

TABLEAUX = {
    "euler": ([[]], [1]),
    "midpoint": ([[], [0.5]], [0, 1]),
    "heun": ([[], [1]], [0.5, 0.5]),
    "rk4": ([[], [0.5], [0, 0.5], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
}
F64 = {"dtype": torch.float64}


def taylor_exp(x):
    term = total = torch.eye(x.shape[-1], dtype=x.dtype).expand_as(x)
    for k in range(1, 13):
        term = term @ x / (16 * k)
        total = total + term
    return torch.linalg.matrix_power(total, 16)


def is_flat(factor):
    return isinstance(factor.group if isinstance(factor, Power) else factor, Rn)


def move(group, g, u, retraction):
    moved = []
    for factor, x, a in zip(group.factors, group.split(g), group.split(group.hat(u)), strict=True):
        if is_flat(factor):
            moved.append(x + a)
        else:
            eye = torch.eye(a.shape[-1], dtype=a.dtype)
            moved.append(x @ (taylor_exp(a) if retraction == "exp" else (eye - a / 2).inverse() @ (eye + a / 2)))
    return group.join(moved)


def rate(group, u, xi, retraction, method):
    rates = []
    for factor, a, x in zip(group.factors, group.split(group.hat(u)), group.split(group.hat(xi)), strict=True):
        if is_flat(factor) or (retraction == "exp" and method != "rk4"):
            rates.append(x)
        else:
            once = a @ x - x @ a
            rates.append(x + once / 2 + ((a @ once - once @ a) / 12 if retraction == "exp" else -a @ x @ a / 4))
    return group.vee(group.join(rates))


def loop(field, g, t, group, method="rk4", retraction="exp", controls=None, args=(), substeps=1):
    a, b = TABLEAUX[method]
    states = [g := group.admit(g)]
    for n in range(len(t) - 1):
        h = (t[n + 1] - t[n]) / substeps
        held = () if controls is None else (controls[n],)
        for sub in range(substeps):
            ks = []
            for row in a:
                u = h[..., None] * sum(w * k for w, k in zip(row, ks, strict=True))
                xi = field(t[n] + (sub + sum(row)) * h, move(group, g, u, retraction) if ks else g, *held, *args)
                ks.append(rate(group, u, xi, retraction, method) if ks else xi)
            g = move(group, g, h[..., None] * sum(w * k for w, k in zip(b, ks, strict=True)), retraction)
        states.append(g)
    return group.join([torch.stack(part) for part in zip(*map(group.split, states), strict=True)])


class Net(nn.Module):
    """A user's own field, of time, state and whatever else it is given."""

    def __init__(self, group, extra=0, middle=nn.Tanh, dtype=torch.float64):
        super().__init__()
        self.group = group
        width = entries(group, group.identity()).numel() + extra
        self.layers = nn.Sequential(nn.Linear(width, 8), middle(), nn.Linear(8, group.dim)).to(dtype)

    def forward(self, t, g, *more):
        return self.layers(torch.cat([entries(self.group, g), *more], -1)) * (2 + torch.sin(3 * t))[..., None]


def score(group, gs):
    """A loss on every entry of every output, which is not linear in them."""
    x = entries(group, gs)
    return (x + torch.arange(x.numel(), dtype=x.dtype).reshape(x.shape)).sin().sum()


def grads(group, gs, inputs, **options):
    return torch.autograd.grad(score(group, gs), inputs, allow_unused=True, **options)


def assert_same_solve(group, ours, theirs, inputs, tolerance=1e-10):
    assert_close(ours, theirs, tolerance)
    assert_close(grads(group, ours, inputs, retain_graph=True), grads(group, theirs, inputs), tolerance)


def start(group, *batch):
    parts = group.split(group.exp(torch.randn(*batch, group.dim, **F64) / 2))
    return group.join([x.clone().requires_grad_() for x in parts])
