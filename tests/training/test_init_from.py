"""A new run from another's weights is the same model of the same inputs, or is refused by the key that differs."""

from pathlib import Path

import pytest
from omegaconf import OmegaConf

from tests.training.experiment_data import BRIEF, flight
from tests.training.runs import refusal, train

pytestmark = pytest.mark.usefixtures("no_figures")

MODEL = ["model=latent_body", "model.field.hidden=[8]", "model.field.activation=tanh", "solver=euler"]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The overrides of a run that starts from a trained one and learns nothing, and the scores that it must keep."""
    folder = tmp_path_factory.mktemp("source")
    flight().to_csv(folder / "log.csv", index=False)
    common = [*BRIEF, f"data.path={folder / 'log.csv'}"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("liegrad.training.tasks.dynamics.dashboard.log_figures", lambda *args: None)
        scores = train(folder / "run", *common, *MODEL, "data.read.inputs=[u3,u1]")
    return [*common, f"init_from={folder / 'run'}", "optimizer.lr=0", "seed=3"], scores["test"]["error"]


@pytest.mark.parametrize("repeated", [[], [*MODEL, "data.read.inputs=[u3,u1]"]], ids=["alone", "settings repeated"])
def test_the_model_solver_and_inputs_come_along(repeated, source, tmp_path):
    assert train(tmp_path / "run", *source[0], *repeated)["test"]["error"] == source[1]
    assert train(tmp_path / "run", "resume=run", "epochs=3", "solver.backend=eager")["test"]["error"] == pytest.approx(
        source[1], rel=1e-3, abs=1e-6
    )


def test_a_vertical_that_falls_back_to_z_is_pointed_out(source, tmp_path, capsys):
    train(tmp_path / "down", *source[0], "data.read.up=-z")
    assert "learned with" not in capsys.readouterr().err
    others = [override for override in source[0] if not override.startswith("init_from=")]
    train(tmp_path / "again", *others, f"init_from={tmp_path / 'down'}")
    assert "add data.read.up=-z" in capsys.readouterr().err


def test_the_solver_may_change(source, tmp_path):
    for name, option, method in (("a", "solver=heun", "heun"), ("b", "solver.retraction=cayley", "euler")):
        assert train(tmp_path / name, *source[0], option)["test"]["error"] != source[1]
        assert OmegaConf.load(f"{name}/config.yaml").model.solver.method == method


def test_renamed_inputs_are_taken_once_they_are_declared(source, tmp_path, capsys):
    flight().rename(columns={"u3": "a", "u1": "b"}).to_csv("renamed.csv", index=False)
    renamed = [*source[0], "data.path=renamed.csv", "data.read.inputs=[a,b]"]
    assert "layout.input_names=[a,b]" in refusal(capsys, "train", *renamed)
    assert train(tmp_path / "run", *renamed, "layout.input_names=[a,b]")["test"]["error"] == source[1]


@pytest.mark.parametrize(
    ("options", "key"),
    [
        (["data.read.inputs=[u1,u3]"], "data.read.inputs=[u3,u1]"),
        (["data.read.inputs=[u3,u2]"], "data.read.inputs=[u3,u1]"),
        (["data.read.inputs=[]"], "data.read.inputs=[u3,u1]"),
        (["model.field.activation=silu"], "model.field.activation=tanh"),
        (["model.field.gravity=1.0"], "model.field.gravity=None"),
        (["model=mlp"], "_target_"),
        (["data.path=attitude.csv"], "layout.positions"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_contradiction_names_its_key(options, key, source, capsys):
    flight()[["t", "qx", "qy", "qz", "qw", "u1", "u3"]].to_csv("attitude.csv", index=False)
    assert key in refusal(capsys, "train", "run_dir=run", *source[0], *options)
    assert not Path("run").exists()
