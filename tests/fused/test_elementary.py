"""The kernel's elementary functions against mpmath, and at the edges against PyTorch."""

import math

import mpmath
import pytest
import torch

from tests.lowering.kernel import on_kernel

EXACT = {name: getattr(mpmath, name) for name in ("exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "erf", "atan")}
EXACT["sigmoid"] = lambda x: 1 / (1 + mpmath.exp(-x))
EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    1e-40,
    1e-310,
    1e-30,
    88.5,
    100.0,
    709.5,
    1e5,
    -1e5,
    1e22,
    3e38,
    math.inf,
    -math.inf,
    math.nan,
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", EXACT)
def test_a_few_roundings(name, dtype):
    x = torch.cat([torch.randn(150) * 2, torch.randn(50) * 20, torch.randn(100) * torch.logspace(-12, 0, 100)]).to(
        dtype
    )
    x = x.abs() if name.startswith("log") else x * 300 if name in ("sin", "cos") else x
    with mpmath.workdps(40):
        exact = torch.tensor([float(EXACT[name](mpmath.mpf(y))) for y in x.tolist()], dtype=torch.float64)
    for axes in (0, 1):  # rows in the lanes, and samples in the lanes
        found = on_kernel(getattr(torch, name), x, axes=axes)[0]
        assert ((found - exact) / exact).abs().max() < 6 * torch.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_edges(dtype):
    x = torch.tensor(EDGES, dtype=dtype)
    pairs = torch.cartesian_prod(x, x)
    cases = [(getattr(torch, name), x) for name in EXACT]
    cases += [(lambda y, f=f: f(y[:, 0], y[:, 1]), pairs) for f in (torch.pow, torch.maximum, torch.minimum)]
    cases.append((lambda y: torch.atan2(y[:, 0], y[:, 1]), pairs))
    for function, argument in cases:
        info = torch.finfo(dtype)
        torch.testing.assert_close(
            on_kernel(function, argument)[0], function(argument), rtol=20 * info.eps, atol=2 * info.tiny, equal_nan=True
        )
