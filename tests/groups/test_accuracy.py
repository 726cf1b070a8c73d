"""Hard points, against mpmath, SciPy and closed forms."""

import math

import mpmath
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from liegrad.groups import SE, SE3, SO, SO3, SU, MatrixGroup, Power, Product, Rn, from_quaternion, to_quaternion
from tests.groups.zoo import SL2, assert_close

ANGLES = [1e-12, 1e-8, 1e-4, 0.01, 0.049, 0.064, 0.5, 0.999, 1.001, 2.0, 3.0, math.pi - 1e-4]


def precise_exp(x):
    with mpmath.workdps(40):
        result = np.array(mpmath.expm(mpmath.matrix(x.tolist())).tolist(), dtype=complex)
    return torch.from_numpy(result if x.is_complex() else result.real)


def twist(group, angle):
    """Coordinates that turn by `angle`, with a unit translation where there is one."""
    xi = torch.randn(group.dim, dtype=torch.float64)
    turning = group.dim - (group.shape[0] - 1 if isinstance(group, SE) else 0)
    xi[turning:] /= xi[turning:].norm()
    xi[:turning] *= angle / xi[:turning].norm()
    return xi


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("group", [SO3(), SE3(), SO(4), SE(2), SU(2)], ids=repr)
def test_exp_and_log_are_accurate_to_the_dtype(group, dtype):
    eps = torch.finfo(dtype).eps
    for angle in ANGLES:
        xi = twist(group, angle).to(dtype)
        exact = precise_exp(group.hat(xi.double()))
        g = group.exp(xi)
        assert (g - exact).abs().max() < 8 * eps, angle
        assert (group.exp(xi.clone().requires_grad_()) - exact).abs().max() < 8 * eps, angle
        assert (group.log(exact.to(g.dtype)) - xi).norm() < 16 * eps * xi.norm(), angle


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("group", [SO3(), SE3()], ids=repr)
def test_tangent_maps_are_accurate_to_the_dtype(group, dtype):
    n = group.dim
    for angle in [*ANGLES, math.pi]:
        xi = twist(group, angle).to(dtype)
        block = torch.zeros(2 * n, 2 * n, dtype=torch.float64)
        block[:n, :n], block[:n, n:] = group.ad(xi.double()), torch.eye(n)
        exact = precise_exp(block)[:n, n:]
        assert (group.dexp(xi) - exact).abs().max() < 8 * torch.finfo(dtype).eps, angle
        assert (group.dexp_inverse(xi) - exact.inverse()).abs().max() < 16 * torch.finfo(dtype).eps, angle


def test_log_of_a_half_turn():
    xi = SO3().log(torch.tensor([[-1.0, 0, 0], [0, 0, 1], [0, 1, 0]]))
    assert_close(xi * xi[1].sign(), torch.tensor([0, 2.2214, 2.2214]), 1e-4)


@pytest.mark.parametrize(
    ("group", "diagonal", "distance"),
    [
        (SO3(), [1, -1, -1], math.pi),
        (SE3(), [1, -1, -1, 1], math.pi),
        (SO(2), [-1, -1], math.pi),
        (SE(2), [-1, -1, 1], math.pi),
        (SO(4), [-1, -1, -1, -1], math.pi * 2**0.5),
        (SO(5), [-1, 1, 1, -1, 1], math.pi),
        (SU(2), [-1, -1], 2 * math.pi),
        (SU(3), [-1, 1, -1], 2 * math.pi),
        (SU(3), [np.exp(2j * math.pi / 3)] * 3, 4 * math.pi / 3**0.5),
    ],
    ids=repr,
)
def test_geodesic_loss_on_the_cut_locus(group, diagonal, distance):
    e = group.identity(dtype=torch.float64)
    turned = e if isinstance(group, SE) else group.random(dtype=torch.float64)
    for x in (e, turned):
        g = (x @ torch.tensor(diagonal, dtype=e.dtype).diag() @ group.inverse(x)).requires_grad_()
        assert_close(group.exp(group.log(g)), g)
        loss = group.distance(e, g)
        loss.backward()
        assert loss.item() == pytest.approx(distance, abs=1e-12)
        assert group.covector(g, g.grad).norm() < 1 + 1e-9


@pytest.mark.parametrize("order", ["xyzw", "wxyz"])
def test_quaternions_match_scipy(order):
    rotations = Rotation.random(100, rng=0)
    q = torch.from_numpy(rotations.as_quat(canonical=True, scalar_first=order == "wxyz"))
    matrices = torch.from_numpy(rotations.as_matrix())
    assert_close(from_quaternion(-3 * q, order=order), matrices)
    assert_close(to_quaternion(matrices, order=order), q)


def test_projection_of_any_matrix_is_the_nearest_rotation():
    m = torch.randn(20, 3, 3, dtype=torch.float64)
    nearest = [Rotation.align_vectors(x.numpy().T, np.eye(3))[0].as_matrix() for x in m]
    assert_close(SO3().project(m), torch.from_numpy(np.stack(nearest)), 1e-10)
    assert torch.autograd.gradcheck(SO3().project, m.requires_grad_(), fast_mode=True)


def test_a_users_group_admits_elements_that_have_no_logarithm():
    g = torch.tensor([[-2.0, 0], [0, -0.5]], dtype=torch.float64)
    assert_close(SL2.admit(g), g)
    with pytest.raises(ValueError, match="principal logarithm"):
        SL2.log(g)


def test_a_users_group_admits_a_half_turn_far_from_the_origin():
    group = MatrixGroup(SE3().hat(torch.eye(6)))
    g = SE3().from_parts(torch.tensor([-1.0, -1, 1]).diag(), torch.tensor([100.0, 20, 0])).double()
    assert_close(group.project(g), g, 1e-10)


def test_quaternions_keep_their_precision_under_autocast():
    g = SO3().random(5)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(from_quaternion(to_quaternion(g, order="wxyz"), order="wxyz"), g, 1e-6)


def test_three_dimensional_groups_are_the_closed_forms():
    assert SO(3) == SO3() and SE(3) == SE3()
    a, b = torch.randn(2, 3)
    assert_close(SO3().hat(a) @ b, torch.linalg.cross(a, b), 1e-6)
    assert_close(SU(2).bracket(a, b), torch.linalg.cross(a, b), 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SO3().admit(1.2 * torch.eye(3)), "far from the group"),
        (lambda: SO3().admit(-torch.eye(3)), "reflection"),
        (lambda: SO3().admit(torch.full((3, 3), math.nan)), "not finite"),
        (lambda: SO3().admit(torch.eye(4)), r"\(\*batch, 3, 3\)"),
        (lambda: SO3().admit(torch.eye(3).long()), "float32"),
        (lambda: SE3().admit(SE3().random().T), "far from the group"),
        (lambda: SU(2).admit(torch.eye(2)), "complex64"),
        (lambda: SU(2).admit(1j * torch.eye(2)), "far from the group"),
        (lambda: SL2.admit(2 * torch.eye(2)), "far from the group"),
        (lambda: SU(3).cayley(torch.zeros(8)), "retraction='exp'"),
        (lambda: SO3().exp(torch.zeros(4)), r"\(\*batch, 3\)"),
        (lambda: Product(SO3, Rn(3)), "parentheses"),
        (lambda: Product(SO3(), Rn(3)).admit(torch.eye(3)), "tuple of 2"),
        (lambda: Product(SO3(), Rn(3)).admit((torch.eye(3), torch.zeros(2, 3))), "one batch shape"),
        (lambda: Power(SO3(), 0), "n >= 1"),
        (lambda: MatrixGroup([[[0, 1], [0, 0]], [[0, 0], [1, 0]]]), "commutator of matrices 0 and 1"),
        (lambda: MatrixGroup([[[0, 1], [0, 0]], [[0, 2], [0, 0]]]), "dependent"),
        (lambda: MatrixGroup([[0, 1], [0, 0]]), r"\(dim, n, n\)"),
        (lambda: from_quaternion(torch.zeros(4), order="xyzw"), "length zero"),
        (lambda: to_quaternion(torch.eye(3), order="zyx"), "'xyzw'"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
