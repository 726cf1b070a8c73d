"""The Lightning module that fits any model of physical states to windows."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.data.windows import Batch, State
from liegrad.recipes import build, describe
from liegrad.training.task_module import MakeOptimizer, MakeScheduler, TaskModule
from liegrad.training.tasks.dynamics.datamodule import WindowDataModule
from liegrad.training.tasks.dynamics.loss import GeodesicLoss
from liegrad.training.tasks.dynamics.scores import Tally, roll_out

_ERRORS = ("error", "baseline", "constant_velocity")


class RolloutModule(TaskModule):
    """Rolls ``model`` out from the first state of each window, and descends ``loss`` against the recorded states.

    It logs train/loss and train/learning_rate. Under val/ and test/ it logs the loss, and for each part of the state
    the last step's error beside those of the baselines.

    Args:
        model: ``model(first, t, inputs) -> State``.
        loss: ``loss(predicted, truth)``, a mean over the windows. None: `GeodesicLoss`.
        optimizer: called with the parameters. None: AdamW at the rate 0.003, without decay.
        scheduler: called with the optimiser. It returns a scheduler, which steps after each epoch, or Lightning's
            dict with the keys "scheduler", "interval" and so on. None: a constant rate.

    Attributes:
        scores: `Tally.means` of the last validation or test, over all processes.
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
        predicted = self(batch)
        return self.objective(self.loss(predicted, batch.states), batch.size, lambda: _cause(predicted, batch))

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        if batch.size:
            predicted = self(batch)
            tally = Tally.of(predicted, batch, self.loss)
            if not math.isfinite(tally.loss):
                raise FloatingPointError(f"The loss on held-out data is {tally.loss}: {_cause(predicted, batch)}.")
            self._tally += tally

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Batch, batch_idx: int) -> State:
        return self(batch)

    def on_validation_epoch_end(self) -> None:
        self._conclude("val")
        self.log_scores({"diagnostics/group_defect": self.scores["group_defect"]})

    def on_test_epoch_end(self) -> None:
        self._conclude("test")

    def description(self) -> dict[str, Any]:
        return super().description() | {"loss": describe(self.loss)} | self._data_config

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["liegrad"]["step"] = self._step
        if isinstance(self.loss, GeodesicLoss):
            checkpoint["liegrad"]["loss_scales"] = dict(self.loss.scales)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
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

    def _conclude(self, split: str) -> None:
        tallies, self._tally = [self._tally], Tally()
        if self.trainer.world_size > 1:
            own, tallies = tallies[0], tallies * self.trainer.world_size
            torch.distributed.all_gather_object(tallies, own)
        scores = self.scores = sum(tallies, Tally()).means()
        errors = {f"{split}/{kind}/{part}": size for kind in _ERRORS for part, size in scores.get(kind, {}).items()}
        self.log_scores({f"{split}/loss": scores["loss"], **errors})


def _cause(predicted: State, batch: Batch) -> str:
    for name, part in {**batch.states.parts(), "inputs": batch.inputs}.items():
        if part is not None and not part.isfinite().all():
            return f"the data's {name} is not finite"
    for name, part in predicted.parts().items():
        if (bad := ~part.isfinite().flatten(1).all(1)).any():
            return f"the predicted {name} is not finite from step {int(bad.int().argmax())} of a window"
    return "the prediction and the data are finite, so the loss itself overflowed or is undefined"
