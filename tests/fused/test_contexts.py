"""One lowering serves context tensors of any batch size."""

import pytest
import torch

from liegrad import Rn
from liegrad.solve.backends.fused import FusedProblem, Routines
from liegrad.solve.engine import Inputs, Point
from liegrad.solve.function import SymplecticAdjoint
from liegrad.solve.grid import Grid
from liegrad.solve.options import options_for

OPTIONS = options_for(Rn(3), "euler", "exp", None, None, None, None, "symplectic", None, "fused", False)
T = torch.linspace(0, 1, 4, dtype=torch.float64)


def field(tensors, which, key, t, u, x):
    weight, context = tensors  # the context is (2, batch, 3)
    return torch.sin(x * context[0] + context[1]) * weight


def problem_of(samples):
    shapes = (samples, 3), (3,), (2, samples, 3)
    return [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]


@pytest.fixture
def routines():
    x, *tensors = problem_of(5)
    return Routines(
        OPTIONS.method, OPTIONS.method, field, tensors, Point(T[0], None, [x]), {"g": [x], "u": None}, False
    )


def solved(routines, x, tensors):
    problem = FusedProblem(OPTIONS, field, Grid.fixed(T, None), routines, (), x.shape[:1])
    return SymplecticAdjoint.apply(problem, *problem.keep(Inputs(T, None, [x], tensors)))[0][-1]


@pytest.mark.parametrize("samples", [1, 5, 37])
def test_a_context_may_hold_another_batch_than_it_was_lowered_with(routines, samples):
    x, *tensors = leaves = problem_of(samples)
    found, expected = solved(routines, x, tensors), x
    for h in T.diff():
        expected = expected + h * field(tensors, 0, None, None, None, expected)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), leaves) for y in (found, expected)))


def test_a_context_of_another_batch_than_the_state_is_refused(routines):
    with pytest.raises(RuntimeError, match="program takes"):
        solved(routines, problem_of(7)[0], problem_of(6)[1:])


def test_the_size_of_routines_counts_their_programs_and_workspaces(routines):
    before = routines.nbytes
    x, *tensors = problem_of(3)
    solved(routines, x, tensors)
    assert 0 < before < routines.nbytes
    assert all(f"{name}:\n" in str(routines) for name in ("values of function 0", "explicit step", "explicit pullback"))
