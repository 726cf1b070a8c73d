"""The run folder, resuming, seeds and failures."""

import json
import subprocess
import sys

import pytest
import torch
from filelock import FileLock

import liegrad
from liegrad.cli import main
from liegrad.training.run import write_atomically
from tests.training.experiment_data import nanobench
from tests.training.runs import (
    ROOT,
    TINY,
    USER,
    assert_same_weights,
    curve,
    events,
    metrics,
    refusal,
    train,
    user_model,
    weights,
)

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.parametrize("model", [[], user_model("MatrixEuler", dropout=0.3)], ids=["fused", "dropout"])
def test_two_and_two_epochs_are_four(model, tmp_path):
    whole, halves = tmp_path / "whole", tmp_path / "halves"
    settings = [*TINY, *model, "epochs=4", "data.train_horizon=[1,4]"]
    train(whole, *settings)
    assert train(halves, *settings, "trainer.max_epochs=2")["steps"] == 4
    assert main(["train", f"resume={halves}", "trainer.max_epochs=4"]) == 0
    assert_same_weights(whole, halves)
    assert metrics(whole) == metrics(halves)
    assert [step for step, _ in curve(halves, "train/loss")] == list(range(1, 9))
    for tag in ("train/loss", "train/learning_rate", "val/loss"):
        assert curve(halves, tag) == curve(whole, tag)


def test_a_run_that_a_limit_stopped_within_epochs_resumes(tmp_path):
    whole, cut, settings = tmp_path / "whole", tmp_path / "cut", [*TINY, "epochs=3", "data.batches_per_epoch=3"]
    train(whole, *settings)
    assert train(cut, *settings, "trainer.max_steps=2")["steps"] == 2
    for limit, steps in ((2, 2), (3, 3), (7, 7), (100, 9)):
        assert train(cut, f"resume={cut}", f"trainer.max_steps={limit}")["steps"] == steps
    torch.testing.assert_close(weights(whole), weights(cut), rtol=0, atol=0)
    assert curve(cut, "train/loss") == curve(whole, "train/loss")
    assert set(curve(whole, "val/loss")) < set(curve(cut, "val/loss"))


def test_a_resumed_run_takes_a_new_rate_at_once(tmp_path):
    train(tmp_path, *TINY, "schedule=null", "optimizer.lr=0.5e-2")
    train(tmp_path, f"resume={tmp_path}", "epochs=3", "optimizer.lr=0.25e-2")
    assert [rate for _, rate in curve(tmp_path, "train/learning_rate")] == pytest.approx([5e-3] * 4 + [2.5e-3] * 2)


# The process forks before each attempt, so the imports are paid for once. An attempt kills itself at its n-th call of
# one function: in start-up, within a step, between the two checkpoints, within a write, and while scoring.
KILLS = """
import os, signal, sys
import torch
import liegrad.training.tasks.dynamics.fit, liegrad.cli.launch
from liegrad.cli import main

liegrad.training.tasks.dynamics.dashboard.log_figures = lambda *args: None
folder, settings = sys.argv[1], sys.argv[2:]

def attempt(arguments, owner=None, name=None, count=None):
    if (child := os.fork()) == 0:
        if owner is not None:
            original, calls = getattr(owner, name), []
            def dying(*args, **kwargs):
                calls.append(None)
                if len(calls) == count:
                    os.kill(os.getpid(), signal.SIGKILL)
                return original(*args, **kwargs)
            setattr(owner, name, dying)
        os._exit(main(["train", *arguments]))
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == (0 if owner is None else -signal.SIGKILL), name

resume = [f"resume={folder}"]
attempt([f"run_dir={folder}", *settings], liegrad.training.tasks.dynamics.fit, "load_sets", 1)
attempt(resume, torch.Tensor, "backward", 4)
attempt(resume, torch, "save", 2)
attempt(resume, os, "fsync", 5)
attempt(resume, liegrad.training.tasks.dynamics.fit, "score", 1)
attempt(resume)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and needs SIGKILL")
def test_a_run_killed_five_times_ends_as_an_unbroken_one(tmp_path):
    whole, killed, settings = tmp_path / "whole", tmp_path / "killed", [*TINY, "epochs=5"]
    train(whole, *settings)
    subprocess.run([sys.executable, "-c", KILLS, killed, *settings], check=True, cwd=ROOT, timeout=300)
    assert_same_weights(whole, killed)
    assert metrics(killed) == metrics(whole)
    assert curve(killed, "train/loss") == curve(whole, "train/loss")


def test_seeds_reproduce_and_differ(tmp_path):
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        torch.manual_seed(ord(name))
        train(tmp_path / name, *TINY, f"seed={seed}")
    assert_same_weights(tmp_path / "a", tmp_path / "b")
    assert metrics(tmp_path / "a")["val"]["loss"] != metrics(tmp_path / "c")["val"]["loss"]


def test_the_best_checkpoint_is_chosen_on_validation_and_scored(tmp_path):
    scores = train(tmp_path, *TINY, "epochs=6", "optimizer.lr=0.3", "schedule=null", "monitor=error/rotation")
    step, value = min(curve(tmp_path, "val/error/rotation"), key=lambda point: point[1])
    assert scores["best_step"] == step < scores["steps"]
    assert scores["val"]["error"]["rotation"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("where", "cause"), [("value", "predicted angular_velocity is not finite"), ("gradient", "gradient")]
)
def test_a_loss_that_is_not_finite_stops_the_run(where, cause, tmp_path, capsys):
    message = refusal(capsys, "train", f"run_dir={tmp_path}", *TINY, *user_model("Doomed", where=where))
    assert cause in message
    assert "last.ckpt" in message
    assert all(value.isfinite().all() for value in weights(tmp_path).values())
    assert torch.load(tmp_path / "checkpoints" / "last.ckpt", weights_only=True)["global_step"] == 2


def test_a_blown_up_solve_stops_the_run(tmp_path, capsys):
    message = refusal(capsys, "train", f"run_dir={tmp_path}", *TINY, "optimizer.lr=1e9")
    assert "Training stopped at step" in message
    assert "optimizer.lr" in message


def test_a_printed_checkpoint_path_works_unquoted(tmp_path, capsys):
    folder = tmp_path / "lr=0.1, try (2) é"
    first = train(folder, *TINY)
    printed = capsys.readouterr().out.partition("Best checkpoint: ")[2].splitlines()[0]
    again = train(tmp_path / "again", *TINY, f"init_from={printed}", "optimizer.lr=0", "seed=5")
    assert again["test"]["error"] == first["test"]["error"]
    assert main(["train", f"resume={printed}", "epochs=3"]) == 0
    assert metrics(folder)["steps"] == 6


def test_one_command_starts_a_run_and_restarts_it(tmp_path):
    command = [*TINY, "experiment=rigid_body", "solver=heun", "+trainer.min_epochs=1", f"resume={tmp_path}"]
    assert train(tmp_path, *command) == train(tmp_path, *command)


def test_so_does_one_whose_history_chooses_the_experiment(tmp_path):
    command = ["experiment=nanobench", *nanobench(tmp_path), "data.history=3", "solver.backend=eager", "resume=run"]
    assert train(tmp_path / "run", *command) == train(tmp_path / "run", *command)


def test_a_run_is_never_overwritten_or_changed(recording, tmp_path, capsys):
    run = recording[1]
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file() and path.name != ".lock"}
    assert f"resume={run}" in refusal(capsys, "train", f"run_dir={run}")
    assert "keeps seed=0" in refusal(capsys, "train", f"resume={run}", "seed=1")
    assert "keeps its model" in refusal(capsys, "train", f"resume={run}", "model=mlp")
    assert "stays in its folder" in refusal(capsys, "train", f"resume={run}", "run_dir=elsewhere")
    assert "does not exist" in refusal(capsys, "train", f"resume={run}", "data.path=moved.txt")
    with FileLock(run / ".lock"):
        assert "Another process" in refusal(capsys, "train", f"resume={run}")
    assert {path: path.read_bytes() for path in before} == before
    assert "no run to resume" in refusal(capsys, "train", "resume=nowhere")
    (tmp_path / "config.yaml").write_text("mine: 1")
    assert "not overwritten" in refusal(capsys, "train", "run_dir=.")


def test_a_later_run_format_is_refused(tmp_path, capsys):
    (tmp_path / "run.json").write_text(json.dumps({"format": 99}))
    assert "format 99" in refusal(capsys, "train", f"resume={tmp_path}")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write(file):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "file").write_text("whole")
    with pytest.raises(OSError, match="disk full"):
        write_atomically(tmp_path / "file", write)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


def test_a_sweep_makes_a_run_for_each_job(tmp_path, capsys):
    command = ["train", "--multirun", "seed=0,1", *TINY, "run_dir=sweep"]
    assert main(command) == 0
    assert [metrics(tmp_path / "sweep" / job)["seed"] for job in "01"] == [0, 1]
    assert "not overwritten" in refusal(capsys, *command)
    assert main(["train", "resume=sweep/1", "epochs=3"]) == 0


def test_scorers_and_training_without_the_test_set(tmp_path):
    scores = train(tmp_path, *TINY, "test=false", f"+scorers.mine={{_target_:{USER}.count_windows,_partial_:true}}")
    assert "test" not in scores
    assert scores["val"]["mine"] == {"windows": 5 * (9 - 4)}
    assert "with_best/val/mine/picture" in events(tmp_path).Tags()["images"]
    assert main(["train", f"resume={tmp_path}", "test=true"]) == 0
    assert metrics(tmp_path)["val"] == scores["val"]
    assert "test" in metrics(tmp_path)


def test_an_experiment_may_name_its_own_task(tmp_path):
    assert train(tmp_path, f"task._target_={USER}.halve", "+task.start=8")["cost"] == 2
    assert curve(tmp_path, "cost") == [(0, 8), (1, 4), (2, 2)]
    assert (tmp_path / "config.yaml").exists()


def test_a_compiled_model_saves_plain_weights(tmp_path):
    train(tmp_path, *TINY, *user_model("MatrixEuler", compiled="true"), "trainer.max_epochs=1")
    assert main(["train", f"resume={tmp_path}", "trainer.max_epochs=2"]) == 0
    checkpoint = torch.load(tmp_path / "checkpoints" / "last.ckpt", weights_only=True)
    checkpoint["liegrad"]["config"]["model"]["compiled"] = False
    torch.save(checkpoint, tmp_path / "plain.ckpt")
    model = liegrad.load(tmp_path / "plain.ckpt", trust=USER)
    assert type(model.network) is torch.nn.Sequential
    assert torch.equal(model.network[0].weight, checkpoint["state_dict"]["model.network.0.weight"])
