"""The thrust coefficient of the nano-drone, identified from first guesses that are off by a factor of three.

    python experiments/thrust.py NANODRONE

NANODRONE is the benchmark's folder, with the flights in `train/`. The measured rotor speeds and angular velocity drive
a model with thrust and linear drag, over windows of half a second.
"""

import argparse
import time
from pathlib import Path

import torch
from torch import Tensor, nn

from liegrad import SO3, Product, Rn, data, odeint
from liegrad.groups.base import matvec
from liegrad.identify import Constant, least_squares

STATED = 3.72e-8 / 0.045  # the authors' thrust coefficient over their mass
STEPS, GROUP = 50, Product(SO3(), Rn(3), Rn(3))


class Quadrotor(nn.Module):
    def __init__(self, thrust: float) -> None:
        super().__init__()
        self.thrust_over_mass = Constant(thrust, unit="m/rad²", lower=0)
        self.drag_over_mass = Constant([0.1, 0.1, 0.1], unit="1/s")

    def forward(self, t: Tensor, g: tuple[Tensor, ...], u: Tensor) -> Tensor:
        (rotation, velocity, _), rate, rotors = g, u[..., :3], u[..., 3:]
        thrust = self.thrust_over_mass() * rotors.square().sum(-1, keepdim=True) * rotation[..., 2]
        drag = matvec(rotation, self.drag_over_mass() * matvec(rotation.mT, velocity))
        return torch.cat([rate, thrust - drag - u.new_tensor([0, 0, 9.81]), velocity], -1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    flights = data.read(parser.parse_args().folder / "train", inputs=[f"m{i}_rads" for i in range(1, 5)])
    counts = [(len(flight) - 1) // STEPS for flight in flights]

    def windows(name: str) -> Tensor:
        return torch.cat([getattr(x, name).unfold(0, STEPS + 1, STEPS) for x in flights]).movedim(-1, 0)

    measured = tuple(map(windows, ("rotation", "velocity", "position")))
    u, t = torch.cat([windows("angular_velocity"), windows("inputs")], -1), 0.01 * torch.arange(STEPS + 1).double()
    noise = torch.tensor([0.01, 0.03, 0.005]).repeat_interleave(3)  # rad, m/s and m
    for factor in (3, 1 / 3):
        model, began = Quadrotor(factor * STATED).double(), time.process_time()

        def residuals(model: Quadrotor = model) -> list[Tensor]:
            start = tuple(x[0] for x in measured)
            predicted = odeint(model, start, t, GROUP, controls=(u[1:] + u[:-1]) / 2, method="midpoint")
            return list((GROUP.log(GROUP.compose(GROUP.inverse(measured), predicted)) / noise).split(counts, 1))

        result = least_squares(model, residuals)
        print(
            f"From {factor:.2g} times the stated value, in {time.process_time() - began:.0f} s of CPU time:\n{result}"
        )
        print(f"Thrust over mass is {result.values['thrust_over_mass'] / STATED - 1:+.2%} off the stated value.\n")


if __name__ == "__main__":
    main()
