"""What ROS, PX4 and NetCDF state about stamps, frames, validity and scaling."""

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file
from scipy.spatial.transform import Rotation, Slerp

from liegrad.data import DataWarning, inspect, read
from tests.data.flight import (
    MATRIX,
    OMEGA,
    POSITION,
    ROTATION,
    VELOCITY,
    WXYZ,
    XYZW,
    N,
    T,
    assert_flight,
    rows,
    save,
)
from tests.data.robot_logs import STAMPS, Messages, ulog

pytestmark = pytest.mark.filterwarnings("error")

K = np.arange(N)
ONES = np.ones(N)


@pytest.mark.parametrize(
    ("frame", "up"),
    [("map_ned", "-z"), ("/uav/NED", "-z"), ("camera_optical_frame", "-y"), ("aligned", "+z"), ("ned_odom", "-z")],
)
def test_a_frames_suffix_gives_the_vertical(tmp_path, frame, up):
    path = Messages(2).odometry(frame=frame).link(frame, "tool", STAMPS, POSITION, XYZW).write(tmp_path, "mcap")
    assert read(path, topic="/odom")[0].up == read(path, body="tool")[0].up == up
    assert read(path, topic="/odom", up="+x")[0].up == "+x"


@pytest.mark.parametrize(("frame", "up"), [("imu_link_ned", "-z"), ("camera_imu_optical_frame", "+z")])
def test_an_imus_frame_is_its_own_and_only_hints_at_the_world(tmp_path, frame, up):
    assert read(Messages(2).imu(True, frame=frame).write(tmp_path, "mcap"))[0].up == up


def test_each_imu_message_says_what_it_reports(tmp_path):
    with pytest.warns(DataWarning, match="6: .* orientation as unreported\n.*10: .* angular_velocity as unreported"):
        (found,) = read(Messages(2).imu(K != 5, K != 9).write(tmp_path, "mcap"))
    np.testing.assert_allclose(found.rotation, np.delete(MATRIX, [5, 9], axis=0), atol=1e-12)
    report = inspect(Messages(2).imu(True, False).write(tmp_path, "mcap"))
    assert report.trajectories[0].estimated == ("angular_velocity",)
    assert "angular_velocity, which every message marks as unreported" in str(report)


def test_a_simulations_first_stamp_is_zero(tmp_path):
    path = Messages(2).odometry(late=10**18, stamps=[10**7 * k for k in K.tolist()]).write(tmp_path, "mcap")
    assert assert_flight(read(path)).start_ns == 0


def arm(tmp_path, keep, shift=0):
    """A tool that is sent at every stamp, on a base that is sent at the stamps ``keep`` of 240."""
    t = np.arange(240) / 100
    stamps, turns = STAMPS[0] + 10**7 * np.arange(240), Rotation.from_rotvec(np.outer(np.sin(t), [0.2, 0.3, 1]))
    places = np.column_stack([t**2, t, 0 * t + shift])
    messages = Messages(2).link("world", "base", stamps[keep].tolist(), places[keep], turns[keep].as_quat())
    messages.link("base", "tool", stamps.tolist(), np.outer(t, [0.1, 0, 0]), [[0, 0, 0, 1]] * 240)
    return inspect(messages.write(tmp_path, "mcap"), body="tool"), t, places, turns


def test_tf_interpolates_every_link_and_never_extrapolates(tmp_path):
    keep = np.arange(5, 231, 5)
    report, t, places, turns = arm(tmp_path, keep)
    (tool,), t, known = report.trajectories, t[5:231], t[keep]
    turn = Slerp(known, turns[keep])(t)
    place = np.column_stack([np.interp(t, known, axis) for axis in places[keep].T])
    np.testing.assert_allclose(tool.rotation, turn.as_matrix(), atol=1e-12)
    np.testing.assert_allclose(tool.position, place + turn.apply(np.outer(t, [0.1, 0, 0])), atol=1e-12)
    assert report.files[0].left_out == {"outside the times of the link world → base": 14}
    assert not report.files[0].warning()


def test_a_gap_or_a_jump_of_a_link_is_not_smoothed_over(tmp_path):
    report = arm(tmp_path, np.r_[0:101:5, 160:240:5])[0]
    assert [len(piece) for piece in report.trajectories] == [101, 76]
    assert "world → base has a gap" in report.files[0].warning()
    report = arm(tmp_path, np.arange(0, 240, 5), shift=2.0 * (np.arange(240) > 52))[0]
    assert [piece.position[:, 2].diff().abs().max() < 0.01 for piece in report.trajectories] == [True, True]


def odometry(tmp_path, **fields):
    fields = {"timestamp_sample": np.round(1e6 * (T + 20)), "position": POSITION, "q": WXYZ} | fields
    late = T + 0.03 + 0.004 * (K % 3)
    return ulog(tmp_path / "a.ulg", vehicle_visual_odometry=(late, fields))


@pytest.mark.parametrize(
    ("frames", "velocity", "estimated"),
    [
        ({"pose_frame": 1, "velocity_frame": 1}, VELOCITY, False),
        ({"pose_frame": 2, "velocity_frame": 3}, ROTATION.inv().apply(VELOCITY), False),
        ({"local_frame": 0, "velocity_frame": 0}, VELOCITY, False),
        ({"pose_frame": 1, "velocity_frame": 2}, -VELOCITY, True),
        ({"pose_frame": 1, "velocity_frame": 0}, -VELOCITY, True),
        ({"pose_frame": 1, "velocity_frame": 1}, np.nan * VELOCITY, True),
    ],
)
def test_px4_odometry_counts_when_it_was_measured_and_in_its_frames(tmp_path, frames, velocity, estimated):
    frames = {key: value * ONES for key, value in frames.items()}
    path = odometry(tmp_path, velocity=velocity, angular_velocity=np.outer(ONES, OMEGA), **frames)
    flight = assert_flight(read(path))
    assert (flight.start_ns, flight.estimated) == (20 * 10**9, ("velocity",) * estimated)
    np.testing.assert_allclose(flight.velocity[8:], VELOCITY[8:], atol=1e-8)
    assert ("not used" in str(inspect(path))) == estimated


def test_px4_marks_failed_odometry_and_unknown_frames(tmp_path):
    with pytest.warns(DataWarning, match="message 4: its quality is -1"):
        assert_flight(read(odometry(tmp_path, quality=-1.0 * (K == 3))), K != 3)
    with pytest.warns(DataWarning, match="pose_frame names no frame"):
        read(odometry(tmp_path, pose_frame=0 * ONES))
    assert "timestamp_sample is zero" in str(inspect(odometry(tmp_path, timestamp_sample=0 * ONES)))


def test_a_px4_command_counts_when_it_was_published(tmp_path):
    motors = {"timestamp_sample": np.round(1e6 * (T + 20)), "control": K * 1.0}
    path = ulog(tmp_path / "a.ulg", vehicle_attitude=(T, {"q": WXYZ}), actuator_motors=(T + 0.001, motors))
    assert read(path, inputs="control")[0].inputs[:, 0].tolist() == K[:-1].tolist()


def test_px4_velocities_have_flags_and_resets_of_their_own(tmp_path):
    local = dict(zip(["x", "y", "z", "vx", "vy", "vz"], [*POSITION.T, *VELOCITY.T], strict=True))
    local |= {"z_valid": ONES, "v_z_valid": 1.0 * (K > 5), "vxy_reset_counter": 1.0 * (K > 11)}
    path = ulog(tmp_path / "a.ulg", vehicle_attitude=(T, {"q": WXYZ}), vehicle_local_position=(T, local))
    with pytest.warns(DataWarning, match="reset(.|\n)*vertical velocity as invalid in 25%"):
        assert list(map(len, read(path))) == [12, 12]
    assert_flight(read(path, columns={"velocity": None}))


def test_exported_px4_odometry_is_read_as_in_the_log(tmp_path):
    header = "timestamp,timestamp_sample,position[0],position[1],position[2],q[0],q[1],q[2],q[3]"
    measured = 10**8 + 10**4 * K
    stamps = [[str(stamp) for stamp in own] for own in (measured + 900 * (K % 4), measured)]
    path = save(tmp_path / "log_vehicle_odometry_0.csv", [header, *rows(*stamps, POSITION, WXYZ)])
    assert assert_flight(read(path)).up == "-z"


def netcdf(path, **variables):
    """Each variable is its values and its attributes. The suffix chooses the classic format or HDF5."""
    variables = {"time": (T, {}), "quaternion_xyzw": (XYZW, {})} | variables
    with h5py.File(path, "w") if path.suffix == ".h5" else netcdf_file(path, "w") as file:
        for name, (values, attributes) in ((name, own) for name, own in variables.items() if own):
            if path.suffix == ".h5":
                file.create_dataset(name, data=values).attrs.update(attributes)
                continue
            for k, size in enumerate(values.shape):
                file.createDimension(f"{name}{k}", size)
            variable = file.createVariable(name, values.dtype, [f"{name}{k}" for k in range(values.ndim)])
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, value)
    return path


@pytest.mark.parametrize("name", ["a.h5", "a.nc"])
@pytest.mark.parametrize(
    "mark",
    [{"_FillValue": np.int16(-9)}, {"missing_value": np.int16([-8, -9])}, {"valid_range": np.int16([0, 32000])}],
)
def test_packed_variables_are_masked_and_then_scaled(tmp_path, name, mark):
    packed = np.round((POSITION + 1) * 1e4).astype("i2")
    packed[7, 1] = -9
    attributes = {"units": "cm", "scale_factor": np.float64(0.01), "add_offset": np.float64(-100), **mark}
    with pytest.warns(DataWarning, match="row 7: no finite value in column position_y"):
        assert_flight(read(netcdf(tmp_path / name, position=(packed, attributes))), K != 7, atol=1e-4)


@pytest.mark.parametrize("name", ["a.h5", "a.nc"])
def test_unsigned_unwritten_and_dated_variables(tmp_path, name):
    unsigned = np.round((POSITION + 1) * 2e4).astype("u2").view("i2")
    position = unsigned, {"_Unsigned": "true", "scale_factor": np.float64(5e-5), "add_offset": np.float64(-1)}
    clock = np.where(K == 23, 9.969209968386869e36, 1000 * T)
    clock = clock, {"units": "ms since 2020-01-01 01:00 +01:00", "standard_name": "time", "ancillary_variables": "qc"}
    report = inspect(netcdf(tmp_path / name, time=None, obs=clock, position=position))
    assert assert_flight(report.trajectories, K != 23, atol=1e-4).start_ns == 1577836800 * 10**9
    assert "obs:ancillary_variables = qc" in report.files[0].recognised["not used"]


def test_a_unit_that_is_not_known_is_pointed_out(tmp_path):
    path = netcdf(tmp_path / "a.h5", position=(POSITION, {"units": "furlong"}))
    with pytest.warns(DataWarning, match="'furlong', which is no known unit of a position.*scale.position"):
        read(path)
    assert_flight(read(path, scale={"position": 1}))
