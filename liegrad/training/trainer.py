"""A Lightning Trainer from a run's `trainer` config, with the options that would spoil a run refused or set right."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment

from liegrad.training import cluster
from liegrad.training.callbacks import Progress, RunLogger, Seeds
from liegrad.training.checkpoints import AtomicCheckpointIO, Checkpoints
from liegrad.training.run import Run

log = logging.getLogger(__name__)

_ENDLESS = 2**31  # epochs. With -1, Lightning does not count the batches of an epoch before it starts.


def make_trainer(
    run: Run, monitor: str, callbacks: Sequence[Callback], logger: RunLogger
) -> tuple[Trainer, Checkpoints]:
    """The Trainer, with a task's ``callbacks`` after the user's, and the callback that saves and stops it."""
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    _check(run.settings()["trainer"])
    options = {"default_root_dir": run.path, **run.instantiate("trainer")}
    max_steps = _take_max_steps(options)
    checkpoints = Checkpoints(run, monitor, max_steps)
    given = _listed(options, "callbacks", Callback)
    for callback in given:
        if isinstance(callback, ModelCheckpoint):
            callback.CHECKPOINT_NAME_LAST = "callback-last"  # last.ckpt is the run's own
    if options.get("enable_progress_bar", True) and not any(isinstance(one, ProgressBar) for one in given):
        given.append(Progress(max_steps))
    options["callbacks"] = [Seeds(run.config.seed), *given, *callbacks, checkpoints]
    if options.get("logger") is True:
        options["logger"] = TensorBoardLogger(options["default_root_dir"])
    options["logger"] = [*_listed(options, "logger", Logger), logger]
    plugins = _listed(options, "plugins", object)
    options["plugins"] = [*plugins, *_environment(run, options, plugins), AtomicCheckpointIO()]
    _set_aside_requeue_checkpoints(Path(options["default_root_dir"]), run)
    try:
        logger.trainer = Trainer(**options)
    except (TypeError, ImportError) as error:
        raise ValueError(f"The trainer config is wrong: {error}") from error
    return logger.trainer, checkpoints


def _check(options: Mapping[str, Any]) -> None:
    if re.search("spawn|fork|notebook", str(options.get("strategy"))):
        raise ValueError(
            "trainer.strategy would copy this process, but a run's folder and signals cannot be copied. "
            "Use trainer=ddp, which starts each process with the same command."
        )
    if options.get("barebones") or options.get("enable_checkpointing") is False:
        raise ValueError("A run needs its checkpoints. Drop trainer.enable_checkpointing=false or trainer.barebones.")


def _take_max_steps(options: dict[str, Any]) -> float:
    steps = options.pop("max_steps", -1)
    if steps is not None and (not isinstance(steps, int) or steps < -1):
        raise ValueError(f"trainer.max_steps must be a whole number, or -1 for no limit, got {steps!r}.")
    if options.get("max_epochs") in (None, -1):
        options["max_epochs"] = _ENDLESS
    return float("inf") if steps in (None, -1) else steps


def _listed(options: Mapping[str, Any], key: str, kind: type) -> list[Any]:
    """An option that may be one object, a list, or a dict with a name for each, in which null drops one."""
    value = options.get(key) or []
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else [value]
    found = [item for item in items if item is not None]
    if wrong := [item for item in found if not isinstance(item, kind)]:
        raise ValueError(f"Each of trainer.{key} needs a `_target_` that names a {kind.__name__}, got {wrong[0]!r}.")
    return found


def _environment(run: Run, options: Mapping[str, Any], plugins: Sequence[Any]) -> list[ClusterEnvironment]:
    """The cluster environment to add, where the one that Lightning would detect is wrong for a run."""
    for plugin in plugins:
        if isinstance(plugin, SLURMEnvironment):  # the run requeues itself, from a checkpoint that it can resume
            run.signals.requeue_signal = plugin.requeue_signal if plugin.auto_requeue else None
            plugin.auto_requeue = False
        if isinstance(plugin, ClusterEnvironment):
            return []
    if not cluster.is_distributed(options):
        alone = LightningEnvironment()
        alone.set_global_rank(0)  # whatever a launcher's variables say
        return [alone]
    if "TORCHELASTIC_RUN_ID" in os.environ or not SLURMEnvironment.detect():
        return []
    if os.environ["SLURM_NTASKS"] == "1" and options.get("num_nodes", 1) == 1:
        return [LightningEnvironment()]  # one task, which starts the other processes itself
    try:
        return [SLURMEnvironment(auto_requeue=False)]
    except RuntimeError as error:
        raise ValueError(str(error)) from error


def _set_aside_requeue_checkpoints(root: Path, run: Run) -> None:
    """Under SLURM, Lightning loads any hpc_ckpt_* in its root folder unasked."""
    if not (run.main and SLURMEnvironment.detect()):
        return
    for file in root.glob("*hpc_ckpt_*"):
        if root != run.path:
            raise ValueError(f"Lightning would resume from {file}. Move it, or drop trainer.default_root_dir.")
        run.last.parent.mkdir(exist_ok=True)
        log.info("%s is not this run's last checkpoint, so it moves to %s.", file.name, run.last.parent)
        file.rename(run.last.with_name(file.name))
