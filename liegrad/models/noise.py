"""The learned noise of a stochastic model."""

from typing import Any

import torch
from torch import Tensor, nn

from liegrad.fields.network import perceptron

_HIDDEN = 32
_AGES = (0.03, 0.1, 0.4)  # shares of the horizon, over which the network's inputs for the elapsed time fade
_CALM = 0.05  # of a mean square: below this, the noise no longer falls with it


class BodyNoise(nn.Module):
    """A diagonal diffusion on the pose and the body velocity, in the body's frame. A hidden state gets none.

    It sees the body velocity, the vertical as the body sees it, the inputs, their latest change, and the time since the
    forecast's start. None of these changes when the world is moved, so forecasts keep the model's symmetry in law.
    The weights are frozen until `reset` frees them, since training the drift gives them no gradient.

    Args:
        size: of the body velocity, 3 or 6.
        upright: whether it may see the vertical.

    Attributes:
        powers: the noise is a power law in the spin, the speed, the tilt and the change of the inputs, times a function
            of the time. That carries over to livelier motion, and is small enough to fit on validation data.
        network: gives the logarithm of a further factor.
    """

    mean: Tensor
    spread: Tensor
    squares: Tensor
    unit: Tensor
    rates: Tensor

    def __init__(self, size: int, inputs: int, upright: bool, hidden_size: int) -> None:
        super().__init__()
        self.inputs, self.upright, self.hidden_size = inputs, upright, hidden_size
        width, laws = size + 3 * upright + inputs, size // 3 + upright + bool(inputs)
        self.network = perceptron(width + len(_AGES), (_HIDDEN,), 2 * size, "tanh")
        self.powers = nn.Linear(laws + len(_AGES), 2 * size)
        counts = {"mean": width, "spread": width, "squares": laws, "unit": 2 * size, "rates": len(_AGES)}
        for name, count in counts.items():
            self.register_buffer(name, torch.zeros(count))
        self.requires_grad_(False)

    def controls(self, u: Tensor) -> Tensor:
        """The drift's controls `(steps, *batch, m)`, and last the square of the inputs' change from the step before."""
        levels = u[..., : self.inputs] / self.spread[len(self.spread) - self.inputs :]
        usual = self.squares[-1].expand_as(u[:1, ..., :1])  # the first step has none before it
        return torch.cat([u, torch.cat([usual, levels.diff(dim=0).square().sum(-1, True)])], -1)

    def forward(self, elapsed: Tensor, g: tuple[Tensor, ...], u: Tensor | None = None) -> Tensor:
        """`(*batch, dim)`, under one step of `controls`."""
        z = (self._features(g, u) - self.mean) / self.spread
        ages = (3 * torch.exp(-elapsed.abs().unsqueeze(-1) * self.rates) - 1).expand(*z.shape[:-1], -1)
        logs = torch.log(_CALM + self._squares(g, u) / self.squares)
        sizes = torch.exp(self.network(torch.cat([z, ages], -1)) + self.powers(torch.cat([logs, ages], -1))) * self.unit
        return nn.functional.pad(sizes, (0, self.hidden_size)) if self.hidden_size else sizes

    def _features(self, g: tuple[Tensor, ...], u: Tensor | None) -> Tensor:
        inputs = [u[..., : self.inputs]] if u is not None and self.inputs else []
        return torch.cat([g[1], *[g[0][..., 2, :3]] * self.upright, *inputs], -1)

    def _squares(self, g: tuple[Tensor, ...], u: Tensor | None) -> Tensor:
        vectors = list(g[1].split(3, -1))
        if self.upright:  # the tilt is from the usual attitude, whichever axis of the body is then up
            vectors.append(g[0][..., 2, :3] - self.mean[g[1].shape[-1] :][:3])
        change = [u[..., -1:]] if u is not None and self.inputs else []
        return torch.cat([*(x.square().sum(-1, True) for x in vectors), *change], -1)

    @property
    def ready(self) -> bool:
        """Whether it has been given its units."""
        return bool(self.rates.all())

    @torch.no_grad()
    def reset(self, g: tuple[Tensor, ...], u: Tensor | None, unit: Tensor, horizon: float) -> None:
        """Become the constant diffusion ``unit``, ready to be trained for forecasts of ``horizon`` seconds.

        Args:
            g, u: typical starts, and the drift's controls from them.
        """
        x = self._features(g, None if u is None else u[0]).flatten(0, -2)
        spread = x.std(0, correction=0)
        self.mean.copy_(x.mean(0))
        self.spread.copy_(spread.where(spread > 1e-5 * self.mean.abs() + 1e-12, 1 + self.mean.abs()))
        self.squares.zero_()
        squares = self._squares(g, None if u is None else self.controls(u).mean(0)).flatten(0, -2).mean(0)
        self.squares.copy_(squares.where(squares > 1e-12, 1))
        self.unit.copy_(unit)
        self.rates.copy_(1 / (horizon * x.new_tensor(_AGES)))
        first: Any = self.network[0]
        first.reset_parameters()
        for weight in (*self.network[-1].parameters(), *self.powers.parameters()):
            weight.zero_()
        self.requires_grad_()

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        """The weights of a model without noise leave this as it is, so that a run can start from them."""
        if not any(name.startswith(prefix) for name in state):
            state.update(self.state_dict(prefix=prefix))
        super()._load_from_state_dict(state, prefix, *rest)
