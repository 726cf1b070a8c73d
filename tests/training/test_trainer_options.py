"""Lightning's usual options in a run: each gives the right schedule, checkpoint and end, or one message."""

import argparse
import math
from types import SimpleNamespace

import pytest
import torch

import liegrad
from liegrad.cli import main
from liegrad.training import RolloutModule
from tests.training.runs import TINY, assert_same_weights, callback, curve, metrics, refusal, train, weights

pytestmark = pytest.mark.usefixtures("no_figures")

SIX = [*TINY, "epochs=3", "data.batches_per_epoch=6"]


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        (["+trainer.limit_train_batches=2"], 6),
        (["+trainer.limit_train_batches=0.5", "trainer.max_epochs=-1", "trainer.max_steps=9"], 9),
        (["+trainer.accumulate_grad_batches=4"], 6),
        (["+trainer.accumulate_grad_batches=10"], 3),
        (["+trainer.overfit_batches=2"], 6),
        (["+trainer.callbacks=[{_target_:tests.training.user_models.Accumulating}]"], 6 + 2 + 2),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_the_schedule_spans_the_steps_taken_and_each_is_logged_once(options, steps, tmp_path):
    assert (
        train(tmp_path, *SIX, "schedule.warmup=0", "schedule.final=0", "optimizer.lr=0.01", *options)["steps"] == steps
    )
    expected = [(k + 1, pytest.approx(0.01 * math.cos(math.pi * k / steps / 2) ** 2)) for k in range(steps)]
    assert curve(tmp_path, "train/learning_rate") == expected
    for tag in ("train/loss", "diagnostics/gradient_norm"):
        assert [step for step, _ in curve(tmp_path, tag)] == list(range(1, steps + 1))


def test_a_limit_on_batches_is_a_shorter_epoch(tmp_path):
    growing = [*SIX, "data.train_horizon=[1,4]"]
    train(tmp_path / "limited", *growing, "+trainer.limit_train_batches=2")
    train(tmp_path / "short", *growing, "data.batches_per_epoch=2")
    assert_same_weights(tmp_path / "limited", tmp_path / "short")


@pytest.mark.parametrize(
    ("options", "validations", "rate"),
    [
        (["+trainer.val_check_interval=4"], [4, 10, 16, 18], 0.3),
        (["+trainer.check_val_every_n_epoch=2"], [12, 18], 0.3),
        (["+trainer.check_val_every_n_epoch=5", "trainer.num_sanity_val_steps=2"], [18], 0.003),
    ],
    ids=["within epochs", "every other epoch", "never due"],
)
def test_the_best_is_the_lowest_of_all_validations_and_the_end_is_one(options, validations, rate, tmp_path):
    scores = train(tmp_path, *SIX, *options, "schedule=null", f"optimizer.lr={rate}")
    points = curve(tmp_path, "val/loss")
    assert [step for step, _ in points] == validations
    step, loss = min(points, key=lambda point: point[1])
    assert (scores["best_step"], scores["val"]["loss"]) == (step, pytest.approx(loss))


def test_without_validation_the_best_is_the_last(tmp_path):
    assert train(tmp_path, *TINY, "+trainer.limit_val_batches=0")["best_step"] == 4
    torch.testing.assert_close(weights(tmp_path, "best"), weights(tmp_path), rtol=0, atol=0)


def test_what_early_stopping_ended_stays_ended(tmp_path):
    stop = callback("EarlyStopping", monitor="train/loss", min_delta=100, patience=1)
    keep = callback("ModelCheckpoint", monitor="val/error/rotation", save_last="true")
    assert train(tmp_path, *TINY, "epochs=9", "test=false", stop, keep)["steps"] == 4
    assert train(tmp_path, f"resume={tmp_path}", "test=true")["steps"] == 4
    assert train(tmp_path, f"resume={tmp_path}", "epochs=4", "trainer.callbacks.EarlyStopping=null")["steps"] == 8
    assert liegrad.load(tmp_path / "checkpoints" / "callback-last.ckpt")


def test_a_time_limit_waits_for_the_accumulated_step(tmp_path):
    settings = [*SIX, "+trainer.accumulate_grad_batches=2"]
    train(tmp_path / "whole", *settings)
    limit = "+trainer.callbacks=[{_target_:tests.training.user_models.OutOfTime}]"
    assert train(tmp_path / "cut", *settings, limit)["steps"] == 1
    assert main(["train", "resume=cut", "trainer.callbacks=[]"]) == 0
    torch.testing.assert_close(weights(tmp_path / "cut"), weights(tmp_path / "whole"), rtol=0, atol=0)


def test_stochastic_weight_averaging_ends_in_the_checkpoint(tmp_path):
    keep = callback("ModelCheckpoint", save_top_k=-1, filename="'{epoch}'")
    swa = callback("StochasticWeightAveraging", swa_lrs=0.01, swa_epoch_start=2, annealing_epochs=1)
    scores = train(tmp_path, *TINY, "epochs=4", keep, swa)
    averaged = [weights(tmp_path, f"epoch={k}")["model.field.linear"] for k in range(3)]
    torch.testing.assert_close(weights(tmp_path)["model.field.linear"], sum(averaged) / 3)
    assert curve(tmp_path, "train/learning_rate")[-1][1] == pytest.approx(0.01)
    points = curve(tmp_path, "val/loss")
    assert [step for step, _ in points] == [2, 4, 6, 8, 8]
    assert scores["val"]["loss"] == pytest.approx(min(loss for _, loss in points))


def test_a_moving_average_is_what_is_chosen_scored_and_resumed(tmp_path):
    whole, halves, settings = tmp_path / "a", tmp_path / "b", [*SIX, callback("EMAWeightAveraging", decay=0.8)]
    scores = train(whole, *settings)
    assert scores["val"]["loss"] == pytest.approx(min(loss for _, loss in curve(whole, "val/loss")))
    assert scores["val"]["loss"] != pytest.approx(train(tmp_path / "plain", *SIX)["val"]["loss"])
    train(halves, *settings, "trainer.max_epochs=1")
    assert train(halves, f"resume={halves}", "trainer.max_epochs=3") == scores
    assert_same_weights(whole, halves)


@pytest.mark.parametrize(
    "options",
    [
        ["+trainer.precision=bf16-mixed", "trainer.gradient_clip_val=1.0"],
        ["+trainer.precision=64-true"],
        ["trainer.logger=true", callback("LearningRateMonitor"), callback("TQDMProgressBar")],
        ["+trainer.fast_dev_run=true"],
    ],
    ids=lambda options: options[0],
)
def test_other_options_train(options, tmp_path):
    scores = train(tmp_path, *TINY, *options)
    assert scores["val"]["loss"] < 2  # that of holding the first state
    assert scores["val"]["group_defect"] < 1e-5


@pytest.mark.parametrize(
    ("option", "fix"),
    [
        ("+trainer.precision=bf16-true", "bf16-mixed"),
        ("+trainer.strategy=ddp_spawn", "trainer=ddp"),
        ("+trainer.strategy=ddp_notebook", "trainer=ddp"),
        ("+trainer.enable_checkpointing=false", "needs its checkpoints"),
        ("+trainer.callbacks=[EarlyStopping]", "_target_"),
        ("+trainer.callbacks.stop={monitor:val/loss}", "_target_"),
        ("trainer.max_steps=1.5", "whole number"),
        (callback("EarlyStopping", monitor="val_loss"), "val/loss"),
    ],
)
def test_other_options_are_one_message(option, fix, capsys):
    assert fix in refusal(capsys, "train", *TINY, option)


def test_float64_on_apples_gpu_is_refused():
    module = RolloutModule(torch.nn.Linear(1, 1).double())
    module.trainer = SimpleNamespace(precision="32-true", strategy=SimpleNamespace(root_device=torch.device("mps")))
    with pytest.raises(ValueError, match="accelerator=cpu"):
        module.setup("fit")


def test_argparse_is_given_only_text_as_help(tmp_path, monkeypatch):
    """From Python 3.14 on, it formats each help as the argument is added."""
    helps, original = [], argparse.Action.__init__
    monkeypatch.setattr(argparse.Action, "__init__", lambda *a, **k: helps.append(k.get("help")) or original(*a, **k))
    train(tmp_path, *TINY)
    assert {type(text) for text in helps} - {type(None)} == {str}
    assert "add_argument" not in vars(argparse.ArgumentParser)
    assert metrics(tmp_path)["steps"] == 4
