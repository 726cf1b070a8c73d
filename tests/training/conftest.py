import pytest
import torch

from tests.training.experiment_data import BRIEF, write_tum
from tests.training.runs import train


@pytest.fixture(autouse=True)
def contained(tmp_path, monkeypatch):
    """Runs start in an empty folder, and leave the environment and torch's generator as they found them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    with torch.random.fork_rng(devices=[]):
        yield


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing is most of the cost of a tiny run."""
    monkeypatch.setattr("liegrad.training.tasks.dynamics.dashboard.log_figures", lambda *args: None)
    monkeypatch.setattr("liegrad.training.tasks.dynamics.responses.log_curves", lambda *args: None)


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    """A TUM file, and the folder of a run on it."""
    folder = tmp_path_factory.mktemp("recording")
    log = write_tum(folder / "walk.txt")
    train(folder / "run", *BRIEF, f"data.path={log}", "trainer.log_every_n_steps=1", "figures_every=2")
    return log, folder / "run"
