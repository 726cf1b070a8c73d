"""A field with a fused form goes to the kernel at once, with all of the solver's checks."""

import gc
import weakref

import pytest
import torch

from liegrad import SolverStats, odeint
from liegrad.fields import MLPField
from liegrad.groups import SE3, SO3, Product, Rn
from tests.fused.solves import assert_close

GROUP = Product(SE3(), Rn(2))
TIMES = torch.tensor([0.0, 0.3, 0.5], dtype=torch.float64)


@pytest.fixture
def field():
    return MLPField(GROUP, (5,), inputs=1).double()


@pytest.fixture
def start():
    return GROUP.random(70, dtype=torch.float64)


def run(field, start, t=TIMES, controls=None, **options):
    controls = start[1].new_ones(len(t) - 1, len(start[1]), 1) if controls is None else controls
    return odeint(field, start, t, group=GROUP, controls=controls, **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_its_first_solve_is_fused_and_needs_no_recording(field, dtype, monkeypatch):
    stats = SolverStats()
    monkeypatch.delattr("liegrad.solve.dispatch.record")
    outputs = run(field.to(dtype), GROUP.random(500, dtype=dtype), stats=stats)
    assert (stats.backend, stats.reason, stats.evaluations) == ("fused", "", 8)
    assert type(outputs[0].grad_fn).__name__ == "SymplecticAdjointBackward"


@pytest.mark.parametrize("entry", [(0, 0), (2, 1), (3, 0), (3, 3)])
def test_a_rounded_start_is_projected(field, start, entry):
    start[0][(69, *entry)] += 1e-9
    assert_close(run(field, start), run(field, start, backend="eager"), 1e-13)


def test_bad_starts_and_times_are_refused(field, start):
    with pytest.raises(ValueError, match="reflection"):
        run(field, (start[0] * torch.tensor([1, 1, -1, 1]), start[1]))
    with pytest.raises(ValueError, match="g0 has entries that are not finite"):
        run(field, (start[0], start[1] / 0))
    with pytest.raises(ValueError, match="t has entries that are not finite"):
        run(field, start, torch.tensor([0, 1, torch.inf], dtype=torch.float64))
    with pytest.raises(ValueError, match="batch"):
        run(field, (start[0][:3], start[1]))
    with pytest.raises(ValueError, match="controls must have shape"):
        run(field, start, controls=torch.ones(2, 3, 1, dtype=torch.float64))


def test_large_stamps_lose_nothing_in_float32(field):
    field, start = field.float(), GROUP.random(3)
    assert_close(run(field, start, TIMES + 1.4e9), run(field, start, TIMES.float()), 1e-6)


def test_the_backward_is_that_of_the_solve_that_was_run(field, start):
    t, controls = TIMES.clone(), torch.randn(2, 70, 1, dtype=torch.float64)
    leaves = [start[0].requires_grad_(), *field.parameters()]
    loss = run(field, start, t, controls)[0].sin().sum()
    expected = torch.autograd.grad(loss, leaves, retain_graph=True)
    with torch.no_grad():
        for tensor in (t, controls, start[1], *field.parameters()):
            tensor.mul_(2)
    assert_close(torch.autograd.grad(loss, leaves), expected, 0.0)


def test_first_and_second_derivatives_in_raw_entries():
    field = MLPField(SO3(), (3,), inputs=1).double()

    def end(start, controls):
        return odeint(field, start, TIMES[:2], group=SO3(), controls=controls, method="heun", backend="fused")

    inputs = SO3().random(dtype=torch.float64).requires_grad_(), torch.ones(1, 1).double().requires_grad_()
    assert torch.autograd.gradcheck(end, inputs, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(end, inputs, fast_mode=True)


def test_a_solve_without_a_backward_is_freed_at_once(field, start):
    gc.disable()
    try:
        outputs = run(field, start)
        problem = weakref.ref(outputs[0].grad_fn.problem)
        del outputs
        assert problem() is None
    finally:
        gc.enable()


def test_inference_mode(field, start):
    with torch.inference_mode():
        inferred = run(field, tuple(x.clone() for x in start), backend="fused")
    assert_close(inferred, run(field, start), 0.0)
