"""Independent points of a torus, the sphere or SO(3), and their split into sets."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from liegrad.data.errors import DataError
from liegrad.groups import SO3, Sphere, Torus

KINDS = ("angles", "directions", "rotations")


@dataclass(frozen=True)
class Samples:
    """
    Attributes:
        kind: one of `KINDS`.
        points: float64 angles `(n, k)` in radians, unit vectors `(n, 3)` or rotations `(n, 3, 3)`.
        context: `(n, c)`, where c may be 0.
        names: of the columns that a file of such points has. For directions, two are latitude and longitude.
        unit: of the angles in such a file, "rad" or "deg".
        context_names: of the context's columns.
    """

    kind: str
    points: Tensor
    context: Tensor
    names: tuple[str, ...] = ()
    unit: str = "rad"
    context_names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Tensor | slice) -> "Samples":
        return replace(self, points=self.points[rows], context=self.context[rows])

    @property
    def space(self) -> Torus | Sphere | SO3:
        if self.kind == "angles":
            return Torus(self.points.shape[1])
        return Sphere() if self.kind == "directions" else SO3()

    def keys(self) -> list[bytes]:
        """Equal for rows that are the same up to rounding, whichever way their angles were written."""
        x = torch.cat([self.points.cos(), self.points.sin()], 1) if self.kind == "angles" else self.points.flatten(1)
        return [row.tobytes() for row in ((torch.cat([x, self.context], 1) * 2**24).round() + 0.0).numpy()]

    def among(self, others: "Samples") -> Tensor:
        """`(n,)` which rows are also rows of ``others``."""
        known = set(others.keys())
        return torch.tensor([key in known for key in self.keys()], dtype=torch.bool)

    def digest(self) -> str:
        """A hash of the rows in this order."""
        return hashlib.sha256(b"".join(self.keys())).hexdigest()


def split_samples(samples: Samples, fractions: Mapping[str, float], seed: int) -> dict[str, Samples]:
    """Hold out the named ``fractions`` of the rows at random, in their order. What is left is "train"."""
    if not all(isinstance(x, float) and 0 < x < 1 for x in fractions.values()) or sum(fractions.values()) >= 1:
        raise ValueError(f"The held-out fractions must be above 0 and add up to less than 1, got {dict(fractions)}.")
    counts = [max(1, round(share * len(samples))) for share in fractions.values()]
    if sum(counts) >= len(samples):
        raise DataError(f"{len(samples)} rows are too few to hold out {' and '.join(fractions)}. Give more rows.")
    order = torch.from_numpy(np.random.default_rng(seed).permutation(len(samples)))
    *held, rest = order.split([*counts, len(samples) - sum(counts)])
    return {"train": samples[rest], **{name: samples[rows] for name, rows in zip(fractions, held, strict=True)}}
