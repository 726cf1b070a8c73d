"""The fit, against SciPy, closed forms and simulated truths."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import torch
from torch import nn

from liegrad import SO3, Product, Rn, SolverStats, odeint
from liegrad.identify import Constant, IdentificationWarning, InertiaConstant, RotationConstant, least_squares

pytestmark = pytest.mark.filterwarnings("error::liegrad.identify.IdentificationWarning")
DOUBLE = {"dtype": torch.float64}


def holding(**constants):
    return nn.ModuleDict(constants).double()


def correlated(*shape, correlation=0.8):
    white = torch.randn(shape[0] + 100, *shape[1:], **DOUBLE).numpy()
    return torch.from_numpy(scipy.signal.lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], white, 0)[100:])


def spring(stiffness, damping, x0, u, **options):
    def field(t, x, u):
        return torch.stack([x[..., 1], u[..., 0] - stiffness * x[..., 0] - damping * x[..., 1]], -1)

    return odeint(field, x0, 0.05 * torch.arange(len(u) + 1, dtype=u.dtype), Rn(2), controls=u, **options)


def spring_data(count, steps, noise=0.01):
    u, x0 = 3 * correlated(steps - 1, count, 1), torch.randn(count, 2, **DOUBLE)
    truth = torch.tensor([4.0, 0.5], **DOUBLE)
    return spring(*truth, x0, u, backend="fused") + noise * correlated(steps, count, 2), u


def assert_within_errors(result, **truths):
    for name, truth in truths.items():
        assert ((result.values[name] - torch.as_tensor(truth)).abs() < 4 * result.errors[name]).all(), str(result)


@pytest.mark.parametrize("fit_starts", [False, True])
def test_the_minimum_is_scipys(fit_starts):
    (y, u), model = spring_data(3, 150), holding(k=Constant(2.0, lower=0), c=Constant(1.0))
    stats = SolverStats()

    def residuals():
        return (spring(model.k(), model.c(), y[0], u, stats=stats) - y).unbind(1)

    def plain(p):
        p = torch.from_numpy(p)
        return (spring(p[0], p[1], p[2:].view(3, 2) if fit_starts else y[0], u, backend="fused") - y).flatten().numpy()

    result = least_squares(model, residuals, fit_starts=fit_starts)
    expected = scipy.optimize.least_squares(plain, np.r_[4, 0.5, y[0].flatten()[: 6 * fit_starts].tolist()])
    assert stats.backend == "fused" and result.converged and model.k() == result.values["k"]
    for name, value in zip("kc", expected.x, strict=False):
        assert abs(result.values[name] - value) < 0.05 * result.errors[name]
    assert sum(x.square().sum() for x in result.residuals) == pytest.approx(2 * expected.cost, rel=1e-4)


def test_errors_and_correlations_of_a_line_are_the_closed_form():
    t, count = torch.linspace(1, 2, 40, **DOUBLE), 200
    y, model = 2 * t.unsqueeze(1) + 0.1 * correlated(40, count), holding(line=Constant([0.0, 1.0]))
    design = torch.stack([torch.ones_like(t), t], 1)
    result = least_squares(model, lambda: ((design @ model.line()).unsqueeze(1) - y).unbind(1))
    lags, inverse = torch.arange(40), torch.linalg.pinv(design)
    covariance = inverse @ (0.01 * 0.8 ** (lags - lags.unsqueeze(1)).abs()).double() @ inverse.T / count
    spread = covariance.diag().sqrt()
    torch.testing.assert_close(result.errors["line"], spread, rtol=0.15, atol=0)
    assert result.correlation("line[0]", "line[1]") == pytest.approx(float(covariance[0, 1] / spread.prod()), abs=0.02)


@pytest.mark.filterwarnings("ignore::liegrad.identify.IdentificationWarning")
@pytest.mark.parametrize("lengths", [(400,), (100, 150, 200)])
def test_intervals_hold_the_truth_under_correlated_noise(lengths):
    """Errors that assume white noise would hold it half of the time. experiments/error_bars.py has the full study."""
    held, waves = [], [torch.sin(torch.arange(n, **DOUBLE).unsqueeze(1) / torch.tensor([9, 15, 25])) for n in lengths]
    for _ in range(30):
        model, noise = holding(gains=Constant([1.0, 1, 1])), [correlated(n) for n in lengths]

        def residuals(model=model, noise=noise):
            return [x @ model.gains() - e for x, e in zip(waves, noise, strict=True)]

        result = least_squares(model, residuals, fit_starts=False)
        held.append(result.values["gains"].abs() <= 1.96 * result.errors["gains"])
    assert 0.88 <= torch.cat(held).double().mean() < 1


def test_a_wrong_first_state_does_not_bias_the_constants():
    (y, u), model = spring_data(20, 60, noise=0.001), holding(k=Constant(3.0, lower=0), c=Constant(1.0))
    starts = y[0] + 0.2

    def residuals():  # two solves, whose recordings come in another order and leave out the first sample
        parts = [spring(model.k(), model.c(), starts[i], u[:, i]) - y[:, i] for i in (slice(10), slice(10, 20))]
        return torch.cat(parts, 1)[1:].unbind(1)[::-1]

    result = least_squares(model, residuals)
    assert_within_errors(result, k=4.0, c=0.5)
    assert result.errors["k"] < 1e-3


def test_windows_in_a_batch_give_the_errors_of_windows_in_a_row():
    (y, u), model = spring_data(20, 60), holding(k=Constant(3.0, lower=0), c=Constant(1.0))
    batched = least_squares(model, lambda: [spring(model.k(), model.c(), y[0], u) - y])
    joined = least_squares(model, lambda: [torch.cat((spring(model.k(), model.c(), y[0], u) - y).unbind(1))])
    torch.testing.assert_close(batched.errors, joined.errors, rtol=0.02, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_ratio_an_unused_and_a_cancelling_constant_are_named_and_the_others_keep_their_errors(dtype):
    y, u = (x.to(dtype) for x in spring_data(3, 150))
    guesses = {"k": 3e-8, "m": 1e-8, "c": 1.0, "unused": 1.0, "cancels": 0.37}
    model = holding(**{name: Constant(x, lower=0 if name == "m" else None) for name, x in guesses.items()}).to(dtype)

    def residuals():
        return (spring(model.k() / model.m(), model.cancels() * model.c() / model.cancels(), y[0], u) - y).unbind(1)

    with pytest.warns(IdentificationWarning, match="does not determine k, m, unused, cancels"):
        result = least_squares(model, residuals)
    assert result.undetermined == ["k", "m", "unused", "cancels"] and result.errors["k"] == math.inf
    assert "undetermined" in str(result) and math.isnan(result.correlation("k", "c")) and result.converged
    for name in ("m", "unused", "cancels"):
        model[name].requires_grad_(False)
    reduced = least_squares(model, residuals)
    assert list(reduced.values) == ["k", "c"]
    torch.testing.assert_close(result.errors["c"], reduced.errors["c"], rtol=0.03, atol=0)
    assert abs(result.values["c"] - reduced.values["c"]) < 0.1 * reduced.errors["c"]


def test_an_inertia_and_a_mounting_from_a_driven_body():
    group, t = Product(SO3(), Rn(3)), torch.linspace(0, 2, 101, **DOUBLE)
    axes, mounting = SO3().exp(torch.tensor([[0.2, -0.3, 0.1], [0.3, 0.2, -0.4]], **DOUBLE))
    inertia, torques = 1e-5 * axes * torch.tensor([2.0, 3, 4]) @ axes.T, 1e-4 * correlated(100, 6, 3)

    def solve(inertia, mounting, start):
        inverse = inertia.inverse()

        def field(t, g, u):
            return torch.cat([g[1], (torch.linalg.cross(g[1] @ inertia, g[1]) + u @ mounting.T) @ inverse], -1)

        return odeint(field, start, t, group, controls=torques, method="midpoint", backend="fused")

    clean = solve(inertia, mounting, group.random(6, **DOUBLE))
    measured = group.compose(clean, group.exp(0.01 * correlated(101, 6, 6)))
    model = holding(inertia=InertiaConstant(5e-5 * torch.eye(3)), mounting=RotationConstant(), net=nn.Linear(1, 1))

    def residuals():
        predicted = solve(model.inertia(), model.mounting(), tuple(x[0] for x in measured))
        return group.log(group.compose(group.inverse(measured), predicted)).unbind(1)

    result = least_squares(model, residuals)
    assert_within_errors(result, inertia=inertia)
    assert (SO3().log(result.values["mounting"].T @ mounting).abs() < 4 * result.errors["mounting"]).all()
    assert result.errors["inertia"].max() < 2e-7 and result.errors["mounting"].max() < 0.01
    assert model.net.weight.requires_grad and "inertia[0, 1]" in str(result) and "kg m²" in str(result)


def test_growing_horizons_find_a_frequency_from_far_away():
    u = torch.zeros(799, 3, 1, **DOUBLE)
    y = spring(*torch.tensor([30.0, 0.01], **DOUBLE), torch.randn(3, 2, **DOUBLE), u) + 0.01 * correlated(800, 3, 2)
    model, seen = holding(k=Constant(10.0, lower=0), c=Constant(0.1)), []

    def residuals(steps):
        seen.append(steps)
        return (spring(model.k(), model.c(), y[0], u[: steps - 1]) - y[:steps]).unbind(1)

    assert_within_errors(least_squares(model, residuals, horizons=(10, 100, 800)), k=30.0, c=0.01)
    assert seen == sorted(seen) and set(seen) == {10, 100, 800}


def test_exact_data_and_a_step_that_blows_up():
    t, model = torch.linspace(0, 1, 200, **DOUBLE), holding(rate=Constant(-3.0))

    def solve(rate):
        return odeint(lambda t, x: rate * x * x, torch.ones(1, **DOUBLE), t, Rn(1))

    y = solve(torch.tensor(0.9, **DOUBLE))
    with pytest.warns(IdentificationWarning, match="too little data"):  # it all lies in the last few steps
        result = least_squares(model, lambda: [solve(model.rate()) - y + 1e-9 * torch.sin(3 * t).unsqueeze(1)])
    assert result.values["rate"] == pytest.approx(0.9, abs=1e-8) and result.converged


def test_a_gain_that_only_known_first_states_determine():
    t, model = torch.linspace(0, 2, 300, **DOUBLE), holding(rate=Constant(1.0), gain=Constant(1.0))
    y = 3 * (-2 * t).exp().unsqueeze(1) + 0.01 * torch.randn(300, 1, **DOUBLE)

    def residuals():
        return [model.gain() * odeint(lambda t, x: -model.rate() * x, torch.ones(1, **DOUBLE), t, Rn(1)) - y]

    with pytest.warns(IdentificationWarning, match="gain has the same effect"):
        assert_within_errors(least_squares(model, residuals), rate=2.0, gain=3.0)


def test_residuals_that_mix_samples_keep_their_first_states():
    (y, u), model = spring_data(3, 150), holding(k=Constant(3.0), c=Constant(1.0))
    with pytest.warns(IdentificationWarning, match="several samples"):
        result = least_squares(model, lambda: [(spring(model.k(), model.c(), y[0], u) - y).sum(1)])
    assert result.values["k"] == pytest.approx(4, abs=0.05)


def test_doubts_are_warnings():
    y = -1 + 0.1 * torch.randn(300, **DOUBLE)
    model = holding(level=Constant(1.0, lower=0), slope=Constant(1.0))
    with pytest.warns(IdentificationWarning, match="bound of level"):
        result = least_squares(model, lambda: [model.level() + model.slope() * torch.linspace(-1, 1, 300) - y])
    assert 0 <= result.values["level"] < 1e-4 and abs(result.values["slope"]) < 0.03
    for count in (1, 8):
        with pytest.warns(IdentificationWarning) as caught:
            least_squares(constant := Constant(1.0), lambda: [constant() - y[:count]])  # noqa: B023
        assert any("too little data" in str(x.message) for x in caught)
    with pytest.warns(IdentificationWarning, match="without reaching a minimum"):
        result = least_squares(
            constant := Constant(1e3, lower=0), lambda: [(constant() / 1e9).log() - y], max_iterations=1
        )
    assert not result.converged


def test_a_constant_comes_back_from_next_to_its_bound():
    constant, y = Constant(1.0, lower=0).double(), 2 + 0.1 * torch.randn(300, **DOUBLE)
    constant.raw.data -= 25
    assert least_squares(constant, lambda: [constant() - y]).values["constant"] == pytest.approx(
        float(y.mean()), abs=1e-3
    )


@pytest.mark.parametrize(
    ("residuals", "message"),
    [
        (lambda c: c() - torch.zeros(9), r"Return \[r\]"),
        (lambda c: [(c(), c())], "torch.cat"),
        (lambda c: [c().detach() - torch.zeros(9)], "do not depend on any constant"),
        (lambda c: [c() - torch.tensor([0, 1, math.nan])], "recording 0 are not finite, first at step 2"),
        (lambda c: [(c() - torch.ones(9)).sqrt()], "derivative of residuals"),
        (lambda c: [c() - torch.zeros(9 if c() == 1 else 8)], "same shapes"),
    ],
)
def test_mistakes_are_named_and_change_nothing(residuals, message):
    constant = Constant(1.0)
    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(constant, lambda: residuals(constant))
    assert constant() == 1
    with pytest.raises(ValueError, match="holds no Constant"):
        least_squares(nn.Linear(1, 1), list)
