"""From flight logs to a model-predictive controller.

A simulated quadrotor has slow and uneven motors, drag that is not linear, and noisy sensors. It is flown under
feedback, with a small random signal added to each motor. A `QuadrotorModel` learns it from those flights and is
exported as C. CasADi loads the file, and IPOPT flies the true vehicle along a figure of eight.

The baseline is the same controller with the nominal model. That has the true mass, inertia, motor lag and present
rotor speeds, but even motors and no aerodynamics. The example needs a C compiler, and `pip install casadi`.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import casadi
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch.linalg import cross

from liegrad import SE3, Product, Rn
from liegrad.control import DiscreteSystem
from liegrad.data import Trajectory
from liegrad.data.windows import History, State, Windows
from liegrad.models import DiscreteModel, QuadrotorField, QuadrotorModel

GROUP = Product(SE3(), Rn(6), Rn(4))  # the pose, the body velocity (ω, v), and the rotors' speeds from 0 to 1
DT, HISTORY = 0.01, 20  # of the sensors
EVERY, HORIZON = 4, 15  # the controller acts at every fourth sample, and looks so many of its own steps ahead
MASS, INERTIA, LAG, THRUST = 0.8, torch.tensor([0.005, 0.006, 0.01]), 0.06, 7.0
MIXER = torch.tensor([[-0.1, -0.1, 0.1, 0.1], [-0.1, 0.1, 0.1, -0.1], [-0.02, 0.02, -0.02, 0.02], [1, 1, 1, 1]])
MOTORS, HOVER, UP = torch.tensor([1.03, 0.98, 1.0, 0.97]), (MASS * 9.81 / 4 / THRUST) ** 0.5, torch.tensor([0, 0, 1.0])
NOISE = torch.tensor([0.003, 0.001, 0.01, 0.01]).repeat_interleave(3)  # rad, m, rad/s and m/s


def quadrotor(t, g, u, nominal=False):
    pose, velocity, speeds = g
    w, v = velocity.split(3, -1)
    torque, thrust = ((THRUST * speeds**2 * (1 if nominal else MOTORS)) @ MIXER.T).split([3, 1], -1)
    force = thrust * UP
    if not nominal:
        force = force - (torch.tensor([0.3, 0.3, 0.1]) + 0.08 * (v.square().sum(-1, keepdim=True) + 0.01).sqrt()) * v
        torque = torque + 0.008 * cross(v, UP.expand_as(v)) - 0.003 * w
    angular, linear = (torque - cross(w, INERTIA * w)) / INERTIA, force / MASS - 9.81 * pose[..., 2, :3] - cross(w, v)
    return torch.cat([velocity, angular, linear, (u - speeds) / LAG], -1)


TRUTH = DiscreteSystem(quadrotor, GROUP, DT, inputs=4)


def hovering(count):
    speeds = (HOVER / MOTORS.sqrt()).repeat(count, 1)
    return SE3().identity(count), torch.zeros(count, 6), speeds


def measure(g, noise=1.0):
    error = noise * NOISE * torch.randn(len(g[0]), 12)
    (rotation, position), (w, v) = SE3().parts(g[0] @ SE3().exp(error[:, :6])), (g[1] + error[:, 6:]).split(3, -1)
    return State(rotation, w, position, (rotation @ v.unsqueeze(-1)).squeeze(-1))


def stacked(states):
    return State(*map(torch.stack, zip(*states, strict=True)))


def past(states, inputs):
    return History(stacked(states[-HISTORY:]), DT * torch.arange(-HISTORY, 0), torch.stack(inputs[-HISTORY:]))


def record_flights(count, seconds):
    """A PD controller follows random waves."""
    g, states, inputs = hovering(count), [], []
    rates, phases = 0.8 + 1.4 * torch.rand(count, 3), 6.3 * torch.rand(count, 3)
    for k in range(round(seconds / DT)):
        states.append(now := measure(g))
        goal = min(k * DT / 2, 1) * torch.tensor([1.5, 1.5, 0.6]) * torch.sin(rates * k * DT + phases)
        wanted = (now.rotation.mT @ (4 * (goal - now.position) - 3 * now.velocity + 9.81 * UP).unsqueeze(-1))[..., 0]
        tilt = cross(UP.expand_as(wanted), wanted) / wanted.norm(dim=-1, keepdim=True)
        torque = INERTIA * (60 * tilt - 10 * UP * now.rotation[:, 1, :1] - 12 * now.angular_velocity)
        thrusts = torch.cat([torque, MASS * wanted[:, 2:]], -1) @ MIXER.inverse().T
        if k % 5 == 0:
            dither = 0.03 * torch.randn(count, 4)  # without it, the logs could hardly tell the motors apart
        inputs.append(((thrusts / THRUST).clamp(0).sqrt() + dither).clamp(0, 1))
        g = TRUTH.step(g, inputs[-1])
    parts, inputs, t = stacked(states).parts(), torch.stack(inputs), DT * torch.arange(len(states)).double()
    logs = [{name: x[:, i].double() for name, x in (parts | {"inputs": inputs}).items()} for i in range(count)]
    return [Trajectory(t=t, **log, input_names=("m1", "m2", "m3", "m4")) for log in logs]


def learn(flights, steps):
    model, windows = (
        QuadrotorModel(QuadrotorField, True, history=HISTORY, step=DT),
        Windows(flights, 30, history=HISTORY),
    )
    model.normalize(windows)  # identifies the physics. Training then fits the residual and the trim
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = windows.gather(torch.randint(len(windows), (64,)))
        found, true = model(batch.first, batch.t, batch.inputs, batch.history), batch.states
        errors = found.velocity - true.velocity, found.angular_velocity - true.angular_velocity
        optimizer.zero_grad()
        sum(error.norm(dim=-1).mean() for error in errors).backward()
        optimizer.step()
        schedule.step()
    return model


def step_responses(model, steps=30):
    """The true and the learned body velocity (steps, 4, 6) from hovering, with one motor's command raised by 0.02."""
    system, g = DiscreteModel(model, DT), hovering(4)
    level, u = measure(g, noise=0), g[2]
    plain = raised = system.start(level, u, past([level] * HISTORY, [u] * HISTORY))
    true, learned = [], []
    for _ in range(steps):
        g, raised = TRUTH.step(g, u + 0.02 * torch.eye(4)), system.step(raised, u + 0.02 * torch.eye(4))
        plain = system.step(plain, u)
        true.append(g[1])
        learned.append(raised[1] - plain[1])
    return torch.stack(true), torch.stack(learned)


def controller(system, source):
    """A function from the flat state and the path ahead to the motor commands."""
    print(system.export(source))
    library, name = source.with_suffix(".so"), source.stem
    subprocess.run(
        ["cc", "-O2", "-shared", "-fPIC", f"-D{name.upper()}_CASADI", source, "-o", library, "-lm"], check=True
    )
    step = casadi.external(f"{name}_casadi", str(library))

    n = step.size1_in("x")
    z, first, path = casadi.MX.sym("z", n + 4, HORIZON), casadi.MX.sym("first", n), casadi.MX.sym("path", 3, HORIZON)
    x, u = z[:n, :], z[n:, :]  # multiple shooting: each column holds a command and the state that it leads to
    gaps = casadi.vec(step.map(HORIZON)(casadi.horzcat(first, x[:, :-1]), u) - x)
    position, heading, rate = x[[3, 7, 11], :], x[4, :], x[16:19, :]  # as the header lays them out
    residuals = casadi.vec(casadi.vertcat(20 * (position - path), heading, 0.05 * rate, u - HOVER))
    z, given = casadi.vec(z), casadi.vertcat(first, casadi.vec(path))

    # The file has first derivatives, so IPOPT gets the Gauss–Newton Hessian of the cost.
    J, weight, multipliers = casadi.jacobian(residuals, z), casadi.MX.sym("weight"), casadi.MX.sym("m", gaps.numel())
    hessian = casadi.Function("hessian", [z, given, weight, multipliers], [casadi.triu(2 * weight * J.T @ J)])
    ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-3, "mu_init": 1e-4, "max_iter": 20}
    problem = {"x": z, "p": given, "f": casadi.sumsqr(residuals), "g": gaps}
    solver = casadi.nlpsol("mpc", "ipopt", problem, {"hess_lag": hessian, "ipopt": ipopt, "print_time": False})
    low, high = (np.tile([sign * np.inf] * n + [limit] * 4, HORIZON) for sign, limit in ((-1, 0), (1, 1)))
    plan = []

    def command(state, ahead):
        guess = [*plan[1:], plan[-1]] if plan else [[*state, *[HOVER] * 4]] * HORIZON
        found = solver(x0=np.ravel(guess), p=[*state, *ahead.ravel()], lbx=low, ubx=high, lbg=0, ubg=0)
        plan[:] = found["x"].full().reshape(HORIZON, -1)
        return torch.tensor(plan[0][None, n:], dtype=torch.float32)

    return command


def figure_of_eight(t):
    """Three metres long. It starts from rest, and after two seconds a lap takes five."""
    angle = 2 * np.pi / 5 * np.where(t < 2, t**2 / 4, t - 1)
    return np.stack([1.5 * np.sin(angle), 0.75 * np.sin(2 * angle), 0.2 * np.sin(angle)], -1)


def fly(command, start, seconds):
    """The true positions at each sample. `start` makes the model's state from the measurements."""
    g, positions = hovering(1), []
    states, inputs = [measure(g) for _ in range(HISTORY)], [g[2]] * HISTORY
    for k in range(round(seconds / DT)):
        now, u = measure(g), inputs[-1]
        if k % EVERY == 0:
            flat = torch.cat([x.flatten() for x in start(now, u, past(states, inputs), g[2])])
            u = command(flat.tolist(), figure_of_eight(DT * (k + EVERY * np.arange(1, HORIZON + 1))))
        positions.append(g[0][0, :3, 3].numpy())
        states.append(now)
        inputs.append(u)
        g = TRUTH.step(g, u)
    return np.array(positions)


def main(flights=12, steps=300, seconds=7):
    torch.manual_seed(0)
    model = learn(record_flights(flights, 10), steps)
    true, learned = step_responses(model)
    results = {"responses": float(((learned - true).norm(dim=0) / true.norm(dim=0)).max())}
    print(f"For each motor and axis, the step response is within {results['responses']:.1%} of the truth.")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for i, name in enumerate(["roll", "pitch", "yaw"]):
        left.plot(DT * np.arange(1, len(true) + 1), true[:, 0, i], f"C{i}", linewidth=4, alpha=0.3)
        left.plot(DT * np.arange(1, len(true) + 1), learned[:, 0, i], f"C{i}", linewidth=1, label=name)
    left.set(xlabel="time since a step in motor 1 (s)", ylabel="rate (rad/s)", title="True (thick) and learned (thin)")
    left.legend()

    system = DiscreteModel(model, EVERY * DT, step_size=2 * DT)
    nominal = DiscreteSystem(partial(quadrotor, nominal=True), GROUP, EVERY * DT, inputs=4, step_size=2 * DT)
    starts = {
        "learned": (system, lambda now, u, history, speeds: system.start(now, u, history)),
        "nominal": (nominal, lambda now, u, history, speeds: (*model.to_group(now), speeds)),
    }
    path = figure_of_eight(DT * np.arange(round(seconds / DT)))
    middle.plot(*path[:, :2].T, "0.8", linewidth=5)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, (plant, start) in starts.items():
            flown = fly(controller(plant, Path(folder, f"{name}.c")), start, seconds)
            results[name] = misses = np.linalg.norm(flown - path, axis=1)
            print(
                f"{name}: {100 * misses.mean():.1f} cm from the path on average, and {100 * misses.max():.1f} at most"
            )
            middle.plot(*flown[:, :2].T, linewidth=1)
            right.plot(DT * np.arange(len(misses)), 100 * misses, label=f"{name} model")
    middle.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title="The path and the flights")
    right.set(xlabel="time (s)", ylabel="distance from the path (cm)", ylim=(0, 7))
    right.legend()
    return results, figure


if __name__ == "__main__":
    main()[1].savefig("quadrotor_mpc.png")
