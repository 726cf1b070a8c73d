"""Training with Lightning. This package has what every run has, and `tasks` has what the runs do.

Its names are imported on first use, so that the commands that train nothing start without Lightning.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from liegrad.training.tasks.dynamics.datamodule import WindowDataModule
    from liegrad.training.tasks.dynamics.loss import GeodesicLoss
    from liegrad.training.tasks.dynamics.module import RolloutModule

__all__ = ["GeodesicLoss", "RolloutModule", "WindowDataModule"]
_HOMES = {"GeodesicLoss": "loss", "RolloutModule": "module", "WindowDataModule": "datamodule"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.tasks.dynamics.{_HOMES[name]}"), name)
