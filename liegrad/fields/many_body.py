"""Interacting rigid bodies: messages over relative poses, equivariant for any weights."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from liegrad.fields.network import check_count, perceptron
from liegrad.fields.rigid_body import RigidBodyField
from liegrad.groups import SE3, Element, Power, Product, Rn
from liegrad.recipes import Described

_GEOMETRY = 16  # Rᵢᵀ Rⱼ, the bearing from each end, and the nearness


class ManyBodyField(Described):
    """A field for any number n of rigid bodies that interact.

    The state is the pair of poses `(*batch, n, 4, 4)` and body twists `(*batch, n, 6)`, on the group `group_for(n)`.

        dgᵢ/dt = gᵢ hat(ξᵢ)
        dξᵢ/dt = body(gᵢ, ξᵢ, uᵢ, Σⱼ cᵢⱼ) + Σⱼ aᵢⱼ,    (aᵢⱼ, cᵢⱼ) = pair(gᵢ⁻¹gⱼ, ξᵢ, ξⱼ, uᵢ, uⱼ),  j ≠ i

    ``body`` is a `RigidBodyField` and ``pair`` a network. All bodies share both, so the flow commutes with relabelling
    the bodies, and with moving them all by one motion that the symmetry allows.

    Args:
        hidden: the widths of the pair network's hidden layers.
        activation: "tanh" or "silu".
        inputs: the held controls of one body, which may be properties such as its mass. The field takes them as
            (*batch, n * inputs), body by body.
        body_hidden: the widths of the hidden layers in ``body``.
        channels: the width of c. With 0, interactions add up pair by pair; more lets a third body alter them.
        velocities: whether ``pair`` sees the twists, as friction needs and a potential does not.
        symmetry, gravity: as in `RigidBodyField`. ``pair`` sees as much of each pose as ``body`` does.

    Examples:
        >>> from liegrad import odeint
        >>> from liegrad.fields import ManyBodyField
        >>> field = ManyBodyField(hidden=(16,))
        >>> group = field.group_for(5)
        >>> poses, twists = odeint(field, group.random(8), [0.0, 0.1], group)
        >>> poses.shape, twists.shape
        (torch.Size([2, 8, 5, 4, 4]), torch.Size([2, 8, 5, 6]))
    """

    length: Tensor
    _columns: Tensor

    def __init__(
        self,
        hidden: Sequence[int] = (64, 64),
        activation: str = "silu",
        inputs: int = 0,
        *,
        body_hidden: Sequence[int] = (32,),
        channels: int = 0,
        velocities: bool = True,
        symmetry: str = "full",
        gravity: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(hidden, Sequence):
            raise TypeError(
                f"hidden must be a sequence of layer widths, such as (64, 64), got {hidden!r}. ManyBodyField takes no "
                "group: it serves any number of bodies."
            )
        self.inputs, self.channels = check_count("inputs", inputs), check_count("channels", channels)
        self.velocities, self.symmetry = velocities, symmetry
        self.body = RigidBodyField(
            Product(SE3(), Rn(6)),
            body_hidden,
            activation,
            self.inputs + self.channels,
            symmetry=symmetry,
            gravity=gravity,
        )
        # The body's invariants are its twist, what it sees of the pose, and its controls.
        self._seen = slice(6, len(self.body.columns) - self.inputs - self.channels)
        self._own = slice(6, len(self.body.columns) - self.channels)
        self.register_buffer(
            "_columns", torch.tensor(self.body.columns[self._seen], dtype=torch.long), persistent=False
        )
        self.register_buffer("length", torch.ones(()))
        features = _GEOMETRY + 12 * bool(velocities) + 2 * (self._own.stop - 6)
        self.pair = perceptron(features, hidden, 7 + self.channels, activation)
        with torch.no_grad():  # start close to free flight
            for parameter in self.pair[-1].parameters():
                parameter.mul_(0.1)

    @staticmethod
    def group_for(bodies: int) -> Product:
        """SE(3)ⁿ × (R⁶)ⁿ, the group to solve on."""
        return Product(Power(SE3(), bodies), Power(Rn(6), bodies))

    def forward(self, t: Tensor, g: Element, u: Tensor | None = None) -> Tensor:
        """Every body's twist and then every body's acceleration, (*batch, 12 n)."""
        pose, twist, u = self._checked(g, u)
        rotation, offset = _relative_poses(pose)
        offset = offset / self.length
        # Bounded however far apart the bodies are, and smooth where they meet.
        nearness = torch.rsqrt(1 + offset.square().sum(-1, keepdim=True))
        bearing = offset * nearness
        seen_back = (bearing.unsqueeze(-1) * rotation).sum(-2)
        features = [2 * rotation.flatten(-2), 2 * bearing, 2 * seen_back, 4 * nearness - 2]
        if self.velocities:
            mine, theirs = _ends(twist / self.body.input_scale[:6])
            features += [mine, (theirs.unflatten(-1, (2, 3)) @ rotation.mT).flatten(-2)]
        if self._own.stop > 6:
            own = torch.cat([pose.flatten(-2).index_select(-1, self._columns), u], -1)
            features += _ends((own - self.body.input_mean[self._own]) / self.body.input_scale[self._own])
        direct, central, messages = self.pair(torch.cat(features, -1)).split([6, 1, self.channels], -1)
        interaction = direct.sum(-2) + functional.pad((central * bearing).sum(-2), (3, 0))
        inputs = torch.cat([u, messages.sum(-2)], -1) if self.body.inputs else None
        alone = self.body(t, (pose, twist), inputs)[..., 6:]
        return torch.cat([twist.flatten(-2), torch.addcmul(alone, interaction, self.body.output_scale).flatten(-2)], -1)

    @torch.no_grad()
    def fit_normalization(self, g: Element, u: Tensor | None = None, acceleration: Tensor | None = None) -> None:
        """Set the units from samples of the training data, as `RigidBodyField` does, and ``length`` as well.

        ``length`` is the median distance from a body to its nearest neighbour.

        Args:
            g: states (poses, twists), with any batch shape.
            u: the controls at those states, (*batch, n * inputs).
            acceleration: the rate of change of the twists there, (*batch, n, 6).
        """
        pose, twist, u = self._checked(g, u)
        inputs = functional.pad(u, (0, self.channels)) if self.body.inputs else None
        distances = _relative_poses(pose)[1].norm(dim=-1)
        if not distances.isfinite().all():
            raise ValueError("Normalisation needs finite values in the poses.")
        self.body.fit_normalization((pose, twist), inputs, acceleration)
        if distances.numel() and (length := distances.amin(-1).median()) > 0:
            self.length.copy_(length)

    def _checked(self, g: Element, u: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Poses, twists and controls, each with an axis for the bodies."""
        parts = g if isinstance(g, tuple | list) else (g,)
        shapes = [tuple(part.shape) for part in parts]
        if len(shapes) != 2 or len(shapes[0]) < 3 or shapes != [(*shapes[1][:-1], 4, 4), (*shapes[0][:-2], 6)]:
            raise ValueError(
                f"The state must be poses (*batch, n, 4, 4) and twists (*batch, n, 6), got {shapes}. "
                "Solve on group=ManyBodyField.group_for(n)."
            )
        pose, twist = parts
        bodies, width = twist.shape[-2], 0 if u is None else u.shape[-1]
        if width != bodies * self.inputs:
            raise ValueError(
                f"The field was built with inputs={self.inputs}, so {bodies} bodies need controls of width "
                f"{bodies * self.inputs}, body by body, but got {width}."
            )
        return pose, twist, twist[..., :0] if u is None else u.unflatten(-1, (bodies, self.inputs))

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, channels={self.channels}, velocities={self.velocities}"


def _ends(values: Tensor) -> tuple[Tensor, Tensor]:
    """From (*batch, n, k), the values of body i and of each other body j, both (*batch, n, n − 1, k)."""
    n = values.shape[-2]
    index = torch.arange(n, device=values.device)
    others = values.index_select(-2, ((index.unsqueeze(-1) + index[1:]) % n).flatten()).unflatten(-2, (n, n - 1))
    return values.unsqueeze(-2).expand_as(others), others


def _relative_poses(pose: Tensor) -> tuple[Tensor, Tensor]:
    """gᵢ⁻¹gⱼ for j ≠ i, as rotations (*batch, n, n − 1, 3, 3) and offsets (*batch, n, n − 1, 3)."""
    n = pose.shape[-3]
    columns = pose[..., :3, :].mT
    others = _ends(columns.flatten(-2))[1].unflatten(-1, (4, 3))
    # Positions are subtracted before they are turned, so that nothing is lost far from the origin.
    others = others - functional.pad(columns[..., 3:, :], (0, 0, 3, 0)).unsqueeze(-3)
    relative = (others.flatten(-3, -2) @ pose[..., :3, :3]).unflatten(-2, (n - 1, 4))
    return relative[..., :3, :].mT, relative[..., 3, :]
