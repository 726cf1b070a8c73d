"""The files of `liegrad predict --samples`: every sample, and the quantiles of each component."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from liegrad.data import Trajectory
from liegrad.data.windows import State
from liegrad.training.run import write_atomically
from liegrad.training.tasks.dynamics.forecasts import offsets, parts_of

_PERCENTS = (5, 25, 50, 75, 95)
_PREFIXES = {"position": "", "velocity": "v", "rotation": "turn_", "angular_velocity": "w"}


def sample_paths(output: Path) -> tuple[Path, Path]:
    """Where the samples and their quantiles go."""
    return output.with_suffix(".samples.csv"), output.with_suffix(".quantiles.csv")


def named_samples(samples: Sequence[Sequence[Trajectory]]) -> list[Trajectory]:
    """Each of ``samples`` has a draw for every piece of the data."""
    return [
        dataclasses.replace(one, name=f"{one.name}:sample{k + 1}") for k, draw in enumerate(samples) for one in draw
    ]


def write_quantiles(path: Path, predictions: Sequence[Trajectory], samples: Sequence[Sequence[Trajectory]]) -> None:
    """A rotation's are those of the turn from the prediction without noise. A sample that diverged is left out."""
    tables: list[pd.DataFrame] = []
    for prediction, draws in zip(predictions, zip(*samples, strict=True), strict=True):
        centre = State(*(getattr(prediction, name) for name in State._fields))
        drawn = State(**{name: torch.stack([getattr(one, name) for one in draws]) for name in centre.parts()})
        found = offsets(drawn, centre).numpy()
        rows = np.isfinite(found).any(0).all((1, 2))
        quantiles: Any = np.nanquantile if np.isnan(found).any() else np.quantile  # the first is far slower
        levels = quantiles(found[:, rows], np.array(_PERCENTS) / 100, 0, method="weibull")
        stamps = prediction.stamps_ns[torch.from_numpy(rows)].tolist()
        times = [f"{'-' * (x < 0)}{abs(x) // 10**9}.{abs(x) % 10**9:09d}" for x in stamps]
        columns = {"piece": len(tables) + 1, "time_s": times}
        for i, name in enumerate(parts_of(centre)):
            own = levels[:, :, i] + (0 if name == "rotation" else getattr(centre, name).numpy()[rows])
            for axis, letter in enumerate("xyz"):
                columns |= {f"{_PREFIXES[name]}{letter}_q{p:02}": own[k, :, axis] for k, p in enumerate(_PERCENTS)}
        tables.append(pd.DataFrame(columns))
    write_atomically(path, lambda file: pd.concat(tables).to_csv(file, index=False, lineterminator="\n"))
