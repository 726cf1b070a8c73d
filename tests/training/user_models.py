"""Models and tasks as users would write them, outside the package."""

import torch
from matplotlib.figure import Figure
from torch import nn

from liegrad import SO3
from liegrad.data.windows import State


class MatrixEuler(nn.Module):
    """A plain neural ODE on the matrix entries, which leaves the group. It draws random numbers in training."""

    def __init__(self, dropout=0.0, compiled=False):
        super().__init__()
        network = nn.Sequential(nn.Linear(12, 8), nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, 12))
        self.network = torch.compile(network, backend="eager") if compiled else network

    def forward(self, first, t, inputs):
        path = [torch.cat([first.rotation.flatten(-2), first.angular_velocity], -1)]
        for step in t.diff():
            path.append(path[-1] + step * self.network(path[-1]))
        entries, spin = torch.stack(path).split([9, 3], -1)
        return State(entries.unflatten(-1, (3, 3)), spin)


class Doomed(MatrixEuler):
    """Goes wrong in its third training step, in the value or only in the gradient."""

    def __init__(self, where):
        super().__init__()
        self.where, self.calls = where, 0

    def forward(self, first, t, inputs):
        states = super().forward(first, t, inputs)
        self.calls += self.training
        if self.calls == 3 and self.where == "value":
            return states._replace(angular_velocity=states.angular_velocity * torch.nan)
        if self.calls == 3:
            states.rotation.register_hook(lambda gradient: gradient * torch.nan)
        return states


class EnergyField(nn.Module):
    """A torque that is the gradient of a potential, whose last bias therefore gets no gradient."""

    def __init__(self, group):
        super().__init__()
        self.potential = nn.Sequential(nn.Linear(9, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, t, g):
        rotation, spin = g
        with torch.enable_grad():
            rotation = rotation if rotation.requires_grad else rotation.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.potential(rotation.flatten(-2)).sum(), rotation, create_graph=True)
        return torch.cat([spin, -SO3().covector(rotation, slope)], -1)


class TwoSolves(nn.Module):
    """The mean of two models' angular velocities."""

    def __init__(self, one, other):
        super().__init__()
        self.one, self.other = one, other

    def forward(self, first, t, inputs):
        one, other = self.one(first, t, inputs), self.other(first, t, inputs)
        return State(one.rotation, (one.angular_velocity + other.angular_velocity) / 2)


def count_windows(model, windows):
    figure = Figure(figsize=(1, 1))
    return {"windows": float(len(windows)), "picture": figure}


def halve(run, start):
    for step in range(3):
        run.writer.add_scalar("cost", start / 2**step, step)
    return {"cost": start / 4}
