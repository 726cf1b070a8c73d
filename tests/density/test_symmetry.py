"""Densities that are invariant for any weights."""

import pytest
import torch
from scipy.spatial.transform import Rotation

from liegrad import SE3, SO3, SU, Power, Sphere
from liegrad.density import Flow, SymmetricField
from liegrad.fields import ConjugationField
from liegrad.groups.point_groups import point_group
from tests.density.flows import F64, random_field
from tests.groups.zoo import assert_close


@pytest.mark.parametrize(("name", "order"), [("C1", 1), ("C5", 5), ("D3", 6), ("T", 12), ("O", 24), ("I", 60)])
def test_point_groups_have_the_angles_of_scipys(name, order):
    ours, theirs = point_group(name), torch.tensor(Rotation.create_group(name).as_matrix())
    assert len(ours) == order == len(point_group(ours))
    assert_close(*(torch.einsum("kii->k", x).sort()[0] for x in (ours, theirs)))


@pytest.mark.parametrize(
    ("space", "name", "frame"),
    [
        (SO3(), "O", "body"),
        (SO3(), "C3", "world"),
        (SE3(), "D3", "body"),
        (SE3(), "T", "world"),
        (Sphere(), "I", "body"),
    ],
)
def test_a_symmetric_density_is_invariant(space, name, frame):
    field = SymmetricField(random_field(space, 1.0, context=1, waves=4, frequency=4.0), space, name, frame)
    flow, turns, x = Flow(field, space, step_size=0.5), point_group(name), space.random(2, 1, **F64)
    turns = space.from_parts(turns, turns.new_zeros(3)) if space == SE3() else turns
    images = (turns @ x[..., None])[..., 0] if space == Sphere() else x @ turns if frame == "body" else turns @ x
    log_p = flow.log_prob(images, torch.ones(1)).detach()
    assert (log_p - log_p[:, :1]).abs().max() < 1e-10
    assert (log_p - flow.base.log_prob(images)).abs().max() > 1e-4


@pytest.mark.parametrize("group", [SU(3), Power(SU(2), 2)], ids=repr)
def test_a_density_is_invariant_under_conjugation(group):
    flow = Flow(ConjugationField(group, (8,), time=True).double(), group, step_size=0.5, method="midpoint")
    g, x = group.random(3, **F64), SU(group.shape[-1]).random(**F64)
    log_p = flow.log_prob(torch.stack([g, x @ g @ x.mH])).detach()
    assert (log_p[0] - log_p[1]).abs().max() < 1e-10
    assert log_p.std() > 1e-3


def test_rotations_that_are_no_group_are_refused():
    with pytest.raises(ValueError, match="no group"):
        point_group(point_group("T")[:5])
    with pytest.raises(ValueError, match="Cn or Dn"):
        point_group("cubic")
