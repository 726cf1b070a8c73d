"""A port from torchdiffeq.

One model of a rotating body is written twice with the same network: for torchdiffeq, on the nine entries of the
rotation matrix, and for liegrad. The comments mark the three changes. With small steps the two give the same states and
the same gradients. Over a long rollout with coarse steps, only the port's states remain rotations.

It needs `pip install torchdiffeq`.
"""

import matplotlib.pyplot as plt
import torch
import torchdiffeq
from torch import nn

import liegrad
from liegrad import SO3, Product, Rn


class Before(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, t, state):
        R, omega = state
        acceleration = self.network(torch.cat([R[..., 2, :], omega], -1)) - 0.1 * omega
        return R @ SO3().hat(omega), acceleration


def solve_before(field, start, t, step_size):
    return torchdiffeq.odeint(field, start, t, method="rk4", options={"step_size": step_size})


class After(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, t, state):
        R, omega = state
        acceleration = self.network(torch.cat([R[..., 2, :], omega], -1)) - 0.1 * omega
        return torch.cat([omega, acceleration], -1)  # 1. Return ω for R @ hat(ω), and join the parts in one tensor.


def solve_after(field, start, t, step_size):
    group = Product(SO3(), Rn(3))  # 2. Say what each part of the state is.
    return liegrad.odeint(field, start, t, group, method="rk4", step_size=step_size)  # 3. Options are keywords.


def main(seconds=60):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(6, 32), nn.Tanh(), nn.Linear(32, 3)).double()
    start = SO3().random(16, dtype=torch.float64), torch.randn(16, 3, dtype=torch.float64)
    versions = {"torchdiffeq": (solve_before, Before(network)), "liegrad": (solve_after, After(network))}

    # Check a port like this before you train with it: at a small step, states and gradients must agree.
    states, gradients = [], []
    for solve, field in versions.values():
        R, _ = solve(field, start, torch.tensor([0.0, 0.5], dtype=torch.float64), step_size=1 / 64)
        states.append(R[-1].detach())
        gradients.append(torch.autograd.grad(R[-1, :, 2, 2].mean(), network[0].weight)[0])
    results = {"states": (states[0] - states[1]).abs().max(), "gradients": (gradients[0] - gradients[1]).abs().max()}
    print("The states differ by {states:.0e}, and the gradients by {gradients:.0e}.".format(**results))

    figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    t = torch.arange(seconds + 1, dtype=torch.float64)
    for name, (solve, field) in reversed(versions.items()):
        with torch.no_grad():
            R, _ = solve(field, start, t, step_size=0.125)
        results[name] = SO3().defect(R).amax(1)
        print(f"{name}: {results[name][-1]:.0e} from the rotations after {seconds} s")
        axes.semilogy(t[1:], results[name][1:], label=name)
    axes.set(title="rk4 with steps of 0.125 s, in float64", xlabel="time (s)", ylabel="distance from the rotations")
    axes.legend()
    return results, figure


if __name__ == "__main__":
    main()[1].savefig("torchdiffeq_port.png")
