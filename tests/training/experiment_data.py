"""The data that each experiment is given in the test suite.

To add an experiment, add an entry to EXPERIMENTS: a function that writes any files under the folder it is given,
and returns the overrides that point to them and make the run brief. `BRIEF` shortens any run of the default task.
"""

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from tests.training.imu_logs import simulate, write_sequence

BRIEF = ["epochs=2", "data.batches_per_epoch=2", "data.batch_size=6", "data.horizon=4"]
SMALL_SIMULATION = ["data.simulate.count=5", "data.simulate.samples=9"]
SMALL_FLOW = ["epochs=2", "data.batches_per_epoch=2", "data.batch_size=6", "solver.step_size=0.5"]
SMALL_FLOW += ["model.field.width=8", "model.field.depth=1", "task.likelihood_steps=0"]
SMALL_GAUGE = ["lattice.n=1", "lattice.size=5", "lattice.train_size=4", "epochs=2", "data.batches_per_epoch=2"]
SMALL_GAUGE += ["data.batch_size=6", "data.val_points=64", "data.test_points=256", "lattice.beta=0.5"]


def flight(seed=0, samples=80, uneven=False):
    """A smooth made-up motion at 100 Hz: the columns t, px.., qx.., vx.. (world), wx.. (body) and u1..u4."""
    random = np.random.default_rng(seed)
    t = (np.arange(samples) + (random.uniform(0, 0.3, samples) if uneven else 0)) / 100
    rate, phase, spin = random.uniform(2, 4, 3), random.uniform(0, 6, 3), random.normal(size=3)
    angle = rate * t[:, None] + phase
    rotation = Rotation.from_rotvec(random.normal(size=3) / 4) * Rotation.from_rotvec(t[:, None] * spin)
    blocks = {
        "t": t[:, None] + 1000,
        "px py pz": np.sin(angle) / 2 + [0, 0, 1],
        "qx qy qz qw": rotation.as_quat(),
        "vx vy vz": rate * np.cos(angle) / 2,
        "wx wy wz": np.tile(spin, (samples, 1)),
        "u1 u2 u3 u4": 1 + np.cos(5 * t[:, None] + random.uniform(0, 6, 4)) / 4,
    }
    return pd.DataFrame(np.hstack(list(blocks.values())), columns=" ".join(blocks).split())


def write_tum(path, seed=0, samples=120):
    """Poses alone, at uneven times."""
    poses = flight(seed, samples, uneven=True)[["t", "px", "py", "pz", "qx", "qy", "qz", "qw"]]
    poses.to_csv(path, sep=" ", header=False, index=False)
    return path


def nanobench(folder):
    names = {f"w{axis}": f"imu_gyro_{axis}" for axis in "xyz"} | {f"u{k}": f"motor_motor_m{k}" for k in range(1, 5)}
    for seed, split in enumerate(["train", "train", "train", "test"]):
        (folder / split).mkdir(exist_ok=True)
        table = flight(seed).rename(columns=names).assign(pwr_pm_vbat=3.9)
        table.to_csv(folder / split / f"flight{seed}.csv", index=False)
    return [*BRIEF, f"data.path={folder}"]


def nanodrone(folder):
    names = {f"p{axis}": axis for axis in "xyz"} | {f"u{k}": f"m{k}_rads" for k in range(1, 5)}
    runs = [("train", shape, run) for shape in ("square", "random", "chirp") for run in (1, 4)]
    for seed, (split, shape, run) in enumerate([*runs, ("test", "melon", 1), ("test", "melon", 2)]):
        (folder / split).mkdir(exist_ok=True)
        table = flight(seed, 20).rename(columns=names).assign(az_body=9.81)
        table.to_csv(folder / split / f"{shape}_20251017_run{run}.csv", index=False)
    return [*BRIEF, f"data.path={folder}"]


def quadrotor(seed=0, samples=150):
    """A flight under random commands, with a lag of 0.05 s, a thrust of 10 m/s² and torques of (80, 60, 8) rad/s²."""
    random, rotation, (p, v, w), speeds, rows = np.random.default_rng(seed), np.eye(3), np.zeros((3, 3)), np.ones(4), []
    mixer = np.array([[-1, -1, 1, 1], [-1, 1, 1, -1], [-1, 1, -1, 1], [1, 1, 1, 1]]) / 4
    for k, u in enumerate(np.repeat(1 + random.normal(0, 0.05, (samples // 3, 4)), 3, axis=0)):
        rows.append([k / 100, *p, *Rotation.from_matrix(rotation).as_quat(), *v, *w, *1500 * u])
        for h in [0.002] * 5:
            middle, speeds = (u + (speeds - u) * np.exp(-span / 0.05) for span in (h / 2, h))
            *torques, thrust = mixer @ middle**2
            w = w + h * np.array([80, 60, 8]) * torques
            rotation = rotation @ Rotation.from_rotvec(h * w).as_matrix()
            p, v = p + h * v, v + h * (10 * thrust * rotation[:, 2] - [0, 0, 9.81])
    columns = ["t", *"xyz", *(f"q{x}" for x in "xyzw"), *(f"{part}{x}" for part in "vw" for x in "xyz")]
    return pd.DataFrame(rows, columns=[*columns, *(f"m{k}_rads" for k in range(1, 5))])


def nanodrone_plant(folder):
    for seed, name in enumerate(["train/chirp_run1", "train/chirp_run4", "test/melon_run1"]):
        (folder / name).parent.mkdir(exist_ok=True)
        quadrotor(seed).to_csv(folder / f"{name}.csv", index=False)
    return [*BRIEF, f"data.path={folder}", "solver=euler"]


def pendulum(folder):
    for name, seeds in {"train": range(4), "test": range(4, 6)}.items():
        tables = [flight(seed, 7).assign(trajectory=seed) for seed in seeds]
        table = pd.concat(tables).rename(columns={"u1": "u"})
        matrices = Rotation.from_quat(table[["qx", "qy", "qz", "qw"]].to_numpy(copy=True)).as_matrix().reshape(-1, 9)
        table[[f"r{i}{j}" for i in "123" for j in "123"]] = matrices
        table.filter(regex=r"^(trajectory|t|r\d\d|w.|u)$").to_csv(folder / f"{name}.csv", index=False)
    return ["epochs=1", "optimizer.max_iter=2", "solver.order=2", f"data.path={folder}"]


def cube(folder):
    tosses = [flight(seed, 8).assign(trajectory=seed).drop(columns=["u1", "u2", "u3", "u4"]) for seed in range(4)]
    pd.concat(tosses).to_csv(folder / "tosses.csv", index=False)
    return ["epochs=1", "data.batches_per_epoch=2", "task.folds=2", f"data.path={folder}"]


def points(folder, *columns):
    numbers = np.random.default_rng(0).uniform(-80, 80, (20, len(columns)))
    pd.DataFrame(numbers, columns=columns).to_csv(folder / "points.csv", index=False)
    return [*SMALL_FLOW, f"data.path={folder / 'points.csv'}"]


EXPERIMENTS = {
    "identify": lambda folder: [
        f"data.path={write_tum(folder / 'walk.txt')}",
        "model.field._target_=tests.training.test_identify.Dragged",
        *("data.horizon=4", "identify.max_iterations=1", "solver=euler"),
    ],
    "imu": lambda folder: [
        f"data.path={write_sequence(folder, *simulate(seconds=3))}",
        *("task.residual_iterations=0", "solver=euler", "data.read.columns.position=null"),
    ],
    "cube": cube,
    "gauge": lambda folder: SMALL_GAUGE,
    "density": lambda folder: points(folder, "x", "y", "z"),
    "torsions": lambda folder: points(folder, "phi", "psi"),
    "earth": lambda folder: points(folder, "lat", "lon"),
    "orientations": lambda folder: [
        *SMALL_FLOW,
        "data.simulate.symmetry=C2",
        "data.simulate.train=20",
        "data.simulate.val=9",
        "data.simulate.test=9",
    ],
    "pendulum": pendulum,
    "heavy_top": lambda folder: ["epochs=1", "optimizer.max_iter=2", "data.horizon=2", *SMALL_SIMULATION],
    "attitude_control": lambda folder: ["task.intervals=3", "task.descent.max_iterations=2"],
    "initial_condition": lambda folder: ["task.intervals=3", "task.descent.max_iterations=2"],
    "rigid_body": lambda folder: [*BRIEF, *SMALL_SIMULATION],
    "recording": lambda folder: [*BRIEF, f"data.path={write_tum(folder / 'walk.txt')}"],
    "nanobench": nanobench,
    "nanobench_history": lambda folder: [*nanobench(folder), "data.history=3"],
    "nanodrone": nanodrone,
    "nanodrone_plant": nanodrone_plant,
    "many_body": lambda folder: [*BRIEF, *SMALL_SIMULATION, "data.simulate.train_count=5"],
}
