"""Each rule against PyTorch itself: values, gradients, and the gradients of gradients that an energy needs."""

from functools import partial

import pytest
import torch
from torch import linalg
from torch.nn import functional as F

from liegrad import SE3, SO3, SU, to_quaternion
from liegrad.fused.machine import Machine
from liegrad.lowering.errors import MixesSamples, TooLarge, Unlowerable
from tests.lowering.kernel import assert_lowered, on_kernel

EYE = torch.eye(4, dtype=torch.float64)


def spd(x):
    return x @ x.mT + EYE


def written(x, p):
    out = torch.zeros_like(x)
    out[..., 0, :] = x[..., 1, :] * p[0]
    out[..., 1:, 2].add_(x[..., 0, 1:])
    out[..., 3, [0, 3]] = x[..., 2, :2]
    out[..., 2, 0] = 2.0
    return out.mul_(p).relu_()


def masked(x, p):
    y = x * p
    y[y > 0.5] = 0.25
    return y


def as_complex(x):
    return torch.complex(x, x.flip(-1))


def each(module, names, call):
    return {name: partial(call, getattr(module, name)) for name in names.split()}


# x is (*batch, 4, 4), and p is a shared (4, 4).
FUNCTIONS = {
    **each(torch, "abs neg sin cos tan tanh sinh cosh asinh atan exp exp2 expm1 erf erfc", lambda f, x, p: f(x * p)),
    **each(torch, "sigmoid relu square reciprocal sign floor ceil round trunc frac sinc", lambda f, x, p: f(x * p)),
    **each(torch, "sqrt rsqrt log log2 log10 log1p asin acos atanh logit", lambda f, x, p: f((x * p).sigmoid())),
    **each(F, "silu gelu elu selu celu softplus mish leaky_relu hardtanh relu6 glu", lambda f, x, p: f(x @ p)),
    **each(F, "logsigmoid softsign tanhshrink hardswish hardsigmoid softshrink", lambda f, x, p: f(x @ p)),
    **each(torch, "sum mean prod amax amin logsumexp cumsum cumprod var std", lambda f, x, p: f(x * p, -1)),
    **each(torch, "softmax log_softmax", lambda f, x, p: f(x * p, -1)),
    **each(torch, "atan2 maximum minimum hypot logaddexp remainder fmod copysign matmul", lambda f, x, p: f(x, p)),
    "tail of erfc": lambda x, p: (3 * x * p.tanh()).erfc().log(),
    "gelu by tanh": lambda x, p: F.gelu(x * p, approximate="tanh"),
    "prelu": lambda x, p: F.prelu(x, p[0, :1]),
    "powers": lambda x, p: x**3 + x**-2 + (x * x) ** 1.5 + (x * x) ** 0.3 + 2**x + (p * p) ** x,
    "clamps": lambda x, p: x.clamp(-0.3, 0.4) + x.clamp_min(p) + x.clamp(max=0.1),
    "logic": lambda x, p: torch.where((x > 0) & ~(x >= p) | (x < -1) ^ x.isnan(), x, p) * (x != 0).to(x.dtype),
    "lerp": lambda x, p: torch.lerp(x, x.mT, p) + torch.addcdiv(x, x, p, value=2) + torch.addcmul(p, x, x, value=-3),
    "norms": lambda x, p: (
        F.normalize(x + p, dim=-1) * x.norm(p=1, dim=-1, keepdim=True) + linalg.matrix_norm(x)[..., None, None]
    ),
    "norm at zero": lambda x, p: (x - x.detach()).norm(dim=-1) + linalg.vector_norm(x * p, torch.inf, -2),
    "cosine": lambda x, p: F.cosine_similarity(x, p, dim=-1),
    "max and index": lambda x, p: (x * p).max(-1).values + x.min(-2).values * x.argmax(-1),
    "sort": lambda x, p: (x * p).sort(-1, descending=True).values[..., :2] + x.topk(2).values,
    "gather": lambda x, p: x.gather(-1, (x * p).argmin(-1, keepdim=True)),
    "layer norm": lambda x, p: F.layer_norm(x, (4,), p[0], p[1]) + F.layer_norm(x, (4, 4), p) + F.layer_norm(x, (4,)),
    "rms norm": lambda x, p: F.rms_norm(x, (4,), p[0]),
    "group norm": lambda x, p: F.group_norm(x.reshape(-1, 4, 4), 2, p[0], p[1]).view_as(x),
    "batch norm": lambda x, p: F.batch_norm(x.reshape(-1, 4), EYE[0], EYE[1] + 1, p[0], p[1]).view_as(x),
    "linear": lambda x, p: F.linear(F.linear(x, p, p[0]).tanh(), p[:2]),
    "weights on the left": lambda x, p: p @ x + (x @ p[0])[..., None],
    "wide layer": lambda x, p: (x.flatten(-2) @ torch.kron(p, p)).tanh() @ torch.kron(p, p.sin()).T,
    "bilinear": lambda x, p: F.bilinear(x[..., 0, :], x[..., 1, :], torch.stack([p, p.T])),
    "einsum": lambda x, p: (
        torch.einsum("...ij,jk,...kl->...li", x, p, x) + torch.einsum("...ii->...", x)[..., None, None]
    ),
    "cross": lambda x, p: (
        linalg.cross(x[..., :3], p[:, 1:].expand_as(x[..., :3])) + linalg.cross(x[..., 1:, :], x[..., :3, :], dim=-2).mT
    ),
    "attention": lambda x, p: F.scaled_dot_product_attention(
        *(y.reshape(-1, 2, 2, 4) for y in (x, x @ p, x.sin())), is_causal=True
    ).view_as(x),
    "inverse": lambda x, p: linalg.inv(x + p),
    "solve": lambda x, p: linalg.solve(x + p, x.mT) + linalg.solve(spd(x), x[..., 0])[..., None],
    "determinants": lambda x, p: linalg.det(x * p) + x[..., :3, :3].det() + x[..., :2, :2].det() + spd(x).logdet(),
    "cholesky": lambda x, p: (
        torch.cholesky_solve(x, linalg.cholesky(spd(x * p))) + torch.cholesky_inverse(linalg.cholesky(spd(x)))
    ),
    "exponential": lambda x, p: linalg.matrix_exp(x * p / 8) + linalg.matrix_exp(5 * (x - x.mT)),
    "matrix power": lambda x, p: linalg.matrix_power(x * p, 3),
    "pieces": lambda x, p: torch.cat(
        [x[..., ::2], torch.stack(x.unbind(-2)[:2], -1), p.expand_as(x), x.chunk(2, -1)[1]], -1
    ),
    "indices": lambda x, p: x[..., [0, 2, 2], :][..., [3, 1]].sum(-1) * x[..., [0, 1, 1], [2, 3, 3]] * p[0, :3],
    "fixed mask": lambda x, p: (x * p)[..., EYE == 0] + x.index_select(-1, torch.tensor([1, 1, 0])).flatten(-2),
    "moves": lambda x, p: (
        x.roll(1, -1) + x.flip(-2) * p.tril() + x.triu(1) + F.pad(x[..., 1:, :2], (1, 1, 1, 0), value=2.0)
    ),
    "repeats": lambda x, p: x[..., :2].tile(2) * p + x[..., :2].repeat_interleave(2, -1),
    "diagonals": lambda x, p: torch.diag_embed(x.diagonal(dim1=-2, dim2=-1) * p[0]),
    "batch last": lambda x, p: (p @ x.reshape(-1, 4).T).T.reshape(x.shape),
    "written in place": written,
    "masked in place": masked,
    "detached": lambda x, p: x.detach() * x + p.detach() * p * x,
    "complex": lambda x, p: torch.view_as_real((as_complex(x) @ as_complex(x * p).mH / (2 + 1j)).exp() / as_complex(p)),
    "complex parts": lambda x, p: (
        as_complex(x * p).abs() * as_complex(x).conj().imag + linalg.inv(as_complex(x) + 3 * EYE).angle()
    ),
    "rotations": lambda x, p: (
        SO3().log(SO3().exp(x[..., :3] * p[0, 1:])) + to_quaternion(SO3().exp(x[..., 1:]), order="wxyz")[..., 1:]
    ),
    "poses": lambda x, p: SE3().log(SE3().inverse(SE3().exp((x * p).flatten(-2)[..., :6] / 2))),
    "unitary": lambda x, p: SU(3).vee(SU(3).renormalize(SU(3).exp((x * p).flatten(-2)[..., :8]))),
}
ONCE = {"attention", "hardsigmoid", "norm at zero"}  # PyTorch has no second derivative of these


def case(batch):
    return torch.randn(*batch, 4, 4, dtype=torch.float64), [torch.randn(4, 4, dtype=torch.float64, requires_grad=True)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients(name):
    for batch in (), (4,), (2, 3):
        assert_lowered(FUNCTIONS[name], *case(batch), axes=len(batch))


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - ONCE))
def test_gradients_of_an_energy(name):
    def force(x, p):
        return torch.autograd.grad(FUNCTIONS[name](x, p).sin().sum(), x, create_graph=True)[0]

    assert_lowered(force, *case((4,)), tolerance=1e-9)


@pytest.mark.parametrize(
    "machine", [Machine(8, width, vector, 16) for vector in (2, 4) for width in (1, vector, 2 * vector)]
)
def test_processors_with_shorter_and_fewer_registers(machine):
    assert_lowered(FUNCTIONS["wide layer"], *case((11,)), machine=machine)


@pytest.mark.parametrize("batch", [(4,), (2, 2), (37,)])
def test_a_context_is_told_from_a_weight_by_its_use(batch):
    x, (weight,) = case(batch)
    first, last, scaled = (
        torch.randn(shape, dtype=x.dtype, requires_grad=True) for shape in [(*batch, 4), (4, *batch), batch]
    )

    def function(x, weight, first, last, scaled):
        return x[..., 0] @ weight * first + last.movedim(0, -1) * x[..., 1] + (scaled * weight[0, 0]).sin()[..., None]

    assert_lowered(function, x, [weight, first, last, scaled], axes=len(batch))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(0),
        lambda x: x / x.norm(),
        lambda x: x.T,
        lambda x: x @ x,
        lambda x: x * x[0],
        lambda x: x * x[:, 0],
        lambda x: x.flip(0),
        lambda x: x.roll(2, 0),
        lambda x: x.roll(1),
        lambda x: x[[1, 0, 2, 3]],
        lambda x: x.softmax(0),
        lambda x: x.cumsum(0),
        lambda x: x.tril(),
        lambda x: x * x.diagonal(),
        lambda x: x.sum().expand(4, 4),
        lambda x: x.view(2, 8).flip(1).view(4, 4),
        lambda x: torch.cat([x[2:], x[:2]]),
        lambda x: linalg.inv(x),
        lambda x: F.layer_norm(x, (4, 4)),
        lambda x: F.batch_norm(x, None, None, training=True),
    ],
)
def test_mixing_samples_is_refused_where_the_batch_equals_a_width(function):
    with pytest.raises(MixesSamples):
        on_kernel(function, torch.randn(4, 4))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: linalg.eigvalsh(x), "eigh"),
        (lambda x: F.dropout(x), "random"),
        (lambda x: x.double().sin().float(), "float64"),
        (lambda x: x[x > 0], "index"),
        (lambda x: x * float(x.detach()[..., 0, 0].sum()), "Python"),
    ],
)
def test_what_has_no_rule_is_named(function, reason):
    with pytest.raises(Unlowerable, match=reason):
        on_kernel(function, torch.randn(3, 4, 4))


def test_a_huge_layer_is_refused_but_a_huge_context_is_not():
    with pytest.raises(TooLarge):
        on_kernel(lambda x, w: x @ w, torch.randn(2, 1300), [torch.randn(1300, 1300)])
    x, context = torch.randn(2, 100_000, 16)
    torch.testing.assert_close(on_kernel(torch.mul, x, [context])[0], x * context)
