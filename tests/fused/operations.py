"""What random fields are made of. Each operation takes x `(*batch, w)`, and gives any `(*batch, …)`.

A spec says what else it takes. Letters are the sizes of a tensor: w is the width of x, n another width, B the batch
shape, and a digit itself. A function of (w, n) builds a module.
"""

from typing import NamedTuple

import torch
from torch import linalg, nn
from torch.nn import functional as F

from liegrad import SE, SE3, SO, SO3, SU, from_quaternion, to_quaternion


class Operation(NamedTuple):
    function: object
    specs: tuple
    least: int  # the width that x must have, at least


def op(function, *specs, least=2):
    return Operation(function, specs, least)


def module(build, call=lambda m, x: m(x), least=2):
    return op(lambda x, m: call(m, x), build, least=least)


def rows(m, x):
    """For modules that take one batch axis at most."""
    return m(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], -1)


def matrix(x, n=3):
    return x[..., : n * n].unflatten(-1, (n, n))


def regular(x, n=3):
    return matrix(x, n).tanh() + (n + 1) * torch.eye(n, dtype=x.dtype)


def positive_definite(x):
    return matrix(x) @ matrix(x).mT + torch.eye(3, dtype=x.dtype)


def tokens(x):
    return x[..., :12].unflatten(-1, (3, 4))


def attend(m, x, **options):
    flat = tokens(x).reshape(-1, 3, 4)
    return m(flat, flat, flat, **options)[0].reshape(*x.shape[:-1], 12)


def slope(energy, x):
    with torch.enable_grad():
        x = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad(energy(x).sum(), x, create_graph=True)[0]


def potential(*activation):
    return module(lambda w, n: nn.Sequential(nn.Linear(w, n), *activation, nn.Linear(n, 1)), slope)


def written(x, p):
    out = x.new_zeros(*x.shape[:-1], 4)
    out[..., 0] = x[..., 1]
    out[..., 1:3] = x[..., :2] * p
    out[..., 2] += x[..., 0].sin()
    return out


def skew(x):
    k = torch.zeros(*x.shape[:-1], 3, 3, dtype=x.dtype)
    k[..., 0, 1], k[..., 0, 2], k[..., 1, 2] = -x[..., 2], x[..., 1], -x[..., 0]
    return k - k.mT


def updated(x, p):
    y = x.clone()
    y[..., 0] = 0.5
    y[..., 1:].mul_(2).add_(p[1:])
    y -= x.cos()
    return y.relu_()


def masked(x):
    y = 2 * x
    y[x < 0] = 0.1
    return y


def level(x, count):
    """A whole number below `count` for each entry."""
    return (x.sigmoid() * count).long().clamp_max(count - 1)


def own_row(x):
    """Each sample writes to, and reads from, a place of its own."""
    flat = x.reshape(-1, x.shape[-1])
    samples, y = torch.arange(len(flat)), flat.sin()
    y[samples, flat.argmin(-1)] = flat[samples, flat.argmax(-1)]
    return y


def images(m, x):
    return m(tokens(x).reshape(-1, 1, 3, 4))


def without_gradient(x, p):
    with torch.no_grad():
        scale = (x * p).cos()
    return scale * x


def moved(group, x):
    return group.exp(x[..., : group.dim].tanh()), group.exp(x[..., -group.dim :].sin() / 2)


def real(x):
    return torch.stack([x.real, x.imag], -1) if x.is_complex() else x


def group_methods(group, with_log=True):
    name, d = repr(group), group.dim
    found = {
        "exp": lambda x: group.compose(moved(group, x)[0], group.inverse(moved(group, x)[1])),
        "Ad": lambda x: group.Ad(moved(group, x)[0]),
        "dexp": lambda x: group.dexp(x[..., :d]) + group.dexp_inverse(x[..., -d:].tanh()),
        "bracket": lambda x: group.bracket(x[..., :d], x[..., -d:]) + group.coad(x[..., :d], x[..., -d:].sin()),
        "hat": lambda x: group.vee(group.hat(x[..., :d]) @ moved(group, x)[1]),
        "covector": lambda x: group.covector(*moved(group, x)) + group.trivialize(*moved(group, x)),
        "renormalize": lambda x: group.renormalize(moved(group, x)[0]),
    }
    if group.has_cayley:
        found["cayley"] = lambda x: group.cayley(x[..., :d])
    if with_log:
        found["log"] = lambda x: group.log(group.compose(*moved(group, x)))
        found["distance"] = lambda x: group.distance(*moved(group, x)) + group.squared_distance(*moved(group, x))
        found["interpolate"] = lambda x: group.interpolate(*moved(group, x), x[..., 0].sigmoid())
    return {f"{name}.{key}": op(lambda x, f=f: real(f(x)), least=d + 1) for key, f in found.items()}


ACTIVATIONS = [
    *(nn.Tanh, nn.ReLU, nn.SiLU, nn.GELU, nn.Sigmoid, nn.Softplus, nn.ELU, nn.LeakyReLU, nn.Mish, nn.SELU, nn.CELU),
    *(nn.Softsign, nn.Hardtanh, nn.Hardswish, nn.Hardsigmoid, nn.LogSigmoid, nn.ReLU6, nn.Tanhshrink, nn.Softshrink),
]
UNARY = "sin cos atan sinh cosh asinh exp expm1 exp2 erf erfc abs neg square sign floor round frac sinc deg2rad".split()  # noqa: SIM905
ON_THE_UNIT_INTERVAL = "tan asin acos atanh log log1p log2 log10 sqrt rsqrt reciprocal logit".split()  # noqa: SIM905

LAYERS = {
    **{kind.__name__: module(lambda w, n, kind=kind: nn.Sequential(nn.Linear(w, n), kind())) for kind in ACTIVATIONS},
    "tanh GELU": op(lambda x: F.gelu(x, approximate="tanh")),
    "sharp softplus": op(lambda x: F.softplus(x, beta=3, threshold=2)),
    "in-place ReLU": module(lambda w, n: nn.Sequential(nn.Linear(w, n, bias=False), nn.ReLU(inplace=True))),
    "PReLU": module(lambda w, n: nn.PReLU()),
    "GLU": module(lambda w, n: nn.Sequential(nn.Linear(w, 2 * n), nn.GLU())),
    "Bilinear": module(lambda w, n: nn.Bilinear(w, w, 3), lambda m, x: m(x, x.sin())),
    "LayerNorm": module(lambda w, n: nn.LayerNorm(w), least=3),
    "plain layer_norm": op(lambda x: F.layer_norm(tokens(x), (3, 4)), least=12),
    "RMSNorm": module(lambda w, n: nn.RMSNorm(w)),
    "GroupNorm": module(lambda w, n: nn.GroupNorm(2, 6), lambda m, x: rows(m, x[..., :6]), least=6),
    "BatchNorm in eval": module(lambda w, n: nn.BatchNorm1d(w).eval(), rows),
    "Dropout in eval": module(lambda w, n: nn.Dropout().eval()),
    "weight_norm": module(lambda w, n: nn.utils.parametrizations.weight_norm(nn.Linear(w, n))),
    "softmax": op(lambda x: x.softmax(-1) + F.log_softmax(x, -1)),
    "softmax of columns": op(lambda x: matrix(x).softmax(-2), least=9),
    "GRUCell": module(lambda w, n: nn.GRUCell(w, w), lambda m, x: rows(lambda y: m(y, y.sin()), x)),
    "LSTMCell": module(lambda w, n: nn.LSTMCell(w, w), lambda m, x: rows(lambda y: sum(m(y, (y.sin(), y))), x)),
    "RNNCell": module(lambda w, n: nn.RNNCell(w, n), rows),
    "attention": module(lambda w, n: nn.MultiheadAttention(4, 2, batch_first=True), attend, least=12),
    "attention without weights": module(
        lambda w, n: nn.MultiheadAttention(4, 2, batch_first=True),
        lambda m, x: attend(m, x, need_weights=False),
        least=12,
    ),
    "encoder layer": module(
        lambda w, n: nn.TransformerEncoderLayer(4, 2, n, dropout=0, batch_first=True),
        lambda m, x: rows(lambda y: m(tokens(y)), x),
        least=12,
    ),
    "causal attention": op(
        lambda x, p: F.scaled_dot_product_attention(tokens(x), tokens(x) @ p, tokens(x), is_causal=True), "44", least=12
    ),
    "attention by hand": op(lambda x, k, v: (x @ k.T / 2).softmax(-1) @ v, "nw", "n3"),
}

ELEMENTWISE = {
    **{name: op(lambda x, name=name: getattr(torch, name)(2 * x.tanh())) for name in UNARY},
    **{name: op(lambda x, name=name: getattr(torch, name)(0.5 + x.sin() / 3)) for name in ON_THE_UNIT_INTERVAL},
    "affine": op(lambda x, a, b: 1 - x * a.exp() / 3 + b, "w", ""),
    "quotient": op(lambda x, c: c / (1 + x * x) + 2 / (2 + x.sin()), "Bw"),
    "powers": op(lambda x, p: x**3 / 9 + (1 + x**2) ** -1.5 + (2 + x.sin()) ** p + 2 ** x.tanh(), "w"),
    "atan2": op(lambda x, c: torch.atan2(x, c) + torch.hypot(x, c), "Bw"),
    "lerp": op(lambda x, p: torch.lerp(x, p, x.sigmoid()) + torch.addcmul(p, x, x, value=0.1), "w"),
    "addcdiv": op(lambda x, p: torch.addcdiv(x, p, 2 + x.cos(), value=-2).sub(x, alpha=0.3), "w"),
    "logaddexp": op(lambda x, p: torch.logaddexp(x, p), "w"),
    "remainder": op(lambda x: (x + 3.1) % 2 + torch.fmod(x, 0.7)),
    "where": op(lambda x, c: torch.where(x > c, x.sin(), c * x) + torch.where(x.abs() < 0.5, 0.0, x), "Bw"),
    "where, guarding a root": op(lambda x: torch.where(x > 0.1, torch.where(x > 0.1, x, 1).sqrt(), x)),
    "masks": op(lambda x, p: x * ((x > 0) & (x < p) | ~(x >= -1)) + (x <= 0.2).to(x.dtype), "w"),
    "masked_fill": op(lambda x: x.masked_fill(x < -0.3, 2.0)),
    "clamp": op(lambda x, p: x.clamp(-0.4, 0.6) + x.clamp_min(0.1) + x.clamp(max=p), "w"),
    "extremes": op(lambda x, c: torch.maximum(x, c) - torch.minimum(x, -c), "Bw"),
    "detach": op(lambda x: x * x.detach().cos()),
    "no_grad": op(without_gradient, "w"),
    "factories": op(lambda x: x * torch.ones_like(x) + torch.full_like(x, 0.2) + x.new_ones(1) + x.new_tensor(0.3)),
    "ranges": op(lambda x: x * torch.arange(x.shape[-1]) + torch.linspace(0, 1, x.shape[-1], dtype=x.dtype)),
    "complex": op(lambda x, p: (torch.complex(x, p.expand_as(x)) * torch.exp(1j * x)).imag, "w"),
}

REDUCTIONS = {
    "centred": op(lambda x: x - x.mean(-1, keepdim=True) + x.sum(-1).unsqueeze(-1) / 9),
    "moments": op(lambda x: torch.stack([x.var(-1), x.std(-1, correction=0), x.logsumexp(-1)], -1), least=3),
    "norms": op(
        lambda x: torch.stack([x.norm(dim=-1), *(linalg.vector_norm(x, p, -1) for p in (1, 3, torch.inf))], -1)
    ),
    "normalize": op(lambda x: F.normalize(x, dim=-1)),
    "matrix norm": op(lambda x: linalg.matrix_norm(matrix(x)), least=9),
    "cosine": op(lambda x, c: F.cosine_similarity(x, c, -1), "Bw"),
    "distances": op(lambda x, p: (x.unsqueeze(-2) - p).square().sum(-1).neg().exp(), "nw"),
    "largest": op(lambda x: torch.stack([x.amax(-1), x.min(-1).values, x.sin().prod(-1)], -1)),
    "cumsum": op(lambda x: x.cumsum(-1).diff(dim=-1, n=2) + x.cumsum(-1)[..., 2:], least=4),
    "any": op(lambda x: x * (x > 0.5).any(-1, keepdim=True) + (x > -1).all(-1, keepdim=True)),
    "sum of a parameter": op(lambda x, p: x * p.square().mean() + p.softmax(0).sum(1)[0], "nw"),
}

PRODUCTS = {
    "matmul": op(lambda x, a, b: x @ a + F.linear(x, a.T, b), "wn", "n"),
    "dot": op(lambda x, p, c: x @ p + linalg.vecdot(x, c), "w", "Bw"),
    "each sample's matrix": op(lambda x, c: (c @ x.unsqueeze(-1)).squeeze(-1), "B3w"),
    "a matrix from the left": op(lambda x, p: p @ matrix(x) @ matrix(x).mT, "n3", least=9),
    "outer": op(lambda x, p: x[..., :3, None] * x[..., None, :2] + torch.outer(p, p[:2]), "3", least=3),
    "einsum": op(lambda x, p: torch.einsum("ijk,...j,...k->...i", p, x, x.sin()), "3ww"),
    "einsum of matrices": op(
        lambda x, c: torch.einsum("...ij,...kj,...k->...i", matrix(x), matrix(x), c), "B3", least=9
    ),
    "cross": op(lambda x, c: linalg.cross(x[..., :3], c) + torch.cross(c, x[..., -3:], dim=-1), "B3", least=3),
    "cross of columns": op(lambda x: linalg.cross(matrix(x), matrix(x).sin(), dim=-2), least=9),
    "solve": op(lambda x, c: linalg.solve(regular(x), c.unsqueeze(-1)), "B3", least=9),
    "solve with a shared matrix": op(lambda x, p: linalg.solve(regular(p), x[..., :3, None]), "9", least=3),
    "solve with pivots": op(lambda x: linalg.solve(regular(x, 4).flip(-1), matrix(x, 4)), least=16),
    "inverse": op(lambda x: linalg.inv(regular(x)) + regular(x).mT.inverse(), least=9),
    "det": op(lambda x: linalg.det(matrix(x, 2)) + linalg.det(regular(x)) / 50 + regular(x).logdet(), least=9),
    "det of 5 by 5": op(lambda x: regular(x, 5).logdet(), least=25),
    "cdist": op(lambda x, p: torch.cdist(tokens(x), p), "n4", least=12),
    "cholesky": op(lambda x: torch.cholesky_solve(matrix(x), linalg.cholesky(positive_definite(x))), least=9),
    "triangular": op(lambda x: linalg.solve_triangular(regular(x).triu(), matrix(x), upper=True), least=9),
    "matrix_exp": op(lambda x: linalg.matrix_exp(torch.stack([matrix(x).sin(), matrix(x).cos()], -3)), least=9),
    "matrix_power": op(lambda x: linalg.matrix_power(matrix(x).tanh(), 3), least=9),
}

ARRANGEMENTS = {
    "slices": op(lambda x: torch.cat([x[..., 1::2], x[..., :1], x.narrow(-1, 0, 2)], -1)),
    "unbind": op(lambda x: torch.stack([a * b for a, b in zip(x.unbind(-1), x.unbind(-1)[::-1], strict=True)], -1)),
    "chunk": op(lambda x: x.chunk(2, -1)[0][..., :1] * x.split([1, x.shape[-1] - 1], -1)[1]),
    "lists of indices": op(lambda x: x[..., [1, 0, 1]] * matrix(x)[..., [0, 2, 2], [1, 1, 0]], least=9),
    "index_select": op(lambda x: x.index_select(-1, torch.tensor([1, 1, 0]))),
    "gather at the largest": op(lambda x: x.sin().gather(-1, x.argmax(-1, keepdim=True)) + x),
    "roll and flip": op(lambda x: x.roll(1, -1) * x.flip(-1)),
    "pad and repeat": op(lambda x: F.pad(x, (1, 1), value=0.5)[..., :4] * x[..., :2].repeat_interleave(2, -1)),
    "tile": op(lambda x: x.tile(2)),
    "permute": op(lambda x: tokens(x).transpose(-1, -2).reshape(*x.shape[:-1], 2, 6).movedim(-1, -2), least=12),
    "batch last": op(lambda x, p: (p @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1), "nw"),
    "width first": op(lambda x: torch.stack([x[..., 0], x[..., 1].sin()]).cumsum(0).movedim(0, -1)),
    "batch merged with tokens": op(lambda x, p: (tokens(x).reshape(-1, 4) @ p).view(*x.shape[:-1], -1), "42", least=12),
    "diagonals": op(lambda x: torch.diag_embed(matrix(x).diagonal(0, -2, -1)) + matrix(x).tril(-1), least=9),
    "expand": op(lambda x, p: torch.cat([x, p.expand(*x.shape[:-1], -1)], -1), "3"),
    "writes to zeros": op(written, "2"),
    "a skew matrix by entries": op(skew, least=3),
    "writes to a clone": op(updated, "w"),
    "writes under a mask": op(masked),
    "index_add": op(lambda x: torch.zeros_like(x).index_add_(-1, torch.tensor([0, 0]), x[..., :2])),
}

LOOKUPS = {
    "table": op(lambda x, p: p[level(x[..., 0], 4)] + p[-1 - level(x[..., 1], 4)], "4n"),
    "table with two indices": op(lambda x, p: p[level(x, 3), :, level(-x.sin(), 2)], "322"),
    "Embedding": module(lambda w, n: nn.Embedding(5, 2), lambda m, x: m(level(x, 5))),
    "index_select at the largest": op(lambda x, p: p.index_select(1, x.argmax(-1).reshape(-1)).T, "3w"),
    "each sample's own place": op(own_row),
    "interpolation": op(lambda x, p: x * p[torch.searchsorted(torch.linspace(-1, 1, 4).to(x), x.detach())], "5"),
    "bucketize": op(lambda x: x * torch.bucketize(x.detach(), x.new_tensor([-0.5, 0.2]), right=True)),
    "mask in float32": op(lambda x: x * (x > 0.1).float()),
    "order": op(lambda x, p: x.sort(-1).values * p + x.median(-1, keepdim=True).values + torch.fmax(x, p), "w"),
}

WINDOWS = {
    "Conv1d": module(
        lambda w, n: nn.Conv1d(3, n, 2, stride=2, padding=1), lambda m, x: m(tokens(x).reshape(-1, 3, 4)), least=12
    ),
    "circular Conv1d": module(
        lambda w, n: nn.Conv1d(3, 3, 3, padding=1, groups=3, padding_mode="circular", bias=False),
        lambda m, x: m(tokens(x).reshape(-1, 3, 4)),
        least=12,
    ),
    "Conv2d": module(lambda w, n: nn.Conv2d(1, 2, (3, 2), padding="same", dilation=(1, 2)), images, least=12),
    "AvgPool2d": module(lambda w, n: nn.AvgPool2d(2, 1), images, least=12),
    "MaxPool2d": module(lambda w, n: nn.MaxPool2d(2, padding=1), images, least=12),
    "ReflectionPad2d": module(lambda w, n: nn.ReflectionPad2d((1, 2, 0, 1)), images, least=12),
    "InstanceNorm2d": module(lambda w, n: nn.InstanceNorm2d(1, affine=True), images, least=12),
    "LSTM": module(
        lambda w, n: nn.LSTM(4, 3, batch_first=True), lambda m, x: m(tokens(x).reshape(-1, 3, 4))[0], least=12
    ),
}

GRADIENTS = {
    **{f"slope through {k.__name__}": potential(k()) for k in (nn.Tanh, nn.SiLU, nn.GELU, nn.Softplus, nn.ELU)},
    "slope through layer norm": module(
        lambda w, n: nn.Sequential(nn.Linear(w, 5), nn.LayerNorm(5), nn.Sigmoid(), nn.Linear(5, 1)), slope
    ),
    "slope of a formula": op(lambda x, c: slope(lambda y: (y - c).norm(dim=-1) + y[..., 0] * y.logsumexp(-1), x), "Bw"),
    "slope of a slope": op(lambda x, p: slope(lambda y: slope(lambda z: (z @ p).sin(), y).square(), x), "wn"),
    "torch.func.grad": op(lambda x, p: torch.func.grad(lambda y: (y @ p).tanh().sum())(x), "wn"),
}

GROUP_METHODS = {
    **{name: x for group in (SO3(), SE3(), SO(2), SE(2), SU(2)) for name, x in group_methods(group).items()},
    **group_methods(SO(4), with_log=False),
    **group_methods(SU(3), with_log=False),
    "to_quaternion": op(lambda x: to_quaternion(SO3().exp(2 * x[..., :3]), order="wxyz"), least=3),
    "from_quaternion": op(lambda x: from_quaternion(x[..., :4], order="xyzw"), least=4),
    "from_parts": op(lambda x, p: SE3().inverse(SE3().from_parts(SO3().exp(x[..., :3]), p)), "3", least=3),
}

KINDS = [LAYERS, ELEMENTWISE, REDUCTIONS, PRODUCTS, ARRANGEMENTS, LOOKUPS, WINDOWS, GRADIENTS, GROUP_METHODS]
OPERATIONS = {name: operation for kind in KINDS for name, operation in kind.items()}
