"""The Lightning module that fits any model of physical states to windows."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from liegrad.data.windows import Batch, State
from liegrad.models.checkpoint import FORMAT, plain_name
from liegrad.training.tasks.dynamics.scores import Tally, roll_out


class RolloutModule(LightningModule):
    """Rolls ``model`` out from the first state of each window, and descends ``loss`` against the recorded states.

    Args:
        model: ``model(first, t, inputs) -> State``.
        loss: ``loss(predicted, truth)``, a mean over the windows.
        optimizer: called with the parameters.
        schedule: the factor on the learning rate, called with the number of steps taken.
        config: the resolved config of the run, which goes into checkpoints for `liegrad.load`.
        seed: with the step and the rank, seeds torch at each epoch, so that a model that draws numbers resumes exactly.

    Attributes:
        last_loss: of the last training batch, over all processes.
        scores: `Tally.means` of the last validation or test, over all processes.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: nn.Module,
        optimizer: Callable[[Iterable[Any]], torch.optim.Optimizer],
        schedule: Callable[[int], float] | None = None,
        config: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.model, self.loss = model, loss
        self._make_optimizer, self._schedule, self._config, self._seed = optimizer, schedule, config, seed
        self.last_loss = math.nan
        self.scores: dict[str, Any] = {}
        self._tally = Tally()

    def forward(self, batch: Batch) -> State:
        if not torch.is_inference_mode_enabled():
            return roll_out(self.model, batch)
        # A field may call autograd.grad, which inference mode and the tensors made in it rule out.
        with torch.inference_mode(False), torch.no_grad():
            inputs = None if batch.inputs is None else batch.inputs.clone()
            return roll_out(self.model, Batch(batch.states.map(torch.clone), batch.t.clone(), inputs))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        try:
            optimizer = self._make_optimizer(parameters)
            if optimizer.defaults.get("weight_decay") and hasattr(self.model, "undecayed"):
                optimizer = self._make_optimizer(_decay_groups(parameters, cast(Any, self.model).undecayed()))
        except TypeError as error:
            raise ValueError(f"The optimizer config is wrong: {error}") from error
        self._rates = [group["lr"] for group in optimizer.param_groups]
        return optimizer

    def on_train_epoch_start(self) -> None:
        sequence = np.random.SeedSequence([self._seed, self.global_step, self.global_rank])
        torch.manual_seed(int(sequence.generate_state(1)[0]))

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        factor = 1.0 if self._schedule is None else self._schedule(self.global_step)
        for group, rate in zip(self.trainer.optimizers[0].param_groups, self._rates, strict=True):
            group["lr"] = rate * factor

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        predicted = self(batch)
        loss = self.loss(predicted, batch.states)
        if self.trainer.world_size > 1:  # DDP takes the plain mean over processes, whose shares may differ in size
            loss = loss * (batch.size / self.trainer.strategy.reduce(loss.new_tensor(batch.size), reduce_op="mean"))
        self.last_loss = loss.item()
        if not math.isfinite(self.last_loss):
            raise FloatingPointError(f"The training loss is {self.last_loss}: {_cause(predicted, batch)}.")
        if self.trainer.world_size > 1:  # a line search must see the same value in every process
            loss = loss + (self.trainer.strategy.reduce(loss.detach().clone(), reduce_op="mean") - loss.detach())
            self.last_loss = loss.item()
        return loss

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

    def on_test_epoch_end(self) -> None:
        self._conclude("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = {plain_name(name): value for name, value in checkpoint["state_dict"].items()}
        if self._config is not None:
            checkpoint["liegrad"] = {"format": FORMAT, "config": self._config}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = {plain_name(name): name for name in self.state_dict()}
        checkpoint["state_dict"] = {own.get(name, name): value for name, value in checkpoint["state_dict"].items()}

    def _conclude(self, split: str) -> None:
        tallies, self._tally = [self._tally], Tally()
        if self.trainer.world_size > 1:
            own, tallies = tallies[0], tallies * self.trainer.world_size
            torch.distributed.all_gather_object(tallies, own)
        self.scores = sum(tallies, Tally()).means()
        values = {"loss": self.scores["loss"], **{f"error/{k}": error for k, error in self.scores["error"].items()}}
        for name, value in values.items():  # for Lightning's callbacks; it is the same in every process already
            self.log(f"{split}/{name}", value, logger=False, reduce_fx="max", sync_dist=True)


def _decay_groups(parameters: list[nn.Parameter], undecayed: Iterable[nn.Parameter]) -> list[dict[str, Any]]:
    exempt = set(undecayed)
    return [
        {"params": [parameter for parameter in parameters if parameter not in exempt]},
        {"params": [parameter for parameter in parameters if parameter in exempt], "weight_decay": 0.0},
    ]


def _cause(predicted: State, batch: Batch) -> str:
    for name, part in {**batch.states.parts(), "inputs": batch.inputs}.items():
        if part is not None and not part.isfinite().all():
            return f"the data's {name} is not finite"
    for name, part in predicted.parts().items():
        if (bad := ~part.isfinite().flatten(1).all(1)).any():
            return f"the predicted {name} is not finite from step {int(bad.int().argmax())} of a window"
    return "the prediction and the data are finite, so the loss itself overflowed or is undefined"
