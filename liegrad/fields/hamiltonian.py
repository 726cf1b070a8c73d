"""A learnable rigid-body Hamiltonian whose symmetry holds for any weights."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from liegrad.fields.network import check_count, perceptron
from liegrad.groups import SE3, SO3, Group
from liegrad.groups.base import matvec
from liegrad.hamiltonian import MechanicalHamiltonian

_FEATURES = {"full": (0, 0), "gravity": (3, 3), "none": (9, 12)}  # on SO(3) and on SE(3)


class RigidBodyHamiltonian(MechanicalHamiltonian):
    """A rigid body whose energy and forces are learned, for `hamiltonian_flow`.

        h(g, μ) = ½ ⟨μ, M⁻¹μ⟩ + V(g),    force = B(g) u − D M⁻¹μ

    The inertia M and the damping D are positive-definite matrices. The potential V and the input map B are networks
    that see only what the symmetry leaves unchanged. Motion alone fixes the four only up to a common factor. If the
    model has inputs or damping, pass `force=model.force` to the flow.

    Args:
        group: ``SO3()`` or ``SE3()``.
        hidden: the widths of the potential's hidden layers.
        activation: "tanh" or "silu".
        inputs: the width of the held controls.
        symmetry: the motions of the world that the flow commutes with. "full": all, so there is no potential.
            "gravity": yaw and translations, so V sees Rᵀe₃, and on SE(3) adds a learned weight times the height.
            "none": V sees the whole pose.
        input_hidden: the widths of the input map's hidden layers. With None, B is constant in the body frame.
        damping: whether to learn D.

    Attributes:
        inertia: call it for M `(dim, dim)`.
        potential: V, or None.
        forced: whether there are inputs or damping.

    Examples:
        >>> from liegrad import SO3, hamiltonian_flow
        >>> from liegrad.fields import RigidBodyHamiltonian
        >>> model = RigidBodyHamiltonian(SO3(), inputs=2, damping=True)
        >>> R0, mu0, u = SO3().random(8), torch.randn(8, 3), torch.rand(1, 8, 2)
        >>> R, mu = hamiltonian_flow(model, R0, mu0, [0.0, 0.1], SO3(), force=model.force, controls=u)
        >>> R.shape, mu.shape
        (torch.Size([2, 8, 3, 3]), torch.Size([2, 8, 3]))
    """

    force_scale: Tensor
    input_scale: Tensor

    def __init__(
        self,
        group: Group,
        hidden: Sequence[int] = (32,),
        activation: str = "tanh",
        inputs: int = 0,
        *,
        symmetry: str = "gravity",
        input_hidden: Sequence[int] | None = None,
        damping: bool = False,
    ) -> None:
        if group not in (SO3(), SE3()):
            raise ValueError(f"A rigid body's Hamiltonian lives on SO3() or SE3(), got {group!r}.")
        if symmetry not in _FEATURES:
            raise ValueError(f"Unknown symmetry {symmetry!r}. Choose one of {', '.join(_FEATURES)}.")
        if symmetry == "full" and input_hidden is not None:
            raise ValueError(
                "Under the full symmetry the input map cannot depend on the pose. Leave input_hidden None."
            )
        potential = None if symmetry == "full" else _Potential(_Invariants(group, symmetry), hidden, activation)
        super().__init__(_PositiveDefinite(group.dim, 1.0), potential)
        self.group, self.symmetry, self.inputs = group, symmetry, check_count("inputs", inputs)
        self.forced = bool(self.inputs or damping)
        self.damping = _PositiveDefinite(group.dim, 0.01) if damping else None
        self.input_matrix = nn.Parameter(torch.zeros(group.dim, self.inputs)) if self.inputs else None
        self.input_network = None
        if self.inputs and potential is not None and input_hidden is not None:
            network = _quiet(potential.invariants.count, input_hidden, group.dim * self.inputs, activation)
            self.input_network = nn.Sequential(_Invariants(group, symmetry), network)
        self.register_buffer("force_scale", torch.ones(()))
        self.register_buffer("input_scale", torch.ones(self.inputs))

    def input_map(self, g: Tensor) -> Tensor:
        """B(g), `(*batch, dim, inputs)`, or `(dim, inputs)` if it is constant."""
        if self.input_matrix is None:
            raise ValueError("This Hamiltonian was built with inputs=0, so it takes no controls.")
        matrix: Tensor = self.input_matrix
        if self.input_network is not None:
            matrix = matrix + self.input_network(g).unflatten(-1, matrix.shape)
        return matrix * (self.force_scale / self.input_scale)

    def force(self, t: Tensor, g: Tensor, mu: Tensor, u: Tensor | None = None) -> Tensor:
        """B(g) u − D M⁻¹μ, `(*batch, dim)`, under the controls ``u`` `(*batch, inputs)`."""
        if (width := 0 if u is None else u.shape[-1]) != self.inputs:
            raise ValueError(f"This Hamiltonian was built with inputs={self.inputs}, but the controls have {width}.")
        force = torch.zeros_like(mu) if u is None or not width else matvec(self.input_map(g), u)
        if self.damping is None:
            return force
        return force - mu @ (torch.linalg.inv_ex(self.inertia()).inverse @ self.damping())

    @torch.no_grad()
    def fit_normalization(
        self, g: tuple[Tensor, Tensor], u: Tensor | None = None, acceleration: Tensor | None = None
    ) -> None:
        """Set the units that the networks work in from samples of the training data.

        Args:
            g: states (pose, body velocity), with any batch shape.
            u: the controls at those states, `(*batch, inputs)`.
            acceleration: the rate of change of the body velocity there; finite differences will do.
        """
        if u is not None and self.inputs:
            self.input_scale.copy_(_size(u.reshape(-1, self.inputs).square().mean(0)))
        if acceleration is not None:
            self.force_scale.copy_(_size(acceleration.square().sum(-1).mean()))
        for module in self.modules():
            if isinstance(module, _Potential):
                module.scale.copy_(self.force_scale)
            elif isinstance(module, _Invariants) and module.translates:
                variance, mean = torch.var_mean(g[0][..., :3, 3].reshape(-1, 3), 0, correction=0)
                module.origin.copy_(mean)
                module.length.copy_(_size(variance.sum()))

    def extra_repr(self) -> str:
        return f"{self.group!r}, inputs={self.inputs}, symmetry={self.symmetry!r}"


def _size(mean_square: Tensor) -> Tensor:
    if not mean_square.isfinite().all():
        raise ValueError("Normalisation needs at least one sample, and finite values.")
    return torch.where(mean_square > 1e-24, mean_square.sqrt(), 1)


def _quiet(features: int, hidden: Sequence[int], outputs: int, activation: str) -> nn.Sequential:
    """A perceptron that starts close to zero. A constant would add nothing, so it has no last bias."""
    network = perceptron(features, hidden, outputs, activation)
    network[-1].register_parameter("bias", None)
    with torch.no_grad():
        for weight in network[-1].parameters():
            weight.mul_(0.1)
    return network


class _PositiveDefinite(nn.Module):
    """L Lᵀ, for a lower triangle L whose diagonal is learned as logarithms. It starts at `size` times the identity."""

    def __init__(self, n: int, size: float) -> None:
        super().__init__()
        self.size, self.triangle = size, nn.Parameter(torch.zeros(n, n))

    def forward(self) -> Tensor:
        unit = self.triangle.tril(-1) + torch.diag_embed(torch.ones_like(self.triangle[0]))
        factor = unit * (self.triangle.diagonal() / 2).exp().unsqueeze(-1)
        return self.size * factor @ factor.mT


class _Invariants(nn.Module):
    """As much of a pose as a symmetry leaves unchanged, `(*batch, count)`."""

    origin: Tensor
    length: Tensor

    def __init__(self, group: Group, symmetry: str) -> None:
        super().__init__()
        self.symmetry, self.translates = symmetry, group == SE3()
        self.count = _FEATURES[symmetry][self.translates]
        self.register_buffer("origin", torch.zeros(3))
        self.register_buffer("length", torch.ones(()))

    def forward(self, g: Tensor) -> Tensor:
        if self.symmetry == "gravity":
            return g[..., 2, :3]
        if not self.translates:
            return g.flatten(-2)
        return torch.cat([g[..., :3, :3].flatten(-2), (g[..., :3, 3] - self.origin) / self.length], -1)


class _Potential(nn.Module):
    scale: Tensor

    def __init__(self, invariants: _Invariants, hidden: Sequence[int], activation: str) -> None:
        super().__init__()
        self.invariants, self.network = invariants, _quiet(invariants.count, hidden, 1, activation)
        # Linear in the height, so that moving up adds a constant and leaves the flow as it was.
        falls = invariants.translates and invariants.symmetry == "gravity"
        self.weight = nn.Parameter(torch.zeros(())) if falls else None
        self.register_buffer("scale", torch.ones(()))

    def forward(self, g: Tensor) -> Tensor:
        energy = self.network(self.invariants(g)).squeeze(-1)
        return self.scale * (energy if self.weight is None else energy + self.weight * g[..., 2, 3])
