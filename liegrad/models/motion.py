"""The equations of motion of each kind of model, as a plain field that a fixed-step method can follow."""

from typing import Any

import torch
from torch import Tensor, nn


class HamiltonianMotion(nn.Module):
    """The field of a `RigidBodyHamiltonian` on (pose, body velocity), with its inertia and damping as they are now."""

    inertia: Tensor
    inverse: Tensor
    damping: Tensor

    def __init__(self, h: Any) -> None:
        super().__init__()
        self.h = h
        with torch.no_grad():
            self.register_buffer("inertia", h.inertia())
            self.register_buffer("inverse", h.inverse_inertia().contiguous())
            self.register_buffer("damping", 0 * h.inertia() if h.damping is None else h.damping())

    def forward(self, t: Tensor, g: tuple[Tensor, Tensor], u: Tensor | None = None) -> Tensor:
        h, (pose, velocity) = self.h, g
        force = h.group.coad(velocity, velocity @ self.inertia) - velocity @ self.damping
        if h.potential is not None:
            with torch.enable_grad():
                point = pose if pose.requires_grad else pose.detach().requires_grad_()
                (slope,) = torch.autograd.grad(h.potential(point).sum(), point, create_graph=pose.requires_grad)
            force = force - h.group.covector(pose, slope)
        if u is not None:
            force = force + (h.input_map(pose) * u.unsqueeze(-2)).sum(-1)
        return torch.cat([velocity, force @ self.inverse], -1)


class LatentMotion(nn.Module):
    """A `LatentBodyField` under the recorded inputs. If it sees their changes, the state ends with the last ones."""

    def __init__(self, field: Any) -> None:
        super().__init__()
        self.field, self.remembers = field, bool(field.inputs and field.features.changes)

    def forward(self, t: Tensor, g: tuple[Tensor, ...], u: Tensor | None = None) -> Tensor:
        if u is None:
            return self.field(t, g)
        if not self.remembers:
            return self.field(t, g, self.field.features.of_step(u, u))
        return nn.functional.pad(self.field(t, g[:-1], self.field.features.of_step(u, g[-1])), (0, u.shape[-1]))
