"""inspect, evaluate and predict, and the messages for mistakes."""

import json
import sys
from operator import itemgetter

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation

import liegrad
from liegrad.cli import main
from liegrad.data import read
from liegrad.data.windows import History, State
from tests.training.experiment_data import BRIEF, flight, nanobench
from tests.training.runs import TINY, refusal, train

pytestmark = pytest.mark.usefixtures("no_figures")


def command(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


@pytest.mark.parametrize("name", [[], ["train"], ["inspect"], ["evaluate"], ["predict"], ["export"]])
def test_every_command_has_help(name, capsys):
    with pytest.raises(SystemExit) as stop:
        main([*name, "--help"])
    assert stop.value.code == 0
    assert capsys.readouterr().out.startswith(" ".join(["usage: liegrad", *name]))


def test_inspect_takes_read_options(tmp_path, capsys):
    flight().rename(columns={"t": "tick"}).to_csv("log.csv", index=False)
    (tmp_path / "mine.yaml").write_text("read: {columns: {time: tick}}")
    command("inspect", "log.csv", "--config", "mine.yaml", "inputs=[u1,u3]")
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("tick", "u3", "100"))


def test_evaluate_repeats_the_test_scores_with_the_saved_columns(tmp_path, capsys):
    scores = train(tmp_path / "run", "experiment=nanobench", *nanobench(tmp_path))["test"]
    assert "hold the first state" in capsys.readouterr().out
    command("evaluate", "run", "test", "-o", "scores.json")
    again = json.loads((tmp_path / "scores.json").read_text())
    assert again["windows"] == scores["windows"] == 80 - 4
    assert again["error"] == pytest.approx(scores["error"], rel=1e-3, abs=1e-6)
    assert "--overwrite" in refusal(capsys, "evaluate", "run", "test", "-o", "scores.json")
    assert "needs inputs" in refusal(capsys, "predict", "run", "test", "-o", "next.csv", "--start", "end")
    assert "several recordings" in refusal(capsys, "predict", "run", "train", "-o", "all.tum")


def test_predict_covers_the_recording_with_open_loop_rollouts(recording, tmp_path):
    log, run = recording
    command("predict", run / "checkpoints" / "best.ckpt", log, "-o", "out/predicted.tum", "--horizon", 17)
    rows, (data,) = np.loadtxt("out/predicted.tum"), read(log)
    np.testing.assert_allclose(rows[:, 0], np.loadtxt(log)[data.warmup :, 0], rtol=0, atol=1e-8)
    model = liegrad.load(run).double().requires_grad_(False)
    for k in range(data.warmup, len(data) - 1, 17):
        t = data.t[k : k + 18]
        states, past = State(*(getattr(data, name) for name in State._fields)), slice(data.warmup, k)
        history = History(states.map(itemgetter(past)), data.t[past] - t[0])
        expected = model(states.map(itemgetter(k)), t - t[0], history=history)
        written = rows[k - data.warmup + 1 :][:17]
        np.testing.assert_allclose(written[:, 1:4], expected.position[1:], atol=1e-7)
        np.testing.assert_allclose(Rotation.from_quat(written[:, 4:]).as_matrix(), expected.rotation[1:], atol=1e-7)
    assert (tmp_path / "out" / "predicted.png").read_bytes().startswith(b"\x89PNG")


def test_predict_goes_past_the_end_and_overwrites_only_when_told(recording, capsys):
    log, run = recording
    arguments = ["predict", run, log, "-o", "next.csv", "--start", "end", "--horizon", 6]
    command(*arguments)
    (data,), (predicted,) = read(log), read("next.csv")
    assert len(predicted) == 7
    assert predicted.start_ns == data.stamps_ns[-1]
    torch.testing.assert_close(predicted.position[0], data.position[-1])
    assert "--overwrite" in refusal(capsys, *arguments)
    command(*arguments, "--overwrite")
    assert "is an input" in refusal(capsys, "predict", run, log, "-o", log, "--overwrite")
    assert "after the last sample" in refusal(capsys, "predict", run, log, "-o", "late.csv", "--start", 99)
    assert "must end in" in refusal(capsys, "predict", run, log, "-o", "plot.png")


def test_a_short_log_of_orientations_alone_just_works(recording, tmp_path, capsys):
    flight(samples=60)[["t", "qx", "qy", "qz", "qw"]].to_csv("attitude.csv", index=False)
    scores = train(tmp_path / "run", "data.path=attitude.csv", "epochs=1", "data.batches_per_epoch=2")
    assert set(scores["test"]["error"]) == {"rotation", "angular_velocity"}
    command("predict", "run", "attitude.csv", "-o", "predicted.csv")
    assert len(pd.read_csv("predicted.csv")) > 40
    command("evaluate", "run", recording[0])
    assert "has none" in refusal(capsys, "evaluate", recording[1], "attitude.csv")


def test_read_options_need_no_plus_or_quotes(tmp_path):
    flight(samples=200).to_csv("log.csv", index=False)
    options = ["data.read.inputs=[u1,u2]", "data.read.where=t < 1000.995"]
    assert (
        train(tmp_path / "run", *BRIEF, "data.path=log.csv", "data.history=2", *options)["test"]["windows"]
        == 15 - 4 - 2
    )
    assert liegrad.load("run").field.inputs == 2


def test_an_experiment_and_a_field_from_outside_the_checkout(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    (tmp_path / "own_field.py").write_text("from liegrad import MLPField\nclass Mine(MLPField): ...")
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    (tmp_path / "mine" / "experiment" / "own.yaml").write_text(
        "# @package _global_\ndefaults: [{override /data: tumbling}, {override /model: mlp}]\n"
        "model: {field: {_target_: own_field.Mine}}"
    )
    assert train(tmp_path / "run", "--config-dir", "mine", "experiment=own", *TINY)["name"] == "own"
    command("train", "resume=run", "epochs=3")
    assert type(liegrad.load("run").field).__name__ == "Mine"
    del sys.modules["own_field"]


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["experiment=nanobnch"], "nanobench"),
        (["experiment=nanobench"], "data.path="),
        (["data.path=absent.csv"], "absent.csv"),
        (["data.path=log.csv", "data.read.inputs=[thrust]"], "thrust"),
        (["experiment=nanobench", "data.path=log.csv"], "imu_gyro_x"),
        (["data.path=log.csv", "data.horizon=40"], "data.horizon"),
        (["data.path=log.csv", "data.val=0.9"], "fractions"),
        (["experiment=rigid_body", "data.path=log.csv"], "experiment=recording"),
        (["epoch=3"], "epoch"),
        ([*TINY, "epochs=many"], "epochs"),
        ([*TINY, "solver.method=rk5"], "rk5"),
        ([*TINY, "model.field.symmetry=yaw"], "yaw"),
        ([*TINY, "+model.field.width=3"], "width"),
        ([*TINY, "model.field._target_=nowhere.Field"], "nowhere"),
        ([*TINY, "+loss.weights.spin=1"], "spin"),
        ([*TINY, "+trainer.epochs=1"], "epochs"),
        ([*TINY, "optimizer.lr=fast"], "optimizer"),
        ([*TINY, "monitor=accuracy"], "error/rotation"),
        ([*TINY, "dtype=half"], "float64"),
        ([*TINY, "init_from=absent.ckpt"], "absent.ckpt"),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_a_mistake_is_one_short_message_and_leaves_no_run(overrides, cause, tmp_path, capsys):
    flight().to_csv("log.csv", index=False)
    message = refusal(capsys, "train", "run_dir=run", *overrides)
    assert cause in message
    assert len(message) < 700
    assert not (tmp_path / "run").exists()
