"""Interpolated outputs, dense output, steps for each sample, and failures that are masked."""

import math

import pytest
import torch

from liegrad import SO3, Product, Rn, SolverError, SolverStats, odeint, solve_ivp
from tests.groups.zoo import assert_close
from tests.solve.reference import F64, Net, start

BACKENDS = pytest.mark.parametrize("backend", ["eager", "fused"])


def tumbling(t, R):
    return R[..., 2, :] * torch.cos(3 * t)[..., None] + R[..., :, 0].roll(1, -1)


def exact(R0, t):
    return odeint(tumbling, R0, t, SO3(), method="dopri5", rtol=1e-13, atol=1e-13, backend="fused")


@BACKENDS
@pytest.mark.parametrize("per_sample", [False, True])
def test_outputs_cost_no_evaluations_and_change_no_step(backend, per_sample):
    R0, t = SO3().random(3, **F64), torch.linspace(0, 2, 1000, **F64)
    many, two = (solve_ivp(tumbling, R0, x, SO3(), per_sample=per_sample, backend=backend) for x in (t, t[[0, -1]]))
    assert many.stats == two.stats and torch.equal(many.states[-1], two.states[-1])
    assert_close(many.states[::37], exact(R0, t[::37]), 1e-5)
    assert SO3().defect(many.states).max() < 1e-14


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("heun", 2), ("rk4", 3), ("dopri5", 4), ("stiff", 3)])
def test_the_interpolant_has_its_order(method, order):
    R0, errors = SO3().random(4, **F64), []
    for h in (0.02, 0.01):
        t = torch.tensor([0, 0.3, 0.55, 1.0], **F64) * h
        loose = {"rtol": 1.0, "atol": 1.0} if method in ("dopri5", "stiff") else {}
        found = solve_ivp(tumbling, R0, t, SO3(), method=method, step_size=h, **loose)
        assert found.stats.steps == 1
        errors.append((found.states - exact(R0, t))[1:3].abs().max())
    assert abs(math.log2(errors[0] / errors[1]) - (order + 1)) < 0.25


@BACKENDS
@pytest.mark.parametrize("options", [{}, {"per_sample": True}, {"method": "rk4", "step_size": 0.02}], ids=str)
def test_a_dense_solution_answers_any_time_with_its_gradient(backend, options):
    R0, t = SO3().random(3, **F64), torch.tensor([[0.0, 0.5, 2.0], [1.0, 1.5, 1.0]], **F64)
    solution = solve_ivp(tumbling, R0, t, SO3(), dense=True, backend=backend, **options)
    s = torch.lerp(t[0], t[1], torch.tensor([0.7, 0.0, 1.0, 0.2], **F64)[:, None]).requires_grad_()
    found = solution(s)
    assert_close(found, exact(R0, torch.cat([t[:1], s.detach()]))[1:], 1e-5)
    w = torch.randn_like(found)
    expected = (SO3().tangent(found, tumbling(s, found)) * w).sum((-1, -2))
    assert_close(torch.autograd.grad(found, s, w)[0], expected.detach(), 1e-3)
    assert_close(solution(1.0)[:2], solution([1.0])[0, :2], 0)
    with pytest.raises(ValueError, match="covers t from 0 to 2"):
        solution([0.25])
    with pytest.raises(RuntimeError, match="dense=True"):
        solve_ivp(tumbling, R0, t, SO3())(1.0)


def decay(t, x, rate):
    return -rate * (x - torch.sin(t)[..., None])


@BACKENDS
def test_a_sample_does_not_depend_on_its_neighbours(backend):
    rates = torch.tensor([1.0, 300.0, 3.0, 0.1] * 10, **F64)[:, None].requires_grad_()
    t, x0 = torch.linspace(0, 3, 9), torch.ones(40, 1, **F64)
    together = solve_ivp(decay, x0, t, Rn(1), args=(rates,), per_sample=True, backend=backend)
    assert together.steps[1] > 5 * together.steps[0] and together.stats.steps == together.steps[1]
    (gradient,) = torch.autograd.grad(together.states.sum(), rates)
    for i in (0, 2, 39):
        alone = solve_ivp(decay, x0[i], t, Rn(1), args=(rates[i],), per_sample=True, backend=backend)
        assert alone.steps == together.steps[i]
        assert_close(alone.states, together.states[:, i], 1e-13)
        assert_close(torch.autograd.grad(alone.states.sum(), rates)[0][i], gradient[i], 1e-12)


@BACKENDS
@pytest.mark.parametrize("options", [{}, {"method": "stiff"}, {"method": "rk4", "step_size": 0.05}], ids=str)
def test_failed_samples_leave_the_others_alone(backend, options):
    """One blows up on the way, one starts from NaN, and one divides by a mass of zero."""
    layer, t = torch.nn.Linear(1, 1).double(), torch.linspace(0, 1, 5, **F64)
    x0 = torch.tensor([0.1, 4.0, math.nan, 0.2, -0.3], **F64)[:, None].requires_grad_()
    mass = torch.tensor([1.0, 1.0, 1.0, 0.0, 2.0], **F64)[:, None]

    def solved(samples, **more):
        def field(t, x, mass):
            return (x * x + layer(x).tanh() / 10) / mass

        return solve_ivp(field, x0[samples], t, Rn(1), args=(mass[samples],), backend=backend, **options, **more)

    found, good = solved(slice(None), on_failure="mask"), [0, 4]
    assert found.success.tolist() == [True, False, False, False, True]
    assert found.states[:, [1, 3]].isfinite().all()
    expected, inputs = solved(good, per_sample=True).states, [x0, *layer.parameters()]
    assert_close(found.states[:, good], expected, 1e-13)
    assert_close(
        torch.autograd.grad(found.states[:, good].sum(), inputs), torch.autograd.grad(expected.sum(), inputs), 1e-12
    )
    with pytest.raises(SolverError, match=r"t = 0\.[23].*sample \[1\].*on_failure='mask'"):
        solved([0, 1], per_sample=True)


@BACKENDS
def test_float32_takes_steps_far_below_its_rounding_of_time(backend):
    def field(t, x):  # nothing happens for long, and then a great deal
        return torch.stack(
            [torch.ones_like(t), torch.where(x[..., 0] > 0, -1e4 * (x[..., 1] - 1), 0) * (x[..., 1] < 0.5)], -1
        )

    stamps = torch.tensor([0.0, 1000.0], **F64) + 1.7e9
    found = solve_ivp(field, torch.tensor([-900.0, 0.0]), stamps, Rn(2), per_sample=True, backend=backend, atol=1e-5)
    assert_close(found.states[-1], torch.tensor([100.0, 0.5]), 1e-3)


def test_a_field_that_mixes_samples_is_refused():
    for options in ({"per_sample": True}, {"method": "stiff"}):
        for field in (lambda t, x: x.mean(0) - x, lambda t, x: x.roll(2, 0), lambda t, x: x.detach().mean(0) - x):
            with pytest.raises(ValueError, match="mixes the samples"):
                solve_ivp(field, torch.randn(4, 2), [0, 1.0], Rn(2), **options)
    for samples in (2, 3):  # with two, the times broadcast along the state without an error of their own
        with pytest.raises((ValueError, RuntimeError), match=r"t\[\.\.\., None\]"):
            solve_ivp(lambda t, x: x * t.cos(), torch.randn(samples, 2), [0, 1.0], Rn(2), per_sample=True)


@pytest.mark.parametrize("options", [{}, {"per_sample": True}, {"method": "stiff"}], ids=str)
def test_a_field_that_is_called_at_every_evaluation(options):
    net, R0, t, calls = Net(SO3()), start(SO3(), 3), torch.linspace(0, 1, 4, **F64), []

    def logging(t, R):
        calls.append(None)
        return net(t, R)

    found, stats = [], SolverStats()
    for field in (net, logging):
        states = solve_ivp(field, R0, t, SO3(), rtol=1e-3, backend="eager", stats=stats, **options).states
        found.append([states, *torch.autograd.grad(states.sin().sum(), [R0, *net.parameters()])])
    assert_close(*found, 1e-10)
    assert "called at every evaluation" in stats.reason and len(calls) >= stats.evaluations


@BACKENDS
@pytest.mark.parametrize("options", [{}, {"per_sample": True}, {"method": "stiff"}], ids=str)
def test_a_counter_counts_the_evaluations(options, backend):
    class Counting(torch.nn.Module):
        nfe = 0

        def forward(self, t, x):
            self.nfe += 1
            return -x.sin()

    field = Counting()
    field.nfe = 0
    stats = solve_ivp(field, torch.randn(3, 2), [0, 1.0], Rn(2), backend=backend, **options).stats
    assert field.nfe == stats.evaluations and stats.backend == backend


@pytest.mark.parametrize("options", [{}, {"per_sample": True}, {"method": "stiff", "dense": True}], ids=str)
def test_other_modes_of_differentiation(options):
    t = torch.linspace(0, 1, 4, **F64)

    def solved(k):
        return solve_ivp(lambda t, x: -k * x, torch.ones(2, 1, **F64), t, Rn(1), rtol=1e-7, **options).states[:, 0, 0]

    k = torch.tensor(0.7, **F64)
    decayed = (-k * t).exp()
    for found in (torch.func.jacrev(solved)(k), torch.func.jacfwd(solved)(k)):
        assert_close(found, -t * decayed, 1e-5)
    assert_close(torch.func.vmap(solved)(torch.stack([k, 2 * k])), torch.stack([decayed, decayed**2]), 1e-5)
    assert_close(torch.autograd.functional.hessian(lambda k: solved(k).sum(), k), (t * t * decayed).sum(), 1e-4)
    with torch.inference_mode():
        assert_close(solved(k.clone()), decayed, 1e-5)


@pytest.mark.parametrize("options", [{}, {"per_sample": True, "dense": True}], ids=str)
def test_shapes_at_the_edges(options):
    group = Product(R=SO3(), x=Rn(2, 2))

    def field(t, g):
        return {"R": g["R"][..., 0], "x": -g["x"]}

    for batch, t in [((), [0, 1.0]), ((0,), [0, 1.0]), ((2, 3), [1.0, 0.5, 0.5, 0]), ((2,), [1.0]), ((2,), [1.0, 1.0])]:
        g0 = group.random(*batch, **F64)
        solution = solve_ivp(field, g0, t, group, **options)
        assert solution.steps.shape == solution.success.shape == batch
        expected = odeint(field, g0, t, group, step_size=0.02)
        assert_close([*solution.states.values()], [*expected.values()], 1e-5)
        if options:
            assert_close([*solution(t).values()], [*expected.values()], 1e-5)
    with pytest.raises(ValueError, match="both rises and falls"):
        solve_ivp(field, g0, [0, 1.0, 0.5], group)


@BACKENDS
@pytest.mark.parametrize("method", ["dopri5", "stiff"])
def test_gradients_are_right_for_motions_that_the_solution_does_not_make(method, backend):
    """The error estimate is zero at rest. The exact derivative of the flow of ẋ = Ax is exp(At)."""
    for matrix in ([[-5.0, 0], [0, 0]], [[0, 1.0], [-30, -0.1]], [[0.5, 0], [0, -0.1]], [[-200.0, 0], [0, -0.3]]):
        A, x0 = torch.tensor(matrix, **F64), torch.zeros(2, 3, **F64, requires_grad=True)

        def field(t, x, A):  # the third coordinate moves, slowly
            return torch.cat([x[..., :2] @ A.T, torch.cos(x[..., 2:]) / 100], -1)

        end = odeint(field, x0, [0.0, 3.0], Rn(3), method=method, args=(A,), backend=backend)[-1]
        expected = torch.linalg.matrix_exp(3 * A)
        found = torch.autograd.grad(end[:, :2].diagonal().sum(), x0)[0][:, :2]
        assert (found - expected).abs().max() < 0.03 * max(1, expected.abs().max())
