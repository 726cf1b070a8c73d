"""The kernel returns to Python now and then, so that Ctrl-C gets through, and goes on with the same bits."""

import pytest
import torch

from liegrad import SO3, MLPField, Product, Rn, hamiltonian_flow, odeint
from liegrad.fused import program, threads
from tests.fused.solves import identical

BODY, T = Product(SO3(), Rn(3)), torch.linspace(0, 0.5, 6)


def network(**options):
    field, g0, controls = MLPField(BODY, (16,), inputs=2), BODY.random(37), torch.randn(5, 37, 2, requires_grad=True)
    t = T.clone().requires_grad_()
    return [*field.parameters(), controls, t], lambda: odeint(field, g0, t, BODY, controls=controls, **options)[1]


def lattice():
    x0, rate, source = torch.randn(19, 4, 1), torch.tensor(0.5, requires_grad=True), torch.randn(19, 4, 1)

    def field(t, x):
        return rate * torch.sin(x.roll(1, 1) - x) + source

    return [rate, source.requires_grad_()], lambda: odeint(field, x0, T, Rn(1), backend="fused")


def flow():
    inertia, start = torch.tensor([1.0, 2.0, 3.0], requires_grad=True), (SO3().random(37), torch.randn(37, 3))

    def h(g, mu):
        return (mu * mu / inertia).sum(-1) / 2 + g[..., 2, 2]

    return [inertia], lambda: hamiltonian_flow(h, *start, T, SO3(), backend="fused")[1]


PROBLEMS = {
    "network": network,
    "checkpoints": lambda: network(step_size=0.03, checkpoints=2),
    "lattice": lattice,
    "flow": flow,
}


class Calls:
    """Counts the calls of the kernel, and stands in for Ctrl-C after one of them."""

    def __init__(self):
        self.count, self.interrupted_after = 0, None

    def __call__(self, *arguments):
        threads.run_together(*arguments)
        self.count += 1
        if self.count == self.interrupted_after:
            raise KeyboardInterrupt


def pause_at_every_poll(monkeypatch):
    monkeypatch.setattr(program, "_PAUSE_AFTER", 0)
    monkeypatch.setattr(program, "_BETWEEN_LOOKS", 0)
    monkeypatch.setattr(program, "run_together", calls := Calls())
    return calls


def results(leaves, solve):
    output = solve()
    return [output, *torch.autograd.grad(output.square().sum(), leaves)]


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("name", PROBLEMS)
def test_pauses_change_no_bit(name, count, monkeypatch):
    problem, before = PROBLEMS[name](), torch.get_num_threads()
    expected, calls = results(*problem), pause_at_every_poll(monkeypatch)
    monkeypatch.setattr(program, "_WORTH_A_THREAD", 1)
    torch.set_num_threads(count)
    try:
        assert identical(results(*problem), expected)
    finally:
        torch.set_num_threads(before)
    assert calls.count > 4 * len(T)  # within the steps of each tile, and not only between tiles


@pytest.mark.parametrize("name", PROBLEMS)
def test_an_interrupted_solve_or_backward_leaves_nothing_behind(name, monkeypatch):
    leaves, solve = PROBLEMS[name]()
    expected, calls = results(leaves, solve), pause_at_every_poll(monkeypatch)
    calls.interrupted_after = 20
    with pytest.raises(KeyboardInterrupt):
        solve()
    loss = (output := solve()).square().sum()
    before = calls.count
    torch.autograd.grad(loss, leaves, retain_graph=True)
    length = calls.count - before
    for fraction in (0.1, 0.6, 1):
        calls.interrupted_after = calls.count + int(fraction * length)
        with pytest.raises(KeyboardInterrupt):
            torch.autograd.grad(loss, leaves, retain_graph=True)
        assert identical([output, *torch.autograd.grad(loss, leaves, retain_graph=True)], expected)
