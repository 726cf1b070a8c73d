"""Every law, over every group."""

import copy
import pickle

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from liegrad.groups import SE23, retraction
from liegrad.groups.base import matvec
from tests.groups.zoo import GROUPS, assert_close, coordinates, entries, retractions

ALL = [*GROUPS, SE23()]
pytestmark = pytest.mark.parametrize("group", ALL, ids=repr)
batches = pytest.mark.parametrize("batch", [(), (0,), (3,), (2, 4)], ids=str)
scales = pytest.mark.parametrize("scale", [0.0, 1e-7, 0.5])
F64 = {"dtype": torch.float64}


@batches
def test_group_axioms(group, batch):
    a, b, c = (group.random(*batch, **F64) for _ in range(3))
    e = group.identity(*batch, **F64)
    assert group.batch_shape(a) == batch
    assert_close(group.compose(group.compose(a, b), c), group.compose(a, group.compose(b, c)))
    assert_close(group.compose(a, e), a)
    assert_close(group.compose(group.inverse(a), a), e)
    assert_close(group.defect(a), torch.zeros(batch, **F64))
    assert_close(group.renormalize(a), a)


@batches
@scales
def test_log_inverts_exp_and_vee_inverts_hat(group, batch, scale):
    xi = coordinates(group, *batch, scale=scale)
    assert_close(group.vee(group.hat(xi)), xi)
    assert_close(group.log(group.exp(xi)), xi, 1e-14)
    assert_close(group.exp(2 * xi), group.compose(group.exp(xi), group.exp(xi)))


def test_exp_inverts_log_far_from_the_identity(group):
    g = group.random(200, **F64)
    assert_close(group.exp(group.log(g)), g, 1e-11)


@batches
def test_adjoint_maps(group, batch):
    g = group.random(*batch, **F64)
    xi, eta, mu = (coordinates(group, *batch) for _ in range(3))
    conjugated = group.compose(group.compose(g, group.exp(eta)), group.inverse(g))
    assert_close(group.exp(matvec(group.Ad(g), eta)), conjugated, 1e-10)
    _, derivative = torch.func.jvp(lambda x: group.Ad(group.exp(x)), (0 * xi,), (xi,))
    assert_close(group.ad(xi), derivative)
    assert_close(group.bracket(xi, eta), matvec(derivative, eta))
    assert_close(group.coad(xi, mu), matvec(derivative.mT, mu))


@pytest.mark.parametrize("scale", [0.0, 1e-7, 0.3, 0.9])
def test_tangent_maps_are_the_derivatives(group, scale):
    u, du = coordinates(group, 5, scale=scale), coordinates(group, 5)
    for name in retractions(group):
        tau = retraction(group, name)
        g, dg = torch.func.jvp(tau, (u,), (du,))
        assert_close(group.defect(g), torch.zeros(5, **F64), 1e-11)
        assert_close(matvec(tau.tangent(-u), du), group.trivialize(g, dg), 1e-11)
        assert_close(matvec(tau.tangent_inverse(u) @ tau.tangent(u), du), du, 1e-11)


def test_covectors_pair_with_tangents(group):
    g = group.random(3, **F64)
    eta, mu = coordinates(group, 3), coordinates(group, 3)
    grad = group.join([torch.randn_like(x) for x in group.split(g)])
    pairing = (entries(group, grad) * entries(group, group.tangent(g, eta))).sum(-1)
    assert_close((group.covector(g, grad) * eta).sum(-1), pairing)
    assert_close(group.covector(g, group.ambient(g, mu)), mu)
    assert_close(group.trivialize(g, group.tangent(g, eta)), eta)


@scales
def test_exp_and_log_have_exact_first_and_second_derivatives(group, scale):
    xi = coordinates(group, scale=scale).requires_grad_()

    def both(x):
        return entries(group, group.exp(x)), group.log(group.exp(x))

    assert gradcheck(both, xi, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(both, xi, fast_mode=True)


@pytest.mark.parametrize("decimals", [2, 17])
def test_rounded_elements_are_admitted_and_projected(group, decimals):
    g = group.exp(coordinates(group, 2))
    rounded = [(torch.view_as_real(x) if x.is_complex() else x).round(decimals=decimals) for x in group.split(g)]
    raw = [torch.view_as_complex(r) if x.is_complex() else r for r, x in zip(rounded, group.split(g), strict=True)]
    admitted = group.admit(group.join(raw))
    assert group.defect(admitted).max() < 1e-14
    assert_close(admitted, g, 0.02)
    assert_close(admitted, group.project(group.join(raw)))
    for function in (group.admit, group.project):
        leaves = [x.clone().requires_grad_() for x in raw]
        for check in (gradcheck, gradgradcheck):
            assert check(lambda *x, f=function: entries(group, f(group.join(x))), leaves, fast_mode=True)


def test_distance_and_interpolation(group):
    a, xi = group.random(4, **F64), coordinates(group, 4)
    b = group.compose(a, group.exp(xi))
    assert_close(group.distance(a, b), xi.norm(dim=-1))
    assert_close(group.squared_distance(a, b), xi.square().sum(-1))
    s = torch.tensor([[0.0], [0.25], [1.0]], **F64)
    assert_close(group.interpolate(a, b, s), group.compose(a, group.exp(s[..., None] * xi)))
    assert_close(group.interpolate(a, b, 1.0), b)


def test_distance_has_a_finite_gradient_at_zero(group):
    xi = torch.zeros(group.dim, **F64, requires_grad=True)
    group.distance(group.identity(**F64), group.exp(xi)).backward()
    assert_close(xi.grad, torch.zeros_like(xi))


def test_float32_and_vmap(group):
    xi = coordinates(group, 3, 2, dtype=torch.float32)
    assert_close(torch.vmap(lambda x: group.log(group.admit(group.exp(x))), 1, 1)(xi), xi, 1e-5)


def test_autocast_does_not_lead_off_the_group(group):
    xi = coordinates(group, 3, dtype=torch.bfloat16)
    with torch.autocast("cpu", torch.bfloat16):
        g = group.compose(group.inverse(group.exp(xi)), group.project(group.exp(2 * xi)))
        distance = group.distance(group.identity(), g)
    assert_close(g, group.exp(xi.float()), 1e-5)
    assert_close(distance, xi.float().norm(dim=-1), 1e-5)


def test_copies_are_equal(group):
    for clone in (copy.deepcopy(group), pickle.loads(pickle.dumps(group))):
        assert clone == group and hash(clone) == hash(group)
    assert sum(group == other for other in ALL) == 1
