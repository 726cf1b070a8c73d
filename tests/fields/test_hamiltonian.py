"""The learnable Hamiltonian has its structure for any weights."""

import copy
import pickle

import pytest
import torch

from liegrad import SE3, SO3, Rn
from liegrad.fields import RigidBodyHamiltonian
from liegrad.hamiltonian import energy, hamiltonian_flow
from tests.groups.zoo import assert_close
from tests.hamiltonian.systems import F64, numbers, state, times


def scrambled(group, **options):
    model = RigidBodyHamiltonian(group, (5,), **options).double()
    g, velocity = state(group, 9)
    model.fit_normalization((g, velocity), torch.randn(9, model.inputs, dtype=F64), 2 * velocity)
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=0.4)
    return model


@pytest.mark.parametrize("group", [SO3(), SE3()], ids=repr)
@pytest.mark.parametrize(
    ("symmetry", "yaw", "tilt"), [("full", True, True), ("gravity", True, False), ("none", False, False)]
)
def test_the_flow_commutes_with_its_symmetry_and_no_more(group, symmetry, yaw, tilt):
    model = scrambled(group, inputs=2, symmetry=symmetry, damping=True, input_hidden=None if tilt else (4,))
    (g0, mu0), controls = state(group), torch.randn(1, 1, 2, dtype=F64).expand(1, 3, 2)
    moves = group.exp(times([0, 0, 0, 0, 0, 0], [0, 0, 1.1, 0.5, -1, 2], [0.7, -0.4, 1.1, 0.5, -1, 2])[:, : group.dim])
    g, mu = hamiltonian_flow(
        model, moves @ g0, mu0.expand(3, -1), [0, 0.1], group, force=model.force, controls=controls
    )
    back = numbers(group, (group.inverse(moves) @ g[-1], mu[-1]))
    errors = (back[1:] - back[0]).abs().amax(-1)
    assert (errors < 1e-12).tolist() == [yaw, tilt]
    assert (errors > 1e-5).tolist() == [not yaw, not tilt]
    back.square().sum().backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in model.parameters())


def test_inertia_is_positive_definite_and_damping_takes_energy():
    group = SE3()
    model = scrambled(group, damping=True)
    model.damping.size = 1.0
    assert torch.linalg.eigvalsh(model.inertia()).min() > 0
    with torch.no_grad():
        trajectory = hamiltonian_flow(model, *state(group, 8), torch.arange(6) * 0.01, group, force=model.force)
        assert (energy(model, *trajectory, group).diff(dim=0) < 0).all()


def test_it_is_copied_and_pickled():
    model, point = scrambled(SO3(), inputs=1, input_hidden=(3,)), state(SO3(), 2)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(other(*point), model(*point), 0)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="lives on"):
        RigidBodyHamiltonian(Rn(3))
    with pytest.raises(ValueError, match="Unknown symmetry"):
        RigidBodyHamiltonian(SO3(), symmetry="yaw")
    with pytest.raises(ValueError, match="inputs=2, but the controls have 0"):
        RigidBodyHamiltonian(SO3(), inputs=2).force(0, *state(SO3()))
