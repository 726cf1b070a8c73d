"""A learnable rigid body whose symmetry holds for any weights."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from liegrad.fields.network import check_count, perceptron, unpack
from liegrad.groups import SE3, SO3, Element, Group, Product, Rn
from liegrad.groups.transforms import refuse_learned
from liegrad.solve.form import FusedForm, flatten_state, quadratic_term

_STANDARD_GRAVITY = 9.81
_SYMMETRIES = ("full", "gravity", "none")
# Entries of the flattened pose that each symmetry leaves unchanged, three to a vector. Rᵀe₃, R's last row, comes first.
_POSE_COLUMNS = {
    3: {"full": (), "gravity": (6, 7, 8), "none": (6, 7, 8, 0, 1, 2, 3, 4, 5)},
    6: {"full": (), "gravity": (8, 9, 10), "none": (8, 9, 10, 0, 1, 2, 4, 5, 6, 3, 7, 11)},
}


class RigidBodyField(nn.Module):
    """A rigid body with state (pose, body velocity): (R, ω) on SO(3)×R³, or (g, (ω, v)) on SE(3)×R⁶.

        dg/dt = g hat(ω, v)
        dω/dt = learned angular acceleration + Q(ω, ω)
        dv/dt = learned linear acceleration − ω × v − gravity Rᵀe₃

    The learned accelerations are MLP(z) + L z, where z is the normalised velocity, the controls, and as much of the
    pose as the symmetry allows. Q is learned too, and can be Euler's equations for any inertia.

    Args:
        group: ``Product(SO3(), Rn(3))`` or ``Product(SE3(), Rn(6))``.
        hidden: the widths of the hidden layers.
        activation: "tanh" or "silu".
        inputs: the width of the held controls.
        symmetry: the motions of the world that the flow commutes with. "full": all, so z holds nothing of the pose
            and there is no gravity. "gravity": yaw and translations, so z holds Rᵀe₃. "none": z holds the whole pose.
        gravity: the acceleration along −z of the world, on SE(3). By default 9.81, or 0 under the full symmetry.
        linear: whether to learn L.
        quadratic: whether to learn Q.

    Examples:
        >>> from liegrad import SE3, Product, RigidBodyField, Rn, odeint
        >>> group = Product(SE3(), Rn(6))
        >>> field = RigidBodyField(group, inputs=4)
        >>> t, rotors = torch.linspace(0, 0.1, 3), torch.rand(2, 8, 4)
        >>> poses, velocities = odeint(field, group.random(8), t, group, controls=rotors)
        >>> poses.shape, velocities.shape
        (torch.Size([3, 8, 4, 4]), torch.Size([3, 8, 6]))
    """

    input_mean: Tensor
    input_scale: Tensor
    output_mean: Tensor
    output_scale: Tensor
    known_linear: Tensor
    known_quadratic: Tensor
    _columns: Tensor

    def __init__(
        self,
        group: Group,
        hidden: Sequence[int] = (64, 64),
        activation: str = "tanh",
        inputs: int = 0,
        *,
        symmetry: str = "gravity",
        gravity: float | None = None,
        linear: bool = True,
        quadratic: bool = True,
    ) -> None:
        super().__init__()
        if group not in (Product(SO3(), Rn(3)), Product(SE3(), Rn(6))):
            raise ValueError(f"A rigid body lives on Product(SO3(), Rn(3)) or Product(SE3(), Rn(6)), got {group!r}.")
        if symmetry not in _SYMMETRIES:
            raise ValueError(f"Unknown symmetry {symmetry!r}. Choose one of {', '.join(_SYMMETRIES)}.")
        refuse_learned(gravity, "gravity", "leave it to the learned terms")
        n = group.dim // 2
        if gravity is None:
            gravity = 0.0 if symmetry == "full" else _STANDARD_GRAVITY
        elif gravity and symmetry == "full":
            raise ValueError("Gravity breaks the full symmetry. Use symmetry='gravity', or leave gravity unset.")
        self.group = group
        self.inputs = check_count("inputs", inputs)
        self.symmetry = symmetry
        self.gravity = float(gravity) if n == 6 else 0.0

        # x is the velocity, then the visible part of the pose, then the controls.
        pose = group.factors[0].shape[0] ** 2
        self.columns = (*range(pose, pose + n), *_POSE_COLUMNS[n][symmetry], *range(pose + n, pose + n + self.inputs))
        width = len(self.columns)
        self.network = perceptron(width, hidden, n, activation)
        with torch.no_grad():  # start close to the known dynamics
            for parameter in self.network[-1].parameters():
                parameter.mul_(0.1)
        self.linear = nn.Parameter(torch.zeros(n, width)) if linear else None
        self.quadratic = nn.Parameter(torch.zeros(3, 3, 3)) if quadratic else None

        self.register_buffer("input_mean", torch.zeros(width))
        self.register_buffer("input_scale", torch.ones(width))
        self.register_buffer("output_mean", torch.zeros(n))
        self.register_buffer("output_scale", torch.ones(n))
        self.register_buffer("_columns", torch.tensor(self.columns), persistent=False)
        # The known terms hold only 0 and ±1, so they are exact in every dtype that the module is cast to.
        known_linear, known_quadratic = torch.zeros(2, 2 * n, width), torch.zeros(2 * n, n, n)
        known_linear[0, :n, :n] = torch.eye(n)
        if self.gravity:
            known_linear[1, 9:, 6:9] = -torch.eye(3)
        if n == 6:
            for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
                known_quadratic[9 + i, j, 3 + k], known_quadratic[9 + i, k, 3 + j] = -1.0, 1.0
        self.register_buffer("known_linear", known_linear, persistent=False)
        self.register_buffer("known_quadratic", known_quadratic, persistent=False)

    def forward(self, t: Tensor, g: Element, u: Tensor | None = None) -> Tensor:
        """The body velocity and its rate of change, (*batch, group.dim), under the controls ``u`` (*batch, inputs)."""
        x = self._invariants(g, u)
        z = (x - self.input_mean) / self.input_scale
        learned = self.network(z)
        if self.linear is not None:
            learned = learned + functional.linear(z, self.linear)
        if self.quadratic is not None:
            euler = quadratic_term(self.quadratic, x[..., :3] / self.input_scale[:3])
            learned = learned + functional.pad(euler, (0, learned.shape[-1] - 3))
        acceleration = torch.addcmul(self.output_mean, learned, self.output_scale)
        return torch.cat([x[..., : learned.shape[-1]], self._with_known_terms(acceleration, x)], -1)

    def fused_form(self, group: Group) -> FusedForm:
        """This field as the fused back end runs it, with the normalisation folded into the arrays."""
        if group is not self.group and group != self.group:
            raise ValueError(f"the field was built for {self.group!r}, not for {group!r}")
        n = group.dim // 2
        unpacked = unpack(self.network)
        weights, biases = list(unpacked[0]), list(unpacked[1])
        scale = self.output_scale.unsqueeze(-1)
        weights[0] = weights[0] / self.input_scale
        biases[0] = torch.addmv(biases[0], weights[0], self.input_mean, alpha=-1)
        weights[-1] = functional.pad(weights[-1] * scale, (0, 0, n, 0))
        offset = torch.addcmul(self.output_mean, biases[-1], self.output_scale)
        linear = torch.add(self.known_linear[0], self.known_linear[1], alpha=self.gravity)
        if self.linear is not None:
            learned = self.linear * (scale / self.input_scale)
            offset = torch.addmv(offset, learned, self.input_mean, alpha=-1)
            linear = linear + functional.pad(learned, (0, 0, n, 0))
        biases[-1] = functional.pad(offset, (n, 0))
        quadratic = self.known_quadratic if n == 6 else None
        if self.quadratic is not None:
            rate = self.input_scale[:3]
            euler = self.quadratic * (scale[:3, None] / torch.outer(rate, rate))
            quadratic = self.known_quadratic + functional.pad(euler, (0, n - 3, 0, n - 3, n, n - 3))
        return FusedForm(
            group,
            self.inputs,
            tuple(weights),
            tuple(biases),
            unpacked[2],
            linear=linear,
            quadratic=quadratic,
            columns=self.columns,
            velocity=tuple(range(n)),
        )

    @torch.no_grad()
    def fit_normalization(self, g: Element, u: Tensor | None = None, acceleration: Tensor | None = None) -> None:
        """Set the units that the learned terms work in from samples of the training data.

        Only invariants are shifted and scaled, so the symmetry stays exact. The three components of a vector share one
        scale, and each control has its own. Whatever is constant in the data keeps the scale 1.

        Args:
            g: states (pose, velocity), with any batch shape.
            u: the controls at those states, (*batch, inputs).
            acceleration: the rate of change of the body velocity there, (*batch, 3 or 6); finite differences will do.
                Without it the outputs keep their present units.
        """
        x = self._invariants(g, u)
        expected = (*x.shape[:-1], len(self.output_mean))
        if acceleration is not None and acceleration.shape != expected:
            raise ValueError(
                f"acceleration must have the velocity's shape {expected}, got {tuple(acceleration.shape)}."
            )
        statistics = [(self.input_mean, self.input_scale, _moments(x, self.inputs, "states and controls"))]
        if acceleration is not None:
            unexplained = acceleration - self._with_known_terms(torch.zeros_like(acceleration), x)
            statistics.append((self.output_mean, self.output_scale, _moments(unexplained, 0, "accelerations")))
        for mean, scale, moments in statistics:
            mean.copy_(moments[0])
            scale.copy_(moments[1])

    def _invariants(self, g: Element, u: Tensor | None) -> Tensor:
        x = flatten_state(self.group, g, u, self.inputs)
        return x.index_select(-1, self._columns.to(x.device))

    def _with_known_terms(self, acceleration: Tensor, x: Tensor) -> Tensor:
        """Add −ω × v − gravity Rᵀe₃ to the linear acceleration, if there is one."""
        if acceleration.shape[-1] == 3:
            return acceleration
        known = torch.linalg.cross(x[..., 3:6], x[..., :3])
        if self.gravity:
            known = torch.sub(known, x[..., 6:9], alpha=self.gravity)
        return acceleration + functional.pad(known, (3, 0))

    def extra_repr(self) -> str:
        return f"{self.group!r}, inputs={self.inputs}, symmetry={self.symmetry!r}, gravity={self.gravity}"


def _moments(samples: Tensor, scalars: int, name: str) -> tuple[Tensor, Tensor]:
    """Mean and spread of each column. All but the last ``scalars`` columns share their spread in threes."""
    samples = samples.reshape(-1, samples.shape[-1])
    if not len(samples) or not samples.isfinite().all():
        raise ValueError(f"Normalisation needs at least one sample, and finite values, in the {name}.")
    variance, mean = torch.var_mean(samples, 0, correction=0)
    size = mean.square()
    vectors = len(mean) - scalars
    for moment in (variance, size):
        moment[:vectors] = moment[:vectors].view(-1, 3).mean(-1).repeat_interleave(3)
    constant = variance <= 1e-12 * size + 1e-24
    return mean, torch.where(constant, 1.0, variance.sqrt())
