import pytest
import torch

from liegrad import odeint
from liegrad.fields import MLPField, RigidBodyField
from liegrad.groups import SE3, SO3, Product, Rn

TUMBLING, FLYING = Product(SO3(), Rn(3)), Product(SE3(), Rn(6))
DOUBLE = {"dtype": torch.float64}
TIMES = torch.linspace(0, 0.5, 6, **DOUBLE)
both_groups = pytest.mark.parametrize("group", [TUMBLING, FLYING], ids=repr)


def random_field(group, hidden=(8, 8), **options):
    field = RigidBodyField(group, hidden, inputs=2, **options).double()
    pose, velocity = group.random(7, **DOUBLE)
    field.fit_normalization((pose, 2 * velocity + 1), 3 * torch.randn(7, 2, **DOUBLE) - 2, torch.randn_like(velocity))
    for parameter in field.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    return field


def silent_field(group, **options):
    field = RigidBodyField(group, **options).double().requires_grad_(False)
    for parameter in field.parameters():
        parameter.zero_()
    return field


def motion(group, kind):
    """A random motion of the world: any, or one that leaves gravity as it is."""
    xi = torch.randn(group.dim // 2, **DOUBLE)
    if kind == "gravity":
        xi[:2] = 0
    return group.factors[0].exp(xi)


def equivariance_error(field, group, x, backend):
    (pose, velocity), controls = group.random(4, **DOUBLE), torch.randn(5, 4, 2, **DOUBLE)
    with torch.no_grad():
        plain, moved = (
            odeint(field, (start, velocity), TIMES, group=group, controls=controls, backend=backend)
            for start in (pose, x @ pose)
        )
    return max((x @ plain[0] - moved[0]).abs().max(), (plain[1] - moved[1]).abs().max())


@both_groups
@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_each_symmetry_holds_and_no_larger_one(group, backend):
    def error(field, kind):
        return equivariance_error(field, group, motion(group, kind), backend)

    assert error(random_field(group, symmetry="full"), "full") < 1e-12
    assert error(random_field(group, symmetry="gravity"), "gravity") < 1e-12
    assert error(random_field(group, symmetry="gravity"), "full") > 1e-3
    assert error(random_field(group, symmetry="none"), "gravity") > 1e-3
    assert error(MLPField(group, inputs=2).double(), "gravity") > 1e-3


@both_groups
@pytest.mark.parametrize("symmetry", ["full", "gravity", "none"])
@pytest.mark.parametrize("options", [{}, {"hidden": ()}, {"linear": False}, {"quadratic": False, "activation": "silu"}])
def test_the_form_is_the_field(group, symmetry, options):
    field = random_field(group, symmetry=symmetry, **options)
    g, u = group.random(2, 3, **DOUBLE), torch.randn(2, 3, 2, **DOUBLE)
    torch.testing.assert_close(field.fused_form(group)(0.0, g, u), field(0.0, g, u), rtol=0, atol=1e-13)


@pytest.mark.parametrize(("options", "gravity"), [({}, 9.81), ({"gravity": -1.6}, -1.6), ({"symmetry": "full"}, 0)])
def test_a_spinning_body_falls_along_a_parabola(options, gravity):
    pose, velocity = FLYING.random(**DOUBLE)
    poses, _ = odeint(silent_field(FLYING, **options), (pose, velocity), TIMES, group=FLYING, step_size=0.002)
    t, up = TIMES[:, None], torch.tensor([0, 0, 1.0], **DOUBLE)
    expected = pose[:3, 3] + t * (pose[:3, :3] @ velocity[3:]) - gravity * t**2 / 2 * up
    torch.testing.assert_close(poses[:, :3, 3], expected, rtol=0, atol=1e-9)


def test_the_quadratic_term_can_be_eulers_equations():
    inertia, field = torch.tensor([1.0, 2.0, 3.5], **DOUBLE), silent_field(TUMBLING, symmetry="full")
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        field.quadratic[i, j, k] = (inertia[j] - inertia[k]) / inertia[i]
    rotations, rates = odeint(field, TUMBLING.random(**DOUBLE), 4 * TIMES, group=TUMBLING, step_size=0.002)
    momentum = (rotations @ (inertia * rates)[..., None])[..., 0]
    assert (momentum - momentum[0]).abs().max() < 1e-9


def test_normalisation_standardises_and_is_saved():
    pose, velocity = FLYING.random(50, 40, **DOUBLE)
    g, u = (pose, 30 * velocity + 5), torch.stack([4e4 + 900 * velocity[..., 0], torch.full((50, 40), 3.7)], -1)
    field, seen = silent_field(FLYING, inputs=2), []
    thrust = torch.tensor([0, 0, 0, 0, 0, 9.0], **DOUBLE)
    acceleration = field(0.0, g, u)[..., 6:] + thrust
    field.fit_normalization(g, u, acceleration)
    twin = silent_field(FLYING, inputs=2)
    twin.load_state_dict(field.state_dict())
    twin.network.register_forward_pre_hook(lambda module, args: seen.append(args[0].flatten(0, 1)))
    torch.testing.assert_close(twin(0.0, g, u)[..., 6:], acceleration)
    assert seen[0].mean(0).abs().max() < 1e-10
    assert (seen[0].std(0)[:-1] - 1).abs().max() < 0.1
    assert twin.input_scale[-1] == 1  # the constant control


def test_refused_data_leaves_the_normalisation_as_it_was():
    field, g = RigidBodyField(TUMBLING), TUMBLING.random(5)
    with pytest.raises(ValueError, match="finite"):
        field.fit_normalization(g, acceleration=torch.full((5, 3), torch.nan))
    with pytest.raises(ValueError, match="velocity's shape"):
        field.fit_normalization(g, acceleration=torch.zeros(4, 3))
    with pytest.raises(ValueError, match="one sample"):
        field.fit_normalization(TUMBLING.random(0))
    assert not field.input_mean.any()


@pytest.mark.parametrize(
    ("group", "options", "message"),
    [
        (SO3(), {}, "Product"),
        (FLYING, {"symmetry": "yaw"}, "full, gravity, none"),
        (FLYING, {"symmetry": "full", "gravity": 9.81}, "breaks"),
    ],
)
def test_bad_settings(group, options, message):
    with pytest.raises(ValueError, match=message):
        RigidBodyField(group, **options)
