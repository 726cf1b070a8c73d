"""The law of `BrownianPath`, and that it is a function of its seed."""

import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from liegrad import BrownianPath

F64 = {"dtype": torch.float64}


@pytest.mark.parametrize("spacing", [0.25, 0.37, 1e-3, 3e-6])
def test_increments_are_independent_standard_normals(spacing):
    path, t = BrownianPath(-1.0, 2.0, (5000, 2), 1), 0.125 + spacing * torch.arange(6, **F64)
    z = (path(t[:-1], t[1:]) / spacing**0.5).movedim(1, 0).flatten(1)
    assert stats.kstest(z.flatten(), "norm").pvalue > 1e-3
    for x in (z, z**2, torch.cat([z[1:], z[:-1]], 1)):  # the last has neighbouring samples side by side
        assert (x.T.corrcoef() - torch.eye(x.shape[1])).abs().max() < 4.5 / 5000**0.5


def test_one_long_path_is_white_noise_with_normal_tails():
    t = torch.linspace(0, 1, 100_001, **F64)
    z = BrownianPath(0, 1, (), 5)(t[:-1], t[1:]).numpy() * 100_000**0.5
    assert stats.kstest(z, "norm").pvalue > 1e-3 and abs(stats.kurtosis(z)) < 0.06
    assert stats.kstest(np.abs(np.fft.rfft(z)[1:-1]) ** 2 / len(z), "expon").pvalue > 1e-3


def test_the_law_is_exact_down_to_the_resolution():
    for levels in (2, 40):
        path = BrownianPath(0, 1, (20_000,), 2, levels=levels)
        assert path(0.3, 0.3 + path.resolution, **F64).var() / path.resolution == pytest.approx(1, abs=0.04)


def test_a_path_depends_on_its_seed_entry_and_time_alone():
    path, t = BrownianPath(0, 1, (70, 3), 3), torch.rand(9, **F64)
    together = path(0.0, t)
    assert all(torch.equal(together[i], pickle.loads(pickle.dumps(path))(0.0, t[i])) for i in (8, 2))
    assert torch.equal(BrownianPath(0, 1, (2, 3), 3)(0.0, t), together[:, :2])
    assert not torch.isclose(BrownianPath(0, 1, (70, 3), 4)(0.0, t), together, 0, 1e-9).any()
    assert torch.equal(path(0.7, 0.2), -path(0.2, 0.7)) and not path(0.4, 0.4).any()
    assert BrownianPath(0, 1, (2,), 0)(0.1, 0.7, **F64).tolist() == [0.969916181938089, -1.6282122848528693]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BrownianPath(1, 0, (3,), 0), "t0 < t1"),
        (lambda: BrownianPath(0, 1, (2.5,), 0), "whole numbers"),
        (lambda: BrownianPath(0, 1, (3,), None), "seed"),
        (lambda: BrownianPath(0, 1, (3,), 0, levels=0), "levels"),
        (lambda: BrownianPath(0, 1, (3,), 0)(0, 1.1), "covers"),
        (lambda: BrownianPath(0, 1, (3,), 0)(0, float("nan")), "covers"),
        (lambda: BrownianPath(0, 1, (3,), 0)(0, torch.ones((), requires_grad=True)), "no derivative"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
