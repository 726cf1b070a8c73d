"""Arguments that are usually plain numbers, given as what a network returns."""

import pytest
import torch
from torch import nn

from liegrad import SE3, SO3, Product, RigidBodyField, Rn, Tableau, hamiltonian_flow, odeint
from tests.groups.zoo import assert_close

F64 = torch.float64


def end_of(t):
    return odeint(lambda t, x: 3 * t.unsqueeze(-1).expand_as(x) ** 2, torch.zeros(2, 1, dtype=F64), t, Rn(1))[-1].sum()


@pytest.mark.parametrize(
    "times",
    [
        lambda end: [0, end],
        lambda end: (0.0, end / 2, end.view(1)),
        lambda end: [0, end.expand(2)],
        lambda end: [[0, 0], [end, end]],
    ],
)
def test_tensors_in_a_list_of_times_get_their_derivatives(times):
    end = torch.tensor(1.5, dtype=F64, requires_grad=True)
    expected = 6 * end.detach() ** 2  # rk4 integrates 3t² exactly
    assert_close(torch.autograd.grad(end_of(times(end)), end)[0], expected)
    assert_close(torch.func.jacfwd(lambda end: end_of(times(end)))(end.detach()), expected)


def test_a_flow_has_the_gradient_of_its_end_time():
    end, mu = torch.tensor(1.5, requires_grad=True), torch.tensor([2.0])
    x = hamiltonian_flow(lambda x, mu: mu.square().sum(-1) / 2, torch.zeros(1), mu, [0, end], Rn(1))[0]
    assert_close(torch.autograd.grad(x[-1].sum(), end)[0], mu[0], 1e-6)


def test_times_of_several_shapes_are_refused():
    with pytest.raises(ValueError, match="numbers or of one shape"):
        end_of([torch.zeros(2), torch.ones(3)])


def test_constants_that_ask_for_a_gradient_are_refused():
    half = torch.tensor(0.5, requires_grad=True)
    with pytest.raises(ValueError, match="Tableau is a constant"):
        Tableau([[], [half]], [0, 1])
    with pytest.raises(ValueError, match="gravity is a constant"):
        RigidBodyField(Product(SE3(), Rn(6)), gravity=half)


def test_a_start_from_an_encoder_under_autocast():
    encoder, group = nn.Linear(2, 3), Product(SO3(), Rn(3))
    with torch.autocast("cpu", torch.bfloat16):
        code = encoder(torch.ones(2))
        start = SO3().exp(code).bfloat16(), code
        rotation, x = odeint(lambda t, g: torch.cat([g[1], -g[1]]), start, [0, 0.5], group, method="euler")
    assert x.dtype == rotation.dtype == torch.float32 and SO3().defect(rotation).max() < 1e-6
    assert torch.equal(x[-1], code.float() / 2)
    assert torch.autograd.grad(x[-1].sum(), encoder.bias)[0].tolist() == [0.5] * 3
