"""Slips in a training command or config that Hydra would misdescribe or let pass."""

import codecs
import dataclasses
import logging
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from liegrad.data.files.options import Options, suggestion
from liegrad.former_names import current_name
from liegrad.portable import shell_quoted

log = logging.getLogger(__name__)

_PACKAGE_HINT = "An experiment file needs the line `# @package _global_` at its top."
_READ_OPTIONS = frozenset(option.name for option in dataclasses.fields(Options))
_OWN_EXPERIMENT = "Save it as FOLDER/experiment/NAME.yaml, and pass --config-dir FOLDER experiment=NAME."


def check_arguments(arguments: Sequence[str], shipped: Path) -> None:
    """Refuse arguments that cannot mean what they were meant to. ``shipped`` is the folder of liegrad's configs."""
    for before, argument in pairwise(["", *arguments]):
        key, assigned, value = argument.partition("=")
        if before in ("--config-dir", "-cd") or key == "--config-dir":
            _warn_of_unread_files(Path(value if key == "--config-dir" else argument), shipped)
        elif key == "--config" or (key == "experiment" and re.search(r"[/\\].*\.ya?ml$", value)):
            raise ValueError(f"Training takes a config by its name, not by its path. {_OWN_EXPERIMENT}")
        elif argument.startswith(("-", "~")) or (before.startswith("-") and before not in ("-m", "--multirun")):
            continue
        elif not assigned:
            raise ValueError(
                f"Expected KEY=VALUE, got {argument!r}. A log is given as data.path=FILE, and a value with spaces "
                "needs the shell's quotes."
            )


def reworded(message: str) -> str:
    """Hydra's ``message``, with advice that would mislead replaced."""
    first = message.partition("\n")[0]
    if "@experiment." in first:
        return f"{first} {_PACKAGE_HINT}"
    refused = re.search(r"To append to your config use \+(?:data\.)?((\w+).*)", message)
    if refused and refused[2] in _READ_OPTIONS:
        return f"{first} In training, the reader's options go under data.read: data.read.{refused[1]}"
    return message


def check_keys(config: DictConfig, shipped: Path) -> None:
    """Warn of top-level keys that the default task does not read and that no other key refers to."""
    if "experiment" in config:
        raise ValueError(
            f"The experiment's keys ended up under `experiment`, where nothing reads them. {_PACKAGE_HINT}"
        )
    base = OmegaConf.load(shipped / "train.yaml")
    if current_name(str(OmegaConf.select(config, "task._target_"))) != OmegaConf.select(base, "task._target_"):
        return
    known = [*map(str, base), *(group.name for group in shipped.iterdir() if group.is_dir())]
    text = str(OmegaConf.to_container(config))
    for key in map(str, config):
        if key not in known and not re.search(rf"\$\{{[^}}]*?\b{re.escape(key)}\b", text):
            hint = f" Did you mean 'data.read.{key}'?" if key in _READ_OPTIONS else suggestion(key, known)
            log.warning("warning: The key %r has no effect.%s", key, hint)


def _warn_of_unread_files(own: Path, shipped: Path) -> None:
    for file in sorted(own.glob("*/*.yaml")):
        start = file.read_bytes()[:4096]  # as Notepad and PowerShell may save it
        if start.startswith(codecs.BOM_UTF16_LE) or (start.startswith(codecs.BOM_UTF8) and b"@package" in start):
            log.warning("warning: Hydra misreads %s. Save it as UTF-8 without a byte order mark.", shell_quoted(file))
        twin = shipped / file.relative_to(own)
        if twin.is_file() and twin.read_bytes() != file.read_bytes():
            name = shell_quoted(file)
            log.warning("warning: %s is not read, since liegrad ships a config of that name. Rename it.", name)
