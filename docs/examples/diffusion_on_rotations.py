"""A diffusion model on SO(3).

Brownian motion turns any law of rotations into the uniform one. A network learns the score, which is the gradient of
the log-density, at every level of that noise. The reverse equation then turns uniform rotations into new samples.

`sdeint` does both: it adds the noise, and it solves the reverse equation. The data has three clusters of unequal size,
so the samples can be checked against their shares and their width.
"""

import math

import matplotlib.pyplot as plt
import torch
from torch import nn

from liegrad import SO3, sdeint

GROUP = SO3()
CENTRES = GROUP.exp(torch.tensor([[0.0, 0.0, 0.0], [1.9, 0.4, 0.0], [-0.5, 0.9, 2.2]]))
SHARES = torch.tensor([0.5, 0.3, 0.2])
LEAST, MOST = 0.02, 2.5  # the noise's standard deviation about each axis, at t = 0 and at t = 1


def draw_data(count):
    return CENTRES[torch.multinomial(SHARES, count, True)] @ GROUP.exp(0.15 * torch.randn(count, 3))


def sigma(t):
    return LEAST * (MOST / LEAST) ** t


def add_noise(R, size):
    """Brownian motion until its variance is size²."""
    spread = size.expand(-1, 3)
    return sdeint(lambda t, R: 0 * spread, lambda t, R: spread, R, [0, 1], GROUP, step_size=0.05, calculus="ito")[-1]


def true_score(turn, size):
    """The score of that motion at exp(turn). Its density is Σ ±θₖ exp(−θₖ² / 2σ²) / sin(θ / 2), with θₖ = θ + 2πk."""
    turn, k = turn.double(), torch.arange(-3, 4)
    angle = turn.norm(dim=-1, keepdim=True).clamp_min(1e-4)
    angles = angle + math.tau * k
    weights = (-1.0) ** k * torch.softmax(-(angles**2) / (2 * size**2), -1)
    slope = (weights * (1 - (angles / size) ** 2)).sum(-1, True) / (weights * angles).sum(-1, True)
    return ((slope - 0.5 / torch.tan(angle / 2)) * turn / angle).float()


class Score(nn.Module):
    """σ times the score, in the body's frame."""

    def __init__(self, width=96):
        super().__init__()
        layers = [nn.Linear(10, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
        self.network = nn.Sequential(*layers, nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 3))

    def forward(self, t, R):
        return self.network(torch.cat([R.flatten(-2), 4 * t.expand(len(R), 1) - 2], -1))


@torch.no_grad()
def sample(score, count):
    """The reverse equation, from t = 1 down to 0. The variance σ² grows at the rate 2 σ² log(MOST / LEAST)."""
    rate = 2 * math.log(MOST / LEAST)

    def drift(t, R):
        return -rate * sigma(t) * score(t, R)

    def diffusion(t, R):
        return (rate**0.5 * sigma(t)).expand(len(R), 3)

    return sdeint(drift, diffusion, GROUP.random(count), [1, 0], GROUP, step_size=0.01)[-1]


def main(steps=4000, count=3000):
    torch.manual_seed(0)
    data, score = draw_data(4000), Score()
    clean = data.repeat(max(1, steps // 200), 1, 1)
    t = torch.rand(len(clean), 1)
    noisy = add_noise(clean, sigma(t))
    target = sigma(t) * true_score(GROUP.log(clean.mT @ noisy), sigma(t))

    optimizer = torch.optim.Adam(score.parameters(), lr=0.01, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(len(clean), (steps, 256)):
        optimizer.zero_grad()
        (score(t[rows], noisy[rows]) - target[rows]).square().mean().backward()
        optimizer.step()
        schedule.step()

    sets = {"data": draw_data(count), "model": sample(score, count), "uniform": GROUP.random(count)}
    results = {"distance": {}, "shares": {}, "defect": GROUP.defect(sets["model"]).max().item()}
    for name, R in sets.items():
        distance, nearest = GROUP.distance(R[:, None], CENTRES).min(1)
        results["distance"][name], results["shares"][name] = distance.mean().item(), nearest.bincount() / count
        shares = ", ".join(f"{share:.2f}" for share in results["shares"][name])
        print(f"{name}: {distance.mean():.3f} rad from the nearest centre on average, with the shares {shares}")

    figure, panels = plt.subplots(1, 2, figsize=(8, 2.8), subplot_kw={"projection": "mollweide"}, layout="constrained")
    for axes, name, title in zip(panels, sets, ("Data", "Samples of the model"), strict=False):
        for (x, y, z), axis in zip(sets[name][:1000].permute(2, 1, 0), "xyz", strict=True):
            axes.scatter(torch.atan2(y, x), z.clamp(-1, 1).asin(), s=1, label=f"the body's {axis} axis")
        axes.set(title=title, xticks=[], yticks=[])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, markerscale=5)
    return results, figure


if __name__ == "__main__":
    main()[1].savefig("diffusion_on_rotations.png")
