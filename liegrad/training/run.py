"""The run folder."""

import json
import logging
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, cast

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from liegrad.models.checkpoint import latest_run_in
from liegrad.portable import on_windows, replace_file, shell_quoted
from liegrad.training import cluster
from liegrad.training.signals import Signals, Stopped

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

log = logging.getLogger(__name__)

FORMAT = 1
_RECORD, _LOCK = "run.json", ".lock"


class Run:
    """One run of an experiment, and its folder. Under DDP only the main process writes.

    Attributes:
        config: the composed config.
        path: the folder.
        resumed: whether the folder held this run already.
        resuming: once the run is entered, whether it also has a checkpoint to go on from.
        swept: the keys that tell this run from the others of its sweep, with its values of them.
        main: whether this is the process that writes.
        last, best: the two checkpoints.
        signals: what turns a signal into a stop, while the run is entered.
        first_step: TensorBoard events from this step on that an earlier process left are dropped.
    """

    def __init__(
        self,
        config: DictConfig,
        path: Path,
        overrides: list[str],
        resumed: bool,
        swept: Mapping[str, str] | None = None,
    ) -> None:
        self.config, self.path, self.resumed, self.swept = config, path, resumed, dict(swept or {})
        self.main = cluster.has_rank_zero() or not cluster.is_distributed(config.get("trainer") or {})
        self.last, self.best = (path / "checkpoints" / name for name in ("last.ckpt", "best.ckpt"))
        self.signals = Signals()
        self.first_step = 0
        self._overrides = overrides
        self._lock = FileLock(path / _LOCK, timeout=0)
        self._writers: dict[str, SummaryWriter] = {}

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
            except NotImplementedError:  # some network drives
                log.warning("warning: %s cannot be locked, so do not start a second process in it.", self.path)
            if not self.resumed:
                self._save_record()
        self.resuming = self.resumed and self.last.exists()
        self.signals.install()
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, *_: object) -> None:
        try:
            if self.main:
                self._close(error)
            elif isinstance(error, Stopped):
                cluster.outlive_parent()
        finally:
            self.signals.restore()

    def _close(self, error: BaseException | None) -> None:
        for writer in self._writers.values():
            writer.close()
        self._lock.release()
        kept = bool(self._writers) or self.resumed or self.last.exists()
        if error is not None and not kept:  # leave the name free for the corrected command
            for name in (_RECORD, _LOCK, "config.yaml"):
                with suppress(OSError):  # Windows keeps a file that a reader has open
                    (self.path / name).unlink()
            if self._made_folder and not any(self.path.iterdir()):
                self.path.rmdir()
        if isinstance(error, Stopped):
            again = f" Carry on with resume={shell_quoted(self.path)}" if kept else ""
            log.warning("Stopped by %s.%s", error.signal.name, again)
            self.signals.requeue_if_asked()

    @property
    def writer(self) -> "SummaryWriter":
        """The TensorBoard writer."""
        return self.writer_of("")

    def writer_of(self, line: str) -> "SummaryWriter":
        """The writer of a further line on this run's charts. The first use of any saves the config as it stands."""
        if line not in self._writers:
            from torch.utils.tensorboard import SummaryWriter

            if not self._writers:
                self.save_config()
            folder = self.path / _label(self.swept) / line  # TensorBoard names a line by its folder
            # It reads event files in the order of their names, which start with the second they were made in.
            if any(folder.glob(f"events.out.tfevents.{int(time.time()):010d}.*")):
                time.sleep(1)
            self._writers[line] = SummaryWriter(str(folder), purge_step=self.first_step if self.resumed else None)
        return self._writers[line]

    def flush(self) -> None:
        """Put the config, and every TensorBoard event so far, on disk."""
        for writer in {"": self.writer, **self._writers}.values():
            writer.flush()

    def instantiate(self, key: str) -> Any:
        """What the config describes under ``key``, with the plain lists and dicts that a checkpoint can hold."""
        from hydra.utils import instantiate

        return instantiate(self.settings()[key] or {}, _convert_="all")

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
        """Write a Matplotlib figure to TensorBoard, and in place of the tag's last one to figures/ as a PNG file."""
        import numpy as np
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.image import imsave

        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())
        self.writer.add_image(tag, pixels[..., :3], step, dataformats="HWC")
        name = re.sub(r"[^\w-]+", "_", tag.removeprefix("with_best/"))
        write_atomically(self.path / "figures" / f"{name}.png", lambda file: imsave(cast(Any, file), pixels))

    def log_hyperparameters(self, tags: list[str]) -> None:
        """Show the config in TensorBoard's table of hyperparameters, beside the last value of the scalars ``tags``.

        What was swept comes first, or outside a sweep what the command set.
        """
        from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
        from torch.utils.tensorboard.summary import hparams

        settings = {key: value for key, value in self.settings().items() if key not in ("run_dir", "resume")}
        flat = {key: value if isinstance(value, int | float) else str(value) for key, value in flatten(settings, ".")}
        flat = {key: value for key, value in flat.items() if not key.endswith("_partial_")}
        leading = self.swept or [override.lstrip("+").partition("=")[0] for override in self._overrides]
        columns, *values = hparams(self.swept | flat, dict.fromkeys(tags, 0.0))
        stored = columns.value[0].metadata.plugin_data
        table = HParamsPluginData.FromString(stored.content)
        for column in table.experiment.hparam_infos:
            column.differs = column.name in leading  # TensorBoard sorts by this, and then by name
        stored.content = table.SerializeToString()
        for summary in (columns, *values):
            self.writer._get_file_writer().add_summary(summary, self.first_step)

    def _save_record(self) -> None:
        record: dict[str, Any] = {"overrides": self._overrides, "config": OmegaConf.to_container(self.config)}
        record |= {"swept": self.swept, "slurm": cluster.slurm_owner(self.config.get("trainer") or {})}
        self._save_json(_RECORD, {"version": version("liegrad"), **record})

    def _save_json(self, name: str, contents: Mapping[str, Any]) -> None:
        write_json(self.path / name, {"format": FORMAT, **contents})


def _label(swept: Mapping[str, str]) -> str:
    """A folder's name that any file system takes. Windows drops a last dot, and limits a path to 260 characters."""
    label = re.sub(r"[^\w.,=+\[\]-]+", "_", ",".join(f"{key}={value}" for key, value in swept.items()))
    return label[: 60 if on_windows() else 120].rstrip(".")


def holds_run(path: Path) -> bool:
    """Whether a run was started in ``path``."""
    return (path / _RECORD).is_file()


def check_vacant(path: Path) -> None:
    """Raise FileExistsError if a new run in ``path`` could overwrite anything."""
    if holds_run(path):
        again = f"resume={shell_quoted(path)}"
        raise FileExistsError(f"{path} holds a run already. Carry it on with {again}, or choose another run_dir.")
    if path.is_file():
        raise FileExistsError(f"{path} is a file. Choose a folder as run_dir.")
    pictures = [f"figures/{file.name}" for file in path.glob("figures/*.png")]
    for name in ("config.yaml", "metrics.json", "multirun.yaml", "checkpoints", *pictures):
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
        replace_file(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, contents: Mapping[str, Any]) -> None:
    """Indented, and whole or not at all."""
    text = json.dumps(contents, indent=2, default=lambda value: value.tolist())
    write_atomically(path, lambda file: file.write(f"{text}\n".encode()))


def flatten(tree: Mapping[str, Any], separator: str) -> Iterator[tuple[str, Any]]:
    """The leaves of nested mappings, each with its keys joined."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}{separator}{inner}", leaf) for inner, leaf in flatten(value, separator))
        else:
            yield key, value
