"""`sdeint` against backprop through a plain loop on the same path, on every route."""

import gc

import pytest
import torch
from torch import nn

from liegrad import SE3, SO3, SU, BrownianPath, Product, Rn, SolverError, SolverStats, jit, odeint, sdeint
from liegrad.solve import sde
from tests.groups.zoo import GROUPS, assert_close
from tests.solve.reference import F64, TABLEAUX, Net, assert_same_solve, move, rate, start

T = torch.tensor([0.0, 0.1, 0.25], **F64)


def loop(drift, diffusion, g, t, group, path, method, calculus, retraction="exp", controls=None, args=(), substeps=2):
    once = calculus == "stratonovich" and method == "euler"  # the drift of Euler–Heun
    (a, b), states = TABLEAUX["heun" if once else method], [g := group.admit(g)]
    for n in range(len(t) - 1):
        h, more = (t[n + 1] - t[n]) / substeps, (*(() if controls is None else (controls[n],)), *args)
        for begin in (t[n] + sub * h for sub in range(substeps)):
            ks, dw = [], path(begin, begin + h)
            dw = dw if t.dim() == 1 else dw.diagonal().T
            for row in a:
                u = sum(w * k for w, k in zip(row, ks, strict=True))
                here = begin + sum(row) * h, move(group, g, u, retraction) if ks else g
                f = drift(*((begin, g) if once else here), *more)
                s = diffusion(*((begin, g) if calculus == "ito" else here), *more)
                xi = h[..., None] * f + (s * dw if s.shape == f.shape else (s @ dw[..., None])[..., 0])
                ks.append(rate(group, u, xi, retraction, method) if ks else xi)
            g = move(group, g, sum(w * k for w, k in zip(b, ks, strict=True)), retraction)
        states.append(g)
    return group.join([torch.stack(part) for part in zip(*map(group.split, states), strict=True)])


class Noise(nn.Module):
    def __init__(self, group, sources, **options):
        super().__init__()
        self.net, self.mixing = Net(group, **options), sources and nn.Parameter(torch.randn(group.dim, sources, **F64))

    def forward(self, *arguments):
        scale = self.net(*arguments) / 4
        return scale if self.mixing is None else scale.unsqueeze(-1) * self.mixing


def compare(group, method="heun", calculus="stratonovich", sources=None, t=T, retraction="exp", **options):
    drift, diffusion, g0 = Net(group, 3), Noise(group, sources, extra=3), start(group, 4)
    u, context = (torch.randn(*shape, requires_grad=True, **F64) for shape in ((2, 4, 2), (4, 1)))
    path, stats = BrownianPath(-1, 1, (4, sources or group.dim), 3), SolverStats()
    shared = {"method": method, "calculus": calculus, "retraction": retraction, "controls": u, "args": (context,)}
    ours = sdeint(drift, diffusion, g0, t, group, step_size=0.09, brownian=path, stats=stats, **shared, **options)
    inputs = [*group.split(g0), u, context, *drift.parameters(), *diffusion.parameters()]
    assert_same_solve(group, ours, loop(drift, diffusion, g0, t, group, path, **shared), inputs)
    assert stats.backend == options.get("backend", "eager") and stats.steps == 4


@pytest.mark.parametrize("group", GROUPS, ids=str)
def test_every_group(group):
    compare(group, "rk4", sources=2)


@pytest.mark.parametrize("calculus", ["stratonovich", "ito"])
@pytest.mark.parametrize("method", ["euler", "midpoint", "heun", "rk4"])
def test_every_method(method, calculus):
    compare(Product(SO3(), Rn(2)), method, calculus)


@pytest.mark.parametrize(
    ("group", "method", "calculus", "sources"),
    [
        (SO3(), "heun", "stratonovich", None),
        (Product(SE3(), Rn(2)), "midpoint", "ito", 3),
        (SU(2), "euler", "stratonovich", 1),
    ],
    ids=str,
)
def test_fused(group, method, calculus, sources):
    compare(group, method, calculus, sources, backend="fused")


@pytest.mark.parametrize(
    "options",
    [
        {"retraction": "cayley"},
        {"t": -T},
        {"t": T[:, None] * torch.linspace(0.95, 1.1, 4, **F64) - torch.arange(4) / 8, "backend": "fused"},
        {"checkpoints": 1},
        {"checkpoints": 2, "backend": "fused"},
        {"adjoint": "autograd"},
    ],
)
def test_options_with_the_noise_in_several_stretches(options, monkeypatch):
    monkeypatch.setattr(sde, "_NOISE_A_RUN", 36)
    compare(SO3(), **options)


def test_the_check_of_a_doubtful_replay_draws_the_same_noise(monkeypatch):
    monkeypatch.setattr(sde, "_NOISE_A_RUN", 36)
    monkeypatch.setattr("liegrad.solve.backends.eager_scope.differ", lambda a, b: torch.tensor(True))
    compare(SO3())


def test_functions_that_count_their_calls_or_are_called_each_time():
    group, g0, path, net, calls = SO3(), start(SO3(), 4), BrownianPath(0, 1, (4, 3), 0), Net(SO3()), []

    class Counting(Net):
        count = 0

        def forward(self, t, g):
            self.count, self.last = self.count + 1, t
            return super().forward(t, g)

    def listing(t, g):
        calls.append(len(calls))
        return net(t, g) * (1 + float(t))

    drift = Counting(group)
    for diffusion in (net, listing):
        drift.count, stats = 0, SolverStats()
        ours = sdeint(drift, diffusion, g0, T, group, step_size=0.09, method="midpoint", brownian=path, stats=stats)
        assert drift.count == stats.evaluations == 8 and float(drift.last) == pytest.approx(0.2125)
        theirs = loop(drift, diffusion, g0, T, group, path, "midpoint", "stratonovich")
        assert_same_solve(group, ours, theirs, [g0, *drift.parameters(), *net.parameters()])


def test_higher_derivatives_and_transforms():
    path, R0 = BrownianPath(0, 1, (2, 3), 0), start(SO3(), 2).detach()

    def solve(a, t=T, R=R0):
        return sdeint(lambda t, R: a * R[..., 0], lambda t, R: a.cos() * R[..., 1], R, t, SO3(), brownian=path)

    a = torch.randn(3, requires_grad=True, **F64)
    assert torch.autograd.gradcheck(solve, a, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, a, fast_mode=True)
    many = torch.randn(5, 3, **F64)
    assert_close(torch.vmap(solve)(many), torch.stack([solve(x) for x in many]))
    assert_close(torch.vmap(lambda R: solve(a, T, R))(torch.stack([R0, R0.mT]))[1], solve(a, T, R0.mT))
    assert_close(torch.func.jacfwd(solve)(a), torch.func.jacrev(solve)(a))
    for derivative in (torch.func.jacfwd, torch.func.jacrev):
        with pytest.raises(ValueError, match="no derivative in time"):
            derivative(lambda t: solve(a, t))(T)


def test_without_noise_it_is_odeint_with_its_interpolated_controls():
    field, g0, u = Net(SO3(), 2), start(SO3(), 4), torch.randn(4, 4, 2, requires_grad=True, **F64)
    options = {"controls": u, "control_times": [0, 0.07, 0.2, 0.3], "control_interpolation": "cubic", "method": "rk4"}
    ours = sdeint(field, lambda t, R, u: 0 * R[..., 0], g0, T, SO3(), **options)
    assert_same_solve(SO3(), ours, odeint(field, g0, T, SO3(), **options), [g0, u, *field.parameters()])


def wiener(t=(0.0, 1.0), shape=(5, 2), **options):
    return sdeint(lambda t, x: 0 * x, lambda t, x: 1 + 0 * x, torch.zeros(shape, **F64), t, Rn(2), **options)


def test_the_path_does_not_depend_on_the_steps_or_the_back_end():
    def seeded(**options):
        return wiener(generator=torch.Generator().manual_seed(1), **options)[-1]

    assert_close(seeded(step_size=0.3), seeded(t=[0, 0.11, 1], step_size=0.01, backend="fused"))
    assert not torch.equal(wiener(), wiener())
    path = BrownianPath(0, 2, (1, 2), 0)
    assert_close(wiener([0.5, 1.7], step_size=0.1, brownian=path)[-1], path(0.5, 1.7, **F64).expand(5, 2))
    assert wiener(shape=(2,)).shape == (2, 2) and wiener(shape=(0, 2)).shape == (2, 0, 2) and not wiener([3.0]).any()


def test_short_steps_and_far_apart_samples_get_their_variance():
    assert wiener([0, 0.3, 0.3 + 1e-10, 1], (5000, 2)).diff(dim=0)[1].var() == pytest.approx(1e-10, rel=0.06, abs=0)
    stamps = 1.7e9 + 1e5 * torch.arange(5000, **F64) + torch.tensor([[0], [0.01]], **F64)
    assert wiener(stamps, (5000, 2))[-1].var() == pytest.approx(0.01, rel=0.06)
    with pytest.warns(UserWarning, match="levels=34"):
        wiener([0, 1e-10, 1], brownian=BrownianPath(0, 1, (5, 2), 0))


def test_under_jit_each_function_runs_once():
    calls = []
    field = jit(lambda t, x: calls.append(0) or x)
    for _ in range(3):
        sdeint(field, field, torch.ones(3, 2), [0, 1], Rn(2), step_size=0.1)
    assert len(calls) == 2


def test_a_drift_under_jit_beside_a_diffusion_that_must_be_called():
    drift, net, g0, path = jit(Net(SO3())), Net(SO3()), start(SO3(), 4), BrownianPath(0, 1, (4, 3), 0)

    def diffusion(t, g):
        return net(t, g) * (1 + float(t))

    for _ in range(2):
        ours = sdeint(drift, diffusion, g0, T, SO3(), step_size=0.09, brownian=path)
        theirs = loop(drift, diffusion, g0, T, SO3(), path, "heun", "stratonovich")
        assert_same_solve(SO3(), ours, theirs, [g0, *drift.parameters(), *net.parameters()])


def live_bytes():
    gc.collect()
    storages = [x.untyped_storage() for x in gc.get_objects() if type(x) is torch.Tensor and x.layout is torch.strided]
    return sum({x._cdata: x.nbytes() for x in storages}.values())


def test_memory_holds_neither_activations_nor_noise():
    wide, g0 = torch.randn(3, 300, requires_grad=True), SO3().random(16)

    def kept(steps, **options):
        before, saved = live_bytes(), []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.nbytes) or x, lambda x: x):
            R = sdeint(drift, diffusion, g0, [0, 1], SO3(), step_size=1 / steps, backend="eager", **options)
        return live_bytes() - before + sum(saved), R

    def drift(t, R):
        return (R[..., 0] @ wide).tanh() @ wide.T / 300

    def diffusion(t, R):
        return R @ wide / 30

    a_step = 16 * 4 * (9 + 2 * 3)  # a state and two increments. The noise of a step is twenty times that
    short, long, checkpointed = kept(20)[0], kept(120)[0], kept(120, checkpoints=4)[0]
    assert 0.9 * a_step < (long - short) / 100 < 1.1 * a_step and checkpointed < long / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calculus": "Ito"}, "Unknown calculus"),
        ({"method": "dopri5"}, "Unknown method for sdeint"),
        ({"t": torch.tensor([0.0, 1.0], requires_grad=True)}, "no derivative in time"),
        ({"brownian": BrownianPath(0, 0.5, (5, 2), 0)}, "covers"),
        ({"brownian": BrownianPath(0, 1, (2,), 0)}, r"must have the shape \(5, 2\)"),
        ({"brownian": BrownianPath(0, 1, (5, 1), 0)}, r"must have the shape \(5, 2\)"),
        ({"brownian": BrownianPath(0, 1, (5, 2), 0), "generator": torch.Generator()}, "Drop one"),
        ({"brownian": 3}, "must be a liegrad.BrownianPath"),
        ({"generator": 3}, "must be a torch.Generator"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        wiener(**options)


@pytest.mark.parametrize(
    ("diffusion", "message"),
    [(0.1, "must be callable"), (lambda t, x: x[0], "diffusion must return"), (lambda t, x: x / 0, "being finite")],
)
def test_bad_diffusion(diffusion, message):
    with pytest.raises((ValueError, TypeError, SolverError), match=message):
        sdeint(lambda t, x: x, diffusion, torch.ones(5, 2), [0, 1], Rn(2), step_size=0.3)


def test_a_transform_that_refuses_to_draw_a_seed_is_told_the_fix():
    def solved(k):
        return sdeint(lambda t, x: -k * x, lambda t, x: 1 + 0 * x, torch.ones(2, 1), [0, 1.0], Rn(1))

    with pytest.raises(RuntimeError, match="Pass brownian="):
        torch.func.jacfwd(solved)(torch.tensor(1.0))
