"""A simulated IMU under motion capture, written as a sequence of EuRoC. The motion is a closed form."""

import numpy as np
from scipy.spatial.transform import Rotation

EPOCH = 1_500_000_000 * 10**9
TRUTH = {
    "gyroscope.scale": [1.05, 0.93, 0.98],
    "gyroscope.misalignment": [0.004, -0.002, 0.003],
    "gyroscope.bias": [0.03, -0.01, 0.02],
    "gyroscope.time_offset": 0.0123,
    "accelerometer.scale": [0.99, 1.02, 1.01],
    "accelerometer.misalignment": [-0.003, 0.001, 0.005],
    "accelerometer.bias": [-0.4, 0.2, 0.3],
    "accelerometer.time_offset": 0.0148,
    "lever_arm": [0.05, -0.02, 0.03],
    "tilt": [-0.002, 0.003],
}
GRAVITY = -9.81 * np.array([*TRUTH["tilt"], 1]) / np.linalg.norm([*TRUTH["tilt"], 1])
MOUNTING = Rotation.from_rotvec([1.2, -0.4, 2.0])


def motion(seed):
    """Functions of time for the attitude and the position."""
    random = np.random.default_rng(seed)
    rates, phases = random.uniform(0.5, 4, (2, 3, 3)), random.uniform(0, 6, (2, 3, 3))

    def waves(k, t):
        return np.sin(rates[k] * t[:, None, None] + phases[k]).sum(-1)

    return lambda t: Rotation.from_rotvec(0.4 * waves(0, t)), lambda t: 0.2 * waves(1, t)


def simulate(seed=0, seconds=12, noise=1.0, cubic=0.0):
    """The stamps and readings at 200 Hz, and the stamps and poses at 120 Hz, with a gap and correlated noise."""
    (attitude, place), random, h = motion(seed), np.random.default_rng([seed, 1]), 2e-4
    stamps = np.arange(200 * seconds) / 200

    def reading(sensor, true):
        a, b, c = TRUTH[f"{sensor}.misalignment"]
        matrix = MOUNTING.as_matrix() @ np.array([[1, c, b], [c, 1, a], [b, a, 1]])
        return np.linalg.solve(matrix, true.T).T * TRUTH[f"{sensor}.scale"] + TRUTH[f"{sensor}.bias"]

    t = stamps - TRUTH["gyroscope.time_offset"]
    spin = (attitude(t - h).inv() * attitude(t + h)).as_rotvec() / (2 * h)
    t = stamps - TRUTH["accelerometer.time_offset"]
    before, now, after = (place(s) + attitude(s).apply(TRUTH["lever_arm"]) for s in (t - h, t, t + h))
    force = attitude(t).inv().apply((before - 2 * now + after) / h**2 - GRAVITY)
    samples = np.hstack([reading("gyroscope", spin + cubic * spin**3), reading("accelerometer", force)])
    samples += noise * random.normal(size=samples.shape) * np.repeat([0.002, 0.03], 3)
    t = np.delete(0.002 + np.arange(120 * seconds - 6) / 120, slice(150, 190))
    errors = random.normal(size=(len(t) + 9, 6))
    errors = noise * sum(errors[k : k + len(t)] for k in range(10)) / 10**0.5
    turned = attitude(t) * Rotation.from_rotvec(0.001 * errors[:, :3])
    return stamps, samples, t, np.hstack([place(t) + 3e-4 * errors[:, 3:], turned.as_quat(scalar_first=True)])


def write_sequence(folder, stamps, samples, t, poses):
    names = {
        "imu0": "#timestamp [ns]," + ",".join(f"{kind}_RS_S_{axis}" for kind in "wa" for axis in "xyz"),
        "mocap0": "#timestamp [ns],p_RS_R_x,p_RS_R_y,p_RS_R_z,q_RS_w,q_RS_x,q_RS_y,q_RS_z",
    }
    for (name, header), times, values in zip(names.items(), (stamps, t), (samples, poses), strict=True):
        (folder / "mav0" / name).mkdir(parents=True, exist_ok=True)
        rows = (",".join(map(str, [EPOCH + round(s * 1e9), *row])) for s, row in zip(times, values, strict=True))
        (folder / "mav0" / name / "data.csv").write_text("\n".join([header, *rows, ""]))
    return folder
