"""The finite groups of rotations."""

import math
import re
from typing import Any

import torch
from torch import Tensor

from liegrad.groups.so3 import SO3

_GOLDEN = (1 + math.sqrt(5)) / 2
_X, _Z, _DIAGONAL = (1, 0, 0), (0, 0, 1), (1, 1, 1)
_SOLIDS = {"T": [(_Z, 2), (_DIAGONAL, 3)], "O": [(_Z, 4), (_DIAGONAL, 3)], "I": [((0, 1, _GOLDEN), 5), (_DIAGONAL, 3)]}
_SAME = 1e-4


def point_group(symmetry: Any) -> Tensor:
    """Rotations `(k, 3, 3)` in float64, from a Schoenflies name or from the matrices themselves, which are checked.

    "Cn" turns about z, and "Dn" adds a half turn about x. "T", "O" and "I" are the rotations of a tetrahedron, a cube
    and an icosahedron, with half turns about x, y and z.
    """
    if not isinstance(symmetry, str):
        return _checked(torch.as_tensor(symmetry, dtype=torch.float64, device="cpu").detach())
    if axial := re.fullmatch(r"([CD])([1-9]\d*)", symmetry):
        turns: Any = [(_Z, int(axial[2])), *[(_X, 2)] * (axial[1] == "D")]
    elif (turns := _SOLIDS.get(symmetry)) is None:
        raise ValueError(f"Unknown symmetry {symmetry!r}. Use Cn or Dn with a number for n, T, O, I, or matrices.")
    axes = torch.tensor([axis for axis, _ in turns], dtype=torch.float64, device="cpu")
    angles = axes.new_tensor([math.tau / order for _, order in turns])
    generators = SO3().exp(axes * (angles / axes.norm(dim=1))[:, None])
    found = [SO3().identity(dtype=torch.float64, device="cpu")]
    for rotation in found:  # which grows until it is closed
        for product in rotation @ generators:
            if _gaps(product[None], torch.stack(found)).min() > _SAME:
                found.append(SO3().renormalize(product))
    return torch.stack(found)


def _gaps(a: Tensor, b: Tensor) -> Tensor:
    return torch.cdist(a.flatten(1), b.flatten(1))


def _checked(rotations: Tensor) -> Tensor:
    if rotations.dim() != 3 or not len(rotations):
        raise ValueError(f"symmetry must be a name or rotations of shape (k, 3, 3), got {tuple(rotations.shape)}.")
    rotations = SO3().admit(rotations, "symmetry")
    closed = _gaps((rotations[:, None] @ rotations).flatten(0, 1), rotations).amin(1).max() <= _SAME
    if not closed or (_gaps(rotations, rotations) <= _SAME).sum() > len(rotations):
        raise ValueError(
            "The rotations of symmetry are no group. List each once, with the identity and all their products, to at "
            "least five decimals."
        )
    return rotations
