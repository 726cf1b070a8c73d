"""Second derivatives, forward mode, `torch.func` and `torch.compile`, each against the plain loop."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, gradcheck, gradgradcheck

from liegrad import SE3, SO3, SU, MLPField, Product, Rn, odeint
from liegrad.solve.problem import Problem
from tests.groups.zoo import assert_close, entries
from tests.solve.reference import F64, Net, grads, loop, start

BODY = Product(SO3(), Rn(3))


def everything(group, solve=odeint, **options):
    """A solve as a function of its start, times, controls, an argument, a closure and a parameter."""
    net = Net(group, extra=3)

    def solved(t, u, a, z, bias, *g0):
        def field(s, g, u, a):
            return func.functional_call(net, {"layers.2.bias": bias}, (s, g, u, a, z))

        return entries(group, solve(field, group.join(g0), t, group, controls=u, args=(a,), **options))

    shapes = [(2, 2, 1), (2, 1), (2, 1), (group.dim,)]
    inputs = [torch.tensor([0.1, 0.4, 0.8], **F64), *(torch.randn(shape, **F64) for shape in shapes)]
    return solved, (*inputs, *(x.detach() for x in group.split(start(group, 2))))


@pytest.mark.parametrize("group", [BODY, SU(2)], ids=repr)
@pytest.mark.parametrize(
    "options", [{"step_size": 0.25, "checkpoints": 1}, {"method": "heun", "retraction": "cayley"}], ids=str
)
def test_gradcheck_and_gradgradcheck(group, options):
    solved, inputs = everything(group, **options)
    inputs = [x.requires_grad_() for x in inputs]
    # Undefined gradients take half of the time, so they are tried on each group and each route, but not on every pair.
    checks = {"fast_mode": True, "check_undefined_grad": (group is BODY) == ("checkpoints" in options)}
    assert gradcheck(solved, inputs, check_forward_ad=True, check_batched_grad=True, **checks)
    assert gradgradcheck(solved, inputs, check_fwd_over_rev=True, **checks)


def test_dopri5_differentiates_twice_and_forward():
    def derivatives(adjoint):
        torch.manual_seed(0)
        solved, inputs = everything(BODY, method="dopri5", adjoint=adjoint)
        tangent, jacobian = func.jvp(solved, inputs, inputs)[1], func.jacrev(lambda *x: solved(*x)[-1, 0], 3)(*inputs)
        inputs = [x.requires_grad_() for x in inputs]
        first = torch.autograd.grad(solved(*inputs).sin().sum(), inputs, create_graph=True)
        return tangent, jacobian, torch.autograd.grad(sum(x.square().sum() for x in first), inputs)

    assert_close(derivatives("symplectic"), derivatives("autograd"), 1e-9)


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_a_gradient_penalty(backend):
    field, g0, t = MLPField(SE3(), (8,)).double(), start(SE3(), 2), torch.linspace(0, 1, 3, **F64)
    found = []
    for gs in (odeint(field, g0, t, SE3(), backend=backend), loop(field, g0, t, SE3())):
        (sensitivity,) = grads(SE3(), gs, [g0], create_graph=True)
        found.append(torch.autograd.grad(sensitivity.square().sum() + gs.sum(), [g0, *field.parameters()]))
    assert_close(*found, 1e-10)


def test_a_backward_that_is_not_differentiable_is_refused_where_it_would_count_as_zero():
    class Sine(torch.autograd.Function):
        forward = staticmethod(lambda x: x.sin())
        jvp = staticmethod(lambda ctx, dx: dx * ctx.x.cos())
        setup_context = staticmethod(lambda ctx, inputs, output: setattr(ctx, "x", inputs[0]))

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, grad):
            return grad * ctx.x.cos()

    def cost(w):
        return odeint(lambda t, g: Sine.apply(g[2] * w), SO3().exp(torch.ones(3)), [0, 1], SO3()).sum()

    w = torch.ones(3, requires_grad=True)
    assert_close(func.jvp(cost, (w,), (w,))[1], torch.autograd.grad(cost(w), w)[0].sum(), 1e-5)
    with pytest.raises(RuntimeError, match="once_differentiable"):
        torch.autograd.grad(torch.autograd.grad(cost(w), w, create_graph=True)[0].sum(), w)


def total(f):
    return lambda *x: f(*x).sin().sum()


def stacked(inputs, which):
    mapped = [torch.stack([x, x.flip(0), x]) if i in which else x for i, x in enumerate(inputs)]
    return tuple(0 if i in which else None for i in range(len(inputs))), mapped


def under_vmap(f, inputs, which):
    dims, mapped = stacked(inputs, which)
    return func.vmap(f, dims)(*mapped)


ALL = tuple(range(7))
TRANSFORMS = {
    "grad": lambda f, x: func.grad(total(f), ALL)(*x),
    "vjp": lambda f, x: func.vjp(f, *x)[1](torch.ones(3, 2, 12, **F64)),
    "jvp": lambda f, x: func.jvp(f, x, tuple(v.cos() for v in x)),
    "jacrev": lambda f, x: func.jacrev(lambda *y: f(*y)[-1, :, 2], ALL)(*x),
    "jacfwd": lambda f, x: func.jacfwd(f, (0, 3, 5))(*x),
    "hessian": lambda f, x: func.hessian(total(f), 3)(*x),
    "vmap over starts": lambda f, x: under_vmap(f, x, (5, 6)),
    "vmap over times": lambda f, x: under_vmap(f, x, (0,)),
    "vmap over the field": lambda f, x: under_vmap(f, x, (3, 4)),
    "vmap of grad": lambda f, x: under_vmap(func.grad(total(f), ALL), x, (1, 5)),
    "vmap of jacrev": lambda f, x: under_vmap(func.jacrev(lambda *y: f(*y)[-1, :, 2], (0, 4)), x, (2,)),
    "vmap of jvp": lambda f, x: under_vmap(lambda *y: func.jvp(f, y, y), x, (0, 4)),
    "grad of vmap": lambda f, x: func.grad(lambda *y: under_vmap(total(f), y, (0, 2, 6)).sum(), ALL)(*x),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms_equal_the_loop(name, monkeypatch):
    found = []
    for solve in (odeint, loop):
        torch.manual_seed(0)
        if name != "hessian":  # first derivatives come from the sweeps, and never from backprop
            monkeypatch.setattr(Problem, "backprop", None)
        found.append(TRANSFORMS[name](*everything(BODY, solve, method="heun")))
    assert_close(*found, 1e-10)


@pytest.mark.parametrize("name", ["grad", "jvp", "vmap over starts", "vmap of grad", "jacfwd"])
def test_backward_through_a_transform_reaches_the_parameters(name):
    found = []
    for solve in (odeint, loop):
        torch.manual_seed(0)
        solved, inputs = everything(BODY, solve, method="heun")
        net = next(cell.cell_contents for cell in solved.__closure__ if isinstance(cell.cell_contents, Net))
        results = torch.utils._pytree.tree_leaves(TRANSFORMS[name](solved, inputs))
        found.append(torch.autograd.grad(sum(x.square().sum() for x in results), net.layers[0].weight))
    assert_close(*found, 1e-9)


def test_vmap_over_times_with_a_step_size():
    field, g0, t = Net(SO3()), SO3().random(**F64), torch.tensor([[0, 0.3], [0, 1.0]], **F64)

    def solved(t):
        return odeint(field, g0, t, SO3(), step_size=0.25)

    assert_close(func.vmap(solved)(t), torch.stack([solved(row) for row in t]))


@pytest.mark.parametrize("backend", ["eager", "auto"])
def test_functional_call_and_mapped_backwards(backend):
    class Model(torch.nn.Module):
        def __init__(self, solve):
            super().__init__()
            torch.manual_seed(0)
            self.field, self.solve = MLPField(SO3(), (4,)).double(), solve

        def forward(self, g0):
            return self.solve(self.field, g0, torch.tensor([0, 0.5, 1], **F64), SO3())[-1, 0]

    g0, found = start(SO3()), []
    for model in (Model(lambda *x: odeint(*x, backend=backend)), Model(loop)):
        weights = {name: (2 * x).detach().requires_grad_() for name, x in model.named_parameters()}
        y, rows = func.functional_call(model, weights, g0), torch.eye(3, **F64)
        inputs = [g0, *weights.values()]
        found.append(
            (
                func.grad(lambda w, model=model: func.functional_call(model, w, g0).sum())(weights),
                torch.autograd.grad(y, inputs, rows, is_grads_batched=True, retain_graph=True),
                func.vmap(lambda v, y=y, inputs=inputs: torch.autograd.grad(y, inputs, v, retain_graph=True))(rows),
                torch.autograd.grad(y.sum(), inputs),
            )
        )
    assert_close(*found)


def test_dual_tensors_in_a_closure_and_out_of_reach():
    net, g0, t, found = Net(SO3(), extra=1), SO3().random(**F64), torch.tensor([0, 0.5, 1], **F64), []
    for solve in (odeint, loop):
        with forward_ad.dual_level(), torch.no_grad():
            z = forward_ad.make_dual(torch.ones(1, **F64), torch.ones(1, **F64))
            fields = [lambda s, g, z=z: net(s, g, z), lambda s, g, clone=z.clone: net(s, g, clone())]
            found.append([forward_ad.unpack_dual(solve(field, g0, t, SO3())).tangent for field in fields])
    assert_close(*found)


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_a_model_with_a_solve_runs_under_torch_compile(backend):
    encoder, field = torch.nn.Linear(2, 3).double(), MLPField(SO3(), (4,)).double()

    def model(x):
        gs = odeint(field, SO3().exp(encoder(x)), [0, 0.5, 1], SO3(), backend=backend)
        return SO3().log(gs[-1]).square().sum()

    x, inputs = torch.randn(4, 2, **F64), [*encoder.parameters(), *field.parameters()]
    compiled = torch.compile(model, backend="aot_eager")
    assert_close(torch.autograd.grad(compiled(x), inputs), torch.autograd.grad(model(x), inputs))
