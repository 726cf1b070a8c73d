"""Constants keep their first guess, their bounds and their kind, at any scale."""

import math

import pytest
import torch
from torch import nn

from liegrad import SO3
from liegrad.identify import Constant, InertiaConstant, RotationConstant
from liegrad.models.decay import undecayed_parameters


@pytest.mark.parametrize("size", [1e-8, 1.0, 1e9])
def test_each_entry_starts_at_its_guess_and_keeps_its_bounds(size):
    guess = size * torch.tensor([2.0, -3.0, 0.5, -4.0])
    lower, upper = size * torch.tensor([[1, -math.inf, 0.2, -math.inf], [math.inf, 0, 0.9, math.inf]])
    constant = Constant(guess, lower=lower, upper=upper)
    torch.testing.assert_close(constant(), guess, atol=0, rtol=1e-6)
    for raw in ([-50.0, -50, -50, -500], [50.0, 50, 50, 500]):
        constant.raw.data = torch.tensor(raw)
        assert ((lower <= constant()) & (constant() <= upper)).all()
        assert torch.autograd.grad(constant().sum(), constant.raw)[0].isfinite().all()


def test_a_bound_that_does_not_round_well_is_kept():
    for lower, upper in torch.rand(200, 2).sort().values * 3 - 1:
        constant = Constant((lower + upper) / 2, lower=lower, upper=upper)
        constant.raw.data += 40
        assert constant() <= upper


def test_adam_finds_constants_of_any_scale_with_one_rate():
    constants = nn.ModuleList([Constant(1e-8, lower=0), Constant(2e3), Constant(0.0, scale=1e-5)])
    truth, optimizer = torch.tensor([3e-8, 1e3, -2e-5]), torch.optim.Adam(constants.parameters(), 0.1)
    for _ in range(150):
        optimizer.zero_grad()
        (torch.stack([x() for x in constants]) / truth - 1).square().sum().backward()
        optimizer.step()
    torch.testing.assert_close(torch.stack([x() for x in constants]), truth, atol=0, rtol=0.01)


def test_constants_beside_a_network_are_not_decayed():
    field = nn.ModuleDict({"net": nn.Linear(2, 2), "body": nn.ModuleList([Constant(1.0), InertiaConstant([1, 1, 1])])})
    assert set(undecayed_parameters(field)) == {x.raw for x in field["body"]}


def test_a_state_dict_restores_the_value_whatever_the_new_guess():
    saved, loaded = Constant(2.0, lower=1), Constant(-7.0)
    saved.raw.data += 0.3
    loaded.load_state_dict(saved.state_dict())
    assert loaded() == saved()


def test_a_rotation_stays_one():
    guess = SO3().random()
    constant = RotationConstant(guess).double()
    torch.testing.assert_close(constant().float(), guess)
    constant.raw.data += torch.tensor([2.0, -1.0, 4.0])
    assert SO3().defect(constant()) < 1e-12


@pytest.mark.parametrize("full", [False, True])
def test_an_inertia_is_always_that_of_a_body(full):
    moments, turn = torch.tensor([2e-5, 3e-5, 4e-5], dtype=torch.float64), SO3().random(dtype=torch.float64)
    guess = turn * moments @ turn.T if full else moments
    constant = InertiaConstant(guess)
    torch.testing.assert_close(constant(), guess, atol=1e-18, rtol=0)
    for _ in range(50):
        constant.raw.data.normal_(std=2)
        matrix = constant() if full else constant().diag()
        a, b, c = torch.linalg.eigvalsh(matrix)
        assert torch.equal(matrix, matrix.T) and a > 0 and c <= (a + b) * (1 + 1e-12)


def test_a_flat_body_is_a_valid_guess():
    torch.testing.assert_close(InertiaConstant([1, 1, 2])(), torch.tensor([1.0, 1, 2]), atol=3e-3, rtol=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Constant(0.0, lower=0), "strictly between"),
        (lambda: Constant(1.0, lower=2, upper=0), "strictly between"),
        (lambda: Constant(math.inf), "finite"),
        (lambda: Constant("heavy"), "must be a number"),
        (lambda: Constant(1.0, 0), "bounds by name"),
        (lambda: Constant([1.0, 2.0], lower=[0, 0, 0]), "one for each entry"),
        (lambda: Constant(1.0, scale=0), "positive"),
        (lambda: RotationConstant([0.0, 0, 1]), "rotation matrix"),
        (lambda: RotationConstant(torch.ones(3, 3)), "RotationConstant"),
        (lambda: InertiaConstant([1, 1, 3]), "sum of the other two"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize("guess", [3e-8, -3e-8])
@pytest.mark.parametrize("lower, upper", [(-1, 1), (-1, None), (None, 1), (-1e3, 0.5), (-1, 6e-8), (-6e-8, 1)])
def test_distant_bounds_do_not_round_a_small_constant_away(guess, lower, upper):
    constant, saved = Constant(1.0), Constant(torch.tensor(guess, dtype=torch.float32), lower=lower, upper=upper)
    constant.load_state_dict(saved.state_dict())
    assert constant() == saved()
    assert constant().item() == pytest.approx(guess, rel=1e-5, abs=0)
    for _ in range(8):  # Newton's method, for a third of the guess
        (slope,) = torch.autograd.grad(constant(), constant.raw)
        constant.raw.data -= (constant().detach() - guess / 3) / slope
    assert constant().item() == pytest.approx(guess / 3, rel=1e-4, abs=0)
    for raw in (-50.0, 50.0):
        constant.raw.data.fill_(raw)
        assert constant.lower <= constant() <= constant.upper
