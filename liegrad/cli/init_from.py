"""`init_from`: a new run takes the model that the weights belong to, and the inputs that it expects."""

import importlib
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from liegrad.cli.downloads import Download
from liegrad.cli.outside_code import named_targets, trusted_modules, vet
from liegrad.former_names import current_name
from liegrad.models.checkpoint import read_checkpoint
from liegrad.training.run import flatten

log = logging.getLogger(__name__)

_ABSENT = "unset"


def adopt_model(config: DictConfig, overrides: Sequence[str]) -> None:
    """Put the checkpoint's model in ``config``. A setting of the command that contradicts it is refused by its key.

    The solver comes along unless the command chooses a solver or an experiment, and single keys of it may be set.
    Hydra calls whatever ``config`` names, so nothing enters it that `read_checkpoint` and `vet` have not passed.
    """
    saved = _renamed(read_checkpoint(str(config.init_from))["liegrad"]["config"])
    if saved.get("model") is None or "_target_" not in saved["model"]:
        raise ValueError("The checkpoint of init_from does not describe its model, so its weights cannot be placed.")
    if len({("group" in (one.get("layout") or {}), "lattice" in one) for one in (saved, config)}) > 1:
        raise ValueError(f"The weights of init_from are for another task. Add experiment={saved.get('name', 'NAME')}.")
    copied = [saved.get(key) for key in ("model", "layout", "lattice")]
    vet(copied, Download(str(config.init_from)), trusted_modules(config), named_targets(config))
    given = [override.lstrip("+~").partition("=")[0] for override in overrides]
    with open_dict(config):
        _adopt_layout(config, saved, given)
        if saved.get("lattice"):
            config.lattice = {**saved["lattice"], **{key: config.lattice[key] for key in _keys_under("lattice", given)}}
        model = dict(saved["model"])
        if isinstance(solver := model.get("solver"), Mapping):
            model["solver"] = "${solver}"
            own_model = OmegaConf.select(config, "model._target_", default=None) == model["_target_"]
            chosen = "experiment" in given and "experiment=recording" not in overrides  # which data.path implies
            if "solver" not in given and not (chosen and own_model):
                changed = {key: config.solver.get(key) for key in _keys_under("solver", given)}
                config.solver = {**solver, **changed}
        else:  # a flow has the solver's keys as its own
            asked = config.solver if "solver" in given else _keys_under("solver", given)
            model |= {key: config.solver[key] for key in asked if key in model and key in config.solver}
        if "experiment=recording" in overrides and not {"optimizer", "optimizer.weight_decay"} & set(given):
            # The default decay suits the default model, and would erase another's weights.
            config.optimizer.weight_decay = (saved.get("optimizer") or {}).get("weight_decay", 0.0)
        _adopt_history(config, model, given)
        if "model.stochastic" in given and config.model.get("stochastic"):  # a noise can be added to any drift
            model["stochastic"] = True
        _compare(_renamed(OmegaConf.to_container(config.model, resolve=True)), model, given)
        config.model = model


def _adopt_layout(config: DictConfig, saved: Mapping[str, Any], given: Sequence[str]) -> None:
    """The task then checks the data against `layout`, as only it can tell what a pattern of inputs matches."""
    layout = {key: value for key, value in (saved.get("layout") or {}).items() if f"layout.{key}" not in given}
    config.layout = {**config.get("layout", {}), **layout}
    names, read = config.layout.get("input_names"), OmegaConf.select(config, "data.read", default=None)
    if names and read is not None and not any(key.startswith("data.read.inputs") for key in given):
        read.inputs = list(names)


def _adopt_history(config: DictConfig, model: Mapping[str, Any], given: Sequence[str]) -> None:
    """The history and the vertical reach a model from the data, so no model config has them yet."""
    history = model.get("history", 0)
    if "history" in config.get("data", {}):
        if "data.history" in given and config.data.history not in (None, history):
            raise ValueError(
                f"The weights of init_from belong to data.history={history}, but the command asks for "
                f"{config.data.history}. Drop that setting to take the checkpoint's, or drop init_from."
            )
        config.data.history = history
    config.model.update({key: model[key] for key in ("history", "up") if key in model and key not in config.model})


def _compare(own: Mapping[str, Any], saved: Mapping[str, Any], given: Sequence[str]) -> None:
    ours, theirs = (dict(flatten({"model": {**model, "solver": None}}, ".")) for model in (own, saved))
    taken = []
    for key in sorted(ours.keys() | theirs.keys(), key=lambda key: (not key.endswith("_target_"), key)):
        if (value := theirs.get(key, _ABSENT)) == ours.get(key, _ABSENT):
            continue
        if any(f"{key}.".startswith(f"{asked}.") for asked in given) and (key in theirs or key in given):
            raise ValueError(
                f"The weights of init_from belong to {key}={value}, but the command asks for "
                f"{ours.get(key, _ABSENT)}. Drop that setting to take the checkpoint's, or drop init_from."
            )
        if key in theirs:
            taken.append(f"{key}={value}")
    if taken:
        log.info("Taking the model of init_from, with %s.", ", ".join(taken))


def _keys_under(group: str, given: Sequence[str]) -> list[str]:
    return [key.split(".")[1] for key in given if key.startswith(f"{group}.")]


def _renamed(node: Any) -> Any:
    """``node`` with each of liegrad's models under the one name that the shipped configs use."""
    if isinstance(node, list):
        return [_renamed(item) for item in node]
    if not isinstance(node, Mapping):
        return node
    return {key: _short(str(value)) if key == "_target_" else _renamed(value) for key, value in node.items()}


def _short(target: str) -> str:
    parts = current_name(target).split(".")
    exported = len(parts) == 4 and parts[:2] in (["liegrad", "models"], ["liegrad", "fields"])
    if exported and hasattr(importlib.import_module(".".join(parts[:2])), parts[3]):
        del parts[2]
    return ".".join(parts)
