"""The sizes of SO(n), SE(n) and SU(n) that have a class of their own."""

import pickle

import pytest
import torch

from liegrad.groups import SE, SE23, SO, SU, MatrixGroup
from tests.groups.zoo import assert_close, coordinates


@pytest.mark.parametrize("group", [SO(2), SE(2), SU(2), SE23()], ids=str)
@pytest.mark.parametrize("scale", [0, 1e-6, 0.8])
def test_closed_forms_agree_with_the_general_group_of_their_basis(group, scale):
    general = MatrixGroup(group.hat(torch.eye(group.dim, dtype=torch.float64)))
    xi = coordinates(group, 5, scale=scale)
    for name in "exp", "cayley", "ad", "dexp", "dexp_inverse", "dcayley", "dcayley_inverse":
        assert_close(getattr(group, name)(xi), getattr(general, name)(xi))
    for name in "log", "Ad":
        assert_close(getattr(group, name)(general.exp(xi)), getattr(general, name)(general.exp(xi)))


@pytest.mark.parametrize(
    ("module", "name", "n", "group"),
    [
        ("so3", "SO3", 3, SO(3)),
        ("se3", "SE3", 3, SE(3)),
        ("unitary", "SO", 2, SO(2)),
        ("unitary", "SU", 2, SU(2)),
        ("rigid", "SE", 2, SE(2)),
    ],
)
def test_pickles_of_the_first_release_load(module, name, n, group):
    loaded = pickle.loads(f"cliegrad.groups.{module}\n{name}\n(I{n}\ntR.".encode())
    assert loaded == group and loaded.closed_form
