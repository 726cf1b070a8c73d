"""A learnable rigid body with hidden state, which may also have the finite symmetries of its own shape."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from liegrad.fields.body_symmetry import BodySymmetry, direct_sum
from liegrad.fields.control_features import ControlFeatures
from liegrad.fields.network import check_count
from liegrad.fields.rigid_body import RigidBodyField
from liegrad.fields.tied import TiedPerceptron, equivariant_part
from liegrad.groups import Element, Group, Product, Rn
from liegrad.groups.constants import Constant
from liegrad.solve.form import FusedForm, check_inputs, flatten_state


class LatentBodyField(nn.Module):
    """A rigid body with state (pose, body velocity, h), where h ∈ Rⁿ stands for what is not measured.

        dg/dt = g hat((ω, v) + learned slip)
        dω/dt = learned angular acceleration
        dv/dt = learned linear acceleration − ω × v − gravity Rᵀe₃
        dh/dt = learned drive − h / τ

    The learned terms are MLP(z) + L z, where z is the normalised velocity, as much of the pose as the symmetry allows,
    h and the controls. `prepare` makes the start, with h from a second network, and the controls.

    Args:
        group: the group of the measured state: ``Product(SO3(), Rn(3))`` or ``Product(SE3(), Rn(6))``.
        hidden: the widths of the hidden layers. The network that starts h has the first of them.
        activation: "tanh" or "silu".
        inputs: the width of the recorded inputs.
        latent: the size n of the hidden state. With 0 the state is (pose, body velocity).
        memory: the shortest and the longest τ, in ``memory_unit``. Learning starts from these, and can change them.
        memory_unit: 1 for the unit of time. With the interval between samples, ``memory`` suits any rate.
        symmetry: the symmetry of the world: "full", "gravity" or "none", as in `RigidBodyField`.
        gravity: as in `RigidBodyField`.
        body_symmetries: generators of the turns and reflections that leave the body as it is. Each has "axes", an
            orthogonal matrix or three signs, and "inputs", an orthogonal matrix or a permutation. ``latent`` and the
            hidden widths must be multiples of the number of symmetries that they generate.
        input_power: the network sees sign(u) |u|ᵖ. With 2, the speeds of rotors become their thrusts.
        input_changes: whether it also sees the change of that since the step before.
        slip: the unit of the slip, as a share of the spread of the velocity. It suits a recorded velocity that is not
            quite the rate of the recorded pose. With 0 the kinematics are exact.
        linear: whether to learn L.
        quadratic: whether the accelerations also have a learned quadratic form of (ω, v). It holds Euler's equations,
            and the force that turns a vehicle's velocity with its heading.
        pushes: time constants, in ``memory_unit``. For each, h starts with a further vector that adds to the
            accelerations as it stands, and fades with that time.

    Attributes:
        body, hidden_action: the body's symmetries, and how they act on h.
        group: the group to solve on, with h as its last factor.

    Examples:
        >>> from liegrad import SO3, Product, Rn, odeint
        >>> from liegrad.fields import LatentBodyField
        >>> measured = Product(SO3(), Rn(3))
        >>> field = LatentBodyField(measured, inputs=2, latent=4)
        >>> start, controls = field.prepare(measured.random(8), torch.rand(2, 8, 2))
        >>> R, omega, h = odeint(field, start, [0.0, 0.01, 0.02], field.group, controls=controls)
        >>> R.shape, h.shape
        (torch.Size([3, 8, 3, 3]), torch.Size([3, 8, 4]))
    """

    input_mean: Tensor
    input_scale: Tensor
    output_mean: Tensor
    output_scale: Tensor

    def __init__(
        self,
        group: Group,
        hidden: Sequence[int] = (64, 64),
        activation: str = "silu",
        inputs: int = 0,
        *,
        latent: int = 16,
        memory: Sequence[float] = (0.03, 1.0),
        symmetry: str = "gravity",
        gravity: float | None = None,
        body_symmetries: Sequence[Mapping[str, Any]] = (),
        input_power: float = 1,
        input_changes: bool = False,
        slip: float = 0.0,
        memory_unit: float = 1.0,
        linear: bool = True,
        quadratic: bool = False,
        pushes: Sequence[float] = (),
    ) -> None:
        super().__init__()
        if symmetry == "none" and body_symmetries:
            raise ValueError("body_symmetries need the symmetry 'full' or 'gravity'.")
        if not 0 < memory_unit < math.inf:
            raise ValueError(f"memory_unit must be a time above 0, got {memory_unit!r}.")
        if np.shape(memory) != (2,) or not 0 < memory[0] <= memory[1] < math.inf:
            raise ValueError(f"memory is the shortest and the longest time constant, both above 0; got {memory!r}.")
        if not slip >= 0:
            raise ValueError(f"slip must be 0 or more, got {slip!r}.")
        if np.ndim(pushes) != 1 or not all(0 < time < math.inf for time in pushes):
            raise ValueError(f"pushes is a list of time constants above 0, got {pushes!r}.")
        n, latent, self.pushes = group.dim // 2, check_count("latent", latent), len(pushes)
        self.inputs, self.latent = check_count("inputs", inputs), n * self.pushes + latent
        self.symmetry, self.slip = symmetry, slip
        self.body = body = BodySymmetry(body_symmetries, self.inputs)
        self.features = ControlFeatures(body, input_power, input_changes)
        self._controls = self.features.action.shape[-1]
        # To the known terms, h is just more controls: x is the velocity, Rᵀe₃, h and the controls, in this order.
        rigid = RigidBodyField(group, (), inputs=self.latent + self._controls, symmetry=symmetry, gravity=gravity)
        self.gravity, self._columns, self._body_group = rigid.gravity, rigid.columns, group
        self.group = Product(*group.factors, Rn(self.latent)) if self.latent else group
        width = len(self._columns)
        seen = width - self.latent - self._controls

        velocity = direct_sum(body.axial, body.polar)[:, :n, :n]
        measured = direct_sum(velocity, *[body.polar] * 4)[:, :seen, :seen]
        self.hidden_action = hidden_state = direct_sum(*[velocity] * self.pushes, body.channels(latent, "latent"))
        source = direct_sum(measured, hidden_state, self.features.action)
        target = direct_sum(velocity, velocity, hidden_state)
        self._source, self._target = Constant(source), Constant(target)
        self.network = TiedPerceptron(body, source, hidden, target, activation, gain=0.1)
        self.hidden = tuple(hidden)
        self.linear = nn.Parameter(torch.zeros(self.group.dim, width)) if linear else None
        self.quadratic = nn.Parameter(torch.zeros(n, n * n)) if quadratic else None
        self._pairs = Constant(np.stack([np.kron(move, move) for move in velocity]))
        start = direct_sum(measured, body.inputs)
        self.encoder = TiedPerceptron(body, start, hidden[:1], hidden_state, activation) if self.latent else None

        kinematics, fall = rigid.known_linear.double().numpy()
        known = np.pad(kinematics + self.gravity * fall, ((0, self.latent), (0, 0)))
        times = np.tile(np.geomspace(memory[0], memory[1], latent // body.order), body.order)
        times = memory_unit * np.concatenate([np.repeat(pushes, n), times])
        known[2 * n :, seen : seen + self.latent] = -np.diag(1 / times)
        pushing = np.zeros_like(known)
        pushing[n : 2 * n, seen : seen + n * self.pushes] = np.tile(np.eye(n), self.pushes)
        self._pushing = Constant(pushing)
        self._known_linear = Constant(known)
        self._known_quadratic = Constant(np.pad(rigid.known_quadratic.numpy(), ((0, self.latent), (0, 0), (0, 0))))
        drive = 2 / (memory_unit * math.sqrt(memory[0] * memory[1]))
        self.register_buffer("input_mean", torch.zeros(width))
        self.register_buffer("input_scale", torch.ones(width))
        self.register_buffer("output_mean", torch.zeros(self.group.dim))
        scales = [float(slip)] * n + [1.0] * n + [0.0] * (n * self.pushes) + [drive] * latent
        self.register_buffer("output_scale", torch.tensor(scales))

    def prepare(self, g: Element, u: Tensor | None = None) -> tuple[Element, Tensor | None]:
        """The start and the controls for `odeint`. The first h depends on ``g`` and ``u[0]`` alone.

        Args:
            g: the measured start, (pose, velocity).
            u: the recorded inputs, (steps, *batch, inputs).
        """
        x = self._measured(g, u)
        controls = None if u is None else self.features(u)
        if self.encoder is None:
            return g, controls
        z = (x - self.input_mean[: x.shape[-1]]) / self.input_scale[: x.shape[-1]]
        if controls is not None:
            first = controls[0, ..., : self.inputs] if len(controls) else z.new_zeros(*z.shape[:-1], self.inputs)
            z = torch.cat([z, first], -1)
        return (*g, self.encoder(z)), controls

    def forward(self, t: Tensor, g: Element, u: Tensor | None = None) -> Tensor:
        """ξ, (*batch, group.dim), at the state ``g`` under one step ``u`` of the controls from `prepare`."""
        return self.fused_form(self.group)(t, g, u)

    def fused_form(self, group: Group) -> FusedForm:
        """This field as the fused back end runs it, with the ties and the normalisation folded into the arrays."""
        if group is not self.group and group != self.group:
            raise ValueError(f"the field was built for {self.group!r}, not for {group!r}")
        weights, biases = self.network.layers()
        scale, n = self.output_scale.unsqueeze(-1), self._body_group.dim // 2
        target = self._target.like(scale)
        linear = scale / self.input_scale
        linear = linear * (
            0 if self.linear is None else equivariant_part(self.linear, self._source.like(scale), target)
        )
        quadratic = self._known_quadratic.like(scale) if n == 6 or self.quadratic is not None else None
        if quadratic is not None and self.quadratic is not None:
            learned = equivariant_part(self.quadratic, self._pairs.like(scale), target[:, :n, :n]) * scale[n : 2 * n]
            learned = learned.view(n, n, n) / (n * torch.outer(self.input_scale[:n], self.input_scale[:n]))
            quadratic = quadratic + functional.pad(learned, (0, 0, 0, 0, n, self.latent))
        weights[0] = weights[0] / self.input_scale
        biases[0] = torch.addmv(biases[0], weights[0], self.input_mean, alpha=-1)
        weights[-1] = weights[-1] * scale
        offset = torch.addcmul(self.output_mean, biases[-1], self.output_scale)
        biases[-1] = torch.addmv(offset, linear, self.input_mean, alpha=-1)
        return FusedForm(
            self.group,
            self._controls,
            tuple(weights),
            tuple(biases),
            self.network.activation,
            linear=torch.addcmul(linear + self._known_linear.like(scale), scale, self._pushing.like(scale)),
            quadratic=quadratic,
            columns=self._columns,
            velocity=tuple(range(n)),
        )

    @torch.no_grad()
    def fit_normalization(self, g: Element, u: Tensor | None = None, acceleration: Tensor | None = None) -> None:
        """Set the units that the learned terms work in from samples of the training data. Every symmetry stays exact.

        Args:
            g: measured states (pose, velocity), with any batch shape.
            u: the inputs from each state on, (steps, *batch, inputs). Two steps give the unit of their changes.
            acceleration: the rate of change of the body velocity, (*batch, 3 or 6); finite differences will do.
                Without it the accelerations keep their present units.
        """
        x = self._measured(g, u)
        n, seen = self._body_group.dim // 2, x.shape[-1]
        if acceleration is not None and acceleration.shape != g[1].shape:
            raise ValueError(
                f"acceleration must have the velocity's shape {tuple(g[1].shape)}, got {tuple(acceleration.shape)}."
            )
        if not all(part.numel() and part.isfinite().all() for part in (x, u, acceleration) if part is not None):
            raise ValueError("Normalisation needs at least one sample, and finite values.")
        if u is not None:
            self.features.fit(u)
        self.input_mean[:seen], self.input_scale[:seen] = _moments(x, self._source.like(x)[:, :seen, :seen])
        self.output_scale[:n] = self.slip * self.input_scale[:n]
        if acceleration is not None:
            known = FusedForm(
                self._body_group,
                linear=self._known_linear.like(x)[: 2 * n, :seen],
                quadratic=self._known_quadratic.like(x)[: 2 * n],
                columns=self._columns[:seen],
                velocity=tuple(range(n)),
            )
            unexplained = acceleration - known(x.new_zeros(()), g)[..., n:]
            moments = _moments(unexplained, self._target.like(x)[:, :n, :n])
            self.output_mean[n : 2 * n], self.output_scale[n : 2 * n] = moments

    def check_inputs(self, g: Element, u: Tensor | None) -> None:
        """Refuse a measured state, or recorded inputs, that do not suit the field or each other."""
        check_inputs(0 if u is None else u.shape[-1], self.inputs)
        if isinstance(g, Tensor) or len(g) != 2:
            raise ValueError("The measured state is the pair (pose, body velocity), without the hidden state.")
        if u is not None and (u.ndim < 2 or u.shape[1:-1] != g[1].shape[:-1]):
            batch = "".join(f"{size}, " for size in g[1].shape[:-1])
            raise ValueError(f"The inputs must have shape (steps, {batch}{self.inputs}), got {tuple(u.shape)}.")

    def _measured(self, g: Element, u: Tensor | None) -> Tensor:
        """The invariants of the measured state: the first entries of x."""
        self.check_inputs(g, u)
        seen = len(self._columns) - self.latent - self._controls
        return flatten_state(self._body_group, g)[..., list(self._columns[:seen])]

    def extra_repr(self) -> str:
        return f"{self.group!r}, inputs={self.inputs}, symmetry={self.symmetry!r}, gravity={self.gravity}"


def _moments(samples: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the samples and their images under ``action``, and the spread about it, shared by each 3-vector."""
    samples = samples.reshape(-1, samples.shape[-1])
    mean = action.mean(0) @ samples.mean(0)
    variance, size = (part.square().view(len(part), -1, 3).mean((0, 2)) for part in (samples - mean, mean[None]))
    return mean, torch.where(variance > 1e-12 * size + 1e-24, variance, 1.0).sqrt().repeat_interleave(3)
