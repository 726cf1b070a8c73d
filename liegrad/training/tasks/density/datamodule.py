"""The Lightning data module of a density: batches of points, in an order that a resumed run repeats."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from liegrad.data.samples import Samples
from liegrad.training.batches import Batches, StreamDataModule, check_counts, stream_rows
from liegrad.training.tasks.density.neighbours import jittered, spacing
from liegrad.training.tasks.density.scores import CHUNK, context_of


class Points(NamedTuple):
    """This process's share of a batch. Where a run has no data, only the size is given."""

    size: int
    x: Tensor | None = None
    context: Tensor | None = None


class PointDataModule(StreamDataModule):
    """Serves `Points`. Under DDP each process takes its share of every batch.

    Args:
        sets: "train" and "val". With none, the batches are sizes for a flow to draw itself.
        batch_size: points in a step, over all processes together. A smaller training set fills it with repeats.
        batches_per_epoch: steps between validations.
        val_points: validate on at most this many, evenly spaced, or without data on this many fresh samples.
        jitter: each training point takes a random step of this many times the distance to its fifth neighbour.
        seed: of the shuffles.
        dtype: of the batches.
    """

    def __init__(
        self,
        sets: Mapping[str, Samples],
        batch_size: int,
        batches_per_epoch: int,
        val_points: int,
        jitter: float,
        seed: int,
        dtype: torch.dtype,
    ) -> None:
        super().__init__("".join(sets[name].digest() for name in ("train", "val") if name in sets))
        check_counts(batch_size=batch_size, batches_per_epoch=batches_per_epoch, val_points=val_points)
        self.sets, self.batch_size, self.batches_per_epoch = sets, batch_size, batches_per_epoch
        self.val_points, self.seed, self.dtype = val_points, seed, dtype
        if not (isinstance(jitter, int | float) and 0 <= jitter < math.inf):
            raise ValueError(f"jitter must be a number, 0 or more, got {jitter!r}.")
        self._scales = jitter * spacing(sets["train"].space, sets["train"].points) if jitter and sets else None

    def train_dataloader(self) -> Batches:
        if self.batch_size < self.place[1]:
            raise ValueError(f"A batch of {self.batch_size} points cannot be shared by {self.place[1]} processes.")
        return Batches(self.batches_per_epoch, lambda _: self._draw())

    def val_dataloader(self) -> Batches:
        available = len(self.sets["val"]) if self.sets else self.val_points
        count = min(available, self.val_points)
        chunks = (torch.arange(count) * available // count).split(
            CHUNK * self.place[1] if self.sets else self.batch_size
        )
        return Batches(len(chunks), lambda k: self._share("val", chunks[k]))

    def transfer_batch_to_device(self, batch: Points, device: torch.device, dataloader_idx: int) -> Any:
        return Points(batch.size, *(x if x is None else x.to(self.dtype).to(device) for x in batch[1:]))

    def _draw(self) -> Points:
        self.drawn += 1
        if not self.sets:
            return self._share("train", torch.arange(self.batch_size))
        train = self.sets["train"]
        rows = stream_rows(len(train), self.seed, self.drawn - 1, self.batch_size)
        batch, (rank, processes) = self._share("train", rows), self.place
        if self._scales is None:
            return batch
        random = np.random.default_rng([self.seed, self.drawn, 1])
        return batch._replace(x=jittered(train.space, train.points[rows], self._scales[rows], random)[rank::processes])

    def _share(self, name: str, rows: Tensor) -> Points:
        own = rows[self.place[0] :: self.place[1]]
        if not self.sets:
            return Points(len(own))
        samples = self.sets[name][own]
        return Points(len(own), samples.points, context_of(samples))
