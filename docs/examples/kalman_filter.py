"""An extended Kalman filter on the group.

A vehicle has a gyroscope with an unknown bias and an accelerometer, and ten times a second it sees three landmarks.
The filter keeps an estimate g of (pose, velocity, bias), and the covariance P of η in: truth = g·exp(η). `linearize`
gives A, which carries P through a step, and B, which says what the sensors' noise adds to it.

Many runs are filtered as one batch. If P is right, the mean of ηᵀP⁻¹η over them is the dimension of the state, 12.
"""

import matplotlib.pyplot as plt
import torch

from liegrad import SE3, SO3, Product, Rn, odeint
from liegrad.control import linearize

F64 = torch.float64
GROUP, DT = Product(SE3(), Rn(3), Rn(3)), 0.02
LANDMARKS = torch.tensor([[4.0, 0, 1], [-2, 3, 0], [-1, -4, 2]], dtype=F64)
IMU_NOISE = torch.tensor([0.02] * 3 + [0.2] * 3, dtype=F64)  # rad/s and m/s², in each sample
SIGHT_NOISE = 0.1  # m
FIRST_SPREAD = torch.tensor([0.05, 0.2, 0.2, 0.02], dtype=F64).repeat_interleave(3)  # rad, m, m/s and rad/s


def field(t, g, imu):
    pose, velocity, bias = g  # the velocity is in the body's frame
    rate, up = imu[..., :3] - bias, pose[..., 2, :3]
    acceleration = imu[..., 3:] - 9.81 * up - torch.linalg.cross(rate, velocity)
    return torch.cat([rate, velocity, acceleration, torch.zeros_like(bias)], -1)


def sight(g):
    """The landmarks in the body's frame, (runs, 3, 3)."""
    rotation, position = SE3().parts(g[0])
    return (LANDMARKS - position.unsqueeze(-2)) @ rotation


def predict(g, P, imu):
    g, A, B = linearize(field, g, imu, DT, GROUP)
    return g, A @ P @ A.mT + (B * IMU_NOISE**2) @ B.mT


def correct(g, P, seen):
    expected = sight(g)
    H = torch.zeros(len(P), 9, GROUP.dim, dtype=F64)  # a turn ω and a shift v move a landmark y by y × ω − v
    H[..., :3], H[..., 3:6] = SO3().hat(expected).flatten(1, 2), -torch.eye(3).repeat(3, 1)
    K = torch.linalg.solve(H @ P @ H.mT + SIGHT_NOISE**2 * torch.eye(9), H @ P).mT
    eta = (K @ (seen - expected).reshape(-1, 9, 1)).squeeze(-1)
    moved = GROUP.dexp(-eta)  # the error is now measured from the corrected estimate
    return GROUP.compose(g, GROUP.exp(eta)), moved @ (P - K @ H @ P) @ moved.mT


def simulate(runs, steps):
    """The true states at each step, and what a perfect IMU with the true bias would read."""
    first = GROUP.exp(FIRST_SPREAD * torch.randn(runs, GROUP.dim, dtype=F64))
    states, readings, phase = [first], [], 6.3 * torch.rand(runs, 6, dtype=F64)
    for k in range(steps):
        pose, velocity, bias = g = states[-1]
        wave = torch.sin(k * DT * torch.tensor([1.1, 0.7, 0.5, 1.3, 0.9, 1.7]) + phase)
        homeward = (pose[:, :3, 3:].mT @ pose[:, :3, :3]).squeeze(1) + velocity
        readings.append(torch.cat([wave[:, :3] + bias, 2 * wave[:, 3:] + 9.81 * pose[:, 2, :3] - homeward], -1))
        states.append(tuple(x[-1] for x in odeint(field, g, [0, DT], GROUP, controls=readings[-1][None])))
    return states[1:], readings


def main(runs=200, seconds=20):
    torch.manual_seed(0)
    g, P = GROUP.identity(runs, dtype=F64), FIRST_SPREAD.square().diag().expand(runs, -1, -1)
    errors, spreads, normalised = [], [], []
    for k, (truth, imu) in enumerate(zip(*simulate(runs, round(seconds / DT)), strict=True), 1):
        g, P = predict(g, P, imu + IMU_NOISE * torch.randn_like(imu))
        if k % 5 == 0:
            g, P = correct(g, P, sight(truth) + SIGHT_NOISE * torch.randn(runs, 3, 3, dtype=F64))
        eta = GROUP.log(GROUP.compose(GROUP.inverse(g), truth))
        errors.append(eta.square().mean(0).view(4, 3).sum(1).sqrt())
        spreads.append(P.diagonal(dim1=1, dim2=2).mean(0).view(4, 3).sum(1).sqrt())
        normalised.append((eta * torch.linalg.solve(P, eta)).sum(1).mean())
    errors, spreads, normalised = map(torch.stack, (errors, spreads, normalised))
    band = 1.96 * (2 * GROUP.dim / runs) ** 0.5  # that of a mean of so many χ² variables
    inside = ((normalised - GROUP.dim).abs() < band).double().mean()
    print(f"The mean of ηᵀP⁻¹η is {normalised.mean():.2f}, and 12 ± {band:.2f} holds it {inside:.0%} of the time.")

    t = DT * torch.arange(1, len(errors) + 1)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
    for i, name in enumerate(["attitude (rad)", "position (m)", "velocity (m/s)", "bias (rad/s)"]):
        print(f"{name}: the error is {errors[:, i].mean():.4f}, and the filter expects {spreads[:, i].mean():.4f}")
        left.semilogy(t, spreads[:, i], f"C{i}", linewidth=4, alpha=0.3)
        left.semilogy(t, errors[:, i], f"C{i}", linewidth=0.8, label=name)
    left.set(xlabel="time (s)", title="Error: expected (thick) and actual (thin)")
    left.legend(ncols=2, fontsize=8)
    right.axhspan(GROUP.dim - band, GROUP.dim + band, color="0.85", label="95% band")
    right.plot(t, normalised, "k", linewidth=0.8)
    right.set(xlabel="time (s)", title=f"Mean of ηᵀP⁻¹η over {runs} runs", ylim=(9, 15))
    right.legend()
    return {"normalised": normalised, "errors": errors, "spreads": spreads}, figure


if __name__ == "__main__":
    main()[1].savefig("kalman_filter.png")
