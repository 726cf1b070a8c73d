"""Jacobian–vector products through solves, against backprop through the steps."""

import pytest
import torch

from liegrad import SE3, SO3, SU, MLPField, Power, Product, Rn, odeint
from liegrad.solve.problem import Problem
from liegrad.solve.pushforward import Pushforward
from tests.groups.zoo import entries

DOUBLE = {"dtype": torch.float64}


@pytest.fixture
def _kernel_only(monkeypatch):
    def refuse(*arguments):
        raise AssertionError("the variational equation ran eager")

    monkeypatch.setattr(Problem, "_vary", refuse)


def check(function, inputs, **options):
    """⟨w, J v⟩ must equal ⟨Jᵀ w, v⟩: for all inputs at once, and for the last alone."""
    y = function(**options)
    push, w = Pushforward([y], inputs), torch.randn_like(y)
    grads = torch.autograd.grad(function(adjoint="autograd"), inputs, w)
    directions = [torch.randn_like(x) for x in inputs]
    terms = [(grad * v).sum() for grad, v in zip(grads, directions, strict=True)]
    torch.testing.assert_close((w * push(directions)[0]).sum(), sum(terms), rtol=1e-9, atol=1e-9)
    alone = push([None] * (len(inputs) - 1) + directions[-1:])[0]
    torch.testing.assert_close((w * alone).sum(), terms[-1], rtol=1e-9, atol=1e-9)


@pytest.mark.usefixtures("_kernel_only")
@pytest.mark.parametrize(
    ("group", "batch", "own_times", "options"),
    [
        (Product(SO3(), Rn(2)), (5,), False, {"step_size": 0.03}),
        (SE3(), (), False, {"method": "midpoint", "retraction": "cayley", "checkpoints": 1}),
        (Product(Power(Rn(2), 2), SU(2)), (2, 3), True, {"method": "heun"}),
        (Rn(2), (3,), False, {"method": "dopri5"}),
    ],
    ids=str,
)
def test_on_the_kernel_for_every_input(group, batch, own_times, options):
    g0 = group.random(*batch, **DOUBLE)
    t = torch.rand(4, *(batch if own_times else ()), **DOUBLE).mul(0.4).cumsum(0).requires_grad_()
    eta, u, context, weight = (
        torch.randn(*shape, **DOUBLE).mul(0.3).requires_grad_()
        for shape in [(*batch, group.dim), (3, *batch, 1), (*batch, 1), (entries(group, g0).shape[-1], group.dim)]
    )

    def field(t, g, u):
        return (entries(group, g) @ weight + u).tanh() * 0.7 + context * t.sin().unsqueeze(-1)

    def function(**how):
        settings = options | how | ({"checkpoints": None} if "adjoint" in how else {})
        return entries(group, odeint(field, group.compose(g0, group.exp(eta)), t, group, controls=u, **settings)).sin()

    check(function, [eta, t, u, context, weight], backend="fused")


@pytest.mark.usefixtures("_kernel_only")
def test_a_fused_form_at_two_batch_sizes_and_a_chain_of_solves():
    field, t = MLPField(SO3()).double(), torch.linspace(0, 1, 3, **DOUBLE)
    for parameter in field.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    for g0 in (SO3().random(1, **DOUBLE), SO3().random(7, **DOUBLE)):

        def function(g0=g0, **how):
            return odeint(field, odeint(field, g0, t, SO3(), **how)[-1], t, SO3(), **how)

        check(function, [*field.parameters()], backend="fused")


@pytest.mark.parametrize("kind", ["eager", "branching", "neighbours"])
def test_where_the_kernel_does_not_serve(kind):
    rate, x0 = torch.randn(2, **DOUBLE, requires_grad=True), torch.randn(4, 2, **DOUBLE, requires_grad=True)

    def field(t, x):
        if kind == "branching" and t > 0.5:
            return -x * rate
        return (x.roll(1, 0) if kind == "neighbours" else x).sin() * rate

    backend = {"eager": "eager", "branching": "auto", "neighbours": "fused"}[kind]
    check(lambda **how: odeint(field, x0, [0, 0.4, 1], Rn(2), **how), [x0, rate], backend=backend)


def test_a_function_that_cannot_be_differentiated_twice_is_an_error():
    class Doubled(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(torch.autograd.function.once_differentiable(lambda ctx, grad: 2 * grad))

    x0 = torch.ones(2, requires_grad=True)
    with pytest.raises(RuntimeError, match="backward is not differentiable"):
        Pushforward([odeint(lambda t, x: -x, Doubled.apply(x0), [0, 1], Rn(2))], [x0])
