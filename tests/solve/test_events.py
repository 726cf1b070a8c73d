"""Events against closed forms, and the traps that solvers with events are known for."""

import math

import pytest
import torch

from liegrad import SO3, Event, Product, Rn, SolverError, solve_ivp
from tests.groups.zoo import assert_close
from tests.solve.reference import F64

pytestmark = pytest.mark.parametrize("backend", ["eager", "fused"])


def ball(height, end, backend, gravity=10.0, restitution=0.8, floor=0.0, direction=-1, speed=0.0, **options):
    def field(t, x):
        return torch.stack([x[..., 1], torch.zeros_like(t) - gravity], -1)

    def bounce(t, x):
        return torch.stack([x[..., 0], -restitution * x[..., 1]], -1)

    height = torch.as_tensor(height, **F64) if not isinstance(height, torch.Tensor) else height
    x0, event = (
        torch.stack([height + floor, 0 * height + speed], -1),
        Event(lambda t, x: x[..., 0] - floor, bounce, direction),
    )
    return solve_ivp(field, x0, end, Rn(2), events=[event], backend=backend, **options)


@pytest.mark.parametrize("direction", [-1, 0])
def test_a_bouncing_ball(backend, direction):
    leaves = [torch.tensor(x, **F64, requires_grad=True) for x in ([1.0, 0.3, 50.0], 9.81, 0.8)]
    (height, gravity, restitution), t = leaves, torch.linspace(0, 2, 11, **F64)
    found = ball(height, t, backend, gravity, restitution, direction=direction, dense=True)
    fall, k = (2 * height / gravity).sqrt(), torch.arange(12.0, **F64)[:, None]
    times = fall * (1 + 2 * restitution * (1 - restitution**k) / (1 - restitution))
    assert found.event_counts[0].tolist() == (times < 2).sum(0).tolist() == [3, 10, 0]
    real, times = times[:10] < 2, times[:10]
    assert found.event_times[0][~real].isnan().all() and found.event_states[0][~real].isnan().all()
    since = t[:, None] - times.gather(0, ((times <= t[:, None, None]).sum(1) - 1).clamp_min(0))
    rise = gravity * fall * restitution ** (times <= t[:, None, None]).sum(1)
    heights = torch.where(since < 0, height - gravity * t[:, None] ** 2 / 2, rise * since - gravity * since**2 / 2)
    ours = found.event_times[0][real], found.event_states[0][..., 1][real], found.states[..., 0], found(t)[..., 0]
    for a, b in zip(
        ours, (times[real], (-gravity * fall * restitution ** k[:10])[real], heights, heights), strict=True
    ):
        assert_close(a, b, 1e-10)
        assert_close(*(torch.autograd.grad(x.sin().sum(), leaves, retain_graph=True) for x in (a, b)), 1e-8)


def test_a_motion_on_the_rotations_that_no_interpolant_holds(backend):
    """R = exp(t·a) exp(t·b) about two axes, until one of its entries, sin(at) sin(bt), reaches a level."""
    leaves = a, b, level = [torch.tensor(x, **F64, requires_grad=True) for x in (1.0, 2.0, 0.5)]

    def field(t, R):
        return torch.stack([b + 0 * t, a * torch.sin(b * t), a * torch.cos(b * t)], -1)

    stop = Event(lambda t, R: R[..., 0, 2] - level)
    options = {"rtol": 1e-12, "atol": 1e-12, "backend": backend}
    found = solve_ivp(field, torch.eye(3, **F64), [0, 1.0, 2.0], SO3(), events=stop, **options)
    root = torch.tensor(0.5, **F64)
    for _ in range(8):
        slope = a * torch.cos(a * root) * torch.sin(b * root) + b * torch.sin(a * root) * torch.cos(b * root)
        root = root - (torch.sin(a * root) * torch.sin(b * root) - level) / slope
    assert_close(found.event_times[0][0], root, 1e-9)
    assert_close(torch.autograd.grad(found.event_times[0][0], leaves), torch.autograd.grad(root, leaves), 1e-8)
    assert torch.equal(found.states[1], found.states[2]) and found.success
    assert_close(found.states[1], found.event_states[0][0], 1e-14)


def drift(events, backend, t=(0.0, 1.0), x0=0.0, **options):
    """x = x0 + t, in one step."""
    options = {"method": "rk4", "step_size": 10.0, "backend": backend} | options
    return solve_ivp(
        lambda t, x: torch.ones_like(x), torch.as_tensor(x0, **F64)[..., None], t, Rn(1), events=events, **options
    )


def unchanged(t, x):
    return x


def test_two_crossings_a_sixteenth_of_a_step_apart(backend):
    first = torch.linspace(0.01, 0.92, 40, **F64)
    found = drift([Event(lambda t, x: (t - first) * (t - first - 1 / 16), unchanged)], backend, x0=0 * first)
    assert_close(found.event_times[0], torch.stack([first, first + 1 / 16]), 1e-12)


def test_an_event_does_not_fire_on_a_rejected_step(backend):
    """The field turns sharply at t = 1. Attempts that are too long for that overshoot the level."""
    found = solve_ivp(
        lambda t, x: torch.where(t[..., None] < 1, 1 + 0 * x, -1e3), torch.zeros(1, **F64), [0, 1.5], Rn(1),
        events=Event(lambda t, x: x[..., 0] - 1.001), backend=backend,
    )  # fmt: skip
    assert found.stats.rejected > 5 and found.event_counts[0] == 0 and found.event_times[0].shape == (0,)


@pytest.mark.parametrize("direction", [-1, 0])
def test_a_condition_that_is_zero_at_the_start_fires_when_it_comes_back(backend, direction):
    """The first hop takes a fiftieth of the step."""
    found = ball(0.0, [0, 1.0], backend, restitution=1.0, speed=0.1, direction=direction, method="rk4")
    assert_close(found.event_times[0][:3], torch.tensor([0.02, 0.04, 0.06], **F64), 1e-12)


@pytest.mark.parametrize("reset", [unchanged, lambda t, x: x * 1.0000000000000002, lambda t, x: x * 0.9999999999999998])
def test_a_condition_that_is_zero_after_its_reset_fires_once(backend, reset):
    found = drift([Event(lambda t, x: x[..., 0] - 0.3, reset)], backend, x0=torch.linspace(0, 0.2, 20))
    assert found.event_counts[0].tolist() == [1] * 20


def test_a_sample_may_rest_on_a_condition(backend):
    def field(t, x):
        return torch.stack([x[..., 1], 0 * t], -1)

    freeze = Event(lambda t, x: x[..., 0] - 0.3, lambda t, x: x * torch.tensor([1.0, 0.0]))
    x0 = torch.stack([torch.zeros(9), torch.linspace(0.7, 3, 9)], -1).double()
    found = solve_ivp(field, x0, [0, 1.0], Rn(2), events=[freeze], backend=backend)
    assert found.event_counts[0].tolist() == [1] * 9
    assert_close(found.states[-1, :, 0], torch.full([9], 0.3, **F64), 1e-12)


@pytest.mark.parametrize("step_size", [10.0, 0.1, None])
def test_an_output_at_the_time_of_an_event_is_the_state_before_it(backend, step_size):
    when = torch.tensor([0.1, 0.3, 0.5, 0.7, 1.0], **F64, requires_grad=True)
    t = torch.tensor([0, 0.1, 0.3, 0.5, 0.7, 1.0], **F64)
    found = drift([Event(lambda t, x: t - when, lambda t, x: 3 * x)], backend, t, [0.0] * 5, step_size=step_size)
    assert_close(found.event_times[0][0], when, 1e-15)
    assert_close(found.states[..., 0], t[:, None] + 2 * when * (t[:, None] > when), 1e-14)
    assert_close(torch.autograd.grad(found.states[-1].sum(), when)[0], torch.tensor([2.0, 2, 2, 2, 0], **F64), 1e-12)


def test_several_events_with_directions_in_both_directions_of_time(backend):
    def wave(t, x):
        return torch.sin(math.pi * x[..., 0])

    events = [Event(wave, unchanged, 1), Event(wave, lambda t, x: x, -1), Event(lambda t, x: x[..., 0].abs() - 3.2)]
    t = torch.tensor([[0.0, 0.0], [5.0, -5.0]], **F64)
    found = drift(events, backend, t, [0.5, 0.5], step_size=1.3)
    nan = math.nan
    for times, expected in zip(
        found.event_times, ([[1.5, -1.5], [nan, -3.5]], [[0.5, -0.5], [2.5, -2.5]], [[2.7, -3.7]]), strict=True
    ):
        torch.testing.assert_close(times, torch.tensor(expected, **F64), equal_nan=True)


def test_events_at_one_time_are_all_applied_in_their_order(backend):
    events = [Event(lambda t, x: t - 0.5, lambda t, x: x + 1), Event(lambda t, x: t - 0.5, lambda t, x: 2 * x)]
    assert_close(drift(events, backend).states[-1], torch.tensor([3.5], **F64), 1e-14)


@pytest.mark.parametrize(
    ("floor", "restitution", "dtype"),
    [(0.0, 0.5, torch.float64), (1.0, 0.6, torch.float64), (1.0, 0.0, torch.float64), (0.3, 0.7, torch.float32)],
)
def test_bounces_that_accumulate_are_an_error_and_never_a_fall_through_the_floor(backend, floor, restitution, dtype):
    height, options = torch.tensor([1.0, 100.0], dtype=dtype), {"floor": floor, "restitution": restitution}
    rest = math.sqrt(0.2) * (1 + restitution) / (1 - restitution)
    with pytest.raises(SolverError, match=rf"Events accumulate at t = {str(rest)[:3]}.*sample \[0\]"):
        ball(height, [0, 3.0], backend, **options)
    if backend == "fused":
        found = ball(height, [0, 3.0], backend, on_failure="mask", **options)
        assert found.success.tolist() == [False, True] and (found.states[-1, 0, 0] - floor).abs() < 1e-5


def test_nan_in_a_sample_that_has_stopped_or_does_not_fire_reaches_no_gradient(backend):
    """The field has no derivative where a sample stops, and the reset no value away from its event."""
    k = torch.tensor(1.0, **F64, requires_grad=True)

    def solved(x0):
        def field(t, x):
            return torch.stack([-k + 0 * t, k * (x[..., 0] + 10).sqrt() * (x[..., 1] < 1e9)], -1)

        turn = Event(lambda t, x: x[..., 0] - 2, lambda t, x: x + k * (2.5 - x[..., :1]).log() * torch.tensor([0, 1.0]))
        stop = Event(lambda t, x: x[..., 0] + 9.5)
        x0 = torch.tensor([[x, 0] for x in x0], **F64)
        found = solve_ivp(field, x0, [0, 3.0], Rn(2), events=[turn, stop], backend=backend)
        return torch.autograd.grad(found.states[-1].sum(), k)[0]

    starts = [-9.0, 3.0, 20.0]
    assert_close(solved(starts), sum(solved([x]) for x in starts), 1e-11)


def test_mistakes_are_named(backend):
    body, g0 = Product(SO3(), Rn(1)), (SO3().random(2), torch.zeros(2, 1))

    def solved(*event):
        return solve_ivp(lambda t, g: torch.ones(2, 4), g0, [0, 1.0], body, events=[Event(*event)], backend=backend)

    with pytest.raises(ValueError, match=r"condition of events\[0\] must return one real number.*torch.bool"):
        solved(lambda t, g: t > 0.5)
    with pytest.raises(ValueError, match=r"reset of events\[0\] must return a state"):
        solved(lambda t, g: t - 0.5, lambda t, g: g[0])
    with pytest.raises(SolverError, match=r"At t = 0.5\d* an event's reset.*group.project"):
        solved(lambda t, g: t - 0.5, lambda t, g: (2 * g[0], g[1]))
    with pytest.raises(ValueError, match="direction must be"):
        solved(lambda t, g: t, None, 2)
    with pytest.raises(TypeError, match=r"liegrad\.Event"):
        solve_ivp(lambda t, x: x, torch.ones(1), [0, 1.0], Rn(1), events=[lambda t, x: t])


def test_a_long_train_of_events_in_float32(backend):
    """The error estimate of this sawtooth is zero, so only its events keep the steps from growing."""
    end, spike = 5000.5 if backend == "fused" else 12.5, Event(lambda t, x: x[..., 0] - 1, lambda t, x: 0 * x)
    options = {"events": [spike], "backend": backend}
    found = solve_ivp(lambda t, x: torch.ones_like(x), torch.zeros(1), [0, end], Rn(1), **options)
    assert found.event_counts[0] == int(end) and abs(found.states[-1] - 0.5) < 0.01
    with pytest.raises(SolverError, match=r"events have used up max_steps=12\. If so many are meant"):
        solve_ivp(lambda t, x: torch.ones_like(x), torch.zeros(1), [0, 99.0], Rn(1), max_steps=12, **options)
    found = drift([spike], backend, (0, 3.5), step_size=1e9)
    assert found.event_counts[0] == 3
