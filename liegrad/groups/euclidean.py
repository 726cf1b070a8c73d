"""Rⁿ under addition."""

import torch
from torch import Tensor

from liegrad.groups.base import Device, Group, positive_size


class Rn(Group):
    """Ordinary vectors `(*batch, n)`, as a group under addition. Use it for velocities, positions and hidden state.

    A vector is its own coordinates, so on `Rn` a field returns the plain derivative of the state.

    Examples:
        >>> from liegrad import Rn, odeint
        >>> odeint(lambda t, x: -x, torch.tensor([1.0, 2.0]), [0, 1], Rn(2), step_size=0.1)[-1]
        tensor([0.3679, 0.7358])
    """

    def __init__(self, n: int) -> None:
        self.dim = positive_size(n, "Rn(n)")
        self.shape = (self.dim,)

    def __repr__(self) -> str:
        return f"Rn({self.dim})"

    def identity(self, *batch: int, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        return torch.zeros(*batch, self.dim, dtype=dtype, device=device)

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def inverse(self, g: Tensor) -> Tensor:
        return -g

    def _same(self, x: Tensor, /) -> Tensor:
        self._check_coordinates(x)
        return x

    def _unit_matrix(self, x: Tensor, /) -> Tensor:
        return torch.eye(self.dim, dtype=x.dtype, device=x.device).expand(*x.shape, self.dim)

    def _second(self, g: Tensor, x: Tensor, /) -> Tensor:
        return x if x.shape == g.shape else torch.broadcast_tensors(g, x)[1]

    hat = vee = exp = log = cayley = project = renormalize = _same  # type: ignore[assignment]
    Ad = dexp = dexp_inverse = dcayley = dcayley_inverse = _unit_matrix  # type: ignore[assignment]
    tangent = trivialize = covector = ambient = _second  # type: ignore[assignment]

    def ad(self, xi: Tensor) -> Tensor:
        return xi.new_zeros(*xi.shape, self.dim)

    def bracket(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.zeros_like(self._second(a, b))

    def coad(self, xi: Tensor, mu: Tensor) -> Tensor:
        return self.bracket(xi, mu)

    def defect(self, g: Tensor) -> Tensor:
        return g.new_zeros(g.shape[:-1])

    def admit(self, g: Tensor, name: str = "g") -> Tensor:
        self._check_element(g, name)
        self._check_dtype(g, name)
        return g
