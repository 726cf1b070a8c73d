"""A whole nanobench training step against its solve alone.

    OMP_NUM_THREADS=1 python experiments/training_step.py data.path=DIR [more overrides]

It runs the real experiment for five epochs. A step is the CPU time from one start of a batch to the next:
gathering windows, the solve, the loss, the optimiser, logging, the progress bar and Lightning's loop. After every
fourth step, and off that clock, `odeint` and its backward are timed alone on the same batch.
"""

import sys
import tempfile
from statistics import mean, median
from time import process_time

import torch
from lightning.pytorch import Callback

from liegrad import odeint
from liegrad.cli import main


class Stopwatch(Callback):
    def __init__(self):
        self.steps, self.solves, self.epoch_ends = [], [], []
        self.began = None

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.current_epoch > 0:  # the first epoch compiles and warms up
            if self.began is not None:
                (self.steps if index else self.epoch_ends).append(process_time() - self.began)
            if index % 4 == 0:
                self.solves.append(time_solve(module.model, batch))
            self.began = process_time()

    def on_train_end(self, trainer, module):
        step, solve = median(self.steps), median(self.solves)
        print(f"\n{torch.get_num_threads()} threads, {len(self.steps)} steps, {len(self.solves)} solves")
        print(f"solve, forward and backward: median {1e3 * solve:.2f} ms, mean {1e3 * mean(self.solves):.2f} ms")
        print(f"training step:               median {1e3 * step:.2f} ms, mean {1e3 * mean(self.steps):.2f} ms")
        print(f"ratio: of medians {step / solve:.2f}, of means {mean(self.steps) / mean(self.solves):.2f}")
        print(f"validation and checkpoints:  {1e3 * (median(self.epoch_ends) - step):.0f} ms an epoch")


def time_solve(model, batch):
    start, parameters = model.to_group(batch.first), list(model.parameters())
    cotangents = [torch.ones(len(batch.t), *part.shape) for part in start]
    began = process_time()
    states = odeint(model.field, start, batch.t, group=model.group, controls=batch.inputs, **model.solver)
    torch.autograd.grad(states, parameters, cotangents)
    return process_time() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        settings = ["experiment=nanobench", "solver.backend=fused", "trainer.max_epochs=5", "test=false"]
        stopwatch = "+trainer.callbacks=[{_target_:__main__.Stopwatch}]"
        sys.exit(main(["train", *settings, stopwatch, f"run_dir={folder}", *sys.argv[1:]]))
