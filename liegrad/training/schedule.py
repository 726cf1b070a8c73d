"""Learning-rate schedules: a factor as a function of the share of the planned steps that is done."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler


@dataclass(frozen=True)
class Cosine:
    """Rises from ``final`` to 1 over the first ``warmup`` of the run, falls back along a cosine, and stays there."""

    warmup: float = 0.02
    final: float = 0.01

    def __call__(self, progress: float) -> float:
        if progress < self.warmup:
            return self.final + (1 - self.final) * progress / self.warmup
        done = 1.0 if progress >= 1 else (progress - self.warmup) / (1 - self.warmup)
        return self.final + (1 - self.final) * (1 + math.cos(math.pi * done)) / 2


class Scheduler(LRScheduler):
    """Follows ``schedule`` over ``steps`` steps. None is a constant rate.

    Its only state is the number of steps taken, so a resumed run may change the rate, the schedule and its length.
    """

    def __init__(self, optimizer: Optimizer, schedule: Callable[[float], float] | None, steps: float) -> None:
        self._schedule, self._steps = schedule, steps
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        factor = 1.0 if self._schedule is None else self._schedule(self.last_epoch / self._steps)
        return [rate * factor for rate in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.last_epoch = state_dict["last_epoch"]
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate  # the optimiser's own state has just put back the rate of the earlier settings
