"""Running the command in this process, and reading what it leaves."""

import json
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from liegrad.cli import main
from tests.training.experiment_data import BRIEF, SMALL_SIMULATION

ROOT = Path(__file__).resolve().parents[2]
OWN_CONFIGS = ["--config-dir", str(Path(__file__).parent / "configs")]
TINY = [*BRIEF, *SMALL_SIMULATION, "trainer.log_every_n_steps=1"]


def train(folder, *overrides):
    assert main(["train", f"run_dir={folder}", *overrides]) == 0
    return metrics(folder)


def refusal(capsys, *arguments):
    """The one message of a command that must fail."""
    capsys.readouterr()
    assert main([str(argument) for argument in arguments]) == 1
    printed = capsys.readouterr().err
    assert "Traceback" not in printed
    return printed.partition("error: ")[2]


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def weights(folder, name="last"):
    return torch.load(folder / "checkpoints" / f"{name}.ckpt", weights_only=True)["state_dict"]


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def curve(folder, tag):
    return [(event.step, event.value) for event in events(folder).Scalars(tag)]
