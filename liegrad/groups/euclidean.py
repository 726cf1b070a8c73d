"""Rⁿ under addition."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from liegrad.groups.base import Device, Group, positive_size


class Rn(Group):
    """Ordinary tensors `(*batch, *shape)`, as a group under addition: velocities, positions or hidden state.

    `Rn(3)` holds vectors, `Rn(3, 4)` matrices and `Rn()` single numbers. The coordinates are the entries, flattened.
    So on `Rn` a field returns the plain derivative of the state, either flattened or in the state's own shape.

    Examples:
        >>> from liegrad import Rn, odeint
        >>> odeint(lambda t, x: -x, torch.tensor([1.0, 2.0]), [0, 1], Rn(2), step_size=0.1)[-1]
        tensor([0.3679, 0.7358])
        >>> odeint(lambda t, x: x @ x.mT @ x, torch.rand(8, 3, 4), [0, 0.1], Rn(3, 4)).shape
        torch.Size([2, 8, 3, 4])
    """

    def __init__(self, *shape: int, n: int | None = None) -> None:
        if n is not None and shape:
            raise TypeError(
                "Rn takes the lengths of its axes, as in Rn(3, 4), or the keyword n for a vector. Not both."
            )
        if len(shape) == 1 and isinstance(shape[0], tuple):  # such as the torch.Size of a sample
            shape = shape[0]
        self.shape = tuple(positive_size(length, "Rn(n)") for length in (shape if n is None else (n,)))
        self.dim = math.prod(self.shape)

    def __repr__(self) -> str:
        return f"Rn({', '.join(map(str, self.shape))})"

    @property
    def factors(self) -> tuple[Group, ...]:
        return (self,) if len(self.shape) == 1 else (Rn(self.dim),)

    def split(self, g: Tensor) -> tuple[Tensor, ...]:
        return (g if len(self.shape) == 1 else self.vee(g),)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return parts[0] if len(self.shape) == 1 else self.hat(parts[0])

    def identity(self, *batch: int, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        return torch.zeros((*batch, *self.shape), dtype=dtype, device=device)

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def inverse(self, g: Tensor) -> Tensor:
        return -g

    def hat(self, xi: Tensor) -> Tensor:
        self._check_coordinates(xi)
        return xi if len(self.shape) == 1 else xi.reshape((*xi.shape[:-1], *self.shape))

    def vee(self, x: Tensor) -> Tensor:
        if len(self.shape) == 1:
            self._check_coordinates(x)
            return x
        self._check_element(x)
        return x.reshape(*x.shape[: x.dim() - len(self.shape)], self.dim)

    def project(self, g: Tensor) -> Tensor:
        return self.hat(self.vee(g))

    def _unit_matrix(self, x: Tensor, /) -> Tensor:
        return torch.eye(self.dim, dtype=x.dtype, device=x.device).expand(*x.shape, self.dim)

    def Ad(self, g: Tensor) -> Tensor:
        return self._unit_matrix(self.split(g)[0])

    def tangent(self, g: Tensor, eta: Tensor) -> Tensor:
        return _second(g, self.join([eta]))

    def trivialize(self, g: Tensor, dg: Tensor) -> Tensor:
        return self.split(_second(g, dg))[0]

    exp = cayley = hat
    log, renormalize, covector, ambient = vee, project, trivialize, tangent  # type: ignore[assignment]
    dexp = dexp_inverse = dcayley = dcayley_inverse = _unit_matrix  # type: ignore[assignment]

    def ad(self, xi: Tensor) -> Tensor:
        return xi.new_zeros(*xi.shape, self.dim)

    def bracket(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.zeros_like(_second(a, b))

    def coad(self, xi: Tensor, mu: Tensor) -> Tensor:
        return self.bracket(xi, mu)

    def defect(self, g: Tensor) -> Tensor:
        return g.new_zeros(self.batch_shape(g))

    def admit(self, g: Tensor, name: str = "g") -> Tensor:
        self._check_element(g, name)
        self._check_dtype(g, name)
        return g


def _second(a: Tensor, b: Tensor) -> Tensor:
    """b, broadcast against a."""
    return b if a.shape == b.shape else torch.broadcast_tensors(a, b)[1]
