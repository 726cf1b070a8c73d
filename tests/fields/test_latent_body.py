import copy
import math
import pickle

import numpy as np
import pytest
import torch

from liegrad import odeint
from liegrad.fields import LatentBodyField, RigidBodyField
from liegrad.groups import SE3, SO3, Product, Rn

TUMBLING, FLYING = Product(SO3(), Rn(3)), Product(SE3(), Rn(6))
DOUBLE = {"dtype": torch.float64}
TIMES = torch.linspace(0, 0.1, 6, **DOUBLE)
both_groups = pytest.mark.parametrize("group", [TUMBLING, FLYING], ids=repr)

COS, SIN = math.cos(2 * math.pi / 3), math.sin(2 * math.pi / 3)
THIRD = {"axes": [[COS, -SIN, 0], [SIN, COS, 0], [0, 0, 1]], "inputs": [2, 0, 1]}
MIRROR = {"axes": [1, -1, 1], "inputs": [0, 2, 1]}
TRICOPTER = [THIRD, MIRROR]  # six symmetries, which do not all commute


def random_field(group, hidden=(12, 18, 6), **options):
    options = {"latent": 12, "input_power": 2, "input_changes": True, "slip": 0.3} | options
    field = LatentBodyField(group, hidden, inputs=3, **options).double()
    pose, velocity = group.random(9, **DOUBLE)
    inputs = torch.tensor([1.0, 2.0, 0.5]) * torch.randn(2, 9, 3, **DOUBLE) + torch.tensor([1.0, 0.0, 2.0])
    field.fit_normalization((pose, 2 * velocity + 1), inputs, torch.randn_like(velocity) + 1)
    for parameter in field.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    return field


def roll_out(field, g, u, **options):
    start, controls = field.prepare(g, u)
    return odeint(field, start, TIMES, group=field.group, controls=controls, **options)


def sample(group):
    return group.random(4, **DOUBLE), torch.randn(5, 4, 3, **DOUBLE)


def relabelled(g, axes):
    """The same motion in body axes moved by ``axes``. After a reflection the world is mirrored too."""
    axes = torch.tensor(axes, **DOUBLE)
    axes = axes.diag() if axes.ndim == 1 else axes
    sign, (pose, velocity) = axes.det().sign(), g
    side, n = pose.shape[-1], velocity.shape[-1]
    world = torch.tensor([sign, 1, 1, 1], **DOUBLE).diag()[:side, :side]
    body = torch.block_diag(axes, torch.ones(1, 1, **DOUBLE))[:side, :side]
    return world @ pose @ body.T, velocity @ torch.block_diag(sign * axes, axes)[:n, :n].T


@torch.no_grad()
def body_error(field, group, generator):
    g, u = sample(group)
    moved = roll_out(field, relabelled(g, generator["axes"]), u[..., generator["inputs"]])
    expected = relabelled(roll_out(field, g, u)[:2], generator["axes"])
    return max((one - other).abs().max() for one, other in zip(moved, expected, strict=False))


@both_groups
@pytest.mark.parametrize("options", [{}, {"hidden": ()}, {"latent": 0}, {"symmetry": "full"}], ids=str)
def test_the_named_symmetries_of_the_body_hold_for_any_weights(group, options):
    field = random_field(group, body_symmetries=TRICOPTER, **options)
    assert body_error(field, group, THIRD) < 1e-12
    assert body_error(field, group, MIRROR) < 1e-12


def test_no_other_symmetry_of_the_body_holds():
    assert body_error(random_field(FLYING, body_symmetries=[THIRD]), FLYING, MIRROR) > 1e-3
    assert body_error(random_field(FLYING), FLYING, THIRD) > 1e-3


@both_groups
@torch.no_grad()
def test_each_symmetry_of_the_world_holds_and_no_larger_one(group):
    def error(symmetry, tilt):
        field, ((pose, velocity), u) = random_field(group, symmetry=symmetry), sample(group)
        x = group.factors[0].exp(torch.tensor([tilt, 0, 1, 2, -1, 3], **DOUBLE)[: group.dim // 2])
        (poses, *rest), moved = roll_out(field, (pose, velocity), u), roll_out(field, (x @ pose, velocity), u)
        return max((one - other).abs().max() for one, other in zip((x @ poses, *rest), moved, strict=True))

    assert error("full", tilt=0.8) < 1e-12
    assert error("gravity", tilt=0) < 1e-12
    assert error("gravity", tilt=0.8) > 1e-3


@both_groups
def test_fused_gradients_match_backprop(group):
    field, (g, u) = random_field(group, body_symmetries=TRICOPTER), sample(group)
    leaves = [u.requires_grad_(), g[1].requires_grad_(), *field.parameters()]
    fused, plain = (
        torch.autograd.grad(sum(part.sin().sum() for part in roll_out(field, g, u, method="heun", **how)), leaves)
        for how in ({"backend": "fused"}, {"backend": "eager", "adjoint": "autograd"})
    )
    for one, other in zip(fused, plain, strict=True):
        assert other.abs().max() > 0
        torch.testing.assert_close(one, other, rtol=1e-10, atol=1e-10)


@torch.no_grad()
def test_a_state_depends_on_earlier_inputs_only():
    field, (g, u) = random_field(FLYING), sample(FLYING)
    changed = torch.cat([u[:3], u[3:] + 1])
    for before, after in zip(roll_out(field, g, u), roll_out(field, g, changed), strict=True):
        assert torch.equal(before[:4], after[:4])
        assert not torch.allclose(before[4], after[4])


@torch.no_grad()
def test_without_weights_the_body_falls_and_the_hidden_state_fades():
    field = LatentBodyField(FLYING, latent=3, memory=(0.25, 4), slip=0.5).double()
    rigid = RigidBodyField(FLYING).double()
    for parameter in (*field.parameters(), *rigid.parameters()):
        parameter.zero_()
    g = FLYING.random(4, **DOUBLE)
    *measured, hidden = odeint(field, (*g, torch.ones(4, 3, **DOUBLE)), TIMES, group=field.group)
    torch.testing.assert_close(tuple(measured), tuple(odeint(rigid, g, TIMES, group=FLYING)))
    torch.testing.assert_close(hidden[-1, 0], torch.exp(-0.1 / torch.tensor([0.25, 1, 4], **DOUBLE)))


@torch.no_grad()
def test_only_slip_changes_the_kinematics():
    for slip in (0, 0.3):
        field, (g, u) = random_field(FLYING, slip=slip), sample(FLYING)
        start, controls = field.prepare(g, u)
        assert torch.equal(field(TIMES[0], start, controls[0])[:, :6], g[1]) == (slip == 0)


def test_controls_are_whitened_whatever_their_units():
    field = LatentBodyField(FLYING, inputs=4, input_power=2, input_changes=True).double()
    common, noise = torch.randn(2, 500, 1, **DOUBLE), torch.randn(2, 500, 4, **DOUBLE)
    u = torch.tensor([4e4, 4e4, 3.7, 5]) + torch.tensor([3e3, 3e3, 0.01, 0]) * (common + noise / 10)
    g = FLYING.random(500, **DOUBLE)
    field.fit_normalization(g, u)
    controls = field.prepare(g, u)[1]
    varying = torch.tensor([1.0, 1, 1, 0], **DOUBLE).diag()
    for features in (controls[..., :4].flatten(0, 1), controls[1, :, 4:]):
        torch.testing.assert_close(features.T @ features / len(features), varying)
    assert not controls[0, :, 4:].any()


def test_normalisation_leaves_gravity_out_of_the_learned_acceleration():
    field = LatentBodyField(FLYING, latent=0).double()
    pose, velocity = FLYING.random(20, **DOUBLE)
    thrust = torch.tensor([0, 0, 12.0], **DOUBLE)
    linear = thrust - 9.81 * pose[:, 2, :3] - torch.linalg.cross(velocity[:, :3], velocity[:, 3:])
    acceleration = torch.cat([torch.zeros_like(linear), linear], -1)
    field.fit_normalization((pose, velocity), acceleration=acceleration)
    for parameter in field.parameters():
        torch.nn.init.zeros_(parameter)
    torch.testing.assert_close(field(TIMES[0], (pose, velocity))[:, 6:], acceleration)


@torch.no_grad()
def test_copies_give_the_same_rollout():
    field, (g, u) = random_field(FLYING, body_symmetries=TRICOPTER), sample(FLYING)
    restored = random_field(FLYING, body_symmetries=TRICOPTER)
    restored.load_state_dict(field.state_dict())
    for other in (restored, copy.deepcopy(field), pickle.loads(pickle.dumps(field))):
        assert torch.equal(roll_out(other, g, u)[0], roll_out(field, g, u)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"body_symmetries": TRICOPTER, "latent": 6}, "each hidden width must be a multiple of 6, got 64"),
        ({"body_symmetries": TRICOPTER, "hidden": (6,)}, "latent must be a multiple of 6, got 16"),
        ({"body_symmetries": MIRROR}, "a list of generators"),
        ({"body_symmetries": [{"axis": [1, -1, 1]}]}, "has the key 'axes'"),
        ({"body_symmetries": [{"axes": np.round(THIRD["axes"], 3)}]}, "with all its digits"),
        ({"body_symmetries": [{"axes": [1, -1, 1], "inputs": [1, 2, 3]}]}, r"a permutation of range\(3\)"),
        ({"body_symmetries": [{"axes": [[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]]}]}, "more than 120"),
        ({"symmetry": "yaw"}, "Unknown symmetry"),
        ({"memory": 0.1}, "time constant"),
        ({"latent": -1}, "whole number"),
        ({"input_power": 0}, "above 0"),
        ({"slip": -1}, "0 or more"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        LatentBodyField(FLYING, inputs=3, **options)


def test_a_wrong_start_is_named():
    field, (g, u) = random_field(FLYING), sample(FLYING)
    with pytest.raises(ValueError, match=r"shape \(steps, 4, 3\), got \(4, 3\)"):
        field.prepare(g, u[0])
    with pytest.raises(ValueError, match="inputs=3 but got no controls"):
        field.prepare(g)
    with pytest.raises(ValueError, match="without the hidden state"):
        field.prepare(field.prepare(g, u)[0], u)
    with pytest.raises(ValueError, match="finite"):
        field.fit_normalization(g, u / 0)
