"""The default task: fit a model to windows of trajectories, and score its best checkpoint."""

import inspect
import logging
import shlex
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from hydra.utils import instantiate
from lightning.pytorch import Trainer, seed_everything
from matplotlib.figure import Figure
from torch import nn

from liegrad.data.files.options import suggestion
from liegrad.data.windows import Windows
from liegrad.models.checkpoint import DTYPES, build_model, load_weights, read_checkpoint
from liegrad.solve import SolverError
from liegrad.training import callbacks
from liegrad.training.run import Run
from liegrad.training.tasks.dynamics.datamodule import WindowDataModule
from liegrad.training.tasks.dynamics.module import RolloutModule
from liegrad.training.tasks.dynamics.scores import score, table
from liegrad.training.tasks.dynamics.sources import load_sets

log = logging.getLogger(__name__)

_SOURCE_KEYS = ("path", "read", "simulate", "train", "val", "test")


def fit(run: Run) -> dict[str, Any]:
    """Train as ``run.config`` says, from the run's last checkpoint if it has one. Returns the scores."""
    data = prepare_data(run)
    settings = run.settings()
    last = run.path / "checkpoints" / "last.ckpt"
    resuming = run.resumed and last.exists()
    module = prepare_module(settings, data, resuming)
    scorers = _instantiate(settings["scorers"])
    checkpoints = callbacks.Checkpoints(run, settings["monitor"], data.windows["val"].states.parts())
    trainer = _prepare_trainer(run, data, checkpoints)
    if resuming:
        saved = read_checkpoint(last)
        _check_same_data(saved, data, settings["data"]["path"])
        run.first_step = saved["global_step"] + 1
        log.info("Resuming after step %d.", run.first_step - 1)
    log.info("Windows: %s.", ", ".join(f"{len(windows)} {name}" for name, windows in data.windows.items()))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(LeafSpec|ended before the epoch ended|no logger configured).*")
            trainer.fit(module, datamodule=data, ckpt_path=last if resuming else None, weights_only=True)
    except (FloatingPointError, SolverError) as error:
        cause = "" if callbacks.weights_are_finite(module) else " A gradient or update made the weights not finite."
        kept = f"The last good checkpoint is {last}" if last.exists() else "No epoch had ended, so nothing is saved"
        raise FloatingPointError(
            f"Training stopped at step {trainer.global_step}. {error}{cause} "
            f"Try a lower optimizer.lr or a shorter data.train_horizon. {kept}"
        ) from error
    except SystemExit:  # Lightning's answer to Ctrl-C and SIGTERM
        if last.exists():
            log.info("Stopped. Carry on with resume=%s", shlex.quote(str(run.path)))
        raise
    if not run.main:
        return {}

    best = last.with_name("best.ckpt")
    if best.exists():
        load_weights(module.model, read_checkpoint(best))
    module.cpu().eval()
    metrics: dict[str, Any] = {
        "parameters": sum(parameter.numel() for parameter in module.model.parameters()),
        "steps": trainer.global_step,
        "best_step": checkpoints.best.get("step", 0),
    }
    for split, windows in data.windows.items():
        if split != "train":
            metrics[split] = _report(run, split, module, windows, scorers, trainer.global_step)
    shown = "test" if "test" in metrics else "val"
    print(f"\n{table('Test' if shown == 'test' else 'Validation', metrics[shown])}\n")
    if best.exists():
        print(f"Best checkpoint: {best}")
    return metrics


def prepare_data(run: Run) -> WindowDataModule:
    """Read or simulate the data, and note in the config what it turned out to hold."""
    config = run.config
    options = _instantiate(run.settings()["data"])
    known = {*_SOURCE_KEYS, *inspect.signature(WindowDataModule).parameters} - {"sets", "epochs", "seed", "dtype"}
    if unknown := sorted(options.keys() - known):
        hint = suggestion(unknown[0], known) or " The reader's options go under data.read."
        raise ValueError(f"Unknown key data.{unknown[0]}.{hint}")
    if config.dtype not in (None, *DTYPES):
        raise ValueError(f"Unknown dtype {config.dtype!r}. Choose one of {', '.join(DTYPES)}.")
    if str(config.trainer.get("precision")).startswith("64"):
        config.dtype = "float64"
    sets = load_sets(**{key: options.pop(key) for key in _SOURCE_KEYS}, with_test=config.test)
    data = WindowDataModule(sets, **options, epochs=config.epochs, seed=config.seed, dtype=DTYPES.get(config.dtype))
    example = data.windows["train"].trajectories[0]
    config.dtype = str(data.dtype).removeprefix("torch.")
    config.data.horizon = data.horizon
    config.layout = {
        "positions": example.position is not None,
        "inputs": len(example.input_names),
        "input_names": list(example.input_names),
    }
    return data


def prepare_module(settings: Mapping[str, Any], data: WindowDataModule, resuming: bool = False) -> RolloutModule:
    """The seeded model and its loss, normalised from the training data."""
    seed_everything(settings["seed"], verbose=False)
    model, loss = build_model(settings["model"], data.dtype, trust=None), _instantiate(settings["loss"])
    for part in (model, loss):
        if normalize := getattr(part, "normalize", None):
            with torch.no_grad():
                normalize(data.windows["train"])
    if settings["init_from"] is not None and not resuming:
        load_weights(model, read_checkpoint(settings["init_from"]))
    steps = data.planned_batches / settings["trainer"].get("accumulate_grad_batches", 1)
    schedule = settings["schedule"] and partial(_scheduled, _instantiate(settings["schedule"]), steps)
    return RolloutModule(model, loss, _instantiate(settings["optimizer"]), schedule, settings, settings["seed"])


def _check_same_data(checkpoint: Mapping[str, Any], data: WindowDataModule, path: str | None) -> None:
    """Other data has another split, so held-out motion may have been trained on, and the best score means nothing."""
    if path is not None and checkpoint[type(data).__name__].get("digest", data.digest) != data.digest:
        raise ValueError(
            f"{path} does not hold the data that this run was trained on. Resume with data.path= set to that data, "
            "or start a new run from these weights with init_from=."
        )


def _scheduled(schedule: Callable[[float], float], steps: float, step: int) -> float:
    return schedule(step / steps)


def _prepare_trainer(run: Run, data: WindowDataModule, checkpoints: callbacks.Checkpoints) -> Trainer:
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    options = _instantiate(run.settings()["trainer"])
    own = [
        callbacks.Dashboard(run, data.windows, run.config.figures_every),
        checkpoints,
        *([callbacks.Progress()] if options.get("enable_progress_bar", True) else []),
    ]
    options["callbacks"] = [*(options.get("callbacks") or []), *own]
    options["plugins"] = [*(options.get("plugins") or []), callbacks.AtomicCheckpointIO()]
    try:
        return Trainer(**{"default_root_dir": run.path, **options})
    except TypeError as error:
        raise ValueError(f"The trainer config is wrong: {error}") from error


def _report(
    run: Run,
    split: str,
    module: RolloutModule,
    windows: Windows,
    scorers: Mapping[str, Callable[[nn.Module, Windows], Mapping[str, Any]]],
    step: int,
) -> dict[str, Any]:
    """Score one set, and write its scalars and figures under with_best/, which sorts after the curves."""
    scores = score(module.model, windows, module.loss)
    callbacks.log_figures(run, f"with_best/{split}", module.model, windows, scores, step)
    for name, scorer in scorers.items():
        with torch.no_grad():
            results = scorer(module.model, windows)
        scores[name] = {key: value for key, value in results.items() if not isinstance(value, Figure)}
        for key in results.keys() - scores[name].keys():
            run.log_figure(f"with_best/{split}/{name}/{key}", results[key], step)
    callbacks.log_scalars(run, f"with_best/{split}", scores, step)
    return scores


def _instantiate(node: Mapping[str, Any] | None) -> Any:
    """Hydra's instantiate with plain lists and dicts, which a checkpoint can hold under ``weights_only=True``."""
    return instantiate(node or {}, _convert_="all")
