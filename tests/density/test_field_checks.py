"""A field whose divergence would be wrong is refused or differentiated, and a sound one is never refused."""

import math
import types

import pytest
import torch
from torch import nn
from torch.distributions import Normal

from liegrad import SO3, SU, Product, Rn, Sphere, Torus
from liegrad.density import Flow
from liegrad.gauge import GaugeField, Lattice
from tests.density.flows import F64, random_field
from tests.groups.zoo import assert_close

QUICK = {"step_size": 1, "method": "euler", "backend": "eager"}


class Slope(nn.Module):
    """The gradient of a potential, which keeps its graph only in training."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))

    @torch.enable_grad()
    def forward(self, t, x):
        x = x if x.requires_grad else x.detach().requires_grad_()
        return self.gain * torch.autograd.grad(x.cos().sum(), x, create_graph=self.training)[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (1,), (40, 3)])
@pytest.mark.parametrize(
    ("space", "field"),
    [
        (Rn(2), lambda t, x: x.detach().sin()),
        (Rn(2), lambda t, x: x.tanh() + 0.3 * x.detach()),
        (Torus(2), lambda t, x: torch.from_numpy(x.detach().numpy()).cos()),
        (SO3(), lambda t, R: R[..., 0] * R.detach()[..., 1]),
        (Sphere(), torch.no_grad()(lambda t, x: x.roll(1, -1))),
        (Product(SU(2), Rn(1)), lambda t, g: torch.cat([g[0].detach().real.flatten(-2)[..., :3], g[1]], -1)),
    ],
)
def test_a_velocity_without_its_graph_is_refused(space, field, batch, dtype):
    torch.manual_seed(0)
    flow = Flow(field, space, **QUICK).to(dtype)
    with pytest.raises(ValueError, match="autograd does not see"):
        flow.log_prob(flow.sample_base(batch))


def test_the_field_is_tried_again_in_evaluation_mode():
    flow, x = Flow(Slope(), Torus(1), backend="eager"), torch.zeros(1, 1)
    for _ in range(2):
        assert flow.log_prob(x).item() == pytest.approx(1 - math.log(math.tau), abs=1e-4)
    with torch.inference_mode(), pytest.raises(ValueError, match="create_graph=True"):
        flow.eval().sample(1, divergence="stochastic")


@pytest.mark.parametrize(
    "field",
    [
        lambda t, x: x - x.mean(0),
        lambda t, x: x / x.detach().std(1, keepdim=True),
        lambda t, x: x.cumsum(0),
        lambda t, x: x * x.softmax(1),
    ],
)
def test_a_field_that_mixes_points_is_refused(field):
    with pytest.raises(ValueError, match="other points of the batch"):
        Flow(field, Rn(2), **QUICK).sample((50, 3))


def test_batch_normalisation_works_in_evaluation_mode_only_and_keeps_its_statistics():
    norm, x = nn.BatchNorm1d(1, eps=1e-12).eval(), torch.randn(8, 1)
    flow = Flow(lambda t, x: norm(x), Rn(1), backend="eager")
    for _ in range(2):
        assert_close(flow.log_prob(x), Normal(0, math.e).log_prob(x[:, 0]), 1e-4)
    norm.train()
    with pytest.raises(ValueError, match=r"call \.eval\(\)"):
        flow.log_prob(x)
    assert norm.num_batches_tracked == 0 and norm.running_mean == 0


def test_a_fault_behind_weights_that_start_at_zero_is_found_once_they_move():
    weight = torch.zeros(())
    flow = Flow(lambda t, x: weight * x.detach(), Rn(1), **QUICK)
    for _ in range(5):
        flow.sample(3)
    weight += 1
    with pytest.raises(ValueError, match="autograd does not see"):
        flow.sample(3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "field",
    [
        lambda t, x: torch.ones_like(x) * (1 + t),
        lambda t, x: x.relu() + (3 * x).abs(),
        lambda t, x: (5 * x).floor(),
        lambda t, x: (300 * x).sin(),
        lambda t, x: (x + 3000).sin(),
        lambda t, x: (x + 30000).sin(),
        lambda t, x: x.half().sin().to(x.dtype),
        lambda t, x: x.bfloat16().tanh().to(x.dtype),
        lambda t, x: torch.dropout(x.sin(), 0.5, True),
        lambda t, x: x.sin() * torch.arange(20.0)[:, None],
    ],
)
def test_a_sound_field_passes_and_the_trial_draws_no_random_numbers(field, dtype):
    for seed in range(5):
        torch.manual_seed(seed)
        flow, x = Flow(field, Rn(2), **QUICK), seed * torch.randn(20, 2, dtype=dtype)
        found = []
        for _ in range(3):  # the third solve has no trial
            torch.manual_seed(0)
            found.append(flow.log_prob(x))
        assert torch.equal(found[0], found[2])


@pytest.mark.parametrize("space", [Sphere(), SO3(), Torus(3)], ids=repr)
def test_a_network_passes_at_single_points(space):
    for seed in range(8):
        torch.manual_seed(seed)
        assert Flow(random_field(space, waves=4).float(), space, **QUICK).sample()[1].isfinite()


class Growth(nn.Module):
    def forward(self, t, x):
        return x

    def with_divergence(self, t, x):
        return x, torch.ones_like(x[..., 0])


class Doubled(Growth):
    def forward(self, t, x):
        return 2 * x


def patched_instance(monkeypatch):
    field = Growth()
    field.forward = types.MethodType(Doubled.forward, field)
    return field


def patched_class(monkeypatch):
    monkeypatch.setattr(Growth, "forward", lambda self, t, x: 2 * x)
    return Growth()


def hooked(monkeypatch):
    field = Growth()
    field.register_forward_hook(lambda module, arguments, velocity: 2 * velocity)
    return field


@pytest.mark.parametrize("divergence", ["exact", "stochastic"])
@pytest.mark.parametrize("change", [lambda _: Doubled(), patched_instance, patched_class, hooked])
def test_a_declared_divergence_does_not_outlive_its_forward(change, divergence, monkeypatch):
    x, flow = torch.randn(3, 1, **F64), Flow(change(monkeypatch), Rn(1), divergence=divergence, backend="eager")
    assert_close(flow.log_prob(x), Normal(0, math.e**2).log_prob(x[:, 0]), 1e-4)


def test_a_subclass_of_the_gauge_field_gets_its_own_divergence():
    class Halved(GaugeField):
        def forward(self, t, links):
            return super().forward(t, links) / 2

    lattice = Lattice(1, 2)
    field, links = Halved(lattice, beta=1.0).double(), lattice.random(2, **F64)
    flow = Flow(field, lattice, step_size=1, method="euler")
    change = flow.log_prob(links) - flow.base.log_prob(links)
    assert change.abs().min() > 1e-3
    assert_close(change, -GaugeField.with_divergence(field, 1.0, links)[1].sum((1, 2)) / 2, 1e-9)
