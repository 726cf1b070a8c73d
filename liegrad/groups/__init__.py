"""Lie groups whose elements are plain tensors."""

from liegrad.groups import planar, su2  # noqa: F401  (they are what SO(2), SE(2) and SU(2) give)
from liegrad.groups.base import Element, Group
from liegrad.groups.euclidean import Rn
from liegrad.groups.matrix import MatrixGroup
from liegrad.groups.product import Power, Product
from liegrad.groups.quaternions import from_quaternion, to_quaternion
from liegrad.groups.retractions import Retraction, retraction
from liegrad.groups.rigid import SE
from liegrad.groups.se3 import SE3
from liegrad.groups.se23 import SE23
from liegrad.groups.so3 import SO3
from liegrad.groups.sphere import Sphere
from liegrad.groups.torus import Torus
from liegrad.groups.unitary import SO, SU

__all__ = [
    "SE",
    "SE3",
    "SE23",
    "SO",
    "SO3",
    "SU",
    "Element",
    "Group",
    "MatrixGroup",
    "Power",
    "Product",
    "Retraction",
    "Rn",
    "Sphere",
    "Torus",
    "from_quaternion",
    "retraction",
    "to_quaternion",
]
