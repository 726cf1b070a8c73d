"""`liegrad export`: files stepped as their users will, against the library's own rollouts of recorded motion."""

import json
import shutil
from pathlib import Path

import onnxruntime
import pytest
import torch

import liegrad
from liegrad.cli import main
from liegrad.data.windows import Windows
from liegrad.training.tasks.dynamics.scores import roll_out
from tests.training.experiment_data import BRIEF, flight
from tests.training.runs import ROOT, TINY, USER, refusal, train, user_model

pytestmark = pytest.mark.usefixtures("no_figures")

RELEASED = ROOT / "tests" / "release"


def export(*arguments):
    assert main(["export", *map(str, arguments)]) == 0


def stepped(step, batch, **constant):
    """The rollout of the loop in the manual."""
    given, path = batch.first.parts() | constant, []
    for k, dt in enumerate(batch.t.diff()):
        given |= {"dt": dt} | ({} if batch.inputs is None else {"inputs": batch.inputs[k]})
        given |= {name.removeprefix("next_"): part for name, part in step(**given).items()}
        path.append({name: given[name] for name in batch.first.parts()})
    return {name: torch.stack([state[name] for state in path]) for name in path[0]}


def assert_follows(step, model, batch, **constant):
    with torch.no_grad():
        expected = roll_out(model, batch).map(lambda part: part[1:]).parts()
    torch.testing.assert_close(stepped(step, batch, **constant), expected, rtol=0, atol=1e-4)


def recorded(columns, inputs, steps, dtype=torch.float32, history=0):
    flight(samples=90).filter(regex=columns).to_csv("log.csv", index=False)
    windows = Windows(liegrad.data.read("log.csv", inputs=inputs), steps, dtype, history=history)
    return windows.gather(windows.spread(3))


def test_hidden_state_and_history_in_onnx_runtime(tmp_path, capsys):
    batch = recorded(".", ["u4", "u1"], 50, history=6)
    model = ["model=latent_body", "model.field.hidden=[8]", "model.field.latent=3", "model.field.input_changes=true"]
    data = ["data.path=log.csv", "data.read.inputs=[u4,u1]", "data.history=6"]
    train(tmp_path / "run", *BRIEF, *data, *model, "solver=euler", "optimizer.lr=0.02")
    export("run", "-o", "out/model.onnx")
    assert "The inputs are u4, u1." in capsys.readouterr().out
    assert [path.name for path in Path("out").iterdir()] == ["model.onnx"]
    assert str(ROOT).encode() not in Path("out/model.onnx").read_bytes()

    session = onnxruntime.InferenceSession("out/model.onnx")
    shapes, names = {one.name: one.shape for one in session.get_inputs()}, [one.name for one in session.get_outputs()]
    assert (shapes["memory"], shapes["past_inputs"]) == (["batch", 1 + 3 + 2], ["batch", 6, 2])
    assert json.loads(session.get_modelmeta().custom_metadata_map["liegrad"])["dt"] == pytest.approx(0.01)

    def step(**given):
        found = session.run(names, {name: part.contiguous().numpy() for name, part in given.items()})
        return dict(zip(names, map(torch.from_numpy, found), strict=True))

    states, t, inputs = batch.history
    past = states.parts() | {"inputs": inputs, "t": t.reshape(6, -1).expand(6, 3)}
    past = {f"past_{name}": part.transpose(0, 1) for name, part in past.items()}
    assert_follows(step, liegrad.load("run"), batch, memory=torch.zeros(3, 6), **past)
    with pytest.raises(AssertionError):  # so the memory and the past do matter to this model
        assert_follows(step, liegrad.load("run"), batch, memory=torch.ones(3, 6) / 100, **past)


def test_a_field_of_time_keeps_its_clock_at_uneven_steps(tmp_path):
    train(tmp_path / "run", *TINY, "model=field", f"model.field._target_={USER}.Pulsing", "solver=euler")
    export("run", "-o", "model.pt2")
    batch = recorded("^[tqw]", [], 9)
    batch = batch._replace(t=torch.linspace(0, 1, 10) ** 2)
    assert_follows(torch.export.load("model.pt2").module(), liegrad.load("run"), batch, memory=torch.zeros(3, 1))


def test_a_hamiltonian_goes_by_its_equations_of_motion(capsys):
    """The step is run as it is, since tracing it takes long."""
    from liegrad.fields import RigidBodyHamiltonian
    from liegrad.models import HamiltonianModel
    from liegrad.models.export.step import HamiltonianStep

    model = HamiltonianModel(
        lambda g: RigidBodyHamiltonian(g, (4,), inputs=1, damping=True), True, {"order": 4}
    ).double()
    for parameter in model.requires_grad_(False).parameters():
        parameter += torch.randn_like(parameter) / 3
    assert_follows(HamiltonianStep(model, {"method": "rk4"}), model, recorded(".", ["u1"], 10, torch.float64))


def test_a_model_that_hides_a_memory_is_not_written(tmp_path, capsys):
    train(tmp_path / "run", *TINY, *user_model("Forgetful"))
    Path("model.pt2").write_text("the last good one")
    assert "differs from the model" in refusal(capsys, "export", "run", "-o", "model.pt2", "--overwrite")
    assert Path("model.pt2").read_text() == "the last good one"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.pt2", "run"]


@pytest.mark.parametrize(
    ("run", "options", "fix"),
    [
        ("rigid_body", ["-o", "model.pb"], ".onnx"),
        ("rigid_body", ["-o", "taken.onnx"], "--overwrite"),
        ("rigid_body", ["-o", "a.onnx", "--bodies", "2"], "Drop --bodies"),
        ("rigid_body", ["-o", "a.onnx", "--dt", "1e9"], "Lower --dt"),
        ("many_body", ["-o", "a.onnx"], "--bodies N"),
        ("attitude_control", ["-o", "a.onnx"], "no checkpoint"),
    ],
)
def test_a_mistake_is_one_message(run, options, fix, capsys):
    shutil.copytree(RELEASED / run / "run", "run")
    Path("taken.onnx").touch()
    assert fix in refusal(capsys, "export", "run", *options)


def test_missing_packages_are_named(monkeypatch, capsys):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None if name == "onnxscript" else True)
    assert "pip install onnxscript" in refusal(capsys, "export", RELEASED / "rigid_body" / "run", "-o", "a.onnx")
