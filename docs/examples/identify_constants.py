"""Physical constants with error bars.

A body hangs from a ball joint and swings. A tracker records its attitude alone, with noise that is correlated in time,
and loses it for a second. From first guesses that are well off, `least_squares` finds the friction and the ratios of
the moments of inertia. It also finds the angular velocity at the start, which nobody measured.

The first fit leaves every constant free. Scaling all of them together changes no motion, and the result says so. The
second fit holds the weight's moment at its known value.
"""

import warnings

import matplotlib.pyplot as plt
import torch
from torch import nn

from liegrad import SO3, Product, Rn, odeint
from liegrad.identify import Constant, IdentificationWarning, InertiaConstant, least_squares

GROUP, DT = Product(SO3(), Rn(3)), 0.02
TRUTH = {"inertia": [0.05, 0.04, 0.02], "friction": 0.004, "weight": 0.6}


class Pendulum(nn.Module):
    def __init__(self, inertia, friction, weight):
        super().__init__()
        self.inertia = InertiaConstant(inertia)
        self.friction = Constant(friction, unit="N m s", lower=0)
        self.weight = Constant(weight, unit="N m", lower=0)  # the weight times its distance below the joint

    def forward(self, t, g):
        (R, omega), J = g, self.inertia()
        torque = self.weight() * torch.linalg.cross(omega.new_tensor([0, 0, 1]).expand_as(omega), R[..., 2, :])
        return torch.cat([omega, (torque - self.friction() * omega - torch.linalg.cross(omega, J * omega)) / J], -1)


@torch.no_grad()
def record(t):
    """The measured attitudes, and which of them the tracker saw."""
    start = SO3().exp(t.new_tensor([0.9, 0.3, 0.0])), t.new_tensor([0.0, 1.0, 2.0])
    R, _ = odeint(Pendulum(**TRUTH).double(), start, t, GROUP)
    noise = 0.03 * torch.randn(len(t) + 9, 3).double().unfold(0, 10, 1).mean(-1)
    return R @ SO3().exp(noise), (t < 3) | (t > 4)


def main(seconds=12):
    torch.manual_seed(0)
    t = DT * torch.arange(round(seconds / DT), dtype=torch.float64)
    measured, seen = record(t)
    start = measured[0], SO3().log(measured[0].T @ measured[2]) / (2 * DT)  # a rough guess, which the fit corrects
    model = Pendulum([0.03, 0.03, 0.03], 0.01, 0.6).double()

    def residuals(steps):
        R, _ = odeint(model, start, t[:steps], GROUP)
        return [SO3().log(measured[:steps].mT @ R) * seen[:steps, None]]

    guessed = residuals(len(t))[0].detach()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IdentificationWarning)
        free = least_squares(model, residuals, horizons=[50])
    print(f"With every constant free, the data does not determine {', '.join(free.undetermined)}.\n")

    model = Pendulum([0.03, 0.03, 0.03], 0.01, 0.6).double()
    model.weight.requires_grad_(False)
    result = least_squares(model, residuals, horizons=[50, 150, len(t)])
    print(result)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), width_ratios=(2, 1), layout="constrained")
    for label, errors in {"first guess": guessed, "fitted": result.residuals[0]}.items():
        left.semilogy(t[1:], errors.norm(dim=1).where(seen, torch.nan)[1:], label=label)
    left.set(xlabel="time (s)", ylabel="angle to the measurement (rad)")
    left.legend()
    truth = torch.tensor([*TRUTH["inertia"], TRUTH["friction"]])
    values, errors = torch.tensor([(row.value, row.error) for row in result.rows]).T
    right.errorbar(100 * (values / truth - 1), [row.name for row in result.rows], xerr=196 * errors / truth, fmt="o")
    right.axvline(0, color="black", linewidth=0.8)
    right.set(xlabel="% off the truth, with 95% intervals")
    return {"undetermined": free.undetermined, "misses": (values - truth) / errors, "errors": errors / truth}, figure


if __name__ == "__main__":
    main()[1].savefig("identify_constants.png")
