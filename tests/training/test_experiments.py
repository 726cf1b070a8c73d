"""Every experiment config is built and run briefly. Its data is registered in experiment_data.py."""

import pytest
from omegaconf import OmegaConf

import liegrad
from liegrad.cli.launch import CONFIGS
from tests.training.experiment_data import EXPERIMENTS
from tests.training.runs import TINY, events, train


@pytest.mark.parametrize("name", sorted(path.stem for path in (CONFIGS / "experiment").glob("*.yaml")))
def test_experiment_runs_fused(name, tmp_path, monkeypatch):
    monkeypatch.delattr("liegrad.solve.backends.eager.EagerEngine.call")
    assert name in EXPERIMENTS, f"Add {name} to EXPERIMENTS in tests/training/experiment_data.py."
    data, run = tmp_path / "data", tmp_path / "run"
    data.mkdir()
    metrics = train(run, f"experiment={name}", *EXPERIMENTS[name](data))
    config = OmegaConf.load(run / "config.yaml")
    assert metrics["name"] == config.name == name
    assert "${" not in (run / "config.yaml").read_text()
    assert events(run).Tags()["scalars"]
    assert events(run).Tags()["images"]
    if (run / "checkpoints").exists():
        assert sum(p.numel() for p in liegrad.load(run).parameters()) == metrics["parameters"]


@pytest.mark.parametrize(
    "choice",
    [
        "model=mlp",
        "model=rigid_body",
        "solver=euler",
        "solver=heun",
        "solver=dopri5",
        "solver=stiff",
        "optimizer=lbfgs",
    ],
)
def test_every_other_choice_lowers_the_loss(choice, tmp_path, no_figures):
    extra = ["optimizer.max_iter=2"] if "lbfgs" in choice else []
    train(tmp_path, *TINY, choice, *extra, "data.batch_size=null")
    losses = [event.value for event in events(tmp_path).Scalars("train/loss")]
    assert losses[-1] < losses[0]


def test_the_tumbling_body_is_learned(tmp_path, no_figures):
    scores = train(tmp_path, "epochs=3", "data.horizon=10", "data.simulate.count=16", "data.simulate.samples=31")[
        "test"
    ]
    assert scores["error"]["rotation"] < scores["baseline"]["rotation"] / 50
    assert scores["error"]["angular_velocity"] < scores["baseline"]["angular_velocity"] / 10
    assert scores["equivariance_error"] < 1e-5
    assert scores["group_defect"] < 1e-5
