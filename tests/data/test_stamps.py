"""Time stamps, and where a recording is cut."""

from decimal import Decimal

import numpy as np
import pytest
import torch

from liegrad.data import DataWarning, inspect, read
from tests.data.flight import (
    HEADER,
    NANOSECONDS,
    POSITION,
    SECONDS,
    START_NS,
    XYZW,
    N,
    T,
    assert_flight,
    assert_refused,
    rows,
    save,
)

pytestmark = pytest.mark.filterwarnings("error")

TEN_O_CLOCK = 1709632800 * 10**9  # 5 March 2024, UTC


@pytest.fixture
def stamped(tmp_path):
    def make(stamps, name="t"):
        lines = (f"{stamp},0,0,0,0,0,0,1" for stamp in stamps)
        return save(tmp_path / "a.csv", [name + HEADER[1:], *lines])

    return make


def test_nanosecond_steps_survive_float32(stamped):
    stamps = [START_NS + 5_000_000 * k for k in range(20)]
    (trajectory,) = read(stamped(stamps))
    assert trajectory.t.tolist() == [5 * k / 1000 for k in range(20)]
    torch.testing.assert_close(trajectory.t.float().diff(), torch.full((19,), 0.005), atol=1e-8, rtol=0)
    assert trajectory.stamps_ns.tolist() == stamps


@pytest.mark.parametrize(
    ("stamps", "start"),
    [
        (SECONDS, START_NS),
        ([f"{Decimal(stamp):e}" for stamp in SECONDS], START_NS),
        ([stamp + ".0" for stamp in NANOSECONDS], START_NS),
        ([stamp[:-3] for stamp in NANOSECONDS], START_NS // 10**3 * 10**3),
        ([stamp[:-6] for stamp in NANOSECONDS], START_NS // 10**6 * 10**6),
        ([f"2024-03-05T10:00:00.{k:02}0000001Z" for k in range(N)], TEN_O_CLOCK + 1),
        ([f"2024-03-05 {11 + k % 2}:00:00.{k:02}+0{1 + k % 2}:00" for k in range(N)], TEN_O_CLOCK),
        (["2024-03-05T10:00:00" + (f".{k:02}" if k else "") for k in range(N)], TEN_O_CLOCK),
        ([f'"05.03.2024 10:00:00,{k:02}"' for k in range(N)], TEN_O_CLOCK),
        ([f"3/25/2024 10:00:00.{k:02} AM" for k in range(N)], TEN_O_CLOCK + 20 * 86400 * 10**9),
        ([f"9:00:00.{k:02}" for k in range(N)], 9 * 3600 * 10**9),
    ],
)
def test_stamps_are_exact(tmp_path, stamps, start):
    assert assert_flight(read(save(tmp_path / "a.csv", [HEADER, *rows(stamps, POSITION, XYZW)]))).start_ns == start


def test_seconds_and_nanoseconds_in_two_columns(stamped):
    path = stamped([stamp.replace(".", ",") for stamp in SECONDS], "header.stamp.sec,header.stamp.nanosec")
    assert read(path)[0].stamps_ns.tolist() == list(map(int, NANOSECONDS))


def test_small_times_keep_all_their_digits(stamped):
    assert read(stamped([k / 300 for k in range(9)]))[0].t.tolist() == [k / 300 for k in range(9)]


@pytest.mark.parametrize(
    ("stamps", "unit", "step"),
    [
        ([10 * k for k in range(9)], "ms", 0.01),
        ([1_000_000_000 + 4000 * k for k in range(9)], "us", 0.004),  # an uptime that looks like Unix seconds
        ([45356.5 + k / 86400 for k in range(9)], "day", 1),
    ],
)
def test_a_unit_that_cannot_be_known_is_asked_for(stamped, stamps, unit, step):
    assert_refused(stamped(stamps), "line 2", "time_unit")
    np.testing.assert_allclose(read(stamped(stamps), time_unit=unit)[0].t.diff(), step, rtol=1e-5)
    np.testing.assert_allclose(read(stamped(stamps, f"t [{unit}]"))[0].t.diff(), step, rtol=1e-5)


def test_doubtful_units(stamped):
    with pytest.warns(DataWarning, match="whole numbers"):
        read(stamped(range(9)))
    assert_refused(stamped(SECONDS, "t [ns]"), "time_unit")
    assert_refused(stamped(NANOSECONDS), "too large", time_unit="s")


def test_a_day_that_may_be_a_month_is_asked_for(stamped):
    path = stamped(f"05/03/2024 10:00:0{k}" for k in range(9))
    assert_refused(path, "05/03/2024", "date_format")
    assert_refused(path, "cannot read", date_format="%Y")
    assert read(path, date_format="%d/%m/%Y %H:%M:%S")[0].start_ns == TEN_O_CLOCK


def test_frame_numbers_with_a_rate(stamped):
    assert read(stamped([7, 8, 10, 11], "Frame"), rate=4)[0].t.tolist() == [0, 0.25, 0.75, 1]


@pytest.mark.parametrize(("shift", "kind"), [(-0.01, "repeat"), (-0.07, "jump"), (-50, "jump"), (0.5, "gap")])
def test_a_recording_is_cut_where_its_clock_breaks(tmp_path, shift, kind):
    path = save(tmp_path / "a.csv", [HEADER, *rows(T + shift * (np.arange(N) >= 10), POSITION, XYZW)])
    with pytest.warns(DataWarning, match="line 12"):
        before, after = read(path)
    assert_flight([before], slice(10))
    assert_flight([after], slice(10, None))
    assert after.start_ns == round((0.1 + shift) * 1e9)
    assert before.source == after.source
    assert before.name != after.name
    assert after.velocity[: after.warmup].isnan().all()  # nothing is estimated across the cut
    assert [(event.kind, event.line) for event in inspect(path).files[0].events] == [(kind, 12)]


def test_jitter_and_a_few_lost_samples_are_no_gaps(stamped):
    steps = np.random.default_rng(0).uniform(0.007, 0.013, 200)
    steps[[20, 90]] = 0.03, 0.04
    assert len(read(stamped(steps.cumsum()))) == 1
    assert len(inspect(stamped(steps.cumsum()), max_gap=0.02).trajectories) == 3
    assert len(read(stamped(np.tile([1e-5, 1e-5, 1e-5, 0.04], 50).cumsum()))) == 1  # stamped in bursts
    assert len(read(stamped([0, 0.1, 0.2, 50, 50.1]), max_gap=float("inf"))) == 1


def test_a_stray_stamp_is_dropped(stamped):
    report = inspect(stamped([0, 0.1, 0.2, 77, 0.4, 0.5, 0.6]))
    assert [len(trajectory) for trajectory in report.trajectories] == [3, 3]
    assert ("dropped", 5) in [(event.kind, event.line) for event in report.files[0].events]


def test_a_clock_that_hardly_advances_is_refused(stamped):
    assert_refused(stamped(T[::-1]), "backwards")
    assert_refused(stamped(["1.40364E+18"] * 9), "repeats", "rate")
    assert len(read(stamped(["1.40364E+18"] * 9), rate=200)[0]) == 9


def test_interleaved_trajectories_are_told_apart_by_their_id(tmp_path):
    fast, slow = rows(["a"] * N, T, POSITION, XYZW), rows(["b"] * N, 30 * T, POSITION, XYZW)
    path = save(
        tmp_path / "log.csv", ["body," + HEADER, *(line for pair in zip(fast, slow, strict=True) for line in pair)]
    )
    a, b = read(path, columns={"trajectory": "body"})
    assert_flight([a])
    assert (a.name, b.name, len(b), a.warmup, b.warmup) == ("log#a", "log#b", N, 8, 2)
    assert a.source != b.source
