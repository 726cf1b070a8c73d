"""What the Lightning modules of all tasks share: the optimiser, the logs of a step, and checkpoints that load alone."""

import math
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any, Self, cast

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from liegrad.models.checkpoint import FORMAT, accept, checkpoint_file, plain_name, read_checkpoint, restore
from liegrad.models.decay import undecayed_parameters
from liegrad.models.field import FieldModel
from liegrad.recipes import describe
from liegrad.solve.backends.cache import lowering_at_once
from liegrad.training.batches import AS_DATA

MakeOptimizer = Callable[[Iterable[Any]], Optimizer]
MakeScheduler = Callable[[Optimizer], LRScheduler | Mapping[str, Any]]


class TaskModule(LightningModule):
    """Trains ``model``. A task adds `training_step`, which ends in `objective`, and logs "val/loss" in validation.

    Args:
        model: what `liegrad.load` returns from this module's checkpoints.
        optimizer: called with the parameters. None: AdamW at the rate 0.003, without decay.
        scheduler: called with the optimiser. It returns a scheduler, which steps after each epoch, or Lightning's
            dict with the keys "scheduler", "interval" and so on. None: a constant rate.

    Attributes:
        config: the resolved config of the run, which goes into checkpoints. Without it, they describe ``model``.
    """

    def __init_subclass__(cls) -> None:
        """A step's back end must not depend on earlier solves, or a resumed run would round otherwise."""
        super().__init_subclass__()
        for name in {"training_step", "validation_step", "test_step", "predict_step"} & vars(cls).keys():
            setattr(cls, name, lowering_at_once()(vars(cls)[name]))

    def __init__(
        self, model: nn.Module, optimizer: MakeOptimizer | None = None, scheduler: MakeScheduler | None = None
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, such as a FieldModel, got {model!r}.")
        for name, given, example in (
            ("optimizer", optimizer, "torch.optim.Adam, lr=0.01"),
            ("scheduler", scheduler, "torch.optim.lr_scheduler.StepLR, step_size=10"),
        ):
            if given is not None and not callable(given):
                raise TypeError(f"{name} must be a function that makes one, such as functools.partial({example}).")
        self.model = model
        self.make_optimizer = optimizer or partial(torch.optim.AdamW, lr=0.003, weight_decay=0.0)
        self.make_scheduler = scheduler
        self.config: Mapping[str, Any] | None = None
        self._saved_group_sizes: list[int] | None = None

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | os.PathLike[str], *args: Any, trust: str | Collection[str] = (), **kwargs: Any
    ) -> Self:
        """Lightning's, with whatever is not passed as a keyword rebuilt from the file, as `liegrad.load` does."""
        path = checkpoint_file(checkpoint_path)
        checkpoint = read_checkpoint(path)
        parts = cls._rebuilt(checkpoint, kwargs.keys(), (trust,) if isinstance(trust, str) else trust)
        module = super().load_from_checkpoint(path.absolute(), *args, **{**AS_DATA, **parts, **kwargs})
        if "model" in parts:
            module.config = {"model": checkpoint["liegrad"]["config"]["model"]}
        return module

    @classmethod
    def _rebuilt(cls, checkpoint: Mapping[str, Any], given: Collection[str], trust: Collection[str]) -> dict[str, Any]:
        """The constructor's arguments that the checkpoint describes, less those ``given``."""
        return {} if "model" in given else {"model": restore(checkpoint, trust).train()}

    def setup(self, stage: str) -> None:
        if (precision := self.trainer.precision) in ("bf16-true", "16-true"):
            raise ValueError(
                f"precision={precision} would keep states in 16 bits, which cannot stay on their group. "
                "Use bf16-mixed, which leaves the states in float32."
            )
        if self.trainer.strategy.root_device.type == "mps" and self._dtype_name() == "float64":
            raise ValueError("Apple's MPS has no float64, which this model is in. Use accelerator=cpu.")

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        try:
            optimizer = self.make_optimizer(parameters)
            if optimizer.defaults.get("weight_decay") and (groups := self._decay_groups(parameters)):
                optimizer = self.make_optimizer(groups)
        except TypeError as error:
            raise ValueError(f"The optimizer config is wrong: {error}") from error
        self._saved_group_sizes = None
        if self.make_scheduler is None:
            return optimizer
        scheduler = self.make_scheduler(optimizer)
        if isinstance(scheduler, ReduceLROnPlateau):
            scheduler = {"scheduler": scheduler, "monitor": "val/loss"}
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def _decay_groups(self, parameters: list[nn.Parameter]) -> list[dict[str, Any]]:
        """The optimiser's groups with and without weight decay. Empty if no module has a method `undecayed`."""
        if not any(hasattr(module, "undecayed") for module in self.modules()):
            return []
        groups = _split_by_decay(parameters, undecayed_parameters(self))
        if self._saved_group_sizes in (None, [len(group["params"]) for group in groups]):
            return groups
        # The optimiser's state fits only the groups that it was saved with, and earlier releases asked the model alone.
        warnings.warn(
            "This run began with weight decay on parameters that a nested module's undecayed() names, and resumes that "
            "way. To spare them, start a new run with init_from=.",
            stacklevel=1,
        )
        if not hasattr(self.model, "undecayed"):
            return []
        ignored = undecayed_parameters(self.model.field) if isinstance(self.model, FieldModel) else ()
        return _split_by_decay(parameters, set(cast(Any, self.model).undecayed()) - set(ignored))

    def objective(self, loss: Tensor, size: int, cause: Callable[[], str] | None = None) -> Tensor:
        """Log the mean ``loss`` of this process's ``size`` samples, and return what `training_step` should.

        Over several processes, the value and the gradient are those of the whole batch, however it was shared out.
        A loss that is not finite raises FloatingPointError in all of them, with what ``cause`` says.
        """
        if (processes := self.trainer.world_size) > 1:
            own = torch.stack([loss.detach() * size, loss.new_tensor(size)])
            total, count = self.trainer.strategy.reduce(own, reduce_op="sum")
            # DDP takes the plain mean of the gradients, and a line search must see one value in every process.
            loss = (loss - loss.detach()) * (size * processes / count) + total / count
        if not math.isfinite(value := loss.item()):
            raise FloatingPointError(f"The training loss is {value}{f': {cause()}' if cause else ''}.")
        self.log("train/loss", loss, prog_bar=True, batch_size=size)
        self.log("train/learning_rate", self.trainer.optimizers[0].param_groups[0]["lr"], batch_size=size)
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        every = cast(Any, self.trainer).log_every_n_steps
        if self.loggers and every and (self.global_step + 1) % every == 0:
            gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
            self.log("diagnostics/gradient_norm", nn.utils.get_total_norm(gradients), batch_size=1)

    def log_scores(self, scores: Mapping[str, float]) -> None:
        """Log scores of a whole validation or test that are the same in every process already."""
        for name, value in scores.items():
            self.log(name, value, prog_bar=name == "val/loss", reduce_fx="max", sync_dist=True)

    def description(self) -> dict[str, Any]:
        """The config that a checkpoint holds where no run gives one."""
        return {"model": describe(self.model), "dtype": self._dtype_name()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = {plain_name(name): value for name, value in checkpoint["state_dict"].items()}
        config = {**self.description(), **(self.config or {})}
        checkpoint["liegrad"] = {"format": FORMAT, "config": config}
        if config["model"] is None:
            warnings.warn(
                f"The arguments of this {type(self.model).__name__} are not known, or are not plain values and classes "
                "(a lambda, say, in place of functools.partial). Its checkpoints will load only through "
                "load_from_checkpoint(path, model=...), and not through liegrad.load.",
                stacklevel=1,
            )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "liegrad" in checkpoint:
            accept(checkpoint)
        if self._trainer is not None and self.trainer.state.fn == "fit" and checkpoint.get("optimizer_states"):
            groups = checkpoint["optimizer_states"][0].get("param_groups", ())
            self._saved_group_sizes = [len(group["params"]) for group in groups]
        own = {plain_name(name): name for name in self.state_dict()}
        checkpoint["state_dict"] = {own.get(name, name): value for name, value in checkpoint["state_dict"].items()}

    def _dtype_name(self) -> str:
        return "float64" if any(one.dtype == torch.float64 for one in self.model.parameters()) else "float32"


def _split_by_decay(parameters: list[nn.Parameter], undecayed: Iterable[nn.Parameter]) -> list[dict[str, Any]]:
    exempt = set(undecayed)
    return [
        {"params": [parameter for parameter in parameters if parameter not in exempt]},
        {"params": [parameter for parameter in parameters if parameter in exempt], "weight_decay": 0.0},
    ]
