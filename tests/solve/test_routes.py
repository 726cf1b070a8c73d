"""What each kind of field costs, what the solve says about it, and that the user's objects are left alone."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import func, nn
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint

from liegrad import Product, Rn, SolverStats, SymplecticAdjoint, odeint
from tests.groups.zoo import assert_close
from tests.solve.reference import F64, Net, assert_same_solve, grads, loop, start
from tests.solve.test_capture import Double, G, T


def eager(*arguments, **options):
    return odeint(*arguments, backend="eager", **options)


@pytest.mark.parametrize("group", [G, Product(G, Rn(2))], ids=repr)
def test_the_function_can_be_applied_on_its_own(group):
    net, g0 = Net(group), start(group, 2)
    gs = SymplecticAdjoint.apply(net, g0, T, group)
    assert isinstance(group.split(gs)[0].grad_fn, SymplecticAdjoint._backward_cls)
    assert_same_solve(group, gs, loop(net, g0, T, group), [*group.split(g0), *net.parameters()])
    assert_close(SymplecticAdjoint.apply(net, g0, T, group, method="heun"), loop(net, g0, T, group, "heun"))


def test_the_function_can_be_applied_under_transforms_and_compilation():
    def cost(w):
        return SymplecticAdjoint.apply(lambda t, g: g[0] * w, g0, T, G)[-1].sum()

    g0, w = G.random(**F64), torch.ones(3, **F64, requires_grad=True)
    (expected,) = torch.autograd.grad(loop(lambda t, g: g[0] * w, g0, T, G)[-1].sum(), w)
    assert_close(func.grad(cost)(w), expected)
    assert_close(torch.autograd.grad(torch.compile(cost, backend="eager")(w), w)[0], expected)


class Sealed(nn.Module):
    """A field that counts its calls, and fails if anything else writes to it."""

    def __init__(self):
        super().__init__()
        self.net, self.calls, self.sealed = Net(G, middle=lambda: nn.BatchNorm1d(8)), [], True

    def __setattr__(self, name, value):
        assert not getattr(self, "sealed", False)
        super().__setattr__(name, value)

    def forward(self, t, g):
        self.calls.append(float(t))
        return self.net(t, g)


@pytest.mark.parametrize("options", [{}, {"checkpoints": 1}, {"method": "dopri5", "rtol": 0.1}], ids=str)
def test_the_field_is_called_once_for_each_evaluation_and_never_by_a_derivative(options):
    field, g0, stats = Sealed(), start(G, 3), SolverStats()
    gs = eager(field, g0, T, G, stats=stats, **options)
    state = {name: x.clone() for name, x in field.state_dict().items()}
    (first,) = grads(G, gs, [g0], create_graph=True)
    first.square().sum().backward()
    assert len(field.calls) == stats.evaluations == field.net.layers[1].num_batches_tracked
    assert_close(field.state_dict(), state, 0)
    assert "called at every evaluation" in stats.reason


def test_a_stateful_field_keeps_neither_activations_nor_computed_weights():
    wide, made = parametrizations.weight_norm(nn.Linear(8, 8)), []
    net = nn.Sequential(nn.Linear(2, 8), nn.Dropout(), wide, nn.Tanh(), nn.Linear(8, 2))
    for module in (wide.parametrizations.weight, net[3]):
        module.register_forward_hook(lambda module, inputs, result: made.append(weakref.ref(result)))
    x = eager(lambda t, x: net(x), torch.ones(4, 2), torch.linspace(0, 1, 11), Rn(2))
    assert len(made) == 80 and sum(reference() is not None for reference in made) <= 2  # those of the first
    assert len(x.grad_fn.next_functions) < 20


def test_what_depends_on_parameters_alone_is_computed_once():
    class Counted(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            calls.append(function)
            return function(*args, **kwargs or {})

    calls, root, g0 = [], torch.eye(3, **F64).requires_grad_(), start(G, 2)

    def field(t, g):
        return g[:, 0] @ torch.linalg.cholesky(root @ root.T)

    with Counted():
        gs = eager(field, g0, T, G)
    assert calls.count(torch.linalg.cholesky) == 1
    assert_same_solve(G, gs, loop(field, g0, T, G), [g0, root])


@pytest.mark.parametrize("counts", [False, True])
def test_cached_parametrisations(counts):
    net, g0, calls = Net(G), start(G, 2), []
    parametrizations.orthogonal(net.layers[0])
    with parametrize.cached():
        gs = eager(lambda t, g: (counts and calls.append(1)) or net(t, g), g0, T, G)
    assert_same_solve(G, gs, loop(net, g0, T, G), [g0, *net.parameters()])


@pytest.mark.parametrize("late", [False, True])
def test_a_solve_that_keeps_activations_says_so(late, caplog):
    stats, g0 = SolverStats(), start(G)
    eager(lambda t, g: g[0] if late and t < 0.5 else Double.apply(g[0]), g0, T, G, stats=stats, checkpoints=1)
    assert "keeps the field's activations" in stats.reason and "custom autograd Function" in stats.reason
    assert "checkpoints" in caplog.text


@pytest.mark.parametrize("late", [False, True])
def test_no_gradient_is_made_up_where_nothing_needs_one(late):
    gs = eager(lambda t, g: g[0] if late and t < 0.5 else Double.apply(g[0]), G.random(**F64), T, G)
    assert not gs.requires_grad


def test_a_penalty_from_an_evaluation_that_kept_its_graph_is_refused():
    net, terms = Net(G), []

    def field(t, g):
        xi = net(t, g)
        if t > 0.5:
            xi = Double.apply(xi)
            terms.append(xi.square().sum())
        return xi

    with pytest.raises(RuntimeError, match="running penalty"):
        (eager(field, start(G), T, G).sum() + sum(terms)).backward()


def test_a_late_custom_function_with_adaptive_steps_times_and_controls():
    net, found = Net(G, extra=1), []
    inputs = [start(G, 2), T.clone().requires_grad_(), torch.randn(3, 2, 1, **F64, requires_grad=True)]

    def field(t, g, u):
        return Double.apply(net(t, g, u)) if t > 0.4 else net(t, g, u)

    for adjoint in ("symplectic", "autograd"):
        gs = eager(field, *inputs[:2], G, controls=inputs[2], method="dopri5", rtol=1e-3, adjoint=adjoint)
        found.append(grads(G, gs, [*inputs, *net.parameters()]))
    assert_close(*found, 1e-10)


def test_a_state_that_goes_through_numpy_has_values_and_no_gradient():
    w, g0 = torch.ones(3, **F64, requires_grad=True), G.random(**F64)

    def field(t, g):
        return torch.from_numpy(np.sin(g.numpy()[0])) * w

    gs = eager(field, g0, T, G)
    with torch.no_grad():
        assert_close([gs, eager(field, g0, T, G)], [loop(field, g0, T, G)] * 2)
    with pytest.raises(RuntimeError, match="NumPy"):
        gs.sum().backward()


def test_a_gradient_in_time_inside_the_field():
    def field(t, g):
        return g[0] * torch.autograd.grad((t * w).sin().sum(), t, create_graph=True)[0]

    w, g0 = torch.ones(3, **F64, requires_grad=True), start(G)
    for adjoint in ("symplectic", "autograd"):
        expected = loop(lambda t, g: g[0] * (w * (t * w).cos()).sum(), g0, T, G)
        assert_same_solve(G, eager(field, g0, T, G, adjoint=adjoint), expected, [g0, w])


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_inside_the_field(reentrant):
    net, g0, found = Net(G), start(G, 2), []
    for gs in (eager(lambda t, g: checkpoint(net, t, g, use_reentrant=reentrant), g0, T, G), loop(net, g0, T, G)):
        net.zero_grad()
        gs.sin().sum().backward()
        found.append([x.grad for x in net.parameters()])
    assert_close(*found)


def test_a_checkpointed_block_runs_twice_whatever_the_field_differentiates():
    def field(t, g):
        return G.covector(g, torch.autograd.grad((g * g * w).sum(), g, create_graph=True)[0])

    w, runs = torch.randn(3, **F64, requires_grad=True), []
    checkpoint(
        lambda g0: runs.append(1) or eager(field, g0, T, G).sin(), start(G), use_reentrant=False
    ).sum().backward()
    assert len(runs) == 2


@pytest.mark.parametrize("counts", [False, True])
def test_sparse_tensors_and_a_hook_on_a_weight_that_gets_no_gradient(counts):
    table, mixing, frozen = nn.Embedding(2, 3, sparse=True).double(), torch.eye(2, **F64).to_sparse(), Net(G)
    frozen.layers[0].weight.register_hook(lambda grad: 2 * grad)
    calls, g0, found = [], start(G, 2), []

    def field(t, g):
        if counts:
            calls.append(1)
        with torch.no_grad():
            guide = frozen(t, g)
        return torch.sparse.mm(mixing, table((g[:, 0, 0] > 0).long()) * guide)

    for solve in (eager, loop):
        table.zero_grad()
        solve(field, g0, T, G).sum().backward()
        found.append(table.weight.grad.to_dense())
    assert_close(*found)


def test_mapped_backwards_of_a_random_field():
    net, g0, rows = Net(G, middle=nn.Dropout), start(G), torch.randn(2, 3, 3, **F64)
    end = eager(net, g0, T, G)[-1]

    def pull(row, **options):
        return torch.autograd.grad(end, g0, row, retain_graph=True, **options)[0]

    assert_close(func.vmap(pull)(rows), torch.stack([pull(row) for row in rows]))


def test_solves_in_two_threads_do_not_take_turns():
    net, g0, meeting = Net(G), start(G, 2), threading.Barrier(2, timeout=20)

    def gradient(_):
        return grads(G, eager(lambda t, g: net(t, g) + 0 * meeting.wait(), g0, T, G), list(net.parameters()))

    with ThreadPoolExecutor(2) as pool:
        assert_close(list(pool.map(gradient, range(2))), [grads(G, loop(net, g0, T, G), list(net.parameters()))] * 2)


def test_random_fields_in_two_threads_repeat_their_own_draws():
    def check(_):
        w, total = torch.ones(3, **F64, requires_grad=True), []
        for _ in range(5):  # the end is linear in w, so it equals its own gradient
            end = eager(lambda t, x: nn.functional.dropout(w + 0 * x), torch.zeros(3, **F64), T, Rn(3))[-1]
            total.append(end - torch.autograd.grad(end.sum(), w)[0])
        return torch.stack(total).abs().max()

    with ThreadPoolExecutor(2) as pool:
        assert max(pool.map(check, range(2))) < 1e-14


def test_what_another_thread_writes_between_evaluations_stays():
    class Learner:
        net, received = Net(G), 0

        def rate(self, t, g):
            writer = threading.Thread(target=lambda: setattr(self, "received", self.received + 1))
            writer.start()
            writer.join()
            return self.net(t, g)

    learner, stats = Learner(), SolverStats()
    eager(learner.rate, start(G), T, G, stats=stats).sum().backward()
    assert learner.received == stats.evaluations


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scripted_batch_norm_is_updated_by_the_forward_alone():
    norm = torch.jit.script(nn.BatchNorm1d(2))
    eager(lambda t, x: norm(x), torch.randn(4, 2), [0, 1, 2], Rn(2), method="euler").sum().backward()
    assert norm.num_batches_tracked == 2


@pytest.mark.parametrize("counts", [False, True])
def test_autocast_that_is_switched_inside_the_field(counts):
    layer, calls, g0, found = nn.Linear(9, 3), [], G.random(2).requires_grad_(), []

    def field(t, g):
        if counts:
            calls.append(1)
        with torch.autocast("cpu", enabled=False):
            exact = layer(g.flatten(-2))
        return exact + layer(g.flatten(-2)) * 0.1

    for adjoint in ("symplectic", "autograd"):
        with torch.autocast("cpu", torch.bfloat16):
            gs = eager(field, g0, T, G, adjoint=adjoint)
        found.append((gs, grads(G, gs, [g0])))
    assert_close(found[0][0], found[1][0], 1e-6)
    assert_close(found[0][1], found[1][1], 1e-3)
