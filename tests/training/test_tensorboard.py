"""What TensorBoard is given to show, and the figures."""

import math

import pytest
import torch
from tensorboard.plugins.hparams.metadata import parse_experiment_plugin_data

from liegrad import SO3
from liegrad.cli import main
from liegrad.data.windows import Batch, State
from liegrad.training.tasks.dynamics import plots
from tests.training.runs import TINY, curve, events, metrics


def test_the_loss_sorts_first_then_errors_with_their_baselines(recording):
    run = recording[1]
    tags = sorted(events(run).Tags()["scalars"])
    parts = sorted(State._fields)
    assert tags[:6] == ["1_loss/training", "1_loss/validation", *(f"2_error/{part}" for part in parts)]
    assert {f"diagnostics/{name}" for name in ("gradient_norm", "group_defect", "equivariance_error")} < set(tags)
    assert curve(run, "1_loss/validation") == curve(run, "val/loss")
    assert curve(run, "2_error/position") == curve(run, "val/error/position")
    held = pytest.approx(metrics(run)["val"]["baseline"]["position"])
    assert curve(run / "hold the first state", "2_error/position") == [(2, held), (4, held)]
    figures = {f"{split}/{name}" for split in ("val", "with_best/test") for name in ("rollouts", "paths")}
    assert figures | {"val/error_by_step"} < set(events(run).Tags()["images"])


def test_a_sweeps_runs_are_named_and_led_by_what_was_swept(tmp_path, no_figures):
    assert main(["train", "-m", *TINY, "optimizer.lr=0.1,0.01", "solver=choice(euler)", "run_dir=sweep"]) == 0
    assert main(["train", "resume=sweep/1", "epochs=3"]) == 0
    for job, rate, steps in ((0, 0.1, 4), (1, 0.01, 6)):
        named = tmp_path / "sweep" / str(job) / f"optimizer.lr={rate},solver=euler"
        assert len(curve(named, "train/loss")) == steps
        assert not list(named.parent.glob("events.*"))
        table = parse_experiment_plugin_data(events(named).PluginTagToContent("hparams")["_hparams_/experiment"])
        assert [column.name for column in table.hparam_infos if column.differs] == ["optimizer.lr", "solver"]
        assert (named / "hold the first state").exists() == (job == 0)


def spinning(t):
    axis = torch.tensor([0.6, 0.0, 0.8], dtype=t.dtype)
    path = torch.stack([t.cos(), t.sin(), t / 9], -1)
    return State(SO3().exp(t[:, None] * axis), axis.expand(len(t), 3), path, path)


def test_a_turn_is_drawn_without_jumps_however_long():
    t = torch.linspace(0, 5 * math.pi, 61, dtype=torch.float64)
    states = spinning(t).map(lambda part: part[:, None])
    drawn = plots.rollout_figure(states, Batch(states, t, None)).axes[2].lines
    assert drawn[2].get_ydata() == pytest.approx((0.8 * t).numpy())
    restarts = [(piece, spinning(piece)) for piece in t.split(25)]
    recorded, predicted = (
        line.get_ydata() for line in plots.prediction_figure([(t, spinning(t))], restarts).axes[2].lines[2::3]
    )
    assert predicted[predicted == predicted] == pytest.approx(recorded[:-1])


def test_paths_are_drawn_to_one_scale_for_every_body():
    t = torch.linspace(0, 6, 20)
    states = spinning(t).map(lambda part: torch.stack([part, 2 * part], 1)[:, None])
    (axes,) = plots.path_figure(states, Batch(states, t, None)).axes
    torch.testing.assert_close(torch.tensor(axes.lines[2].get_data_3d()[1]).float(), 2 * t.sin())
    spans = [high - low for low, high in (axes.get_xlim(), axes.get_ylim(), axes.get_zlim())]
    assert (axes.get_box_aspect() / spans).std() < 1e-9


@pytest.mark.parametrize("error", [0.0, 1e-6, 0.9])
def test_error_axes_keep_one_kind_of_scale(error):
    curves = {"error": [error / 2, error], "baseline": [0.5, 1.0], "constant_velocity": [0.1, 0.2]}
    scores = {f"{who}_by_step": dict.fromkeys(State._fields[:2], values) for who, values in curves.items()}
    figure = plots.horizon_figure(scores | {"horizon": 2})
    assert {axes.get_yscale() for axes in figure.axes} == {"log"}
    assert [line.get_label() for line in figure.axes[0].lines] == ["hold the first state", "constant velocity", "model"]


def test_a_wobble_shows_no_drift_of_heading():
    t = torch.linspace(0, 60, 400, dtype=torch.float64)
    states = spinning(t)._replace(rotation=SO3().exp(0.3 * torch.stack([t.cos() - 1, t.sin(), 0 * t], -1)))
    figure = plots.prediction_figure([(t, states)], [(t, states)])
    assert abs(figure.axes[2].lines[2].get_ydata()[:-1]).max() < 1e-9
