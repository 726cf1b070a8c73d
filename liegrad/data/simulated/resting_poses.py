"""The orientation of a symmetric object that has been dropped, with its exact density."""

import math
from typing import Any

import torch
from torch import Tensor

from liegrad.data.samples import Samples
from liegrad.groups import SO3, from_quaternion, to_quaternion
from liegrad.groups.point_groups import point_group

# Each pose's share, its rotation vector, and its spread about the world's x, y and z. The first may spin freely.
_POSES = (
    (0.4, (0.9, 0.2, 0.0), (0.07, 0.07, 1.0)),
    (0.35, (0.0, 0.0, 0.5), (0.05, 0.05, 0.1)),
    (0.25, (-0.3, 0.6, 0.2), (0.12, 0.06, 0.08)),
)


class RestingPoses:
    """A mixture of three poses E·M·S. S is any rotation of the object's ``symmetry``, and M is fixed.

    The quaternion of E is the direction of a normal vector with unequal spreads, an angular central Gaussian.

    Args:
        symmetry: as for `liegrad.density.SymmetricField`.
        train, val, test: the sizes of the sets.
    """

    def __init__(self, symmetry: Any = "T", train: int = 16000, val: int = 500, test: int = 1500) -> None:
        self.symmetry, self._turns = symmetry, point_group(symmetry)
        self._sizes = {"test": test, "val": val, "train": train}  # so that the size of train changes no other set
        if not all(isinstance(size, int) and size >= 1 for size in self._sizes.values()):
            raise ValueError(f"The sizes of the sets must be whole numbers, 1 or more, got {self._sizes}.")
        self._shares, vectors, spreads = (self._turns.new_tensor(column) for column in zip(*_POSES, strict=True))
        self._poses, self._spreads = SO3().exp(vectors), torch.nn.functional.pad(spreads, (0, 1), value=1.0)

    def sets(self, seed: int) -> dict[str, Samples]:
        """Independent draws for "train", "val" and "test"."""
        generator = torch.Generator().manual_seed(seed)
        drawn = {name: self.sample(size, generator) for name, size in self._sizes.items()}
        return {
            name: Samples("rotations", drawn[name], drawn[name].new_zeros(len(drawn[name]), 0))
            for name in reversed(drawn)
        }

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Rotations `(n, 3, 3)`."""
        pose = torch.multinomial(self._shares, n, replacement=True, generator=generator)
        turn = torch.randint(len(self._turns), (n,), generator=generator)
        q = self._spreads[pose] * torch.randn(n, 4, dtype=torch.float64, generator=generator)
        return from_quaternion(q, order="xyzw") @ self._poses[pose] @ self._turns[turn]

    def log_prob(self, rotations: Tensor) -> Tensor:
        """The log-density `(*batch,)`, relative to the volume that adds up to 8π²."""
        centres = self._poses @ self._turns[:, None]
        q = to_quaternion(rotations.to(centres)[..., None, None, :, :] @ centres.mT, order="xyzw")
        each = self._shares.log() - self._spreads.log().sum(-1) - 2 * (q / self._spreads).square().sum(-1).log()
        return each.logsumexp((-2, -1)) - math.log(8 * math.pi**2 * len(self._turns))
