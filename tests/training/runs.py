"""Running the command in this process, and reading what it leaves."""

import json
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from liegrad.cli import main
from tests.training.experiment_data import BRIEF, SMALL_SIMULATION

ROOT = Path(__file__).resolve().parents[2]
OWN_CONFIGS = ["--config-dir", str(Path(__file__).parent / "configs")]
USER = "tests.training.user_models"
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


def user_model(name, **options):
    settings = [f"+model.{key}={value}" for key, value in options.items()]
    return [*OWN_CONFIGS, "model=user", f"model._target_={USER}.{name}", *settings]


def callback(name, **options):
    """The override that adds one of Lightning's callbacks, as an entry of a dict."""
    settings = "".join(f",{key}:{value}" for key, value in options.items())
    return f"+trainer.callbacks.{name}={{_target_:lightning.pytorch.callbacks.{name}{settings}}}"


def assert_same_weights(one, other):
    for name in ("last", "best"):
        torch.testing.assert_close(weights(one, name), weights(other, name), rtol=0, atol=0)


def assert_same_run(one, other):
    assert_same_weights(one, other)
    assert metrics(one) == metrics(other)
    for tag in ("train/loss", "train/learning_rate"):
        assert curve(one, tag) == curve(other, tag), tag
    assert set(curve(one, "val/loss")) == set(curve(other, "val/loss"))  # the closing validation may be repeated
