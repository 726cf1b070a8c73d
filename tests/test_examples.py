"""The worked examples run at a small size, and already show what they are there to show."""

import runpy
import shutil
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"


def run(name, **size):
    results, figure = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](**size)
    plt.close(figure)
    return results


def test_every_example_has_a_test():
    assert [script.name for script in EXAMPLES.glob("*.py") if f"test_{script.stem}" not in globals()] == []


def test_function_in_a_model():
    example = runpy.run_path(str(EXAMPLES / "function_in_a_model.py"))
    model, (past, future) = example["Forecaster"](), example["simulate"](4)
    (model(past) - future).square().mean().backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in model.parameters())
    assert run("function_in_a_model", steps=3, motions=32)["with the solver"].isfinite().all()


def test_torchdiffeq_port():
    results = run("torchdiffeq_port", seconds=2)
    assert results["states"] < 1e-6 and results["gradients"] < 1e-6
    assert results["liegrad"].max() < 1e-13 and results["torchdiffeq"][-1] > 1e-6


def test_equivariant_model():
    errors = run("equivariant_model", steps=3)
    assert errors["equivariant"].std() < 1e-6 and errors["sees all of R"].std() > 1e-4


def test_learned_hamiltonian():
    _, second, third = run("learned_hamiltonian", steps=30, seconds=1)["ratios"]
    assert second > 1.2 and third > 1.2  # from 1, towards 2 and 2.8


def test_density_of_angles():
    scores = run("density_of_angles", steps=60, width=16, pixels=24)
    assert scores["truth"] < scores["flow"] < scores["uniform"] - 0.2
    assert scores["mass"] == pytest.approx(1, abs=0.05)


def test_diffusion_on_rotations():
    scores = run("diffusion_on_rotations", steps=150, count=300)
    assert scores["distance"]["model"] < scores["distance"]["uniform"] / 2 and scores["defect"] < 1e-5


def test_kalman_filter():
    results = run("kalman_filter", runs=300, seconds=0.6)
    assert results["normalised"].mean() == pytest.approx(12, abs=0.8)
    assert results["errors"][-1, 1] < results["errors"][0, 1] / 3


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_quadrotor_mpc(monkeypatch, no_check):
    pytest.importorskip("casadi")
    compile_ = subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda words, **more: compile_([x for x in words if x != "-O2"], **more))
    results = run("quadrotor_mpc", flights=3, steps=1, seconds=0.2)
    assert results["responses"] < 0.2 and results["learned"].max() < 0.03


def test_identify_constants():
    results = run("identify_constants", seconds=8)
    assert results["undetermined"] == ["inertia", "friction", "weight"]
    assert results["misses"].abs().max() < 4 and results["errors"].max() < 0.05


def test_bouncing_ball():
    results = run("bouncing_ball", balls=4)
    assert (results["found"] - results["truth"]).abs().max() < 0.01
