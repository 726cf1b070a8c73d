"""`linearize` against central differences of `odeint`, on the kernel and through the backward."""

import pytest
import torch
from torch import nn

from liegrad import (
    SE,
    SE3,
    SE23,
    SO,
    SO3,
    SU,
    MatrixGroup,
    Power,
    Product,
    Rn,
    SolverError,
    SolverStats,
    Torus,
    jit,
    odeint,
)
from liegrad.control import linearize

F64 = torch.float64
AFFINE = MatrixGroup(torch.tensor([[[1.0, 0], [0, 0]], [[0, 1.0], [0, 0]]], dtype=F64))
GROUPS = [SO(2), SO3(), SE(2), SE3(), SE23(), SU(2), SU(3), SO(4), SE(4), Rn(3), Torus(2), AFFINE]
GROUPS += [Product(SE3(), Rn(6)), Power(SO3(), 2)]


def entries(group, g):
    parts = [torch.view_as_real(x) if x.is_complex() else x for x in group.split(g)]
    return torch.cat([x.reshape(*group.batch_shape(g), -1) for x in parts], -1)


class Field(nn.Module):
    def __init__(self, group, inputs=2):
        super().__init__()
        self.group, width = group, entries(group, group.identity(1)).shape[-1] + inputs
        self.net = nn.Sequential(nn.Linear(width, 8), nn.Tanh(), nn.Linear(8, group.dim)).double()

    def forward(self, t, g, u=None):
        x = entries(self.group, g).sin()
        return self.net(x if u is None else torch.cat([x, u], -1)) * (2 + t.sin().unsqueeze(-1))


def differences(step, group, g, u, size=1e-5):
    """[A B] of `step(g, u)`."""
    n, end = group.dim, group.inverse(step(g, u))

    def moved(d):
        d = d.expand(*group.batch_shape(g), -1)
        return group.log(group.compose(end, step(group.compose(g, group.exp(d[..., :n])), u + d[..., n:])))

    return torch.stack([moved(d) - moved(-d) for d in size * torch.eye(n + u.shape[-1], dtype=F64)], -1) / (2 * size)


def by_odeint(field, group, t, dt, **options):
    def step(g, u):
        states = odeint(field, g, [t, t + dt], group, controls=u[None], backend="eager", **options)
        return group.join([x[-1] for x in group.split(states)])

    return step


def problem(group, *batch):
    torch.manual_seed(0)
    return Field(group), group.random(*batch, dtype=F64), torch.randn(*batch, 2, dtype=F64)


def agree(found, field, group, g, u, t, dt, **options):
    step = by_odeint(field, group, t, dt, **options)
    assert (entries(group, found[0]) - entries(group, step(g, u))).abs().max() < 1e-12
    assert (torch.cat(found[1:], -1) - differences(step, group, g, u)).abs().max() < 1e-8


@torch.no_grad()
@pytest.mark.parametrize("group", GROUPS, ids=str)
def test_jacobians_match_central_differences_on_every_group(group):
    field, g, u = problem(group, 2)
    options, stats = {"method": "midpoint", "step_size": 0.1}, SolverStats()
    fused = linearize(field, g, u, 0.2, group, t=0.3, backend="fused", stats=stats, **options)
    assert stats.reason == "" and stats.steps == 2
    agree(fused, field, group, g, u, 0.3, 0.2, **options)
    eager = linearize(field, g, u, 0.2, group, t=0.3, backend="eager", **options)
    assert all(torch.allclose(a, b, atol=1e-12, rtol=0) for a, b in zip(fused[1:], eager[1:], strict=True))


@torch.no_grad()
@pytest.mark.parametrize(
    ("batch", "options"), [((), {}), ((19, 2), {"method": "heun", "retraction": "cayley"}), ((1,), {"method": "euler"})]
)
def test_methods_and_batch_shapes(batch, options):
    field, g, u = problem(SO3(), *batch)
    agree(linearize(field, g, u, -0.2, SO3(), backend="fused", **options), field, SO3(), g, u, 0, -0.2, **options)


@torch.no_grad()
def test_each_sample_may_have_its_own_times_and_arguments():
    inner, g, u = problem(SO3(), 3)
    t, dt, gain = torch.rand(3, 3, dtype=F64)

    def field(t, g, u, gain):
        return gain.unsqueeze(-1) * inner(t, g, u)

    stats, options = SolverStats(), {"args": (gain,), "method": "heun"}
    agree(
        linearize(field, g, u, dt, SO3(), t, backend="fused", stats=stats, **options),
        field,
        SO3(),
        g,
        u,
        t,
        dt,
        **options,
    )
    assert stats.reason == ""
    options["step_size"] = 0.1
    agree(linearize(field, g, u, dt, SO3(), t, stats=stats, **options), field, SO3(), g, u, t, dt, **options)
    assert "different numbers of steps" in stats.reason


def test_a_field_moves_to_the_kernel_and_its_weights_are_read_in_each_call():
    field, g, u = problem(SO3(), 5)
    field, reasons = jit(field), []
    for _ in range(9):
        with torch.no_grad():
            field.net[0].weight.add_(0.05)
        found = linearize(field, g, u, 0.1, SO3(), method="euler", stats=(stats := SolverStats()))
        reasons.append(bool(stats.reason))
    assert reasons == [True] * 7 + [False] * 2
    agree(found, field, SO3(), g, u, 0, 0.1, method="euler")


def test_a_field_that_branches_and_an_adaptive_method_are_exact():
    inner, g, u = problem(SO3(), 2)
    inner.requires_grad_(False)

    def field(t, g, u):
        return inner(t, g, u) * (2 if g.sum() > -100 else 1)

    found = linearize(field, g, u, 0.1, SO3())
    assert not any(x.requires_grad for x in found)
    agree(found, field, SO3(), g, u, 0, 0.1)
    with pytest.raises(ValueError, match="backend='fused' cannot"):
        linearize(field, g, u, 0.1, SO3(), backend="fused")
    with torch.inference_mode():
        adaptive = linearize(inner, g, u, 0.1, SO3(), method="dopri5", rtol=1e-10, atol=1e-12)
    fine = linearize(inner, g, u, 0.1, SO3(), step_size=0.01)
    assert all(torch.allclose(a, b, atol=1e-8) for a, b in zip(adaptive, fine, strict=True))


def test_without_controls_a_constant_velocity_gives_the_adjoint_matrix():
    xi = torch.tensor([0.3, -0.2, 0.5, 1.0, 0.0, 2.0])
    for backend in ("fused", "eager"):
        _, a, b = linearize(lambda t, g: xi, SE3().random(), None, 0.5, SE3(), method="euler", backend=backend)
        assert torch.allclose(a, SE3().Ad(SE3().exp(-0.5 * xi)), atol=1e-6) and b.shape == (6, 0)


@pytest.mark.parametrize("backend", ["fused", "eager"])
def test_the_results_have_exact_gradients(backend):
    field, g, u = problem(SO3(), 2)
    weights = [torch.randn(2, 3, k, dtype=F64) for k in (3, 3, 2)]

    def loss(eta, u, dt, gain):
        def scaled(t, g, u):
            return gain * field(t, g, u)

        found = linearize(scaled, g @ SO3().exp(eta), u, dt, SO3(), method="midpoint", backend=backend)
        return sum((w * x).sum() for w, x in zip(weights, found, strict=True))

    at = [x.requires_grad_() for x in (torch.zeros(2, 3, dtype=F64), u, *torch.tensor([0.2, 1.5], dtype=F64))]
    assert torch.autograd.gradcheck(loss, at, fast_mode=True)


def test_a_start_is_projected_or_refused_and_bad_arguments_are_named():
    field, g, u = problem(SO3())
    found = linearize(field, g * 1.0001, u, 0.1, SO3(), backend="fused")
    agree(found, field, SO3(), g, u, 0, 0.1)
    for error, message, arguments in [
        (ValueError, "far from the group", (2 * g, u, 0.1)),
        (ValueError, "no axis for time", (g, u[None], 0.1)),
        (TypeError, "real tensor", (g, [1.0, 2.0], 0.1)),
        (ValueError, "dt must be finite", (g, u, float("nan"))),
        (ValueError, "batch shape", (g, u, torch.ones(2))),
        (ValueError, "must have shape", (g[:2], u, 0.1)),
        (SolverError, "", (g, u * torch.nan, 0.1)),
    ]:
        with pytest.raises(error, match=message or None):
            linearize(field, *arguments, SO3(), backend="fused")
    with pytest.raises(ValueError, match="mixes the samples"):
        linearize(lambda t, x, u: x.mean(0) * u, torch.randn(4, 2), torch.randn(4, 2), 0.1, Rn(2))
    with pytest.raises(RuntimeError, match="forward mode"), torch.autograd.forward_ad.dual_level():
        linearize(field, g, torch.autograd.forward_ad.make_dual(u, u), 0.1, SO3())


def test_a_state_with_named_and_shaped_parts():
    group = Product(attitude=SO3(), gains=Rn(2, 2))
    g, u = group.random(3, dtype=F64), torch.randn(3, 3, dtype=F64)

    def field(t, g, u):
        return {"attitude": u * g["gains"][..., 0, :1], "gains": g["gains"] @ g["attitude"][..., :2, :2]}

    for backend in ("fused", "eager"):
        found = linearize(field, g, u, 0.1, group, method="euler", backend=backend)
        agree(found, field, group, g, u, 0, 0.1, method="euler")
