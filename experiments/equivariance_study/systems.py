"""A bottom-heavy body afloat in an ideal fluid (Kirchhoff's equations), simulated by SciPy.

    J ω̇ = Jω × ω + Mv × v − c × Rᵀe₃ + m × Rᵀb,    M v̇ = Mv × ω

It is neutrally buoyant, so nothing falls. At v = 0 it is a heavy top. A horizontal magnetic field b breaks the symmetry
under yaw.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from liegrad.data import Trajectory
from liegrad.data.windows import State

INTERVAL = 0.1
INERTIA = np.array([1.0, 1.5, 2.0])  # J
MASS = np.array([1.0, 1.5, 2.0])  # M, with the fluid that is carried along
BALLAST = np.array([0.3, 0.2, -2.0])  # c: the weight times its offset from the centre of buoyancy
MAGNET = np.array([1.0, 0.0, 0.0])  # m


@dataclass(frozen=True)
class System:
    """`headings` bounds the yaw of the starts, and `magnetism` is b along the world's x."""

    title: str
    positions: bool
    headings: float
    magnetism: float = 0.0

    def starts(self, count: int, seed: tuple[int, ...], turned: bool = False, shifted: bool = False) -> np.ndarray:
        """(count, 13): quaternion, ω, position, body velocity. The flags move the very same starts."""
        random = np.random.default_rng(seed)
        tilt, omega, position, velocity, direction = random.normal(size=(count, 5, 3)).transpose(1, 0, 2)
        heading, turn = random.uniform(-1, 1, (2, count, 1)) * [0, 0, 1]
        attitude = Rotation.from_rotvec(self.headings * heading) * Rotation.from_rotvec(tilt * [0.5, 0.5, 0])
        if turned:
            yaw = Rotation.from_rotvec(np.pi * turn)
            attitude, position = yaw * attitude, yaw.apply(position)
        if shifted:
            position = position + 10 * direction / np.linalg.norm(direction, axis=-1, keepdims=True)
        return np.hstack([attitude.as_quat(), 0.8 * omega, position, 0.8 * self.positions * velocity])

    def simulate(self, starts: np.ndarray, steps: int) -> list[Trajectory]:
        """The motion from each start."""

        def rates(_: float, flat: np.ndarray) -> np.ndarray:
            quaternion, omega, _position, v = np.split(flat.reshape(starts.shape), [4, 7, 10], axis=-1)
            rotation = Rotation.from_quat(quaternion).as_matrix()
            torque = np.cross(INERTIA * omega, omega) + np.cross(MASS * v, v) - np.cross(BALLAST, rotation[:, 2])
            torque += self.magnetism * np.cross(MAGNET, rotation[:, 0])
            vector, scalar = quaternion[:, :3], quaternion[:, 3:]
            turning = [(scalar * omega + np.cross(vector, omega)) / 2, -(vector * omega).sum(-1, keepdims=True) / 2]
            moving = np.einsum("nij,nj->ni", rotation, v)
            return np.hstack([*turning, torque / INERTIA, moving, np.cross(MASS * v, omega) / MASS]).ravel()

        t = np.arange(steps + 1) * INTERVAL
        solution = solve_ivp(rates, (0, t[-1]), starts.ravel(), method="DOP853", t_eval=t, rtol=1e-10, atol=1e-10)
        motions = []
        for motion in solution.y.reshape(*starts.shape, -1).transpose(0, 2, 1):
            rotation = torch.tensor(Rotation.from_quat(motion[:, :4]).as_matrix())
            omega, position, v = torch.tensor(motion[:, 4:]).split(3, -1)
            translation = {"position": position, "velocity": torch.einsum("nij,nj->ni", rotation, v)}
            parts = translation if self.positions else {}
            motions.append(Trajectory(torch.tensor(t), rotation, angular_velocity=omega, **parts))
        return motions

    def energy(self, state: State) -> torch.Tensor:
        """(*batch,). The true motion conserves it."""
        inertia, mass, ballast, magnet = (torch.tensor(x).to(state.rotation) for x in (INERTIA, MASS, BALLAST, MAGNET))
        energy = state.angular_velocity.square() @ inertia / 2 + state.rotation[..., 2, :] @ ballast
        if state.velocity is not None:
            energy = energy + (state.rotation * state.velocity.unsqueeze(-1)).sum(-2).square() @ mass / 2
        return energy - self.magnetism * state.rotation[..., 0, :] @ magnet


SYSTEMS = {
    "vehicle": System("vehicle: symmetric, seen in one place", positions=True, headings=0.5),
    "top": System("top: symmetric, seen at all headings", positions=False, headings=np.pi),
    "compass": System("compass: not symmetric", positions=False, headings=np.pi, magnetism=0.5),
}
