"""What a run on trajectories adds to TensorBoard: figures of a few rollouts, and their equivariance."""

from collections.abc import Mapping
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn

from liegrad.data.windows import Batch, State, Windows
from liegrad.training.run import Run
from liegrad.training.tasks.dynamics import plots
from liegrad.training.tasks.dynamics.module import RolloutModule
from liegrad.training.tasks.dynamics.scores import equivariance_error, rollouts_of

_FIGURE_WINDOWS = 3


class Dashboard(Callback):
    """Logs the equivariance error at each validation, and draws figures of ``windows`` every few epochs."""

    def __init__(self, run: Run, windows: Windows, figures_every: int | None) -> None:
        if figures_every is not None and not (isinstance(figures_every, int) and figures_every >= 0):
            raise ValueError(f"figures_every must be a whole number of epochs, 0 or more, got {figures_every!r}.")
        self._run, self._windows, self._figures_every = run, windows, figures_every
        self._drawn = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._drawn = trainer.current_epoch

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int, *_: Any
    ) -> None:
        if batch_idx == 0:  # now, since a callback may have put in averaged weights for the batches alone
            with torch.inference_mode(False):
                self._probe = probe(pl_module.model, self._windows, pl_module.device)  # type: ignore[arg-type]
                self._asymmetry = equivariance_error(pl_module.model, self._probe[1])  # type: ignore[arg-type]

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        cast(RolloutModule, pl_module).log_scores({"diagnostics/equivariance_error": self._asymmetry})

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        every, epoch = self._figures_every, trainer.current_epoch + 1
        if every and epoch // every > self._drawn // every and self._run.main and not trainer.sanity_checking:
            self._drawn = epoch
            log_figures(self._run, "val", *self._probe, cast(RolloutModule, pl_module).scores, trainer.global_step)


@torch.no_grad()
def probe(model: nn.Module, windows: Windows, device: torch.device | str = "cpu") -> tuple[State, Batch]:
    """The rollouts of a few evenly spaced windows, and the windows. One that diverges is NaN, and is not drawn."""
    batch = windows.gather(windows.spread(_FIGURE_WINDOWS)).to(device)
    return rollouts_of(model, batch).states, batch


def log_figures(run: Run, prefix: str, predicted: State, batch: Batch, scores: Mapping[str, Any], step: int) -> None:
    """Write the figures of some rollouts, of their paths in space, and of error against horizon."""
    run.log_figure(f"{prefix}/rollouts", plots.rollout_figure(predicted, batch), step)
    if batch.states.position is not None:
        run.log_figure(f"{prefix}/paths", plots.path_figure(predicted, batch), step)
    run.log_figure(f"{prefix}/error_by_step", plots.horizon_figure(scores, len(scores["error"]) // 2), step)
