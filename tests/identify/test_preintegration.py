"""Preintegration, against a fine solve of the strapdown equations and against autograd's Jacobians."""

import pytest
import torch

from liegrad import SE23, odeint
from liegrad.groups.base import matvec
from liegrad.identify import preintegrate
from tests.groups.zoo import assert_close

DOUBLE = {"dtype": torch.float64}
GROUP = SE23()


def samples(steps, *batch):
    """Turns of a step from near zero to over a radian."""
    sizes = torch.logspace(-3, 1, steps, **DOUBLE).view(-1, *[1] * len(batch), 1)
    gyroscope, accelerometer = torch.randn(2, steps, *batch, 3, **DOUBLE)
    return gyroscope * sizes, 5 * accelerometer, 0.1 + 0.1 * torch.rand(steps, *batch, **DOUBLE)


def test_predictions_solve_the_strapdown_equations():
    (gyroscope, accelerometer, dt), start = samples(5, 2, 2), GROUP.random(2, 2, **DOUBLE)
    gravity, t = torch.tensor([0.3, 0, -9.8], **DOUBLE), torch.cat([torch.zeros(1, 2, 2), dt.cumsum(0)])

    def strapdown(t, g, u):
        rotation, velocity, _ = GROUP.parts(g)
        return torch.cat([u[..., :3], u[..., 3:] + matvec(rotation.mT, gravity), matvec(rotation.mT, velocity)], -1)

    expected = odeint(strapdown, start, t, GROUP, controls=torch.cat([gyroscope, accelerometer], -1), step_size=0.004)
    assert_close(preintegrate(gyroscope, accelerometer, dt, every_step=True).predict(start, gravity), expected, 1e-6)
    assert_close(preintegrate(gyroscope, accelerometer, dt).predict(start, gravity), expected[-1], 1e-6)


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_the_covariance_is_that_of_the_linearised_result_and_has_gradients(backend):
    gyroscope, accelerometer, dt = samples(4)
    both, density = torch.cat([gyroscope, accelerometer], -1), torch.rand(6, **DOUBLE).requires_grad_()
    noise = {"gyroscope_noise": density[:3], "accelerometer_noise": density[3:]}
    result = preintegrate(gyroscope, accelerometer, dt, backend=backend, **noise)

    def error(both):
        return GROUP.log(GROUP.inverse(result.delta) @ preintegrate(*both.split(3, -1), dt, backend=backend).delta)

    jacobian = torch.autograd.functional.jacobian(error, both).flatten(1)
    expected, weights = jacobian * (density.square() / dt.unsqueeze(1)).flatten() @ jacobian.T, torch.randn(9, 9)
    assert_close(result.covariance, expected, 1e-11)
    assert_close(*(torch.autograd.grad((x * weights).sum(), density) for x in (result.covariance, expected)), 1e-10)


def test_steps_of_length_zero_change_nothing():
    gyroscope, accelerometer, dt = (x.float() for x in samples(4, 3))
    dt[2:] = 0
    noise = {"gyroscope_noise": 1e-3, "accelerometer_noise": 1e-2}
    padded = preintegrate(gyroscope, accelerometer, dt, **noise)
    torch.testing.assert_close(padded, preintegrate(gyroscope[:2], accelerometer[:2], dt[:2], **noise))
    assert torch.equal(preintegrate(gyroscope[:0], accelerometer[:0], 0.1).delta, GROUP.identity(3))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gyroscope": torch.zeros(3, 5)}, "time first"),
        ({"accelerometer": torch.zeros(4, 2, 3)}, "one shape"),
        ({"dt": torch.ones(2, 5)}, "dt must be"),
        ({"dt": -0.1}, "negative"),
        ({"gyroscope_noise": 0.1}, "both"),
        ({"gyroscope_noise": torch.ones(2), "accelerometer_noise": 0}, "broadcast"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        preintegrate(**{"gyroscope": torch.zeros(5, 2, 3), "accelerometer": torch.zeros(5, 2, 3), "dt": 0.1} | change)
