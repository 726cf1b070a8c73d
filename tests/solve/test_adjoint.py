"""The discrete adjoint against backprop, finite differences and the paper's conservation law."""

import weakref

import pytest
import torch
from torch.autograd import gradcheck

from liegrad import SE3, SO3, LieODE, MLPField, Product, Rn, SolverStats, Tableau, odeint
from tests.groups.zoo import GROUPS, assert_close, coordinates, entries, retractions
from tests.solve.reference import F64, TABLEAUX, Net, assert_same_solve, grads, loop, start

BODY = Product(SO3(), Rn(3))
CASES = [(group, name) for group in GROUPS for name in retractions(group)]


@pytest.mark.parametrize("method", TABLEAUX)
@pytest.mark.parametrize(("group", "retraction"), CASES, ids=repr)
@pytest.mark.parametrize("times", [[0.0, 0.9], [0.1, 0.2, 0.45, 0.5]], ids=["coarse", "fine"])
def test_gradients_match_a_plain_loop(group, retraction, method, times):
    field, g0, t = Net(group, extra=3), start(group, 2), torch.tensor(times, **F64, requires_grad=True)
    u, z = torch.randn(len(t) - 1, 2, 2, **F64, requires_grad=True), torch.randn(2, 1, **F64, requires_grad=True)
    options = {"method": method, "retraction": retraction, "controls": u, "args": (z,)}
    inputs = [*group.split(g0), *field.parameters(), t, u, z]
    assert_same_solve(group, odeint(field, g0, t, group, **options), loop(field, g0, t, group, **options), inputs)


@pytest.mark.parametrize("method", TABLEAUX)
@pytest.mark.parametrize("retraction", ["exp", "cayley"])
@pytest.mark.parametrize("group", [SO3(), SE3(), Rn(2), BODY], ids=repr)
@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("substeps", [1, 20], ids=["coarse", "fine"])
def test_back_ends_match_a_plain_loop(backend, group, retraction, method, substeps):
    field, g0, t = MLPField(group, (8, 8)).double(), start(group, 3), torch.tensor([0, 2.0], **F64)
    ours = odeint(field, g0, t, group, method=method, retraction=retraction, backend=backend, step_size=2 / substeps)
    theirs = loop(field, g0, t, group, method, retraction, substeps=substeps)
    assert_same_solve(group, ours, theirs, [*group.split(g0), *field.parameters()])


@pytest.mark.parametrize("method", [*TABLEAUX, "dopri5"])
@pytest.mark.parametrize(("group", "retraction"), CASES, ids=repr)
def test_adjoint_and_variation_keep_their_pairing(group, retraction, method):
    """⟨μ_k, η_k⟩ is the same at every k: η comes forward from the start, and μ back from the end."""
    field, t = Net(group).requires_grad_(False), torch.linspace(0, 0.6, 4, **F64)
    g0, eta0, mu_end = group.exp(coordinates(group, 2)), coordinates(group, 2), coordinates(group, 2)
    options = {"method": method, "retraction": retraction}
    options |= {"rtol": 1e-2, "atol": 1e-2} if method == "dopri5" else {}
    g, eta, pairings = g0, eta0, []
    solves = [lambda x, k=k: odeint(field, x, t[k : k + 2], group, **options) for k in range(3)]

    def last(gs):
        return group.join([x[-1] for x in group.split(gs)])

    states, etas = [g0], [eta0]
    for solve in solves:
        g, dg = torch.func.jvp(lambda x, solve=solve: last(solve(x)), (g,), (group.tangent(g, eta),))
        states.append(g)
        etas.append(eta := group.trivialize(g, dg))
    mu = mu_end
    for k in (2, 1, 0):
        pairings.append((mu * etas[k + 1]).sum(-1))
        parts = [x.clone().requires_grad_() for x in group.split(states[k])]
        end = last(solves[k](group.join(parts)))
        grad = torch.autograd.grad(group.split(end), parts, group.split(group.ambient(states[k + 1], mu)))
        mu = group.covector(states[k], group.join(grad))
    for pairing in pairings:
        assert_close(pairing, (mu * eta0).sum(-1), 1e-12)


@pytest.mark.parametrize("group", GROUPS, ids=repr)
def test_gradcheck_on_raw_entries(group):
    field, t = Net(group), torch.tensor([0, 0.3, 0.5], **F64)
    assert gradcheck(
        lambda *x: entries(group, odeint(field, group.join(x), t, group)), group.split(start(group)), fast_mode=True
    )


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_gradcheck_on_a_rounded_start(backend):
    field, g0 = MLPField(SE3(), (8,)).double(), SE3().random(**F64).round(decimals=3).requires_grad_()
    assert gradcheck(lambda x: odeint(field, x, [0, 0.5, 1], SE3(), backend=backend), g0)


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("pick", [lambda r, w: r[0], lambda r, w: w[2], lambda r, w: r[-1, 1]])
def test_a_loss_on_some_of_the_outputs(backend, pick):
    field, g0, t = MLPField(BODY, (8,)).double(), start(BODY, 2), torch.linspace(0, 1, 4, **F64)
    found = [
        torch.autograd.grad(pick(*gs).sin().sum(), [*g0, *field.parameters()], materialize_grads=True)
        for gs in (odeint(field, g0, t, BODY, backend=backend), loop(field, g0, t, BODY))
    ]
    assert_close(*found)


def test_backprop_through_the_same_steps_agrees_over_many_chunks():
    field, g0, t = Net(BODY), start(BODY, 2), torch.tensor([0, 0.7, 0.75, 2.0], **F64, requires_grad=True)
    both = [odeint(field, g0, t, BODY, step_size=0.007, method="heun", adjoint=a) for a in ("symplectic", "autograd")]
    assert "SymplecticAdjoint" in both[0][0].grad_fn.name()
    assert_same_solve(BODY, *both, [*g0, *field.parameters(), t])


def test_one_graph_is_alive_at_a_time():
    net, alive, most = Net(SO3()), weakref.WeakSet(), []

    class Saved:
        def __init__(self, x):
            self.x = x.detach()
            alive.add(self)
            most.append(len(alive))

    g0 = start(SO3(), 2)
    loss = odeint(net, g0, torch.linspace(0, 1, 11), SO3(), backend="eager").sum()
    with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.x):
        net(torch.tensor(0.0), g0)
        one_graph = max(most)
        loss.backward()
    assert len(most) > 40 * one_graph and max(most) == one_graph > 0


def test_a_users_tableau():
    kutta = Tableau([[0, 0, 0], [0.5, 0, 0], [-1, 2, 0]], [1 / 6, 2 / 3, 1 / 6])
    assert kutta.order == 3
    field, g0, t = Net(BODY), start(BODY), torch.linspace(0, 1, 3, **F64)
    both = [odeint(field, g0, t, BODY, method=kutta, adjoint=a) for a in ("symplectic", "autograd")]
    assert_same_solve(BODY, *both, [*g0, *field.parameters()])


def test_the_module_is_odeint():
    field, g0, t, stats = Net(BODY, extra=1), start(BODY), [0, 0.5, 1], SolverStats()
    model, u = LieODE(field, BODY, method="heun", step_size=0.25), torch.randn(2, 1, **F64)
    expected = odeint(field, g0, t, BODY, method="heun", step_size=0.25, controls=u)
    assert_close(
        grads(BODY, model(g0, t, u, stats=stats), list(model.parameters())),
        grads(BODY, expected, list(field.parameters())),
    )
    assert stats == SolverStats(steps=4, rejected=0, evaluations=8, backend="eager")


@pytest.mark.parametrize(
    ("group", "declared", "seen"), [(SE3(), True, lambda g: ()), (BODY, (True, False), lambda g: (g[1],))]
)
def test_reduction_for_a_left_invariant_field(group, declared, seen):
    g0, u = start(group, 2), torch.randn(3, 2, 2, **F64, requires_grad=True)
    layer, t = torch.nn.Linear(2 + 3 * len(seen(g0)), 6).double(), torch.linspace(0, 1, 4, **F64)

    def field(t, g, u):
        return layer(torch.cat([u, *seen(g)], -1)).tanh()

    ours = odeint(field, g0, t, group, controls=u, left_invariant=declared)
    assert_same_solve(group, ours, loop(field, g0, t, group, controls=u), [*group.split(g0), u, *layer.parameters()])


def test_a_false_declaration_is_caught():
    net, g0 = Net(SO3()), start(SO3())
    with pytest.raises(ValueError, match="declared left_invariant"), torch.no_grad():
        odeint(net, g0, [0, 1], SO3(), left_invariant=True)
    late = odeint(lambda t, g: net(t, g if t > 0.6 else g.detach() * 0), g0, [0, 0.5, 1], SO3(), left_invariant=True)
    with pytest.raises(ValueError, match="declared left_invariant"):
        late.sum().backward()
