"""A model that sees the samples before a window, the world's vertical, and the scores beside constant velocity."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import liegrad
from liegrad import SO3
from liegrad.cli import main
from liegrad.data import Trajectory, read, write
from liegrad.data.jitter import resized
from liegrad.data.windows import History, State, Windows
from liegrad.fields import LatentBodyField, RigidBodyField
from liegrad.models import FieldModel, LatentModel
from liegrad.training.tasks.dynamics.scores import roll_out, score, table
from tests.training.experiment_data import BRIEF, SMALL_SIMULATION
from tests.training.runs import refusal, train

MIRROR = {"axes": [1, -1, 1], "inputs": [1, 0]}


def motion(samples=40, seed=0, positions=True):
    """Random states at uneven times. No dynamics lie behind them."""
    rng = np.random.default_rng(seed)
    t = torch.tensor(rng.uniform(0.005, 0.015, samples).cumsum())
    vectors = [torch.tensor(rng.normal(size=(samples, 3))) for _ in range(4)]
    rotation = SO3().exp(0.1 * vectors[0].cumsum(0))
    linear = {"position": 0.02 * vectors[1].cumsum(0), "velocity": vectors[2]} if positions else {}
    inputs = torch.tensor(rng.normal(size=(samples, 2)))
    return Trajectory(t, rotation, angular_velocity=vectors[3], inputs=inputs, **linear)


def model_of(windows, kind="latent", positions=True, up="+z", **options):
    """With every weight random, so that nothing holds only because it starts at zero."""
    if kind == "latent":
        field = partial(LatentBodyField, hidden=(8,), inputs=2, latent=4, pushes=(0.1,), quadratic=True, **options)
    else:
        field = partial(RigidBodyField, hidden=(8,), inputs=2, **options)
    model = (LatentModel if kind == "latent" else FieldModel)(
        field, positions, {"method": "euler", "backend": "eager"}, history=windows.history, up=up
    ).double()
    model.normalize(windows)
    torch.manual_seed(1)
    for parameter in model.requires_grad_(False).parameters():
        parameter.normal_(0, 0.05)
    return model


def moved(batch, move, inputs=lambda u: u):
    past = History(move(batch.history.states), batch.history.t, inputs(batch.history.inputs))
    return batch._replace(states=move(batch.states), inputs=inputs(batch.inputs)).after(past)


def test_a_window_has_the_samples_before_it_and_from_its_own_trajectory():
    one, other = replace(motion(12), warmup=2), motion(9, seed=1)
    windows = Windows([one, other, motion(7)], 3, torch.float64, history=4)
    batch = windows.gather(torch.arange(len(windows)))
    for k, (piece, start) in enumerate([(one, 6), (one, 7), (one, 8), (other, 4), (other, 5)]):
        assert torch.equal(batch.first.position[k], piece.position[start])
        assert torch.equal(batch.history.states.rotation[:, k], piece.rotation[start - 4 : start])
        assert torch.equal(batch.history.inputs[:, k], piece.inputs[start - 4 : start])
        assert torch.equal(batch.history.t[:, k], piece.t[start - 4 : start] - piece.t[start])
    assert len(windows) == 5
    assert len(Windows([one], 3).gather(torch.arange(2))) == 3  # without a history it unpacks as it always has
    with pytest.raises(ValueError, match="after a history of 9"):
        Windows([one], 3, history=9)


def test_a_resized_window_keeps_its_start_and_its_turns():
    batch = Windows([motion()], 4, torch.float64, history=3).gather(torch.arange(2))
    larger = resized(batch, torch.tensor([1.0, 2.0]))
    paths = [torch.cat([one.history.states.position, one.states.position]) for one in (batch, larger)]
    torch.testing.assert_close(paths[1].diff(dim=0), paths[0].diff(dim=0) * torch.tensor([[1], [2]]))
    torch.testing.assert_close(larger.history.states.velocity[:, 1], 2 * batch.history.states.velocity[:, 1])
    torch.testing.assert_close(larger.first[:3], batch.first[:3])


@pytest.mark.parametrize(("kind", "positions"), [("latent", True), ("latent", False), ("rigid", True)])
def test_the_history_matters_and_keeps_the_symmetry_of_the_world(kind, positions):
    windows = Windows([motion(positions=positions)], 4, torch.float64, history=6)
    model, batch = model_of(windows, kind, positions, symmetry="full"), windows.gather(torch.arange(5))
    turn = torch.tensor(Rotation.random(random_state=0).as_matrix())

    def move(state):
        linear = [state.position @ turn.T + 3, state.velocity @ turn.T] if positions else []
        return State(turn @ state.rotation, state.angular_velocity, *linear)

    predicted = roll_out(model, batch)
    torch.testing.assert_close(roll_out(model, moved(batch, move)).parts(), move(predicted).parts(), rtol=0, atol=1e-10)
    assert (model(batch.first, batch.t, batch.inputs).rotation - predicted.rotation).abs().max() > 1e-3
    assert score(model, windows)["equivariance_error"] < 1e-10


def test_the_encoder_keeps_the_symmetry_of_the_body():
    windows = Windows([motion()], 4, torch.float64, history=6)
    model = model_of(windows, body_symmetries=[MIRROR], input_changes=True, input_power=2)
    batch, sign = windows.gather(torch.arange(5)), torch.tensor([1.0, -1, 1]).double()

    def mirror(state):
        rotation = sign[:, None] * state.rotation * sign
        return State(rotation, -sign * state.angular_velocity, sign * state.position, sign * state.velocity)

    found = roll_out(model, moved(batch, mirror, lambda u: u.flip(-1)))
    torch.testing.assert_close(found, mirror(roll_out(model, batch)), rtol=0, atol=1e-10)


def test_only_the_last_samples_count_and_no_history_stands_for_steady_motion():
    windows = Windows([motion()], 4, torch.float64, history=6)
    model, batch = model_of(windows), windows.gather(torch.arange(3, 5))
    longer = Windows([motion()], 4, torch.float64, history=9).gather(torch.arange(2))
    torch.testing.assert_close(roll_out(model, longer), roll_out(model, batch), rtol=0, atol=1e-12)
    first, ago = batch.first._replace(angular_velocity=0 * batch.first.angular_velocity), torch.tensor([-0.02, -0.01])
    past = first.map(lambda part: part.expand(2, *part.shape))
    past = past._replace(position=first.position + ago[:, None, None].double() * first.velocity)
    steady = History(past, ago.double(), batch.inputs[:1].expand(2, -1, -1))
    torch.testing.assert_close(model(first, batch.t, batch.inputs, steady), model(first, batch.t, batch.inputs))
    with pytest.raises(ValueError, match="history needs inputs"):
        model(first, batch.t, batch.inputs, steady._replace(inputs=None))


@pytest.mark.parametrize("up", ["+x", "-x", "+y", "-y", "-z"])
def test_a_body_falls_against_the_vertical(up):
    model = FieldModel(partial(RigidBodyField, hidden=(4,)), True, {"backend": "eager"}, up=up).double()
    for parameter in model.requires_grad_(False).parameters():
        parameter.zero_()
    first = State(SO3().random(dtype=torch.float64), *torch.zeros(3, 3).double())
    rollout = model(first, torch.tensor([0.0, 1]).double())
    expected = [-4.905 * float(f"{up[0]}1") * (axis == up[1]) for axis in "xyz"]
    np.testing.assert_allclose(rollout.position[1], expected, atol=1e-12)
    torch.testing.assert_close(rollout.rotation[1], first.rotation)


def test_the_scores_say_where_constant_velocity_wins():
    t = torch.arange(20).double() / 10
    spin = torch.tensor([0.3, -0.2, 0.5]).double().expand(20, 3)
    push = torch.tensor([2.0, 0, 0]).double()
    flight = Trajectory(t, SO3().exp(t[:, None] * spin), t[:, None] ** 2 / 2 * push, spin, t[:, None] * push)

    class Pushed(torch.nn.Module):
        """It knows the force, and forgets to turn."""

        def forward(self, first, t, inputs):
            s, held = t[:, None, None], first.map(lambda part: part.expand(len(t), *part.shape))
            return held._replace(
                position=first.position + s * first.velocity + s**2 / 2 * push, velocity=first.velocity + s * push
            )

    scores = score(Pushed(), Windows([flight], 5, torch.float64))
    assert scores["constant_velocity"] == pytest.approx(
        {"position": 0.25, "velocity": 1, "rotation": 0, "angular_velocity": 0}
    )
    assert scores["constant_velocity_by_step"]["position"] == pytest.approx([0.01, 0.04, 0.09, 0.16, 0.25])
    assert (scores["horizon_seconds"], scores["worse_than_constant_velocity"]) == (pytest.approx(0.5), ["rotation"])
    assert "after 5 steps (0.5 s)" in table("Test", scores)
    assert table("Test", scores).endswith("The model is WORSE than constant velocity in rotation.")


def test_the_default_recipe_takes_the_noise_out_of_a_velocity(tmp_path, capsys):
    """A y-up log of slow, smooth motion, whose recorded velocity is mostly noise."""
    t = torch.arange(1500).double() / 50
    position = torch.stack([(0.3 * t).sin(), (0.2 * t).cos(), 0.1 * t], 1)
    noisy = position.diff(dim=0, prepend=position[:1]) * 50 + 0.3 * torch.randn(1500, 3).double()
    rotation = SO3().exp(t[:, None] * torch.tensor([0.1, 0.4, 0]))
    log = write(tmp_path / "log.csv", Trajectory(t, rotation, position, velocity=noisy))
    brief = ["epochs=2", "data.horizon=5", "data.history=10", "figures_every=0", "optimizer.lr=0.02"]
    scores = train(tmp_path / "run", f"data.path={log}", "data.read.up=y", *brief)["test"]
    assert scores["error"]["position"] < 0.3 * scores["constant_velocity"]["position"]
    assert scores["equivariance_error"] < 1e-3  # in float32
    model = liegrad.load(tmp_path / "run")
    assert (model.history, model.up) == (10, "+y")
    assert main(["evaluate", str(tmp_path / "run"), str(log), "-o", str(tmp_path / "scores.json")]) == 0
    direct = score(model.double(), Windows(read(log), 5, torch.float64, history=10))
    assert json.loads((tmp_path / "scores.json").read_text())["error"] == pytest.approx(direct["error"])
    (data,) = read(log)
    assert main(["predict", str(tmp_path / "run"), str(log), "--start", "2", "-o", str(tmp_path / "out.csv")]) == 0
    expected = roll_out(model, Windows([data], 5, torch.float64, history=10).gather(torch.tensor([90 - data.warmup])))
    torch.testing.assert_close(read(tmp_path / "out.csv")[0].position, expected.position[:, 0].detach())
    assert "data.history=10" in refusal(
        capsys, "train", f"data.path={log}", f"init_from={tmp_path / 'run'}", "data.history=3"
    )


def test_what_takes_no_history_says_so(tmp_path, capsys):
    arguments = ["train", *BRIEF, *SMALL_SIMULATION, "data.history=2"]
    assert "takes no history" in refusal(capsys, *arguments, "experiment=heavy_top", f"run_dir={tmp_path / 'a'}")
    scorer = "+scorers.benchmark={_target_:liegrad.training.nanodrone.benchmark_scores,_partial_:true}"
    assert "allows no history" in refusal(capsys, *arguments, scorer, f"run_dir={tmp_path / 'b'}")


def test_a_many_body_model_evaluates_and_predicts_the_bodies_of_a_file(tmp_path, capsys):
    train(run := tmp_path / "run", "experiment=many_body", *BRIEF, *SMALL_SIMULATION, "data.simulate.train_count=5")
    bodies = [motion(12, seed) for seed in range(3)]
    parts = {name: torch.stack([getattr(one, name) for one in bodies], 1) for name in State._fields}
    log = write(tmp_path / "log.csv", Trajectory(bodies[0].t, **parts, body_names=("a", "b", "c")))
    assert "body='*'" in refusal(capsys, "evaluate", run, log, "body=a")
    assert "model=many_body" in refusal(
        capsys,
        "train",
        f"data.path={log}",
        "data.read.body=*",
        "data.horizon=1",
        "data.val=0.3",
        "data.test=0",
        f"run_dir={tmp_path / 'b'}",
    )
    assert main(["evaluate", str(run), str(log), "body=*"]) == 0
    assert main(["predict", str(run), str(log), "body=[c,a]", "--horizon", "11", "-o", str(tmp_path / "out.csv")]) == 0
    first = State(**parts).map(lambda part: part[:1, [2, 0]])
    expected = liegrad.load(run).double()(first, bodies[0].t - bodies[0].t[0])
    (written,) = liegrad.data.inspect(tmp_path / "out.csv", body="*").trajectories
    assert written.body_names == ("c", "a")
    torch.testing.assert_close(written.position, expected.position[:, 0].detach(), rtol=0, atol=1e-6)
