import csv
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from liegrad.data import DataError, Trajectory, read, write
from tests.data.flight import MATRIX, OMEGA, POSITION, SECONDS, START_NS, VELOCITY, N, T, assert_flight

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def flight():
    arrays = T, MATRIX, POSITION, np.tile(OMEGA, (N, 1)), VELOCITY, np.stack([T, -T], axis=1)
    return Trajectory(*map(torch.tensor, arrays), input_names=("thrust, N", "x"), start_ns=START_NS)


def test_tum_is_eight_plain_columns_on_the_original_clock(tmp_path, flight):
    path = write(tmp_path / "new" / "a.txt", flight)
    cells = [line.split(" ") for line in path.read_text().splitlines()[1:]]
    assert [row[0] for row in cells] == SECONDS
    numbers = np.array(cells, dtype=float)
    np.testing.assert_array_equal(numbers[:, 1:4], POSITION)
    np.testing.assert_allclose(Rotation.from_quat(numbers[:, 4:]).as_matrix(), MATRIX, atol=1e-14)
    assert assert_flight(read(path), atol=1e-14).start_ns == START_NS


def test_csv_holds_everything(tmp_path, flight):
    back = assert_flight(read(write(tmp_path / "a.csv", flight), inputs=["thrust, N", "input_x"]), atol=1e-14)
    for key in ("angular_velocity", "velocity", "inputs", "stamps_ns"):
        assert torch.equal(getattr(back, key), getattr(flight, key))


def test_several_trajectories(tmp_path, flight):
    for back in read(write(tmp_path / "a.csv", [flight, flight])):
        assert_flight([back])
    with pytest.raises(DataError, match="overlap"):
        write(tmp_path / "a.txt", [flight, flight])
    write(tmp_path / "a.txt", [replace(flight, t=flight.t + 0.24), flight])
    assert len(read(tmp_path / "a.txt", jumps="keep")[0]) == 2 * N


@pytest.mark.parametrize("name", ["a.csv", "a.tum"])
def test_a_float32_attitude_with_gradients_and_slow_negative_times(tmp_path, name):
    t = torch.arange(N) * 2.0 - 7.5
    rotation = torch.tensor(MATRIX, dtype=torch.float32, requires_grad=True)
    (back,) = read(write(tmp_path / name, Trajectory(t, rotation)))
    assert back.stamps_ns.tolist() == [int(value * 1e9) for value in t.tolist()]
    np.testing.assert_allclose(back.rotation, MATRIX, atol=1e-6)


def test_what_was_read_can_be_written_without_losing_its_warm_up(tmp_path, flight):
    assert_flight(read(write(tmp_path / "b.csv", read(write(tmp_path / "a.txt", flight)))))


def test_nothing_is_overwritten_or_left_half_written(tmp_path, flight):
    path = tmp_path / "a.txt"
    path.write_text("mine")
    with pytest.raises(DataError, match="exists"):
        write(path, flight)
    with pytest.raises(DataError, match="overlap"):
        write(path, [flight, flight], overwrite=True)
    with pytest.raises(DataError, match="not finite at sample 0"):
        write(path, replace(flight, position=flight.position / 0), overwrite=True)
    with pytest.raises(DataError, match="only CSV and TUM"):
        write(tmp_path / "a.npz", flight)
    with pytest.raises(DataError, match="cannot be written"):
        write(path / "b.csv", flight)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.txt", "mine")]
    assert_flight(read(write(path, flight, overwrite=True)))


def test_a_trajectory_checks_its_shapes(flight):
    with pytest.raises(ValueError, match=r"position has shape \(23, 3\); expected \(24, 3\)"):
        replace(flight, position=flight.position[1:])


def test_no_text_becomes_a_formula(tmp_path, flight):
    pieces = [replace(flight, name=name, input_names=("=1+1", "@sum")) for name in ("=cmd|x", "-2+3", "'+a")]
    with write(tmp_path / "a.csv", pieces).open() as file:
        header, *lines = csv.reader(file)
    assert header[-2:] == ["'=1+1", "'@sum"]
    assert [line[0] for line in lines[::N]] == ["'=cmd|x", "'-2+3", "''+a"]
    back = read(tmp_path / "a.csv", inputs=["=1+1", "@sum"])
    assert [one.name for one in back] == ["a#=cmd|x", "a#-2+3", "a#'+a"]
    assert back[0].input_names == ("=1+1", "@sum")


def test_several_bodies_stand_side_by_side(tmp_path, flight):
    keys = ("rotation", "position", "angular_velocity", "velocity")
    pair = replace(flight, **{key: torch.stack([getattr(flight, key)] * 2, 1) for key in keys}, body_names=("a b", "c"))
    pair.position[:, 1] += 1
    (back,) = read(write(tmp_path / "a.csv", pair), body="*")
    assert (back.body_names, back.estimated) == (pair.body_names, ())
    for key in keys:
        torch.testing.assert_close(getattr(back, key), getattr(pair, key))
    with pytest.raises(DataError, match="TUM cannot hold"):
        write(tmp_path / "a.tum", pair)
