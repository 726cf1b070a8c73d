"""Constants from the command line, sensors at their own rates, the check of the step, and the figures of a run."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread
from scipy.spatial.transform import Rotation
from torch import nn

import liegrad
from liegrad import SO3, data
from liegrad.cli import main
from liegrad.data.windows import State, Windows
from liegrad.identify import Constant
from liegrad.models import FieldModel
from liegrad.training.tasks.dynamics.scores import score
from liegrad.training.tasks.dynamics.step_check import check_step
from tests.training.runs import events, refusal, train

GAIN, DRAG, GAP = 8.0, 3.0, slice(100, 130)
OWN = {"inputs": ["u"], "own_rates": True}


class Wheel(nn.Module):
    """It turns about z, driven by u against a drag."""

    def __init__(self, group, inputs=1, gain=3.0, drag=1.0, network=False):
        super().__init__()
        self.gain, self.drag = Constant(gain, unit="1/s²"), Constant(drag, unit="1/s", lower=0)
        self.network = nn.Linear(3, 3) if network else None

    def forward(self, t, g, u):
        rest = 0 if self.network is None else 1e-3 * self.network(g[1])
        return torch.cat([g[1], self.gain() * u * u.new_tensor([0, 0, 1]) - self.drag() * g[1] + rest], -1)


class Dragged(nn.Module):
    def __init__(self, group, inputs=0, fitted=True):
        super().__init__()
        self.drag = Constant(0.5, unit="1/s").requires_grad_(fitted)

    def forward(self, t, g):
        return torch.cat([g[1], -self.drag() * g[1]], -1)


def wheel_log(folder, noise=0.0, seconds=4, rates=True, one_file=False):
    """Poses at 120 Hz with a gap, under an input that changes at 200 Hz. The motion is the closed form."""
    random = np.random.default_rng(0)
    changes, t = np.arange(200 * seconds) / 200, 0.001 + np.arange(120 * seconds) / 120
    u = random.normal(size=len(changes)) + np.sin(3 * changes)
    age, steps = np.maximum(t[:, None] - changes, 0), GAIN / DRAG * np.diff(u, prepend=0)
    rate, angle = -np.expm1(-DRAG * age) @ steps, (age + np.expm1(-DRAG * age) / DRAG) @ steps
    turn = Rotation.from_rotvec(np.outer(angle, [0, 0, 1])) * Rotation.from_rotvec(random.normal(0, noise, (len(t), 3)))
    poses = pd.DataFrame(turn.as_quat(), columns=["qx", "qy", "qz", "qw"]).assign(t=t)
    if rates:
        poses[["wx", "wy", "wz"]] = np.outer(rate, [0, 0, 1]) + random.normal(0, 10 * noise, (len(t), 3))
    poses, motor = poses.drop(poses.index[GAP]), pd.DataFrame({"t": changes, "u": u})
    folder.mkdir(exist_ok=True)
    if one_file:
        pd.concat([poses, motor]).sort_values("t").to_csv(folder / "wheel.csv", index=False)
    else:
        poses.to_csv(folder / "wheel_pose.csv", index=False)
        motor.to_csv(folder / "wheel_motor.csv", index=False)
    return folder


def true_model(**solver):
    return FieldModel(lambda group: Wheel(group, gain=GAIN, drag=DRAG), False, solver).double()


def command(folder, *more):
    return [f"data.path={folder}", "data.read.inputs=[u]", f"model.field._target_={__name__}.Wheel", *more]


pytestmark = pytest.mark.filterwarnings("ignore::liegrad.data.DataWarning")


@pytest.mark.parametrize("one_file", [False, True])
def test_every_input_drives_the_solve_and_a_gap_is_masked(tmp_path, one_file):
    pieces = data.read(wheel_log(tmp_path / "log", one_file=one_file), **OWN)
    assert [piece.follows_gap for piece in pieces] == [False, True] and len(pieces[0].all_inputs.values) == 800
    windows = Windows(pieces, 40, torch.float64)
    assert len(windows) == 480 - 40 - 30  # each recorded pose that has 40 steps after it
    scores = score(true_model(), windows)
    assert max(scores["error_by_step"]["rotation"]) < 1e-7
    recorded = np.delete(np.arange(480), GAP)
    starts = recorded[recorded < 440]
    assert scores["missing_targets"] == pytest.approx(1 - np.isin(starts[:, None] + np.arange(1, 41), recorded).mean())
    rates = dict(zip(recorded, torch.cat([piece.angular_velocity for piece in pieces]), strict=True))
    held = [float((rates[k + 40] - rates[k]).norm()) for k in starts if k + 40 in rates]
    assert scores["baseline"]["angular_velocity"] == pytest.approx(np.mean(held))
    thinned = Windows(data.read(tmp_path / "log", inputs=["u"]), 40, torch.float64)
    assert score(true_model(), thinned)["error"]["rotation"] > 1e-3


def test_only_a_gap_in_the_poses_alone_is_bridged(tmp_path):
    folder = wheel_log(tmp_path / "log")
    assert [x.follows_gap for x in data.read(folder, **OWN, where="t < 2 or t > 2.2")] == [False, True, False]
    motor = pd.read_csv(folder / "wheel_motor.csv")
    motor[(motor.t < 0.85) | (motor.t > 1)].to_csv(folder / "wheel_motor.csv", index=False)
    assert [x.follows_gap for x in data.read(folder, **OWN)] == [False, False]


def test_inputs_stay_with_their_recording_and_their_stretch_of_time(tmp_path):
    t = np.tile(np.arange(20) / 100, 3)
    table = {"trial": [1] * 40 + [2] * 20, "t": t, "qx": 0, "qy": 0, "qz": np.sin(t), "qw": np.cos(t), "u": range(60)}
    pd.DataFrame(table).to_csv(tmp_path / "log.csv", index=False)
    pieces = data.read(tmp_path / "log.csv", **OWN, scale={"inputs": 2})
    assert [x.all_inputs.values.flatten().tolist() for x in pieces] == (2 * np.arange(60).reshape(3, 20)).tolist()


def test_tiles_hold_each_recorded_pose_once(tmp_path):
    pieces = data.read(wheel_log(tmp_path / "log"), **OWN)
    batch, counts = Windows(pieces, 1, torch.float64).tiles(64)
    assert counts == [batch.size]
    seen = batch.states.rotation.transpose(0, 1)[batch.observed.rotation.T]
    assert torch.equal(seen, torch.cat([piece.rotation for piece in pieces]))


def test_the_table_reaches_the_terminal_the_metrics_tensorboard_and_the_checkpoint(tmp_path, capsys):
    log, run = wheel_log(tmp_path / "log", 1e-3, 8, rates=False), tmp_path / "run"
    metrics = train(run, "experiment=identify", *command(log))
    printed = capsys.readouterr()
    assert "standard error" in printed.out and "1/s²" in printed.out and "warning: The" not in printed.err
    for name, truth in (("gain", GAIN), ("drag", DRAG)):
        found = metrics["constants"][name]
        assert abs(found["value"] - truth) < 4 * found["error"] < 0.03 * truth
        assert getattr(liegrad.load(run).field, name)().item() == found["value"]
        assert events(run).Scalars(f"constants/{name}")[0].value == pytest.approx(found["value"])
    assert metrics["constants"]["drag"]["unit"] == "1/s" and metrics["identification"]["warnings"] == []
    assert metrics["step_check"]["moved"] == [] and "constants/text_summary" in events(run).Tags()["tensors"]
    assert imread(run / "figures" / "test_rollouts.png").std() > 0.05
    for start in ([], ["--start", "2"]):
        assert main(["predict", str(run), str(log), "-o", "out.csv", "--overwrite", *start]) == 0


def test_predictions_follow_the_inputs_between_the_poses(tmp_path, no_figures):
    log, run = wheel_log(tmp_path / "log"), tmp_path / "run"
    train(run, "experiment=identify", *command(log))
    assert main(["predict", str(run), str(log), "-o", "out.csv", "--start", "2"]) == 0
    (predicted,), recorded = data.read("out.csv"), data.read(log)[1]
    row = int((recorded.stamps_ns - predicted.start_ns).abs().argmin())
    assert SO3().distance(predicted.rotation, recorded.rotation[row : row + len(predicted)]).max() < 1e-6


def test_a_long_step_is_reported_and_a_network_is_trained_first(tmp_path, capsys, no_figures):
    brief = ["model=field", "solver=euler", "epochs=1", "data.batches_per_epoch=2", "+model.field.network=true"]
    log = wheel_log(tmp_path / "log", 1e-5)
    metrics = train(tmp_path / "run", *command(log, *brief, "data.read.own_rates=true"))
    warned = capsys.readouterr().err
    assert "depends on the solver's step" in warned and "Half the solver's step moves" in warned
    assert metrics["steps"] == 2 and metrics["step_check"]["moved"]
    assert metrics["constants"]["gain"]["value"] == pytest.approx(GAIN, rel=0.05)


class OwnLoop(nn.Module):
    def forward(self, first, t, inputs):
        return true_model(method="euler")(first, t, inputs)


class FixedLength(nn.Module):
    def forward(self, first, t, inputs):
        return State(*(part.expand(41, *part.shape) for part in first[:2]))


def test_the_check_halves_the_step_of_any_model(tmp_path):
    log = wheel_log(tmp_path / "log")
    windows = Windows(data.read(log, **OWN), 40, torch.float64)
    found = check_step(OwnLoop(), windows)  # Euler's error is of first order
    assert found["error_at_half_step"]["rotation"] == pytest.approx(found["error"]["rotation"] / 2, rel=0.02)
    model = true_model(method="euler", step_size=0.001)
    assert check_step(model, windows)["moved"] and model.solver == {"method": "euler", "step_size": 0.001}
    assert not check_step(true_model(method="dopri5"), Windows(data.read(log, **OWN), 4, torch.float64))["moved"]
    assert "failed" in check_step(FixedLength(), Windows(data.read(log, inputs=["u"]), 40, torch.float64))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ([f"model.field._target_={__name__}.Dragged", "+model.field.fitted=false"], "no constant to identify"),
        (["identify.horizons=7"], "identify.horizons must be"),
        (["data.input_jitter=1"], "does not go with own_rates"),
    ],
)
def test_mistakes_are_named(tmp_path, capsys, more, message):
    assert message in refusal(capsys, "train", "experiment=identify", *command(wheel_log(tmp_path / "log"), *more))
