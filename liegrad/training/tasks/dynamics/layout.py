"""What the data turned out to hold, noted in the config so that the model is built to match."""

import inspect
import logging
from collections.abc import Mapping
from typing import Any

from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf, open_dict

from liegrad.models.field import FieldModel
from liegrad.models.hamiltonian import HamiltonianModel
from liegrad.models.latent import LatentModel
from liegrad.training.tasks.dynamics.datamodule import WindowDataModule
from liegrad.training.tasks.dynamics.nanodrone import benchmark_scores, refuse_history

log = logging.getLogger(__name__)


def data_options(config: DictConfig, options: Mapping[str, Any]) -> dict[str, Any]:
    """The data's options, where a null `history` stays for the data to settle only if the model has hidden state."""
    if "history" not in options:  # a run from before broken tracking was cut out resumes on the samples that it had
        return {**options, "read": {"jumps": "keep", "held": "keep", **options["read"]}}
    if options["history"] is not None:
        return dict(options)
    if "history" in config.model:
        return {**options, "history": config.model.history}
    return {**options, "history": None if _object(config.model) is LatentModel else 0}


def note_layout(config: DictConfig, data: WindowDataModule) -> None:
    """Fill in ``config.layout``, and give the model its history and vertical."""
    windows = data.windows["train"]
    example = windows.trajectories[0]
    if "history" not in config.data:  # a run from before there was either
        config.layout = {key: data.layout[key] for key in config.layout}
        return
    config.layout = data.layout
    config.data.history = windows.history
    if example.body_names and _object(config.model) in (FieldModel, LatentModel, HamiltonianModel):
        raise ValueError(f"{example.name} has several bodies. Add model=many_body, or choose one with data.read.body.")
    if windows.history and not _takes(config, "history"):
        raise ValueError(
            f"data.history is {windows.history}, but {config.model._target_} takes no history. Set data.history=0, or "
            "choose a model that does, such as model=latent_body."
        )
    if any(_object(scorer) is benchmark_scores for scorer in (config.scorers or {}).values()):
        refuse_history(windows)
    learned, stated = config.model.get("up", "+z"), OmegaConf.select(config, "data.read.up", default=None)
    if config.get("init_from") and not stated and example.up == "+z" != learned:
        log.warning(
            "The model of init_from learned with %s up, and this data is taken to have +z up. If it has the same "
            "axes, add data.read.up=%s.",
            learned,
            learned,
        )
    with open_dict(config.model):
        if "stochastic" in config.model and not _takes(config, "stochastic") and config.model.pop("stochastic"):
            raise ValueError(f"{config.model._target_} cannot be stochastic. Choose a model such as model=latent_body.")
        for key, value, default in (("history", windows.history, 0), ("up", example.up, "+z")):
            if (value != default or key in config.model) and _takes(config, key):
                config.model[key] = value


def _object(node: DictConfig) -> Any:
    try:
        return get_object(node._target_)
    except Exception:  # building it says what is wrong with it
        return object


def _takes(config: DictConfig, argument: str) -> bool:
    return argument in inspect.signature(_object(config.model)).parameters
