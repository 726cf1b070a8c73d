"""Every stepper, controller and engine, on every kind of group, against backprop through the same steps."""

import pytest
import torch

from liegrad import SE3, SO, SO3, SU, Event, Power, Product, Rn, Stepper, Torus, odeint, solve_ivp
from tests.groups.zoo import assert_close, entries
from tests.solve.reference import F64, Net, assert_same_solve, grads, loop, start
from tests.solve.replayed import replay, stacked, steps_of

BODY = Product(SO3(), Rn(2))
GROUPS = [Rn(2), SO3(), SE3(), BODY, SU(2), SO(4), Power(SO3(), 2), Torus(2)]
CONTROLLERS = {"shared": {}, "per sample": {"per_sample": True}}
LOOSE = {"rtol": 1e-3, "atol": 1e-3}


def sample(group, g, i):
    return group.join([x[i] for x in group.split(g)])


def check(group, method, backend, options, t=None, event=None):
    net, g0 = Net(group, 1), start(group, 2)
    t = torch.tensor([0.0, 0.13, 0.3, 0.31, 0.6], **F64) if t is None else t
    knots, u = torch.tensor([0.0, 0.25, 0.6], **F64), torch.randn(3, 2, 1, **F64)
    inputs = [x.requires_grad_() for x in (t, u, *group.split(g0), *net.parameters())]
    options = options | ({"step_size": 0.2} if method in ("rk4", "heun") else LOOSE)
    options |= {
        "controls": u,
        "control_times": knots,
        "control_interpolation": "linear",
        "events": [event] * bool(event),
    }
    found = solve_ivp(net, g0, t, group, method=method, backend=backend, dense=True, **options)
    assert found.stats.backend == backend

    outputs, times, ends = [], [], torch.stack([t[0], knots[1], t[-1]])
    for i in range(2):

        def field(k, s, g, i=i):
            return net(s, g, torch.lerp(u[k, i], u[k + 1, i], (s - knots[k]) / (knots[k + 1] - knots[k])))

        fired = found.event_times[0][:, i].detach() if event else ()
        g = sample(group, group.admit(g0), i)
        states, own = replay(field, group, method, g, t, ends, steps_of(found, i), event, fired)
        outputs.append(states)
        times += own
    expected = stacked(group, outputs, 1)
    if event:
        ours = found.event_times[0].T[~found.event_times[0].T.isnan()]
        assert len(times) > 1
        assert_close(ours, torch.stack(times), 1e-10)
        both = (torch.autograd.grad(x.sin().sum(), inputs, retain_graph=True) for x in (ours, torch.stack(times)))
        assert_close(*both, 1e-10)
    else:
        assert_close(
            grads(group, found(t), inputs, retain_graph=True), grads(group, expected, inputs, retain_graph=True), 1e-10
        )
    assert_same_solve(group, found.states, expected, inputs)


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize("method", ["heun", "dopri5", "stiff"])
def test_steppers_controllers_and_engines(method, controller, backend):
    check(BODY, method, backend, CONTROLLERS[controller])


@pytest.mark.parametrize("group", [x for x in GROUPS if x != BODY], ids=repr)
@pytest.mark.parametrize(
    ("method", "controller", "backend"), [("dopri5", "per sample", "fused"), ("stiff", "shared", "eager")]
)
def test_groups(group, method, controller, backend):
    check(group, method, backend, CONTROLLERS[controller])


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize(("method", "resets"), [("rk4", True), ("dopri5", True), ("dopri5", False), ("stiff", True)])
def test_events(method, resets, backend):
    kick = torch.tensor([0.3, -0.2, 0.1, 0.5, 0.4], **F64)

    def condition(t, g):
        return torch.sin(12 * t + 1 + g[0][..., 0, 1] / 2 + g[1][..., 0] / 4)

    def reset(t, g):
        turned = BODY.compose(
            g, BODY.exp(kick * (t * condition(t + 0.1, g))[..., None] * torch.tensor([0, 0, 0, 0, 1.0]))
        )
        return SO3().compose(SO3().exp(kick[:3] * torch.tensor([1.0, 0, 0]) * t[..., None]), g[0]), turned[1]

    check(BODY, method, backend, {}, event=Event(condition, reset if resets else None))


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("method", ["dopri5", "stiff"])
@pytest.mark.parametrize("kind", ["odeint", "shared", "per sample", "events"])
def test_checkpoints_and_backprop_give_the_same_gradient(kind, method, backend):
    net, g0 = Net(SO3()), start(SO3(), 3)
    t = (torch.tensor([0.0, 0.4, 1.0], **F64)[:, None] * torch.tensor([1.0, -1.0, 0.7])).requires_grad_()
    flip = Event(lambda t, R: torch.cos(5 * t + R[..., 0, 0]), lambda t, R: R @ R)
    more = {"per sample": {"per_sample": True}, "events": {"events": [flip]}}.get(kind, {}) | LOOSE

    def gradient(**options):
        if kind == "odeint":
            states = odeint(net, g0, t, SO3(), method=method, **more, **options)
        else:
            states = solve_ivp(net, g0, t, SO3(), method=method, **more, **options).states
        return states, grads(SO3(), states, [t, g0, *net.parameters()])

    expected = gradient(backend=backend)
    assert_close(gradient(backend=backend, checkpoints=2), expected, 1e-11)
    if backend == "eager":
        assert_close(gradient(adjoint="autograd"), expected, 1e-10)


class Heun(Stepper):
    order, nodes = 2, (0.0, 1.0)

    def __init__(self, adaptive=False):
        self.error_order = 1 if adaptive else None

    def step(self, field, group, g, h):
        first = h * field(0.0, g)
        second = h * field(1.0, group.compose(g, group.exp(first)))
        end = group.compose(g, group.exp((first + second) / 2))
        return end if self.error_order is None else (end, (second - first) / 2)


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("group", [BODY, SU(2)], ids=repr)
def test_a_stepper_of_ones_own_gets_its_pullback(group, backend):
    net, g0, u = Net(group, 1), start(group, 3), torch.randn(3, 3, 1, **F64, requires_grad=True)
    t = torch.linspace(0, 0.6, 4, **F64).requires_grad_()
    found = odeint(net, g0, t, group, method=Heun(), controls=u, backend=backend)
    expected = loop(net, g0, t, group, "heun", controls=u)
    assert_same_solve(group, found, expected, [t, u, *group.split(g0), *net.parameters()])


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_and_its_interpolant_steps_and_events(backend):
    net, g0, t = Net(SO3()), start(SO3(), 3), torch.linspace(0, 0.6, 7, **F64).requires_grad_()
    options = {"events": [Event(lambda t, R: t + R[..., 0, 0] / 10 - 0.4, lambda t, R: R.mT)]}
    found, again = (
        solve_ivp(net, g0, t, SO3(), method=Heun(True), **LOOSE, **options, **how).states
        for how in ({"backend": backend}, {"adjoint": "autograd"})
    )
    assert_close(entries(SO3(), found), entries(SO3(), solve_ivp(net, g0, t, SO3(), **options).states), 1e-2)
    assert_same_solve(SO3(), found, again, [t, g0, *net.parameters()])


@pytest.mark.parametrize("error_order", [None, 1])
def test_a_stepper_must_return_an_error_if_and_only_if_it_is_adaptive(error_order):
    class Mistaken(Heun):
        def step(self, field, group, g, h):
            return g if self.error_order else (g, g)

    with pytest.raises(TypeError, match=f"With error_order={error_order}, Mistaken.step must return"):
        odeint(lambda t, x: x, torch.ones(2, 2), [0, 1.0], Rn(2), method=Mistaken(bool(error_order)))


@pytest.mark.parametrize("checkpoints", [None, 5])
def test_the_kernel_may_sort_a_large_batch_and_drop_its_finished_samples(checkpoints):
    net, g0, speed = Net(SO3(), 1), start(SO3(), 7, 9), (4 * torch.rand(7, 9, 1, **F64) ** 4).requires_grad_()
    t, u = torch.rand(4, 7, 9, **F64).cumsum(0).requires_grad_(), torch.randn(3, 7, 9, 1, **F64, requires_grad=True)
    events = [Event(lambda t, R: R[..., 0, 0] - 0.7, lambda t, R: R.mT), Event(lambda t, R: R[..., 1, 1] + 0.5)]

    def solved(backend):
        options = {
            "controls": u,
            "events": events,
            "rtol": 1e-9,
            "atol": 1e-9,
            "checkpoints": checkpoints,
            "backend": backend,
        }
        return solve_ivp(lambda t, R, u: speed * net(t, R, u), g0, t, SO3(), **options)

    found = solved("fused")
    assert found.stats.steps > 66 and found.steps.min() < 9
    assert_same_solve(SO3(), found.states, solved("eager").states, [g0, speed, t, u, *net.parameters()], 1e-8)
