"""Four SiLU networks with two hidden layers, near-equal parameter counts and one normalisation."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from liegrad.data.windows import State, Windows
from liegrad.fields import FusedForm, MLPField, RigidBodyField
from liegrad.groups import Element, Group, Rn
from liegrad.models import FieldModel
from liegrad.solve import SolverError, odeint
from liegrad.solve.form import flatten_state

MODELS = {
    "equivariant": "equivariant",
    "control": "same field, no symmetry",
    "group": "unconstrained, on the group",
    "entries": "plain, on the entries",
}
WIDTH = 64  # of the equivariant model
RUNAWAY = 10.0  # rad/s or m/s in any component: well above the true motions


class Unconstrained(nn.Module):
    """An `MLPField` of the state's entries, with their units folded into its first and last layers.

    Its output is a body velocity on the group, or with `ambient` the rate of change of each entry.
    """

    def __init__(self, group: Group, hidden: tuple[int, ...], ambient: bool = False) -> None:
        super().__init__()
        self.group, self.ambient = group, ambient
        self.columns = _control(group).columns  # every entry but a pose's constant last row
        self.layers = MLPField(Rn(len(self.columns)), hidden, "silu").network
        if not ambient:
            self.layers[-1] = nn.Linear(hidden[-1], group.dim)
        with torch.no_grad():  # as RigidBodyField starts
            for parameter in self.layers[-1].parameters():
                parameter.mul_(0.1)

    def entries(self, g: Element) -> Tensor:
        return flatten_state(self.group, g)[..., self.columns]

    def fit_normalization(self, g: Element, u: None, acceleration: Tensor) -> None:
        units = _control(self.group)
        units.fit_normalization(g)
        self.input_mean, self.input_scale = units.input_mean, units.input_scale
        rates = torch.cat([g[1], acceleration], -1)
        if self.ambient:
            rates = self.entries(self.group.tangent(g, rates))
        variance, self.output_mean = torch.var_mean(rates, 0, correction=0)
        self.output_scale = variance.view(-1, 3).mean(-1).sqrt().repeat_interleave(3)

    def fused_form(self, group: Group) -> FusedForm:
        weights, biases = [layer.weight for layer in self.layers[::2]], [layer.bias for layer in self.layers[::2]]
        weights[0] = weights[0] / self.input_scale
        biases[0] = torch.addmv(biases[0], weights[0], self.input_mean, alpha=-1)
        weights[-1] = weights[-1] * self.output_scale.unsqueeze(-1)
        biases[-1] = torch.addcmul(self.output_mean, biases[-1], self.output_scale)
        return FusedForm(group, 0, tuple(weights), tuple(biases), "silu", columns=self.columns)

    def forward(self, t: Tensor, g: Element) -> Tensor:
        return self.rates(t, self.entries(g))

    def rates(self, t: Tensor, entries: Tensor) -> Tensor:
        scaled = self.layers((entries - self.input_mean) / self.input_scale)
        return torch.addcmul(self.output_mean, scaled, self.output_scale)


class Learner(FieldModel):
    """Any of the four, solved by rk4: with `odeint` on the group, or with torchdiffeq and backprop on the entries."""

    def __init__(self, field: Callable[[Group], nn.Module], positions: bool) -> None:
        super().__init__(field, positions)
        self.columns = torch.tensor(_control(self.group).columns)

    def entries(self, g: Element) -> Tensor:
        """(*batch, 12 or 18): the velocity, the rows of R and the position."""
        return flatten_state(self.group, g).index_select(-1, self.columns)

    def roll_out(self, g0: Element, t: Tensor) -> Tensor:
        """The entries at the times `t`."""
        if not getattr(self.field, "ambient", False):
            return self.entries(odeint(self.field, g0, t, group=self.group, method="rk4"))
        import torchdiffeq

        return torchdiffeq.odeint(self.field.rates, self.entries(g0), t, method="rk4")

    def forward(self, first: State, t: Tensor, inputs: None = None) -> State:
        """States (T, B). A motion that runs away is held at its last state below `RUNAWAY`."""
        entries = self._as_far_as_finite(self.to_group(first), t)
        tame = entries[..., : self.group.dim // 2].abs().amax(-1) < RUNAWAY
        last = (tame & entries.isfinite().all(-1)).cumprod(0).cumsum(0).clamp_min(1) - 1
        ordered = entries.take_along_dim(last.unsqueeze(-1), 0)[..., self.columns.argsort()]
        pose, velocity = ordered.split([12, 6] if self.positions else [9, 3], -1)
        pose = pose.unflatten(-1, (3, -1))
        return self.from_group(functional.pad(pose, (0, 0, 0, 1)) if self.positions else pose, velocity)

    def _as_far_as_finite(self, g0: Element, t: Tensor) -> Tensor:
        """`roll_out`, with NaN where a motion has blown up, since `odeint` then refuses the whole batch."""
        try:
            return self.roll_out(g0, t)
        except SolverError:
            if len(g0[0]) > 1:
                halves = zip(*(part.chunk(2) for part in g0), strict=True)
                return torch.cat([self._as_far_as_finite(half, t) for half in halves], 1)
            shorter = self._as_far_as_finite(g0, t[: len(t) * 9 // 10])
            return functional.pad(shorter, (0, 0, 0, 0, 0, len(t) - len(shorter)), value=torch.nan)


def build(name: str, training: Windows, seed: int) -> Learner:
    """A new model, normalised from `training`, at the width whose parameter count is nearest the equivariant one's."""
    positions = training.states.position is not None
    target = parameters(_model("equivariant", positions, WIDTH))
    width = min(range(WIDTH - 16, WIDTH + 1), key=lambda w: abs(parameters(_model(name, positions, w)) - target))
    torch.manual_seed(seed)
    model = _model(name, positions, width)
    model.normalize(training)
    return model


def parameters(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


def _control(group: Group) -> RigidBodyField:
    """The field whose inputs and input units the two unconstrained models borrow."""
    return RigidBodyField(group, (), symmetry="none", gravity=0)


def _model(name: str, positions: bool, width: int) -> Learner:
    # No gravity, and no linear or quadratic term: those could hold these equations exactly, with no help from symmetry.
    body = partial(RigidBodyField, activation="silu", gravity=0, linear=False, quadratic=False)
    field = {
        "equivariant": partial(body, symmetry="gravity"),
        "control": partial(body, symmetry="none"),
        "group": Unconstrained,
        "entries": partial(Unconstrained, ambient=True),
    }[name]
    return Learner(partial(field, hidden=(width, width)), positions)
