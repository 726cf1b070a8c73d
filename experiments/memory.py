"""Peak memory and time of one gradient through a long solve, with only the end state as output.

    python -m experiments.memory

The eager back end, rk4, batch 256 and width 256. Each solve has a new process with one thread, and is timed in CPU
seconds. It takes about ten minutes, and needs Linux and 5 GiB of free memory.
"""

import multiprocessing
from time import process_time

import torch

from experiments.benchmark.in_torch import Field
from experiments.process_memory import peak_growth
from liegrad import SO3, Product, Rn, odeint

BATCH, WIDTH, STEP = 256, 256, 2**-10
SOLVES = [
    (1_000, {"adjoint": "autograd"}),
    (1_000, {}),
    (10_000, {}),
    (1_000, {"checkpoints": 100}),
    (10_000, {"checkpoints": 100}),
]


def measure(steps, options):
    torch.set_num_threads(1)
    torch.manual_seed(0)
    group, field = Product(SO3(), Rn(3)), Field(WIDTH)
    g0 = group.random(BATCH)

    def gradient(steps):
        rotation, omega = odeint(field, g0, [0, steps * STEP], group, step_size=STEP, backend="eager", **options)
        (rotation[-1, :, 2, 2].mean() + omega[-1].square().mean()).backward()

    gradient(2)  # loads the libraries
    start = process_time()
    return peak_growth(lambda: gradient(steps)), process_time() - start


if __name__ == "__main__":
    print("| steps | options | growth of peak memory, MiB | CPU seconds |\n|--:|---|--:|--:|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for steps, options in SOLVES:
            memory, seconds = pool.apply(measure, (steps, options))
            named = ", ".join(f"`{key}={value!r}`" for key, value in options.items())
            print(f"| {steps:,} | {named} | {memory:.0f} | {seconds:.1f} |", flush=True)
