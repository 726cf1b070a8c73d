"""The soft cube against mechanics, and its cross-validation."""

import numpy as np
import pytest
import torch

from liegrad import SO3, data
from liegrad.data.windows import State
from liegrad.identify import Constant
from liegrad.models.checkpoint import build_model
from tests.training.runs import train

CUBE = {"_target_": "liegrad.models.toss.TossModel", "width": 0.1048, "mass": 0.37, "inertia": 8.1e-4}


def cube(**constants):
    model = build_model(CUBE | {"solver": {"step_size": 0.001}}, torch.float64, ())
    for name, value in constants.items():
        setattr(model.field, name, Constant(torch.tensor(value, dtype=torch.float64)))
    return model.requires_grad_(False)


def vectors(*rows):
    return torch.tensor(rows, dtype=torch.float64)


def test_the_centre_of_mass_flies_on_a_parabola():
    centre, t = vectors(0.01, -0.02, 0.005), torch.linspace(0, 0.3, 4).double().unsqueeze(1)
    first = State(SO3().exp(vectors(0.3, 1, -1)), *vectors([3, -5, 2], [0, 0, 2], [1, 0, 1]))
    found = cube(centre_of_mass=centre.tolist(), velocity_lag=0.0)(first, t[:, 0])
    velocity = first.velocity + first.rotation @ torch.linalg.cross(first.angular_velocity, centre)
    expected = first.position + first.rotation @ centre + velocity * t - vectors(0, 0, 9.81) * t**2 / 2
    torch.testing.assert_close(found.position + found.rotation @ centre, expected, atol=1e-8, rtol=0)


def test_a_sliding_cube_stops_as_coulomb_says():
    first = State(torch.eye(3).double(), *vectors([0, 0, 0], [0, 0, 0.0526], [1, 0, 0]))
    found = cube(sliding_friction=0.2, impact_friction=0.2, slip_speed=0.03)(first, vectors(0, 1))
    assert found.position[-1, 0].item() == pytest.approx(1 / (2 * 0.2 * 9.81), rel=0.02)
    assert found.velocity[-1].norm() < 1e-3


def test_folds_find_the_friction_of_simulated_tosses(tmp_path):
    generator, t = torch.Generator().manual_seed(0), torch.arange(50).double() / 148
    rotation = SO3().exp(0.1 * torch.randn(12, 3, generator=generator).double())
    first = State(rotation, *vectors([0, 0, 1], [0, 0, 0.07], [1, 0, 0]).unsqueeze(1).expand(3, 12, 3))
    found = cube(sliding_friction=0.15, impact_friction=0.15)(first, t)
    tosses = [
        data.Trajectory(t[: 50 - k], **found.map(lambda x, k=k: x[: 50 - k, k])._asdict(), name=str(k))
        for k in range(12)
    ]
    data.write("tosses.csv", tosses)
    brief = "epochs=1", "data.batches_per_epoch=30", "task.folds=2", "optimizer.lr=0.08"
    metrics = train(tmp_path / "run", "experiment=cube", "data.path=tosses.csv", *brief)
    assert metrics["constants"]["sliding_friction"]["value"] == pytest.approx(0.15, abs=0.03)
    scores = metrics["cross_validation"]
    assert scores["position_percent"] < 3 and scores["tosses"] == 12
    steady = [(x.position - x.position[0] - x.t[:, None] * x.velocity[0]).norm(dim=1).mean() for x in tosses]
    assert scores["constant_velocity"]["position_percent"] == pytest.approx(100 * np.mean(steady) / 0.1048)
