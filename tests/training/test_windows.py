"""Windows, splits and the simulated body."""

import dataclasses

import pytest
import torch

from liegrad import SO3
from liegrad.data import DataError, DataWarning, Trajectory
from liegrad.data.simulated.tumbling import tumbling_body
from liegrad.data.splits import split
from liegrad.data.windows import Windows
from liegrad.training.tasks.dynamics.sources import load_sets
from tests.training.experiment_data import flight

SHARES = {"val": 0.2, "test": 0.2}


def numbered(first, samples, **options):
    """A trajectory whose every vector and input is the number of its sample."""
    number = torch.arange(first, first + samples).double()
    vector = number[:, None].expand(-1, 3)
    t = options.pop("t", (number - first) * 0.005)
    return Trajectory(t, SO3().exp(vector), vector, vector, vector, number[:, None], name=f"from {first}", **options)


def numbers(trajectories):
    return sorted(int(number) for one in trajectories for number in one.inputs[:, 0])


def test_windows_stay_within_a_trajectory_and_after_its_warmup():
    windows = Windows([numbered(0, 5), numbered(100, 2), numbered(200, 6, warmup=2)], 2)
    batch = windows.gather(torch.arange(len(windows)))
    expected = [[0, 1, 2], [1, 2, 3], [2, 3, 4], [202, 203, 204], [203, 204, 205]]
    assert batch.states.position[..., 0].T.tolist() == expected
    assert batch.inputs[..., 0].T.tolist() == [rows[:-1] for rows in expected]
    assert batch.t.tolist() == pytest.approx([0, 0.005, 0.01])


def test_uneven_times_are_subtracted_before_they_are_rounded():
    t = 1e6 + torch.tensor([0, 0.005, 0.012, 0.017], dtype=torch.float64)
    batch = Windows([numbered(0, 4, t=t)], 2).gather(torch.arange(2))
    torch.testing.assert_close(batch.t, torch.tensor([[0, 0], [0.005, 0.007], [0.012, 0.012]]), rtol=1e-6, atol=0)


def test_windows_refuse_short_and_mixed_data():
    with pytest.raises(DataError, match="longest unbroken stretch has 4 steps"):
        Windows([numbered(0, 5)], 5)
    with pytest.raises(DataError, match="same columns"):
        Windows([numbered(0, 5), dataclasses.replace(numbered(9, 5), position=None)], 2)


def test_many_recordings_are_dealt_out_whole_whatever_their_order():
    pieces = [numbered(100 * k + 50 * half, 10, source=str(k)) for k in range(5) for half in range(2)]
    sets = split(pieces, SHARES)
    assert [len(sets[name]) for name in ("train", "val", "test")] == [6, 2, 2]
    assert all(len({one.source for one in sets[name]}) == 1 for name in SHARES)
    assert numbers(split(pieces[4:] + pieces[:4], SHARES)["test"]) == numbers(sets["test"])


def test_one_recording_is_cut_in_time_and_keeps_its_clock():
    sets = split([numbered(0, 70, source="log", warmup=3), numbered(70, 30, source="log", warmup=3)], SHARES)
    assert [numbers(one) for one in sets.values()] == [list(range(*span)) for span in ((60,), (60, 80), (80, 100))]
    assert [(one.warmup, one.start_ns) for one in sets["val"]] == [(0, 300_000_000), (3, 0)]


def test_a_copy_under_another_name_does_not_leak():
    with pytest.warns(DataWarning, match="copy repeats from 0"):
        sets = split([numbered(0, 10), dataclasses.replace(numbered(0, 10), name="copy", source="copy")], SHARES)
    assert numbers([one for part in sets.values() for one in part]) == list(range(10))


def test_named_sets_are_kept_out_of_training(tmp_path):
    for seed, name in enumerate(["train/a", "train/b", "train/c", "test/a"]):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        flight(seed, samples=10 + seed).to_csv(tmp_path / f"{name}.csv", index=False)
    flight(3, samples=13).to_csv(tmp_path / "train" / "copy_of_test.csv", index=False)

    def lengths(**options):
        return {name: sorted(map(len, part)) for name, part in load_sets(tmp_path, **options).items()}

    assert lengths(val="train/b*") == {"train": [10, 12], "val": [11], "test": [13]}
    with pytest.raises(DataError, match="val and test sets hold the same"):
        lengths(val="train/copy*")
    with pytest.raises(FileNotFoundError, match="matches nothing"):
        lengths(val="train/z*")
    (tmp_path / "test" / "a.csv").write_text("not read")
    assert lengths(train="train/[ab].csv", val="train/c.csv", with_test=False) == {"train": [10, 11], "val": [12]}


def test_the_simulated_body_keeps_its_spatial_momentum_and_energy():
    inertia = torch.tensor([1.0, 2.0, 2.8], dtype=torch.float64)
    for one in tumbling_body("train", count=3, samples=41):
        momentum = inertia * one.angular_velocity
        for conserved in ((one.rotation @ momentum[..., None])[..., 0], (momentum * one.angular_velocity).sum(-1)):
            assert (conserved - conserved[0]).abs().max() < 1e-9
        turned = SO3().log(one.rotation[:-2].mT @ one.rotation[2:]) / 0.1
        assert (turned - one.angular_velocity[1:-1]).abs().max() < 0.02
    starts = [tumbling_body(name, count=1, samples=2)[0].rotation[0] for name in ("train", "test")]
    assert not torch.allclose(*starts)
