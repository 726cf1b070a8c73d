"""A rollout that diverges is counted, reported and scored as a failure, and the others are what they would be alone."""

import json
import math
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

import liegrad
from liegrad import SO3
from liegrad.cli import main
from liegrad.data import Trajectory
from liegrad.data.windows import State, Windows
from liegrad.models import FieldModel
from liegrad.training import GeodesicLoss, RolloutModule, WindowDataModule
from liegrad.training.tasks.dynamics import plots
from liegrad.training.tasks.dynamics.dashboard import probe
from liegrad.training.tasks.dynamics.scores import roll_out, rollouts_of, score, table
from tests.training.runs import refusal, train

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
SLOW, FAST = 0.5, 40.0  # rad/s


class Runaway(nn.Module):
    """dω/dt = k |ω|² ω, which blows up after 1 / (2 k |ω|²) seconds."""

    def __init__(self, group=None, inputs=0):
        super().__init__()
        self.k = nn.Parameter(torch.tensor(0.1))

    def forward(self, t, g):
        return torch.cat([g[1], self.k * g[1].square().sum(-1, keepdim=True) * g[1]], -1)


class Unchecked(Runaway):
    """No solver here raises an error: a fast window is just ``size``."""

    def __init__(self, size):
        super().__init__()
        self.size = size

    def forward(self, first, t, inputs):
        spin = first.angular_velocity
        gain = torch.where(spin.norm(dim=-1, keepdim=True) > 10, self.size, 1.0) * self.k
        turn = t.reshape(len(t), -1, 1) * spin
        return State(first.rotation @ SO3().exp(turn), spin + gain * turn)


def turns(model, windows):
    return {"turn": float(roll_out(model, next(windows.batches())).rotation.sum())}


def spinning(*speeds, uneven=False):
    """A window of four steps for each speed, which grows by 0.25 rad/s along it."""
    t = torch.linspace(0, 0.2, 5, dtype=torch.float64) ** (1.1 if uneven else 1)
    spins = [(speed + torch.linspace(0, 0.25, 5, dtype=t.dtype))[:, None] * t.new_tensor([0, 0, 1]) for speed in speeds]
    return [Trajectory(t, SO3().exp(t[:, None] * spin), angular_velocity=spin) for spin in spins]


def solved(**solver):
    return FieldModel(Runaway, positions=False, solver={"backend": "eager", **solver})


MODELS = {
    "rk4": solved,
    "dopri5": partial(solved, method="dopri5", max_steps=12, rtol=1e-3),
    "nan": partial(Unchecked, math.nan),
    "huge": partial(Unchecked, 1e30),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_failure_is_in_the_mean_with_its_documented_error(name):
    model, speeds = MODELS[name]().double(), [SLOW, FAST, 1.0, 0.1, FAST + 1]
    sound = score(model, Windows(spinning(SLOW, 1.0, 0.1), 4, torch.float64))
    with pytest.warns(UserWarning, match="2 of 5 scored rollouts diverged"):
        scores = score(model, Windows(spinning(*speeds), 4, torch.float64))
    assert (sound["diverged"], scores["diverged"], scores["windows"]) == (0, 2, 5)
    for part, failure in {"rotation": math.pi, "angular_velocity": 10 * 0.25}.items():
        assert scores["error"][part] == pytest.approx((3 * sound["error"][part] + 2 * failure) / 5, rel=1e-4)
    assert "2 of 5 rollouts DIVERGED" in table("Test", scores) and "DIVERGED" not in table("Test", sound)
    json.dumps(scores, allow_nan=False)


def test_each_window_keeps_its_own_times():
    model, batch = solved().double(), next(Windows(spinning(SLOW, FAST, 1.0, uneven=True), 3, torch.float64).batches())
    rollouts = rollouts_of(model, batch)
    assert batch.t.ndim == 2 and rollouts.diverged.tolist() == [False, False, True, True, False, False]
    alone = model(batch.first.map(lambda part: part[5]), batch.t[:, 5])
    torch.testing.assert_close(rollouts.states.map(lambda part: part[:, 5]), alone)


def fit(model, speeds, steps=1, batch_size=None):
    data = WindowDataModule({"train": spinning(*speeds)}, 4, batch_size=batch_size, dtype=torch.float64)
    module = RolloutModule(model.double(), GeodesicLoss(relative=False), partial(torch.optim.SGD, lr=0.01))
    Trainer(max_steps=steps, accelerator="cpu", limit_val_batches=0, **QUIET).fit(module, data)
    return module


@pytest.mark.parametrize("name", ["rk4", "nan", "huge"])
def test_the_gradient_is_that_of_the_windows_that_did_not_diverge(name):
    model, batch = MODELS[name]().double(), next(Windows(spinning(SLOW, 2.0), 4, torch.float64).batches())
    (k,) = model.parameters()
    (slope,) = torch.autograd.grad(GeodesicLoss(relative=False)(roll_out(model, batch), batch.states), k)
    expected = k.item() - 0.01 * slope.item() * 2 / 3
    with pytest.warns(UserWarning, match="training rollout diverged"):
        assert fit(model, [SLOW, FAST, 2.0]).diverged == 1
    assert slope != 0 and k.item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore:A training rollout")
def test_a_batch_of_one_may_diverge_but_not_every_batch():
    assert fit(solved(), [SLOW, FAST], steps=4, batch_size=1).diverged == 2
    with pytest.raises(FloatingPointError, match=r"last 5 rollouts diverged\. The state"):
        fit(solved(), [FAST], steps=9)


@pytest.mark.filterwarnings("ignore:.*rollouts diverged")
def test_scores_and_figures_stand_when_every_rollout_diverges():
    windows, model = Windows(spinning(FAST, FAST), 4), solved()
    scores = score(model, windows)
    assert (scores["diverged"], scores["equivariance_error"]) == (2, None)
    assert len(plots.rollout_figure(*probe(model, windows)).axes) == 4


@pytest.mark.usefixtures("no_figures")
def test_every_command_goes_on_and_says_so(capsys):
    t = torch.arange(60, dtype=torch.float64) / 20
    spin = torch.where((torch.arange(60) % 28 == 24)[:, None], FAST, SLOW) * t.new_tensor([0, 0, 1])
    liegrad.data.write("log.csv", [Trajectory(t, SO3().exp(SLOW * t[:, None] * spin.sign()), angular_velocity=spin)])
    command = ["data.path=log.csv", "model=field", f"model.field._target_={__name__}.Runaway", "solver.backend=eager"]
    command += ["data.horizon=4", "data.batch_size=null", "data.batches_per_epoch=1", "epochs=2", "solver=rk4"]
    scorer = f"+scorers.own={{_target_:{__name__}.turns,_partial_:true}}"
    metrics = train(Path("run"), *command, scorer, "trainer.max_epochs=1")
    assert (metrics["diverged_in_training"], metrics["test"]["diverged"], metrics["val"]["diverged"]) == (1, 1, 0)
    assert "failed" in metrics["test"]["own"] and "turn" in metrics["val"]["own"]
    assert "1 of 5 rollouts DIVERGED" in capsys.readouterr().out
    assert train(Path("run"), "resume=run", "trainer.max_epochs=2")["diverged_in_training"] == 2

    assert main(["evaluate", "run", "log.csv"]) == 0
    assert "2 of 56 rollouts DIVERGED" in capsys.readouterr().out
    assert main(["predict", "run", "log.csv", "-o", "predicted.csv"]) == 0
    assert "8 more states are missing" in capsys.readouterr().out
    assert len(pd.read_csv("predicted.csv").dropna()) == 52
    assert "lower step_size" in refusal(capsys, "predict", "run", "log.csv", "-o", "one.csv", "--start", "1.2")
