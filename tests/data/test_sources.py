"""One source is one body: two robots, topics or frames are never woven into one trajectory."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from liegrad.data import DataWarning, inspect, read
from tests.data.flight import HEADER, POSITION, START_NS, XYZW, N, T, assert_flight, assert_refused, rows, save
from tests.data.robot_logs import STAMPS, Messages

pytestmark = pytest.mark.filterwarnings("error")

LATER = [stamp + 5 * 10**6 for stamp in STAMPS]
STILL = [[0, 0, 0, 1]]


@pytest.mark.parametrize("stamps", [STAMPS, LATER], ids=["at once", "in turn"])
@pytest.mark.parametrize(("other", "name"), [({"child": "mast"}, "base"), ({"frame": "map"}, "lab")])
def test_each_pair_of_frames_on_a_topic_is_a_recording(tmp_path, stamps, other, name):
    messages = Messages(2).odometry(frame="lab").odometry(shift=0.01, stamps=stamps, **{"frame": "lab"} | other)
    messages.append(("/cmd_vel", STAMPS[0], messages.twist([7, 0, 0], [0, 0, 0])))
    path = messages.write(tmp_path, "mcap")
    one, two = read(path, inputs="/cmd_vel/linear/x")
    assert_flight([one])
    np.testing.assert_allclose(two.position, POSITION + 0.01)
    assert one.source != two.source
    assert (two.inputs == 7).all()
    assert_flight(read(path, topic="/odom", body=name))
    assert_flight(read(path, body=name))


def test_a_joined_topic_is_of_one_source_too(tmp_path):
    messages = Messages(2).odometry().odometry("/other").odometry("/other", child="b", shift=9, stamps=LATER[:9])
    with pytest.warns(DataWarning, match="'base' are joined, and those of 'b' are not"):
        (flight,) = read(messages.write(tmp_path, "mcap"), topic="/odom", inputs="/other/pose/pose/position/x")
    np.testing.assert_allclose(flight.inputs[:, 0], POSITION[:, 0])


def test_joints_are_followed_by_their_names(tmp_path):
    messages = Messages(2).odometry()
    for k, stamp in enumerate(STAMPS):
        names = [["a", "b"], ["b", "a"], ["wheel"]][k % 3]
        values = np.array([{"a": k, "b": -k, "wheel": 99.0}[name] for name in names], dtype=float)
        state = messages.make("sensor_msgs/JointState", messages.header(stamp), names, values, values, values)
        messages.append(("/joints", stamp, state))
    (flight,) = inspect(messages.write(tmp_path, "mcap"), inputs="/joints/effort[0]").trajectories
    assert flight.inputs[:, 0].tolist() == [k - (k % 3 == 2) for k in range(N)]


@pytest.mark.parametrize("first", ["/one", ""], ids=["two namespaces", "one namespace"])
def test_two_robots_with_the_same_frames_have_a_tree_each(tmp_path, first):
    messages = Messages(2)
    for space, shift in ((first, 0), ("/two", 3)):
        messages.link("odom", "base", STAMPS, POSITION + shift, XYZW, f"{space}/tf")
        messages.link("base", "camera", [1], [[0, 0, shift]], STILL, f"{space}/tf_static")
    path = messages.link("base", "arm", [1], [[1, 0, 0]], STILL, "/two/tf_static").write(tmp_path, "mcap")
    assert_refused(path, f"topic={first}/tf body=base", "topic=/two/tf body=base")
    assert_refused(path, "could be", body="camera")
    assert_refused(path, "no body 'arm'", topic=f"{first}/tf", body="arm")
    assert_flight(read(path, topic=f"{first}/tf"))
    assert_flight(read(path, topic=f"{first}/tf", body="camera"))
    np.testing.assert_allclose(read(path, topic="/two/tf")[0].position, POSITION + 3)
    with pytest.warns(DataWarning, match="different frames"):
        (both,) = read(path, body="*")
    np.testing.assert_allclose(both.position.diff(dim=1), 3)


def test_a_tf_topic_offers_only_its_own_frames(tmp_path):
    messages = Messages(2).link("world", "a", STAMPS, POSITION, XYZW, "/a/tf")
    path = messages.link("world", "b", STAMPS, POSITION + 1, XYZW, "/b/tf").write(tmp_path, "mcap")
    assert_flight(read(path, topic="/a/tf"))
    assert read(path, body="*")[0].body_names == ("a", "b")


@pytest.mark.parametrize("column", ["robot", "episode"])
def test_a_joined_file_gives_each_source_its_own_rows(tmp_path, column):
    both = [*rows(["a"] * N, T, POSITION, XYZW), *rows(["b"] * N, T, POSITION + 1, XYZW)]
    path = save(tmp_path / "poses.csv", [f"{column},{HEADER}", *both])
    motors = [f"{name},{t},{u},0" for t in T[::4] for name, u in (("a", 1), ("b", 2))]
    save(tmp_path / "motors.csv", [f"{column},t,u,v", *motors])
    save(tmp_path / "wind.csv", ["t,gust,v", "0,7,0", "0.1,7,0"])
    options = {"join": ["motors.csv", "wind.csv"], "inputs": ["u", "gust"]}
    assert [one.inputs.unique(dim=0).tolist() for one in read(path, **options)] == [[[1, 7]], [[2, 7]]]
    if column == "robot":
        assert assert_flight(read(path, body="a", **options)).inputs.unique(dim=0).tolist() == [[1, 7]]
        assert_refused(save(path, [HEADER, *rows(T, POSITION, XYZW)]), "its rows are of a, b", **options)


def test_two_publishers_of_a_link_above_the_body_are_refused(tmp_path):
    messages = Messages(2).link("odom", "base", STAMPS, POSITION, XYZW).link("odom", "base", LATER, POSITION + 1, XYZW)
    faster = [stamp + k * 10**6 for stamp in STAMPS for k in (1, 4, 7)]
    messages.link("base", "camera", faster, np.outer(range(3 * N), [1e-3, 0, 0]), [[0, 0, 0, 1]] * (3 * N))
    assert_refused(path := messages.write(tmp_path, "mcap"), "odom → base", "two publishers", body="camera")
    assert len(read(path, body="camera", world="base")) == 1


def test_a_frame_with_two_parents_follows_the_chosen_one(tmp_path):
    messages = Messages(2).link("odom", "base", STAMPS, POSITION + 1, XYZW).link("mocap", "base", LATER, POSITION, XYZW)
    assert_refused(path := messages.write(tmp_path, "mcap"), "mocap, odom", "Set world")
    assert_flight(read(path, world="mocap"))


def two_tracks(pattern, apart=0.3, turn=0.0, n=240):
    """Rows of a slow body, which are moved or turned where the pattern has a "b"."""
    t, other = np.arange(n) / 100, np.resize([letter == "b" for letter in pattern], n)
    turns = Rotation.from_rotvec(np.outer(0.2 * t + turn * other, [0, 0, 1]))
    return other, rows(t, np.column_stack([0.3 * t, apart * other, 0 * t]), turns.as_quat())


@pytest.mark.parametrize("pattern", ["ab", "aab", "aabb", "aaab", "abaabbaaba"])
@pytest.mark.parametrize("offset", [{"apart": 0.3}, {"apart": 0.04}, {"apart": 0, "turn": 0.3}])
def test_two_sources_in_one_table_are_refused(tmp_path, pattern, offset):
    other, lines = two_tracks(pattern, **offset)
    path = save(
        tmp_path / "a.csv", ["who," + HEADER, *(f"{int(b)},{line}" for b, line in zip(other, lines, strict=True))]
    )
    assert_refused(path, "two sources", "If column who tells them apart, set columns.trajectory")
    assert sorted(map(len, read(path, columns={"trajectory": "who"}))) == sorted([other.sum(), (~other).sum()])
    assert len(inspect(path, jumps="keep").trajectories) == 1


def test_a_second_source_that_comes_and_goes_is_dropped(tmp_path):
    lines = two_tracks("a" * 100 + "ab" * 20 + "a" * 100)[1]
    with pytest.warns(DataWarning, match="several sources"):
        pieces = read(save(tmp_path / "a.csv", [HEADER, *lines]))
    assert [piece.position[:, 1].abs().max() for piece in pieces] == [0, 0]


@pytest.mark.parametrize("axes", [[1, 0, 0], [1, 1, 1]])
def test_noise_is_no_second_source(tmp_path, axes):
    noise = np.random.default_rng(0).normal(0, 0.1, (3000, 3)) * axes
    path = save(tmp_path / "a.csv", [HEADER, *rows(np.arange(3000) / 10, noise, STILL * np.ones((3000, 1)))])
    assert not [event for event in inspect(path).files[0].events if event.kind == "woven"]


@pytest.mark.parametrize("column", ["robot_id", "Drone", "sensorName", "field.header.frame_id"])
def test_a_column_that_names_the_source_parts_the_rows(tmp_path, column):
    pairs = zip(rows(["a"] * N, T, POSITION, XYZW), rows(["b"] * N, T + 0.005, POSITION + 1e-3, XYZW), strict=True)
    one, two = read(save(tmp_path / "a.csv", [f"{column},{HEADER}", *(line for pair in pairs for line in pair)]))
    assert_flight([one])
    assert (one.name, two.name) == ("a#a", "a#b")


@pytest.mark.parametrize("column", ["frame_id", "marker", "object"])
def test_a_counter_names_no_source(tmp_path, column):
    assert_flight(read(save(tmp_path / "a.csv", [f"{column},{HEADER}", *rows(np.arange(N), T, POSITION, XYZW)])))


@pytest.mark.parametrize("delay", [1, 35 * 10**6], ids=["at once", "late"])
def test_a_message_that_was_recorded_twice_counts_once(tmp_path, delay):
    path = Messages(1).odometry(late=0).odometry(late=delay).write(tmp_path, "bag")
    with pytest.warns(DataWarning, match="the same sample again"):
        assert assert_flight(read(path)).start_ns == START_NS


def test_two_publishers_with_the_same_stamps_are_named_as_the_cause(tmp_path):
    path = Messages(2).odometry().odometry(shift=1).write(tmp_path, "db3")
    assert_refused(path, "Two publishers")
