"""One lowering serves every batch size that it is right for, the cache is bounded, and eager work is reported once."""

import warnings

import pytest
import torch
from torch import nn

from liegrad import SO3, PerformanceWarning, Rn, SolverStats, hamiltonian_flow, odeint
from liegrad.solve.backends import cache, routines
from tests.fused.solves import assert_close

SIZES = [4, 6, 8, 3, 12, 1, 16, 5]


@pytest.fixture
def lowerings(monkeypatch):
    made, built = [], cache._built
    monkeypatch.setattr(cache, "_built", lambda build: made.append(1) or built(build))
    return made


def slope(x, layer, z):
    return torch.autograd.grad(layer(x).sin().sum(), x, create_graph=True)[0]


def filled(x, layer, z):
    out = torch.zeros(len(x), 4).double()
    out[:, :2] = layer(x)[:, 2:]
    return out


SHARED = {
    "plain": lambda x, layer, z: layer(x),
    "a context": lambda x, layer, z: layer(x) * z,
    "shapes": lambda x, layer, z: layer(x.view(len(x) * 2, 2).repeat(1, 2)).view(len(x), 2, 4).sum(1),
    "constants": lambda x, layer, z: layer(torch.cat([x[:, :2], torch.ones(len(x), 1), x.new_zeros(len(x), 1)], 1)),
    "a filled tensor": filled,
    "an inner gradient": slope,
    "a float made from the size": lambda x, layer, z: layer(x) * (1 / len(x)),
    "a cross product without an axis": lambda x, layer, z: torch.cat(
        [torch.cross(x[:, 1:], layer(z)[:, 1:]), x[:, :1]], 1
    ),
}
SEPARATE = {
    "a number": lambda x, layer, z: layer(x) / len(x),
    "a branch": lambda x, layer, z: layer(x).sin() if len(x) > 10 else layer(x),
    "a threshold": lambda x, layer, z: layer(x) * (len(x) // 10),
    "a count": lambda x, layer, z: layer(x) * (torch.ones_like(x).sum(0) > 10),
    "a mean": lambda x, layer, z: torch.autograd.grad(layer(x).sin().mean(), x, create_graph=True)[0],
    "a slice that is whole at first": lambda x, layer, z: torch.cat([layer(x[:10]), -layer(x[10:])]),
    "a view that is the same at first": lambda x, layer, z: layer(x).view(4, -1).softmax(-1).view_as(x),
}


@pytest.mark.filterwarnings("ignore:Using torch.cross")
@pytest.mark.parametrize("name", SHARED | SEPARATE)
def test_every_batch_size_gets_its_own_function(name, lowerings):
    layer, backends = nn.Linear(4, 4).double(), []
    for size in SIZES:
        x, z, found = torch.randn(size, 4).double().requires_grad_(), torch.randn(size, 4).double().requires_grad_(), []
        for adjoint, stats in (("symplectic", first := SolverStats()), ("autograd", None)):
            with cache.lowering_at_once():
                field = lambda t, x, z: (SHARED | SEPARATE)[name](x, layer, z)  # noqa: E731
                end = odeint(field, x, [0, 0.5], Rn(4), method="euler", args=(z,), adjoint=adjoint, stats=stats)[-1]
            found.append([end, *torch.autograd.grad(end.sin().sum(), [x, z, layer.weight], materialize_grads=True)])
        assert_close(*found, 1e-12)
        backends += [first.backend] if size != 3 else []
    if name in SHARED:  # two sizes show that it is safe, and 1 and 3 are lowered alone
        assert len(lowerings) == 4 and set(backends) == {"fused"}


def test_ragged_batches_earn_one_lowering_together(lowerings):
    layer, stats, backends = nn.Linear(9, 3), SolverStats(), []
    for size in range(32, 44):
        odeint(lambda t, R: layer(R.flatten(-2)), SO3().random(2, size), torch.linspace(0, 1, 26), SO3(), stats=stats)
        backends.append(stats.backend)
    assert backends == ["eager"] * 2 + ["fused"] * 10 and len(lowerings) == 2


def test_a_hamiltonian_flow_shares_its_lowering(lowerings):
    w = torch.ones(3).double().requires_grad_()
    for size in (2, 4, 7):
        start, z, found = (
            (SO3().random(size, dtype=torch.float64), torch.randn(size, 3).double()),
            torch.rand(size, 3),
            [],
        )
        for backend in ("fused", "eager"):
            h = lambda g, mu, z: (mu * mu * w + g[..., 2] * z).sum(-1) / 2  # noqa: E731
            mu = hamiltonian_flow(h, *start, [0, 0.05], SO3(), order=1, args=(z.double(),), backend=backend)[1]
            found.append([mu, *torch.autograd.grad(mu.sum(), w)])
        assert_close(*found, 1e-11)
    assert len(lowerings) == 2


def test_the_cache_is_bounded_in_bytes(monkeypatch, lowerings):
    def solve(power):
        odeint(lambda t, x: x**power, torch.ones(2, 2), [0, 0.1], Rn(2), method="euler", backend="fused")

    monkeypatch.setattr(routines.Routines, "nbytes", cache._MOST_BYTES // 2)
    for power in (2, 3, 2, 4, 2, 3):
        solve(power)
    assert len(lowerings) == 4


def test_a_fault_in_lowering_is_no_ordinary_fallback(monkeypatch):
    monkeypatch.setattr(routines.Loop, "call", lambda *_: {}["missing"])
    stats, arguments = SolverStats(), (lambda t, x: -x, torch.ones(2), torch.linspace(0, 1, 101), Rn(2))
    with pytest.warns(RuntimeWarning, match="KeyError.*bug in liegrad"):
        odeint(*arguments, stats=stats)
    assert stats.backend == "eager" and "bug" in stats.reason
    with pytest.raises(ValueError, match="bug in liegrad") as caught:
        odeint(*arguments, backend="fused")
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize(
    ("use", "backend", "reasons"),
    [
        (lambda t, x: -x if t < 0.5 else x, "auto", ["torch.where"]),
        (lambda t, x: -x.mean(0).expand_as(x), "auto", ["mixes the samples"]),
        (lambda t, x: -x if t < 0.5 else x, "eager", []),
        (lambda t, x: -x, "auto", []),
    ],
)
def test_much_eager_work_is_reported_once(use, backend, reasons):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for solves in range(6):
            assert not caught or solves > 3
            odeint(lambda t, x: use(t, x), torch.ones(2048, 1), torch.linspace(0, 1, 14), Rn(1), backend=backend)
    assert [(x.category, x.filename) for x in caught] == [(PerformanceWarning, __file__)] * len(reasons)
    assert all(reason in str(x.message) for reason, x in zip(reasons, caught, strict=True))


def test_a_flow_that_leaves_the_kernel_says_so():
    def h(g, mu):
        return (mu * mu * torch.tensor([1.0, 20, 50])).sum(-1) / 2

    start = SO3().identity(dtype=torch.float64), torch.tensor([1.0, 0.3, 0.2]).double()
    with pytest.warns(PerformanceWarning, match="Newton"):
        hamiltonian_flow(h, *start, [0, 0.06], SO3(), order=1, backend="fused")
