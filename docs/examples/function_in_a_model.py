"""The Function inside another model.

A camera sees four markers on a tumbling body. From five noisy frames, the model forecasts the next fifteen. An encoder
estimates the attitude and the spin, `SymplecticAdjoint.apply` carries them forward under a learned field, and a decoder
turns each attitude into an image. The loss is on the images alone, and one `backward()` trains all three parts.

The baseline is a larger network that maps the frames straight to the forecast.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

from liegrad import SO3, Product, Rn, SymplecticAdjoint, odeint

GROUP = Product(SO3(), Rn(3))  # the attitude R and the angular velocity ω
MARKERS = torch.tensor([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [-0.6, -0.6, -0.6]])  # in the body frame
SEEN, AHEAD, DT = 5, 15, 0.1


def image(R, markers):
    """The markers' x and y in the world, (*batch, 4, 2)."""
    return (markers @ R.mT)[..., :2]


def simulate(n):
    """Noisy past frames (n, SEEN, 4, 2), and the true future ones (n, AHEAD, 4, 2)."""
    inertia = torch.tensor([1.0, 2.0, 3.0])

    def euler_equations(t, g):
        omega = g[1]
        return torch.cat([omega, torch.linalg.cross(inertia * omega, omega) / inertia], -1)

    R, _ = odeint(euler_equations, GROUP.random(n), DT * torch.arange(SEEN + AHEAD), GROUP)
    past, future = image(R, MARKERS).movedim(0, 1).split([SEEN, AHEAD], 1)
    return past + 0.01 * torch.randn_like(past), future


def mlp(inputs, width, outputs):
    hidden = nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


def features(past):
    """The last frame, and the markers' velocities between the frames."""
    return torch.cat([past[:, -1:], past.diff(dim=1) / DT], 1).flatten(1)


class Forecaster(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = mlp(SEEN * 8, 96, 9 + 3)
        self.acceleration = mlp(3, 32, 3)
        self.markers = nn.Parameter(MARKERS + 0.1 * torch.randn(4, 3))  # the decoder starts from a rough drawing

    def field(self, t, g):
        omega = g[1]
        return torch.cat([omega, self.acceleration(omega)], -1)

    def forward(self, past):
        matrix, omega = self.encoder(features(past)).split([9, 3], -1)
        R0 = SO3().project(matrix.unflatten(-1, (3, 3)))  # a network's output is no rotation until it is projected
        R, _ = SymplecticAdjoint.apply(self.field, (R0, omega), DT * torch.arange(AHEAD + 1), GROUP, method="midpoint")
        return image(R[1:], self.markers).movedim(0, 1)


class Direct(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = mlp(SEEN * 8, 128, AHEAD * 8)

    def forward(self, past):
        return self.network(features(past)).unflatten(-1, (AHEAD, 4, 2))


def train(model, past, future, steps):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        rows = torch.randint(len(past), (128,))
        optimizer.zero_grad()
        (model(past[rows]) - future[rows]).square().mean().backward()
        optimizer.step()
        schedule.step()
    return model.requires_grad_(False)


def main(steps=2000, motions=8192):
    torch.manual_seed(0)
    data, (past, future) = simulate(motions), simulate(256)
    models = {"with the solver": Forecaster(), "direct network": Direct()}
    forecasts = {name: train(model, *data, steps)(past) for name, model in models.items()}
    errors = {name: (forecast - future).norm(dim=-1).mean((0, 2)) for name, forecast in forecasts.items()}

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
    for marker in range(4):
        (seen,) = left.plot(*past[0, :, marker].T, "k.")
        (true,) = left.plot(*future[0, :, marker].T, color="0.75", linewidth=4)
        (forecast,) = left.plot(*forecasts["with the solver"][0, :, marker].T, "C0")
    left.legend([seen, true, forecast], ["seen", "true", "forecast"], loc="center left", bbox_to_anchor=(1, 0.5))
    left.set(title="The markers of one test motion", xlabel="x", ylabel="y")
    for name, error in errors.items():
        print(f"{name}: mean error of a marker {error.mean():.3f}")
        right.plot(DT * torch.arange(1, AHEAD + 1), error, label=name)
    right.set(title="All test motions", xlabel="time ahead (s)", ylabel="mean error of a marker", ylim=0)
    right.legend()
    return errors, figure


if __name__ == "__main__":
    main()[1].savefig("function_in_a_model.png")
