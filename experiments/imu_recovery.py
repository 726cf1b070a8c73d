"""How often the 95% intervals of `experiment=imu` hold the constants of a simulated IMU.

    python -m experiments.imu_recovery [--sets 20]

Each set is one recording of 30 s: the test suite's sensor, with a motion and noise of its own.
"""

import argparse
import tempfile
from pathlib import Path

import torch

from liegrad.data.imu import read_imu
from liegrad.models.imu import ImuModel
from liegrad.solve.backends.cache import lowering_at_once
from liegrad.training.constants import kept_warnings
from liegrad.training.tasks.imu import calibration, guess
from tests.training.imu_logs import TRUTH, simulate, write_sequence


def trial(seed: int) -> dict[str, torch.Tensor]:
    """The misses of each constant, in standard errors."""
    with tempfile.TemporaryDirectory() as folder:
        logs = read_imu(write_sequence(Path(folder), *simulate(seed, 30)), {})
    model = ImuModel().double()
    guess.begin(model, logs, 0.1)
    windows = {"gyroscope": 7.0, "accelerometer": 2.0}
    found = calibration.joined([calibration.calibrate(model, name, logs, x)[0] for name, x in windows.items()])
    return {name: ((found.values[name] - torch.tensor(x)) / found.errors[name]).flatten() for name, x in TRUTH.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=20)
    with kept_warnings(), lowering_at_once():
        trials = [trial(seed) for seed in range(parser.parse_args().sets)]
    misses = {name: torch.cat([one[name] for one in trials]).abs() for name in TRUTH}
    for name, x in {**misses, "all": torch.cat(list(misses.values()))}.items():
        print(f"{name:28} held {int((x <= 1.96).sum())} of {len(x)}, and the largest miss is {x.max():.1f} errors")


if __name__ == "__main__":
    main()
