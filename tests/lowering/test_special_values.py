"""Each rule at zeros, infinities, NaN, huge and tiny numbers, ties and exact multiples.

The kernel and the reference interpreter must equal PyTorch there, in value and gradient.
"""

import math
import zlib
from functools import partial

import pytest
import torch
from torch import linalg
from torch.nn import functional as F

from tests.lowering.kernel import lowered, on_kernel, pulled, run_kernel, run_reference

ORDINARY = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, 3.0, -3.0, 1.5, 2.5, 0.1, 0.3, 8.0, 41.0, 82.0, -82.0, 1000.0]


def specials(dtype):
    info = torch.finfo(dtype)
    edge, root = math.log(info.max), math.sqrt(info.max)
    sizes = [math.inf, info.max / 8, 100 * root, 0.01 / root, 64 * info.tiny, 4 / info.eps, edge - 0.1, edge + 0.4]
    return torch.tensor([*ORDINARY, math.nan, *sizes, *(-x for x in sizes)], dtype=torch.float64).to(dtype)


def named(module, names, call):
    return {name: partial(call, getattr(module, name)) for name in names.split()}


def one(f, x):
    return f(x)


def two(f, x):
    return f(x[:, 0], x[:, 1])


def along(f, x):
    return f(x, -1)


def both(f, x):
    values, indices = f(x, -1)
    return torch.stack([values, indices.to(x.dtype)], -1)


def pair(x):
    return torch.complex(x[:, 0], x[:, 1])


# Functions of x `(n, width)`. Those marked exact must give the very same values.
EXACT = {
    1: {
        **named(torch, "abs neg floor ceil round trunc frac sign sgn relu square reciprocal nan_to_num", one),
        **named(torch, "isnan isinf isfinite isneginf isposinf signbit logical_not angle", one),
        **named(F, "hardtanh relu6 leaky_relu hardshrink", one),
        "threshold": lambda x: F.threshold(x, 0.5, -2.0),
        "decimals": lambda x: torch.cat([x.round(decimals=1), x.round(decimals=-1)], -1),
        "by a constant": lambda x: torch.cat(
            [x / 41, (x / 41).floor(), x.detach() // 0.1, x % 0.1, x.fmod(41), 82 % x.detach()], -1
        ),
        "the number zero": lambda x: torch.cat([x * 0, 0 * x, 0 / x, x * (1 - 1), x - x, x * False], -1),
        "tensors of zeros": lambda x: torch.cat(
            [torch.zeros_like(x) * x, x.new_zeros(1) / x, x * x.new_tensor([0, 1]), x @ x.new_tensor([[0, 1]])], -1
        ),
        "zeros that are joined": lambda x: torch.cat([torch.zeros_like(x), x, x.clone().zero_()], -1) * x,
        "minus zero": lambda x: 1 / torch.where(x > 0, -0.0, x),
        "two roundings": lambda x: torch.cat([(x * 0.1 - 0.3).floor(), x * 10 - 3 == 0, (x * x - x * x).sqrt()], -1),
        "fill": lambda x: x.clone().fill_(2) + x**0,
    },
    2: {
        **named(torch, "add sub mul div maximum minimum fmax fmin copysign fmod remainder", two),
        "floor_divide": lambda x: two(torch.floor_divide, x.detach()),
        **named(torch, "lt le gt ge eq ne logical_and logical_or logical_xor clamp_min clamp_max", two),
        "truncated quotient": lambda x: torch.div(x[:, 0], x[:, 1], rounding_mode="trunc"),
        "where": lambda x: torch.where(x[:, 0] > 0, x[:, 1], x[:, 0]).masked_fill(x[:, 1] == 1, 7),
        "equal complex": lambda x: pair(x) == pair(x.flip(-1)),
    },
    4: {
        **named(torch, "amax amin argmax argmin any all", along),
        **named(torch, "max min sort median", both),
        "descending": lambda x: both(partial(torch.sort, descending=True), x),
        "bucketize": lambda x: torch.cat(
            [
                torch.bucketize(x.detach().contiguous(), x.new_tensor([-1, 0, 1, math.inf]), right=right)
                for right in (False, True)
            ],
            -1,
        ),
        "one hot": lambda x: F.one_hot(x.argmax(-1), 4),
        "gather": lambda x: x.gather(-1, x.argmin(-1, keepdim=True)),
        "own row": lambda x: x[torch.arange(len(x)), x.argmax(-1)],
        "clamp": lambda x: x[:, 0].clamp(x[:, 1], x[:, 2]),
    },
}
ROUNDED = {
    1: {
        **named(torch, "sqrt rsqrt exp exp2 expm1 log log2 log10 log1p tanh sigmoid erf erfc logit", one),
        **named(torch, "sin cos tan asin acos atan sinh cosh asinh acosh atanh", one),
        **named(F, "silu gelu elu selu celu softplus mish logsigmoid softsign hardswish hardsigmoid softshrink", one),
        "gelu by tanh": partial(F.gelu, approximate="tanh"),
        **{f"power {n}": partial(torch.pow, exponent=n) for n in (3, 4, 7, -1, -2, -3, 0.5, -0.5, 1.5, -2.5, 0.3)},
    },
    2: {
        **named(torch, "pow atan2 hypot logaddexp", two),
        "complex size": lambda x: pair(x).abs(),
        "complex angle": lambda x: pair(x).angle(),
    },
    4: {
        **named(torch, "sum mean prod logsumexp softmax log_softmax cumsum var std", along),
        **{f"norm {n}": partial(linalg.vector_norm, ord=n, dim=-1) for n in (0, 1, 2, 3, math.inf, -math.inf)},
        "lerp": lambda x: torch.lerp(x[:, 0], x[:, 1], x[:, 2]),
        "addcmul": lambda x: torch.addcmul(x[:, 0], x[:, 1], x[:, 2], value=2),
        "addcdiv": lambda x: torch.addcdiv(x[:, 0], x[:, 1], x[:, 2], value=2),
    },
}
CASES = {
    name: (function, width, kind is EXACT)
    for kind in (EXACT, ROUNDED)
    for width, functions in kind.items()
    for name, function in functions.items()
}

# Their formulas subtract terms of size one, as in 1 − tanh², so PyTorch's own rounding is relative to that.
CANCELLING = {"tanh", "sigmoid", "gelu", "gelu by tanh", "softmax", "log_softmax"}
# PyTorch turns a real factor into a complex one, whose zero makes NaN of infinity. A program has no such zero.
NAN_BY_PROMOTION = {"complex size", "complex angle"}


def arguments(name, width, dtype):
    """Every value, every pair, or drawn rows in which ties are common and at most two values are extreme."""
    values = specials(dtype)
    if width < 3:
        return torch.cartesian_prod(*[values] * width).reshape(-1, width)
    generator = torch.Generator().manual_seed(zlib.crc32(name.encode()))
    rows = values[torch.randint(6, (300, width), generator=generator)]
    for _ in range(2):
        places = torch.randint(width, (200, 1), generator=generator)
        rows[:200].scatter_(1, places, values[torch.randint(len(values), (200, 1), generator=generator)])
    return rows


def agrees(found, expected, tolerance, scale):
    expected, underflow = expected.to(found.dtype), 4 * torch.finfo(found.dtype).tiny if tolerance else 0
    near = (found - expected).abs() <= tolerance * (expected.abs() + scale) + underflow
    return (found == expected) | (found.isnan() & expected.isnan()) | (near & expected.isfinite())


def in_pytorch(function, x, w):
    """The value and the gradient from its vectorised loops, and from its scalar ones.

    They differ from each other at some special values, and each is PyTorch's answer.
    """
    strided = x.repeat_interleave(2, -1)[:, ::2]
    return pulled(function, x, (), w), pulled(function, strided, (), w.repeat_interleave(2, 0)[::2])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
@pytest.mark.parametrize("name", CASES)
def test_a_rule_at_special_values(name, dtype):
    function, width, exact = CASES[name]
    x, rounding = arguments(name, width, dtype), 64 * torch.finfo(dtype).eps
    w = torch.full(function(x).shape, 0.75, dtype=dtype)
    given, answers = (*lowered(function, x, (), w), (), {"x": x, "w": w}), in_pytorch(function, x, w)
    scale = x.abs().cummax(-1).values if name == "cumsum" else 0.1 * (name in CANCELLING)  # its sums are in float64
    for run in (run_kernel, run_reference):
        results, _ = run(*given)
        for i, (key, tolerance) in enumerate({"y": 0 if exact else rounding, "x bar": rounding}.items()):
            if (expected := answers[0][i]) is not None:
                fine = torch.stack([agrees(results[key], answer[i], tolerance, scale) for answer in answers]).any(0)
                if key == "x bar" and name in NAN_BY_PROMOTION:
                    fine |= expected.isnan()
                wrong = (~fine).reshape(len(x), -1).any(-1)
                assert not wrong.any(), f"{key} at {x[wrong]} is {results[key][wrong]}, and not {expected[wrong]}"


def test_a_product_overflows_no_sooner_than_a_loop():
    x = torch.tensor([[0.0, 1e30, 0.5, 1e30], [1e-30, 1e30, 1e-30, 1e30]])
    torch.testing.assert_close(on_kernel(lambda x: x.prod(-1), x)[0], x.prod(-1))
