"""Network fields, with and without a built-in symmetry."""

from liegrad.fields.mlp import MLPField
from liegrad.fields.rigid_body import RigidBodyField

__all__ = ["MLPField", "RigidBodyField"]
