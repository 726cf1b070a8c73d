"""The default task: fit a model to windows of trajectories, and score its best checkpoint."""

import inspect
import logging
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning.pytorch import seed_everything
from matplotlib.figure import Figure
from torch import nn

from liegrad.data.errors import NoPosesError
from liegrad.data.files.options import suggestion
from liegrad.data.windows import Windows
from liegrad.models.checkpoint import DTYPES, build_model, read_checkpoint
from liegrad.solve import SolverError
from liegrad.training.loop import train
from liegrad.training.run import Run, flatten
from liegrad.training.tasks.dynamics import dashboard
from liegrad.training.tasks.dynamics.constants import identify, identify_options
from liegrad.training.tasks.dynamics.datamodule import WindowDataModule
from liegrad.training.tasks.dynamics.forecasts import forecast_table
from liegrad.training.tasks.dynamics.layout import data_options, note_layout
from liegrad.training.tasks.dynamics.module import RolloutModule
from liegrad.training.tasks.dynamics.noise import add_noise, noise_options, report_forecasts
from liegrad.training.tasks.dynamics.plots import BASELINES
from liegrad.training.tasks.dynamics.responses import report_responses
from liegrad.training.tasks.dynamics.scores import score, table
from liegrad.training.tasks.dynamics.sources import load_sets
from liegrad.training.tasks.dynamics.step_check import check_step

log = logging.getLogger(__name__)

_SOURCE_KEYS = ("path", "read", "simulate", "train", "val", "test")


def fit(run: Run) -> dict[str, Any]:
    """Train as ``run.config`` says, from the run's last checkpoint if it has one. Returns the scores."""
    data = prepare_data(run)
    settings, parts = run.settings(), data.windows["val"].states.parts()
    if settings["monitor"] not in (choices := ["loss", *(f"error/{part}" for part in parts)]):
        raise ValueError(f"Unknown monitor {settings['monitor']!r}. Choose one of {', '.join(choices)}.")
    if run.resuming:
        data.check_same_data(read_checkpoint(run.last), settings["data"]["path"])
    seed_everything(settings["seed"], verbose=False)
    module = RolloutModule(build_model(settings["model"], data.dtype, trust=None), run.instantiate("loss"))
    module.normalize(data)
    options = identify_options(settings, module.model)
    noise = noise_options(settings, module.model)
    scorers, scored = run.instantiate("scorers"), [split for split in data.windows if split != "train"]
    log.info("Windows: %s.", ", ".join(f"{len(windows)} {name}" for name, windows in data.windows.items()))
    metrics = train(
        run,
        module,
        data,
        callbacks=[dashboard.Dashboard(run, data.windows["val"], settings["figures_every"])],
        baselines=BASELINES,
        results=["with_best/val/loss", *(f"with_best/{split}/error/{part}" for split in scored for part in parts)],
        advice="Try a lower optimizer.lr or a shorter data.train_horizon.",
    )
    if not run.main:
        return {}
    metrics["diverged_in_training"] = module.diverged
    if module.diverged:
        log.warning("warning: In training, %d rollouts diverged and gave no gradient.", module.diverged)
    if options is not None:
        metrics |= identify(run, module.model, data.sets["train"], data.horizon, options, metrics["steps"])
    if noise is not None:
        add_noise(run, module.model, data.windows, noise)
    for split in scored:
        metrics[split] = _report(run, split, module, data.windows[split], scorers, metrics["steps"])
    metrics |= report_responses(run, module.model, data.windows, metrics["steps"])
    shown = "test" if "test" in metrics else "val"
    print(f"\n{table('Test' if shown == 'test' else 'Validation', metrics[shown])}\n")
    if noise is not None:
        report_forecasts(run, module.model, data.windows, metrics)
        print(f"{forecast_table(metrics[shown]['forecast'])}\n")
    metrics["step_check"] = check_step(module.model, data.windows["val"])
    if run.best.exists():
        print(f"Best checkpoint: {run.best}")
    return metrics


def prepare_data(run: Run) -> WindowDataModule:
    """Read or simulate the data, and note in the config what it turned out to hold."""
    config = run.config
    options = data_options(config, run.instantiate("data"))
    known = {*_SOURCE_KEYS, *inspect.signature(WindowDataModule).parameters} - {"sets", "epochs", "seed", "dtype"}
    if unknown := sorted(options.keys() - known):
        hint = suggestion(unknown[0], known) or " The reader's options go under data.read."
        raise ValueError(f"Unknown key data.{unknown[0]}.{hint}")
    if config.dtype not in (None, *DTYPES):
        raise ValueError(f"Unknown dtype {config.dtype!r}. Choose one of {', '.join(DTYPES)}.")
    if str(config.trainer.get("precision")).startswith("64"):
        config.dtype = "float64"
    try:
        sets = load_sets(**{key: options.pop(key) for key in _SOURCE_KEYS}, with_test=config.test)
    except NoPosesError as error:
        raise NoPosesError(f"{error} For a density of angles or directions, add experiment=density.") from error
    data = WindowDataModule(sets, **options, epochs=config.epochs, seed=config.seed, dtype=DTYPES.get(config.dtype))
    config.dtype = str(data.dtype).removeprefix("torch.")
    config.data.horizon = data.horizon
    if config.init_from is not None and not run.resuming:
        _check_same_layout(config.layout, data.layout)
    note_layout(config, data)
    return data


def _check_same_layout(wanted: Mapping[str, Any], found: Mapping[str, Any]) -> None:
    """``wanted`` is that of the checkpoint that the run starts from, with None where it does not say."""
    if wanted["positions"] not in (None, found["positions"]):
        raise ValueError(
            f"The model of init_from has layout.positions={wanted['positions']}, and this data has "
            f"{'positions' if found['positions'] else 'none'}. Its weights would not fit: drop init_from."
        )
    if wanted["input_names"] is None or list(wanted["input_names"]) == found["input_names"]:
        return
    old, new = (f"[{','.join(layout['input_names'])}]" for layout in (wanted, found))
    renamed = len(wanted["input_names"]) == found["inputs"] and set(wanted["input_names"]) != set(found["input_names"])
    raise ValueError(
        f"The model of init_from takes the inputs {old}, in this order, but data.read.inputs gives {new}. "
        f"Set 'data.read.inputs={old}'"
        + (f", or add 'layout.input_names={new}' if these are the same signals renamed." if renamed else ".")
    )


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
    dashboard.log_figures(run, f"with_best/{split}", *dashboard.probe(module.model, windows), scores, step)
    for name, scorer in scorers.items():
        try:
            with torch.no_grad():
                results = scorer(module.model, windows)
        except SolverError as error:  # the run's other results stand
            log.warning(
                "warning: The scorer %s has no %s scores, as one of its rollouts diverged. %s", name, split, error
            )
            scores[name] = scores.get(name, {}) | {"failed": str(error)}
            continue
        numbers = {key: value for key, value in results.items() if not isinstance(value, Figure)}
        scores[name] = scores[name] | numbers if name == "constant_velocity" else numbers
        for key in results.keys() - scores[name].keys():
            run.log_figure(f"with_best/{split}/{name}/{key}", results[key], step)
    for tag, value in flatten({f"with_best/{split}": scores}, "/"):
        if isinstance(value, float):
            run.writer.add_scalar(tag, value, step)
    return scores
