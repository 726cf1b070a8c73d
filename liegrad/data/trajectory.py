"""One unbroken stretch of a rigid body's motion."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Samples(NamedTuple):
    """A sensor's values (M, m), and their rising stamps (M,) in int64 nanoseconds on the recording's own clock."""

    stamps_ns: Tensor
    values: Tensor


@dataclass(eq=False, repr=False)
class Trajectory:
    """N samples at strictly increasing times. Every tensor is float64.

    Several bodies that move together have one more axis after N, in all but `t` and `inputs`.

    Attributes:
        t: (N,) seconds from the first sample.
        rotation: (N, 3, 3), body to world.
        position: (N, 3) in the world frame.
        angular_velocity: (N, 3) rad/s in the body frame, so that dR/dt = R hat(angular_velocity).
        velocity: (N, 3) in the world frame, so that dp/dt = velocity.
        inputs: (N, m). Row k is held from t[k] to t[k + 1].
        input_names: the m names of the inputs.
        name: tells this trajectory from the others that were read with it.
        source: the recording that this is a piece of; `name` if not given. Keep the pieces of one source on one
            side of a split.
        start_ns: the first sample's stamp on the recording's own clock, in nanoseconds.
        estimated: which of "angular_velocity" and "velocity" were estimated from the poses and not recorded, or
            "rotation" if that was integrated from a gyroscope.
        warmup: how many leading samples have too little past for an estimate. Their estimated velocities are NaN,
            so a rollout starts at this index or later.
        up: the axis of the world that points up, such as "+z" or "-y".
        body_names: of several bodies, their names.
        lines: (N,) int64: the line, row or message of the file that each sample is from, or None.
        all_inputs: with the reader's option `own_rates`, every sample of the recording's inputs, also those between
            poses. The pieces of a recording share it.
        follows_gap: whether only a gap in the poses, through which `all_inputs` go on, lies before this piece.
    """

    t: Tensor
    rotation: Tensor
    position: Tensor | None = None
    angular_velocity: Tensor | None = None
    velocity: Tensor | None = None
    inputs: Tensor | None = None
    input_names: tuple[str, ...] = ()
    name: str = "trajectory"
    source: str = ""
    start_ns: int = 0
    estimated: tuple[str, ...] = ()
    warmup: int = 0
    up: str = "+z"
    body_names: tuple[str, ...] = ()
    lines: Tensor | None = None
    all_inputs: Samples | None = None
    follows_gap: bool = False

    def __post_init__(self) -> None:
        self.source = self.source or self.name
        if self.t.ndim != 1:
            raise ValueError(f"t has shape {tuple(self.t.shape)}; expected (N,)")
        if self.inputs is not None and not self.input_names:
            self.input_names = tuple(f"u{i + 1}" for i in range(self.inputs.shape[-1]))
        self.input_names = tuple(self.input_names)
        bodies = tuple(self.rotation.shape[1:-2])
        if self.body_names and bodies != (len(self.body_names),):
            raise ValueError(f"body_names has {len(self.body_names)} names, but rotation has the bodies {bodies}")
        vectors = dict.fromkeys(("position", "angular_velocity", "velocity"), (*bodies, 3))
        for key, shape in {"rotation": (*bodies, 3, 3), **vectors, "inputs": (len(self.input_names),)}.items():
            value = getattr(self, key)
            if value is not None and value.shape != (len(self), *shape):
                raise ValueError(f"{key} has shape {tuple(value.shape)}; expected {(len(self), *shape)}")

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        parts = [
            key for key in ("position", "angular_velocity", "velocity", "inputs") if getattr(self, key) is not None
        ]
        span = float(self.t[-1] - self.t[0]) if len(self) else 0.0
        return f"Trajectory({self.name!r}, {len(self)} samples, {span:.6g} s, {', '.join(['rotation', *parts])})"

    @property
    def stamps_ns(self) -> Tensor:
        """(N,) int64: every sample's stamp on the recording's own clock, in nanoseconds."""
        return (self.t.detach().double() * 1e9).round().to(torch.int64) + self.start_ns
