"""Models with a solve in them, outside Python: each is run on other inputs than it was exported with."""

import io
import logging

import onnxruntime
import pytest
import scipy.linalg
import torch
from torch import nn

from liegrad import SE, SE3, SO, SO3, SU, LieODE, MLPField, Product, RigidBodyField, Rn, Sphere, hamiltonian_flow
from liegrad.groups.exporting import expm_by_products, inverse_by_products
from tests.groups.zoo import GROUPS, SL2, assert_close, retractions

pytestmark = pytest.mark.filterwarnings("error::torch.jit.TracerWarning", "ignore::FutureWarning", "ignore:`torch.jit")
BODY = Product(SO3(), Rn(3))
DYNAMIC = torch.export.Dim.DYNAMIC


@pytest.fixture(autouse=True)
def _no_structured_log(caplog):
    caplog.set_level(logging.WARNING, "torch.__trace")  # pytest would capture it, which is slow


class Model(nn.Module):
    def __init__(self, field, group, times=None, **options):
        super().__init__()
        self.ode, self.group, self.times = LieODE(field, group, backend="eager", **options), group, times
        self.double().eval()

    def forward(self, t, u, *state):
        return self.group.split(self.ode(self.group.join(state), self.times or t, u))


class Driven(nn.Module):
    """A network that also reads t."""

    def __init__(self, group):
        super().__init__()
        self.network = MLPField(group, (4,), inputs=2)

    def forward(self, t, g, u):
        return self.network(t, g, u) * (1 + t).unsqueeze(-1)


class Potential(nn.Module):
    def __init__(self, functional=False):
        super().__init__()
        self.energy, self.functional = nn.Sequential(nn.Linear(9, 4), nn.Tanh(), nn.Linear(4, 1)), functional

    def forward(self, t, g, u):
        rotation, omega = g
        if self.functional:
            slope = torch.func.grad(lambda x: self.energy(x.flatten(-2)).sum())(rotation)
        else:
            (slope,) = torch.autograd.grad(self.energy(rotation.flatten(-2)).sum(), rotation, create_graph=True)
        return torch.cat([omega, u[..., :1] * omega.detach() - SO3().covector(rotation, slope)], -1)


def inputs(group, batch, times=(0, 0.25)):
    t = torch.tensor(times, dtype=torch.float64)
    return t, torch.randn(len(t) - 1, batch, 2, dtype=t.dtype), *group.split(group.random(batch, dtype=t.dtype))


def traced(model, example):
    buffer = io.BytesIO()
    torch.jit.save(torch.jit.trace(model, example, check_trace=False), buffer)
    return torch.jit.load(io.BytesIO(buffer.getvalue()))


def program(model, example, length=None):
    shapes = {0: length}, {0: length, 1: DYNAMIC}, tuple({0: DYNAMIC} for _ in example[2:])
    return torch.export.export(model, example, dynamic_shapes=shapes)


def in_onnxruntime(exported):
    session = onnxruntime.InferenceSession(torch.onnx.export(exported, verbose=False).model_proto.SerializeToString())
    names = [x.name for x in session.get_inputs()]
    return lambda *given: tuple(
        map(torch.from_numpy, session.run(None, {name: x.numpy() for name, x in zip(names, given, strict=True)}))
    )


@pytest.mark.parametrize(("group", "name"), [(g, name) for g in GROUPS for name in retractions(g)], ids=str)
def test_a_trace_is_right_on_other_states_batches_and_times(group, name):
    model = Model(Driven(group), group, method="heun", retraction=name)
    other = inputs(group, 3, (1, 0.4))
    assert_close(traced(model, inputs(group, 1))(*other), model(*other))


@pytest.mark.parametrize("field", [Driven(BODY), Potential()], ids=["network", "potential"])
def test_a_trace_made_without_gradients_gives_exact_ones(field):
    model, other = Model(field, BODY), inputs(BODY, 2, (0, 0.1, 0.4))
    with torch.no_grad():
        graph = torch.jit.trace(model, inputs(BODY, 2, (0, 1, 2)), check_trace=False)
    leaves = [*(x.requires_grad_() for x in other), *list(model.parameters())[:3]]
    found, expected = (torch.autograd.grad(sum(x.sin().sum() for x in f(*other)), leaves) for f in (graph, model))
    assert_close(found, expected)


def test_a_trace_refuses_what_it_has_fixed():
    with pytest.raises(RuntimeError, match="Expected 2 elements"):
        traced(Model(Driven(SO3()), SO3()), inputs(SO3(), 2))(*inputs(SO3(), 2, (0, 1, 2)))
    with pytest.raises(RuntimeError, match="is invalid for input"):
        traced(Model(Potential(), BODY, method="euler"), inputs(BODY, 1))(*inputs(BODY, 2))


def test_a_trace_with_step_size_has_the_steps_of_its_example_to_spend():
    model = Model(Driven(SO3()), SO3(), method="midpoint", step_size=0.1)
    graph, other = traced(model, inputs(SO3(), 2, (0, 0.3, 0.6))), inputs(SO3(), 3, (1, 0.6, 0.65))
    assert_close(graph(*other), model(*other))
    grids = torch.tensor([[0, 0, 1], [0.2, 0.05, 1], [0.3, 0.3, 0.9]], dtype=torch.float64)
    assert_close(traced(model, (grids * 2, *other[1:]))(grids, *other[1:]), model(grids, *other[1:]))
    assert graph(*inputs(SO3(), 2, (0, 0.3, 0.7)))[0].isnan().all()


def test_times_in_a_list_are_constants():
    model, other = (
        Model(Driven(SO3()), SO3(), [0, 0.3, 1.8], method="euler", step_size=0.1),
        inputs(SO3(), 3, (0, 0, 0)),
    )
    assert_close(traced(model, inputs(SO3(), 2, (0, 0, 0)))(*other), model(*other))


def test_export_and_onnx_on_groups_with_and_without_closed_forms():
    group = Product(SE3(), SL2)
    model, other = Model(Driven(group), group, method="euler"), inputs(group, 5, (1, 0.3))
    exported = program(model, inputs(group, 2))
    runtime = in_onnxruntime(exported)
    rounded = *other[:2], other[2].round(decimals=2), *other[3:]
    for given in other, rounded, inputs(group, 1):
        assert_close(exported.module()(*given), model(*given))
        assert_close(runtime(*given), model(*given))
    far = *other[:2], torch.cat([2 * other[2][:1], other[2][1:]]), *other[3:]
    with pytest.raises(RuntimeError, match=r"g0\[0\] is far from the group"):
        exported.module()(*far)
    assert runtime(*far)[0][-1].isnan().flatten(1).any(1).tolist() == [True, False, False, False, False]


def test_angles_in_onnx_where_a_sine_or_a_cosine_is_zero():
    class Angles(nn.Module):
        def forward(self, R, planar):
            eye = torch.eye(3, dtype=R.dtype)
            return SO3().distance(R, eye), SO3().log(R), Sphere().distance(R[:, 2], eye[2]), SO(2).log(planar)

    R = torch.diag_embed(torch.tensor([[1.0, -1, -1], [-1, -1, 1], [1, 1, 1]]))  # ONNX Runtime has no float64 atan
    planar = torch.tensor([[[-1.0, 0], [0, -1]], [[-0.0, -1], [1, -0.0]], [[-0.0, 1], [-1, -0.0]]])
    exported = torch.export.export(Angles(), (SO3().random(3), SO(2).random(3)))
    assert_close(in_onnxruntime(exported)(R, planar), Angles()(R, planar), 1e-6)


def test_with_step_size_the_graph_counts_its_own_steps():
    model = Model(Potential(), BODY, method="euler", step_size=0.1)
    exported = program(model, inputs(BODY, 2, (0, 0.1, 0.2, 0.3)), DYNAMIC)
    runtime = in_onnxruntime(exported)
    for times in (0, 0.3, 2.55), (1, 1, 0.4, 0.45, 0):
        other = inputs(BODY, 3, times)
        assert_close(exported.module()(*other), model(*other))
        assert_close(runtime(*other), model(*other))
    assert not any(x.requires_grad for x in exported.module()(*other))


def test_any_number_of_intervals_without_step_size():
    model, other = Model(Driven(Rn(2)), Rn(2)), inputs(Rn(2), 3, (0, 0.5, 0.2, 1, 3))
    assert_close(program(model, inputs(Rn(2), 2, (0, 1, 2, 3)), DYNAMIC).module()(*other), model(*other))


@pytest.mark.parametrize(
    ("field", "group", "options"),
    [
        (Potential(functional=True), BODY, {}),
        (RigidBodyField(BODY, (4,), inputs=2), BODY, {"times": [0, 0.2], "step_size": 0.1}),
        (Driven(Product(SU(2), SE(2))), Product(SU(2), SE(2)), {"retraction": "cayley"}),
    ],
    ids=["torch.func", "built-in", "complex"],
)
def test_a_saved_program(field, group, options):
    model, other, buffer = Model(field, group, method="euler", **options), inputs(group, 3, (1, 0.5)), io.BytesIO()
    torch.export.save(program(model, inputs(group, 2)), buffer)
    assert_close(torch.export.load(buffer).module()(*other), model(*other))


def test_args_and_a_closure_are_inputs_of_the_graph():
    class Conditioned(nn.Module):
        def forward(self, x, rate, shift):
            return LieODE(lambda t, x, rate: shift.sin() - rate * x, Rn(2), method="euler")(x, [0, 0.5], args=(rate,))

    x, rate, shift = torch.randn(3, 4, 2).unbind()
    example = tuple(torch.randn(4, 2) for _ in range(3))
    for graph in torch.export.export(Conditioned(), example).module(), traced(Conditioned(), example):
        assert_close(graph(x, rate, shift)[-1], x + 0.5 * (shift.sin() - rate * x), 1e-6)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("export", [program, traced])
def test_what_cannot_be_exported_says_so(export):
    class Flow(nn.Module):
        def forward(self, t, u, *g):
            return hamiltonian_flow(lambda g, mu: mu.square().sum(-1), g[0], g[0][:, 0], t, SO3())

    with pytest.raises(ValueError, match="adaptive method cannot be exported"):
        export(Model(Driven(SO3()), SO3(), method="dopri5"), inputs(SO3(), 2))
    with pytest.raises(NotImplementedError, match="use odeint"):
        export(Flow(), inputs(SO3(), 2))
    with pytest.raises(NotImplementedError, match="logarithm on SO"):
        export(Model(lambda t, g, u: SO(4).log(g), SO(4)), inputs(SO(4), 2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("norm", [1e-6, 1, 50])
def test_the_exponential_and_inverse_by_products(dtype, norm):
    x = torch.randn(8, 4, 4, dtype=dtype)
    eps, skew = torch.finfo(dtype).eps, x - x.mH
    skew = norm * skew / torch.linalg.matrix_norm(skew, 2, keepdim=True)
    expected = torch.from_numpy(scipy.linalg.expm(skew.to(torch.promote_types(dtype, torch.float64)).numpy()))
    assert_close(expm_by_products(skew), expected.to(dtype), 8 * eps * max(norm, 1))
    x[:, 0, 0] = 0  # elimination would need a pivot
    error = (inverse_by_products(norm * x) @ (norm * x) - torch.eye(4)).abs().amax((1, 2))
    assert (error < 8 * eps * torch.linalg.cond(x)).all()
