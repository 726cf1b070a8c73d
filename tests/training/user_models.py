"""Models and tasks as users would write them, outside the package."""

import signal

import torch
from lightning.pytorch import Callback, LightningDataModule
from lightning.pytorch.callbacks import GradientAccumulationScheduler
from matplotlib.figure import Figure
from torch import nn

from liegrad import SO3
from liegrad.data.windows import State
from liegrad.training.loop import train
from liegrad.training.task_module import TaskModule


class MatrixEuler(nn.Module):
    """A plain neural ODE on the matrix entries, which leaves the group. It draws random numbers in training."""

    def __init__(self, dropout=0.0, compiled=False):
        super().__init__()
        network = nn.Sequential(nn.Linear(12, 8), nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, 12))
        self.network = torch.compile(network, backend="eager") if compiled else network

    def forward(self, first, t, inputs):
        path = [torch.cat([first.rotation.flatten(-2), first.angular_velocity], -1)]
        for step in t.diff():
            path.append(path[-1] + step * self.network(path[-1]))
        entries, spin = torch.stack(path).split([9, 3], -1)
        return State(entries.unflatten(-1, (3, 3)), spin)


class Doomed(MatrixEuler):
    """Goes wrong in its third training step, in the value or only in the gradient."""

    def __init__(self, where):
        super().__init__()
        self.where, self.calls = where, 0

    def forward(self, first, t, inputs):
        states = super().forward(first, t, inputs)
        self.calls += self.training
        if self.calls == 3 and self.where == "value":
            return states._replace(angular_velocity=states.angular_velocity * torch.nan)
        if self.calls == 3:
            states.rotation.register_hook(lambda gradient: gradient * torch.nan)
        return states


class EnergyField(nn.Module):
    """A torque that is the gradient of a potential, whose last bias therefore gets no gradient."""

    def __init__(self, group):
        super().__init__()
        self.potential = nn.Sequential(nn.Linear(9, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, t, g):
        rotation, spin = g
        with torch.enable_grad():
            rotation = rotation if rotation.requires_grad else rotation.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.potential(rotation.flatten(-2)).sum(), rotation, create_graph=True)
        return torch.cat([spin, -SO3().covector(rotation, slope)], -1)


class TwoSolves(nn.Module):
    """The mean of two models' angular velocities."""

    def __init__(self, one, other):
        super().__init__()
        self.one, self.other = one, other

    def forward(self, first, t, inputs):
        one, other = self.one(first, t, inputs), self.other(first, t, inputs)
        return State(one.rotation, (one.angular_velocity + other.angular_velocity) / 2)


def count_windows(model, windows):
    figure = Figure(figsize=(1, 1))
    return {"windows": float(len(windows)), "picture": figure}


def halve(run, start):
    for step in range(3):
        run.writer.add_scalar("cost", start / 2**step, step)
    return {"cost": start / 4}


class SignalInSecondProcess(Callback):
    """The process of rank 1 gets SIGTERM in the third step."""

    def on_before_backward(self, trainer, module, loss):
        if trainer.global_rank == 1 and trainer.global_step == 2:
            signal.raise_signal(signal.SIGTERM)


class Doubling(TaskModule):
    """Learns y = 2 x from samples that it draws itself, as a density trained on an energy would."""

    def error(self):
        x = torch.randn(16, 1)
        return (self.model(x) - 2 * x).square().mean()

    def training_step(self, batch, index):
        return self.objective(self.error(), 16)

    def validation_step(self, batch, index):
        self.log_scores({"val/loss": self.error().item()})


class Ticks(LightningDataModule):
    def train_dataloader(self):
        return range(5)

    def val_dataloader(self):
        return range(1)


def doubling(run):
    module = Doubling(nn.Linear(1, 1))
    return train(run, module, Ticks()) | {"val": {"loss": module.error().item()}}


class Accumulating(GradientAccumulationScheduler):
    def __init__(self):
        super().__init__({1: 3})


class OutOfTime(Callback):
    """Asks once for the end, in the first batch."""

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        trainer.should_stop |= index == 0


class Pulsing(nn.Module):
    """A torque that depends on the time since the start."""

    def __init__(self, group, inputs=0):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(3))

    def forward(self, t, g):
        return torch.cat([g[1], self.gain * torch.cos(5 * t)[..., None] - g[1]], -1)


class Forgetful(Pulsing):
    """A model whose steps depend on the first state, which is in no later one."""

    def __init__(self):
        super().__init__(None)

    def forward(self, first, t, inputs):
        spin = first.angular_velocity + self.gain * t[:, None, None] ** 2
        return State(first.rotation.expand(t.shape[0], -1, -1, -1), spin)
