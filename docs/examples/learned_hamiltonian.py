"""A learned Hamiltonian.

In place of a spinning top's acceleration, the model learns its energy: three moments of inertia, and a network for the
potential. `hamiltonian_flow` turns that energy into motion. The model trains on single steps of 0.1 s, and is then
rolled out for thousands of steps, over which the true energy of its states stays close to where it began.

The baseline is a `RigidBodyField`, which learns the acceleration from the same data with the same optimiser.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

from liegrad import SO3, Product, RigidBodyField, Rn, hamiltonian_flow, odeint
from liegrad.hamiltonian import MechanicalHamiltonian

GROUP, DT = Product(SO3(), Rn(3)), 0.1
INERTIA, CENTRE = torch.tensor([1.0, 2.0, 2.8]), torch.tensor([0.3, 0.0, 1.5])  # the truth, which the models never see


def top(t, g):
    R, omega = g
    torque = torch.linalg.cross(R[..., 2, :], CENTRE.expand_as(omega)) + torch.linalg.cross(INERTIA * omega, omega)
    return torch.cat([omega, torque / INERTIA], -1)


def true_energy(R, omega):
    return (INERTIA * omega**2).sum(-1) / 2 + R[..., 2, :] @ CENTRE


class LearnedEnergy(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_inertia = nn.Parameter(torch.zeros(3))  # logarithms, so that the moments stay positive
        self.network = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1))

    def potential(self, R):
        return self.network(R[..., 2, :]).squeeze(-1)

    def forward(self, R0, omega0, t):
        inertia = self.log_inertia.exp()
        h = MechanicalHamiltonian(inertia, self.potential)
        R, mu = hamiltonian_flow(h, R0, inertia * omega0, t, SO3(), step_size=DT / 2)  # μ is the momentum, inertia · ω
        return R, mu / inertia


class LearnedAcceleration(nn.Module):
    def __init__(self):
        super().__init__()
        self.field = RigidBodyField(GROUP, hidden=(16,))

    def forward(self, R0, omega0, t):
        return odeint(self.field, (R0, omega0), t, GROUP, step_size=DT / 2)


def train(model, start, end, steps):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        R, omega = model(*start, [0, DT])
        loss = SO3().squared_distance(R[-1], end[0]).mean() + (omega[-1] - end[1]).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return model.requires_grad_(False)


def main(steps=600, seconds=300):
    torch.manual_seed(0)
    start, test = GROUP.random(256), GROUP.random(16)
    R, omega = odeint(top, start, [0, DT], GROUP, step_size=DT / 4)
    end = SO3().compose(R[-1], SO3().exp(0.003 * torch.randn(256, 3))), omega[-1] + 0.003 * torch.randn(256, 3)  # noise
    models = {"learned energy": LearnedEnergy(), "learned acceleration": LearnedAcceleration()}

    t, drifts = torch.arange(seconds + 1.0), {}
    figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for name, model in models.items():
        energy = true_energy(*train(model, start, end, steps)(*test, t))
        drifts[name] = (energy - energy[0]).abs().mean(1)
        print(f"{name}: the true energy is off by {drifts[name][-1]:.3f} J after {seconds} s")
        axes.semilogy(t[1:], drifts[name][1:], label=name)
    axes.set(xlabel="time (s)", ylabel="mean change of the true energy (J)")
    axes.legend()

    inertia = models["learned energy"].log_inertia.exp()
    ratios = inertia / inertia[0]  # motion fixes the energy only up to a factor
    print(f"The moments of inertia are as 1 : {ratios[1]:.3f} : {ratios[2]:.3f}, and truly as 1 : 2 : 2.8.")
    return {"ratios": ratios, **drifts}, figure


if __name__ == "__main__":
    main()[1].savefig("learned_hamiltonian.png")
