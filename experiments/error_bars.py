"""How often the 95% intervals of `least_squares` hold the truth.

    python experiments/error_bars.py [--sets 200] [--noise ar1] [--fixed-starts]

A driven, damped pendulum is recorded with noise that is correlated in time, and each solve starts from the first noisy
sample.
"""

import argparse
import math
import warnings

import torch
from torch import Tensor, nn

from liegrad import Rn, odeint
from liegrad.identify import Constant, least_squares

TRUTH, STEP = {"stiffness": 9.0, "damping": 0.4, "gain": 2.0}, 0.02
DESIGNS = {"30 of unequal length": (30, 60, 240), "three": (3, 300, 600), "one long": (1, 3000, 3000)}


class Pendulum(nn.Module):
    def __init__(self, stiffness: float, damping: float, gain: float) -> None:
        super().__init__()
        self.stiffness = Constant(stiffness, unit="1/s²", lower=0)
        self.damping = Constant(damping, unit="1/s", lower=0)
        self.gain = Constant(gain, unit="1/(kg m²)")

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        angle, rate = x.unbind(-1)
        torque = self.gain() * u[..., 0] - self.stiffness() * angle.sin() - self.damping() * rate
        return torch.stack([rate, torque], -1)


def correlated(steps: int, *shape: int, correlation: float) -> Tensor:
    """A stationary first-order autoregression of unit variance."""
    x = torch.randn(steps, *shape, dtype=torch.float64)
    rows = x.numpy()
    for k in range(1, steps):
        rows[k] = correlation * rows[k - 1] + math.sqrt(1 - correlation**2) * rows[k]
    return x


NOISES = {
    "ar1": lambda steps, count: correlated(steps, count, 2, correlation=0.9),
    "white": lambda steps, count: correlated(steps, count, 2, correlation=0),
    "drift": lambda steps, count: 0.7 * (NOISES["white"](steps, count) + correlated(steps, count, 2, correlation=0.98)),
}


def trial(seed: int, design: tuple[int, int, int], noise: str, fit_starts: bool) -> Tensor:
    """For each constant: its miss, its error, and whether there was a warning."""
    torch.manual_seed(seed)
    count, shortest, longest = design
    lengths, t = torch.randint(shortest, longest + 1, (count,)), STEP * torch.arange(longest, dtype=torch.float64)
    u = correlated(longest - 1, count, 1, correlation=0.95)
    with torch.no_grad():
        start = 0.5 * torch.randn(count, 2, dtype=torch.float64)
        clean = odeint(Pendulum(**TRUTH).double(), start, t, Rn(2), controls=u, backend="fused")
    measured, model = clean + 0.02 * NOISES[noise](longest, count), Pendulum(8.0, 0.6, 1.5).double()

    def residuals(steps: int) -> list[Tensor]:
        differences = odeint(model, measured[0], t[:steps], Rn(2), controls=u[: steps - 1]) - measured[:steps]
        return [x[:length] for x, length in zip(differences.unbind(1), lengths, strict=True)]

    horizons = (60, 400, longest) if longest > 1000 else (60, longest)
    result = least_squares(model, residuals, horizons=horizons, fit_starts=fit_starts)
    misses = [float(result.values[name]) - value for name, value in TRUTH.items()]
    return torch.tensor([misses, [float(result.errors[name]) for name in TRUTH], [bool(result.warnings)] * 3])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--noise", choices=NOISES, default="ar1")
    parser.add_argument("--fixed-starts", action="store_true", help="take the noisy first samples as exact")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.designs:
        trials = [trial(seed, DESIGNS[name], options.noise, not options.fixed_starts) for seed in range(options.sets)]
        misses, errors, warned = torch.stack(trials).unbind(1)
        print(f"{name}: {warned[:, 0].mean():.0%} gave a warning")
        for constant, miss, error in zip(TRUTH, misses.T, errors.T, strict=True):
            print(
                f"  {constant:10} held {(miss.abs() <= 1.96 * error).double().mean():.1%}, "
                f"root mean square miss {miss.square().mean().sqrt():.2g}, median error {error.median():.2g}",
                flush=True,
            )


if __name__ == "__main__":
    main()
