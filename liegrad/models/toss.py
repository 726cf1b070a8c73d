"""A box that is tossed onto a table, with soft contact at its corners."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.linalg import cross

from liegrad.data.windows import History, State
from liegrad.groups import Group
from liegrad.identify import Constant
from liegrad.models.field import UPRIGHT, FieldModel

GRAVITY = 9.81
_SOFTNESS = 0.005  # of the width: the depth over which contact sets in
_IMPACT = 3 * GRAVITY  # m/s²: at this force on a corner, over the mass, friction is halfway to that of an impact


class SoftCube(nn.Module):
    """The field of a cube above a level table. The state's origin is the cube's centre, and z is up.

    A corner at the depth d that sinks at the speed s is pushed up by stiffness·d·(1 + dissipation·s) + damping·s, if
    that is positive: the force of Hunt and Crossley, with a viscous term. Friction is Coulomb's, smoothed below
    `slip_speed`, and its coefficient goes from `sliding_friction` to `impact_friction` as the force grows.
    """

    symmetry = "gravity"
    corners: Tensor

    def __init__(self, group: Group, width: float, mass: float, inertia: float) -> None:
        super().__init__()
        if not all(isinstance(x, int | float) and x > 0 for x in (width, mass, inertia)):
            raise ValueError(f"The width, mass and inertia must be positive numbers, got {width}, {mass}, {inertia}.")
        self.mass, self.softness = mass, _SOFTNESS * width
        self.sliding_friction, self.impact_friction = Constant(0.3, lower=0), Constant(0.3, lower=0)
        self.slip_speed = Constant(0.1, unit="m/s", lower=0.03)  # a lower one would need a shorter step
        self.stiffness = Constant(1e4 * mass, unit="N/m", lower=0)
        self.dissipation = Constant(1.0, unit="s/m", lower=0)
        self.damping = Constant(30.0 * mass, unit="N s/m", lower=0)
        self.width = Constant(float(width), unit="m", scale=0.04 * width)
        self.table_height = Constant(0.0, unit="m", scale=0.02 * width)
        self.centre_of_mass = Constant([0.0, 0.0, 0.0], unit="m", scale=0.02 * width)
        self.inertia = Constant(float(inertia), unit="kg m²", lower=0)
        self.register_buffer("corners", torch.tensor(list(itertools.product((-0.5, 0.5), repeat=3))))

    def forward(self, t: Tensor, g: tuple[Tensor, Tensor]) -> Tensor:
        """The body's twist and its rate of change, (*batch, 12). All vectors below are in the body frame."""
        pose, twist = g
        (spin, velocity), up = twist.split(3, -1), pose[..., 2:3, :3]
        corners = (self.corners * self.width()).expand(*spin.shape[:-1], 8, 3)
        depth = (self.table_height() - pose[..., 2:3, 3:] - (up * corners).sum(-1, True)) / self.softness
        moving = velocity.unsqueeze(-2) + cross(spin.unsqueeze(-2), corners)
        rising = (moving * up).sum(-1, True)
        sliding = moving - rising * up
        spring = self.stiffness() * self.softness * nn.functional.softplus(depth) * (1 - self.dissipation() * rising)
        normal = (spring - self.damping() * depth.sigmoid() * rising).relu()
        hard = normal / (normal + self.mass * _IMPACT)
        friction = self.sliding_friction() * (1 - hard) + self.impact_friction() * hard
        forces = normal * (up - friction * sliding * (sliding.square().sum(-1, True) + self.slip_speed() ** 2).rsqrt())
        centre = self.centre_of_mass().expand_as(spin)
        turning = cross(corners - centre.unsqueeze(-2), forces).sum(-2) / self.inertia()
        of_centre = forces.sum(-2) / self.mass - GRAVITY * up.squeeze(-2)
        pushing = of_centre - cross(turning, centre) - cross(spin, velocity + cross(spin, centre))
        return torch.cat([twist, turning, pushing], -1)


class TossModel(FieldModel):
    """A `SoftCube` that starts in flight, from a velocity that was measured `velocity_lag` earlier than its pose.

    Args:
        width, mass, inertia: in m, kg and kg m². The mass is taken as known, and the others are first guesses.
    """

    def __init__(
        self, width: float, mass: float, inertia: float, solver: Mapping[str, Any] | None = None, up: str = "+z"
    ) -> None:
        super().__init__(partial(SoftCube, width=width, mass=mass, inertia=inertia), True, solver, up=up)
        self.field.velocity_lag = Constant(0.003, unit="s")

    def typical_positions(self, noise: Tensor) -> Tensor:
        """Starts just above the table, from standard normal noise. An export is checked from them."""
        field: Any = self.field
        return field.width() * noise / 20 + (field.table_height() + field.width()) * UPRIGHT[self.up].like(noise)[2]

    def start(
        self, first: State, inputs: Tensor | None = None, history: History | None = None
    ) -> tuple[tuple[Tensor, ...], Tensor | None]:
        if first.velocity is not None:
            fall = GRAVITY * self.field.velocity_lag() * UPRIGHT[self.up].like(first.velocity)[2]  # type: ignore[operator]
            first = first._replace(velocity=first.velocity - fall)
        return super().start(first, inputs, history)
