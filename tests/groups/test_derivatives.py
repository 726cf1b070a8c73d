"""Every public function of a group against finite differences, in each order of forward and reverse mode."""

import itertools
import re
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad

from liegrad.groups import SE, SO, SO3, SU, MatrixGroup, Power, Product, Rn, from_quaternion, to_quaternion
from tests.groups.zoo import GROUPS, SL2, coordinates

# What each function takes. g: an element. x: coordinates. a: any matrices. s: a number for each sample.
# n and f: matrices that are near the group, and far from it. d: an element at a distance from the first.
ARGUMENTS = {
    **dict.fromkeys(["exp", "hat", "ad", "dexp", "dexp_inverse", "cayley", "dcayley", "dcayley_inverse"], "x"),
    **dict.fromkeys(["inverse", "log", "Ad", "parts"], "g"),
    **dict.fromkeys(["bracket", "coad"], "xx"),
    **dict.fromkeys(["tangent", "ambient"], "gx"),
    **dict.fromkeys(["trivialize", "covector"], "ga"),
    **dict.fromkeys(["compose", "squared_distance"], "gg"),
    **dict.fromkeys(["renormalize", "admit"], "n"),
    **dict.fromkeys(["project", "defect"], "f"),
    "vee": "a",
    "distance": "gd",
    "interpolate": "ggs",
    "from_parts": "g",
}
NO_DERIVATIVE = {"identity", "random", "split", "join", "batch_shape"}
DIFFERENT_CODE = [*GROUPS[:10], Product(Power(SO3(), 2), Rn(1))]


def line(group, kind):
    """s ↦ an argument. Sample 0 passes through the identity or zero, where the closed forms change to series."""
    start, direction = coordinates(group, 2) * torch.tensor([[0], [1]]), coordinates(group, 2)
    if kind == "s":
        return lambda s: 0.3 + s
    if kind == "x":
        return lambda s: start + s[:, None] * direction
    parts = group.split(group.exp(coordinates(group, 2) if kind == "d" else start))
    if kind in "gd":  # a curve on the group, to second order
        x = group.split(group.hat(direction))
        first = group.split(group.tangent(group.join(parts), direction))
        second = [
            0 * a if isinstance(getattr(f, "group", f), Rn) else a @ b
            for f, a, b in zip(group.factors, first, x, strict=True)
        ]
    else:
        parts = [x + {"a": 1, "n": 0, "f": 0.1}[kind] * torch.randn_like(x) for x in parts]
        first, second = [torch.randn_like(x) / 4 for x in parts], [0 * x for x in parts]

    def argument(s):
        along = [s.reshape(2, *[1] * (x.dim() - 1)) for x in parts]
        return group.join([x + h * (a + h / 2 * b) for x, a, b, h in zip(parts, first, second, along, strict=True)])

    return argument


def weighted(result):
    """A fixed combination of each sample's numbers."""
    if isinstance(result, tuple):
        return sum(map(weighted, result))
    flat = (torch.stack([result.real, result.imag], -1) if result.is_complex() else result).reshape(2, -1)
    return flat @ torch.arange(1, flat.shape[1] + 1, dtype=flat.dtype).sin()


def forward(f):
    return lambda s: torch.func.jvp(f, (s,), (torch.ones_like(s),))[1]


def reverse(f):
    return lambda s: torch.func.vjp(f, s)[1](torch.ones_like(s))[0]


def assert_derivatives(f, label):
    """f maps each of two samples' numbers s to a number."""
    s, h = torch.zeros(2, dtype=torch.float64), 1e-3
    y = {k: f(s + k * h) for k in range(-2, 3)}
    first = (8 * (y[1] - y[-1]) - y[2] + y[-2]) / (12 * h)
    second = (16 * (y[1] + y[-1]) - 30 * y[0] - y[2] - y[-2]) / (12 * h * h)
    for inner, outer in itertools.product([forward, reverse], repeat=2):
        if outer is forward:
            found = torch.func.jvp(inner(f), (s,), (torch.ones_like(s),))
        else:
            slope, pull = torch.func.vjp(inner(f), s)
            found = slope, pull(torch.ones_like(s))[0]
        where = f"{label}, {outer.__name__} over {inner.__name__}"
        torch.testing.assert_close(found, (first, second), atol=1e-7, rtol=1e-7, msg=lambda m: f"{where}: {m}")  # noqa: B023


CASES = [
    (group, name)
    for group in DIFFERENT_CODE
    for name in ARGUMENTS
    if hasattr(group, name) and (group.has_cayley or "cayley" not in name)
] + [(SU(4), name) for name in ("renormalize", "admit", "project", "defect")]  # these take a general determinant


@pytest.mark.parametrize(("group", "name"), CASES, ids=str)
def test_first_and_second_derivatives(group, name):
    lines = [line(group, kind) for kind in ARGUMENTS[name]]
    function = (lambda g: group.from_parts(*group.parts(g))) if name == "from_parts" else getattr(group, name)
    assert_derivatives(lambda s: weighted(function(*(argument(s) for argument in lines))), name)


def test_the_table_has_every_function_of_the_api_page():
    page = (Path(__file__).parents[2] / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    members = [row.split("|")[1] for row in page.split("### Groups")[1].split("\n## ")[0].splitlines() if "|" in row]
    assert set(re.findall(r"`(\w+)\(", "".join(members))) - NO_DERIVATIVE == set(ARGUMENTS)


def test_quaternions():
    rotation, q, dq = line(SO3(), "g"), *torch.randn(2, 2, 4, dtype=torch.float64)
    assert_derivatives(lambda s: weighted(to_quaternion(rotation(s), order="wxyz")), "to_quaternion")
    assert_derivatives(lambda s: weighted(from_quaternion(q + s[:, None] * dq, order="xyzw")), "from_quaternion")


@pytest.mark.parametrize("group", [SO(4), SE(4), SU(3), SL2], ids=str)
def test_the_general_logarithm_undoes_exp_to_third_order(group):
    x, v = coordinates(group, 2), coordinates(group, 2)

    def f(s):
        return weighted(group.log(group.exp(x + s[:, None].sin() * v)))

    s = torch.zeros(2, dtype=torch.float64)
    for a, b, c in [(forward, forward, forward), (forward, reverse, forward), (reverse, forward, forward)]:
        torch.testing.assert_close(a(b(c(f)))(s), -weighted(v), atol=1e-10, rtol=0)
    torch.testing.assert_close(torch.func.jacfwd(torch.func.jacfwd(f))(s), s.new_zeros(2, 2, 2), atol=1e-10, rtol=0)
    with forward_ad.dual_level():
        torch.testing.assert_close(forward_ad.unpack_dual(f(forward_ad.make_dual(s, s + 1))).tangent, weighted(v))


def test_a_basis_that_asks_for_a_gradient_is_refused():
    entry = torch.ones((), requires_grad=True)
    for basis in entry.view(1, 1, 1), [entry.view(1, 1)], [[[2 * entry]]]:
        with pytest.raises(ValueError, match="would get no gradient"):
            MatrixGroup(basis)
    with pytest.raises(ValueError, match="would get no gradient"):
        forward(lambda x: MatrixGroup(x.view(1, 1, 1)).exp(x.view(1)))(entry.detach())
    assert MatrixGroup(entry.detach().view(1, 1, 1)).dim == 1
