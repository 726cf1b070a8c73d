"""`experiment=imu` on a simulated sensor, whose motion is a closed form."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation

import liegrad
from liegrad.cli import main
from liegrad.data import DataError
from liegrad.data.imu import read_imu
from liegrad.models.imu import ImuModel
from liegrad.training.tasks.imu import calibration, guess
from tests.training.imu_logs import EPOCH, TRUTH, motion, simulate, write_sequence
from tests.training.runs import refusal, train


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """The data, the run and its metrics. Some training poses are flipped."""
    folder = tmp_path_factory.mktemp("imu")
    stamps, samples, t, poses = simulate(0, 14)
    poses[[0, 700, 701, 702], 3:] = [0, 1, 0, 0]
    write_sequence(folder / "data" / "one", stamps, samples, t, poses)
    write_sequence(folder / "data" / "two", *simulate(1, 7))
    options = "data.test=two", "task.residual_iterations=0", "task.gyroscope_window=3"
    return (
        folder / "data",
        folder / "run",
        train(folder / "run", "experiment=imu", f"data.path={folder}/data", *options),
    )


def test_the_constants_are_recovered_within_their_errors(calibrated):
    metrics = calibrated[2]
    for name, truth in TRUTH.items():
        value, error = (np.array(metrics["constants"][name][key]) for key in ("value", "error"))
        assert (abs(value - truth) < 4 * error).all() and error.max() < 0.02, name
    assert metrics["identification"]["converged"] and metrics["step_check"]["moved"] == []
    assert list(metrics["train"]["recordings"]) == ["one"] and 0.002 < metrics["outliers"]["gyroscope"] < 0.003
    assert all(error < metrics["test"]["raw"][name] / 10 for name, error in metrics["test"]["error"].items())


def test_a_prediction_needs_no_later_pose(calibrated, tmp_path, capsys):
    data, run, metrics = calibrated
    poses = shutil.copytree(data / "two", tmp_path / "cut") / "mav0" / "mocap0" / "data.csv"
    poses.write_text("\n".join(poses.read_text().splitlines()[:2]))
    for source, output in ((data / "two", "whole.tum"), ("cut", "cut.tum")):
        assert main(["predict", str(run), str(source), "-o", output]) == 0
    rows = np.loadtxt("cut.tum")
    assert rows.shape == (1400, 8) and np.allclose(rows, np.loadtxt("whole.tum"), rtol=0, atol=1e-9)
    errors = motion(1)[0](rows[:, 0] - EPOCH / 1e9).inv() * Rotation.from_quat(rows[:, 4:])
    assert np.degrees(errors.magnitude().max()) < 0.4
    shutil.rmtree(poses.parent)
    assert main(["predict", str(run), "cut", "-o", "none.tum"]) == 0
    assert main(["predict", str(run), str(data / "two"), "-o", "late.tum", "--start", "3", "--horizon", "200"]) == 0
    last = np.loadtxt("late.tum")[-1:]
    assert np.linalg.norm(motion(1)[1](last[:, 0] - EPOCH / 1e9) - last[:, 1:4]) < 0.05
    assert main(["evaluate", str(run), str(data / "two")]) == 0
    assert f"{metrics['test']['error']['drift_5s']:.4g}" in capsys.readouterr().out
    assert "2 recordings" in refusal(capsys, "predict", run, data, "-o", "both.tum")
    assert "no poses beside" in refusal(capsys, "evaluate", run, "cut")
    assert "calibration" in refusal(capsys, "export", run, "-o", "imu.pt2")


def test_a_sequence_may_be_named_by_its_imu_file(calibrated, monkeypatch):
    monkeypatch.chdir(folder := calibrated[0] / "two" / "mav0" / "imu0")
    (whole,) = read_imu(folder.parents[1], {})
    for path in (folder / "data.csv", Path("data.csv"), Path()):
        (found,) = read_imu(path, {})
        assert found.name == "two" and found.samples.equal(whole.samples) and found.rotation.equal(whole.rotation)


def test_a_residual_stays_only_where_it_pays(calibrated, tmp_path):
    for cubic, pays in ((0.0, False), (0.005, True)):
        torch.manual_seed(0)
        logs = [read_imu(write_sequence(tmp_path / str(k), *simulate(k, 16, cubic=cubic)), {}) for k in range(2)]
        model = liegrad.load(calibrated[1])
        assert calibration.try_residual(model, "gyroscope", *logs, 1.0, 8)["kept"] == pays
        assert (model.gyroscope.residual is not None) == pays


@pytest.mark.filterwarnings("ignore::liegrad.identify.IdentificationWarning")
def test_another_log_in_other_units_and_mistakes(tmp_path):
    stamps, samples, t, poses = simulate(2, 5)
    pd.DataFrame(poses[:, 3:], columns=["qw", "qx", "qy", "qz"]).assign(t=t).to_csv("a_pose.csv", index=False)
    names = ["c1", "c2", "c3", "c4", "c5", "c6"]
    read = samples * np.repeat([180 / np.pi, 1 / 9.81], 3)
    pd.DataFrame(read, columns=names).assign(t=stamps + 0.2).to_csv("a_imu.csv", index=False)
    logs, model = read_imu(tmp_path, {"inputs": names}), ImuModel().double()
    assert len(logs) == 1 and len(logs[0].t) == len(stamps) and logs[0].position is None
    guess.begin(model, logs, 0.5)
    found = calibration.calibrate(model, "gyroscope", logs, 2.0)[0]
    assert found.values["gyroscope.time_offset"].item() == pytest.approx(0.2123, abs=5e-4)
    assert np.radians(found.values["gyroscope.scale"].numpy()) == pytest.approx(TRUTH["gyroscope.scale"], abs=0.003)
    with pytest.raises(DataError, match="only in a mirror"):
        guess.begin(model, read_imu(tmp_path, {"inputs": ["c1", "c3", "c2", *names[3:]]}), 0.3)
    with pytest.raises(DataError, match="does not match the turning"):
        guess.begin(model, [dataclasses.replace(logs[0], samples=torch.randn(1000, 6).double())], 0.01)
    with pytest.raises(DataError, match="three columns"):
        read_imu(tmp_path, {"inputs": names[:3]})
    with pytest.raises(DataError, match="no imu0"):
        read_imu(tmp_path, {})
