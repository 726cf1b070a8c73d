"""When a run saves and when it stops. Every checkpoint is taken at a point that Lightning itself resumes from."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor, nn

from liegrad.models.checkpoint import read_checkpoint
from liegrad.training.run import Run, write_atomically
from liegrad.training.signals import Stopped


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames. Lightning's own goes through the temp folder, perhaps on another disk."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        write_atomically(Path(path), lambda file: torch.save(checkpoint, file))


class Checkpoints(Checkpoint):
    """Writes best.ckpt after a validation with the lowest ``monitor``, and last.ckpt after each epoch and at a stop.

    A stop within an epoch waits for the optimiser's next step, and is saved as the middle of that epoch.

    Args:
        run: whose folder and signals these are.
        monitor: the name of a logged score.
        max_steps: ends the run. Given this option itself, Lightning counts an empty epoch at every resume.

    Attributes:
        best: the "score" and "step" of best.ckpt.
        validated: whether the present weights have been validated.
    """

    def __init__(self, run: Run, monitor: str, max_steps: float) -> None:
        self._run, self._monitor, self._max_steps = run, monitor, max_steps
        self.best: dict[str, Any] = {"score": math.inf}
        if run.resumed and run.best.exists():  # it may be later than last.ckpt, so it speaks for itself
            saved = read_checkpoint(run.best)["callbacks"][self.state_key]
            self.best = {"score": saved["score"], "step": saved.get("step", 0)}
        self.validated = False
        self._ending = self._end_postponed = self._within_epoch = False
        self._signal, self._step, self._saved_step = 0, 0, -1
        self._saved_weights: dict[str, Tensor] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._run.signals.install()  # the processes have met

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        state, self._step = checkpoint["callbacks"][self.state_key], checkpoint["global_step"]
        self.validated = state.get("validated", True)
        same_limits = checkpoint["liegrad"]["config"]["trainer"] == self._run.settings()["trainer"]
        if self._step >= self._max_steps or (state.get("ending") and same_limits):
            trainer.should_stop = True  # what a callback ended stays ended

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop |= self._max_steps == 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.signals.install()  # Lightning's handler of SIGTERM exits with 0, and can hang several processes

    on_sanity_check_start = on_validation_start = on_train_start

    def on_train_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._signal:  # no sooner, so that what follows the last step is done and saved. A run may also end then
            if self._run.main:
                self._run.signals.requeue_if_asked()
            trainer.strategy.barrier()  # SLURM may kill the job as soon as one of its tasks has exited
            raise Stopped(self._signal)
        self._ending = trainer.should_stop

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._within_epoch = batch_idx + 1 < trainer.num_training_batches
        if trainer.global_step == self._step:  # gradients are accumulating, and no checkpoint would hold them
            self._end_postponed |= trainer.should_stop
            trainer.should_stop = False
            return
        self._step, self.validated = trainer.global_step, False
        trainer.should_stop |= self._end_postponed or self._step >= self._max_steps
        self._signal = self._run.signals.received
        if trainer.world_size > 1:
            own = torch.tensor(self._signal, device=pl_module.device)
            self._signal = int(trainer.strategy.reduce(own, reduce_op="max"))
            self._run.signals.received = self._signal or self._run.signals.received
        self._save_if_stopping(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        self.validated = True
        if (score := float(trainer.callback_metrics[self._monitor])) < self.best["score"]:
            self.best = {"score": score, "step": trainer.global_step}
            self._save(trainer, self._run.best)
        if trainer.state.fn == "fit" and not self._ending:
            self._save_if_stopping(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._within_epoch or self._saved_step != trainer.global_step:
            self._save_last(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        weights, saved = _tensors(pl_module.state_dict()), self._saved_weights
        if saved and not all(torch.equal(value, saved[name]) for name, value in weights.items()):
            self.validated = False  # a callback has put in others, such as an average
            self._save_last(trainer)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self._saved_weights = _tensors(checkpoint["state_dict"])

    def state_dict(self) -> dict[str, Any]:
        return {**self.best, "validated": self.validated, "ending": self._ending}

    def _save_if_stopping(self, trainer: Trainer) -> None:
        if self._within_epoch and (self._signal or (trainer.should_stop and not self._ending)):
            self._save_last(trainer)

    def _save_last(self, trainer: Trainer) -> None:
        self._ending, self._saved_step = trainer.should_stop, trainer.global_step
        if self.best["score"] == math.inf:  # until a validation, the best is the last
            self.best["step"] = trainer.global_step
            self._save(trainer, self._run.best)
        self._save(trainer, self._run.last)

    def _save(self, trainer: Trainer, path: Path) -> None:
        if not weights_are_finite(trainer.lightning_module):
            raise FloatingPointError("The last step left no usable model.")
        if self._run.main:
            self._run.flush()  # so that no curve has a hole before the step that a resume starts from
        trainer.save_checkpoint(path, weights_only=False)


def weights_are_finite(module: nn.Module) -> bool:
    """Whether every parameter is finite."""
    return all(parameter.isfinite().all() for parameter in module.parameters())


def _tensors(state: Mapping[str, Any]) -> dict[str, Tensor]:
    return {name: value.detach().to("cpu", copy=True) for name, value in state.items() if isinstance(value, Tensor)}
