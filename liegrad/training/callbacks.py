"""What goes on around the training loop of any task: seeds, the logger and the progress bar."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger
from tqdm import tqdm

from liegrad.training.run import Run

_LOSSES = {"train/loss": "1_loss/training", "val/loss": "1_loss/validation"}
_ERRORS = "2_error"


class Seeds(Callback):
    """Seeds torch from the place in the run before each batch and validation, so that a resume draws the same."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self._reseed(trainer, batch_idx + 1)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._reseed(trainer, 0)

    def _reseed(self, trainer: Trainer, batch: int) -> None:
        place = np.random.SeedSequence([self._seed, trainer.global_step, batch, trainer.global_rank])
        on_cpu = trainer.strategy.root_device.type == "cpu"  # seeding every kind of device is slow
        (torch.default_generator.manual_seed if on_cpu else torch.manual_seed)(int(place.generate_state(1)[0]))


class RunLogger(Logger):
    """Writes what is logged to the run's TensorBoard, against the number of steps taken.

    TensorBoard sorts its groups by name, and draws lines together only if they are of different runs. So the losses
    and val/error/* are also copied to groups that sort first, and each baseline becomes a run of its own there.

    Args:
        run: where to write.
        baselines: by the word that stands for "error" in a baseline's tags, the name of its line.
        results: the tags that the HParams table shows.
    """

    trainer: Trainer

    def __init__(self, run: Run, baselines: Mapping[str, str], results: list[str]) -> None:
        super().__init__()
        self._run, self._baselines, self._results = run, baselines, results
        self._begun = False
        same_data = not any(key.startswith(("data", "experiment")) for key in run.swept)
        self._shows_baselines = not (run.swept and same_data) or run.path.name == "0"  # once for a whole sweep

    name = version = ""  # so a user's ModelCheckpoint writes into the run's checkpoints/

    @property
    def save_dir(self) -> str:
        return str(self._run.path)

    log_dir = save_dir

    @property
    def experiment(self) -> Any:
        """The `SummaryWriter`, once it is used. Lightning asks for this before a run is known to work."""
        return _LazyWriter(self._run)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The run's config stands in for the module's own."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if not self._run.main:
            return
        if not self._begun:  # only now: a run that fails in its first step leaves nothing behind
            self._run.log_hyperparameters(self._results)
            self._begun = True
        for tag, value in metrics.items():
            for line, chart in self._places(tag):
                self._run.writer_of(line).add_scalar(chart, value, self.trainer.global_step)

    def _places(self, tag: str) -> list[tuple[str, str]]:
        split, kind, part, *_ = *tag.split("/", 2), "", ""
        if split == "val" and kind in self._baselines:
            return [(self._baselines[kind], f"{_ERRORS}/{part}")] if self._shows_baselines else []
        if split == "val" and kind == "error":
            return [("", tag), ("", f"{_ERRORS}/{part}")]
        return [] if tag == "epoch" else [("", chart) for chart in (tag, _LOSSES.get(tag)) if chart]


class _LazyWriter:
    def __init__(self, run: Run) -> None:
        self._run = run

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._run.writer, name) if self._run.main else lambda *_, **__: None


class Progress(ProgressBar):
    """One bar for the whole run, of at most ``max_steps``."""

    def __init__(self, max_steps: float) -> None:
        super().__init__()
        self._max_steps = max_steps

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = min(trainer.estimated_stepping_batches, self._max_steps)
        self._bar = tqdm(
            total=total if 0 < total < 2**31 else None,
            initial=trainer.global_step,
            unit="step",
            dynamic_ncols=True,
            mininterval=0.2 if sys.stderr.isatty() else 10,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        losses = [f"{name} {value:.3g}" for name, value in trainer.progress_bar_metrics.items()]
        self._bar.set_postfix_str(", ".join([f"epoch {trainer.current_epoch + 1}", *losses]), refresh=False)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    on_exception = on_train_end

    def disable(self) -> None:
        """Lightning calls this in the other processes, where the bar is off already."""
