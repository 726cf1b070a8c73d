"""The Lightning module that fits a flow to points or to an energy."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from liegrad.density import Flow, WeightedSamples, flow_matching_loss, likelihood_loss, reverse_kl_loss
from liegrad.density.losses import energy_of
from liegrad.training.task_module import TaskModule
from liegrad.training.tasks.density.datamodule import Points

LOSSES = ("flow_matching", "likelihood", "reverse_kl")


class FlowModule(TaskModule):
    """Descends one of `LOSSES`. val/loss is the negative log-likelihood, or with an energy the reverse KL less log Z.

    Args:
        model: the flow.
        loss: "reverse_kl" needs ``energy``, and the others need points.
        energy: one number for each point. A module's own parameters are not trained.
        epochs, likelihood_steps: from so many batches before the end of so many epochs, the loss is "likelihood".
    """

    model: Flow

    def __init__(
        self, model: Flow, loss: str, energy: Callable[..., Tensor] | None, epochs: int, likelihood_steps: int
    ) -> None:
        super().__init__(model)
        self.loss, self._epochs, self._likelihood_steps = loss, epochs, likelihood_steps
        self.energy = energy.requires_grad_(False) if isinstance(energy, torch.nn.Module) else energy
        self._losses: list[Tensor] = []

    def training_step(self, batch: Points, batch_idx: int) -> Tensor:
        if self.energy is not None:
            return self.objective(reverse_kl_loss(self.model, self.energy, batch.size), batch.size)
        left = (self._epochs - self.current_epoch) * self.trainer.num_training_batches - batch_idx
        matching = self.loss == "flow_matching" and not (self._likelihood_steps and left <= self._likelihood_steps)
        loss = flow_matching_loss if matching else likelihood_loss
        return self.objective(loss(self.model, batch.x, batch.context), batch.size)

    def validation_step(self, batch: Points, batch_idx: int) -> None:
        if not batch.size:
            return
        if self.energy is None:
            losses = -self.model.log_prob(batch.x, batch.context, divergence="exact")
        else:
            x, log_q = self.model.sample(batch.size, divergence="exact")
            losses = log_q + energy_of(self.energy, x, None, log_q.shape)
        self._losses.append(losses.cpu().double())

    def on_validation_epoch_end(self) -> None:
        shares, self._losses = [self._losses], []
        if self.trainer.world_size > 1:
            own, shares = shares[0], shares * self.trainer.world_size
            torch.distributed.all_gather_object(shares, own)
        losses = torch.cat([one for share in shares for one in share])
        if not math.isfinite(loss := float(losses.mean())):
            raise FloatingPointError(f"The validation loss is {loss}.")
        weighted = {} if self.energy is None else {"val/ess": float(WeightedSamples(None, -losses).ess)}
        self.log_scores({"val/loss": loss, **weighted})
