"""Small flows with random weights, and quadrature rules that owe nothing to liegrad."""

import math

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from liegrad import SO3, MatrixGroup, Sphere, Torus
from liegrad.density import FlowField

F64 = {"dtype": torch.float64}
AFFINE = MatrixGroup([[[1, 0], [0, 0]], [[0, 1], [0, 0]]], name="Affine")  # x -> a x + b is not unimodular


def random_field(space, scale=0.3, **options):
    field = FlowField(space, 8, 1, **options).double()
    torch.nn.init.normal_(field.last.weight, std=scale)
    with torch.no_grad():
        field.clock.weight *= 0.3
    return field


def quadrature(space, n=16):
    """Points and weights: Gauss's rule in the cosine of the polar angle, and even spacing in whole turns."""
    turn, (height, weight) = np.arange(2 * n) * math.pi / n, np.polynomial.legendre.leggauss(n)
    if space == Torus(2):
        points, weights = np.stack(np.meshgrid(turn, turn), -1).reshape(-1, 2), np.full(4 * n * n, (math.pi / n) ** 2)
    else:
        third = turn if space == SO3() else [0.0]
        angles = np.stack(np.meshgrid(turn, np.arccos(height), third, indexing="ij"), -1)
        points = Rotation.from_euler("ZYZ", angles.reshape(-1, 3)).as_matrix()
        weights = np.broadcast_to(weight[:, None] * (math.pi / n) ** space.dim * n / math.pi, angles.shape[:3]).ravel()
        points = points[..., 2] if space == Sphere() else points
    return torch.tensor(points), torch.tensor(weights)
