"""Wilson's action, as the energy of a flow."""

import math
from numbers import Real

from torch import Tensor, nn

from liegrad.gauge.exact import LARGEST_N, solution
from liegrad.groups.lattice import Lattice, checked_lattice


def checked_beta(beta: float) -> float:
    """The coupling."""
    if isinstance(beta, bool) or not isinstance(beta, Real) or not math.isfinite(beta):
        raise ValueError(f"beta must be a finite number, such as 2.2, got {beta!r}.")
    return float(beta)


class WilsonAction(nn.Module):
    """Wilson's action at the coupling `beta`, as a module that can be the energy of a flow.

    Call it on links `(*batch, *size, dims, n, n)` to get the actions `(*batch,)`. The links may be of a lattice of any
    size that has the group and the number of directions of `lattice`.

    Examples:
        >>> from liegrad.gauge import Lattice, WilsonAction
        >>> lattice = Lattice(2, size=4)
        >>> WilsonAction(lattice, beta=2.0)(lattice.identity(3))  # −β for each of 16 plaquettes
        tensor([-32., -32., -32.])
    """

    def __init__(self, lattice: Lattice, beta: float) -> None:
        super().__init__()
        self.lattice, self.beta = checked_lattice(lattice), checked_beta(beta)

    def forward(self, links: Tensor) -> Tensor:
        return self.lattice.fitted_to(links).action(links, self.beta)

    def observables(self, links: Tensor) -> dict[str, Tensor]:
        """The quantities that a training run measures, by name: the mean "plaquette" `(*batch,)`."""
        return {"plaquette": self.lattice.fitted_to(links).plaquette(links)}

    def exact(self) -> dict[str, float]:
        """The true "plaquette" and "log_z" on its own lattice. They are known in two directions, up to SU(4)."""
        lattice = self.lattice
        return (
            solution(lattice.n, self.beta, math.prod(lattice.size))
            if lattice.dims == 2 and lattice.n <= LARGEST_N
            else {}
        )

    def extra_repr(self) -> str:
        return f"{self.lattice!r}, beta={self.beta}"
