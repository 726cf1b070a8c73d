"""Kinetic plus potential energy."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.groups import Element
from liegrad.groups.base import matvec


class MechanicalHamiltonian(nn.Module):
    """h(g, μ) = ½ ⟨μ, M⁻¹μ⟩ + V(g), with an inertia M that is constant in the body frame.

    `hamiltonian_flow` takes the same steps for it as for any other h, but evaluates V outside the implicit solve, once
    for each pair of half steps. A subclass that overrides `forward` is treated like any other h.

    Args:
        inertia: M, as principal moments `(dim,)` or as symmetric positive-definite matrices `(*batch, dim, dim)`.
            It may be a parameter, or a function or module without arguments that computes M from parameters.
        potential: `V(g) -> (*batch,)`, followed by whatever h is given after μ. None for a free body.

    Examples:
        >>> from liegrad.hamiltonian import MechanicalHamiltonian
        >>> top = MechanicalHamiltonian(torch.tensor([1.0, 2.0, 4.0]), potential=lambda R: 1.5 * R[..., 2, 2])
        >>> top(torch.eye(3), torch.tensor([0.0, 0.0, 2.0]))
        tensor(2.)
    """

    inertia: Any

    def __init__(self, inertia: Tensor | Callable[[], Tensor], potential: Callable[..., Tensor] | None = None) -> None:
        super().__init__()
        if potential is not None and not callable(potential):
            raise TypeError(f"potential must be a function V(g), or None, got {type(potential).__name__}.")
        if callable(inertia) or isinstance(inertia, nn.Parameter):
            self.inertia = inertia
        else:
            self.register_buffer("inertia", _checked(inertia))
        self.potential = potential

    def inverse_inertia(self) -> Tensor:
        """M⁻¹ `(*batch, dim, dim)`, which takes a momentum to its body velocity. It reads the symmetric part of M."""
        inertia = _checked(self.inertia() if callable(self.inertia) else self.inertia)
        matrix = torch.diag_embed(inertia) if inertia.dim() == 1 else (inertia + inertia.mT) / 2
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed.any():
            raise ValueError(
                "The inertia is not positive definite. If it is learned, learn its logarithm or a Cholesky factor."
            )
        return torch.cholesky_inverse(factor)

    def forward(self, g: Element, mu: Tensor, *args: Any) -> Tensor:
        """The energy `(*batch,)`."""
        kinetic = (mu * matvec(self.inverse_inertia(), mu)).sum(-1) / 2
        return kinetic if self.potential is None else kinetic + self.potential(g, *args)


def _checked(inertia: Any) -> Tensor:
    if not isinstance(inertia, Tensor) or not inertia.is_floating_point():
        raise TypeError(f"inertia must be a floating-point tensor, got {inertia!r}.")
    if inertia.dim() == 0 or (inertia.dim() > 1 and inertia.shape[-1] != inertia.shape[-2]):
        raise ValueError(
            f"inertia must have shape (dim,) or (*batch, dim, dim), got {tuple(inertia.shape)}. "
            "For a batch of principal moments, pass torch.diag_embed(moments)."
        )
    return inertia
