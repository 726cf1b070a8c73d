"""Signals, and runs under SLURM's and torchrun's variables. The scontrol here is a script that notes its arguments."""

import os
import signal
import sys
from itertools import count
from pathlib import Path

import pytest
import torch

from liegrad.cli import main
from liegrad.training import RolloutModule
from liegrad.training.tasks.dynamics import fit
from tests.training.runs import TINY, USER, assert_same_run, callback, curve, metrics, refusal, train, user_model
from tests.training.user_models import Doubling

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.skipif(sys.platform == "win32", reason="POSIX")]

SETTINGS = [*TINY, *user_model("MatrixEuler", dropout=0.3), "epochs=3", "data.batches_per_epoch=5"]


@pytest.fixture(autouse=True)
def _interruptible():
    """A suite that is started in the background of a shell inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def stopped(arguments, owner, name, call, number=signal.SIGTERM):
    """The exit code of a command whose process gets a signal in the n-th call of one function."""
    original, calls = getattr(owner, name), count(1)

    def signalling(*args, **kwargs):
        if next(calls) == call:
            signal.raise_signal(number)
        return original(*args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, signalling)
        return main(["train", *arguments])


def saved_step(folder):
    return torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)["global_step"]


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """The variables of a job of one task. Returns the file of scontrol's calls."""
    script = tmp_path / "bin" / "scontrol"
    script.parent.mkdir()
    script.write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/calls"\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", f"{script.parent}{os.pathsep}{os.environ['PATH']}")
    for name, value in {"JOB_ID": "77", "JOB_NAME": "x", "NTASKS": "1", "PROCID": "0", "LOCALID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    return tmp_path / "calls"


@pytest.mark.parametrize(
    "options",
    [
        ["+trainer.accumulate_grad_batches=2", "trainer.log_every_n_steps=2"],
        ["+trainer.val_check_interval=2", "trainer.log_every_n_steps=3"],
        ["+trainer.val_check_interval=3", "+trainer.check_val_every_n_epoch=null", "trainer.max_steps=50"],
    ],
    ids=["accumulating", "validating within epochs", "validating across epochs"],
)
def test_a_run_stopped_again_and_again_ends_as_an_unbroken_one(options, tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    train(whole, *SETTINGS, *options)
    handlers = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
    command, steps = [*SETTINGS, *options, f"run_dir={broken}", f"resume={broken}"], [0]
    assert stopped(command, fit, "load_sets", 1) == 143
    for name, call in (("objective", 1), ("objective", 1), ("objective", 3), ("validation_step", 1)):
        assert stopped(command, RolloutModule, name, call) == 143
        steps.append(saved_step(broken))
        assert steps[-2] < steps[-1], "a stop keeps the steps since the last epoch"
    assert stopped(command, fit, "score", 1, signal.SIGINT) == 130
    assert not (broken / "metrics.json").exists()
    assert main(["train", *command]) == 0
    assert_same_run(whole, broken)
    assert [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)] == handlers


def test_a_stop_in_the_last_step_keeps_the_average_that_follows_it(tmp_path):
    settings = [*TINY, "epochs=3", callback("StochasticWeightAveraging", swa_lrs=0.01, swa_epoch_start=2)]
    train(tmp_path / "whole", *settings)
    assert stopped([*settings, "run_dir=broken"], RolloutModule, "objective", 6) == 143
    assert main(["train", "resume=broken"]) == 0
    assert_same_run(tmp_path / "whole", tmp_path / "broken")


def test_another_task_stops_resumes_and_sweeps(tmp_path):
    task = [f"task._target_={USER}.doubling", "epochs=4", "optimizer.lr=0.3", "trainer.log_every_n_steps=1"]
    assert train(tmp_path / "whole", *task)["val"]["loss"] < curve(tmp_path / "whole", "train/loss")[0][1] / 10
    assert stopped([*task, "run_dir=broken"], Doubling, "objective", 7, signal.SIGINT) == 130
    assert saved_step(tmp_path / "broken") == 7
    assert main(["train", "resume=broken"]) == 0
    assert_same_run(tmp_path / "whole", tmp_path / "broken")
    assert stopped(["-m", *task, "seed=0,1,2", "run_dir=sweep"], Doubling, "objective", 25) == 143
    assert metrics(tmp_path / "sweep" / "0") == metrics(tmp_path / "whole")
    assert not (tmp_path / "sweep" / "2").exists()


@pytest.mark.parametrize("folder", [[], ["run_dir=given"]], ids=["default folder", "given folder"])
def test_a_requeued_job_finds_its_own_run(folder, slurm, tmp_path, monkeypatch):
    train(tmp_path / "whole", *SETTINGS)
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "70")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    assert stopped([*SETTINGS, *folder], RolloutModule, "objective", 3, signal.SIGUSR1) == 128 + signal.SIGUSR1
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert stopped([*SETTINGS, *folder], fit, "score", 1, signal.SIGUSR1) == 128 + signal.SIGUSR1
    assert stopped([*SETTINGS, *folder], fit, "score", 1) == 143
    assert slurm.read_text() == "requeue 70_3\n" * 2
    assert main(["train", *SETTINGS, *folder]) == 0
    (run,) = [tmp_path / "given"] if folder else tmp_path.glob("runs/*/*")
    assert_same_run(tmp_path / "whole", run)


def test_a_requeued_job_takes_no_other_run_or_checkpoint(slurm, tmp_path, monkeypatch, capsys):
    train(tmp_path / "other", *TINY, "seed=1")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "holds a run already" in refusal(capsys, "train", f"run_dir={tmp_path / 'other'}", *TINY)
    Path("mine").mkdir()
    Path("mine/hpc_ckpt_1.ckpt").write_bytes(Path("other/checkpoints/last.ckpt").read_bytes())
    assert train(tmp_path / "mine", *TINY) == train(tmp_path / "fresh", *TINY)
    assert Path("mine/checkpoints/hpc_ckpt_1.ckpt").exists()


def test_a_failed_requeue_is_reported(slurm, tmp_path, capsys):
    (tmp_path / "bin" / "scontrol").write_text("#!/bin/sh\nexit 1\n")
    assert stopped([*TINY, "run_dir=run"], RolloutModule, "objective", 1, signal.SIGUSR1) == 128 + signal.SIGUSR1
    assert "submit it by hand" in capsys.readouterr().err


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "4", "SLURM_PROCID": "3", "SLURM_LOCALID": "1", "SLURM_JOB_ID": "5"},
        {"RANK": "1", "LOCAL_RANK": "1", "WORLD_SIZE": "2", "TORCHELASTIC_RUN_ID": "x"},
    ],
    ids=["srun", "torchrun"],
)
def test_a_run_of_one_process_is_whole_at_any_rank(variables, tmp_path, monkeypatch):
    from lightning.pytorch.utilities import rank_zero_only

    expected = train(tmp_path / "plain", *TINY)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning finds it when it is imported under these
    logger = "trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:csv}"
    assert train(tmp_path / "ranked", *TINY, logger) == expected
    assert "val/loss" in next(Path("csv").rglob("metrics.csv")).read_text()
