"""Solves beyond fixed steps on SO(3), each with a network that a user wrote, in float32 at batch 64."""

from functools import partial

import torch
from torch import nn

from experiments.benchmark.own.fields import Residual
from liegrad import SO3, SU, Product, Rn, hamiltonian_flow, odeint
from liegrad.hamiltonian import MechanicalHamiltonian

BATCH = 64


def _network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))


def hamiltonian(backend):
    """100 steps of order 2, with a network for the potential."""
    group, network = SO3(), _network(9, 1)
    h = MechanicalHamiltonian(torch.tensor([1.0, 1.4, 1.8]), lambda g: network(g.flatten(-2)).squeeze(-1))
    start, t = (group.random(BATCH), torch.randn(BATCH, 3)), torch.linspace(0, 2, 101)
    return network, lambda: hamiltonian_flow(h, *start, t, group, backend=backend)


def su3(backend):
    """100 Euler steps."""
    group, network = SU(3), _network(18, 8)
    g0, t = group.random(BATCH), torch.linspace(0, 2, 101)

    def field(t, g):
        return network(torch.cat([g.real, g.imag], -1).flatten(-2))

    return network, lambda: [torch.view_as_real(odeint(field, g0, t, group, method="euler", backend=backend))]


def dopri5(backend):
    """Eleven outputs over two seconds, at the default tolerances."""
    group, field = Product(SO3(), Rn(3)), Residual()
    g0, t = group.random(BATCH), torch.linspace(0, 2, 11)
    return field, lambda: odeint(field, g0, t, group, method="dopri5", backend=backend)


PROBLEMS = {"hamiltonian": hamiltonian, "su3": su3, "dopri5": dopri5}


def solver(backend, problem):
    torch.manual_seed(0)
    model, solve = PROBLEMS[problem](backend)

    def run():
        loss = sum((x - 0.5).square().mean() for x in solve())
        return torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True), loss.detach()

    return run


SOLVERS = {backend: partial(solver, backend) for backend in ("fused", "eager")}
