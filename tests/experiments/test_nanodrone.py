"""The nano-drone benchmark: its scorer, the quadrotor's symmetries, and a tiny run of experiments/nanodrone.py."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from scipy.spatial.transform import Rotation

from liegrad import SO3
from liegrad.cli.launch import CONFIGS
from liegrad.data import Trajectory
from liegrad.data.windows import Windows
from liegrad.fields.body_symmetry import BodySymmetry
from liegrad.training.tasks.dynamics.nanodrone import benchmark_scores
from tests.training.experiment_data import nanodrone


@pytest.fixture
def study(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "experiments")
    monkeypatch.setattr("liegrad.training.tasks.dynamics.dashboard.log_figures", lambda *args: None)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    monkeypatch.chdir(tmp_path)
    return importlib.import_module("nanodrone")


def noise(samples):
    vectors = {name: torch.randn(samples, 3).double() for name in ("position", "velocity", "angular_velocity")}
    return Trajectory(torch.arange(samples).double() / 100, SO3().random(samples, dtype=torch.float64), **vectors)


def drifting(first, t, inputs):
    held = first.map(lambda part: part.expand(len(t), *part.shape))
    return held._replace(position=first.position + t[:, None, None] * first.velocity)


def test_both_alignments_match_a_direct_computation():
    steps, runs = 5, [noise(700), noise(9), noise(400)]
    scores = benchmark_scores(drifting, Windows(runs, steps, torch.float64))

    def stacked(part):
        return np.stack([getattr(run, part)[i : i + steps + 1] for run in runs for i in range(len(run) - steps)])

    def distance(a, b):
        if a.ndim == 3:
            return (Rotation.from_matrix(a).inv() * Rotation.from_matrix(b)).magnitude().mean()
        return np.linalg.norm(a - b, axis=-1).mean()

    for part in ("position", "velocity", "rotation", "angular_velocity"):
        truth = stacked(part)
        drift = stacked("velocity")[:, 0] / 100 if part == "position" else 0
        for found, rate in ((scores, drift), (scores["naive"], 0)):
            guesses = {h: truth[:, 0] + h * rate for h in range(1, steps + 1)}
            own = [distance(guess, truth[:, h]) for h, guess in guesses.items()]
            authors = [distance(guess[: len(truth) - h + 1], truth[h - 1 :, 1]) for h, guess in guesses.items()]
            assert own[-1] != pytest.approx(authors[-1], rel=1e-6)
            for alignment, expected in (("own", own), ("authors", authors)):
                assert found[alignment][part]["by_step"] == pytest.approx(expected, rel=1e-10)
                assert found[alignment][part]["last"] == pytest.approx(expected[-1], rel=1e-10)
                assert found[alignment][part]["sum"] == pytest.approx(sum(expected), rel=1e-10)


def test_too_few_windows_are_refused():
    with pytest.raises(ValueError, match="at least 5 windows"):
        benchmark_scores(drifting, Windows([noise(8)], 5))


def test_the_quadrotor_has_the_symmetries_of_its_rotors_wrench():
    body = BodySymmetry(
        OmegaConf.to_container(OmegaConf.load(CONFIGS / "model/quadrotor.yaml").field.body_symmetries), 4
    )
    arms, spins, up = np.array([[1, -1, 0], [-1, -1, 0], [-1, 1, 0], [1, 1, 0]]), [-1, 1, -1, 1], [0, 0, 1]
    force, torque = np.outer(up, np.ones(4)), np.cross(arms, up).T + 0.1 * np.outer(up, spins)
    assert body.order == 8
    np.testing.assert_allclose(force @ body.inputs, body.polar @ force, atol=1e-14)
    np.testing.assert_allclose(torque @ body.inputs, body.axial @ torque, atol=1e-14)


def test_the_seeds_become_tables_and_a_figure(study, tmp_path, capsys):
    brief = [*nanodrone(tmp_path)[:-1], "epochs=1", "solver.backend=fused"]
    outputs = ["--results", "results.json", "--figure", "figure.png"]
    study.main([str(tmp_path), *brief, *outputs])
    seeds = json.loads(Path("results.json").read_text())["seeds"]
    errors = [seed["test"]["authors"]["position"]["last"] for seed in seeds]
    assert len(set(errors)) == 3
    printed = capsys.readouterr().out
    assert f"| **liegrad, mean of the seeds** | {np.mean(errors):.4f} /" in printed
    assert Path("figure.png").stat().st_size > 10_000
    study.main(["--redraw", *outputs])
    assert printed.endswith(capsys.readouterr().out)


def test_the_ablation_reads_no_test_run(study, tmp_path, capsys):
    brief = [*nanodrone(tmp_path)[:-1], "epochs=1"]
    for path in (tmp_path / "test").iterdir():
        path.write_text("not a flight")
    study.main([str(tmp_path), *brief, "--ablation", "--results", "results.json"])
    variants = json.loads(Path("results.json").read_text())["ablation"]["random, not trained on"]
    assert len(set(map(str, variants.values()))) == 1 + len(study.ABLATIONS)
    trained_on = OmegaConf.load(next(Path("runs").rglob("config.yaml"))).data.train
    assert sorted(path.name[:5] for pattern in trained_on for path in tmp_path.glob(pattern)) == ["chirp", "squar"]
    assert "| no hidden state |" in capsys.readouterr().out
