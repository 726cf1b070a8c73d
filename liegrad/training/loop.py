"""Training any task's module in a run folder: from the start, or from where it stopped."""

import logging
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, GradientAccumulationScheduler
from torch.optim import Optimizer

from liegrad.models.checkpoint import load_weights, read_checkpoint
from liegrad.solve import SolverError
from liegrad.training import cluster
from liegrad.training.callbacks import RunLogger
from liegrad.training.checkpoints import weights_are_finite
from liegrad.training.run import Run
from liegrad.training.schedule import Scheduler
from liegrad.training.signals import Stopped
from liegrad.training.task_module import TaskModule
from liegrad.training.trainer import make_trainer

log = logging.getLogger(__name__)

_NEEDLESS_WARNINGS = (
    "LeafSpec",
    "ended before the epoch ended",  # a data module keeps its own place
    "smaller than the logging interval",  # steps are counted across epochs
    "GPU available but not used",  # the fused back end runs on the CPU
    "`srun` command is available",
    "Checkpoint directory .* is not empty",
)


def train(
    run: Run,
    module: TaskModule,
    data: LightningDataModule,
    *,
    callbacks: Sequence[Callback] = (),
    baselines: Mapping[str, str] | None = None,
    results: Sequence[str] = ("val/loss",),
    advice: str = "Try a lower optimizer.lr.",
) -> dict[str, Any]:
    """Train with the run's `optimizer`, `schedule`, `trainer`, `epochs`, `monitor` and `init_from`.

    It leaves ``module`` on the CPU, in evaluation mode, and in the main process with the best weights.

    Args:
        run, module: the module's own optimiser and scheduler are replaced.
        data: for an exact resume, its `state_dict` holds its place among the training batches.
        callbacks: the task's own.
        baselines, results: as for `RunLogger`.
        advice: what to try if the loss stops being finite.

    Returns:
        "parameters", "steps" and "best_step", for metrics.json.
    """
    settings = run.settings()
    if not (isinstance(settings["epochs"], int) and settings["epochs"] >= 1):
        raise ValueError(f"epochs must be a whole number, 1 or more, got {settings['epochs']!r}.")
    logger = RunLogger(run, baselines or {}, list(results))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({'|'.join(_NEEDLESS_WARNINGS)})")
        trainer, checkpoints = make_trainer(run, f"val/{settings['monitor']}", callbacks, logger)
        module.config, module.make_optimizer = settings, _optimizer(run, trainer)
        module.make_scheduler = _scheduler(run, trainer)
        if run.resuming:
            run.first_step = read_checkpoint(run.last)["global_step"] + 1
            log.info("Resuming after step %d.", run.first_step - 1)
        elif settings["init_from"] is not None:
            load_weights(module.model, read_checkpoint(settings["init_from"]))
        if run.main:
            cluster.mark_as_parent()
        try:
            with run.signals.deferred():
                run.signals.install()
                if cluster.waits_for_strangers(trainer.strategy):
                    run.signals.give_way()
                # Lightning takes a relative path that starts with "http" for a web address.
                last = run.last.absolute() if run.resuming else None
                trainer.fit(module, datamodule=data, ckpt_path=last, weights_only=True)
                if not checkpoints.validated and trainer.limit_val_batches:
                    trainer.validate(module, datamodule=data, verbose=False)
            if run.signals.received:
                raise Stopped(run.signals.received)
        except (FloatingPointError, SolverError) as error:
            cause = "" if weights_are_finite(module) else " A gradient or update made the weights not finite."
            kept = f"The last good checkpoint is {run.last}" if run.last.exists() else "Nothing was saved yet."
            raise FloatingPointError(
                f"Training stopped at step {trainer.global_step}. {error}{cause} {advice} {kept}"
            ) from error
        except RuntimeError as error:
            _explain_missing_score(trainer, error)
            raise
    if run.main and run.best.exists():
        load_weights(module.model, read_checkpoint(run.best))
    module.cpu().eval()
    torch.manual_seed(settings["seed"])  # what is scored next does not depend on where the run was resumed
    return {
        "parameters": sum(parameter.numel() for parameter in module.model.parameters()),
        "steps": trainer.global_step,
        "best_step": checkpoints.best.get("step", 0),
    }


def _optimizer(run: Run, trainer: Trainer) -> Callable[..., Optimizer]:
    make = run.instantiate("optimizer")
    if not callable(make):
        raise ValueError("The optimizer config needs a `_target_`, and `_partial_: true`.")
    if trainer.precision.endswith("mixed") and run.config.optimizer.get("fused"):
        return partial(make, fused=False)  # Lightning will not clip the gradients of a fused one in mixed precision
    return make


def _scheduler(run: Run, trainer: Trainer) -> Callable[[Optimizer], dict[str, Any]]:
    schedule, epochs = run.instantiate("schedule") or None, run.config.epochs

    def make(optimizer: Optimizer) -> dict[str, Any]:
        return {"scheduler": Scheduler(optimizer, schedule, _planned_steps(trainer, epochs)), "interval": "step"}

    return make


def _planned_steps(trainer: Trainer, epochs: int) -> int:
    """The optimiser's steps in ``epochs`` epochs, under the trainer's limit on batches and its accumulation."""
    if not trainer.estimated_stepping_batches or not trainer.limit_train_batches:  # the first counts the batches
        return 1
    if math.isinf(batches := trainer.num_training_batches):
        raise ValueError("The schedule needs the length of an epoch. Set +trainer.limit_train_batches.")
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, GradientAccumulationScheduler):
            return sum(math.ceil(batches / callback.get_accumulate_grad_batches(epoch)) for epoch in range(epochs))
    return epochs * math.ceil(batches / trainer.accumulate_grad_batches)


def _explain_missing_score(trainer: Trainer, error: RuntimeError) -> None:
    for callback in trainer.early_stopping_callbacks:
        name = callback.monitor if isinstance(callback, EarlyStopping) else ""
        if name not in trainer.callback_metrics and f"`{name}`" in str(error):
            known = ", ".join(sorted(trainer.callback_metrics))
            raise ValueError(f"EarlyStopping monitors {name!r}, which is not logged. Choose among {known}.") from error
