"""Learning-rate schedules: a factor as a function of the share of the planned steps that is done."""

import math


def cosine(progress: float, warmup: float = 0.02, final: float = 0.01) -> float:
    """Rises from ``final`` to 1 over the first ``warmup`` of the run, falls back along a cosine, and stays there."""
    if progress < warmup:
        return final + (1 - final) * progress / warmup
    done = 1.0 if progress >= 1 else (progress - warmup) / (1 - warmup)
    return final + (1 - final) * (1 + math.cos(math.pi * done)) / 2
