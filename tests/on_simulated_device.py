"""The main solves on a simulated accelerator. It must be set up before any backward pass, so this runs as a script."""

import copy
import multiprocessing
import sys

import torch
from torch import nn

from tests import simulated_device

import liegrad  # isort: skip
from liegrad import SE3, SO3, SU, Event, MLPField, Product, Rn, hamiltonian_flow, jit, odeint, solve_ivp  # isort: skip
from liegrad.density import Flow, FlowField  # isort: skip

GROUP = Product(SO3(), Rn(3))


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)
    backward = staticmethod(lambda ctx, grad: 2 * grad)


class Field(nn.Module):
    def __init__(self, habit="", middle=nn.Tanh):
        super().__init__()
        self.net, self.habit, self.nfe, self.log = (
            nn.Sequential(nn.Linear(12, 8), middle(), nn.Linear(8, 6)),
            habit,
            0,
            [],
        )
        self.register_buffer("gain", torch.ones(()))

    def forward(self, t, g):
        self.nfe += self.habit in ("counts", "reads its count")
        if self.habit == "logs":
            self.log.append(t)
        if self.habit == "writes through data":
            self.gain.data.mul_(0.9)
        xi = self.net(torch.cat([g[0].flatten(-2), g[1]], -1)) * self.gain * t.cos()
        return Doubled.apply(xi) if self.habit == "custom" else xi / self.nfe if "reads" in self.habit else xi


def to(device, x):
    return tuple(to(device, y) for y in x) if isinstance(x, tuple) else x.detach().to(device).requires_grad_()


def solve(field, group=GROUP, **options):
    g0, twins = group.random(3), {device: copy.deepcopy(field).to(device) for device in ("cpu", "sim")}

    def run(device, steps=3):
        start, t = to(device, g0), torch.linspace(0, 0.5, steps + 1).to(device)
        end = group.split(odeint(twins[device], start, t, group, backend="eager", **options))[0]
        return end, *torch.autograd.grad(end.real.sin().sum(), [*twins[device].parameters(), *group.split(start)])

    return run


def flow(device, steps=3):
    w = torch.tensor([1.0, 2, 3]).to(device).requires_grad_()
    start = to(device, (SO3().exp(torch.ones(2, 3)), torch.ones(2, 3)))
    h = lambda g, mu: (mu * mu / w + g[..., 2] * w).sum(-1) / 2  # noqa: E731
    mu = hamiltonian_flow(h, *start, torch.linspace(0, 0.1, steps + 1).to(device), SO3(), backend="eager")[1]
    return mu, *torch.autograd.grad(mu.sum(), [w, *start])


def with_events(method):
    twins, g0 = {"cpu": (field := Field()), "sim": copy.deepcopy(field).to("sim")}, GROUP.random(3)
    bounce = Event(lambda t, g: (3 * t + g[1][..., 0]).cos(), lambda t, g: (g[0].mT, g[1]))

    def run(device):
        def field(t, g, u):
            return twins[device].net(torch.cat([g[0].flatten(-2), g[1] + u], -1))

        u, knots = torch.arange(9.0).reshape(3, 3, 1).sin().to(device), torch.tensor([0, 0.4, 1.0]).to(device)
        options = {"controls": u, "control_times": knots, "control_interpolation": "cubic", "rtol": 1e-5, "atol": 1e-5}
        t = torch.linspace(0, 1, 4).to(device)
        found = solve_ivp(field, to(device, g0), t, GROUP, method=method, events=[bounce], dense=True, **options)
        results = found.states[0], found(t[1:] - 0.1)[1], found.event_times[0].nan_to_num()
        return *results, *torch.autograd.grad(sum(x.sin().sum() for x in results), [*twins[device].parameters()])

    return run


def likelihood(device):
    torch.manual_seed(0)
    model, x = Flow(FlowField(SO3(), 8), SO3(), step_size=0.5), SO3().random(3)
    value = model.to(device).log_prob(x.to(device))
    return value, *torch.autograd.grad(value.sum(), [*model.parameters()])


def waits(run, steps):
    with simulated_device.counting() as count:
        run("sim", steps)
    return count


def a_forked_child_can_take_gradients():
    child = multiprocessing.get_context("fork").Process(target=lambda: torch.ones(1, requires_grad=True).backward())
    child.start()
    child.join(60)
    return child.exitcode == 0


def main():
    torch.manual_seed(0)
    with torch.no_grad():
        odeint(lambda t, x: -x, torch.ones(2, 3), [0.0, 1.0], Rn(3))
    assert sys.platform != "linux" or a_forked_child_can_take_gradients()
    simulated_device.refuse_float64 = True
    habits = "", "counts", "reads its count", "logs", "writes through data", "custom"
    fixed = {f"a field that {habit}": solve(Field(habit)) for habit in habits} | {
        "batch norm": solve(Field(middle=lambda: nn.BatchNorm1d(8))),
        "dropout": solve(Field(middle=nn.Dropout), method="heun"),
        "jit": solve(jit(Field())),
        "checkpoints": solve(Field(), checkpoints=1, method="euler", step_size=0.04),
        "poses": solve(MLPField(SE3(), (8,)), SE3(), retraction="cayley"),
        "SU(2)": solve(MLPField(SU(2), (8,)), SU(2)),
    }
    others = {"dopri5": solve(Field(), method="dopri5"), "flow": flow, "density": likelihood}
    others |= {f"{method} with events": with_events(method) for method in ("dopri5", "stiff")}
    for name, run in (fixed | others).items():
        found, expected = run("sim"), run("cpu")
        assert all(x.device.type == "sim" for x in found), name
        if name != "dropout":  # the device has a generator of its own
            torch.testing.assert_close([x.cpu() for x in found], list(expected), rtol=1e-3, atol=1e-4, msg=name)
    for name, run in fixed.items():
        few, many = waits(run, 2), waits(run, 6)
        assert many.syncs == few.syncs, (name, many.where - few.where)
    assert not liegrad.internals.unsound()


if __name__ == "__main__":
    main()
