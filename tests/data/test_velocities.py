import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from liegrad.data import read


@pytest.fixture
def estimate(tmp_path):
    def run(t, rotation, position, **options):
        np.savez(tmp_path / "a.npz", t=t, rotation=rotation.as_matrix(), position=position)
        (trajectory,) = read(tmp_path / "a.npz", **options)
        return trajectory

    return run


def coning(t):
    """R = exp(t a) exp(t b), whose body rate is exp(-t b) a + b, and a helix."""
    a, b = np.array([0.0, 0.0, 1.5]), np.array([1.0, 0.5, 0.0])
    spin = Rotation.from_rotvec(t[:, None] * b)
    position = np.stack([np.cos(2 * t), np.sin(2 * t), t], axis=1)
    velocity = np.stack([-2 * np.sin(2 * t), 2 * np.cos(2 * t), np.ones_like(t)], axis=1)
    return Rotation.from_rotvec(t[:, None] * a) * spin, position, spin.inv().apply(a) + b, velocity


@pytest.mark.parametrize("step", [0.001, 0.01])
def test_a_fast_steady_turn_and_free_fall_are_exact_at_uneven_times(estimate, step):
    t = np.random.default_rng(0).uniform(0.2 * step, 1.8 * step, 200).cumsum()
    omega = np.array([60.0, -80.0, 30.0])  # more than a full turn within one window
    rotation = Rotation.from_rotvec([1, 2, 0]) * Rotation.from_rotvec(t[:, None] * omega)
    trajectory = estimate(t, rotation, np.stack([t, 0 * t, -5 * t**2], axis=1))
    k = trajectory.warmup
    np.testing.assert_allclose(trajectory.angular_velocity[k:], np.tile(omega, (200 - k, 1)), atol=1e-9)
    np.testing.assert_allclose(trajectory.velocity[k:, 2], -10 * t[k:], atol=1e-9)
    assert trajectory.angular_velocity[:k].isnan().all()
    assert trajectory.estimated == ("angular_velocity", "velocity")


def test_the_error_is_of_second_order(estimate):
    errors = []
    for step in (0.02, 0.01):
        t = np.arange(0, 1, step)
        rotation, position, omega, velocity = coning(t)
        trajectory = estimate(t, rotation, position, velocity_window=4 * step)
        pairs = (trajectory.angular_velocity, omega), (trajectory.velocity, velocity)
        errors.append([np.abs(found.numpy() - true)[4:].max() for found, true in pairs])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 2, atol=0.1)


def test_an_estimate_does_not_depend_on_later_samples(estimate):
    t = np.arange(60) / 100
    rotation, position, _, _ = coning(t)
    later = (np.arange(60) > 30)[:, None]
    first = estimate(t, rotation, position)
    second = estimate(t, rotation * Rotation.from_rotvec(later * [0.3, 0.2, 0.1]), position + later, jumps="keep")
    for key in ("angular_velocity", "velocity"):
        a, b = getattr(first, key), getattr(second, key)
        torch.testing.assert_close(a[8:31], b[8:31], atol=1e-12, rtol=0)
        assert (a[31] - b[31]).norm() > 1


def test_noise_is_averaged_out(estimate):
    rng = np.random.default_rng(0)
    t = np.arange(900) / 300 + rng.uniform(-1e-3, 1e-3, 900)
    rotation, position, omega, velocity = coning(t)
    rotation, position = rotation * Rotation.from_rotvec(rng.normal(0, 1e-3, (900, 3))), position.round(3)
    trajectory = estimate(t.round(4), rotation, position)
    step = np.diff(t.round(4))[:, None]
    differences = (rotation[:-1].inv() * rotation[1:]).as_rotvec() / step, np.diff(position, axis=0) / step
    found = trajectory.angular_velocity.numpy(), trajectory.velocity.numpy()
    for ours, plain, true in zip(found, differences, (omega, velocity), strict=True):
        assert np.std((ours - true)[trajectory.warmup :]) < np.std(plain - true[1:]) / 8


def test_a_piece_shorter_than_the_window_has_no_estimate(estimate):
    t = np.arange(5) / 100
    assert estimate(t, *coning(t)[:2]).warmup == 5
    assert estimate(t, *coning(t)[:2], velocity_window=0.02).warmup == 2
