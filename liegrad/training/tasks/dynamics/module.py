"""The Lightning module that fits any model of physical states to windows."""

import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.data.windows import Batch, State
from liegrad.recipes import build, describe
from liegrad.solve import SolverError
from liegrad.training.checkpoints import weights_are_finite
from liegrad.training.task_module import MakeOptimizer, MakeScheduler, TaskModule
from liegrad.training.tasks.dynamics.datamodule import WindowDataModule
from liegrad.training.tasks.dynamics.divergence import Rollouts, surviving_rollouts
from liegrad.training.tasks.dynamics.loss import GeodesicLoss
from liegrad.training.tasks.dynamics.scores import Tally, roll_out, with_failures

_ERRORS = ("error", "baseline", "constant_velocity")
_MOST_FAILURES_IN_A_ROW = 5  # of whole batches, so that even a batch of one window may diverge


class RolloutModule(TaskModule):
    """Rolls ``model`` out from the first state of each window, and descends ``loss`` against the recorded states.

    It logs train/loss and train/learning_rate. Under val/ and test/ it logs the loss, and for each part of the state
    the last step's error beside those of the baselines. A rollout that diverges is counted, is scored as a failure,
    and gives no gradient.

    Args:
        model: ``model(first, t, inputs) -> State``.
        loss: ``loss(predicted, truth)``, a mean over the windows. None: `GeodesicLoss`.
        optimizer: called with the parameters. None: AdamW at the rate 0.003, without decay.
        scheduler: called with the optimiser. It returns a scheduler, which steps after each epoch, or Lightning's
            dict with the keys "scheduler", "interval" and so on. None: a constant rate.

    Attributes:
        scores: `Tally.means` of the last validation or test, over all processes.
        diverged: how many training rollouts have diverged so far, over all processes.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: nn.Module | None = None,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
    ) -> None:
        super().__init__(model, optimizer, scheduler)
        self.loss = GeodesicLoss() if loss is None else loss
        self.scores: dict[str, Any] = {}
        self.diverged = self._failures_in_a_row = 0
        self._warned = False
        self._tally = Tally()
        self._data_config: dict[str, Any] = {}
        self._step: float | None = None

    @torch.no_grad()
    def normalize(self, data: WindowDataModule) -> None:
        """Let a new model and the loss take their units from the training windows. A trained model has its own."""
        for part in (self.model, self.loss):
            if normalize := getattr(part, "normalize", None):
                normalize(data.windows["train"])

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit" and isinstance(data := self.trainer.datamodule, WindowDataModule):  # type: ignore[attr-defined]
            self._data_config = {"data": {"read": {}, "horizon": data.horizon}, "layout": data.layout}
            self._step = data.windows["train"].step

    def forward(self, batch: Batch) -> State:
        if not torch.is_inference_mode_enabled():
            return roll_out(self.model, batch)
        # A field may call autograd.grad, which inference mode and the tensors made in it rule out.
        with torch.inference_mode(False), torch.no_grad():
            return roll_out(self.model, batch.map(torch.clone))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        rollouts = self._rollouts(batch)
        loss = self.loss(with_failures(rollouts, batch), batch.states)
        if rollouts.failures == batch.size:  # the optimiser, and the other processes, still expect a gradient
            loss = loss + 0 * sum(weight.sum().real for weight in self.parameters() if weight.requires_grad)
        self._count_failures(rollouts, batch)
        return self.objective(loss, batch.size, lambda: _why_not_finite(batch))

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        if batch.size:
            tally = Tally.of(self._rollouts(batch), batch, self.loss)
            if not math.isfinite(tally.loss):
                raise FloatingPointError(f"The loss on held-out data is {tally.loss}: {_why_not_finite(batch)}.")
            self._tally += tally

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Batch, batch_idx: int) -> State:
        rollouts = self._rollouts(batch)
        if rollouts.failures:
            message = f"{rollouts.failures} of {batch.size} rollouts diverged, and are NaN. {rollouts.cause}"
            warnings.warn(message, stacklevel=1)
        return rollouts.states

    def on_validation_epoch_end(self) -> None:
        self._conclude("val")
        self.log_scores(
            {
                "diagnostics/group_defect": self.scores["group_defect"],
                "diagnostics/diverged_in_training": float(self.diverged),
            }
        )

    def on_test_epoch_end(self) -> None:
        self._conclude("test")

    def description(self) -> dict[str, Any]:
        return super().description() | {"loss": describe(self.loss)} | self._data_config

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["liegrad"]["step"] = self._step
        checkpoint["liegrad"]["diverged"] = self.diverged
        if isinstance(self.loss, GeodesicLoss):
            checkpoint["liegrad"]["loss_scales"] = dict(self.loss.scales)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.diverged = checkpoint.get("liegrad", {}).get("diverged", 0)
        if isinstance(self.loss, GeodesicLoss):
            self.loss.scales |= checkpoint.get("liegrad", {}).get("loss_scales", {})

    @classmethod
    def _rebuilt(cls, checkpoint: Mapping[str, Any], given: Collection[str], trust: Collection[str]) -> dict[str, Any]:
        parts = super()._rebuilt(checkpoint, given, trust)
        if "loss" in given:
            return parts
        if (recipe := checkpoint["liegrad"]["config"]["loss"]) is None:
            raise ValueError(
                "The checkpoint could not describe its loss. Pass it, as load_from_checkpoint(..., loss=)."
            )
        return parts | {"loss": build(recipe, trust)}

    def _rollouts(self, batch: Batch) -> Rollouts:
        """A window may diverge. But broken weights or data are an error, which no search among windows would mend."""

        def refuse_broken() -> None:
            if not weights_are_finite(self):
                raise FloatingPointError("No rollout can be finite.")
            if name := _broken_part(batch):
                raise FloatingPointError(f"The data's {name} is not finite.")

        def attempt(windows: Batch) -> State:
            try:
                return self(windows)
            except SolverError:
                if windows is batch:
                    refuse_broken()
                raise

        rollouts = surviving_rollouts(attempt, batch)
        if rollouts.failures:
            refuse_broken()
        return rollouts

    def _count_failures(self, rollouts: Rollouts, batch: Batch) -> None:
        """Count a training step's failures over all processes. If none has a rollout to learn from, all stop."""
        failures, size = rollouts.failures, batch.size
        if self.trainer.world_size > 1:
            own = torch.tensor([failures, size], device=self.device)
            failures, size = self.trainer.strategy.reduce(own, reduce_op="sum").tolist()
        self._failures_in_a_row = self._failures_in_a_row + size if failures == size else 0
        if self._failures_in_a_row >= _MOST_FAILURES_IN_A_ROW:
            raise FloatingPointError(f"Each of the last {self._failures_in_a_row} rollouts diverged. {rollouts.cause}")
        if rollouts.failures and not self.diverged:
            message = (
                f"A training rollout diverged. Such rollouts count as failures, and give no gradient. {rollouts.cause}"
            )
            warnings.warn(message, stacklevel=1)
        self.diverged += failures

    def _conclude(self, split: str) -> None:
        tallies, self._tally = [self._tally], Tally()
        if self.trainer.world_size > 1:
            own, tallies = tallies[0], tallies * self.trainer.world_size
            torch.distributed.all_gather_object(tallies, own)
        tally = sum(tallies, Tally())
        if tally.diverged and self.trainer.is_global_zero and (split == "test" or not self._warned):
            tally.warn_of_failures("test" if split == "test" else "validation")
            self._warned = True  # later validations only log their count
        scores = self.scores = tally.means()
        errors = {f"{split}/{kind}/{part}": size for kind in _ERRORS for part, size in scores.get(kind, {}).items()}
        self.log_scores({f"{split}/loss": scores["loss"], f"{split}/diverged": float(tally.diverged), **errors})


def _why_not_finite(batch: Batch) -> str:
    if name := _broken_part(batch):
        return f"the data's {name} is not finite"
    return "the prediction and the data are finite, so the loss itself overflowed or is undefined"


def _broken_part(batch: Batch) -> str | None:
    parts = {**batch.states.parts(), "inputs": batch.inputs}
    return next((name for name, part in parts.items() if part is not None and not part.isfinite().all()), None)
