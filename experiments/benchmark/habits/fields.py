"""One network 12 → 64 → 64 → n with tanh, in four fields with the habits of research code."""

import torch
from torch import nn


class Counter(nn.Module):
    """Counts its calls, as nearly every field that is written for torchdiffeq does."""

    def __init__(self, outputs):
        super().__init__()
        self.hidden = nn.Sequential(nn.Linear(12, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh())
        self.head, self.nfe = nn.Linear(64, outputs), 0

    def forward(self, t, x):
        self.nfe += 1
        return self.head(self.hidden(x))


class Branch(Counter):
    """Turns round at t = 1, by a Python branch on the value of t."""

    def forward(self, t, x):
        rate = self.head(self.hidden(x))
        return -rate if t > 1.001 else rate


class Dropout(Counter):
    def forward(self, t, x):
        return self.head(nn.functional.dropout(self.hidden(x), 0.1, self.training))


class Fading(Counter):
    """Its counter reaches its result."""

    def forward(self, t, x):
        return super().forward(t, x) / (1 + 0.01 * self.nfe)


class OnBody(nn.Module):
    """One of those as a field on SO(3)×R³."""

    def __init__(self, field):
        super().__init__()
        self.field = field

    def forward(self, t, g):
        return self.field(t, torch.cat([g[0].flatten(-2), g[1]], -1))


class OnEntries(OnBody):
    """The same dynamics on the 12 entries, for torchdiffeq. A row of R·hat(a) is that row of R crossed with a."""

    def forward(self, t, x):
        a, b = self.field(t, x).split(3, -1)
        return torch.cat([torch.linalg.cross(x[:, :9].view(-1, 3, 3), a.unsqueeze(1)).flatten(1), b], -1)


MODELS = {"counter": Counter, "branch": Branch, "dropout": Dropout, "fading": Fading}
