"""The groups that every law is run over."""

import torch

from liegrad.groups import SE, SE3, SO, SO3, SU, MatrixGroup, Power, Product, Rn

SL2 = MatrixGroup([[[1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]], name="SL2")
HEISENBERG = MatrixGroup(
    [[[0, 1, 0], [0, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 1], [0, 0, 0]], [[0, 0, 1], [0, 0, 0], [0, 0, 0]]],
    name="Heisenberg",
)
U2 = MatrixGroup([[[1j, 0], [0, 0]], [[1j, 0], [0, 1j]], [[0, 1], [-1, 0]], [[0, 1j], [1j, 0]]], name="U2")

GROUPS = [
    SO3(),
    SE3(),
    Rn(2),
    SO(2),
    SO(4),
    SE(2),
    SE(4),
    SU(2),
    SU(3),
    SL2,
    HEISENBERG,
    U2,
    Product(SO3(), Rn(3)),
    Product(Product(SE3(), Rn(1)), SU(2)),
    Product(Power(SE3(), 2), Power(Rn(2), 2)),
]


def retractions(group):
    return ["exp", "cayley"] if group.has_cayley else ["exp"]


def coordinates(group, *batch, scale=0.5, dtype=torch.float64):
    return scale * torch.randn(*batch, group.dim, dtype=dtype)


def entries(group, g):
    """All real numbers of an element, `(*batch, count)`."""
    batch = len(group.batch_shape(g))
    parts = [torch.stack([x.real, x.imag], -1) if x.is_complex() else x for x in group.split(g)]
    return torch.cat([x.flatten(batch) for x in parts], -1)


def assert_close(a, b, tolerance=1e-12):
    torch.testing.assert_close(a, b, atol=tolerance, rtol=tolerance)
