"""The loss, the scores, the models and the Lightning modules, against plain computations."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from scipy.spatial.transform import Rotation

from liegrad import SO3
from liegrad.data import Trajectory
from liegrad.data.simulated.tumbling import tumbling_body
from liegrad.data.windows import State, Windows
from liegrad.fields import MLPField, RigidBodyField
from liegrad.models import FieldModel
from liegrad.training.tasks.dynamics import plots
from liegrad.training.tasks.dynamics.datamodule import WindowDataModule
from liegrad.training.tasks.dynamics.loss import GeodesicLoss
from liegrad.training.tasks.dynamics.module import RolloutModule
from liegrad.training.tasks.dynamics.scores import roll_out, score
from tests.training.user_models import EnergyField


def scattered(*shape, seed=0):
    torch.manual_seed(seed)
    return State(SO3().random(*shape, dtype=torch.float64), *torch.randn(3, *shape, 3, dtype=torch.float64))


def trajectory(*bodies, samples=7, seed=0):
    return Trajectory(torch.arange(samples).double() / 20, **scattered(samples, *bodies, seed=seed)._asdict())


def angles(one, other):
    one, other = (Rotation.from_matrix(matrices.reshape(-1, 3, 3).numpy()) for matrices in (one, other))
    return (one.inv() * other).magnitude()


@pytest.mark.parametrize("power", [1, 2])
def test_the_loss_is_the_weighted_geodesic_error(power):
    one, other = scattered(4, 5), scattered(4, 5, seed=1)
    loss = GeodesicLoss({"angular_velocity": 0.25, "position": 0, "velocity": 0}, power, relative=False)
    spin = np.linalg.norm((one.angular_velocity - other.angular_velocity)[1:].numpy(), axis=-1)
    expected = (angles(one.rotation[1:], other.rotation[1:]) ** power).mean() + (spin**power).mean() / 4
    assert loss(one, other).item() == pytest.approx(expected, rel=1e-10)


def test_holding_the_first_state_scores_the_sum_of_the_weights():
    windows, loss = Windows([trajectory()], 3, torch.float64), GeodesicLoss({"position": 2.5})
    loss.normalize(windows)
    batch = next(windows.batches())
    assert loss(batch.states.map(lambda part: part[:1].expand_as(part)), batch.states).item() == pytest.approx(5.5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("diagonal", "angle"), [((1, 1, 1), 0), ((1, -1, -1), math.pi)])
def test_the_loss_has_a_finite_gradient_at_no_turn_and_a_half_turn(diagonal, angle, dtype):
    truth = State(torch.eye(3, dtype=dtype).expand(2, 1, 3, 3), torch.zeros(2, 1, 3, dtype=dtype))
    predicted = State(truth.rotation * torch.tensor(diagonal), truth.angular_velocity.clone()).map(torch.nn.Parameter)
    loss = GeodesicLoss(relative=False)(predicted, truth)
    loss.backward()
    assert loss.item() == pytest.approx(angle, abs=2e-3)
    assert all(part.grad.isfinite().all() for part in predicted.parts().values())


def test_a_body_with_nothing_learned_falls_on_a_parabola():
    model, first = FieldModel(RigidBodyField, positions=True, solver={"step_size": 0.002}).double(), scattered(3)
    for parameter in model.parameters():
        parameter.detach().zero_()
    last = model(first, torch.tensor([0, 0.5], dtype=torch.float64)).map(lambda part: part[-1].detach())
    gravity = torch.tensor([0, 0, -9.81], dtype=torch.float64)
    torch.testing.assert_close(last.position, first.position + first.velocity / 2 + gravity / 8, rtol=0, atol=1e-8)
    torch.testing.assert_close(last.velocity, first.velocity + gravity / 2, rtol=0, atol=1e-8)


@pytest.mark.parametrize("bodies", [(), (3,)])
def test_scores_are_means_over_every_window(bodies, monkeypatch):
    monkeypatch.setattr(Windows.batches, "__defaults__", (3, None))  # batches of unequal size
    data, model = trajectory(*bodies), FieldModel(RigidBodyField, positions=True).double()
    windows = Windows([data], 2, torch.float64)
    scores = score(model, windows)
    with torch.no_grad():
        ends = [model(State(*(getattr(data, name)[k] for name in State._fields)), data.t[:3]) for k in range(5)]
    rotation = np.mean([angles(end.rotation[2], data.rotation[k + 2]) for k, end in enumerate(ends)])
    position = np.mean([(end.position[2] - data.position[k + 2]).norm(dim=-1).numpy() for k, end in enumerate(ends)])
    assert scores["windows"] == 5
    assert scores["error"]["rotation"] == pytest.approx(rotation, rel=1e-10)
    assert scores["error"]["position"] == pytest.approx(position, rel=1e-10)
    assert scores["baseline_by_step"]["rotation"][0] == pytest.approx(
        angles(data.rotation[:5], data.rotation[1:6]).mean()
    )
    batch = windows.gather(torch.arange(2))
    drawn = plots.rollout_figure(roll_out(model, batch), batch).axes[0].lines[0].get_ydata()
    assert drawn.tolist() == data.position.reshape(7, -1, 3)[:3, 0, 0].tolist()


@pytest.mark.parametrize(
    ("field", "equivariant"),
    [(partial(RigidBodyField, symmetry=name), name != "none") for name in ("full", "gravity", "none")]
    + [(MLPField, False)],
)
def test_the_equivariance_error_tells_fields_apart(field, equivariant):
    windows, model = Windows([trajectory()], 3, torch.float64), FieldModel(field, positions=True).double()
    model.normalize(windows)
    error = score(model, windows)["equivariance_error"]
    assert error < 1e-12 if equivariant else error > 1e-3


def test_a_field_that_calls_autograd_gives_the_same_values_in_every_stage():
    motion = tumbling_body("train", count=2, samples=6)
    data = WindowDataModule(dict.fromkeys(("train", "val", "test"), motion), 3, batch_size=None, dtype=torch.float64)
    loss = GeodesicLoss(relative=False)
    module = RolloutModule(FieldModel(EnergyField, positions=False).double(), loss, partial(torch.optim.SGD, lr=0))
    batch = next(data.windows["val"].batches())
    expected = loss(module(batch), batch.states).item()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_epochs=1, accelerator="cpu", inference_mode=True, **quiet)
    trainer.fit(module, data)
    values = [trainer.callback_metrics["train/loss"].item(), module.scores["loss"]]
    for stage in (trainer.validate, trainer.test):
        module.scores = {}
        stage(module, data, verbose=False)
        values.append(module.scores["loss"])
    values.append(loss(trainer.predict(module, data)[0], batch.states).item())
    assert values == pytest.approx([expected] * 5, rel=1e-12)


def test_each_pass_draws_every_window_once_and_the_horizon_grows():
    motion = [trajectory(samples=14)]
    data = WindowDataModule({"train": motion, "val": motion}, 2, (1, 4), batch_size=4, batches_per_epoch=5, epochs=1)
    batches = list(data.train_dataloader())
    drawn = torch.cat([batch.first.position[:, 0] for batch in batches]).view(2, 10)
    assert torch.equal(drawn.sort().values, motion[0].position[:10, 0].float().sort().values.expand(2, 10))
    assert not torch.equal(drawn[0], drawn[1])
    assert [len(batch.t) - 1 for batch in batches] == [1, 2, 3, 4, 4]


def test_positions_far_from_the_origin_train_in_float64():
    near, far = trajectory(), trajectory()
    far.position = far.position + 5e6
    assert WindowDataModule({"train": [near], "val": [near]}).dtype == torch.float32
    assert WindowDataModule({"train": [far], "val": [far]}).dtype == torch.float64


def test_the_gradient_of_the_loss_matches_finite_differences():
    parts = [part.requires_grad_() for state in (scattered(2, 2), scattered(2, 2, seed=1)) for part in state]
    assert torch.autograd.gradcheck(lambda *x: GeodesicLoss()(State(*x[:4]), State(*x[4:])), parts)
