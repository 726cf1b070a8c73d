"""Orders of convergence, dopri5 beside SciPy's RK45, and drift from the group: the tables of docs/guides/solver.md."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from liegrad import SE3, SO3, SU, MLPField, Product, Rn, SolverStats, odeint

BODY = Product(SO3(), Rn(3))
INERTIA = np.array([1.0, 2.0, 3.0])


def body_field(torque: float):
    """A tumbling body under a torque that depends on time and attitude, for liegrad and for SciPy."""
    inertia = torch.from_numpy(INERTIA)

    def on_the_group(t: Tensor, g: tuple[Tensor, Tensor]) -> Tensor:
        rotation, omega = g
        moment = torch.linalg.cross(inertia * omega, omega) + torque * t.cos() * rotation[2]
        return torch.cat([omega, moment / inertia])

    def on_the_entries(t: float, y: np.ndarray) -> np.ndarray:
        rotation, omega = y[:9].reshape(3, 3), y[9:]
        moment = np.cross(INERTIA * omega, omega) + torque * math.cos(t) * rotation[2]
        return np.concatenate([np.cross(rotation, omega).ravel(), moment / INERTIA])

    return on_the_group, on_the_entries


def end_state(torque: float, omega: np.ndarray, end: float, **options) -> np.ndarray:
    start = torch.eye(3, dtype=torch.float64), torch.from_numpy(omega)
    rotations, omegas = odeint(body_field(torque)[0], start, [0, end], BODY, **options)
    return torch.cat([rotations[-1].flatten(), omegas[-1]]).numpy()


def scipy_solution(torque: float, omega: np.ndarray, end: float, method: str = "DOP853", tolerance: float = 1e-13):
    start = np.concatenate([np.eye(3).ravel(), omega])
    return solve_ivp(body_field(torque)[1], (0, end), start, method=method, rtol=tolerance, atol=tolerance)


def orders() -> None:
    omega = np.array([0.3, 2.0, 0.4])
    exact = scipy_solution(1, omega, 2).y[:, -1]
    print("| Retraction | euler | midpoint | heun | rk4 |\n|---|---|---|---|---|")
    for retraction in ("exp", "cayley"):
        cells = []
        for method in ("euler", "midpoint", "heun", "rk4"):
            ends = [end_state(1, omega, 2, method=method, retraction=retraction, step_size=h) for h in (0.02, 0.01)]
            cells.append(f"{math.log2(np.linalg.norm(ends[0] - exact) / np.linalg.norm(ends[1] - exact)):.2f}")
        print(f"| {retraction} | {' | '.join(cells)} |")


def adaptive() -> None:
    spins = np.random.default_rng(0).normal(size=(10, 3)) * 1.5
    exact = [scipy_solution(0, omega, 10).y[:, -1] for omega in spins]
    print("\n| Tolerance | Error ÷ RK45's, median | worst | Steps, mean | RK45's |\n|---|---|---|---|---|")
    for tolerance in (1e-4, 1e-6, 1e-8, 1e-10):
        rows, stats = [], SolverStats()
        for omega, truth in zip(spins, exact, strict=True):
            ours = end_state(0, omega, 10, method="dopri5", rtol=tolerance, atol=tolerance, stats=stats)
            theirs = scipy_solution(0, omega, 10, "RK45", tolerance)
            ratio = np.linalg.norm(ours - truth) / np.linalg.norm(theirs.y[:, -1] - truth)
            rows.append((ratio, stats.steps, len(theirs.t) - 1))
        ratios, steps, their_steps = np.array(rows).T
        cells = f"{np.median(ratios):.2f} | {ratios.max():.2f} | {steps.mean():.0f} | {their_steps.mean():.0f}"
        print(f"| {tolerance:.0e} | {cells} |")


def drift() -> None:
    print("\n| Group | Back end | Steps | Largest defect |\n|---|---|---|---|")
    for group, backend, steps in ((SO3(), "fused", 10**6), (SE3(), "fused", 10**6), (SU(3), "eager", 10**4)):
        torch.manual_seed(0)
        t = torch.arange(1001, dtype=torch.float64) * (steps / 1000 * 0.05)
        gs = odeint(MLPField(group, (8,)), group.random(16), t, group, method="euler", step_size=0.05, backend=backend)
        print(f"| `{group}` | {backend} | {steps:,} | {group.defect(gs).max():.1e} |")


if __name__ == "__main__":
    with torch.no_grad():
        orders()
        adaptive()
        drift()
