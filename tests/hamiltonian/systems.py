"""Hamiltonians for any group, and a plain loop over the printed equations to compare with."""

import torch

from liegrad.groups import SO3, retraction
from liegrad.groups.base import matvec
from liegrad.hamiltonian import MechanicalHamiltonian
from liegrad.hamiltonian.composition import shares
from tests.groups.zoo import coordinates, entries

F64 = torch.float64
MOMENTS = torch.tensor([1.0, 2.0, 2.8], dtype=F64)
LEVER = torch.tensor([0.3, -0.2, 1.5], dtype=F64)


def times(*values):
    return torch.tensor(values, dtype=F64)


def state(group, *batch):
    return group.exp(coordinates(group, *batch)), coordinates(group, *batch, scale=1.0)


def weights_for(group):
    return torch.randn(entries(group, group.identity()).shape[-1], group.dim, dtype=F64) / group.dim


def coupled(group, weights):
    """A non-separable h that uses every entry of g."""

    def h(g, mu):
        features = (entries(group, g) @ weights).sin()
        return (mu * mu * (1 + features / 3)).sum(-1) / 2 + (features * mu.roll(1, -1)).sum(-1) + features.sum(-1)

    return h


def mechanical(group, weights):
    inertia = torch.eye(group.dim, dtype=F64) + weights.mT @ weights
    return MechanicalHamiltonian(inertia, lambda g: (entries(group, g) @ weights).sin().sum(-1))


def top(moments=MOMENTS):
    return MechanicalHamiltonian(moments, lambda g: g[..., 2, :] @ LEVER.to(g))


def plain(h):
    """The same function, with nothing that marks it as mechanical."""
    return lambda *arguments: h(*arguments)


def drag(group):
    """A force that depends on everything it is given."""
    return lambda t, g, mu, u: u * (3 * t).cos().unsqueeze(-1) - mu * entries(group, g)[..., 1:2].square() / 2


def last(group, trajectory):
    return group.join([x[-1] for x in group.split(trajectory[0])]), trajectory[1][-1]


def numbers(group, trajectory):
    return torch.cat([entries(group, trajectory[0]), trajectory[1]], -1)


def derivatives(group, h, g, mu):
    """D_μ h and g* D_g h, by differentiating along exp."""
    eta, change = (torch.zeros_like(mu, requires_grad=True) for _ in range(2))
    energy = h(group.compose(g, group.exp(eta)), mu + change)
    return torch.autograd.grad(energy.sum(), (change, eta), create_graph=True, materialize_grads=True)


def loop(h, g, mu, t, group=SO3(), order=2, name="exp", force=None, controls=None, iterations=18):  # noqa: B008
    """The last state. Each implicit equation is iterated a fixed number of times, all under autograd."""
    tau = retraction(group, name)
    for k in range(len(t) - 1):
        now = t[k]
        for place, share in enumerate(shares(order)):
            size, is_b = share * (t[k + 1] - t[k]), place % 2
            m, u = mu, torch.zeros_like(mu)
            for _ in range(iterations):
                at = group.compose(g, tau(u)) if is_b else g
                xi, slope = derivatives(group, h, at, m)
                push = -slope + (0 if force is None else force(now + is_b * size, at, m, controls[k]))
                u = size * xi
                m = torch.linalg.solve(tau.tangent_inverse(u).mT, mu + (1 - is_b) * size * push)
            g, mu = group.compose(g, tau(u)), matvec(tau.tangent_inverse(-u).mT, m) + is_b * size * push
            now = now + size
    return g, mu


def gradcheck(function, *inputs):
    inputs = [x.detach().clone().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(function, inputs, atol=1e-8, rtol=1e-7, fast_mode=True, check_undefined_grad=False)
