"""Broken recordings are reported with their lines, and sound ones are not."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from liegrad.data import DataWarning, draw, inspect, read
from tests.data.flight import HEADER, rows, save

pytestmark = pytest.mark.filterwarnings("error")

T = np.arange(400) / 100
HALF_TURN = Rotation.from_rotvec([np.pi, 0, 0])


def drive(t=T):
    """A car on a circle of 2 m, which speeds up and slows down: rotations, positions and body rates."""
    angle = t + 0.2 * np.sin(2 * t) + 0.5
    position = 2 * np.stack([np.sin(angle) + 0.3 * t, -np.cos(angle), 0 * t], 1)
    return Rotation.from_rotvec(np.outer(angle, [0, 0, 1])), position, np.outer(1 + 0.4 * np.cos(2 * t), [0, 0, 1])


@pytest.fixture
def log(tmp_path):
    def write(rotation, position, more="", *blocks, t=T):
        return save(tmp_path / "a.csv", [HEADER + more, *rows(t, position, rotation.as_quat(), *blocks)])

    return write


def found(path, **options):
    return [(event.kind, event.line, event.last_line) for event in inspect(path, **options).files[0].events]


@pytest.mark.parametrize("seed", range(4))
def test_noise_jitter_rests_and_knocks_are_sound(log, seed):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.choice([0.004, 0.01, 0.016, 0.04], 400, p=[0.2, 0.58, 0.2, 0.02]))
    rotation, position, rates = drive(t)
    noisy = rotation * Rotation.from_rotvec(rng.normal(0, 0.005, (400, 3))), position + rng.normal(0, 0.002, (400, 3))
    read(log(*noisy, ",wx,wy,wz", rates + rng.normal(0, 0.1, (400, 3)), t=t))
    read(log(*drive(np.clip(np.sin(3 * T + seed), 0, None) ** 2)[:2]))  # it stands exactly still half of the time
    bounce = np.abs(np.sin(2 * T + seed))[:, None] * [0, 0, 9]
    read(log(Rotation.from_rotvec(np.outer(np.abs(T - 2), [0, 0, 60])), bounce))


@pytest.mark.parametrize("flipped", [[100], [100, 101, 102], range(100, 140, 2)], ids=["one", "three", "flicker"])
def test_no_piece_holds_a_flip(log, flipped):
    rotation, position, _ = drive()
    rotation[list(flipped)] = rotation[list(flipped)] * HALF_TURN
    path = log(rotation, position)
    with pytest.warns(DataWarning, match=r"tracking flips \(jumps=keep .*\n +lines? 102"):
        before, after = read(path)
    assert (len(before), int(after.lines[0])) == (100, max(flipped) + 3)
    assert after.angular_velocity[after.warmup :].norm(dim=1).max() < 1.41
    assert len(read(path, jumps="keep")[0]) == 400


def test_a_jump_is_cut_and_an_outlier_dropped(log):
    rotation, position, _ = drive()
    position[200:] += [0.3, 0, 0]
    position[50] += [0, 0, 0.5]
    assert found(log(rotation, position)) == [
        ("pose_jump", 52, 52),
        ("dropped", 52, 52),
        ("pose_jump", 53, 53),
        ("pose_jump", 202, 202),
    ]


def test_a_position_that_is_held_while_the_body_goes_on_turning(log):
    rotation, position, _ = drive()
    position[101:130] = position[100]
    assert found(log(rotation, position)) == [("held", 103, 131)]


def test_held_poses(log):
    path = log(*drive(np.where((T > 1) & (T < 1.2), 1, T))[:2])
    assert found(path) == [("held", 103, 121)]
    assert list(map(len, inspect(path).trajectories)) == [101, 280]
    assert found(path, held="keep", jumps="keep") == []
    assert found(log(*drive(np.minimum(T, 3))[:2])) == [("doubt", 303, 401)]
    path = log(*drive(T[::8].repeat(8))[:2])
    with pytest.warns(DataWarning, match="repeat the pose before them.*held to drop"):
        read(path)
    (measured,) = read(path, held="drop")
    np.testing.assert_allclose(measured.t, T[::8])


@pytest.mark.parametrize("broken", [lambda w: w + (T[200:, None] - 2) * 20, lambda w: 0 * w], ids=["runaway", "dead"])
def test_a_gyroscope_that_stops_following_the_body(log, broken):
    rotation, position, rates = drive()
    rates[200:] = broken(rates[200:])
    path = log(rotation, position, ",wx,wy,wz", rates)
    ((kind, first, last),) = found(path)
    assert (kind, last) == ("sensor", 392)
    assert 200 <= first <= 222
    assert "columns.angular_velocity=null" in str(inspect(path))
    assert found(path, columns={"angular_velocity": None}) == found(path, where="t < 2")[:-1] == []


def test_a_gyroscope_on_other_axes(log):
    rotation, position, rates = drive(T / 2)
    assert found(log(rotation, position, ",wx,wy,wz", rates[:, ::-1] / 2)) == [("sensor", 2, 392)]


def test_a_gyroscope_shows_rotations_that_are_inverted(log):
    a, b = np.array([0, 0, 1.5]), np.array([1, 0.5, 0])
    spin = Rotation.from_rotvec(np.outer(T, b))
    path = log((Rotation.from_rotvec(np.outer(T, a)) * spin).inv(), drive()[1], ",wx,wy,wz", spin.inv().apply(a) + b)
    with pytest.warns(DataWarning, match="Set invert to rotation"):
        read(path)
    read(path, invert="rotation")


def test_a_body_that_faces_backwards_has_no_scale_to_mend(log):
    facing = Rotation.from_rotvec(np.outer(3 + 0.05 * T, [0, 0, 1]))
    read(log(facing, np.outer(T, [0.5, 0, 0]), ",vx,vy,vz", np.tile([0.5, 0, 0], (400, 1))))


def test_units_that_cannot_be_meant(log, tmp_path):
    rotation, position, rates = drive()
    with pytest.warns(DataWarning, match="scale.position: 0.001"):
        read(log(rotation, 1000 * position))
    assert found(log(rotation, 1000 * position), scale={"position": 1}) == []
    with pytest.warns(DataWarning, match="Check time_unit"):
        read(log(rotation, position), time_unit="ms")
    with pytest.warns(DataWarning, match="deg/s"):
        read(save(tmp_path / "a.csv", ["t,wx,wy,wz", *rows(T, np.degrees(rates))]))
    with pytest.warns(DataWarning, match="If they are degrees"):
        read(save(tmp_path / "a.csv", ["t,roll,pitch,yaw", *rows(T, 10 + rates)]), euler="ZYX", angle_unit="rad")
    read(
        save(tmp_path / "a.csv", ["t,roll,pitch,yaw", *rows(T, np.outer(T, [0, 0, 4]))]), euler="ZYX", angle_unit="rad"
    )


def test_a_vertical_that_is_not_z(log):
    rotation, position, _ = drive()
    position[:, 0] += np.sin(4 * T)
    y_up = Rotation.from_rotvec([-np.pi / 2, 0, 0])
    read(log(rotation, position))
    with pytest.warns(DataWarning, match=r"Set up to \+y or -y"):
        read(path := log(y_up * rotation, y_up.apply(position)))
    (named,) = read(path, up="y")
    assert named.up == "+y"
    np.testing.assert_allclose(named.position, y_up.apply(position), atol=1e-11)
    read(log(y_up * rotation, (y_up * rotation).apply([2, 0, 0])))  # a crank
    read(log(rotation, np.outer(T**2, [0, 0, -4.9])))
    with pytest.warns(DataWarning, match="Set up to -z"):
        read(log(rotation, np.outer(T**2, [0, 0, 4.9])))


def test_a_held_out_set_at_rest(log, tmp_path):
    rotation, position, _ = drive(np.minimum(T, 3.3))
    noise = np.random.default_rng(0).normal(0, 1e-3, (400, 3))
    assert inspect(log(*drive()[:2])).held_out == []
    assert "the test set is at rest (a, lines 342-401)" in str(inspect(log(rotation, position + noise)))
    (tmp_path / "a.csv").rename(tmp_path / "train.csv")
    log(rotation[330:], (position + noise)[330:], t=T[330:]).rename(tmp_path / "val.csv")
    assert inspect(tmp_path).held_out[-1].startswith("the val set is at rest (val, lines 2-71)")


def test_the_picture_marks_the_lines(log):
    rotation, position, _ = drive(np.where((T > 1) & (T < 1.2), 1, T))
    figure = draw(inspect(log(rotation, position)))
    (mark,) = (path for bars in figure.axes[0].collections for path in bars.get_paths())
    assert (mark.vertices[:, 0].min(), mark.vertices[:, 0].max()) == (102.5, 121.5)
    assert "held poses" in [text.get_text() for text in figure.legends[0].get_texts()]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata()[:101], position[:101, 0], atol=1e-11)
