"""The check that keeps a checkpoint data. Every route by which one is opened passes through it.

``weights_only=True`` keeps code out of the file itself. But its values go on to Hydra, OmegaConf and Lightning, which
give some strings and keys a meaning: ``_target_`` is a call, ``${...}`` is a look-up that can make a ``_target_``, and
a web address is a file to unpickle. After this check, what liegrad reads of a checkpoint is plain data, and a
``_target_`` stands only in a recipe, which `liegrad.recipes.locate` alone turns into a class.
"""

import re
from collections.abc import Mapping
from typing import Any

# The entries of the config that some route reads. The others, such as `task` and `trainer`, are only a record.
_READ = ("model", "loss", "layout", "lattice", "dtype", "data.read", "data.horizon", "optimizer.weight_decay")
_RECIPES = ("model", "loss", "layout", "lattice")
_SECTIONS = (*_RECIPES, "data", "data.read", "optimizer", "task")
# Those keys of `layout` and `lattice` that liegrad fills in with numbers and names. A task may add recipes of its own.
_VALUES = {
    "layout": (
        *("positions", "inputs", "input_names", "step", "up", "weight_decay"),
        *("kind", "columns", "angle_unit", "symmetry"),
    ),
    "lattice": ("n", "beta", "size", "dims", "train_size"),
}
_DEEPEST = 64


def check_contents(checkpoint: Mapping[str, Any], name: str) -> None:
    """Raise ValueError if a value of the checkpoint could make a library run code. ``name`` starts the message."""
    config = checkpoint["liegrad"].get("config")
    try:
        if not isinstance(config, Mapping):
            raise ValueError("its config is missing")
        for key in _SECTIONS:
            if not isinstance(_entry(config, key), Mapping | None):
                raise ValueError(f"its {key} is not a mapping")
        if "_target_" in (config.get("layout") or {}):
            raise ValueError("its layout asks for a call")
        for key in _READ:
            _check_plain(_entry(config, key), key, may_be_recipe=key in _RECIPES)
        for key in (f"{section}.{key}" for section, keys in _VALUES.items() for key in keys):
            _check_plain(_entry(config, key), key, may_be_recipe=False)
        _check_callbacks(checkpoint.get("callbacks"))
    except ValueError as error:
        raise ValueError(f"{name} is refused, because {error}. A checkpoint may hold only data there.") from None


def _entry(config: Mapping[str, Any], key: str) -> Any:
    node: Any = config
    for part in key.split("."):
        node = node.get(part) if isinstance(node, Mapping) else None
    return node


def _check_plain(node: Any, key: str, may_be_recipe: bool, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise ValueError(f"its {key.partition('.')[0]} is nested without end")
    if isinstance(node, Mapping):
        if "_target_" in node and not (may_be_recipe and isinstance(node["_target_"], str)):
            raise ValueError(f"its {key} asks for a call of {node['_target_']!r}")
        for inner, value in node.items():
            _check_plain(value, f"{key}.{inner}", may_be_recipe, depth + 1)
    elif isinstance(node, list | tuple):
        for index, value in enumerate(node):
            _check_plain(value, f"{key}.{index}", may_be_recipe, depth + 1)
    elif isinstance(node, str):
        if "${" in node:
            raise ValueError(f"its {key} holds the interpolation {node!r}")
    elif not isinstance(node, int | float | None):
        raise ValueError(f"its {key} is a {type(node).__name__}")


def _check_callbacks(states: Any) -> None:
    """Lightning restores a ModelCheckpoint's paths, and with ckpt_path="best" unpickles a web address unchecked."""
    for state in states.values() if isinstance(states, Mapping) else ():
        for key, value in state.items() if isinstance(state, Mapping) else ():
            if str(key).endswith("model_path") and re.match(r"https?:", str(value), re.IGNORECASE):
                raise ValueError(f"its {key} is the web address {value!r}")
