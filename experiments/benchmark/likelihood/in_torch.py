"""The likelihood's gradient by `Flow`, with a field as a user writes one."""

import torch
from torch import nn

from liegrad import SO3
from liegrad.density import Flow, likelihood_loss


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(10, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 3))

    def forward(self, t, g):
        return self.network(torch.cat([g.flatten(-2), t.expand(*g.shape[:-2], 1)], -1))


def solver(work, dtype=torch.float32, **options):
    flow, x = Flow(Field(), SO3(), step_size=work.h, **options).to(dtype), torch.tensor(work.rotation, dtype=dtype)
    with torch.no_grad():
        for parameter, value in zip(flow.parameters(), work.parameters, strict=True):
            parameter.copy_(torch.from_numpy(value))

    def run():
        loss = likelihood_loss(flow, x)
        return torch.autograd.grad(loss, list(flow.parameters())), loss.detach()

    return run


def reference(work):
    """Backprop in float64."""
    return solver(work, torch.float64, adjoint="autograd")


SOLVERS = {"liegrad": solver}
