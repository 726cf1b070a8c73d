"""The finite group of turns and reflections under which a body, with its actuators, looks the same."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrices = NDArray[np.float64]

_LARGEST_ORDER = 120  # the icosahedron's
_TOLERANCE = 1e-9


class BodySymmetry:
    """All the products of some generators. Each attribute is a representation, (order, n, n), the identity first.

    Args:
        generators: each has "axes", the orthogonal matrix S that turns or reflects vectors of the body frame, and
            "inputs", the orthogonal matrix P that acts on the inputs meanwhile. Three signs stand for a diagonal S, and
            a list p of indices for (P u)ᵢ = u[pᵢ]. Without "inputs", P is the identity.
        inputs: the number of inputs.

    Attributes:
        polar: S, for velocities and forces.
        axial: det(S) S, for angular velocities and torques.
        inputs: P.
        regular: the permutations with (regular[k] h)[a] = h[a k].
    """

    def __init__(self, generators: Sequence[Mapping[str, Any]], inputs: int) -> None:
        if isinstance(generators, Mapping | str):
            raise ValueError("body_symmetries is a list of generators, such as [{'axes': [1, -1, 1]}].")
        steps = [_generator(one, inputs) for one in generators]
        found = [np.eye(3 + inputs)]
        for element in found:
            for step in steps:
                if np.abs(np.stack(found) - element @ step).max((1, 2)).min() > _TOLERANCE:
                    found.append(element @ step)
            if len(found) > _LARGEST_ORDER:
                raise ValueError(
                    f"body_symmetries generate more than {_LARGEST_ORDER} elements. "
                    "Every turn must be a simple fraction of a full one."
                )
        elements = np.stack(found)
        self.order = len(elements)
        self.polar, self.inputs = elements[:, :3, :3], elements[:, 3:, 3:]
        self.axial = self.polar * np.sign(np.linalg.det(self.polar))[:, None, None]
        # Among orthogonal matrices, the one with the largest inner product with a k is a k itself.
        products = np.einsum("aij,kjl,bil->kab", elements, elements, elements, optimize=True).argmax(-1)
        self.regular = np.eye(self.order)[products]

    def channels(self, count: int, name: str) -> Matrices:
        """The action on ``count`` hidden numbers: it permutes ``order`` equal blocks of them."""
        if count % self.order:
            raise ValueError(
                f"The body has {self.order} symmetries, so {name} must be a multiple of {self.order}, got {count}."
            )
        return np.kron(self.regular, np.eye(count // self.order))


def direct_sum(*representations: Matrices) -> Matrices:
    """The action on vectors that are laid end to end: block-diagonal matrices."""
    size, end = sum(block.shape[-1] for block in representations), 0
    total = np.zeros((*representations[0].shape[:-2], size, size))
    for block in representations:
        start, end = end, end + block.shape[-1]
        total[..., start:end, start:end] = block
    return total


def _generator(description: Mapping[str, Any], inputs: int) -> Matrices:
    if not isinstance(description, Mapping) or "axes" not in description or set(description) - {"axes", "inputs"}:
        raise ValueError(f"A body symmetry has the key 'axes', and perhaps 'inputs'; got {description!r}.")
    axes, action = (np.array(description.get(key, range(inputs)), dtype=float) for key in ("axes", "inputs"))
    if len(action) and not inputs:
        raise ValueError(
            f"The body symmetry acts on {len(action)} inputs, but the field has none. In a training run, name their "
            "columns with data.read.inputs."
        )
    if action.ndim == 1 and sorted(action) == list(range(inputs)):
        action = np.eye(inputs)[action.astype(int)]
    blocks = {
        "axes": (np.diag(axes) if axes.ndim == 1 else axes, 3, "three signs"),
        "inputs": (action, inputs, f"a permutation of range({inputs})"),
    }
    for key, (matrix, n, short) in blocks.items():
        if matrix.shape != (n, n) or not np.allclose(matrix @ matrix.T, np.eye(n), rtol=0, atol=1e-12):
            raise ValueError(
                f"A body symmetry's {key} must be {short}, or an orthogonal {n}×{n} matrix with all its digits; "
                f"got {description[key]!r}."
            )
    return direct_sum(*(matrix for matrix, _, _ in blocks.values()))
