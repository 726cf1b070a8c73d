"""An equivariant model.

A body that swings under gravity moves in the same way whichever compass heading it starts with. A model has that
symmetry, for any weights, if its network sees only what a change of heading leaves alone: the angular velocity, and the
vertical as the body sees it, which is the last row of R.

Two models differ in that one line. Both train on motions that start near one heading, and are tested at all headings.
"""

import math

import matplotlib.pyplot as plt
import torch
from torch import nn

from liegrad import SO3, Product, Rn, odeint

GROUP = Product(SO3(), Rn(3))  # the attitude R and the angular velocity ω
TIMES = torch.linspace(0, 0.5, 6)


def pendulum(t, g):
    """The true dynamics: a rigid body that hangs from a pivot, with its centre of mass below it."""
    R, omega = g
    inertia, centre = torch.tensor([1.0, 1.4, 0.7]), torch.tensor([0.0, 0.0, -3.0]).expand_as(omega)
    torque = torch.linalg.cross(R[..., 2, :], centre) + torch.linalg.cross(inertia * omega, omega)
    return torch.cat([omega, torque / inertia], -1)


class Model(nn.Module):
    def __init__(self, equivariant):
        super().__init__()
        self.equivariant = equivariant
        self.network = nn.Sequential(nn.Linear(6 if equivariant else 12, 48), nn.SiLU(), nn.Linear(48, 3))

    def forward(self, t, g):
        R, omega = g
        seen = R[..., 2, :] if self.equivariant else R.flatten(-2)
        return torch.cat([omega, self.network(torch.cat([seen, omega], -1))], -1)


def starts(n):
    """Bodies that are tilted and turned by about half a radian."""
    return SO3().exp(0.5 * torch.randn(n, 3)), torch.randn(n, 3)


def train(model, start, steps):
    R_true, omega_true = odeint(pendulum, start, TIMES, GROUP)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        R, omega = odeint(model, start, TIMES, GROUP)
        loss = SO3().squared_distance(R, R_true).mean() + (omega - omega_true).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return model.requires_grad_(False)


def main(steps=1000):
    torch.manual_seed(0)
    training, (R0, omega0) = starts(128), starts(64)
    headings = torch.linspace(-math.pi, math.pi, 25)
    turns = SO3().exp(headings[:, None, None] * torch.tensor([0.0, 0.0, 1.0]))  # (25, 1, 3, 3)
    test = turns @ R0, omega0.expand(25, -1, -1)  # each test start at each heading: the batch shape is (25, 64)
    truth = odeint(pendulum, test, TIMES, GROUP)[0][-1]

    errors = {}
    figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for name, equivariant in {"equivariant": True, "sees all of R": False}.items():
        R, _ = odeint(train(Model(equivariant), training, steps), test, TIMES, GROUP)
        errors[name] = SO3().distance(R[-1], truth).mean(1)
        print(f"{name}: {errors[name][12]:.4f} rad at the training heading, {errors[name][0]:.4f} at the opposite one")
        axes.plot(headings.rad2deg(), errors[name], label=name)
    axes.set(xlabel="turn of the test motions about the vertical (°)", ylabel="error after 0.5 s (rad)", ylim=0)
    axes.legend()
    return errors, figure


if __name__ == "__main__":
    main()[1].savefig("equivariant_model.png")
