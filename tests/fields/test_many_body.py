import copy
import pickle

import pytest
import torch

from liegrad import SE3, SO3, MLPField, odeint
from liegrad.fields import ManyBodyField

F64 = torch.float64
T = torch.linspace(0, 0.4, 5, dtype=F64)
OPTIONS = [{}, {"velocities": False}, {"inputs": 2, "channels": 3}, {"symmetry": "gravity", "inputs": 1}]


def scrambled(**options):
    """Random weights and units, in the terms that start at zero too."""
    field = ManyBodyField((16, 16), body_hidden=(8,), **options).double()
    state, u = start(field, 3, 7)
    acceleration = torch.randn(7, 3, 6, dtype=F64)
    acceleration[..., 3:] -= field.body.gravity * state[0][..., 2, :3]
    field.fit_normalization(state, None if u is None else u[0], acceleration)
    with torch.no_grad():
        for parameter in field.parameters():
            parameter.normal_(std=0.25)
    return field


def start(field, bodies, *batch):
    u = torch.randn(len(T) - 1, *batch, bodies * field.inputs, dtype=F64) if field.inputs else None
    return ManyBodyField.group_for(bodies).random(*batch, dtype=F64), u


@torch.no_grad()
def roll(field, state, u=None):
    return odeint(field, state, T, group=ManyBodyField.group_for(state[1].shape[-2]), controls=u)


def gap(one, other):
    return max(float((a - b).abs().max()) for a, b in zip(one, other, strict=True))


def motion_error(field, state, u, x):
    poses, twists = roll(field, state, u)
    return gap(roll(field, (x @ state[0], state[1]), u), (x @ poses, twists))


def relabelling_error(field, state, u, order):
    poses, twists = roll(field, state, u)
    u = None if u is None else u.unflatten(-1, (len(order), -1))[..., order, :].flatten(-2)
    return gap(roll(field, (state[0][:, order], state[1][:, order]), u), (poses[:, :, order], twists[:, :, order]))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_one_set_of_weights_is_equivariant_for_any_number_of_bodies(options):
    field = scrambled(**options)
    x = SE3().exp(torch.tensor([0.7, -1.2, 2.0, 3.0, -1.0, 2.0], dtype=F64))
    if field.symmetry == "gravity":
        x = SE3().exp(torch.tensor([0, 0, 2.0, 3.0, -1.0, 2.0], dtype=F64))
    for order in ([1, 0], [3, 0, 7, 2, 1, 6, 4, 5]):
        state, u = start(field, len(order), 2)
        assert motion_error(field, state, u, x) < 1e-12
        assert relabelling_error(field, state, u, order) < 1e-12


def test_what_is_no_symmetry_fails_the_same_tests():
    field = scrambled()
    state, _ = start(field, 3, 2)
    x = SE3().random(dtype=F64)
    unconstrained = MLPField(ManyBodyField.group_for(3), (16,)).double()
    assert motion_error(unconstrained, state, None, x) > 1e-3
    assert relabelling_error(unconstrained, state, None, [1, 2, 0]) > 1e-3
    assert motion_error(field, state, None, SE3().random(3, dtype=F64)) > 1e-3  # each body moved in its own way
    assert motion_error(scrambled(symmetry="gravity", gravity=0), state, None, x) > 1e-3
    anywhere = scrambled(symmetry="none", gravity=0)
    assert motion_error(anywhere, state, None, x) > 1e-3
    assert relabelling_error(anywhere, state, None, [1, 2, 0]) < 1e-12


@pytest.mark.parametrize("velocities", [True, False])
def test_a_body_feels_every_coordinate_of_another(velocities):
    field = scrambled(velocities=velocities)
    group = ManyBodyField.group_for(2)
    state = group.random(dtype=F64)
    jacobian = torch.func.jacrev(lambda eta: field(T[0], group.compose(state, group.exp(eta)))[12:18])(
        torch.zeros(24, dtype=F64)
    )
    assert torch.linalg.matrix_rank(jacobian[:, 6:12]) == 6
    assert torch.linalg.matrix_rank(jacobian[:, 18:]) == (6 if velocities else 0)


@pytest.mark.parametrize("channels", [0, 3])
def test_interactions_add_up_by_pairs_unless_there_are_channels(channels):
    field = scrambled(channels=channels)
    (pose, twist), _ = start(field, 3)

    def first_body(*bodies):
        return field(T[0], (pose[list(bodies)], twist[list(bodies)]))[6 * len(bodies) :][:6].detach()

    excess = first_body(0, 1, 2) - first_body(0, 1) - first_body(0, 2) + first_body(0)
    assert excess.abs().max() > 1e-5 if channels else excess.abs().max() < 1e-14


def test_with_no_learned_acceleration_the_bodies_fall_freely():
    field = ManyBodyField(symmetry="gravity").double()
    with torch.no_grad():
        for parameter in field.parameters():
            parameter.zero_()
    (pose, twist), _ = start(field, 3)
    rotation, position = SE3().parts(pose)
    end = SE3().parts(roll(field, (pose, twist))[0][-1])
    fallen = position + T[-1] * (rotation @ twist[:, 3:, None])[..., 0] - torch.tensor([0, 0, 9.81 / 2]) * T[-1] ** 2
    assert gap(end, (rotation @ SO3().exp(T[-1] * twist[:, :3]), fallen)) < 1e-3


def test_gradients_match_finite_differences_where_two_bodies_meet():
    field = scrambled(inputs=1, channels=2)
    (pose, twist), u = start(field, 2)
    pose = pose[:1].repeat(2, 1, 1)

    def end(pose, twist, u, _weight):
        solved = odeint(field, (pose, twist), T[:2], group=field.group_for(2), controls=u, method="midpoint")
        return tuple(part[-1] for part in solved)

    inputs = [x.clone().requires_grad_() for x in (pose, twist, u[:1])]
    assert torch.autograd.gradcheck(end, (*inputs, field.pair[0].weight), fast_mode=True)


@pytest.mark.parametrize("batch", [(0,), (2, 3)])
def test_a_batch_equals_a_loop(batch):
    field = scrambled(inputs=1)
    (pose, twist), u = start(field, 3, *batch)
    rates = field(T[0], (pose, twist), u[0])
    assert rates.shape == (*batch, 36)
    for index in torch.ones(batch).nonzero().tolist():
        index = tuple(index)
        torch.testing.assert_close(rates[index], field(T[0], (pose[index], twist[index]), u[0][index]))


def test_units_come_from_the_data_and_survive_saving():
    field = ManyBodyField()
    pose = SE3().identity(3)
    pose[:, 0, 3] = torch.tensor([0.0, 20.0, 90.0])
    state = pose, torch.randn(3, 6)
    field.fit_normalization(state)
    assert field.length == 20
    field.fit_normalization((pose[:1], state[1][:1]))
    assert field.length == 20  # one body says nothing of distances
    restored = ManyBodyField()
    restored.load_state_dict(field.state_dict())
    for twin in (restored, copy.deepcopy(field), pickle.loads(pickle.dumps(field))):
        assert torch.equal(twin(T[0], state), field(T[0], state))


def test_mistakes_are_named():
    field = ManyBodyField(inputs=2)
    state = field.group_for(3).random()
    with pytest.raises(TypeError, match="takes no group"):
        ManyBodyField(field.group_for(3))
    with pytest.raises(ValueError, match=r"3 bodies need controls of width 6, body by body, but got 2"):
        field(T[0], state, torch.zeros(2))
    for wrong in (state[0], (state[0][0], state[1][0]), (state[0], state[1][:2])):
        with pytest.raises(ValueError, match=r"group_for\(n\)"):
            field(T[0], wrong)
    with pytest.raises(ValueError, match="finite"):
        field.fit_normalization((state[0] * torch.nan, state[1]), torch.zeros(6))
