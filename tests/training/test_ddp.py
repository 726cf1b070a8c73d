"""Two processes on loopback against one."""

import os
import subprocess
import sys

import pytest
import torch
from omegaconf import OmegaConf

from tests.training.runs import OWN_CONFIGS, ROOT, TINY, USER, curve, metrics, train, weights


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_two_processes_stop_together_and_resume_to_the_gradients_and_scores_of_one(tmp_path, no_figures):
    settings = [*OWN_CONFIGS, "experiment=pair", *TINY, "data.batch_size=5", "data.horizon=8"]
    settings += ["data.train_horizon=3", "schedule=null"]
    one = tmp_path / "one"
    train(one, *settings)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, ROOT / "train.py"]
    signal = f"+trainer.callbacks=[{{_target_:{USER}.SignalInSecondProcess}}]"
    options = {"env": environment, "timeout": 600, "capture_output": True, "text": True}
    stopped = subprocess.run([*command, *settings, "trainer=ddp", signal], **options)  # until both have let go
    assert stopped.returncode == 143, stopped.stderr
    assert "Traceback" not in stopped.stderr

    (two,) = (tmp_path / "runs" / "pair").iterdir()
    assert not (two / "metrics.json").exists()
    assert torch.load(two / "checkpoints" / "last.ckpt", weights_only=True)["global_step"] == 3
    subprocess.run([*command, f"resume={two}"], check=True, **options)
    assert OmegaConf.load(two / "config.yaml").trainer.devices == 2
    assert len(list(two.glob("events.*"))) == 2
    torch.testing.assert_close(weights(two), weights(one), rtol=0, atol=1e-13)
    for tag in ("train/loss", "val/loss", "val/error/rotation"):
        torch.testing.assert_close(curve(two, tag), curve(one, tag), rtol=1e-7, atol=0)
    assert metrics(two)["val"]["windows"] == 5
    assert metrics(two)["test"]["error"] == pytest.approx(metrics(one)["test"]["error"], rel=1e-11)
