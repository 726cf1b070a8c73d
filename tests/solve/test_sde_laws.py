"""`sdeint` against closed forms, and the orders that the manual states."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
import torch

from liegrad import SO3, BrownianPath, Product, Rn, sdeint

F64 = {"dtype": torch.float64}
EYE = torch.eye(3, **F64)
METHODS = ["euler", "midpoint", "heun", "rk4"]
CALCULI = ["stratonovich", "ito"]


def still(t, R):
    return 0 * R[..., 0]


def trace(R):
    return R.diagonal(0, -1, -2).sum(-1)


def assert_mean(samples, expected):
    """Within four standard errors."""
    assert ((samples.mean(0) - expected).abs() < 4 * samples.std(0) / len(samples) ** 0.5).all()


def mean_trace(density):
    """Under a density of the trace, relative to the uniform law."""
    angle = torch.linspace(0, math.pi, 2001, **F64)
    weights = density(1 + 2 * angle.cos()) * (1 - angle.cos())
    return torch.trapezoid(weights * (1 + 2 * angle.cos())) / torch.trapezoid(weights)


def test_the_mean_of_anisotropic_brownian_motion_and_its_gradient():
    sigma = torch.tensor([0.4, 0.8, 1.2], requires_grad=True, **F64)
    each = sigma.expand(10_000, 3)
    R = sdeint(still, lambda t, R: each, EYE.expand(10_000, 3, 3), [0, 1], SO3(), step_size=0.02, backend="fused")[-1]
    exact = torch.diag(torch.exp((sigma**2 - sigma.square().sum()) / 2))
    assert_mean(R, exact)
    assert_mean(torch.autograd.grad(trace(R).sum(), each)[0], torch.autograd.grad(trace(exact), sigma)[0])
    assert SO3().defect(R).max() < 1e-14


@pytest.mark.parametrize("calculus", CALCULI)
def test_geometric_brownian_motion_and_its_gradient(calculus):
    mu, sigma = rates = torch.tensor([0.3, 0.6], requires_grad=True, **F64)
    path, x0, options = BrownianPath(0, 1, (64, 2), 0), torch.ones(64, 2, **F64), {"calculus": calculus}
    options |= {"step_size": 1e-4, "brownian": path, "backend": "fused"}
    x = sdeint(lambda t, x: mu * x, lambda t, x: sigma * x, x0, [0, 1], Rn(2), **options)[-1]
    exact = torch.exp(mu - (calculus == "ito") * sigma**2 / 2 + sigma * path(0, 1, **F64))
    torch.testing.assert_close(x, exact, rtol=0.012, atol=0)
    ours, theirs = (torch.autograd.grad(y.log().mean(), rates, retain_graph=True) for y in (x, exact))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=3e-3)


def test_the_stationary_law_of_a_langevin_equation():
    def drift(t, R):  # the gradient of the trace
        return SO3().vee(R.mT - R)

    def diffusion(t, R):
        return still(t, R) + 2**0.5

    R = sdeint(drift, diffusion, SO3().random(4000), [0, 5], SO3(), step_size=0.01, backend="fused")[-1]
    assert_mean(trace(R), mean_trace(torch.exp))


@pytest.mark.parametrize(("calculus", "power"), [("stratonovich", -1), ("ito", -2)])
def test_the_stationary_law_under_noise_that_depends_on_the_state(calculus, power):
    """With B = s(R) I and no drift the density is 1/s or 1/s²."""

    def diffusion(t, R):
        return (1 + 0.4 * trace(R)).unsqueeze(-1).expand(-1, 3)

    options = {"step_size": 0.01, "calculus": calculus, "backend": "fused"}
    R = sdeint(still, diffusion, SO3().random(3000), [0, 5], SO3(), **options)[-1]
    assert_mean(trace(R), mean_trace(lambda x: (1 + 0.4 * x) ** power))
    with pytest.raises(AssertionError):
        assert_mean(trace(R), mean_trace(lambda x: (1 + 0.4 * x) ** (-3 - power)))


def test_ito_is_stratonovich_with_the_corrected_drift():
    def diffusion(t, R):
        return (R + R.mT * R) / 2

    def corrected(t, R):
        moves = [R @ SO3().hat(column) for column in diffusion(t, R).unbind(-1)]
        return -sum((d + d.mT * R + R.mT * d)[..., k] for k, d in enumerate(moves)) / 4

    def solve(drift, calculus):
        return sdeint(drift, diffusion, R0, [0, 1], SO3(), calculus=calculus, **options)[-1]

    R0, options = SO3().random(32), {"step_size": 1e-4, "brownian": BrownianPath(0, 1, (32, 3), 0), "backend": "fused"}
    ito = solve(still, "ito")
    assert SO3().distance(ito, solve(corrected, "stratonovich")).mean() < 0.015
    assert SO3().distance(ito, solve(still, "stratonovich")).mean() > 0.1


def slope(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize("calculus", CALCULI)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", ["any", "one source", "one constant source"])
def test_strong_order(noise, method, calculus):
    """The distance between solutions on one path with steps h and h / 2 has the order of the error."""
    diffusion, sources, order = {
        "any": (lambda t, R: 0.8 + 0.3 * R[..., 0, :], 3, 0.5),
        "one source": (lambda t, R: 0.3 + 0.6 * R[..., 0, :, None], 1, 0.5 if calculus == "ito" else 1),
        "one constant source": (lambda t, R: 0.5 + 0 * R[..., :1], 1, 1),
    }[noise]
    R0, steps, path = SO3().random(200).double(), [16, 32, 64, 128], BrownianPath(0, 0.5, (200, sources), 0)
    options = {"method": method, "calculus": calculus, "brownian": path, "backend": "eager"}
    ends = [sdeint(lambda t, R: R[..., 2], diffusion, R0, [0, 0.5], SO3(), step_size=0.5 / n, **options) for n in steps]
    errors = [(a[-1] - b[-1]).norm(dim=(1, 2)).mean() for a, b in pairwise(ends)]
    assert slope(steps[:-1], errors) == pytest.approx(order, abs=0.15)


NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


@dataclass(frozen=True)
class Quadrature(BrownianPath):
    """Over its whole span, its increments are the nodes of Gauss–Hermite quadrature in two dimensions."""

    def at(self, times):
        return times / self.t1**0.5 * np.stack(np.meshgrid(NODES, NODES), -1).reshape(self.shape)


@pytest.mark.parametrize("calculus", CALCULI)
@pytest.mark.parametrize("method", METHODS)
def test_weak_order(method, calculus):
    """Noise about the world's axes. Steps multiply R and x by independent factors, whose means multiply too."""
    group, spin, axes = Product(SO3(), Rn(1)), torch.tensor([0.3, -0.2, 0.5], **F64), torch.tensor([0.9, 0.5], **F64)

    def drift(t, g):
        return spin @ g[0], 0.4 * g[1]

    def diffusion(t, g):
        return torch.cat([g[0].mT[..., :2], g[1].unsqueeze(-1).expand(-1, 1, 2)], -2) * axes

    turning = SO3().hat(spin) + sum(x @ x for x in SO3().hat(EYE[:2] * axes[:, None])) / 2
    exact = torch.matrix_exp(turning), math.exp(0.4 + (calculus != "ito") * axes.square().sum() / 2)
    weights, steps, errors = torch.from_numpy(np.outer(WEIGHTS, WEIGHTS).ravel() / math.tau), [128, 256], []
    for n in steps:
        start, path = (EYE.expand(81, 3, 3), torch.ones(81, 1, **F64)), Quadrature(0, 1 / n, (81, 2), 0)
        R, x = sdeint(drift, diffusion, start, [0, 1 / n], group, method=method, calculus=calculus, brownian=path)
        mean = torch.tensordot(weights, R[-1], 1).matrix_power(n), (weights @ x[-1]) ** n
        errors.append(sum((a - b).norm() for a, b in zip(mean, exact, strict=True)))
    assert slope(steps, errors) == pytest.approx(1, abs=0.05)
