"""The Lightning data module: windows of trajectories, in an order that a resumed run repeats."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from liegrad.data import DataError, Trajectory
from liegrad.data.jitter import resized, shifted_inputs
from liegrad.data.splits import digest
from liegrad.data.windows import Batch, Windows, check_alike, usable_steps
from liegrad.training.batches import Batches, StreamDataModule, check_counts, stream_rows

log = logging.getLogger(__name__)

_LONGEST_DEFAULT_HORIZON = 50
_LONGEST_DEFAULT_HISTORY = 40
_DECAY_SECONDS, _DECAYS = 200.0, (2.0, 20.0)  # a prior weighs less the more data there is
_SCORING_BATCH = 1024


class WindowDataModule(StreamDataModule):
    """Serves `Batch`es of windows. Under DDP each process takes its share of every batch.

    The training windows come as one endless stream of seeded shuffles, so batch k is the same after any resume and
    for any number of processes.

    Args:
        sets: the trajectories of "train", "val" and, if there is one, "test".
        horizon: the steps in a validation or test window. None: 50, or fewer for short recordings.
        train_horizon: the steps in a training window. None: ``horizon``. A pair: it grows from the first to the second
            over the first half of ``epochs``.
        batch_size: windows in a step, over all processes together. None: all of them.
        batches_per_epoch: None: one pass over the training windows.
        val_windows: validate on at most this many, evenly spaced. None: all.
        epochs: the planned length of the run. None: the trainer's.
        seed: of the shuffles.
        dtype: of the batches. None: the result of `sufficient_dtype`.
        input_jitter: the standard deviation, in samples, of a random shift in time of each training window's inputs.
        history: the samples before each window that its batch holds. None: 40, or fewer for short recordings.
        size_jitter: the standard deviation of the logarithm of a random factor on the lengths of each training window.
            Data with inputs is left as it is, since those set the size of its motion.
    """

    def __init__(
        self,
        sets: Mapping[str, Sequence[Trajectory]],
        horizon: int | None = None,
        train_horizon: int | Sequence[int] | None = None,
        batch_size: int | None = 128,
        batches_per_epoch: int | None = None,
        val_windows: int | None = None,
        epochs: int | None = None,
        seed: int = 0,
        dtype: torch.dtype | None = None,
        input_jitter: float = 0.0,
        history: int | None = 0,
        size_jitter: float = 0.0,
    ) -> None:
        super().__init__()
        if not (isinstance(input_jitter, int | float) and 0 <= input_jitter < math.inf):
            raise ValueError(f"input_jitter must be a number of samples, 0 or more, got {input_jitter!r}.")
        if not (isinstance(size_jitter, int | float) and 0 <= size_jitter < math.inf):
            raise ValueError(f"size_jitter must be a number, 0 or more, got {size_jitter!r}.")
        counts = {"batch_size": batch_size, "batches_per_epoch": batches_per_epoch, "val_windows": val_windows}
        check_counts(**{name: count for name, count in {**counts, "epochs": epochs}.items() if count is not None})
        everything = [one for trajectories in sets.values() for one in trajectories]
        check_alike(everything)
        if input_jitter and any(one.all_inputs is not None for one in everything):
            raise ValueError("input_jitter shifts inputs by whole poses, and does not go with own_rates. Set it to 0.")
        self.dtype = dtype or sufficient_dtype(everything)
        self.horizon = _default_horizon(sets) if horizon is None else horizon
        train_horizon = self.horizon if train_horizon is None else train_horizon
        span = tuple(train_horizon) if isinstance(train_horizon, list | tuple) else (train_horizon,) * 2
        if len(span) != 2 or not all(isinstance(steps, int) for steps in span) or not 1 <= span[0] <= span[1]:
            raise ValueError(f"A horizon is 1 step or more, and train_horizon may be a rising pair; got {span[-1]!r}.")
        self._span: tuple[int, ...] = span
        self.history = _default_history(sets, self.horizon, span[1]) if history is None else history
        self.sets = sets
        self.windows: dict[str, Windows] = {}
        for name, trajectories in sets.items():
            try:
                steps = span[1] if name == "train" else self.horizon
                self.windows[name] = Windows(trajectories, steps, self.dtype, self.history)
            except DataError as error:
                raise DataError(
                    f"In the {name} set (data.horizon{', data.history' * bool(self.history)}): {error}"
                ) from error
        available = len(self.windows["train"])
        self.batch_size = min(batch_size or available, available)
        self.batches_per_epoch = batches_per_epoch or -(-available // self.batch_size)
        self.epochs = epochs
        self.val_windows, self.seed, self.input_jitter = val_windows, seed, input_jitter
        self.size_jitter = size_jitter
        self.digest = digest([*sets["train"], *sets.get("val", ())])

    def train_dataloader(self) -> Batches:
        if self.batch_size < self.place[1]:
            raise ValueError(f"A batch of {self.batch_size} windows cannot be shared by {self.place[1]} processes.")
        return Batches(self.batches_per_epoch, lambda _: self._draw())

    def val_dataloader(self) -> Batches | list[Any]:
        return self._in_order("val", self.val_windows) if "val" in self.windows else []

    def test_dataloader(self) -> Batches:
        return self._in_order("test", None)

    def predict_dataloader(self) -> Batches:
        return self._in_order("test", None)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch if batch.t.device == device else batch.to(device)

    @property
    def layout(self) -> dict[str, Any]:
        """What the data holds, as a run's config has it under `layout`."""
        example = self.windows["train"].trajectories[0]
        names = list(example.input_names)
        parts = {"positions": example.position is not None, "inputs": len(names), "input_names": names}
        train = self.windows["train"]
        decay = min(max(_DECAY_SECONDS / (len(train) * train.step), _DECAYS[0]), _DECAYS[1])
        return parts | {"step": float(f"{train.step:.3g}"), "up": example.up, "weight_decay": float(f"{decay:.2g}")}

    def _draw(self) -> Batch:
        windows, (rank, processes) = self.windows["train"], self.place
        per_epoch, epochs, place = self.batches_per_epoch, self.epochs or 1, self.drawn
        if self.trainer is not None:
            per_epoch = int(min(per_epoch, self.trainer.num_training_batches))
            epochs = self.epochs or max(self.trainer.max_epochs or 0, -(-self.trainer.max_steps // per_epoch), 1)
            place = self.drawn % per_epoch if self.trainer.overfit_batches else self.drawn  # type: ignore[attr-defined]
        index = stream_rows(len(windows), self.seed, place, self.batch_size)
        growth = min(2 * self.drawn / (epochs * per_epoch), 1)
        self.drawn += 1
        share, steps = index[rank::processes], round(self._span[0] + growth * (self._span[1] - self._span[0]))
        batch = windows.gather(share, steps)
        if self.size_jitter and windows.inputs is None:
            factors = np.random.default_rng([self.seed, self.drawn, 2]).lognormal(0, self.size_jitter, len(index))
            batch = resized(batch, torch.from_numpy(factors)[rank::processes])
        if not self.input_jitter:
            return batch
        shifts = np.random.default_rng([self.seed, self.drawn, 1]).normal(0, self.input_jitter, len(index))
        whole = torch.from_numpy(shifts).round().long()[rank::processes]
        return batch._replace(inputs=shifted_inputs(windows, share, whole, steps))

    def _in_order(self, name: str, count: int | None) -> Batches:
        if name not in self.windows:
            raise ValueError(f"There is no {name} set. Give the data module its trajectories under {name!r}.")
        windows, (rank, processes) = self.windows[name], self.place
        chunks = windows.spread(count).split(_SCORING_BATCH * processes)  # a share may be empty: nothing is padded
        return Batches(len(chunks), lambda k: windows.gather(chunks[k][rank::processes]))


def sufficient_dtype(trajectories: Sequence[Trajectory]) -> torch.dtype:
    """float32, unless positions lie so far from the origin that it would blur a step's motion by 1% or more."""
    for one in trajectories:
        if one.position is not None and len(one) > 1:
            reach, step = float(one.position.abs().max()), float(one.position.diff(dim=0).norm(dim=-1).mean())
            if 0 < step < 1e-5 * reach:
                log.info("Using float64: %s moves %.2g a step, %.2g from the origin.", one.name, step, reach)
                return torch.float64
    return torch.float32


def _default_horizon(sets: Mapping[str, Sequence[Trajectory]]) -> int:
    room = min(max(map(usable_steps, trajectories), default=0) for trajectories in sets.values())
    return max(1, min(_LONGEST_DEFAULT_HORIZON, room // 2))


def _default_history(sets: Mapping[str, Sequence[Trajectory]], horizon: int, train_horizon: int) -> int:
    """The longest that leaves every set two thirds of its windows."""

    def windows(name: str, history: int) -> int:
        steps = history + (train_horizon if name == "train" else horizon)
        return sum(max(usable_steps(one) + 1 - steps, 0) for one in sets[name])

    lengths = range(_LONGEST_DEFAULT_HISTORY, -1, -1)
    return next(k for k in lengths if all(3 * windows(name, k) >= 2 * windows(name, 0) for name in sets))
