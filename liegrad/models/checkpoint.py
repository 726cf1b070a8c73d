"""The checkpoint format, and models rebuilt from it without Lightning or Hydra."""

import os
import pickle
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.models.checkpoint_checks import check_contents
from liegrad.recipes import build

FORMAT = 2
DTYPES = {"float32": torch.float32, "float64": torch.float64}


def load(path: str | os.PathLike[str], *, trust: str | Collection[str] = ()) -> nn.Module:
    """The model in a checkpoint: on the CPU, in evaluation mode, in the dtype that it was trained in.

    The file is opened with ``weights_only=True``. The only things that it can have called are the constructors of
    `nn.Module` and `Group` classes from liegrad, from ``torch.nn``, from source files of your own that you have
    already imported, and from the modules in ``trust``.

    Args:
        path: a checkpoint, or a run folder for its best checkpoint.
        trust: other modules or packages that may be imported to build the model.
    """
    return restore(read_checkpoint(path), trust)


def checkpoint_file(path: str | os.PathLike[str]) -> Path:
    """``path`` if it is a file, and the best checkpoint if it is a run folder."""
    file = Path(path).expanduser()
    if file.is_dir():
        if not (file / "checkpoints").is_dir() and (run := latest_run_in(file)):
            raise FileNotFoundError(f"{file} is a folder of runs. Give one of them, such as the latest: {run}")
        file = file / "checkpoints" / "best.ckpt"
    if not file.is_file():
        raise FileNotFoundError(f"There is no checkpoint at {file}. Give a .ckpt file or the folder of a run.")
    return file


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The contents of a checkpoint, or of a run folder's best one, in the present format."""
    file = checkpoint_file(path)
    try:
        checkpoint = torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except (pickle.UnpicklingError, RuntimeError, OSError, EOFError, LookupError, ValueError) as error:
        raise ValueError(
            f"{file} is not a liegrad checkpoint: it is another kind of file, is damaged, or holds Python objects."
        ) from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("liegrad"), dict):
        raise ValueError(f"{file} is a PyTorch file, but not a liegrad checkpoint.")
    accept(checkpoint, str(file))
    return checkpoint


def accept(checkpoint: dict[str, Any], name: str = "The checkpoint") -> None:
    """Bring the contents of a checkpoint to the present format, and refuse them unless they are plain data."""
    migrate(checkpoint, name)
    check_contents(checkpoint, name)


def migrate(checkpoint: dict[str, Any], name: str = "The checkpoint") -> None:
    """Bring the contents of a checkpoint to the present format, in place."""
    entry = checkpoint["liegrad"]
    if entry.get("format") == 1:  # it had no scheduler: the rate was a function of the step
        checkpoint["lr_schedulers"] = checkpoint.get("lr_schedulers") or [{"last_epoch": checkpoint["global_step"]}]
        entry["format"] = 2
    if (found := entry.get("format")) != FORMAT:
        raise ValueError(f"{name} has checkpoint format {found}, and this liegrad reads {FORMAT}. Upgrade liegrad.")


def latest_run_in(folder: Path) -> Path | None:
    """The run that was written to last, of those one or two levels below ``folder``."""
    records = [*folder.glob("*/run.json"), *folder.glob("*/*/run.json")]
    return max(records, key=lambda record: record.stat().st_mtime).parent if records else None


def restore(checkpoint: Mapping[str, Any], trust: str | Collection[str] = ()) -> nn.Module:
    """The model in the contents of a checkpoint."""
    config = checkpoint["liegrad"]["config"]
    if config["model"] is None:
        raise ValueError(
            "The checkpoint holds the weights of a model that could not be described when it was saved. Make the model "
            "as you did then, and pass it to RolloutModule.load_from_checkpoint(path, model=model)."
        )
    if config.get("dtype") not in list(DTYPES):
        raise ValueError(f"The checkpoint's dtype is {config.get('dtype')!r}, and not one of {', '.join(DTYPES)}.")
    with torch.random.fork_rng(devices=[]):
        model = build_model(config["model"], DTYPES[config["dtype"]], (trust,) if isinstance(trust, str) else trust)
    load_weights(model, checkpoint)
    return model.eval()


def build_model(config: Mapping[str, Any], dtype: torch.dtype, trust: Collection[str] | None) -> nn.Module:
    """A new model from a resolved config of ``_target_``, ``_partial_`` and ``_args_``. ``trust=None`` trusts all."""
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype)  # so that constants are not rounded to float32 on their way to float64
    try:
        model = build(config, trust)
    finally:
        torch.set_default_dtype(previous)
    if not isinstance(model, nn.Module):
        raise ValueError("The model config must have a `_target_` that names an nn.Module class.")
    return model.to(dtype)


def load_weights(model: nn.Module, checkpoint: Mapping[str, Any]) -> None:
    """Copy a checkpoint's weights into ``model``, whichever of the two was compiled."""
    everything = checkpoint["state_dict"].items()
    saved = {plain_name(name).removeprefix("model."): value for name, value in everything if name.startswith("model.")}
    own = model.state_dict()
    names = {plain_name(name): name for name in own}
    wrong = [key for key, value in saved.items() if key not in names or not _fits(value, own[names[key]])]
    if not wrong:  # the model says what it misses, since it may do without an entry that earlier releases did not save
        missing, unexpected = model.load_state_dict({names[key]: value for key, value in saved.items()}, strict=False)
        wrong = [*missing, *unexpected]
    if wrong:
        raise ValueError(f"The checkpoint is of another model: the two differ in {', '.join(wrong[:4])}.")


def plain_name(name: str) -> str:
    """A state dict's key without the marks of `torch.compile`."""
    return name.replace("_orig_mod.", "")


def _fits(saved: Any, own: Any) -> bool:
    return not isinstance(own, Tensor) or (isinstance(saved, Tensor) and saved.shape == own.shape)
