"""Learning-rate schedules: a factor as a function of the share of the planned steps that is done."""

import math
from dataclasses import dataclass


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
