"""States of any shape, and dicts of states, solve as their flat and unnamed forms do."""

import pickle
import warnings

import pytest
import torch

from liegrad import SO3, MLPField, Power, Product, Rn, SolverStats, hamiltonian_flow, odeint
from liegrad.density import Flow, FlowField
from tests.groups.zoo import assert_close

F64, T = {"dtype": torch.float64}, [0, 0.2, 0.5]


@pytest.mark.parametrize("options", [{"backend": "eager"}, {"backend": "fused"}, {"method": "dopri5"}], ids=str)
@pytest.mark.parametrize(("batch", "shape"), [((), ()), ((5,), ()), ((2,), (3, 2)), ((), (2, 1, 2))], ids=str)
def test_a_shaped_state_decays_as_the_closed_form_says(batch, shape, options):
    x, rate = (torch.rand(size, **F64, requires_grad=True) for size in ((*batch, *shape), shape))
    seen = odeint(lambda t, x: -rate * x, x, T, Rn(*shape), step_size=0.01, **options)
    exact = torch.stack([x * (-rate * t).exp() for t in T])
    assert_close(*([y, *torch.autograd.grad(y.sin().sum(), [x, rate])] for y in (seen, exact)), 1e-8)


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_a_dict_of_states_and_answers_in_the_form_of_the_state(backend):
    named = Product(attitude=SO3(), rest=Product(Rn(2, 3), Rn()))
    plain, w, stats = Product(SO3(), Rn(6), Rn(1)), torch.randn(3, **F64, requires_grad=True), SolverStats()

    def by_name(t, g):
        matrix, number = g["rest"]
        return {"rest": (matrix @ g["attitude"] * w, number.sin()), "attitude": matrix[:, 0] * number[:, None]}

    def flat(t, g):
        R, x, number = g
        return torch.cat([x[:, :3] * number, (x.view(-1, 2, 3) @ R * w).flatten(1), number.sin()], -1)

    start = named.random(4, **F64)
    found = odeint(by_name, dict(reversed(start.items())), T, named, backend=backend, stats=stats)
    expected = odeint(flat, named.split(start), T, plain, adjoint="autograd")
    assert stats.backend == backend and [x.shape for x in found["rest"]] == [(3, 4, 2, 3), (3, 4)]
    paths = named.split(found), expected
    assert_close(*([*x, *torch.autograd.grad(sum(y.sin().sum() for y in x), w)] for x in paths), 1e-12)


def test_the_operations_of_such_groups_are_those_of_the_plain_ones():
    named, plain = Product(a=Rn(2, 2), b=SO3(), c=Rn()), Product(Rn(4), SO3(), Rn(1))
    a, b, xi = named.random(3, **F64), named.random(**F64), torch.randn(3, 8, **F64) / 3
    flat_a, flat_b = named.split(a), named.split(b)
    for name, elements, coordinates in [("compose", 2, 0), ("exp", 0, 1), ("project", 1, 0), ("tangent", 1, 1)]:
        found = getattr(named, name)(*(a, b)[:elements], *[xi] * coordinates)
        assert_close(named.split(found), getattr(plain, name)(*(flat_a, flat_b)[:elements], *[xi] * coordinates))
    for name, elements in [("log", 1), ("Ad", 1), ("defect", 1), ("distance", 2), ("covector", 2), ("trivialize", 2)]:
        assert_close(getattr(named, name)(*(a, b)[:elements]), getattr(plain, name)(*(flat_a, flat_b)[:elements]))
    assert pickle.loads(pickle.dumps(named)) == named != Product(*named.groups) and eval(repr(named)) == named
    assert Rn(n=3) == Rn(3) != Rn(3, 1) and Rn(torch.Size([2, 3])) == Rn(2, 3)


def test_built_in_fields_flows_and_densities_take_them():
    named, plain, found = Product(R=SO3(), x=Rn(2, 1)), Product(SO3(), Rn(2)), []
    for group in (named, plain):
        torch.manual_seed(0)
        g, mu = group.random(3), torch.randn(3, 5)

        def h(g, mu, group=group):
            return (mu.square().sum(-1) + group.split(g)[1].square().sum(-1)) / 2

        flow = Flow(FlowField(group, 8), group, step_size=0.5)
        path = odeint(MLPField(group, (4,)), g, T, group, backend="eager")
        moved = hamiltonian_flow(h, g, mu, [0, 0.1], group)[0]
        found.append([group.split(path), group.split(moved), flow.log_prob(g), group.split(flow.sample(2)[0])])
    assert_close(*found, 1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Product(SO3(), x=Rn(2)), "Name all"),
        (lambda: Power(Rn(2, 2), 3), "one more axis"),
        (lambda: odeint(lambda t, g: g, {"y": torch.ones(2)}, T, Product(x=Rn(2))), r"keys \['x'\].*keys \['y'\]"),
        (lambda: odeint(lambda t, g: {"y": g["x"]}, {"x": torch.ones(2)}, T, Product(x=Rn(2))), "same parts"),
        (lambda: odeint(lambda t, g: g, {"R": torch.eye(3)}, T, Product(R=SO3())), r"part \['R'\].*vee"),
        (lambda: odeint(lambda t, x: x.T, torch.ones(2, 3), T, Rn(2, 3)), r"state's shape \(2, 3\)"),
        (lambda: odeint(lambda t, x: x, torch.ones(3, 2), T, Rn(2, 3)), r"g0 must have shape \(\*batch, 2, 3\)"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize("option", [{"rtol": 1e-6}, {"atol": 1e-3}, {"max_steps": 5}], ids=str)
def test_an_option_of_adaptive_steps_is_not_ignored_in_silence(option):
    arguments = lambda t, x: -x, torch.ones(1), T, Rn(1)
    with pytest.warns(UserWarning, match=f"ignores {next(iter(option))}.*dopri5") as caught:
        assert_close(odeint(*arguments, **option), odeint(*arguments), 0)
    assert [x.filename for x in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        odeint(*arguments, method="dopri5", **option)
        Flow(FlowField(Rn(1), 4), Rn(1), rtol=1e-6, step_size=1).log_prob(torch.ones(2, 1))
