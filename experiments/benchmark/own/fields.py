"""Six fields, written as a user would write them. A state is a rotation and a vector that starts with ω."""

import torch
from torch import nn
from torch.nn import functional


def entries(g):
    return torch.cat([g[0].flatten(-2), g[1]], -1)


class Residual(nn.Module):
    """A residual network with layer norm."""

    def __init__(self, width=64):
        super().__init__()
        self.lift, self.head = nn.Linear(12, width), nn.Linear(width, 6)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.GELU(), nn.Linear(width, width)) for _ in range(2)
        )

    def forward(self, t, g):
        x = self.lift(entries(g))
        for block in self.blocks:
            x = x + block(x)
        return self.head(x)


class Physics(nn.Module):
    """A heavy top with learned inertia, centre of mass and drag, and a small network for what those miss."""

    def __init__(self):
        super().__init__()
        self.log_inertia = nn.Parameter(torch.tensor([0.0, 0.3, 0.6]))
        self.centre = nn.Parameter(torch.tensor([0.01, -0.02, 0.1]))
        self.drag = nn.Parameter(torch.tensor(-2.0))
        self.correction = nn.Sequential(nn.Linear(6, 32), nn.Tanh(), nn.Linear(32, 3))

    def forward(self, t, g):
        rotation, omega = g
        inertia, up = self.log_inertia.exp(), rotation[..., 2, :]
        torque = torch.linalg.cross(inertia * omega, omega) + 9.81 * torch.linalg.cross(up, self.centre.expand_as(up))
        torque = torque - functional.softplus(self.drag) * omega.norm(dim=-1, keepdim=True) * omega
        torque = torque + self.correction(torch.cat([omega, up], -1))
        return torch.cat([omega, torque / inertia], -1)


class Potential(nn.Module):
    """The torque of a learned potential, by autograd."""

    def __init__(self, width=64):
        super().__init__()
        self.energy = nn.Sequential(
            nn.Linear(9, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1, bias=False)
        )

    def forward(self, t, g):
        rotation, omega = g
        with torch.enable_grad():
            if not rotation.requires_grad:
                rotation = rotation.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.energy(rotation.flatten(-2)).sum(), rotation, create_graph=True)
        return torch.cat([omega, torch.linalg.cross(rotation, slope).sum(-2)], -1)


class Recurrent(nn.Module):
    """A GRU cell drives 32 hidden numbers, which follow ω in the state."""

    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.GRUCell(12, 32), nn.Linear(32, 3)

    def forward(self, t, g):
        omega, hidden = g[1][..., :3], g[1][..., 3:]
        update = self.cell(torch.cat([g[0].flatten(-2), omega], -1), hidden)
        return torch.cat([omega, self.head(hidden), update - hidden], -1)


class Attention(nn.Module):
    """Two heads attend over four tokens: the rows of the rotation, and ω."""

    def __init__(self, width=16):
        super().__init__()
        self.embed, self.position = nn.Linear(3, width), nn.Parameter(0.3 * torch.randn(4, width))
        self.attention = nn.MultiheadAttention(width, 2, batch_first=True)
        self.head = nn.Linear(width, 6)

    def forward(self, t, g):
        tokens = self.embed(torch.cat([g[0], g[1].unsqueeze(-2)], -2)) + self.position
        tokens = tokens + self.attention(tokens, tokens, tokens, need_weights=False)[0]
        return self.head(tokens.mean(-2).tanh())


class Conditioned(nn.Module):
    """Each sample has a code, which an encoder turns into a context. The field is a closure over that."""

    def __init__(self, width=64):
        super().__init__()
        self.encoder = nn.Linear(4, 8)
        self.network = nn.Sequential(
            nn.Linear(24, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 6)
        )

    def given(self, code):
        context = self.encoder(code).tanh()

        def field(t, g, u):
            clock = torch.stack([torch.sin(3 * t), torch.cos(3 * t)]).expand(len(u), 2)
            return self.network(torch.cat([entries(g), context, u, clock], -1))

        return field


MODELS = {
    "residual": Residual,
    "physics": Physics,
    "potential": Potential,
    "recurrent": Recurrent,
    "attention": Attention,
    "context": Conditioned,
}
