"""The study of experiments/equivariance.py: its systems, the fairness of its models, and a tiny run of it."""

import importlib
import json
from pathlib import Path

import pytest
import torch

from liegrad import SO3
from liegrad.data.windows import Windows


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "experiments")
    return importlib.import_module("equivariance")


def motions(system, count=4, steps=10, **moves):
    windows = Windows(system.simulate(system.starts(count, (0,), **moves), steps), steps, torch.float64)
    return windows, windows.gather(windows.spread(None))


@pytest.mark.parametrize(("key", "symmetric"), [("vehicle", True), ("top", True), ("compass", False)])
def test_a_system_keeps_its_energy_and_has_the_symmetry_that_is_claimed(study, key, symmetric):
    system = study.SYSTEMS[key]
    plain, moved = motions(system)[1].states, motions(system, turned=True, shifted=True)[1].states
    assert (system.energy(plain) - system.energy(plain)[0]).abs().max() < 1e-7
    assert SO3().distance(plain.rotation[0], moved.rotation[0]).min() > 0.01
    gap = (plain.angular_velocity - moved.angular_velocity).abs().max()
    assert gap < 1e-7 if symmetric else gap > 0.01


@pytest.mark.parametrize("key", ["vehicle", "top"])
def test_the_models_have_one_size_and_one_normalisation(study, key):
    windows, batch = motions(study.SYSTEMS[key])
    windows = Windows(windows.trajectories, 1)
    models = {name: study.build(name, windows, 0) for name in study.MODELS}
    counts = [study.parameters(model) for model in models.values()]
    assert max(counts) < 1.025 * min(counts)
    for name in ("group", "entries"):
        assert torch.equal(models[name].field.input_scale, models["control"].field.input_scale)
        assert torch.equal(models[name].field.input_mean, models["control"].field.input_mean)
    model = models["group"]
    g = model.to_group(batch.first.map(torch.Tensor.float))
    torch.testing.assert_close(model.field.fused_form(model.group)(batch.t[0], g), model.field(batch.t[0], g))


def test_a_motion_that_blows_up_is_held_and_spares_the_others(study):
    system = study.SYSTEMS["top"]
    windows = Windows(motions(system, count=2)[0].trajectories, 10)
    batch, model = windows.gather(windows.spread(None)), study.build("control", windows, 0)
    del model.field
    model.field = lambda t, g: torch.cat([g[1], g[1] ** 3], -1)
    first = batch.first._replace(angular_velocity=torch.tensor([[0.1, 0, 0], [1.5, 0, 0]]))
    spin = model(first, batch.t).angular_velocity[..., 0]
    torch.testing.assert_close(spin[:, 0], (100 - 2 * batch.t).rsqrt())
    assert 1.5 < spin[2, 1] == spin[-1, 1] < 10


def test_the_study_runs_and_redraws_from_its_results(study, tmp_path, capsys, monkeypatch):
    pytest.importorskip("torchdiffeq")
    monkeypatch.setattr(study, "SYSTEMS", {"vehicle": study.SYSTEMS["vehicle"]})
    sizes = {"sizes": (2,), "pilot_size": 2, "val_size": 2, "test_size": 2, "long_size": 2, "long_length": 20}
    plan = study.Plan(seeds=(0,), rates=(1e-9, 0.01), updates=12, checks=2, batch=16, **sizes)
    options = ["--results", str(tmp_path / "results.json"), "--figures", str(tmp_path)]
    study.main(options, plan)
    printed = capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 3
    for record in json.loads((tmp_path / "results.json").read_text())["systems"]["vehicle"]:
        assert record["val"] == min(record["val_by_rate"])
        assert (record["shifted"] == pytest.approx(record["test"], rel=2e-3)) == (record["model"] == "equivariant")
        assert (record["drift"]["defect"][-1] < 1e-5) == (record["model"] != "entries")
    monkeypatch.setattr(study.report, "draw", lambda *args: None)
    study.main(["--redraw", *options])
    assert printed.endswith(capsys.readouterr().out)
