"""What the data modules of all tasks share: an endless stream of seeded shuffles, and a place in it to resume from."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

# For Lightning's load_from_checkpoint. It lets the file name an `_instantiator`, and even the one that it allows, that
# of LightningCLI, imports what the file's hyperparameters name. A keyword takes precedence over the file.
AS_DATA: dict[str, Any] = {"weights_only": True, "_instantiator": None}


class StreamDataModule(LightningDataModule):
    """
    Attributes:
        drawn: the number of training batches served so far.
        digest: a hash of the data, by which a resumed run knows it again.
    """

    def __init__(self, digest: str = "") -> None:
        super().__init__()
        self.drawn, self.digest = 0, digest

    @classmethod
    def load_from_checkpoint(cls, *args: Any, **kwargs: Any) -> Self:  # type: ignore[override]
        """Lightning's, with the file taken as data alone."""
        return super().load_from_checkpoint(*args, **{**AS_DATA, **kwargs})

    def state_dict(self) -> dict[str, Any]:
        return {"drawn": self.drawn, "digest": self.digest}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.drawn = state_dict["drawn"]

    @property
    def place(self) -> tuple[int, int]:
        """This process's rank, and the number of processes."""
        return (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)

    def check_same_data(self, checkpoint: dict[str, Any], path: str | None) -> None:
        """Other data has another split, so held-out data may have been trained on, and the best score means nothing."""
        if path is not None and checkpoint[type(self).__name__].get("digest", self.digest) != self.digest:
            raise ValueError(
                f"{path} does not hold the data that this run was trained on. Resume with data.path= set to that data, "
                "or start a new run from these weights with init_from=."
            )


class Batches:
    """A sized iterable of batches that are made on demand. It stands in for a DataLoader, at none of its cost."""

    def __init__(self, count: int, make: Callable[[int], Any]) -> None:
        self._count, self._make = count, make

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        return map(self._make, range(self._count))


def stream_rows(count: int, seed: int, batch: int, size: int) -> Tensor:
    """The rows of batch number ``batch``, where shuffles of ``count`` rows follow each other without end."""
    first, start = divmod(batch * size, count)
    shuffles = [_shuffled(count, seed, first + k) for k in range(-(-(start + size) // count))]
    return (shuffles[0] if len(shuffles) == 1 else torch.cat(shuffles))[start : start + size]


def check_counts(**counts: Any) -> None:
    """Refuse what is not a whole number, 1 or more."""
    for name, count in counts.items():
        if not (isinstance(count, int) and count >= 1):
            raise ValueError(f"{name} must be a whole number, 1 or more, got {count!r}.")


@lru_cache(maxsize=2)
def _shuffled(count: int, seed: int, shuffle: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng([seed, shuffle]).permutation(count))
