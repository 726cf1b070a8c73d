"""A density of angles.

A normalising flow learns the joint density of two angles, such as the torsions of a molecule, from samples. The angles
live on `Torus(2)`, so the flow knows that −π and π are the same place, and a cluster that crosses the edge of the plot
is one cluster to it. Training is by flow matching, which needs no solve. A density or a sample then takes one solve.

The data comes from a known mixture, so the flow's score can be set beside the best possible one. For rotations, write
`SO3()` in place of `Torus(2)`.
"""

import math

import matplotlib.pyplot as plt
import torch
from torch.distributions import Categorical, Independent, MixtureSameFamily, VonMises

from liegrad import Torus
from liegrad.density import Flow, FlowField, flow_matching_loss


def mixture():
    centres = torch.tensor([[-1.2, 2.9], [-1.1, -0.7], [1.4, 0.6], [3.0, -2.0]])
    concentrations = torch.tensor([[4.0, 6.0], [16.0, 8.0], [10.0, 3.0], [5.0, 14.0]])
    shares = torch.tensor([0.35, 0.3, 0.15, 0.2])
    return MixtureSameFamily(Categorical(shares), Independent(VonMises(centres, concentrations), 1))


def main(steps=3000, width=64, pixels=80):
    torch.manual_seed(0)
    truth, group = mixture(), Torus(2)
    data, test = truth.sample((8000,)), truth.sample((1000,))  # (n, 2), in radians

    flow = Flow(FlowField(group, width=width, depth=2, closing=4.0), group, step_size=0.1)
    optimizer = torch.optim.Adam(flow.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        flow_matching_loss(flow, data[torch.randint(len(data), (256,))]).backward()
        optimizer.step()
        schedule.step()

    angles = (torch.arange(pixels) + 0.5) * math.tau / pixels - math.pi
    grid = torch.stack(torch.meshgrid(angles, angles, indexing="xy"), -1)
    with torch.no_grad():
        scores = {"flow": -flow.log_prob(test).mean(), "truth": -truth.log_prob(test).mean()}
        densities = {"True density": truth.log_prob(grid).exp(), "Learned density": flow.log_prob(grid).exp()}
        samples, _ = flow.sample(1000)
    scores |= {"uniform": 2 * math.log(math.tau), "mass": densities["Learned density"].mean() * math.tau**2}
    print("Test negative log-likelihood: {flow:.3f}. Truth: {truth:.3f}. Uniform: {uniform:.3f}.".format(**scores))
    print("The learned density integrates to {mass:.3f}.".format(**scores))

    figure, panels = plt.subplots(1, 3, figsize=(8, 3.3), sharex=True, sharey=True, layout="constrained")
    peak = densities["True density"].max().item()
    for axes, (title, density) in zip(panels, densities.items(), strict=False):
        axes.imshow(density.numpy(), origin="lower", extent=2 * [-math.pi, math.pi], vmin=0, vmax=peak, cmap="Blues")
        axes.set(title=title, xlabel="first angle (rad)", aspect="equal")
    panels[0].set(ylabel="second angle (rad)")
    panels[2].scatter(*samples.numpy().T, s=2)
    panels[2].set(title="Samples of the flow", xlabel="first angle (rad)", aspect="equal")
    panels[2].set(xlim=(-math.pi, math.pi), ylim=(-math.pi, math.pi))
    return scores, figure


if __name__ == "__main__":
    main()[1].savefig("density_of_angles.png")
