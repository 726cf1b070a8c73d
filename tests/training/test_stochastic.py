"""Models with a learned noise: their scores, what they learn, and the commands."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from torch import nn

import liegrad
from liegrad import SO3, Product, Rn, sdeint
from liegrad.cli import main
from liegrad.data import Trajectory
from liegrad.data.windows import State, Windows
from liegrad.fields import LatentBodyField
from liegrad.models import FieldModel, LatentModel
from liegrad.training.tasks.dynamics import forecasts, noise
from tests.training.runs import TINY, events, refusal, train, weights


def test_crps_and_bands_have_no_bias():
    def squared_gap(x):
        return (stats.norm.cdf(x, scale=1.5) - (x > 0.7)) ** 2

    exact, truth = integrate.quad(squared_gap, -20, 20, points=[0.7])[0], torch.tensor(0.7)
    assert forecasts.gaussian_crps(torch.tensor(1.5), truth) == pytest.approx(exact, rel=1e-5)
    assert forecasts.crps(forecasts.in_order(1.5 * torch.randn(50_000, 3)), truth).mean() == pytest.approx(exact, 0.02)
    (low, high), new = forecasts.band(forecasts.in_order(torch.randn(20_000, 19))), torch.randn(20_000)
    assert ((low < new) & (new < high)).float().mean() == pytest.approx(0.9, abs=0.007)


class Damped(nn.Module):
    symmetry, inputs = "full", 1

    def __init__(self, group=None):
        super().__init__()

    def forward(self, t, g, u):
        return torch.cat([g[1], -2 * g[1]], -1)


def shaken(count):
    """A damped spin, whose noise is five times as strong in the motions with a high input."""
    group, t = Product(SO3(), Rn(3)), torch.arange(41, dtype=torch.float64) / 20
    u = (torch.arange(count) % 2).double().expand(41, -1).unsqueeze(-1)
    start = SO3().random(count).double(), torch.zeros(count, 3).double()

    def diffusion(t, g, u):
        return torch.cat([0 * g[1], (0.1 + 0.4 * u).expand(-1, 3)], -1)

    R, w = sdeint(Damped(), diffusion, start, t, group, controls=u[1:], method="midpoint")
    own = ({"rotation": R[:, i], "angular_velocity": w[:, i], "inputs": u[:, i]} for i in range(count))
    return Windows([Trajectory(t, **parts, input_names=("u",)) for parts in own], 5)


def test_a_noise_that_varies_is_learned_and_beats_a_fixed_gaussian(monkeypatch):
    monkeypatch.setattr(forecasts, "WINDOWS", 512)
    model, (training, val, test) = (
        FieldModel(Damped, False, {"method": "midpoint"}, stochastic=True),
        map(shaken, [30] * 3),
    )
    noise.fit_noise(model, training, val, noise.DEFAULTS | {"steps": 60, "lr": 0.05, "weight_decay": 0})
    scores = forecasts.score_forecasts(model, test, forecasts.gaussian_spread(model, val))
    for part in ("rotation", "angular_velocity"):
        assert 0.85 < scores["coverage"][part] < 0.95 and scores["crps"][part] < 0.97 * scores["gaussian_crps"][part]
    first = State(torch.eye(3).expand(2000, 3, 3), torch.zeros(2000, 3))
    calm, wild = (model(first, torch.arange(6) / 20, torch.full((5, 2000, 1), u), noisy=True) for u in (0.0, 1.0))
    assert wild.angular_velocity[-1].std() == pytest.approx(0.5 * math.sqrt((1 - math.exp(-1)) / 4), rel=0.3)
    assert wild.angular_velocity[-1].std() > 2.5 * calm.angular_velocity[-1].std()


def test_samples_of_a_model_with_hidden_state_keep_its_symmetry():
    model = LatentModel(partial(LatentBodyField, hidden=(8,), inputs=2, latent=2), True, stochastic=True).double()
    first = State(SO3().random(6), *torch.randn(3, 6, 3)).map(torch.Tensor.double)
    t, u, yaw = torch.arange(4) / 10, torch.randn(3, 6, 2).double(), SO3().exp(torch.tensor([0, 0, 1.0]).double())
    with pytest.raises(ValueError, match="no fitted noise"):
        model(first, t, u, noisy=True)
    model.noise.reset(*model.start(first, u), torch.ones(12), 0.3)
    for weight in model.noise.parameters():
        nn.init.normal_(weight, std=0.1)
    one, other = (model(x, t, u, noisy=True, generator=torch.Generator()) for x in (first, first.turned(yaw)))
    torch.testing.assert_close(one.turned(yaw), other)
    assert not torch.allclose(one.position, model(first, t, u).position)


def test_a_run_and_its_commands(tmp_path, capsys):
    plain, run, data, output = tmp_path / "plain", tmp_path / "run", tmp_path / "data.csv", tmp_path / "out.csv"
    train(plain, *TINY, "solver=euler", "test=false", "figures_every=0")
    held = [f"init_from={plain}", "optimizer.lr=0", "figures_every=0", "test=false"]
    scores = train(run, *TINY, *held, "model.stochastic=true", "noise.steps=2")["val"]["forecast"]
    assert all(torch.equal(x, weights(run, "best")[name]) for name, x in weights(plain, "best").items())
    assert len(scores["coverage_by_step"]["rotation"]) == len(scores["crps_by_step"]["rotation"]) == 4
    tags = events(run).Tags()
    assert "with_best/val/bands" in tags["images"] and "with_best/val/forecast/crps/rotation" in tags["scalars"]

    t = torch.arange(7, dtype=torch.float64) / 20
    spin = torch.ones(7, 3, dtype=torch.float64)
    liegrad.data.write(data, Trajectory(t, SO3().exp(t[:, None] * spin), angular_velocity=spin))
    assert main(["evaluate", str(run), str(data)]) == 0 and "in the 90% band" in capsys.readouterr().out
    assert main(["predict", str(run), str(data), "-o", str(output), "--samples", "19"]) == 0
    samples, levels = (pd.read_csv(tmp_path / f"out.{name}.csv") for name in ("samples", "quantiles"))
    by_time = samples.groupby("time_s")["wx"]
    assert samples["trajectory"].nunique() == 19 and (levels["turn_x_q05"] < levels["turn_x_q95"])[1:].all()
    np.testing.assert_allclose(levels[["wx_q05", "wx_q50", "wx_q95"]], by_time.agg(["min", "median", "max"]))

    output.unlink(), output.with_suffix(".png").unlink()
    assert "--overwrite" in refusal(capsys, "predict", run, data, "-o", output, "--samples", 2)
    for checkpoint, message in ((plain, "model.stochastic=true"), (run / "checkpoints/last.ckpt", "no fitted noise")):
        assert message in refusal(capsys, "predict", checkpoint, data, "-o", tmp_path / "x.csv", "--samples", 2)
    assert not list(tmp_path.glob("x.*"))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model.stochastic=true", "solver=dopri5"], "needs a solver among"),
        (["model.stochastic=true", "noise.samples=1"], "noise.samples"),
        (["model=hamiltonian", "solver=variational", "+model.stochastic=true"], "cannot be stochastic"),
    ],
)
def test_mistakes_are_refused_before_training(tmp_path, capsys, overrides, message):
    assert message in refusal(capsys, "train", f"run_dir={tmp_path / 'run'}", *TINY, *overrides)
