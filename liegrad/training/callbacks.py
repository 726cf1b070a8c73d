"""What happens around the training loop: checkpoints, TensorBoard and the progress bar."""

import math
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import nn
from tqdm import tqdm

from liegrad.data.windows import Windows
from liegrad.training.run import Run, flatten, write_atomically
from liegrad.training.tasks.dynamics import plots
from liegrad.training.tasks.dynamics.module import RolloutModule
from liegrad.training.tasks.dynamics.scores import equivariance_error, roll_out

_FIGURE_WINDOWS = 3
_SCALARS = ("loss", "error", "group_defect", "equivariance_error")


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames. Lightning's own goes through the temp folder, perhaps on another disk."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        write_atomically(Path(path), lambda file: torch.save(checkpoint, file))


class Checkpoints(Checkpoint):
    """After each epoch, writes last.ckpt, and before it best.ckpt if the validation score ``monitor`` is the lowest."""

    def __init__(self, run: Run, monitor: str, parts: Iterable[str]) -> None:
        if monitor not in (choices := ["loss", *(f"error/{part}" for part in parts)]):
            raise ValueError(f"Unknown monitor {monitor!r}. Choose one of {', '.join(choices)}.")
        self._run, self._monitor = run, monitor
        self.best: dict[str, Any] = {"score": math.inf}

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not weights_are_finite(pl_module):
            raise FloatingPointError("The last step of an epoch left no usable model.")
        if self._run.main:
            self._run.writer.flush()  # so that no curve has a hole before the step that a resume starts from
        module = cast(RolloutModule, pl_module)
        scores, module.scores = dict(flatten(module.scores, "/")), {}
        score = scores.get(self._monitor, math.inf)
        if score < self.best["score"] or self.best["score"] == math.inf:  # until a validation, the best is the last
            self.best = {"score": score, "epoch": trainer.current_epoch + 1, "step": trainer.global_step}
            trainer.save_checkpoint(self._run.path / "checkpoints" / "best.ckpt", weights_only=False)
        trainer.save_checkpoint(self._run.path / "checkpoints" / "last.ckpt", weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        # Describe the loop as about to begin an epoch. As Lightning describes it, a resume under max_steps loses one.
        loop = checkpoint["loops"]["fit_loop"]
        epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
        finished = epochs["current"]["processed"] - (batches["current"]["ready"] < trainer.num_training_batches)
        for scope in ("total", "current"):
            epochs[scope] = dict.fromkeys(epochs[scope], finished)
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)

    def state_dict(self) -> dict[str, Any]:
        return dict(self.best)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = dict(state_dict)


class Dashboard(Callback):
    """Writes scalars and figures to the run's TensorBoard, and the scalars to any loggers of the trainer too."""

    def __init__(self, run: Run, windows: Mapping[str, Windows], figures_every: int) -> None:
        if figures_every is not None and not (isinstance(figures_every, int) and figures_every >= 0):
            raise ValueError(f"figures_every must be a whole number of epochs, 0 or more, got {figures_every!r}.")
        self._run, self._windows, self._figures_every = run, windows["val"], figures_every
        scored, parts = sorted(windows.keys() - {"train"}), self._windows.states.parts()
        errors = [f"with_best/{split}/error/{part}" for split in scored for part in parts]
        self._results = ["with_best/val/loss", *errors]
        self._begun = False

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if self._run.main and not self._begun:  # only now: a run that fails in its first step leaves nothing behind
            self._run.log_hyperparameters(self._results)
            self._begun = True
        every = cast(Any, trainer).log_every_n_steps
        if self._run.main and every and trainer.global_step % every == 0:
            rate = trainer.optimizers[0].param_groups[0]["lr"]
            self._write(trainer, "train", {"loss": pl_module.last_loss, "learning_rate": rate})

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking or not self._run.main:
            return
        module = cast(RolloutModule, pl_module)
        probe = self._windows.gather(self._windows.spread(_FIGURE_WINDOWS)).to(module.device)
        scores = module.scores | {"equivariance_error": equivariance_error(module.model, probe)}
        self._write(trainer, "val", {key: scores[key] for key in _SCALARS})
        if self._figures_every and (trainer.current_epoch + 1) % self._figures_every == 0:
            log_figures(self._run, "val", module.model, self._windows, scores, trainer.global_step, module.device)

    def _write(self, trainer: Trainer, split: str, values: Mapping[str, Any]) -> None:
        scalars = log_scalars(self._run, split, values, trainer.global_step)
        for logger in trainer.loggers:
            logger.log_metrics(scalars, trainer.global_step)


class Progress(ProgressBar):
    """One bar for the whole run."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = trainer.estimated_stepping_batches
        self._bar = tqdm(
            total=total if 0 < total < math.inf else None,
            initial=trainer.global_step,
            unit="step",
            dynamic_ncols=True,
            mininterval=0.2 if sys.stderr.isatty() else 10,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._bar.update(trainer.global_step - self._bar.n)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            module = cast(RolloutModule, pl_module)
            losses = f"loss {module.last_loss:.3g}, val {module.scores['loss']:.3g}"
            self._bar.set_postfix_str(f"epoch {trainer.current_epoch + 1}, {losses}", refresh=False)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    on_exception = on_train_end

    def disable(self) -> None:
        """Lightning calls this in the other processes, where the bar is off already."""


def log_scalars(run: Run, prefix: str, values: Mapping[str, Any], step: int) -> dict[str, float]:
    """Write the floats among nested ``values`` to TensorBoard, and return them by tag."""
    scalars = {tag: value for tag, value in flatten({prefix: values}, "/") if isinstance(value, float)}
    for tag, value in scalars.items():
        run.writer.add_scalar(tag, value, step)
    return scalars


@torch.no_grad()
def log_figures(
    run: Run,
    split: str,
    model: nn.Module,
    windows: Windows,
    scores: Mapping[str, Any],
    step: int,
    device: torch.device | str = "cpu",
) -> None:
    """Write the figures of a few rollouts and of error against horizon to TensorBoard."""
    batch = windows.gather(windows.spread(_FIGURE_WINDOWS)).to(device)
    run.log_figure(f"{split}/rollouts", plots.rollout_figure(roll_out(model, batch), batch), step)
    run.log_figure(f"{split}/error_by_step", plots.horizon_figure(scores), step)


def weights_are_finite(module: nn.Module) -> bool:
    """Whether every parameter is finite."""
    return all(parameter.isfinite().all() for parameter in module.parameters())
