"""Network fields for flows on any space."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, silu

from liegrad.density.points import entries, without_sites
from liegrad.density.settings import SavesSettings
from liegrad.density.symmetry import Average
from liegrad.fields.network import check_count
from liegrad.groups import Element, Sphere, Torus
from liegrad.groups.sphere import Space
from liegrad.solve.options import check_choice

_TIME_WAVES = 8


class FlowField(SavesSettings):
    """A residual network of the point's entries, waves of them and the context, whose layers the time scales.

    It starts as the zero field, so a new flow is its base.

    Args:
        group: any group, or `Sphere()`.
        width, depth: the units of a hidden layer, and the number of residual layers.
        context: the width of the context.
        waves: how many frequencies let the network see fine detail. On a torus each is a harmonic of every angle.
            Elsewhere each is a plane wave across the entries, in a random direction.
        frequency: the highest of them. They are spaced evenly in the logarithm, from 1.
        closing: as for `flow_matching_loss`, which reads it here. The output is scaled by the speed of those paths,
            and a wave fades in once the paths have closed in to its length.
        paths: as for `flow_matching_loss`, which reads it here.
        symmetry, frame: as for `SymmetricField`. None: no symmetry.
        context_mean, context_spread: the network sees the context less the one, over the other.
    """

    wave_vectors: Tensor
    _scaling: Tensor

    def __init__(
        self,
        group: Space,
        width: int = 128,
        depth: int = 3,
        context: int = 0,
        *,
        waves: int = 0,
        frequency: float = 32.0,
        closing: float = 0.0,
        paths: str = "base",
        symmetry: Any = None,
        frame: str = "body",
        context_mean: Sequence[float] | float = 0.0,
        context_spread: Sequence[float] | float = 1.0,
    ) -> None:
        super().__init__()
        group = without_sites(group, "FlowField")
        width, depth, waves = check_count("width", width), check_count("depth", depth), check_count("waves", waves)
        if width < 1 or not 1 <= frequency < math.inf:
            raise ValueError(f"width and frequency must be 1 or more, got {width} and {frequency}.")
        self.group, self.context, self.closing = group, check_count("context", context), checked_closing(closing)
        self.paths = checked_paths(paths, group)
        self._average = None if symmetry is None else Average(group, symmetry, frame)
        size = 3 if isinstance(group, Sphere) else entries(group, group.identity()).shape[-1]
        frequencies = frequency ** (torch.arange(1, waves + 1) / max(waves, 1))
        if isinstance(group, Torus):
            vectors = torch.kron(frequencies.round()[None], torch.eye(group.dim))
        else:
            vectors = normalize(torch.randn(size, waves), dim=0) * frequencies
        self.register_buffer("wave_vectors", vectors)
        scaling = [torch.as_tensor(x, dtype=vectors.dtype).flatten() for x in (context_mean, context_spread)]
        if any(len(x) not in (1, self.context) or not x.isfinite().all() for x in scaling) or (scaling[1] <= 0).any():
            raise ValueError(f"context_mean and context_spread take {context} numbers or one, and a spread is above 0.")
        self.register_buffer(
            "_scaling", torch.stack([x.expand(self.context) for x in scaling]), persistent=bool(context)
        )
        self.first = nn.Linear(size + 2 * vectors.shape[1] + self.context, width)
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.clock = nn.Linear(_TIME_WAVES, width * (depth + 1))
        self.last = nn.Linear(width, 3 if isinstance(group, Sphere) else group.dim)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, t: Tensor | float, x: Element, context: Tensor | None = None) -> Tensor:
        """The velocity at ``x``, for one time or one for each point."""
        if not isinstance(context, Tensor | None):
            raise TypeError(f"FlowField takes its context as one tensor (*batch, c), got a {type(context).__name__}.")
        if (width := 0 if context is None else context.shape[-1]) != self.context:
            raise ValueError(
                f"The field was built with context={self.context}, but got {f'{width} numbers' if width else 'none'}. "
                f"Pass a context of shape (*batch, {self.context}), or build the field with context={width}."
            )
        given = () if context is None else ((context - self._scaling[0]) / self._scaling[1],)
        return self._velocity(t, x, *given) if self._average is None else self._average(self._velocity, t, x, *given)

    def _velocity(self, t: Tensor | float, x: Element, *context: Tensor) -> Tensor:
        features = [entries(self.group, x), *context]
        like = features[0]
        now = (t.to(like.dtype) if isinstance(t, Tensor) else like.new_tensor(t)).unsqueeze(-1)
        left = torch.exp(-self.closing * now)
        if self.wave_vectors.shape[1]:
            phases = (x if isinstance(self.group, Torus) else like) @ self.wave_vectors
            fade = 1 / (1 + (left * (self.wave_vectors.norm(dim=0) - 1)).square()) if self.closing else 1
            features += [phases.sin() * fade, phases.cos() * fade]
        ticks = math.pi * torch.arange(_TIME_WAVES, dtype=like.dtype, device=like.device)
        shift, *gains = self.clock((now * ticks).cos()).split(self.first.out_features, -1)
        hidden = self.first(torch.cat(features, -1)) + shift
        for layer, gain in zip(self.layers, gains, strict=True):
            hidden = hidden + layer(silu(hidden)) * (1 + gain)
        velocity = self.last(silu(hidden))
        return velocity * (self.closing * left) if self.closing else velocity

    def _settings(self) -> dict[str, Tensor]:
        symmetry = torch.zeros(1, device="cpu") if self._average is None else self._average.summary
        return {"closing": torch.tensor([self.closing], device="cpu"), "symmetry": symmetry}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        if self.context:  # earlier releases did not save the scaling, so there the constructor's stands
            state_dict.setdefault(f"{prefix}_scaling", self._scaling)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def extra_repr(self) -> str:
        return f"{self.group!r}, context={self.context}, closing={self.closing}"


class EnsembleField(nn.Module):
    """The mean of several `FlowField`s, each of which `flow_matching_loss` fits on its own.

    What each has memorised of a small training set partly cancels in the mean. The other losses train the mean itself.

    Args:
        group, options: as for `FlowField`.
        members: how many. The cost grows in proportion.
    """

    def __init__(self, group: Space, members: int = 4, **options: Any) -> None:
        super().__init__()
        if check_count("members", members) < 1:
            raise ValueError(f"members must be 1 or more, got {members}.")
        fields = [FlowField(group, **options) for _ in range(members)]
        self.members, self.closing, self.paths = nn.ModuleList(fields), fields[0].closing, fields[0].paths

    def forward(self, t: Tensor | float, x: Element, context: Tensor | None = None) -> Tensor:
        """The velocity at ``x``, for one time or one for each point."""
        return torch.stack([member(t, x, context) for member in self.members]).mean(0)


def checked_closing(closing: float) -> float:
    """The rate at which paths close in on the data."""
    if not (isinstance(closing, int | float) and 0 <= closing < math.inf):
        raise ValueError(f"closing must be a rate such as 5, or 0 for paths of constant speed, got {closing!r}.")
    return float(closing)


def checked_paths(paths: str, space: Space) -> str:
    """Where the paths of flow matching start."""
    check_choice("paths", paths, ("base", "normal"))
    if paths == "normal" and not isinstance(space, Torus):
        raise ValueError(f"paths='normal' needs a Torus, got {space}. Use paths='base'.")
    return paths
