import pytest
import torch
from scipy.spatial.transform import Rotation

import liegrad
from liegrad import SO3
from liegrad.data.windows import State
from liegrad.fields import ManyBodyField
from liegrad.models import ManyBodyModel
from liegrad.training.tasks.dynamics.constant_velocity import ConstantVelocity
from tests.training.runs import train


def states(*batch):
    return State(SO3().random(*batch, dtype=torch.float64), *torch.randn(3, *batch, 3, dtype=torch.float64))


def test_four_bodies_teach_it_eight(tmp_path, no_figures):
    sizes = ["data.simulate.train_count=128", "data.simulate.count=4", "data.simulate.samples=7", "data.horizon=5"]
    budget = ["epochs=1", "data.batches_per_epoch=120", "data.batch_size=32", "solver.adjoint=autograd"]
    scores = train(tmp_path, "experiment=many_body", *sizes, *budget, "model.field.velocities=false")["test"]
    ratios = scores["constant_velocity"]["times_lower"]
    assert ratios["position"] > 5
    assert ratios["rotation"] > 1.5
    assert ratios["rotation"] == scores["constant_velocity"]["error"]["rotation"] / scores["error"]["rotation"]
    assert scores["equivariance_error"] < 1e-5
    with torch.no_grad():
        predicted = liegrad.load(tmp_path)(states(2, 11).map(torch.Tensor.float), torch.tensor([0, 0.1]))
    assert predicted.position.shape == (2, 2, 11, 3)


@pytest.mark.parametrize("t", [[0, 0.7], [[0, 0], [0.3, 0.7]]])
def test_the_baseline_keeps_the_world_velocity_and_spin(t):
    first = states(2, 2)
    predicted = ConstantVelocity()(first, torch.tensor(t, dtype=torch.float64)).map(lambda part: part[-1, 1, 0])
    rotation, omega, position, velocity = first.map(lambda part: part[1, 0])
    turn = torch.tensor(Rotation.from_rotvec((0.7 * rotation @ omega).numpy()).as_matrix())
    torch.testing.assert_close(tuple(predicted), (turn @ rotation, omega, position + 0.7 * velocity, velocity))


def test_the_data_of_one_body_is_refused():
    with pytest.raises(ValueError, match="model=rigid_body"):
        ManyBodyModel(ManyBodyField())(states(5), torch.tensor([0, 0.1]))
