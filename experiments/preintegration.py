"""IMU preintegration with its gradient, beside PyPose's `IMUPreintegrator`.

    pip install -e ".[bench]" && python experiments/preintegration.py

Each side integrates the same float32 samples less a bias, and backpropagates a loss on the last state to that bias.
PyPose always returns the state after every step, so liegrad is timed both with that and with the last state alone. The
time is the process's CPU time for one call, on one thread: the median of several, after the calls that warm up.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial

import pypose
import torch
from torch import Tensor

from liegrad import SE23
from liegrad.identify import preintegrate

DT, GYROSCOPE_NOISE, ACCELEROMETER_NOISE = 0.005, 3.2e-3, 8e-2


def gradient(parts: tuple[Tensor, ...], bias: Tensor) -> Tensor:
    return torch.autograd.grad(sum((x - 1).square().sum() for x in parts), bias)[0]


def ours(samples: Tensor, bias: Tensor, covariance: bool, every_step: bool) -> Tensor:
    noise = {"gyroscope_noise": GYROSCOPE_NOISE, "accelerometer_noise": ACCELEROMETER_NOISE} if covariance else {}
    delta = preintegrate(*(samples - bias).split(3, -1), DT, every_step=every_step, **noise).delta
    return gradient(SE23().parts(delta[-1] if every_step else delta), bias)


def theirs(integrator: torch.nn.Module, dt: Tensor, samples: Tensor, bias: Tensor) -> Tensor:
    states = integrator(dt, *(samples - bias).split(3, -1))
    return gradient((states["rot"][:, -1].matrix(), states["vel"][:, -1], states["pos"][:, -1]), bias)


def seconds(function: Callable[[], Tensor], repeats: int) -> float:
    times = []
    for _ in range(3 + repeats):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return statistics.median(times[3:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--sizes", nargs="+", default=["1x200", "64x200", "256x200", "16x2000"], help="batch x steps")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print("| batch × steps | covariance | PyPose, ms | liegrad, ms | ratio | with every step, ms | ratio |")
    print("|---|---|---|---|---|---|---|")
    for size in options.sizes:
        batch, steps = map(int, size.split("x"))
        samples, bias = torch.randn(steps, batch, 6), torch.full((6,), 0.1, requires_grad=True)
        for covariance in (False, True):
            integrator = pypose.module.IMUPreintegrator(gravity=0.0, prop_cov=covariance, reset=True)
            by_batch = samples.transpose(0, 1).contiguous()
            peer = partial(theirs, integrator, torch.full((batch, steps, 1), DT), by_batch, bias)
            own = [partial(ours, samples, bias, covariance, every_step) for every_step in (False, True)]
            # PyPose holds the attitude fixed within a step, so the two differ by a term of first order in dt.
            assert (own[0]() - peer()).norm() < 0.02 * peer().norm(), "the two gradients disagree"
            slow, *fast = (1000 * seconds(function, options.repeats) for function in (peer, *own))
            cells = " | ".join(f"{x:.2f} | {slow / x:.1f}" for x in fast)
            print(f"| {batch} × {steps} | {'yes' if covariance else 'no'} | {slow:.1f} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
