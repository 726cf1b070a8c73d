"""`liegrad train`: from Hydra overrides to a run folder and its task."""

import argparse
import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from liegrad.cli.downloads import Download
from liegrad.cli.init_from import adopt_model
from liegrad.cli.mistakes import check_arguments, check_keys
from liegrad.cli.outside_code import list_outside_code, named_targets, trusted_modules
from liegrad.data.files.options import LITERAL_OPTIONS
from liegrad.models.checkpoint import read_checkpoint
from liegrad.portable import same_file, shell_quoted
from liegrad.solve.backends.cache import lowering_at_once
from liegrad.training import cluster
from liegrad.training.run import Run, check_vacant, flatten, holds_run, read_record

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_PATH_KEYS = ("run_dir", "resume", "init_from", "data.path")
_SET_KEYS = ("data.train", "data.val", "data.test")
_TEXT_KEYS = (*_PATH_KEYS, *_SET_KEYS, *(f"data.read.{option}" for option in LITERAL_OPTIONS))
_COMMA_KEYS = ("data.read.date_format", "data.read.delimiter", "data.read.decimal")  # a comma there starts no sweep
_GROUPS = ("experiment", "data", "model", "solver", "optimizer", "trainer")
_MAY_CHANGE_ON_RESUME = (
    *("trainer", "epochs", "test", "figures_every", "scorers", "schedule", "optimizer.lr", "data.path"),
    *("solver.backend", "solver.checkpoints", "run_dir", "resume", "init_from", "trust"),
)


def train(arguments: Sequence[str]) -> None:
    """Run the experiment, or the sweep, that Hydra's command-line ``arguments`` describe."""
    check_arguments(arguments, CONFIGS)
    sweep = bool({"-m", "--multirun"} & set(arguments))
    given = dict(argument.lstrip("+").partition("=")[::2] for argument in arguments if "=" in argument)
    paths = {key: given[key].strip("'\"") for key in _PATH_KEYS if given.get(key, "null") != "null"}
    if empty := [key for key, path in paths.items() if not path]:  # as from an unset shell variable
        raise ValueError(f"{empty[0]}= is empty. Give a path, or . for the working directory.")
    arguments = [_for_hydra(argument, sweep) for argument in arguments]
    if given.get("data.history", "0") != "0" and "model" not in given:
        arguments = [_with_history(argument) for argument in arguments]
    folder = _folder_to_resume(paths, sweep)
    record = None if folder is None else read_record(folder)
    if folder is not None and record is not None:
        if (last := folder / "checkpoints" / "last.ckpt").exists():
            read_checkpoint(last)  # so that a damaged or refused one is reported before the data is read
        arguments = _store_resumed(record, arguments)
    elif "data.path" in paths and not {"experiment", "data"} & set(given):
        arguments = ["experiment=recording", *arguments]
    if sweep and "run_dir" in paths:
        parent = Path(paths["run_dir"]).expanduser()
        if not cluster.was_requeued():
            check_vacant(parent)
        arguments.append(f"hydra.sweep.dir={_in_quotes(str(parent))}")
    arguments += ["hydra/job_logging=none", "hydra/hydra_logging=none"]

    def job(config: DictConfig) -> float | None:
        sys.argv = command  # Lightning starts its DDP processes with the same command
        parsing.close()
        try:
            with _without_download(config):
                if record is None or folder is None:
                    return _start(config, arguments)
                _check_unchanged(record["config"], config)
                return _run(Run(config, folder, record["overrides"], True, record.get("swept")))
        except Exception as error:
            if sweep:  # Hydra runs the other jobs, and then names the one that failed
                raise
            failures.append(error)
            return None

    failures: list[Exception] = []
    command, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Hydra's parser wants the overrides side by side.
    sys.argv = [command[0], *sorted(arguments, key=lambda argument: not _is_override(argument))]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and the command decides what to print
    try:
        name = "train" if record is None else "resumed"
        with ExitStack() as parsing:
            parsing.enter_context(_help_as_text())
            for checkpoint in _checkpoints(paths.get("init_from"), sweep):  # Hydra looks for plug-ins to import
                parsing.enter_context(Download(checkpoint).out_of_reach())
            hydra.main(config_path=str(CONFIGS), config_name=name, version_base="1.3")(job)()
    finally:
        sys.argv = command
        os.environ.pop("HYDRA_FULL_ERROR")
        if full_error is not None:
            os.environ["HYDRA_FULL_ERROR"] = full_error
    if failures:
        raise failures[0]


def _checkpoints(init_from: str | None, sweep: bool) -> list[str]:
    return [] if init_from is None else [init_from, *(init_from.split(",") if sweep else ())]


def _without_download(config: DictConfig) -> AbstractContextManager[None]:
    """Hide the files around the checkpoint of `init_from` from imports, unless the config itself names one of them."""
    if config.get("init_from") is None:
        return nullcontext()
    modules = [target.rpartition(".")[0] for target in named_targets(config)]
    return Download(str(config.init_from)).out_of_reach([*trusted_modules(config), *modules])


@contextmanager
def _help_as_text() -> Iterator[None]:
    """Hydra gives argparse one help that is not a string, which Python refuses from 3.14 on."""
    original = argparse.ArgumentParser.add_argument

    def add_argument(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help") or "", str):
            options["help"] = "Install or uninstall shell completion"
        return original(parser, *names, **options)

    argparse.ArgumentParser.add_argument = add_argument  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        del argparse.ArgumentParser.add_argument  # the class inherits it


def _start(config: DictConfig, arguments: Sequence[str]) -> float | None:
    """Run a job in a new folder, unless SLURM has requeued it."""
    overrides = list(HydraConfig.get().overrides.task)
    if (folder := _folder_before_requeue(config, overrides)) is not None:
        record = read_record(folder)
        return _run(Run(OmegaConf.create(record["config"]), folder, overrides, True, record["swept"]))
    if config.get("init_from") is not None:
        adopt_model(config, overrides)
    return _run(Run(config, _new_folder(config), overrides, False, _swept(arguments, overrides)))


def _swept(arguments: Sequence[str], overrides: Sequence[str]) -> dict[str, str]:
    """Those of a job's overrides that the command did not fix."""
    parser = OverridesParser.create()
    given = parser.parse_overrides([argument for argument in arguments if _is_override(argument)])
    fixed = {override.key_or_group for override in given if not override.is_sweep_override()}
    own = [override for override in parser.parse_overrides(list(overrides)) if override.key_or_group not in fixed]
    return {override.key_or_group: override.get_value_element_as_str().strip("'\"") for override in own}


def _folder_before_requeue(config: DictConfig, overrides: list[str]) -> Path | None:
    """Where this SLURM job ran the same command before it was queued again."""
    if not cluster.was_requeued():
        return None
    root = Path("runs", str(config.name)) if config.run_dir is None else Path(str(config.run_dir)).expanduser()
    for file in sorted(file for depth in ("", "*/", "*/*/") for file in root.glob(f"{depth}run.json")):
        record = read_record(file.parent)
        if (record.get("slurm"), record["overrides"]) == (cluster.slurm_owner(config.trainer), overrides):
            return file.parent
    return None


def _run(run: Run) -> float | None:
    """Run one job. Returns the validation loss, if there is one, for Hydra's optimising sweepers."""
    config, path = run.config, run.path
    check_keys(config, CONFIGS)
    if run.resumed and run.main:
        list_outside_code(config)
    if missing := OmegaConf.missing_keys(config):
        raise ValueError(f"The experiment {config.name} needs {' '.join(f'{key}=...' for key in sorted(missing))}")
    if not isinstance(config.seed, int) or not 0 <= config.seed < 2**32:
        raise ValueError(f"seed must be a whole number from 0 to 2^32 - 1, got {config.seed!r}.")
    config.name = str(config.name)
    config.run_dir, config.resume = str(path.absolute()), None
    for key in ("data.path", "init_from"):  # so that the run resumes from any working directory
        if (value := OmegaConf.select(config, key)) is not None:
            OmegaConf.update(config, key, str(Path(str(value)).expanduser().absolute()))
    with run, lowering_at_once():  # so that no result depends on how many solves came before it
        if not run.main:
            logging.getLogger("liegrad").setLevel(logging.WARNING)
        log.info("Run folder: %s", path)
        torch.manual_seed(config.seed)
        metrics = hydra.utils.instantiate(run.settings()["task"], _partial_=True, _convert_="all")(run)
        if run.main:
            run.save_config()
            run.save_metrics(metrics)
            print(f"Curves and figures: tensorboard --logdir {shell_quoted(path)}")
    return metrics["val"].get("loss") if isinstance(metrics.get("val"), dict) else None


def _new_folder(config: DictConfig) -> Path:
    settings = HydraConfig.get()
    if settings.mode == RunMode.MULTIRUN:
        if cluster.is_distributed(config.trainer):
            raise ValueError("A sweep runs each job in one process. Start DDP runs one command at a time.")
        return Path(settings.runtime.output_dir)
    if config.run_dir is not None:
        return Path(str(config.run_dir)).expanduser()
    stem = Path("runs", str(config.name), f"{datetime.now():%Y-%m-%d_%H-%M-%S}")
    if not cluster.is_distributed(config.trainer) and not cluster.has_rank_zero():  # its fellows start this second too
        stem = stem.with_name(f"{stem.name}_{os.getpid()}")
    return next(path for k in count() if not (path := Path(f"{stem}_{k}") if k else stem).exists())


def _is_override(argument: str) -> bool:
    return bool(re.fullmatch(r"~[^/\\]+", argument)) or ("=" in argument and not argument.startswith("-"))


def _for_hydra(argument: str, sweep: bool) -> str:
    """An override as Hydra needs it. Users need no quotes around paths and row filters, and no + on read options."""
    key, _, value = argument.partition("=")
    if key.startswith("data.read."):
        key, argument = f"++{key}", f"++{argument}"
    name = key.lstrip("+")
    if name not in _TEXT_KEYS or value in ("", "null") or value[0] in "'\"" or "${" in value:
        return argument
    if name not in _PATH_KEYS and value[0] + value[-1] == "[]":
        return argument
    if name in _SET_KEYS and re.fullmatch(r"[-+]?[\d.]+(e-?\d+)?|[Ff]alse", value):
        return argument
    if sweep and "," in value and name not in _COMMA_KEYS and not Path(value).exists():
        return argument
    return f"{key}={_in_quotes(value)}"


def _in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _with_history(argument: str) -> str:
    """An experiment NAME that has a form NAME_history, with a model that makes the most of one, changes to it."""
    key, _, name = argument.partition("=")
    fits = key == "experiment" and Path(CONFIGS, key, f"{name}_history.yaml").is_file()
    return f"{argument}_history" if fits else argument


def _folder_to_resume(paths: dict[str, str], sweep: bool) -> Path | None:
    if "resume" not in paths:
        return None
    if sweep:
        raise ValueError("A sweep cannot be resumed as a whole. Resume each of its runs with resume=DIR.")
    folder = Path(paths["resume"]).expanduser()
    if folder.suffix == ".ckpt" and folder.is_file():
        if folder.name != "last.ckpt":
            log.warning("A run resumes from its last checkpoint. To start anew from these weights, use init_from=.")
        folder = folder.absolute().parents[1]
    if "run_dir" in paths:
        run_dir = Path(paths["run_dir"]).expanduser()
        if run_dir.resolve() != folder.resolve() and not same_file(run_dir, folder):
            raise ValueError("A resumed run stays in its folder. Drop run_dir=, or start a new run with init_from=.")
        if not holds_run(folder):  # one command both starts a run and restarts it
            return None
    return folder


def _store_resumed(record: dict[str, Any], arguments: Sequence[str]) -> list[str]:
    """Make the saved config Hydra's primary one. Returns the arguments that it does not hold already."""
    saved, defaults = dict(record["config"]), ["launch", "_self_"]
    if hidden := sorted(saved.keys() & {"defaults", "hydra"}):  # Hydra would act on these before anything is listed
        raise ValueError(f"The run's saved config has the key {hidden[0]!r}, which liegrad never writes. Remove it.")
    remaining = []
    for argument in arguments:
        key = argument.partition("=")[0]
        if key == "trainer" and argument not in record["overrides"]:  # a run may move to other hardware
            saved["trainer"] = {"max_epochs": saved["trainer"]["max_epochs"]}
            defaults.insert(0, {"trainer": argument.partition("=")[2]})  # type: ignore[arg-type]
        elif key in _GROUPS or key.startswith(("+", "~")):
            if argument in record["overrides"] or argument == f"experiment={saved['name']}":
                continue
            if key in _GROUPS:
                raise ValueError(f"A resumed run keeps its {key}. Drop {argument}, or start a new run with init_from=.")
            remaining.append(argument.replace("+", "++", 1) if key[:2].count("+") == 1 else argument)
        else:
            remaining.append(argument)
    ConfigStore.instance().store(name="resumed", node={"defaults": defaults, **saved})
    return remaining


def _check_unchanged(saved: dict[str, Any], config: DictConfig) -> None:
    before, after = dict(flatten(saved, ".")), dict(flatten(OmegaConf.to_container(config), "."))  # type: ignore[arg-type]
    for key in sorted(before.keys() | after.keys()):
        may_change = any(f"{key}.".startswith(f"{allowed}.") for allowed in _MAY_CHANGE_ON_RESUME)
        if not may_change and before.get(key) != after.get(key):
            raise ValueError(
                f"A resumed run keeps {key}={before.get(key)}. To change it, start a new run with init_from=."
            )
