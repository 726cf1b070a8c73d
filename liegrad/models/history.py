"""From the samples before a rollout to its first velocity and hidden state."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from liegrad.data.windows import History, State
from liegrad.fields.body_symmetry import BodySymmetry, Matrices, direct_sum
from liegrad.fields.tied import TiedPerceptron, equivariant_part
from liegrad.groups.constants import Constant

_SPANS = 8
_GAIN = 3.0  # on the linear maps, which start from zero


class HistoryEncoder(nn.Module):
    """Corrections to the first body velocity and to the hidden state. They start near zero.

    The past is cut into spans that grow with age. For each, the encoder sees the mean rate of the poses and the mean
    recorded velocity, both less the first velocity and in the body's frame, and the mean inputs. None of these changes
    when the world is moved, so the model keeps its symmetry, and the encoder commutes with those of the body.

    Three maps add up: a network, a linear map, and an isotropic one that weighs whole vectors. The last learns from
    motion along any axis of the body what holds along all of them, so it serves where there is little data.

    Args:
        samples: K, the length of the history.
        positions: whether the state has a position and a velocity.
        body: the body's symmetries, which act on the inputs too.
        hidden_state: how they act on the hidden state, (order, size, size).
        vectors: how many vectors like the velocity the hidden state starts with.
        hidden: the widths of the network's layers.
    """

    mean: Tensor
    whitening: Tensor
    isotropic_whitening: Tensor
    output_scale: Tensor

    def __init__(
        self,
        samples: int,
        positions: bool,
        body: BodySymmetry,
        hidden_state: Matrices | None = None,
        vectors: int = 0,
        hidden: Sequence[int] = (32,),
    ) -> None:
        super().__init__()
        self.samples, self.positions, self.inputs = samples, positions, body.inputs.shape[-1]
        edges = np.unique(np.geomspace(1, samples + 1, _SPANS + 1).round()) - 1
        age = np.arange(samples)[::-1]
        self._spans = Constant(np.array([(low <= age) & (age < high) for low, high in pairwise(edges)], dtype=float))
        velocity = direct_sum(body.axial, body.polar) if positions else body.axial
        self._n, self._seen = velocity.shape[-1], 2 * len(edges) - 1  # a velocity's size, and how many it sees
        source = direct_sum(*[velocity] * self._seen, *[body.inputs] * (len(edges) - 1))
        target = velocity if hidden_state is None else direct_sum(velocity, hidden_state)
        self._source, self._target = Constant(source), Constant(target)
        self.network = TiedPerceptron(body, source, hidden, target, "silu", gain=0.1)
        self.linear = nn.Parameter(torch.zeros(target.shape[-1], source.shape[-1]))
        self.isotropic = nn.Parameter(torch.zeros(self._n // 3, 1 + vectors, self._seen))
        self.register_buffer("mean", torch.zeros(source.shape[-1]))
        self.register_buffer("whitening", torch.eye(source.shape[-1]))
        self.register_buffer("isotropic_whitening", torch.eye(self._seen).repeat(self._n // 3, 1, 1))
        self.register_buffer("output_scale", torch.ones(target.shape[-1]))

    def forward(self, first: State, history: History | None, inputs: Tensor | None) -> tuple[Tensor, Tensor]:
        """What to add to the body velocity (*batch, 3 or 6), and to the hidden state (*batch, size).

        Args:
            history: of more than K samples, the last count. Before fewer, the body moved as at the oldest.
            inputs: the rollout's own, of which the first stands in for a history that is absent.
        """
        x = self._features(first, history, inputs)
        z = (x - self.mean) @ self.whitening
        linear = equivariant_part(self.linear, self._source.like(z), self._target.like(z))
        weights = self.isotropic @ self.isotropic_whitening.mT
        isotropic = (weights @ self._vectors(x).transpose(-3, -2)).transpose(-3, -2).flatten(-3)
        isotropic = functional.pad(isotropic, (0, len(linear) - isotropic.shape[-1]))
        out = (self.network(z) + _GAIN * (z @ linear.T / len(self.mean) ** 0.5 + isotropic)) * self.output_scale
        return out[..., : self._n], out[..., self._n :]

    @torch.no_grad()
    def fit_normalization(self, first: State, history: History) -> None:
        """Whiten what the encoder sees of these samples, and of their images under the body's symmetries."""
        x = self._features(first, history, None).flatten(0, -2).cpu().double()
        source, vectors = self._source.like(x), self._vectors(x)
        mean = source.mean(0) @ x.mean(0)
        moments = (source @ ((x - mean).T @ (x - mean) / len(x)) @ source.mT).mean(0)
        # What varies by mere rounding is measured against the velocity itself, and so stays next to nothing.
        size = vectors[:, 0].square().mean((0, 2))
        variance = self._vectors(moments.diagonal()).mean(-1)
        own = _or_else(variance, size.expand_as(variance)).repeat_interleave(3)
        rest = moments.diagonal()[len(own) :]
        shared = (source[:, len(own) :, len(own) :].abs().sum(0) > 1e-9).double()  # inputs that the symmetries mix
        rest = _or_else(shared @ rest / shared.sum(-1), shared @ mean[len(own) :].square())
        self.mean.copy_(mean)
        self.whitening.copy_(_whitening(moments, torch.cat([own, rest]), 0.1))
        products = torch.einsum("bkpi,blpi->pkl", vectors, vectors) / (3 * len(x))
        squares = products.diagonal(dim1=1, dim2=2)
        self.isotropic_whitening.copy_(_whitening(products, _or_else(squares, size[:, None].expand_as(squares)), 0.01))
        self.output_scale[: self._n] = variance[self._seen // 2 + 1 :].mean(0).sqrt().repeat_interleave(3)

    def _vectors(self, x: Tensor) -> Tensor:
        """The velocities among the features: (*batch, seen, 1 or 2, 3)."""
        return x[..., : self._n * self._seen].unflatten(-1, (self._seen, self._n // 3, 3))

    def _features(self, first: State, history: History | None, inputs: Tensor | None) -> Tensor:
        now = self._in_body(first, first.angular_velocity, first.velocity)
        if history is None or history.t.shape[0] == 0:
            rates = torch.cat([now, now], -1)
            if self.inputs:
                held = now.new_zeros(*now.shape[:-1], self.inputs) if inputs is None or not len(inputs) else inputs[0]
                rates = torch.cat([rates, held], -1)
            means = rates.expand(self._seen // 2, *rates.shape)
        else:
            rates, steps = self._rates(first, history.map(lambda part: part[-self.samples :]))
            if absent := self.samples - rates.shape[0]:
                rates, steps = (torch.cat([x[:1].expand(absent, *x.shape[1:]), x]) for x in (rates, steps))
            spans = self._spans.like(now)
            means = torch.tensordot(spans, rates * steps, 1) / torch.tensordot(spans, steps, 1)
        posed, recorded, held = means.split([self._n, self._n, self.inputs], -1)
        parts = [now.unsqueeze(0), posed - now, recorded - now, *[held] * bool(self.inputs)]
        return torch.cat([part.movedim(0, -2).flatten(-2) for part in parts], -1)

    def _rates(self, first: State, history: History) -> tuple[Tensor, Tensor]:
        """For each step: the rate of the poses, the recorded velocity and the inputs; and its length."""
        past = history.states
        expected = (history.t.shape[0], *first.angular_velocity.shape)
        if past.angular_velocity.shape != expected or (self.positions and past.position is None):
            raise ValueError(
                f"The history needs the parts of the first state, with one more axis in front: an angular velocity "
                f"of shape {expected}, not {tuple(past.angular_velocity.shape)}."
            )
        if self.inputs and (history.inputs is None or history.inputs.shape != (*expected[:-1], self.inputs)):
            raise ValueError(f"The history needs inputs of shape {(*expected[:-1], self.inputs)}.")
        steps = torch.cat([history.t[1:], torch.zeros_like(history.t[:1])]) - history.t
        steps = steps.reshape(*steps.shape, *[1] * (len(expected) - steps.ndim))
        turn = past.rotation.mT @ torch.cat([past.rotation[1:], first.rotation.unsqueeze(0)])
        skew = (turn - turn.mT) / 2
        spin, motion = torch.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], -1) / steps, None
        if self.positions and past.position is not None and first.position is not None:
            motion = (torch.cat([past.position[1:], first.position.unsqueeze(0)]) - past.position) / steps
        parts = [self._in_body(first, spin, motion), self._in_body(first, past.angular_velocity, past.velocity)]
        return torch.cat([*parts, *([history.inputs] if self.inputs and history.inputs is not None else [])], -1), steps

    def _in_body(self, first: State, angular: Tensor, linear: Tensor | None) -> Tensor:
        if not self.positions or linear is None:
            return angular
        return torch.cat([angular, (first.rotation * linear.unsqueeze(-1)).sum(-2)], -1)

    def extra_repr(self) -> str:
        return f"samples={self.samples}"


def _or_else(variance: Tensor, size: Tensor) -> Tensor:
    return torch.where(variance > 1e-7 * size + 1e-24, variance, torch.where(size > 1e-24, size, 1.0))


def _whitening(moments: Tensor, variance: Tensor, floor: float) -> Tensor:
    """W such that x @ W is nearly white. ``floor`` keeps directions that hardly vary from being stretched."""
    scale = variance.rsqrt().unsqueeze(-1)
    values, vectors = torch.linalg.eigh(scale * moments * scale.mT)
    return scale * (vectors * (values + floor).rsqrt().unsqueeze(-2)) @ vectors.mT
