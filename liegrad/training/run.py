"""The run folder."""

import json
import os
import shlex
import time
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, cast

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from liegrad.models.checkpoint import latest_run_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

FORMAT = 1
_RECORD, _LOCK = "run.json", ".lock"


class Run:
    """One run of an experiment, and its folder. Under DDP only the main process writes.

    Attributes:
        config: the composed config.
        path: the folder.
        resumed: whether the folder held this run already.
        main: whether this is the process that writes.
        first_step: TensorBoard events from this step on that an earlier process left are dropped.
    """

    def __init__(self, config: DictConfig, path: Path, overrides: list[str], resumed: bool) -> None:
        self.config, self.path, self.resumed = config, path, resumed
        self.main = is_main_process()
        self.first_step = 0
        self._overrides = overrides
        self._lock = FileLock(path / _LOCK, timeout=0)

    def __enter__(self) -> "Run":
        if self.main:
            if not self.resumed:
                check_vacant(self.path)
            self._made_folder = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                self._lock.acquire()
            except Timeout:
                raise FileExistsError(f"Another process is running in {self.path}. Stop it first.") from None
            if not self.resumed:
                self._save_record()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if not self.main:
            return
        started = "writer" in self.__dict__
        if started:
            self.writer.close()
        self._lock.release()
        if kind is not None and not started and not self.resumed:  # leave the name free for the corrected command
            for name in (_RECORD, _LOCK, "config.yaml"):
                (self.path / name).unlink(missing_ok=True)
            if self._made_folder and not any(self.path.iterdir()):
                self.path.rmdir()

    @cached_property
    def writer(self) -> "SummaryWriter":
        """The TensorBoard writer. Its first use also saves the config as it then stands."""
        from torch.utils.tensorboard import SummaryWriter

        self.save_config()
        # TensorBoard reads event files in the order of their names, which start with the second they were made in.
        if any(self.path.glob(f"events.out.tfevents.{int(time.time()):010d}.*")):
            time.sleep(1)
        return SummaryWriter(str(self.path), purge_step=self.first_step if self.resumed else None)

    def settings(self) -> dict[str, Any]:
        """The resolved config as plain dicts and lists."""
        return cast(dict[str, Any], OmegaConf.to_container(self.config, resolve=True))

    def save_config(self) -> None:
        """Write config.yaml, resolved for people to read, and run.json, which a resumed run starts from."""
        self._save_record()
        text = OmegaConf.to_yaml(self.config, resolve=True)
        write_atomically(self.path / "config.yaml", lambda file: file.write(text.encode()))

    def save_metrics(self, metrics: Mapping[str, Any]) -> None:
        """Write metrics.json."""
        self._save_json("metrics.json", {"name": self.config.name, "seed": self.config.seed, **metrics})

    def log_figure(self, tag: str, figure: "Figure", step: int) -> None:
        """Write a Matplotlib figure to TensorBoard, without loading pyplot."""
        import numpy as np
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        self.writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")

    def log_hyperparameters(self, tags: list[str]) -> None:
        """Show the config in TensorBoard's table of hyperparameters, beside the last value of the scalars ``tags``."""
        from torch.utils.tensorboard.summary import hparams

        settings = {key: value for key, value in self.settings().items() if key not in ("run_dir", "resume", "task")}
        flat = {key: value if isinstance(value, int | float) else str(value) for key, value in flatten(settings, ".")}
        flat = {key: value for key, value in flat.items() if not key.endswith("_partial_")}
        for summary in hparams(flat, dict.fromkeys(tags, 0.0)):
            self.writer._get_file_writer().add_summary(summary, self.first_step)

    def _save_record(self) -> None:
        record = {"overrides": self._overrides, "config": OmegaConf.to_container(self.config)}
        self._save_json(_RECORD, {"version": version("liegrad"), **record})

    def _save_json(self, name: str, contents: Mapping[str, Any]) -> None:
        text = json.dumps({"format": FORMAT, **contents}, indent=2, default=lambda value: value.tolist())
        write_atomically(self.path / name, lambda file: file.write(f"{text}\n".encode()))


def is_main_process() -> bool:
    """Whether this process has rank 0, by the variables that torchrun, SLURM and Lightning set."""
    if "RANK" in os.environ:
        return int(os.environ["RANK"]) == 0
    return not any(int(os.environ.get(key, 0)) for key in ("LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def holds_run(path: Path) -> bool:
    """Whether a run was started in ``path``."""
    return (path / _RECORD).is_file()


def check_vacant(path: Path) -> None:
    """Raise FileExistsError if a new run in ``path`` could overwrite anything."""
    if holds_run(path):
        again = f"resume={shlex.quote(str(path))}"
        raise FileExistsError(f"{path} holds a run already. Carry it on with {again}, or choose another run_dir.")
    if path.is_file():
        raise FileExistsError(f"{path} is a file. Choose a folder as run_dir.")
    for name in ("config.yaml", "metrics.json", "multirun.yaml", "checkpoints"):
        if (path / name).exists():
            raise FileExistsError(f"{path / name} exists, and is not overwritten. Choose another run_dir.")


def read_record(path: Path) -> dict[str, Any]:
    """The contents of a run's run.json."""
    if not holds_run(path):
        hint = f" The latest run below it is {run}" if (run := latest_run_in(path)) else ""
        raise FileNotFoundError(f"There is no run to resume in {path}: it has no {_RECORD}.{hint}")
    record = json.loads((path / _RECORD).read_text(encoding="utf-8"))
    if (found := record.get("format")) != FORMAT:
        raise ValueError(f"{path} has run format {found}, and this liegrad reads {FORMAT}. Upgrade liegrad.")
    return record


def write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Replace ``path`` with what ``write`` writes. Whenever the process dies, the file is the old one or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def flatten(tree: Mapping[str, Any], separator: str) -> Iterator[tuple[str, Any]]:
    """The leaves of nested mappings, each with its keys joined."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}{separator}{inner}", leaf) for inner, leaf in flatten(value, separator))
        else:
            yield key, value
